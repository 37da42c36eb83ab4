"""OpenStreetMap extracts: PBF, and XML that may be compressed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import WGS84, check_count, require_gis
from airlane_node.survey.formats.layer import (
    MAX_VERTICES,
    FeatureQuery,
    Features,
    StreetLayer,
    class_name,
    street_name,
)
from airlane_node.survey.formats.osm_text import deleted_in

_Places = dict[int, tuple[float, float]]


def read_osm(path: Path, file_format: str, class_field: str | None) -> StreetLayer:
    places: _Places = {}
    with _opened(path, file_format) as source:
        ways = _read_ways(path, source, class_field or "highway", places)
        _read_places(source, {node for *_, nodes in ways for node in nodes} - set(places), places)
    lines, classes, names = [], [], []
    for road_class, name, nodes in ways:
        for run in _runs(nodes, places):
            lines.append(shapely.linestrings(run))
            classes.append(road_class)
            names.append(name)
    return StreetLayer(np.array(lines, dtype=object), classes, WGS84, names)


def _runs(nodes: list[int], places: _Places) -> list[list[tuple[float, float]]]:
    """An extract leaves out the nodes beyond its edge, which breaks a way into runs."""
    runs = (list(run) for is_there, run in groupby(nodes, places.__contains__) if is_there)
    return [[places[node] for node in run] for run in runs if len(run) > 1]


def read_osm_features(path: Path, file_format: str, query: FeatureQuery) -> Features:
    places: _Places = {}
    with _opened(path, file_format) as source:
        things = _read_elements(source, query)
        way_ids = {way for thing in things for way in (*thing.outer, *thing.inner)}
        ways = _read_outlines(path, source, way_ids, places)
        nodes = {node for way in ways.values() for node in way}
        nodes.update(node for thing in things for node in thing.nodes)
        _read_places(source, nodes - set(places), places)
    shapes = np.array([_footprint(thing, ways, places) for thing in things], dtype=object)
    return Features(shapes, [thing.values for thing in things], WGS84)


class _Source(NamedTuple):
    file: Any
    deleted: set[tuple[str, int]]

    def items(self, kind: str = "ALL", keys: Sequence[str] = ()) -> Iterator[Any]:
        import osmium

        found = osmium.FileProcessor(self.file, getattr(osmium.osm, kind))
        item: Any
        for item in found.with_filter(osmium.filter.KeyFilter(*keys)) if keys else found:
            if item.visible and not (self.deleted and (item.type_str(), item.id) in self.deleted):
                yield item


@contextmanager
def _opened(path: Path, file_format: str) -> Iterator[_Source]:
    require_gis("osmium", path)
    import osmium

    try:
        yield _Source(
            osmium.io.File(str(path.resolve()), file_format), deleted_in(path, file_format)
        )
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InvalidInputError(f"{path} is not a valid OpenStreetMap file: {error}") from error


class _Element(NamedTuple):
    values: dict[str, Any]
    nodes: list[int]
    outer: list[int]
    inner: list[int]
    is_line: bool = False


def _read_elements(source: _Source, query: FeatureQuery) -> list[_Element]:
    things = []
    for item in source.items(keys=query.osm_keys):
        tags = dict(item.tags)
        if not query.passes(tags):
            continue
        values = {key: tags[key] for key in tags if query.is_wanted(key)}
        thing = _Element(values, [], [], [], item.is_way() and _is_line(item, tags))
        if item.is_relation():
            for member in item.members:
                if member.type == "w":
                    (thing.inner if member.role == "inner" else thing.outer).append(member.ref)
        else:
            (thing.outer if item.is_way() else thing.nodes).append(item.id)
        things.append(thing)
    return things


def _is_line(way: Any, tags: dict[str, str]) -> bool:
    """A building's outline may be cut open, and a fence or a cable may run in a ring."""
    if any(tags.get(key, "no") != "no" for key in ("building", "building:part", "area")):
        return False
    is_thin = "barrier" in tags or tags.get("power") in ("line", "minor_line")
    return is_thin or not (len(way.nodes) and way.is_closed())


def _read_outlines(
    path: Path, source: _Source, wanted: set[int], places: _Places
) -> dict[int, list[int]]:
    ways, vertices = {}, 0
    for way in source.items("WAY") if wanted else ():
        if way.id in wanted:
            ways[way.id] = _nodes_of(way, places)
            vertices += len(ways[way.id])
            check_count(path, vertices, MAX_VERTICES, "building vertices")
    return ways


def _footprint(thing: _Element, ways: dict[int, list[int]], places: _Places) -> Any:
    """If the extract's edge cuts an outline, this is the convex hull of the part that is left."""

    def lines(way_ids: list[int]) -> list[list[tuple[float, float]]]:
        return [[places[node] for node in ways.get(way, ()) if node in places] for way in way_ids]

    if thing.is_line and (runs := _runs(ways.get(thing.outer[0], []), places)):
        return shapely.MultiLineString(runs)
    outer = lines(thing.outer)
    if len(outer) == 1 and not thing.inner and len(outer[0]) > 3 and outer[0][0] == outer[0][-1]:
        return shapely.Polygon(outer[0])
    points = [places[node] for node in thing.nodes if node in places]
    corners = shapely.MultiPoint(points + [place for line in outer for place in line])
    area = _enclosed(outer)
    if not area.covers(corners):
        return corners.convex_hull
    # An outer ring may stand within a courtyard, and must not be cut out with it.
    yards = shapely.get_parts(_enclosed(lines(thing.inner)))
    open_yards = [yard for yard in yards if not yard.relate_pattern(corners, "T********")]
    return area.difference(shapely.union_all(open_yards))


def _enclosed(lines: list[list[tuple[float, float]]]) -> Any:
    noded = shapely.union_all([shapely.LineString(line) for line in lines if len(set(line)) > 1])
    return shapely.union_all(shapely.get_parts(shapely.polygonize(shapely.get_parts(noded))))


def _nodes_of(way: Any, places: _Places) -> list[int]:
    """Some files give the nodes' places with the way; those are added to `places`."""
    nodes = list(way.nodes)
    places.update((n.ref, (n.lon, n.lat)) for n in nodes if n.location.valid())
    return [node.ref for node in nodes]


def _read_ways(
    path: Path, source: _Source, tag: str, places: _Places
) -> list[tuple[str, str, list[int]]]:
    ways, vertices = [], 0
    for way in source.items("WAY", [tag]):
        if way.tags.get("area") == "yes":
            continue
        nodes = _nodes_of(way, places)
        ways.append((class_name(way.tags[tag]), street_name(way.tags.get("name")), nodes))
        vertices += len(nodes)
        check_count(path, vertices, MAX_VERTICES, "street vertices")
    return ways


def _read_places(source: _Source, wanted: set[int], places: _Places) -> None:
    """A pass of its own, so that the order of the file does not matter."""

    for node in source.items("NODE") if wanted else ():
        if node.id in wanted and node.location.valid():
            places[node.id] = node.lon, node.lat
