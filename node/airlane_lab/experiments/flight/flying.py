"""One flight in the model, along the product's setpoints, with gusts and navigation errors."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from airlane_client.exports.setpoints import Setpoint, smooth_path
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_core.readers.units import FOOT_M
from airlane_lab.experiments.flight.autopilot import Autopilot
from airlane_lab.experiments.flight.quadrotor import STEP_HZ, Quadrotor, State
from airlane_node.airspace.deviation import ground_under_m
from airlane_node.airspace.network import Point

CONTROL_HZ = 40
FIX_HZ = 4
# An aircraft that believes itself lower than it is descends until it touches the ground.
_GROUND_SEARCH_S = 30
# Once it has been this far above its pad, the next touch of the ground ends the flight.
_AIRBORNE_M = 1.0
# A pad may be on a roof, which is taken to reach this far.
_PAD_REACH_M = 15.0
_REST: Point = (0.0, 0.0, 0.0)
# The model of gusts holds between these heights.
_LOWEST_M, _HIGHEST_M = 10 * FOOT_M, 1_000 * FOOT_M
# Even an aircraft that drifts with the wind does not stay in one eddy for ever.
_LEAST_AIRSPEED_MPS = 1.0
# separation_m budgets 3 m of navigation error for each aircraft. These put 95% of the errors
# within that on the map, and 95% within it in height.
DRIFT_M = (3 / 2.448, 3 / 2.448, 3 / 1.96)
DRIFT_TIME_S = 60.0
POSITION_JITTER_M = 0.1
VELOCITY_JITTER_MPS = 0.1


@dataclass(slots=True)
class FlightLog:
    """Fixes at FIX_HZ, in true heights."""

    times_us: list[int] = field(default_factory=list)
    true_m: list[Point] = field(default_factory=list)
    # What the aircraft believed, and so would have sent as telemetry.
    reported_m: list[Point] = field(default_factory=list)
    air_mps: list[Point] = field(default_factory=list)


def fly(track: Track, wind_mps: tuple[float, float], rng: random.Random) -> FlightLog:
    """An aircraft that meets the ground stays there, and goes on reporting while it is due."""
    aircraft, air = Quadrotor(track.points_m[0]), Air(wind_mps, 1 / CONTROL_HZ, rng)
    autopilot, navigator = Autopilot(1 / CONTROL_HZ), Navigator(1 / CONTROL_HZ, rng)
    log, state, surface_m = FlightLog(), aircraft.state(), track.points_m[0][2]
    has_left = is_down = False
    for tick, (setpoint, is_booked) in enumerate(_setpoints(track)):
        sensed = navigator.sense(state)
        air_mps = air.step(state.velocity_mps, state.point_m[2] - surface_m)
        if tick % (CONTROL_HZ // FIX_HZ) == 0:
            log.times_us.append(setpoint.time_us)
            log.true_m.append(state.point_m)
            log.reported_m.append(sensed.point_m)
            log.air_mps.append(air_mps)
            if is_down and not is_booked:
                break
            surface_m = surface_under_m(track, state.point_m, setpoint.time_us)
            aircraft.set_ground(surface_m)
        if not is_down:
            aircraft.set_air(air_mps)
            aircraft.fly(autopilot.steer(setpoint, sensed), STEP_HZ // CONTROL_HZ)
            state = aircraft.state()
            has_left = has_left or state.point_m[2] > track.points_m[0][2] + _AIRBORNE_M
            is_down = has_left and state.on_ground
    return log


def _setpoints(track: Track) -> Iterator[tuple[Setpoint, bool]]:
    """The product's setpoints, marked True, and then a descent at the landing's own speed."""
    for last in smooth_path(track, CONTROL_HZ):
        yield last, True
    east_m, north_m, height_m = last.point_m
    sink_mps = track.legs[-1].speed_mps
    for tick in range(1, _GROUND_SEARCH_S * CONTROL_HZ):
        point = east_m, north_m, height_m - sink_mps * tick / CONTROL_HZ
        time_us = last.time_us + tick * US_PER_S // CONTROL_HZ
        yield Setpoint(time_us, point, (0.0, 0.0, -sink_mps), _REST), False


def surface_under_m(track: Track, point: Point, time_us: int) -> float:
    is_leaving = 2 * time_us < track.legs[0].entry_us + track.legs[-1].exit_us
    pad = track.points_m[0 if is_leaving else -1]
    if math.dist(point[:2], pad[:2]) <= _PAD_REACH_M:
        return pad[2]
    return ground_under_m(track, point[0], point[1], time_us)


def gust_scales(wind_mps: float, up_m: float) -> tuple[Point, Point]:
    """East, north and up: the gusts' standard deviations in m/s, and their lengths in metres."""
    up_m = min(max(up_m, _LOWEST_M), _HIGHEST_M)
    squash = 0.177 + 0.823 * up_m / _HIGHEST_M
    upward_mps = wind_mps / 10
    level_mps, level_m = upward_mps / math.pow(squash, 0.4), up_m / math.pow(squash, 1.2)
    # Across the flight path, gusts change in about half the model's length. Using that on every
    # axis makes them quicker, and so harder to follow.
    return (level_mps, level_mps, upward_mps), (level_m / 2, level_m / 2, up_m / 2)


class Air:
    """A steady `wind_mps`, east and north, with the gusts of Dryden's model for low altitudes.

    JSBSim has that model too, but takes the height from sea level, which is wrong over terrain.
    """

    def __init__(self, wind_mps: tuple[float, float], step_s: float, rng: random.Random) -> None:
        self._mean_mps = (*wind_mps, 0.0)
        self._wind_mps, self._step_s, self._gauss = math.hypot(*wind_mps), step_s, rng.gauss
        # In standard deviations.
        self._gusts = [rng.gauss(0, 1) for _ in range(3)]

    def step(self, velocity_mps: Point, up_m: float) -> Point:
        """The air's velocity, one step later, round an aircraft this far above the ground."""
        airspeed_mps = max(math.dist(velocity_mps, self._mean_mps), _LEAST_AIRSPEED_MPS)
        sizes_mps, lengths_m = gust_scales(self._wind_mps, up_m)
        air = [*self._mean_mps]
        for axis in range(3):
            kept = math.exp(-airspeed_mps * self._step_s / lengths_m[axis])
            self._gusts[axis] = kept * self._gusts[axis] + self._gauss(0, math.sqrt(1 - kept**2))
            air[axis] += sizes_mps[axis] * self._gusts[axis]
        return air[0], air[1], air[2]


class Navigator:
    """Adds satellite navigation's errors to the truth. Each `sense` is `step_s` after the last."""

    def __init__(self, step_s: float, rng: random.Random) -> None:
        self._gauss = rng.gauss
        self._kept = math.exp(-step_s / DRIFT_TIME_S)
        self._steps_m = [size_m * math.sqrt(1 - self._kept**2) for size_m in DRIFT_M]
        self._drifts_m = [rng.gauss(0, size_m) for size_m in DRIFT_M]

    def sense(self, true: State) -> State:
        gauss, drifts_m = self._gauss, self._drifts_m
        point, velocity = [*true.point_m], [*true.velocity_mps]
        for axis in range(3):
            drifts_m[axis] = self._kept * drifts_m[axis] + gauss(0, self._steps_m[axis])
            point[axis] += drifts_m[axis] + gauss(0, POSITION_JITTER_M)
            velocity[axis] += gauss(0, VELOCITY_JITTER_MPS)
        return true._replace(
            point_m=(point[0], point[1], point[2]),
            velocity_mps=(velocity[0], velocity[1], velocity[2]),
        )
