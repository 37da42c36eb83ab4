"""The flight experiment, and JSBSim's units and frames as the lab reads them."""

import math
import random
import sys
from dataclasses import replace

import numpy as np
import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_lab.experiments.flight import study
from airlane_lab.experiments.flight.flying import Air, Navigator, fly, gust_scales
from airlane_lab.experiments.flight.quadrotor import STEP_HZ, Command, Quadrotor, State
from airlane_lab.experiments.flight.study import approaches, booked_path, choose_sample
from airlane_node.layout.grid import grid_network
from support.hillside import RULES, hillside, hillside_track

pytest.importorskip("jsbsim")

S = 1_000_000
SMALL = study.Size(requests=8, closest_pairs=1, flown=2, halvings=2)
STILL = (0.0, 0.0, 0.0)


def aloft():
    aircraft = Quadrotor((100, 200, 50))
    aircraft.set_ground(0)
    aircraft.fly(Command(STILL, 0.41), 2 * STEP_HZ)
    return aircraft


def test_the_model_stands_on_its_pad_and_falls_in_metres_and_seconds():
    aircraft = Quadrotor((100, 200, 50))
    aircraft.fly(Command(STILL, 0), STEP_HZ)
    assert aircraft.state().on_ground
    assert aircraft.state().point_m == pytest.approx((100, 200, 50), abs=0.05)
    aircraft.set_ground(0)
    aircraft.fly(Command(STILL, 0), STEP_HZ)
    assert aircraft.state().point_m[2] == pytest.approx(50 - 9.8 / 2, abs=0.3)


@pytest.mark.parametrize(("rates", "axis", "sign"), [((0.3, 0, 0), 0, 1), ((0, 0.3, 0), 1, -1)])
def test_a_roll_to_the_right_goes_east_and_a_raised_nose_goes_south(rates, axis, sign):
    aircraft = aloft()
    aircraft.fly(Command(rates, 0.45), STEP_HZ)
    before = aircraft.state()
    assert before.attitude_rad == pytest.approx(rates, abs=0.03)
    aircraft.fly(Command(STILL, 0.45), STEP_HZ // 10)
    after = aircraft.state()
    assert sign * before.velocity_mps[axis] > 1
    mean_mps = np.mean([before.velocity_mps, after.velocity_mps], axis=0)
    assert np.subtract(after.point_m, before.point_m) * 10 == pytest.approx(mean_mps, abs=0.03)


def test_the_wind_pushes_it_with_the_drag_in_the_models_files():
    aircraft = aloft()
    aircraft.set_air((12, -16, aircraft.state().velocity_mps[2]))
    aircraft.fly(Command(STILL, 0.41), STEP_HZ // 4)
    drag_mps2 = 1.22 / 2 * 20**2 * 0.016129 / 1.4
    expected_mps = (0.6 * drag_mps2 / 4, -0.8 * drag_mps2 / 4)
    assert aircraft.state().velocity_mps[:2] == pytest.approx(expected_mps, rel=0.1)


def test_gusts_and_navigation_errors_have_their_stated_sizes():
    air, navigator = Air((6, 0), 5, random.Random(1)), Navigator(30, random.Random(1))
    met_mps = np.array([air.step((0, 12, 0), 60) for _ in range(5_000)])
    assert met_mps.mean(axis=0) == pytest.approx((6, 0, 0), abs=0.1)
    assert met_mps.std(axis=0) == pytest.approx(gust_scales(6, 60)[0], rel=0.06)
    assert gust_scales(6, 60)[0] == pytest.approx((0.92, 0.92, 0.6), abs=0.01)
    still = State(STILL, STILL, STILL, False)
    errors_m = np.array([navigator.sense(still).point_m for _ in range(5_000)])
    assert np.mean(np.hypot(*errors_m.T[:2]) <= 3) == pytest.approx(0.95, abs=0.015)
    assert np.mean(abs(errors_m[:, 2]) <= 3) == pytest.approx(0.95, abs=0.015)


def test_a_flight_over_a_hill_lands_on_its_pad_and_is_the_same_every_time():
    track = hillside_track()
    sortie = fly(track, (0, 6), random.Random(1))
    assert sortie == fly(track, (0, 6), random.Random(1))
    assert math.dist(sortie.true_m[-1], track.points_m[-1]) < 4
    assert sortie.true_m[-1][2] == pytest.approx(track.points_m[-1][2], abs=0.05)


def test_the_sample_holds_the_closest_pair_even_if_one_of_them_stands_on_its_pad():
    tracks = [hillside_track(launch_us=at_s * S) for at_s in (100, 160, 230, 235, 300, 900)]
    assert choose_sample(tracks, 1, 2, seed=1) == tracks[2:4]
    assert len(choose_sample(tracks, 1, 5, seed=1)) == 5
    distances_m = [
        next(approaches([booked_path(replace(it, pad_dwell_s=dwell_s), S) for it in tracks[2:4]]))[
            0
        ]
        for dwell_s in (0, 10)
    ]
    assert distances_m[1] == 0 < distances_m[0]


def test_aircraft_that_fly_too_close_fail_although_they_conform():
    tracks = [hillside_track(launch_us=at_s * S) for at_s in (100, 102)]
    outcome = study.fly_sample(RULES, tracks, 6, 1)
    assert outcome.conforming_share >= 0.99
    assert outcome.least_distance_m < 10 and not outcome.holds


def test_the_targets_hold_in_a_breeze_and_fail_in_a_gale():
    found = study.run(hillside(), 1, 6, SMALL._replace(halvings=3)).document
    assert (found["wind_mps"], found["flown"]) == (6, 2)
    assert found["conforming_share"] >= 0.99 and found["least_distance_m"] >= 10
    assert 6 <= found["holds_to_wind_mps"] < found["fails_at_wind_mps"]
    assert found["winds"][-1]["conforming_share"] < 0.99


def test_what_cannot_be_flown_is_refused(monkeypatch):
    with pytest.raises(InvalidInputError, match="no aircraft limits"):
        study.run(grid_network(2, 2), 1, 6, SMALL)
    with pytest.raises(InvalidInputError, match="wind must be"):
        study.run(hillside(), 1, math.nan, SMALL)
    monkeypatch.setitem(sys.modules, "jsbsim", None)
    with pytest.raises(InvalidInputError, match=r"airlane\[flight\]"):
        study.run(hillside(), 1, 6, SMALL)
