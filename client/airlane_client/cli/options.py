"""The options that several `airlane` commands share, and how their words are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_core.display.terminal import ignore_broken_pipe
from airlane_core.model.errors import InvalidInputError

if TYPE_CHECKING:
    from airlane_client.rpc.client import Client


class PolicyChoice(StrEnum):
    EXACT = "exact"
    CLOSEST = "closest"
    EARLIEST = "earliest"


_SITE_HELP = "A site's id or name, or LAT,LON for the nearest."


def _to_be_saved(path: Path | None) -> Path | None:
    if path:
        ignore_broken_pipe()
    return path


FlightId = Annotated[str, typer.Argument(metavar="ID", help="The flight's id.")]
From = Annotated[str, typer.Option("--from", metavar="SITE", help=_SITE_HELP, show_default=False)]
To = Annotated[str, typer.Option("--to", metavar="SITE", help=_SITE_HELP, show_default=False)]
Lanes = Annotated[
    str, typer.Option(metavar="A,B,...", help="An explicit route.", show_default=False)
]
_BETWEEN = typer.Option(metavar="T1 T2", help="RFC 3339 times with a zone, or like now+10m.")
Between = Annotated[tuple[str, str], _BETWEEN]
MaybeBetween = Annotated[tuple[str, str] | None, _BETWEEN]
Speed = Annotated[float | None, typer.Option(metavar="M/S", help="Cruise speed over the ground.")]
Speeds = Annotated[
    str, typer.Option(metavar="A,B,...", help="A speed for every lane.", show_default=False)
]
Desired = Annotated[str | None, typer.Option(metavar="T", help="The launch wanted. [default: T1]")]
Policy = Annotated[
    PolicyChoice, typer.Option(case_sensitive=False, help="Which safe time to take.")
]
ArriveBy = Annotated[str | None, typer.Option(metavar="T", help="The latest landing.")]
Airspeed = Annotated[
    tuple[float, float] | None, typer.Option(metavar="MIN MAX", help="The aircraft's, in m/s.")
]
Wind = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="EAST NORTH", help="The air's velocity in m/s; needs --airspeed."),
]
_LESS = "If your aircraft can do less than the network's: its"
Accel = Annotated[float | None, typer.Option(metavar="M/S²", help=f"{_LESS} acceleration.")]
Climb = Annotated[float | None, typer.Option(metavar="M/S", help=f"{_LESS} rate of climb.")]
Descent = Annotated[float | None, typer.Option(metavar="M/S", help=f"{_LESS} rate of descent.")]
Touchdown = Annotated[float | None, typer.Option(metavar="M/S", help=f"{_LESS} landing speed.")]
RangeM = Annotated[float | None, typer.Option(metavar="M", help="How far the aircraft can fly.")]
Save = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", dir_okay=False, callback=_to_be_saved, help="Write the signed reservation."
    ),
]
Version = Annotated[
    int | None, typer.Option(min=1, max=2**62, help="Change the flight only at this version.")
]
Encoding = Annotated[str | None, typer.Option(help="The CSV file's code page, such as cp1252.")]


def profile_path(context: typer.Context) -> Path:
    path: Path | None = context.obj
    if path is None:
        raise InvalidInputError("give --profile FILE before the command, or set AIRLANE_PROFILE")
    return path


def connect(context: typer.Context, timeout_s: float = 30.0) -> "Client":
    from airlane_client.rpc.client import Client

    return context.with_resource(Client(profile_path(context), timeout_s=timeout_s))


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(word) for word in words(text)]
    except ValueError:
        raise InvalidInputError(f"{option} takes numbers with commas between them") from None


@contextmanager
def extra_needed(extra: str, *packages: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in packages:
            raise
        raise InvalidInputError(
            f'this needs {error.name}; in a clone, run pip install "./client[{extra}]" if you '
            f'have the SDK alone, or else pip install ".[{extra}]"'
        ) from None
