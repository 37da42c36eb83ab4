"""Shapefiles and GeoPackages, zipped or not."""

import re
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import shapely

from airlane_client.model.errors import InvalidInputError
from airlane_node.survey.formats.layer import (
    MAX_FEATURES,
    MAX_FILE_BYTES,
    StreetLayer,
    check_count,
    class_fields,
    classes_of,
    listing,
    require_gis,
)

# GDAL picks its driver by content, and some drivers follow links. Only these two may be opened.
SIGNATURES = (b"\x00\x00\x27\x0a", b"SQLite format 3\x00")
_STREET_WORDS = re.compile("street|road|highway|edges|centre?e?r?line", re.IGNORECASE)


class _Layer(NamedTuple):
    source: str
    name: str
    geometry_type: str


def read_gdal(path: Path, zipped: bool, layer: str | None, class_field: str | None) -> StreetLayer:
    require_gis("pyogrio", path)
    import pyogrio

    try:
        with warnings.catch_warnings(action="ignore"):  # of measures and heights left out
            layers = [
                _Layer(source, name, geometry_type or "")
                for source in (_members(path) if zipped else [str(path.resolve())])
                for name, geometry_type in pyogrio.list_layers(source)
            ]
            source, name, _ = _choose(path, layers, layer)
            facts = pyogrio.read_info(source, layer=name)
            check_count(path, facts["features"], MAX_FEATURES, "features")
            fields = class_fields(path, facts["fields"], class_field)
            meta, _, wkb, values = pyogrio.raw.read(
                source, layer=name, columns=fields, force_2d=True
            )
    except (RuntimeError, ValueError, zipfile.BadZipFile) as error:
        raise InvalidInputError(f"cannot read {path}: {error}") from error
    if wkb is None:
        raise InvalidInputError(f"the layer {name!r} of {path} has no geometry")
    columns = dict(zip(meta["fields"], values, strict=True))
    classes = classes_of({field: columns[field].tolist() for field in fields}, len(wkb))
    crs = None if "Undefined" in (meta["crs"] or "")[:40] else meta["crs"]
    return StreetLayer(np.asarray(shapely.from_wkb(wkb, on_invalid="ignore")), classes, crs)


def _members(path: Path) -> list[str]:
    found = []
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_count(path, size, MAX_FILE_BYTES, "bytes, once unpacked")
        for name in sorted(archive.namelist()):
            if PurePosixPath(name).suffix.lower() in (".shp", ".gpkg"):
                with archive.open(name) as member:
                    if member.read(16).startswith(SIGNATURES):
                        found.append(f"/vsizip/{{{path.resolve()}}}/{name}")
    if not found:
        raise InvalidInputError(f"{path} holds no Shapefile or GeoPackage; unpack it first")
    return found


def _choose(path: Path, layers: list[_Layer], wanted: str | None) -> _Layer:
    if wanted is not None:
        chosen = [layer for layer in layers if layer.name == wanted] or [
            layer for layer in layers if layer.name.casefold() == wanted.casefold()
        ]
        problem = f"has {'several layers named' if chosen else 'no layer'} {wanted!r}"
    else:
        lines = [layer for layer in layers if re.search("Line|Curve", layer.geometry_type)]
        mixed = [layer for layer in layers if re.match("Unknown|Geometry", layer.geometry_type)]
        named = [layer for layer in lines + mixed if _STREET_WORDS.search(layer.name)]
        chosen = named or lines or mixed
        problem = "has several layers of lines" if chosen else "has no layer of lines"
    if len(chosen) != 1:
        names = listing((layer.name for layer in layers), most=40)
        raise InvalidInputError(f"{path} {problem}; choose with --layer from {names}")
    return chosen[0]
