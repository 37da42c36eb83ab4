"""A helicopter that crosses a network in a straight line, as a feed would report it."""

import math
import random
from typing import NamedTuple

from airlane_client import Target
from airlane_core.model.legs import US_PER_S, Point
from airlane_node.airspace.network import Network
from airlane_node.airspace.prediction import TRAFFIC_SEPARATION_M, extent_of
from airlane_node.scheduling.amendments import moved

_SPEED_MPS, _ABOVE_GROUND_M = (35, 60), (60, 150)


class Helicopter(NamedTuple):
    name: str
    start: Point
    velocity_mps: Point
    from_us: int
    until_us: int

    def at(self, time_us: int) -> Point:
        return moved(self.start, self.velocity_mps, (time_us - self.from_us) / US_PER_S)

    def target(self, time_us: int) -> Target:
        east_m, north_m, up_m = self.at(time_us)
        motion = {"metres": (east_m, north_m), "up_m": up_m, "velocity_mps": self.velocity_mps}
        return Target(self.name, time_us, call_sign=self.name, **motion)  # type: ignore[arg-type]


def crossing(
    network: Network, name: str, over: Point, now_us: int, warning_s: float, rng: random.Random
) -> Helicopter:
    """Over a place, from side to side. It is first seen this long before it is near the network."""
    (west_m, south_m, _), (east_m, north_m, _) = extent_of(network)
    speed_mps, way_rad = rng.uniform(*_SPEED_MPS), rng.uniform(0, math.tau)
    velocity_mps = speed_mps * math.cos(way_rad), speed_mps * math.sin(way_rad), 0.0
    sides = (west_m, east_m), (south_m, north_m)
    times_s = [
        sorted(
            (it - at_m) / mps
            for it in (low_m - TRAFFIC_SEPARATION_M, high_m + TRAFFIC_SEPARATION_M)
        )
        for (low_m, high_m), at_m, mps in zip(sides, over, velocity_mps, strict=False)
    ]
    first_s, last_s = max(it[0] for it in times_s) - warning_s, min(it[1] for it in times_s)
    ground_m = network.chart.ground_m(*over[:2]) if network.chart else 0.0
    start = moved((*over[:2], ground_m + rng.uniform(*_ABOVE_GROUND_M)), velocity_mps, first_s)
    return Helicopter(
        name, start, velocity_mps, now_us, now_us + round((last_s - first_s) * US_PER_S)
    )
