"""Operators who set, change and stop timetables, and what must hold of their flights."""

import math
from collections import defaultdict
from dataclasses import replace

from airlane.v1.flight_pb2 import FLIGHT_STATE_ACCEPTED, FLIGHT_STATE_CANCELLED, FLIGHT_STATE_QUEUED
from airlane.v1.reservation_pb2 import (
    BOOKING_STATE_BOOKED,
    BOOKING_STATE_ENDED,
    BOOKING_STATE_REVOKED,
)
from airlane_core.trust.reservation import HOLDING_STATES
from support.federation import S

# In place of a day, so that a node goes on booking launches throughout a run.
AHEAD_US = 200 * S
# No other window ends on just this second of a minute, so the authority's books show each launch.
_EVERY_S, _SLACK_S = 60, 37
_NAME = "Round"
_ON_PAD = BOOKING_STATE_BOOKED, BOOKING_STATE_REVOKED


class Timetables:
    """A member has one at most. Each coroutine named in `KINDS` is one kind of operation."""

    KINDS = {"set_timetable": 2, "stop_timetable": 1}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        # When each member's node last answered a request for it. Until it has, any time.
        self._changed_us = defaultdict(int)
        # For each booking: its member and when it was due, or None if it is no timetable's.
        self._launches = {}
        # For each launch, the bookings that hold a slot for it or have flown it.
        self._taken, self._doubled = defaultdict(set), set()
        # For each member, those that a stop must cancel, as they have never left the pad.
        self._waiting = defaultdict(set)

    def lose_changes(self, member, since_us):
        """If it has changed since its node's backup, its flights are its operator's to tidy up."""
        if self._changed_us[member] >= since_us:
            self._launches = {
                name: None if it and it[0] == member else it for name, it in self._launches.items()
            }
            self._waiting[member].clear()
            for launch in [it for it in self._taken if it[0] == member]:
                del self._taken[launch]

    async def _change(self, member, request):
        self._changed_us[member] = math.inf
        await request
        self._changed_us[member] = self._fed.now()
        return True

    async def set_timetable(self):
        operators, member = self._run.operators, self._rng.randrange(2)
        trip = operators.order(replace(operators.delivery(), policy="closest", arrive_by=None))
        request = operators.clients[member].set_timetable(
            _NAME, trip, every_s=_EVERY_S, time_zone="UTC", slack_s=_SLACK_S
        )
        return await self._change(member, request)

    async def stop_timetable(self):
        client = self._run.operators.clients[member := self._rng.randrange(2)]
        return await client.timetables() and await self._change(
            member, client.stop_timetable(_NAME)
        )

    def note_bookings(self, changed):
        """`changed` are the authority's latest statements."""
        launches = {}
        for stated in changed:
            if stated.id not in self._launches:  # by its first window, as it may be moved
                due_us = stated.timing.window.end_us - _SLACK_S * S
                member = int(stated.uss.removeprefix("uss-")) - 1
                self._launches[stated.id] = None if due_us % (_EVERY_S * S) else (member, due_us)
                if self._launches[stated.id]:
                    self._waiting[member].add(stated.id)
                    self._run.done["timetable_launch"] += 1
            if launch := self._launches[stated.id]:
                is_flown = stated.state == BOOKING_STATE_ENDED and stated.was_cleared
                taken = launches[launch] = self._taken[launch]
                taken.discard(stated.id)
                if is_flown or stated.state in HOLDING_STATES:
                    taken.add(stated.id)
                if stated.off_plan or stated.state not in _ON_PAD:
                    self._waiting[launch[0]].discard(stated.id)
        self._doubled.update(it for it, taken in launches.items() if len(taken) > 1)

    def check(self, member, store):
        for launch in sorted(it for it in self._doubled if it[0] == member):
            self._doubled.remove(launch)
            # A request that its node has given up may be granted late, and is then given back.
            records = {name: store.find(name) for name in sorted(self._taken[launch])}
            live = [
                k
                for k, it in records.items()
                if not it or it.flight.state != FLIGHT_STATE_CANCELLED
            ]
            assert len(live) < 2, f"{live} are for one launch of a timetable"
        self._check_stopped(member, store)

    def _check_stopped(self, member, store):
        """Once its node has done with it, no flight is to come but those of its operator's will."""
        if not store.timetables.keys:
            for name in sorted(self._waiting[member]):
                if not (record := store.find(name)) or not record.flight.state:
                    continue  # the answer is on its way
                self._waiting[member].remove(name)
                craft, flight = self._run.operators.aircraft.get(name), record.flight
                is_to_come = flight.state == FLIGHT_STATE_QUEUED or (
                    flight.state == FLIGHT_STATE_ACCEPTED
                    and record.stated.legs.entry_us[0] > self._fed.now()
                )
                assert not is_to_come or (craft and craft.held_version), (
                    f"{name} has outlived its timetable"
                )

    def stop(self):
        """With the faults over. A node keeps one until the launches that it had cleared are due."""
        for client in self._fed.clients:
            if client.timetables():
                client.stop_timetable(_NAME)
        until_us = self._fed.now() + AHEAD_US + 2 * _EVERY_S * S
        while any(it.node.store.timetables.keys for it in self._fed.nodes):
            assert self._fed.now() < until_us, "a timetable never finished stopping"
            self._run.pass_time(5)
        self._run.oracle.check()
