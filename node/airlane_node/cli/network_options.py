"""The arguments and options that the `network` commands share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_core.model.errors import InvalidInputError
from airlane_node.layout.names import HeightUnit, Layout

if TYPE_CHECKING:
    from airlane_node.survey.sizes import HeightField

NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="A network.json.")]
Out = Annotated[Path, typer.Option(help="The file to write.")]
NoFly = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="<path>",
        help="Zones to keep clear of: GeoJSON, ED-318, ED-269, KML, KMZ, Shapefile or GeoPackage. "
        "May be repeated.",
    ),
]
Separation = Annotated[float, typer.Option(help="The least distance between aircraft.")]
HeadwayTime = Annotated[
    float, typer.Option(help="A floor for every lane's headway; each gets the least that is safe.")
]
HeadwayDistance = Annotated[float, typer.Option(help="The least distance between them in a lane.")]
Tolerance = Annotated[float, typer.Option(help="How early or late an aircraft may be.")]
Low = Annotated[float | None, typer.Option(help="The least height above the ground. [default: 30]")]
High = Annotated[
    float | None, typer.Option(help="The greatest height above the ground. [default: 120]")
]
MinSpeed = Annotated[
    float | None,
    typer.Option(help="The lowest speed along streets, but for turns and slopes. [default: 8]"),
]
MaxSpeed = Annotated[float, typer.Option(help="The highest speed along streets.")]
PositionTolerance = Annotated[float, typer.Option(help="How far from its path an aircraft may be.")]
PadDwell = Annotated[
    float, typer.Option(help="Its time on a pad, before launch and after landing.")
]
Accel = Annotated[float, typer.Option(help="The aircraft's greatest acceleration.")]
Climb = Annotated[float, typer.Option(help="Its fastest climb.")]
Descent = Annotated[float, typer.Option(help="Its fastest descent.")]
Touchdown = Annotated[float, typer.Option(help="Its highest speed on landing.")]
Terrain = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="SRTM .hgt or GeoTIFF, above sea level. May be repeated."),
]
Buildings = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Outlines with a height or storeys. May be repeated."),
]
HeightFieldName = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The field of --buildings with heights above the ground."),
]
HeightUnitChoice = Annotated[
    HeightUnit | None,
    typer.Option(case_sensitive=False, help="Of heights in --buildings. [default: m]"),
]
LayoutChoice = Annotated[Layout, typer.Option(case_sensitive=False, help="How to lay out streets.")]


def chosen_heights(field: str | None, unit: HeightUnit | None) -> "HeightField":
    from airlane_core.readers.units import LENGTHS_M
    from airlane_node.survey.sizes import HeightField

    return HeightField(field, LENGTHS_M[unit] if unit else None)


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
