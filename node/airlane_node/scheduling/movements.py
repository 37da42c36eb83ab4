"""Aircraft that have no booking for where they are going, and when a flight would be too close.

This is `pair_rule` again, with a distance of each movement's own.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_core.model.legs import US_PER_S, Point
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Network
from airlane_node.scheduling.intervals import Interval
from airlane_node.scheduling.pair_rule import PairRule
from airlane_node.scheduling.plan import LegRow
from airlane_node.scheduling.sky import Sky

_sky_of = lru_cache(maxsize=4)(Sky)
_SAMPLE_US = US_PER_S // 2


class Movement(NamedTuple):
    """log.proto describes the fields."""

    start: Point
    end: Point
    entry_us: int
    exit_us: int
    clearance_m: float
    height_spread_m: float = 0.0


def pieces_of(network: Network, legs: Iterable[LegRow]) -> Floats:
    """A row for each straight piece or stand: its entry, its exit, its start and its end."""
    return np.array(_sky_of(network.published).pieces_of(legs), float).reshape(-1, 8)


def movements_along(network: Network, legs: Iterable[LegRow], clearance_m: float) -> list[Movement]:
    return [
        Movement((x, y, z), (to_x, to_y, to_z), math.floor(a_us), math.ceil(b_us), clearance_m)
        for a_us, b_us, x, y, z, to_x, to_y, to_z in pieces_of(network, legs).tolist()
    ]


def boxes_of(pieces: Floats) -> Floats:
    """For each piece, the least and then the most of its time, east, north and height."""
    starts, ends = pieces[:, [0, 2, 3, 4]], pieces[:, [1, 5, 6, 7]]
    return np.hstack([np.minimum(starts, ends), np.maximum(starts, ends)])


def hull_of(boxes: Floats) -> Floats:
    """One box round them all."""
    lows, highs = boxes.min(axis=0, initial=np.inf), boxes.max(axis=0, initial=-np.inf)
    return np.concatenate([lows[:4], highs[4:]])[None]


def overlaps(boxes: Floats, others: Floats) -> NDArray[np.bool_]:
    """A row for each of the boxes, and a column for each of the others."""
    found = np.ones((len(boxes), len(others)), bool)
    for low in range(4):  # several times quicker than all four at once
        found &= boxes[:, low, None] <= others[:, low + 4]
        found &= boxes[:, low + 4, None] >= others[:, low]
    return found


class Movements:
    def __init__(
        self, movements: Sequence[Movement], tolerance_s: float, rows: Floats | None = None
    ) -> None:
        self._movements, self._tolerance_s = movements, tolerance_s
        self._margin_us = 2 * tolerance_s * US_PER_S
        if rows is None:
            rows = np.array([(*it[2:4], *it.start, *it.end, *it[4:]) for it in movements], float)
        # Each as a piece, and then its clearance and its spread.
        self._rows = rows.reshape(-1, 10)
        self._boxes: dict[float, Floats] = {}

    @classmethod
    def joined(cls, parts: Sequence["Movements"]) -> "Movements":
        movements = [movement for it in parts for movement in it._movements]
        return cls(movements, parts[0]._tolerance_s, np.vstack([it._rows for it in parts]))

    def __bool__(self) -> bool:
        return bool(self._movements)

    def boxes(self, share: float = 1.0) -> Floats:
        """Nothing outside these can be within that share of a clearance."""
        if share not in self._boxes:
            apart_m, spread_m = share * self._rows[:, 8], self._rows[:, 9]
            margins_us = np.full(len(apart_m), self._margin_us)
            reaches = np.column_stack([margins_us, apart_m, apart_m, apart_m + spread_m])
            self._boxes[share] = boxes_of(self._rows) + np.hstack([-reaches, reaches])
        return self._boxes[share]

    def forbidden(
        self, pieces: Floats, first_us: int, last_us: int, share: float = 1.0
    ) -> list[Interval]:
        """For pieces that are timed from a launch, the unsafe launch times near this period."""
        return [it for _, _, it in self._conflicts(pieces, first_us, last_us, share)]

    def meeting(self, pieces: Floats, now_us: int) -> Interval | None:
        """From when to when, from now on, an aircraft that flies these pieces is too close."""
        times_us: list[float] = []
        for piece, movement, (low_us, high_us) in self._conflicts(pieces, 0, 0, 1.0):
            if low_us < 0 < high_us:
                times_us += self._times_near(piece, movement)
        if not times_us or max(times_us) < now_us:
            return None
        return max(int(min(times_us)), now_us), int(max(times_us))

    def _times_near(self, piece: list[float], movement: Movement) -> list[float]:
        """The first and the last, to half a second."""
        first_us = max(piece[0], movement.entry_us - self._margin_us)
        last_us = max(min(piece[1], movement.exit_us + self._margin_us), first_us)
        times_us = np.append(np.arange(first_us, last_us, _SAMPLE_US), last_us)
        offsets_m = np.array(
            [
                np.interp(times_us, piece[:2], piece[2 + axis :: 3])
                - np.interp(times_us, movement[2:4], (movement.start[axis], movement.end[axis]))
                for axis in range(3)
            ]
        )
        offsets_m[2] = np.maximum(abs(offsets_m[2]) - movement.height_spread_m, 0)
        apart_m = np.linalg.norm(offsets_m, axis=0)
        near_us = times_us[apart_m <= max(movement.clearance_m, apart_m.min())]
        return [near_us[0], near_us[-1]]

    def _conflicts(
        self, pieces: Floats, first_us: int, last_us: int, share: float
    ) -> Iterator[tuple[list[float], Movement, Interval]]:
        boxes = boxes_of(pieces) + np.array([first_us, 0, 0, 0, last_us, 0, 0, 0])
        near = np.flatnonzero(overlaps(hull_of(boxes), self.boxes(share)))
        if not len(near):
            return
        for row, column in np.argwhere(overlaps(boxes, self.boxes(share)[near])).tolist():
            piece, movement = pieces[row].tolist(), self._movements[near[column]]
            if delays_s := _unsafe_delays_s(piece, movement, share * movement.clearance_m):
                base_us = movement.entry_us - int(piece[0])
                low_us = base_us + math.ceil(delays_s[0] * US_PER_S - self._margin_us)
                high_us = base_us + math.floor(delays_s[1] * US_PER_S + self._margin_us)
                yield piece, movement, (low_us, high_us)


def _unsafe_delays_s(
    piece: list[float], movement: Movement, apart_m: float
) -> tuple[float, float] | None:
    enter_us, leave_us, x, y, z, to_x, to_y, to_z = piece
    (ax, ay, az), (bx, by, bz), entry_us, exit_us, _, spread_m = movement
    if spread_m:  # it may be at its least difference in height all along, so judge it on the map
        gap_m = max(min(z, to_z) - max(az, bz), min(az, bz) - max(z, to_z)) - spread_m
        apart_m = math.sqrt(max(apart_m**2 - max(gap_m, 0) ** 2, 0))
        z = to_z = az = bz = 0.0
    new_s, other_s = (max(it, 1) / US_PER_S for it in (leave_us - enter_us, exit_us - entry_us))
    rule = PairRule(apart_m)
    rule.set_new((to_x - x) / new_s, (to_y - y) / new_s, (to_z - z) / new_s, new_s)
    velocity = (bx - ax) / other_s, (by - ay) / other_s, (bz - az) / other_s
    if rule.meets(ax - x, ay - y, az - z, *velocity, other_s):
        return rule.low_s, rule.high_s
    return None
