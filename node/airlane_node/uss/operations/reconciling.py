"""Bringing flights into line with the authority's signed statements, by whichever way they come."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from airlane.v1 import authority_pb2
from airlane.v1 import reservation_pb2 as pb
from airlane.v1.authority_pb2 import GetBookingRequest, GetBookingResponse
from airlane.v1.common_pb2 import (
    AMENDMENT_KIND_LAND_AT_SPOT,
    AMENDMENT_KIND_TURN_BACK,
    LaneRecords,
    Signed,
    Window,
)
from airlane.v1.flight_pb2 import (
    FLIGHT_REASON_MOVED_FOR_TRADE,
    FLIGHT_REASON_REPLANNED,
    FLIGHT_REASON_RESTORED,
    Flight,
    Trip,
)
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.model.errors import NotFoundError, StaleVersionError, VerificationError
from airlane_core.rpc.methods import method_for
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.airspace.network import Network
from airlane_node.ledger.requests import is_withdrawn
from airlane_node.legacy.flights import timing_of
from airlane_node.scheduling.placement import slot_of
from airlane_node.transport.flight_metrics import FlightMetrics
from airlane_node.transport.link import Link
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.asked import answered_by
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import asking, paths
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

_Change = (
    authority_pb2.AuthorityServiceCancelRequest
    | authority_pb2.AuthorityServiceRescheduleRequest
    | authority_pb2.AuthorityServiceDivertRequest
    | authority_pb2.AuthorityServiceAmendRequest
    | authority_pb2.ReleaseOldPathRequest
    | authority_pb2.ActivateRequest
    | authority_pb2.ReportRiskRequest
    | authority_pb2.EndRequest
    | authority_pb2.WithdrawRequest
)
_MOVED = FLIGHT_REASON_MOVED_FOR_TRADE, FLIGHT_REASON_REPLANNED
_RESTORED = Notice(FLIGHT_REASON_RESTORED, "recovered from the authority")


@dataclass
class Reconciler:
    uss: str
    store: FlightStore
    replica: Replica
    alarms: Alarms
    authority: Link
    # When the store was restored from a backup, which knows nothing of what was asked for since.
    restored_us: int
    # Each is told of every cleared flight that the authority has changed or warned.
    listeners: list[Callable[[Record], None]] = field(default_factory=list)
    metrics: FlightMetrics = field(default_factory=FlightMetrics)

    async def ask(self, record: Record, request: _Change) -> Record:
        """Ask the authority to change a booking, and take in its answer."""
        return (await self.exchange(record, request))[0]

    async def exchange(
        self, record: Record, request: _Change, timeout_s: float | None = None
    ) -> tuple[Record, Any]:
        """Like `ask`, with the authority's response."""
        named, flight_id = request.booking, record.flight.id
        named.id, named.version = flight_id, record.stated.version
        named.known_revision = self.replica.known_revision
        try:
            response: Any = await self.authority.call(
                request, method_for(type(request)).response_type, timeout_s
            )
        except StaleVersionError:
            await self.fetch([flight_id])
            raise StaleVersionError(
                f"flight {flight_id} has just been changed by the authority; read it again"
            ) from None
        (answered,) = self.absorb([response.reservation])
        if answered.flight.id != flight_id:
            raise VerificationError("the authority answered with another flight's reservation")
        return answered, response

    async def read_booking(self, flight_id: str, *, standing: bool = False) -> GetBookingResponse:
        request = GetBookingRequest(id=flight_id, wants_standing=standing)
        return await self.authority.call(request, GetBookingResponse)

    async def fetch(self, flight_ids: Iterable[str]) -> list[Record] | None:
        """Ask the authority for bookings made together. None if it has none."""
        try:
            responses = [await self.read_booking(flight_id) for flight_id in flight_ids]
        except NotFoundError:
            return None
        return self.absorb([response.reservation for response in responses])

    def absorb(self, statements: Sequence[Signed], *, cursor: int | None = None) -> list[Record]:
        """Store what is new, and return the flights."""
        records, changed = [], []
        ids = [parse(pb.Reservation, signed.payload).id for signed in statements]
        self.store.read_ahead(ids)
        found = list(map(self.store.find, ids))
        for signed, record in zip(statements, found, strict=True):
            if record is None or record.flight.reservation != signed:
                stated = self.replica.ledger.trust.open(signed, pb.Reservation)
                if stated.uss != self.uss or stated.state not in states.BY_BOOKING_STATE:
                    raise VerificationError(
                        "the authority sent a reservation that is not this USS's"
                    )
                if record is None:  # it may be in the air, so it is adopted, not cancelled
                    record = Record(Flight(id=stated.id))
                    _RESTORED.put_on(record.flight)
                if self._apply(record, signed, stated):
                    changed.append(record)
            records.append(record)
        if changed or (cursor is not None and records):
            self.store.keep(changed, cursor)
        for record in changed:
            for listener in self.listeners if record.flight.state in states.CLEARED else ():
                listener(record)
        return records

    def _apply(self, record: Record, signed: Signed, stated: pb.Reservation) -> bool:
        flight, before = record.flight, record.stated
        ledger = self.replica.ledger.of(stated.edition)
        if (stated.version, stated.revision) <= (before.version, before.revision):
            return False
        self.metrics.note_change(before, stated)
        state = states.after_statement(flight.state, stated)
        has_moved = stated.booked_revision != before.booked_revision
        # A restored store may remember a word on a slot that the flight has since left behind.
        # An amendment that crossed with that word is of the same slot.
        has_crossed = stated.HasField("amendment") and stated.version == before.version + 1
        has_flown = (stated.was_cleared or stated.off_plan) and not has_crossed
        is_outdated = has_moved and (signed.signed_us <= self.restored_us or has_flown)
        is_over = stated.state in (pb.BOOKING_STATE_ENDED, pb.BOOKING_STATE_CANCELLED)
        if is_withdrawn(stated) or is_over or is_outdated:
            flight.is_withdrawing = False
        if flight.is_withdrawing:  # whatever the authority still thinks, it is staying on its pad
            state = flight.state
        is_changed = state != flight.state or (has_moved and state not in states.OFF_PLAN)
        if before.version and is_changed:
            notices.NONE.put_on(flight)  # it was about what has just changed
        if notice := notices.of_statement(ledger, flight, before, stated):
            notice.put_on(flight)
            flight.times_moved += notice.reason in _MOVED
        if has_moved and signed.signed_us <= self.restored_us:
            _take_up_timing(flight.trip, before.legs, stated)
        elif has_moved and not _is_accounted_for(record, stated):
            self.alarms.sound(f"flight {flight.id}: {notices.NOT_AS_ASKED.text}")
            notices.NOT_AS_ASKED.put_on(flight)
            state = states.after(state, states.Event.NOT_AS_ASKED)  # the queue gives the slot back
        if stated.version > before.version:  # which makes every request so far stale
            record.asked = []
        if state != flight.state or has_moved:
            flight.version += 1
        was_off_plan, flight.state = flight.state in states.OFF_PLAN, state
        was_active = pb.BOOKING_STATE_ACTIVE in (before.state, stated.state)
        if is_withdrawn(stated) and state == states.QUEUED:
            flight.was_cleared = False
        else:
            flight.was_cleared |= stated.was_cleared or was_active
        if state != states.QUEUED:
            flight.ClearField("offered_launch_us")
        if has_moved or not stated.hazards:
            flight.ClearField("amendment_offer")
        flight.reservation.CopyFrom(signed)
        del flight.hazards[:]
        flight.hazards.extend(stated.hazards)
        if flight.at_stops and has_moved and before.state in FLYING_STATES:
            flight.stops_behind += _stays_dropped(before.legs, stated.legs)
        del flight.at_stops[:]
        flight.at_stops.extend(at_stops(stated.legs))
        self.replica.written_revision = max(self.replica.written_revision, stated.revision)
        if has_moved:
            self.replica.fraud_checks.expect(ledger, signed, stated)
            if self.replica.revision:
                paths.remember_network(self.store, ledger)
                _name_sites(ledger.network, flight, stated)
        if stated.version > before.version:
            if notice := notices.of_emergency(ledger, flight, before, stated, was_off_plan):
                notice.put_on(flight)
            flight.diversion_unknown = False
        return True


def at_stops(legs: LaneRecords) -> list[Window]:
    if not legs.connector_ends_m or 0 not in (speeds_mps := legs.speed_mps[:]):
        return []
    rows = zip(legs.entry_us, legs.exit_us, speeds_mps, strict=False)
    return [Window(start_us=start_us, end_us=end_us) for start_us, end_us, mps in rows if not mps]


def _stays_dropped(before: LaneRecords, after: LaneRecords) -> int:
    """Of those at the start."""
    old, new = ([it.lane for it in legs_from(legs) if not it.speed_mps] for legs in (before, after))
    return old.index(new[0]) if new and new[0] in old else 0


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
    if not stated.legs.lane or (timing := timing_of(stated, trip)) is None:
        return
    asking.set_timing(trip, timing)
    if (
        before.lane
        and stated.legs.lane == before.lane
        and stated.legs.connector_ends_m == before.connector_ends_m
        and stated.legs.speed_mps != before.speed_mps
    ):
        trip.speed_mps = max(stated.legs.speed_mps)
        del trip.speeds_mps[:]


def _name_sites(network: Network, flight: Flight, stated: pb.Reservation) -> None:
    if not (route := stated.legs.lane):
        return
    if ends_m := stated.legs.connector_ends_m:
        launches, landings = network.pads_at
        flight.from_site_id = launches.get((ends_m[0], ends_m[1], ends_m[2]), flight.from_site_id)
        end, kind = (ends_m[-3], ends_m[-2], ends_m[-1]), stated.amendment.kind
        if kind == AMENDMENT_KIND_TURN_BACK:  # perhaps to its launch pad
            flight.to_site_id = flight.from_site_id
        elif kind >= AMENDMENT_KIND_LAND_AT_SPOT:
            flight.to_site_id = ""
        flight.to_site_id = landings.get(end, flight.to_site_id)
    if first := network.lanes.get(route[0]):
        flight.from_site_id = _site_at(network.launch_junctions, first.start, flight.from_site_id)
    if last := network.lanes.get(route[-1]):
        flight.to_site_id = _site_at(network.land_junctions, last.end, flight.to_site_id)


def _site_at(sites: dict[str, list[str]], junction: str, asked: str) -> str:
    found = sites.get(junction, [asked])
    return asked if asked in found else found[0]


def require_as_asked(record: Record) -> Record:
    if record.flight.reason == notices.NOT_AS_ASKED.reason:
        raise VerificationError(f"flight {record.flight.id} must not fly: {record.flight.notice}")
    return record
