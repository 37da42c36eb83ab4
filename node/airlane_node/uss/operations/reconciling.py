"""Bringing flights into line with the authority's signed statements, by whichever way they come."""

from collections.abc import Iterable, Sequence

from airlane.v1 import reservation_pb2 as pb
from airlane.v1.authority_pb2 import BookingVersion, GetBookingRequest
from airlane.v1.common_pb2 import Signed
from airlane.v1.flight_pb2 import Flight
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane_client.encoding.wire import legs_from, parse
from airlane_client.model.errors import NotFoundError, VerificationError
from airlane_client.model.times import format_time
from airlane_node.scheduling.placement import slot_of
from airlane_node.uss.flights import states
from airlane_node.uss.flights.asked import answered_by
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import tracks

NOT_AS_ASKED = "the authority gave it a route or a time that was not asked for"
_CAUSES = {
    pb.CAUSE_CLOSURE: "a closure",
    pb.CAUSE_AT_RISK: "an aircraft that is off its plan",
    pb.CAUSE_PRIORITY: "a priority flight",
}


def absorb(node: Node, statements: Sequence[Signed], *, cursor: int | None = None) -> list[Record]:
    """Store what is new, and return the flights."""
    records, changed = [], []
    ids = [parse(pb.Reservation, signed.payload).id for signed in statements]
    with node.store.reading_ahead(ids):
        found = list(map(node.store.find, ids))
    for signed, record in zip(statements, found, strict=True):
        is_new = record is None or record.flight.reservation != signed
        if record is None or is_new:
            stated = node.ledger.trust.open(signed, pb.Reservation)
            if stated.uss != node.name or stated.state not in states.BY_BOOKING_STATE:
                raise VerificationError("the authority sent a reservation that is not this USS's")
            # A booking that the store has lost may be in the air, so it is adopted, not cancelled.
            record = record or Record(Flight(id=stated.id, notice="recovered from the authority"))
            is_new = _apply(node, record, signed, stated)
        if is_new:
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
    state = _next_state(flight.state, stated)
    has_moved = stated.booked_revision != before.booked_revision
    if before.version and (state != flight.state or (has_moved and state not in states.OFF_PLAN)):
        flight.notice = ""  # it was about what has just changed
    _tell(flight, before, stated)
    if has_moved and not _is_accounted_for(record, stated):
        node.alarms.sound(f"flight {flight.id}: {NOT_AS_ASKED}")
        flight.notice = NOT_AS_ASKED
        if state in (states.ACCEPTED, states.QUEUED):
            state = states.CANCELLED  # upkeep gives the slot back
    if stated.version > before.version:  # which makes every request so far stale
        record.asked = []
    if state != flight.state or has_moved:
        flight.version += 1
    flight.state = state
    flight.was_cleared |= pb.BOOKING_STATE_ACTIVE in (before.state, stated.state)
    flight.reservation.CopyFrom(signed)
    del flight.hazards[:]
    flight.hazards.extend(stated.hazards)
    node.written_revision = max(node.written_revision, stated.revision)
    if has_moved:
        node.replica.fraud_checks.expect(node.ledger, signed, stated)
        if node.replica.revision:
            tracks.remember_network(node)
            _name_sites(node, flight, stated)
    return True


def _is_accounted_for(record: Record, stated: pb.Reservation) -> bool:
    """Whether new legs answer a request, whose trip the flight then takes up, or a trade.

    A store put back from a backup has forgotten what it asked, and takes the authority's word.
    Whoever asks for a diversion checks it.
    """
    trip, before = record.flight.trip, record.stated.legs
    is_on_ground = stated.state in (pb.BOOKING_STATE_BOOKED, pb.BOOKING_STATE_REVOKED)
    if stated.legs == before or not is_on_ground:
        return True
    if stated.cause != pb.CAUSE_TRADE and (question := answered_by(record.asked, stated.legs)):
        if new_trip := question.trip:
            trip.CopyFrom(new_trip)
        return True
    legs, old = legs_from(stated.legs), legs_from(before)
    is_traded = (
        trip.flexible
        and bool(old)
        and slot_of(legs).plan == slot_of(old).plan
        and trip.window.start_us <= legs[0].entry_us <= trip.window.end_us
    )
    return is_traded or not (record.asked or (old and stated.cause == pb.CAUSE_TRADE))


def _next_state(state: states.State, stated: pb.Reservation) -> states.State:
    """The authority's word, except where the node knows more than it has yet been able to say."""
    theirs = states.BY_BOOKING_STATE[stated.state]
    is_over = theirs in (states.ENDED, states.CANCELLED)
    if state in (states.CANCELLED, states.ENDED) or (state in states.OFF_PLAN and not is_over):
        return state
    return theirs


def why_revoked(stated: pb.Reservation) -> str:
    return f"revoked for {_CAUSES.get(stated.cause, 'an unknown cause')}"


def _tell(flight: Flight, before: pb.Reservation, stated: pb.Reservation) -> None:
    if flight.state in states.OFF_PLAN and flight.notice:
        return  # why it is off its plan matters more, and `hazards` has the rest
    if stated.hazards and (stated.hazards != before.hazards or not flight.notice):
        hazard = stated.hazards[-1]
        cause = pb.CAUSE_CLOSURE if hazard.kind == BLOCK_KIND_CLOSURE else pb.CAUSE_AT_RISK
        flight.notice = f"warning: {_CAUSES[cause]} blocks lane {hazard.lanes[0]} on its route"
    elif before.hazards and not stated.hazards and stated.version == before.version:
        flight.notice = ""
    elif stated.version == before.version:
        return
    elif stated.state == pb.BOOKING_STATE_REVOKED:
        flight.notice = why_revoked(stated)
    elif stated.state == pb.BOOKING_STATE_BOOKED:
        launch = format_time(stated.legs.entry_us[0])
        if stated.cause == pb.CAUSE_TRADE:
            flight.notice = f"moved to {launch} to give way to another flight"
            flight.times_moved += 1
        elif before.state == pb.BOOKING_STATE_REVOKED:
            flight.notice = f"{why_revoked(before)}, and replanned for {launch}"
            flight.times_moved += 1
        elif flight.state == states.QUEUED:
            flight.notice = "booked from the queue"


def _name_sites(node: Node, flight: Flight, stated: pb.Reservation) -> None:
    if not (route := stated.legs.lane):
        return
    network = node.ledger.network
    if first := network.lanes.get(route[0]):
        flight.from_site_id = _site_at(network.launch_junctions, first.start, flight.from_site_id)
    if last := network.lanes.get(route[-1]):
        flight.to_site_id = _site_at(network.land_junctions, last.end, flight.to_site_id)


def _site_at(sites: dict[str, list[str]], junction: str, asked: str) -> str:
    found = sites.get(junction, [asked])
    return asked if asked in found else found[0]


def require_as_asked(record: Record) -> Record:
    if record.flight.notice == NOT_AS_ASKED:
        raise VerificationError(f"flight {record.flight.id} must not fly: {NOT_AS_ASKED}")
    return record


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
