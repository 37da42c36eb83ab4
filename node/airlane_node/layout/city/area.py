"""A city's boundary, from a file or from what lies in it."""

from pathlib import Path

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.zones import Prism, Ring
from airlane_core.readers.file_checks import read_head
from airlane_core.readers.zones.reader import read_zones
from airlane_core.readers.zones.records import ZoneWarnings
from airlane_node.airspace.geometry import Floats
from airlane_node.survey import crs
from airlane_node.survey.formats.detect import read_features
from airlane_node.survey.formats.layer import FeatureQuery
from airlane_node.survey.zones import in_metres, polygons_in

MAX_SPAN_M = 60_000.0
MARGIN_M = 500.0


def read_area(path: Path, origin: Origin | None = None) -> tuple[Origin, BaseGeometry]:
    """All the file's polygons together, in metres from `origin` or else from their middle."""
    prisms = _prisms_in(path)
    if not prisms:
        raise InvalidInputError(f"{path} holds no polygon to take as the area")
    corners = np.array([corner for it in prisms for corner in it.outline])
    origin = origin or crs.middle_of(corners)
    _check_span(crs.to_metres(origin, corners), f"the area in {path} spans")
    area = shapely.union_all([part.shape for it in prisms for part in in_metres(it, origin)])
    return origin, area


def _prisms_in(path: Path) -> list[Prism]:
    if not read_head(path).startswith(b"PAR1"):
        zones = read_zones([path], ZoneWarnings(), keep_open=True)
        return [it for zone in zones for it in zone.prisms]
    (layer,) = read_features(path, FeatureQuery("area", lambda _: False, (), bool))

    def in_degrees(ring: BaseGeometry) -> Ring:
        points = crs.to_degrees(path, shapely.get_coordinates(ring), layer.crs, "save it in WGS 84")
        return [(x, y) for x, y in points.tolist()]

    return [
        Prism(in_degrees(it.exterior), tuple(map(in_degrees, it.interiors)))
        for it in polygons_in(layer.geometries)
    ]


def area_around(points: Floats, what: str) -> BaseGeometry:
    _check_span(points, f"{what} span")
    return shapely.MultiPoint(points).convex_hull.buffer(MARGIN_M)


def _check_span(points: Floats, subject: str) -> None:
    if not (span_m := np.ptp(points, axis=0).max()) <= MAX_SPAN_M:
        raise InvalidInputError(
            f"{subject} {span_m / 1000:,.0f} km, and a city may span {MAX_SPAN_M / 1000:g} km; "
            "give a smaller --area"
        )
