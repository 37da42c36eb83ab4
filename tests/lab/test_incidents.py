"""The incidents experiment, on a town that is small enough for a test."""

import json
import random
from itertools import pairwise

import numpy as np
import pytest

from airlane_lab.experiments.incidents.aircraft import STEP_US, Aircraft, Fault
from airlane_lab.experiments.incidents.script import MIX
from airlane_node.airspace.document import network_to_document
from airlane_node.scheduling.alternatives import Ability
from airlane_node.scheduling.city_planner import CityPlanner
from airlane_node.survey.record import survey_document
from simulation.town import crowded_town
from support.city import far_apart, sampled
from support.commands import run_json
from support.federation import S


@pytest.mark.parametrize("pace", [1, 0])
def test_an_aircraft_keeps_near_its_plan_unless_it_has_a_fault(pace):
    network = crowded_town().network
    planner, able = CityPlanner(network, network.chart), Ability(None, None, network.aircraft)
    legs = planner.candidates(network, far_apart(network), able, 15)[0].legs(10 * S)
    aircraft, now_us = Aircraft(network, legs, random.Random(1)), 0
    aircraft.fault = Fault("stop", 0, 0)
    while not aircraft.is_down:
        if (now_us := now_us + STEP_US) == 45 * S:
            aircraft.fault = Fault("stop", now_us, now_us + 20 * S, pace)
        aircraft.step(now_us)
    flown = np.array(aircraft.flown)
    planned = sampled(network, legs, aircraft.first_us + STEP_US * np.arange(len(flown)))
    off_m = np.nanmax(np.linalg.norm(flown - planned, axis=1))
    assert 0.5 < off_m < 4 if pace else off_m > 200
    assert np.linalg.norm(np.diff(flown, 2, axis=0), axis=1).max() * (S / STEP_US) ** 2 < 6.5
    assert flown[-1] == pytest.approx(legs[-1].end, abs=0.2)


@pytest.mark.slow
def test_it_writes_both_runs_and_amends_only_one(tmp_path):
    town, path = crowded_town(), tmp_path / "town.json"
    document = network_to_document(town.network) | {"survey": survey_document(town.survey)}
    path.write_text(json.dumps(document))
    sizes = "--minutes", 1, "--incidents", 1, "--operators", 1
    found = run_json(
        "airlane-node", "experiment", "incidents", "--network", path, *sizes, "--out", tmp_path
    )
    assert found["aided"]["incidents"].keys() == MIX.keys()
    assert found["unaided"]["aircraft_amended"] == 0 < found["aided"]["aircraft_amended"]
    for name, run in (("flown.jsonl", "aided"), ("flown-unaided.jsonl", "unaided")):
        flights = list(map(json.loads, (tmp_path / name).read_text().splitlines()))
        assert len(flights) == found[run]["flown"]
        assert all(a["end"] == b["start"] for it in flights for a, b in pairwise(it["legs"]))
