"""The files that describe a network, a change to it, or an area of it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from airlane.v1.admin_pb2 import Corner, PlaneCorner, Polygon
from airlane.v1.network_pb2 import Network, NetworkChange
from airlane_client.encoding.documents import Document
from airlane_client.encoding.files import MIB, read_json
from airlane_client.encoding.wire import to_plain
from airlane_client.model.errors import InvalidInputError

NETWORK_FORMAT = "airlane.network/1"
CHANGE_FORMAT = "airlane.change/1"
MAX_FILE_BYTES = 4 * MIB


def network_document(network: Network) -> dict[str, Any]:
    values = {name: value for name, value in to_plain(network).items() if value is not None}
    return {"format": NETWORK_FORMAT, **values}


def read_change(path: Path) -> NetworkChange:
    values = Document.read(path, CHANGE_FORMAT, MAX_FILE_BYTES).values
    del values["format"]
    try:
        return json_format.ParseDict(values, NetworkChange())
    except json_format.ParseError as error:
        raise InvalidInputError(f"{path}: {str(error).splitlines()[0]}") from None


def read_polygons(path: Path, *, in_metres: bool = False) -> list[Polygon]:
    """The outlines in a GeoJSON file. A hole is closed along with what surrounds it."""
    document = read_json(path, MAX_FILE_BYTES)
    try:
        rings = [[(float(x), float(y)) for x, y, *_ in ring] for ring in _outlines(document)]
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise InvalidInputError(f"{path} is not valid GeoJSON") from None
    if not rings:
        raise InvalidInputError(f"{path} holds no polygon")
    if in_metres:
        return [
            Polygon(plane_corners=[PlaneCorner(east_m=x, north_m=y) for x, y in ring])
            for ring in rings
        ]
    return [
        Polygon(corners=[Corner(longitude_deg=x, latitude_deg=y) for x, y in ring])
        for ring in rings
    ]


def _outlines(node: Any) -> Iterator[Any]:
    if node["type"] == "Polygon":
        yield node["coordinates"][0]
    elif node["type"] == "MultiPolygon":
        yield from (polygon[0] for polygon in node["coordinates"])
    for child in [*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")]:
        if child is not None:
            yield from _outlines(child)
