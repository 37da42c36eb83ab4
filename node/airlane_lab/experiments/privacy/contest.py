"""Each setting against the best attack that is known on it."""

import random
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
        attack = _Attack(prior, table, requests, world)
        figures = {
            Privacy.OPEN: attack.read,
            FIRST_BLURRED: attack.probe_freely,
            Privacy.BLURRED: attack.read_and_hunt,
            Privacy.SEALED: attack.ask_for_windows,
            Privacy.PRIVATE: attack.hunt,
        }[setting]()
    return figures | {"booked": len(world.flights), "turned_away": world.turned_away}


class _Attack:
    """Each public method sets its moves, runs the simulation and scores its guesses."""

    def __init__(
        self,
        prior: PriorKnowledge,
        table: ProbeTable,
        requests: Sequence[Request],
        world: Simulation,
    ) -> None:
        self._prior, self._table, self._world, self._view = prior, table, world, world.view
        sent_us = sorted(it.sent_us for it in requests)
        self._spend_us = sent_us[int(_SAVING_SHARE * len(sent_us))]
        self._halfway_us = sent_us[len(sent_us) // 2]
        self._probes = 0

    def _best(self, tries: Sequence[list[Slot]]) -> Figures:
        """With hindsight, which flatters the member. Spare guesses are made blindly."""
        truth, scores = self._world.rivals_flights, []
        for guesses in tries:
            filled = [*guesses, *_blind(self._table, self._view, len(truth) - len(guesses))]
            figures = score_loosely(self._prior, truth, guesses)
            routes = score_loosely(self._prior, truth, filled)["routes_rebuilt"]
            scores.append(figures | {"routes_rebuilt": routes, "probes": self._probes})
        return {name: max(it[name] for it in scores) for name in scores[0]}

    def _campaigns(self, from_feed: bool) -> list[list[Slot]]:
        found: list[list[Slot]] = []

        def play(now_us: int, probe: Probe, tactics: Tactics) -> None:
            answers = []

            def counted(plan: Plan, time_us: int) -> int | None:
                answers.append(answer := probe(plan, time_us))
                return answer

            if from_feed and not leads:
                leads.extend(leads_in(self._prior, self._view, now_us))
            found.append(Hunter(self._table, self._view, now_us, counted).hunt(tactics, leads))
            self._probes = max(self._probes, len(answers))

        leads: list[Lead] = []
        for tactics in _TACTICS[:2] if from_feed else _TACTICS:
            self._world.campaign(self._spend_us, partial(play, tactics=tactics))
        self._world.run()
        return found

    def read(self) -> Figures:
        self._world.run()
        return self._best([read_feed(self._prior, self._view)])

    def probe_freely(self) -> Figures:
        """Booking and cancelling without limit shows exact windows, so it is simply given them."""
        self._probes = self._world.query_in_turn(self._table.hops, _QUERY_EVERY_US // 2)
        self._world.run()
        return self._best([read_exact_windows(self._prior, self._view)])

    def read_and_hunt(self) -> Figures:
        hunts = self._campaigns(from_feed=True)
        read, cell_us = read_feed(self._prior, self._view), self._view.blur.grid_us + CELL_US
        return self._best([read, *([*it, *_others(read, it, cell_us)] for it in hunts)])

    def ask_for_windows(self) -> Figures:
        hops = self._table.hops[:_COARSE_PROBES]
        self._probes = self._world.query_in_turn(hops, _QUERY_EVERY_US, self._world.own_grid)
        self._world.run()
        return self._best([read_coarse_windows(self._table, self._view)])

    def hunt(self) -> Figures:
        """Also what it gains, once, by borrowing without limit against bookings it never flies."""
        for plan in self._table.hops:
            self._world.query(self._halfway_us, plan)
        figures = self._best(self._campaigns(from_feed=False))
        figures["routes_rebuilt_blindly"] = self._best([[]])["routes_rebuilt"]
        overdrawn = self._best([read_exact_windows(self._prior, self._view)])
        return figures | {"routes_rebuilt_by_overdrawing": overdrawn["routes_rebuilt"]}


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
