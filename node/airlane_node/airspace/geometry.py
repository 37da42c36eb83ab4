"""Exact distances between straight segments in three dimensions, many pairs at a time."""

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_core.model.errors import InvalidInputError

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]

# Lanes heaped in one place make pairs by the square of their number, so the search has a budget.
_PAIRS_FREE = 5_000_000
_PAIRS_PER_SEGMENT = 100
_PAIRS_PER_QUERY = 4_000_000


def dot(a: Floats, b: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", a, b)
    return products


def nearest_on_segments(points: Floats, starts: Floats, ends: Floats) -> Floats:
    """Row by row, the point of the segment that is nearest to the point."""
    along = ends - starts
    squared = dot(along, along)
    part = np.divide(
        dot(points - starts, along), squared, out=np.zeros(len(along)), where=squared > 0
    )
    nearest: Floats = starts + np.clip(part, 0, 1)[:, None] * along
    return nearest


def closest_points(a0: Floats, a1: Floats, b0: Floats, b1: Floats) -> tuple[Floats, Floats]:
    """Row by row, the points of segments a0-a1 and b0-b1 that are nearest to each other.

    The least distance is at an end of one segment or where the two lines pass closest, so all five
    are tried. Every candidate lies on its segment, which keeps near-parallel pairs exact.
    """
    along_a, along_b = a1 - a0, b1 - b0
    normal = np.cross(along_a, along_b)
    squared = dot(normal, normal)
    part = np.divide(
        dot(np.cross(b0 - a0, along_b), normal), squared, out=np.zeros(len(a0)), where=squared > 0
    )
    inner = a0 + np.clip(part, 0, 1)[:, None] * along_a
    on_a = np.stack(
        [a0, a1, inner, nearest_on_segments(b0, a0, a1), nearest_on_segments(b1, a0, a1)]
    )
    on_b = np.stack([*(nearest_on_segments(point, b0, b1) for point in on_a[:3]), b0, b1])
    best = np.linalg.norm(on_a - on_b, axis=2).argmin(axis=0)
    rows = np.arange(len(a0))
    return on_a[best, rows], on_b[best, rows]


def nearby_pairs(starts: Floats, ends: Floats, reach_m: float) -> tuple[Indexes, Indexes]:
    """Index pairs (i < j) that include every two segments within `reach_m` of each other."""
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    tree = shapely.STRtree(shapely.box(low[:, 0], low[:, 1], high[:, 0], high[:, 1]))
    low_reach, high_reach = low - reach_m, high + reach_m
    reaches = shapely.box(low_reach[:, 0], low_reach[:, 1], high_reach[:, 0], high_reach[:, 1])
    budget = _PAIRS_FREE + _PAIRS_PER_SEGMENT * len(starts)
    rows = max(_PAIRS_PER_QUERY // max(len(starts), 1), 1)
    found = [np.empty((2, 0), dtype=np.intp)]
    for at in range(0, len(starts), rows):
        first, second = tree.query(reaches[at : at + rows])
        first += at
        budget -= len(first)
        if budget < 0:
            raise InvalidInputError(
                f"the network is too crowded to check: its lanes average over {_PAIRS_PER_SEGMENT} "
                f"neighbours within {reach_m:g} m on the map; are the positions in metres?"
            )
        keep = (
            (first < second)
            & (low_reach[first, 2] <= high[second, 2])
            & (low[second, 2] <= high_reach[first, 2])
        )
        found.append(np.stack([first[keep], second[keep]]))
    first, second = np.concatenate(found, axis=1)
    return first, second
