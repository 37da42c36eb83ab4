"""Aircraft that have no booking for where they are going, and when a flight would be too close.

This is `pair_rule` again, with a distance of each movement's own.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from airlane_core.model.legs import US_PER_S, Point
from airlane_core.model.track import point_along
from airlane_node.airspace.network import Network
from airlane_node.scheduling.boxes import Box, Boxes, box_round
from airlane_node.scheduling.intervals import Interval
from airlane_node.scheduling.pair_rule import PairRule
from airlane_node.scheduling.plan import LegRow
from airlane_node.scheduling.sky import Piece, Sky

_sky_of = lru_cache(maxsize=8)(Sky)
_SAMPLE_US = US_PER_S // 2


class Movement(NamedTuple):
    """log.proto describes the fields."""

    start: Point
    end: Point
    entry_us: int
    exit_us: int
    clearance_m: float
    height_spread_m: float = 0.0


def pieces_of(network: Network, legs: Iterable[LegRow]) -> list[Piece]:
    return _sky_of(network.published).pieces_of(legs)


def movements_along(network: Network, legs: Iterable[LegRow], clearance_m: float) -> list[Movement]:
    return [
        Movement((x, y, z), (to_x, to_y, to_z), math.floor(a_us), math.ceil(b_us), clearance_m)
        for a_us, b_us, x, y, z, to_x, to_y, to_z in pieces_of(network, legs)
    ]


class Movements:
    def __init__(self, movements: Sequence[Movement], tolerance_s: float) -> None:
        self._movements, self._margin_us = movements, 2 * tolerance_s * US_PER_S
        self._searched: dict[float, Boxes] = {}

    def __bool__(self) -> bool:
        return bool(self._movements)

    def boxes(self, share: float = 1.0) -> list[Box]:
        """Nothing outside these can be within that share of a clearance."""
        period_us = -self._margin_us, self._margin_us
        return [
            box_round(_piece_of(it), *period_us, apart_m, apart_m + it.height_spread_m)
            for it in self._movements
            for apart_m in [share * it.clearance_m]
        ]

    def meeting(self, pieces: Sequence[Piece], now_us: int) -> Interval | None:
        """From when to when, from now on, an aircraft that flies these pieces is too close."""
        boxes, times_us = Boxes([box_round(it, 0, 0) for it in pieces]), []
        for piece, movement, (low_us, high_us) in self._conflicts(pieces, boxes, 1.0):
            if low_us < 0 < high_us:
                times_us += self._times_near(piece, movement)
        if not times_us or max(times_us) < now_us:
            return None
        return max(int(min(times_us)), now_us), int(max(times_us))

    def _times_near(self, piece: Piece, movement: Movement) -> list[float]:
        """Every half second. For one that is too close only if early or late, the nearest."""
        first_us = max(piece[0], movement.entry_us - self._margin_us)
        last_us = max(min(piece[1], movement.exit_us + self._margin_us), first_us)
        other, apart_m = _piece_of(movement), {}
        for step in range(math.ceil((last_us - first_us) / _SAMPLE_US) + 1):
            time_us = min(first_us + step * _SAMPLE_US, last_us)
            (x, y, z), (to_x, to_y, to_z) = _place(piece, time_us), _place(other, time_us)
            above_m = max(abs(to_z - z) - movement.height_spread_m, 0)
            apart_m[time_us] = math.hypot(to_x - x, to_y - y, above_m)
        near_m = max(movement.clearance_m, min(apart_m.values()))
        return [time_us for time_us in apart_m if apart_m[time_us] <= near_m]

    def _conflicts(
        self, pieces: Sequence[Piece], boxes: Boxes, share: float
    ) -> Iterator[tuple[Piece, Movement, Interval]]:
        if share not in self._searched:
            self._searched[share] = Boxes(self.boxes(share))
        for row, column in boxes.overlaps(self._searched[share]):
            piece, movement = pieces[row], self._movements[column]
            if delays_s := _unsafe_delays_s(piece, movement, share * movement.clearance_m):
                base_us = movement.entry_us - int(piece[0])
                low_us = base_us + math.ceil(delays_s[0] * US_PER_S - self._margin_us)
                high_us = base_us + math.floor(delays_s[1] * US_PER_S + self._margin_us)
                yield piece, movement, (low_us, high_us)


def forbidden_by(
    others: Iterable[Movements], pieces: Sequence[Piece], period: Interval, share: float = 1.0
) -> list[Interval]:
    """For pieces that are timed from a launch, the unsafe launch times near this period."""
    boxes = Boxes([box_round(it, *period) for it in pieces])
    return [it for other in others for _, _, it in other._conflicts(pieces, boxes, share)]


def _piece_of(movement: Movement) -> Piece:
    return movement.entry_us, movement.exit_us, *movement.start, *movement.end


def _place(piece: Piece, time_us: float) -> Point:
    part = (time_us - piece[0]) / max(piece[1] - piece[0], 1)
    return point_along(piece[2:5], piece[5:], min(max(part, 0), 1))


def _unsafe_delays_s(
    piece: Piece, movement: Movement, apart_m: float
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
