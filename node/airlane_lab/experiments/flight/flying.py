"""One flight in the model, from pad to pad, along the product's setpoints."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from airlane_client.exports.setpoints import Setpoint, smooth_path
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_lab.experiments.flight.air import Air
from airlane_lab.experiments.flight.autopilot import Autopilot
from airlane_lab.experiments.flight.navigation import Navigator
from airlane_lab.experiments.flight.quadrotor import STEP_HZ, Quadrotor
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
            surface_m = _surface_m(track, state.point_m, setpoint.time_us)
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


def _surface_m(track: Track, point: Point, time_us: int) -> float:
    is_leaving = 2 * time_us < track.legs[0].entry_us + track.legs[-1].exit_us
    pad = track.points_m[0 if is_leaving else -1]
    if math.dist(point[:2], pad[:2]) <= _PAD_REACH_M:
        return pad[2]
    return ground_under_m(track, point[0], point[1], time_us)
