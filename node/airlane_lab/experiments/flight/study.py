"""Fly a sample of a busy period in one wind after another, and find the wind that is too much."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from airlane_core.display import charts
from airlane_core.display.terminal import tracked
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_lab.demand import book_closest, make_demand, plan_trips
from airlane_lab.experiments.findings import Findings, Table
from airlane_lab.experiments.flight.flying import FIX_HZ, fly
from airlane_lab.experiments.flight.quadrotor import require_jsbsim
from airlane_node.airspace.deviation import (
    Corridor,
    allowed_delay_us,
    allowed_deviation_m,
    track_along,
)
from airlane_node.airspace.geometry import Floats, nearest_on_segments
from airlane_node.airspace.network import Network, Point, Rules

CONFORMING_TARGET = 0.99
MAX_WIND_MPS = 40.0
_SEARCHED_MPS = 32.0
_TICK_US = US_PER_S // 10
# Only ranks the pairs, and cuts a corner by well under a metre.
_RANKING_TICK_US = US_PER_S // 2


class Path(NamedTuple):
    """Positions at consecutive ticks of a clock that all the aircraft share."""

    first_tick: int
    points_m: Floats


class Size(NamedTuple):
    requests: int
    closest_pairs: int
    flown: int
    # How many more winds are tried, each halving the range in which the limit lies.
    halvings: int


QUICK = Size(requests=200, closest_pairs=6, flown=16, halvings=4)
FULL = Size(requests=600, closest_pairs=24, flown=64, halvings=5)


@dataclass(frozen=True, slots=True)
class Outcome:
    wind_mps: float
    # The standard deviation of the air's velocity along the wind, as the aircraft met it.
    gust_mps: float
    positions: int
    # Of the positions that the aircraft reported, which are all that a node can judge.
    conforming_share: float
    flights_always_conforming: int
    worst_deviation_m: float
    # Of where they really were.
    true_conforming_share: float
    # None if no two were ever out together.
    least_distance_m: float | None
    holds: bool


def fly_sample(rules: Rules, sample: Sequence[Track], wind_mps: float, seed: int) -> Outcome:
    """The seed gives the wind's direction and each flight's own gusts and errors, in any wind."""
    rng = random.Random(seed)
    towards_rad = rng.uniform(0, math.tau)
    east, north = math.sin(towards_rad), math.cos(towards_rad)
    reported, true, paths, along_mps = [], [], [], []
    for track in tracked(f"flying in {wind_mps:g} m/s", sample):
        log = fly(track, (wind_mps * east, wind_mps * north), random.Random(rng.random()))
        reported.append(_deviations_m(rules, track, log.times_us, log.reported_m))
        true += _deviations_m(rules, track, log.times_us, log.true_m)
        paths.append(path_of(track, log.times_us, log.true_m, _TICK_US))
        along_mps += [air[0] * east + air[1] * north for air in log.air_mps]
    allowed_m, deviations_m = allowed_deviation_m(rules), np.concatenate(reported)
    share, least_m = float(np.mean(deviations_m <= allowed_m)), _least_distance_m(paths)
    return Outcome(
        wind_mps=wind_mps,
        gust_mps=float(np.std(along_mps)),
        positions=len(deviations_m),
        conforming_share=share,
        flights_always_conforming=sum(max(flight) <= allowed_m for flight in reported),
        worst_deviation_m=float(deviations_m.max()),
        true_conforming_share=float(np.mean(np.array(true) <= allowed_m)),
        least_distance_m=least_m,
        holds=share >= CONFORMING_TARGET and (least_m is None or least_m >= rules.separation_m),
    )


def _deviations_m(
    rules: Rules, track: Track, times_us: Sequence[int], points_m: Sequence[Point]
) -> list[float]:
    corridor, delay_us = Corridor(track.legs, track.points_m), allowed_delay_us(rules)
    return [corridor.deviation_m(*fix, delay_us) for fix in zip(points_m, times_us, strict=True)]


def _least_distance_m(paths: Sequence[Path]) -> float | None:
    return min((distance_m for distance_m, _, _ in approaches(paths)), default=None)


def run(network: Network, seed: int, wind_mps: float, size: Size) -> Findings:
    version = require_jsbsim().__version__
    if not 0 <= wind_mps <= MAX_WIND_MPS:
        raise InvalidInputError(f"the wind must be 0 to {MAX_WIND_MPS:g} m/s, not {wind_mps}")
    if network.aircraft is None:
        raise InvalidInputError(
            "this network has no aircraft limits, so its flights have no smooth path to fly"
        )
    booked = book_busy_period(network, size.requests, seed)
    sample = choose_sample(booked, size.closest_pairs, size.flown, seed)
    tried = [fly_sample(network.rules, sample, wind_mps, seed)]
    low_mps, high_mps = (wind_mps, wind_mps + _SEARCHED_MPS) if tried[0].holds else (0, wind_mps)
    while high_mps - low_mps > 1 and len(tried) <= size.halvings:
        middle_mps = float(round((low_mps + high_mps) / 2))
        tried.append(fly_sample(network.rules, sample, middle_mps, seed))
        low_mps, high_mps = (middle_mps, high_mps) if tried[-1].holds else (low_mps, middle_mps)
    winds = sorted(tried, key=lambda it: it.wind_mps)
    failing_mps = min((it.wind_mps for it in winds if not it.holds), default=None)
    document = {
        **asdict(tried[0]),
        "holds_to_wind_mps": max((it.wind_mps for it in winds if it.holds), default=None),
        "fails_at_wind_mps": failing_mps,
        "seed": seed,
        "model": f"JSBSim {version} F450",
        "requested": size.requests,
        "booked": len(booked),
        "flown": len(sample),
        "booked_least_distance_m": _least_distance_m([booked_path(it, _TICK_US) for it in sample]),
        "position_tolerance_m": allowed_deviation_m(network.rules),
        "winds": [asdict(it) for it in winds],
    }
    limit = "held in every wind tried" if failing_mps is None else f"failed at {failing_mps:g} m/s"
    method = (
        f"Of {len(booked)} booked flights, {len(sample)} were flown in {document['model']}, the "
        f"{size.closest_pairs} closest pairs among them, with gusts and navigation errors. Their "
        f"reported positions were judged {FIX_HZ} times a second. A share of {CONFORMING_TARGET} "
        f"conforming and {network.rules.separation_m:g} m between true positions {limit}."
    )
    return Findings("Flown in a flight model", method, document, [_table(winds)], _figures(winds))


def _table(winds: Sequence[Outcome]) -> Table:
    headings = ["Wind (m/s)", "Gusts (m/s)", "Conforming", "Flights always", "Worst (m)"]
    rows = [
        [
            f"{it.wind_mps:g}",
            f"{it.gust_mps:.1f}",
            f"{it.conforming_share:.4f}",
            f"{it.flights_always_conforming}",
            f"{it.worst_deviation_m:.1f}",
            "-" if it.least_distance_m is None else f"{it.least_distance_m:.1f}",
            "yes" if it.holds else "no",
        ]
        for it in winds
    ]
    return Table("By wind", [*headings, "Least distance (m)", "Holds"], rows)


def _figures(winds: Sequence[Outcome]) -> dict[str, charts.Json]:
    titles = {
        "conforming_share": "Share of positions that conform",
        "least_distance_m": "Least distance between aircraft (m)",
    }
    winds_mps = [it.wind_mps for it in winds]
    return {
        name: charts.figure(
            [{"type": "scatter", "x": winds_mps, "y": [getattr(it, name) for it in winds]}],
            xaxis=charts.axis("Mean wind (m/s)"),
            yaxis=charts.axis(title),
        )
        for name, title in titles.items()
    }


def book_busy_period(network: Network, requests: int, seed: int) -> list[Track]:
    demand = make_demand(network, requests, seed, 0)
    plans = plan_trips(network, demand)
    return [
        track_along(network, f"f{at + 1}", plans[at].legs(launch_us))
        for at, launch_us in enumerate(book_closest(network, demand, plans))
        if launch_us is not None
    ]


def choose_sample(tracks: Sequence[Track], pairs: int, size: int, seed: int) -> list[Track]:
    """Both flights of the pairs that are booked to pass closest, then others at random."""
    closest = sorted(approaches([booked_path(track, _RANKING_TICK_US) for track in tracks]))[:pairs]
    chosen = {index for _, *pair in closest for index in pair}
    others = [index for index in range(len(tracks)) if index not in chosen]
    chosen.update(random.Random(seed).sample(others, min(max(size - len(chosen), 0), len(others))))
    return [tracks[index] for index in sorted(chosen)]


def path_of(track: Track, times_us: Sequence[int], points_m: Sequence[Point], tick_us: int) -> Path:
    """These positions of a flight, standing at the first and the last for the pad dwell."""
    dwell_us = round(track.pad_dwell_s * US_PER_S)
    from_us = min(times_us[0], track.legs[0].entry_us - dwell_us)
    until_us = max(times_us[-1], track.legs[-1].exit_us + dwell_us)
    ticks = np.arange(-(-from_us // tick_us), until_us // tick_us + 1)
    since_us = np.array(times_us) - from_us
    axes = [np.interp(ticks * tick_us - from_us, since_us, axis) for axis in np.array(points_m).T]
    return Path(-(-from_us // tick_us), np.column_stack(axes))


def booked_path(track: Track, tick_us: int) -> Path:
    times_us = [track.legs[0].entry_us, *(leg.exit_us for leg in track.legs)]
    return path_of(track, times_us, track.points_m, tick_us)


def approaches(paths: Sequence[Path]) -> Iterator[tuple[float, int, int]]:
    """(least distance, index, index) of every two out together, flying straight between ticks."""
    for (first, a), (second, b) in combinations(enumerate(paths), 2):
        start = max(a.first_tick, b.first_tick)
        ours, theirs = a.points_m[start - a.first_tick :], b.points_m[start - b.first_tick :]
        if (shared := min(len(ours), len(theirs))) > 1:
            gaps = ours[:shared] - theirs[:shared]
            nearest = nearest_on_segments(np.zeros_like(gaps[1:]), gaps[:-1], gaps[1:])
            yield float(np.linalg.norm(nearest, axis=1).min()), first, second
