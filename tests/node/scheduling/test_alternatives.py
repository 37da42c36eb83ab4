import math
import random
from dataclasses import replace

import pytest

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.network import Network, Rules
from airlane_node.airspace.routing import check_route
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.plan import plan_at_cruise
from airlane_node.scheduling.wind import Aircraft, Wind, ground_speed_range
from support.oracle import all_routes, make_network, random_network

POINTS = {"a": (0, 0), "z": (400, 0), "n": (200, 100), "s": (200, -150)}
NETWORK = make_network(POINTS, ["az", "an", "nz", "as", "sz"], "az")
DIRECT, NORTH, SOUTH = ("az",), ("an", "nz"), ("as", "sz")
PLANNER = Planner(NETWORK)


def routes(**request):
    return [plan.lanes for plan in PLANNER.candidates("a", "z", **request)]


def speeds(**request):
    return [plan.speeds_mps[0] for plan in PLANNER.candidates("a", "z", **request)]


def test_by_default_there_is_one_plan_on_the_shortest_route():
    assert PLANNER.candidates("a", "z", cruise_mps=12) == [plan_at_cruise(NETWORK, DIRECT, 12)]


def test_routes_come_shortest_first_within_the_range_and_round_avoided_lanes():
    assert routes(max_routes=8) == [DIRECT, NORTH, SOUTH]
    assert routes(max_routes=2) == [DIRECT, NORTH]
    assert routes(max_routes=8, max_length_m=450) == [DIRECT, NORTH]
    assert routes(max_routes=8, max_length_m=400) == [DIRECT]
    assert routes(max_routes=8, avoid={"az", "nz", "gone"}) == [SOUTH]


def test_the_cruise_speed_is_clamped_to_the_lane_and_the_aircraft():
    assert speeds() == speeds(cruise_mps=1e308) == [25]
    assert speeds(aircraft=Aircraft(0, 20), wind=Wind(-6, 0)) == [14]
    assert speeds(cruise_mps=8, aircraft=Aircraft(10, 20), wind=Wind(3, 0)) == [13]


def test_speeds_vary_above_the_cruise_only_if_the_aircraft_is_known_to_manage_it():
    unknown = speeds(cruise_mps=15, vary_speed=True)
    known = speeds(cruise_mps=15, vary_speed=True, aircraft=Aircraft(0, 20))
    assert unknown[0] == known[0] == 15
    assert min(unknown) < max(unknown) == 15 < max(known) <= 20
    assert speeds(vary_speed=True, aircraft=Aircraft(15, 15)) == [15]


def test_on_any_network_every_plan_can_be_flown_and_none_is_refused_that_could_be():
    planned = 0
    for seed in range(400):
        rng = random.Random(seed)
        points = {name: tuple(rng.uniform(0, 200) for _ in range(3)) for name in "abcdef"}
        drawn = random_network(rng, points, Rules(), lambda: (5.0, 25.0))
        lanes = {k.id: replace(k, retiring=rng.random() < 0.1) for k in drawn.lanes.values()}
        network = Network(drawn.junctions.values(), lanes.values(), drawn.sites.values(), Rules())
        aircraft, wind = Aircraft(rng.uniform(0, 12), 18), Wind(rng.uniform(-17, 17), 4)
        held = {name: ground_speed_range(network, name, aircraft, wind) for name in lanes}
        tips = network.sites["s0"].launch, network.sites["s1"].land
        possible = {
            route: length_m
            for route in all_routes(network)
            if (lanes[route[0]].start, lanes[route[-1]].end) == tips
            and all(held[name] and not lanes[name].retiring for name in route)
            and (length_m := sum(map(network.length_m.get, route))) <= 400
        }
        request = {"aircraft": aircraft, "wind": wind, "max_length_m": 400, "max_routes": 3}
        try:
            plans = Planner(network).candidates("s0", "s1", vary_speed=True, **request)
        except RefusedError:
            assert not possible
            continue
        lengths_m = [possible[plan.lanes] for plan in plans]
        assert lengths_m == sorted(lengths_m)
        assert lengths_m[0] == min(possible.values())
        assert len(set(plans)) == len(plans)
        for plan in plans:
            check_route(network, plan.lanes)
            for name, speed_mps in zip(plan.lanes, plan.speeds_mps, strict=True):
                assert held[name][0] <= speed_mps <= held[name][1]
        planned += 1
    assert planned > 100


@pytest.mark.parametrize(
    ("sites", "request_", "error", "cause"),
    [
        ("za", {"aircraft": Aircraft(0, 9), "max_length_m": 9}, RefusedError, "no open lanes"),
        ("az", {"avoid": ["az", "an", "as"]}, RefusedError, "no open lanes"),
        ("az", {"max_length_m": 399}, RefusedError, "400.0 m, beyond the range of 399.0 m"),
        ("az", {"aircraft": Aircraft(0, 4)}, RefusedError, "5 to 25 m/s of lane 'az'"),
        ("az", {"aircraft": Aircraft(0, 9), "wind": Wind(-8, 0)}, RefusedError, "in this wind"),
        ("aq", {}, NotFoundError, "no site 'q'"),
        ("aa", {}, InvalidInputError, "same site"),
        ("az", {"wind": Wind(1, 1)}, InvalidInputError, "airspeed range"),
        ("az", {"cruise_mps": 0}, InvalidInputError, "a speed must be"),
        ("az", {"max_routes": 0}, InvalidInputError, "1 to 8"),
        ("az", {"max_routes": 9}, InvalidInputError, "1 to 8"),
        ("az", {"max_length_m": 0}, InvalidInputError, "a range must be"),
        ("az", {"max_length_m": math.nan}, InvalidInputError, "a range must be"),
    ],
)
def test_a_refusal_names_its_cause(sites, request_, error, cause):
    with pytest.raises(error, match=cause):
        PLANNER.candidates(*sites, **request_)
