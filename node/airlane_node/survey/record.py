"""What a build knows beyond the lanes: the streets left out, and the no-fly zones.

It is kept under the key `survey` of network.json, which nodes pass over.
"""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from airlane_client.encoding.files import read_json, write_file
from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.document import Fields, network_from_document, network_to_document
from airlane_node.airspace.network import MAX_COORDINATE_M, Network
from airlane_node.survey.network_file import MAX_NETWORK_FILE_BYTES

SURVEY_FORMAT = "airlane.survey/1"
REASONS = {
    "no_fly": "in or beside a no-fly zone",
    "unreachable": "cut off from the main network",
    "no_room": "no room for safe lanes",
    "merged": "merged into a lane over 50 m away",
}


@dataclass(frozen=True, slots=True)
class Dropped:
    reason: str
    length_m: float
    lines: list[shapely.Geometry]


@dataclass(frozen=True, slots=True)
class Survey:
    """Shapes are in the network's metres. A network with no streets has an empty survey."""

    streets_m: float = 0.0
    dropped: list[Dropped] = field(default_factory=list)
    zones: list[shapely.Geometry] = field(default_factory=list)

    @property
    def coverage(self) -> float | None:
        dropped_m = sum(part.length_m for part in self.dropped)
        return 1 - dropped_m / self.streets_m if self.streets_m else None


def percent(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(share * 1000) / 10:g}%"


def write_surveyed(network: Network, survey: Survey, path: Path) -> None:
    document = network_to_document(network)
    document["survey"] = {
        "format": SURVEY_FORMAT,
        "streets_m": round(survey.streets_m, 1),
        "dropped": [
            {
                "reason": part.reason,
                "length_m": round(part.length_m, 1),
                "lines_wkt": [shapely.to_wkt(line, rounding_precision=1) for line in part.lines],
            }
            for part in survey.dropped
        ],
        "no_fly_wkt": [shapely.to_wkt(zone, rounding_precision=3) for zone in survey.zones],
    }
    write_file(path, json.dumps(document, separators=(",", ":")) + "\n")


def read_surveyed(path: Path) -> tuple[Network, Survey]:
    document = read_json(path, MAX_NETWORK_FILE_BYTES)
    try:
        network = network_from_document(document)
        if document.get("survey") is None:
            return network, Survey()
        return network, _survey_from(Fields(document["survey"], "the survey"))
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from error


def _survey_from(fields: Fields) -> Survey:
    if (found := fields.get("format", str)) != SURVEY_FORMAT:
        raise InvalidInputError(f"the survey is {found!r:.40}; this release reads {SURVEY_FORMAT}")
    dropped = [
        Dropped(part.get("reason", str), _length_m(part, "length_m"), _shapes(part, "lines_wkt"))
        for part in fields.each("dropped")
    ]
    return Survey(_length_m(fields, "streets_m"), dropped, _shapes(fields, "no_fly_wkt"))


def _length_m(fields: Fields, name: str) -> float:
    length_m: float = fields.get(name, float)
    if not 0 <= length_m < math.inf:
        raise InvalidInputError(f"{name!r} in the survey must be a finite length, not {length_m}")
    return length_m


def _shapes(fields: Fields, name: str) -> list[Any]:
    texts = fields.get(name, list)
    if all(isinstance(text, str) and text.startswith(("POLY", "LINE", "POINT")) for text in texts):
        shapes = shapely.from_wkt(np.array(texts, dtype=object), on_invalid="ignore")
        in_range = (abs(shapely.get_coordinates(shapes)) <= MAX_COORDINATE_M).all()
        if in_range and shapely.is_geometry(shapes).all():
            return list(shapes)
    raise InvalidInputError(f"{name!r} in the survey must list shapes as well-known text")
