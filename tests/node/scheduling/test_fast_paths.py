"""The shortcuts on the booking path give the same answers as the long way."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest

from airlane.v1 import common_pb2
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Leg, Window
from airlane_core.trust.conflicts import Referee
from airlane_node.airspace.network import Network, Rules
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import network_message
from airlane_node.scheduling.plan import plan_at_cruise, plan_at_speeds
from airlane_node.scheduling.policies import Policy, choose, find_launch
from airlane_node.scheduling.schedule import Schedule
from support.oracle import make_network

POINTS = {"a": (0, 0), "b": (100, 0), "c": (300, 0), "d": (100, 100)}
ROUTES = (["ab", "bc"], ["db", "bc"])


def merge(rules):
    return make_network(POINTS, ["ab", "db", "bc"], [("s", "a", "c"), ("t", "d", "c")], rules)


@pytest.mark.parametrize("blur_us", [0, US_PER_S])
@pytest.mark.parametrize("rules", [Rules(), Rules(headway_m=90), Rules(headway_s=0, headway_m=60)])
def test_skipping_the_launch_queue_loses_no_time(rules, blur_us):
    network, rng, outcomes = merge(rules), random.Random(1), set()
    for _ in range(12):
        schedule = Schedule(network, blur_us=blur_us)
        for _ in range(60):
            route = rng.choices(ROUTES, [9, 1])[0]
            plan = plan_at_cruise(network, route, rng.choices([10, 20], [9, 1])[0])
            desired_us = rng.choice([0, 0, 3, 40]) * US_PER_S + rng.choice([-1, 0, 0, 1])
            before_us, after_us = (rng.choice([0, 6, 30, 600]) * US_PER_S for _ in range(2))
            window, policy = Window(-before_us, after_us), rng.choice(list(Policy))
            launch_us = find_launch(schedule, plan, window, policy, desired_us)
            assert launch_us == choose(schedule.windows(plan, *window), policy, desired_us)
            outcomes.add(launch_us is None)
            if launch_us is not None:
                schedule.add(plan.rows(launch_us))
    assert outcomes == {True, False}


def message(speeds_mps, route=ROUTES[0]):
    return common_pb2.Plan(lanes=route, speeds_mps=speeds_mps)


@pytest.mark.parametrize("speeds_mps", [[10, 4.9], [25.1, 10], [10, math.nan], [10], [10] * 3])
def test_a_known_route_still_has_its_speeds_checked(speeds_mps):
    network = merge(Rules())
    assert requests.plan_from(network, message([5, 25])).offsets_us == (0, 20_000_000, 28_000_000)
    with pytest.raises(InvalidInputError, match="speed"):
        requests.plan_from(network, message(speeds_mps))


def test_a_known_route_is_checked_again_on_a_new_network():
    old = merge(Rules())
    requests.plan_from(old, message([10, 10]))
    lanes = [replace(lane, retiring=True) for lane in old.lanes.values()]
    new = Network(old.junctions.values(), lanes, old.sites.values(), old.rules)
    with pytest.raises(RefusedError, match="retired"):
        requests.plan_from(new, message([10, 10]))


def test_known_routes_are_forgotten_at_their_limit(monkeypatch):
    monkeypatch.setattr(requests, "_MAX_KNOWN_LANES", 3)
    network = merge(Rules())
    for route in ROUTES * 2:
        found = requests.plan_from(network, message([10, 20], route))
        assert found == plan_at_speeds(network, route, [10, 20])
        assert list(requests._known_routes[network]._courses) == [tuple(route)]


@pytest.mark.parametrize("seed", range(5))
def test_a_replica_passes_only_legs_in_which_the_referee_finds_no_conflict(seed):
    network, rng, outcomes = merge(Rules()), random.Random(seed), Counter()
    referee = Referee(network_message(network).rules, network_message(network))
    schedule, headways_us = Schedule(network), referee.plain_headways_us()
    for _ in range(600):
        entry_us = rng.randrange(3_000) * US_PER_S + rng.choice([-1, 0, 0, 1])
        leg = Leg("ab", entry_us, entry_us + rng.choice([4, 5, 10, 20]) * US_PER_S, 10.0)
        is_clear = referee.opponent(leg, schedule.legs_in) is None
        assert (schedule.add_while_far(iter([leg]), headways_us) is None) == is_clear
        outcomes[is_clear] += 1
    assert min(outcomes[True], outcomes[False]) > 100


def test_a_lane_that_is_filled_and_emptied_in_any_order_finds_what_a_scan_does():
    rng, schedule, legs = random.Random(1), Schedule(merge(Rules())), []
    for _ in range(900):
        entry_us = round(rng.choice([10, 10**4, 10**9]) * rng.random())
        legs.append(Leg("ab", entry_us, entry_us + rng.randrange(100), 10.0))
        schedule.add(legs[-1:])
        if rng.random() < 0.3:
            schedule.remove([legs.pop(rng.randrange(len(legs)))])
        end_us = entry_us + rng.randrange(1_000)
        there = [it for it in legs if it.exit_us >= entry_us and it.entry_us <= end_us]
        assert sorted(schedule.legs_in("ab", entry_us, end_us)) == sorted(there)
