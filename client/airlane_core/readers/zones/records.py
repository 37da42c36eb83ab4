"""What each format is first read into."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from airlane_core.readers.units import normalised

Fields = dict[str, Any]
Warn = Callable[[str], None]
# The fields that give one unit for all of a zone's sizes.
SHARED_UNITS = "uom", "uomdimensions", "unit", "units"


@dataclass(frozen=True, slots=True)
class Record:
    """One zone. Its geometry is as in GeoJSON, ED-318, ED-269 or Esri's JSON."""

    where: str
    properties: Fields
    geometry: Any
    crs: Any


@dataclass(slots=True)
class ZoneWarnings:
    """Each warning once, with the zones that it is about."""

    names: dict[str, dict[str, None]] = field(default_factory=dict)

    def add(self, warning: str, name: str) -> None:
        self.names.setdefault(warning, {})[name] = None

    def sentences(self) -> list[str]:
        return [
            f"{warning}: {', '.join(list(names)[:3])}"
            + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
            for warning, names in self.names.items()
        ]


def fields_of(value: Any) -> Fields:
    """Publishers differ in the case and punctuation of names, and in how they leave one out."""
    if not isinstance(value, dict):
        return {}
    return {normalised(name): it for name, it in value.items() if it not in (None, "") and it == it}


def first_of(fields: Fields, *names: str) -> Any:
    return next((fields[name] for name in names if name in fields), None)


def listed(value: Any) -> list[Any]:
    """Always a list, since some publishers give a single value bare."""
    return value if isinstance(value, list) else [] if value is None else [value]
