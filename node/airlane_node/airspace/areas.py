"""Which lanes an area on the map, or a volume over it, affects."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.zones import Height, Ring
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import MAX_COORDINATE_M, Network

PROBE_M = 2.0
_MOST_PROBES = 5_000
_MIN_AREA_M2 = 1e-4


class Volume(NamedTuple):
    """A polygon in metres, between two heights. None is no limit."""

    shape: BaseGeometry
    lower: Height | None = None
    upper: Height | None = None
    # In a block, the part of the block's period for which it holds, if not all.
    period_us: tuple[int, int] | None = None

    def span_m(self, ground_m: Floats) -> tuple[Floats, Floats]:
        """Its floor and ceiling over this ground, as true heights."""
        lower, upper = self.lower or Height(-math.inf), self.upper or Height(math.inf)
        return (
            lower.metres + ground_m * (not lower.is_above_sea),
            upper.metres + ground_m * (not upper.is_above_sea),
        )


def lanes_in_volumes(
    network: Network,
    volumes: Sequence[Volume],
    among: Iterable[str] | None = None,
    slack_m: float = 0.0,
) -> list[list[str]]:
    """For each volume, the lanes that come within the spacing of its sides, at its heights.

    With no terrain, a height above the sea is no limit.
    """
    if not volumes:
        return []
    lane_ids = list(network.lanes if among is None else among)
    reach_m = network.rules.spacing_m - slack_m
    tree, found = shapely.STRtree(shadows_of(network, lane_ids)), []
    for volume in volumes:
        shapely.prepare(volume.shape)
        near = (lane_ids[index] for index in np.sort(tree.query(volume.shape, "dwithin", reach_m)))
        found.append([it for it in near if enters(network, it, volume, slack_m)])
    return found


def enters(network: Network, way: str, volume: Volume, slack_m: float = 0.0) -> bool:
    """Whether a way that is near a volume on the map is near it in height as well."""
    lower, upper = (
        it if it and it.is_above_sea <= network.has_terrain else None
        for it in (volume.lower, volume.upper)
    )
    if not (lower or upper):
        return True
    points, ground_m = probes_along(network, way)
    floor_m, ceiling_m = Volume(volume.shape, lower, upper).span_m(ground_m)
    margin_m = network.rules.leeway_m - slack_m
    is_under, is_over = points[:, 2] <= floor_m - margin_m, points[:, 2] >= ceiling_m + margin_m
    is_level = ~((is_under[:-1] & is_under[1:]) | (is_over[:-1] & is_over[1:]))
    pieces = footprints(np.stack([points[:-1], points[1:]], axis=1)[is_level])
    return bool(shapely.dwithin(volume.shape, pieces, network.rules.spacing_m - slack_m).any())


def probes_along(network: Network, way: str) -> tuple[Floats, Floats]:
    """Points along the way, and the ground that the network says is under them."""
    count = min(math.ceil(network.length_m[way] / PROBE_M), _MOST_PROBES) + 1
    lane, start, end = network.parts_of(way)
    profile_m = [start.ground_m, *lane.ground_profile_m, end.ground_m]
    stated_m = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(profile_m)), profile_m)
    return np.linspace(start.point, end.point, count), stated_m


def map_distances_m(network: Network, lane_ids: Sequence[str], others: Sequence[str]) -> Floats:
    """From each lane to the nearest of the others, seen from above."""
    nearest = shapely.geometrycollections(shadows_of(network, others))
    return np.asarray(shapely.distance(nearest, shadows_of(network, lane_ids)))


def shadows_of(network: Network, lane_ids: Iterable[str]) -> NDArray[np.object_]:
    return footprints(np.array(list(map(network.ends, lane_ids)), float).reshape(-1, 2, 3))


def footprints(ends: Floats) -> NDArray[np.object_]:
    """Lanes seen from above. A vertical one is a point: GEOS mishandles a line of no length."""
    flat = ends[:, :, :2]
    vertical = (flat[:, 0] == flat[:, 1]).all(axis=1)
    shapes = np.asarray(shapely.linestrings(flat))
    shapes[vertical] = shapely.points(flat[vertical, 0])
    return shapes


def enclosed(outline: Ring, holes: Iterable[Ring] = ()) -> BaseGeometry:
    """All that the outline goes round, however it crosses itself, less the holes inside it.

    A "hole" that is not wholly inside is more of the area.
    """
    area = _filled(outline)
    inner: list[BaseGeometry] = []
    outer = [area]
    for hole in map(_filled, holes):
        (inner if area.covers(hole) and hole.area < area.area else outer).append(hole)
    if not inner and len(outer) == 1:
        return area
    return shapely.union_all([area.difference(shapely.union_all(inner)), *outer[1:]])


def _filled(ring: Ring) -> BaseGeometry:
    if (area := shapely.Polygon(ring)).is_valid:
        return area
    edges = shapely.get_parts(shapely.union_all([area.exterior]))
    return shapely.union_all(shapely.get_parts(shapely.polygonize(edges)))


def check_ring(ring: Ring) -> None:
    """It is in metres, and may repeat its first vertex at the end."""
    closed = len(ring) > 1 and ring[0] == ring[-1]
    if (count := len(ring) - closed) < 3:
        raise InvalidInputError(f"a polygon needs 3 or more vertices, not {count:,}")
    for number, vertex in enumerate(ring, 1):
        if not all(abs(value_m) <= MAX_COORDINATE_M for value_m in vertex):
            raise InvalidInputError(
                f"vertex {number} of the polygon must be two finite numbers, east and north, "
                f"within {MAX_COORDINATE_M:,.0f} m of the origin, not {vertex!r:.60}"
            )
    if shapely.Polygon(ring).convex_hull.area < _MIN_AREA_M2:
        raise InvalidInputError(
            "the polygon encloses no area: its vertices lie on one line, or are not in metres"
        )
