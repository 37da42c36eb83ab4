"""Bringing flights into line with the authority's signed statements, by whichever way they come."""

from collections.abc import Iterable, Sequence

from airlane.v1 import reservation_pb2 as pb
from airlane.v1.authority_pb2 import BookingVersion, GetBookingRequest, GetBookingResponse
from airlane.v1.common_pb2 import LaneRecords, Signed, Window
from airlane.v1.flight_pb2 import Flight, Trip
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.model.errors import NotFoundError, VerificationError
from airlane_core.model.times import format_time
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import slot_of
from airlane_node.uss.flights import states
from airlane_node.uss.flights.asked import answered_by
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import planning, tracks

NOT_AS_ASKED = "the authority gave it a route or a time that was not asked for"
_CAUSES = {
    pb.CAUSE_CLOSURE: "a closure",
    pb.CAUSE_AT_RISK: "an aircraft that is off its plan",
    pb.CAUSE_PRIORITY: "a priority flight",
    pb.CAUSE_ROLLBACK: "a rollback of the authority, which may have given the same slot twice",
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
    if changed or (cursor is not None and records):
        node.store.keep(changed, cursor)
    return records


def _apply(node: Node, record: Record, signed: Signed, stated: pb.Reservation) -> bool:
    flight, before = record.flight, record.stated
    if (stated.version, stated.revision) <= (before.version, before.revision):
        return False
    state = _next_state(flight, stated)
    has_moved = stated.booked_revision != before.booked_revision
    if before.version and (state != flight.state or (has_moved and state not in states.OFF_PLAN)):
        flight.notice = ""  # it was about what has just changed
    _tell(node.ledger, flight, before, stated)
    if has_moved and signed.signed_us <= node.restored_us:
        _take_up_timing(flight.trip, before.legs, stated)
    elif has_moved and not _is_accounted_for(record, stated):
        node.alarms.sound(f"flight {flight.id}: {NOT_AS_ASKED}")
        flight.notice = NOT_AS_ASKED
        if state in (states.ACCEPTED, states.QUEUED):
            state = states.CANCELLED  # upkeep gives the slot back
    if stated.version > before.version:  # which makes every request so far stale
        record.asked = []
    if state != flight.state or has_moved:
        flight.version += 1
    was_off_plan, flight.state = flight.state in states.OFF_PLAN, state
    flight.was_cleared |= stated.was_cleared or pb.BOOKING_STATE_ACTIVE in (
        before.state,
        stated.state,
    )
    flight.reservation.CopyFrom(signed)
    del flight.hazards[:]
    flight.hazards.extend(stated.hazards)
    node.written_revision = max(node.written_revision, stated.revision)
    if has_moved:
        node.replica.fraud_checks.expect(node.ledger, signed, stated)
        if node.replica.revision:
            tracks.remember_network(node)
            _name_sites(node, flight, stated)
    if stated.version > before.version:
        _tell_of_emergency(node.ledger, flight, before, stated, was_off_plan)
        flight.diversion_unknown = False
    return True


def _is_accounted_for(record: Record, stated: pb.Reservation) -> bool:
    """Whether new legs answer a request, whose trip the flight then takes up, or a trade.

    A store copied back by hand has forgotten what it asked, and takes the authority's word.
    Whoever asks for a diversion checks it.
    """
    trip, before = record.flight.trip, record.stated.legs
    is_on_ground = stated.state in (pb.BOOKING_STATE_BOOKED, pb.BOOKING_STATE_REVOKED)
    if stated.cause != pb.CAUSE_TRADE and record.stated.state not in FLYING_STATES:
        if question := answered_by(record.asked, stated.legs):
            if new_trip := question.trip:
                trip.CopyFrom(new_trip)
            return True
        if not record.asked:
            _take_up_timing(trip, before, stated)
    if stated.legs == before or not is_on_ground:
        return True
    legs, old = legs_from(stated.legs), legs_from(before)
    is_traded = (
        trip.flexible
        and bool(old)
        and slot_of(legs).plan == slot_of(old).plan
        and trip.window.start_us <= legs[0].entry_us <= trip.window.end_us
    )
    return is_traded or not (record.asked or (old and stated.cause == pb.CAUSE_TRADE))


def _take_up_timing(trip: Trip, before: LaneRecords, stated: pb.Reservation) -> None:
    """So that a replan keeps to what was last asked for, and not to what a backup remembers."""
    if not stated.legs.lane:
        return
    launch_us, timing = stated.legs.entry_us[0], stated.timing
    if not stated.HasField("timing"):  # from an authority of an earlier release
        if trip.window.start_us <= launch_us <= trip.window.end_us:
            return
        timing = pb.Timing(window=Window(start_us=launch_us, end_us=launch_us))
    planning.set_timing(trip, timing)
    if (
        before.lane
        and stated.legs.lane == before.lane
        and stated.legs.speed_mps != before.speed_mps
    ):
        trip.speed_mps = max(stated.legs.speed_mps)
        del trip.speeds_mps[:]


def _next_state(flight: Flight, stated: pb.Reservation) -> states.State:
    """The authority's word, except where the node knows more than it has yet been able to say."""
    state, theirs = flight.state, states.BY_BOOKING_STATE[stated.state]
    if state in (states.CANCELLED, states.ENDED):
        return state
    if theirs in (states.ENDED, states.CANCELLED):
        return theirs
    if stated.contingent:
        return states.CONTINGENT
    if state in states.OFF_PLAN:
        return state
    # With its slot gone, one that may be in the air is off its plan, and does not wait for another.
    may_be_flying = stated.off_plan or stated.was_cleared or state == states.ACTIVATED
    return states.NONCONFORMING if theirs == states.QUEUED and may_be_flying else theirs


def why_revoked(stated: pb.Reservation) -> str:
    return f"revoked for {_CAUSES.get(stated.cause, 'an unknown cause')}"


def landing_of(ledger: Ledger, flight: Flight, stated: pb.Reservation) -> str:
    site = ledger.network.site_name(flight.to_site_id)
    landing = f"to land at {site} at {format_time(stated.legs.exit_us[-1])}"
    return f"{landing}; {_warning(ledger, stated)}" if stated.hazards else landing


def _warning(ledger: Ledger, stated: pb.Reservation) -> str:
    hazard = stated.hazards[-1]
    cause = pb.CAUSE_CLOSURE if hazard.kind == BLOCK_KIND_CLOSURE else pb.CAUSE_AT_RISK
    lane = hazard.lanes[0]
    place = ledger.network.lane_name(lane) if ledger.tip.revision else f"lane {lane}"
    more = f", and {len(hazard.lanes) - 1} more" if len(hazard.lanes) > 1 else ""
    return f"warning: {_CAUSES[cause]} blocks {place} on its route{more}"


def diverted_notice(
    ledger: Ledger, flight: Flight, stated: pb.Reservation, hold_s: float | None = None
) -> str:
    """The length of a hold is known only to the call that asked for it."""
    notice = f"emergency: diverted {landing_of(ledger, flight, stated)}"
    if stated.state != pb.BOOKING_STATE_AT_RISK:
        return notice
    if hold_s is None:
        first = "it may have to hold, so"
    else:
        first = f"hold where it is for {hold_s:.0f} s, and" if hold_s >= 1 else "do not hold, but"
    return f"{notice}; {first} join its new reservation as that passes"


def _tell_of_emergency(
    ledger: Ledger,
    flight: Flight,
    before: pb.Reservation,
    stated: pb.Reservation,
    was_off_plan: bool,
) -> None:
    """What a new version means for a flight that may be in the air. This outranks other news."""
    if flight.state not in states.CLEARED or flight.notice == NOT_AS_ASKED:
        return
    has_moved = stated.booked_revision != before.booked_revision
    is_diverted = has_moved and stated.state in FLYING_STATES and ledger.tip.revision > 0
    if is_diverted and (flight.diversion_unknown or _has_turned(before, stated)):
        flight.notice = diverted_notice(ledger, flight, stated)
    elif (
        stated.state == pb.BOOKING_STATE_REVOKED
        and before.state != stated.state
        and (stated.cause == pb.CAUSE_ROLLBACK or not was_off_plan)
    ):
        flight.notice = (
            f"its slot was {why_revoked(stated)}; do not launch, and if it is in the air, divert it"
        )
    elif flight.diversion_unknown:
        flight.notice = "emergency with no diversion: the authority did not grant one"
    elif flight.state in states.OFF_PLAN and not flight.notice:
        flight.notice = "the authority has it as off its reservation"


def _has_turned(before: pb.Reservation, stated: pb.Reservation) -> bool:
    return before.state in FLYING_STATES and stated.legs != before.legs


def _tell(ledger: Ledger, flight: Flight, before: pb.Reservation, stated: pb.Reservation) -> None:
    if flight.state in states.OFF_PLAN and flight.notice:
        return  # why it is off its plan matters more, and `hazards` has the rest
    if stated.hazards and (stated.hazards != before.hazards or not flight.notice):
        flight.notice = _warning(ledger, stated)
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
            await node.authority.call(GetBookingRequest(id=flight_id), GetBookingResponse)
            for flight_id in flight_ids
        ]
    except NotFoundError:
        return None
    return absorb(node, [response.reservation for response in responses])
