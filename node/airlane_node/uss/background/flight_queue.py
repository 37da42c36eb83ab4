"""Finding slots for queued and revoked flights, and giving back those that were given up."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from airlane.v1.authority_pb2 import AuthorityServiceCancelRequest, EndRequest
from airlane.v1.flight_pb2 import (
    FLIGHT_REASON_NEIGHBOUR_CANCELLED,
    FLIGHT_REASON_NO_SLOT,
    FLIGHT_REASON_WAITING_FOR_SLOT,
    Trip,
)
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, CAUSE_AT_RISK, CAUSE_CLOSURE
from airlane_core.encoding.wire import ways_of
from airlane_core.model.clock import MAX_SKEW_US, Clock
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    NotAllowedError,
    NotFoundError,
    RefusedError,
)
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.ledger import requests
from airlane_node.storage.stalls import guarded
from airlane_node.transport.process import logged
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.states import Event
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import asking
from airlane_node.uss.operations.fleet import Choice
from airlane_node.uss.operations.queries import Queries
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.operations.rescheduling import (
    ConsentNeededError,
    Rescheduler,
    from_then_on,
    trip_of,
)
from airlane_node.uss.operations.reserving import Reserver
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

# After these, asking again would get the same answer.
_FINAL = RefusedError, InvalidInputError, NotFoundError, NotAllowedError
_AT_ONCE = 16
_REPLAN_EVERY_US = 10 * US_PER_S
# How long after the launch that it was offered a flight still waits for its operator.
OFFER_KEPT_US = 900 * US_PER_S


@dataclass
class FlightQueue:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    authority: AuthorityLink
    reconciler: Reconciler
    reserver: Reserver
    rescheduler: Rescheduler
    queries: Queries
    clock: Clock

    def __post_init__(self) -> None:
        # For each flight that got no slot, or may soon lose it: when to try again, and the blocks
        # then lifted.
        self._waiting: dict[str, tuple[int, int]] = {}
        # For each that an offer was sought for: its booking's version, and the blocks then lifted.
        self._offered: dict[str, tuple[int, int]] = {}

    async def work(self) -> None:
        # By a clock that is wrong, a flight would be given up while its window is still open.
        if (
            not self.authority.is_connected
            or abs(self.clock() - self.replica.vouched_us) > 2 * MAX_SKEW_US
        ):
            return
        queued = self.store.needing_work(states.QUEUED)
        self._waiting = {k: it for k, it in self._waiting.items() if not self._is_due(k)}
        self._offered = {name: self._offered[name] for name in queued if name in self._offered}
        due = [*self.store.needing_work(states.CANCELLED), *filter(self._is_due, queued)]
        waiting = iter(due)

        async def worker() -> None:
            for flight_id in waiting:
                await logged(self._settle(flight_id))

        await asyncio.gather(*(guarded(worker()) for _ in range(min(len(due), _AT_ONCE))))

    async def _settle(self, flight_id: str) -> None:
        async with self.store.lock(flight_id):
            record = self.store.get(flight_id)
            if record.flight.state == states.CANCELLED:
                await self._release(record)
            elif record.flight.state == states.QUEUED and not self.alarms.proven:
                with suppress(NotFoundError):  # past the authority's retention
                    record = await self.rescheduler.withdraw(record)
                if record.flight.HasField("reservation"):
                    await self._replan(record)
                else:
                    await self._book_queued(record.key)

    async def _release(self, record: Record) -> None:
        """The node gave it up, perhaps before a late answer said that it had been booked."""
        stated = record.stated
        if stated.state not in (BOOKING_STATE_REVOKED, *HOLDING_STATES):
            return
        try:
            if record.flight.is_withdrawing:
                stated = (record := await self.rescheduler.withdraw(record)).stated
            if stated.state == BOOKING_STATE_REVOKED or stated.legs.entry_us[0] > self.clock():
                await self.reconciler.ask(record, AuthorityServiceCancelRequest())
            else:
                await self.reconciler.ask(record, EndRequest())
        except NotFoundError:  # past the authority's retention
            self.store.settle(record.flight.id)

    async def _replan(self, record: Record) -> None:
        """It waits until its window closes, or its offer lapses, for a slot to come free."""
        flight = record.flight
        await self.replica.reach(record.stated.revision, 1.0)  # to know what to route around
        now_us, lifted = self.clock(), self.replica.ledger.blocks_lifted
        revoked, soonest_us = notices.why_revoked(record.stated), now_us + requests.NOTICE_US
        try:
            trip = asking.from_now_on(trip_of(record), soonest_us)
            before = self.store.find(flight.previous_id)
            if before and before.flight.state == states.QUEUED:
                return  # the flight out chooses first
            try:
                await self.rescheduler.move(record, trip, is_unasked=True)
                self._rest_after_move(record, lifted)
            except (RefusedError, LimitError) as refusal:
                retry_us = min(now_us + _REPLAN_EVERY_US, trip.window.end_us)
                self._waiting[flight.id] = retry_us, lifted
                if isinstance(refusal, ConsentNeededError):
                    self._offer_old_time(flight.id, f"{revoked}: {refusal}")
                elif isinstance(refusal, LimitError) or not await self._offer(record, lifted):
                    self._note_waiting(flight.id, f"{revoked}, and waiting for a slot: {refusal}")
        except _FINAL as error:
            await self.reconciler.fetch([flight.id])  # a restored store may be behind
            if self.store.get(flight.id).stated.version != record.stated.version:
                return
            if await self._offer(record, lifted):
                self._waiting[flight.id] = now_us + _REPLAN_EVERY_US, lifted
                return
            was_offered = flight.HasField("offered_launch_us")
            cause = "nobody took the slot that it was offered" if was_offered else error
            self._give_up([record], f"{revoked}, and could not be replanned: {cause}")
            self._tell_neighbours(record)

    def _rest_after_move(self, before: Record, lifted: int) -> None:
        """The block round an aircraft creeps on, and would take each next slot a second later."""
        if before.stated.cause == CAUSE_AT_RISK:
            launch_us = self.store.get(before.flight.id).stated.legs.entry_us[0]
            retry_us = min(self.clock() + _REPLAN_EVERY_US, launch_us - _REPLAN_EVERY_US)
            self._waiting[before.flight.id] = retry_us, lifted

    async def _offer(self, record: Record, lifted: int) -> bool:
        """Name the first slot after a closure. Says whether the flight has an offer that stands.

        It is looked for again only when a block is lifted, as each search may cost a probe.
        """
        flight, now_us = record.flight, self.clock()
        if record.stated.cause != CAUSE_CLOSURE:
            return False
        if (
            flight.HasField("offered_launch_us")
            and now_us > flight.offered_launch_us + OFFER_KEPT_US
        ):
            return False
        if self._offered.get(flight.id) == (record.stated.version, lifted):
            return flight.HasField("offered_launch_us")
        ledger = self.replica.ledger.of(record.stated.edition)
        ways, trip = ways_of(record.stated.legs), trip_of(record)
        ends_us = [
            it.period.end_us
            for it in ledger.current_blocks(now_us)
            if ledger.schedule.blocked(it.id, ways)
        ]
        with suppress(*_FINAL, LimitError):
            deadline_us = trip.arrive_by_us
            wanted_us = max(trip.window.start_us, trip.desired_us)
            asking.set_timing(trip, from_then_on(wanted_us, now_us, max(ends_us, default=0)))
            slot = await self.queries.best_slot(trip, flight.id)
            if (record := self.store.get(flight.id)).flight.state == states.QUEUED:
                flight = record.flight
                flight.offered_launch_us = slot.launch_us
                is_late = 0 < deadline_us < slot.launch_us + slot.plan.arrival_us
                text = (
                    f"{notices.why_revoked(record.stated)}, and waiting for a slot in its window; "
                    f"a later one is free at {format_time(slot.launch_us, 'seconds')}"
                    f"{', and would arrive late' if is_late else ''} (airlane accept {flight.id})"
                )
                Notice(FLIGHT_REASON_WAITING_FOR_SLOT, text).put_on(flight)
                self.store.save([record])
        self._offered[flight.id] = record.stated.version, lifted
        return flight.HasField("offered_launch_us")

    def _offer_old_time(self, flight_id: str, text: str) -> None:
        flight = (record := self.store.get(flight_id)).flight
        if flight.state == states.QUEUED and not flight.HasField("offered_launch_us"):
            old_us = record.stated.legs.entry_us[0]
            flight.offered_launch_us = max(old_us, flight.trip.window.start_us)
            Notice(FLIGHT_REASON_WAITING_FOR_SLOT, text).put_on(flight)
            self.store.save([record])

    def _is_due(self, flight_id: str) -> bool:
        retry_us, lifted = self._waiting.get(flight_id, (0, 0))
        is_waiting = 0 < retry_us - self.clock() <= _REPLAN_EVERY_US
        return not is_waiting or lifted != self.replica.ledger.blocks_lifted

    def _note_waiting(self, flight_id: str, text: str) -> None:
        flight = self.store.get(flight_id).flight
        if flight.state == states.QUEUED and flight.reason != FLIGHT_REASON_WAITING_FOR_SLOT:
            self.store.note(flight_id, Notice(FLIGHT_REASON_WAITING_FOR_SLOT, text))

    def _tell_neighbours(self, lost: Record) -> None:
        """They keep their slots: only their operator knows whether they are still of use."""
        text = f"flight {lost.flight.id}, which was booked with it, has been cancelled"
        for flight_id in (lost.flight.previous_id, lost.flight.next_id):
            other = self.store.find(flight_id)
            if other and other.flight.state in (states.ACCEPTED, states.ACTIVATED):
                self.store.note(flight_id, Notice(FLIGHT_REASON_NEIGHBOUR_CANCELLED, text))

    async def _book_queued(self, key: str) -> None:
        async with self.store.lock(f"key {key}"):
            records = self.store.with_key(key)
            if any(record.flight.state != states.QUEUED for record in records):
                return
            if await self.reconciler.fetch([record.flight.id for record in records]):
                return
            now_us, lifted = self.clock(), self.replica.ledger.blocks_lifted
            try:
                trips = [asking.from_now_on(record.flight.trip, now_us) for record in records]
                ids = [record.flight.id for record in records]
                await self.reserver.fleet.in_turn(trips, ids, partial(self._send, records, trips))
            except LimitError:
                for record in records:
                    self._waiting[record.flight.id] = now_us + _REPLAN_EVERY_US, lifted
            except _FINAL as error:
                self._give_up(records, f"it was queued and could not be booked: {error}")

    async def _send(self, records: list[Record], trips: list[Trip], choice: Choice) -> None:
        wanted, questions = self.reserver.slots_request(records, trips, choice)
        for slot, question in zip(wanted.slots, questions, strict=True):
            self.store.note_asked(slot.id, question)
        await self.reserver.send(wanted)

    def _give_up(self, records: list[Record], text: str) -> None:
        for record in records:
            if self.store.get(record.flight.id).flight.state == states.QUEUED:
                self.store.note(record.flight.id, Notice(FLIGHT_REASON_NO_SLOT, text), Event.CANCEL)
