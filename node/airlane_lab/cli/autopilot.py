"""`airlane-node autopilot`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from airlane_core.display.terminal import new_app, say
from airlane_core.model.errors import InvalidInputError

app = new_app("")


class Dialect(StrEnum):
    PX4 = "px4"
    ARDUPILOT = "ardupilot"


@app.command()
def autopilot(
    flight_id: Annotated[str, typer.Argument(metavar="ID", help="It stands on this flight's pad.")],
    profile: Annotated[
        Path, typer.Option(metavar="FILE", envvar="AIRLANE_PROFILE", help="To read the flight.")
    ],
    dialect: Annotated[
        Dialect, typer.Option(case_sensitive=False, help="Whose rules it follows.")
    ] = Dialect.PX4,
    port: Annotated[
        int, typer.Option(min=1, max=65_535, help="The UDP port of 127.0.0.1 that it sends to.")
    ] = 14_550,
    wind_mps: Annotated[float, typer.Option(min=0, max=30, help="The mean wind speed.")] = 3.0,
    delay_s: Annotated[
        float, typer.Option(min=0, max=5, help="The link's median delay, each way.")
    ] = 0.3,
    endurance_s: Annotated[
        float, typer.Option(min=1, help="How long its battery lasts in the air.")
    ] = 1_800.0,
    seed: Annotated[int, typer.Option(min=0, help="For the gusts, errors and delays.")] = 1,
) -> None:
    """Run a stand-in autopilot for `airlane fly`. It flies JSBSim, and is not real firmware."""
    from airlane_client.rpc.base import finish
    from airlane_client.rpc.client import Client
    from airlane_core.model.times import now_us

    if any(map(math.isnan, (wind_mps, delay_s, endurance_s))):
        raise InvalidInputError("the wind, the delay and the endurance must be numbers")
    try:
        from airlane_lab.stand_in.autopilot import StandIn
        from airlane_lab.stand_in.loopback import serve
    except ModuleNotFoundError as error:
        raise InvalidInputError(
            f"this needs {error.name}: pip install 'airlane[flight,mavlink]'"
        ) from None
    with Client(profile) as client:
        track = finish(client._calls._track(flight_id))
    stand_in = StandIn(
        dialect,
        track,
        now_us(),
        seed=seed,
        wind_mps=wind_mps,
        delay_s=delay_s,
        endurance_s=endurance_s,
    )
    serve(stand_in, port, say)
