"""Zones as they are published. What has one safe meaning is repaired, and the rest refused."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.zones import Height, Prism, Ring
from airlane_core.readers.file_checks import check_count
from airlane_core.readers.units import normalised
from airlane_core.readers.zones import outlines
from airlane_core.readers.zones.formats import records_in
from airlane_core.readers.zones.outlines import Box
from airlane_core.readers.zones.periods import limited_times
from airlane_core.readers.zones.records import (
    Fields,
    Record,
    Warn,
    ZoneWarnings,
    fields_of,
    first_of,
    listed,
)
from airlane_core.readers.zones.sizes import (
    has_buffer,
    has_heights,
    heights_of,
    layer_in,
    radius_in,
    shared_unit_m,
)

MAX_ZONES = 500_000
MAX_ZONE_VERTICES = 4_000_000
_ONLY_INFORMS = ("norestriction", "norestrictions", "information", "informational", "informative")
_NO_TERRAIN = (
    "a floor or ceiling above the sea cannot be resolved with no terrain, so the zone is taken to "
    "have none"
)
_USPACE = "U-space airspace that states no condition blocks nothing"
_NO_RADIUS = "is a point with no radius; a zone must be a polygon or a circle"
_UNNAMED_PIN = "a point with no radius inside another zone is taken as that zone's label"
_PIN_BESIDE = "a point with no radius just outside its zone is taken as that zone's label"
_BUFFERED = "an outline with a buffer is taken to include it already"
# A drawn circle has straight sides, and the one round its marker holds the whole true circle.
_MARKER_SHARE = 0.95
# A smaller number is more likely in kilometres or miles.
_LEAST_LIKELY_RADIUS_M = 20
_M_PER_DEG = 110_000
# A file with no zone this near is taken to be of another place.
_SAME_REGION_M = 300_000


@dataclass(frozen=True, slots=True)
class Zone:
    name: str
    path: Path
    # Empty for a zone that only informs.
    prisms: list[Prism]
    # Empty for one that always applies; see `periods.windows_of`.
    times: list[Fields]


class _ParsedZone(NamedTuple):
    zone: Zone
    where: str
    # If it is only points: those with no radius, or else the centres of its circles.
    pins: Ring


def read_zones(
    paths: Iterable[Path],
    warnings: ZoneWarnings,
    *,
    in_metres: bool = False,
    keep_open: bool = False,
) -> list[Zone]:
    """With `keep_open`, a zone that blocks nothing has its shape too."""
    zones: list[Zone] = []
    for path in paths:
        found, vertices = [], 0
        for record in records_in(path, warnings):
            found.append(read := _zone(path, record, warnings, in_metres, keep_open))
            vertices += sum(len(r) for it in read.zone.prisms for r in (it.outline, *it.holes))
            check_count(path, vertices, MAX_ZONE_VERTICES, "vertices")
            check_count(path, len(found), MAX_ZONES, "zones")
        if not found:
            raise InvalidInputError(f"{path} holds no polygons or other zones")
        zones += _without_labels(found, warnings)
    return zones


def _without_labels(found: list[_ParsedZone], warnings: ZoneWarnings) -> Iterator[Zone]:
    """Publishers put a pin on each zone, to show its name."""
    areas: dict[str, list[tuple[Box, Prism, Zone]]] = defaultdict(list)
    if any(it.pins for it in found):
        for zone in (it.zone for it in found if not it.pins):
            areas[zone.name.casefold()] += [(Box.round(it.outline), it, zone) for it in zone.prisms]
    boxes = [(box, prism) for some in areas.values() for box, prism, _ in some]
    for zone, where, pins in found:
        namesakes = areas.get(zone.name.casefold(), []) if pins else []
        if zone.prisms or not pins:
            if not (pins and _is_marker(zone, pins, namesakes)):
                yield zone
            continue
        for x, y in pins:
            # The middle of a crescent, where its label goes, is outside it.
            if _is_label(
                (x, y), [box for box, *_ in namesakes], partial(warnings.add, name=zone.name)
            ):
                continue
            near = (it for b, it in boxes if b.west <= x <= b.east and b.south <= y <= b.north)
            # One that is under a zone with a floor may be a place of its own.
            if not any(_covers(prism, (x, y)) for prism in near if not prism.lower):
                raise InvalidInputError(f"{where} {_NO_RADIUS}")
            warnings.add(_UNNAMED_PIN, zone.name)


def _is_label(point: tuple[float, float], own_boxes: list[Box], warn: Warn) -> bool:
    spot = Box.round([point])
    if any(box.holds(spot) for box in own_boxes):
        return True
    if is_beside := any(box.with_margin().holds(spot) for box in own_boxes):
        warn(_PIN_BESIDE)
    return is_beside


def _covers(prism: Prism, point: tuple[float, float]) -> bool:
    return sum(outlines.is_inside(point, it) for it in (prism.outline, *prism.holes)) == 1


def _is_marker(zone: Zone, centres: Ring, namesakes: list[tuple[Box, Prism, Zone]]) -> bool:
    """Whether its circles close nothing that a zone of the same name does not."""
    return len(centres) == len(zone.prisms) and all(
        any(
            (prism.lower, prism.upper, other.times) == (circle.lower, circle.upper, zone.times)
            and not prism.holes
            and all(
                _covers(prism, (x + (a - x) * _MARKER_SHARE, y + (b - y) * _MARKER_SHARE))
                for a, b in circle.outline
            )
            for _, prism, other in namesakes
        )
        for (x, y), circle in zip(centres, zone.prisms, strict=True)
    )


def counted(read: int, touching: int) -> str:
    return f"zones read: {read:,}; zones that touch the network: {touching:,}"


def resolved(zone: Zone, warnings: ZoneWarnings, *, has_terrain: bool) -> Zone:
    """The zone without heights above sea level, if the network has no terrain to place them."""

    def known(height: Height | None) -> Height | None:
        if has_terrain or not (height and height.is_above_sea):
            return height
        warnings.add(_NO_TERRAIN, zone.name)
        return None

    prisms = [it._replace(lower=known(it.lower), upper=known(it.upper)) for it in zone.prisms]
    return replace(zone, prisms=prisms)


def zones_near(zones: list[Zone], origin: Origin, reach_m: float) -> list[Zone]:
    """The zones, cut down to the parts that may be within reach. Swapped axes are refused."""
    near = []
    for zone in zones:
        boxes = [Box.round(prism.outline) for prism in zone.prisms]
        prisms = [
            it for it, box in zip(zone.prisms, boxes, strict=True) if _is_near(box, origin, reach_m)
        ]
        if prisms:
            near.append(replace(zone, prisms=prisms))
        elif not any(_is_near(box, origin, _SAME_REGION_M) for box in boxes) and any(
            _is_near(Box(south, west, north, east), origin, reach_m)
            for west, south, east, north in boxes
        ):
            raise InvalidInputError(
                f"{zone.name} of {zone.path} has its latitude and longitude swapped; "
                "longitude must come first"
            )
    for path in dict.fromkeys(zone.path for zone in zones if zone.prisms):
        boxes = [Box.round(it.outline) for zone in zones if zone.path == path for it in zone.prisms]
        if not any(_is_near(box, origin, reach_m + _SAME_REGION_M) for box in boxes):
            raise InvalidInputError(
                f"no lane lies in {path}: no polygon of it is anywhere near the network; "
                "are its latitude and longitude swapped?"
            )
    return near


def _is_near(box: Box, origin: Origin, reach_m: float) -> bool:
    up_deg = reach_m / _M_PER_DEG
    across_deg = up_deg / max(
        math.cos(math.radians(min(abs(origin.latitude_deg) + up_deg, 90))), 1e-9
    )
    return box.south - up_deg <= origin.latitude_deg <= box.north + up_deg and (
        box.east - box.west > 180  # it may be drawn across the antimeridian
        or (origin.longitude_deg - box.west + across_deg) % 360
        <= box.east - box.west + 2 * across_deg
    )


def _zone(
    path: Path, record: Record, warnings: ZoneWarnings, in_metres: bool, keep_open: bool
) -> _ParsedZone:
    properties = record.properties
    label = next(iter(listed(first_of(properties, "name", "identifier", "title", "id"))), "")
    label = fields_of(label).get("text", label)
    name = f"the zone {str(label)[:60]!r}" if label else record.where
    where = f"{name} ({record.where})" if label else name
    if not keep_open and (warning := _why_open(properties)):
        warnings.add(warning, name)
        return _ParsedZone(Zone(name, path, [], []), where, [])
    reader = _Geometry(record, partial(warnings.add, name=name), in_metres)
    try:
        prisms = list(reader.prisms(record.geometry, layer_in(properties) or properties))
        pins = reader.pins(prisms)
    except (InvalidInputError, RecursionError) as error:
        cause = error if isinstance(error, InvalidInputError) else "nests too deeply"
        raise InvalidInputError(f"{where} {cause}") from None
    return _ParsedZone(Zone(name, path, prisms, limited_times(properties)), where, pins)


def _why_open(properties: Fields) -> str | None:
    kind = normalised(first_of(properties, "restriction", "type"))
    if kind in _ONLY_INFORMS:
        return "a zone that only informs blocks nothing"
    # DAR is a part of U-space that has been closed for manned aircraft.
    is_closed = "dar" in map(normalised, listed(properties.get("reason")))
    if kind == "uspace" and not (is_closed or properties.get("restrictionconditions")):
        return _USPACE
    return None


class _Geometry:
    def __init__(self, record: Record, warn: Warn, in_metres: bool) -> None:
        self._record, self._warn, self._in_metres = record, warn, in_metres
        self._points: Ring = []
        self._centres: Ring = []

    def _placed(self, ring: Ring) -> Ring:
        return ring if self._in_metres else outlines.in_degrees(ring, self._record.crs)

    def prisms(self, geometry: Any, limits: Fields) -> Iterator[Prism]:
        """A part's own heights stand in for those of what holds it."""
        if isinstance(geometry, list):
            for part in geometry:
                yield from self.prisms(part, limits)
            return
        fields = fields_of(geometry)
        limits = layer_in(fields) or (fields if has_heights(fields) else limits)
        if (inner := first_of(fields, "geometries", "horizontalprojection")) is not None:
            yield from self.prisms(inner, limits)
            return
        lower, upper = heights_of(limits, self._warn)
        for rings in self._ring_groups(fields, limits):
            for outline, holes in outlines.with_holes(rings):
                yield Prism(outline, holes, lower, upper)

    def _ring_groups(self, fields: Fields, limits: Fields) -> list[list[Ring]]:
        kind = normalised(fields.get("type", "polygon")).removeprefix("multi")
        coordinates = first_of(fields, "coordinates", "rings", "center", "centre")
        if not coordinates:
            raise InvalidInputError("has no shape, or a part with none")
        if kind in ("point", "circle"):
            return self._circles(fields, listed(coordinates), limits)
        if kind not in ("polygon", "linestring", "linearring"):
            raise InvalidInputError(
                f"is a {fields['type']!s:.30}; a zone must be a polygon or a circle"
            )
        groups = list(outlines.ring_groups(coordinates))
        if not groups or not all(groups):
            raise InvalidInputError("has no shape, or a part with none")
        if kind == "linestring":
            groups = [[line] for group in groups for line in group]
            if not all(outlines.is_closed(line) for (line,) in groups):
                raise InvalidInputError("is a line that does not close; a zone must be a polygon")
        return [list(map(self._placed, group)) for group in groups]

    def _circles(self, fields: Fields, centres: list[Any], limits: Fields) -> list[list[Ring]]:
        places = map(outlines.position, centres if isinstance(centres[0], list) else [centres])
        points, properties = [self._placed([it])[0] for it in places], self._record.properties
        sources = (
            fields_of(fields.get("extent")),
            fields,
            fields_of(properties.get("extent")),
            properties,
        )
        radius_m, names_unit = radius_in(sources) or (0, False)
        if not radius_m:
            self._points += points
            return []
        if not names_unit and radius_m < _LEAST_LIKELY_RADIUS_M:
            self._warn(f"a radius of {radius_m:g} has no unit, and is taken as metres")
        beside = limits if "uomdimensions" in limits else properties
        if not names_unit and (shared_unit_m(beside) or 1) < 1:
            # ED-269's publishers differ on whether a volume's unit is its radius's too.
            self._warn("a radius may be in feet, but is taken as metres, which blocks more")
        self._centres += points
        return [[outlines.circle(it, radius_m, in_metres=self._in_metres)] for it in points]

    def pins(self, prisms: list[Prism]) -> Ring:
        """Its points, if it has no outline. One on its own area is only where its label goes."""
        if not prisms and not self._points:
            raise InvalidInputError("has no shape")
        if not prisms:
            return self._points
        boxes = [Box.round(prism.outline) for prism in prisms]
        if not all(_is_label(it, boxes, self._warn) for it in self._points):
            raise InvalidInputError(_NO_RADIUS)
        if not self._centres and has_buffer(self._record.properties):
            self._warn(_BUFFERED)
        # A circle in a format of circles is a zone, and other pins may label it.
        is_buffer = len(self._centres) == len(prisms) and has_buffer(self._record.properties)
        return self._centres if is_buffer else []
