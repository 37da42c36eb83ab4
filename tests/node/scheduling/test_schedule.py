"""Cases worked by hand, and the small parts that SD is made of."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S as S
from airlane_core.model.legs import Leg, Window
from airlane_node.airspace.network import Rules
from airlane_node.airspace.routing import Router
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling.blocks import Block
from airlane_node.scheduling.intervals import subtract
from airlane_node.scheduling.plan import plan_at_cruise, plan_at_speeds
from airlane_node.scheduling.policies import Grid, Policy, choose, find_launch
from airlane_node.scheduling.schedule import Obstacle, Schedule
from support.oracle import make_network

LINE = {"a": (0, 0), "b": (10, 0), "c": (20, 0), "d": (30, 0)}
ROUTE = ("ab", "bc", "cd")
CROSS = {"w": (-100, 0), "e": (100, 0), "s": (0, -100), "n": (0, 100), "x": (0, 0)}


def line(speeds=(1.0, 2.0), **rules):
    rules = Rules(**{"headway_s": 1, "separation_m": 1, "tolerance_s": 0, **rules})
    return make_network(LINE, ROUTE, "ad", rules, speeds)


def test_the_papers_worked_example():
    network = line()
    schedule = Schedule(network)
    schedule.add(plan_at_cruise(network, ROUTE, 2).legs(1 * S))
    schedule.add(plan_at_cruise(network, ROUTE, 1).legs(4 * S))
    windows = schedule.windows(plan_at_cruise(network, ROUTE, 2), 0, 21 * S)
    assert windows == [(0, 0), (2 * S, 3 * S), (20 * S, 21 * S)]


def test_flights_that_cross_keep_the_headway_at_the_junction():
    network = make_network(CROSS, ["wx", "xe", "sx", "xn"], "wesn")
    schedule = Schedule(network)
    schedule.add(plan_at_cruise(network, ["wx", "xe"], 10).legs(20 * S))
    north = plan_at_cruise(network, ["sx", "xn"], 20)
    assert schedule.windows(north, 0, 60 * S) == [(0, 19 * S), (31 * S, 60 * S)]
    assert schedule.obstacles(north, 25 * S)[0] == Obstacle("junction", "wx", 19 * S, 31 * S)


def test_a_launch_keeps_the_headway_from_a_landing_on_the_same_pad():
    network = make_network(CROSS, ["wx", "xe"], "wxe")
    schedule = Schedule(network)
    schedule.add(plan_at_cruise(network, ["wx"], 10).legs(0))
    onward = plan_at_cruise(network, ["xe"], 10)
    assert schedule.windows(onward, 0, 30 * S) == [(0, 4 * S), (16 * S, 30 * S)]


def test_a_closure_is_widened_by_the_tolerance_and_replaced_by_its_id():
    network = line(tolerance_s=0.25)
    schedule, plan = Schedule(network), plan_at_cruise(network, ROUTE, 2)
    schedule.add_block(Block("fire", ("ab",), 0, 99 * S))
    schedule.add_block(Block("fire", ("bc", "bc"), 20 * S, 30 * S))
    assert schedule.windows(plan, 0, 40 * S) == [(0, 9_750_000), (25_250_000, 40 * S)]
    schedule.remove_block("fire")
    schedule.remove_block("fire")
    assert schedule.windows(plan, 0, 40 * S) == [(0, 40 * S)]


def test_a_slow_leg_keeps_its_distance_headway_after_the_lanes_limit_is_raised():
    old, new = line(headway_m=8), line(speeds=(2.0, 2.0), headway_m=8)
    schedule = Schedule(old)
    schedule.add(plan_at_cruise(old, ["ab"], 1).legs(0))
    schedule.use_network(new)
    plan = plan_at_cruise(new, ["ab"], 2)
    assert schedule.windows(plan, 12 * S, 14 * S) == [(13 * S, 14 * S)]


def test_a_slow_leg_keeps_its_distance_headway_at_a_crossing_after_the_limit_is_raised():
    lanes, rules = ["wx", "xe", "sx", "xn"], Rules(headway_s=1, headway_m=100)
    old, new = (make_network(CROSS, lanes, "wesn", rules, (low, 20.0)) for low in (5.0, 20.0))
    schedule = Schedule(old)
    schedule.add(plan_at_speeds(old, ["wx", "xe"], [5, 20]).legs(0))
    schedule.use_network(new)
    plan = plan_at_cruise(new, ["sx", "xn"], 20)
    assert schedule.windows(plan, 30 * S, 40 * S) == [(35 * S, 40 * S)]


@pytest.mark.parametrize(
    ("headway_s", "headway_us"), [(1 / 3, 333_334), (4e-7, 1), (8.3, 8_300_000), (0.0079, 7_900)]
)
def test_a_headway_is_never_rounded_down_nor_up_by_floating_point_noise(headway_s, headway_us):
    assert Schedule(line(headway_s=headway_s)).headway_us(1) == headway_us


def test_only_the_very_same_leg_is_removed():
    schedule, leg = Schedule(line()), Leg("ab", 0, 5 * S, 2.0)
    schedule.add([leg])
    others = [leg._replace(lane="bc"), leg._replace(exit_us=1), leg._replace(speed_mps=1.0)]
    schedule.remove(others)
    assert leg in schedule
    assert not any(other in schedule for other in others)
    schedule.remove([leg, leg])
    assert len(schedule) == 0


def test_the_closest_time_is_the_earlier_on_a_tie():
    network = line()
    schedule, plan = Schedule(network), plan_at_cruise(network, ROUTE, 2)
    schedule.add(plan.legs(10 * S))
    found = {p: find_launch(schedule, plan, Window(0, 20 * S), p, 10 * S) for p in Policy}
    assert found == {Policy.CLOSEST: 9 * S, Policy.EARLIEST: 0, Policy.EXACT: None}


times = st.integers(-20, 20)


@given(st.sets(times), times)
def test_policies_pick_as_their_names_say(safe, desired):
    windows = [Window(time, time) for time in sorted(safe)]
    nearest = min(sorted(safe), key=lambda time: abs(time - desired), default=None)
    assert choose(windows, Policy.CLOSEST, desired) == nearest
    assert choose(windows, Policy.EARLIEST, desired) == min(safe, default=None)
    assert choose(windows, Policy.EXACT, desired) == (desired if desired in safe else None)


@given(st.sets(times), st.lists(st.tuples(times, st.integers(0, 12)), max_size=6))
def test_subtraction_keeps_exactly_the_integers_outside_every_open_interval(edges, spans):
    edges = sorted(edges)
    windows = list(zip(edges[::2], edges[1::2], strict=False))
    forbidden = [(low, low + width) for low, width in spans]
    assert [t for start, end in subtract(windows, forbidden) for t in range(start, end + 1)] == [
        t
        for start, end in windows
        for t in range(start, end + 1)
        if not any(low < t < high for low, high in forbidden)
    ]


def test_a_plan_is_clamped_to_the_lanes_and_its_legs_join():
    assert plan_at_cruise(line(), ROUTE, 0.1).speeds_mps == (1, 1, 1)
    assert plan_at_cruise(line(), ROUTE, 99).speeds_mps == (2, 2, 2)
    assert plan_at_speeds(line(), ROUTE[:2], [1.5, 2]).legs(7) == [
        ("ab", 7, 6_666_674, 1.5),
        ("bc", 6_666_674, 11_666_674, 2),
    ]


@pytest.mark.parametrize("speed_mps", [0, -1, math.nan, math.inf])
def test_an_impossible_speed_is_refused(speed_mps):
    with pytest.raises(InvalidInputError, match="finite number above zero"):
        plan_at_cruise(line(), ROUTE, speed_mps)
    with pytest.raises(InvalidInputError, match="lane 'bc' allows a speed of 1 to 2"):
        plan_at_speeds(line(), ROUTE, [1, speed_mps, 1])


def test_each_lane_needs_a_speed():
    with pytest.raises(InvalidInputError, match="3 lanes but 1 speeds"):
        plan_at_speeds(line(), ROUTE, [1])


@pytest.mark.parametrize("policy", Policy)
def test_on_a_grid_the_launch_is_the_best_of_the_desired_time_and_the_grids(policy):
    network, rng = grid_network(2, 2), random.Random(1)
    plan = plan_at_cruise(network, Router(network).shortest("s1", "s4"), 15)
    schedule, answers = Schedule(network), set()
    for _ in range(150):
        grid = Grid(step_us := rng.randint(2, 9_000_000), rng.randrange(step_us))
        start_us = rng.randrange(600_000_000)
        window = Window(start_us, start_us + rng.randrange(90_000_000))
        desired_us = start_us if policy is Policy.EARLIEST else rng.randint(*window)
        first_us = start_us + (grid.phase_us - start_us) % step_us
        times_us = sorted({desired_us, *range(first_us, window.end_us + 1, step_us)})
        free = [Window(it, it) for it in times_us if schedule.windows(plan, it, it)]
        found_us = find_launch(schedule, plan, window, policy, desired_us, grid)
        assert found_us == choose(free, policy, desired_us)
        answers.add(found_us and found_us == desired_us)
        schedule.add(plan.legs(found_us) if found_us else [])
    assert len(answers) == (2 if policy is Policy.EXACT else 3)
