"""OpenStreetMap extracts: PBF, and XML that may be compressed."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from airlane_client.model.errors import InvalidInputError
from airlane_node.survey.formats.layer import (
    MAX_VERTICES,
    WGS84,
    StreetLayer,
    check_count,
    class_name,
    require_gis,
)

_Places = dict[int, tuple[float, float]]


def read_osm(path: Path, file_format: str, class_field: str | None) -> StreetLayer:
    require_gis("osmium", path)
    import osmium

    source = osmium.io.File(str(path.resolve()), file_format)
    places: _Places = {}
    try:
        ways = _read_ways(path, source, class_field or "highway", places)
        _read_places(source, {node for _, nodes in ways for node in nodes} - set(places), places)
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InvalidInputError(f"{path} is not a valid OpenStreetMap file: {error}") from error
    lines, classes = [], []
    for road_class, nodes in ways:
        run: list[tuple[float, float]] = []
        # An extract leaves out the nodes beyond its edge, which breaks a way into runs.
        for place in (*map(places.get, nodes), None):
            if place is not None:
                run.append(place)
                continue
            if len(run) > 1:
                lines.append(shapely.linestrings(run))
                classes.append(road_class)
            run = []
    return StreetLayer(np.array(lines, dtype=object), classes, WGS84)


def _read_ways(path: Path, source: Any, tag: str, places: _Places) -> list[tuple[str, list[int]]]:
    import osmium

    ways, vertices = [], 0
    way: Any
    for way in osmium.FileProcessor(source, osmium.osm.WAY).with_filter(
        osmium.filter.KeyFilter(tag)
    ):
        if way.tags.get("area") == "yes":
            continue
        nodes = list(way.nodes)
        ways.append((class_name(way.tags[tag]), [node.ref for node in nodes]))
        places.update((n.ref, (n.lon, n.lat)) for n in nodes if n.location.valid())
        vertices += len(nodes)
        check_count(path, vertices, MAX_VERTICES, "street vertices")
    return ways


def _read_places(source: Any, wanted: set[int], places: _Places) -> None:
    """A pass of its own, so that the order of the file does not matter."""
    import osmium

    nodes = osmium.FileProcessor(source, osmium.osm.NODE)
    node: Any
    for node in nodes:
        if node.id in wanted and node.location.valid():
            places[node.id] = node.lon, node.lat
