"""What every street reader returns, and what they share."""

import importlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airlane_client.encoding.files import MIB
from airlane_client.model.errors import InvalidInputError

Geometries = NDArray[np.object_]

MAX_FILE_BYTES = 512 * MIB
MAX_FEATURES = 1_000_000
MAX_VERTICES = 4_000_000
WGS84 = "OGC:CRS84"

_CLASS_FIELDS = ("highway", "fclass", "road_class", "roadclass", "class")
# In data from OpenStreetMap, a line with one of these tags and no road class is not a street.
OTHER_KINDS = ("railway", "waterway", "barrier", "power", "building", "boundary", "aerialway")


@dataclass(frozen=True, slots=True)
class StreetLayer:
    geometries: Geometries  # of any type, or None
    classes: list[str]  # one for each geometry; empty where the file gives none
    crs: Any  # whatever pyproj takes, or None if the file does not say


def class_fields(path: Path, fields: Iterable[str], chosen: str | None) -> list[str]:
    """The fields that tell a line's class: the road class first, then `OTHER_KINDS`."""
    by_name = {field.casefold(): field for field in fields}
    if chosen is not None and chosen.casefold() not in by_name:
        raise InvalidInputError(
            f"{path} has no field {chosen!r}; it has {listing(by_name.values()) or 'none'}"
        )
    wanted = _CLASS_FIELDS if chosen is None else (chosen.casefold(),)
    road = [by_name[name] for name in wanted if name in by_name][:1]
    return road + [by_name[name] for name in OTHER_KINDS if name in by_name and road]


def class_of(values: Mapping[str, Any], fields: list[str]) -> str:
    for field in fields:
        if text := class_name(values.get(field)):
            return text if field == fields[0] else field.casefold()
    return ""


def classes_of(columns: Mapping[str, Any], count: int) -> list[str]:
    """`columns` holds the values of each of the `class_fields`, in their order."""
    fields = list(columns)
    rows = zip(*columns.values(), strict=True)
    return [class_of(dict(zip(fields, row, strict=True)), fields) for row in rows] or [""] * count


def class_name(value: Any) -> str:
    """A list of classes, even one that was saved as text, counts as its first."""
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return re.split("[,;]", str(value))[0].strip("[]'\" \t").casefold()


def listing(names: Iterable[str], most: int = 12) -> str:
    shown = [f"{name!r:.40}" for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def check_count(path: Path, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InvalidInputError(
            f"{path} holds more than the limit of {limit:,} {things}; cut out the city first"
        )


def require_gis(module: str, path: Path) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InvalidInputError(
            f"reading {path} needs {module}, from the gis extra; "
            'in the airlane checkout, run: pip install ".[gis]"'
        ) from error
