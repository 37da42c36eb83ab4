"""A network as 3-D GeoJSON, KML or GeoPackage, for GIS tools."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import shapely

from airlane_core.model.datum import ellipsoid_offset_m
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Place, cut_at_antimeridian
from airlane_core.readers.file_checks import require_gis
from airlane_node.airspace.network import Network
from airlane_node.survey.crs import from_metres

_KML_NAMESPACE = "http://www.opengis.net/kml/2.2"
_KML_LANE_COLOUR = "ffac6621"  # opacity, blue, green, red
_KML_TYPES = {str: "string", float: "double", bool: "bool"}
# QGIS and GDAL of a few years ago warn of any later one.
_GEOPACKAGE_VERSION = "1.2"


class _Feature(NamedTuple):
    properties: dict[str, Any]
    lines: Sequence[Sequence[Place]]  # a pad is one line of one position


def to_geojson(network: Network, geoid_height_m: float | None = None) -> str:
    """With no terrain, the third coordinate is above the ground. Over terrain it is above the
    ellipsoid, as GeoJSON asks, so without the geoid's height there is none."""
    offset_m = ellipsoid_offset_m(network.has_terrain, None, geoid_height_m)
    heights: str | None = "above ground"
    if network.has_terrain:
        heights = None if offset_m is None else "above the WGS 84 ellipsoid"
    features = [
        {
            "type": "Feature",
            "properties": properties,
            "geometry": _geometry([[it[: 3 if heights else 2] for it in line] for line in lines]),
        }
        for properties, lines in chain(*_layers(network, offset_m or 0.0).values())
    ]
    document = {"type": "FeatureCollection", "heights": heights, "features": features}
    return json.dumps(document, separators=(",", ":")) + "\n"


def to_kml(network: Network) -> bytes:
    """Over terrain heights are absolute, which in KML means above sea level."""
    mode = "absolute" if network.has_terrain else "relativeToGround"
    root = Element("kml", xmlns=_KML_NAMESPACE)
    document = SubElement(root, "Document")
    SubElement(document, "name").text = "Lane network"
    style = SubElement(SubElement(document, "Style", id="lane"), "LineStyle")
    SubElement(style, "color").text = _KML_LANE_COLOUR
    SubElement(style, "width").text = "2"
    layers = _layers(network)
    for layer, features in layers.items():
        schema = SubElement(document, "Schema", name=layer.title(), id=layer)
        for key, value in features[0].properties.items():
            if key != "name":
                SubElement(schema, "SimpleField", name=key, type=_KML_TYPES[type(value)])
    for layer, features in layers.items():
        folder = SubElement(document, "Folder")
        SubElement(folder, "name").text = layer.title()
        for feature in features:
            _add_placemark(folder, layer, feature, mode)
    kml: bytes = tostring(root, encoding="utf-8", xml_declaration=True)
    return kml


def to_geopackage(network: Network, path: Path) -> bytes:
    """Over terrain heights are above sea level, and the coordinate system says so."""
    require_gis("pyogrio", path)
    from pyogrio import raw

    with tempfile.TemporaryDirectory() as folder:
        made = Path(folder, "network.gpkg")
        for layer, features in _layers(network).items():
            shapes = [shapely.geometry.shape(_geometry(it.lines)) for it in features]
            kind = "LineString" if layer == "lanes" else "Point"
            is_cut = any(len(it.lines) > 1 for it in features)
            names = list(features[0].properties)
            columns = ([it.properties[name] for it in features] for name in names)
            raw.write(
                made,
                shapely.to_wkb(shapes),
                [np.array(it, object if isinstance(it[0], str) else None) for it in columns],
                names,
                layer=layer,
                geometry_type=f"{'Multi' * is_cut}{kind} Z",
                promote_to_multi=is_cut,
                crs="EPSG:4326+5714" if network.has_terrain else "EPSG:4326",
                dataset_options={"VERSION": _GEOPACKAGE_VERSION},
            )
        return made.read_bytes()


def _layers(network: Network, offset_m: float = 0.0) -> dict[str, list[_Feature]]:
    if network.origin is None:
        raise InvalidInputError("the network has no origin, so it has no place on the Earth")
    points = np.array([junction.point for junction in network.junctions.values()])
    points[:, 2] += offset_m
    rows = np.column_stack([from_metres(network.origin, points[:, :2]).round(8), points[:, 2]])
    at = dict(zip(network.junctions, map(tuple, rows.tolist()), strict=True))
    layers = defaultdict(list)
    for lane in network.lanes.values():
        properties = {
            "kind": "lane",
            "name": lane.id,
            "start": lane.start,
            "end": lane.end,
            "min_speed_mps": float(lane.min_speed_mps),
            "max_speed_mps": float(lane.max_speed_mps),
            "retiring": lane.retiring,
            **_heights(network, lane.start, "start_"),
            **_heights(network, lane.end, "end_"),
        }
        lines = cut_at_antimeridian(at[lane.start], at[lane.end])
        layers["lanes"].append(_Feature(properties, lines))
    for site in network.sites.values():
        for kind, pad in (it for pair in site.all_pads for it in pair._asdict().items()):
            properties = {"kind": kind, "name": site.name or site.id, "site": site.id}
            layers["pads"].append(_Feature(properties | _heights(network, pad), [[at[pad]]]))
    return layers


def _heights(network: Network, junction_id: str, prefix: str = "") -> dict[str, float]:
    if not network.has_terrain:
        return {}
    junction = network.junctions[junction_id]
    return {f"{prefix}up_m": float(junction.up_m), f"{prefix}altitude_m": float(junction.point[2])}


def _geometry(lines: Sequence[Sequence[Sequence[float]]]) -> dict[str, Any]:
    if len(lines) > 1:
        return {"type": "MultiLineString", "coordinates": lines}
    if lines[0][0] != lines[0][-1]:
        return {"type": "LineString", "coordinates": lines[0]}
    return {"type": "Point", "coordinates": lines[0][0]}


def _add_placemark(folder: Element, schema: str, feature: _Feature, altitude_mode: str) -> None:
    placemark, (properties, lines) = SubElement(folder, "Placemark"), feature
    SubElement(placemark, "name").text = _xml_text(properties["name"])
    if properties["kind"] == "lane":
        SubElement(placemark, "styleUrl").text = "#lane"
    data = SubElement(SubElement(placemark, "ExtendedData"), "SchemaData", schemaUrl=f"#{schema}")
    for key, value in properties.items():
        if key != "name":
            SubElement(data, "SimpleData", name=key).text = _xml_text(value)
    parent = SubElement(placemark, "MultiGeometry") if len(lines) > 1 else placemark
    for line in lines:
        shape = SubElement(parent, "LineString" if len(line) > 1 else "Point")
        SubElement(shape, "altitudeMode").text = altitude_mode
        positions = (f"{x:.8f},{y:.8f},{z:.2f}" for x, y, z in line)
        SubElement(shape, "coordinates").text = " ".join(positions)


def _xml_text(value: Any) -> str:
    """XML cannot hold control characters, even escaped."""
    text = str(int(value) if isinstance(value, bool) else value)
    return "".join(char if char.isprintable() else " " for char in text)
