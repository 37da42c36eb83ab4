"""From an administrator's lanes and polygons to the block that closes them."""

import math
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import shapely

from airlane.v1 import admin_pb2, log_pb2
from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_core.model.geography import Origin, check_degrees
from airlane_core.model.zones import Height, Prism, check_closure_size
from airlane_core.record.facts import checked_reason
from airlane_node.airspace.areas import Volume, check_ring, enclosed, lanes_in_volumes
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import rules
from airlane_node.ledger.network_wire import heights_of, volumes_from

_MOST_RADIUS_M = 1_000_000


class Closure(NamedTuple):
    block: log_pb2.Block
    polygons_met: list[int]


def closure_for(network: Network, request: admin_pb2.CloseLanesRequest) -> Closure:
    """Slow on a city, so it is worked out beside the writer."""
    for name in request.lanes:
        if name not in network.lanes:
            raise NotFoundError(f"there is no lane {name!r:.60}")
    rings = [ring for polygon in request.polygons for ring in (polygon, *polygon.holes)]
    check_closure_size(
        len(request.polygons), sum(len(it.corners or it.plane_corners) for it in rings)
    )
    parts = [
        (number, volume)
        for number, polygon in enumerate(request.polygons)
        for volume in volumes_of(polygon, network.origin)
    ]
    volumes = [volume for _, volume in parts]
    # A long edge in degrees became many in metres, and every member will hold them all.
    check_closure_size(0, sum(int(shapely.get_num_coordinates(it.shape)) - 1 for it in volumes))
    inside = lanes_in_volumes(network, volumes)
    lanes = {*request.lanes, *chain(*inside)}
    is_met = [
        bool(some) or _is_on_chart(network, it) for it, some in zip(volumes, inside, strict=True)
    ]
    if not (lanes or any(is_met)) and not (request.polygons and request.allow_no_lanes):
        shape = "circle" if all(it.radius_m for it in request.polygons) else "polygon"
        raise InvalidInputError(
            f"no lane lies in the {shape}; are latitude and longitude swapped, or is a sign lost?"
            if request.polygons
            else "name some lanes or a polygon to close"
        )
    block = log_pb2.Block(
        id=rules.fingerprint(request).hex()[:16],
        kind=log_pb2.BLOCK_KIND_CLOSURE,
        lanes=sorted(lanes),
        period=request.period,
        reason=checked_reason(request.reason),
        areas=map(area_of, volumes),
    )
    return Closure(block, sorted({it[0] for it, met in zip(parts, is_met, strict=True) if met}))


def _is_on_chart(network: Network, volume: Volume) -> bool:
    """On a city network a closure stops connectors too, so it need not meet a lane."""
    if (chart := network.chart) is None:
        return False
    east_m, north_m = (
        chart.west_m + chart.columns * chart.cell_m,
        chart.south_m + chart.rows * chart.cell_m,
    )
    return bool(volume.shape.intersects(shapely.box(chart.west_m, chart.south_m, east_m, north_m)))


def lanes_in(
    network: Network, areas: Iterable[log_pb2.Area], among: Iterable[str] | None = None
) -> set[str]:
    return set(chain(*lanes_in_volumes(network, volumes_from(areas), among)))


def volumes_of(polygon: admin_pb2.Polygon, origin: Origin | None) -> list[Volume]:
    from airlane_node.survey.zones import in_metres, polygons_in  # large, and seldom needed

    if polygon.HasField("radius_m"):
        polygon = _round(polygon)
    given, (lower, upper) = [polygon, *polygon.holes], _heights(polygon)
    if not any(it.corners for it in given):
        rings = [[(it.east_m, it.north_m) for it in ring.plane_corners] for ring in given]
        for ring in rings:
            check_ring(ring)
        return [Volume(it, lower, upper) for it in polygons_in(enclosed(rings[0], rings[1:]))]
    if origin is None or any(it.plane_corners for it in given):
        raise InvalidInputError(
            "give a polygon in degrees or in metres, and in metres if the network has no origin"
        )
    rings = [[(it.longitude_deg, it.latitude_deg) for it in ring.corners] for ring in given]
    if (count := min(len(set(ring)) for ring in rings)) < 3:
        raise InvalidInputError(f"a polygon needs 3 or more vertices, not {count}")
    for x, y in chain(*rings):
        if not (abs(x) <= 360 and abs(y) <= 90):
            raise InvalidInputError(
                f"a polygon has the latitude {y:g} and longitude {x:g}; are they swapped?"
            )
    return in_metres(Prism(rings[0], tuple(rings[1:]), lower, upper), origin)


def _round(circle: admin_pb2.Polygon) -> admin_pb2.Polygon:
    """The polygon that holds a circle."""
    from airlane_core.readers.zones import outlines

    if len(circle.corners) + len(circle.plane_corners) != 1:
        raise InvalidInputError("a circle needs one centre")
    if not 0 < circle.radius_m <= _MOST_RADIUS_M:
        raise InvalidInputError(
            f"a circle's radius must be above 0 and at most {_MOST_RADIUS_M:,} m, "
            f"not {circle.radius_m:g}"
        )
    polygon = admin_pb2.Polygon.FromString(circle.SerializeToString())
    if polygon.corners:
        centre = polygon.corners.pop()
        check_degrees(centre.latitude_deg, centre.longitude_deg)
        place = centre.longitude_deg, centre.latitude_deg
        for x, y in outlines.circle(place, circle.radius_m, in_metres=False):
            polygon.corners.add(longitude_deg=x, latitude_deg=y)
    else:
        point = polygon.plane_corners.pop()
        for x, y in outlines.circle((point.east_m, point.north_m), circle.radius_m, in_metres=True):
            polygon.plane_corners.add(east_m=x, north_m=y)
    return polygon


def _heights(of: admin_pb2.Polygon) -> tuple[Height | None, Height | None]:
    lower, upper = heights_of(of)
    if not all(math.isfinite(it.metres) for it in (lower, upper) if it):
        raise InvalidInputError("a polygon's heights must be finite; leave one out for no limit")
    if lower and upper and lower.is_above_sea == upper.is_above_sea and lower >= upper:
        raise InvalidInputError("a polygon's lower height must be below its upper one")
    return lower, upper


def area_of(volume: Volume) -> log_pb2.Area:
    area, *holes = (
        log_pb2.Area(east_m=corners[:-1, 0], north_m=corners[:-1, 1])
        for corners in map(shapely.get_coordinates, shapely.get_rings(volume.shape))
    )
    area.holes.extend(holes)
    for field, height in ((area.lower, volume.lower), (area.upper, volume.upper)):
        if height:
            field.height_m, field.above_sea = height
    if volume.period_us:
        area.period.start_us, area.period.end_us = volume.period_us
    return area
