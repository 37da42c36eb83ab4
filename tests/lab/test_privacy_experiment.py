"""The privacy experiment: its curious member must be strong, and its score honest."""

import json
import random

import pytest

from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.privacy import study
from airlane_lab.experiments.privacy.contest import (
    FIRST_BLURRED,
    SETTINGS,
    contest,
    contest_in_private,
    without_budget,
)
from airlane_lab.experiments.privacy.probe_table import ProbeTable, probes
from airlane_lab.experiments.privacy.scoring import addresses_placed, score
from airlane_lab.experiments.privacy.simulation import Attacker, simulation
from airlane_lab.experiments.privacy.study import Blur, Size
from airlane_lab.experiments.privacy.traffic import (
    make_traffic,
    read_traffic,
    with_lead,
)
from airlane_lab.trial.sheet import Sheet
from airlane_node.authority.state import budgets
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.requests import plan_from
from airlane_node.scheduling.placement import Slot
from airlane_node.survey.network_file import write_network
from airlane_node.survey.record import survey_document
from support import deliveries
from support.commands import run, run_json

GRID = grid_network()
PRIOR, REQUESTS = make_traffic(GRID, 80, 1)
PLANS = next(iter(PRIOR.plans.values()))


def watch(level, blur, local=False):
    return study.watch(PRIOR, REQUESTS[level], blur.settings(GRID), local=local)


def test_guessing_everything_scores_no_better_than_chance():
    truth = [Slot(plan, number * 60 * US_PER_S) for number, plan in enumerate(PLANS)]
    everything = [Slot(plan, slot.launch_us) for slot in truth for plan in PLANS]
    assert score(PRIOR, truth, truth, 0)["routes"] == 1
    found = score(PRIOR, truth, everything, 0)
    assert found["routes"] <= found["chance"] == pytest.approx(1 / 15)


def test_a_guess_counts_once_and_only_in_its_step_of_the_grid():
    truth = [Slot(PLANS[0], 10), Slot(PLANS[0], 19)]
    shares = [score(PRIOR, truth, [Slot(PLANS[0], at)], 10)["routes"] for at in (0, 10, 20)]
    assert shares == [0, 0.5, 0]


def test_a_wrong_destination_scores_only_its_origin():
    other = next(plan for plan in PLANS if plan.lanes != PLANS[0].lanes)
    found = score(PRIOR, [Slot(PLANS[0], 0)], [Slot(other, 0)], 0)
    assert (found["routes"], found["pairs"], found["origins"]) == (0, 0, 1)


def test_a_sealed_log_shows_no_leg():
    with simulation(GRID, settings_for(GRID, Privacy.SEALED), REQUESTS["heavy"]) as world:
        world.run()
    assert len(world.view.entries) == 2 * len(world.flights) > 100  # a booking, and a clearance
    assert not any(world.view.entries)


def test_probes_are_plans_that_the_authority_would_answer():
    network = grid_network(2, 2, design=flyable_design())
    plans = probes(network)
    assert len(plans) == 12
    assert [plan_from(network, plan_message(plan)) for plan in plans] == plans


def test_a_grid_alone_hides_nothing():
    assert watch("heavy", Blur(decoys=0, grid_headways=4))["routes"] == 1


def test_the_shipped_decoys_hide_most_destinations_but_no_origin():
    found = watch("heavy", Blur())
    assert found["chance"] < found["routes"] < 0.35
    assert found["origins"] == 1


def test_local_picks_give_decoys_away():
    found = watch("heavy", Blur(), local=True)
    assert found["routes"] > 2 * found["chance"]
    assert found["booked"] < watch("heavy", Blur(decoys=0))["booked"]


def test_queries_undo_a_seal_as_the_budget_grows():
    few, many = (study.probe(PRIOR, REQUESTS["heavy"], probes(GRID), it) for it in (1, 60))
    assert few["routes"] < 0.6 < 0.85 < many["routes"]


@pytest.mark.slow
def test_the_findings_repeat_and_can_be_plotted(tmp_path):
    def findings():
        return study.run(grid_network(2, 2), 1, Size(2, 12, [Blur()], [4]))

    found = findings()
    assert json.dumps(found.document, allow_nan=False) == json.dumps(findings().document)
    for level in ("light", "heavy"):
        assert found.document[level]["open"]["routes"] == {"mean": 1, "ci95": 0}
        assert found.document[level]["blurred"][0]["authority_picks"]["flights_lost"]["mean"] == 0
    found.write_page(tmp_path / "privacy.html")
    assert "15 decoys, grid 6 s, batch 5 s (shipped)" in (tmp_path / "privacy.html").read_text()


def test_the_command_takes_one_source_of_lanes():
    result = run(
        "airlane-node", "experiment", "privacy", "--network", "a", "--streets", "b", code=2
    )
    assert "not both" in result.stderr


@pytest.fixture(scope="module")
def table():
    return ProbeTable(PRIOR)


def test_each_attack_finds_what_its_setting_gives_away(table):
    found = {it: contest(PRIOR, table, REQUESTS["light"], it) for it in SETTINGS}
    routes = {name: it["routes_rebuilt"] for name, it in found.items()}
    assert routes["open"] == 1 and routes[FIRST_BLURRED] > 0.95 and routes["sealed"] > 0.5
    assert routes["blurred"] < 0.5
    assert not any(it["turned_away"] for it in found.values())


@pytest.mark.slow
def test_it_is_the_cap_that_stops_an_overdraft_but_not_a_liar(table, monkeypatch):
    requests = with_lead(REQUESTS["light"], "day")
    assert min(it.window.start_us - it.sent_us for it in requests) >= 86_400 * US_PER_S
    saver, overdrawer, liar = contest_in_private(PRIOR, table, requests).values()
    assert 100 <= saver["probes"] < 125 < overdrawer["probes"] <= 100 + 2 * 50 + 60
    assert saver["routes_rebuilt"] <= overdrawer["routes_rebuilt"] < 0.25 < liar["routes_rebuilt"]
    assert liar["false_flights"] > liar["rival_flights"] and not overdrawer["false_flights"]
    assert not saver["turned_away"]
    monkeypatch.setattr(budgets, "CREDIT_CAP", 10**6)
    (uncapped,) = contest_in_private(PRIOR, table, requests, [Attacker.OVERDRAWS]).values()
    assert uncapped["routes_rebuilt"] > 2 * overdrawer["routes_rebuilt"]


def test_free_probes_show_the_exact_edges_that_the_first_release_is_granted():
    settings = without_budget(settings_for(GRID, Privacy.BLURRED))
    with simulation(GRID, settings, REQUESTS["heavy"]) as world:
        after_us, plan, edges_us = max(it.sent_us for it in REQUESTS["heavy"]), PLANS[0], []

        def play(campaign):
            for start_us, _ in world.view.answers[plan][0].windows[1:]:
                edges_us.append((start_us, campaign.ask(plan, start_us - 1)[0]))

        world.query(after_us, plan)
        world.campaign(after_us, play)
        world.run()
    assert edges_us and all(granted == probed for granted, probed in edges_us)


@pytest.mark.slow
def test_the_command_takes_a_sheet_and_gives_the_worse_of_two_loads(tmp_path):
    rng, sheet = random.Random(1), tmp_path / "hour.csv"
    rows = [
        "s{};s{};start+{at}s;start+{end}s;15".format(
            *rng.sample(range(1, 5), 2), at=at, end=at + 90
        )
        for at in range(0, 600, 10)
    ]
    sheet.write_text("From;To;Earliest;Latest;Speed\n" + "\n".join(rows[:5]))
    write_network(grid_network(2, 2), network := tmp_path / "network.json")
    command = "airlane-node", "experiment", "privacy", "--network", network, "--demand", sheet
    assert "experiment needs 40" in run(*command, code=2).stderr
    sheet.write_text("From;To;Earliest;Latest;Speed\n" + "\n".join(rows))
    found = run_json(*command, "--plot", tmp_path / "page.html")
    light, heavy = found["settings"]["private"].values()
    assert (light["booked"], found["requests"]) == (6, 60)
    for name in ("routes_rebuilt", "flights_lost"):
        assert 0 <= found["recommended"][name] == max(light[name], heavy[name]) <= 1


@pytest.mark.slow
def test_a_citys_deliveries_are_hunted_and_their_addresses_scored(tmp_path):
    rows = [
        "{},{},{},start+{at}s,start+{end}s,15,30,10".format(
            deliveries.DEPOT, *deliveries.degrees(*garden), at=40 * at, end=40 * at + 200
        )
        for at, garden in enumerate(deliveries.gardens()[:42])
    ]
    (sheet := tmp_path / "day.csv").write_text(
        "\n".join(["from,latitude,longitude,earliest,latest,speed,hover_s,hover_m", *rows])
    )
    prior, requests = read_traffic(
        deliveries.NETWORK, Sheet(sheet, None), 1, survey_document(deliveries.SURVEY)
    )
    truth = [Slot(it.plan, it.desired_us) for it in requests["heavy"]]
    late = [Slot(plan, launch_us + 31 * US_PER_S) for plan, launch_us in truth]
    assert [addresses_placed(prior, truth, it) for it in (truth, truth[::2], late)] == [1, 0.5, 0]
    saver, *_, liar = contest_in_private(
        prior, ProbeTable(prior), with_lead(requests["heavy"], "hours")
    ).values()
    assert saver["booked"] == 42 and saver["flights_lost"] == 0
    assert liar["addresses_placed"] >= liar["routes_rebuilt"] > 3 * liar["addresses_placed_blindly"]
