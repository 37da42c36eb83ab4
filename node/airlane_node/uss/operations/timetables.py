"""Booking each timetable's launches ahead, and cancelling those that it no longer has.

Each launch has an idempotency key of its own, so a restart or a lost reply books nothing twice,
and a flight that its operator cancelled is not booked again.
"""

import secrets
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from airlane.v1.common_pb2 import POLICY_EXACT
from airlane.v1.fleet_pb2 import TimetableStatus
from airlane.v1.flight_service_pb2 import ReserveRequest, SetTimetableRequest
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    NotAllowedError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    UnavailableError,
)
from airlane_core.model.legs import NETWORK_FORMATS, US_PER_S
from airlane_node.ledger import requests
from airlane_node.legacy.nodes import require_reads_connectors
from airlane_node.transport.process import logged
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.flights import states, timetable_times
from airlane_node.uss.flights.registers import checked_name, key_of
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import asking, changes, planning
from airlane_node.uss.operations.reserving import Reserver
from airlane_node.uss.replica.log_copy import Replica

AHEAD_US = timetable_times.DAY_S * US_PER_S
# A caller waits for this many bookings at most, and so does the next timetable.
_AT_ONCE = 100
_MISSES_KEPT = 50
_LATER = UnavailableError, LimitError, StaleVersionError


@dataclass
class Timetables:
    store: FlightStore
    replica: Replica
    authority: AuthorityLink
    reserver: Reserver
    clock: Clock

    def __post_init__(self) -> None:
        # Those known to have no flights left of earlier editions, by id and edition.
        self._cleared: set[tuple[str, int]] = set()

    async def set(self, request: SetTimetableRequest) -> TimetableStatus:
        wanted, network = request.timetable, self.replica.ledger.network
        require_reads_connectors(network, request.network_format)
        wanted.name = checked_name(wanted.name, "a timetable")
        wanted.weekdays[:] = sorted(set(wanted.weekdays))
        timetable_times.check(wanted)
        if wanted.HasField("until_us") and wanted.until_us < self.clock():
            raise InvalidInputError("the timetable's end is in the past")
        if moved := planning.stand_ins(network, wanted.trip):
            raise InvalidInputError(f"name a timetable's sites, or else {moved}")
        for name in ("window", "desired_us", "arrive_by_us", "turnaround_us"):
            wanted.trip.ClearField(name)
        wanted.trip.CopyFrom(trip := planning.with_site_ids(network, wanted.trip))
        wanted.trip.timetable = wanted.name
        await asking.check_stops(self.authority, network, trip)
        planning.plans_for(network, self.reserver.fleet.equipped(trip))
        key = key_of(trip.operator, wanted.name)
        async with self.store.lock(f"timetable {key}"):
            status = self.store.timetables.find(key) or TimetableStatus(id=secrets.token_hex(16))
            if status.timetable != wanted or status.is_stopped:
                # Flights that may already have been cleared stay as they are.
                lead_us = requests.ACTIVATION_LEAD_US if status.edition else requests.NOTICE_US
                self._begin_edition(status, self.clock() + lead_us)
                status.timetable.CopyFrom(wanted)
                status.is_stopped = False
                self.store.timetables.save(key, status)
            with suppress(*_LATER):
                await self._keep(key, status)
        return status

    def _begin_edition(self, status: TimetableStatus, since_us: int) -> None:
        status.edition += 1
        status.since_us, status.booked_until_us = since_us, since_us - 1
        del status.missed[:]

    async def stop(self, operator: str, name: str) -> None:
        key = key_of(operator, name)
        async with self.store.lock(f"timetable {key}"):
            if (status := self.store.timetables.find(key)) is None:
                raise NotFoundError(
                    f"there is no timetable {name!r:.60}; `airlane timetable list` lists them"
                )
            self._begin_edition(status, 0)
            status.is_stopped = True
            self.store.timetables.save(key, status)
            with suppress(*_LATER):
                await self._keep(key, status)

    async def keep_all(self) -> None:
        for key in sorted(self.store.timetables.keys):
            if self.authority.is_connected and not (
                self.authority.is_clock_skewed or self.reserver.alarms.proven
            ):
                await logged(self._keep_stored(key))

    async def _keep_stored(self, key: str) -> None:
        async with self.store.lock(f"timetable {key}"):
            if status := self.store.timetables.find(key):
                await self._keep(key, status)

    async def _keep(self, key: str, status: TimetableStatus) -> None:
        edition = status.id, status.edition
        if edition not in self._cleared and await self._cancel_earlier_editions(status):
            self._cleared.add(edition)
        if status.is_stopped:
            if edition in self._cleared:
                self.store.timetables.remove(key)
            return
        due = timetable_times.due_between(
            status.timetable, status.booked_until_us, self.clock() + AHEAD_US
        )
        for due_us in islice(due, _AT_ONCE):
            try:
                await self.reserver.reserve(self._request(status, due_us))
            except (RefusedError, InvalidInputError, NotFoundError, NotAllowedError) as error:
                status.missed.add(due_us=due_us, cause=str(error))
                del status.missed[:-_MISSES_KEPT]
            status.booked_until_us = due_us
            self.store.timetables.save(key, status)

    def _request(self, status: TimetableStatus, due_us: int) -> ReserveRequest:
        trip = planning.copy_of(status.timetable.trip)
        slack_us = (
            0
            if trip.policy == POLICY_EXACT
            else timetable_times.slack_s(status.timetable) * US_PER_S
        )
        trip.window.start_us, trip.window.end_us = due_us, due_us + slack_us
        return ReserveRequest(
            trips=[asking.from_now_on(trip, self.clock() + requests.NOTICE_US)],
            idempotency_key=f"{status.id} {status.edition} {due_us}",
            times_as_typed=str(due_us),
            network_format=len(NETWORK_FORMATS),
        )

    async def _cancel_earlier_editions(self, status: TimetableStatus) -> bool:
        """False while a request of theirs may still be granted."""
        is_settled, reconciler = True, self.reserver.reconciler
        for found in self.store.with_key_prefix(f"{status.id} "):
            _, edition, due_us = found.key.split()
            if int(edition) == status.edition or int(due_us) < status.since_us:
                continue
            flight_id = found.flight.id
            if found.flight.state == states.UNANSWERED and not await reconciler.fetch([flight_id]):
                is_settled &= found.flight.trip.window.end_us < self.clock()
                continue
            async with self.store.lock(flight_id):
                if self._can_be_cancelled(record := self.store.get(flight_id)):
                    with suppress(RefusedError):  # its launch time has just come
                        await changes.cancel(self.store, reconciler, record)
        return is_settled

    def _can_be_cancelled(self, record: Record) -> bool:
        if record.flight.state == states.ACCEPTED:
            return record.stated.legs.entry_us[0] > self.clock()
        return record.flight.state == states.QUEUED
