"""A helicopter that crosses the simulated traffic every few minutes, told through a feed."""

import asyncio
import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import count

from airlane_client import AsyncTrafficClient
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.model.times import now_us
from airlane_lab.helicopter import Helicopter, crossing
from airlane_node.airspace.network import Network
from airlane_node.airspace.prediction import TRAFFIC_SEPARATION_M
from airlane_node.scheduling.amendments import place_on_route

_FIRST_S, _BETWEEN_S, _WARNING_S = 25, 90, 60
_COURSES_TRIED, _MOST_FLIGHTS_COUNTED, _STEP_US = 24, 40, 3 * US_PER_S

Paths = Callable[[], Sequence[Sequence[Leg]]]


def meets(network: Network, helicopter: Helicopter, legs: Sequence[Leg], until_us: int) -> bool:
    """Whether a flight that kept to these legs would come too close, by a coarse sampling."""
    from_us, until_us = max(helicopter.from_us, legs[0].entry_us), min(until_us, legs[-1].exit_us)
    return any(
        math.dist(point, helicopter.at(time_us)) < TRAFFIC_SEPARATION_M
        for time_us in range(from_us, until_us, _STEP_US)
        if (point := place_on_route(network, legs, time_us))
    )


class LiveHelicopter:
    def __init__(self, feed: AsyncTrafficClient, network: Network, paths: Paths) -> None:
        self._feed, self._network, self._paths = feed, network, paths
        self._rng, self._names = random.Random(0), (f"HELI{it}" for it in count(1))
        self._flying: Helicopter | None = None
        self._next_us = now_us() + _FIRST_S * US_PER_S

    async def run(self) -> None:
        """It reports an empty sky too, as a feed that falls silent raises an alarm."""
        while True:
            if now_us() >= self._next_us:
                self._flying = await asyncio.to_thread(self._busiest_course, self._paths())
                self._next_us = self._flying.until_us + _BETWEEN_S * US_PER_S
            it, now = self._flying, now_us()
            await self._feed.report_targets([it.target(now)] if it and now < it.until_us else [])
            await asyncio.sleep(1)

    def _busiest_course(self, paths: Sequence[Sequence[Leg]]) -> Helicopter:
        """So that there is something to see."""

        def met(course: Helicopter) -> int:
            some = paths[:_MOST_FLIGHTS_COUNTED]
            return sum(meets(self._network, course, it, course.until_us) for it in some)

        return max(self._courses(), key=met)

    def _courses(self) -> Iterator[Helicopter]:
        name, junctions = next(self._names), list(self._network.junctions.values())
        for over in self._rng.choices(junctions, k=_COURSES_TRIED):
            yield crossing(self._network, name, over.point, now_us(), _WARNING_S, self._rng)
