"""`airlane windows`, `reserve`, and the commands that move or cancel a flight."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_table,
    say,
)
from airlane_core.encoding.files import check_writable
from airlane_core.model.errors import EXIT_NO, AirlaneError, InvalidInputError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import duration_s, format_time, now_us, to_us
from airlane_core.model.trip import NO_TIMES

if TYPE_CHECKING:
    from airlane_client.rpc.results import Flight, Windows
    from airlane_core.display.names import Names

# Heartbeats come every second, so older data means that the node is cut off.
_STALE_S = 5.0

app = new_app("")


@app.command()
@with_option_groups
def windows(
    context: typer.Context,
    between: opt.Between,
    asked: opt.TripOptions,
    able: opt.AircraftOptions,
    explain: bool = flag("--explain", "Say what blocks the desired time."),
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the route's space-time diagram.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List every safe launch time. Exits with 1 if there is none."""
    from airlane.v1.network_pb2 import Network
    from airlane_core.display.names import Names
    from airlane_core.display.stld import write_route_stld

    now = now_us()
    period = Window(*(to_us(time, now) for time in between))
    desired_us = None if asked.desired is None else to_us(asked.desired, now)
    trip = replace(asked.trip(period, able), desired=desired_us)
    client = opt.connect(context)
    found = client.windows(trip, explain=explain, traffic=plot is not None)
    streets = []
    with suppress(AirlaneError):  # they come from the authority, which may be away
        streets = client.streets() if found.obstacles else []
    names = Names(client.network() if plot or found.obstacles else Network(), streets)
    if plot:
        title = f"{names.site(trip.from_site)} to {names.site(trip.to_site)}"
        write_route_stld(
            plot,
            title=title if trip.from_site else "The route",
            planned=found.legs,
            others=found.traffic,
            windows=found.windows,
            period=period,
            headways_s={leg.lane: s for leg, s in zip(found.legs, found.headways_s, strict=True)},
        )
        say(f"wrote {plot}")
    tables.say_if_speed_raised(trip.filled().speed_mps, found.legs)
    _show_windows(found, names, explain, as_json)
    if not found.windows:
        say("there is no safe launch time in that window")
        raise typer.Exit(EXIT_NO)


def _show_windows(found: "Windows", names: "Names", explain: bool, as_json: bool) -> None:
    if found.age_s > _STALE_S:
        say(f"warning: the node is cut off from the authority; its data is {found.age_s:.0f} s old")
    if found.notice:
        say(f"note: {found.notice}")
    if found.ignores_traffic:
        say("note: a private federation hides all flights, so reserve may move or refuse a time")
    if as_json:
        document = {
            "ignores_traffic": found.ignores_traffic,
            "windows": [window._asdict() for window in found.windows],
            "revision": found.revision,
            "age_s": found.age_s,
            "lanes": [leg.lane for leg in found.legs if leg.start is None],
            "legs": [leg.to_document() for leg in found.legs],
        }
        if explain:
            document["obstacles"] = [tables.to_plain(it) for it in found.obstacles]
        print_json(document)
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
        causes = []
        for it in found.obstacles:
            times = format_time(it.after_us), format_time(it.before_us)
            where = names.where([it.lane]) if it.lane else "off the airways"
            causes.append((it.lane or "-", where, it.kind, *times))
        print_table(["Lane", "Where", "Cause", "Forbids launches after", "And before"], causes)


@app.command()
@with_option_groups
def reserve(
    context: typer.Context,
    asked: opt.TripOptions,
    able: opt.AircraftOptions,
    labels: opt.Labels,
    battery: opt.BatteryOptions,
    contingencies: opt.Contingencies,
    between: opt.MaybeBetween = None,
    policy: opt.Policy = opt.PolicyChoice.CLOSEST,
    key: opt.Key = None,
    save: opt.Save = None,
    alternatives: bool = flag("--alternatives", "Also try other routes and speeds."),
    return_between: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="T1 T2", help="Also book a return flight: both or neither."),
    ] = None,
    turnaround_s: Annotated[float, typer.Option(help="The least time before the return.")] = 0.0,
    priority: bool = flag("--priority", "Displace flights that have not launched."),
    flexible: bool = flag("--flexible", "Let a trade move it within its window."),
    trade: bool = flag("--trade", "If there is no slot, ask other USSs to give way."),
    queue: bool = flag("--queue", "If the authority is down, book when it is back."),
    file: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Book each row; other options are defaults.")
    ] = None,
    encoding: opt.Encoding = None,
    as_json: JsonFlag = False,
) -> None:
    """Book a flight and get its signed reservation. Exits with 1 if there is no safe time."""
    trip = replace(
        contingencies.on(labels.on(battery.on(asked.trip(between or NO_TIMES, able)))),
        policy=policy.value,
        alternatives=alternatives,
        priority=priority,
        flexible=flexible,
    )
    if file:
        from airlane_client.cli.batch import reserve_file

        if save or return_between or asked.lanes:
            raise InvalidInputError("--file does not go with --save, --return-between or --lanes")
        client = opt.connect(context)
        reserve_file(client, file, encoding, trip, key or "", queue, trade, as_json)
        return
    if between is None and asked.arrive_by is None:
        raise InvalidInputError("give the launch window as --between T1 T2, or a --file of flights")
    if save:
        check_writable(save)
    if return_between is None:
        flight = opt.connect(context).reserve(trip, key=key, queue=queue, trade=trade)
        tables.say_if_speed_raised(trip.filled().speed_mps, flight.legs)
        tables.show_flight(context, flight, as_json, save)
        return
    if asked.lanes or asked.speeds or trade:
        raise InvalidInputError("--return-between does not go with --lanes, --speeds or --trade")
    back = replace(
        trip,
        from_site=trip.to_site,
        to_site=trip.from_site,
        between=return_between,
        desired=None,
        policy="earliest",
        arrive_by=None,
        turnaround_s=turnaround_s,
    )
    out, home = opt.connect(context).reserve_all([trip, back], key=key, queue=queue)
    tables.say_if_speed_raised(trip.filled().speed_mps, out.legs + home.legs)
    if as_json:
        tables.say_booking_notice(out)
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
    tables.show_flight(context, flight, as_json, save)


@app.command()
def ready(
    context: typer.Context,
    flight_id: opt.FlightId,
    delay: Annotated[
        str, opt.text_option("90s", "How long until it is ready. [default: now]", "--in")
    ] = "0",
    on_pad: bool = flag("--on-pad", "It is cleared or overdue, but has not left its pad."),
    version: opt.Version = None,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Move a late flight to the next safe slot. Exits with 1 if it has none yet."""
    if save:
        check_writable(save)
    at_us = now_us() + round(duration_s(delay) * US_PER_S)
    flight = opt.connect(context).ready(flight_id, at_us, on_pad=on_pad, version=version)
    _show_moved(context, flight, as_json, save)


@app.command()
def accept(
    context: typer.Context,
    flight_id: opt.FlightId,
    save: opt.Save = None,
    as_json: JsonFlag = False,
) -> None:
    """Take the slot that a flight was offered after a closure or an edition, or exit with 1."""
    if save:
        check_writable(save)
    _show_moved(context, opt.connect(context).accept_offer(flight_id), as_json, save)


def _show_moved(context: typer.Context, flight: "Flight", as_json: bool, save: Path | None) -> None:
    tables.show_flight(context, flight, as_json, save)
    if not flight.legs:
        raise typer.Exit(EXIT_NO)


@app.command()
def cancel(
    context: typer.Context,
    flight_id: opt.FlightId,
    version: opt.Version = None,
    as_json: JsonFlag = False,
) -> None:
    """Cancel a flight before its launch time."""
    flight = opt.connect(context).cancel(flight_id, version=version)
    tables.show_flight(context, flight, as_json)
