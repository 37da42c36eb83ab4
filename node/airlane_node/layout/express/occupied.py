"""The lanes laid so far, as obstacles to the next airway."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from airlane_node.airspace.geometry import Floats, Indexes, closest_points

_CELL_SPACINGS = 6
# So that rounding junctions to the centimetre cannot bring two lanes too close.
_ROUNDING_M = 0.1


class OccupiedSpace:
    """Straight sections, numbered in the order added."""

    def __init__(self, spacing_m: float) -> None:
        self.spacing_m = spacing_m
        self.ends = np.empty((64, 2, 3))
        self._count = 0
        self._cells: dict[tuple[int, int], list[int]] = defaultdict(list)

    def add(self, sections: Floats) -> range:
        numbers = range(self._count, self._count + len(sections))
        if numbers.stop > len(self.ends):
            self.ends = np.resize(self.ends, (2 * numbers.stop, 2, 3))
        self.ends[numbers.start : numbers.stop], self._count = sections, numbers.stop
        for number, cells in zip(numbers, self._cells_of(sections, 0), strict=True):
            for cell in cells:
                self._cells[cell].append(number)
        return numbers

    def _cells_of(self, sections: Floats, reach_m: float) -> Iterator[Iterator[tuple[int, int]]]:
        flat, cell_m = sections[:, :, :2], _CELL_SPACINGS * self.spacing_m
        boxes = np.hstack([flat.min(axis=1) - reach_m, flat.max(axis=1) + reach_m]) // cell_m
        for west, south, east, north in boxes.astype(int).tolist():
            yield product(range(west, east + 1), range(south, north + 1))

    def near(self, sections: Floats, reach_m: float) -> tuple[Indexes, Indexes]:
        """Pairs of one of these and one of ours whose boxes, from above, are within reach."""
        theirs: list[int] = []
        ours: list[int] = []
        for index, cells in enumerate(self._cells_of(sections, reach_m)):
            found = {number for cell in cells for number in self._cells.get(cell, ())}
            theirs += [index] * len(found)
            ours += found
        a, b = np.array(theirs, np.intp), np.array(ours, np.intp)
        new, old = sections[a, :, :2], self.ends[b, :, :2]
        gaps_m = np.maximum(new.min(axis=1) - old.max(axis=1), old.min(axis=1) - new.max(axis=1))
        keep = (gaps_m <= reach_m).all(axis=1)
        return a[keep], b[keep]

    def keeps_apart(self, these: Floats, those: Floats) -> bool:
        """Whether each of these sections is the spacing from the one of those in its row."""
        a, b = closest_points(these[:, 0], these[:, 1], those[:, 0], those[:, 1])
        return bool((np.linalg.norm(a - b, axis=1) >= self.spacing_m + _ROUNDING_M).all())


def blocked_heights_m(points: Floats, sections: Floats, reach_m: float) -> tuple[Floats, Floats]:
    """The heights above each row's points that are within reach of that row's section.

    Each is from a low to a high one, and the low is not below the high where there are none.
    """
    start, along = sections[:, None, 0], sections[:, None, 1] - sections[:, None, 0]
    run_squared = (along[..., :2] ** 2).sum(axis=2)
    is_column = run_squared < 1e-6
    run_squared = np.where(is_column, np.inf, run_squared)
    offset = points - start[..., :2]
    part = np.clip((offset * along[..., :2]).sum(axis=2) / run_squared, 0, 1)
    spare_squared = reach_m**2 - ((offset - part[..., None] * along[..., :2]) ** 2).sum(axis=2)
    half_m = np.sqrt(np.maximum(spare_squared, 0) * (1 + along[..., 2] ** 2 / run_squared))
    middle_m = start[..., 2] + np.where(is_column, 0.5, part) * along[..., 2]
    half_m += np.where(is_column & (spare_squared > 0), abs(along[..., 2]) / 2, 0)
    return middle_m - half_m, middle_m + half_m
