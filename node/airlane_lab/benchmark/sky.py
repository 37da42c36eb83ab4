"""A city's aircraft for a benchmark: each is cleared, reports once a second, and is ended."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, replace

from airlane_client import AirlaneError, AsyncClient, Flight, Position, SeaLevelPosition, Trip
from airlane_client.rpc.results import OVER_STATES
from airlane_core.display.terminal import say
from airlane_core.model.legs import US_PER_S, Point
from airlane_core.model.positions import AnyPosition
from airlane_lab.benchmark.skipping import SkippingClock
from airlane_lab.benchmark.workload import IN_FLIGHT
from airlane_node.airspace.network import Network
from airlane_node.scheduling.amendments import place_on_route

_CLEARED_AHEAD_US = 10 * US_PER_S
# Flights can be cleared two minutes ahead. After a skip, the nodes need a heartbeat.
_SKIP_US, _CLEARED_AT_SKIP_US, _AFTER_SKIP_S = 90 * US_PER_S, 110 * US_PER_S, 1.2
# Each second's positions are sent in this many parts, as aircraft do not report in step.
_PARTS = 20


@dataclass(eq=False)
class Drone:
    node: int
    flight: Flight
    # It stands still where its plan had it at this time.
    stopped_us: int | None = None

    @property
    def is_cleared(self) -> bool:
        return self.flight.state in ("activated", "nonconforming", "contingent")


class Sky:
    def __init__(
        self, network: Network, clients: Sequence[AsyncClient], clock: Callable[[], int]
    ) -> None:
        self.network, self.clients, self.clock = network, clients, clock
        self.drones: dict[str, Drone] = {}
        self.positions = 0
        self.failures = Counter[str]()
        # Each is told the time by `perf_counter`: of sending a position, and of an arrival.
        self.on_position: Callable[[Drone, Point, int, float], None] = lambda *_: None
        self.on_amendment: Callable[[Drone, float], None] = lambda *_: None

    def aloft(self) -> list[Drone]:
        now_us = self.clock()
        cleared = (it for it in self.drones.values() if it.is_cleared)
        return [
            it
            for it in cleared
            if it.flight.legs[0].entry_us <= now_us < it.flight.legs[-1].exit_us
        ]

    async def attempt(self, what: str, call: Awaitable[Flight]) -> Flight | None:
        try:
            return await call
        except AirlaneError:
            self.failures[what] += 1
            return None

    async def book(self, number: int, trip: Trip) -> None:
        node = number % len(self.clients)
        call = self.clients[node].reserve(replace(trip, auto_amend=True))
        if flight := await self.attempt("reserve", call):
            self.drones[flight.id] = Drone(node, flight)

    async def fill(self, clock: SkippingClock, start_us: int, until_us: int) -> None:
        """Skip through the hour's first part, and clear each flight that will then be aloft."""
        say(f"skipping to minute {(until_us - start_us) / US_PER_S / 60:g} of the hour")
        drones = self.drones.items()
        self.drones = {k: it for k, it in drones if it.flight.legs[-1].exit_us > until_us}
        for time_us in (*range(start_us - _SKIP_US // 9, until_us, _SKIP_US), until_us):
            clock.skip_to(time_us)
            await asyncio.sleep(_AFTER_SKIP_S)
            if time_us < until_us:
                last_us = min(time_us + _CLEARED_AT_SKIP_US, until_us + _SKIP_US // 9)
                await self.set_states(self.due(last_us))

    async def set_states(self, drones: Sequence[Drone], *, is_end: bool = False) -> None:
        waiting = iter(drones)

        async def work() -> None:
            for drone in waiting:
                client, flight = self.clients[drone.node], drone.flight
                call = client.set_state(flight.id, "ended" if is_end else "activated")
                changed = await self.attempt("end" if is_end else "activate", call)
                if is_end or not changed:
                    self.drones.pop(flight.id, None)
                elif changed.version > drone.flight.version:
                    drone.flight = changed

        await asyncio.gather(*(work() for _ in range(IN_FLIGHT)))

    def due(self, until_us: int) -> list[Drone]:
        now_us, waiting = self.clock(), self.drones.values()
        accepted = (it for it in waiting if it.flight.state == "accepted")
        return [it for it in accepted if now_us < it.flight.legs[0].entry_us <= until_us]

    async def dispatch(self) -> None:
        while True:
            await self.set_states(self.due(self.clock() + _CLEARED_AHEAD_US))
            now_us, cleared = self.clock(), (it for it in self.drones.values() if it.is_cleared)
            landed = [it for it in cleared if it.flight.legs[-1].exit_us < now_us]
            await self.set_states(landed, is_end=True)
            await asyncio.sleep(1)

    async def watch(self, node: int) -> None:
        async for update in self.clients[node].watch():
            arrived_s = time.perf_counter()
            for flight in update.flights:
                drone = self.drones.get(flight.id)
                if drone is None or flight.version < drone.flight.version:
                    continue
                before, drone.flight = drone.flight, flight
                if flight.state in OVER_STATES:
                    del self.drones[flight.id]
                elif flight.amendment and flight.amendment != before.amendment:
                    self.on_amendment(drone, arrived_s)

    async def report(self, node: int) -> None:
        async for verdict in self.clients[node].telemetry(self._positions(node)):
            self.positions += not verdict.error

    async def _positions(self, node: int) -> AsyncIterator[AnyPosition]:
        kind = SeaLevelPosition if self.network.has_terrain else Position
        while True:
            began_s, parts = time.monotonic(), [list[Drone]() for _ in range(_PARTS)]
            for drone in self.drones.values():
                if drone.node == node and drone.is_cleared:
                    parts[hash(drone.flight.id) % _PARTS].append(drone)
            for number, part in enumerate(parts, 1):
                for drone in (it for it in part if it.is_cleared):
                    now_us, legs = self.clock(), drone.flight.legs
                    if point := place_on_route(self.network, legs, drone.stopped_us or now_us):
                        self.on_position(drone, point, now_us, time.perf_counter())
                        yield kind(drone.flight.id, now_us, *point)
                await asyncio.sleep(began_s + number / _PARTS - time.monotonic())
