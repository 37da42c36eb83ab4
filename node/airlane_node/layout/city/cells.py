"""The square cells of a chart, and which of them a shape touches."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from airlane_node.airspace.chart import MAX_CELLS
from airlane_node.airspace.geometry import Floats, Indexes

_USUAL_CELL_M = 10
# A buffer's sides cut into its circle, and GEOS simplifies the shape first.
_BUFFER_SHARE = 1.02


@dataclass(frozen=True, slots=True)
class Cells:
    west_m: float
    south_m: float
    cell_m: float
    columns: int
    rows: int

    @classmethod
    def over(cls, area: BaseGeometry) -> "Cells":
        """With a rim of cells outside the area, which will be shut."""
        bounds_m, cell_m = np.reshape(area.bounds, (2, 2)), _USUAL_CELL_M
        while True:
            first, last = np.floor(bounds_m / cell_m).astype(int) + np.array([[-1], [2]])
            columns, rows = (last - first).tolist()
            if columns * rows <= MAX_CELLS:
                west_m, south_m = (first * float(cell_m)).tolist()
                return cls(west_m, south_m, float(cell_m), columns, rows)
            cell_m += 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def bounds_m(self) -> tuple[float, float, float, float]:
        width_m, height_m = self.columns * self.cell_m, self.rows * self.cell_m
        return self.west_m, self.south_m, self.west_m + width_m, self.south_m + height_m

    def near(self, shape: BaseGeometry, reach_m: float) -> tuple[Indexes, Indexes]:
        """The rows and columns of each cell with a point within reach, and of a few more."""
        return self.centred_in(shape.buffer(self._from_centre_m(reach_m), quad_segs=8))

    def inside(self, shape: BaseGeometry) -> NDArray[np.bool_]:
        """Only cells that are wholly inside."""
        found = np.zeros(self.shape, bool)
        found[self.centred_in(shape.buffer(-self._from_centre_m(0), quad_segs=8))] = True
        return found

    def _from_centre_m(self, reach_m: float) -> float:
        return _BUFFER_SHARE * (reach_m + self.cell_m / math.sqrt(2))

    def centred_in(self, shape: BaseGeometry) -> tuple[Indexes, Indexes]:
        if shape.is_empty:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        corner_m = np.array([self.west_m, self.south_m])
        box = (np.reshape(shape.bounds, (2, 2)) - corner_m) // self.cell_m + [[0], [1]]
        (left, bottom), (right, top) = np.clip(box, 0, self.shape[::-1]).astype(int)
        easts_m = self.west_m + (np.arange(left, right) + 0.5) * self.cell_m
        norths_m = self.south_m + (np.arange(bottom, top) + 0.5) * self.cell_m
        shapely.prepare(shape)
        rows, columns = np.nonzero(shapely.intersects_xy(shape, easts_m, norths_m[:, None]))
        return rows + bottom, columns + left

    def corner_nearest(self, east_m: Floats, north_m: Floats) -> Indexes:
        """As a flat index into what `at_corners` gives."""
        column = np.clip((east_m - self.west_m) / self.cell_m + 0.5, 0, self.columns)
        row = np.clip((north_m - self.south_m) / self.cell_m + 0.5, 0, self.rows)
        return np.asarray(row.astype(np.intp) * (self.columns + 1) + column.astype(np.intp))


def at_corners(values: Floats, pick: np.ufunc) -> Floats:
    """The extreme of the four cells round each corner. It holds for half a cell around a place."""
    padded = np.pad(values, 1, mode="edge")
    rows = pick(padded[:-1], padded[1:])
    return np.asarray(pick(rows[:, :-1], rows[:, 1:]))
