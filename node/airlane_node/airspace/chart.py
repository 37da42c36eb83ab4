"""A city's chart: for each square cell, the ground and the heights between which one may fly.

Nodes plan connectors on it, and the authority checks them against the very same numbers.
`chart.pxd` gives its C types.
"""

import math
import zlib
from array import array
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Point
from airlane_node.airspace.geometry import Floats

MAX_CELLS = 4_200_000
MAX_SPOTS = 10_000
CELL_RANGE_M = (1.0, 100.0)
OFF_AIRWAY_RANGE_M = (100.0, 100_000.0)
_MAX_CORNER_M = 1_000_000.0
_MOST_PLACES = 64
UNIT_M = 0.25
_MOST_UNITS = 2**15 - 1
# A margin of this much stands for a shut cell, or for a place off the chart.
SHUT_M = 1e6


class EmergencySpot(NamedTuple):
    name: str
    east_m: float
    north_m: float
    height_m: float


class PackedChart(NamedTuple):
    """As it is stored and sent; network.proto describes the fields."""

    west_m: float
    south_m: float
    cell_m: float
    columns: int
    rows: int
    ground: bytes
    floor: bytes
    ceiling: bytes
    max_off_airway_m: float
    open_ground: bytes = b""
    spots: tuple[EmergencySpot, ...] = ()


def _packed(units: Floats) -> bytes:
    values = np.clip(units, -_MOST_UNITS, _MOST_UNITS).astype("<i2").ravel()
    return zlib.compress(np.diff(values, prepend=np.int16(0)).astype("<i2").tobytes())


def _inflated(data: bytes, size: int) -> bytes:
    unpacker = zlib.decompressobj()
    try:
        whole = unpacker.decompress(data, size + 1)
    except zlib.error:
        whole = b""
    if len(whole) != size or not unpacker.eof:
        raise InvalidInputError("a layer of the network's chart is damaged, or of the wrong size")
    return whole


def _unpacked(data: bytes, cells: int) -> "array[int]":
    steps = _inflated(data, 2 * cells)
    return array("h", np.cumsum(np.frombuffer(steps, "<i2"), dtype=np.int16).tobytes())


def chart_of(
    corner_m: tuple[float, float],
    cell_m: float,
    ground_m: Floats,
    floor_m: Floats,
    ceiling_m: Floats,
    max_off_airway_m: float,
    is_open_ground: NDArray[np.bool_] | None = None,
) -> "Chart":
    """From true heights in rows from the south. A cell is shut if one of them is not finite."""
    is_open = np.isfinite(ground_m) & np.isfinite(floor_m) & np.isfinite(ceiling_m)
    is_open &= (floor_m <= ceiling_m) & (abs(floor_m) < (_MOST_UNITS - 1) * UNIT_M)
    layers = (
        np.round(np.nan_to_num(ground_m, posinf=0, neginf=0) / UNIT_M),
        np.where(is_open, np.ceil(floor_m / UNIT_M), _MOST_UNITS),
        np.where(is_open, np.floor(ceiling_m / UNIT_M), -_MOST_UNITS),
    )
    ground, floor, ceiling = map(_packed, layers)
    rows, columns = ground_m.shape
    west_m, south_m = map(float, corner_m)
    place = west_m, south_m, float(cell_m), columns, rows
    clear = b"" if is_open_ground is None else zlib.compress((is_open_ground & is_open).tobytes())
    return unpack(PackedChart(*place, ground, floor, ceiling, float(max_off_airway_m), clear))


class Chart:
    def __init__(self, packed: PackedChart) -> None:
        west_m, south_m, cell_m, columns, rows, ground, floor, ceiling, off_airway_m = packed[:9]
        if not (columns > 0 and rows > 0 and columns * rows <= MAX_CELLS):
            raise InvalidInputError(f"a chart needs 1 to {MAX_CELLS:,} cells")
        for name, value, (least, most) in (
            ("cell_m", cell_m, CELL_RANGE_M),
            ("max_off_airway_m", off_airway_m, OFF_AIRWAY_RANGE_M),
            ("west_m", west_m, (-_MAX_CORNER_M, _MAX_CORNER_M)),
            ("south_m", south_m, (-_MAX_CORNER_M, _MAX_CORNER_M)),
        ):
            if not least <= value <= most:
                raise InvalidInputError(
                    f"a chart's {name} must be {least:,g} to {most:,.0f}, not {value}"
                )
        self.packed, self.max_off_airway_m = packed, off_airway_m
        self.west_m, self.south_m, self.cell_m = west_m, south_m, cell_m
        self.columns, self.rows = columns, rows
        self._ground = _unpacked(ground, columns * rows)
        self._floor = _unpacked(floor, columns * rows)
        self._ceiling = _unpacked(ceiling, columns * rows)
        self._open_ground = packed.open_ground and _inflated(packed.open_ground, columns * rows)
        if len(packed.spots) > MAX_SPOTS:
            raise InvalidInputError(f"a chart may have at most {MAX_SPOTS:,} emergency spots")
        for spot in packed.spots:
            if not max(np.abs(spot[1:]).tolist()) <= _MAX_CORNER_M or np.isnan(spot[1:]).any():
                raise InvalidInputError(f"the emergency spot {spot.name!r:.60} is off the map")

    def __reduce__(self) -> tuple[type["Chart"], tuple[PackedChart]]:
        return Chart, (self.packed,)

    def __deepcopy__(self, memo: Any) -> "Chart":
        return self

    def layers_m(self) -> Floats:
        """The ground, the floor and the ceiling, each in rows from the south."""
        layers = np.array([self._ground, self._floor, self._ceiling])
        return np.asarray(layers.reshape(3, self.rows, self.columns) * UNIT_M)

    def ground_m(self, east_m: float, north_m: float) -> float:
        """Between the four nearest cells' centres. Off the chart, it is as at the edge."""
        x = min(max((east_m - self.west_m) / self.cell_m - 0.5, 0.0), self.columns - 1.0)
        y = min(max((north_m - self.south_m) / self.cell_m - 0.5, 0.0), self.rows - 1.0)
        column, row = int(x), int(y)
        x, y = x - column, y - row
        at = row * self.columns + column
        east, north = int(x > 0), self.columns * int(y > 0)
        south_side = self._ground[at] * (1 - x) + self._ground[at + east] * x
        north_side = self._ground[at + north] * (1 - x) + self._ground[at + north + east] * x
        return (south_side * (1 - y) + north_side * y) * UNIT_M

    def open_ground_near(self, east_m: float, north_m: float, reach_m: float) -> list[Point]:
        """The places within reach where an aircraft can come straight down, nearest first."""
        if not self._open_ground:
            return []
        is_open = np.frombuffer(self._open_ground, np.uint8).reshape(self.rows, self.columns)
        corner_m = np.array([self.west_m, self.south_m])
        sides_m = np.array([[-reach_m], [reach_m + self.cell_m]])
        box = (np.array([east_m, north_m]) - corner_m + sides_m) // self.cell_m
        (left, bottom), (right, top) = np.maximum(box, 0).astype(int)
        cells = np.argwhere(is_open[bottom:top, left:right])[:, ::-1] + (left, bottom)
        places = corner_m + (cells + 0.5) * self.cell_m
        away_m = np.linalg.norm(places - (east_m, north_m), axis=1)
        order = away_m.argsort(kind="stable")[:_MOST_PLACES]
        return [
            (x, y, self.ground_m(x, y)) for x, y in places[order[away_m[order] <= reach_m]].tolist()
        ]

    def band_m(self, start: tuple[float, ...], end: tuple[float, ...]) -> tuple[float, float]:
        """The highest floor and the lowest ceiling along a line on the map."""
        below_m, above_m = self.margins_m((start[0], start[1], 0.0), (end[0], end[1], 0.0))
        return below_m, -above_m

    def holds(self, start: Point, end: Point) -> bool:
        below_m, above_m = self.margins_m(start, end)
        return below_m <= 0 and above_m <= 0

    def margins_m(self, start: Point, end: Point) -> tuple[float, float]:
        """The most that a straight leg is below the floor, and the most above the ceiling."""
        (x, y, z), (to_x, to_y, to_z) = start, end
        x, to_x = (x - self.west_m) / self.cell_m, (to_x - self.west_m) / self.cell_m
        y, to_y = (y - self.south_m) / self.cell_m, (to_y - self.south_m) / self.cell_m
        is_on_chart = 0 <= x < self.columns and 0 <= to_x < self.columns
        if not (is_on_chart and 0 <= y < self.rows and 0 <= to_y < self.rows):
            return SHUT_M, SHUT_M
        if not (abs(z) < SHUT_M and abs(to_z) < SHUT_M):
            return SHUT_M, SHUT_M
        column, row, last_column, last_row = int(x), int(y), int(to_x), int(to_y)
        below_m = above_m = -SHUT_M
        entered_m, is_last, unit_m = z, False, UNIT_M
        while not is_last:
            at = row * self.columns + column
            floor, ceiling = self._floor[at], self._ceiling[at]
            if floor > ceiling:
                return SHUT_M, SHUT_M
            # The parts of the leg at which it leaves this column of cells, and this row.
            by_x = 2.0 if column == last_column else (column + (to_x > x) - x) / (to_x - x)
            by_y = 2.0 if row == last_row else (row + (to_y > y) - y) / (to_y - y)
            is_last = column == last_column and row == last_row
            left_m = to_z if is_last else z + min(by_x, by_y) * (to_z - z)
            below_m = max(below_m, floor * unit_m - min(entered_m, left_m))
            above_m = max(above_m, max(entered_m, left_m) - ceiling * unit_m)
            if by_x < by_y:
                column += 1 if to_x > x else -1
            else:
                row += 1 if to_y > y else -1
            entered_m = left_m
        return below_m, above_m

    def profile_m(self, start: Point, end: Point) -> tuple[float, ...]:
        """The ground at the points that cut a leg into parts of about a cell, less its ends."""
        parts = math.ceil(math.dist(start[:2], end[:2]) / self.cell_m)
        run_east_m, run_north_m = end[0] - start[0], end[1] - start[1]
        return tuple(
            [
                self.ground_m(
                    start[0] + it / parts * run_east_m, start[1] + it / parts * run_north_m
                )
                for it in range(1, parts)
            ]
        )


# Every version of a network has the same chart, and one copy of it will do.
unpack = lru_cache(maxsize=4)(Chart)
