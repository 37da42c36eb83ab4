"""A flight as GeoJSON (RFC 7946), one feature for each leg."""

import math
from typing import Any

from airlane_client.exports.track import Point, Track, check_ground_height, point_along, rfc3339


def to_geojson(track: Track, ground_height_m: float | None = None) -> dict[str, Any]:
    """GeoJSON's heights are above the ellipsoid, so positions have none without the ground's."""
    if ground_height_m is not None:
        check_ground_height(ground_height_m)

    def position(point: Point) -> Point:
        latitude_deg, longitude_deg = track.degrees(point[0], point[1])
        return longitude_deg, latitude_deg, point[2] + (ground_height_m or 0)

    axes = 2 if ground_height_m is None else 3
    features = [
        {
            "type": "Feature",
            "geometry": _geometry(position(start), position(end), axes),
            "properties": {
                "flight": track.id,
                "lane": leg.lane,
                "entry_time": rfc3339(leg.entry_us),
                "exit_time": rfc3339(leg.exit_us),
                "speed_mps": leg.speed_mps,
                "entry_up_m": start[2],
                "exit_up_m": end[2],
            },
        }
        for leg, start, end in track.segments()
    ]
    return {"type": "FeatureCollection", "features": features}


def _geometry(start: Point, end: Point, axes: int) -> dict[str, Any]:
    if start[:axes] == end[:axes]:
        return {"type": "Point", "coordinates": list(start[:axes])}
    lines = [[list(tip[:axes]) for tip in line] for line in _cut_at_antimeridian(start, end)]
    if len(lines) == 1:
        return {"type": "LineString", "coordinates": lines[0]}
    return {"type": "MultiLineString", "coordinates": lines}


def _cut_at_antimeridian(start: Point, end: Point) -> list[tuple[Point, Point]]:
    """Uncut, a map would draw the leg the long way round the world (RFC 7946, section 3.1.9)."""
    if abs(end[0] - start[0]) <= 180:
        return [(start, end)]
    edge_deg = math.copysign(180, start[0])
    if start[0] == edge_deg:
        return [((-edge_deg, *start[1:]), end)]
    beyond = (end[0] + 2 * edge_deg, *end[1:])
    if beyond[0] == edge_deg:
        return [(start, beyond)]
    cut = point_along(start, beyond, (edge_deg - start[0]) / (beyond[0] - start[0]))
    return [(start, (edge_deg, *cut[1:])), ((-edge_deg, *cut[1:]), end)]
