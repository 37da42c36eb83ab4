"""What a build knows beyond the lanes: the streets, zones, buildings and terrain.

It is kept under the key `survey` of network.json, which nodes pass over and the authority keeps.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from airlane_core.encoding.files import read_json
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.zones import Height
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.document import Fields, network_from_document
from airlane_node.airspace.network import MAX_COORDINATE_M, Network
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.landmarks import KINDS, Landmark
from airlane_node.survey.network_file import MAX_NETWORK_FILE_BYTES, write_network
from airlane_node.survey.relief import Relief
from airlane_node.survey.zones import polygons_in

SURVEY_FORMAT = "airlane.survey/1"
STREETS_KEY, STREET_NAMES_KEY = "street_lines_m", "street_names"
_MOST_CORNERS = 1_000_000
_DATUMS = {False: "up_m", True: "altitude_m"}
REASONS = {
    "no_fly": "in or beside a no-fly zone",
    "unreachable": "cut off from the main network",
    "no_room": "no room for safe lanes",
    "merged": "merged into a lane over 50 m away",
    "not_needed": "not needed by any route",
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
    zones: list[Volume] = field(default_factory=list)
    # The heights above the ground that lanes keep to.
    band_m: tuple[float, float] | None = None
    # Those that lanes keep clear of; None if there were too many to keep in the file.
    buildings: Buildings | None = field(default_factory=Buildings)
    relief: Relief | None = None
    # Every street, for maps: each as east, north, east, north and so on.
    street_lines_m: list[list[float]] = field(default_factory=list)
    # One for each of those, or none at all.
    street_names: list[str] = field(default_factory=list)
    # The rest are a city network's alone. Its landmarks that are no-fly are among the zones too.
    area: BaseGeometry | None = None
    landmarks: list[Landmark] = field(default_factory=list)
    # The reason for each site that was asked for and has no pads, by name.
    unserved: dict[str, str] = field(default_factory=dict)

    @property
    def coverage(self) -> float | None:
        dropped_m = sum(part.length_m for part in self.dropped)
        return 1 - dropped_m / self.streets_m if self.streets_m else None


def percent(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(share * 1000) / 10:g}%"


def write_surveyed(network: Network, survey: Survey, path: Path) -> None:
    write_network(network, path, survey=survey_document(survey))


def survey_document(survey: Survey) -> dict[str, Any]:
    document: dict[str, Any] = {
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
        "no_fly_wkt": [shapely.to_wkt(zone.shape, rounding_precision=3) for zone in survey.zones],
        "no_fly_heights": [
            {
                f"{side}_{_DATUMS[height.is_above_sea]}": height.metres
                for side, height in (("lower", zone.lower), ("upper", zone.upper))
                if height
            }
            for zone in survey.zones
        ],
        "band_m": survey.band_m,
        "relief": survey.relief and survey.relief.to_document(),
        STREETS_KEY: survey.street_lines_m,
    }
    if survey.street_names:
        document[STREET_NAMES_KEY] = survey.street_names
    buildings = survey.buildings
    # A city keeps them however many they are, since its authority places pads among them.
    most_corners = _MOST_CORNERS if survey.area is None else math.inf
    if buildings is None or shapely.get_num_coordinates(buildings.footprints).sum() > most_corners:
        document["buildings_left_out"] = True
    else:
        document["buildings_wkt"] = shapely.to_wkt(buildings.footprints, 2).tolist()
        document["building_heights_m"] = buildings.heights_m.tolist()
    if survey.area is not None:
        document |= {
            "area_wkt": shapely.to_wkt(shapely.get_parts(survey.area), 2).tolist(),
            "roofless_buildings": list(buildings.roofless) if buildings else [],
            "landmarks": [{"kind": it.kind, "name": it.name} for it in survey.landmarks],
            "landmarks_wkt": [shapely.to_wkt(it.shape, 2) for it in survey.landmarks],
            "unserved": survey.unserved,
        }
    return document


def read_surveyed(path: Path) -> tuple[Network, Survey]:
    document = read_json(path, MAX_NETWORK_FILE_BYTES)
    try:
        network = network_from_document(document)
        if document.get("survey") is None:
            return network, Survey()
        return network, survey_from(document["survey"])
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from error


def survey_from(document: Any) -> Survey:
    fields = Fields(document, "the survey")
    relief = fields.get("relief", dict, None)
    if (found := fields.get("format", str)) != SURVEY_FORMAT:
        raise InvalidInputError(f"the survey is {found!r:.40}; this release reads {SURVEY_FORMAT}")
    dropped = [
        Dropped(part.get("reason", str), _length_m(part, "length_m"), _shapes(part, "lines_wkt"))
        for part in fields.each("dropped")
    ]
    band_m = fields.numbers("band_m")
    if band_m and not (len(band_m) == 2 and 0 < band_m[0] < band_m[1] <= MAX_COORDINATE_M):
        raise InvalidInputError("'band_m' in the survey must be a low height and a high one")
    return Survey(
        _length_m(fields, "streets_m"),
        dropped,
        _zones(fields),
        (band_m[0], band_m[1]) if band_m else None,
        None if fields.get("buildings_left_out", bool, False) else _buildings(fields),
        Relief.from_document(relief) if relief else None,
        _street_lines(fields),
        _street_names(fields),
        _area(fields),
        _landmarks(fields),
        _unserved(fields),
    )


def _area(fields: Fields) -> BaseGeometry | None:
    if not fields.get("area_wkt", list, None):
        return None
    return shapely.MultiPolygon(polygons_in(np.array(_shapes(fields, "area_wkt"), object)))


def _landmarks(fields: Fields) -> list[Landmark]:
    named = [(it.get("kind", str), it.get("name", str)) for it in fields.each("landmarks", [])]
    shapes = _shapes(fields, "landmarks_wkt") if named else []
    if len(shapes) != len(named) or not all(kind in KINDS for kind, _ in named):
        raise InvalidInputError("the survey must give each landmark a shape and a known kind")
    return [Landmark(*it, shape) for it, shape in zip(named, shapes, strict=True)]


def _unserved(fields: Fields) -> dict[str, str]:
    reasons: dict[str, str] = fields.get("unserved", dict, {})
    if not all(isinstance(it, str) for it in reasons.values()):
        raise InvalidInputError("'unserved' in the survey must give each site's reason as text")
    return reasons


def _street_names(fields: Fields) -> list[str]:
    names: list[str] = fields.get(STREET_NAMES_KEY, list, [])
    if not all(isinstance(it, str) and it.isprintable() for it in names):
        raise InvalidInputError(f"{STREET_NAMES_KEY!r} in the survey must list plain text")
    return names


def _street_lines(fields: Fields) -> list[list[float]]:
    lines: list[list[float]] = fields.get(STREETS_KEY, list, [])
    if not all(
        isinstance(line, list)
        and len(line) % 2 == 0
        and all(type(it) in (int, float) and abs(it) <= MAX_COORDINATE_M for it in line)
        for line in lines
    ):
        raise InvalidInputError(f"{STREETS_KEY!r} in the survey must list lines of coordinates")
    return lines


def _zones(fields: Fields) -> list[Volume]:
    shapes = _shapes(fields, "no_fly_wkt")
    if not fields.get("no_fly_heights", list, None):
        return list(map(Volume, shapes))
    limits = list(fields.each("no_fly_heights"))
    if len(limits) != len(shapes):
        raise InvalidInputError("the survey must give heights for each of its zones, or for none")
    return [
        Volume(shape, _height(it, "lower"), _height(it, "upper"))
        for shape, it in zip(shapes, limits, strict=True)
    ]


def _height(fields: Fields, side: str) -> Height | None:
    for is_above_sea, datum in _DATUMS.items():
        if fields.get(name := f"{side}_{datum}", float, None) is not None:
            return Height(_length_m(fields, name), is_above_sea)
    return None


def _buildings(fields: Fields) -> Buildings:
    heights_m = np.array(fields.numbers("building_heights_m"), float)
    footprints = _shapes(fields, "buildings_wkt") if len(heights_m) else []
    if len(footprints) != len(heights_m) or not (heights_m >= 0).all():
        raise InvalidInputError("the survey must give one height for each of its buildings")
    roofless = fields.get("roofless_buildings", list, [])
    if not all(type(it) is int and 0 <= it < len(footprints) for it in roofless):
        raise InvalidInputError("'roofless_buildings' in the survey must list its buildings")
    return Buildings(np.array(footprints, object), heights_m, roofless=tuple(roofless))


def _length_m(fields: Fields, name: str) -> float:
    length_m: float = fields.get(name, float)
    if not 0 <= length_m < math.inf:
        raise InvalidInputError(f"{name!r} in the survey must be a finite length, not {length_m}")
    return length_m


def _shapes(fields: Fields, name: str) -> list[Any]:
    texts = fields.get(name, list)
    if all(
        isinstance(text, str) and text.startswith(("POLY", "LINE", "POINT", "MULTI"))
        for text in texts
    ):
        shapes = shapely.from_wkt(np.array(texts, dtype=object), on_invalid="ignore")
        in_range = (abs(shapely.get_coordinates(shapes)) <= MAX_COORDINATE_M).all()
        if in_range and shapely.is_geometry(shapes).all():
            return list(shapes)
    raise InvalidInputError(f"{name!r} in the survey must list shapes as well-known text")
