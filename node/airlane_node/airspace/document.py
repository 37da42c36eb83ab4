"""A network to and from its JSON document, `airlane.network/1` or `/2`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import NETWORK_FORMATS
from airlane_node.airspace.network import (
    MAX_ID_CHARS,
    MAX_LANES,
    Junction,
    Lane,
    Network,
    Rules,
    Site,
)

_REQUIRED: Any = object()
_LEFT_OUT_IF_ZERO = {"retiring", "guarded", "ground_m", "position_tolerance_m", "pad_dwell_s"}
_KIND_NAMES = {
    float: "a number",
    int: "a whole number",
    str: "text",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


class Fields:
    """One JSON object, read with errors that say where the fault is."""

    def __init__(self, value: Any, where: str) -> None:
        if not isinstance(value, dict):
            raise InvalidInputError(f"{where} must be a JSON object")
        self._values, self._where = value, where

    def get(self, name: str, kind: type, default: Any = _REQUIRED) -> Any:
        value = self._values.get(name)
        if value is None:
            if default is _REQUIRED:
                raise InvalidInputError(f"{self._where} has no {name!r}")
            return default
        if type(value) is int and abs(value) >= 2**63:
            raise InvalidInputError(f"{name!r} in {self._where} is too large a number")
        if kind is float and type(value) is int:
            return float(value)
        if type(value) is not kind:
            found = _KIND_NAMES[type(value)] if type(value) in (list, dict) else f"{value!r:.40}"
            raise InvalidInputError(
                f"{name!r} in {self._where} must be {_KIND_NAMES[kind]}, not {found}"
            )
        return value

    def identifier(self, name: str) -> str:
        value: str = self.get(name, str)
        if len(value) > MAX_ID_CHARS:
            raise InvalidInputError(
                f"{name!r} in {self._where} is longer than {MAX_ID_CHARS} characters"
            )
        return value

    def numbers(self, name: str) -> tuple[float, ...]:
        values = self.get(name, list, ())
        if not all(type(it) is float or (type(it) is int and abs(it) < 2**63) for it in values):
            raise InvalidInputError(f"{name!r} in {self._where} must be a list of numbers")
        return tuple(map(float, values))

    def each(self, name: str, default: Any = _REQUIRED) -> Iterator["Fields"]:
        for index, item in enumerate(self.get(name, list, default)):
            yield Fields(item, f"{name}[{index}]")


def network_from_document(document: Any) -> Network:
    top = Fields(document, "the network")
    if (found := top.get("format", str)) not in NETWORK_FORMATS:
        raise InvalidInputError(
            f"the format is {found!r:.40}; this release reads {' and '.join(NETWORK_FORMATS)}"
        )
    rules = Fields(top.get("rules", dict), "rules")
    origin = None
    if (place := top.get("origin", dict, None)) is not None:
        degrees = Fields(place, "origin")
        origin = Origin(degrees.get("latitude_deg", float), degrees.get("longitude_deg", float))
    version = top.get("version", int, 1)
    if not 1 <= version < 2**31:
        raise InvalidInputError(f"the network's version must be 1 or more, not {version}")
    if (count := len(top.get("lanes", list))) > MAX_LANES:
        raise InvalidInputError(f"a network needs 1 to {MAX_LANES:,} lanes; this has {count:,}")
    return Network(
        map(junction_from, top.each("junctions")),
        map(lane_from, top.each("lanes")),
        map(site_from, top.each("sites", [])),
        Rules(
            headway_s=rules.get("headway_s", float, 0.0),
            headway_m=rules.get("headway_m", float, 0.0),
            separation_m=rules.get("separation_m", float),
            tolerance_s=rules.get("tolerance_s", float, 0.0),
            position_tolerance_m=rules.get("position_tolerance_m", float, 0.0),
            pad_dwell_s=rules.get("pad_dwell_s", float, 0.0),
        ),
        origin,
        version,
        None if found == NETWORK_FORMATS[0] else _aircraft_from(top.get("aircraft", dict, {})),
    )


def _aircraft_from(values: dict[str, Any]) -> AircraftLimits:
    fields, reference = Fields(values, "aircraft"), asdict(AircraftLimits())
    # A misspelt limit would leave the reference aircraft's in force.
    if unknown := sorted(values.keys() - reference.keys()):
        raise InvalidInputError(
            f"aircraft has no limit {unknown[0]!r:.40}; its limits are {', '.join(reference)}"
        )
    return AircraftLimits(*(fields.get(name, float, it) for name, it in reference.items()))


def junction_from(fields: Fields) -> Junction:
    return Junction(
        fields.identifier("id"),
        fields.get("east_m", float),
        fields.get("north_m", float),
        fields.get("up_m", float, 0.0),
        fields.get("ground_m", float, 0.0),
    )


def lane_from(fields: Fields) -> Lane:
    return Lane(
        fields.identifier("id"),
        fields.identifier("start"),
        fields.identifier("end"),
        fields.get("min_speed_mps", float),
        fields.get("max_speed_mps", float),
        fields.get("retiring", bool, False),
        fields.get("headway_s", float, None),
        fields.get("guarded", bool, False),
        fields.numbers("ground_profile_m"),
    )


def site_from(fields: Fields) -> Site:
    return Site(
        fields.identifier("id"),
        fields.identifier("launch"),
        fields.identifier("land"),
        fields.get("name", str, ""),
        fields.get("retiring", bool, False),
    )


def network_to_document(network: Network) -> dict[str, Any]:
    return {
        "format": NETWORK_FORMATS[network.aircraft is not None],
        "version": network.version,
        **({"origin": asdict(network.origin)} if network.origin else {}),
        "rules": plain(network.rules),
        **({"aircraft": asdict(network.aircraft)} if network.aircraft else {}),
        "junctions": [plain(junction) for junction in network.junctions.values()],
        "lanes": [plain(lane) for lane in network.lanes.values()],
        "sites": [plain(site) for site in network.sites.values()],
    }


def plain(part: Junction | Lane | Site | Rules) -> dict[str, Any]:
    """The part's fields, less the optional ones that are unset."""
    values = ((name, getattr(part, name)) for name in part.__match_args__)
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values
        if value or (isinstance(value, float | int) and name not in _LEFT_OUT_IF_ZERO)
    }
