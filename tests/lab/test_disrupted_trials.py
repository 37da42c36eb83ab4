"""Whole trials with real processes, judged from their files."""

from html import unescape

import pytest

from airlane_client.reports.tally import Tally
from airlane_lab.trial.oversight import mismatches
from support.commands import run_json
from support.shared import ROOT, assert_judge_accepts, assert_judges_accept

WAREHOUSE = ROOT / "examples" / "warehouse" / "network.json"


def trial(out, *options):
    summary = run_json(
        "airlane-node", "trial", "--operators", 2, "--flights", 40, "--out", out, *options
    )
    assert summary["audit"]["sound"]
    assert sum(summary["refusals"].values()) == summary["refused"]
    return summary


def assert_judged(out, summary):
    apart, flown = assert_judges_accept(out)
    assert apart["flights"] == flown["flyable"] + flown["cut_short"] == summary["booked"]


def test_a_trial_with_disruptions(tmp_path):
    summary = trial(tmp_path, "--disruptions")
    counts, events = summary["disruptions"]["counts"], summary["disruptions"]["events"]
    for kind in ("Closures", "Late aircraft", "Priority flights", "Revoked and replanned"):
        assert counts[kind] > 0
    assert counts["Emergency diversions"] > 0 and counts["Airborne and warned"] > 0
    page = unescape((tmp_path / "report.html").read_text())
    assert all(event["detail"] in page for event in events)
    reported = summary["regulator"]
    assert reported["mismatches"] == [] and not reported["members_unheard"]
    assert len(reported["closures"]) == counts["Closures"] and reported["incidents"]
    assert reported["all"]["booked"] + reported["all"]["refused"] == summary["requested"]
    risk = reported["collisions"]
    assert 0 < risk["per_flight_hour"] < risk["per_flight_hour_without_deconfliction"] / 10
    assert reported["incidents"][0]["reference"] in (tmp_path / "regulator.html").read_text()
    assert_judged(tmp_path, summary)


@pytest.mark.slow
def test_a_trial_with_trades(tmp_path):
    summary = trial(tmp_path, "--trading", "--flights", 100)
    assert summary["trading"]["urgent_requested"] == 10
    assert_judged(tmp_path, summary)


@pytest.mark.slow
def test_a_trial_of_warehouse_robots(tmp_path):
    summary = trial(tmp_path, "--network", WAREHOUSE)
    assert summary["booked"] > 20
    assert not {"launch_pad", "landing_pad", "both_pads"} & summary["refusals"].keys()
    judged = assert_judge_accepts(tmp_path / "network.json", tmp_path / "flights.jsonl")
    assert judged["flights"] == summary["booked"]


def test_a_count_that_differs_from_a_members_history_is_named():
    figures = Tally().figures()
    other = figures | {"late": 2, "refusals": {"no_slot": 1, "battery": 3}}
    assert list(mismatches({"a": figures}, {"a": other})) == [
        "a has 2 late in its history, and the regulator's report 0",
        "a has 1 refused (no_slot) in its history, and the regulator's report 0",
    ]
