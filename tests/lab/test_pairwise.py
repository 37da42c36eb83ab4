import random
from itertools import combinations

import numpy as np
import pytest

from airlane_core.model.legs import Window
from airlane_lab.audit import closest_approach
from airlane_lab.demand import Demand, make_demand, plan_trips
from airlane_lab.experiments import baseline
from airlane_lab.experiments.pairwise import FlightPath, PathStore
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Rules

S = 1_000_000
RULES = Rules()


def straight(start, end, rules=RULES):
    return FlightPath([start, end], [0, 100], rules)


@pytest.mark.parametrize(
    ("start", "end", "launch_s"),
    [
        # At 10 m/s, 10 m is 1 s behind and 1.41 s across; the two tolerances add 1 s.
        ((0, 0, 50), (1_000, 0, 50), 2),
        ((500, -500, 50), (500, 500, 50), 3),
        ((500, -500, 60), (500, 500, 60), 0),
        ((1_000, -9, 50), (0, -9, 50), None),
    ],
)
def test_retries_stop_at_the_first_clear_second(start, end, launch_s):
    store = PathStore(RULES)
    store.add(straight((0, 0, 50), (1_000, 0, 50)), 0)
    found = store.propose(straight(start, end), Window(0, 60 * S)).launch_us
    assert found == (None if launch_s is None else launch_s * S)


def test_the_index_misses_no_conflict():
    rng, store, tracks = random.Random(1), PathStore(RULES), []
    times_s = np.arange(0, 300, 0.05)
    for _ in range(60):
        start, end = ((rng.uniform(-200, 200), rng.uniform(-200, 200), 50) for _ in range(2))
        launch_us = store.propose(straight(start, end), Window(0, 200 * S)).launch_us
        if launch_us is not None:
            store.add(straight(start, end), launch_us)
            span_s = [launch_us / S, launch_us / S + 100]
            axes = zip(start, end, strict=True)
            tracks.append(np.array([np.interp(times_s, span_s, m, np.nan, np.nan) for m in axes]))
    gaps_m = np.array([np.linalg.norm(a - b, axis=0) for a, b in combinations(tracks, 2)])
    assert 10 <= np.nanmin(gaps_m) < 12


def test_the_audit_finds_pairwise_schedules_separated(grid):
    demand = [baseline.later_only(ask) for ask in make_demand(grid, 120, 1, 0)]
    plans = plan_trips(grid, demand)
    outcome = baseline.run_pairwise(grid, demand, [baseline.lane_path(grid, it) for it in plans])
    flights = [
        BookedFlight("", "", 0, tuple(plan.legs(launch_us)))
        for plan, launch_us in zip(plans, outcome.launches_us, strict=True)
        if launch_us is not None
    ]
    assert closest_approach(grid, flights).distance_m >= 10


def test_the_loser_of_a_race_reads_the_winners_path_and_starts_again(grid):
    near, far = straight((0, 0, 50), (1_000, 0, 50)), straight((0, 900, 50), (1_000, 900, 50))
    demand = [Demand("", "", Window(0, 60 * S), 0, 10)] * 3
    assert baseline.run_pairwise(grid, demand, [near, near, far]) == baseline.Outcome(
        [0, 2 * S, 0], bytes_disclosed=20 + 2 * 32, paths_disclosed=1, restarts=1
    )
