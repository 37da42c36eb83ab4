"""Simulated aircraft that book, launch, fly their setpoints and report, all through the SDK.

Any flight whose aircraft's name starts with `sim-` is flown, whoever booked it. All that a pilot
knows comes from its node, so the traffic goes on where it was after a restart.
"""

import asyncio
import math
import random
from array import array
from bisect import bisect_right
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from airlane_client import (
    Amendment,
    AsyncClient,
    AsyncTrafficClient,
    Flight,
    Position,
    SeaLevelPosition,
    Site,
    Stop,
    Trip,
)
from airlane_client.rpc.results import OVER_STATES
from airlane_core.display.terminal import say
from airlane_core.model.errors import AirlaneError, RefusedError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.model.positions import AnyPosition
from airlane_core.model.times import now_us
from airlane_core.rpc.tasks import cancel_all, until_one_ends
from airlane_lab.live_helicopter import LiveHelicopter
from airlane_node.airspace.network import Network

PREFIX = "sim-"
GUST_M, GUST_US, GUST_EVERY_US = 40.0, 20 * US_PER_S, 60 * US_PER_S
_REPORT_HZ = 2.0
# In a city, flights must be longer than this to have much use for the airways.
_RANGE_M, _CITY_RANGE_M = 2_500, 6_000
# A larger fleet reports half as often, and is launched over some minutes, so that one process
# can fly it.
_LARGE_FLEET, _LARGE_FLEET_BOOKINGS_PER_S = 500, 8
# In a city, this share of flights hover at a door near a site, and come back.
_DELIVERY_SHARE, _DOOR_REACH_M, _HOVER_S, _HOVER_M = 0.5, 200, 20, 10
_SPEEDS_MPS = 12, 15, 18
_LAUNCH_WINDOW = "now+8s", "now+5m"
_ACTIVATE_AHEAD_US = 4 * US_PER_S
_REBOOK_S = 10.0
_ASK_AGAIN_US = 3 * US_PER_S
# An amended path that is further than this from the aircraft is not one that it can take up.
_JOINS_M = 10.0
# A smaller fleet is there to fly a person's own flights, which a helicopter would only upset.
_LEAST_FLEET_FOR_HELICOPTER = 10
_PURPOSES = "parcel", "blood samples", "spare parts", "medicines", "groceries", "documents"


class Habits(NamedTuple):
    """How a fleet flies."""

    range_m: float = _RANGE_M
    report_hz: float = _REPORT_HZ
    # Between two bookings of one operator.
    pause_s: float = 0.0
    delivery_share: float = 0.0


class Trajectory:
    """A flight's setpoints, read at any instant."""

    def __init__(self, flight: Flight, rows: list[dict[str, Any]]) -> None:
        self.legs: tuple[Leg, ...] = flight.legs
        self._id, self._has_terrain = flight.id, "altitude_m" in rows[0]
        # As plain numbers, since a thousand flights' rows would take a gigabyte.
        self._times_us, self._motions = array("q"), array("d")
        height = "altitude_m" if self._has_terrain else "up_m"
        for row in rows:
            self._times_us.append(row["time_us"])
            self._motions.extend((row["east_m"], row["north_m"], row[height]))
            self._motions.extend((*row["velocity_mps"], *row["acceleration_mps2"]))
        self.end_us: int = self._times_us[-1]
        self.gust_from_us = 0
        # The legs of an amendment that came too late, and when another was last asked for.
        self.missed: tuple[Leg, ...] = ()
        self.asked_us = 0

    def can_turn_onto(self, new: "Trajectory", amendment: Amendment, now: int) -> bool:
        """It must be in time, and must not build on an amendment that this aircraft missed."""
        if now > amendment.leaves_us:
            return False
        if amendment.begins_aloft and new.legs[0].entry_us != self.legs[0].entry_us:
            return math.dist(self.position(now)[2:5], new.position(now)[2:5]) <= _JOINS_M
        new.gust_from_us = self.gust_from_us
        return not self.missed

    def position(self, time_us: int) -> AnyPosition:
        at = max(bisect_right(self._times_us, time_us) - 1, 0)
        since_s = max(min(time_us, self.end_us) - self._times_us[at], 0) / US_PER_S
        motion = (self._motions[9 * at + axis : 9 * at + 9 : 3] for axis in range(3))
        east_m, north_m, height_m = (p + (v + a * since_s / 2) * since_s for p, v, a in motion)
        if 0 < (part := (time_us - self.gust_from_us) / GUST_US) < 1:
            blown_m = GUST_M * math.sin(math.pi * part) ** 2 / math.sqrt(2)
            east_m, north_m = east_m + blown_m, north_m + blown_m
        kind = SeaLevelPosition if self._has_terrain else Position
        return kind(self._id, time_us, east_m, north_m, height_m)


class Gusts:
    """One gust at a time in the whole federation, however many aircraft it has."""

    def __init__(self) -> None:
        self._next_us = now_us() + GUST_EVERY_US // 2

    def blow_on(self, path: Trajectory, now: int) -> None:
        is_cruising = path.legs[0].entry_us + GUST_US < now < path.end_us - 2 * GUST_US
        if is_cruising and now >= self._next_us:
            path.gust_from_us, self._next_us = now, now + GUST_EVERY_US


class SimulatedOperator:
    """Books and flies the simulated aircraft of one USS."""

    def __init__(
        self, client: AsyncClient, names: Sequence[str], gusts: Gusts, habits: Habits
    ) -> None:
        self._client, self._names, self._gusts, self._habits = client, names, gusts, habits
        self._rng = random.Random(" ".join(names))
        self._flights: dict[str, Flight] = {}
        self._paths: dict[str, Trajectory] = {}
        self._pilots: dict[str, asyncio.Task[None]] = {}
        self._landed_at: dict[str, str] = {}
        self._is_informed = asyncio.Event()

    async def run(self) -> None:
        try:
            await until_one_ends(*map(_keep_retrying, (self._watch, self._book, self._report)))
        finally:
            await cancel_all(list(self._pilots.values()))

    def booked_paths(self) -> list[tuple[Leg, ...]]:
        return [it.legs for it in self._flights.values() if it.legs]

    async def _watch(self) -> None:
        try:
            async for update in self._client.watch():
                is_first = not self._is_informed.is_set()
                known = await self._client.flights(include_cancelled=True) if is_first else []
                for flight in (*update.flights, *known):
                    self._note(flight)
                self._is_informed.set()
        finally:
            self._is_informed.clear()

    def _note(self, flight: Flight) -> None:
        known = self._flights.get(flight.id, flight)
        if not flight.aircraft.lower().startswith(PREFIX) or flight.version < known.version:
            return
        if flight.state in OVER_STATES:
            self._flights.pop(flight.id, None)
            if flight.state == "ended":
                self._landed_at[flight.aircraft] = flight.to_site
            return
        self._flights[flight.id] = flight
        if flight.id not in self._pilots:
            self._pilots[flight.id] = asyncio.create_task(self._pilot(flight.id))

    async def _book(self) -> None:
        await self._is_informed.wait()
        sites = {it.id: it for it in await self._client.sites()}
        busy, was_refused = {it.aircraft for it in self._flights.values()}, False
        for name in (it for it in self._names if it not in busy):
            here = sites.get(self._landed_at.get(name, "")) or self._rng.choice([*sites.values()])
            try:
                self._note(await self._reserve(self._trip(name, here, [*sites.values()]), sites))
            except RefusedError:
                self._landed_at.pop(name, None)  # its pad may be closed, or cut off
                was_refused = True
            await asyncio.sleep(self._habits.pause_s)
        await asyncio.sleep(_REBOOK_S if was_refused else 1)

    async def _reserve(self, trip: Trip, sites: dict[str, Site]) -> Flight:
        if self._rng.random() < self._habits.delivery_share:
            stop = Stop(self._door_near(sites[trip.to_site]), hover_s=_HOVER_S, hover_m=_HOVER_M)
            with suppress(RefusedError):  # the door may be under a building, or in a zone
                return await self._client.deliver(replace(trip, to_site="", stops=[stop]))
        return await self._client.reserve(trip)

    def _door_near(self, site: Site) -> tuple[float, float]:
        east_m, north_m = (self._rng.uniform(-_DOOR_REACH_M, _DOOR_REACH_M) for _ in range(2))
        if site.latitude_deg is None or site.longitude_deg is None:
            return site.east_m + east_m, site.north_m + north_m
        degrees = Origin(site.latitude_deg, site.longitude_deg).to_degrees(east_m, north_m)
        return round(degrees[0], 5), round(degrees[1], 5)

    def _trip(self, name: str, here: Site, sites: list[Site]) -> Trip:
        def distance_m(site: Site) -> float:
            return math.hypot(site.east_m - here.east_m, site.north_m - here.north_m)

        others = sorted((it for it in sites if it != here), key=distance_m) or [here]
        near = [it for it in others if distance_m(it) < self._habits.range_m]
        there = self._rng.choice(near or others[:3])
        return Trip(
            here.id,
            there.id,
            between=_LAUNCH_WINDOW,
            policy="earliest",
            speed_mps=self._rng.choice(_SPEEDS_MPS),
            aircraft=name,
            purpose=self._rng.choice(_PURPOSES),
            auto_amend=True,
        )

    async def _pilot(self, flight_id: str) -> None:
        try:
            while flight := self._flights.get(flight_id):
                with suppress(AirlaneError):  # the watch brings whatever has changed
                    await self._step(flight, now_us())
                await asyncio.sleep(1 / _REPORT_HZ)
        finally:
            self._paths.pop(flight_id, None)
            del self._pilots[flight_id]

    async def _step(self, flight: Flight, now: int) -> None:
        client, path = self._client, self._paths.get(flight.id)
        if flight.state in ("queued", "accepted"):  # it may have been kept on its pad
            self._paths.pop(flight.id, None)
            await self._launch(flight, now)
        elif now > (path if path and path.missed else flight).legs[-1].exit_us + 2 * US_PER_S:
            await client.set_state(flight.id, "ended", version=flight.version)
        elif path is None or flight.legs not in (path.legs, path.missed):
            await self._take_up(flight, path)
        elif path.missed:
            # Its node plans from where it is only once it has been seen off the amended path.
            if flight.state != "activated" and now > path.asked_us + _ASK_AGAIN_US:
                path.asked_us = now
                self._note(await client.amend(flight.id))
        # A flight that a person booked keeps to its plan, and so does one that is giving way.
        elif flight.aircraft in self._names and not (flight.amendment or flight.hazards):
            self._gusts.blow_on(path, now)

    async def _launch(self, flight: Flight, now: int) -> None:
        if not flight.legs or now < flight.legs[0].entry_us - _ACTIVATE_AHEAD_US:
            return
        if now > flight.legs[0].entry_us:
            await self._client.set_state(flight.id, "ended", version=flight.version)
            return
        flight = await self._client.set_state(flight.id, "activated", version=flight.version)
        self._note(flight)
        await self._take_up(flight, None)  # so that it reports from its pad

    async def _take_up(self, flight: Flight, old: Trajectory | None) -> None:
        setpoints = await self._client.export(
            flight.id, "setpoints", rate_hz=self._habits.report_hz
        )
        if (await self._client.flight(flight.id)).legs != flight.legs:
            return  # the setpoints may be those of a later amendment
        new = Trajectory(flight, setpoints["setpoints"])
        if old and flight.amendment and not old.can_turn_onto(new, flight.amendment, now_us()):
            old.missed = flight.legs
        else:
            self._paths[flight.id] = new

    async def _report(self) -> None:
        async def positions() -> AsyncIterator[AnyPosition]:
            while True:
                due_us = now_us() + US_PER_S / self._habits.report_hz
                for path in list(self._paths.values()):
                    yield path.position(now_us())
                await asyncio.sleep((due_us - now_us()) / US_PER_S)

        async for _ in self._client.telemetry(positions()):
            pass


async def _keep_retrying(work: Callable[[], Awaitable[None]]) -> None:
    said = ""
    while True:
        try:
            await work()
        except AirlaneError as error:
            if type(error).__name__ != said:
                say(f"traffic: {error}")
            said = type(error).__name__
        await asyncio.sleep(0.5)


async def fly_traffic(
    profiles: Sequence[Path], feed_profile: Path, network: Network, aircraft: int
) -> None:
    """Until cancelled. The aircraft are dealt out to the profiles' USSs in turn."""
    names, gusts = [f"{PREFIX}{number + 1:02}" for number in range(aircraft)], Gusts()
    habits = Habits(_CITY_RANGE_M, delivery_share=_DELIVERY_SHARE) if network.chart else Habits()
    if aircraft > _LARGE_FLEET:
        pause_s = len(profiles) / _LARGE_FLEET_BOOKINGS_PER_S
        habits = habits._replace(report_hz=_REPORT_HZ / 2, pause_s=pause_s)
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(AsyncClient(it)) for it in profiles]
        operators = [
            SimulatedOperator(it, names[at :: len(clients)], gusts, habits)
            for at, it in enumerate(clients)
        ]
        work = [operator.run() for operator in operators]
        if aircraft >= _LEAST_FLEET_FOR_HELICOPTER:
            feed = await stack.enter_async_context(AsyncTrafficClient(feed_profile))
            helicopter = LiveHelicopter(
                feed, network, lambda: [legs for it in operators for legs in it.booked_paths()]
            )
            work.append(_keep_retrying(helicopter.run))
        await until_one_ends(*work)
