"""The `airlane` command."""

from pathlib import Path
from typing import Annotated

import typer

from airlane_client.cli import (
    admin,
    airspace,
    booking,
    checking,
    delivering,
    fleet,
    flying,
    sites,
    telemetry,
)
from airlane_core.display.terminal import new_app, run, version_flag

app = new_app("Book and fly lanes through your USS's node.")
for subject in (delivering, booking, flying, telemetry, airspace, checking):
    app.add_typer(subject.app)
app.add_typer(fleet.aircraft_app, name="aircraft")
app.add_typer(fleet.timetable_app, name="timetable")
app.add_typer(sites.app, name="site")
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


def main() -> None:
    run(app)
