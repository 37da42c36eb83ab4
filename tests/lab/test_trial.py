import json

import pytest

from support.commands import run, run_json
from support.shared import assert_judges_accept, shared_file


def test_a_trial_books_contended_flights_and_writes_its_files(tmp_path):
    summary = run_json(
        "airlane-node", "trial", "--flights", 120, "--operators", 2, "--out", tmp_path
    )
    flights = [json.loads(line) for line in (tmp_path / "flights.jsonl").read_text().splitlines()]
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["requested"] == 120 > summary["booked"] > 80
    assert summary["booked"] == summary["signatures_verified"] == len(flights)
    assert summary["moved_share"] > 0.3
    assert summary["audit"]["sound"] and summary["audit"]["least_distance_m"] >= 18 - 1e-4
    assert sum(summary["refusals"].values()) == summary["refused"]
    assert "other" not in summary["refusals"]
    period = summary["period"]
    assert all(
        period["start_us"] <= it["legs"][0]["entry_us"] <= period["end_us"] for it in flights
    )
    assert "<html" in (tmp_path / "report.html").read_text()
    assert "how the demand is drawn" in (tmp_path / "report.html").read_text()
    assert assert_judges_accept(tmp_path)[1]["flyable"] == len(flights)


def test_the_judges_accept_a_trial_over_real_streets(tmp_path):
    streets = shared_file("streets/west-oakland.osm.bz2")
    options = "--flights", 100, "--operators", 2, "--alternatives", "--congestion", 2
    run("airlane-node", "trial", "--streets", streets, *options, "--out", tmp_path)
    assert assert_judges_accept(tmp_path)[1]["flyable"] > 30


@pytest.mark.slow
def test_a_trial_of_the_users_own_sites_demand_and_terrain(tmp_path):
    (sites := tmp_path / "sites.csv").write_text(
        "name,latitude,longitude\nPort,43.7347,7.4206\nCasino,43.7400,7.4270\nStade,43.7272,7.4180"
    )
    (demand := tmp_path / "demand.csv").write_text(
        "From;To;Earliest;Latest;Operator\n"
        + "port;Casino;start+60s;start+60s;Acme\n" * 2
        + "Stade;Port;start+10m;start+12m;Birds\n"
    )
    summary = run_json(
        *("airlane-node", "trial", "--streets", shared_file("streets/monaco.osm.gz")),
        *("--terrain", shared_file("terrain/N43E007.hgt.zip"), "--sites", sites),
        *("--demand", demand, "--operators", 2, "--privacy", "sealed", "--out", tmp_path),
    )
    assert (summary["requested"], summary["refusals"]) == (3, {"launch_pad": 1})
    lines = (tmp_path / "flights.jsonl").read_text().splitlines()
    launches_us = [json.loads(line)["legs"][0]["entry_us"] for line in lines]
    assert [us - summary["period"]["start_us"] for us in launches_us] == [60_000_000, 600_000_000]
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("<td>Casino", "<td>Acme", "Above sea level"))
    assert "how the demand is drawn" not in page
    assert assert_judges_accept(tmp_path)[1]["flyable"] == 2


@pytest.mark.parametrize(
    ("row", "options", "words"),
    [
        ("s1,s2,start,start+1m", ("--flights", 5), "--demand or --flights"),
        ("s1,s2,start,start+1m", ("--terrain", "a.tif"), "--terrain shapes the lanes"),
        ("s1,Harbour,start,start+1m", (), "row 2: there is no site 'Harbour'; the sites are"),
        ("s1,s2,start,start+1x", (), "row 2: 'start+1x' is not a time"),
    ],
)
def test_bad_input_stops_a_trial_before_any_server_starts(tmp_path, row, options, words):
    (demand := tmp_path / "demand.csv").write_text(f"from,to,earliest,latest\n{row}\n")
    result = run("airlane-node", "trial", "--demand", demand, *options, "--out", tmp_path, code=2)
    assert words in result.stderr and len(result.stderr.splitlines()) == 1
