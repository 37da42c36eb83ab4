"""Metres east and north of an origin, to and from WGS 84 degrees.

The plane is the azimuthal equidistant projection about the origin, so it works at any latitude and
across the antimeridian. Within 100 km of the origin its scale is true to 1 part in 20,000.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from airlane_core.model.errors import InvalidInputError

if TYPE_CHECKING:
    from pyproj import Proj

Place = tuple[float, float, float]  # longitude, latitude, height


@dataclass(frozen=True, slots=True)
class Origin:
    latitude_deg: float
    longitude_deg: float

    def __post_init__(self) -> None:
        check_degrees(self.latitude_deg, self.longitude_deg)

    def to_metres(self, latitude_deg: float, longitude_deg: float) -> tuple[float, float]:
        """Return (east_m, north_m)."""
        check_degrees(latitude_deg, longitude_deg)
        east_m, north_m = projection(self)(longitude_deg, latitude_deg)
        return east_m, north_m

    def to_degrees(self, east_m: float, north_m: float) -> tuple[float, float]:
        """Return (latitude_deg, longitude_deg)."""
        longitude_deg, latitude_deg = projection(self)(east_m, north_m, inverse=True)
        return latitude_deg, longitude_deg


def check_degrees(latitude_deg: float, longitude_deg: float) -> None:
    if not -90 <= latitude_deg <= 90:
        raise InvalidInputError(
            f"latitude {latitude_deg} is outside -90 to 90; are latitude and longitude swapped?"
        )
    if not -180 <= longitude_deg <= 180:
        raise InvalidInputError(f"longitude {longitude_deg} is outside -180 to 180")


def cut_at_antimeridian(start: Place, end: Place) -> list[tuple[Place, Place]]:
    """Uncut, a map would draw the line the long way round the world (RFC 7946, section 3.1.9)."""
    if abs(end[0] - start[0]) <= 180:
        return [(start, end)]
    edge_deg = math.copysign(180, start[0])
    if start[0] == edge_deg:
        return [((-edge_deg, *start[1:]), end)]
    beyond = (end[0] + 2 * edge_deg, *end[1:])
    if beyond[0] == edge_deg:
        return [(start, beyond)]
    part = (edge_deg - start[0]) / (beyond[0] - start[0])
    latitude_deg, height_m = (p + part * (q - p) for p, q in zip(start[1:], end[1:], strict=True))
    return [(start, (edge_deg, latitude_deg, height_m)), ((-edge_deg, latitude_deg, height_m), end)]


@lru_cache(maxsize=8)
def projection(origin: Origin) -> "Proj":
    """Map (longitude, latitude) to (east, north); takes arrays too."""
    from pyproj import Proj  # slow to import, and most commands never need it

    return Proj(proj="aeqd", lat_0=origin.latitude_deg, lon_0=origin.longitude_deg, ellps="WGS84")
