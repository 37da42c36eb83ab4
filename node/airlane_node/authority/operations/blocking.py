"""Blocked lanes, and what becomes of the flights booked in them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from airlane.v1 import log_pb2
from airlane.v1 import reservation_pb2 as states
from airlane.v1.common_pb2 import Window
from airlane_core.encoding.wire import way_columns, ways_of
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.airspace.areas import map_distances_m
from airlane_node.authority.operations import rules
from airlane_node.authority.operations.closure_request import lanes_in
from airlane_node.authority.state.booking_store import Booking, Filter
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.blocks import ClosedSpace
from airlane_node.scheduling.movements import pieces_of

LanePeriod = tuple[str, int, int]
# A block as each edition sees it.
Spaces = Mapping[int, ClosedSpace]
CAUSES = {
    log_pb2.BLOCK_KIND_CLOSURE: states.CAUSE_CLOSURE,
    log_pb2.BLOCK_KIND_AT_RISK: states.CAUSE_AT_RISK,
    log_pb2.BLOCK_KIND_TRAFFIC: states.CAUSE_TRAFFIC,
    log_pb2.BLOCK_KIND_EMERGENCY: states.CAUSE_AT_RISK,
}


def cover_new_lanes(entry: EntryDraft, new: Sequence[str]) -> None:
    """Lanes just added join the closures that they enter, and the blocks at risk beside them."""
    network = entry.ledger.network
    for block in entry.ledger.current_blocks(entry.now_us):
        if block.edition != entry.ledger.edition:  # it is a volume here
            continue
        periods = [(lane, *it) for lane, it in entry.ledger.schedule.spaces[block.id].named.items()]
        if block.kind != log_pb2.BLOCK_KIND_AT_RISK:
            joining = lanes_in(network, block.areas, new)
        elif network.chart:  # there it holds whatever is near it already
            continue
        else:
            blocked = [name for name in block.lanes if name in network.lanes]
            is_near = map_distances_m(network, new, blocked) <= network.rules.spacing_m
            joining = {name for name, it in zip(new, is_near, strict=True) if it}
        if joining:
            wider = log_pb2.Block.FromString(block.SerializeToString())
            wider.lanes[:] = sorted({*block.lanes, *joining})
            if block.lane_periods:
                end_us = block.period.end_us + entry.ledger.schedule.widest_headway_us
                periods += ((name, entry.now_us, end_us) for name in joining)
                timed = at_risk_block(block.id, periods)
                del wider.lane_periods[:]
                wider.lane_periods.extend(timed.lane_periods)
                wider.period.end_us = timed.period.end_us
            entry.impose(wider)  # no flight is booked in a new lane


def at_risk_block(block_id: str, periods: Iterable[LanePeriod]) -> log_pb2.Block:
    """Each lane for the span of its periods, rounded outwards to whole seconds."""
    spans: dict[str, tuple[int, int]] = {}
    for lane, start_us, end_us in periods:
        start_us, end_us = _in_whole_seconds(start_us, end_us)
        first_us, last_us = spans.get(lane, (start_us, end_us))
        spans[lane] = min(first_us, start_us), max(last_us, end_us)
    lanes, ends_m = way_columns(ways := sorted(spans))
    return log_pb2.Block(
        id=block_id,
        kind=log_pb2.BLOCK_KIND_AT_RISK,
        lanes=lanes,
        period=_span(spans.values()),
        lane_periods=[_span([spans[way]]) for way in ways],
        connector_ends_m=ends_m,
    )


def _in_whole_seconds(start_us: int, end_us: int) -> tuple[int, int]:
    return start_us - start_us % US_PER_S, end_us + -end_us % US_PER_S


def _span(periods: Collection[tuple[int, int]]) -> Window:
    return Window(
        start_us=min((it[0] for it in periods), default=0),
        end_us=max((it[1] for it in periods), default=0),
    )


def impose(transaction: Transaction, block: log_pb2.Block, aircraft: Booking | None = None) -> None:
    """Put a block in place, or replace it, and apply it to every other flight at once."""
    ledger, earlier = transaction.ledger, transaction.ledger.blocks.get(block.id, block)
    block.edition = ledger.edition
    spaces = spaces_of(ledger, block)
    near = _bookings_near(transaction, spaces, block, earlier)
    others = (it for it in near if not aircraft or it.name != aircraft.name)
    apply(transaction, block, spaces, others)
    transaction.entry.impose(block)


def _bookings_near(
    transaction: Transaction, spaces: Spaces, *blocks: log_pb2.Block
) -> list[Booking]:
    ledger, bookings = transaction.ledger, transaction.bookings
    period = period_of(ledger, transaction.now_us, *blocks)
    return _still_held(transaction, bookings.outlines.near(ledger, spaces, *period))


def _still_held(transaction: Transaction, names: Iterable[tuple[str, str]]) -> list[Booking]:
    """In the order of their launches."""
    found = (transaction.bookings.get(*name) for name in names)
    held = (it for it in found if it and it.stated.state in HOLDING_STATES)
    return sorted(held, key=lambda it: it.launch_us)


def apply(
    transaction: Transaction, block: log_pb2.Block, spaces: Spaces, bookings: Iterable[Booking]
) -> tuple[int, int]:
    """Revoke the flights in the block that have not launched, and warn the rest. Counts both."""
    revoked = warned = 0
    for booking in bookings:
        hazard = hazard_to(transaction.ledger, transaction.now_us, booking, block, spaces)
        others = _hazards_but(booking, block.id)
        if hazard and rules.can_be_moved(booking, transaction.now_us):
            transaction.restate(booking, states.BOOKING_STATE_REVOKED, cause=CAUSES[block.kind])
            revoked += 1
        elif hazard:
            if hazard not in booking.stated.hazards:
                transaction.warn(booking, [*others, hazard])
            warned += 1
        elif len(others) < len(booking.stated.hazards):
            transaction.warn(booking, others)
    return revoked, warned


def lift(transaction: Transaction, block_id: str) -> None:
    if (block := transaction.ledger.blocks.get(block_id)) is None:
        return
    start_us, end_us = period_of(transaction.ledger, transaction.now_us, block)
    # One that launches later cannot have been cleared, so it was revoked and not warned.
    end_us = min(end_us, transaction.now_us + requests.ACTIVATION_LEAD_US)
    outlines, ledger = transaction.bookings.outlines, transaction.ledger
    warned = outlines.warned(ledger, block_id, start_us, end_us) if start_us <= end_us else []
    for booking in _still_held(transaction, warned):
        transaction.warn(booking, _hazards_but(booking, block_id))
    transaction.entry.lift(block_id)


def hazards_to(
    ledger: Ledger, now_us: int, booking: Booking, ignored: Collection[str]
) -> list[log_pb2.Block]:
    """The blocks that now lie across a flight, whether or not it has been warned of them."""
    return [
        hazard
        for block in ledger.current_blocks(now_us)
        if not block.superseded and block.id not in ignored
        if (hazard := hazard_to(ledger, now_us, booking, block, spaces_of(ledger, block)))
    ]


def hazard_to(
    ledger: Ledger, now_us: int, booking: Booking, block: log_pb2.Block, spaces: Spaces
) -> log_pb2.Block | None:
    """The block cut to the lanes in which it meets what is left of the flight, if it does."""
    ledger = ledger.of(booking.edition)
    margin_us, space = _margin_us(ledger), spaces[ledger.edition]
    legs = ledger.schedule.records_for(booking.legs)
    legs = [leg for leg in legs if leg.exit_us > now_us - margin_us]
    periods = space.periods([leg.lane for leg in legs])
    held = [
        (leg, period)
        for leg in legs
        if (period := periods.get(leg.lane))
        and leg.exit_us > period[0] - margin_us
        and leg.entry_us < period[1] + margin_us
    ]
    met, close = {leg.lane: period for leg, period in held}, [leg[1:3] for leg, _ in held]
    if space.movements:  # they say better than its lanes do where its aircraft will be
        found = space.movements.meeting(pieces_of(ledger.network, legs), now_us)
        close = [_in_whole_seconds(*found)] if found else []
        for start_us, end_us in close:
            then = [it for it in legs if it.exit_us >= start_us and it.entry_us <= end_us]
            met = {leg.lane: (start_us, end_us) for leg in then or legs[-1:]} | met
    if not met:
        return None
    lanes, ends_m = way_columns(met)
    return log_pb2.Block(
        id=block.id,
        kind=block.kind,
        lanes=lanes,
        period=_span(met.values()),
        reason=block.reason,
        connector_ends_m=ends_m,
        meets=_span(close) if close else None,
        edition=ledger.edition,
    )


def spaces_of(ledger: Ledger, block: log_pb2.Block) -> Spaces:
    if ledger.blocks.get(block.id) is block:  # a closure may have thousands of lanes
        return {it.edition: it.schedule.spaces[block.id] for it in ledger.editions}
    return {it.edition: ClosedSpace(it.network, it.block_from(block)) for it in ledger.editions}


def meeting(spaces: Spaces) -> Filter:
    """The flights whose routes a block meets at some time, and those that it has warned."""

    def is_met(stated: states.Reservation) -> bool:
        return (space := spaces.get(stated.edition)) is not None and (
            bool(space.periods(ways_of(stated.legs)))
            or any(it.id == space.block.id for it in stated.hazards)
        )

    return is_met


def _margin_us(ledger: Ledger) -> int:
    return math.ceil(ledger.network.rules.tolerance_s * US_PER_S)


def period_of(ledger: Ledger, now_us: int, *blocks: log_pb2.Block) -> tuple[int, int]:
    """When, from now on, a flight may meet the blocks, in its legs or standing on a pad."""
    period = _span([(it.period.start_us, it.period.end_us) for it in blocks])
    margin_us = max(
        2 * _margin_us(it) + math.ceil(it.network.rules.pad_dwell_s * US_PER_S)
        for it in ledger.editions
    )
    return max(period.start_us, now_us) - margin_us, period.end_us + margin_us


def _hazards_but(booking: Booking, block_id: str) -> list[log_pb2.Block]:
    return [hazard for hazard in booking.stated.hazards if hazard.id != block_id]
