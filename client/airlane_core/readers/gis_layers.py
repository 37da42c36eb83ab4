"""The layers of Shapefiles and GeoPackages, zipped or not, with the `gis` extra."""

import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import (
    MAX_FEATURES,
    MAX_FILE_BYTES,
    check_count,
    read_head,
    require_gis,
)

# GDAL picks its driver by content, and some drivers follow links. Only these two may be opened.
SIGNATURES = (b"\x00\x00\x27\x0a", b"SQLite format 3\x00")


class Layer(NamedTuple):
    source: str
    name: str
    geometry_type: str


@contextmanager
def layers_of(path: Path, zipped: bool) -> Iterator[list[Layer]]:
    require_gis("pyogrio", path)
    import pyogrio

    try:
        if not zipped:
            _check_whole(path, read_head(path), path.stat().st_size)
        with warnings.catch_warnings(action="ignore"):  # of measures and heights left out
            yield [
                Layer(source, name, geometry_type or "")
                for source in (_members(path) if zipped else [str(path.resolve())])
                for name, geometry_type in pyogrio.list_layers(source)
            ]
    except (RuntimeError, ValueError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InvalidInputError(f"cannot read {path}: {error}") from error


def read_layer(
    path: Path, layer: Layer, choose: Callable[[list[str]], list[str]] = list
) -> tuple[Any, list[dict[str, Any]], Any]:
    """Its geometries as WKB, the chosen fields of each, and its coordinate system."""
    import pyogrio

    facts = pyogrio.read_info(layer.source, layer=layer.name)
    check_count(path, facts["features"], MAX_FEATURES, "features")
    fields = choose(list(facts["fields"]))
    meta, _, wkb, values = pyogrio.raw.read(
        layer.source, layer=layer.name, columns=fields, force_2d=True
    )
    if wkb is None:
        raise InvalidInputError(f"the layer {layer.name!r} of {path} has no geometry")
    columns = {field: it.tolist() for field, it in zip(meta["fields"], values, strict=True)}
    crs = None if "Undefined" in (meta["crs"] or "")[:40] else meta["crs"]
    return wkb, [{field: columns[field][row] for field in fields} for row in range(len(wkb))], crs


def _members(path: Path) -> list[str]:
    found = []
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_count(path, size, MAX_FILE_BYTES, "bytes, once unpacked")
        for name in sorted(archive.namelist()):
            if PurePosixPath(name).suffix.lower() in (".shp", ".gpkg"):
                with archive.open(name) as member:
                    if (head := member.read(28)).startswith(SIGNATURES):
                        _check_whole(path, head, archive.getinfo(name).file_size)
                        found.append(f"/vsizip/{{{path.resolve()}}}/{name}")
    if not found:
        raise InvalidInputError(f"{path} holds no Shapefile or GeoPackage; unpack it first")
    return found


def _check_whole(path: Path, head: bytes, size: int) -> None:
    """GDAL reads a Shapefile's missing shapes as empty ones. Its header says how long it is."""
    if head.startswith(SIGNATURES[0]) and size < 2 * int.from_bytes(head[24:28]):
        raise InvalidInputError(f"{path} has been cut short: shapes are missing from its end")
