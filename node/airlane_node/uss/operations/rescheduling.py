"""Moving a flight to another slot. The caller holds the flight's lock."""

from dataclasses import dataclass

from airlane.v1 import authority_pb2 as pb
from airlane.v1.flight_pb2 import Flight, Trip
from airlane.v1.flight_service_pb2 import RescheduleRequest
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    RefusedError,
)
from airlane_core.model.times import format_time
from airlane_node.uss.flights import states
from airlane_node.uss.flights.asked import Asked
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import planning
from airlane_node.uss.operations.reconciling import Reconciler, require_as_asked
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica


@dataclass
class Rescheduler:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    reconciler: Reconciler
    clock: Clock

    async def reschedule(self, record: Record, request: RescheduleRequest) -> Record:
        if record.flight.state != states.ACCEPTED:
            state = STATE_WORDS[record.flight.state]
            raise RefusedError(
                f"flight {record.flight.id} is {state}; only an accepted one can be moved"
            )
        self.alarms.require_none_proven()
        trip = trip_of(record)
        planning.set_timing(trip, request)
        if request.HasField("speed_mps"):
            trip.speed_mps = request.speed_mps
            del trip.speeds_mps[:]
        return await self.move(record, trip, new_trip=trip)

    async def move(self, record: Record, trip: Trip, new_trip: Trip | None = None) -> Record:
        """Once it has moved, whether or not this call hears so, its trip becomes `new_trip`."""
        is_revoked = record.flight.state == states.QUEUED
        # Flights booked together move one at a time, so that each sees where the others are.
        async with self.store.lock(f"moving {record.key or record.flight.id}"):
            ledger, trip = self.replica.ledger, _between_neighbours(self.store, record.flight, trip)
            ask = planning.ask_for(ledger, trip, self.clock(), detour=is_revoked)
            slot, plans = planning.slot_request(ledger, "", trip, ask, alone=False)
            self.store.note_asked(record.flight.id, Asked.of(slot, plans, new_trip))
            request = pb.AuthorityServiceRescheduleRequest(slot=slot)
            return require_as_asked(await self.reconciler.ask(record, request))


def trip_of(record: Record) -> Trip:
    """A copy of its trip. A flight recovered from the authority has only its legs to go by."""
    trip = Trip()
    trip.CopyFrom(record.flight.trip)
    if not trip.from_site and not trip.lanes:
        trip.lanes.extend(record.stated.legs.lane)
        trip.connector_ends_m.extend(record.stated.legs.connector_ends_m)
        trip.speeds_mps.extend(record.stated.legs.speed_mps)
    return trip


def _between_neighbours(store: FlightStore, flight: Flight, trip: Trip) -> Trip:
    """Keep the turnarounds with the flights that were booked just before and after it."""
    before, after = (_with_slot(store, name) for name in (flight.previous_id, flight.next_id))
    bounded = Trip()
    bounded.CopyFrom(trip)
    if after:
        latest_us = after.stated.legs.entry_us[0] - after.flight.trip.turnaround_us
        if latest_us <= trip.window.start_us:
            raise RefusedError(f"it must land by {format_time(latest_us)} for {after.flight.id}")
        if not trip.HasField("arrive_by_us") or latest_us < trip.arrive_by_us:
            bounded.arrive_by_us = latest_us
    if before and trip.window.start_us <= trip.window.end_us:
        earliest_us = before.stated.legs.exit_us[-1] + trip.turnaround_us
        if earliest_us > trip.window.start_us:
            try:
                return planning.from_now_on(bounded, earliest_us)
            except RefusedError:
                raise RefusedError(
                    f"it cannot launch before {format_time(earliest_us)}, after {before.flight.id}"
                ) from None
    return bounded


def _with_slot(store: FlightStore, flight_id: str) -> Record | None:
    record = store.find(flight_id) if flight_id else None
    if (
        record
        and record.stated.legs.lane
        and record.flight.state not in (states.QUEUED, states.CANCELLED)
    ):
        return record
    return None
