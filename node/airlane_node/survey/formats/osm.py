"""OpenStreetMap extracts: PBF, and XML that may be compressed."""

import bz2
import gzip
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import MAX_FILE_BYTES, WGS84, check_count, require_gis
from airlane_node.survey.formats.layer import (
    MAX_VERTICES,
    FeatureQuery,
    Features,
    StreetLayer,
    class_name,
    street_name,
)

_Places = dict[int, tuple[float, float]]
_OPENERS: dict[str, Callable[..., Any]] = {"osm": open, "osm.bz2": bz2.open, "osm.gz": gzip.open}
_CHUNK_BYTES, _OVERLAP_BYTES = 4 * MIB, 2_048
# Real extracts unpack to about twenty times their size.
_MOST_RATIO = 200
_DELETED = re.compile(rb"""<(node|way|relation)(\s[^<>]*?action\s*=\s*["']delete["'][^<>]*)>""")
_ID = re.compile(rb"""\sid\s*=\s*["'](-?\d{1,19})["']""")
_FAILED = re.compile(rb"<remark>\s*(runtime error[^<]{0,200})")


def read_osm(path: Path, file_format: str, class_field: str | None) -> StreetLayer:
    tag = class_field or "highway"
    with _opened(path, file_format, "street vertices") as source:
        ways = [
            (class_name(way.tags[tag]), street_name(way.tags.get("name")), source.nodes_of(way))
            for way in source.items("WAY", [tag])
            if way.tags.get("area") != "yes"
        ]
        places = source.places_of({node for *_, nodes in ways for node in nodes})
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
    with _opened(path, file_format, "building vertices") as source:
        things = _read_elements(source, query)
        way_ids = {way for thing in things for way in (*thing.outer, *thing.inner)}
        every_way = source.items("WAY") if way_ids else ()
        ways = {way.id: source.nodes_of(way) for way in every_way if way.id in way_ids}
        nodes = {node for way in ways.values() for node in way}
        nodes.update(node for thing in things for node in thing.nodes)
        places = source.places_of(nodes)
    shapes = np.array([_footprint(thing, ways, places) for thing in things], dtype=object)
    return Features(shapes, [thing.values for thing in things], WGS84)


class _Source:
    def __init__(self, path: Path, file_format: str, counted: str) -> None:
        import osmium

        self._file = osmium.io.File(str(path.resolve()), file_format)
        self._deleted = _deleted_in(path, file_format)
        self._path, self._counted, self._vertices = path, counted, 0
        self._places: _Places = {}

    def items(self, kind: str = "ALL", keys: Sequence[str] = ()) -> Iterator[Any]:
        import osmium

        found = osmium.FileProcessor(self._file, getattr(osmium.osm, kind))
        item: Any
        for item in found.with_filter(osmium.filter.KeyFilter(*keys)) if keys else found:
            if item.visible and not (self._deleted and (item.type_str(), item.id) in self._deleted):
                yield item

    def nodes_of(self, way: Any) -> list[int]:
        nodes = list(way.nodes)
        self._vertices += len(nodes)
        check_count(self._path, self._vertices, MAX_VERTICES, self._counted)
        # Some files give the nodes' places with the way.
        self._places.update((n.ref, (n.lon, n.lat)) for n in nodes if n.location.valid())
        return [node.ref for node in nodes]

    def places_of(self, nodes: set[int]) -> _Places:
        """A pass of its own, so that the order of the file does not matter."""
        wanted = nodes - set(self._places)
        for node in self.items("NODE") if wanted else ():
            if node.id in wanted and node.location.valid():
                self._places[node.id] = node.lon, node.lat
        return self._places


@contextmanager
def _opened(path: Path, file_format: str, counted: str) -> Iterator[_Source]:
    require_gis("osmium", path)
    import osmium

    try:
        yield _Source(path, file_format, counted)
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


def _deleted_in(path: Path, file_format: str) -> set[tuple[str, int]]:
    """What libosmium does not see in XML: JOSM's deletions, and a failed download.

    Each deletion is its kind's first letter and its id.
    """
    deleted: set[tuple[str, int]] = set()
    if file_format not in _OPENERS:
        return deleted
    most_bytes = min(max(_MOST_RATIO * path.stat().st_size, 4 * _CHUNK_BYTES), MAX_FILE_BYTES)
    text, size = b"", 0
    try:
        with _OPENERS[file_format](path, "rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                check_count(path, size := size + len(chunk), most_bytes, "bytes, once unpacked")
                text = text[-_OVERLAP_BYTES:] + chunk.replace(b"\0", b"")  # as UTF-16 has
                if b"<!ENTITY" in text:
                    raise InvalidInputError(
                        f"{path} declares XML entities, which airlane does not expand"
                    )
                if failed := _FAILED.search(text):
                    cause = failed[1].decode(errors="replace").strip()
                    raise InvalidInputError(f"{path} is a download that was cut short ({cause})")
                for kind, attributes in _DELETED.findall(text) if b"delete" in text else ():
                    deleted.update((chr(kind[0]), int(it)) for it in _ID.findall(attributes))
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInputError(f"{path} is not a valid OpenStreetMap file: {error}") from error
    return deleted
