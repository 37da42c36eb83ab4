"""No-fly zones in a network's metres, and whether lanes go round, over or under each."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.zones import Height, Prism
from airlane_core.readers.zones.reader import read_zones, resolved, zones_near
from airlane_core.readers.zones.records import ZoneWarnings
from airlane_node.airspace.areas import PROBE_M, Volume, enclosed, footprints
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Rules, Segment
from airlane_node.survey import crs
from airlane_node.survey.formats.layer import Geometries
from airlane_node.survey.ground import Ground

# Zones are kept this far beyond the streets, for lanes that are added later.
_KEPT_M = 100_000
# An edge is straight in degrees, so a long one curves in metres and is cut into pieces this long.
_EDGE_DEG = 0.005
# Zones are cut to this far from the origin, where the projection is sound and lanes can be.
_RELEVANT_DEG = 3.0
# For rounding, and for what a lane's ground profile leaves out.
_ROUNDING_M = 0.5


class Zones:
    def __init__(
        self, shapes: Iterable[BaseGeometry] = (), low: Iterable[BaseGeometry] = ()
    ) -> None:
        """Lanes go round `shapes`. They may pass over the `low` ones, which bar only pads."""
        self.shapes, self.low = list(shapes), list(low)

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

    def bars_pads(self, points: Floats, reach_m: float) -> NDArray[np.bool_]:
        return Zones([*self.shapes, *self.low]).near_points(points, reach_m)

    def near_lanes(self, segments: Sequence[Segment], reach_m: float) -> NDArray[np.bool_]:
        if not (self.shapes or self.low) or not segments:
            return np.zeros(len(segments), dtype=bool)
        ends = np.array(segments)
        found = self.near(footprints(ends), reach_m)
        is_column = (ends[:, 0, :2] == ends[:, 1, :2]).all(axis=1)
        found[is_column] = self.bars_pads(ends[is_column, 0, :2], reach_m)
        return found


class ZoneFiles(NamedTuple):
    read: int
    # For each zone that is near, its parts.
    near: list[list[Volume]]
    warnings: list[str]

    @property
    def volumes(self) -> list[Volume]:
        return [volume for zone in self.near for volume in zone]


def read_zone_files(
    paths: Iterable[Path], origin: Origin, reach_m: float, *, has_terrain: bool
) -> ZoneFiles:
    """`reach_m` is how far the streets, or the network, stretch from the origin."""
    warnings = ZoneWarnings()
    zones = read_zones(paths, warnings)
    near = []
    for zone in zones_near(zones, origin, reach_m + _KEPT_M):
        if zone.times:
            warnings.add(
                "lanes are built for all times, so they keep clear of a zone with periods; "
                "`airlane admin close` closes one for those alone",
                zone.name,
            )
        prisms = resolved(zone, warnings, has_terrain=has_terrain).prisms
        near.append([volume for prism in prisms for volume in in_metres(prism, origin)])
    return ZoneFiles(len(zones), near, warnings.sentences())


def in_metres(prism: Prism, origin: Origin) -> list[Volume]:
    """The parts of a prism in degrees that are anywhere near the origin."""
    longitude_deg, latitude_deg = origin.longitude_deg, origin.latitude_deg
    rings, shell_deg = [prism.outline, *prism.holes], np.array(prism.outline)[:, 0]
    # Drawn across the antimeridian and not cut there, as opposed to drawn round the whole world.
    if np.ptp(shell_deg) > 180 and 0 < np.ptp(shell_deg % 360) < 90 and abs(longitude_deg) > 135:
        rings = [[(x % 360, y) for x, y in ring] for ring in rings]
    if (polygon := enclosed(rings[0], rings[1:])).is_empty:
        raise InvalidInputError("the polygon encloses no area: its vertices lie on one line")
    across_deg = min(_RELEVANT_DEG / np.cos(np.radians(latitude_deg)), 180)
    middles_deg = longitude_deg + np.array([-360, 0, 360])
    around = shapely.box(
        middles_deg - across_deg,
        latitude_deg - _RELEVANT_DEG,
        middles_deg + across_deg,
        latitude_deg + _RELEVANT_DEG,
    )
    nearby = shapely.segmentize(shapely.intersection(polygon, around), _EDGE_DEG)
    shapes = shapely.transform(nearby, lambda degrees: crs.to_metres(origin, degrees))
    return [Volume(part, prism.lower, prism.upper) for part in polygons_in(shapes)]


def polygons_in(shapes: BaseGeometry | Geometries) -> list[shapely.Polygon]:
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return [it for it in parts if isinstance(it, shapely.Polygon) and not it.is_empty]


def is_overhead(volume: Volume, ground: Ground, places: Floats, top_m: float, rules: Rules) -> bool:
    """Whether it is too high for any lane at these places to reach."""
    if volume.lower is None:
        return False
    ground_m = _ground_under(volume, ground, places)
    return bool((volume.span_m(ground_m)[0] - rules.leeway_m >= ground_m + top_m).all())


def sort_zones(
    volumes: Iterable[Volume],
    ground: Ground,
    places: Floats,
    rules: Rules,
    band_m: tuple[float, float],
    room_m: float,
) -> tuple[Zones, Ground]:
    """Lanes pass over or under a volume that leaves them `room_m` of the band, and else round it.

    The ground that is returned has its band narrowed by those that they pass.
    """
    margin_m = rules.leeway_m + _ROUNDING_M
    barriers, floors, ceilings = [], [], []
    for volume in volumes:
        shape, lower, upper, _ = volume
        under_m = over_m = -np.inf
        if lower or upper:
            ground_m = _ground_under(volume, ground, places)
            floor_m, ceiling_m = (it - ground_m for it in volume.span_m(ground_m))
            under_m = floor_m.max() - margin_m - band_m[0]
            over_m = band_m[1] - margin_m - ceiling_m.min()
        if lower and under_m >= max(over_m, room_m):
            ceilings.append((shape, Height(lower.metres - margin_m, lower.is_above_sea)))
        elif upper and over_m >= room_m:
            floors.append((shape, Height(upper.metres + margin_m, upper.is_above_sea)))
        else:
            barriers.append(shape)
    narrowed = ground.narrowed(floors, ceilings, rules.spacing_m + PROBE_M)
    return Zones(barriers, [shape for shape, _ in floors]), narrowed


def _ground_under(volume: Volume, ground: Ground, places: Floats) -> Floats:
    """At the places in it, or else at the nearest. It matters only for heights above the sea."""
    if not any(it and it.is_above_sea for it in (volume.lower, volume.upper)):
        return np.zeros(1)
    inside = places[shapely.contains_xy(volume.shape, places)]
    if not len(inside):
        centre = shapely.get_coordinates(volume.shape.centroid)
        inside = places[[np.linalg.norm(places - centre, axis=1).argmin()]]
    return np.nan_to_num(ground.heights_m(inside))
