"""How well a reader of an open feed can place a delivery's address on a city network.

The feed shows the lanes out and the lanes back, and so the time between them. The planner is
public, so the reader plans a delivery to each place nearby, and keeps those that fit.
"""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from airlane.v1.flight_pb2 import Trip
from airlane_client.rpc.trip_messages import trip_message
from airlane_core.display.terminal import progress
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Connector
from airlane_core.model.times import now_us
from airlane_lab.experiments.findings import Findings, Table
from airlane_lab.trial.sheet import Sheet
from airlane_node.airspace.network import Network
from airlane_node.ledger.requests import ask_from
from airlane_node.scheduling.placement import place_all
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule
from airlane_node.uss.operations import planning

QUICK, FULL = 20, 200
_COARSE_M, _FINE_M = 90.0, 15.0
_NEAR_M = 50, 200
_METHOD = (
    "Each delivery of the demand is booked. The reader is told which records belong to one "
    "delivery, and its depot, speed and stay. It guesses the middle one of the places that fit."
)

_Place = tuple[float, float]


@dataclass(frozen=True, slots=True)
class _Seen:
    """What the feed has of a delivery with one stop."""

    out: tuple[str, ...]
    back: tuple[str, ...]
    # From leaving the last lane out to entering the first lane back; None without both.
    gap_us: int | None

    @classmethod
    def of(cls, plan: Plan) -> "_Seen":
        lanes = [at for at, way in enumerate(plan.lanes) if not isinstance(way, Connector)]
        out = [at for at in lanes if at < plan.stays[0]]
        back = lanes[len(out) :]
        gap_us = plan.offsets_us[back[0]] - plan.offsets_us[out[-1] + 1] if out and back else None
        ids_out, ids_back = (tuple(str(plan.lanes[at]) for at in it) for it in (out, back))
        return cls(ids_out, ids_back, gap_us)


class _Reader:
    """Of one delivery. It uses the trip for all but the stop's place."""

    def __init__(self, network: Network, trip: Trip, seen: _Seen) -> None:
        self._network, self._trip, self._seen = network, planning.copy_of(trip), seen
        self._trip.ClearField("range_m")

    def miss_s(self, place: _Place) -> float:
        """By how much a delivery there would miss the time seen. Infinite if its lanes differ."""
        origin, seen = self._network.origin, self._seen
        written = origin.to_degrees(*place) if origin else place
        self._trip.stops[0].place = "{:.8f},{:.8f}".format(*written)
        try:
            offered = list(map(_Seen.of, planning.plans_for(self._network, self._trip)))
        except RefusedError:
            return math.inf
        alike = (it for it in offered if (it.out, it.back) == (seen.out, seen.back))
        misses_us = (abs((it.gap_us or 0) - (seen.gap_us or 0)) for it in alike)
        return min(misses_us, default=math.inf) / US_PER_S

    def ends(self) -> list[_Place]:
        """Where it leaves the airways for its stop, and where it joins them again."""
        ends, seen = self._network.lane_ends, self._seen
        points = [*(ends[it][1] for it in seen.out[-1:]), *(ends[it][0] for it in seen.back[:1])]
        return [(east_m, north_m) for east_m, north_m, _ in points]

    def places(self) -> list[_Place]:
        """Those that fit, on a fine grid. The time is allowed what half a step can change."""
        ends, speed_mps = self.ends(), max(self._trip.speed_mps, self._network.usual_min_speed_mps)
        aloft_s = (self._seen.gap_us or math.inf) / US_PER_S - self._trip.stops[0].stay_s
        reach_m = min(aloft_s * speed_mps, 1_000.0 * len(ends))
        middle = tuple(np.mean(ends, axis=0).tolist())
        near = (
            it
            for it in _grid(middle, reach_m / len(ends), _COARSE_M)
            if sum(math.dist(it, end) for end in ends) <= reach_m
        )
        coarse = [it for it in near if self.miss_s(it) <= 1.5 * _COARSE_M / speed_mps]
        if self._seen.gap_us is None:
            return coarse
        fine = (it for place in coarse for it in _grid(place, _COARSE_M / 2 - 1, _FINE_M))
        return [it for it in fine if self.miss_s(it) <= _FINE_M / speed_mps] or coarse


def _grid(centre: Sequence[float], reach_m: float, step_m: float) -> Iterator[_Place]:
    steps = range(-int(reach_m / step_m), int(reach_m / step_m) + 1)
    return ((centre[0] + x * step_m, centre[1] + y * step_m) for x, y in product(steps, steps))


def _booked(network: Network, sheet: Sheet) -> list[tuple[Trip, Plan]]:
    """The deliveries with one stop, at a position."""
    schedule, found, position = Schedule(network), [], planning.atlas_of(network).sites.position
    timetable = sheet.timetable(now_us() + US_PER_S)
    for asked in timetable.trips:
        trip = planning.with_site_ids(network, trip_message(asked, 0))
        try:
            ask = ask_from(trip, planning.plans_for(network, trip), timetable.start_us)
        except RefusedError:
            continue
        for slot in place_all(schedule, [ask]) or ():
            schedule.add(slot.legs())
            if len(trip.stops) == 1 and position(trip.stops[0].place):
                found.append((trip, slot.plan))
    return found


def run(network: Network, sheet: Sheet, seed: int, count: int) -> Findings:
    if not network.chart:
        raise InvalidInputError("only a city network has deliveries to addresses")
    if not (booked := _booked(network, sheet)):
        raise InvalidInputError(f"{sheet.path} has no delivery to a position that can be booked")
    addresses = [network.ends(plan.lanes[plan.stays[0]])[0][:2] for _, plan in booked]
    seen = [_Seen.of(plan) for _, plan in booked]
    shown = [at for at, it in enumerate(seen) if it.out or it.back]
    sample = random.Random(seed).sample(shown, min(count, len(shown)))
    errors_m: dict[str, list[float]] = {"airway_ends": [], "replanning": []}
    picked = 0
    with progress("Reading the feed", len(sample)) as advance:
        for at in sample:
            reader = _Reader(network, booked[at][0], seen[at])
            middle = np.mean(reader.ends(), axis=0)
            places = np.array(reader.places() or [middle])
            apart_m = np.linalg.norm(places[:, None] - places, axis=2).sum(axis=1)
            errors_m["airway_ends"].append(math.dist(middle, addresses[at]))
            errors_m["replanning"].append(math.dist(places[apart_m.argmin()], addresses[at]))
            listed = (it for it in addresses if math.dist(it, middle) < 1_500)
            misses_s = {it: reader.miss_s(it) for it in listed}
            best = [it for it, s in misses_s.items() if s == min(misses_s.values())]
            picked += best == [addresses[at]]
            advance()
    return _findings(len(booked), len(shown), errors_m, picked)


def _findings(booked: int, shown: int, errors_m: dict[str, list[float]], picked: int) -> Findings:
    read = len(errors_m["replanning"])
    attacks = {
        name: {
            "median_error_m": round(float(np.median(found))),
            **{f"within_{m}_m": sum(it <= m for it in found) / read for m in _NEAR_M},
        }
        for name, found in errors_m.items()
        if found
    }
    document = {
        "deliveries": booked,
        "share_in_feed": shown / booked,
        "read": read,
        **attacks,
        "picked_from_list": picked / read if read else None,
    }
    rows = [
        (name.replace("_", " "), f"{error_m}", *(f"{it:.0%}" for it in shares))
        for name, figures in attacks.items()
        for error_m, *shares in [figures.values()]
    ]
    headings = ["Guess from", "Median error (m)", *(f"Within {m} m" for m in _NEAR_M)]
    summary = (
        f"{shown:,} of {booked:,} deliveries fly a lane, and {read} of those were read. Given the "
        f"exact points of all {booked:,}, the reader picks the right one for {picked}."
    )
    return Findings("Placing an address", _METHOD, document, [Table(summary, headings, rows)], {})
