"""Booking each timetable's launches ahead, and cancelling those that it no longer has.

Each launch has an idempotency key of its own, so a restart or a lost reply books nothing twice,
and a flight that its operator cancelled is not booked again. The flight's id comes from that key,
so a node that was restored from a backup still knows it.
"""

import hashlib
import secrets
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from airlane.v1.common_pb2 import POLICY_EXACT
from airlane.v1.fleet_pb2 import Timetable, TimetableStatus
from airlane.v1.flight_pb2 import FLIGHT_REASON_CANCELLED_IN_QUEUE
from airlane.v1.flight_service_pb2 import ReserveRequest, SetTimetableRequest
from airlane_core.model.clock import MAX_SKEW_US, Clock
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    NotAllowedError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    UnavailableError,
)
from airlane_core.model.legs import NETWORK_FORMATS, US_PER_S, Window
from airlane_node.ledger import requests
from airlane_node.legacy.nodes import require_reads_connectors
from airlane_node.scheduling.placement import Ask
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import Policy
from airlane_node.transport.process import logged
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.flights import states, timetable_times
from airlane_node.uss.flights.notices import Notice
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
_DROPPED = Notice(FLIGHT_REASON_CANCELLED_IN_QUEUE, "its timetable no longer has it")


def _launch_key(status: TimetableStatus, due_us: int) -> str:
    return f"{status.id} {status.edition} {due_us}"


def _flight_id(status: TimetableStatus, due_us: int) -> str:
    """To anyone who lacks the timetable's random id, it is as random as any other."""
    return hashlib.sha256(_launch_key(status, due_us).encode()).hexdigest()[:20]


@dataclass
class Timetables:
    store: FlightStore
    replica: Replica
    authority: AuthorityLink
    reserver: Reserver
    clock: Clock

    def __post_init__(self) -> None:
        # By id, once earlier editions are cancelled: the due times of flights that could not be.
        self._kept: dict[str, Set[int]] = {}
        # The ids of those for which the authority has no flight that a restore has lost.
        self._recovered: set[str] = set()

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
        await asking.check_stops(self.authority, self.replica.ledger, trip)
        plans = planning.plans_for(network, self.reserver.fleet.equipped(trip))
        key = key_of(trip.operator, wanted.name)
        async with self.store.lock(f"timetable {key}"):
            status = self.store.timetables.find(key) or TimetableStatus(id=secrets.token_hex(16))
            if status.timetable != wanted or status.is_stopped:
                # Flights that may already have been cleared stay as they are.
                is_running = status.edition and not status.is_stopped
                lead_us = requests.ACTIVATION_LEAD_US if is_running else requests.NOTICE_US
                since_us = self._now_us() + lead_us
                self._require_aircraft_fits(wanted, plans, since_us)
                await self._begin_edition(status, since_us)
                status.timetable.CopyFrom(wanted)
                status.is_stopped = False
                self.store.timetables.save(key, status)
            with suppress(*_LATER):
                await self._keep(key, status)
        return status

    def _require_aircraft_fits(self, wanted: Timetable, plans: list[Plan], since_us: int) -> None:
        """For one launch at least, or the change would only cancel flights."""
        rota, trip = self.reserver.fleet.rota_beside(wanted, since_us), wanted.trip
        ahead = timetable_times.due_between(wanted, since_us, since_us + AHEAD_US)
        if rota and (due := list(islice(ahead, _AT_ONCE))):
            window = Window(due[0], due[-1] + timetable_times.slack_s(wanted) * US_PER_S)
            sites = trip.from_site, trip.end_site or trip.to_site
            rota.gap_for(sites, Ask(plans, window, Policy.CLOSEST, due[0]), 0)

    def _now_us(self) -> int:
        """The authority's time, if this node's clock is known to be wrong."""
        return self.replica.vouched_us if self.authority.is_clock_skewed else self.clock()

    def _surely_past_us(self) -> int:
        """A node that has just started, or is cut off, cannot yet know that its clock is wrong."""
        return min(self.clock(), self.replica.vouched_us)

    async def _begin_edition(self, status: TimetableStatus, since_us: int) -> None:
        await self._adopt_recovered(status)
        self._kept.pop(status.id, None)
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
            await self._begin_edition(status, 0)
            status.is_stopped = True
            self.store.timetables.save(key, status)
            with suppress(*_LATER):
                await self._keep(key, status)

    async def keep_all(self) -> None:
        for key in sorted(self.store.timetables.keys):
            if self.authority.is_connected and not self.reserver.alarms.proven:
                await logged(self._keep_stored(key))

    async def _keep_stored(self, key: str) -> None:
        async with self.store.lock(f"timetable {key}"):
            if status := self.store.timetables.find(key):
                await self._keep(key, status)

    async def _keep(self, key: str, status: TimetableStatus) -> None:
        if self.authority.is_clock_skewed:
            return  # by a wrong clock, launches to come would seem to be over
        await self._follow_clock_back(key, status)
        if status.id not in self._kept:
            await self._adopt_recovered(status)
            self._kept[status.id] = await self._cancel_earlier_editions(status)
        if not status.is_stopped:
            await self._book_ahead(key, status)
        elif max(self._kept[status.id], default=0) < self._surely_past_us():
            self.store.timetables.remove(key)  # not before, or a new one would double those
            del self._kept[status.id]

    async def _follow_clock_back(self, key: str, status: TimetableStatus) -> None:
        """A clock that was ahead has passed over launches that are still to come."""
        now_us = self.clock()
        if status.since_us > now_us + requests.ACTIVATION_LEAD_US + 2 * MAX_SKEW_US:
            await self._begin_edition(status, now_us + requests.ACTIVATION_LEAD_US)
        elif status.booked_until_us > now_us + AHEAD_US + 2 * MAX_SKEW_US:
            status.booked_until_us = max(now_us, status.since_us - 1)
            del status.missed[:]
        else:
            return
        self.store.timetables.save(key, status)

    async def _book_ahead(self, key: str, status: TimetableStatus) -> None:
        due = timetable_times.due_between(
            status.timetable, status.booked_until_us, self.clock() + AHEAD_US
        )
        for due_us in islice(due, _AT_ONCE):
            try:
                if due_us not in self._kept[status.id]:
                    await self._book(status, due_us)
            except (RefusedError, InvalidInputError, NotFoundError, NotAllowedError) as error:
                status.missed.add(due_us=due_us, cause=str(error))
                del status.missed[:-_MISSES_KEPT]
            status.booked_until_us = due_us
            self.store.timetables.save(key, status)

    async def _book(self, status: TimetableStatus, due_us: int) -> None:
        request = _request(status, due_us)
        trip = asking.from_now_on(request.trips[0], self.clock() + requests.NOTICE_US)
        request.trips[0].CopyFrom(trip)
        await self.reserver.reserve(
            request, f"timetable {status.timetable.name}", new_ids=[_flight_id(status, due_us)]
        )

    async def _adopt_recovered(self, status: TimetableStatus) -> None:
        """A flight that comes back from the authority has lost its key, and so its timetable."""
        if not status.edition or status.is_stopped:
            return
        reconciler, now_us = self.reserver.reconciler, self._now_us()
        lost_until_us = 0 if status.id in self._recovered else reconciler.restored_us + AHEAD_US
        over_us = self._surely_past_us() - status.timetable.every_s * US_PER_S
        since_us = max(over_us, now_us - AHEAD_US, status.since_us - 1)
        for due_us in timetable_times.due_between(status.timetable, since_us, now_us + AHEAD_US):
            flight_id = _flight_id(status, due_us)
            if status.booked_until_us < due_us <= lost_until_us and not self.store.find(flight_id):
                await reconciler.fetch([flight_id])
            async with self.store.lock(flight_id):
                if (record := self.store.find(flight_id)) and not record.key:
                    self.reserver.adopt(_request(status, due_us), record)
        self._recovered.add(status.id)

    async def _cancel_earlier_editions(self, status: TimetableStatus) -> Set[int]:
        """Returns the due times of the flights that may be in the air, or have flown."""
        kept = set()
        for found in self.store.with_key_prefix(f"{status.id} "):
            _, edition, due_us = found.key.split()
            if int(edition) != status.edition and int(due_us) >= status.since_us:
                async with self.store.lock(found.flight.id):
                    if not await self._cancel(found):
                        kept.add(int(due_us))
        return kept

    async def _cancel(self, found: Record) -> bool:
        flight_id, reconciler = found.flight.id, self.reserver.reconciler
        if found.flight.state == states.UNANSWERED:
            await reconciler.fetch([flight_id])
        if (record := self.store.find(flight_id)) is None:
            return True
        flight = record.flight
        if flight.state == states.UNANSWERED:  # if it is granted yet, the queue gives the slot back
            flight.state, flight.version = states.CANCELLED, 1
            _DROPPED.put_on(flight)
            self.store.save([record])
        elif flight.state == states.QUEUED or (
            flight.state == states.ACCEPTED
            and record.stated.legs.entry_us[0] > self._surely_past_us()
        ):
            with suppress(RefusedError):  # its launch time has just come
                flight = (await changes.cancel(self.store, reconciler, record)).flight
        return flight.state == states.CANCELLED


def _request(status: TimetableStatus, due_us: int) -> ReserveRequest:
    trip = planning.copy_of(status.timetable.trip)
    slack_s = 0 if trip.policy == POLICY_EXACT else timetable_times.slack_s(status.timetable)
    trip.window.start_us, trip.window.end_us = due_us, due_us + slack_s * US_PER_S
    return ReserveRequest(
        trips=[trip],
        idempotency_key=_launch_key(status, due_us),
        times_as_typed=str(due_us),
        network_format=len(NETWORK_FORMATS),
    )
