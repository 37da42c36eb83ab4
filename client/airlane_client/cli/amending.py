"""`airlane amend`, `land` and `contingencies`: for when a flight's plan fails."""

from typing import Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.terminal import JsonFlag, new_app, say
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import now_us

app = new_app("")

RangeLeftM = Annotated[
    float | None,
    typer.Option(metavar="M", help="How much further it can fly. [default: from its trip]"),
]


@app.command()
def amend(
    context: typer.Context,
    flight_id: opt.FlightId,
    range_m: RangeLeftM = None,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Get a cleared flight a new path: past its hazards, or back to its route."""
    asked_us = now_us()
    flight = opt.connect(context).amend(flight_id, range_m=range_m)
    if not (flight.amendment and flight.amendment.leaves_us > asked_us):
        say("note: it keeps its path, as no amendment would do better")
    tables.show_flight(context, flight, as_json, save)


@app.command()
def land(
    context: typer.Context,
    flight_id: opt.FlightId,
    range_m: RangeLeftM = None,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Get the quickest safe way to the ground. Exits with 0 even if it is not deconflicted."""
    flight = opt.connect(context).land(flight_id, range_m=range_m)
    tables.show_flight(context, flight, as_json, save)


@app.command()
def contingencies(
    context: typer.Context,
    flight_id: opt.FlightId,
    auto_amend: Annotated[
        bool | None,
        typer.Option(
            "--auto-amend/--no-auto-amend",
            help="Apply each amendment at once, or only offer it.",
            show_default=False,
        ),
    ] = None,
    lost_link: Annotated[
        opt.LostLinkChoice | None,
        typer.Option(case_sensitive=False, help=f"{opt.LOST_LINK_HELP} Only before clearance."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Change whether a flight's amendments are automatic, or its lost-link action."""
    if auto_amend is None and lost_link is None:
        raise InvalidInputError("give --auto-amend, --no-auto-amend or --lost-link")
    flight = opt.connect(context).set_contingencies(
        flight_id, auto_amend=auto_amend, lost_link=lost_link.value if lost_link else None
    )
    tables.show_flight(context, flight, as_json)
