"""An airway seen from above: straight runs, and curves made of equal bends. Places are complex."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from airlane_core.model.aircraft import AircraftLimits

_WIDEST_TURN_RAD = math.radians(270)
_PAD_BEARINGS_DEG = (45, -45, 90, -90, 135, -135)
_PAD_WAYS_APART_RAD = math.radians(35)
_SHAPES_TRIED = 4


@dataclass(frozen=True, slots=True)
class Curvature:
    bend_rad: float
    chord_m: float
    # After one bend, a branch runs this far to be clear of the airway that it leaves.
    clearing_m: float
    # From the top of a pad's column, the lanes in which an aircraft gathers speed.
    run_up_m: tuple[float, ...]

    @classmethod
    def of(cls, bend_deg: float, spacing_m: float, aircraft: AircraftLimits) -> "Curvature":
        """Each chord takes the smoothing time at the speed that makes each bend one whole step."""
        bend_rad, step_m = math.radians(bend_deg), aircraft.step_mps * aircraft.smoothing_s
        chord_m = max(step_m / (2 * math.sin(bend_rad / 2)), 1.2 * spacing_m)
        clearing_m = max(1.2 * spacing_m / math.sin(bend_rad), chord_m)
        return cls(bend_rad, chord_m, clearing_m, (step_m, 2 * step_m))


class Tip(NamedTuple):
    """Where an airway starts or ends, and the way that leads from there into it."""

    place: complex
    # A unit vector; None at the top of a pad's column, from which any way leads.
    heading: complex | None
    # At a pad, the ways that other airways already take.
    taken: Sequence[complex] = ()


def waypoints_between(
    start: complex, end: complex, waypoints: Sequence[complex], curvature: Curvature
) -> list[complex]:
    """Less those at either end that are too near it to steer for, or that lead away."""
    way = list(waypoints)
    for tip, other in ((start, end), (end, start)):
        while way and (
            abs(way[0] - tip) < 2.5 * curvature.chord_m
            or (len(way) == len(waypoints) < 3 and abs(way[0] - other) > abs(tip - other))
        ):
            del way[0]
        way.reverse()
    return way


def paths(
    start: Tip, end: Tip, waypoints: Sequence[complex], curvature: Curvature
) -> Iterator[list[complex]]:
    """The shortest few paths, as their corners. Waypoints that no curve fits round are left out."""
    way = waypoints_between(start.place, end.place, waypoints, curvature)
    while True:
        outs = _openings(start, way[0] if way else end.place, curvature)
        ins = _openings(end, way[-1] if way else start.place, curvature)
        misfits: list[int] = []
        kinds = set()
        for out, into in _pairings(outs, ins, way, curvature):
            # Shapes that begin and end alike meet the same obstacles.
            if (kind := (out.kind, into.kind)) in kinds:
                continue
            corners = [out.points[-1], *way, into.points[-1]]
            spare_m = out.straight_m, into.straight_m
            if (misfit := _misfit(corners, spare_m, curvature)) is not None:
                misfits.append(misfit)
                continue
            yield [*out.points, *rounded(corners, curvature), *into.points[::-1]]
            kinds.add(kind)
            if len(kinds) == _SHAPES_TRIED:
                return
        if not way or kinds:
            return
        nearest = 0 if abs(way[0] - start.place) < abs(way[-1] - end.place) else -1
        del way[misfits[0] if misfits else nearest]


class _Opening(NamedTuple):
    """The first bends out of a tip."""

    points: list[complex]
    heading: complex  # 0 if it may go on in any direction
    length_m: float
    straight_m: float  # the least that it must then run straight
    taken: Sequence[complex] = ()

    @property
    def kind(self) -> int | None:
        """The way that it leaves its tip, in whole degrees."""
        return (
            round(math.degrees(cmath.phase(self.points[1] - self.points[0])))
            if self.heading
            else None
        )


def _openings(tip: Tip, toward: complex, curvature: Curvature) -> list[_Opening]:
    chord_m, run_up_m = curvature.chord_m, sum(curvature.run_up_m)
    if tip.heading is None:
        found = [_Opening([tip.place], 0, 0, run_up_m + chord_m, tip.taken)]
        for degrees in _PAD_BEARINGS_DEG:
            heading = cmath.rect(1, cmath.phase(toward - tip.place) + math.radians(degrees))
            if _is_apart(heading, tip.taken):
                points = [tip.place, tip.place + (run_up_m + chord_m) * heading]
                found.append(_Opening(points, heading, run_up_m + chord_m, chord_m))
                found += _arcs(found[-1], -math.copysign(1, degrees), curvature, math.pi)
        return found
    found = []
    for side in (1, -1):
        heading = tip.heading * cmath.rect(1, side * curvature.bend_rad)
        points = [tip.place, tip.place + curvature.clearing_m * heading]
        found.append(_Opening(points, heading, curvature.clearing_m, chord_m))
        found += _arcs(
            _Opening([tip.place], tip.heading, 0, chord_m), side, curvature, _WIDEST_TURN_RAD
        )[1:]
    return found


def _arcs(start: _Opening, side: float, curvature: Curvature, most_rad: float) -> list[_Opening]:
    found, turn = [start], cmath.rect(1, side * curvature.bend_rad)
    for _ in range(round(most_rad / curvature.bend_rad) - 1):
        points, heading, length_m, straight_m, _ = found[-1]
        points = [*points, points[-1] + curvature.chord_m * heading * turn]
        found.append(_Opening(points, heading * turn, length_m + curvature.chord_m, straight_m))
    return found[1:]


def _is_apart(heading: complex, taken: Sequence[complex]) -> bool:
    return all(abs(cmath.phase(heading / other)) >= _PAD_WAYS_APART_RAD for other in taken)


def _pairings(
    outs: list[_Opening], ins: list[_Opening], way: list[complex], curvature: Curvature
) -> Iterator[tuple[_Opening, _Opening]]:
    """Those whose ends point, within one bend, at what they lead to; the shortest first."""
    out_at = np.array([it.points[-1] for it in outs])[:, None]
    in_at = np.array([it.points[-1] for it in ins])[None, :]
    onward, back = (way[0] if way else in_at) - out_at, (way[-1] if way else out_at) - in_at
    length_m = (abs(onward) + abs(back)) * (1 if way else 0.5)
    for openings, aim, shape in ((outs, onward, (-1, 1)), (ins, back, (1, -1))):
        headings = np.array([it.heading for it in openings], complex).reshape(shape)
        aims = (headings == 0) | (abs(np.angle(aim * headings.conj())) <= curvature.bend_rad + 1e-9)
        # Each bend is a leg, so of two shapes nearly as long the simpler is better.
        costs_m = np.array([1.2 * it.length_m for it in openings]).reshape(shape)
        length_m = length_m + np.where(aims & (abs(aim) >= curvature.chord_m), costs_m, np.inf)
    for flat in np.argsort(length_m, axis=None, kind="stable")[: np.isfinite(length_m).sum()]:
        out, into = outs[flat // len(ins)], ins[flat % len(ins)]
        corners = [out.points[-1], *way, into.points[-1]]
        if _is_apart(corners[1] - corners[0], out.taken) and _is_apart(
            corners[-2] - corners[-1], into.taken
        ):
            yield out, into


def _corner(
    before: complex, at: complex, after: complex, curvature: Curvature
) -> tuple[float, int, float]:
    """Its angle, the bends that round it, and how far back from it they begin."""
    if at in (before, after):
        return 0, 1, math.inf
    angle_rad = cmath.phase((after - at) / (at - before))
    bends = math.ceil(abs(angle_rad) / curvature.bend_rad - 1e-9)
    if bends <= 1:
        return angle_rad, 1, 0
    half_rad = angle_rad / bends / 2
    span_m = curvature.chord_m * math.sin((bends - 1) * half_rad) / math.sin(half_rad)
    return angle_rad, bends, span_m / 2 / max(math.cos(angle_rad / 2), 1e-9)


def _misfit(
    corners: list[complex], straight_m: tuple[float, float], curvature: Curvature
) -> int | None:
    """The waypoint that is least missed, among those of the first edge too short for its curves."""
    triples = list(zip(corners, corners[1:], corners[2:], strict=False))
    chord_m = curvature.chord_m
    needs_m = [straight_m[0] - chord_m, *(_corner(*it, curvature)[2] for it in triples)]
    needs_m.append(straight_m[1] - chord_m)

    def detour_m(waypoint: int) -> float:
        before, at, after = triples[waypoint]
        return abs(at - before) + abs(after - at) - abs(after - before)

    for edge, (a, b) in enumerate(pairwise(corners)):
        if abs(b - a) < needs_m[edge] + needs_m[edge + 1] + chord_m:
            beside = [it for it in (edge - 1, edge) if 0 <= it < len(triples)]
            return min(beside, key=detour_m, default=0)
    return None


def rounded(corners: list[complex], curvature: Curvature) -> Iterator[complex]:
    for before, at, after in zip(corners, corners[1:], corners[2:], strict=False):
        angle_rad, bends, back_m = _corner(before, at, after, curvature)
        heading = (at - before) / abs(at - before)
        chords = (cmath.rect(curvature.chord_m, angle_rad * n / bends) for n in range(1, bends))
        yield from (at + heading * it for it in accumulate(chords, initial=complex(-back_m)))
