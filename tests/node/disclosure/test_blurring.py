"""Published records must never offer an unsafe time, nor say which site is the true one."""

import random
from collections import Counter
from itertools import permutations

import pytest

from airlane_node.airspace.network import Network, Rules
from airlane_node.disclosure.blurring import cover, site_groups
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.plan import plan_at_cruise, plan_at_speeds
from airlane_node.scheduling.schedule import Schedule
from support.oracle import all_routes, random_network, safe_launches

GRID_US = 6_000_000
SPEEDS_MPS = (250.0, 400.0, 512.0, 1000.0)
TIMES_US = range(-60, 341)


@pytest.fixture(scope="module")
def grid():
    return grid_network()


@pytest.mark.parametrize(
    "rules",
    [
        Rules(headway_s=8e-6, tolerance_s=2e-6),
        Rules(headway_s=0, headway_m=2**-8, tolerance_s=0),
        Rules(headway_s=9e-6, headway_m=2**-8, tolerance_s=1e-6),
    ],
    ids=["time", "distance", "both"],
)
def test_local_windows_hold_only_times_that_brute_force_finds_safe(rules):
    """In a world so small and fast that every microsecond can be tried."""
    seen = Counter()
    for seed in range(80):
        rng = random.Random(seed)
        cells = rng.sample([(x * 0.011, y * 0.011, 0.0) for x in range(3) for y in range(3)], 6)
        points = dict(zip("abcdef", cells, strict=True))
        network = random_network(rng, points, rules, lambda: (250.0, 1000.0))
        if not (routes := all_routes(network)):
            continue
        plan, *others = (
            plan_at_speeds(network, route, rng.choices(SPEEDS_MPS, k=len(route)))
            for route in rng.choices(routes, k=rng.randint(2, 5))
        )
        flights = [other.legs(rng.randrange(-100, 400)) for other in others]
        grid_us, decoys = rng.choice((1, 2, 7, 30)), rng.choice((0, 1, 15))
        replica = Schedule(network, blur_us=grid_us)
        for legs in flights:
            replica.add(records := cover(network, legs, grid_us=grid_us, decoys=decoys))
            seen["decoys"] += len(records) > len(legs)
        windows = replica.windows(plan, TIMES_US[0], TIMES_US[-1])
        offered = {time_us for start, end in windows for time_us in range(start, end + 1)}
        safe = set(safe_launches(network, flights, plan, TIMES_US))
        assert offered <= safe, seed
        seen["some of each"] += bool(offered) and len(safe) < len(TIMES_US)
        seen["crossings"] += bool(replica.network.crossings)
    assert min(seen.values()) >= 10, seen


@pytest.mark.parametrize("cruise_mps", [1, 4, 7.3, 12.5, 25, 40])
@pytest.mark.parametrize("decoys", [3, 15])
def test_records_are_the_same_for_any_site_of_a_group_and_any_time_of_a_step(
    grid, cruise_mps, decoys
):
    planner, rng = Planner(grid), random.Random(1)
    group_of = {site: tuple(group) for group in site_groups(grid, decoys + 1) for site in group}
    published = {}
    for origin, target in permutations(grid.sites, 2):
        (plan,) = planner.candidates(origin, target, cruise_mps=cruise_mps)
        legs = plan.legs(7 * GRID_US + rng.randrange(GRID_US))
        records = cover(grid, legs, grid_us=GRID_US, decoys=decoys)
        assert published.setdefault((origin, group_of[target]), records) == records
    assert len({tuple(records) for records in published.values()}) == 16 * 16 // (decoys + 1)


@pytest.mark.parametrize(("size", "sizes"), [(1, {1}), (3, {3, 4}), (9, {16}), (99, {16})])
def test_every_site_is_in_one_group_that_is_large_enough(grid, size, sizes):
    groups = site_groups(grid, size)
    assert sorted(site for group in groups for site in group) == sorted(grid.sites)
    assert set(map(len, groups)) == sizes


def test_a_group_is_of_neighbours(grid):
    assert {"s1", "s2", "s5", "s6"} in map(set, site_groups(grid, 4))


def test_a_detour_is_covered(grid):
    detour = Planner(grid).candidates("s1", "s16", cruise_mps=15, max_routes=3)[-1]
    records = cover(grid, detour.legs(GRID_US + 5), grid_us=GRID_US, decoys=3)
    assert set(detour.legs(GRID_US)) < set(records)


def test_a_flight_whose_first_lane_is_gone_is_covered(grid):
    plan = plan_at_cruise(grid, Planner(grid).candidates("s1", "s16")[0].lanes, 15)
    lanes = [lane for lane in grid.lanes.values() if lane.id != plan.lanes[0]]
    later = Network(grid.junctions.values(), lanes, grid.sites.values(), grid.rules)
    assert cover(later, plan.legs(5), grid_us=GRID_US, decoys=15) == sorted(plan.legs(0))
