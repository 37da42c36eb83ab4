"""The zones in a file of any format, told by its content."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from airlane_core.encoding.files import MIB, decoded, json_documents, read_bytes
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import now_us
from airlane_core.readers import gis_layers
from airlane_core.readers.file_checks import (
    MARKS_AND_SPACE,
    check_count,
    declared_crs,
    read_head,
    refuse_if_cut_short,
    require_gis,
)
from airlane_core.readers.zones.kml import kml_records
from airlane_core.readers.zones.periods import stale_warning
from airlane_core.readers.zones.records import Record, ZoneWarnings, fields_of, first_of, listed

MAX_ZONE_FILE_BYTES = 128 * MIB
_TEXT_SUFFIXES = (".kml", ".json", ".geojson", ".geojsonl", ".geojsons", ".jsonl", ".ndjson")
_LISTS = ("features", "uaszonelist", "uaszones", "geozones", "zones", "items")


def records_in(path: Path, warnings: ZoneWarnings) -> Iterator[Record]:
    head = read_head(path, MAX_ZONE_FILE_BYTES)
    if head.startswith(b"PK"):
        yield from _from_archive(path, warnings)
    elif head.startswith(gis_layers.SIGNATURES):
        yield from _from_layers(path, zipped=False)
    else:
        yield from _from_text(str(path), read_bytes(path, MAX_ZONE_FILE_BYTES), (), warnings)


def _from_text(name: str, data: bytes, beside: Any, warnings: ZoneWarnings) -> Iterator[Record]:
    start = data[:4096].lstrip(MARKS_AND_SPACE)[:1]
    if start == b"<":
        return kml_records(name, data, beside, warnings)
    if start not in (b"{", b"[") and not name.lower().endswith("json"):
        raise InvalidInputError(
            f"{name} is not a zone file that airlane reads: give GeoJSON, ED-318, ED-269, KML, "
            "KMZ, a Shapefile or a GeoPackage"
        )
    documents = json_documents(decoded(data, name), name)
    return _from_json(name, documents[0] if len(documents) == 1 else documents, warnings)


def _from_archive(path: Path, warnings: ZoneWarnings) -> Iterator[Record]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_count(path, size, MAX_ZONE_FILE_BYTES, "bytes, once unpacked")
            # macOS adds a "._" twin of each file.
            names = [it for it in archive.namelist() if not PurePosixPath(it).name.startswith("._")]
            texts = {}
            for name in sorted(it for it in names if it.lower().endswith(_TEXT_SUFFIXES)):
                with archive.open(name) as member:  # one that lies about its size is cut short
                    texts[name] = member.read(MAX_ZONE_FILE_BYTES)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError) as error:
        raise InvalidInputError(f"cannot read {path}: {error}") from error
    if nested := next((it for it in names if it.lower().endswith((".zip", ".kmz"))), None):
        raise InvalidInputError(f"{path} holds another archive, {nested!r:.60}; unpack it first")
    if not texts or any(it.lower().endswith((".shp", ".gpkg")) for it in names):
        yield from _from_layers(path, zipped=True)
    for name, data in texts.items():
        yield from _from_text(f"{name} in {path}", data, texts, warnings)


def _from_json(name: str, document: Any, warnings: ZoneWarnings) -> Iterator[Record]:
    refuse_if_cut_short(document, name)
    top = fields_of(document)
    if warning := stale_warning(top | fields_of(top.get("metadata")), now_us()):
        warnings.add(warning, name)
    features = document if isinstance(document, list) else first_of(top, *_LISTS)
    if features is None and top.keys().isdisjoint(("geometry", "coordinates", "geometries")):
        raise InvalidInputError(f"{name} is JSON, but holds no features or zones")
    crs: str | int = declared_crs(top.get("crs"))
    if system := first_of(fields_of(top.get("spatialreference")), "latestwkid", "wkid", "wkt"):
        crs = {102_100: 3_857}.get(system, system) if isinstance(system, int) else str(system)
    for number, feature in enumerate([document] if features is None else listed(features), 1):
        fields, where = fields_of(feature), f"feature {number} of {name}"
        if "features" in fields:
            yield from _from_json(where, {"crs": top.get("crs"), **feature}, warnings)
            continue
        own = fields_of(first_of(fields, "properties", "attributes"))
        is_bare = "geometry" not in fields and not fields.keys().isdisjoint(
            ("coordinates", "geometries")
        )
        geometry = feature if is_bare else fields.get("geometry")
        own_crs = first_of(fields, "crs") or fields_of(geometry).get("crs")
        yield Record(where, fields | own, geometry, declared_crs(own_crs) if own_crs else crs)


def _from_layers(path: Path, *, zipped: bool) -> Iterator[Record]:
    require_gis("shapely", path)
    import shapely

    with gis_layers.layers_of(path, zipped) as layers:
        tables = [
            (layer.name, *gis_layers.read_layer(path, layer, gis_layers.fields_in(path, layer)))
            for layer in layers
            if layer.geometry_type
        ]
    for name, geometries, columns, crs in tables:
        for row, wkb in enumerate(geometries):
            shape = shapely.from_wkb(wkb, on_invalid="fix")
            yield Record(
                f"feature {row + 1} of the layer {name!r:.40} in {path}",
                fields_of({field: column[row] for field, column in columns.items()}),
                shape and json.loads(shapely.to_geojson(shape)),
                crs,
            )
