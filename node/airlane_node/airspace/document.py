"""A network to and from the JSON document `airlane.network/1`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from airlane_client.geography import Origin
from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.network import (
    MAX_ID_CHARS,
    MAX_LANES,
    Junction,
    Lane,
    Network,
    Rules,
    Site,
)

NETWORK_FORMAT = "airlane.network/1"
_REQUIRED: Any = object()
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

    def each(self, name: str, default: Any = _REQUIRED) -> Iterator["Fields"]:
        for index, item in enumerate(self.get(name, list, default)):
            yield Fields(item, f"{name}[{index}]")


def network_from_document(document: Any) -> Network:
    top = Fields(document, "the network")
    if (found := top.get("format", str)) != NETWORK_FORMAT:
        raise InvalidInputError(f"the format is {found!r:.40}; this release reads {NETWORK_FORMAT}")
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
        ),
        origin,
        version,
    )


def junction_from(fields: Fields) -> Junction:
    return Junction(
        fields.identifier("id"),
        fields.get("east_m", float),
        fields.get("north_m", float),
        fields.get("up_m", float, 0.0),
    )


def lane_from(fields: Fields) -> Lane:
    return Lane(
        fields.identifier("id"),
        fields.identifier("start"),
        fields.identifier("end"),
        fields.get("min_speed_mps", float),
        fields.get("max_speed_mps", float),
        fields.get("retiring", bool, False),
    )


def site_from(fields: Fields) -> Site:
    return Site(
        fields.identifier("id"),
        fields.identifier("launch"),
        fields.identifier("land"),
        fields.get("name", str, ""),
    )


def network_to_document(network: Network) -> dict[str, Any]:
    return {
        "format": NETWORK_FORMAT,
        "version": network.version,
        **({"origin": asdict(network.origin)} if network.origin else {}),
        "rules": asdict(network.rules),
        "junctions": [_plain(junction) for junction in network.junctions.values()],
        "lanes": [_plain(lane) for lane in network.lanes.values()],
        "sites": [_plain(site) for site in network.sites.values()],
    }


def _plain(part: Junction | Lane | Site) -> dict[str, Any]:
    """The part's fields, less the optional ones that are unset."""
    values = ((name, getattr(part, name)) for name in part.__match_args__)
    return {name: value for name, value in values if value is not False and value != ""}
