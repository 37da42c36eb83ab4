"""Which lanes an area on the map affects."""

from collections.abc import Sequence

import numpy as np
import shapely

from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.network import MAX_COORDINATE_M, Network

MAX_POLYGON_VERTICES = 10_000
_MIN_AREA_M2 = 1e-4


def lanes_in_polygon(network: Network, polygon: Sequence[tuple[float, float]]) -> list[str]:
    """The lanes, at any height, within `separation_m` of a polygon of (east_m, north_m) vertices.

    The polygon may run either way round, and may repeat its first vertex at the end.
    """
    area = _checked_area(polygon)
    shapely.prepare(area)
    lane_ids = list(network.lanes)
    ends = np.array([network.ends(lane_id) for lane_id in lane_ids], dtype=float)[:, :, :2]
    shadows = np.asarray(shapely.linestrings(ends))
    # Seen from above a vertical lane is a point, which is not a valid line.
    vertical = (ends[:, 0] == ends[:, 1]).all(axis=1)
    shadows[vertical] = shapely.points(ends[vertical, 0])
    near = shapely.dwithin(area, shadows, network.rules.separation_m)
    return [lane_ids[index] for index in np.flatnonzero(near)]


def _checked_area(polygon: Sequence[tuple[float, float]]) -> shapely.Polygon:
    closed = len(polygon) > 1 and polygon[0] == polygon[-1]
    if not 3 <= (count := len(polygon) - closed) <= MAX_POLYGON_VERTICES:
        raise InvalidInputError(
            f"a polygon needs 3 to {MAX_POLYGON_VERTICES:,} vertices, not {count:,}"
        )
    for number, vertex in enumerate(polygon, 1):
        if len(vertex) != 2 or not all(abs(value_m) <= MAX_COORDINATE_M for value_m in vertex):
            raise InvalidInputError(
                f"vertex {number} of the polygon must be two finite numbers, east and north, "
                f"within {MAX_COORDINATE_M:,.0f} m of the origin, not {vertex!r:.60}"
            )
    area = shapely.Polygon(polygon)
    if area.convex_hull.area < _MIN_AREA_M2:
        raise InvalidInputError(
            "the polygon encloses no area: its vertices lie on one line, or are not in metres"
        )
    if not area.is_valid:
        raise InvalidInputError(
            "the polygon crosses or touches itself; list its vertices in order round its edge"
        )
    return area
