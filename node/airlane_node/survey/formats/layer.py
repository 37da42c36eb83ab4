"""What the readers return, and what they share."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import listing

Geometries = NDArray[np.object_]
# Picks, from all of a table's fields, those to read.
Choose = Callable[[list[str]], list[str]]

MAX_VERTICES = 4_000_000

_CLASS_FIELDS = ("highway", "fclass", "road_class", "roadclass", "class")
# OpenStreetMap's, the US census's, Overture's and some usual others.
_NAME_FIELDS = ("name", "fullname", "names", "street", "street_name", "streetname", "st_name")
_MOST_NAME_CHARS = 80
# In data from OpenStreetMap, a line with one of these tags and no road class is not a street.
OTHER_KINDS = ("railway", "waterway", "barrier", "power", "building", "boundary", "aerialway")
# Fields that make a line no street only with these values: Overture's, and OpenStreetMap's.
_KIND_FIELDS = {"subtype": ("rail", "water"), "route": ("ferry",)}


@dataclass(frozen=True, slots=True)
class StreetLayer:
    geometries: Geometries  # of any type, or None
    classes: list[str]  # one for each geometry; empty where the file gives none
    crs: Any  # whatever pyproj takes, or None if the file does not say
    names: list[str]  # one for each geometry; empty where the file gives none


@dataclass(frozen=True, slots=True)
class Features:
    """The shapes of one layer of a file, and their fields."""

    geometries: Geometries  # of any type, or None
    values: list[dict[str, Any]]  # the wanted fields of each
    crs: Any
    name: str = ""  # in a format that has layers


class FeatureQuery(NamedTuple):
    """Which features and fields a file is read for."""

    noun: str
    is_wanted: Callable[[str], bool]  # of a field's name
    # OpenStreetMap holds everything, so only what has one of these keys and passes is read.
    osm_keys: Sequence[str]
    passes: Callable[[Mapping[str, str]], bool]


def streets_in(path: Path, found: Features, class_field: str | None) -> StreetLayer:
    """Its values must be the `street_fields`."""
    fields = dict.fromkeys(field for row in found.values for field in row)
    of_class = _class_fields(path, fields, class_field) if fields else []
    classes = [_class_of(row, of_class) for row in found.values]
    of_name = _name_field(fields)
    names = [street_name(row.get(of_name)) if of_name else "" for row in found.values]
    return StreetLayer(found.geometries, classes, found.crs, names)


def from_wkb(values: Any) -> Geometries:
    """A ring that is left open is closed; what is past mending is None."""
    return np.asarray(shapely.from_wkb(np.array(values, dtype=object), on_invalid="fix"))


def simple_parts(shapes: Any, owners: Any) -> tuple[Geometries, Any]:
    """The points, lines and polygons that make up the shapes, each with its shape's owner."""
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    drawn = ~shapely.is_empty(shapes)
    return shapes[drawn], owners[drawn]


def street_fields(path: Path, class_field: str | None, fields: list[str]) -> list[str]:
    """Those that tell a street's class and its name."""
    wanted = [*_class_fields(path, fields, class_field), _name_field(fields)]
    return list(dict.fromkeys(filter(None, wanted)))


def _class_fields(path: Path, fields: Iterable[str], chosen: str | None) -> list[str]:
    """The fields that tell a line's class: the road class first, then those of other kinds."""
    by_name = {field.casefold(): field for field in fields}
    if chosen is not None and chosen.casefold() not in by_name:
        raise InvalidInputError(
            f"{path} has no field {chosen!r}; it has {listing(by_name.values()) or 'none'}"
        )
    wanted = _CLASS_FIELDS if chosen is None else (chosen.casefold(),)
    road = [by_name[name] for name in wanted if name in by_name][:1]
    others = [by_name[name] for name in OTHER_KINDS if name in by_name and road]
    return road + others + [by_name[name] for name in _KIND_FIELDS if name in by_name]


def _name_field(fields: Iterable[str]) -> str | None:
    by_name = {field.casefold(): field for field in fields}
    return next((by_name[name] for name in _NAME_FIELDS if name in by_name), None)


def street_name(value: Any) -> str:
    if isinstance(value, dict):
        value = value.get("primary")
    if not isinstance(value, str):
        return ""
    printable = "".join(it if it.isprintable() else " " for it in value)
    return " ".join(printable.split())[:_MOST_NAME_CHARS]


def _class_of(values: Mapping[str, Any], fields: list[str]) -> str:
    given = {field.casefold(): class_name(values.get(field)) for field in fields}
    if given.get("subtype") in _KIND_FIELDS["subtype"]:  # whose classes, such as unknown, overlap
        return given["subtype"]
    for field, text in given.items():
        if text and text in _KIND_FIELDS.get(field, [text]):
            return field if field in OTHER_KINDS and field != fields[0].casefold() else text
    return ""


def class_name(value: Any) -> str:
    """A list of classes, even one that was saved as text, is sorted and joined by semicolons."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    # GDAL saves a list as (2:a,b), and NumPy with no commas.
    text = re.sub(r"^\(\d+:", "", str(value)).replace("' '", ";")
    names = {name.strip("[](){}'\" \t").casefold() for name in re.split("[,;|]", text)}
    return ";".join(sorted(names - {""}))
