"""Buildings, towers and masts with their heights, from OpenStreetMap or `--buildings`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from airlane_client.model.errors import InvalidInputError
from airlane_client.model.geography import Origin
from airlane_client.readers.file_checks import check_count
from airlane_client.readers.units import FOOT_M
from airlane_node.airspace.geometry import Floats
from airlane_node.survey import crs
from airlane_node.survey.formats.detect import is_osm, read_features
from airlane_node.survey.formats.layer import MAX_VERTICES, Features, Geometries

# An office's storey, which is taller than a home's.
STOREY_M = 4.0
MAX_HEIGHT_M = 1_000.0
MAX_STOREYS = 200
# How far a thing that is drawn as a point or a line is taken to reach.
POINT_RADIUS_M = 5.0
_NEAR_M = 100_000.0

# Fields are matched in lower case, with letters alone. A Shapefile cuts a name to ten characters.
_OF_BUILDING = "(building|bldg|bld)?"
_HEIGHT = (
    f"{_OF_BUILDING}(est|estimated|measured|total|max|render)?"
    "(height|heigth|hieght|hight|heigh|hgt|ht|hoehe|höhe|hauteur|altura|altezza|hoogte)"
    "(roof|max|agl)?"
)
_KINDS = {
    "height": f"(?!maxheight$){_HEIGHT}(m|met(er|re)s)?|buildingh",
    "height_ft": f"{_HEIGHT}(ft|feet)",
    "storeys": (
        f"{_OF_BUILDING}(num|n|no|numberof)?(levels|floors|storeys|stories)(aboveground|ag)?"
        "|floorcount|building(l|level)"
    ),
    "roof_storeys": "rooflevels?",
    "roof": "roofheight?",
}
_UNITS_M = {r"|m|mt|mts|mtrs?|met(er|re|ro)s?|м": 1.0, r"ft|feet|foot|'|\u2032|’": FOOT_M}
_NUMBER = r"\d+(?:[.,]\d+)?|\.\d+"
_FEET_AND_INCHES = re.compile(rf"(\d+) ?(?:'|’|ft) ?({_NUMBER}) ?(?:\"|''|”|in)?")
_ROUGHLY = re.compile(r"^(~|≈|ca\.?|c\.|circa|about|approx\.?) ?")
_SEVERAL = re.compile(r"(?<=[^ ]) ?(?:;|-|–|/|, | to ) ?")


@dataclass(frozen=True, slots=True)
class Buildings:
    """Polygons in the network's metres, each with its top's height above its own ground."""

    footprints: Geometries = field(default_factory=lambda: np.empty(0, dtype=object))
    heights_m: Floats = field(default_factory=lambda: np.empty(0))
    # How many more there are, whose height or place is not given or cannot be read.
    unknown: int = 0

    @classmethod
    def joined(cls, parts: Sequence["Buildings"]) -> "Buildings":
        return cls(
            np.concatenate([part.footprints for part in parts]),
            np.concatenate([part.heights_m for part in parts]),
            sum(part.unknown for part in parts),
        )


def read_buildings(streets: Path | None, files: Sequence[Path], origin: Origin) -> Buildings:
    """The buildings of `files`, and those of `streets` if that is an OpenStreetMap file."""
    found = [Buildings()]
    if streets is not None and is_osm(streets):
        found += _read(streets, origin)
    for path in files:
        layers = _read(path, origin)
        footprints = [footprint for layer in layers for footprint in layer.footprints]
        if not footprints:
            raise InvalidInputError(
                f"no building in {path} has a shape and a height that can be read; name the "
                "field 'height' (metres above the ground), 'height_ft' or 'levels'"
            )
        if not shapely.dwithin(footprints, shapely.Point(0, 0), _NEAR_M).any():
            raise InvalidInputError(
                f"no building in {path} is anywhere near the streets; "
                "are its latitude and longitude swapped?"
            )
        found += layers
    return Buildings.joined(found)


def _read(path: Path, origin: Origin) -> list[Buildings]:
    layers = read_features(path, lambda name: _kind_of(name) is not None)
    return [_buildings(path, layer, origin) for layer in layers]


def _buildings(path: Path, layer: Features, origin: Origin) -> Buildings:
    heights_m = np.array([height_m(values) for values in layer.values], dtype=float)
    usable = (heights_m > 0) & (shapely.get_num_coordinates(layer.geometries) > 0)
    unknown = layer.bare + int((~usable).sum())
    if not usable.any():
        return Buildings(unknown=unknown)
    shapes = layer.geometries[usable]
    check_count(path, int(shapely.get_num_coordinates(shapes).sum()), MAX_VERTICES, "vertices")
    shapes = shapely.transform(
        shapes,
        lambda points: crs.to_metres(
            origin, crs.to_degrees(path, points, layer.crs, "save it in WGS 84")
        ),
    )
    footprints, owners = _polygons(shapes)
    return Buildings(footprints, heights_m[usable][owners], unknown)


def _polygons(shapes: Geometries) -> tuple[Geometries, Any]:
    """Valid polygons that cover the shapes, and the index of the shape that each came from."""
    parts, owners = _simple_parts(shapes, np.arange(len(shapes)))
    mended = shapely.make_valid(parts, method="structure")
    parts, owners = _simple_parts(mended, owners)
    thin = shapely.get_dimensions(parts) < 2
    parts[thin] = shapely.buffer(parts[thin], POINT_RADIUS_M, quad_segs=4)
    return parts, owners


def _simple_parts(shapes: Any, owners: Any) -> tuple[Geometries, Any]:
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    drawn = ~shapely.is_empty(shapes)
    return shapes[drawn], owners[drawn]


def height_m(values: Mapping[str, Any]) -> float:
    """The height that a building's fields give, or 0. Where they differ, the greatest."""
    most = dict.fromkeys(_KINDS, 0.0)
    for name, value in values.items():
        if kind := _kind_of(name):
            amount = _amount(value, FOOT_M if kind == "height_ft" else 1.0)
            if amount <= (MAX_STOREYS if kind.endswith("storeys") else MAX_HEIGHT_M):
                most[kind] = max(most[kind], amount)
    if stated_m := max(most["height"], most["height_ft"]):
        return stated_m
    roof_m = max(most["roof"], most["roof_storeys"] * STOREY_M)
    # With no storeys below it, a roof's own height says nothing of where its top is.
    return most["storeys"] * STOREY_M + roof_m if most["storeys"] else 0.0


@cache
def _kind_of(name: str) -> str | None:
    letters = re.sub(r"[\W_]", "", name.casefold())
    return next((kind for kind, form in _KINDS.items() if re.fullmatch(form, letters)), None)


def _amount(value: Any, plain_m: float) -> float:
    """A length in metres or a count, or 0. Of a list or a range, the greatest."""
    text = _ROUGHLY.sub("", " ".join(str(value).casefold().split()))
    if both := _FEET_AND_INCHES.fullmatch(text):
        return (int(both[1][:9]) + _number(both[2]) / 12) * FOOT_M
    amounts = []
    for part in reversed(_SEVERAL.split(text)):
        if not (match := re.fullmatch(rf"({_NUMBER})\.? ?(\D*?)\.?", part)):
            return 0.0
        if match[2]:  # in "30-40 ft" the last unit holds for all
            plain_m = next((m for unit, m in _UNITS_M.items() if re.fullmatch(unit, match[2])), 0)
        if not plain_m:
            return 0.0
        amounts.append(_number(match[1], plain_m) * plain_m)
    return max(amounts)


def _number(text: str, unit_m: float = 1.0) -> float:
    """A comma is a decimal point, unless it can mark the thousands of a possible height."""
    if re.fullmatch(r"[1-9],\d{3}", text) and float(text.replace(",", "")) * unit_m <= MAX_HEIGHT_M:
        return float(text.replace(",", ""))
    return float(text.replace(",", "."))
