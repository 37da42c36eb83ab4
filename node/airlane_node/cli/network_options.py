"""The arguments and options that shape a network, for every command that builds one."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_node.layout.names import HeightUnit

if TYPE_CHECKING:
    from airlane_node.layout.design import FlyableDesign
    from airlane_node.survey.sizes import HeightField

NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="A network.json.")]
Out = Annotated[Path, Option(help="The file to write.")]
_PX4 = AircraftLimits()


@dataclass(frozen=True, slots=True)
class DesignOptions:
    """The separation rules, the limits of height and speed, and the aircraft's limits."""

    separation_m: Annotated[float, Option(help="The least distance between aircraft.")] = 10
    headway_s: Annotated[
        float, Option(help="The minimum headway. A lane gets a longer one if safety needs it.")
    ] = 0
    headway_m: Annotated[float, Option(help="The least distance between aircraft in a lane.")] = 0
    tolerance_s: Annotated[float, Option(help="How early or late an aircraft may be.")] = 0.5
    low_m: Annotated[
        float | None, Option(help="The least height of lanes above the ground. [default: 30]")
    ] = None
    high_m: Annotated[
        float | None, Option(help="The greatest height of lanes above the ground. [default: 120]")
    ] = None
    min_speed_mps: Annotated[
        float | None,
        Option(help="The lowest speed, except on turns and slopes. [default: 8; in a city, 5]"),
    ] = None
    max_speed_mps: Annotated[float, Option(help="The highest speed in any lane.")] = 25
    position_tolerance_m: Annotated[
        float, Option(help="How far an aircraft may be from its planned path.")
    ] = 4
    pad_dwell_s: Annotated[
        float, Option(help="How long an aircraft is on its pad before launch and after landing.")
    ] = 10
    accel_mps2: Annotated[float, Option(help="The aircraft's top acceleration.")] = _PX4.accel_mps2
    climb_mps: Annotated[float, Option(help="Its top rate of climb.")] = _PX4.climb_mps
    descent_mps: Annotated[float, Option(help="Its top rate of descent.")] = _PX4.descent_mps
    touchdown_mps: Annotated[float, Option(help="Its top touchdown speed.")] = _PX4.touchdown_mps

    def design(self) -> "FlyableDesign":
        from airlane_node.airspace.network import Rules
        from airlane_node.layout.design import flyable_design

        return flyable_design(
            Rules(**{name: getattr(self, name) for name in Rules.__match_args__}),
            AircraftLimits(self.accel_mps2, self.climb_mps, self.descent_mps, self.touchdown_mps),
            self.low_m,
            self.high_m,
            self.min_speed_mps,
            self.max_speed_mps,
        )


@dataclass(frozen=True, slots=True)
class ObstacleOptions:
    """The files that say what lanes must keep clear of."""

    no_fly: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Zones to keep clear of: GeoJSON, ED-318, ED-269, KML, KMZ, Shapefile or "
            "GeoPackage. May be repeated.",
        ),
    ] = None
    terrain: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Ground elevations, as SRTM .hgt or GeoTIFF. May be repeated."),
    ] = None
    buildings: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Footprints with a height or storeys. May be repeated."),
    ] = None
    height_field: Annotated[
        str | None,
        Option(metavar="NAME", help="The field of --buildings with heights above the ground."),
    ] = None
    height_unit: Annotated[
        HeightUnit | None,
        Option(case_sensitive=False, help="The unit of heights in --buildings. [default: m]"),
    ] = None

    @property
    def paths(self) -> list[Path]:
        return [*(self.no_fly or ()), *(self.terrain or ()), *(self.buildings or ())]

    def heights(self) -> "HeightField":
        from airlane_core.readers.units import LENGTHS_M
        from airlane_node.survey.sizes import HeightField

        return HeightField(self.height_field, LENGTHS_M.get(self.height_unit or ""))


def numbers(text: str, option: str, pattern: str) -> list[float]:
    """Comma-separated numbers, as many as `pattern` names."""
    try:
        values = [float(part) for part in text.strip("()[] ").replace("−", "-").split(",")]
    except ValueError:
        values = []
    if len(values) != len(pattern.split(",")) or not all(map(math.isfinite, values)):
        raise InvalidInputError(f"{option} must be {pattern} in decimal degrees, not {text!r:.60}")
    return values


def check_out(out: Path, *inputs: Path | None) -> None:
    for path in inputs:
        try:
            same = path is not None and out.samefile(path)
        except OSError:
            continue  # one does not exist, or cannot be read; whoever opens it will say so
        if same:
            raise InvalidInputError(f"--out would overwrite the input {path}; name another file")
