"""The trials: each privacy setting, at light and at heavy traffic, on the same requests."""

import random
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

from airlane_core.display.charts import Json
from airlane_core.display.terminal import progress
from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.findings import Findings, estimate
from airlane_lab.experiments.privacy import presentation, traffic
from airlane_lab.experiments.privacy.contest import (
    SETTINGS,
    Figures,
    contest,
    contest_in_private,
    flights_lost,
    without_budget,
)
from airlane_lab.experiments.privacy.feed_reader import read_feed
from airlane_lab.experiments.privacy.probe_table import ProbeTable, probes
from airlane_lab.experiments.privacy.prober import read_exact_windows
from airlane_lab.experiments.privacy.scoring import score
from airlane_lab.experiments.privacy.simulation import Attacker, simulation
from airlane_lab.experiments.privacy.traffic import (
    LEADS_US,
    LEVELS,
    PriorKnowledge,
    Request,
    Traffic,
)
from airlane_lab.trial.sheet import Sheet
from airlane_node.airspace.network import Network
from airlane_node.disclosure import Privacy, privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.scheduling.plan import Plan

RECOMMENDED = Privacy.PRIVATE
_US_PER_MINUTE = 60 * US_PER_S
_HEADLINE_FIGURES = (
    *("routes_rebuilt", "flights_lost", "destinations_guessed", "destination_chance"),
    "routes_rebuilt_blindly",
)
_ADDRESS_FIGURES = "addresses_placed", "addresses_placed_blindly"


class Blur(NamedTuple):
    decoys: float = privacy.BLUR_DECOYS
    grid_headways: float = privacy.BLUR_GRID_HEADWAYS
    batch_us: int = privacy.BLUR_BATCH_US

    def settings(self, network: Network) -> FederationSettings:
        settings = without_budget(settings_for(network, Privacy.BLURRED))
        headway_us = settings.blur.grid_us / privacy.BLUR_GRID_HEADWAYS
        settings.blur.grid_us = max(round(self.grid_headways * headway_us), 1)
        settings.blur.decoys, settings.blur.batch_us = self.decoys, self.batch_us
        return settings


class Size(NamedTuple):
    trials: int
    requests: int
    blurs: Sequence[Blur]
    queries_per_minute: Sequence[int]
    # How many of the trials pit every setting against its best attack.
    contests: int = 1


QUICK = Size(3, 120, [Blur(0), Blur(3), Blur(), Blur(grid_headways=4)], [1, 4, 15, 60])
FULL = Size(
    5,
    200,
    [
        Blur(0, grid_headways=0.25),
        *map(Blur, (0, 1, 3, 7)),
        Blur(),
        Blur(grid_headways=0.25),
        Blur(grid_headways=4),
        Blur(batch_us=_US_PER_MINUTE),
    ],
    [1, 2, 4, 15, 60, 240],
    3,
)


def run(
    network: Network,
    seed: int,
    size: Size,
    sheet: Sheet | None = None,
    survey: dict[str, Any] | None = None,
) -> Findings:
    rng = random.Random(seed)
    if sheet:
        seeds = [rng.getrandbits(64) for _ in range(size.contests)]
        trials = [traffic.read_traffic(network, sheet, it, survey) for it in seeds]
        count = len(trials[0][1]["heavy"])
        levels = f"The {count:,} requests of {sheet.path.name} (heavy), or a tenth of them (light)"
    else:
        count, seeds = (
            size.requests,
            [rng.getrandbits(64) for _ in range(size.contests if network.chart else size.trials)],
        )
        trials = [traffic.make_traffic(network, count, it) for it in seeds]
        levels = (
            f"{count} requests contend for the lanes (heavy), or are spread over "
            f"{traffic.LIGHT_STRETCH} times as long (light)"
        )
    document: Json = {"seed": seed, "trials": len(trials), "requests": count}
    document |= _compare(trials[: size.contests])
    for level in () if sheet or network.chart else LEVELS:
        document[level] = _sweep(network, trials, level, size)
    method = (
        f"One of {traffic.MEMBERS} members tries to rebuild the others' flights. {levels}. It "
        f"has one guess for each flight. Figures are percentages; intervals are 95%; seed {seed}."
    )
    return Findings(
        "Privacy", method, document, presentation.tables(document), presentation.figures(document)
    )


def _compare(trials: Sequence[Traffic]) -> Json:
    """The other settings' attacks need lanes that reach the pads, so a city has only `private`."""
    others = () if trials[0][0].network.chart else SETTINGS
    runs: dict[tuple[str, str], list[Figures]] = defaultdict(list)
    attacks: dict[tuple[str, str, Attacker], list[Figures]] = defaultdict(list)
    steps = len(trials) * len(LEVELS) * (len(others) + len(LEADS_US))
    with progress("settings", steps) as advance:
        for prior, requests in trials:
            table = ProbeTable(prior)
            for level, setting in product(LEVELS, others):
                runs[setting, level].append(
                    found := contest(prior, table, requests[level], setting)
                )
                in_open = runs[Privacy.OPEN, level][-1]["booked"]
                found["flights_lost"] = flights_lost(found["booked"], in_open)
                advance()
            for level, lead in product(LEVELS, LEADS_US):
                booked = traffic.with_lead(requests[level], lead)
                for attacker, found in contest_in_private(prior, table, booked).items():
                    attacks[level, lead, attacker].append(found)
                advance()
    settings: Json = defaultdict(dict)
    for (setting, level), found_in in runs.items():
        settings[str(setting)][level] = _means(found_in)
    rows: list[Json] = [
        {"traffic": level, "lead": lead, "attacker": str(attacker), **_means(found_in)}
        for (level, lead, attacker), found_in in attacks.items()
    ]
    for level in LEVELS:
        settings[str(RECOMMENDED)][level] = _worst([it for it in rows if it["traffic"] == level])
    worst = _worst(rows)
    has_addresses = any(it.plan.stays for it in trials[0][1]["heavy"])
    names = [*_HEADLINE_FIGURES, *(_ADDRESS_FIGURES if has_addresses else ())]
    names += [name for name in worst if name.startswith("routes_rebuilt_by")]
    recommended = {"setting": str(RECOMMENDED), **{name: worst[name] for name in names}}
    return {"recommended": recommended, "settings": dict(settings), "attacks": rows}


def _means(runs: Sequence[Figures]) -> Figures:
    return {name: fmean(it[name] for it in runs) for name in runs[0]}


def _worst(rows: Sequence[Json]) -> Figures:
    names = [name for name, value in rows[0].items() if not isinstance(value, str)]
    worst = {name: max(it[name] for it in rows) for name in names}
    for attacker, word in zip(Attacker, ("saving", "overdrawing", "lying"), strict=True):
        own = (it["routes_rebuilt"] for it in rows if it["attacker"] == attacker)
        worst[f"routes_rebuilt_by_{word}"] = max(own)
    return worst | {"booked": min(it["booked"] for it in rows)}


def _sweep(network: Network, trials: Sequence[Traffic], level: str, size: Size) -> Json:
    days = [(prior, requests[level]) for prior, requests in trials]
    steps = 1 + len(size.blurs) + len(size.queries_per_minute)
    with progress(f"{level} traffic", steps) as advance:
        in_open = [watch(*it, settings_for(network, Privacy.OPEN), local=False) for it in days]
        found: Json = {"open": _estimates(in_open), "blurred": [], "sealed": []}
        advance()
        for blur in size.blurs:
            settings = blur.settings(network)
            row: Json = {
                "decoys": settings.blur.decoys,
                "grid_s": settings.blur.grid_us / US_PER_S,
                "batch_s": settings.blur.batch_us / US_PER_S,
                "shipped": blur == Blur(),
            }
            for picker, local in (("authority_picks", False), ("client_picks", True)):
                runs = [watch(*it, settings, local=local) for it in days]
                for figures, base in zip(runs, in_open, strict=True):
                    figures["flights_lost"] = 1 - figures["booked"] / base["booked"]
                row[picker] = _estimates(runs)
            found["blurred"].append(row)
            advance()
        hops = probes(network)
        for budget in size.queries_per_minute:
            runs = [probe(*it, hops, budget) for it in days]
            found["sealed"].append({"queries_per_minute": budget, **_estimates(runs)})
            advance()
    return found


def watch(
    prior: PriorKnowledge, requests: Sequence[Request], settings: FederationSettings, *, local: bool
) -> Figures:
    """One trial in which the member only reads the feed."""
    with simulation(prior.network, settings, requests, local=local) as world:
        world.run()
    view, truth = world.view, world.rivals_flights
    figures = score(prior, truth, read_feed(prior, view, local=local), view.blur.grid_us)
    return figures | {"booked": len(world.flights)}


def probe(
    prior: PriorKnowledge, requests: Sequence[Request], hops: Sequence[Plan], per_minute: int
) -> Figures:
    """One trial of a sealed federation, in which the member asks at a steady rate throughout."""
    settings = without_budget(settings_for(prior.network, Privacy.SEALED))
    with simulation(prior.network, settings, requests) as world:
        world.query_in_turn(hops, _US_PER_MINUTE // per_minute)
        world.run()
    return score(prior, world.rivals_flights, read_exact_windows(prior, world.view), 0)


def _estimates(runs: Sequence[Figures]) -> Json:
    return {name: estimate(figures[name] for figures in runs) for name in runs[0]}
