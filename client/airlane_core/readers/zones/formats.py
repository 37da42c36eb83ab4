"""The zones in a file of any format, told by its content."""

import codecs
import json
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from airlane_core.encoding.files import MIB, decoded, json_documents, read_bytes
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import now_us
from airlane_core.readers import gis_layers
from airlane_core.readers.file_checks import (
    MARKS_AND_SPACE,
    WGS84,
    check_count,
    declared_crs,
    read_head,
    refuse_if_cut_short,
    require_gis,
)
from airlane_core.readers.zones.periods import stale_warning
from airlane_core.readers.zones.records import Record, ZoneWarnings, fields_of, first_of, listed

MAX_ZONE_FILE_BYTES = 128 * MIB
_TEXT_SUFFIXES = (".kml", ".json", ".geojson", ".geojsonl", ".geojsons", ".jsonl", ".ndjson")
_LISTS = ("features", "uaszonelist", "uaszones", "geozones", "zones", "items")
_MOST_ELEMENTS, _MOST_DEPTH = 1_000_000, 100
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""")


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
        return _from_kml(name, data, beside, warnings)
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
        tables = [(it.name, *gis_layers.read_layer(path, it)) for it in layers if it.geometry_type]
    for name, geometries, rows, crs in tables:
        for number, (wkb, row) in enumerate(zip(geometries, rows, strict=True), 1):
            shape = shapely.from_wkb(wkb, on_invalid="fix")
            where = f"feature {number} of the layer {name!r:.40} in {path}"
            geometry = shape and json.loads(shapely.to_geojson(shape))
            yield Record(where, fields_of(row), geometry, crs)


def _from_kml(
    name: str, data: bytes, beside: Collection[str], warnings: ZoneWarnings
) -> Iterator[Record]:
    """KML's altitudes only say where to draw, so they are not limits.

    `beside` names the other files of its archive, which are read too.
    """
    root = _parsed_xml(name, data)
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InvalidInputError(f"{name} is XML but not KML: it starts with <{root.tag:.40}>")
    for link in root.iter("NetworkLink"):
        if (target := (link.findtext(".//href") or "").strip().removeprefix("./")) not in beside:
            raise InvalidInputError(
                f"{name} links to more zones at {target!r:.80}, which airlane does not fetch; "
                "download that, and take the link out"
            )
    for overlay in root.iter("GroundOverlay"):
        warnings.add("a picture is no zone, and blocks nothing", overlay.findtext("name") or name)
    for number, mark in enumerate(root.iter("Placemark"), 1):
        values: dict[str, Any] = {"name": mark.findtext("name")}
        values |= {it.get("name", ""): it.text for it in mark.iter("SimpleData")}
        values |= {it.get("name", ""): it.findtext("value") for it in mark.iter("Data")}
        if (span := mark.find("TimeSpan")) is not None:
            values["applicability"] = {
                "startDateTime": span.findtext("begin"),
                "endDateTime": span.findtext("end"),
            }
        geometry = {"type": "GeometryCollection", "geometries": list(_kml_geometries(mark))}
        yield Record(f"placemark {number} of {name}", fields_of(values), geometry, WGS84)


def _kml_geometries(parent: Element) -> Iterator[dict[str, Any]]:
    for child in parent:
        lines = [_kml_positions(it.text or "") for it in child.iter("coordinates")]
        if child.tag == "MultiGeometry":
            yield from _kml_geometries(child)
        elif child.tag == "Polygon":
            yield {"type": "Polygon", "coordinates": lines}
        elif child.tag in ("LinearRing", "LineString"):
            yield {
                "type": "Polygon" if child.tag == "LinearRing" else child.tag,
                "coordinates": lines,
            }
        elif child.tag in ("Point", "Model", "Track", "MultiTrack"):
            yield {"type": child.tag, "coordinates": lines[0][0] if lines and lines[0] else None}


def _kml_positions(text: str) -> list[list[str]]:
    return [
        position.split(",") for position in re.sub(" ?, ?", ",", " ".join(text.split())).split()
    ]


def _parsed_xml(name: str, data: bytes) -> Element:
    """With no regard to namespaces, which many writers get wrong."""
    builder, parser, depth, count = TreeBuilder(), expat.ParserCreate(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > _MOST_DEPTH or count > _MOST_ELEMENTS:
            raise InvalidInputError(
                f"{name} is past the limit of {_MOST_ELEMENTS:,} elements, {_MOST_DEPTH} deep"
            )
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse_entity(*_: Any) -> NoReturn:
        raise InvalidInputError(f"{name} declares XML entities, which airlane does not expand")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse_entity
    parser.buffer_text = True
    declared = _DECLARED.match(data.removeprefix(codecs.BOM_UTF8))
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    code_page = declared[1].decode() if declared and b"utf" not in declared[1].lower() else None
    try:
        parser.Parse(decoded(data, name, code_page).lstrip(), True)
    except (expat.ExpatError, ValueError) as error:
        raise InvalidInputError(f"{name} is not valid XML: {error}") from None
    return builder.close()
