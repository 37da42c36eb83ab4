"""Exact closest approach between aircraft, from positions and times alone. For auditors."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from airlane_core.model.legs import Point


class Move(NamedTuple):
    """A straight line at constant velocity, or a wait. `flight` tells one aircraft from another."""

    flight: int
    start: Point
    end: Point
    from_us: int
    until_us: int

    def at(self, time_us: int) -> Point:
        _, (x, y, z), (to_x, to_y, to_z), from_us, until_us = self
        part = (time_us - from_us) / (until_us - from_us)
        return x + part * (to_x - x), y + part * (to_y - y), z + part * (to_z - z)


class Approach(NamedTuple):
    distance_m: float
    time_us: int
    flights: tuple[int, int]


def approaches(moves: Sequence[Move], within_m: float) -> Iterator[Approach]:
    """For every two moves that come this near at one instant, their closest, at least once."""
    for one, other, _, _ in near_moves(moves, within_m):
        if (found := _closest(one, other)) and found.distance_m <= within_m:
            yield found


def near_moves(moves: Sequence[Move], within_m: float) -> Iterator[tuple[Move, Move, int, int]]:
    """Time is cut into slices. These are the moves whose boxes meet in one, with its two ends."""
    moves = [it for it in moves if it.until_us > it.from_us]
    if not moves:
        return
    slice_us = math.ceil(sum(it.until_us - it.from_us for it in moves) / len(moves))
    slices: dict[int, list[Move]] = defaultdict(list)
    for move in moves:
        for number in range(move.from_us // slice_us, move.until_us // slice_us + 1):
            slices[number].append(move)
    for number in sorted(slices):
        from_us, until_us = number * slice_us, (number + 1) * slice_us
        for one, other in _near_pairs(slices[number], from_us, until_us, within_m):
            yield one, other, from_us, until_us


def _near_pairs(
    moves: list[Move], from_us: int, until_us: int, within_m: float
) -> Iterator[tuple[Move, Move]]:
    boxes = []
    for move in moves:
        x, y, z = move.start if move.from_us >= from_us else move.at(from_us)
        to_x, to_y, to_z = move.end if move.until_us <= until_us else move.at(until_us)
        highs = max(x, to_x) + within_m, max(y, to_y) + within_m, max(z, to_z) + within_m
        boxes.append((min(x, to_x), min(y, to_y), min(z, to_z), *highs, move))
    boxes.sort()
    wests = [box[0] for box in boxes]
    for after, (_, south, low, east, north, high, move) in enumerate(boxes, 1):
        for box in boxes[after : bisect_right(wests, east)]:
            is_near = box[1] <= north and box[4] >= south and box[2] <= high and box[5] >= low
            if is_near and box[6].flight != move.flight:
                yield move, box[6]


def _closest(one: Move, other: Move) -> Approach | None:
    """None if they share no instant."""
    from_us, until_us = max(one.from_us, other.from_us), min(one.until_us, other.until_us)
    if from_us > until_us:
        return None
    first, last = (
        [a - b for a, b in zip(one.at(time_us), other.at(time_us), strict=True)]
        for time_us in (from_us, until_us)
    )
    drift = [b - a for a, b in zip(first, last, strict=True)]
    squared = sum(it * it for it in drift)
    closing = -sum(a * b for a, b in zip(first, drift, strict=True))
    part = min(max(closing / squared, 0.0), 1.0) if squared else 0.0
    distance_m = math.hypot(*(a + part * b for a, b in zip(first, drift, strict=True)))
    flights = min(one.flight, other.flight), max(one.flight, other.flight)
    return Approach(distance_m, from_us + round(part * (until_us - from_us)), flights)
