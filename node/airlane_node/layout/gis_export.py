"""A network as 3-D GeoJSON or KML, for GIS tools."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.network import Network
from airlane_node.survey.crs import from_metres

_Position = list[float]  # longitude, latitude, height
_KML_NAMESPACE = "http://www.opengis.net/kml/2.2"
_KML_LANE_COLOUR = "ffac6621"  # opacity, blue, green, red


class _Feature(NamedTuple):
    properties: dict[str, Any]
    lines: list[list[_Position]]  # a pad is one line of one position


def to_geojson(network: Network) -> str:
    """The third coordinate is the height above the local ground, as no terrain is known."""
    features = [
        {"type": "Feature", "properties": properties, "geometry": _geometry(lines)}
        for properties, lines in _features(network)
    ]
    document = {"type": "FeatureCollection", "heights": "above ground", "features": features}
    return json.dumps(document, separators=(",", ":")) + "\n"


def to_kml(network: Network) -> bytes:
    root = Element("kml", xmlns=_KML_NAMESPACE)
    document = SubElement(root, "Document")
    SubElement(document, "name").text = "Lane network"
    style = SubElement(SubElement(document, "Style", id="lane"), "LineStyle")
    SubElement(style, "color").text = _KML_LANE_COLOUR
    SubElement(style, "width").text = "2"
    folders = {}
    for properties, lines in _features(network):
        title = "Lanes" if properties["kind"] == "lane" else "Pads"
        if title not in folders:
            folders[title] = SubElement(document, "Folder")
            SubElement(folders[title], "name").text = title
        _add_placemark(folders[title], properties, lines)
    kml: bytes = tostring(root, encoding="utf-8", xml_declaration=True)
    return kml


def _features(network: Network) -> Iterator[_Feature]:
    if network.origin is None:
        raise InvalidInputError("the network has no origin, so it has no place on the Earth")
    points = np.array([junction.point for junction in network.junctions.values()])
    rows = np.column_stack([from_metres(network.origin, points[:, :2]).round(8), points[:, 2]])
    at = dict(zip(network.junctions, rows.tolist(), strict=True))
    for lane in network.lanes.values():
        properties = {
            "kind": "lane",
            "name": lane.id,
            "start": lane.start,
            "end": lane.end,
            "min_speed_mps": lane.min_speed_mps,
            "max_speed_mps": lane.max_speed_mps,
            "retiring": lane.retiring,
        }
        yield _Feature(properties, _either_side_of_antimeridian(at[lane.start], at[lane.end]))
    for site in network.sites.values():
        for kind, pad in (("launch", site.launch), ("land", site.land)):
            properties = {"kind": kind, "name": site.name or site.id, "site": site.id}
            yield _Feature(properties, [[at[pad]]])


def _either_side_of_antimeridian(start: _Position, end: _Position) -> list[list[_Position]]:
    if abs(end[0] - start[0]) <= 180:
        return [[start, end]]
    before_deg, after_deg = 180 - abs(start[0]), 180 - abs(end[0])
    part = before_deg / (before_deg + after_deg or 1)
    cut = [round(a + part * (b - a), 8) for a, b in zip(start[1:], end[1:], strict=True)]
    edge_deg = math.copysign(180, start[0])
    return [[start, [edge_deg, *cut]], [[-edge_deg, *cut], end]]


def _geometry(lines: list[list[_Position]]) -> dict[str, Any]:
    if len(lines) > 1:
        return {"type": "MultiLineString", "coordinates": lines}
    if len(lines[0]) > 1:
        return {"type": "LineString", "coordinates": lines[0]}
    return {"type": "Point", "coordinates": lines[0][0]}


def _add_placemark(
    folder: Element, properties: dict[str, Any], lines: list[list[_Position]]
) -> None:
    placemark = SubElement(folder, "Placemark")
    # XML cannot hold control characters, even escaped.
    name = "".join(char if char.isprintable() else " " for char in properties["name"])
    SubElement(placemark, "name").text = name
    if properties["kind"] == "lane":
        SubElement(placemark, "styleUrl").text = "#lane"
    data = SubElement(placemark, "ExtendedData")
    for key, value in properties.items():
        if key != "name":
            SubElement(SubElement(data, "Data", name=key), "value").text = str(value)
    parent = SubElement(placemark, "MultiGeometry") if len(lines) > 1 else placemark
    for line in lines:
        shape = SubElement(parent, "LineString" if len(line) > 1 else "Point")
        SubElement(shape, "altitudeMode").text = "relativeToGround"
        positions = (f"{x:.8f},{y:.8f},{z:.2f}" for x, y, z in line)
        SubElement(shape, "coordinates").text = " ".join(positions)
