"""The heights that an obstacle's fields state, as people write them."""

import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from airlane_core.readers.units import FOOT_M, normalised

# An office's storey, which is taller than a home's.
STOREY_M = 4.0

# Fields are matched in lower case, with letters alone. A Shapefile cuts a name to ten characters.
_OF_WHAT = "(building|bldg|bld|obstacle|obst|structure|tower|mast|tip|seamarklandmark)?"
_HEIGHT = (
    f"{_OF_WHAT}(est|estimated|measured|total|max|render|gesamt)?"
    "(height|heigth|hieght|hight|heigh|hgt|ht|hoehe|höhe|hauteur|altura|altezza|hoogte)"
    "(roof|max|total|tip|agl|aboveground)?"
)
_METRES, _FEET = "m|met(er|re)s?", "ft|feet"
# The last of each list are the US Wind Turbine Database's: t_ttlh, t_hh and t_rd.
_LENGTHS = {
    "height_m": f"(?!maxheight({_FEET})?$){_HEIGHT}|buildingh|heightroo|agl|tttlh",
    "hub_m": "heighthub|hubheight|nabenh(oe|ö)he|thh",
    "rotor_m": "rotor(diameter|diam|dia|durchmesser)|diameterrotor|trd",
    "roof_m": "roofheight?",
}
_COUNTS = {
    "storeys": (
        "(building|bldg|bld)?(num|n|no|numberof)?(levels|floors|storeys|stories)(aboveground|ag)?"
        "|floorcount|building(l|level)"
    ),
    "roof_storeys": "rooflevels?",
}
_UNIT_FIELD = re.compile("(height|vertical)?(units?|uom)")
_UNITS_M = {r"m|mt|mts|mtrs?|met(er|re|ro)s?|м": 1.0, r"ft|feet|foot|'|\u2032|’": FOOT_M}
_OPENAIP_UNITS = {"0": "m", "1": "ft"}
_NUMBER = r"\d+(?:[.,]\d+)?(?:e\+?\d+)?|\.\d+"
_FEET_AND_INCHES = re.compile(rf"(\d+) ?(?:'|’|ft) ?({_NUMBER}) ?(?:\"|''|”|in)?")
_ROUGHLY = re.compile(r"^(~|≈|[<>]=?|ca\.?|c\.|circa|about|approx\.?) ?|\+$| ?agl$")
_SEVERAL = re.compile(r"(?<=[^ ]) ?(?:;|-|–|/|, | to ) ?")


@dataclass(frozen=True, slots=True)
class HeightField:
    """What the user says of the heights in `--buildings`."""

    name: str | None = None
    # The size of the unit of a number that names none.
    unit_m: float | None = None

    def is_named(self, field: str) -> bool:
        return self.name is not None and field.strip().casefold() == self.name.strip().casefold()


USUAL_FIELDS = HeightField()


class StatedSizes(NamedTuple):
    """Each is 0 if it is not given or cannot be read."""

    height_m: float = 0
    hub_m: float = 0
    rotor_m: float = 0
    roof_m: float = 0
    storeys: float = 0
    roof_storeys: float = 0

    @property
    def top_m(self) -> float:
        """The greater reading, as a tower's `height` is often only its podium's."""
        roof_m = max(self.roof_m, self.roof_storeys * STOREY_M)
        # A height includes the roof, unless the roof alone is taller, as a spire can be.
        height_m = self.height_m + roof_m if 0 < self.height_m < roof_m else self.height_m
        # With no storeys below it, a roof's own height says nothing of where its top is.
        return max(height_m, self.storeys * STOREY_M + roof_m if self.storeys else 0)


def stated_in(values: Mapping[str, Any], chosen: HeightField = USUAL_FIELDS) -> StatedSizes:
    """Where several fields give one size, the greatest; but a chosen field is the height."""
    units_m = (_unit_m(it) for name, it in values.items() if is_unit_field(name))
    plain_m = next(filter(None, units_m), chosen.unit_m or 1.0)
    most: dict[str, float] = {}
    chosen_m = 0.0
    for name, value in values.items():
        size, own_m = _meaning(name)
        if chosen.is_named(name):
            chosen_m = _amount(value, chosen.unit_m or own_m or _suffix_m(name) or plain_m)
        elif size:
            # The user's unit is the chosen field's alone, if there is one.
            usual_m = 1.0 if chosen.name and chosen.unit_m else plain_m
            most[size] = max(most.get(size, 0), _amount(value, own_m or usual_m))
    return StatedSizes(**most | ({"height_m": chosen_m} if chosen_m else {}))


def is_size_field(name: str) -> bool:
    return _meaning(name)[0] is not None


@cache
def is_unit_field(name: str) -> bool:
    return bool(_UNIT_FIELD.fullmatch(normalised(name)))


def is_amount(value: Any) -> bool:
    return _amount(value, 1.0) > 0


@cache
def _meaning(name: str) -> tuple[str | None, float | None]:
    """Which size the field gives, and the size of its unit if its name tells."""
    letters = normalised(name)
    for size, form in _LENGTHS.items():
        if found := re.fullmatch(f"({form})(?P<unit>{_METRES}|{_FEET})?(agl)?", letters):
            return size, _unit_m(found["unit"])
    return next(((it, 1.0) for it in _COUNTS if re.fullmatch(_COUNTS[it], letters)), (None, None))


def _suffix_m(name: str) -> float | None:
    return _unit_m(re.split(r"[\W_]+", name.strip(" )]"))[-1])


def _unit_m(unit: Any) -> float | None:
    word = str(unit).strip().casefold()
    return next((size_m for form, size_m in _UNITS_M.items() if re.fullmatch(form, word)), None)


def _amount(value: Any, plain_m: float) -> float:
    """A length in metres or a count, or 0. Of a list or a range, the greatest."""
    if isinstance(value, str) and value.startswith(("{", "[")):  # a table holds these as text
        with suppress(ValueError, RecursionError):
            value = json.loads(value.replace("'", '"'))
    if isinstance(value, list):
        return max((_amount(it, plain_m) for it in value if not isinstance(it, list)), default=0)
    if isinstance(value, dict):
        parts = {normalised(name): it for name, it in value.items()}
        unit = str(next((parts[it] for it in parts if is_unit_field(it)), ""))
        value = parts.get("value")
        plain_m = _unit_m(_OPENAIP_UNITS.get(unit.removesuffix(".0"), unit)) or (
            0 if unit else plain_m
        )
    if isinstance(value, float):
        return value * plain_m if 0 < value < math.inf else 0.0
    return _written(_ROUGHLY.sub("", " ".join(str(value).casefold().split())), plain_m)


def _written(text: str, plain_m: float) -> float:
    if both := _FEET_AND_INCHES.fullmatch(text):
        return (int(both[1][:9]) + _number(both[2]) / 12) * FOOT_M
    amounts = []
    for part in reversed(_SEVERAL.split(text)):
        if not (match := re.fullmatch(rf"({_NUMBER})\.? ?(\D*?)\.?", part)):
            return 0.0
        if match[2]:  # in "30-40 ft" the last unit holds for all
            plain_m = _unit_m(match[2]) or 0
        if not plain_m:
            return 0.0
        amounts.append(_number(match[1], plain_m) * plain_m)
    return max(amounts)


def _number(text: str, unit_m: float = 1.0) -> float:
    """A mark is a decimal point, unless it can mark the thousands of a height in feet."""
    is_grouped = re.fullmatch(r"[1-3][.,]\d{3}", text) and (unit_m < 1 or text == "1,000")
    return float(re.sub("[.,]", "" if is_grouped else ".", text))
