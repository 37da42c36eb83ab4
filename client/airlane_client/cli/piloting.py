"""`airlane fly`."""

from typing import Annotated

import typer

from airlane_client.cli import options as opt
from airlane_core.display.terminal import JsonFlag, flag, new_app, print_result, say
from airlane_core.model.errors import EXIT_NO

app = new_app("")


@app.command()
def fly(
    context: typer.Context,
    flight_id: opt.FlightId,
    mavlink: Annotated[
        str, typer.Option(metavar="LINK", help="The autopilot's link, as udpin:127.0.0.1:14550.")
    ],
    arm: bool = flag("--arm", "Arm the aircraft before its launch. Otherwise a pilot must."),
    min_battery: Annotated[
        int, typer.Option(min=0, max=100, metavar="PERCENT", help="Do not launch with less.")
    ] = 50,
    mavlink_system: Annotated[
        int | None, typer.Option(min=1, max=255, metavar="ID", help="The MAVLink system id.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fly a booked flight on a PX4 or ArduPilot multirotor. No real autopilot has been tried.

    It checks the aircraft, gets clearance, launches on time, follows the path and its amendments,
    lands, and ends the flight. In the air, Ctrl-C asks for a route to the ground. Exits with 1 if
    the aircraft did not launch, or did not stay under airlane's control until it landed.
    """
    with opt.extra_needed("mavlink", "pymavlink", "serial"):
        from airlane_client.piloting import session

    outcome = session.fly(
        opt.connect(context),
        flight_id,
        mavlink,
        say,
        system=mavlink_system,
        may_arm=arm,
        least_battery=min_battery,
    )
    summary = f"{outcome.id}  {outcome.state}"
    if outcome.launched:
        summary += f"  {outcome.off_plan} of {outcome.positions} positions off plan"
    if outcome.failure:
        say(f"error: {outcome.failure}")
    print_result(as_json, outcome._asdict(), summary)
    raise typer.Exit(EXIT_NO if outcome.failure else 0)
