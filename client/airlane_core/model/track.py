"""A booked flight with its geometry: all that an export needs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import Leg
from airlane_core.model.legs import Point as Point


@dataclass(frozen=True, slots=True)
class Track:
    id: str
    legs: tuple[Leg, ...]
    # (east, north, true height) where each leg begins, and last where the flight lands. A true
    # height is above sea level over terrain, and otherwise above the flat ground.
    points_m: tuple[Point, ...]
    origin: Origin | None
    separation_m: float
    tolerance_s: float
    position_tolerance_m: float = 0.0
    pad_dwell_s: float = 0.0
    aircraft: AircraftLimits | None = None
    # Over terrain, the ground's height above sea level at even steps along each leg, from its
    # start to its end.
    grounds_m: tuple[tuple[float, ...], ...] = ()
    # The indexes of those of a delivery's stays that are in the air.
    hovers: tuple[int, ...] = ()
    # Its legs were changed after clearance; and they begin in the air, at the first one's speed.
    is_amended: bool = False
    begins_aloft: bool = False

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
            leg.entry_us < leg.exit_us and 0 <= leg.speed_mps < math.inf for leg in self.legs
        ):
            raise InvalidInputError("each leg of a track must take time, at a finite speed")
        if any(before.exit_us != after.entry_us for before, after in pairwise(self.legs)):
            raise InvalidInputError("each leg of a track must begin when the one before it ends")
        if not (0 <= self.position_tolerance_m < math.inf and 0 <= self.pad_dwell_s < math.inf):
            raise InvalidInputError(
                "a track needs a position tolerance and a pad dwell of zero or more, both finite"
            )
        if self.grounds_m and not (
            len(self.grounds_m) == len(self.legs)
            and all(len(row) > 1 and all(map(math.isfinite, row)) for row in self.grounds_m)
        ):
            raise InvalidInputError(
                "a track over terrain needs two or more finite ground heights for each leg"
            )

    @property
    def has_terrain(self) -> bool:
        return bool(self.grounds_m)

    def ground_under_m(self, point: Point, legs: Iterable[int]) -> float:
        """The ground's true height where these legs, by index, pass nearest on the map."""
        if not self.has_terrain:
            return 0.0
        _, part, leg = min((*_nearest(point, *self.points_m[at : at + 2]), at) for at in legs)
        heights_m = self.grounds_m[leg]
        steps = part * (len(heights_m) - 1)
        step = min(int(steps), len(heights_m) - 2)
        return heights_m[step] + (steps - step) * (heights_m[step + 1] - heights_m[step])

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


def _nearest(point: Point, start: Point, end: Point) -> tuple[float, float]:
    """On the map, how far a point is from a segment, and how far along it from 0 to 1."""
    east_m, north_m = point[0] - start[0], point[1] - start[1]
    run_east_m, run_north_m = end[0] - start[0], end[1] - start[1]
    squared = run_east_m**2 + run_north_m**2
    part = min(max((east_m * run_east_m + north_m * run_north_m) / squared, 0), 1) if squared else 0
    return math.hypot(east_m - part * run_east_m, north_m - part * run_north_m), part
