"""An obstacle's kind, and the size that is assumed where its file gives none."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from airlane_core.readers.units import normalised
from airlane_node.survey.sizes import StatedSizes

MAX_HEIGHT_M = 1_000.0
# How far a thing that is drawn as a point or a line is taken to reach.
POINT_RADIUS_M = 5.0
_LARGE_ROTOR_M = 170.0
_GUY_REACH_PER_HEIGHT = 0.7


class Structure(NamedTuple):
    plural: str
    # Taller than most of its kind.
    height_m: float
    reach_m: float = POINT_RADIUS_M
    # It hangs between supports.
    is_span: bool = False
    # It may be far taller than its storeys make it, as a church of one storey is.
    outgrows_storeys: bool = False


TURBINE = Structure("wind turbines", 170)  # to the hub
MAST = Structure("masts, towers and chimneys", 150, outgrows_storeys=True)
BUILDING = Structure("buildings", 24)

# OpenStreetMap's tags, as key=value in lower case with letters alone. The first match counts.
# Other files name a kind in a field such as `type`, which is matched as the key `type`.
_STRUCTURES = {
    "(generator|power)source=wind|generatormethod=windturbine|generatortype=(horizontal|vertical)axis|"
    "type=wind(turbine|generator)": TURBINE,
    "power=(tower|portal)|type=(pylon|powertower|transmissiontower)": Structure("pylons", 80, 15),
    "power=line|type=(power|transmission|overhead)line": Structure("power lines", 80, 15, True),
    "power=(pole|catenarymast)|manmade=utilitypole": Structure("poles", 15),
    "manmade=(flagpole|storagetank)": Structure("flagpoles and tanks", 30),
    "power=minorline": Structure("minor power lines", 15, is_span=True),
    "aerialway=pylon": Structure("cableway pylons", 80, 10),
    "aerialway=(cablecar|gondola|mixedlift|chairlift|goods|zipline|yes)|type=cableway": Structure(
        "cableways", 80, 10, True
    ),
    "aerialway=(draglift|tbar|jbar|platter)": Structure("drag lifts", 15, is_span=True),
    "(manmade|type)=(tower)?crane": Structure("cranes", 100, 60),
    "manmade=(communicationstower|chimney)": MAST,  # whatever else it is tagged as
    "towertype=(lighting|belltower|minaret|defensive|watchtower)|(manmade|building|type)="
    "(watertower|lighthouse|silo|gasometer|windmill|obelisk|belltower|minaret)|"
    "(historic|type)=monument|(historic|building)=tower|memorial=obelisk|"
    "attraction=(bigwheel|rollercoaster|droptower)|rollercoaster=(track|support)|"
    "(pistetype|manmade)=skijump": Structure(
        "monuments and lesser towers", 70, outgrows_storeys=True
    ),
    "(manmade|type)=(mast|antenna|(communications?|cooling|radio)?tower|chimney|flare)|"
    "bridgesupport=pylon": MAST,
    "(building|type)=(church|cathedral|mosque|temple|stadium)|leisure=stadium": Structure(
        "places of worship and stadiums", 70, outgrows_storeys=True
    ),
    "(building|type)=(skyscraper|highrise)": Structure("high-rise buildings", 200),
    "building=(apartments|office|hotel|hospital|commercial|industrial)": Structure(
        "flats, offices and works", 40
    ),
    "building=(house|detached|semidetachedhouse|terrace|bungalow|cabin|hut|shed|garages?|carport|"
    "kiosk|roof|greenhouse|toilets|service|entrance)": Structure("houses and sheds", 12),
    "building(part)?=(?!no$).+": BUILDING,
}
_KEYS = (
    *("building", "building:part", "man_made", "power", "aerialway", "attraction", "historic"),
    *("generator:source", "generator:method", "tower:type", "bridge:support"),
    *("generator:type", "memorial", "leisure", "power_source", "roller_coaster", "piste:type"),
)
# What is out of use still stands.
_OUT_OF_USE = "disused", "abandoned"
KIND_KEYS = (*_KEYS, *(f"{prefix}:{key}" for prefix in _OUT_OF_USE for key in _KEYS))
_TYPE_FIELDS = ("type", "kind", "class", "fclass", "category", "obstacletype", "typecode")
_KIND_FIELDS = {*map(normalised, KIND_KEYS), *_TYPE_FIELDS, "location", "towerconstruction"}


class Size(NamedTuple):
    height_m: float
    reach_m: float
    # What was assumed, as the end of a sentence that starts with a count.
    assumed: str = ""


@lru_cache(maxsize=4_096)
def is_kind_field(name: str) -> bool:
    return normalised(name) in _KIND_FIELDS


def _key(name: str) -> str:
    key = re.sub(f"^({'|'.join(_OUT_OF_USE)})", "", normalised(name))
    return "type" if key in _TYPE_FIELDS else key


def _tags(values: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(
        f"{_key(name)}={normalised(value)}"
        for name, value in values.items()
        if is_kind_field(name) and isinstance(value, str) and value.strip()
    )


def structure_of(values: Mapping[str, Any]) -> Structure | None:
    tags = _tags(values)
    if {"power=cable", "location=overhead"} <= set(tags):
        tags = ("power=line",)
    return _structure(tags)


def is_buried(values: Mapping[str, Any]) -> bool:
    return not {"location=underground", "location=underwater"}.isdisjoint(_tags(values))


@lru_cache(maxsize=4_096)
def _structure(tags: tuple[str, ...]) -> Structure | None:
    for form, structure in _STRUCTURES.items():
        if any(re.fullmatch(form, tag) for tag in tags):
            return structure
    return None


def size_of(values: Mapping[str, Any], stated: StatedSizes, structure: Structure | None) -> Size:
    """Of no height if it states none and is of no known kind."""
    # A height that comes only from storeys is used if it is above this.
    least_m = structure.height_m if structure and structure.outgrows_storeys else 0
    if structure is TURBINE or stated.hub_m or stated.rotor_m:
        size = _turbine(stated)
    elif structure is None or stated.height_m or stated.top_m > least_m:
        size = Size(stated.top_m, structure.reach_m if structure else POINT_RADIUS_M)
    else:
        said = f"{structure.plural} that give no height are taken to be {structure.height_m:g} m"
        size = Size(structure.height_m, structure.reach_m, f"{said} tall")
    if size.height_m > MAX_HEIGHT_M:
        said = f"obstacles that give more than {MAX_HEIGHT_M:,.0f} m are taken to be that tall"
        size = Size(MAX_HEIGHT_M, min(size.reach_m, _LARGE_ROTOR_M), said)
    if any(tag.startswith("towerconstruction=guyed") for tag in _tags(values)):
        size = size._replace(reach_m=max(size.reach_m, _GUY_REACH_PER_HEIGHT * size.height_m))
    return size


def is_on_roof(values: Mapping[str, Any]) -> bool:
    return not {"location=roof", "location=rooftop"}.isdisjoint(_tags(values))


def _turbine(stated: StatedSizes) -> Size:
    """It turns to face the wind, so its blades reach half the rotor on every side."""
    hub_m = stated.hub_m or stated.top_m or TURBINE.height_m  # `height` is used for both
    blade_m = stated.rotor_m / 2 or min(_LARGE_ROTOR_M / 2, hub_m)
    assumed = []
    if not stated.hub_m:
        assumed.append(
            "their hub at their `height`" if stated.top_m else f"their hub at {hub_m:g} m"
        )
    if not stated.rotor_m:
        assumed.append(f"a rotor of up to {_LARGE_ROTOR_M:g} m")
    said = f"wind turbines that leave out a size are taken to have {' and '.join(assumed)}"
    return Size(
        max(hub_m + blade_m, stated.top_m), max(blade_m, POINT_RADIUS_M), said if assumed else ""
    )
