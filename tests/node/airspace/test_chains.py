"""The proof of curves, pads and lanes' own headways, against exact closest approach."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, product

import pytest

from airlane_core.model.track import point_along
from airlane_node.airspace.headways import with_least_headways
from airlane_node.airspace.network import MAX_RULE_VALUE, Junction, Lane, Rules
from airlane_node.airspace.proof import find_failures
from airlane_node.scheduling.plan import plan_at_speeds
from airlane_node.scheduling.schedule import Schedule
from support.oracle import (
    all_routes,
    closest_approach_m,
    least_distance_m,
    make_network,
    random_network,
    with_lanes,
    with_stands,
)

DAY_US = 86_400_000_000
SPEEDS_MPS = [(5.0, 5.0), (0.7, 1.0), (2.0, 4.0), (4.0, 18.0)]
ROUNDING_M = 2e-4  # ten microseconds of flight


def curved_network(rng, size_m):
    """Any shape, with each lane bent into up to three that have limits of their own."""
    points = {
        name: [rng.uniform(0, size_m) for _ in "xyz"] for name in "abcde"[: rng.randint(3, 5)]
    }
    rules = Rules(
        headway_s=rng.uniform(1, 8),
        headway_m=rng.choice([0, 0, 30]),
        tolerance_s=rng.choice([0, 0.5]),
    )
    straight = random_network(rng, points, rules, lambda: (1, 1))
    junctions, lanes = list(straight.junctions.values()), []
    for lane in straight.lanes.values():
        parts = sorted(rng.choice([0.03, 0.5, 0.97]) for _ in range(rng.randint(0, 2)))
        places = (point_along(*straight.ends(lane.id), part) for part in parts)
        bends = [
            Junction(f"{lane.id}{number}", *(it + rng.gauss(0, 2) for it in place))
            for number, place in enumerate(places)
        ]
        junctions += bends
        for start, end in pairwise([lane.start, *(it.id for it in bends), lane.end]):
            lanes.append(Lane(f"{start}-{end}", start, end, *rng.choice(SPEEDS_MPS)))
    return with_lanes(straight, lanes, junctions, pad_dwell_s=rng.choice([0, 3, 10]))


def tight_pairs(rng, network, count):
    """Two flights at extreme speeds, the second launched at each edge of its safe windows."""

    def plan(route):
        slow, lanes = rng.choice([0, 0.5, 1]), map(network.lanes.get, route)
        speeds = [it.min_speed_mps if rng.random() < slow else it.max_speed_mps for it in lanes]
        return plan_at_speeds(network, route, speeds)

    routes = all_routes(network)
    for _ in range(count if routes else 0):
        (first, second), schedule = map(plan, rng.choices(routes, k=2)), Schedule(network)
        schedule.add(first.legs(0))
        for window in schedule.windows(second, -DAY_US, DAY_US):
            anywhere_us = rng.randint(-second.duration_us, first.duration_us)
            for launch_us in {*window, anywhere_us} - {-DAY_US, DAY_US}:
                if window.start_us <= launch_us <= window.end_us:
                    yield first.legs(0), second.legs(launch_us)


def bounds_of(network):
    """The proof's bound for every two places. It lists none that it never lets both be used."""
    lanes, found = network.lanes.values(), {}
    for it in reversed(find_failures(with_lanes(network, lanes, separation_m=MAX_RULE_VALUE))):
        found[frozenset([*it.lanes, *(("pad", name) for name in it.pads)])] = it
    return found


def test_no_two_aircraft_come_closer_than_the_bound_for_their_places(count=150):
    reached = Counter()
    for seed in range(count):
        rng = random.Random(seed)
        network = curved_network(rng, rng.choice([20, 100]))
        lanes = [
            replace(it, headway_s=rng.choice([None, 0, 2, 9, 25]), guarded=rng.random() < 0.15)
            for it in network.lanes.values()
        ]
        network = with_lanes(network, lanes)
        bounds, slack_us = bounds_of(network), 2e6 * network.rules.tolerance_s
        for flights in tight_pairs(rng, network, 12):
            for a, b in product(*(with_stands(network, legs) for legs in flights)):
                bound = bounds.get(frozenset([a.lane, b.lane]))
                for late_us in {-slack_us, slack_us}:
                    least_m = closest_approach_m(network, [a], [b], late_us)
                    bound_m = bound.distance_m if bound else math.inf
                    assert least_m >= bound_m - ROUNDING_M, f"seed {seed}"
                    if bound and least_m < 1.01 * bound_m:
                        reached[bound.kind] += 1
    assert all(reached[it] > 10 for it in ("chain", "pad", "turn", "merge", "diverge")), reached


def test_least_headways_keep_the_spacing_and_a_routes_widest_can_seldom_be_shorter(count=80):
    proven, needed = 0, Counter()
    for seed in range(count):
        rng = random.Random(seed)
        network = curved_network(rng, 300)
        rules = {"headway_s": 0, "headway_m": 0, "position_tolerance_m": 4}
        lanes = [
            replace(it, guarded=bool({it.start, it.end} & network.crossings) or rng.random() < 0.2)
            for it in network.lanes.values()
        ]
        network = with_least_headways(with_lanes(network, lanes, **rules))
        if find_failures(network):
            endless = [replace(it, headway_s=1_000) for it in network.lanes.values()]
            assert find_failures(with_lanes(network, endless)), f"seed {seed}"
            continue
        proven += 1
        for flights in tight_pairs(rng, network, 10):
            assert least_distance_m(network, flights) >= 18, f"seed {seed}"
        for name in {max(route, key=network.headway_s) for route in all_routes(network)}:
            lane = network.lanes[name]
            lanes = {**network.lanes, lane.id: replace(lane, headway_s=lane.headway_s - 0.2)}
            needed[bool(find_failures(with_lanes(network, lanes.values())))] += 1
    assert proven > count / 4
    assert needed[True] > 9 * needed[False], needed


def slow_landing(**rules):
    """A fast lane, a slower one, and 3 m straight down at 0.5 m/s."""
    points = {"a": (0, 0, 30), "b": (900, 0, 30), "c": (1_000, 0, 30), "d": (1_000, 0, 3)}
    points["e"] = (1_000, 0, 0)
    shape = make_network(points, [*map("".join, pairwise(points))], [("s", "a", "e")])
    speeds_mps = [(10, 20), (5, 10), (1, 1.5), (0.5, 0.7)]
    lanes = [
        replace(lane, min_speed_mps=low, max_speed_mps=high)
        for lane, (low, high) in zip(shape.lanes.values(), speeds_mps, strict=True)
    ]
    return with_lanes(shape, lanes, headway_s=0, position_tolerance_m=4, **rules)


def test_a_slow_pad_does_not_throttle_a_fast_lane():
    network = with_least_headways(slow_landing())
    assert find_failures(network) == []
    assert network.headway_s("ab") < 5
    assert max(map(network.headway_s, ("cd", "de"))) == pytest.approx(3 / 0.5 + 15 + 1, abs=0.11)


def test_an_aircraft_on_its_pad_holds_off_the_next_for_the_dwell():
    hasty, patient = (with_least_headways(slow_landing(pad_dwell_s=it)) for it in (0, 10))
    assert find_failures(patient) == []
    assert max(map(patient.headway_s, ("cd", "de"))) == pytest.approx(22 + 10, abs=0.11)
    failures = find_failures(with_lanes(hasty, hasty.lanes.values(), pad_dwell_s=10))
    assert {(it.kind, it.pads) for it in failures} == {("pad", ("a",)), ("pad", ("e",))}


def test_only_the_lanes_named_get_new_headways():
    network = with_least_headways(slow_landing(), {"ab"})
    assert [lane.id for lane in network.lanes.values() if lane.headway_s is not None] == ["ab"]
