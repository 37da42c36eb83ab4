"""The smallest roundabout that serves a set of streets.

Traffic runs anticlockwise. Each street has two vertices, its exit and then its entry, and so has a
site: landing, then launch. So every vertex is a pure merge or a pure diverge.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

XY = tuple[float, float]

# A street that leaves further than this from straight outward would graze the next vertex.
_MAX_SKEW_RAD = math.radians(25)
# Two neighbouring sides that span more than this meet in too sharp a corner.
_MAX_CORNER_SPAN_RAD = math.radians(225)
_GROWTH = 1.07
_MAX_RADIUS_PITCHES = 2.2
_WIDENING = 1.2


@dataclass(frozen=True, slots=True)
class Roundabout:
    # The vertices in the order flown. A closed roundabout repeats its first at the end.
    path: tuple[XY, ...]
    # (exit, entry) for each street, in the order given.
    gates: tuple[tuple[XY, XY], ...]
    # (landing, launch)
    pads: tuple[XY, XY] | None


def lay_out_roundabout(
    centre: XY,
    toward: Sequence[XY],
    pitch_m: float,
    *,
    site: bool = False,
    pinned: bool = False,
    widenings: int = 0,
) -> Roundabout:
    """`toward` holds a point on each street. If `pinned`, the pads straddle `centre`."""
    place, pitch_m = centre, pitch_m * _WIDENING**widenings
    bearings = _bearings(centre, toward)
    site_bearing = [_middle_of_widest_gap(bearings)] if site else []
    radius_m, half_rad, angles = _fit(bearings + site_bearing, len(toward), pitch_m)
    if pinned:
        moved = _on_circle(place, -radius_m * math.cos(half_rad), angles[-1])
        bearings = _bearings(moved, toward)
        radius_m, half_rad, angles = _fit([*bearings, angles[-1]], len(toward), pitch_m)
        centre = _on_circle(place, -radius_m * math.cos(half_rad), angles[-1])
    pairs = [((angle - half_rad) % math.tau, (angle + half_rad) % math.tau) for angle in angles]
    gates = [(_on_circle(centre, radius_m, a), _on_circle(centre, radius_m, b)) for a, b in pairs]
    if len(gates) == 1:
        return Roundabout(gates[0][::-1], tuple(gates), None)  # a dead end only turns back
    corners = _blunted(sorted(angle for pair in pairs for angle in pair), 2 * half_rad)
    path = [_on_circle(centre, radius_m, angle) for angle in corners]
    return Roundabout((*path, path[0]), tuple(gates[: len(toward)]), gates[-1] if site else None)


def _bearings(centre: XY, toward: Sequence[XY]) -> list[float]:
    return [math.atan2(y - centre[1], x - centre[0]) % math.tau for x, y in toward]


def _on_circle(centre: XY, radius_m: float, angle: float) -> XY:
    return centre[0] + radius_m * math.cos(angle), centre[1] + radius_m * math.sin(angle)


def _gaps(angles: Sequence[float]) -> list[tuple[float, float]]:
    """(width, start) of each gap between sorted angles."""
    return [(b - a, a) for a, b in pairwise([*angles, angles[0] + math.tau])]


def _middle_of_widest_gap(bearings: Sequence[float]) -> float:
    width, start = max((round(width, 6), start) for width, start in _gaps(sorted(bearings)))
    return (start + width / 2) % math.tau


def _blunted(corners: list[float], side_rad: float) -> list[float]:
    width, start = max(_gaps(corners))
    if width + side_rad <= _MAX_CORNER_SPAN_RAD:
        return corners
    return sorted([*corners, (start + width / 2) % math.tau])


def _fit(wanted: list[float], streets: int, pitch_m: float) -> tuple[float, float, list[float]]:
    """The radius, half the angle of one side, and the angle of each pair of vertices."""
    radius_m = pitch_m / 2 / math.sin(math.pi / (2 * max(len(wanted), 2)))
    while True:
        half_rad = math.asin(pitch_m / 2 / radius_m)
        angles = _spread(wanted, 4 * half_rad)
        skew_rad = max(abs(math.remainder(angles[i] - wanted[i], math.tau)) for i in range(streets))
        if skew_rad <= _MAX_SKEW_RAD or radius_m >= _MAX_RADIUS_PITCHES * pitch_m:
            return radius_m, half_rad, angles
        radius_m *= _GROWTH


def _spread(wanted: list[float], least_rad: float) -> list[float]:
    """Move angles as little as possible, in order, until neighbours are `least_rad` apart."""
    order = sorted(range(len(wanted)), key=lambda index: wanted[index] % math.tau)
    # With the needed gaps taken out, the angles only have to rise, and span at most the slack.
    slack_rad = max(math.tau - least_rad * len(wanted), 0.0)
    blocks = [
        (wanted[index] % math.tau - rank * least_rad, [(index, rank * least_rad)])
        for rank, index in enumerate(order)
    ]
    while len(blocks) > 1:
        if blocks[-1][0] > blocks[0][0] + slack_rad:
            value, members = blocks.pop()
            wrapped = [(index, offset + slack_rad - math.tau) for index, offset in members]
            blocks.insert(0, (value - slack_rad, wrapped))
            at = 0
        else:
            at = next((i for i in range(len(blocks) - 1) if blocks[i][0] > blocks[i + 1][0]), -1)
            if at < 0:
                break
        (a, first), (b, second) = blocks[at : at + 2]
        mean = (a * len(first) + b * len(second)) / (len(first) + len(second))
        blocks[at : at + 2] = [(mean, first + second)]
    placed = {index: value + offset for value, members in blocks for index, offset in members}
    return [placed[index] for index in range(len(wanted))]
