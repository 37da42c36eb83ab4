"""`airlane flights`, and the commands for a flight from launch to landing."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables as display
from airlane_client.display.terminal import JsonFlag, new_app, print_json, print_line, say
from airlane_client.model.errors import EXIT_BAD_INPUT, EXIT_NO, InvalidInputError

if TYPE_CHECKING:
    from airlane_client.rpc.calls import StateName
    from airlane_client.rpc.results import Position

_MAX_LINE_CHARS = 10_000

app = new_app("")


class ExportFormat(StrEnum):
    GEOJSON = "geojson"
    QGC = "qgc"
    F3548 = "f3548"


@app.command()
def flights(
    context: typer.Context,
    every: Annotated[bool, typer.Option("--all", help="Include cancelled flights.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """List your USS's flights."""
    found = opt.connect(context).flights(include_cancelled=every)
    if as_json:
        print_json({"flights": [display.flight_json(flight) for flight in found]})
    else:
        display.print_flights(found)


@app.command()
def show(
    context: typer.Context,
    flight_id: opt.FlightId,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Show one flight."""
    display.show_flight(opt.connect(context).flight(flight_id), as_json, save)


@app.command()
def watch(
    context: typer.Context,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON document a line.")] = False,
) -> None:
    """Print each change to your flights, and each alarm, until interrupted."""
    from airlane_client.encoding.wire import to_plain

    for count, update in enumerate(opt.connect(context).watch()):
        if count == 0:
            say("watching")
        for flight in update.flights:
            if as_json:
                print_json({"flight": display.flight_json(flight)})
            else:
                print_line(f"{flight.id}  {flight.state}  {flight.notice}".rstrip())
        for alarm in update.alarms:
            if as_json:
                print_json({"alarm": to_plain(alarm)})
            else:
                print_line(f"alarm {alarm.id}: {alarm.message}")


def _state_command(state: "StateName") -> Callable[..., None]:
    def command(
        context: typer.Context,
        flight_id: opt.FlightId,
        version: opt.Version = None,
        as_json: JsonFlag = False,
    ) -> None:
        flight = opt.connect(context).set_state(flight_id, state, version=version)
        display.show_flight(flight, as_json)

    return command


app.command("activate", help="Get clearance to launch; the slot can then not be revoked.")(
    _state_command("activated")
)
app.command("nonconforming", help="Say that an aircraft is off its reservation for now.")(
    _state_command("nonconforming")
)
app.command("contingent", help="Say that an aircraft cannot return to its reservation.")(
    _state_command("contingent")
)
app.command("end", help="Say that an aircraft is on the ground.")(_state_command("ended"))


@app.command()
def divert(
    context: typer.Context,
    flight_id: opt.FlightId,
    range_m: opt.RangeM = None,
    version: opt.Version = None,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """In an emergency, land as soon as can be done without conflict."""
    flight = opt.connect(context).divert(flight_id, range_m=range_m, version=version)
    display.show_flight(flight, as_json, save)


@app.command()
def telemetry(context: typer.Context, flight_id: opt.FlightId, as_json: JsonFlag = False) -> None:
    """Check positions from standard input: lines of TIME,EAST_M,NORTH_M,UP_M.

    Exits with 1 if any was off the reservation, and 2 if any could not be judged.
    """
    unreadable: list[str] = []
    judged = strayed = errors = 0
    state = None
    for verdict in opt.connect(context).telemetry(_positions(flight_id, unreadable)):
        if verdict.error:
            errors += 1
            say(f"error: {verdict.error}")
            continue
        judged, strayed, state = judged + 1, strayed + (not verdict.conforming), verdict.state
        if not as_json:
            word = "conforming" if verdict.conforming else "off plan"
            print_line(f"{word}  {verdict.deviation_m:.1f} m  {verdict.state}")
    errors += len(unreadable)
    if as_json:
        print_json({"positions": judged, "off_plan": strayed, "errors": errors, "state": state})
    raise typer.Exit(EXIT_BAD_INPUT if errors else EXIT_NO if strayed else 0)


def _positions(flight_id: str, unreadable: list[str]) -> Iterator["Position"]:
    """A bad line is reported and passed over: the aircraft is still flying."""
    from airlane_client.model.times import to_us
    from airlane_client.rpc.results import Position

    stdin = typer.get_text_stream("stdin", encoding="utf-8-sig", errors="replace")
    for number, line in enumerate(iter(lambda: stdin.readline(_MAX_LINE_CHARS), ""), 1):
        time, *metres = opt.words(line) or [""]
        if not time or time.lower().startswith("time"):
            continue
        try:
            east_m, north_m, up_m = map(float, metres)
            time_us = to_us(int(time) if time.isdecimal() else time)
        except (ValueError, InvalidInputError) as error:
            cause = (
                error if isinstance(error, InvalidInputError) else "it needs a time and 3 numbers"
            )
            unreadable.append(f"error: line {number}: {cause}")
            say(unreadable[-1])
        else:
            yield Position(flight_id, time_us, east_m, north_m, up_m)


@app.command()
def export(
    context: typer.Context,
    flight_id: opt.FlightId,
    file_format: Annotated[ExportFormat, typer.Option("--format", case_sensitive=False)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="[default: stdout]")] = None,
    ground_height_m: Annotated[
        float | None, typer.Option(help="The ground's height above the WGS 84 ellipsoid.")
    ] = None,
    relief_m: Annotated[
        float, typer.Option(help="For f3548: how far the ground may be from that height.")
    ] = 0.0,
) -> None:
    """Write a flight as GeoJSON, a QGroundControl plan or F3548 volumes."""
    from airlane_client.encoding.documents import write_document

    document = opt.connect(context).export(
        flight_id, file_format.value, ground_height_m=ground_height_m, relief_m=relief_m
    )
    if out:
        write_document(out, document)
        say(f"wrote {out}")
    else:
        print_json(document)
