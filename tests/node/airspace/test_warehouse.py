import json
import random
import subprocess
import sys
from itertools import permutations

import pytest

from airlane_node.airspace.proof import find_failures
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.schedule import Schedule
from airlane_node.survey.network_file import read_network
from support.oracle import least_distance_m
from support.shared import ROOT, assert_judge_accepts

EXAMPLE = ROOT / "examples" / "warehouse"
NETWORK_FILE = EXAMPLE / "network.json"


@pytest.fixture(scope="module")
def network():
    return read_network(NETWORK_FILE)


@pytest.fixture(scope="module")
def trips(network):
    """One trip between every two sites, each leaving as early as SD allows."""
    rng, planner, schedule = random.Random(1), Planner(network), Schedule(network)
    pairs = list(permutations(network.sites, 2))
    rng.shuffle(pairs)
    booked = []
    for pair in pairs:
        plan = rng.choice(planner.candidates(*pair, cruise_mps=rng.uniform(1, 2), max_routes=2))
        booked.append(plan.legs(schedule.windows(plan, 0, 10**11)[0].start_us))
        schedule.add(booked[-1])
    return booked


def test_the_file_is_what_the_generator_writes(tmp_path):
    subprocess.run([sys.executable, EXAMPLE / "generate.py", tmp_path / "new.json"], check=True)
    assert (tmp_path / "new.json").read_text() == NETWORK_FILE.read_text()


def test_the_floor_is_flat_named_proven_and_has_guarded_crossings(network):
    assert find_failures(network) == []
    assert network.origin is None
    assert {junction.up_m for junction in network.junctions.values()} == {0}
    assert network.sites["rack-c2"].name == "Rack C2"
    assert len(network.crossings) == 10


def test_the_independent_judge_accepts_a_packed_floor(trips, tmp_path):
    lines = [
        json.dumps({"id": f"t{number}", "legs": [leg._asdict() for leg in legs]})
        for number, legs in enumerate(trips)
    ]
    (tmp_path / "flights.jsonl").write_text("\n".join(lines))
    verdict = assert_judge_accepts(NETWORK_FILE, tmp_path / "flights.jsonl")
    assert verdict["flights"] == 21 * 20
    assert 1.5 <= verdict["least_distance_m"] < 3


def test_robots_off_plan_by_the_tolerance_stay_apart(network, trips):
    first_away = sorted(trips, key=lambda legs: legs[0].entry_us)[:30]
    assert least_distance_m(network, first_away) >= network.rules.separation_m
