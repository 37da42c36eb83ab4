"""Plans that fail in the air, and what operators then do."""

import math

from airlane_client import RefusedError
from simulation import aircraft
from simulation.aircraft import OFF_PLAN
from simulation.sky import seconds
from support.federation import S

_ON_GROUND = "has not launched", "on the ground at a stop"
_LASTS_US = 40 * S


class Incidents:
    """Each coroutine named in `KINDS` is one kind of step, and is true if it did something."""

    KINDS = {  # noqa: RUF012
        "stop_in_the_air": 3,
        "slow_down": 1.5,
        "drift": 1.5,
        "lose_link": 2,
        "regain_link": 2,
        "amend": 4,
        "take_amendment_offer": 8,
        "land": 3,
        "set_contingencies": 3,
    }

    def __init__(self, run):
        self._run, self._fed, self._rng, self._operators = run, run.fed, run.rng, run.operators

    def _aloft(self, *states, when=lambda craft: True):
        is_aloft = self._operators.is_aloft
        return self._operators.some(*states, when=lambda it: is_aloft(it) and when(it))

    def _go_astray(self, manner, stray_of):
        """Others then ask for the air where it was."""
        if craft := self._aloft("activated", when=lambda it: it.is_conforming):
            now_us = self._fed.now()
            craft.go_astray(manner, stray_of(craft.path, seconds(now_us)), now_us + _LASTS_US)
            self._run.start("reserve_in_the_way", self._operators.aim_at(craft))
        return craft

    async def stop_in_the_air(self):
        return self._go_astray("stopped", aircraft.stopped)

    async def slow_down(self):
        pace = self._rng.choice([0.3, 0.6])
        return self._go_astray("slow", lambda *it: aircraft.slowed(*it, pace))

    async def drift(self):
        bearing, mps = self._rng.uniform(0, math.tau), self._run.top_mps * self._rng.uniform(0, 0.4)
        velocity_mps = mps * math.cos(bearing), mps * math.sin(bearing), 0
        return self._go_astray("drifting", lambda *it: aircraft.drifting(*it, velocity_mps))

    async def lose_link(self):
        """It does what its reservation says that it will."""
        craft = self._aloft("activated", when=lambda it: it.is_conforming and it.has_link)
        if not craft:
            return False
        craft.has_link, now_us = False, self._fed.now()
        if craft.flight.reservation.lost_link == "land":
            stray = aircraft.coming_down(craft.path, seconds(now_us), self._run.ground_m)
            craft.go_astray("coming down", stray, now_us + _LASTS_US)
            self._run.done["lost_link_landing"] += 1
        return True

    async def regain_link(self):
        craft = self._operators.some("activated", *OFF_PLAN, when=lambda it: not it.has_link)
        if craft:
            craft.has_link, craft.sightings_us = True, ()
        return craft

    def _is_troubled(self, craft):
        return (craft.stray or craft.flight.hazards) and not self._operators.is_left_astray(craft)

    async def _amend(self, craft):
        before, craft.may_be_diverted = craft.flight.legs, True
        range_m = self._rng.choice([None, None, None, 150, 2_000])
        flight = await self._operators.clients[craft.member].amend(craft.flight.id, range_m=range_m)
        return self._operators.receive(craft.member, flight).flight.legs != before

    async def amend(self):
        troubled = self._aloft("activated", *OFF_PLAN, when=self._is_troubled)
        craft = troubled or self._operators.some("activated")
        return craft and await self._amend(craft)

    async def take_amendment_offer(self):
        craft = self._operators.some("activated", when=lambda it: it.flight.amendment_offer)
        return craft and await self._amend(craft)

    async def land(self):
        if not (craft := self._aloft("activated", *OFF_PLAN)):
            return False
        run, name, asked_us = self._run, craft.flight.id, self._fed.now()
        craft.may_be_diverted, range_m = True, self._rng.choice([None, None, 20, 150, 600])
        path, client = craft.path, self._operators.clients[craft.member]
        try:
            flight = await client.land(name, range_m=range_m)
        except RefusedError as refusal:
            is_excused = craft.path is not path or run.disasters.afflicts(f"node {craft.member}")
            is_excused |= self._fed.now() > asked_us + 3 * S
            is_on_ground = any(it in str(refusal) for it in _ON_GROUND)
            assert is_excused or is_on_ground, f"{name} was refused a landing: {refusal}"
            raise
        self._operators.receive(craft.member, flight)
        run.oracle.amendments.check_landing(flight)
        run.done["unreserved_landing"] += not flight.deconflicted
        return True

    async def set_contingencies(self):
        if not (craft := self._operators.some("accepted", "activated")):
            return False
        is_auto = self._rng.random() < 0.7
        craft.may_be_diverted |= is_auto
        lost_link = None if craft.path else self._rng.choice(["continue", "land"])
        flight = await self._operators.clients[craft.member].set_contingencies(
            craft.flight.id, auto_amend=is_auto, lost_link=lost_link
        )
        return self._operators.receive(craft.member, flight)
