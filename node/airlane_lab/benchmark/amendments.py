"""How long an amendment takes to reach a client, in the middle of a city's hour."""

import asyncio
import math
import random
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median, quantiles
from typing import Any, NamedTuple

from airlane_client import AsyncClient, AsyncTrafficClient, Flight, Trip
from airlane_core.display.terminal import say
from airlane_core.model.legs import US_PER_S, Point
from airlane_core.model.times import to_us
from airlane_core.rpc.tasks import cancel_all, until_one_ends
from airlane_lab.benchmark.booking import unlimited_sandbox
from airlane_lab.benchmark.city_hour import CityHour
from airlane_lab.benchmark.load import drive
from airlane_lab.benchmark.skipping import SkippingClock
from airlane_lab.benchmark.sky import Drone, Sky
from airlane_lab.benchmark.workload import NODES, SEED
from airlane_lab.helicopter import Helicopter, crossing
from airlane_lab.live_helicopter import meets
from airlane_lab.sandbox import Sandbox
from airlane_lab.trial.sheet import retimed
from airlane_node.airspace.deviation import (
    allowed_delay_us,
    corridor_along,
    threatening_deviation_m,
)
from airlane_node.scheduling.amendments import moved, place_on_route
from airlane_node.transport.settings import set_setting

_HOUR_US = 3_600 * US_PER_S
_SETTLE_S = 4.0
# A follower has time to turn, and is near enough for the prediction to reach it.
_BEHIND_US = 8 * US_PER_S, 40 * US_PER_S
# An amendment that takes longer counts as missing.
_PATIENCE_S = 5.0
# A helicopter is first seen this long before it would hit a drone.
_MEETS_IN_US, _MET_WITHIN_US = 30 * US_PER_S, 60 * US_PER_S
_COURSES_TRIED = 3


class Extent(NamedTuple):
    # How much of the hour has passed when timing begins.
    fill_s: int
    # It stops at this many amendments of each kind, or after this long.
    amendments: int
    stopping_s: float
    helicopters_s: float
    stop_every_s: float = 0.4


FULL_RUN, QUICK_RUN = Extent(1_200, 200, 150, 60), Extent(270, 4, 15, 10)


@dataclass
class Timings:
    """The flights that should be amended, from when their cause was sent."""

    causes: int = 0
    waits_s: list[float] = field(default_factory=list)
    missing: int = 0
    _sent_s: dict[Drone, float] = field(default_factory=dict)

    def expect(self, drones: Sequence[Drone], sent_s: float) -> None:
        self.causes += 1
        self._sent_s = dict.fromkeys(drones, sent_s) | self._sent_s

    def arrived(self, drone: Drone, arrived_s: float) -> None:
        if (sent_s := self._sent_s.pop(drone, None)) is not None:
            self.waits_s.append(arrived_s - sent_s)

    async def wait_for(self, drones: Sequence[Drone]) -> None:
        until_s = time.monotonic() + _PATIENCE_S
        while not self._sent_s.keys().isdisjoint(drones) and time.monotonic() < until_s:
            await asyncio.sleep(0.1)
        self.missing += sum(self._sent_s.pop(it, None) is not None for it in drones)

    def summary(self) -> dict[str, float | None]:
        """A missing amendment counts as the whole wait, so that it cannot improve a figure."""
        waits_ms = [1_000 * it for it in (*self.waits_s, *[_PATIENCE_S] * self.missing)]
        has_spread = len(waits_ms) > 1
        p99_ms = quantiles(waits_ms, n=100, method="inclusive")[98] if has_spread else None
        return {
            "causes": self.causes,
            "amendments": len(self.waits_s),
            "missing": self.missing,
            "p50_ms": round(median(waits_ms), 1) if waits_ms else None,
            "p99_ms": p99_ms and round(p99_ms, 1),
            "max_ms": round(max(waits_ms), 1) if waits_ms else None,
        }


async def measure_amendments(folder: Path, hour: CityHour, extent: Extent) -> dict[str, Any]:
    unlimited_sandbox(folder, hour.network)
    clock = SkippingClock(folder / "clock")
    box = Sandbox(folder, clock.launcher)
    box.enrol(NODES)
    for node in box.nodes:  # no position is sent while time is skipped
        set_setting(node.config, "telemetry", "optional")
    async with box.running(NODES), AsyncExitStack() as stack:
        await box.admit_outsiders()
        clients = [await stack.enter_async_context(AsyncClient(it)) for it in box.profiles]
        feed = await stack.enter_async_context(AsyncTrafficClient(box.feed_profile))
        sky = Sky(hour.network, clients, clock)
        say(f"{hour.source}: booking {len(hour.trips):,} flights")
        await drive(lambda it: sky.book(*it), list(enumerate(hour.trips)))
        held, start_us = len(sky.drones), min(to_us(it.between[0]) for it in hour.trips)
        await sky.fill(clock, start_us, start_us + extent.fill_s * US_PER_S)
        say(f"{len(sky.aloft()):,} aircraft are in the air")
        setup = {"source": hour.source, "held": held}
        figures: dict[str, Any] = {"amendment_setup": setup}
        flying = (work(node) for work in (sky.watch, sky.report) for node in range(NODES))
        timing = _time_both(sky, feed, extent, figures)
        await until_one_ends(*flying, sky.dispatch(), _keep_booking(sky, hour.trips), timing)
    return figures


async def _keep_booking(sky: Sky, trips: Sequence[Trip]) -> None:
    """The next hour's flights, at this hour's rate."""
    began_s = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for number, trip in enumerate(trips):
            await asyncio.sleep(began_s + number * 3_600 / len(trips) - time.monotonic())
            group.create_task(sky.book(number, retimed(trip, lambda it: to_us(it) + _HOUR_US)))


async def _time_both(
    sky: Sky, feed: AsyncTrafficClient, extent: Extent, figures: dict[str, Any]
) -> None:
    await asyncio.sleep(_SETTLE_S)
    began_s, positions, aloft = time.monotonic(), sky.positions, [len(sky.aloft())]
    say("stopping aircraft in front of other members' flights")
    figures["after_deviation"] = (await Stopper(sky).run(extent)).summary()
    aloft.append(len(sky.aloft()))
    say("reporting helicopters")
    figures["after_helicopter"] = (await _helicopters(sky, feed, extent)).summary()
    figures["amendment_p99_ms"] = figures["after_deviation"]["p99_ms"]
    figures["amendment_setup"] |= {
        "stop_every_s": extent.stop_every_s,
        "aloft": round(fmean([*aloft, len(sky.aloft())])),
        "positions_per_s": round((sky.positions - positions) / (time.monotonic() - began_s)),
        "failed_calls": dict(sky.failures),
    }


class Stopper:
    """Stops aircraft dead, and lets each go on once its followers have been amended."""

    def __init__(self, sky: Sky) -> None:
        self._sky, self._rng, self._timings = sky, random.Random(SEED), Timings()
        self._busy: set[Drone] = set()
        # Each aircraft that has stopped, until a position shows it: its followers, and a signal.
        self._unseen: dict[Drone, tuple[dict[Drone, object], asyncio.Event]] = {}
        sky.on_position, sky.on_amendment = self._sending, self._timings.arrived

    async def run(self, extent: Extent) -> Timings:
        until_s, incidents = time.monotonic() + extent.stopping_s, []
        try:
            while len(self._timings.waits_s) < extent.amendments and time.monotonic() < until_s:
                if pairs := list(self._followed()):
                    leader, followers = self._rng.choice(pairs)
                    self._busy |= {leader, *followers}
                    incidents.append(asyncio.create_task(self._incident(leader, followers)))
                await asyncio.sleep(extent.stop_every_s)
            await asyncio.gather(*incidents)
        finally:
            await cancel_all(incidents)
        return self._timings

    def _followed(self) -> Iterator[tuple[Drone, list[Drone]]]:
        """Each aircraft in a lane, with the other members' that will soon be where it is."""
        now_us, (least_us, most_us) = self._sky.clock(), _BEHIND_US
        passing = defaultdict(list)
        for drone in self._sky.aloft():
            if drone not in self._busy and drone.flight.state == "activated":
                for leg in drone.flight.legs:
                    if leg.entry_us > now_us + most_us:
                        break
                    if leg.exit_us > now_us and leg.start is None:
                        passing[leg.lane].append((drone, leg))
        for users in passing.values():
            for leader, (_, entry_us, exit_us, _) in users:
                if (part := (now_us - entry_us) / (exit_us - entry_us)) >= 0:
                    followers = [
                        drone
                        for drone, it in users
                        for due_us in [it.entry_us + part * (it.exit_us - it.entry_us)]
                        if drone.node != leader.node and least_us <= due_us - now_us <= most_us
                    ]
                    if followers:
                        yield leader, followers

    def _sending(self, drone: Drone, point: Point, now_us: int, sent_s: float) -> None:
        """Timing begins with the first position that is too far off for others not to be told."""
        if drone not in self._unseen:
            return
        network, rules = self._sky.network, self._sky.network.rules
        corridor = corridor_along(network, drone.flight.legs)
        off_m = corridor.deviation_m(point, now_us, allowed_delay_us(rules))
        if off_m > threatening_deviation_m(rules):
            followers, is_seen = self._unseen.pop(drone)
            unchanged = [it for it, before in followers.items() if it.flight.amendment == before]
            self._timings.expect(unchanged, sent_s)
            is_seen.set()

    async def _incident(self, leader: Drone, followers: list[Drone]) -> None:
        sky, is_seen = self._sky, asyncio.Event()
        leader.stopped_us = sky.clock()
        self._unseen[leader] = {it: it.flight.amendment for it in followers}, is_seen
        with suppress(TimeoutError):  # it may have been ended
            await asyncio.wait_for(is_seen.wait(), 2 * _PATIENCE_S)
        await self._timings.wait_for(followers)
        before = leader.flight
        rejoined = await sky.attempt("amend", sky.clients[leader.node].amend(before.id))
        if rejoined and rejoined.legs != before.legs:
            leader.flight, leader.stopped_us = max(rejoined, leader.flight, key=_version), None
        else:
            await sky.set_states([leader], is_end=True)
        self._busy -= {leader, *followers}


def _version(flight: Flight) -> int:
    return flight.version


async def _helicopters(sky: Sky, feed: AsyncTrafficClient, extent: Extent) -> Timings:
    """Each appears among the drones, and is reported once."""
    timings, rng = Timings(), random.Random(SEED)
    sky.on_amendment, until_s = timings.arrived, time.monotonic() + extent.helicopters_s
    while len(timings.waits_s) < extent.amendments and time.monotonic() < until_s:
        await asyncio.sleep(1)
        name, courses = f"HELI{timings.causes + 1}", list[tuple[Helicopter, list[Drone]]]()
        for _ in range(_COURSES_TRIED):
            courses += _course(sky, name, rng)
            await asyncio.sleep(0.05)  # so that positions are not held up
        if courses:
            helicopter, met = max(courses, key=lambda it: len(it[1]))
            timings.expect(met, time.perf_counter())
            await feed.report_targets([helicopter.target(sky.clock())])
            await timings.wait_for(met)
    return timings


def _course(sky: Sky, name: str, rng: random.Random) -> Iterator[tuple[Helicopter, list[Drone]]]:
    """Through some drone, with all that it would come too close to."""
    network, now_us = sky.network, sky.clock()
    meets_us, until_us = now_us + _MEETS_IN_US, now_us + _MET_WITHIN_US
    places = {
        it: place
        for it in sky.aloft()
        if it.flight.state == "activated" and it.flight.legs[-1].exit_us > until_us
        if (place := place_on_route(network, it.flight.legs, meets_us))
    }
    if not places:
        return
    over = rng.choice(list(places.values()))
    velocity_mps = crossing(network, name, over, now_us, 0, rng).velocity_mps
    start = moved(over, velocity_mps, -_MEETS_IN_US / US_PER_S)
    helicopter = Helicopter(name, start, velocity_mps, now_us, until_us)
    # One that is already too close can do no better than carry on.
    ahead = helicopter._replace(
        start=helicopter.at(soon_us := now_us + _BEHIND_US[0]), from_us=soon_us
    )
    reach_m = (math.hypot(*velocity_mps) + network.top_speed_mps) * _MEETS_IN_US / US_PER_S
    near = (it for it, place in places.items() if math.dist(place, over) < reach_m)
    yield helicopter, [it for it in near if meets(network, ahead, it.flight.legs, until_us)]
