"""A zone's floor, ceiling and radius. A height that cannot be resolved is no limit."""

import math
import re
from collections.abc import Iterable
from typing import Any

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.zones import Height
from airlane_core.readers.spreadsheet import MAYBE_THOUSANDS, number_in
from airlane_core.readers.units import FOOT_M, LENGTHS_M, normalised
from airlane_core.readers.zones.records import SHARED_UNITS, Fields, Warn, fields_of, first_of

UNRESOLVED = "a floor or ceiling cannot be resolved, so the zone is taken to have none"
_NO_UNIT = "a height has no unit, so it is taken as whichever of metres and feet blocks more"
_MAY_BE_GROUPED = "a height such as 2.500 is taken as whichever of 2.5 and 2500 blocks more"
_NAMES = {
    "lower": ("lower", "lowerlimit", "lowerlimitaltitude", "lowerval", "lowerceiling", "floor"),
    "upper": ("upper", "upperlimit", "upperlimitaltitude", "upperval", "upperceiling", "ceiling"),
}
_OWN_UNITS = "uom", "unit", "limitunit", "limituom"
_DATUMS = "reference", "verticalreference", "code", "ref", "limitaltref", "limitreference"
_ABOVE_SEA = dict.fromkeys(["agl", "gnd", "sfc", "asfc", "ground", "surface"], False)
_ABOVE_SEA |= dict.fromkeys(["amsl", "msl", "asl"], True)
_UNLIMITED = ("unl", "unlim", "unlimited", "unltd")
_FACILITY_MAP_FIELDS = ("unit", "mapeff", "apt1faaid", "apt1name", "apt1icao", "apt1laanc")
_WRITTEN = re.compile(r"\s*(-?\d+(?:[.,]\d+)?)\s*('|ft|feet|m(?![s])[a-z]*)?\.?\s*([a-z]*)\s*")
_UNITS_M = LENGTHS_M | {"nm": 1_852.0, "mi": 1_609.344}
_RADIUS_NAME = re.compile(
    f"(radius|buffer(?:zone|radius|distance|dist|size)?)({'|'.join(_UNITS_M)})?"
)
_WRITTEN_RADIUS = re.compile(r"(.*?\d)\s*([^\W\d]*)\.?")


def has_heights(fields: Fields) -> bool:
    return any(name in fields for names in _NAMES.values() for name in names)


def layer_in(fields: Fields) -> Fields:
    """ED-318's vertical layer, which its schema puts in metres if it names no unit."""
    layer = fields_of(fields.get("layer"))
    return layer if not layer or first_of(layer, *SHARED_UNITS) else layer | {"uom": "m"}


def heights_of(fields: Fields, warn: Warn) -> tuple[Height | None, Height | None]:
    if "ceiling" in fields and first_of(fields, *_NAMES["lower"]) is None:
        # In an FAA facility map, it is the highest that is allowed. Elsewhere it may be either.
        if any(name in fields for name in _FACILITY_MAP_FIELDS):
            allowed = {"lower": fields["ceiling"], "uom": fields.get("unit", "ft")}
            return _limit(allowed | {"lowerreference": "AGL"}, "lower", warn), None
        warn(UNRESOLVED)
        return None, None
    lower, upper = (_limit(fields, side, warn) for side in _NAMES)
    is_reversed = lower and upper and lower.is_above_sea == upper.is_above_sea and lower >= upper
    if is_reversed or (upper and upper.metres <= 0):
        warn(UNRESOLVED)
        return None, None
    return lower, upper


def _limit(fields: Fields, side: str, warn: Warn) -> Height | None:
    value: Any = first_of(fields, *_NAMES[side])
    unit = first_of(fields, *(side + it for it in _OWN_UNITS), *SHARED_UNITS)
    datum = first_of(fields, *(side + it for it in _DATUMS))
    if inner := fields_of(value):
        value, unit, datum = inner.get("value", "?"), inner.get("unit"), inner.get("referencedatum")
    is_lower = side == "lower"
    if value is None or (normalised(value) in _UNLIMITED and not is_lower):
        return None
    if is_lower and _ABOVE_SEA.get(normalised(value)) is False:
        return None
    written = _WRITTEN.fullmatch(str(value).casefold())
    number = float(written[1].replace(",", ".")) if written else math.nan
    if written:
        if isinstance(value, str) and MAYBE_THOUSANDS.fullmatch(written[1]):
            warn(_MAY_BE_GROUPED)
            number = number if is_lower else round(number * 1_000)
        unit, datum = (written[2] or "").replace("'", "ft") or unit, written[3] or datum
    if is_lower and number <= 0:
        return None
    size_m = (FOOT_M if is_lower else 1) if unit is None else LENGTHS_M.get(normalised(unit))
    is_above_sea = _ABOVE_SEA.get(normalised(datum))
    if not math.isfinite(number) or size_m is None or is_above_sea is None:
        warn(UNRESOLVED)
        return None
    if unit is None:
        warn(_NO_UNIT)
    return Height(number * size_m, is_above_sea)


def has_buffer(fields: Fields) -> bool:
    return any(name.startswith("buffer") and _RADIUS_NAME.fullmatch(name) for name in fields)


def shared_unit_m(fields: Fields) -> float | None:
    """The size of the zone's shared unit. Of several that disagree, the one that blocks most."""
    sizes_m = (_UNITS_M.get(normalised(fields.get(name))) for name in SHARED_UNITS)
    return max(filter(None, sizes_m), default=None)


def radius_in(sources: Iterable[Fields]) -> tuple[float, bool] | None:
    """In metres, and whether it named its unit. Of the first source with any, the greatest."""
    for fields in sources:
        if named := [found for name in fields if (found := _RADIUS_NAME.fullmatch(name))]:
            return max(_radius(fields, it) for it in named)
    return None


def _radius(fields: Fields, name: re.Match[str]) -> tuple[float, bool]:
    written = _WRITTEN_RADIUS.fullmatch(str(fields[name[0]]).strip())
    own = first_of(fields, *(name[1] + it for it in ("unit", "units", "uom")))
    unit = (written and written[2]) or name[2] or own
    # A shared unit may be only that of the heights beside it, unless it is kilometres or miles.
    shared_m = max(shared_unit_m(fields) or 1, 1)
    size_m = _UNITS_M.get(normalised(unit)) if unit else shared_m
    if not (written and size_m):
        raise InvalidInputError("is a circle whose radius, or its unit, is not understood")
    # People write "1.500 m" for 1500, but "1.500 km" for one and a half.
    doubtful = "" if size_m > 1 else ".," if written[2] else ","
    try:
        return number_in(written[1], "radius", doubtful) * size_m, bool(unit) or shared_m > 1
    except InvalidInputError as error:
        raise InvalidInputError(f"is a circle, but {error}") from None
