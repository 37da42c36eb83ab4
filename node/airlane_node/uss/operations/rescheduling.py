"""Moving a flight to another slot. The caller holds the flight's lock."""

from dataclasses import dataclass
from functools import partial

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import POLICY_CLOSEST, Window
from airlane.v1.flight_pb2 import FLIGHT_REASON_WAITING_FOR_SLOT, Flight, Trip
from airlane.v1.flight_service_pb2 import RescheduleRequest, SetReadyRequest
from airlane.v1.reservation_pb2 import Timing
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    RefusedError,
    StaleVersionError,
    UnavailableError,
)
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import HORIZON_US, format_time
from airlane_core.rpc.channels import UnimplementedError
from airlane_node.airspace.deviation import allowed_deviation_m
from airlane_node.ledger import requests
from airlane_node.scheduling.placement import Ask
from airlane_node.scheduling.schedule import ALL_TIME_US
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.asked import Asked
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import asking, planning, rota
from airlane_node.uss.operations.fleet import Choice, Fleet
from airlane_node.uss.operations.reconciling import Reconciler, at_stops, require_as_asked
from airlane_node.uss.operations.watches import Watches
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

# An aircraft that is ready now still needs its clearance.
READY_LEAD_US = 10 * US_PER_S
READY_WINDOW_US = 3_600 * US_PER_S
_TOO_OLD = notices.NOT_READY._replace(
    text="it keeps its slot, as the authority is too old to take one back; end it, and book anew"
)


class ConsentNeededError(RefusedError):
    """Only its operator may ask for that."""


@dataclass
class Rescheduler:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    reconciler: Reconciler
    fleet: Fleet
    watches: Watches
    clock: Clock

    async def reschedule(self, record: Record, request: RescheduleRequest) -> Record:
        flight = record.flight
        if flight.state != states.ACCEPTED:
            raise RefusedError(
                f"flight {flight.id} is {STATE_WORDS[flight.state]}; only an accepted one can be "
                "moved, but `airlane ready` gives a late or queued one a new slot"
            )
        self.alarms.require_none_proven()
        trip = trip_of(record)
        asking.set_timing(trip, request)
        if request.HasField("speed_mps"):
            trip.speed_mps = request.speed_mps
            del trip.speeds_mps[:]
        ledger = asking.editions_for(self.replica.ledger, trip, self.clock())[0]
        asking.aim_late(ledger.network, trip)
        return await self.move(record, trip, new_trip=trip)

    async def set_ready(self, record: Record, request: SetReadyRequest) -> Record:
        flight, trip, now_us = record.flight, trip_of(record), self.clock()
        self.alarms.require_none_proven()
        asking.set_timing(trip, from_then_on(request.ready_us, now_us))
        # To be ready is not to accept less privacy, unless it is at the time that was offered.
        is_unasked = request.ready_us != flight.offered_launch_us or not request.ready_us
        if flight.state == states.ACCEPTED:
            left_us = record.stated.legs.entry_us[0] - now_us
            if left_us > (requests.NOTICE_US if request.on_pad else 0):
                return await self.move(record, trip, new_trip=trip, is_unasked=is_unasked)
        if flight.state != states.QUEUED:
            self._give_up_slot(record, request.on_pad)
        flight.trip.CopyFrom(trip)
        flight.ClearField("offered_launch_us")
        self.store.save([record])
        self.watches.drop(flight.id)
        if flight.HasField("reservation"):  # one that was never booked is left to the queue
            try:
                return await self.move(record, trip, is_unasked=is_unasked)
            except (RefusedError, LimitError, StaleVersionError, UnavailableError) as error:
                if Notice.of(now := self.store.get(flight.id).flight) == _TOO_OLD:
                    raise
                if now.state == states.QUEUED:  # the queue goes on
                    text = f"it holds no slot, and is waiting for one: {error}"
                    self.store.note(flight.id, Notice(FLIGHT_REASON_WAITING_FOR_SLOT, text))
        return self.store.get(flight.id)

    def _give_up_slot(self, record: Record, is_on_pad: bool) -> None:
        flight = record.flight
        if flight.state not in states.MAY_FLY:
            raise RefusedError(f"flight {flight.id} is {STATE_WORDS[flight.state]}; book a new one")
        if not is_on_pad:
            raise RefusedError(
                f"flight {flight.id} may be in the air, as it has been cleared or its launch time "
                "has come; if it is still on its pad, say so (--on-pad)"
            )
        if flight.diversion_unknown:
            raise RefusedError(f"flight {flight.id} may have been diverted; end it, and book anew")
        if flight.was_seen_aloft:
            raise RefusedError(f"flight {flight.id} was seen in the air; end it, and book anew")
        away_m = self.watches.from_pad_m(record)
        if away_m > allowed_deviation_m(
            self.replica.ledger.of(record.stated.edition).network.rules
        ):
            raise RefusedError(
                f"flight {flight.id} was last seen {away_m:,.0f} m from its pad; send a position "
                "from the pad, or end it"
            )
        flight.state = states.step(flight, states.Event.WITHDRAW).state
        flight.version, flight.is_withdrawing = flight.version + 1, True
        notices.NOT_READY.put_on(flight)

    async def withdraw(self, record: Record) -> Record:
        """Tell the authority that it has given up its slot, if that is still to be done."""
        if not record.flight.is_withdrawing:
            return record
        try:
            return await self.reconciler.ask(record, pb.WithdrawRequest())
        except UnimplementedError:
            flight = (record := self.store.get(record.flight.id)).flight
            flight.state = states.after_statement(flight.state, record.stated)
            flight.version, flight.is_withdrawing = flight.version + 1, False
            _TOO_OLD.put_on(flight)
            self.store.save([record])
            raise RefusedError(f"flight {flight.id}: {_TOO_OLD.text}") from None

    async def move(
        self, record: Record, trip: Trip, new_trip: Trip | None = None, *, is_unasked: bool = False
    ) -> Record:
        """Once it has moved, whether or not this call hears so, its trip becomes `new_trip`.

        Unless its operator has asked, it goes into no edition that would show more of it.
        """
        record = await self.withdraw(record)
        # Flights booked together move one at a time, so that each sees where the others are.
        async with self.store.lock(f"moving {record.key or record.flight.id}"):
            attempt = partial(self._move, record, trip, new_trip, is_unasked)
            return await self.fleet.in_turn([trip], [record.flight.id], attempt)

    async def _move(
        self, record: Record, trip: Trip, new_trip: Trip | None, is_unasked: bool, choice: Choice
    ) -> Record:
        flight, ledger = record.flight, choice.ledger
        if is_unasked and ledger.shows_more_than(ledger.of(record.stated.edition)):
            command = "accept" if flight.state == states.QUEUED else "reschedule"
            raise ConsentNeededError(
                f"edition {ledger.edition} would show more of it to other members; to book it "
                f"there all the same, run airlane {command} {flight.id}"
            )
        trip = asking.in_edition(ledger, self.fleet.equipped(trip))
        ask = asking.ask_for(ledger, trip, self.clock(), detour=flight.state == states.QUEUED)
        trip, ask = _between_neighbours(self.store, flight, trip, ask)
        ((trip, ask),) = self.fleet.fitted([trip], [ask], [flight.id], choice)
        slot, plans = asking.slot_request(ledger, "", trip, ask, alone=False)
        self.store.note_asked(flight.id, Asked.of(slot, plans, new_trip))
        request = pb.AuthorityServiceRescheduleRequest(slot=slot)
        return require_as_asked(await self.reconciler.ask(record, request))


def from_then_on(ready_us: int, now_us: int, until_us: int = 0) -> Timing:
    """Asks for the first safe slot, up to an hour after `ready_us` or `until_us`."""
    start_us, last_us = max(ready_us, now_us + READY_LEAD_US), now_us + HORIZON_US - READY_LEAD_US
    if start_us > last_us:
        raise InvalidInputError("the time when it is ready is beyond the horizon of 30 days")
    end_us = min(max(start_us, until_us) + READY_WINDOW_US, last_us)
    return Timing(window=Window(start_us=start_us, end_us=end_us), policy=POLICY_CLOSEST)


def trip_of(record: Record) -> Trip:
    """A copy of its trip. A flight recovered from the authority has only its legs to go by."""
    trip, legs = planning.copy_of(record.flight.trip), record.stated.legs
    if not trip.from_site and not trip.lanes:
        trip.lanes.extend(legs.lane)
        trip.connector_ends_m.extend(legs.connector_ends_m)
        trip.speeds_mps.extend(legs.speed_mps)
        trip.stays_us.extend(it.end_us - it.start_us for it in at_stops(legs))
    return trip


def _between_neighbours(
    store: FlightStore, flight: Flight, trip: Trip, ask: Ask
) -> tuple[Trip, Ask]:
    """Keep the turnarounds with the flights that were booked just before and after it."""
    before, after = (_with_slot(store, name) for name in (flight.previous_id, flight.next_id))
    (start_us, land_by_us), rules = ALL_TIME_US, []
    if before:
        start_us = before.stated.legs.exit_us[-1] + trip.turnaround_us
        rules.append(f"it cannot launch before {format_time(start_us)}, after {before.flight.id}")
    if after:
        land_by_us = after.stated.legs.entry_us[0] - after.flight.trip.turnaround_us
        rules.append(f"it must land by {format_time(land_by_us)} for {after.flight.id}")
    try:
        return rota.within(trip, ask, start_us, land_by_us)
    except RefusedError:
        raise RefusedError(", and ".join(rules)) from None


def _with_slot(store: FlightStore, flight_id: str) -> Record | None:
    record = store.find(flight_id) if flight_id else None
    if (
        record
        and record.stated.legs.lane
        and record.flight.state not in (states.QUEUED, states.CANCELLED)
    ):
        return record
    return None
