"""Tell a street file's format from its first bytes, whatever it is called."""

from pathlib import Path

from airlane_client.encoding.files import MIB
from airlane_client.model.errors import InvalidInputError
from airlane_node.survey.formats.gdal import SIGNATURES, read_gdal
from airlane_node.survey.formats.geojson import read_geojson
from airlane_node.survey.formats.layer import MAX_FILE_BYTES, StreetLayer
from airlane_node.survey.formats.osm import read_osm
from airlane_node.survey.formats.parquet import read_parquet

_HEAD_BYTES = 4096
_MARKS_AND_SPACE = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def read_layer(path: Path, layer: str | None, class_field: str | None) -> StreetLayer:
    head = _head(path)
    if head.startswith((*SIGNATURES, b"PK")) and path.suffix.lower() != ".shx":
        return read_gdal(path, head.startswith(b"PK"), layer, class_field)
    if layer is not None:
        raise InvalidInputError(f"{path} has no layers to choose from; leave out --layer")
    if head.startswith(b"PAR1"):
        return read_parquet(path, class_field)
    if osm_format := _osm_format(head):
        return read_osm(path, osm_format, class_field)
    if looks_like_json(head) or path.suffix.lower() in (".json", ".geojson"):
        return read_geojson(path, class_field)
    raise InvalidInputError(
        f"{path} is not a street file that airlane reads: give GeoJSON, OpenStreetMap "
        "(.pbf, .osm, .osm.bz2), a Shapefile (.shp or .zip), a GeoPackage or GeoParquet"
    )


def looks_like_json(head: bytes) -> bool:
    return head.lstrip(_MARKS_AND_SPACE).startswith((b"{", b"["))


def _osm_format(head: bytes) -> str | None:
    if b"OSMHeader" in head[:32]:
        return "pbf"
    if head.startswith(b"BZh"):
        return "osm.bz2"
    if head.startswith(b"\x1f\x8b"):
        return "osm.gz"
    is_xml = head.lstrip(_MARKS_AND_SPACE).startswith(b"<")
    return "osm" if is_xml and b"<osm" in head.replace(b"\x00", b"") else None


def _head(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InvalidInputError(f"{path} is not a regular file; name the street file itself")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InvalidInputError(
                f"{path} is larger than the limit of {MAX_FILE_BYTES // MIB} MiB; "
                "cut out the city first"
            )
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from error
    if not head:
        raise InvalidInputError(f"{path} is empty")
    return head
