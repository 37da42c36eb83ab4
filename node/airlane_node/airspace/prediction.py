"""Where an aircraft that is not the federation's may soon be, and whether that matters."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from airlane_core.model.legs import US_PER_S, Point
from airlane_node.airspace.network import Network

# No drone is booked nearer than this to where such an aircraft is.
TRAFFIC_SEPARATION_M = 150.0
AHEAD_S, _STEP_S = 90, 15
# A prediction is renewed while this much is left, so that it always covers the next minute.
_RENEWED_WITH_S, _COMPARED_S = 70, (0, 30, 60)
# How far the aircraft may be from a straight line: at once, and more for each second ahead.
_ALLOWANCE_M, _DRIFT_MPS = 20.0, 0.5
# With no velocity it may fly this fast in any direction, so it is predicted for one step alone.
_UNKNOWN_SPEED_MPS = 60.0
# An aircraft that stays this much further off than its clearance is of no concern yet.
_BESIDE_M, _ABOVE_M = 1_000.0, 100.0


class Step(NamedTuple):
    start: Point
    end: Point
    entry_us: int
    exit_us: int
    # Beyond the separation, for the error of the prediction.
    allowance_m: float


class Extent(NamedTuple):
    """The box that holds every flight of some networks."""

    low: Point
    high: Point


@lru_cache(maxsize=2)
def extent_of(*networks: Network) -> Extent:
    corners = [it.point for network in networks for it in network.junctions.values()]
    for chart in filter(None, (it.chart for it in networks)):
        ground_m, _, ceiling_m = chart.layers_m()
        east_m = chart.west_m + chart.columns * chart.cell_m
        north_m = chart.south_m + chart.rows * chart.cell_m
        corners.append((chart.west_m, chart.south_m, ground_m.min()))
        corners.append((east_m, north_m, max(ceiling_m.max(), ground_m.min())))
    low, high = np.min(corners, axis=0).tolist(), np.max(corners, axis=0).tolist()
    return Extent((low[0], low[1], low[2]), (high[0], high[1], high[2]))


class Prediction(NamedTuple):
    """A straight line from a reported position."""

    time_us: int
    point: Point
    velocity_mps: Point | None
    # It may be this much higher or lower.
    height_spread_m: float

    def at(self, time_us: int) -> Point:
        (x, y, z), (east, north, up) = self.point, self.velocity_mps or (0, 0, 0)
        ahead_s = (time_us - self.time_us) / US_PER_S
        return x + east * ahead_s, y + north * ahead_s, z + up * ahead_s

    def _allowance_m(self, time_us: int) -> float:
        rate_mps = _DRIFT_MPS if self.velocity_mps else _UNKNOWN_SPEED_MPS
        return _ALLOWANCE_M + rate_mps * (time_us - self.time_us) / US_PER_S

    def steps(self, now_us: int) -> Iterator[Step]:
        times_us = [self.time_us + it * US_PER_S for it in range(0, AHEAD_S + 1, _STEP_S)]
        if not self.velocity_mps:
            times_us = [self.time_us, now_us + _STEP_S * US_PER_S]
        for entry_us, exit_us in pairwise(times_us):
            ends = self.at(entry_us), self.at(exit_us)
            yield Step(*ends, entry_us, exit_us, self._allowance_m(exit_us))

    def covers(self, newer: "Prediction") -> bool:
        """Whether it is still good for the next minute, going by a later report."""
        age_s = (newer.time_us - self.time_us) / US_PER_S
        if not self.velocity_mps:
            return not newer.velocity_mps and age_s < _STEP_S / 3
        # A report with no velocity would predict less, so it replaces only the last step.
        if age_s > AHEAD_S - (_RENEWED_WITH_S if newer.velocity_mps else _STEP_S):
            return False
        for ahead_s in _COMPARED_S if newer.velocity_mps else (0,):
            time_us = newer.time_us + ahead_s * US_PER_S
            old, new = self.at(time_us), newer.at(time_us)
            over_m = max(abs(new[2] - old[2]) + newer.height_spread_m - self.height_spread_m, 0)
            # Half of the first allowance is kept for what happens before the next report.
            allowed_m = self._allowance_m(time_us) - _ALLOWANCE_M / 2
            if math.hypot(new[0] - old[0], new[1] - old[1], over_m) > allowed_m:
                return False
        return True

    def threat(self, extent: Extent, now_us: int) -> tuple[float, float]:
        """Least for the worst: seconds until it is near the network, then metres outside it.

        Both are infinite if it does not come near.
        """
        for start, end, entry_us, exit_us, allowance_m in self.steps(now_us):
            east_m, north_m, up_m = (
                max(low - max(one, other), min(one, other) - high, 0)
                for one, other, low, high in zip(start, end, *extent, strict=True)
            )
            beside_m, above_m = math.hypot(east_m, north_m), max(up_m - self.height_spread_m, 0)
            reach_m = TRAFFIC_SEPARATION_M + allowance_m
            if exit_us > now_us and beside_m < reach_m + _BESIDE_M and above_m < reach_m + _ABOVE_M:
                return max(entry_us - now_us, 0) // US_PER_S, math.hypot(beside_m, above_m)
        return math.inf, math.inf
