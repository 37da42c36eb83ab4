"""Every booked leg of a city network by place and time, and the launch times that they leave.

An aircraft on its pad counts too. A leg straight up has a stand of the pad dwell before it, and a
leg straight down at touchdown speed has one after it. A stay holds the whole column above it, up to
the chart's floor. `sky.pxd` gives the C types.
"""

import math
from array import array
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from airlane_core.model.legs import US_PER_S, Connector, Point, Segment
from airlane_node.airspace.chart import SHUT_M
from airlane_node.airspace.network import Network
from airlane_node.scheduling.intervals import Interval, subtract
from airlane_node.scheduling.pair_rule import PairRule

# A leg is kept in pieces no longer than this on the map, each in the cell of its middle.
_PIECE_M = 260.0
_CELL_M = 400.0
# Added to each coordinate, so that the number of a cell is never negative.
_FAR_M = 4_000_000.0
_CELLS_IN_ROW = 2**20
_SLACK = 1.001
# A search looks back as far as a cell's longest piece lasts, so a stay is cut up.
_STAY_PIECE_US = 60 * US_PER_S
# A piece's entry and exit, and then its two ends. A double holds such microseconds exactly.
Piece = tuple[float, float, float, float, float, float, float, float]


class _Cell:
    """Pieces, sorted by entry."""

    def __init__(self) -> None:
        self.count, self.longest_us = 0, 0.0
        self.keep(array("d", bytes(8 * 8 * 4)))

    def keep(self, numbers: "array[float]") -> None:
        # Compiled, the first is quick to index. The second moves rows with no copy in between.
        self.numbers, self._view = numbers, memoryview(numbers)

    def __deepcopy__(self, memo: Any) -> "_Cell":
        other = _Cell()
        other.count, other.longest_us = self.count, self.longest_us
        other.keep(array("d", self._view.tobytes()))
        return other

    def first_after(self, time_us: float) -> int:
        low, high = 0, self.count
        while low < high:
            at = (low + high) // 2
            if self.numbers[8 * at] <= time_us:
                low = at + 1
            else:
                high = at
        return low

    def add(self, piece: Piece) -> None:
        count, at = self.count, self.first_after(piece[0])
        if 8 * count == len(self.numbers):
            self.keep(array("d", self._view.tobytes() + bytes(8 * 8 * (count // 4 + 4))))
        self.move(at, at + 1, count - at)
        for field in range(8):
            self.numbers[8 * at + field] = piece[field]
        self.count, self.longest_us = count + 1, max(self.longest_us, piece[1] - piece[0])

    def move(self, source: int, target: int, count: int) -> None:
        if count:
            rows = self._view[8 * source : 8 * (source + count)]
            self._view[8 * target : 8 * (target + count)] = rows

    def find(self, piece: Piece) -> int:
        """-1 if it is not here."""
        at = self.first_after(piece[0]) - 1
        while at >= 0 and self.numbers[8 * at] == piece[0]:
            field = 1
            while field < 8 and self.numbers[8 * at + field] == piece[field]:
                field += 1
            if field == 8:
                return at
            at -= 1
        return -1

    def delete(self, first: int, stop: int) -> None:
        self.move(stop, first, self.count - stop)
        self.count -= stop - first


class Sky:
    def __init__(self, network: Network) -> None:
        self._cells: dict[int, _Cell] = {}
        self.use_network(network)

    def use_network(self, network: Network) -> None:
        rules = network.rules
        self._lane_ends, self._spacing_m = network.lane_ends, rules.spacing_m
        self._rule, self._chart = PairRule(rules.spacing_m), network.chart
        self._dwell_us = rules.pad_dwell_s * US_PER_S
        self._margin_us = _margin_us(rules.tolerance_s)
        self._touchdown_mps = network.aircraft.touchdown_mps * _SLACK if network.aircraft else 0.0

    def _pieces(self, way: str, entry_us: float, exit_us: float, speed_mps: float) -> list[Piece]:
        """None for a lane that has been retired, whose legs are all past."""
        ends: Segment | None = way.ends if isinstance(way, Connector) else self._lane_ends.get(way)
        if ends is None:
            return []
        if not speed_mps:
            return self._column(ends[0], entry_us, exit_us)
        (x, y, z), (to_x, to_y, to_z) = ends
        dx, dy, dz, duration_us = to_x - x, to_y - y, to_z - z, exit_us - entry_us
        if dx * dx + dy * dy > _PIECE_M * _PIECE_M:
            count, pieces = math.ceil(math.hypot(dx, dy) / _PIECE_M), []
            for number in range(count):
                a, b = number / count, (number + 1) / count
                times_us = entry_us + a * duration_us, entry_us + b * duration_us
                start = x + a * dx, y + a * dy, z + a * dz
                pieces.append((*times_us, *start, x + b * dx, y + b * dy, z + b * dz))
            return pieces
        pieces = [(entry_us, exit_us, x, y, z, to_x, to_y, to_z)]
        if dx == 0 and dy == 0 and self._dwell_us:
            if dz > 0:
                pieces.append((entry_us - self._dwell_us, entry_us, x, y, z, x, y, z))
            elif dz < 0 and speed_mps <= self._touchdown_mps:
                pieces.append((exit_us, exit_us + self._dwell_us, x, y, to_z, x, y, to_z))
        return pieces

    def pieces_of(self, legs: Iterable[tuple[str, int, int, float]]) -> list[Piece]:
        pieces = []
        for way, entry_us, exit_us, speed_mps in legs:
            pieces += self._pieces(way, entry_us, exit_us, speed_mps)
        return pieces

    def _column(self, point: Point, entry_us: float, exit_us: float) -> list[Piece]:
        (x, y, z), floor_m = point, self._chart.band_m(point, point)[0] if self._chart else SHUT_M
        rise_m = floor_m - z if z < floor_m < SHUT_M else 0.0
        steps = math.ceil(2 * rise_m / self._spacing_m)
        heights_m = [z, *[z + rise_m * (step + 1) / steps for step in range(steps)]]
        times_us = [*range(int(entry_us), int(exit_us), _STAY_PIECE_US), exit_us]
        return [(a, b, x, y, up, x, y, up) for a, b in pairwise(times_us) for up in heights_m]

    def _key_of(self, piece: Piece) -> int:
        _, _, x, y, _, to_x, to_y, _ = piece
        return _number((x + to_x) / 2) * _CELLS_IN_ROW + _number((y + to_y) / 2)

    def add(self, legs: Iterable[tuple[str, int, int, float]]) -> None:
        for way, entry_us, exit_us, speed_mps in legs:
            for piece in self._pieces(way, entry_us, exit_us, speed_mps):
                key = self._key_of(piece)
                cell = self._cells.get(key)
                if cell is None:
                    cell = self._cells[key] = _Cell()
                cell.add(piece)

    def remove(self, legs: Iterable[tuple[str, int, int, float]]) -> None:
        for way, entry_us, exit_us, speed_mps in legs:
            for piece in self._pieces(way, entry_us, exit_us, speed_mps):
                cell = self._cells.get(self._key_of(piece))
                if cell is not None and (at := cell.find(piece)) >= 0:
                    cell.delete(at, at + 1)

    def has(self, way: str, entry_us: int, exit_us: int, speed_mps: float) -> bool:
        """Whether any of the leg is still kept. Its stand says nothing, as another may have it."""
        pieces = self._pieces(way, entry_us, exit_us, speed_mps)
        has_stand = speed_mps and isinstance(way, Connector) and way.is_vertical
        for piece in pieces[:1] if has_stand else pieces:
            cell = self._cells.get(self._key_of(piece))
            if cell is not None and cell.find(piece) >= 0:
                return True
        return False

    def forget_before(self, time_us: int) -> None:
        """Some that ended before then may stay until the next time."""
        for key, cell in list(self._cells.items()):
            cell.delete(0, cell.first_after(time_us - cell.longest_us - 1))
            if not cell.count:
                del self._cells[key]

    def left_free(
        self, plan: tuple[Sequence[str], Sequence[int], Sequence[float]], free: list[Interval]
    ) -> list[Interval]:
        """What the booked legs leave of these sorted launch times."""
        ways, offsets_us, speeds_mps = plan
        count = len(ways)
        # The pads are the most often taken, so the last leg goes first, and then the first.
        for step in range(count):
            at = (step + count - 1) % count
            forbidden: list[Interval] = []
            first_us, last_us = free[0][0], free[-1][1]
            for piece in self._pieces(ways[at], offsets_us[at], offsets_us[at + 1], speeds_mps[at]):
                self._forbid(piece, first_us, last_us, self._rule, self._margin_us, forbidden)
            if forbidden:
                free = subtract(free, forbidden)
                if not free:
                    break
        return free

    def left_free_for(
        self, pieces: Iterable[Piece], free: list[Interval], spacing_m: float, tolerance_s: float
    ) -> list[Interval]:
        """Like `left_free`, for a flight on another network and under other rules."""
        rule, margin_us, forbidden = PairRule(spacing_m), _margin_us(tolerance_s), list[Interval]()
        for piece in pieces:
            self._forbid(piece, free[0][0], free[-1][1], rule, margin_us, forbidden)
        return subtract(free, forbidden)

    def _forbid(
        self,
        piece: Piece,
        first_us: float,
        last_us: float,
        rule: PairRule,
        margin_us: float,
        forbidden: list[Interval],
    ) -> None:
        """Add the launch times from `first_us` to `last_us` that are unsafe for one new piece."""
        enter_us, leave_us, x, y, z, to_x, to_y, to_z = piece
        apart_m, new_s = rule.spacing_m, max(leave_us - enter_us, 1.0) / 1e6
        rule.set_new((to_x - x) / new_s, (to_y - y) / new_s, (to_z - z) / new_s, new_s)
        west, east = min(x, to_x) - apart_m, max(x, to_x) + apart_m
        south, north = min(y, to_y) - apart_m, max(y, to_y) + apart_m
        bottom, top = min(z, to_z) - apart_m, max(z, to_z) + apart_m
        since_us, until_us = first_us + enter_us - margin_us - 2, last_us + leave_us + margin_us + 2
        half_m = _PIECE_M / 2 + 1
        for column in range(_number(west - half_m), _number(east + half_m) + 1):
            for row in range(_number(south - half_m), _number(north + half_m) + 1):
                cell = self._cells.get(column * _CELLS_IN_ROW + row)
                if cell is None:
                    continue
                for at in range(
                    8 * cell.first_after(since_us - cell.longest_us), 8 * cell.count, 8
                ):
                    entry_us, exit_us = cell.numbers[at], cell.numbers[at + 1]
                    if entry_us > until_us:
                        break
                    az, bz = cell.numbers[at + 4], cell.numbers[at + 7]
                    if exit_us < since_us or min(az, bz) > top or max(az, bz) < bottom:
                        continue
                    ax, bx = cell.numbers[at + 2], cell.numbers[at + 5]
                    ay, by = cell.numbers[at + 3], cell.numbers[at + 6]
                    if min(ax, bx) > east or max(ax, bx) < west:
                        continue
                    if min(ay, by) > north or max(ay, by) < south:
                        continue
                    booked_s = max(exit_us - entry_us, 1.0) / 1e6
                    ux, uy, uz = (bx - ax) / booked_s, (by - ay) / booked_s, (bz - az) / booked_s
                    if rule.meets(ax - x, ay - y, az - z, ux, uy, uz, booked_s):
                        # Truncating a positive time rounds it down.
                        low_us = int(entry_us + (rule.low_s * 1e6 - enter_us - margin_us))
                        high_us = int(entry_us + (rule.high_s * 1e6 - enter_us + margin_us))
                        forbidden.append((low_us - (low_us <= 0), high_us + 1))


def _margin_us(tolerance_s: float) -> float:
    """Either aircraft may be early or late by the tolerance. The microsecond is for rounding."""
    return 2 * tolerance_s * US_PER_S + 1


def _number(coordinate_m: float) -> int:
    return int((coordinate_m + _FAR_M) / _CELL_M)
