"""The pair rule and its index, against closest approach worked out one delay at a time."""

import math
import random
from copy import deepcopy

import numpy as np
import pytest

from airlane_core.model.legs import Connector, Leg
from airlane_node.scheduling.pair_rule import PairRule
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule
from support.city import S, town

D = 18.0
NOW_US = 1_800_000_000 * S


def closest_m(offset, u, booked_s, w, new_s, delay_s):
    first_s, last_s = max(0, -delay_s), min(new_s, booked_s - delay_s)
    if first_s > last_s:
        return math.inf
    start, drift = offset + u * delay_s, u - w
    at_s = -start @ drift / (drift @ drift) if drift.any() else 0
    return np.linalg.norm(start + drift * min(max(at_s, first_s), last_s))


def velocities(rng, kind):
    u, w = (
        np.array([rng.uniform(-20, 20), rng.uniform(-20, 20), rng.uniform(-3, 3)]) for _ in "uw"
    )
    return {
        "crossing": (u, w),
        "overtaking": (u, u * rng.uniform(0.3, 2)),
        "head on": (u, -u),
        "abreast": (u, u),
        "nearly abreast": (u, u + w * 1e-7),
        "past a hover": (u, 0 * w),
        "under a hover": (0 * u, w),
        "two hovers": (0 * u, 0 * w),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("crossing", "overtaking", "head on", "abreast", "nearly abreast"),
        *("past a hover", "under a hover", "two hovers"),
    ],
)
def test_the_unsafe_delays_are_exactly_one_interval(kind):
    rng, rule, met = random.Random(kind), PairRule(D), 0
    for _ in range(150):
        (u, w), booked_s, new_s = velocities(rng, kind), rng.uniform(0.5, 20), rng.uniform(0.5, 20)
        miss = np.array([rng.uniform(-16, 16) for _ in "xyz"])
        offset = w * new_s * rng.uniform(-0.2, 1.2) - u * booked_s * rng.uniform(-0.2, 1.2) + miss
        rule.set_new(*w, new_s)
        meets = rule.meets(*offset, *u, booked_s)
        met += meets
        edges_s = [rule.low_s, rule.high_s] if meets else []
        near_s = [edge + side for edge in edges_s for side in (-1e-5, 1e-5)]
        for delay_s in [*np.linspace(-new_s - 1, booked_s + 1, 40), *near_s]:
            apart_m = closest_m(offset, u, booked_s, w, new_s, delay_s)
            if abs(apart_m - D) > 1e-9:
                assert (apart_m < D) == (meets and rule.low_s <= delay_s <= rule.high_s)
    assert 30 < met < 150


def random_leg(rng, at_us):
    """Some are far longer than a cell of the index, and some are hovers."""
    start = rng.uniform(-700, 700), rng.uniform(-700, 700), rng.uniform(30, 60)
    reach_m = rng.choice([0, 40, 300, 1_500])
    end = tuple(
        it + rng.uniform(-1, 1) * size
        for it, size in zip(start, (reach_m, reach_m, 0), strict=True)
    )
    duration_us = round(max(math.dist(start, end) / rng.uniform(5, 25), 5) * S)
    return Leg(Connector(start, end), at_us, at_us + duration_us, 10.0)


def motion_of(leg):
    duration_s = (leg.exit_us - leg.entry_us) / S
    return np.subtract(leg.end, leg.start) / duration_s, duration_s


def test_the_index_finds_what_a_look_at_every_leg_does():
    rng, schedule, rule = random.Random(1), Schedule(town().network), PairRule(D)
    booked = [random_leg(rng, NOW_US + rng.randrange(600 * S)) for _ in range(400)]
    schedule.add(booked)
    schedule.remove(booked[300:])
    schedule, refused = deepcopy(schedule, {id(town().network): town().network}), 0
    assert all(leg in schedule for leg in booked[:300])
    assert not any(leg in schedule for leg in booked[300:])
    for _ in range(40):
        new = random_leg(rng, 0)
        (w, new_s), unsafe_us = motion_of(new), []
        rule.set_new(*w, new_s)
        for leg in booked[:300]:
            u, booked_s = motion_of(leg)
            if rule.meets(*np.subtract(leg.start, new.start), *u, booked_s):
                unsafe_us.append(
                    [leg.entry_us + it * S for it in (rule.low_s - 1, rule.high_s + 1)]
                )
        plan = Plan((new.lane,), (10.0,), (0, new.exit_us))
        windows = schedule.windows(plan, NOW_US, NOW_US + 600 * S)
        edges_us = [round(it) + side for pair in unsafe_us for it in pair for side in (-5, 0, 5)]
        for time_us in (it for it in edges_us if NOW_US <= it <= NOW_US + 600 * S):
            is_free = any(start_us <= time_us <= end_us for start_us, end_us in windows)
            depth_us = max(min(time_us - low, high - time_us) for low, high in unsafe_us)
            assert is_free == (depth_us < 0) or -3 < depth_us <= 0
            assert is_free == bool(schedule.windows(plan, time_us, time_us))
            refused += not is_free
    assert refused > 100


def column(bottom_m, top_m, speed_mps, at_us):
    way = Connector((0.0, 0.0, bottom_m), (0.0, 0.0, top_m))
    return Leg(way, at_us, at_us + round(abs(top_m - bottom_m) / speed_mps * S), speed_mps)


def test_an_aircraft_holds_its_pad_before_launch_and_after_landing():
    schedule, landing = Schedule(town().network), column(3.0, 0.0, 0.7, NOW_US)
    schedule.add([landing])
    launch = column(0.0, 30.0, 3.0, 0)
    plan = Plan((launch.lane,), (3.0,), (0, launch.exit_us))
    (window,) = schedule.windows(plan, NOW_US, NOW_US + 60 * S)
    # Ten seconds each on the pad, and half a second each of tolerance.
    assert window.start_us - landing.exit_us == pytest.approx(21 * S, abs=3)
    assert window.start_us - landing.exit_us <= schedule.widest_headway_us
    schedule.forget_before(NOW_US + 60 * S)
    assert schedule.windows(plan, NOW_US, NOW_US + S) == [(NOW_US, NOW_US + S)]


def test_a_leg_is_not_taken_for_another_that_stands_on_its_pad_at_the_same_time():
    schedule = Schedule(town().network)
    schedule.add([booked := column(0.0, 30.0, 3.0, NOW_US)])
    assert booked in schedule
    assert column(0.0, 50.0, 3.0, NOW_US) not in schedule
