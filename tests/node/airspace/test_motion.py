"""The speed planner and the rule that it plans by, against the smooth path itself."""

import json
import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import RefusedError
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.plan import plan_at_cruise, plan_at_speeds
from airlane_node.survey.network_file import write_network
from support.shared import assert_judge_accepts
from support.smoothing import beyond_limits

REFERENCE = AircraftLimits()
AIRCRAFT = [REFERENCE, AircraftLimits(1, 2, 1, 0.5), AircraftLimits(6, 5, 3, 1, 0.5)]


def along(points, ranges_mps, aircraft=REFERENCE):
    """One route, from site a to site b."""
    junctions = [Junction(f"j{number}", *point) for number, point in enumerate(points)]
    lanes = [
        Lane(f"l{number}", start.id, end.id, *ranges_mps[number])
        for number, (start, end) in enumerate(pairwise(junctions))
    ]
    sites = [Site(name, "j0", junctions[-1].id) for name in "ab"]
    return Network(junctions, lanes, sites, Rules(), aircraft=aircraft)


def winding(rng, aircraft=REFERENCE, count=10):
    """Bends, climbs and dives, with lanes far shorter and far longer than the smoothing."""
    points, heading = [(0.0, 0.0, 0.0)], 0.0
    for _ in range(count):
        heading += rng.gauss(0, rng.choice([0.1, 0.5, 1.5]))
        slope = rng.choice([0, 0, 0, 0.1, -0.1, math.pi / 2, -math.pi / 2])
        length_m, (east_m, north_m, up_m) = rng.choice([1, 3, 10, 30, 90]), points[-1]
        level_m = length_m * math.cos(slope)
        east_m += level_m * math.cos(heading)
        north_m += level_m * math.sin(heading)
        points.append((east_m, north_m, up_m + length_m * math.sin(slope)))
    return along(points, [(0.3, 25.0)] * count, aircraft)


@pytest.mark.parametrize("aircraft", AIRCRAFT)
def test_every_plan_can_be_flown_and_is_never_faster_than_asked(aircraft):
    for seed in range(40):
        rng = random.Random(seed)
        network, cruise_mps = winding(rng, aircraft), rng.uniform(2, 25)
        plan = plan_at_cruise(network, list(network.lanes), cruise_mps)
        assert beyond_limits(network, plan.legs(0), aircraft) == [], f"seed {seed}"
        assert all(0.3 <= speed_mps <= cruise_mps for speed_mps in plan.speeds_mps)


def test_the_independent_judge_passes_the_plans(tmp_path):
    for seed in range(3):
        network = winding(random.Random(seed), count=60)
        plans = [plan_at_cruise(network, list(network.lanes), speed) for speed in (4, 9, 15, 25)]
        flights = [{"id": "f", "legs": [leg._asdict() for leg in it.legs(0)]} for it in plans]
        paths = tmp_path / f"{seed}.json", tmp_path / "flights.jsonl"
        write_network(network, paths[0])
        paths[1].write_text("\n".join(map(json.dumps, flights)))
        assert assert_judge_accepts(*paths, "check_flyable.py")["flyable"] == len(plans)


def test_the_rule_passes_no_speeds_that_the_smooth_path_cannot_follow():
    verdicts = Counter()
    for seed in range(200):
        rng = random.Random(seed)
        network = winding(rng, count=6)
        route = list(network.lanes)
        speeds_mps = list(plan_at_cruise(network, route, 20).speeds_mps)
        speeds_mps[rng.randrange(6)] *= rng.uniform(0.7, 1.3)
        legs = plan_at_speeds(network, route, speeds_mps).legs(0)
        fault = Motion.along(network, route).fault(speeds_mps, REFERENCE)
        verdicts[bool(fault), bool(beyond_limits(network, legs, REFERENCE))] += 1
    assert verdicts[False, True] == 0
    # The rule may be stricter, but seldom is by more than the sampling's slack.
    assert min(verdicts[False, False], verdicts[True, True]) > 2 * verdicts[True, False], verdicts


def test_a_flight_slows_only_where_it_must():
    bend = math.radians(23)  # the most that the reference aircraft can take at 15 m/s
    points = [(east_m, 0, 0) for east_m in (0, 30, 60, 500)]
    points += [(500 + m * math.cos(bend), m * math.sin(bend), 0) for m in (400, 430, 460, 463)]
    network = along(points, [(0.3, 25)] * 7)
    plan = plan_at_cruise(network, list(network.lanes), 15)
    assert plan.speeds_mps == pytest.approx([6, 12, 15, 15, 12.7, 6.7, 0.7], abs=0.03)


def test_a_route_that_needs_a_run_up_is_found():
    points = [(east_m, 0, 0) for east_m in (0, 30, 60, 160, 190, 220, 223)]
    points[3:] = [(east_m, 60, 0) for east_m, _, _ in points[3:]]
    ranges_mps = [(0.3, 25)] * 6
    ranges_mps[2] = 11, 25
    network = along(points, ranges_mps)
    (plan,) = Planner(network).candidates("a", "b", cruise_mps=12)
    assert beyond_limits(network, plan.legs(0), REFERENCE) == []


@pytest.mark.parametrize(
    ("top", "least_mps", "limit", "words"),
    [
        ((0, 0, 50), 2, {"climb_mps": 1}, "climb at 2 m/s in lane 'l0'"),
        ((0, 0, -50), 1.2, {"descent_mps": 1}, "descend at 1.2 m/s in lane 'l0'"),
        ((50, 0, 0), 5, {"accel_mps2": 1}, "change by 5 m/s from its pad to lane 'l0'"),
        ((50, 0, 0), 1, {"touchdown_mps": 0.2}, "touch down at 0.3 m/s in lane 'l1'"),
    ],
)
def test_a_route_beyond_an_aircraft_with_lower_limits_is_refused_by_cause(
    top, least_mps, limit, words
):
    points = [(0, 0, 0), top, (top[0] + 5, 0, top[2])]
    planner = Planner(along(points, [(least_mps, 25), (0.3, 25)]))
    assert planner.candidates("a", "b", cruise_mps=15)
    with pytest.raises(RefusedError, match=words):
        planner.candidates("a", "b", cruise_mps=15, limits=replace(REFERENCE, **limit))
