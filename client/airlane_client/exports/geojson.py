"""A flight as GeoJSON (RFC 7946), one feature for each leg."""

from typing import Any

from airlane_client.exports.track import rfc3339
from airlane_core.model.datum import ellipsoid_offset_m
from airlane_core.model.geography import cut_at_antimeridian
from airlane_core.model.track import Point, Track


def to_geojson(
    track: Track, ground_height_m: float | None = None, *, geoid_height_m: float | None = None
) -> dict[str, Any]:
    """GeoJSON's heights are above the ellipsoid, so positions have none unless one of these two
    places the track on it: the flat ground's height, or over terrain the geoid's."""
    offset_m = ellipsoid_offset_m(track.has_terrain, ground_height_m, geoid_height_m)

    def position(point: Point) -> Point:
        latitude_deg, longitude_deg = track.degrees(point[0], point[1])
        return longitude_deg, latitude_deg, point[2] + (offset_m or 0)

    axes = 2 if offset_m is None else 3
    features = [
        {
            "type": "Feature",
            "geometry": _geometry(position(start), position(end), axes),
            "properties": {
                "flight": track.id,
                "lane": None if leg.start else leg.lane,
                "entry_time": rfc3339(leg.entry_us),
                "exit_time": rfc3339(leg.exit_us),
                "speed_mps": leg.speed_mps,
                **_heights(track, index),
            },
        }
        for index, (leg, start, end) in enumerate(track.segments())
    ]
    return {"type": "FeatureCollection", "features": features}


def _heights(track: Track, leg: int) -> dict[str, float]:
    entry_m, exit_m = track.points_m[leg][2], track.points_m[leg + 1][2]
    if not track.has_terrain:
        return {"entry_up_m": entry_m, "exit_up_m": exit_m}
    return {
        "entry_up_m": entry_m - track.grounds_m[leg][0],
        "exit_up_m": exit_m - track.grounds_m[leg][-1],
        "entry_altitude_m": entry_m,
        "exit_altitude_m": exit_m,
    }


def _geometry(start: Point, end: Point, axes: int) -> dict[str, Any]:
    if start[:axes] == end[:axes]:
        return {"type": "Point", "coordinates": list(start[:axes])}
    lines = [[list(tip[:axes]) for tip in line] for line in cut_at_antimeridian(start, end)]
    if len(lines) == 1:
        return {"type": "LineString", "coordinates": lines[0]}
    return {"type": "MultiLineString", "coordinates": lines}
