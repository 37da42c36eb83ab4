"""Operators who set, change and stop timetables, and what must hold of their flights."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

from airlane_client import NotFoundError
from airlane_core.encoding.wire import STATE_WORDS
from simulation.operators import OVER
from support.federation import S

_SLACK_S = 40


@dataclass
class Timetable:
    member: int
    name: str
    # When its node last answered a request for it. Until it has, any time.
    changed_us: float = math.inf


class Timetables:
    """Each coroutine named in `KINDS` is one kind of operation."""

    KINDS = {"set_timetable": 1.5, "stop_timetable": 0.8}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        self._timetables = [Timetable(member, "Round") for member in range(2)]
        # The ids of the flights for each member, name and due time, and the reverse.
        self._flights, self._launches = defaultdict(list), {}

    def lose_changes(self, member, since_us):
        """One that has changed since its node's backup is its operator's to tidy up."""
        for timetable in self._timetables:
            if timetable.member == member and timetable.changed_us >= since_us:
                timetable.name += " again"

    async def _change(self, timetable, request):
        timetable.changed_us = math.inf
        await request
        timetable.changed_us = self._fed.now()
        return True

    async def set_timetable(self):
        """A new one, or one that changes. It soon ends, or its flights would fill the sky."""
        operators, timetable = self._run.operators, self._rng.choice(self._timetables)
        trip = operators.order(replace(operators.delivery(), policy="closest"))
        request = operators.clients[timetable.member].set_timetable(
            timetable.name,
            trip,
            every_s=60,
            time_zone="UTC",
            slack_s=_SLACK_S,
            until=self._fed.now() + 240 * S,
        )
        return await self._change(timetable, request)

    async def stop_timetable(self):
        timetable = self._rng.choice(self._timetables)
        client = self._run.operators.clients[timetable.member]
        return await self._change(timetable, client.stop_timetable(timetable.name))

    def check(self, member, store, records):
        """A flight's due time is taken from its window when it is first seen, before it moves."""
        for flight in (it.flight for it in records):
            if flight.trip.timetable and flight.id not in self._launches:
                due_us = flight.trip.window.end_us - _SLACK_S * S
                self._launches[flight.id] = member, flight.trip.timetable, due_us
                self._flights[self._launches[flight.id]].append(flight.id)
        for launch in dict.fromkeys(self._launches.get(it.flight.id) for it in records):
            if launch and launch[1] == self._timetables[member].name:
                found = (it.flight for it in map(store.find, self._flights[launch]) if it)
                live = [it.id for it in found if it.state and STATE_WORDS[it.state] not in OVER]
                assert len(live) < 2, f"{live} are for one launch of a timetable"

    def stop_all(self):
        """With the faults over, it leaves no flight to come that was not cleared."""
        for client in self._fed.clients:
            for status in client.timetables():
                with suppress(NotFoundError):  # it was stopped already, and has just gone
                    client.stop_timetable(status.timetable.name)
        self._run.pass_time(6)
        for timetable in self._timetables:
            for flight in self._fed.clients[timetable.member].flights():
                if self._launches.get(flight.id, ())[1:2] == (timetable.name,):
                    is_to_come = flight.state == "queued" or (
                        flight.state == "accepted" and flight.legs[0].entry_us > self._fed.now()
                    )
                    assert not is_to_come, f"{flight.id} has outlived its timetable"
