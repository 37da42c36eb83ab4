"""Each setting against the best attack that is known on it."""

import random
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle

from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.privacy.feed_reader import leads_in, read_feed
from airlane_lab.experiments.privacy.hunter import Hunter, Lead, Tactics
from airlane_lab.experiments.privacy.prober import read_answers
from airlane_lab.experiments.privacy.scoring import score_loosely
from airlane_lab.experiments.privacy.shadows import CELL_US, Shadows
from airlane_lab.experiments.privacy.sieve import sift
from airlane_lab.experiments.privacy.simulation import Probe, Simulation, View, simulation
from airlane_lab.experiments.privacy.traffic import Habits, Request
from airlane_node.airspace.network import Network
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import EXACT_TIMES, Grid

RECOMMENDED = Privacy.PRIVATE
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
_MOST_QUERIES = 50_000
_PROBES_SIFTED = 120

Figures = dict[str, float]


def without_budget(settings: FederationSettings) -> FederationSettings:
    """As the first release founded it."""
    settings.ClearField("probing")
    return settings


def _settings(network: Network, setting: str) -> FederationSettings:
    if setting == FIRST_BLURRED:
        return without_budget(settings_for(network, Privacy.BLURRED))
    return settings_for(network, Privacy(setting))


def contest(habits: Habits, shadows: Shadows, requests: Sequence[Request], setting: str) -> Figures:
    with simulation(habits.network, _settings(habits.network, setting)) as world:
        world.book(requests, local=False)
        attack = _Attack(habits, shadows, requests, world)
        finish = {
            Privacy.OPEN: attack.read,
            FIRST_BLURRED: attack.probe_freely,
            Privacy.BLURRED: attack.read_and_hunt,
            Privacy.SEALED: attack.ask_for_windows,
            Privacy.PRIVATE: attack.hunt,
        }[setting]()
        world.run()
    return finish() | {"booked": len(world.flights), "turned_away": world.turned_away}


class _Attack:
    """Each method sets its moves before the run, and returns what scores them afterwards."""

    def __init__(
        self, habits: Habits, shadows: Shadows, requests: Sequence[Request], world: Simulation
    ) -> None:
        self._habits, self._shadows, self._world, self._view = habits, shadows, world, world.view
        sent_us = sorted(it.sent_us for it in requests)
        self._first_us, self._spend_us = sent_us[0], sent_us[int(_SAVING_SHARE * len(sent_us))]
        self._halfway_us = sent_us[len(sent_us) // 2]
        self._last_us = max(it.window.end_us + it.plan.duration_us for it in requests)
        self._probes = 0

    def _best(self, tries: Sequence[list[Slot]]) -> Figures:
        """With hindsight, which flatters the member. Spare guesses are made blindly."""
        truth, scores = self._world.rivals_flights(), []
        for guesses in tries:
            filled = [*guesses, *_blind(self._shadows, self._view, len(truth) - len(guesses))]
            figures = score_loosely(self._habits, truth, guesses)
            routes = score_loosely(self._habits, truth, filled)["routes_rebuilt"]
            scores.append(figures | {"routes_rebuilt": routes, "probes": self._probes})
        return {name: max(it[name] for it in scores) for name in scores[0]}

    def _ask_in_turn(self, count: int, every_us: int, grid: Grid) -> None:
        every_us = max(every_us, (self._last_us - self._first_us) // _MOST_QUERIES)
        times_us = range(self._first_us, self._last_us, every_us)
        self._probes = len(times_us)
        for time_us, plan in zip(times_us, cycle(self._shadows.hops[:count])):
            self._world.query(time_us, plan, grid)

    def _campaigns(self, from_feed: bool) -> list[list[Slot]]:
        found: list[list[Slot]] = []

        def play(now_us: int, probe: Probe, tactics: Tactics) -> None:
            answers = []

            def counted(plan: Plan, time_us: int) -> int | None:
                answers.append(answer := probe(plan, time_us))
                return answer

            if from_feed and not leads:
                leads.extend(leads_in(self._habits, self._view, now_us))
            found.append(Hunter(self._shadows, self._view, now_us, counted).hunt(tactics, leads))
            self._probes = max(self._probes, len(answers))

        leads: list[Lead] = []
        for tactics in _TACTICS[:2] if from_feed else _TACTICS:
            self._world.campaign(self._spend_us, partial(play, tactics=tactics))
        return found

    def read(self) -> Callable[[], Figures]:
        return lambda: self._best([read_feed(self._habits, self._view, local=False)])

    def probe_freely(self) -> Callable[[], Figures]:
        """Booking and cancelling without limit shows exact windows, so it is simply given them."""
        self._ask_in_turn(len(self._shadows.hops), _QUERY_EVERY_US // 2, EXACT_TIMES)
        return lambda: self._best([read_answers(self._habits, self._view)])

    def read_and_hunt(self) -> Callable[[], Figures]:
        hunts = self._campaigns(from_feed=True)

        def finish() -> Figures:
            read = read_feed(self._habits, self._view, local=False)
            cell_us = self._view.blur.grid_us + CELL_US
            return self._best([read, *([*it, *_others(read, it, cell_us)] for it in hunts)])

        return finish

    def ask_for_windows(self) -> Callable[[], Figures]:
        self._ask_in_turn(_PROBES_SIFTED, _QUERY_EVERY_US, self._world.own_grid)
        return lambda: self._best([sift(self._shadows, self._view)])

    def hunt(self) -> Callable[[], Figures]:
        """Also what it gains, once, by borrowing without limit against bookings it never flies."""
        hunts = self._campaigns(from_feed=False)
        for plan in self._shadows.hops:
            self._world.query(self._halfway_us, plan)

        def finish() -> Figures:
            overdrawn = self._best([read_answers(self._habits, self._view)])["routes_rebuilt"]
            blind = self._best([[]])["routes_rebuilt"]
            return self._best(hunts) | {
                "routes_rebuilt_blindly": blind,
                "routes_rebuilt_by_overdrawing": overdrawn,
            }

        return finish


def _blind(shadows: Shadows, view: View, count: int) -> list[Slot]:
    rng = random.Random(0)
    return [Slot(rng.choice(shadows.plans), rng.randint(*view.period)) for _ in range(count)]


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
