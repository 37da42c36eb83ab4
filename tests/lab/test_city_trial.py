"""Trials, their audit and their report on a city network."""

import json
import math
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

import pytest

from airlane_client import Client
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Connector, Leg
from airlane_core.model.trip import Trip
from airlane_lab.audit import audit_schedule
from airlane_lab.demand import Trip as Drawn
from airlane_lab.demand import plan_choices
from airlane_lab.results import BookedFlight
from airlane_lab.trial.holds import with_holds
from airlane_lab.trial.refusals import Answer, Refusals
from airlane_lab.trial.sheet import Sheet
from airlane_node.layout.build import BuildOptions
from airlane_node.layout.city.build import generated_town
from airlane_node.scheduling.schedule import Schedule
from airlane_node.survey.record import read_surveyed, write_surveyed
from support.browser import browser, opened  # noqa: F401
from support.commands import run, run_json
from support.federation import S, eventually
from support.processes import serving
from support.reports import aircraft, figures_in
from support.shared import ROOT, assert_judges_accept

START_US = 1_800_000_000 * S
UNSERVED = {"Old Quarry": "it has no room for a pad"}


@pytest.fixture(scope="module")
def town():
    return generated_town(3_000, 8, BuildOptions(max_off_airway_m=1_500))


@pytest.fixture(scope="module")
def network_file(town, tmp_path_factory):
    path = tmp_path_factory.mktemp("town") / "town.json"
    write_surveyed(town.network, replace(town.survey, unserved=UNSERVED), path)
    return path


@pytest.fixture(scope="module")
def trial(network_file):
    """A slow climber in a wind. Market has one pad, and four flights want it at once."""
    rows = ["Market,Library,start,start+5m"] * 4 + ["Market,Station,start,start"]
    rows += ["old  quarry,Market,start,start+5m", "Library,Harbour Depot,start+20m,start+25m"]
    (demand := network_file.with_name("demand.csv")).write_text(
        "\n".join(["from,to,earliest,latest", *rows])
    )
    out = network_file.with_name("out")
    return out, run_json(
        *("airlane-node", "trial", "--network", network_file, "--demand", demand, "--out", out),
        *("--aircraft-type", ROOT / "examples/aircraft/slow-climber.json", "--wind", 3, -2),
        *("--operators", 1, "--privacy", "sealed"),
    )


def test_an_unserved_site_is_a_refusal_and_the_rest_are_flown_as_the_type_allows(trial):
    out, summary = trial
    assert (summary["requested"], summary["booked"]) == (7, 5)
    assert summary["refusals"] == {"unserved": 1, "launch_pad": 1}
    assert summary["unserved"] == read_surveyed(out / "network.json")[1].unserved == UNSERVED
    by_cause = summary["mean_delay_s_by_cause"]
    assert sum(by_cause.values()) == pytest.approx(summary["mean_delay_s"], abs=0.02)
    assert by_cause["launch_pad"] > by_cause["way"]
    flights = map(json.loads, (out / "flights.jsonl").read_text().splitlines())
    climbs_mps = [
        (leg["end"][2] - leg["start"][2]) * S / (leg["exit_us"] - leg["entry_us"])
        for flight in flights
        for leg in flight["legs"]
        if "start" in leg
    ]
    assert max(climbs_mps) == pytest.approx(1.5, abs=1e-3)


def test_the_summary_agrees_with_the_judges(trial):
    out, summary = trial
    separation, flyable = assert_judges_accept(out)
    assert 0 < summary["share_on_lanes"] == pytest.approx(separation["share_on_lanes"], abs=0.01)
    assert summary["median_stretch"] == pytest.approx(flyable["median"]["stretch"], abs=0.01)


def test_the_report_replays_on_the_chart_and_names_the_worst_place(trial, browser):  # noqa: F811
    path = trial[0] / "report.html"
    figures = figures_in(path)
    assert any("A airways" in it["name"] for it in figures["map"]["layout"]["shapes"])
    assert any(it["name"].endswith("flights") for it in figures["delay"]["layout"]["shapes"])
    with opened(browser, path) as page:
        worst = page.locator("table").first.locator("tr").nth(1).inner_text().split("\t")
        assert [*worst[:3], worst[-1]] == ["Market", "4", "100.0%", "the launch pad"]
        assert "Old Quarry\tit has no room" in page.inner_text("main")
        page.fill("#time", "1000")  # the first flight is climbing from Market's pad
        at = figures["map"]["data"][3]["text"].index("Market")
        box = page.locator("#map .point").nth(at).bounding_box()
        pad = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        assert math.dist([*map(fmean, zip(*aircraft(page), strict=True))], pad) < 1.5


def test_random_demand_with_trades_and_disruptions(network_file, tmp_path):
    summary = run_json(
        *("airlane-node", "trial", "--network", network_file, "--flights", 40, "--out", tmp_path),
        *("--operators", 2, "--disruptions", "--trading", "--alternatives"),
    )
    assert sum(summary["refusals"].values()) == summary["refused"]
    counts = summary["disruptions"]["counts"]
    assert counts["Closures"] and counts["Late aircraft"] and counts["Priority flights"]
    cut_short = (tmp_path / "flights.jsonl").read_text().count('"cut_short": true')
    assert 0 < cut_short == assert_judges_accept(tmp_path)[1]["cut_short"]


def test_simulated_aircraft_fly_their_connectors(network_file, tmp_path):
    arguments = "--dir", tmp_path, "--network", network_file, "--traffic", "--aircraft", 2
    with (
        serving("sandbox", *arguments, "--operators", 1) as (_, ready),
        Client(ready["profiles"][0]) as client,
    ):
        flying = eventually(lambda: [it for it in client.positions() if it.height_m > 1], 90)
        assert flying[0].conforming


def test_a_misspelt_site_beside_an_unserved_one_is_still_an_error(town, tmp_path):
    (path := tmp_path / "demand.csv").write_text(
        "from,to,earliest,latest\nOld Quarry,Markt,start,start+1m"
    )
    with pytest.raises(InvalidInputError, match="no site 'Markt'"):
        Sheet(path).check_sites(town.network, UNSERVED)


def test_what_cannot_run_is_refused_before_it_starts(network_file):
    said = run("airlane-node", "trial", "--wind", 6, 0, code=2).stderr
    assert "--wind needs an --aircraft-type" in said
    said = run("airlane-node", "experiment", "capacity", "--network", network_file, code=2).stderr
    assert "is a city network" in said


def plan_of(town, sites=("Market", "Library")):
    ids = {it.name: it.id for it in town.network.sites.values()}
    return plan_choices(town.network, [Drawn(*map(ids.get, sites), 12, 0)])[0][0]


def flight(plan, launch_us=START_US, name="f"):
    return BookedFlight(name, "uss", START_US, tuple(plan.legs(launch_us)))


def faults(network, *flights):
    return " | ".join(audit_schedule(network, flights).faults)


def with_legs(legs):
    return BookedFlight("f", "uss", START_US, tuple(legs))


def through(points, speed_mps=1.0):
    legs, time_us = [], START_US
    for start, end in pairwise(points):
        exit_us = time_us + round(math.dist(start, end) / speed_mps * S)
        legs.append(Leg(Connector(start, end), time_us, exit_us, speed_mps))
        time_us = exit_us
    return with_legs(legs)


def test_a_planned_flight_is_sound_whole_or_ended_after_any_leg(town):
    legs = flight(plan_of(town)).legs
    for count in range(1, len(legs) + 1):
        assert faults(town.network, with_legs(legs[:count])) == ""


def test_the_audit_finds_a_break_or_a_false_speed_in_connectors(town):
    legs = flight(plan_of(town)).legs
    assert "jumps from the connector" in faults(town.network, with_legs(legs[:1] + legs[2:]))
    late = legs[0]._replace(entry_us=legs[0].entry_us - 9, exit_us=legs[0].exit_us - 9)
    assert "does not enter the connector" in faults(town.network, with_legs((late, *legs[1:])))
    false = legs[0]._replace(speed_mps=legs[0].speed_mps / 2)
    assert "does not match its speed" in faults(town.network, with_legs((false, *legs[1:])))


@pytest.mark.parametrize(
    ("offsets_m", "speed_mps", "words"),
    [
        ([(0, 0), (0, 40)], 9, "climbs at 9.000 m/s in the connector"),
        ([(0, 0), (0, 40), (200, 40), (100, 40)], 20, "changes velocity by 40.000"),
        ([(0, 0), (0, 40), (200, 40)], 90, "outside its limits"),
        ([(0, 0), (0, 10), (50, 10)], 1, "below the chart's floor"),
        ([(0, 0), (0, 40), (50, 40), (50, 0)], 1, "below the chart's floor"),
        ([(0, 0), (0, 200)], 1, "above the chart's ceiling"),
        ([(0, 0), (0, 40), (9_000, 40)], 1, "leaves the chart"),
        ([(5, 0), (5, 40)], 1, "does not begin on a launch pad"),
    ],
)
def test_the_audit_finds_a_connector_that_may_not_be_flown(town, offsets_m, speed_mps, words):
    east_m, north_m, _ = plan_of(town).lanes[0].ends[0]
    points = [(east_m + along_m, north_m, up_m) for along_m, up_m in offsets_m]
    assert words in faults(town.network, through(points, speed_mps))


def test_the_audit_measures_distance_on_connectors_and_on_the_pad(town):
    plan, network = plan_of(town), town.network
    ahead = flight(plan, name="g")
    dwell_us = round(network.rules.pad_dwell_s * S)
    # The second is a second from touchdown when the first leaves the landing pad.
    behind = flight(plan, START_US + dwell_us + S)
    no_dwell = network.with_parts(
        network.junctions.values(), network.lanes.values(), network.sites.values()
    )
    no_dwell.rules = replace(network.rules, pad_dwell_s=0)
    least_m = [audit_schedule(it, [ahead, behind]).least_distance_m for it in (network, no_dwell)]
    assert least_m[0] == pytest.approx(plan.speeds_mps[-1]) and least_m[1] > least_m[0]
    assert "they must keep 18 m" in faults(network, ahead, behind)


def test_a_move_is_the_pads_until_they_are_free_and_then_the_ways(town):
    plan, schedule = plan_of(town), Schedule(town.network)
    schedule.add(plan.legs(START_US))
    free_us = schedule.windows(plan, START_US, START_US + 600 * S)[0].start_us
    first, second = with_holds(town.network, [flight(plan), flight(plan, free_us + 60 * S)])
    assert sum(first.hold) == 0
    assert second.hold.launch_pad_s > town.network.rules.pad_dwell_s
    assert second.hold.way_s >= 60
    assert sum(second.hold) == pytest.approx(second.delay_us / S)


def test_a_request_is_refused_for_the_way_when_its_pads_are_free(town):
    ids = {it.name: it.id for it in town.network.sites.values()}
    plans = plan_choices(town.network, [Drawn(ids["Market"], ids["Library"], 12, 0)])[0]
    trip = Trip("Market", "Library", between=(START_US, START_US), speed_mps=12)
    in_the_way = [Answer(trip, (it.legs(START_US)[len(it.lanes) // 2],)) for it in plans]
    (refusals := Refusals()).explain(town.network, [*in_the_way, Answer(trip, ())])
    assert refusals.reasons == {"way": 1}
