"""`airlane telemetry`: positions from standard input or from MAVLink."""

import sys
from dataclasses import dataclass
from functools import cache
from io import BufferedIOBase
from itertools import chain
from typing import TYPE_CHECKING, Annotated, NoReturn, cast

import typer

from airlane_client.cli import options as opt
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    ignore_broken_pipe,
    new_app,
    print_json,
    print_line,
    say,
)
from airlane_core.model.errors import EXIT_BAD_INPUT, EXIT_NO, InvalidInputError
from airlane_core.model.positions import Verdict

if TYPE_CHECKING:
    from airlane_client.rpc.client import Client

app = new_app("")


@dataclass
class Tally:
    as_json: bool
    judged: int = 0
    off_plan: int = 0
    errors: int = 0
    state: str | None = None

    def count(self, verdict: Verdict) -> None:
        if verdict.error:
            self.errors += 1
            say(f"error: {verdict.error}")
            return
        self.judged, self.state = self.judged + 1, verdict.state
        self.off_plan += not verdict.conforming
        if not self.as_json:
            word = "conforming" if verdict.conforming else "off plan"
            print_line(f"{word}  {verdict.deviation_m:.1f} m  {verdict.state}")

    def finish(self, **more: int) -> NoReturn:
        if self.as_json:
            counts = {"positions": self.judged, "off_plan": self.off_plan, "errors": self.errors}
            print_json({**counts, "state": self.state, **more})
        raise typer.Exit(EXIT_BAD_INPUT if self.errors else EXIT_NO if self.off_plan else 0)


@app.command()
def telemetry(
    context: typer.Context,
    flight_id: opt.FlightId,
    sea_level: bool = flag(
        "--sea-level", "Heights are above sea level, not the ground; needs terrain."
    ),
    encoding: opt.Encoding = None,
    mavlink: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Read MAVLink instead, as udpin:127.0.0.1:14550."),
    ] = None,
    mavlink_system: Annotated[
        int | None, typer.Option(min=1, max=255, metavar="ID", help="The MAVLink system id.")
    ] = None,
    reconnect_s: Annotated[
        float, typer.Option(help="With standard input: how long to wait for a node that is lost.")
    ] = 60.0,
    as_json: JsonFlag = False,
) -> None:
    """Check positions from standard input, under a header such as time,latitude,longitude,up_m.

    Lines with no header are TIME,EAST_M,NORTH_M,UP_M. Exits with 1 if any position was off the
    reservation, and 2 if any could not be judged.
    """
    ignore_broken_pipe()  # the aircraft is still flying
    client, tally = opt.connect(context), Tally(as_json)
    if mavlink is not None:
        with opt.extra_needed("mavlink", "pymavlink", "serial"):
            from airlane_client.cli.mavlink_relay import Relay

        relay = Relay(client, flight_id, mavlink_system, sea_level=sea_level)
        relay.run(mavlink, tally.count)
        if not (tally.judged or tally.errors):
            raise InvalidInputError(f"no position with a fix came from the aircraft on {mavlink}")
        tally.finish(no_fix=relay.vehicle.without_fix)
    elif mavlink_system:
        raise InvalidInputError("--mavlink-system needs --mavlink")
    else:
        _read_input(client, flight_id, tally, sea_level, encoding, reconnect_s)


def _read_input(
    client: "Client",
    flight_id: str,
    tally: Tally,
    sea_level: bool,
    encoding: str | None,
    reconnect_s: float,
) -> NoReturn:
    from airlane_client.readers.telemetry import PositionReader, lines_of
    from airlane_core.encoding.wire import has_terrain

    is_hilly = cache(lambda: has_terrain(client.network()))

    def pad_up_m() -> float:
        """On a city network the launch pad may be on a roof."""
        legs = client.flight(flight_id).legs
        return launch[2] if legs and (launch := legs[0].start) else 0.0

    reader = PositionReader(
        flight_id, say, sea_level=sea_level, has_terrain=is_hilly, pad_up_m=pad_up_m
    )
    positions = reader.positions(lines_of(cast(BufferedIOBase, sys.stdin.buffer), encoding))
    if (first := next(positions, None)) is None:
        raise InvalidInputError("the input holds no position")
    for verdict in client.telemetry(chain([first], positions), reconnect_s=reconnect_s):
        tally.count(verdict)
    tally.errors += reader.bad_lines
    tally.finish()
