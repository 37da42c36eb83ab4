"""Which parts of the network the flights already booked still need."""

from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK
from airlane.v1.reservation_pb2 import BOOKING_STATE_BOOKED
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.airspace.change import Change, InUse
from airlane_node.airspace.network import Network
from airlane_node.authority.state.booking_store import BookingStore
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.plan import first_in_chain
from airlane_node.scheduling.schedule import ALL_TIME_US, Schedule
from airlane_node.scheduling.stays import lanes_past


def in_use(ledger: Ledger, bookings: BookingStore, change: Change, now_us: int) -> InUse:
    """Of the parts that the change removes, joins or names, and those already retiring.

    A flight that was cleared keeps its whole route until it ends, whatever the time seems to be.
    """
    network, schedule = ledger.network, ledger.schedule
    since_us = _long_past_us(ledger, now_us)
    leaving = (it for it in network.sites.values() if it.retiring or it.id in change.remove_sites)
    pads = {pad for site in leaving for pad in (site.launch, site.land)}
    joined = {end for lane in change.lanes for end in (lane.start, lane.end)}
    joined.update(pad for site in change.sites for pad in (site.launch, site.land))
    lanes = {*change.remove_lanes, *network.retiring_lanes}
    lanes.update(
        lane.id
        for name in joined
        for lane in network.lanes_at(name)
        if network.headway_s(lane.id) < network.rules.headway_s
    )
    at_pads = {lane.id for name in pads for lane in network.lanes_at(name)}
    new_ids = {lane.id for lane in change.lanes}

    at_risk = {
        lane
        for block in ledger.blocks.values()
        if block.kind == BLOCK_KIND_AT_RISK
        and (block.period.end_us >= now_us or not block.superseded)
        for lane in block.lanes
    }
    busy = {it for it in lanes if it in at_risk or schedule.legs_in(it, since_us, ALL_TIME_US[1])}
    needed = {
        pad
        for pad in pads
        if _is_an_end(schedule, pad, since_us)
        or any(lane.id in at_risk for lane in network.lanes_at(pad))
    }
    concerned = lanes | at_pads | new_ids
    for booking in bookings.skim(0, now_us, only_holding=True):
        is_cleared = booking.stated.state != BOOKING_STATE_BOOKED
        is_over = not is_cleared and booking.land_us < since_us
        if (
            is_over
            or booking.edition != ledger.edition
            or concerned.isdisjoint(booking.stated.legs.lane)
        ):
            continue
        legs = booking.legs
        first = 0 if is_cleared else first_in_chain(network, legs, now_us)
        busy |= lanes.intersection(leg.lane for leg in legs[first:])
        busy |= new_ids.intersection(leg.lane for leg in legs)
        if first == 0 and (lane := network.lanes.get(legs[0].lane)):
            needed |= pads & {lane.start}
        if is_cleared and (lane := network.lanes.get(legs[-1].lane)):
            needed |= pads & {lane.end}
    return InUse(frozenset(busy), frozenset(needed))


def require_stops_clear(
    ledger: Ledger, bookings: BookingStore, changed: Network, now_us: int
) -> None:
    """The proof lets a new lane pass a pad on which nobody stands for longer than the dwell."""
    if changed.chart or changed.lanes.keys() <= ledger.network.lanes.keys():
        return
    since_us = _long_past_us(ledger, now_us)
    for booking in (it for it in bookings.skim(*ALL_TIME_US) if it.edition == ledger.edition):
        legs = booking.held_legs if booking.stated.legs.connector_ends_m else []
        ways, is_cleared = [leg.lane for leg in legs], booking.stated.state in FLYING_STATES
        for at, leg in enumerate(legs):
            if leg.speed_mps or not (is_cleared or leg.exit_us >= since_us):
                continue
            if near := lanes_past(changed, ways, at) - lanes_past(ledger.network, ways, at):
                raise RefusedError(
                    f"lane {min(near)!r} would lead past a pad where a booked delivery stops; "
                    "try again once it has none"
                )


def _long_past_us(ledger: Ledger, now_us: int) -> int:
    """What ended before this keeps no other flight away."""
    rules = ledger.network.rules
    dwell_us = round((rules.pad_dwell_s + rules.tolerance_s) * US_PER_S)
    return now_us - max(ledger.schedule.widest_headway_us, dwell_us)


def _is_an_end(schedule: Schedule, junction: str, since_us: int) -> bool:
    """Whether a flight launches or lands there, and does not just pass through."""
    arrivals_us, departures_us = set(), set()
    for lane in schedule.network.lanes_at(junction):
        for leg in schedule.legs_in(lane.id, since_us, ALL_TIME_US[1]):
            if lane.end == junction:
                arrivals_us.add(leg.exit_us)
            elif leg.entry_us >= since_us:
                departures_us.add(leg.entry_us)
    return arrivals_us != departures_us
