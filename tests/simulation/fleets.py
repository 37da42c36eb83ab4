"""Operators who register their aircraft, and give each more than one flight."""

import math
from dataclasses import dataclass, replace

from simulation.aircraft import OVER
from support.federation import S


@dataclass
class Airframe:
    member: int
    name: str
    # When its node was known to have it.
    registered_us: float = math.inf


class Fleets:
    """Each coroutine named in `KINDS` is one kind of operation."""

    KINDS = {"set_aircraft": 3, "book_aircraft": 8, "clear_aircraft": 6}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        self._operators, self._airframes = run.operators, {}

    def forget(self, member):
        """A restored node cannot tell which aircraft a flight that it has recovered is for."""
        self._airframes = {k: it for k, it in self._airframes.items() if it.member != member}

    def _some(self):
        recent = [*self._airframes.values()][-3:]
        return self._rng.choice(recent) if recent else None

    def _flights_of(self, name):
        found = self._operators.aircraft.values()
        return [it for it in found if it.order and it.order.aircraft == name]

    async def set_aircraft(self):
        """A new one may have flights that overlap, from before its node knew of it."""
        rng, airframe, trip = self._rng, self._some(), self._operators.delivery()
        if not airframe or rng.random() < 0.5:
            member, name = rng.randrange(len(self._fed.nodes)), f"Kite {self._run.step}"
            airframe = self._airframes[name] = Airframe(member, name)
            between = self._fed.now() + 15 * S, self._fed.now() + 110 * S
            for _ in range(rng.choice([0, 2, 2])):
                early = self._operators.delivery(trip.from_site, aircraft=name)
                early = replace(early, between=between, policy="closest")
                await self._operators.book(early, member=member, is_aimed=True)
        await self._operators.clients[airframe.member].set_aircraft(
            airframe.name, at=trip.from_site, charge_s=rng.choice([0, 10])
        )
        airframe.registered_us = min(airframe.registered_us, self._fed.now())
        if rng.random() < 0.5:
            self._run.start("clear_aircraft", self.clear_aircraft(airframe))
        return True

    async def book_aircraft(self):
        """From where it is or will be, with a window that reaches past its other flights."""
        if not (airframe := self._some()):
            return False
        listed = await self._operators.clients[airframe.member].aircraft()
        if not (known := next((it for it in listed if it.name == airframe.name), None)):
            return False
        site = self._rng.choice([known.site_now, known.last_site])
        trip = self._operators.delivery(site, aircraft=airframe.name)
        between = trip.between[0], max(trip.between[1], known.free_us + 30 * S)
        return await self._operators.book(replace(trip, between=between), member=airframe.member)

    async def clear_aircraft(self, airframe=None):
        """For all its flights at once."""
        airframe = airframe or self._some()
        flights = self._flights_of(airframe.name) if airframe else []
        waiting = [it for it in flights if it.flight.state not in OVER and not it.path]
        for craft in waiting:
            self._run.start("activate", self._operators.activate(craft))
        return len(waiting) > 1

    def check_cleared(self, craft, asked_us):
        airframe = craft.order and self._airframes.get(craft.order.aircraft)
        if airframe and airframe.registered_us <= asked_us:
            ours = craft.path.legs
            self._run.done["registered_cleared"] += 1
            for other in self._flights_of(airframe.name):
                if other is not craft and other.path and not other.may_be_diverted:
                    theirs = other.path.legs
                    assert (
                        ours[-1].exit_us <= theirs[0].entry_us
                        or theirs[-1].exit_us <= ours[0].entry_us
                    ), f"{airframe.name} is cleared for {craft.flight.id} and {other.flight.id}"
