"""Tell the format of a map file from its first bytes, whatever it is called."""

from pathlib import Path

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import MARKS_AND_SPACE, read_head
from airlane_core.readers.gis_layers import SIGNATURES
from airlane_node.survey.formats.gdal import read_gdal, read_gdal_features
from airlane_node.survey.formats.geojson import read_geojson, read_geojson_features
from airlane_node.survey.formats.layer import FeatureQuery, Features, StreetLayer
from airlane_node.survey.formats.osm import read_osm, read_osm_features
from airlane_node.survey.formats.parquet import read_parquet, read_parquet_features

_FORMATS = (
    "GeoJSON, OpenStreetMap (.pbf, .osm, .osm.bz2), a Shapefile (.shp or .zip), "
    "a GeoPackage or GeoParquet"
)


def read_layer(path: Path, layer: str | None, class_field: str | None) -> StreetLayer:
    head = read_head(path)
    if _is_for_gdal(path, head):
        return read_gdal(path, head.startswith(b"PK"), layer, class_field)
    if layer is not None:
        raise InvalidInputError(f"{path} has no layers to choose from; leave out --layer")
    if head.startswith(b"PAR1"):
        return read_parquet(path, class_field)
    if osm_format := _osm_format(head):
        return read_osm(path, osm_format, class_field)
    if _is_json(path, head):
        return read_geojson(path, class_field)
    raise InvalidInputError(f"{path} is not a street file that airlane reads: give {_FORMATS}")


def read_features(path: Path, query: FeatureQuery) -> list[Features]:
    """Every layer of the file."""
    head, wanted = read_head(path), query.is_wanted
    if _is_for_gdal(path, head):
        return read_gdal_features(path, head.startswith(b"PK"), wanted)
    if head.startswith(b"PAR1"):
        return [read_parquet_features(path, wanted)]
    if osm_format := _osm_format(head):
        return [read_osm_features(path, osm_format, query)]
    if _is_json(path, head):
        return [read_geojson_features(path, wanted)]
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
