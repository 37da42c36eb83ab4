"""Whether a connector keeps to a city's chart. It shares no logic with the planner."""

import math
import struct
import zlib
from array import array
from itertools import accumulate, pairwise

from airlane.v1.network_pb2 import Chart
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import Point

_UNIT_M = 0.25
_ROUNDING_M = 1e-6


def _layer(data: bytes, cells: int) -> "array[int]":
    try:
        packed = zlib.decompressobj().decompress(data, 2 * cells + 1)
    except zlib.error:
        packed = b""
    if cells <= 0 or len(packed) != 2 * cells:
        raise VerificationError("a layer of the network's chart is damaged, or of the wrong size")
    sums = accumulate(step for (step,) in struct.iter_unpack("<h", packed))
    return array("h", ((it + 0x8000 & 0xFFFF) - 0x8000 for it in sums))


class ChartCheck:
    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self._floor = _layer(chart.floor, chart.columns * chart.rows)
        self._ceiling = _layer(chart.ceiling, chart.columns * chart.rows)

    def breach(self, start: Point, end: Point, *, is_over_pad: bool, slack_m: float = 0.0) -> str:
        """What a connector does wrong, or nothing. Over its own pad it may be below the floor.

        With slack, it need only be about that near to air that the chart allows.
        """
        chart, columns = self.chart, self.chart.columns
        x, to_x = ((it[0] - chart.west_m) / chart.cell_m for it in (start, end))
        y, to_y = ((it[1] - chart.south_m) / chart.cell_m for it in (start, end))
        if not all(0 <= a < columns and 0 <= b < chart.rows for a, b in ((x, y), (to_x, to_y))):
            return "leaves the chart"
        cuts = sorted([0.0, *_cuts(x, to_x), *_cuts(y, to_y), 1.0])
        height_m, rise_m = start[2], end[2] - start[2]
        for enters, leaves in pairwise(cuts):
            if leaves - enters < 1e-9:  # it only touches this cell's corner
                continue
            middle = (enters + leaves) / 2
            cell = int(y + middle * (to_y - y)) * columns + int(x + middle * (to_x - x))
            floor_m, ceiling_m = self._floor[cell] * _UNIT_M, self._ceiling[cell] * _UNIT_M
            if slack_m:
                floor_m, ceiling_m = self._band_near_m(cell, slack_m)
            low_m, high_m = sorted((height_m + enters * rise_m, height_m + leaves * rise_m))
            if floor_m > ceiling_m:
                return "crosses a shut cell of the chart"
            if high_m > ceiling_m + _ROUNDING_M:
                return f"is {high_m - ceiling_m:.2f} m above the chart's ceiling"
            if low_m < floor_m - _ROUNDING_M and not is_over_pad:
                return f"is {floor_m - low_m:.2f} m below the chart's floor"
        return ""

    def _band_near_m(self, cell: int, slack_m: float) -> tuple[float, float]:
        chart, reach = self.chart, math.ceil(slack_m / self.chart.cell_m)
        rows, columns = (
            range(max(at - reach, 0), min(at + reach + 1, count))
            for at, count in zip(
                divmod(cell, chart.columns), (chart.rows, chart.columns), strict=True
            )
        )
        cells = (row * chart.columns + column for row in rows for column in columns)
        are_open = [it for it in cells if self._floor[it] <= self._ceiling[it]]
        floor = min((self._floor[it] for it in are_open), default=math.inf)
        ceiling = max((self._ceiling[it] for it in are_open), default=0)
        return floor * _UNIT_M - slack_m, ceiling * _UNIT_M + slack_m


def _cuts(start: float, end: float) -> list[float]:
    """The parts of the way at which a whole number is passed."""
    whole = range(math.floor(min(start, end)) + 1, math.ceil(max(start, end)))
    return [(it - start) / (end - start) for it in whole]
