"""The arguments and options that the `network` commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from airlane_client.model.errors import InvalidInputError

NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="A network.json.")]
Out = Annotated[Path, typer.Option(help="The file to write.")]
NoFly = Annotated[
    list[Path] | None,
    typer.Option(metavar="<path>", help="GeoJSON polygons to keep clear of. May be repeated."),
]
Separation = Annotated[float, typer.Option(help="The least distance between aircraft.")]
HeadwayTime = Annotated[float, typer.Option(help="The least time between aircraft in a lane.")]
HeadwayDistance = Annotated[float, typer.Option(help="The least distance between them in a lane.")]
Tolerance = Annotated[float, typer.Option(help="How early or late an aircraft may be.")]
Low = Annotated[float | None, typer.Option(help="The height of westbound lanes; usually 75.")]
High = Annotated[float | None, typer.Option(help="The height of eastbound lanes; usually 105.")]
MinSpeed = Annotated[float | None, typer.Option(help="The lowest speed along streets; usually 5.")]
MaxSpeed = Annotated[float, typer.Option(help="The highest speed along streets.")]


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
