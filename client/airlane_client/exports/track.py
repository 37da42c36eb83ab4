"""What an export is made from, under its public names."""

from airlane_client.model.aircraft import AircraftLimits
from airlane_client.model.errors import InvalidInputError
from airlane_client.model.geography import Origin
from airlane_client.model.times import format_time
from airlane_client.model.track import Point, Track, point_along

__all__ = [
    "AircraftLimits",
    "Origin",
    "Point",
    "Track",
    "check_ground_height",
    "point_along",
    "rfc3339",
]

# No ground on Earth is lower or higher, so a value outside is in the wrong unit.
_LOWEST_GROUND_M, _HIGHEST_GROUND_M = -1_000.0, 9_000.0


def check_ground_height(ground_height_m: float) -> None:
    if not _LOWEST_GROUND_M <= ground_height_m <= _HIGHEST_GROUND_M:
        raise InvalidInputError(
            f"the ground's height above the WGS 84 ellipsoid must be {_LOWEST_GROUND_M:,.0f} to "
            f"{_HIGHEST_GROUND_M:,.0f} m, not {ground_height_m}"
        )


def rfc3339(time_us: int) -> str:
    """Of one width, so that times sort as text."""
    return format_time(time_us, "microseconds")
