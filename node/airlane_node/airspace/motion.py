"""Whether an aircraft can fly a row of lanes at given speeds, and the speeds at which it can."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import US_PER_S, Connector, named
from airlane_node.airspace.network import Network, Point

# A plan made to meet a limit exactly must pass. Times are rounded to microseconds.
_SLACK = 1e-7
_SLACK_S = 2e-5
_STILL: Point = (0.0, 0.0, 0.0)
# Where speeds have to rise to meet a fast lane, they leave this much of each step for turning.
_RISING_SHARE = 0.7


class Motion(NamedTuple):
    """A route's shape. It ends at rest, and starts at rest unless it is taken up in the air."""

    lanes: tuple[str, ...]
    lengths_m: tuple[float, ...]
    directions: tuple[Point, ...]
    from_rest: bool = True

    @classmethod
    def along(cls, network: Network, route: Sequence[str], *, from_rest: bool = True) -> "Motion":
        lengths_m, directions = _shapes_of(network, route)
        return cls(tuple(route), lengths_m, directions, from_rest)

    def fault(self, speeds_mps: Sequence[float], aircraft: AircraftLimits) -> str | None:
        """The first thing that the aircraft could not do, as a phrase."""
        if (at := _first_too_steep(self.directions, speeds_mps, aircraft)) >= 0:
            rise = self.directions[at][2]
            verb, most_mps = (
                ("climb", aircraft.climb_mps) if rise > 0 else ("descend", aircraft.descent_mps)
            )
            return (
                f"it would {verb} at {abs(rise) * speeds_mps[at]:.3g} m/s in "
                f"{named(self.lanes[at])}, and its limit is {most_mps:g}"
            )
        if speeds_mps[-1] > aircraft.touchdown_mps * (1 + _SLACK):
            return (
                f"it would touch down at {speeds_mps[-1]:.3g} m/s in {named(self.lanes[-1])}, "
                f"and its limit is {aircraft.touchdown_mps:g}"
            )
        speeds = _Speeds(self, speeds_mps, speeds_mps, aircraft)
        if jolt := speeds.first_jolt(False):
            (early, late), change_mps = jolt, math.sqrt(speeds.squared_change(*jolt))
            names = ["its pad", *map(named, self.lanes), "its pad"]
            return (
                f"its velocity would change by {change_mps:.3g} m/s from "
                f"{names[early]} to {names[late]}, and its limit is {aircraft.step_mps:.3g} "
                f"in any {aircraft.smoothing_s:.3g} s"
            )
        return None

    def eased(
        self,
        wanted_mps: Sequence[float],
        ranges_mps: Sequence[Sequence[float]],
        aircraft: AircraftLimits,
    ) -> list[float]:
        """Flyable speeds near the wanted ones, each in its (low, high) range.

        If it finds none it returns its last try, of which `fault` says what is wrong.
        """
        lows_mps = [low for low, _ in ranges_mps]
        climb_mps, descent_mps = aircraft.climb_mps, aircraft.descent_mps
        highs_mps = [
            min(high, _steepest_mps(direction[2], climb_mps, descent_mps))
            for (_, high), direction in zip(ranges_mps, self.directions, strict=True)
        ]
        highs_mps[-1] = min(highs_mps[-1], aircraft.touchdown_mps)
        start_mps = [
            max(low, min(it, high))
            for low, it, high in zip(lows_mps, wanted_mps, highs_mps, strict=True)
        ]
        speeds = _Speeds(self, start_mps, lows_mps, aircraft)
        if speeds.settle():
            return speeds.mps[1:-1]
        # Slowing is no cure beside a lane that must be flown fast.
        step_mps, count = _RISING_SHARE * aircraft.step_mps, len(start_mps)
        for at, beside in [(n + 1, n) for n in range(count - 1)] + [
            (n - 1, n) for n in reversed(range(1, count))
        ]:
            start_mps[at] = max(start_mps[at], min(start_mps[beside] - step_mps, highs_mps[at]))
        speeds = _Speeds(self, start_mps, lows_mps, aircraft)
        speeds.settle()
        return speeds.mps[1:-1]


def _shapes_of(
    network: Network, ways: Sequence[str]
) -> tuple[tuple[float, ...], tuple[Point, ...]]:
    """The length of each, and its direction."""
    lengths_m, directions, known_m, known = [], [], network.length_m, network.directions
    for way in ways:
        if isinstance(way, Connector):
            length_m = math.dist(*way.ends)
            (x, y, z), (to_x, to_y, to_z) = way.ends
            directions.append(((to_x - x) / length_m, (to_y - y) / length_m, (to_z - z) / length_m))
        else:
            length_m = known_m[way]
            directions.append(known.get(way) or network.direction(way))
        lengths_m.append(length_m)
    return tuple(lengths_m), tuple(directions)


def offsets_us(lengths_m: Sequence[float], speeds_mps: Sequence[float]) -> tuple[int, ...]:
    """From launch to the entry of each lane, and last to the landing."""
    found, total_us = [0], 0
    for at in range(len(lengths_m)):
        length_m, speed_mps = lengths_m[at], speeds_mps[at]
        total_us += round(length_m / speed_mps * US_PER_S)
        found.append(total_us)
    return tuple(found)


def first_outside(
    speeds_mps: Sequence[float], lows_mps: Sequence[float], highs_mps: Sequence[float]
) -> int:
    """-1 if each speed is in its range."""
    for at in range(len(speeds_mps)):
        speed_mps, low_mps, high_mps = speeds_mps[at], lows_mps[at], highs_mps[at]
        if not low_mps <= speed_mps <= high_mps:
            return at
    return -1


def steepest_mps(rise: float, aircraft: AircraftLimits) -> float:
    """The highest speed along a lane that rises this much in each metre of its length."""
    return _steepest_mps(rise, aircraft.climb_mps, aircraft.descent_mps)


def _steepest_mps(rise: float, climb_mps: float, descent_mps: float) -> float:
    if not rise:
        return math.inf
    return climb_mps / rise if rise > 0 else descent_mps / -rise


def _first_too_steep(
    directions: tuple[Point, ...], speeds_mps: Sequence[float], aircraft: AircraftLimits
) -> int:
    """-1 if no lane is."""
    climb_mps, descent_mps = aircraft.climb_mps, aircraft.descent_mps
    for at in range(len(directions)):
        speed_mps = speeds_mps[at]
        if speed_mps > _steepest_mps(directions[at][2], climb_mps, descent_mps) * (1 + _SLACK):
            return at
    return -1


def eased_pair(
    speeds_mps: tuple[float, float], lows_mps: tuple[float, float], cosine: float, step_mps: float
) -> tuple[float, float]:
    """Two speeds at an angle, lowered as little as brings their velocities within the step."""
    if speeds_mps[0] < speeds_mps[1]:
        return eased_pair(speeds_mps[::-1], lows_mps[::-1], cosine, step_mps)[::-1]
    (fast_mps, slow_mps), (fast_low_mps, slow_low_mps) = speeds_mps, lows_mps
    both_mps = step_mps / math.sqrt(max(2 - 2 * cosine, 1e-12))
    slow_mps = _lowered(slow_mps, both_mps, slow_low_mps)
    fast_mps = _lowered(fast_mps, _beside_mps(slow_mps, cosine, step_mps), fast_low_mps)
    return fast_mps, _lowered(slow_mps, _beside_mps(fast_mps, cosine, step_mps), slow_low_mps)


def _beside_mps(other_mps: float, cosine: float, step_mps: float) -> float:
    spare = step_mps * step_mps - other_mps * other_mps * (1 - cosine * cosine)
    return other_mps * cosine + math.sqrt(max(spare, 0))


def _lowered(speed_mps: float, most_mps: float, low_mps: float) -> float:
    """In whole cm/s, so that a row of small corrections comes to an end."""
    if speed_mps <= most_mps * (1 + _SLACK / 10):
        return speed_mps
    return max(math.floor(most_mps * 100) / 100, low_mps)


class _Speeds:
    """A speed for each lane, with a place of rest before the first and after the last."""

    def __init__(
        self,
        motion: Motion,
        speeds_mps: Sequence[float],
        lows_mps: Sequence[float],
        aircraft: AircraftLimits,
    ) -> None:
        self.mps, self._lows_mps = [0.0, *speeds_mps, 0.0], [0.0, *lows_mps, 0.0]
        self._lengths_m = (0.0, *motion.lengths_m)
        self._directions = (_STILL, *motion.directions, _STILL)
        self._first = 0 if motion.from_rest else 1
        self._step_mps, self._smoothing_s = aircraft.step_mps, aircraft.smoothing_s

    def _cosine(self, early: int, late: int) -> float:
        (ax, ay, az), (bx, by, bz) = self._directions[early], self._directions[late]
        return ax * bx + ay * by + az * bz

    def squared_change(self, early: int, late: int) -> float:
        a, b = self.mps[early], self.mps[late]
        return a * a + b * b - 2 * a * b * self._cosine(early, late)

    def first_jolt(self, mends: bool) -> tuple[int, int] | None:
        """Two lanes too unlike for the time between them. It may go on, and mend them all."""
        last, most_mps, found = len(self.mps) - 1, self._step_mps * (1 + _SLACK), None
        for early in range(self._first, last):
            late, between_s = early + 1, 0.0
            while True:
                if self.squared_change(early, late) > most_mps * most_mps:
                    found = found or (early, late)
                    if not mends:
                        return found
                    self._mend(early, late, between_s)
                if late == last:
                    break
                length_m, speed_mps = self._lengths_m[late], self.mps[late]
                between_s += length_m / speed_mps
                if between_s >= self._smoothing_s - _SLACK_S:
                    break
                late += 1
        return found

    def settle(self) -> bool:
        """Lower speeds until no jolt is left, or until none can be lowered."""
        while True:
            before = self.mps.copy()
            if not self.first_jolt(True):
                return True
            if self.mps == before:
                return False

    def _mend(self, early: int, late: int, between_s: float) -> None:
        # Lingering between the two costs little if it has little time to make up.
        lingers = between_s > self._smoothing_s / 2 and self._linger(early, late, between_s)
        if not lingers and not self._ease(early, late):
            self._linger(early, late, between_s)

    def _ease(self, early: int, late: int) -> bool:
        mps, lows_mps = self.mps, self._lows_mps
        before = mps[early], mps[late]
        lows = lows_mps[early], lows_mps[late]
        mps[early], mps[late] = eased_pair(before, lows, self._cosine(early, late), self._step_mps)
        return (mps[early], mps[late]) != before

    def _linger(self, early: int, late: int, between_s: float) -> bool:
        before, share = self.mps[early + 1 : late], between_s / self._smoothing_s
        for at in range(early + 1, late):
            self.mps[at] = _lowered(self.mps[at], self.mps[at] * share, self._lows_mps[at])
        return self.mps[early + 1 : late] != before
