"""A planner's own launch and landing sites, from CSV or any format that streets come in."""

import re
import string
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import check_degrees
from airlane_core.readers.angles import coordinate_deg
from airlane_core.readers.file_checks import listing, read_head
from airlane_core.readers.spreadsheet import number_in, read_rows
from airlane_core.readers.units import FOOT_M, LENGTHS_M, normalised
from airlane_node.airspace.network import MAX_NAME_CHARS, MAX_PADS
from airlane_node.survey import crs
from airlane_node.survey.formats.detect import is_map_file, read_features
from airlane_node.survey.formats.layer import FeatureQuery, Features
from airlane_node.survey.formats.raster import HEIGHT_RANGE_M

MAX_SITES = 5_000
MAX_SITES_FILE_BYTES = 8 * MIB
_NAMES = "name", "site name", "site", "title", "label", "place", "location", "site id", "id"
_SEA = "amsl", "msl", "asl", "above sea level"
_UNITS = "", "m", "metres", "meters", "ft", "feet"
_OF_GROUND = "ground", "surveyed height", "ground elevation", "elevation", "elev", "ele"
# These may be above the ground, unless the heading says otherwise.
_OF_ANYTHING = "height", "altitude", "alt"
_HEIGHTS = [
    f"{name} {suffix}"
    for name in (*_OF_GROUND, *_OF_ANYTHING)
    for unit in _UNITS
    for suffix in (unit, *(f"{it} {unit}" for it in _SEA), *(f"{unit} {it}" for it in _SEA))
]
_COLUMNS = {
    "name": _NAMES[1:],
    "latitude": ("lat", "latitude deg", "lat deg", "y"),
    "longitude": ("lon", "lng", "long", "longitude deg", "lon deg", "x"),
    "ground_m": _HEIGHTS,
}
_PADS = "pads", "pad count", "pads count", "number of pads", "no of pads", "num pads", "n pads"
_NAME_KEYS, _HEIGHT_KEYS, _PADS_KEYS = (
    dict.fromkeys(map(normalised, it)) for it in (_NAMES, _HEIGHTS, _PADS)
)
_NOT_KNOWN = "", "na", "nan", "null", "none", "unknown"
_SITE_WORDS = re.compile("site|pad|port|depot", re.IGNORECASE)

Say = Callable[[str], None]


class Place(NamedTuple):
    name: str
    latitude_deg: float
    longitude_deg: float
    # Of its pads above sea level, if they have been surveyed.
    ground_m: float | None = None
    # How many aircraft launch at once, and how many land. Only the city layout has more than one.
    pads: int = 1

    def __repr__(self) -> str:
        """A new site's id is a hash of this, so one pad must leave it as it was without them."""
        shown = self._fields if self.pads != 1 else self._fields[:-1]
        return f"Place({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def read_sites(
    path: Path,
    encoding: str | None = None,
    say: Say = lambda _: None,
    *,
    with_pads: bool = False,
    fewest: int = 2,
) -> list[Place]:
    """Street layouts lay lanes between sites, so they need two. A city can add others later."""
    if is_map_file(path):
        found = _from_map(path, say, with_pads)
    else:
        found = _from_csv(path, encoding, say, with_pads)
    places: dict[str, Place] = {}
    for where, place in found:
        try:
            check_name(place.name)
            check_degrees(place.latitude_deg, place.longitude_deg)
            if not HEIGHT_RANGE_M[0] <= (place.ground_m or 0) <= HEIGHT_RANGE_M[1]:
                raise InvalidInputError(f"no ground is {place.ground_m:,g} m above sea level")
        except InvalidInputError as error:
            raise InvalidInputError(f"{where}: {error}") from error
        if places.setdefault(place.name.casefold(), place) != place:
            raise InvalidInputError(f"{where}: another site is already named {place.name!r}")
    if not fewest <= len(places) <= MAX_SITES:
        raise InvalidInputError(
            f"{path} must list {fewest} to {MAX_SITES:,} sites, not {len(places):,}"
        )
    names = {f"s{number}": it.name for number, it in enumerate(places.values(), 1)}
    if hidden := [it for it in names.values() if names.get(it, it) != it]:
        say(
            f"some names in {path} are the ids of other sites, and a trip that gives one goes to "
            f"that other site; rename {listing(hidden)}"
        )
    return list(places.values())


def check_name(name: str) -> None:
    if not 0 < len(name) <= MAX_NAME_CHARS:
        raise InvalidInputError(f"a site needs a name of 1 to {MAX_NAME_CHARS} characters")
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in name):
        raise InvalidInputError(f"the name {name!r:.60} holds a control character")


def _height_unit_m(path: Path, heading: str, say: Say) -> float | None:
    """None if the heading does not say that it is a height above sea level, in a known unit."""
    key = normalised(re.sub(r"\bin\b", "", heading))
    is_of_ground = key.startswith(tuple(map(normalised, _OF_GROUND)))
    if key in _HEIGHT_KEYS and (is_of_ground or any(normalised(it) in key for it in _SEA)):
        return FOOT_M if re.search("ft|feet", key) else 1.0
    if heading:
        say(f"{heading!r:.60} of {path} is not used; call a height above sea level ground_m")
    return None


def _ground_m(text: str, unit_m: float | None, where: str, doubtful: str) -> float | None:
    if unit_m is None or normalised(text) in _NOT_KNOWN:
        return None
    number = text.rstrip(string.ascii_letters)
    if own_m := LENGTHS_M.get(text.removeprefix(number).casefold()):
        text, unit_m = number.rstrip(), own_m
    try:
        return unit_m * number_in(text, "surveyed height", doubtful)
    except InvalidInputError as error:
        raise InvalidInputError(f"{where}: {error}") from None


def _pads(text: str, where: str) -> int:
    if not text.strip():
        return 1
    found = re.fullmatch(r"([0-9]{1,3})([.,]0*)?", text.strip())
    if not (found and 1 <= int(found[1]) <= MAX_PADS):
        raise InvalidInputError(
            f"{where}: pads must be a whole number from 1 to {MAX_PADS}, not {text!r:.40}"
        )
    return int(found[1])


def _say_if_pads_missed(path: Path, headings: Iterable[str], say: Say) -> None:
    """For a file in which no heading was taken as the pads."""
    if missed := [it for it in headings if "pad" in it.casefold()]:
        say(f"{missed[0]!r:.60} of {path} is not used; call a site's number of pads 'pads'")


def _from_csv(
    path: Path, encoding: str | None, say: Say, with_pads: bool
) -> list[tuple[str, Place]]:
    read_head(path, MAX_SITES_FILE_BYTES)
    columns = {**_COLUMNS, "pads": _PADS[1:]} if with_pads else _COLUMNS
    optional = [it for it in ("ground_m", "pads") if it in columns]
    rows = read_rows(path, columns, max_rows=MAX_SITES, optional=optional, encoding=encoding)
    unit_m = _height_unit_m(path, rows[0].header.used.get("ground_m", ""), say) if rows else None
    if with_pads and rows and "pads" not in rows[0].header.used:
        _say_if_pads_missed(path, rows[0].header.unused, say)
    return [
        (
            row.where,
            Place(
                " ".join(row.text("name").split()),
                coordinate_deg(row, "latitude", "NS"),
                coordinate_deg(row, "longitude", "EW"),
                _ground_m(row.text("ground_m", ""), unit_m, row.where, row.header.doubtful),
                _pads(row.text("pads", ""), row.where) if with_pads else 1,
            ),
        )
        for row in rows
    ]


def _from_map(path: Path, say: Say, with_pads: bool) -> list[tuple[str, Place]]:
    def is_wanted(field: str) -> bool:
        key = normalised(field)
        return key in _NAME_KEYS or key in _HEIGHT_KEYS or (with_pads and "pad" in key)

    layer = _layer_of_sites(
        path, read_features(path, FeatureQuery("site", is_wanted, ["name"], bool))
    )
    parts, rows = shapely.get_parts(layer.geometries, return_index=True)
    is_point = (shapely.get_dimensions(parts) == 0) & ~shapely.is_empty(parts)
    points, part = shapely.get_coordinates(parts[is_point], return_index=True)
    rows = rows[is_point][part].tolist()
    if others := len(layer.values) - len(set(rows)):
        say(f"features of {path} that are not points are not sites ({others:,} of them)")
    fields = {normalised(field): field for values in layer.values for field in values}
    heading = next((fields[it] for it in _HEIGHT_KEYS if it in fields), "")
    unit_m, found = _height_unit_m(path, heading, say), []
    pads_key = next((it for it in _PADS_KEYS if it in fields), "pads")
    if with_pads and pads_key not in fields:
        _say_if_pads_missed(path, fields.values(), say)
    degrees = crs.to_degrees(path, points, layer.crs, "save it in WGS 84").tolist()
    for row, (longitude_deg, latitude_deg) in zip(rows, degrees, strict=True):
        where = f"feature {row + 1} of {path}"
        texts = {normalised(field): _text(it) for field, it in layer.values[row].items()}
        name = next(filter(None, map(texts.get, _NAME_KEYS)), "")
        ground_m = _ground_m(texts.get(normalised(heading), ""), unit_m, where, ",")
        pads = _pads(texts.get(pads_key, ""), where)
        found.append((where, Place(name, latitude_deg, longitude_deg, ground_m, pads)))
    return found


def _text(value: Any) -> str:
    """A table holds an empty number as NaN, and whole ones beside it as floats."""
    if isinstance(value, float):
        return "" if value != value else f"{value:.15g}"
    return "" if value is None else " ".join(str(value).split())


def _layer_of_sites(path: Path, layers: list[Features]) -> Features:
    layers = [
        it for it in layers if (shapely.get_dimensions(shapely.get_parts(it.geometries)) == 0).any()
    ]
    if not layers:
        raise InvalidInputError(f"{path} holds no points; each site must be a Point with a name")
    chosen = [it for it in layers if _SITE_WORDS.search(it.name)] or layers
    if len(chosen) > 1:
        raise InvalidInputError(
            f"{path} has several layers of points, {listing(it.name for it in chosen)}; "
            "save the sites' own by itself"
        )
    return chosen[0]
