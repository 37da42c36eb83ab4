"""From a file's own coordinates to longitude and latitude, and on to ground metres."""

from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin, projection
from airlane_core.readers.file_checks import WGS84, why_not_degrees
from airlane_node.airspace.geometry import Floats

_AREA_MARGIN_DEG = 5.0


def to_degrees(path: Path, points: Floats, declared: Any, advice: str) -> Floats:
    """Rows of (x, y) as rows of (longitude, latitude). `advice` says how to name another CRS."""
    if declared is None:
        raise InvalidInputError(
            f"{path} does not say its coordinate system (CRS), as a Shapefile with no .prj "
            f"does not; {advice}"
        )
    if not np.isfinite(points).all():
        raise InvalidInputError(f"{path} has coordinates that are NaN or infinite")
    try:
        crs = CRS.from_user_input(declared)
        transformer = Transformer.from_crs(crs, WGS84, always_xy=True)
    except ProjError as error:
        raise InvalidInputError(
            f"the coordinate system (CRS) {declared!s:.60} of {path} is unknown; {advice}"
        ) from error
    if not crs.is_geographic:
        _check_axis_order(path, points, crs, transformer)
    elif len(beyond := points[(abs(points[:, 0]) > 360) | (abs(points[:, 1]) > 90)]):
        raise InvalidInputError(f"{path} {why_not_degrees(beyond[0, 0], beyond[0, 1], advice)}")
    degrees = np.column_stack(transformer.transform(*points.T))
    if not np.isfinite(degrees).all():
        raise InvalidInputError(
            f"{path} has coordinates outside its coordinate system (CRS), {crs.name}; {advice}"
        )
    degrees[:, 0] = wrapped_deg(degrees[:, 0])
    return degrees


def wrapped_deg(longitudes_deg: Floats) -> Floats:
    return np.where(abs(longitudes_deg) > 180, (longitudes_deg + 180) % 360 - 180, longitudes_deg)


def to_metres(origin: Origin, degrees: Floats) -> Floats:
    return np.column_stack(projection(origin)(*degrees.T))


def from_metres(origin: Origin, metres: Floats) -> Floats:
    return np.column_stack(projection(origin)(metres[:, 0], metres[:, 1], inverse=True))


def middle_of(degrees: Floats) -> Origin:
    """The middle of the points' bounding box in space, where the antimeridian is no edge."""
    longitude, latitude = np.radians(degrees.T)
    on_sphere = np.array(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )
    x, y, z = on_sphere.min(axis=1) + on_sphere.max(axis=1)
    latitude_deg, longitude_deg = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return Origin(round(float(latitude_deg), 6), round(float(longitude_deg), 6))


def _check_axis_order(path: Path, points: Floats, crs: CRS, transformer: Transformer) -> None:
    if (area := crs.area_of_use) is None:
        return

    def in_area(x: float, y: float) -> bool:
        longitude_deg, latitude_deg = transformer.transform(x, y)
        width_deg = (area.east - area.west) % 360 or 360
        return bool(
            area.south - _AREA_MARGIN_DEG <= latitude_deg <= area.north + _AREA_MARGIN_DEG
            and (longitude_deg - area.west + _AREA_MARGIN_DEG) % 360
            <= width_deg + 2 * _AREA_MARGIN_DEG
        )

    x, y = np.median(points, axis=0).tolist()
    if not in_area(x, y) and in_area(y, x):
        raise InvalidInputError(
            f"{path} lies outside the area of {crs.name}: its axes look swapped; "
            "the easting must come first"
        )
