import json

import pytest

from support.commands import run, run_json
from support.shared import assert_judge_accepts, shared_file


def test_a_trial_books_contended_flights_and_writes_its_files(tmp_path):
    summary = run_json(
        "airlane-node", "trial", "--flights", 120, "--operators", 2, "--out", tmp_path
    )
    flights = [json.loads(line) for line in (tmp_path / "flights.jsonl").read_text().splitlines()]
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["requested"] == 120 > summary["booked"] > 80
    assert summary["booked"] == summary["signatures_verified"] == len(flights)
    assert summary["moved_share"] > 0.3
    assert summary["audit"]["sound"] and summary["audit"]["least_distance_m"] >= 10
    assert "<html" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["west-oakland.osm.bz2", "prague-bubenec.gpkg"])
def test_the_judge_accepts_a_trial_over_real_streets(tmp_path, name):
    streets = shared_file(f"streets/{name}")
    options = "--flights", 100, "--operators", 2, "--alternatives", "--congestion", 2
    run("airlane-node", "trial", "--streets", streets, *options, "--out", tmp_path)
    assert (
        assert_judge_accepts(tmp_path / "network.json", tmp_path / "flights.jsonl")["flights"] > 30
    )
