"""No-fly zones: polygons, of any height, that lanes keep clear of."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_client.geography import Origin
from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.geometry import Floats
from airlane_node.layout.lanes import Segment
from airlane_node.survey import crs
from airlane_node.survey.formats.geojson import Shape, read_shapes
from airlane_node.survey.formats.layer import Geometries, check_count

MAX_ZONE_VERTICES = 1_000_000
# An edge is straight in degrees, so a long one curves in metres and is cut into pieces this long.
_EDGE_DEG = 0.005
_EDGE_PARTS = 8
# Zones are cut to this far from the origin, where the projection is sound and lanes can be.
_RELEVANT_DEG = 3.0


class Zones:
    def __init__(self, shapes: Iterable[shapely.Geometry] = ()) -> None:
        """`shapes` are in metres."""
        self.shapes = list(shapes)

    def near(self, geometries: Geometries, reach_m: float) -> NDArray[np.bool_]:
        found = np.zeros(len(geometries), dtype=bool)
        if self.shapes and len(geometries):
            _, index = shapely.STRtree(geometries).query(self.shapes, "dwithin", reach_m)
            found[index] = True
        return found

    def near_points(self, points: Floats, reach_m: float) -> NDArray[np.bool_]:
        if not self.shapes:
            return np.zeros(len(points), dtype=bool)
        return self.near(np.asarray(shapely.points(points)), reach_m)

    def near_lanes(self, segments: Sequence[Segment], reach_m: float) -> NDArray[np.bool_]:
        if not self.shapes or not segments:
            return np.zeros(len(segments), dtype=bool)
        return self.near(footprints(np.array(segments)), reach_m)


def footprints(ends: Floats) -> Geometries:
    """Lanes seen from above. A vertical one is a point: GEOS mishandles a line of no length."""
    flat = ends[:, :, :2]
    vertical = (flat[:, 0] == flat[:, 1]).all(axis=1)
    shapes = np.asarray(shapely.linestrings(flat))
    shapes[vertical] = shapely.points(flat[vertical, 0])
    return shapes


def read_zones(paths: Iterable[Path], origin: Origin) -> list[shapely.Geometry]:
    """The polygons of GeoJSON files, in metres."""
    zones = []
    for path in paths:
        shapes, declared = read_shapes(path)
        if not shapes:
            raise InvalidInputError(f"{path} holds no polygons")
        outlines = [_rings(shape) for shape in shapes]
        rings = [ring for outline in outlines for ring in outline]
        check_count(path, sum(map(len, rings)), MAX_ZONE_VERTICES, "vertices")
        degrees = crs.to_degrees(path, np.vstack(rings), declared, "save it in WGS 84")
        in_degrees = iter(np.split(degrees, np.cumsum([len(ring) for ring in rings])))
        found = [
            part
            for outline in outlines
            for part in _in_metres([next(in_degrees) for _ in outline], origin)
        ]
        if not found:
            raise InvalidInputError(
                f"no polygon of {path} is anywhere near the streets; "
                "are its latitude and longitude swapped?"
            )
        zones += found
    return zones


def _rings(shape: Shape) -> list[Floats]:
    """Anything but a polygon is refused: to pass over it would leave a zone unguarded."""
    if shape.kind != "Polygon" or not isinstance(shape.coordinates, list):
        raise InvalidInputError(f"{shape.where} is a {shape.kind}; a no-fly zone must be a polygon")
    rings = [shape.positions(ring) for ring in shape.coordinates]
    if any(len(np.unique(ring, axis=0)) < 3 for ring in rings):
        raise InvalidInputError(f"{shape.where} is a polygon with fewer than three corners")
    return list(map(_subdivided, rings))


def _subdivided(ring: Floats) -> Floats:
    """An edge that is straight in a projection is not straight in degrees."""
    if abs(ring).max() <= 360:
        return ring
    ring = np.vstack([ring, ring[:1]])
    return np.linspace(ring[:-1], ring[1:], _EDGE_PARTS, endpoint=False, axis=1).reshape(-1, 2)


def _in_metres(rings: list[Floats], origin: Origin) -> list[shapely.Geometry]:
    longitude_deg, latitude_deg = origin.longitude_deg, origin.latitude_deg
    shell_deg = rings[0][:, 0]
    # Drawn across the antimeridian and not cut there, as opposed to drawn round the whole world.
    if np.ptp(shell_deg) > 180 and 0 < np.ptp(shell_deg % 360) < 90 and abs(longitude_deg) > 135:
        rings = [np.column_stack([ring[:, 0] % 360, ring[:, 1]]) for ring in rings]
    polygon = shapely.make_valid(shapely.Polygon(rings[0], rings[1:]), method="structure")
    across_deg = min(_RELEVANT_DEG / np.cos(np.radians(latitude_deg)), 180)
    middles_deg = longitude_deg + np.array([-360, 0, 360])
    around = shapely.box(
        middles_deg - across_deg,
        latitude_deg - _RELEVANT_DEG,
        middles_deg + across_deg,
        latitude_deg + _RELEVANT_DEG,
    )
    nearby = shapely.segmentize(shapely.intersection(polygon, around), _EDGE_DEG)
    in_metres = shapely.transform(nearby, lambda degrees: crs.to_metres(origin, degrees))
    return [part for part in shapely.get_parts(in_metres) if not part.is_empty]
