"""The heights along an airway: the cheapest way through what the ground and other lanes leave.

Heights come from a grid, and each section is straight, so dynamic programming finds the best.
"""

from dataclasses import dataclass

import numpy as np

from airlane_core.model.aircraft import AircraftLimits
from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.survey.ground import STATIONS

_STEPS_PER_LEVEL = 8
_MOST_HEIGHTS = 64
_BINS_PER_STEP = 8
_STEEPEST = 1.0
# Costs are in metres of level flight. These are for each metre risen or sunk, each section that
# slopes, and each metre flown between two levels.
_RISE_COST = 2.0
_SLOPE_COST = 4.0
_OFF_LEVEL_COST = 0.1
# For each metre flown at the lowest levels, which pads need, and then for each level above them.
_LOW_LEVEL_COSTS = (0.12, 0.04, 0.0)
_HIGH_LEVEL_COST = 0.005
_PARTS = np.linspace(0, 1, STATIONS)


@dataclass(frozen=True, slots=True)
class HeightLimits:
    """The heights that one airway may use, by section and station."""

    floor_m: Floats
    ceiling_m: Floats
    # Rows of heights that another lane takes.
    section: Indexes
    from_m: Floats
    to_m: Floats

    def holds(self, first: int, heights_m: Floats) -> bool:
        """Whether sections from `first` on may run between these heights."""
        at_m = heights_m[:-1, None] + _PARTS * np.diff(heights_m)[:, None]
        span = slice(first, first + len(at_m))
        rows = (self.section >= span.start) & (self.section < span.stop)
        taken_m = at_m[self.section[rows] - first]
        return bool(
            ((self.floor_m[span] <= at_m) & (at_m <= self.ceiling_m[span])).all()
            and not ((self.from_m[rows] < taken_m) & (taken_m < self.to_m[rows])).any()
        )


@dataclass(frozen=True, slots=True)
class Levels:
    """Levels lie `apart_m` above each other, counted from `base_m` above sea level."""

    base_m: float
    apart_m: float
    aircraft: AircraftLimits

    @property
    def step_m(self) -> float:
        return self.apart_m / _STEPS_PER_LEVEL

    def at_or_above_m(self, height_m: float) -> float:
        steps = np.ceil((height_m - self.base_m) / self.step_m - 1e-9)
        return float(self.base_m + steps * self.step_m)

    def cheapest(
        self,
        limits: HeightLimits,
        lengths_m: Floats,
        speeds_mps: Floats,
        start_m: float,
        end_m: float,
    ) -> tuple[float, Floats] | None:
        """The cost beyond level flight, and the height at each end of each section."""
        floors_m = np.maximum(limits.floor_m[:-1, -1], limits.floor_m[1:, 0])
        ceilings_m = np.minimum(limits.ceiling_m[:-1, -1], limits.ceiling_m[1:, 0])
        if (limits.floor_m > limits.ceiling_m).any():
            return None
        options = [
            np.array([start_m]),
            *map(self._between, floors_m, ceilings_m),
            np.array([end_m]),
        ]
        order = np.argsort(limits.section, kind="stable")
        cuts = np.searchsorted(limits.section[order], np.arange(len(options)))
        costs, came_from, alive = np.zeros(1), [], [options[0]]
        for at, (after_m, length_m) in enumerate(zip(options[1:], lengths_m, strict=True)):
            if not len(after_m):
                return None
            rise_m = after_m - alive[-1][:, None]
            total = costs[:, None] + self._slope_costs(rise_m, length_m, speeds_mps[at])
            rows = order[cuts[at] : cuts[at + 1]]
            total[self._is_blocked(limits, at, rows, alive[-1], rise_m)] = np.inf
            level_costs = self._level_costs(after_m, limits.floor_m[at, -1])
            costs = total.min(axis=0) + length_m * level_costs
            if not (reached := np.isfinite(costs)).any():
                return None
            costs = costs[reached]
            came_from.append(total.argmin(axis=0)[reached])
            alive.append(after_m[reached])
        chosen = [0]
        for choices in reversed(came_from):
            chosen.append(choices[chosen[-1]])
        heights_m = [it[index] for it, index in zip(alive, reversed(chosen), strict=True)]
        return float(costs[0]), np.array(heights_m)

    def _between(self, floor_m: float, ceiling_m: float) -> Floats:
        count = min((ceiling_m - self.at_or_above_m(floor_m)) // self.step_m + 1, _MOST_HEIGHTS)
        return self.at_or_above_m(floor_m) + self.step_m * np.arange(max(count, 0))

    def _slope_costs(self, rise_m: Floats, length_m: float, speed_mps: float) -> Floats:
        """A slope too steep for the aircraft at speed costs the way that it loses by slowing."""
        size_m = abs(rise_m)
        rate_mps = np.where(rise_m > 0, self.aircraft.climb_mps, self.aircraft.descent_mps)
        lost_m = np.maximum(size_m / rate_mps * speed_mps - length_m, 0)
        costs = (
            _RISE_COST * size_m + _SLOPE_COST * (size_m > 1e-6) + lost_m * (1 + lost_m / length_m)
        )
        return np.where(size_m <= _STEEPEST * length_m, costs, np.inf)

    def _level_costs(self, heights_m: Floats, floor_m: float) -> Floats:
        levels = (heights_m - self.base_m) / self.apart_m
        above = (heights_m - floor_m) / self.apart_m
        costs: Floats = (
            _OFF_LEVEL_COST * (abs(levels - levels.round()) > 1e-6)
            + np.interp(above, range(len(_LOW_LEVEL_COSTS)), _LOW_LEVEL_COSTS)
            + _HIGH_LEVEL_COST * above
        )
        return costs

    def _is_blocked(
        self, limits: HeightLimits, at: int, rows: Indexes, before_m: Floats, rise_m: Floats
    ) -> Indexes:
        """Which pairs of heights would take this section out of its limits."""
        floor_m, ceiling_m = limits.floor_m[at], limits.ceiling_m[at]
        # A station's bound on the height there is a bound on the rise.
        least_m = ((floor_m[1:] - 1e-9 - before_m[:, None]) / _PARTS[1:]).max(axis=1)
        most_m = ((ceiling_m[1:] + 1e-9 - before_m[:, None]) / _PARTS[1:]).min(axis=1)
        outside = (before_m < floor_m[0] - 1e-9) | (before_m > ceiling_m[0] + 1e-9)
        blocked = (rise_m < least_m[:, None]) | (rise_m > most_m[:, None]) | outside[:, None]
        if len(rows):
            bin_m = self.step_m / _BINS_PER_STEP
            bottom_m = min(before_m[0], (before_m[0] + rise_m[0, 0])) - bin_m / 2
            top_m = max(before_m[-1], before_m[0] + rise_m[0, -1])
            bins = int((top_m - bottom_m) / bin_m) + 2
            middles_m = bottom_m + bin_m * (np.arange(bins) + 0.5)
            taken = (
                (limits.from_m[rows, :, None] < middles_m)
                & (middles_m < limits.to_m[rows, :, None])
            ).any(axis=0)
            for station in np.flatnonzero(taken.any(axis=1)).tolist():
                start = (before_m[:, None] - bottom_m) / bin_m
                at_bins = (start + rise_m * (_PARTS[station] / bin_m)).astype(np.intp)
                blocked |= taken[station][at_bins]
        return blocked  # type: ignore[no-any-return]


def straightened(limits: HeightLimits, places: Floats, heights_m: Floats, keep: set[int]) -> Floats:
    """Turn each staircase of slopes along a straight run into one ramp, where that fits.

    `places` are the distances flown to each end of each section, and `keep` those that stay.
    """
    heights_m, first = heights_m.copy(), 0
    rises = np.sign(np.diff(heights_m).round(6))
    while first < len(rises):
        last = first + 1
        while (
            last < len(rises) and last not in keep and rises[first] and rises[last] == rises[first]
        ):
            last += 1
        while last > first + 1:
            ramp_m = np.interp(
                places[first : last + 1], places[[first, last]], heights_m[[first, last]]
            )
            if limits.holds(first, ramp_m):
                heights_m[first : last + 1] = ramp_m
                break
            last -= 1
        first = last
    return heights_m
