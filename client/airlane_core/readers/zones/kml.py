"""KML's placemarks, as records. Its altitudes only say where to draw, so they are not limits."""

import codecs
import re
from collections.abc import Collection, Iterator
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from airlane_core.encoding.files import decoded
from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import WGS84
from airlane_core.readers.zones.records import Record, ZoneWarnings, fields_of

_MOST_ELEMENTS, _MOST_DEPTH = 1_000_000, 100
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""")


def kml_records(
    name: str, data: bytes, beside: Collection[str], warnings: ZoneWarnings
) -> Iterator[Record]:
    """`beside` names the other files of its archive, which are read too."""
    root = _parsed(name, data)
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
        geometry = {"type": "GeometryCollection", "geometries": list(_geometries(mark))}
        yield Record(f"placemark {number} of {name}", fields_of(values), geometry, WGS84)


def _geometries(parent: Element) -> Iterator[dict[str, Any]]:
    for child in parent:
        lines = [_positions(it.text or "") for it in child.iter("coordinates")]
        if child.tag == "MultiGeometry":
            yield from _geometries(child)
        elif child.tag == "Polygon":
            yield {"type": "Polygon", "coordinates": lines}
        elif child.tag in ("LinearRing", "LineString"):
            yield {
                "type": "Polygon" if child.tag == "LinearRing" else child.tag,
                "coordinates": lines,
            }
        elif child.tag in ("Point", "Model", "Track", "MultiTrack"):
            yield {"type": child.tag, "coordinates": lines[0][0] if lines and lines[0] else None}


def _positions(text: str) -> list[list[str]]:
    return [
        position.split(",") for position in re.sub(" ?, ?", ",", " ".join(text.split())).split()
    ]


def _parsed(name: str, data: bytes) -> Element:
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
