import math
import random

import pytest

from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_node.scheduling.wind import Aircraft, Wind, ground_speed_range
from support.oracle import make_network

EAST, UP = (100, 0, 0), (0, 0, 100)


def lane_to(end, limits=(3.0, 25.0)):
    return make_network({"a": (0, 0, 0), "b": end}, ["ab"], speeds=limits)


@pytest.mark.parametrize(
    ("end", "aircraft", "wind", "expected"),
    [
        (EAST, Aircraft(10, 20), None, (10, 20)),
        (EAST, Aircraft(10, 20), Wind(-5, 0), (5, 15)),
        (EAST, Aircraft(10, 20), Wind(8, 0), (18, 25)),
        (EAST, Aircraft(0, 20), Wind(8, 0), (3, 25)),
        (EAST, Aircraft(13, 20), Wind(0, 12), (5, 16)),
        (EAST, Aircraft(10, 20), Wind(20, 0), (3, 10)),
        (EAST, Aircraft(0, 10), Wind(-8, 0), None),
        (EAST, Aircraft(0, 10), Wind(9, 11), None),
        (EAST, Aircraft(0, 4), Wind(30, 0), None),
        (EAST, Aircraft(26, 40), None, None),
        (UP, Aircraft(26, 40), None, (3, 25)),
        ((0, 0, -100), Aircraft(12, 13), Wind(3, 4), (3, 12)),
        (UP, Aircraft(0, 13), Wind(13, 0), None),
    ],
)
def test_wind_triangles_worked_by_hand(end, aircraft, wind, expected):
    assert ground_speed_range(lane_to(end), "ab", aircraft, wind) == expected


def test_the_range_is_the_fastest_run_of_ground_speeds_whose_airspeed_the_aircraft_can_hold():
    rng, step_mps, refused = random.Random(1), 0.05, 0
    speeds = [3 + step_mps * step for step in range(441)]
    for _ in range(400):
        end = [rng.uniform(-99, 99) for _ in range(3)]
        wind = Wind(rng.uniform(-20, 20), rng.uniform(-20, 20))
        low_mps = rng.choice([0, rng.uniform(0, 18)])
        aircraft = Aircraft(low_mps, low_mps + rng.uniform(3, 15))
        if math.degrees(math.atan2(abs(end[2]), math.hypot(*end[:2]))) >= 60:
            low_mps = 0
        air = (wind.east_mps, wind.north_mps, 0)
        run = []
        for speed in reversed(speeds):
            airspeed = math.dist([speed * axis / math.hypot(*end) for axis in end], air)
            if low_mps <= airspeed <= aircraft.max_airspeed_mps:
                run.append(speed)
            elif run:
                break
        found = ground_speed_range(lane_to(end), "ab", aircraft, wind)
        assert found == (pytest.approx((run[-1], run[0]), abs=step_mps) if run else None)
        refused += found is None
    assert 50 < refused < 350


@pytest.mark.parametrize(
    "pair", [(math.nan, 0), (0, math.inf), (1e308, 1e308), (math.inf, math.nan)]
)
def test_an_impossible_wind_is_refused(pair):
    with pytest.raises(InvalidInputError, match="wind must be finite"):
        Wind(*pair)


@pytest.mark.parametrize("pair", [(0, 0), (-1, 5), (9, 5), (math.nan, 5), (0, math.inf)])
def test_an_impossible_aircraft_is_refused(pair):
    with pytest.raises(InvalidInputError, match="maximum airspeed"):
        Aircraft(*pair)


def test_an_unknown_lane_is_refused():
    with pytest.raises(NotFoundError, match="no lane 'zz'"):
        ground_speed_range(lane_to(EAST), "zz", Aircraft(0, 9), None)
