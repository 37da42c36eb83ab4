"""The two runs, what they write, and the pairs that came too close in each."""

import json
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from airlane_core.encoding.documents import write_document
from airlane_core.encoding.files import write_file
from airlane_core.model.approach import Approach, Move, approaches
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us, to_us
from airlane_core.model.trip import Trip
from airlane_lab.demand import cruise_speeds_mps, draw_trips
from airlane_lab.experiments.findings import Findings, Table
from airlane_lab.experiments.incidents.aircraft import STEP_US
from airlane_lab.experiments.incidents.day import Day, Flown, Outcome, Scene
from airlane_lab.experiments.incidents.script import draw_incidents
from airlane_lab.trial.sheet import Sheet, retimed
from airlane_node.airspace.document import network_to_document
from airlane_node.airspace.network import Network
from airlane_node.airspace.prediction import TRAFFIC_SEPARATION_M

# Each site's launches in a minute, if there is no demand file.
LAUNCHES_PER_SITE_MINUTE = 3
_WINDOW_US = 300 * US_PER_S
# The incidents begin once the sky has had this long to fill.
_FILLING_US = 120 * US_PER_S
_LANDS_UNLINKED_SHARE = 0.25
# A true path is written with the fewest legs that keep within this of it.
_THINNED_M = 0.15
_METHOD = (
    "Real nodes and an authority run in simulated time. Aircraft follow their setpoints with an "
    "error of up to 2 m, and report once a second over a link that takes a second each way. "
    "A pair counts if its true paths come within the separation."
)


def trips_for(network: Network, sheet: Sheet | None, period_us: int, seed: int) -> list[Trip]:
    """Those that want to launch in the period, timed from its start."""
    usual_mps, rng = cruise_speeds_mps(network)[2], random.Random(seed)
    if sheet:
        timetable = sheet.timetable(now_us() + 180 * US_PER_S)
        rows = (it for at, it in enumerate(timetable.trips) if at not in sheet.unserved)
        timed = (retimed(it.filled(), lambda t: to_us(t) - timetable.start_us) for it in rows)
        trips = [it for it in timed if to_us(it.between[0]) < period_us]
        trips = [replace(it, speed_mps=it.speed_mps or usual_mps) for it in trips]
    else:
        sites = len(network.open_sites)
        count = round(LAUNCHES_PER_SITE_MINUTE * sites * period_us / (60 * US_PER_S))
        trips = [
            Trip(
                it.from_site,
                it.to_site,
                between=(at_us, at_us + _WINDOW_US),
                speed_mps=it.speed_mps,
            )
            for it in draw_trips(network, count, seed, sites)
            for at_us in [round(it.moment * period_us)]
        ]
    if not trips:
        raise InvalidInputError("no flight of the demand wants to launch in the period")
    return [
        replace(it, lost_link="land") if rng.random() < _LANDS_UNLINKED_SHARE else it
        for it in trips
    ]


def _kept_steps(points: "np.ndarray[Any, Any]") -> list[int]:
    kept, spans = [0], [(0, len(points) - 1)]
    while spans:
        first, last = spans.pop()
        line = np.linspace(points[first], points[last], last - first + 1)
        errors_m = np.linalg.norm(points[first : last + 1] - line, axis=1)
        if errors_m.max() > _THINNED_M:
            worst = first + int(errors_m.argmax())
            spans += (worst, last), (first, worst)
        else:
            kept.append(last)
    return kept


def _moves(flown: Flown) -> list[Move]:
    points = np.round(flown.points, 2)
    steps, rows = _kept_steps(points), [(x, y, z) for x, y, z in points.tolist()]
    return [
        Move(
            flown.number,
            rows[a],
            rows[b],
            flown.first_us + a * STEP_US,
            flown.first_us + b * STEP_US,
        )
        for a, b in pairwise(steps)
    ]


def _line(moves: list[Move]) -> str:
    legs = [
        {"start": it.start, "end": it.end, "entry_us": it.from_us, "exit_us": it.until_us}
        for it in moves
    ]
    return json.dumps({"id": f"f{moves[0].flight + 1}", "legs": legs}) + "\n"


def _with_stands(moves: list[Move], dwell_us: int) -> list[Move]:
    first, last = moves[0], moves[-1]
    before = first._replace(
        end=first.start, from_us=first.from_us - dwell_us, until_us=first.from_us
    )
    after = last._replace(start=last.end, from_us=last.until_us, until_us=last.until_us + dwell_us)
    return [before, *moves, after]


def _account(flown: Flown, time_us: int) -> dict[str, Any]:
    """What had befallen one of a pair."""
    found: dict[str, Any] = {"id": f"f{flown.number + 1}"}
    if flown.fault and flown.fault.from_us <= time_us:
        found["incident"] = flown.fault.kind
        found["incident_s_before"] = round((time_us - flown.fault.from_us) / US_PER_S, 1)
    found["amendments"] = [
        {"kind": kind, "s_before": round((time_us - at_us) / US_PER_S, 1)}
        for at_us, kind in flown.amendments
        if at_us <= time_us
    ][-3:]
    return found


def _near_helicopters(outcome: Outcome) -> list[dict[str, Any]]:
    """Each drone's closest approach to each helicopter, if that was within the separation."""
    found = []
    for flown in outcome.flown:
        times_us = flown.first_us + STEP_US * np.arange(len(flown.points))
        for it in outcome.helicopters:
            is_then = (it.from_us <= times_us) & (times_us <= it.until_us)
            if not is_then.any():
                continue
            there = it.start + np.outer(
                (times_us[is_then] - it.from_us) / US_PER_S, it.velocity_mps
            )
            apart_m = np.linalg.norm(np.array(flown.points)[is_then] - there, axis=1)
            if apart_m.min() < TRAFFIC_SEPARATION_M:
                account = _account(flown, int(times_us[is_then][apart_m.argmin()]))
                found.append(
                    {"helicopter": it.name, "distance_m": round(float(apart_m.min()), 1), **account}
                )
    return found


def _run(scene: Scene, path: Path, is_aided: bool) -> dict[str, Any]:
    outcome, rules = Day(scene, is_aided).run(), scene.network.rules
    paths = list(map(_moves, outcome.flown))
    write_file(path, "".join(map(_line, paths)))
    dwell_us = round(rules.pad_dwell_s * US_PER_S)
    closest: dict[tuple[int, int], Approach] = {}
    for it in approaches(
        [m for moves in paths for m in _with_stands(moves, dwell_us)], rules.separation_m
    ):
        closest[it.flights] = min(it, closest.get(it.flights, it))
    by_number = {it.number: it for it in outcome.flown}
    pairs = [
        {
            "distance_m": round(it.distance_m, 1),
            "at_s": round((it.time_us - outcome.start_us) / US_PER_S, 1),
            "aircraft": [_account(by_number[number], it.time_us) for number in it.flights],
        }
        for it in sorted(closest.values(), key=lambda it: it.time_us)
    ]
    return {
        "booked": outcome.booked,
        "flown": len(outcome.flown),
        "incidents": dict(sorted(outcome.incidents.items())),
        "amendments": dict(
            Counter(kind for it in outcome.flown for _, kind in it.amendments).most_common()
        ),
        "aircraft_amended": sum(bool(it.amendments) for it in outcome.flown),
        "pairs_too_close": len(pairs),
        "pairs": pairs,
        "drones_near_helicopters": len(near := _near_helicopters(outcome)),
        "near_helicopters": near,
    }


def run(
    network: Network,
    survey: dict[str, Any] | None,
    sheet: Sheet | None,
    out: Path,
    *,
    minutes: float,
    incidents: int,
    operators: int,
    seed: int,
) -> Findings:
    period_us = round(minutes * 60 * US_PER_S)
    filling_us = min(_FILLING_US, period_us // 2)
    drawn = draw_incidents(incidents, filling_us, period_us, seed)
    scene = Scene(
        network, survey, trips_for(network, sheet, period_us, seed), drawn, operators, seed
    )
    # True paths need no room for errors, so a judge of them keeps the separation alone.
    document = network_to_document(network)
    document["rules"]["position_tolerance_m"] = 0
    write_document(out / "network.json", document)
    with ProcessPoolExecutor(2) as pool:
        paths = out / "flown.jsonl", out / "flown-unaided.jsonl"
        aided, unaided = pool.map(partial(_run, scene), paths, (True, False))
    summary = {
        "incidents": min(sum(it["incidents"].values()) for it in (aided, unaided)),
        "requested": len(scene.trips),
        "separation_m": network.rules.separation_m,
        "helicopter_separation_m": TRAFFIC_SEPARATION_M,
        "aided": aided,
        "unaided": unaided,
    }
    write_document(out / "summary.json", summary)
    rows = [
        [title, *(f"{it[name]:,}" for it in (unaided, aided))]
        for title, name in (
            ("Flights flown", "flown"),
            ("Aircraft amended", "aircraft_amended"),
            ("Pairs too close", "pairs_too_close"),
            (
                f"Drones within {TRAFFIC_SEPARATION_M:g} m of a helicopter",
                "drones_near_helicopters",
            ),
        )
    ]
    table = Table(f"{summary['incidents']} incidents", ["", "Unaided", "With amendments"], rows)
    return Findings("Incidents", _METHOD, summary, [table], {})
