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
# Says, from its name, whether a field is to be read.
Wanted = Callable[[str], bool]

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
    """A layer of obstacles or of sites."""

    geometries: Geometries  # of any type, or None
    values: list[dict[str, Any]]  # the wanted fields of each
    crs: Any
    name: str = ""  # in a format that has layers


class FeatureQuery(NamedTuple):
    """Which features and fields a file is read for."""

    noun: str
    is_wanted: Wanted
    # OpenStreetMap holds everything, so only what has one of these keys and passes is read.
    osm_keys: Sequence[str]
    passes: Callable[[Mapping[str, str]], bool]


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


def rows_of(columns: Mapping[str, list[Any]], count: int) -> list[dict[str, Any]]:
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


def class_fields(path: Path, fields: Iterable[str], chosen: str | None) -> list[str]:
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


def name_fields(fields: Iterable[str]) -> list[str]:
    """The field that holds a street's name, if there is one."""
    by_name = {field.casefold(): field for field in fields}
    return [by_name[name] for name in _NAME_FIELDS if name in by_name][:1]


def street_name(value: Any) -> str:
    if isinstance(value, dict):
        value = value.get("primary")
    if not isinstance(value, str):
        return ""
    return " ".join("".join(it if it.isprintable() else " " for it in value).split())[
        :_MOST_NAME_CHARS
    ]


def street_layer(
    geometries: Geometries, columns: Mapping[str, Any], of_class: list[str], crs: Any
) -> StreetLayer:
    """From the columns of the `class_fields` and the `name_fields`."""
    count = len(geometries)
    names = [street_name(it) for field in name_fields(columns) for it in columns[field]]
    classes = classes_of({field: columns[field] for field in of_class}, count)
    return StreetLayer(geometries, classes, crs, names or [""] * count)


def class_of(values: Mapping[str, Any], fields: list[str]) -> str:
    given = {field.casefold(): class_name(values.get(field)) for field in fields}
    if given.get("subtype") in _KIND_FIELDS["subtype"]:  # whose classes, such as unknown, overlap
        return given["subtype"]
    for field, text in given.items():
        if text and text in _KIND_FIELDS.get(field, [text]):
            return field if field in OTHER_KINDS and field != fields[0].casefold() else text
    return ""


def classes_of(columns: Mapping[str, Any], count: int) -> list[str]:
    """`columns` holds the values of each of the `class_fields`, in their order."""
    fields = list(columns)
    rows = zip(*columns.values(), strict=True)
    return [class_of(dict(zip(fields, row, strict=True)), fields) for row in rows] or [""] * count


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
