"""A network to and from its JSON document, `airlane.network/1`, `/2` or `/3`."""

import base64
from collections.abc import Iterator
from dataclasses import MISSING, asdict
from typing import Any, TypeVar

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import NETWORK_FORMATS
from airlane_node.airspace.chart import Chart, EmergencySpot, PackedChart, unpack
from airlane_node.airspace.network import (
    MAX_ID_CHARS,
    MAX_LANES,
    Junction,
    Lane,
    Network,
    Pads,
    Rules,
    Site,
)

_Part = TypeVar("_Part", Junction, Lane, Site, Rules, Origin, AircraftLimits)
_LEFT_OUT_IF_ZERO = {"retiring", "guarded", "ground_m", "position_tolerance_m", "pad_dwell_s"}
_LAYERS, _COUNTS = ("ground", "floor", "ceiling", "open_ground"), ("columns", "rows")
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

    def get(self, name: str, kind: type, default: Any = MISSING) -> Any:
        value = self._values.get(name)
        if value is None:
            if default is MISSING:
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

    def each(self, name: str, default: Any = MISSING) -> Iterator["Fields"]:
        for index, item in enumerate(self.get(name, list, default)):
            yield Fields(item, f"{name}[{index}]")

    def read(self, part: type[_Part], **defaults: Any) -> _Part:
        """By the part's own names, types and defaults. Text that has no default is an id."""
        values: list[Any] = []
        for field in part.__dataclass_fields__.values():
            default = defaults.get(field.name, field.default)
            if field.type is str and default is MISSING:
                values.append(self.identifier(field.name))
            elif field.name == "pads":
                pads = self.each("pads", [])
                values.append(
                    tuple(Pads(it.identifier("launch"), it.identifier("land")) for it in pads)
                )
            elif default == ():
                values.append(self.numbers(field.name))
            else:
                kind: Any = field.type if field.type in (str, bool) else float
                values.append(self.get(field.name, kind, default))
        return part(*values)


def network_from_document(document: Any) -> Network:
    top = Fields(document, "the network")
    if (found := top.get("format", str)) not in NETWORK_FORMATS:
        raise InvalidInputError(
            f"the format is {found!r:.40}; this release reads {', '.join(NETWORK_FORMATS)}"
        )
    rules = Fields(top.get("rules", dict), "rules")
    place = top.get("origin", dict, None)
    origin = None if place is None else Fields(place, "origin").read(Origin)
    version = top.get("version", int, 1)
    if not 1 <= version < 2**31:
        raise InvalidInputError(f"the network's version must be 1 or more, not {version}")
    if (count := len(top.get("lanes", list))) > MAX_LANES:
        raise InvalidInputError(f"a network needs 1 to {MAX_LANES:,} lanes; this has {count:,}")
    return Network(
        (it.read(Junction, up_m=0.0) for it in top.each("junctions")),
        (it.read(Lane) for it in top.each("lanes")),
        (it.read(Site) for it in top.each("sites", [])),
        rules.read(Rules, headway_s=0.0, separation_m=MISSING, tolerance_s=0.0),
        origin,
        version,
        None if found == NETWORK_FORMATS[0] else _aircraft_from(top.get("aircraft", dict, {})),
        _chart_from(Fields(top.get("chart", dict), "the chart"))
        if found == NETWORK_FORMATS[2]
        else None,
    )


def _chart_from(fields: Fields) -> Chart:
    values: list[Any] = []
    for name in PackedChart._fields[:-1]:
        kind = str if name in _LAYERS else int if name in _COUNTS else float
        value = fields.get(name, kind, "") if name == "open_ground" else fields.get(name, kind)
        try:
            values.append(base64.b64decode(value, validate=True) if name in _LAYERS else value)
        except ValueError:
            raise InvalidInputError(f"{name!r} in the chart must be base64") from None
    spots = (
        EmergencySpot(it.get("name", str), *(it.get(n, float) for n in EmergencySpot._fields[1:]))
        for it in fields.each("spots", [])
    )
    return unpack(PackedChart(*values)._replace(spots=tuple(spots)))


def _chart_document(chart: Chart) -> dict[str, Any]:
    values = chart.packed._asdict()
    values["spots"] = [it._asdict() for it in chart.packed.spots]
    return values | {name: base64.b64encode(values[name]).decode() for name in _LAYERS}


def _aircraft_from(values: dict[str, Any]) -> AircraftLimits:
    limits = AircraftLimits.__match_args__
    # A misspelt limit would leave the reference aircraft's in force.
    if unknown := sorted(values.keys() - limits):
        raise InvalidInputError(
            f"aircraft has no limit {unknown[0]!r:.40}; its limits are {', '.join(limits)}"
        )
    return Fields(values, "aircraft").read(AircraftLimits)


def network_to_document(network: Network) -> dict[str, Any]:
    return {
        "format": network.format,
        "version": network.version,
        **({"origin": asdict(network.origin)} if network.origin else {}),
        "rules": plain(network.rules),
        **({"aircraft": asdict(network.aircraft)} if network.aircraft else {}),
        "junctions": [plain(junction) for junction in network.junctions.values()],
        "lanes": [plain(lane) for lane in network.lanes.values()],
        "sites": [plain(site) for site in network.sites.values()],
        **({"chart": _chart_document(network.chart)} if network.chart else {}),
    }


def plain(part: Junction | Lane | Site | Rules) -> dict[str, Any]:
    """The part's fields, less the optional ones that are unset."""
    values = ((name, getattr(part, name)) for name in part.__match_args__)
    return {
        name: [it._asdict() if name == "pads" else it for it in value]
        if isinstance(value, tuple)
        else value
        for name, value in values
        if value or (isinstance(value, float | int) and name not in _LEFT_OUT_IF_ZERO)
    }
