"""The `airlane` command."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from airlane_client.cli import (
    admin,
    airspace,
    amending,
    booking,
    checking,
    delivering,
    editions,
    fleet,
    flying,
    gateway,
    history,
    piloting,
    regulator,
    sites,
    telemetry,
    traffic,
)
from airlane_core.display.terminal import new_app, run, version_flag

app = new_app("Book and fly lanes through your USS's node.")
for subject in (
    delivering,
    booking,
    flying,
    amending,
    piloting,
    telemetry,
    history,
    airspace,
    gateway,
    checking,
):
    app.add_typer(subject.app)
app.add_typer(fleet.aircraft_app, name="aircraft")
app.add_typer(fleet.timetable_app, name="timetable")
app.add_typer(sites.app, name="site")
app.add_typer(editions.app, name="edition")
app.add_typer(traffic.app, name="traffic")
app.add_typer(traffic.emergency_app, name="emergency")
app.add_typer(regulator.app, name="regulator")
app.add_typer(admin.app, name="admin")


@app.callback()
def choose_profile(
    context: typer.Context,
    profile: Annotated[
        Path | None,
        typer.Option(metavar="FILE", envvar="AIRLANE_PROFILE", help="Your credentials and node."),
    ] = None,
    version: Annotated[bool, version_flag("client")] = False,
) -> None:
    context.obj = profile


def with_positions_joined(words: Iterable[str]) -> list[str]:
    """A map's "40.755, -111.88" reaches us as two words, and the second looks like an option."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"(\S+=)?-?[\d.]+, -?[\d.]+", f"{joined[-1]} {word}"):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def main() -> None:
    sys.argv[1:] = with_positions_joined(sys.argv[1:])
    run(app)
