"""Each setting against the best attack that is known on it."""

import random
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.experiments.privacy.feed_reader import leads_in, read_feed
from airlane_lab.experiments.privacy.hunter import Hunter, Tactics
from airlane_lab.experiments.privacy.probe_table import CELL_US, ProbeTable
from airlane_lab.experiments.privacy.prober import read_coarse_windows, read_exact_windows
from airlane_lab.experiments.privacy.scoring import addresses_placed, score_loosely
from airlane_lab.experiments.privacy.simulation import (
    Attacker,
    Campaign,
    Simulation,
    View,
    simulation,
)
from airlane_lab.experiments.privacy.traffic import HOUR_US, PriorKnowledge, Request
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.scheduling.placement import Slot

FIRST_BLURRED = "blurred_first_release"
# `private` has a contest of its own.
SETTINGS = (Privacy.OPEN, FIRST_BLURRED, Privacy.BLURRED, Privacy.SEALED)
_AHEAD_US = 120 * US_PER_S
_TACTICS = Tactics(_AHEAD_US, 0.4, 20), Tactics(_AHEAD_US, 0.7, 40)
_QUERY_EVERY_US = US_PER_S
_COARSE_PROBES = 120
# A liar keeps so much of its budget for the probes that are refused.
_LIARS_SPARE = 20

Figures = dict[str, float]


class _Try(NamedTuple):
    guesses: list[Slot]
    probes: int = 0
    false_flights: int = 0


def without_budget(settings: FederationSettings) -> FederationSettings:
    """As the first release founded it."""
    settings.ClearField("probing")
    return settings


def contest(
    prior: PriorKnowledge, table: ProbeTable, requests: Sequence[Request], setting: str
) -> Figures:
    if setting == FIRST_BLURRED:
        settings = without_budget(settings_for(prior.network, Privacy.BLURRED))
    else:
        settings = settings_for(prior.network, Privacy(setting))
    with simulation(prior.network, settings, requests) as world:
        tries = _attack(prior, table, world, setting)
    return _best(prior, table, world, tries)


def contest_in_private(
    prior: PriorKnowledge,
    table: ProbeTable,
    requests: Sequence[Request],
    attackers: Iterable[Attacker] = Attacker,
) -> dict[Attacker, Figures]:
    network = prior.network
    with simulation(
        network, settings_for(network, Privacy.OPEN), requests, survey=prior.survey
    ) as base:
        base.run()
    with simulation(
        network, settings_for(network, Privacy.PRIVATE), requests, survey=prior.survey
    ) as world:
        hunts = _hunts(prior, table, world, attackers, from_feed=False)
    blind = _best(prior, table, world, [_Try([])])
    shared = {
        "flights_lost": flights_lost(len(world.flights), len(base.flights)),
        "routes_rebuilt_blindly": blind["routes_rebuilt"],
        "addresses_placed_blindly": blind["addresses_placed"],
    }
    return {it: _best(prior, table, world, tries) | shared for it, tries in hunts.items()}


def flights_lost(booked: float, booked_in_open: float) -> float:
    return max(1 - booked / max(booked_in_open, 1), 0.0)


def _best(
    prior: PriorKnowledge, table: ProbeTable, world: Simulation, tries: list[_Try]
) -> Figures:
    """The best try is picked with hindsight, which flatters the member."""
    truth, scores = world.rivals_flights, []
    for guesses, probes, false_flights in tries:
        guesses = guesses[: len(truth)]
        filled = [*guesses, *_blind(table, world.view, len(truth) - len(guesses))]
        scores.append(
            score_loosely(prior, truth, guesses)
            | {
                "routes_rebuilt": score_loosely(prior, truth, filled)["routes_rebuilt"],
                "addresses_placed": addresses_placed(prior, truth, filled),
                "probes": probes,
                "false_flights": false_flights,
            }
        )
    figures = {name: max(it[name] for it in scores) for name in scores[0]}
    counts = {"booked": len(world.flights), "rival_flights": len(truth)}
    return figures | counts | {"turned_away": world.turned_away}


def _attack(
    prior: PriorKnowledge, table: ProbeTable, world: Simulation, setting: str
) -> list[_Try]:
    """Set the member's moves, and run the simulation."""
    if setting == Privacy.OPEN:
        world.run()
        return [_Try(read_feed(prior, world.view))]
    if setting == FIRST_BLURRED:
        # Booking and cancelling without limit shows exact windows, so it is simply given them.
        probes = world.query_in_turn(table.hops, _QUERY_EVERY_US // 2)
        world.run()
        return [_Try(read_exact_windows(prior, world.view), probes)]
    if setting == Privacy.SEALED:
        probes = world.query_in_turn(table.hops[:_COARSE_PROBES], _QUERY_EVERY_US, world.own_grid)
        world.run()
        return [_Try(read_coarse_windows(table, world.view), probes)]
    (hunts,) = _hunts(prior, table, world, [Attacker.SAVES], from_feed=True).values()
    read, cell_us = read_feed(prior, world.view), world.view.blur.grid_us + CELL_US
    helped = (it._replace(guesses=it.guesses + _others(read, it.guesses, cell_us)) for it in hunts)
    return [_Try(read), *helped]


def _hunts(
    prior: PriorKnowledge,
    table: ProbeTable,
    world: Simulation,
    attackers: Iterable[Attacker],
    *,
    from_feed: bool,
) -> dict[Attacker, list[_Try]]:
    """Run the simulation with one campaign for each attacker and each of the tactics."""
    found: dict[Attacker, list[_Try]] = {it: [] for it in attackers}
    after_us = _best_moment_us(world.requests)
    booked_us = [it.desired_us for it in world.requests if it.sent_us <= after_us]

    def play(campaign: Campaign, attacker: Attacker, tactics: Tactics) -> None:
        hunter = Hunter(table, world.view, campaign)
        start_us = max(campaign.now_us, world.start_us + min(booked_us))
        period = Window(start_us, max(start_us, world.start_us + max(booked_us) + _AHEAD_US))
        if from_feed:
            hunter.hunt(tactics, period, leads_in(prior, world.view, campaign.now_us))
        else:  # each hour has its own credit, so it spreads its balance over them
            hours = range(start_us - start_us % HOUR_US, period.end_us, HOUR_US)
            floor = _LIARS_SPARE if attacker is Attacker.LIES else 0
            balance = campaign.left - floor
            for hour_us in hours:
                part = Window(max(start_us, hour_us), min(period.end_us, hour_us + HOUR_US))
                later = (period.end_us - part.end_us) / (period.end_us - start_us)
                campaign.spare = floor + balance * later
                hunter.hunt(tactics, part)
        found[attacker].append(_Try(hunter.found, campaign.probes, len(campaign.kept)))

    for attacker, tactics in product(found, _TACTICS):
        world.campaign(after_us, partial(play, attacker=attacker, tactics=tactics), attacker)
    world.run()
    return found


def _best_moment_us(requests: Sequence[Request]) -> int:
    """When the most flights are booked and still to come."""
    sent_us = sorted(it.sent_us for it in requests)
    desired_us = sorted(it.desired_us for it in requests)
    return max(
        sent_us, key=lambda it: bisect_right(sent_us, it) - bisect_right(desired_us, it + _AHEAD_US)
    )


def _blind(table: ProbeTable, view: View, count: int) -> list[Slot]:
    rng = random.Random(0)
    return [Slot(rng.choice(table.plans), rng.randint(*view.period)) for _ in range(count)]


def _others(guesses: list[Slot], better: list[Slot], cell_us: int) -> list[Slot]:
    """The guesses at launches that `better` has none for."""
    return [
        guess
        for guess in guesses
        if not any(
            it.plan.lanes[0] == guess.plan.lanes[0]
            and 0 <= it.launch_us - guess.launch_us <= cell_us
            for it in better
        )
    ]
