"""GeoParquet, with geometry as WKB or as GeoArrow lines."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from airlane_client.model.errors import InvalidInputError
from airlane_node.survey.formats.layer import (
    MAX_FEATURES,
    MAX_FILE_BYTES,
    WGS84,
    Geometries,
    StreetLayer,
    check_count,
    class_fields,
    classes_of,
    require_gis,
)


def read_parquet(path: Path, class_field: str | None) -> StreetLayer:
    require_gis("pyarrow", path)
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path.resolve()) as file:
            facts = file.metadata
            check_count(path, facts.num_rows, MAX_FEATURES, "features")
            size = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
            check_count(path, size, MAX_FILE_BYTES, "bytes, once unpacked")
            name, column = _geometry_column(path, facts.metadata or {})
            fields = class_fields(path, file.schema_arrow.names, class_field)
            table = file.read([name, *fields])
        geometries = _decode(table[name].to_pylist(), column.get("encoding", "WKB"))
    except (pyarrow.ArrowException, shapely.errors.ShapelyError, OSError) as error:
        raise InvalidInputError(f"{path} is not a valid GeoParquet file: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InvalidInputError(f"{path} does not hold what its 'geo' metadata says") from error
    classes = classes_of({field: table[field].to_pylist() for field in fields}, len(geometries))
    # No `crs` key means WGS 84; a null one means that the writer did not know.
    return StreetLayer(geometries, classes, column.get("crs", WGS84))


def _geometry_column(path: Path, metadata: dict[bytes, bytes]) -> tuple[str, dict[str, Any]]:
    if b"geo" not in metadata:
        raise InvalidInputError(f"{path} is Parquet but not GeoParquet: it has no 'geo' metadata")
    geo = json.loads(metadata[b"geo"])
    return geo["primary_column"], geo["columns"][geo["primary_column"]]


def _decode(values: list[Any], encoding: str) -> Geometries:
    if encoding == "WKB":
        return np.asarray(shapely.from_wkb(np.array(values, dtype=object), on_invalid="ignore"))
    geometries = np.full(len(values), None, dtype=object)
    if encoding in ("linestring", "multilinestring"):
        for index, value in enumerate(values):
            parts = [value or []] if encoding == "linestring" else value or []
            geometries[index] = shapely.MultiLineString(
                [[(point["x"], point["y"]) for point in part] for part in parts if len(part) > 1]
            )
    return geometries
