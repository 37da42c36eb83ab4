"""GeoJSON, whole or a feature to a line, read without the `gis` extra."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from airlane_core.encoding.files import MIB, json_documents, read_text
from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import (
    MAX_FEATURES,
    check_count,
    declared_crs,
    listing,
    refuse_if_cut_short,
)
from airlane_node.airspace.geometry import Floats
from airlane_node.survey.formats.layer import Choose, Features

MAX_GEOJSON_BYTES = 128 * MIB
_SIMPLE_TYPES = ("Point", "LineString", "Polygon")


class Shape(NamedTuple):
    """One point, line or polygon. A feature with several parts gives several."""

    kind: str
    coordinates: Any
    properties: dict[str, Any]
    where: str

    def positions(self, nested: Any) -> Floats:
        """A list of positions as rows of (x, y)."""
        try:
            rows = np.array([position[:2] for position in nested if type(position) is list], float)
            if rows.shape == (len(nested), 2) and np.isfinite(rows).all():
                return rows
        except (TypeError, ValueError, OverflowError):
            pass
        raise InvalidInputError(f"{self.where} has coordinates that are not finite number pairs")


def read_geojson(path: Path, choose: Choose, *, only_lines: bool = False) -> Features:
    """With `only_lines`, each line is a feature of its own."""
    documents = json_documents(read_text(path, MAX_GEOJSON_BYTES), path)
    features = [feature for document in documents for feature in _features_of(document, path)]
    systems = {declared_crs(it.get("crs") if isinstance(it, dict) else None) for it in documents}
    if len(systems) > 1:
        raise InvalidInputError(f"{path} mixes coordinate systems: {listing(sorted(systems))}")
    check_count(path, len(features), MAX_FEATURES, "features")
    shapes = [
        list(_shapes(feature, f"feature {number} of {path}"))
        for number, feature in enumerate(features, 1)
    ]
    if only_lines:
        shapes = [[part] for parts in shapes for part in parts if part.kind == "LineString"]
    properties = [parts[0].properties if parts else {} for parts in shapes]
    chosen = set(choose(list(dict.fromkeys(name for it in properties for name in it))))
    values = [{name: it[name] for name in it if name in chosen} for it in properties]
    geometries = [shapely.GeometryCollection(list(map(_geometry, parts))) for parts in shapes]
    return Features(np.array(geometries, dtype=object), values, systems.pop())


def _features_of(document: Any, path: Path) -> list[Any]:
    refuse_if_cut_short(document, path)
    if isinstance(document, list):
        return document
    kind = document.get("type") if isinstance(document, dict) else None
    if kind == "Topology" or not isinstance(kind, str):
        raise InvalidInputError(f"{path} is JSON but not GeoJSON: it has no features")
    features = document.get("features") if kind == "FeatureCollection" else [document]
    if not isinstance(features, list):
        raise InvalidInputError(f"{path} is not GeoJSON: its 'features' is not a list")
    return features


def _geometry(shape: Shape) -> Any:
    if shape.kind == "Polygon" and isinstance(shape.coordinates, list):
        shell, *holes = map(shape.positions, shape.coordinates)
        if len(shell) > 2:
            return shapely.Polygon(shell, [hole for hole in holes if len(hole) > 2])
        return shapely.MultiPoint(shell)
    rows = shape.positions([shape.coordinates] if shape.kind == "Point" else shape.coordinates)
    return shapely.LineString(rows) if len(rows) > 1 else shapely.Point(rows[0])


def _shapes(feature: Any, where: str) -> Iterator[Shape]:
    properties = feature.get("properties") if isinstance(feature, dict) else None
    properties = properties if isinstance(properties, dict) else {}
    pending = [feature]
    while pending:
        item = pending.pop()
        if item is None:
            continue
        kind = item.get("type") if isinstance(item, dict) else ""
        if kind == "Feature" or (kind is None and "geometry" in item):
            pending.append(item.get("geometry"))
        elif kind == "GeometryCollection":
            pending += reversed(_list(item, "geometries", where))
        elif isinstance(kind, str) and (simple := kind.removeprefix("Multi")) in _SIMPLE_TYPES:
            coordinates = _list(item, "coordinates", where)
            for part in [coordinates] if simple == kind else coordinates:
                if part:
                    yield Shape(simple, part, properties, where)
        else:
            raise InvalidInputError(f"{where} is not a GeoJSON feature or geometry")


def _list(item: dict[str, Any], name: str, where: str) -> list[Any]:
    value = item.get(name) or []
    if not isinstance(value, list):
        raise InvalidInputError(f"{name!r} in {where} must be a list")
    return value
