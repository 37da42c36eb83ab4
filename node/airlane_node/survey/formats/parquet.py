"""GeoParquet, with geometry as WKB or as GeoArrow."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import (
    MAX_FEATURES,
    MAX_FILE_BYTES,
    WGS84,
    check_count,
    require_gis,
)
from airlane_node.survey.formats.layer import Choose, Features, Geometries, from_wkb

_GEOMETRY_NAMES = ("geometry", "geom", "wkb", "wkb_geometry", "geometry_wkb", "the_geom")


def read_parquet(path: Path, choose: Choose) -> Features:
    require_gis("pyarrow", path)
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path.resolve()) as file:
            facts = file.metadata
            check_count(path, facts.num_rows, MAX_FEATURES, "features")
            size = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
            check_count(path, size, MAX_FILE_BYTES, "bytes, once unpacked")
            name, column = _geometry_column(path, facts.metadata or {}, file.schema_arrow.names)
            fields = choose([it for it in file.schema_arrow.names if it != name])
            table = file.read([name, *fields])
        geometries = _decode(table[name].to_pylist(), column.get("encoding", "WKB"))
    except (pyarrow.ArrowException, shapely.errors.ShapelyError, OSError) as error:
        raise InvalidInputError(f"{path} is not a valid GeoParquet file: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InvalidInputError(
            f"{path} does not hold WKB, or what its 'geo' metadata says"
        ) from error
    # No `crs` key means WGS 84; a null one means that the writer did not know.
    return Features(geometries, table.select(fields).to_pylist(), column.get("crs", WGS84))


def _geometry_column(
    path: Path, metadata: dict[bytes, bytes], names: list[str]
) -> tuple[str, dict[str, Any]]:
    if b"geo" not in metadata:
        if len(found := [it for it in names if it.casefold() in _GEOMETRY_NAMES]) == 1:
            return found[0], {}
        raise InvalidInputError(
            f"{path} is Parquet with no 'geo' metadata, and no one column of WKB called geometry"
        )
    geo = json.loads(metadata[b"geo"])
    return geo["primary_column"], geo["columns"][geo["primary_column"]]


def _decode(values: list[Any], encoding: str) -> Geometries:
    if encoding == "WKB":
        return from_wkb(values)
    geometries = np.full(len(values), None, dtype=object)
    kind = encoding.removeprefix("multi")
    for index, value in enumerate(values):
        parts = [part for part in ([value] if kind == encoding else value or []) if part]
        if kind == "point":
            geometries[index] = shapely.MultiPoint(_positions(parts))
        elif kind == "linestring":
            geometries[index] = shapely.MultiLineString(
                [_positions(part) for part in parts if len(part) > 1]
            )
        elif kind == "polygon":
            geometries[index] = shapely.MultiPolygon(
                [(_positions(shell), list(map(_positions, holes))) for shell, *holes in parts]
            )
    return geometries


def _positions(points: list[dict[str, float]]) -> list[tuple[float, float]]:
    return [(point["x"], point["y"]) for point in points]
