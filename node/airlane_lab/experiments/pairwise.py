"""Deconfliction without lanes' headway: whole 4-D paths, compared pairwise behind a grid index."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from airlane_core.model.legs import US_PER_S, Window
from airlane_node.airspace.geometry import Floats, dot
from airlane_node.airspace.network import Point, Rules

RETRY_US = US_PER_S
_CELL_SEPARATIONS = 10
_BUCKET_S = 60
_RETRIES_PER_PASS = 12
# The columns of a segment's row.
_FROM_S, _TO_S, _FLIGHT = 0, 1, 2
_START, _VELOCITY, _LOW, _HIGH = slice(3, 6), slice(6, 9), slice(9, 12), slice(12, 15)


class FlightPath:
    """Waypoints with their times from launch."""

    def __init__(self, points: Sequence[Point], offsets_s: Sequence[float], rules: Rules) -> None:
        self.points, self.offsets_s = points, offsets_s
        tips, times_s = np.array(points, dtype=float), np.array(offsets_s)
        starts, ends = tips[:-1], tips[1:]
        velocities = (ends - starts) / np.diff(times_s)[:, None]
        boxes = np.minimum(starts, ends), np.maximum(starts, ends)
        self.rows = np.column_stack(
            (times_s[:-1], times_s[1:], np.zeros(len(starts)), starts, velocities, *boxes)
        )
        self.cells = [_cells(start, end, rules.separation_m) for start, end in pairwise(points)]

    def keys(self, from_s: float, to_s: float) -> Iterator[tuple[int, tuple[int, int, int]]]:
        """Each segment's number and index keys, for any launch from `from_s` to `to_s`."""
        for segment, cells in enumerate(self.cells):
            first = math.floor((from_s + self.offsets_s[segment]) / _BUCKET_S)
            last = math.floor((to_s + self.offsets_s[segment + 1]) / _BUCKET_S)
            for (column, row), bucket in product(cells, range(first, last + 1)):
                yield segment, (column, row, bucket)


def _cells(start: Point, end: Point, separation_m: float) -> set[tuple[int, int]]:
    """The ground cells within half the separation, so that two segments too close share one."""
    cell_m = _CELL_SEPARATIONS * separation_m
    pieces = int(math.dist(start[:2], end[:2]) / cell_m) + 1
    cells: set[tuple[int, int]] = set()
    for piece in range(pieces):
        spans = []
        for axis in (0, 1):
            step_m = (end[axis] - start[axis]) / pieces
            low_m, high_m = sorted(start[axis] + step_m * at for at in (piece, piece + 1))
            first = (low_m - separation_m / 2) // cell_m
            last = (high_m + separation_m / 2) // cell_m
            spans.append(range(int(first), int(last) + 1))
        cells.update(product(spans[0], spans[1]))
    return cells


@dataclass(frozen=True, slots=True)
class Proposal:
    launch_us: int | None
    # The flights that the index named, whose whole paths the planner had to read.
    consulted: frozenset[int]


class PathStore:
    """Every accepted path. Flights are numbered in the order they are added."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._index: dict[tuple[int, int, int], list[int]] = defaultdict(list)
        self._rows = np.empty((1_024, _HIGH.stop))
        self._used = 0
        self.flights = 0
        # Both aircraft may be off plan by the tolerance. Sampling that range can only miss
        # conflicts, which favours this method.
        self._slips_us = np.unique(np.arange(-2, 3) * round(rules.tolerance_s * US_PER_S))

    def add(self, path: FlightPath, launch_us: int) -> None:
        launch_s, first = launch_us / US_PER_S, self._used
        self._used += len(path.rows)
        if self._used > len(self._rows):
            self._rows = np.resize(self._rows, (2 * self._used, _HIGH.stop))
        rows = self._rows[first : self._used]
        rows[:] = path.rows
        rows[:, : _TO_S + 1] += launch_s
        rows[:, _FLIGHT] = self.flights
        self.flights += 1
        for segment, key in path.keys(launch_s, launch_s):
            self._index[key].append(first + segment)

    def near(self, path: FlightPath, window: Window) -> tuple[Floats, Floats]:
        """Row by row, the path's segments and the stored ones that they might meet."""
        slip_s = 2 * self._rules.tolerance_s
        from_s, to_s = window.start_us / US_PER_S - slip_s, window.end_us / US_PER_S + slip_s
        found: list[set[int]] = [set() for _ in path.cells]
        for segment, key in path.keys(from_s, to_s):
            found[segment].update(self._index.get(key, ()))
        own = np.repeat(path.rows, [len(rows) for rows in found], axis=0)
        other = self._rows[np.array([row for rows in found for row in rows], dtype=np.intp)]
        gaps_m = np.maximum(own[:, _LOW] - other[:, _HIGH], other[:, _LOW] - own[:, _HIGH])
        keep = (
            (gaps_m < self._rules.separation_m).all(axis=1)
            & (own[:, _FROM_S] + from_s <= other[:, _TO_S])
            & (own[:, _TO_S] + to_s >= other[:, _FROM_S])
        )
        return own[keep], other[keep]

    def propose(self, path: FlightPath, window: Window) -> Proposal:
        """Try the window's start, then a second later, and so on."""
        own, other = self.near(path, window)
        consulted = flights_in(other)
        tries_us = np.arange(window.start_us, window.end_us + 1, RETRY_US)
        for batch_us in np.split(tries_us, range(1, len(tries_us), _RETRIES_PER_PASS)):
            times_us, where = np.unique(batch_us[:, None] + self._slips_us, return_inverse=True)
            clashes = self._clashes(own, other, times_us / US_PER_S)
            clear = ~clashes[where.reshape(len(batch_us), -1)].any(axis=1)
            if clear.any():
                return Proposal(int(batch_us[clear.argmax()]), consulted)
        return Proposal(None, consulted)

    def _clashes(self, own: Floats, other: Floats, launches_s: Floats) -> Floats:
        """For each launch time, 1 if some pair's exact closest approach is too near."""
        from_s = np.maximum(own[:, _FROM_S] + launches_s[:, None], other[:, _FROM_S])
        span_s = np.minimum(own[:, _TO_S] + launches_s[:, None], other[:, _TO_S]) - from_s
        launch, pair = np.nonzero(span_s >= 0)
        a, b, from_s, span_s = own[pair], other[pair], from_s[launch, pair], span_s[launch, pair]
        offset = (
            a[:, _START]
            + a[:, _VELOCITY] * (from_s - a[:, _FROM_S] - launches_s[launch])[:, None]
            - b[:, _START]
            - b[:, _VELOCITY] * (from_s - b[:, _FROM_S])[:, None]
        )
        drift = a[:, _VELOCITY] - b[:, _VELOCITY]
        after_s = np.clip(-dot(offset, drift) / np.maximum(dot(drift, drift), 1e-30), 0, span_s)
        miss = offset + drift * after_s[:, None]
        clashes = np.zeros(len(launches_s))
        clashes[launch[dot(miss, miss) < self._rules.separation_m**2]] = 1
        return clashes


def flights_in(rows: Floats) -> frozenset[int]:
    return frozenset(rows[:, _FLIGHT].astype(int).tolist())
