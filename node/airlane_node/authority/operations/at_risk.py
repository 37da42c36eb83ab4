"""The blocks that stand for an aircraft whose reservation may not say where it is.

One follows an aircraft that is off its plan. Its node renews it, and the authority does if the node
falls silent, so only recovery or the flight's end lifts it. Another holds the path that an
amendment or a diversion gave up, since nobody here can know that the aircraft was told. A third
clears the way for an emergency landing.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from airlane.v1 import log_pb2
from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane.v1.common_pb2 import LOST_LINK_ACTION_LAND, Signed
from airlane.v1.reservation_pb2 import (
    BOOKING_STATE_AT_RISK,
    BOOKING_STATE_REVOKED,
    CAUSE_ROLLBACK,
    Reservation,
)
from airlane_core.model.clock import MAX_SKEW_US
from airlane_core.model.legs import US_PER_S, Connector, Leg
from airlane_core.model.times import HORIZON_US
from airlane_node.airspace.areas import map_distances_m
from airlane_node.airspace.deviation import risk_radius_m
from airlane_node.authority.operations import blocking, rules
from airlane_node.authority.operations.blocking import LanePeriod
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import movement_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling import predictions
from airlane_node.scheduling.movements import Movement, movements_along

UNRENEWED_US = 15 * US_PER_S
# It may stop where it is, so those lanes stay blocked until after the next renewal.
LINGER_US = 20 * US_PER_S
# How far its timing may drift: a moment, and a share of the flying still to do.
_DRIFT_US = 2 * US_PER_S
_DRIFT_SHARE = 0.2
# It is contingent after a minute, so it makes up no more time, and is followed no further.
_RECOVERY_US = 60 * US_PER_S


def block_id(booking: Booking, kind: str = "risk") -> str:
    """Public, and says nothing to anyone who does not know the booking's random id."""
    return rules.fingerprint(kind, booking.stated.uss, booking.stated.id).hex()[:16]


def own_blocks(booking: Booking) -> set[str]:
    return {block_id(booking, kind) for kind in ("risk", "superseded", "emergency")}


def is_off_plan(ledger: Ledger, booking: Booking) -> bool:
    state = booking.stated.state
    return state == BOOKING_STATE_AT_RISK or (
        state == BOOKING_STATE_REVOKED and block_id(booking) in ledger.blocks
    )


def warn_of_other_blocks(transaction: Transaction, booking: Booking) -> Booking:
    """For a flight that has just been given legs in spite of them."""
    hazards = blocking.hazards_to(
        transaction.ledger, transaction.now_us, booking, own_blocks(booking)
    )
    return transaction.warn(booking, hazards) if hazards else booking


def impose(transaction: Transaction, booking: Booking, report: ReportRiskRequest) -> None:
    now_us, name = transaction.now_us, block_id(booking)
    earlier = transaction.ledger.blocks.get(name)
    since_us = min(earlier.period.start_us if earlier else now_us, booking.first_launch_us)
    named = [it for it in report.nearby_lanes if it in transaction.ledger.network.lanes]
    if transaction.ledger.has_flights_off_lanes and (place := rules.point_from(report.position_m)):
        named.insert(0, Connector(place, place))
    nearby = _within_reach(transaction.ledger, transaction.now_us, booking, named, since_us)
    periods = [
        # Whoever has its slot after a rollback must stay warned, however far off that is.
        *_on_route(booking.legs, report, now_us, is_whole=booking.stated.cause == CAUSE_ROLLBACK),
        *((lane, now_us, now_us + LINGER_US) for lane in nearby),
        *_on_superseded_route(transaction.ledger, transaction.now_us, booking, report),
    ]
    periods = list(_with_headways(transaction.ledger, transaction.now_us, periods))
    if earlier and report.seen_us < now_us - UNRENEWED_US:  # its node may have lost a later place
        held = transaction.ledger.schedule.blocks[name].by_lane()
        periods += ((it, now_us, now_us + LINGER_US) for it in held if held[it][0] <= now_us)
    block = blocking.at_risk_block(name, periods)
    block.period.start_us = min(earlier.period.start_us if earlier else now_us, now_us)
    block.renewed_us = now_us
    # Over lanes alone, other aircraft cannot pass it, so there its lanes are the hazard.
    if transaction.ledger.network.chart:
        is_believed = bool(nearby) and isinstance(nearby[0], Connector)
        _add_movements(block, _expected(transaction.ledger, now_us, booking, report, is_believed))
        if report.is_silent or not is_believed:
            _add_movements(block, _on_old_paths(transaction.ledger, now_us, booking))
    blocking.impose(transaction, block, aircraft=booking)


def _expected(
    ledger: Ledger, now_us: int, booking: Booking, report: ReportRiskRequest, is_believed: bool
) -> list[Movement]:
    network, legs = ledger.network, booking.legs
    late_us = min(max(report.late_us, -HORIZON_US), HORIZON_US)
    if not (is_believed and (point := rules.point_from(report.position_m))):
        return predictions.flying_on(network, legs, late_us, now_us)
    velocity_mps = rules.point_from(report.velocity_mps) or (0.0, 0.0, 0.0)
    if math.hypot(*velocity_mps) > 2 * network.top_speed_mps:  # a tracker's glitch
        velocity_mps = 0.0, 0.0, 0.0
    seen_us = min(max(report.seen_us, now_us - _RECOVERY_US), now_us)
    seen = predictions.Sighting(point, velocity_mps, seen_us, late_us + seen_us - report.seen_us)
    if not report.is_silent:
        return predictions.expected(network, legs, seen, now_us)
    if booking.stated.lost_link == LOST_LINK_ACTION_LAND:
        return predictions.coming_down(network, seen, now_us)
    last_seen = seen._replace(seen_us=now_us, late_us=late_us + now_us - report.seen_us)
    as_it_was = predictions.expected(network, legs, last_seen, now_us)
    stopped = [it for it in as_it_was if it.start == it.end and it.entry_us == now_us]
    return stopped + predictions.flying_on(network, legs, late_us, now_us)


def _on_old_paths(ledger: Ledger, now_us: int, booking: Booking) -> list[Movement]:
    """An aircraft that is not heard may not have heard its amendment either."""
    held = ledger.schedule.blocks.get(block_id(booking, "superseded"))
    until_us = now_us + _RECOVERY_US
    return [
        it
        for it in (held.movements if held else ())
        if it.exit_us >= now_us and it.entry_us <= until_us
    ]


def _add_movements(block: log_pb2.Block, movements: Sequence[Movement]) -> None:
    block.movements.extend(map(movement_message, movements))
    if movements:
        start_us = min(it.entry_us for it in movements)
        block.period.start_us = block.period.start_us if block.lanes else start_us
        block.period.end_us = max(block.period.end_us, *(it.exit_us for it in movements))


def give_right_of_way(transaction: Transaction, booking: Booking, legs: Sequence[Leg]) -> None:
    """These legs may cross other bookings, which are then revoked or warned."""
    network = transaction.ledger.network
    block = log_pb2.Block(id=block_id(booking, "emergency"), kind=log_pb2.BLOCK_KIND_EMERGENCY)
    _add_movements(block, movements_along(network, legs, network.rules.spacing_m))
    blocking.impose(transaction, block, aircraft=booking)


def _on_route(
    legs: Sequence[Leg], report: ReportRiskRequest, now_us: int, *, is_whole: bool = False
) -> Iterator[LanePeriod]:
    """When it can be in each lane. Unseen, it may have stopped at the first leg named."""
    due_us = legs[report.from_leg].entry_us
    seen_us = min(due_us, now_us)
    if was_seen := report.HasField("seen_us"):
        seen_us = min(max(report.seen_us, legs[0].entry_us - HORIZON_US), now_us)
        due_us = min(max(report.seen_us - report.late_us, legs[0].entry_us), legs[-1].exit_us)
    late_us = seen_us - due_us
    regained_us = min(max(0, late_us - _RECOVERY_US), late_us + _RECOVERY_US)
    soonest_us = min(late_us, regained_us)
    latest_us = max(late_us, regained_us) + now_us - seen_us
    for lane, entry_us, exit_us, _ in legs[report.from_leg :]:
        drift_us = _DRIFT_US + round(_DRIFT_SHARE * max(exit_us - due_us, 0))
        start_us, end_us = entry_us + soonest_us - drift_us, exit_us + latest_us + drift_us
        if start_us <= now_us:
            yield lane, now_us, max(end_us, now_us + LINGER_US)
        elif start_us <= now_us + _RECOVERY_US or report.contingent or is_whole or not was_seen:
            yield lane, start_us, end_us


def _on_superseded_route(
    ledger: Ledger, now_us: int, booking: Booking, report: ReportRiskRequest
) -> Iterator[LanePeriod]:
    """Unless it was seen just now, it may be late on the route that it gave up."""
    block = ledger.schedule.blocks.get(block_id(booking, "superseded"))
    if block and report.seen_us < now_us - UNRENEWED_US:
        for lane, (start_us, _) in block.by_lane().items():
            if start_us <= now_us + LINGER_US:
                yield lane, now_us, now_us + LINGER_US
        for it in block.movements:
            if it.entry_us <= now_us + LINGER_US and it.start != it.end:
                yield Connector(it.start, it.end), now_us, now_us + LINGER_US


def can_be_in(ledger: Ledger, now_us: int, booking: Booking, way: str) -> bool:
    return bool(_within_reach(ledger, now_us, booking, [way], booking.first_launch_us))


def _within_reach(
    ledger: Ledger, now_us: int, booking: Booking, named: list[str], since_us: int
) -> list[str]:
    """Lanes round one place that it could have flown to, so that a false report closes no more."""
    network, legs = ledger.network, booking.legs
    route = [leg.lane for leg in legs if network.has(leg.lane)]
    if not named or not route:
        return named[:1]
    top_mps = max(network.speed_range_mps(way)[1] for way in route)
    around_m = risk_radius_m(network.rules, top_mps)
    flown_m = top_mps * (now_us - since_us) / US_PER_S
    is_reached = map_distances_m(network, named, route[:1]) <= around_m + flown_m
    if not (reached := [name for name, it in zip(named, is_reached, strict=True) if it]):
        return []
    is_near = map_distances_m(network, reached, reached[:1]) <= 2 * around_m
    return [name for name, it in zip(reached, is_near, strict=True) if it]


def _with_headways(
    ledger: Ledger, now_us: int, periods: Iterable[LanePeriod]
) -> Iterator[LanePeriod]:
    """Whoever keeps out of these keeps every headway, in the lanes and at their junctions."""
    network, schedule = ledger.network, ledger.schedule
    for lane, start_us, end_us in periods:
        if isinstance(lane, Connector) and ledger.has_flights_off_lanes:
            # The other aircraft may be standing on a roof below it. Over a pad, so may this one.
            both_us = schedule.widest_headway_us
            margin_us = both_us if lane.is_vertical else both_us // 2 + _DRIFT_US
            yield lane, max(start_us - margin_us, now_us), end_us + margin_us
        elif touching := rules.lanes_touching(network, [lane]):
            slowest_mps = min(network.lanes[name].min_speed_mps for name in touching)
            margin_us = max(schedule.headway_us(slowest_mps, name) for name in ("", *touching))
            for name in touching:
                yield name, max(start_us - margin_us, now_us), end_us + margin_us


def unrenewed(ledger: Ledger, now_us: int) -> list[log_pb2.Block]:
    return [
        block
        for block in ledger.blocks.values()
        if block.kind == log_pb2.BLOCK_KIND_AT_RISK
        and not block.superseded
        # One that was renewed by a clock that ran ahead holds its lanes at the wrong times.
        and not block.renewed_us - MAX_SKEW_US <= now_us <= _lapses_us(block)
    ]


def _lapses_us(block: log_pb2.Block) -> int:
    return block.renewed_us + UNRENEWED_US if block.renewed_us else block.period.end_us


def renew_unrenewed(transaction: Transaction) -> None:
    """Each aircraft may still be wherever it might have been, or have flown on."""
    now_us = transaction.now_us
    for block in unrenewed(transaction.ledger, now_us):
        held = transaction.turn_to(block.edition).schedule.blocks[block.id].by_lane()
        is_its = partial(_is_aircraft_of, block.id)
        near = transaction.bookings.holding(is_its, 0, now_us + requests.ACTIVATION_LEAD_US)
        aircraft = next((it for it in near if any(leg.lane in held for leg in it.legs)), None)
        early_us = max(block.renewed_us - now_us, 0)
        periods = []
        for lane, (start_us, end_us) in held.items():
            from_us = max(start_us - early_us, now_us)
            periods.append((lane, from_us, max(end_us - early_us, from_us + LINGER_US)))
        if aircraft:
            first = next(at for at, leg in enumerate(aircraft.legs) if leg.lane in held)
            onward = _on_route(aircraft.legs, ReportRiskRequest(from_leg=first), now_us)
            periods += _with_headways(transaction.ledger, transaction.now_us, onward)
        renewed = blocking.at_risk_block(block.id, periods)
        renewed.period.start_us, renewed.renewed_us = min(block.period.start_us, now_us), now_us
        blocking.impose(transaction, renewed, aircraft)


def _is_aircraft_of(name: str, stated: Reservation) -> bool:
    return block_id(Booking(stated, Signed())) == name


def hold_superseded(entry: EntryDraft, booking: Booking, given_up: Iterable[LanePeriod]) -> None:
    name = block_id(booking, "superseded")
    periods = list(_with_headways(entry.ledger, entry.now_us, given_up))
    if earlier := entry.ledger.schedule.blocks.get(name):
        periods += ((lane, *period) for lane, period in earlier.by_lane().items())
    _hold(entry, name, periods)


def hold_old_path(entry: EntryDraft, booking: Booking, given_up: Sequence[Leg]) -> None:
    """On a city network it takes just the room that it had, so that others can pass as before."""
    name, network = block_id(booking, "superseded"), entry.ledger.network
    if not network.chart:
        hold_superseded(
            entry, booking, (it[:3] for it in entry.ledger.schedule.records_for(given_up))
        )
        return
    movements = movements_along(network, given_up, network.rules.spacing_m)
    if earlier := entry.ledger.schedule.blocks.get(name):
        movements += earlier.movements
    _hold(entry, name, (), movements)


def lift(transaction: Transaction, booking: Booking) -> None:
    """For an aircraft on the ground, which may yet stand on the pad of the route it gave up."""
    blocking.lift(transaction, block_id(booking))
    blocking.lift(transaction, block_id(booking, "emergency"))
    if held := transaction.ledger.schedule.blocks.get(block_id(booking, "superseded")):
        network, by_lane, now_us = transaction.ledger.network, held.by_lane(), transaction.now_us
        landings = ((way, *by_lane[way]) for way in by_lane if network.is_landing(way))
        soon_us = now_us + transaction.ledger.schedule.widest_headway_us
        columns = [it for it in held.movements if it.start[:2] == it.end[:2]]
        begun = [it for it in columns if it.entry_us <= soon_us]
        _hold(transaction.entry, held.id, [it for it in landings if it[1] <= now_us], begun)


def _hold(
    entry: EntryDraft, name: str, periods: Iterable[LanePeriod], movements: Iterable[Movement] = ()
) -> None:
    block = blocking.at_risk_block(name, [it for it in periods if it[2] >= entry.now_us])
    _add_movements(block, [it for it in movements if it.exit_us >= entry.now_us - _DRIFT_US])
    block.superseded, block.edition = True, entry.ledger.edition
    if block.lanes or block.movements:
        entry.impose(block)
    else:
        entry.lift(name)
