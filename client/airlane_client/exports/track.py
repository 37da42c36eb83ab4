"""What an export is made from, under its public names."""

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.datum import check_ground_height
from airlane_core.model.geography import Origin
from airlane_core.model.times import format_time
from airlane_core.model.track import Point, Track, point_along

__all__ = [
    "AircraftLimits",
    "Origin",
    "Point",
    "Track",
    "check_ground_height",
    "point_along",
    "rfc3339",
]


def rfc3339(time_us: int) -> str:
    """Of one width, so that times sort as text."""
    return format_time(time_us, "microseconds")
