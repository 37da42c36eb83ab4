"""A flight as a list of ASTM F3548 Volume4D values that contain it at every instant."""

import math
from typing import Any

from airlane_client.exports.track import rfc3339
from airlane_core.model.datum import ellipsoid_offset_m
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Point, Track, point_along

# F3548-21, OiMaxVertices: the most vertices in all the volumes of one operational intent.
MAX_VERTICES = 10_000
MAX_RELIEF_M = 5_000.0
_CORNERS = 4
# Short pieces claim less airspace at a time, and keep their edges true on a curved Earth.
_PIECE_M = 250.0
_MIN_MARGIN_M = 0.1


def to_volumes(
    track: Track,
    ground_height_m: float | None = None,
    *,
    relief_m: float = 0.0,
    geoid_height_m: float | None = None,
) -> list[dict[str, Any]]:
    """A box round each piece of each leg, and round each pad while the aircraft stands on it.

    Each is wider by half the separation plus the position tolerance, and longer by the tolerance
    in time. Over flat ground it needs `ground_height_m`, and over terrain `geoid_height_m`, both
    above the WGS 84 ellipsoid. `relief_m` is how far the real ground may be from that.
    """
    offset_m = ellipsoid_offset_m(track.has_terrain, ground_height_m, geoid_height_m)
    if offset_m is None:
        datum, missing = (
            ("sea level", "geoid's height above the ellipsoid (--geoid-height-m)")
            if track.has_terrain
            else ("the ground", "ground's height above the ellipsoid (--ground-height-m)")
        )
        raise InvalidInputError(
            f"F3548 heights are above the WGS 84 ellipsoid and the lanes' are above {datum}, "
            f"so give the {missing}"
        )
    if not 0 <= relief_m <= MAX_RELIEF_M:
        raise InvalidInputError(f"the relief must be 0 to {MAX_RELIEF_M:,.0f} m, not {relief_m}")
    margin_m = max(track.separation_m / 2 + track.position_tolerance_m, _MIN_MARGIN_M)
    tolerance_us = math.ceil(track.tolerance_s * US_PER_S)
    return [
        {
            "volume": {
                "outline_polygon": {"vertices": _outline(track, start, end, margin_m)},
                "altitude_lower": _altitude(offset_m - relief_m + min(start[2], end[2]) - margin_m),
                "altitude_upper": _altitude(offset_m + relief_m + max(start[2], end[2]) + margin_m),
            },
            "time_start": _time(start_us - tolerance_us),
            "time_end": _time(end_us + tolerance_us),
        }
        for start, end, start_us, end_us in _pieces(track)
    ]


def _pieces(track: Track) -> list[tuple[Point, Point, int, int]]:
    counts = [math.ceil(math.dist(a, b) / _PIECE_M) or 1 for _, a, b in track.segments()]
    # The smooth path leaves the pad half a period before the launch time, and is as late to land.
    smoothing_s = track.aircraft.smoothing_s if track.aircraft else 0
    dwell_us = math.ceil(max(track.pad_dwell_s, smoothing_s / 2) * US_PER_S)
    if (vertices := (sum(counts) + (2 if dwell_us else 0)) * _CORNERS) > MAX_VERTICES:
        raise InvalidInputError(
            f"the flight needs {vertices:,} vertices, and F3548 allows {MAX_VERTICES:,}"
        )
    pieces = [
        (
            point_along(start, end, piece / count),
            point_along(start, end, (piece + 1) / count),
            leg.entry_us + math.floor((leg.exit_us - leg.entry_us) * piece / count),
            leg.entry_us + math.ceil((leg.exit_us - leg.entry_us) * (piece + 1) / count),
        )
        for (leg, start, end), count in zip(track.segments(), counts, strict=True)
        for piece in range(count)
    ]
    if not dwell_us:
        return pieces
    launch, land = track.points_m[0], track.points_m[-1]
    launch_us, land_us = track.legs[0].entry_us, track.legs[-1].exit_us
    on_pad = [] if track.begins_aloft else [(launch, launch, launch_us - dwell_us, launch_us)]
    return [*on_pad, *pieces, (land, land, land_us, land_us + dwell_us)]


def _outline(track: Track, start: Point, end: Point, margin_m: float) -> list[dict[str, float]]:
    """A rectangle, anticlockwise; round a vertical lane it is a square."""
    heading_rad = math.atan2(end[1] - start[1], end[0] - start[0])
    east_m, north_m = margin_m * math.cos(heading_rad), margin_m * math.sin(heading_rad)
    corners = (
        track.degrees(
            tip[0] + ahead * east_m - left * north_m, tip[1] + ahead * north_m + left * east_m
        )
        for tip, ahead, left in ((start, -1, -1), (end, 1, -1), (end, 1, 1), (start, -1, 1))
    )
    return [{"lat": latitude_deg, "lng": longitude_deg} for latitude_deg, longitude_deg in corners]


def _altitude(height_m: float) -> dict[str, Any]:
    return {"value": height_m, "reference": "W84", "units": "M"}


def _time(time_us: int) -> dict[str, str]:
    return {"value": rfc3339(time_us), "format": "RFC3339"}
