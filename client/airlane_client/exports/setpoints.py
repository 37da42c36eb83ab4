"""A flight as the smooth path that its aircraft follows: the booked path's moving average.

The booked path is straight between junctions, so the average, its velocity and its acceleration
all have closed forms. No value depends on the rate at which they are sampled.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import asdict
from itertools import pairwise
from typing import Any, NamedTuple

from airlane_client.exports.track import rfc3339
from airlane_core.model.aircraft import LIMIT_RANGE
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Point, Track

SETPOINTS_FORMAT = "airlane.setpoints/1"
DEFAULT_RATE_HZ = 10.0
RATE_RANGE_HZ = (0.1, 1_000.0)
MAX_SETPOINTS = 200_000

# Legs last whole microseconds, which puts speeds and the instants of change a little off.
_SLACK = 1.01
_INSTANT_US = 100
_REST: Point = (0.0, 0.0, 0.0)


class Setpoint(NamedTuple):
    """East, north and true height, as in `Track.points_m`."""

    time_us: int
    point_m: Point
    velocity_mps: Point
    acceleration_mps2: Point


def smooth_path(track: Track, rate_hz: float = DEFAULT_RATE_HZ) -> Iterator[Setpoint]:
    """Evenly spaced, from where the legs begin to the first instant at rest on the ground."""
    path = _path_of(track)
    return map(path.at, path.instants_us(rate_hz))


def to_setpoints(track: Track, rate_hz: float = DEFAULT_RATE_HZ) -> dict[str, Any]:
    """The smooth path with heights above the ground and, where known, sea level and degrees."""
    path = _path_of(track)
    instants_us = path.instants_us(rate_hz)
    if (count := path.count(rate_hz)) > MAX_SETPOINTS:
        raise InvalidInputError(
            f"at {rate_hz:g} Hz the flight has {count:,} setpoints, and the limit is "
            f"{MAX_SETPOINTS:,}; lower the rate"
        )
    rows = []
    for time_us, point, velocity, acceleration in map(path.at, instants_us):
        east_m, north_m, height_m = point
        row: dict[str, Any] = {"time_us": time_us, "east_m": east_m, "north_m": north_m}
        row["up_m"] = height_m - track.ground_under_m(point, path.legs_averaged(time_us))
        if track.has_terrain:
            row["altitude_m"] = height_m
        if track.origin:
            row["latitude_deg"], row["longitude_deg"] = track.degrees(east_m, north_m)
        rows.append(row | {"velocity_mps": [*velocity], "acceleration_mps2": [*acceleration]})
    return {
        "format": SETPOINTS_FORMAT,
        "flight": track.id,
        "rate_hz": rate_hz,
        "smoothing_s": path.period_s,
        "aircraft": asdict(path.aircraft),
        "position_tolerance_m": track.position_tolerance_m,
        "tolerance_s": track.tolerance_s,
        "setpoints": rows,
    }


def _path_of(track: Track) -> "SmoothPath":
    path = SmoothPath(track, amended=track.is_amended, starts_aloft=track.begins_aloft)
    path.require_touchdown(track.id)
    return path


class SmoothPath:
    """The setpoint at any instant.

    An aircraft in the air must take the path that it is given, so one that is `amended` is never
    refused for its accelerations. If it `starts_aloft`, its first leg is entered at speed.
    """

    def __init__(self, track: Track, *, amended: bool = False, starts_aloft: bool = False) -> None:
        # On a network with no limits, one that a trip leaves unstated is the highest there is.
        if track.aircraft is None or track.aircraft.accel_mps2 >= LIMIT_RANGE[1]:
            raise RefusedError(
                f"flight {track.id} was planned for a point that turns in an instant, so it has "
                "no smooth path: its network has no aircraft limits, and its trip stated no "
                "acceleration"
            )
        self.aircraft = track.aircraft
        self._half_us = math.floor(self.aircraft.smoothing_s * US_PER_S / 2)
        self.period_s = 2 * self._half_us / US_PER_S
        self._points = track.points_m
        self._times_us = [track.legs[0].entry_us, *(leg.exit_us for leg in track.legs)]
        # Indexed by the number of junctions passed, so rest comes first and last.
        self._velocities = [
            _REST,
            *(
                _rate(start, end, (leg.exit_us - leg.entry_us) / US_PER_S)
                for leg, start, end in track.segments()
            ),
            _REST,
        ]
        if starts_aloft:
            self._velocities[0] = self._velocities[1]
        if not amended:
            self._check_flyable(track.id)
        # When it begins to move, which is before the launch time.
        self.start_us = self._times_us[0] - self._half_us

    def require_touchdown(self, flight_id: str) -> None:
        """The authority checked the plan, but a flight that was ended early has lost its end."""
        aircraft = self.aircraft
        if math.hypot(*self._velocities[-2]) > aircraft.touchdown_mps * _SLACK:
            raise RefusedError(
                f"flight {flight_id} does not end with a touchdown at {aircraft.touchdown_mps:g} "
                "m/s or less, so it has no smooth path; was it ended early?"
            )

    def _check_flyable(self, flight_id: str) -> None:
        self.require_touchdown(flight_id)
        aircraft, half_us = self.aircraft, self._half_us
        edges_us = sorted(at_us + side for at_us in self._times_us for side in (-half_us, half_us))
        for from_us, until_us in pairwise(edges_us):
            accel_mps2 = math.hypot(*self.at(from_us).acceleration_mps2)
            if until_us - from_us > _INSTANT_US and accel_mps2 > aircraft.accel_mps2 * _SLACK:
                raise RefusedError(
                    f"flight {flight_id} needs {accel_mps2:.2f} m/s² at {rfc3339(from_us)}, and "
                    f"its aircraft has {aircraft.accel_mps2:g}"
                )

    def count(self, rate_hz: float) -> int:
        span_us = self._times_us[-1] - self._times_us[0] + 2 * self._half_us
        return math.ceil(span_us * rate_hz / US_PER_S) + 1

    def instants_us(self, rate_hz: float) -> Iterator[int]:
        least_hz, most_hz = RATE_RANGE_HZ
        if not least_hz <= rate_hz <= most_hz:
            raise InvalidInputError(
                f"the rate must be {least_hz:g} to {most_hz:,g} Hz, not {rate_hz}"
            )
        steps = range(self.count(rate_hz))
        return (self.start_us + round(step * US_PER_S / rate_hz) for step in steps)

    def _passed(self, time_us: int) -> tuple[int, int]:
        """How many junctions are behind at each end of the period round this time."""
        times_us, half_us = self._times_us, self._half_us
        return bisect_right(times_us, time_us - half_us), bisect_right(times_us, time_us + half_us)

    def legs_averaged(self, time_us: int) -> range:
        early, late = self._passed(time_us)
        legs = len(self._points) - 1
        return range(min(max(early - 1, 0), legs - 1), min(max(late, 1), legs))

    def at(self, time_us: int) -> Setpoint:
        """The line flown as the period opens, plus a parabola for each change within it."""
        early, late = self._passed(time_us)
        anchor = max(early - 1, 0)
        since_s = (time_us - self._times_us[anchor]) / US_PER_S
        velocity = self._velocities[early]
        point = _plus(self._points[anchor], velocity, since_s)
        for junction in range(early, late):
            before, after = self._velocities[junction : junction + 2]
            acceleration = _rate(before, after, self.period_s)
            felt_s = (time_us + self._half_us - self._times_us[junction]) / US_PER_S
            point = _plus(point, acceleration, felt_s * felt_s / 2)
            velocity = _plus(velocity, acceleration, felt_s)
        acceleration = _rate(self._velocities[early], self._velocities[late], self.period_s)
        return Setpoint(time_us, point, velocity, acceleration)


def _rate(before: Point, after: Point, seconds: float) -> Point:
    return (
        (after[0] - before[0]) / seconds,
        (after[1] - before[1]) / seconds,
        (after[2] - before[2]) / seconds,
    )


def _plus(base: Point, rate: Point, factor: float) -> Point:
    return base[0] + rate[0] * factor, base[1] + rate[1] * factor, base[2] + rate[2] * factor
