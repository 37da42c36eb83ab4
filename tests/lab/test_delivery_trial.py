"""A trial of deliveries, and the attack on their addresses, in a town with one block of flats."""

import json
import math

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_lab.experiments.privacy import addresses
from airlane_lab.trial.sheet import Sheet
from airlane_node.layout.grid import grid_network
from airlane_node.survey.record import write_surveyed
from support.commands import run_json
from support.deliveries import DEPOT, FLATS, NETWORK, SURVEY, degrees, gardens
from support.federation import S
from support.shared import assert_judges_accept

# In the clear, but so near the flats that the chart's floor is raised over it.
BESIDE_FLATS = FLATS[0] + 33, FLATS[1]
SERVED = [*gardens()[:5], BESIDE_FLATS]


@pytest.fixture(scope="module")
def demand(tmp_path_factory):
    rows = [(it, 20_000) for it in (*SERVED, FLATS)] + [(gardens()[0], 2_000)]
    lines = [
        "{},{:.8f},{:.8f},start,start+5m,18,30,10,{}".format(DEPOT, *degrees(*place), range_m)
        for place, range_m in rows
    ]
    path = tmp_path_factory.mktemp("deliveries") / "demand.csv"
    header = "from,latitude,longitude,earliest,latest,speed,hover_s,hover_m,range_m"
    path.write_text("\n".join([header, *lines]))
    return path


@pytest.fixture(scope="module")
def trial(demand):
    write_surveyed(NETWORK, SURVEY, network := demand.with_name("town.json"))
    arguments = "--network", network, "--demand", demand, "--out", demand.with_name("out")
    return demand.with_name("out"), run_json("airlane-node", "trial", *arguments, "--operators", 1)


def test_each_delivery_hovers_at_its_point_and_comes_home(trial):
    out, summary = trial
    assert summary["audit"]["sound"] and summary["refusals"] == {"stop": 1, "battery": 1}
    landings = [NETWORK.junctions[it.land].point for it in NETWORK.sites[DEPOT].all_pads]
    served = []
    for line in (out / "flights.jsonl").read_text().splitlines():
        legs = json.loads(line)["legs"]
        (hover,) = [it for it in legs if "start" in it and it["start"] == it["end"]]
        assert hover["exit_us"] - hover["entry_us"] == 30 * S
        assert tuple(legs[-1]["end"]) in landings
        served += [it for it in SERVED if math.dist((*it, 10), hover["start"]) < 0.1]
    assert sorted(served) == sorted(SERVED)


def test_the_judges_accept_it(trial):
    assert assert_judges_accept(trial[0])[1]["cut_short"] == 0


def test_replanning_places_an_address_better_than_the_airways_ends(demand):
    found = addresses.run(NETWORK, Sheet(demand), seed=1, count=2).document
    assert found["read"] == 2
    assert found["replanning"]["median_error_m"] < found["airway_ends"]["median_error_m"] / 2
    with pytest.raises(InvalidInputError, match="only a city network"):
        addresses.run(grid_network(), Sheet(demand), seed=1, count=2)
