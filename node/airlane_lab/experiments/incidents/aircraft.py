"""One aircraft's true position: its setpoints, its errors in following them, and its faults."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airlane_core.model.legs import US_PER_S, Leg, Point
from airlane_node.airspace.network import Network
from airlane_node.scheduling.amendments import moved

STEP_S = 0.5
STEP_US = round(STEP_S * US_PER_S)
_STILL: Point = (0.0, 0.0, 0.0)
_BRAKING_MPS2 = 3.0
# Its tracking error is two waves on each axis, of these sizes and of periods in this range.
_ERROR_M, _ERROR_PERIODS_S = (0.7, 0.7, 0.4), (15.0, 60.0)
# How it gets back to its setpoint once it is away from it.
_RETURN_MPS, _RETURN_MPS2, _RETURN_S = 4.0, 2.0, 3.0
# With no link, it waits this long before its failsafe begins.
FAILSAFE_US = US_PER_S
_DESCENT_MPS = 1.5
_AVERAGED = 8
_FADE_US = 5 * US_PER_S


class Setpoints:
    """The moving average of some legs. Those that begin in the air are taken to go back in line."""

    def __init__(self, network: Network, legs: Sequence[Leg]) -> None:
        assert network.aircraft
        self.legs, period_us = tuple(legs), network.aircraft.smoothing_s * US_PER_S
        self.launch_us, self.land_us = legs[0].entry_us, legs[-1].exit_us
        knots_us = [0, *(it.exit_us - self.launch_us for it in legs)]
        points = [network.ends(legs[0].lane)[0], *(network.ends(it.lane)[1] for it in legs)]
        if points[0][:2] != points[1][:2]:
            knots_us.insert(0, -knots_us[1])
            points.insert(0, moved(points[0], moved(points[1], points[0], -1), -1))
        self._first_us = -math.ceil(period_us)
        times_us = np.arange(self._first_us, knots_us[-1] + period_us + STEP_US, STEP_US)
        near_us = times_us[:, None] + ((np.arange(_AVERAGED) + 0.5) / _AVERAGED - 0.5) * period_us
        axes = [np.interp(near_us, knots_us, it).mean(axis=1) for it in zip(*points, strict=True)]
        self._points: list[Point] = list(map(tuple, np.transpose(axes).tolist()))

    def at(self, time_us: float) -> Point:
        steps = max((time_us - self.launch_us - self._first_us) / STEP_US, 0)
        at = min(int(steps), len(self._points) - 2)
        (x, y, z), (to_x, to_y, to_z), part = *self._points[at : at + 2], min(steps - at, 1)
        return x + part * (to_x - x), y + part * (to_y - y), z + part * (to_z - z)


@dataclass
class Fault:
    """While it lasts, the aircraft takes up no new path."""

    kind: str
    from_us: int
    until_us: float
    # How fast it moves along its path, as a share of its plan.
    pace: float = 1.0
    drift_mps: Point = _STILL
    is_silent: bool = False
    comes_down: bool = False


class Aircraft:
    def __init__(self, network: Network, legs: Sequence[Leg], rng: random.Random) -> None:
        self._network, self.path = network, Setpoints(network, legs)
        self._waves = [
            (axis, size_m, math.tau / rng.uniform(*_ERROR_PERIODS_S), rng.uniform(0, math.tau))
            for axis, size_m in enumerate(_ERROR_M)
            for _ in range(2)
        ]
        # How far behind its path it is, how fast it moves along it, and how far off it.
        self.late_us, self._pace = 0.0, 1.0
        self._off_m, self._off_mps = _STILL, _STILL
        self.fault: Fault | None = None
        self.point, self.velocity_mps = self.path.at(0), _STILL
        self.has_launched = self.is_down = False
        # Where it truly was at each step since it launched, and the time of the first.
        self.flown: list[Point] = []
        self.first_us = 0

    def is_faulty(self, now_us: int) -> bool:
        return self.fault is not None and now_us < self.fault.until_us

    def is_silent(self, now_us: int) -> bool:
        return bool(self.fault and self.fault.is_silent and self.is_faulty(now_us))

    def take_up(self, legs: Sequence[Leg], now_us: int) -> None:
        """It flies from where it is to its new setpoint, and does not jump."""
        path = Setpoints(self._network, legs)
        here = moved(self.path.at(now_us - self.late_us), self._off_m, 1)
        ahead_m = self.path.at(now_us - self.late_us + self._pace * STEP_US)
        ahead_m = moved(moved(ahead_m, self._off_m, 1), self._off_mps, STEP_S)
        self._off_m = moved(here, path.at(now_us), -1)
        change_m = moved(moved(ahead_m, path.at(now_us + STEP_US), -1), self._off_m, -1)
        self._off_mps = moved(_STILL, change_m, 1 / STEP_S)
        self.path, self.late_us, self._pace = path, 0.0, 1.0

    def step(self, now_us: int) -> None:
        """To this time, from one step before."""
        if not self.has_launched and now_us < self.path.launch_us:
            return
        fault = self.fault if self.is_faulty(now_us) else None
        if fault and fault.is_silent and now_us < fault.from_us + FAILSAFE_US:
            fault = None
        if fault or self._pace != 1 or self._off_m != _STILL:
            self._depart(fault, now_us)
        due_us = now_us - self.late_us
        point = list(moved(self.path.at(due_us), self._off_m, 1))
        # The error fades near the pads, as it does where an aircraft is guided down to a mark.
        share = min(len(self.flown) * STEP_US, self.path.land_us - due_us, _FADE_US) / _FADE_US
        for axis, size_m, rate, phase in self._waves if share > 0 else ():
            point[axis] += share * size_m * math.sin(rate * now_us / US_PER_S + phase)
        before, self.point = self.point, (point[0], point[1], point[2])
        self.velocity_mps = moved(_STILL, moved(self.point, before, -1), 1 / STEP_S)
        if not self.has_launched:
            self.has_launched, self.first_us = True, now_us
        self.flown.append(self.point)
        self.is_down = due_us >= self.path.land_us and math.hypot(*self._off_m) < 1
        if fault and self._network.chart:
            self.is_down |= point[2] < self._network.chart.ground_m(*self.point[:2])

    def _depart(self, fault: Fault | None, now_us: int) -> None:
        due_us = now_us - self.late_us
        planned_m = math.dist(self.path.at(due_us), self.path.at(due_us - STEP_US))
        most = _BRAKING_MPS2 * STEP_S / max(planned_m / STEP_S, 1)
        wanted = fault.pace if fault else 1.0
        pace = self._pace + min(max(wanted - self._pace, -most), most)
        self.late_us += (1 - (pace + self._pace) / 2) * STEP_US
        self._pace = pace
        if fault and fault.comes_down:
            wanted_mps = 0.0, 0.0, -_DESCENT_MPS * (pace == 0)
        elif fault and fault.drift_mps != _STILL:
            wanted_mps = fault.drift_mps
        else:
            off_m = math.hypot(*self._off_m)
            if off_m < 0.05 and math.hypot(*self._off_mps) < 0.05:
                self._off_m = self._off_mps = _STILL
                return
            wanted_mps = moved(_STILL, self._off_m, -min(1 / _RETURN_S, _RETURN_MPS / (off_m or 1)))
        change_mps = moved(wanted_mps, self._off_mps, -1)
        share = min(_RETURN_MPS2 * STEP_S / (math.hypot(*change_mps) or 1), 1)
        self._off_mps = moved(self._off_mps, change_mps, share)
        self._off_m = moved(self._off_m, self._off_mps, STEP_S)
