"""The first new legs of an amendment: turning aside, stopping, or slowing along the booked path."""

import math
from collections.abc import Iterable, Sequence

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import Connector, Leg, Point
from airlane_core.model.track import point_along
from airlane_node.airspace.network import Network
from airlane_node.scheduling.amendments import moved, recent_legs, velocity_of

HOLD_M = 2.0
_STILL: Point = (0.0, 0.0, 0.0)
_STEP_SHARE = 0.96
# Along a path, the rest of each step in velocity is left for its bends.
_ALONG_SHARE = 0.75
# An aircraft that is this slow, as a share of its step, can stop or turn any way at once.
_SLOW_SHARE = 0.8
_TOUCHDOWN_M = 3.0
_LEAST_LEG_M = 0.3
_MOST_STEPS = 60


class Pilot:
    """It adds legs after those kept. Each is long enough for the change in velocity before it."""

    def __init__(self, network: Network, kept: Sequence[Leg], limits: AircraftLimits) -> None:
        self._network, self._limits = network, limits
        self._step_s = 1.01 * limits.smoothing_s
        recent, is_from_rest = recent_legs(kept, limits.smoothing_s)
        self._recent_mps = [_STILL] * is_from_rest + [velocity_of(network, it) for it in recent]
        self.point = network.ends(kept[-1].lane)[1]
        self.ways: list[Connector] = []
        self.speeds_mps: list[float] = []
        # The index of the way in which it holds.
        self.hold: int | None = None

    def copy(self) -> "Pilot":
        other = object.__new__(Pilot)
        vars(other).update(vars(self), ways=self.ways[:], speeds_mps=self.speeds_mps[:])
        return other

    @property
    def speed_mps(self) -> float:
        return math.hypot(*self._recent_mps[-1])

    @property
    def heading_rad(self) -> float | None:
        """None if it is slow enough to leave any way."""
        east_mps, north_mps, _ = self._recent_mps[-1]
        is_fast = math.hypot(east_mps, north_mps) > self._limits.step_mps / 2
        return math.atan2(north_mps, east_mps) if is_fast else None

    def fly(self, end: Point, speed_mps: float) -> None:
        if (length_m := math.dist(self.point, end)) < _LEAST_LEG_M / 10:
            return
        east, north, up = (
            (b - a) * speed_mps / length_m for a, b in zip(self.point, end, strict=True)
        )
        self.ways.append(Connector(self.point, end))
        self.speeds_mps.append(speed_mps)
        self.point, self._recent_mps = end, [(east, north, up)]

    def follow(self, ways: Iterable[Connector], speed_mps: float) -> None:
        for way in ways:
            self.fly(way.ends[1], speed_mps)

    def _steer(self, wanted_mps: Point) -> None:
        """One step towards a velocity."""
        now_mps, most_mps = self._recent_mps[-1], self._limits.step_mps
        whole = min(_STEP_SHARE * most_mps / (math.dist(now_mps, wanted_mps) or 1), 1)
        for share in (1, 0.75, 0.5, 0.25, 0):  # it may have been turning already
            velocity_mps = point_along(now_mps, wanted_mps, share * whole)
            if all(math.dist(it, velocity_mps) <= most_mps for it in self._recent_mps):
                break
        self.fly(moved(self.point, velocity_mps, self._step_s), math.hypot(*velocity_mps))
        self._recent_mps = [velocity_mps]

    def dash(self, heading_rad: float, speed_mps: float, distance_m: float) -> None:
        """Level, until it has come this far in that direction."""
        way, start = (math.cos(heading_rad), math.sin(heading_rad), 0.0), self.point
        wanted_mps = moved(_STILL, way, speed_mps)
        for _ in range(_MOST_STEPS):
            made_m = sum(w * (b - a) for w, a, b in zip(way, start, self.point, strict=True))
            if math.dist(self._recent_mps[-1], wanted_mps) > 1e-6:
                self._steer(wanted_mps)
                continue
            if (left_m := distance_m - made_m) > _LEAST_LEG_M:
                self.fly(moved(self.point, way, left_m), speed_mps)
            return

    def swerve(self, heading_rad: float, speed_mps: float, steps: int) -> None:
        for _ in range(steps):
            self._steer((speed_mps * math.cos(heading_rad), speed_mps * math.sin(heading_rad), 0.0))

    def slow_down(self) -> None:
        """Until it can stop or turn at once."""
        slow_mps = _SLOW_SHARE * self._limits.step_mps
        for _ in range(_MOST_STEPS):
            if max(math.hypot(*it) for it in self._recent_mps) <= slow_mps:
                return
            share = min(0.75 * slow_mps / (self.speed_mps or 1), 1)
            self._steer(moved(_STILL, self._recent_mps[-1], share))

    def wait(self, towards: Point) -> None:
        """It creeps the way that it will leave."""
        self.slow_down()
        away_m = math.dist(self.point[:2], towards[:2])
        level = towards[0], towards[1], self.point[2]
        if away_m > 2 * HOLD_M:
            self.hold = len(self.ways)
            self.fly(point_along(self.point, level, HOLD_M / away_m), HOLD_M / self._step_s / 2)

    def go_to_height(self, height_m: float) -> None:
        rise_m, limits = height_m - self.point[2], self._limits
        most_mps = limits.climb_mps if rise_m > 0 else limits.descent_mps
        self.fly((*self.point[:2], height_m), min(most_mps, abs(rise_m) / self._step_s))

    def descend_to(self, height_m: float) -> None:
        self.slow_down()
        east_m, north_m, now_m = self.point
        if now_m > height_m + _TOUCHDOWN_M + _LEAST_LEG_M:
            self.fly((east_m, north_m, height_m + _TOUCHDOWN_M), self._limits.descent_mps)
        bottom_m = min(height_m, self.point[2] - _LEAST_LEG_M / 5)
        self.fly((east_m, north_m, bottom_m), self._limits.touchdown_mps)

    def keep_to(self, ahead: Sequence[Leg], slow_mps: float, for_s: float) -> int:
        """Along a sortie's legs: slower for a time, or with a hold if the speed is 0, and back up
        to their speed. Returns how many of them it has flown."""
        step_mps, path = _ALONG_SHARE * self._limits.step_mps, _Path(self._network, self, ahead)
        speed_mps = self.speed_mps
        while (speed_mps := speed_mps - step_mps) > max(slow_mps, step_mps / 4):
            path.fly(speed_mps, self._step_s)
        if slow_mps:
            path.fly(speed_mps := slow_mps, for_s)
        else:
            if self.speed_mps > step_mps:
                path.fly(step_mps / 2, self._step_s)
            self.hold = path.creep(HOLD_M / self._step_s / 2)
            speed_mps = 0
        while (speed_mps := speed_mps + step_mps) < path.booked_mps:
            path.fly(speed_mps, self._step_s)
        return path.finish_leg()


class _Path:
    """A pilot's progress along booked legs, which it never flies faster than they were booked."""

    def __init__(self, network: Network, pilot: Pilot, legs: Sequence[Leg]) -> None:
        self._ends = [network.ends(it.lane)[1] for it in legs]
        self._pilot, self._legs, self._at = pilot, legs, 0

    @property
    def booked_mps(self) -> float:
        return self._legs[self._at].speed_mps if self._at < len(self._legs) else 0.0

    def _advance(self, speed_mps: float, distance_m: float) -> float:
        """Within one leg. Returns how long it takes."""
        here, end = self._pilot.point, self._ends[self._at]
        speed_mps, left_m = min(speed_mps, self.booked_mps), math.dist(here, end)
        if left_m > distance_m + _LEAST_LEG_M:
            end, left_m = point_along(here, end, distance_m / left_m), distance_m
        else:
            self._at += 1
        self._pilot.fly(end, speed_mps)
        return left_m / speed_mps

    def fly(self, speed_mps: float, for_s: float) -> None:
        while for_s > 1e-6 and self.booked_mps:
            distance_m = max(min(speed_mps, self.booked_mps) * for_s, _LEAST_LEG_M)
            for_s -= self._advance(speed_mps, distance_m)

    def creep(self, speed_mps: float) -> int | None:
        while self.booked_mps:
            self._advance(speed_mps, HOLD_M)
            if self._pilot.ways and math.dist(*self._pilot.ways[-1].ends) >= HOLD_M / 2:
                return len(self._pilot.ways) - 1
        return None

    def finish_leg(self) -> int:
        if self.booked_mps and (not self._at or self._pilot.point != self._ends[self._at - 1]):
            self._advance(math.inf, math.inf)
        return self._at
