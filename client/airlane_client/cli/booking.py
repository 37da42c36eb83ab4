"""`airlane windows`, `reserve`, `reschedule` and `cancel`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.terminal import (
    JsonFlag,
    new_app,
    print_json,
    print_line,
    print_table,
    say,
)
from airlane_core.encoding.files import check_writable
from airlane_core.model.errors import EXIT_NO, AirlaneError, InvalidInputError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import format_time, now_us, to_us

if TYPE_CHECKING:
    from airlane_client.rpc.results import Windows
    from airlane_core.display.names import Names

# Heartbeats come every second, so older data means that the node is cut off.
_STALE_S = 5.0

app = new_app("")


@app.command()
def windows(
    context: typer.Context,
    between: opt.Between,
    from_site: opt.From = "",
    to_site: opt.To = "",
    speed: opt.Speed = None,
    desired: opt.Desired = None,
    lanes: opt.Lanes = "",
    speeds: opt.Speeds = "",
    arrive_by: opt.ArriveBy = None,
    airspeed: opt.Airspeed = None,
    wind: opt.Wind = None,
    accel_mps2: opt.Accel = None,
    climb_mps: opt.Climb = None,
    descent_mps: opt.Descent = None,
    touchdown_mps: opt.Touchdown = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Name the lanes that block the desired time.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the route's space-time diagram.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List every safe launch time. Exits with 1 if there is none."""
    from airlane.v1.network_pb2 import Network
    from airlane_core.display.names import Names
    from airlane_core.model.trip import Trip

    now = now_us()
    period = Window(*(to_us(time, now) for time in between))
    trip = Trip(
        from_site,
        to_site,
        between=period,
        speed_mps=speed,
        desired=None if desired is None else to_us(desired, now),
        lanes=opt.words(lanes),
        speeds_mps=opt.numbers(speeds, "--speeds"),
        arrive_by=arrive_by,
        airspeed_mps=airspeed,
        wind_mps=wind,
        accel_mps2=accel_mps2,
        climb_mps=climb_mps,
        descent_mps=descent_mps,
        touchdown_mps=touchdown_mps,
    )
    client = opt.connect(context)
    found = client.windows(trip, explain=explain, traffic=plot is not None)
    streets = []
    with suppress(AirlaneError):  # they come from the authority, which may be away
        streets = client.streets() if found.obstacles else []
    names = Names(client.network() if plot or found.obstacles else Network(), streets)
    if plot:
        title = f"{names.site(from_site)} to {names.site(to_site)}" if from_site else "The route"
        _plot(plot, found, period, title)
    tables.say_if_speed_raised(speed, found.legs)
    _show_windows(found, names, explain, as_json)
    if not found.windows:
        say("there is no safe launch time in that window")
        raise typer.Exit(EXIT_NO)


def _plot(path: Path, found: "Windows", period: Window, title: str) -> None:
    from airlane_core.display.stld import write_route_stld

    write_route_stld(
        path,
        title=title,
        planned=found.legs,
        others=found.traffic,
        windows=found.windows,
        period=period,
        headway_s={leg.lane: s for leg, s in zip(found.legs, found.headways_s, strict=True)},
    )
    say(f"wrote {path}")


def _show_windows(found: "Windows", names: "Names", explain: bool, as_json: bool) -> None:
    from airlane_core.encoding.wire import to_plain

    if found.age_s > _STALE_S:
        say(f"warning: the node is cut off from the authority; its data is {found.age_s:.0f} s old")
    if found.ignores_traffic:
        say("note: a private federation hides all flights, so reserve may move or refuse a time")
    if as_json:
        document = {
            "ignores_traffic": found.ignores_traffic,
            "windows": [window._asdict() for window in found.windows],
            "revision": found.revision,
            "age_s": found.age_s,
            "lanes": [leg.lane for leg in found.legs],
        }
        obstacles = {"obstacles": [to_plain(it) for it in found.obstacles]} if explain else {}
        print_json({**document, **obstacles})
        return
    rows = [
        (format_time(start_us), format_time(end_us), f"{(end_us - start_us) / US_PER_S:.1f}")
        for start_us, end_us in found.windows
    ]
    if rows:
        print_table(["Launch from", "Until", "Seconds"], rows)
    if explain:
        verdict = "is blocked by:" if found.obstacles else "is not blocked."
        print_line(f"A launch at {format_time(found.legs[0].entry_us)} {verdict}")
    if found.obstacles:
        print_table(
            ["Lane", "Where", "Cause", "Forbids launches after", "And before"],
            [
                (
                    it.lane,
                    names.where([it.lane]),
                    it.kind,
                    format_time(it.after_us),
                    format_time(it.before_us),
                )
                for it in found.obstacles
            ],
        )


@app.command()
def reserve(
    context: typer.Context,
    from_site: opt.From = "",
    to_site: opt.To = "",
    between: opt.MaybeBetween = None,
    speed: opt.Speed = None,
    desired: opt.Desired = None,
    policy: opt.Policy = opt.PolicyChoice.CLOSEST,
    key: Annotated[str | None, typer.Option(help="Repeating it books nothing twice.")] = None,
    operator: Annotated[str, typer.Option(help="Stays in your node.", show_default=False)] = "",
    aircraft: Annotated[str, typer.Option(help="Stays in your node.", show_default=False)] = "",
    purpose: Annotated[str, typer.Option(help="Stays in your node.", show_default=False)] = "",
    save: opt.Save = None,
    lanes: opt.Lanes = "",
    speeds: opt.Speeds = "",
    arrive_by: opt.ArriveBy = None,
    alternatives: Annotated[
        bool, typer.Option("--alternatives", help="Also try other routes and speeds.")
    ] = False,
    airspeed: opt.Airspeed = None,
    wind: opt.Wind = None,
    accel_mps2: opt.Accel = None,
    climb_mps: opt.Climb = None,
    descent_mps: opt.Descent = None,
    touchdown_mps: opt.Touchdown = None,
    range_m: opt.RangeM = None,
    return_between: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="T1 T2", help="Also book the first flight back: both or neither."),
    ] = None,
    turnaround_s: Annotated[float, typer.Option(help="Least time before the flight back.")] = 0.0,
    priority: Annotated[
        bool, typer.Option("--priority", help="Displace flights that have not launched.")
    ] = False,
    flexible: Annotated[
        bool, typer.Option("--flexible", help="May be moved within its window, for a trade.")
    ] = False,
    trade: Annotated[
        bool, typer.Option("--trade", help="If there is no slot, ask other USSs to give way.")
    ] = False,
    queue: Annotated[
        bool, typer.Option("--queue", help="If the authority is away, book when it returns.")
    ] = False,
    file: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Book each row; other options are defaults.")
    ] = None,
    encoding: opt.Encoding = None,
    as_json: JsonFlag = False,
) -> None:
    """Book a flight and get its signed reservation. Exits with 1 if there is no safe time."""
    from airlane_core.model.trip import Trip

    trip = Trip(
        from_site,
        to_site,
        between=between or ("", ""),
        speed_mps=speed,
        desired=desired,
        policy=policy.value,
        lanes=opt.words(lanes),
        speeds_mps=opt.numbers(speeds, "--speeds"),
        arrive_by=arrive_by,
        airspeed_mps=airspeed,
        wind_mps=wind,
        accel_mps2=accel_mps2,
        climb_mps=climb_mps,
        descent_mps=descent_mps,
        touchdown_mps=touchdown_mps,
        alternatives=alternatives,
        range_m=range_m,
        priority=priority,
        flexible=flexible,
        operator=operator,
        aircraft=aircraft,
        purpose=purpose,
    )
    if file:
        from airlane_client.cli.batch import reserve_file

        if save or return_between or lanes:
            raise InvalidInputError("--file does not go with --save, --return-between or --lanes")
        client = opt.connect(context)
        reserve_file(client, file, encoding, trip, key or "", queue, trade, as_json)
        return
    if between is None:
        raise InvalidInputError("give the launch window as --between T1 T2, or a --file of flights")
    if save:
        check_writable(save)
    if return_between is None:
        flight = opt.connect(context).reserve(trip, key=key, queue=queue, trade=trade)
        tables.say_if_speed_raised(speed, flight.legs)
        tables.show_flight(flight, as_json, save, context)
        return
    if lanes or speeds or trade:
        raise InvalidInputError("--return-between does not go with --lanes, --speeds or --trade")
    back = replace(
        trip,
        from_site=to_site,
        to_site=from_site,
        between=return_between,
        desired=None,
        policy="earliest",
        arrive_by=None,
        turnaround_s=turnaround_s,
    )
    out, home = opt.connect(context).reserve_all([trip, back], key=key, queue=queue)
    tables.say_if_speed_raised(speed, out.legs + home.legs)
    if as_json:
        print_json({**tables.flight_json(out), "return": tables.flight_json(home)})
    else:
        tables.print_flights([out, home], context)
    if save:
        tables.save_reservation(out, save)
        tables.save_reservation(home, save.with_stem(f"{save.stem}-return"))


@app.command()
def reschedule(
    context: typer.Context,
    flight_id: opt.FlightId,
    between: opt.Between,
    desired: opt.Desired = None,
    policy: opt.Policy = opt.PolicyChoice.CLOSEST,
    arrive_by: opt.ArriveBy = None,
    speed: opt.Speed = None,
    version: opt.Version = None,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Move a flight. If there is no new slot, it keeps the old one."""
    if save:
        check_writable(save)
    flight = opt.connect(context).reschedule(
        flight_id,
        between=between,
        desired=desired,
        policy=policy.value,
        arrive_by=arrive_by,
        speed_mps=speed,
        version=version,
    )
    tables.say_if_speed_raised(speed, flight.legs)
    tables.show_flight(flight, as_json, save, context)


@app.command()
def cancel(
    context: typer.Context,
    flight_id: opt.FlightId,
    version: opt.Version = None,
    as_json: JsonFlag = False,
) -> None:
    """Give up a flight before its launch time."""
    flight = opt.connect(context).cancel(flight_id, version=version)
    tables.show_flight(flight, as_json, context=context)
