"""From a geometry as it was saved to outlines with their holes, in degrees."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.zones import Ring
from airlane_core.readers.file_checks import WGS84, why_not_degrees

_CIRCLE_ERROR_M = 0.1
_CIRCLE_CORNERS = 32, 720
_MOST_RADIUS_M = 1_000_000
_MOST_RINGS = 2_000
# A line is closed if its ends are nearer than this share of its width.
_GAP_SHARE = 0.001
_EDGE_PARTS = 8


class Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    @classmethod
    def round(cls, points: Sequence[tuple[float, float]]) -> "Box":
        xs, ys = zip(*points, strict=True)
        return cls(min(xs), min(ys), max(xs), max(ys))

    def with_margin(self) -> "Box":
        """A quarter of its size more on each side."""
        across, up = (self.east - self.west) / 4, (self.north - self.south) / 4
        return Box(self.west - across, self.south - up, self.east + across, self.north + up)

    def holds(self, other: "Box") -> bool:
        return all(
            a <= b for a, b in zip((*self[:2], *other[2:]), (*other[:2], *self[2:]), strict=True)
        )


def position(value: Any) -> tuple[float, float]:
    try:
        x, y = map(float, value[:2] if isinstance(value, list) else ())
        if math.isfinite(x) and math.isfinite(y):
            return x, y
    except (TypeError, ValueError, OverflowError):
        pass
    raise InvalidInputError("has coordinates that are not finite number pairs")


def _depth(coordinates: Any) -> int:
    depth = 0
    while isinstance(coordinates, list) and coordinates:
        coordinates, depth = next(filter(None, coordinates), 0), depth + 1
    return depth


def ring_groups(coordinates: Any) -> Iterator[list[Ring]]:
    """By how deep the lists really are, which is often not what the type says."""
    if (depth := _depth(coordinates)) > 3:
        for part in coordinates:
            yield from ring_groups(part)
    elif depth:
        rings = [it for it in coordinates if it] if depth == 3 else [coordinates]
        yield [list(map(position, it if isinstance(it, list) else [it])) for it in rings]


def is_closed(line: Ring) -> bool:
    box = Box.round(line)
    return math.dist(line[0], line[-1]) <= _GAP_SHARE * math.dist(box[:2], box[2:])


def with_holes(rings: list[Ring]) -> list[tuple[Ring, tuple[Ring, ...]]]:
    """In any order: a ring is a hole if the smallest ring round it is an outline."""
    if any(len(set(ring)) < 3 for ring in rings):
        raise InvalidInputError("has an outline with fewer than three corners")
    if any(map(_is_straight, rings)):
        raise InvalidInputError("has an outline that encloses no area: its corners lie on one line")
    if len(rings) > _MOST_RINGS:
        raise InvalidInputError(f"has a polygon of more than the limit of {_MOST_RINGS:,} rings")
    boxed = [(Box.round(ring), ring) for ring in rings]
    boxed.sort(key=lambda it: (it[0].west - it[0].east) * (it[0].north - it[0].south))
    holes: dict[int, list[Ring]] = {}
    for at, (box, ring) in enumerate(boxed):
        around = (
            other
            for other in reversed(range(at))
            if boxed[other][0] != box
            and boxed[other][0].holds(box)
            and any(is_inside(point, boxed[other][1]) for point in (ring[0], ring[len(ring) // 2]))
        )
        if (parent := next(around, None)) in holes:
            holes[parent].append(ring)
        else:
            holes[at] = []
    return [(boxed[at][1], tuple(inner)) for at, inner in holes.items()]


def _is_straight(ring: Ring) -> bool:
    ways = [complex(*it) - complex(*ring[0]) for it in ring]
    longest = max(ways, key=abs)
    return all(abs((it / longest).imag) < 1e-9 for it in ways)


def is_inside(point: tuple[float, float], ring: Ring) -> bool:
    x, y = point
    crossings = sum(
        (y1 > y) != (y2 > y) and x < x1 + (y - y1) / (y2 - y1) * (x2 - x1)
        for (x1, y1), (x2, y2) in pairwise([*ring, ring[0]])
    )
    return crossings % 2 == 1


def circle(centre: tuple[float, float], radius_m: float, *, in_metres: bool) -> Ring:
    """A polygon that holds the whole circle."""
    from pyproj import Geod

    if not 0 < radius_m <= _MOST_RADIUS_M:
        raise InvalidInputError("is a circle whose radius is not a number from 0 to 1,000 km")
    needed = math.ceil(math.pi / math.acos(radius_m / (radius_m + _CIRCLE_ERROR_M)))
    count = min(max(needed, _CIRCLE_CORNERS[0]), _CIRCLE_CORNERS[1])
    reach_m, turns = radius_m / math.cos(math.pi / count), [n / count for n in range(count)]
    x, y = centre
    if in_metres:
        return [
            (x + reach_m * math.cos(math.tau * it), y + reach_m * math.sin(math.tau * it))
            for it in turns
        ]
    xs, ys, _ = Geod(ellps="WGS84").fwd(
        [x] * count, [y] * count, [360 * it for it in turns], [reach_m] * count
    )
    return list(zip(xs, ys, strict=True))


def in_degrees(ring: Ring, crs: Any) -> Ring:
    if crs is None:
        raise InvalidInputError(
            "has no coordinate system (CRS), as a Shapefile with no .prj has not"
        )
    transformer = None if crs == WGS84 else _transformer(crs)
    if transformer is None or transformer.source_crs.is_geographic:
        for x, y in ring:
            if abs(x) > 360 or abs(y) > 90:
                raise InvalidInputError(why_not_degrees(x, y))
    elif 1 < len(ring) < 1_000:  # an edge that is straight in a projection is not so in degrees
        ring = [
            (a[0] + (b[0] - a[0]) * n / _EDGE_PARTS, a[1] + (b[1] - a[1]) * n / _EDGE_PARTS)
            for a, b in pairwise([*ring, ring[0]])
            for n in range(_EDGE_PARTS)
        ]
    if transformer:
        ring = list(zip(*transformer.transform(*zip(*ring, strict=True)), strict=True))
        if not all(math.isfinite(x + y) for x, y in ring):
            raise InvalidInputError("has coordinates outside its coordinate system (CRS)")
    return ring


@lru_cache(maxsize=8)
def _transformer(crs: str | int) -> Any:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(crs, WGS84, always_xy=True)
    except ProjError:
        raise InvalidInputError(f"has the unknown coordinate system (CRS) {crs!s:.60}") from None
