"""A booked flight with its geometry: all that an export needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from airlane_client.geography import Origin
from airlane_client.model.errors import InvalidInputError
from airlane_client.model.legs import Leg

Point = tuple[float, float, float]

# No ground on Earth is lower or higher, so a value outside is in the wrong unit.
_LOWEST_GROUND_M, _HIGHEST_GROUND_M = -1_000.0, 9_000.0
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, slots=True)
class Track:
    id: str
    legs: tuple[Leg, ...]
    # (east, north, up) where each leg begins, and last where the flight lands.
    points_m: tuple[Point, ...]
    origin: Origin | None
    separation_m: float
    tolerance_s: float

    def __post_init__(self) -> None:
        if not self.legs or len(self.points_m) != len(self.legs) + 1:
            raise InvalidInputError(
                "a track needs at least one leg and one point more than it has legs, "
                f"not {len(self.legs)} legs and {len(self.points_m)} points"
            )
        if not all(len(point) == 3 and all(map(math.isfinite, point)) for point in self.points_m):
            raise InvalidInputError("each point of a track must be three finite numbers")
        if not (0 < self.separation_m < math.inf and 0 <= self.tolerance_s < math.inf):
            raise InvalidInputError(
                "a track needs a separation above zero and a tolerance of zero or more, both finite"
            )
        if not all(
            leg.entry_us < leg.exit_us and 0 < leg.speed_mps < math.inf for leg in self.legs
        ):
            raise InvalidInputError("each leg of a track must take time, at a speed above zero")
        if any(before.exit_us != after.entry_us for before, after in pairwise(self.legs)):
            raise InvalidInputError("each leg of a track must begin when the one before it ends")

    def segments(self) -> Iterator[tuple[Leg, Point, Point]]:
        """Each leg with the points where it begins and ends."""
        return zip(self.legs, self.points_m, self.points_m[1:], strict=False)

    def degrees(self, east_m: float, north_m: float) -> tuple[float, float]:
        """Return (latitude_deg, longitude_deg), to about a tenth of a millimetre."""
        if self.origin is None:
            raise InvalidInputError(
                "this format needs latitude and longitude, and the flight's network has no origin"
            )
        latitude_deg, longitude_deg = self.origin.to_degrees(east_m, north_m)
        return round(latitude_deg, 9), round(longitude_deg, 9)


def point_along(start: Point, end: Point, part: float) -> Point:
    east_m, north_m, up_m = (p + part * (q - p) for p, q in zip(start, end, strict=True))
    return east_m, north_m, up_m


def check_ground_height(ground_height_m: float) -> None:
    if not _LOWEST_GROUND_M <= ground_height_m <= _HIGHEST_GROUND_M:
        raise InvalidInputError(
            f"the ground's height above the WGS 84 ellipsoid must be {_LOWEST_GROUND_M:,.0f} to "
            f"{_HIGHEST_GROUND_M:,.0f} m, not {ground_height_m}"
        )


def rfc3339(time_us: int) -> str:
    return (_EPOCH + timedelta(microseconds=time_us)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
