"""Each experiment through its command, as a researcher would run it."""

import random

import pytest

from airlane_lab.experiments import capacity, policies, renyi
from airlane_lab.experiments.findings import estimate
from airlane_lab.experiments.paper_grid import LAUNCH_FIRST_DEG, paper_grid
from airlane_node.airspace.network import Network, Rules
from airlane_node.scheduling.policies import Policy
from airlane_node.survey.network_file import write_network
from support.commands import run, run_json


def experiment(*arguments):
    return run_json("airlane-node", "experiment", *arguments)


@pytest.mark.parametrize(
    ("samples", "mean", "ci95"),
    [([1, 3], 2, 12.706), ([1, 2, 3], 2, 4.303 / 3**0.5), ([0, 2] * 8, 1, 2.131 / 15**0.5)],
)
def test_intervals_follow_students_t(samples, mean, ci95):
    assert estimate(samples) == pytest.approx({"mean": mean, "ci95": ci95}, abs=1e-3)


def test_a_short_lane_fills_to_the_exact_expectation():
    # Rényi's M(4) = (11 − 4 ln 2) / 3.
    rng = random.Random(1)
    flights = estimate(4 * renyi.fill_until_full(4, rng) for _ in range(4_000))
    assert flights["mean"] == pytest.approx(2.7425, abs=0.02)


@pytest.mark.slow
def test_renyi(tmp_path):
    found = experiment("renyi", "--plot", tmp_path / "charts.html")
    assert found["density"] == pytest.approx(0.7476, abs=0.01)
    ours = [setup["density"]["mean"] for setup in found["setups"][1:]]
    assert ours == pytest.approx([0.7448, 0.7447, 0.75], abs=0.01)
    assert "Rényi" in (tmp_path / "charts.html").read_text("utf-8")


@pytest.mark.slow
def test_policies():
    found = experiment("policies")
    table_one = {"exact": 1556.3, "closest": 3095.2, "earliest": 3331.7}
    assert found["mean_flights"] == pytest.approx(table_one, rel=0.07)
    paper, proven = found["geometries"]["paper"], found["geometries"]["proven"]
    assert (paper["trials"], paper["proven"], proven["proven"]) == (10, False, True)
    assert paper["least_distance_m"] < 0.01
    assert proven["least_distance_m"] >= 10
    for measure in ("flights", "delay_steps", "time_occupancy"):
        exact, closest, earliest = (paper["policies"][name][measure]["mean"] for name in table_one)
        assert exact < closest < earliest


@pytest.mark.slow
def test_guarding_the_papers_junctions_costs_flights_and_keeps_aircraft_apart():
    layouts = (policies.Layout(paper_grid(LAUNCH_FIRST_DEG, guarded=it), 1) for it in (False, True))
    bare, guarded = (
        policies.run_trial(it, Policy.EXACT, "1", measure_distance=True) for it in layouts
    )
    assert guarded["flights"] < 0.9 * bare["flights"]
    assert guarded["least_distance_m"] > 0.2 > bare["least_distance_m"]


def test_baseline():
    sd, lanes, direct = experiment("baseline", "--flights", 60)["results"]
    assert [it["method"] for it in (sd, lanes, direct)] == [
        "sd",
        "pairwise_lanes",
        "pairwise_direct",
    ]
    assert 40 < sd["booked"]["mean"] < lanes["booked"]["mean"] <= 60
    assert sd["paths_disclosed"]["mean"] == 0 < lanes["paths_disclosed"]["mean"]
    assert 0 < direct["bytes_disclosed"]["mean"] < lanes["bytes_disclosed"]["mean"]


def test_capacity_names_the_lane_that_all_traffic_shares(warehouse):
    aisle = [warehouse.lanes[name] for name in ("00-10", "10-20", "20-30")]
    sites = [warehouse.sites[name] for name in ("bay00", "bay10", "bay20", "bay30")]
    network = Network(warehouse.junctions.values(), aisle, sites, warehouse.rules)
    first, again = (capacity.run(network, 1, False).document for _ in range(2))
    assert first == again
    assert first["saturated"]
    assert first["levels"][0]["booked"]["mean"] == 25
    assert first["levels"][0]["delay_s"]["mean"] < first["levels"][-1]["delay_s"]["mean"]
    assert first["bottlenecks"][0]["lane"] == "20-30"
    # A headway of 3 m at 0.875 m/s lets 1,050 an hour through at most.
    assert 300 < first["bottlenecks"][0]["flights_per_hour"]["mean"] < 1_050


def test_capacity_prints_tables_and_shows_progress(warehouse, tmp_path):
    write_network(warehouse, tmp_path / "network.json")
    result = run("airlane-node", "experiment", "capacity", "--network", tmp_path / "network.json")
    assert "Bottleneck lanes" in result.stdout
    assert "25 requests" in result.stderr


def test_capacity_refuses_an_unsafe_network_and_two_sources(warehouse, tmp_path):
    parts = (it.values() for it in (warehouse.junctions, warehouse.lanes, warehouse.sites))
    write_network(Network(*parts, Rules(headway_s=1)), path := tmp_path / "network.json")
    command = ("airlane-node", "experiment", "capacity", "--network", path)
    assert "unsafe" in run(*command, code=1).stderr
    assert "not both" in run(*command, "--streets", path, code=2).stderr
