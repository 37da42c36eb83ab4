"""The proof against the exact closest approach of flights packed as tightly as SD allows."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_node.airspace.network import MAX_RULE_VALUE, Junction, Lane, Network, Rules
from airlane_node.airspace.proof import find_failures, require_proven
from airlane_node.scheduling.plan import plan_at_cruise, plan_at_speeds
from airlane_node.scheduling.schedule import Schedule
from support.oracle import all_routes, least_distance_m, make_network, random_network

HOUR_US = 3_600_000_000


def with_rules(network, **changes):
    parts = network.junctions, network.lanes, network.sites
    return Network(*(part.values() for part in parts), replace(network.rules, **changes))


def weakest_place(network):
    """Its distance is the largest separation for which the proof passes.

    None if the headway lets no two aircraft into the network at once.
    """
    return next(iter(find_failures(with_rules(network, separation_m=MAX_RULE_VALUE))), None)


def pack(network, plans):
    schedule, flights = Schedule(network), []
    for plan in plans:
        flights.append(plan.legs(schedule.windows(plan, 0, HOUR_US)[0].start_us))
        schedule.add(flights[-1])
    return flights


def random_rules(rng):
    tolerance_s = rng.choice([0, 0.1, 0.5])
    headway_s, headway_m = rng.choice([(1, 0), (0, 1), (1, 1)])
    return Rules(headway_s * rng.uniform(1.1, 6), headway_m * rng.uniform(20, 60), 1, tolerance_s)


def random_shape(rng):
    size_m, height = rng.choice([15, 60, 300]), rng.choice([0, 0.2, 1])
    points = {
        name: (rng.uniform(0, size_m), rng.uniform(0, size_m), rng.uniform(0, size_m * height))
        for name in "abcdefg"[: rng.randint(3, 7)]
    }
    limits = rng.choice([[(5.0, 5.0)], [(5.0, 15.0)], [(2.0, 4.0), (5.0, 5.0), (4.0, 18.0)]])
    return random_network(rng, points, random_rules(rng), lambda: rng.choice(limits))


def random_plan(rng, network, route):
    lanes = [network.lanes[name] for name in route]
    slow = rng.choice([0, 0.5, 1])
    speeds = [lane.min_speed_mps if rng.random() < slow else lane.max_speed_mps for lane in lanes]
    return plan_at_speeds(network, route, speeds)


def test_any_proven_network_keeps_its_separation_however_tightly_it_is_packed(count=500):
    tried, tight = 0, Counter()
    for seed in range(count):
        rng = random.Random(seed)
        network = random_shape(rng)
        weakest, routes = weakest_place(network), all_routes(network)
        if not routes or (weakest and weakest.distance_m < 0.01):
            continue
        flights = pack(network, [random_plan(rng, network, r) for r in rng.choices(routes, k=9)])
        least_m = least_distance_m(network, flights)
        if weakest is None:
            assert least_m == math.inf, f"seed {seed}"
            continue
        require_proven(with_rules(network, separation_m=weakest.distance_m - 1e-9))
        assert least_m >= weakest.distance_m - 2e-5, f"seed {seed}"  # a microsecond of flight
        tried += 1
        tight[weakest.kind] += least_m < weakest.distance_m * 1.05
    assert tried > count / 2
    assert all(tight[kind] for kind in ("turn", "following", "clearance")), tight


def fork(kind, degrees, rules):
    """Two long lanes that meet at this angle in a tilted plane, and their slowest flights."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    points = {"x": (0, 0, 0), "a": (400, 0, 0), "b": (400 * cos, 240 * sin, 320 * sin)}
    lanes = {"turn": ["ax", "xb"], "merge": ["ax", "bx"], "diverge": ["xa", "xb"]}[kind]
    routes = [lanes, lanes] if kind == "turn" else [[lane] for lane in lanes]
    return make_network(points, lanes, "abx", rules, (5.0, 200.0)), routes


@pytest.mark.parametrize("degrees", [5, 30, 60, 89, 90, 91, 135, 179])
@pytest.mark.parametrize("kind", ["turn", "merge", "diverge"])
def test_each_bound_is_kept_and_can_be_reached(kind, degrees):
    network, routes = fork(kind, degrees, Rules(headway_s=6, tolerance_s=0.5))
    failures = find_failures(with_rules(network, separation_m=1000))
    (bound_m,) = (failure.distance_m for failure in failures if failure.kind == kind)
    slow = plan_at_cruise(network, routes[0], 5)
    least_m = math.inf
    for speed_mps in (5, 5.5, 7, 10, 20, 200):
        other, schedule = plan_at_cruise(network, routes[1], speed_mps), Schedule(network)
        schedule.add(slow.legs(0))
        before, after = schedule.windows(other, -HOUR_US, HOUR_US)
        for launch_us in (before.end_us, after.start_us):
            flights = [slow.legs(0), other.legs(launch_us)]
            least_m = min(least_m, least_distance_m(network, flights))
    assert bound_m - 1e-4 <= least_m <= bound_m * 1.03


@pytest.mark.parametrize(
    ("rules", "spacing_m"),
    [
        (Rules(headway_s=6, tolerance_s=0.5), 25),
        (Rules(headway_s=0, headway_m=100, tolerance_s=0.5), 15),
        (Rules(headway_s=1, tolerance_s=0.5), 0),
        (Rules(headway_s=0, tolerance_s=0), 0),
    ],
)
def test_following_distance_counts_the_tolerance_and_both_speed_limits(rules, spacing_m):
    failure = weakest_place(make_network({"a": (0, 0), "b": (99, 0)}, ["ab"], rules=rules))
    assert (failure.kind, failure.distance_m) == ("following", spacing_m)


def test_a_headway_set_on_a_fast_shared_lane_counts_at_the_merge_before_it():
    points = {"a": (-99, 0), "b": (0, -99), "x": (0, 0), "c": (70, 70)}
    slow = make_network(points, ["ax", "bx"], speeds=(5.0, 5.0))
    lanes = [*slow.lanes.values(), Lane("xc", "x", "c", 50, 50)]
    network = Network(slow.junctions.values(), lanes, [], Rules(0, 50, 10, 0))
    worst = find_failures(network)[0]
    assert worst.distance_m == pytest.approx(5)  # 50 m at 50 m/s is a second, flown at 5 m/s
    flights = pack(network, [plan_at_cruise(network, [lane, "xc"], 5) for lane in ("ax", "bx")])
    assert least_distance_m(network, flights) == pytest.approx(5)


def overpass(height_m, **rules):
    points = {"a": (-50, 0), "b": (50, 0), "c": (7, -50, height_m), "d": (7, 50, height_m)}
    return make_network(points, ["ab", "cd"], rules=Rules(**rules))


def test_clearance_met_exactly_passes_and_a_millimetre_less_names_the_lanes():
    assert find_failures(overpass(10)) == []
    with pytest.raises(RefusedError, match=r"lanes ab and cd share no .* east 7.0, north 0.0"):
        require_proven(overpass(9.999))


def test_lanes_that_touch_fail_however_small_the_separation():
    assert [f.kind for f in find_failures(overpass(0, separation_m=1e-12))] == ["clearance"]


@pytest.mark.parametrize(
    ("lanes", "kind"), [(["ab", "ba"], "turn"), (["ab", "ac"], "diverge"), (["ac", "bc"], "merge")]
)
def test_lanes_that_lie_on_each_other_fail(lanes, kind):
    worst = find_failures(make_network({"a": (0, 0), "b": (50, 0), "c": (99, 0)}, lanes))[0]
    assert (worst.kind, worst.distance_m) == (kind, 0)


def test_two_junctions_in_one_place_are_not_one_junction():
    points = {"a": (0, 0), "b": (50, 0), "c": (50, 0), "d": (99, 0)}
    assert [f.kind for f in find_failures(make_network(points, ["ab", "cd"]))] == ["clearance"]


def test_a_retiring_lane_still_counts():
    network = overpass(5)
    lanes = [replace(lane, retiring=True) for lane in network.lanes.values()]
    assert find_failures(Network(network.junctions.values(), lanes, [], network.rules))


def heap(count):
    ends = [Junction(f"{x}/{n}", x, 0, 0) for n in range(count) for x in (0, 99)]
    lanes = [Lane(f"l{n}", f"0/{n}", f"99/{n}", 5, 25) for n in range(count)]
    return Network(ends, lanes, [], Rules())


def test_a_refusal_names_a_few_failures_and_counts_the_rest():
    with pytest.raises(RefusedError, match=r"and 7 more$"):
        require_proven(heap(5))


def test_a_heap_of_lanes_is_refused_before_it_fills_the_memory():
    with pytest.raises(InvalidInputError, match="too crowded"):
        find_failures(heap(4_000))
