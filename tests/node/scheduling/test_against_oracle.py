"""SD against brute force, in a world so small and fast that every microsecond can be tried."""

import random
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import pytest

from airlane_core.model.legs import Window
from airlane_core.trust.conflicts import Referee
from airlane_node.airspace.network import Network, Rules
from airlane_node.ledger.network_wire import network_message
from airlane_node.scheduling import policies
from airlane_node.scheduling.blocks import Block
from airlane_node.scheduling.plan import Plan, plan_at_speeds
from airlane_node.scheduling.policies import Policy, choose, find_launch
from airlane_node.scheduling.schedule import Schedule
from support.oracle import all_routes, meeting_places, random_network, safe_launches, with_lanes

SPEEDS_MPS = (250.0, 400.0, 512.0, 1000.0)
RULES = {
    "time": Rules(headway_s=8e-6, tolerance_s=2e-6),
    "distance": Rules(headway_s=0, headway_m=2**-8, tolerance_s=0),
    "both": Rules(headway_s=9e-6, headway_m=2**-8, tolerance_s=1e-6),
    "fraction of a microsecond": Rules(headway_s=7.25e-6, tolerance_s=1.25e-6),
}
START_US, END_US = -60, 340
TIMES_US = range(START_US, END_US + 1)


class World(NamedTuple):
    rng: random.Random
    network: Network
    flights: list
    blocks: list[Block]
    plan: Plan

    def schedule(self):
        schedule = Schedule(self.network)
        for legs in self.flights:
            schedule.add(legs)
        for block in self.blocks:
            schedule.add_block(block)
        return schedule

    def safe(self, flights=None, blocks=None):
        flights = self.flights if flights is None else flights
        blocks = self.blocks if blocks is None else blocks
        return safe_launches(self.network, flights, self.plan, TIMES_US, blocks)


def with_own_headways(rng, network):
    lanes = [
        replace(lane, headway_s=rng.choice([None, 0, 3e-6, 21e-6]), guarded=rng.random() < 0.3)
        for lane in network.lanes.values()
    ]
    return with_lanes(network, lanes)


def worlds(count, rules=RULES["both"]):
    """Booked flights may clash with or overtake each other: SD must not depend on their honesty."""
    for seed in range(count):
        rng = random.Random(seed)
        cells = rng.sample([(x * 0.011, y * 0.011, 0.0) for x in range(3) for y in range(3)], 6)
        points = dict(zip("abcdef", cells, strict=True))
        network = random_network(rng, points, rules, lambda: (250.0, 1000.0))
        if seed % 2:
            network = with_own_headways(rng, network)
        if not (routes := all_routes(network)):
            continue
        plans = [
            plan_at_speeds(network, route, rng.choices(SPEEDS_MPS, k=len(route)))
            for route in rng.choices(routes, k=rng.randint(2, 9))
        ]
        flights = [plan.legs(rng.randrange(-100, 400, 8)) for plan in plans[1:]]
        starts_us = rng.sample(range(400), rng.randint(0, 2))
        blocks = [
            Block(
                f"b{at}", tuple(rng.choices(list(network.lanes), k=2)), at, at + rng.randrange(30)
            )
            for at in starts_us
        ]
        yield World(rng, network, flights, blocks, plans[0])


def as_windows(times_us):
    windows = []
    for time_us in times_us:
        if windows and windows[-1].end_us == time_us - 1:
            windows[-1] = Window(windows[-1].start_us, time_us)
        else:
            windows.append(Window(time_us, time_us))
    return windows


@pytest.mark.parametrize("rules", RULES.values(), ids=RULES)
def test_windows_hold_every_safe_time_and_no_other(rules):
    met = Counter()
    for world in worlds(250, rules):
        schedule, safe = world.schedule(), world.safe()
        windows = schedule.windows(world.plan, START_US, END_US)
        assert windows == as_windows(safe)
        edges_us = [edge + step for window in windows for edge in window for step in (-1, 0, 1)]
        for time_us in set(edges_us).intersection(TIMES_US):
            obstacles = schedule.obstacles(world.plan, time_us)
            assert bool(schedule.windows(world.plan, time_us, time_us)) == (time_us in safe)
            assert bool(obstacles) == (time_us not in safe)
            met.update({" and ".join(sorted({obstacle.kind for obstacle in obstacles}))})
        met["instant"] += sum(START_US < start == end < END_US for start, end in windows)
    assert all(met[case] for case in ("lane", "junction", "closure", "instant")), met


@pytest.mark.parametrize("rules", ["time", "both"])
def test_the_referee_faults_just_the_launches_that_are_unsafe(rules):
    verdicts = Counter()
    for world in worlds(80, RULES[rules]):
        message, schedule = network_message(world.network), world.schedule()
        referee, safe = Referee(message.rules, message), set(world.safe(blocks=()))
        booked = [leg for flight in world.flights for leg in flight]
        instants_us = {at_us for leg in booked for at_us in (leg.entry_us, leg.exit_us)}
        for time_us in TIMES_US[::3]:
            legs = world.plan.legs(time_us)
            faulted = any(referee.opponent(leg, schedule.legs_in) for leg in legs)
            # Anonymous legs that meet at one instant may be one aircraft's.
            if faulted or instants_us.isdisjoint({time_us, *(leg.exit_us for leg in legs)}):
                assert faulted == (time_us not in safe)
                verdicts[faulted] += 1
    assert min(verdicts[True], verdicts[False]) > 1_000


def test_every_junction_where_flights_can_meet_is_guarded():
    for world in worlds(300):
        used = {
            junction
            for route in all_routes(world.network)
            for lane in map(world.network.lanes.get, route)
            for junction in (lane.start, lane.end)
        }
        assert world.network.crossings & used == meeting_places(world.network) & used


def test_removing_flights_and_closures_frees_exactly_their_times():
    for world in worlds(120):
        schedule = world.schedule()
        for legs in world.flights[::2]:
            schedule.remove(legs)
        for block in world.blocks[:1]:
            schedule.remove_block(block.id)
        kept = world.flights[1::2]
        assert sorted(schedule.all_legs()) == sorted(leg for legs in kept for leg in legs)
        assert schedule.windows(world.plan, START_US, END_US) == as_windows(
            world.safe(kept, world.blocks[1:])
        )


def test_forgetting_drops_only_the_past_and_changes_nothing_a_headway_later():
    for world in worlds(120):
        schedule, now_us = world.schedule(), world.rng.randrange(300)
        schedule.forget_before(now_us)
        kept = [leg for legs in world.flights for leg in legs if leg.exit_us >= now_us]
        assert sorted(schedule.all_legs()) == sorted(kept)
        assert len(schedule) == len(kept)
        assert set(schedule.blocks) == {b.id for b in world.blocks if b.end_us >= now_us}
        from_us = now_us + schedule.widest_headway_us
        assert schedule.windows(world.plan, from_us, END_US) == as_windows(
            time_us for time_us in world.safe() if time_us >= from_us
        )


@pytest.mark.parametrize("grain_us", [2, 7, 25])
def test_blurred_records_offer_only_times_that_are_truly_safe(grain_us):
    offered = 0
    for world in worlds(100):
        blurred = Schedule(world.network, blur_us=grain_us - 1)
        blurred.add(
            (lane, entry_us - entry_us % grain_us, exit_us - exit_us % grain_us, speed_mps)
            for legs in world.flights
            for lane, entry_us, exit_us, speed_mps in legs
        )
        times_us = {t for t in TIMES_US if blurred.windows(world.plan, t, t)}
        assert times_us <= set(world.safe(blocks=()))
        assert blurred.windows(world.plan, START_US, END_US) == as_windows(sorted(times_us))
        offered += len(times_us)
    assert offered > 10_000


def test_legs_in_a_period_are_those_in_the_lane_at_some_instant_of_it():
    for world in worlds(60):
        schedule = world.schedule()
        legs = [leg for flight in world.flights for leg in flight]
        for probe in legs:
            for start_us, end_us in ((probe.exit_us,) * 2, (probe.entry_us - 9, probe.entry_us)):
                assert sorted(schedule.legs_in(probe.lane, start_us, end_us)) == sorted(
                    leg
                    for leg in legs
                    if leg.lane == probe.lane and leg.entry_us <= end_us and leg.exit_us >= start_us
                )


@pytest.mark.parametrize("first_reach_us", [1, 5, 1000])
def test_searching_outward_equals_choosing_among_all_windows(first_reach_us, monkeypatch):
    monkeypatch.setattr(policies, "_FIRST_REACH_US", first_reach_us)
    for world in worlds(100):
        schedule = world.schedule()
        for _ in range(8):
            start_us = world.rng.choice(TIMES_US)
            window = Window(start_us, start_us + world.rng.choice([-1, 0, 1, 5, 21, 80, 300]))
            desired_us = world.rng.randint(window.start_us - 10, window.end_us + 10)
            windows = schedule.windows(world.plan, *window)
            for policy in Policy:
                found_us = find_launch(schedule, world.plan, window, policy, desired_us)
                assert found_us == choose(windows, policy, desired_us)
