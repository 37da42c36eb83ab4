"""Bringing flights into line with the authority's signed statements, by whichever way they come."""

from collections.abc import Callable, Iterable

from airlane.v1 import reservation_pb2 as pb
from airlane.v1.authority_pb2 import BookingVersion, GetBookingRequest
from airlane.v1.common_pb2 import Signed
from airlane.v1.flight_pb2 import Flight
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane_client.encoding.wire import parse
from airlane_client.model.errors import NotFoundError, VerificationError
from airlane_client.model.times import format_time
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node

_STATES = {
    pb.BOOKING_STATE_BOOKED: states.ACCEPTED,
    pb.BOOKING_STATE_ACTIVE: states.ACTIVATED,
    pb.BOOKING_STATE_AT_RISK: states.NONCONFORMING,
    pb.BOOKING_STATE_ENDED: states.ENDED,
    pb.BOOKING_STATE_CANCELLED: states.CANCELLED,
    pb.BOOKING_STATE_REVOKED: states.QUEUED,
}
_CAUSES = {
    pb.CAUSE_CLOSURE: "a closure",
    pb.CAUSE_AT_RISK: "an aircraft that is off its plan",
    pb.CAUSE_PRIORITY: "a priority flight",
}


def absorb(
    node: Node,
    statements: Iterable[Signed],
    *,
    cursor: int | None = None,
    edit: Callable[[Flight], None] | None = None,
) -> list[Record]:
    """Store what is new, and return the flights. `edit` joins a local change to the same commit."""
    records, changed = [], []
    for signed in statements:
        record = node.store.find(parse(pb.Reservation, signed.payload).id)
        is_new = record is None or record.flight.reservation != signed
        if record is None or is_new:
            stated = node.ledger.trust.open(signed, pb.Reservation)
            if stated.uss != node.name or stated.state not in _STATES:
                raise VerificationError("the authority sent a reservation that is not this USS's")
            # A booking that the store has lost may be in the air, so it is adopted, not cancelled.
            record = record or Record(Flight(id=stated.id, notice="recovered from the authority"))
            is_new = _apply(node, record, signed, stated)
        if edit:
            edit(record.flight)
        if is_new or edit:
            changed.append(record)
        records.append(record)
    if changed:
        node.store.save(changed, cursor)
    elif cursor is not None and records:
        node.store.bookings_cursor = cursor
    return records


def _apply(node: Node, record: Record, signed: Signed, stated: pb.Reservation) -> bool:
    flight, before = record.flight, record.stated
    if (stated.version, stated.revision) <= (before.version, before.revision):
        return False
    state = _next_state(flight.state, before, stated)
    has_moved = stated.booked_revision != before.booked_revision
    if state != flight.state or has_moved:
        flight.version += 1
    _tell(flight, before, stated)
    flight.state = state
    flight.reservation.CopyFrom(signed)
    del flight.hazards[:]
    flight.hazards.extend(stated.hazards)
    node.written_revision = max(node.written_revision, stated.revision)
    if has_moved:
        node.replica.witness.expect(node.ledger, signed, stated)
        _name_sites(node, flight, stated)
    return True


def _next_state(
    state: states.State, before: pb.Reservation, stated: pb.Reservation
) -> states.State:
    """The authority's word, except where the node knows more than it has yet been able to say."""
    theirs = _STATES[stated.state]
    if state == states.CANCELLED:
        return state
    is_restored = before.state == pb.BOOKING_STATE_AT_RISK and theirs == states.ACTIVATED
    if state in states.OFF_PLAN and theirs not in (states.ENDED, states.CANCELLED, states.QUEUED):
        return states.ACTIVATED if is_restored and state == states.NONCONFORMING else state
    return theirs


def _tell(flight: Flight, before: pb.Reservation, stated: pb.Reservation) -> None:
    if stated.hazards and stated.hazards != before.hazards:
        hazard = stated.hazards[-1]
        cause = pb.CAUSE_CLOSURE if hazard.kind == BLOCK_KIND_CLOSURE else pb.CAUSE_AT_RISK
        flight.notice = f"warning: {_CAUSES[cause]} blocks lane {hazard.lanes[0]} on its route"
    elif before.hazards and not stated.hazards and stated.version == before.version:
        flight.notice = "the block on its route has been lifted"
    elif stated.version == before.version:
        return
    elif stated.state == pb.BOOKING_STATE_REVOKED:
        flight.notice = f"revoked for {_CAUSES.get(stated.cause, 'an unknown cause')}"
    elif stated.state == pb.BOOKING_STATE_BOOKED:
        launch = format_time(stated.legs.entry_us[0])
        if stated.cause == pb.CAUSE_TRADE:
            flight.notice = f"moved to {launch} to give way to another flight"
            flight.times_moved += 1
        elif before.state == pb.BOOKING_STATE_REVOKED:
            flight.notice = f"revoked for {_CAUSES.get(before.cause)}, and replanned for {launch}"
            flight.times_moved += 1
        elif flight.state == states.QUEUED:
            flight.notice = "booked from the queue"


def _name_sites(node: Node, flight: Flight, stated: pb.Reservation) -> None:
    if node.replica.revision == 0 or not (route := stated.legs.lane):
        return
    network = node.ledger.network
    if first := network.lanes.get(route[0]):
        flight.from_site_id = _site_at(network.launch_junctions, first.start, flight.from_site_id)
    if last := network.lanes.get(route[-1]):
        flight.to_site_id = _site_at(network.land_junctions, last.end, flight.to_site_id)


def _site_at(sites: dict[str, list[str]], junction: str, asked: str) -> str:
    found = sites.get(junction, [asked])
    return asked if asked in found else found[0]


def booking_version(node: Node, record: Record) -> BookingVersion:
    return BookingVersion(
        id=record.flight.id, version=record.stated.version, known_revision=node.known_revision
    )


async def fetch(node: Node, flight_ids: Iterable[str]) -> list[Record] | None:
    """Ask the authority for bookings made together. None if it has none."""
    try:
        responses = [
            await node.authority.call("GetBooking", GetBookingRequest(id=flight_id))
            for flight_id in flight_ids
        ]
    except NotFoundError:
        return None
    return absorb(node, [response.reservation for response in responses])
