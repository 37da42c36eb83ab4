"""`airlane flights`, and the commands for a flight from launch to landing."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.terminal import JsonFlag, flag, new_app, print_json, print_result, say
from airlane_core.encoding.documents import write_document

if TYPE_CHECKING:
    from airlane_client.rpc.calls import StateName


app = new_app("")


class ExportFormat(StrEnum):
    GEOJSON = "geojson"
    QGC = "qgc"
    F3548 = "f3548"
    SETPOINTS = "setpoints"


@app.command()
def flights(
    context: typer.Context,
    every: bool = flag("--all", "Include cancelled flights."),
    as_json: JsonFlag = False,
) -> None:
    """List your USS's flights."""
    found = opt.connect(context).flights(include_cancelled=every)
    if as_json:
        print_json({"flights": [tables.flight_json(flight) for flight in found]})
    else:
        tables.print_flights(found, context)


@app.command()
def show(
    context: typer.Context,
    flight_id: opt.FlightId,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Show one flight."""
    tables.show_flight(context, opt.connect(context).flight(flight_id), as_json, save)


@app.command()
def watch(
    context: typer.Context,
    as_json: bool = flag("--json", "One JSON document a line."),
) -> None:
    """Print each change to your flights, and each alarm, until interrupted."""
    shown: dict[str, tuple[int, str]] = {}
    for count, update in enumerate(opt.connect(context).watch()):
        if count == 0:
            say("watching")
        for flight in update.flights:
            line = f"{flight.id}  {flight.state}  {flight.notice}".rstrip()
            if not (flight.deconflicted or "NOT DECONFLICTED" in line):  # a later notice hid it
                line += "  NOT DECONFLICTED"
            if as_json or shown.get(flight.id) != (flight.version, line):
                print_result(as_json, {"flight": tables.flight_json(flight)}, line)
            shown[flight.id] = flight.version, line
            if flight.state in ("ended", "cancelled"):
                del shown[flight.id]
        for alarm in update.alarms:
            line = f"alarm {alarm.id}: {alarm.message}"
            print_result(as_json, {"alarm": tables.to_plain(alarm)}, line)


def _add_state_command(name: str, state: "StateName", help_text: str) -> None:
    @app.command(name, help=help_text)
    def command(
        context: typer.Context,
        flight_id: opt.FlightId,
        version: opt.Version = None,
        as_json: JsonFlag = False,
    ) -> None:
        flight = opt.connect(context).set_state(flight_id, state, version=version)
        tables.show_flight(context, flight, as_json)


_add_state_command("activate", "activated", "Get launch clearance; it can then not be revoked.")
_add_state_command("nonconforming", "nonconforming", "Report an aircraft as off its plan for now.")
_add_state_command("contingent", "contingent", "Report that an aircraft cannot return to its plan.")
_add_state_command("end", "ended", "End a flight whose aircraft is on the ground.")


@app.command()
def divert(
    context: typer.Context,
    flight_id: opt.FlightId,
    range_m: opt.RangeM = None,
    version: opt.Version = None,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Book an emergency landing route: the soonest landing that has no conflict."""
    flight = opt.connect(context).divert(flight_id, range_m=range_m, version=version)
    tables.show_flight(context, flight, as_json, save)


@app.command()
def export(
    context: typer.Context,
    flight_id: opt.FlightId,
    file_format: Annotated[
        ExportFormat, typer.Option("--format", case_sensitive=False, help="What to write.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write. [default: stdout]")
    ] = None,
    ground_height_m: Annotated[
        float | None,
        typer.Option(help="With no terrain: the ground's height above the WGS 84 ellipsoid."),
    ] = None,
    geoid_height_m: Annotated[
        float | None,
        typer.Option(help="Over terrain: sea level's height above the WGS 84 ellipsoid."),
    ] = None,
    relief_m: Annotated[
        float, typer.Option(help="For f3548: how far the ground may be from its stated height.")
    ] = 0.0,
    rate_hz: Annotated[
        float | None, typer.Option(help="Setpoints per second. [default: 10]")
    ] = None,
) -> None:
    """Write a flight as GeoJSON, a QGroundControl plan, F3548 volumes or setpoints."""
    from airlane_client.exports.qgc import size_warning

    document = opt.connect(context).export(
        flight_id,
        file_format.value,
        ground_height_m=ground_height_m,
        relief_m=relief_m,
        geoid_height_m=geoid_height_m,
        rate_hz=rate_hz,
    )
    if file_format is ExportFormat.QGC and (warning := size_warning(document)):
        say(f"warning: {warning}")
    if out:
        write_document(out, document)
        say(f"wrote {out}")
    else:
        print_json(document)
