"""Blocked lanes, and what becomes of the flights booked in them."""

import math
from collections.abc import Collection, Iterable

from airlane.v1 import admin_pb2, log_pb2
from airlane.v1 import reservation_pb2 as states
from airlane_client.model.errors import InvalidInputError, NotFoundError
from airlane_client.model.legs import US_PER_S
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Draft
from airlane_node.ledger import requests

MAX_POLYGONS = 100
_CAUSES = {
    log_pb2.BLOCK_KIND_CLOSURE: states.CAUSE_CLOSURE,
    log_pb2.BLOCK_KIND_AT_RISK: states.CAUSE_AT_RISK,
}


def lanes_to_close(network: Network, request: admin_pb2.CloseLanesRequest) -> list[str]:
    from airlane_node.airspace.areas import lanes_in_polygon

    for name in request.lanes:
        if name not in network.lanes:
            raise NotFoundError(f"there is no lane {name!r:.60}")
    if len(request.polygons) > MAX_POLYGONS:
        raise InvalidInputError(f"a closure may have at most {MAX_POLYGONS} polygons")
    lanes = set(request.lanes)
    for polygon in request.polygons:
        corners = [(corner.east_m, corner.north_m) for corner in polygon.plane_corners]
        if polygon.corners:
            if network.origin is None or corners:
                raise InvalidInputError(
                    "give a polygon in degrees or in metres, and in metres if the network "
                    "has no origin"
                )
            to_metres = network.origin.to_metres
            corners = [to_metres(it.latitude_deg, it.longitude_deg) for it in polygon.corners]
        lanes.update(lanes_in_polygon(network, corners))
    if not lanes:
        raise InvalidInputError(
            "no lane lies in the polygon; are latitude and longitude swapped?"
            if request.polygons
            else "name some lanes or a polygon to close"
        )
    return sorted(lanes)


def close(
    draft: Draft, request: admin_pb2.CloseLanesRequest, lanes: list[str]
) -> admin_pb2.CloseLanesResponse:
    block_id = rules.fingerprint(request).hex()[:16]
    if block_id in draft.ledger.blocks:
        return admin_pb2.CloseLanesResponse(block=draft.ledger.blocks[block_id])
    requests.future_window(request.period, draft.now_us, "period")
    block = log_pb2.Block(
        id=block_id,
        kind=log_pb2.BLOCK_KIND_CLOSURE,
        lanes=lanes,
        period=request.period,
        reason=rules.check_reason(request.reason),
    )
    revoked, warned = impose(draft, block)
    return admin_pb2.CloseLanesResponse(block=block, revoked=revoked, warned=warned)


def reopen(draft: Draft, block_id: str) -> None:
    if block_id not in draft.ledger.blocks:
        raise NotFoundError(f"there is no block {block_id!r:.60}")
    lift(draft, block_id)


def impose(draft: Draft, block: log_pb2.Block, culprit: Booking | None = None) -> tuple[int, int]:
    """Revoke the flights in the block that have not launched, and warn the rest. Counts both."""
    revoked = warned = 0
    for booking in _flights_near(draft, block):
        if culprit and booking.signed == culprit.signed:
            continue
        if not (hazard := hazard_to(draft, booking, block)):
            continue
        if rules.can_be_moved(booking, draft.now_us):
            draft.restate(booking, states.BOOKING_STATE_REVOKED, cause=_CAUSES[block.kind])
            revoked += 1
        else:
            draft.warn(booking, [*_hazards_but(booking, block.id), hazard])
            warned += 1
    draft.impose(block)
    return revoked, warned


def lift(draft: Draft, block_id: str) -> None:
    if (block := draft.ledger.blocks.get(block_id)) is None:
        return
    for booking in _flights_near(draft, block):
        if len(left := _hazards_but(booking, block_id)) < len(booking.stated.hazards):
            draft.warn(booking, left)
    draft.lift(block_id)


def hazard_to(draft: Draft, booking: Booking, block: log_pb2.Block) -> log_pb2.Block | None:
    """The block cut to the lanes in which it meets what is left of the flight, if it does."""
    start_us, end_us = _reach(draft, block)
    blocked: Collection[str] = set(block.lanes)
    lanes = [
        leg.lane
        for leg in booking.legs
        if leg.lane in blocked and leg.exit_us > start_us and leg.entry_us < end_us
    ]
    if not lanes:
        return None
    return log_pb2.Block(
        id=block.id, kind=block.kind, lanes=lanes, period=block.period, reason=block.reason
    )


def _reach(draft: Draft, block: log_pb2.Block) -> tuple[int, int]:
    margin_us = math.ceil(draft.ledger.network.rules.tolerance_s * US_PER_S)
    return max(block.period.start_us, draft.now_us) - margin_us, block.period.end_us + margin_us


def _flights_near(draft: Draft, block: log_pb2.Block) -> Iterable[Booking]:
    return draft.bookings.holding(set(block.lanes), *_reach(draft, block))


def _hazards_but(booking: Booking, block_id: str) -> list[log_pb2.Block]:
    return [hazard for hazard in booking.stated.hazards if hazard.id != block_id]
