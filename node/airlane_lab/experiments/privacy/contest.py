"""Each setting against the best attack that is known on it."""

import random
from collections import Counter
from collections.abc import Sequence
from functools import partial

from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.privacy.feed_reader import leads_in, read_feed
from airlane_lab.experiments.privacy.hunter import Hunter, Lead, Tactics
from airlane_lab.experiments.privacy.probe_table import CELL_US, ProbeTable
from airlane_lab.experiments.privacy.prober import read_coarse_windows, read_exact_windows
from airlane_lab.experiments.privacy.scoring import score_loosely
from airlane_lab.experiments.privacy.simulation import Probe, Simulation, View, simulation
from airlane_lab.experiments.privacy.traffic import PriorKnowledge, Request
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan

FIRST_BLURRED = "blurred_first_release"
SETTINGS = (Privacy.OPEN, FIRST_BLURRED, Privacy.BLURRED, Privacy.SEALED, Privacy.PRIVATE)
_TACTICS = [
    Tactics(ahead_s * US_PER_S, certainty, most_probes)
    for ahead_s in (180, 300)
    for certainty, most_probes in ((0.4, 20), (0.7, 40))
]
# It saves its budget until this share of the flights have been booked, and spends it all then.
_SAVING_SHARE = 0.9
_QUERY_EVERY_US = US_PER_S
_COARSE_PROBES = 120

Figures = dict[str, float]
# The guesses of each try, and the most probes that one took.
_Tries = tuple[list[list[Slot]], int]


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
        tries, probes = _attack(prior, table, world, setting)

    def scored(guesses: list[Slot]) -> Figures:
        """Spare guesses are made blindly."""
        truth = world.rivals_flights
        filled = [*guesses, *_blind(table, world.view, len(truth) - len(guesses))]
        routes = score_loosely(prior, truth, filled)["routes_rebuilt"]
        return score_loosely(prior, truth, guesses) | {"routes_rebuilt": routes, "probes": probes}

    scores = [scored(guesses) for guesses in tries]
    # The best try is picked with hindsight, which flatters the member.
    figures = {name: max(it[name] for it in scores) for name in scores[0]}
    if setting == Privacy.PRIVATE:
        overdrawn = read_exact_windows(prior, world.view)
        figures["routes_rebuilt_blindly"] = scored([])["routes_rebuilt"]
        figures["routes_rebuilt_by_overdrawing"] = scored(overdrawn)["routes_rebuilt"]
    return figures | {"booked": len(world.flights), "turned_away": world.turned_away}


def _attack(prior: PriorKnowledge, table: ProbeTable, world: Simulation, setting: str) -> _Tries:
    """Set the member's moves, and run the simulation."""
    if setting == Privacy.OPEN:
        world.run()
        return [read_feed(prior, world.view)], 0
    if setting == FIRST_BLURRED:
        # Booking and cancelling without limit shows exact windows, so it is simply given them.
        probes = world.query_in_turn(table.hops, _QUERY_EVERY_US // 2)
        world.run()
        return [read_exact_windows(prior, world.view)], probes
    if setting == Privacy.SEALED:
        probes = world.query_in_turn(table.hops[:_COARSE_PROBES], _QUERY_EVERY_US, world.own_grid)
        world.run()
        return [read_coarse_windows(table, world.view)], probes
    if setting == Privacy.BLURRED:
        hunts, probes = _hunts(prior, table, world, from_feed=True)
        read, cell_us = read_feed(prior, world.view), world.view.blur.grid_us + CELL_US
        return [read, *([*it, *_others(read, it, cell_us)] for it in hunts)], probes
    # What it would learn, once, by borrowing without limit against bookings that it never flies.
    halfway_us = _sent_by_us(world, 0.5)
    for plan in table.hops:
        world.query(halfway_us, plan)
    return _hunts(prior, table, world, from_feed=False)


def _hunts(prior: PriorKnowledge, table: ProbeTable, world: Simulation, from_feed: bool) -> _Tries:
    """Run the simulation with one campaign for each of the tactics."""
    found: list[list[Slot]] = []
    leads: list[Lead] = []
    spent: Counter[Tactics] = Counter()

    def play(now_us: int, probe: Probe, tactics: Tactics) -> None:
        def counted(plan: Plan, time_us: int) -> int | None:
            answer = probe(plan, time_us)
            spent[tactics] += 1
            return answer

        if from_feed and not leads:
            leads.extend(leads_in(prior, world.view, now_us))
        found.append(Hunter(table, world.view, now_us, counted).hunt(tactics, leads))

    for tactics in _TACTICS[:2] if from_feed else _TACTICS:
        world.campaign(_sent_by_us(world, _SAVING_SHARE), partial(play, tactics=tactics))
    world.run()
    return found, max(spent.values(), default=0)


def _sent_by_us(world: Simulation, share: float) -> int:
    return sorted(it.sent_us for it in world.requests)[int(share * len(world.requests))]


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
