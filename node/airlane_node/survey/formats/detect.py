"""Read a map file in the format that its first bytes show, whatever it is called."""

from functools import partial
from pathlib import Path

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import MARKS_AND_SPACE, read_head
from airlane_core.readers.gis_layers import SIGNATURES, layers_of
from airlane_node.survey.formats.gdal import gdal_features, street_layer
from airlane_node.survey.formats.geojson import read_geojson
from airlane_node.survey.formats.layer import (
    FeatureQuery,
    Features,
    StreetLayer,
    street_fields,
    streets_in,
)
from airlane_node.survey.formats.osm import read_osm, read_osm_features
from airlane_node.survey.formats.parquet import read_parquet

_FORMATS = (
    "GeoJSON, OpenStreetMap (.pbf, .osm, .osm.bz2), a Shapefile (.shp or .zip), "
    "a GeoPackage or GeoParquet"
)


def read_street_layer(path: Path, layer: str | None, class_field: str | None) -> StreetLayer:
    head, choose = read_head(path), partial(street_fields, path, class_field)
    if _is_for_gdal(path, head):
        with layers_of(path, head.startswith(b"PK")) as layers:
            found = gdal_features(path, street_layer(path, layers, layer), choose)
        return streets_in(path, found, class_field)
    if layer is not None:
        raise InvalidInputError(f"{path} has no layers to choose from; leave out --layer")
    if head.startswith(b"PAR1"):
        return streets_in(path, read_parquet(path, choose), class_field)
    if osm_format := _osm_format(head):
        return read_osm(path, osm_format, class_field)
    if _is_json(path, head):
        return streets_in(path, read_geojson(path, choose, only_lines=True), class_field)
    raise InvalidInputError(f"{path} is not a street file that airlane reads: give {_FORMATS}")


def read_features(path: Path, query: FeatureQuery) -> list[Features]:
    """Every layer of the file."""

    def choose(fields: list[str]) -> list[str]:
        return list(filter(query.is_wanted, fields))

    head = read_head(path)
    if _is_for_gdal(path, head):
        with layers_of(path, head.startswith(b"PK")) as layers:
            return [gdal_features(path, it, choose) for it in layers if it.geometry_type]
    if head.startswith(b"PAR1"):
        return [read_parquet(path, choose)]
    if osm_format := _osm_format(head):
        return [read_osm_features(path, osm_format, query)]
    if _is_json(path, head):
        return [read_geojson(path, choose)]
    raise InvalidInputError(
        f"{path} is not a {query.noun} file that airlane reads: give {_FORMATS}"
    )


def is_map_file(path: Path) -> bool:
    """As opposed to a table. A workbook is an archive too."""
    head = read_head(path)
    if path.suffix.lower() in (".xlsx", ".xlsm", ".ods") or b"[Content_Types].xml" in head:
        return False
    is_markup = head.lstrip(MARKS_AND_SPACE).startswith(b"<")
    is_binary = _is_for_gdal(path, head) or head.startswith(b"PAR1")
    return is_markup or is_binary or _is_json(path, head) or is_osm(path)


def is_osm(path: Path) -> bool:
    return _osm_format(read_head(path)) is not None


def _is_for_gdal(path: Path, head: bytes) -> bool:
    return head.startswith((*SIGNATURES, b"PK")) and path.suffix.lower() != ".shx"


def _is_json(path: Path, head: bytes) -> bool:
    is_named_so = path.suffix.lower() in (".json", ".geojson")
    return is_named_so or head.lstrip(MARKS_AND_SPACE).startswith((b"{", b"["))


def _osm_format(head: bytes) -> str | None:
    if b"OSMHeader" in head[:32]:
        return "pbf"
    if head.startswith(b"BZh"):
        return "osm.bz2"
    if head.startswith(b"\x1f\x8b"):
        return "osm.gz"
    is_xml = head.lstrip(MARKS_AND_SPACE).startswith(b"<")
    return "osm" if is_xml and b"<osm" in head.replace(b"\x00", b"") else None
