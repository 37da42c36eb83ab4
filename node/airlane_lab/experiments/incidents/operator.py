"""One USS's software: it books, clears and ends its flights, and relays a delayed radio link."""

import asyncio
import random
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from airlane_client import AsyncClient, Flight, Position, SeaLevelPosition, Trip
from airlane_client.rpc.results import OVER_STATES
from airlane_client.rpc.trip_messages import position_message
from airlane_core.model.errors import AirlaneError
from airlane_core.model.legs import US_PER_S, Point
from airlane_lab.experiments.incidents.aircraft import STEP_US, Aircraft
from airlane_node.airspace.network import Network
from airlane_node.uss.node import Node

# Each way, between an aircraft and its operator.
LINK_DELAY_US = US_PER_S
_REPORT_EVERY_STEPS = 2
_CLEARANCE_AHEAD_US = 8 * US_PER_S
_ASK_AGAIN_US = 3 * US_PER_S


@dataclass(eq=False)
class Mission:
    """A trip, by its number in the demand, and all that became of it."""

    number: int
    flight: Flight
    operator: "Operator"
    aircraft: Aircraft | None = None
    # The news that is on its way to the aircraft.
    uplink: deque[tuple[int, Flight]] = field(default_factory=deque)
    # When each amendment reached its operator, and its kind.
    amendments: list[tuple[int, str]] = field(default_factory=list)
    is_busy: bool = False
    asked_us: int = 0
    # It has missed an amendment, or been through a fault, and wants a path from where it is.
    is_adrift: bool = False


class Operator:
    def __init__(
        self,
        client: AsyncClient,
        node: Node,
        network: Network,
        clock: Callable[[], int],
        is_aided: bool,
        seed: int,
    ) -> None:
        self._client, self._node, self._network, self._clock = client, node, network, clock
        self._is_aided, self._seed = is_aided, seed
        self.missions: list[Mission] = []
        self.open: dict[str, Mission] = {}
        self._downlink = deque[tuple[int, Mission, Point]]()
        self._tasks: set[asyncio.Task[None]] = set()
        self.failures: list[BaseException] = []

    async def book(self, number: int, trip: Trip) -> None:
        with suppress(AirlaneError):
            flight = await self._client.reserve(trip)
            self.missions.append(mission := Mission(number, flight, self))
            self.open[flight.id] = mission

    async def watch(self) -> None:
        async for update in self._client.watch():
            for flight in update.flights:
                self._note(flight)

    def _note(self, flight: Flight) -> None:
        mission = self.open.get(flight.id)
        if mission is None or flight.version < mission.flight.version:
            return
        before, mission.flight = mission.flight, flight
        if flight.state in OVER_STATES:
            del self.open[flight.id]
        elif mission.aircraft and flight.legs and flight.legs != before.legs:
            mission.uplink.append((self._clock() + LINK_DELAY_US, flight))
            kind = flight.amendment.kind if flight.amendment else "not_deconflicted"
            mission.amendments.append((self._clock(), kind))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._finished)

    def _finished(self, task: "asyncio.Task[None]") -> None:
        self._tasks.remove(task)
        if not task.cancelled() and (error := task.exception()):
            self.failures.append(error)

    def _call(self, mission: Mission, work: Coroutine[Any, Any, Flight]) -> None:
        async def noted() -> None:
            try:
                with suppress(AirlaneError):  # it tries again
                    self._note(await work)
            finally:
                mission.is_busy = False

        mission.is_busy, mission.asked_us = True, self._clock()
        self.spawn(noted())

    def step(self, now_us: int) -> None:
        while self._downlink and self._downlink[0][0] + LINK_DELAY_US <= now_us:
            self._relay(*self._downlink.popleft())
        for mission in list(self.open.values()):
            if (aircraft := mission.aircraft) is None:
                self._prepare(mission, now_us)
            elif not aircraft.is_down:
                self._fly(mission, aircraft, now_us)
            elif not mission.is_busy:
                self._call(mission, self._client.set_state(mission.flight.id, "ended"))

    def _relay(self, time_us: int, mission: Mission, point: Point) -> None:
        """Straight to the node's judge, as a million messages would take most of the run."""
        kind = SeaLevelPosition if self._network.has_terrain else Position
        if mission.flight.id in self.open:
            with suppress(AirlaneError):
                report = position_message(kind(mission.flight.id, time_us, *point))
                self._node.telemetry.judge(report)

    def _prepare(self, mission: Mission, now_us: int) -> None:
        flight = mission.flight
        if mission.is_busy or not flight.legs or now_us < mission.asked_us + US_PER_S:
            return
        if now_us > flight.legs[0].entry_us - LINK_DELAY_US:
            self._call(mission, self._client.ready(flight.id, now_us, on_pad=True))
        elif now_us > flight.legs[0].entry_us - _CLEARANCE_AHEAD_US:
            self._call(mission, self._clear(mission))

    async def _clear(self, mission: Mission) -> Flight:
        flight = await self._client.set_state(mission.flight.id, "activated")
        rng = random.Random(f"{self._seed} {mission.number}")
        mission.aircraft, mission.flight = Aircraft(self._network, flight.legs, rng), flight
        return flight

    def _fly(self, mission: Mission, aircraft: Aircraft, now_us: int) -> None:
        aircraft.step(now_us)
        is_due = (now_us // STEP_US + mission.number) % _REPORT_EVERY_STEPS == 0
        if is_due and not aircraft.is_silent(now_us):
            self._downlink.append((now_us, mission, aircraft.point))
        while mission.uplink and mission.uplink[0][0] <= now_us:
            self._deliver(mission, aircraft, mission.uplink.popleft()[1], now_us)
        if not self._is_aided or aircraft.is_faulty(now_us - LINK_DELAY_US) or mission.is_busy:
            return
        is_off = mission.flight.state in ("nonconforming", "contingent")
        if mission.is_adrift and is_off and now_us >= mission.asked_us + _ASK_AGAIN_US:
            self._call(mission, self._client.amend(mission.flight.id))

    def _deliver(self, mission: Mission, aircraft: Aircraft, flight: Flight, now_us: int) -> None:
        amendment = flight.amendment
        is_afresh = flight.legs[0].entry_us >= now_us - _ASK_AGAIN_US
        is_on_old_legs = not mission.is_adrift
        is_in_time = amendment is None or now_us <= amendment.leaves_us
        if aircraft.is_faulty(now_us) or not is_in_time or not (is_afresh or is_on_old_legs):
            mission.is_adrift = True
        else:
            aircraft.take_up(flight.legs, now_us)
            mission.is_adrift = False

    async def run_low(self, mission: Mission, range_m: float) -> None:
        await asyncio.sleep(LINK_DELAY_US / US_PER_S)
        with suppress(AirlaneError):
            self._note(await self._client.land(mission.flight.id, range_m=range_m))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
