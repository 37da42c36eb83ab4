"""The smooth path, against an average taken by brute force."""

import json
import math
import random
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
import pytest
from pyproj import Geod

from airlane_client.exports.setpoints import MAX_SETPOINTS, smooth_path, to_setpoints
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import Leg
from airlane_core.model.track import Track
from support.hillside import hill_m, hillside_track

LAUNCH_US = 1_800_000_000_000_001


def random_track(rng):
    """Any two of its velocities differ by a step at most. Many legs are shorter than the period."""
    aircraft = AircraftLimits(accel_mps2=rng.uniform(1, 5), rounding_m=rng.uniform(0.5, 2))
    top_mps = aircraft.step_mps / 2 / math.sqrt(3)
    velocities = [[rng.uniform(-top_mps, top_mps) for _ in range(3)] for _ in range(12)]
    velocities.append([0, 0, -0.6])
    spans_us = [rng.randint(50_000, rng.choice([500_000, 6_000_000])) for _ in velocities]
    moves = np.array(velocities) * np.array(spans_us)[:, None] / 1e6
    points = np.cumsum([[5_000, -9_000, 0], *moves], axis=0)
    times = pairwise(accumulate(spans_us, initial=LAUNCH_US))
    legs = [Leg("l", *span, math.hypot(*it)) for span, it in zip(times, velocities, strict=True)]
    points_m = tuple(map(tuple, points.tolist()))
    return Track("f1", tuple(legs), points_m, None, 10, 0.5, aircraft=aircraft)


def booked_m(track, times_s):
    knots_s = [0, *((leg.exit_us - track.legs[0].entry_us) / 1e6 for leg in track.legs)]
    return np.stack([np.interp(times_s, knots_s, axis) for axis in np.array(track.points_m).T], -1)


@pytest.mark.parametrize("seed", range(20))
def test_setpoints_are_the_moving_average_and_keep_within_the_aircrafts_limits(seed):
    track = random_track(random.Random(seed))
    aircraft, path = track.aircraft, list(smooth_path(track, 7))
    times_s = np.array([it.time_us - LAUNCH_US for it in path]) / 1e6
    points, velocities, accelerations = (np.array([it[n] for it in path]) for n in (1, 2, 3))
    period_s = aircraft.smoothing_s
    offsets_s = ((np.arange(1_000) + 0.5) / 1_000 - 0.5) * period_s

    def velocity_mps(at_s):
        ends = booked_m(track, at_s + period_s / 2) - booked_m(track, at_s - period_s / 2)
        return ends / period_s

    averages = booked_m(track, times_s[:, None] + offsets_s).mean(axis=1)
    assert points == pytest.approx(averages, abs=1e-4, rel=0)
    assert velocities == pytest.approx(velocity_mps(times_s), abs=1e-4)
    changes = (velocity_mps(times_s + 2e-5) - velocity_mps(times_s + 1e-5)) / 1e-5
    assert accelerations == pytest.approx(changes, abs=1e-3)
    assert np.linalg.norm(accelerations, axis=1).max() <= aircraft.accel_mps2
    assert np.linalg.norm(points - booked_m(track, times_s), axis=1).max() <= aircraft.rounding_m


@pytest.mark.parametrize("rate_hz", [0.1, 3, 10, 50])
def test_the_path_goes_evenly_from_rest_on_one_pad_to_rest_on_the_other(rate_hz):
    track = hillside_track()
    path = list(smooth_path(track, rate_hz))
    assert path[0][:3] == (track.legs[0].entry_us - 1_000_000, track.points_m[0], (0, 0, 0))
    assert path[-1][1:] == (track.points_m[-1], (0, 0, 0), (0, 0, 0))
    assert path[-2].time_us < track.legs[-1].exit_us + 1_000_000 <= path[-1].time_us
    assert all(abs(b.time_us - a.time_us - 1e6 / rate_hz) < 1 for a, b in pairwise(path))


def test_over_terrain_a_setpoint_has_both_heights_and_its_degrees():
    track = hillside_track()
    document = json.loads(json.dumps(to_setpoints(track), allow_nan=False))
    assert (document["rate_hz"], document["smoothing_s"]) == (10, 2)
    for row in document["setpoints"]:
        assert row["altitude_m"] - row["up_m"] == pytest.approx(hill_m(row["east_m"]), abs=0.3)
        _, _, range_m = Geod(ellps="WGS84").inv(
            -111.89, 40.76, row["longitude_deg"], row["latitude_deg"]
        )
        assert range_m == pytest.approx(math.hypot(row["east_m"], row["north_m"]), abs=0.001)
    assert [document["setpoints"][at]["up_m"] for at in (0, -1)] == [0, 0]


def test_what_is_not_known_is_left_out():
    row = to_setpoints(replace(hillside_track(terrain=False), origin=None))["setpoints"][200]
    assert [*row] == ["time_us", "east_m", "north_m", "up_m", "velocity_mps", "acceleration_mps2"]


@pytest.mark.parametrize("rate_hz", [0, -1, 0.09, 1_001, math.nan, math.inf])
def test_a_rate_out_of_range_is_refused(rate_hz):
    with pytest.raises(InvalidInputError, match=r"0\.1 to 1,000 Hz"):
        to_setpoints(hillside_track(), rate_hz)


def test_too_many_setpoints_are_refused():
    slow = hillside_track(share=0.45)
    with pytest.raises(InvalidInputError, match=f"the limit is {MAX_SETPOINTS:,}; lower the rate"):
        to_setpoints(slow, 1_000)


def test_a_flight_that_cannot_be_flown_has_no_setpoints():
    track = hillside_track(terrain=False)
    for unlimited in (None, AircraftLimits(accel_mps2=1_000)):
        with pytest.raises(RefusedError, match="no aircraft limits"):
            to_setpoints(replace(track, aircraft=unlimited))
    with pytest.raises(RefusedError, match="ended early"):
        to_setpoints(replace(track, legs=track.legs[:4], points_m=track.points_m[:5]))
    with pytest.raises(RefusedError, match=r"needs \d\.\d\d m/s² .* has 0.5"):
        to_setpoints(replace(track, aircraft=AircraftLimits(accel_mps2=0.5)))
