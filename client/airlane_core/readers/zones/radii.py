"""How far round a point its zone reaches."""

import re
from collections.abc import Iterable

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.spreadsheet import number_in
from airlane_core.readers.units import LENGTHS_M, normalised
from airlane_core.readers.zones.records import SHARED_UNITS, Fields, first_of

_UNITS_M = LENGTHS_M | {"nm": 1_852.0, "mi": 1_609.344}
_NAME = re.compile(f"(radius|buffer(?:zone|radius|distance|dist|size)?)({'|'.join(_UNITS_M)})?")
_WRITTEN = re.compile(r"(.*?\d)\s*([^\W\d]*)\.?")


def has_buffer(fields: Fields) -> bool:
    return any(name.startswith("buffer") and _NAME.fullmatch(name) for name in fields)


def shared_unit_m(fields: Fields) -> float | None:
    """The size of the zone's shared unit. Of several that disagree, the one that blocks most."""
    sizes_m = (_UNITS_M.get(normalised(fields.get(name))) for name in SHARED_UNITS)
    return max(filter(None, sizes_m), default=None)


def radius_in(sources: Iterable[Fields]) -> tuple[float, bool] | None:
    """In metres, and whether it named its unit. Of the first source with any, the greatest."""
    for fields in sources:
        if named := [found for name in fields if (found := _NAME.fullmatch(name))]:
            return max(_radius(fields, it) for it in named)
    return None


def _radius(fields: Fields, name: re.Match[str]) -> tuple[float, bool]:
    written = _WRITTEN.fullmatch(str(fields[name[0]]).strip())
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
