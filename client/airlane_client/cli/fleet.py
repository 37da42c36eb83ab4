"""`airlane aircraft` and `airlane timetable`."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import airlane_client
from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_result,
    print_table,
)
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import duration_s, format_time, now_us
from airlane_core.model.weekdays import DAYS

if TYPE_CHECKING:
    from airlane.v1.fleet_pb2 import TimetableStatus
    from airlane_client import Aircraft, Client

Name = Annotated[str, typer.Argument(metavar="NAME", help="Its name.")]
_MISSES_SHOWN = 3

aircraft_app = new_app("Tell your node of your aircraft, so that it keeps their flights in order.")
timetable_app = new_app("Fly one trip again and again.")


def _print_aircraft(client: "Client", fleet: Sequence["Aircraft"]) -> None:
    names, now = {it.id: it.name or it.id for it in client.sites()}, now_us()
    rows = [
        (
            it.name,
            it.type_name,
            "-" if it.range_m is None else f"{it.range_m:,.0f}",
            f"{it.charge_s:g}",
            names.get(it.site_now, it.site_now) or ("flying" if it.free_us > now else "unknown"),
            names.get(it.last_site, it.last_site) or "unknown",
            format_time(it.free_us, "seconds") if it.free_us > now else "now",
            it.operator,
        )
        for it in fleet
    ]
    print_table(
        [
            "Aircraft",
            "Type",
            "Range (m)",
            "Charge (s)",
            "Now at",
            "Ends at",
            "Free from",
            "Operator",
        ],
        rows,
    )


@aircraft_app.command("set")
def set_aircraft(
    context: typer.Context,
    name: Name,
    at: Annotated[str, opt.text_option("SITE", "Where it is now; a new one needs this.")] = "",
    aircraft_type: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What it can do. This replaces its speeds and limits."),
    ] = None,
    range_m: opt.RangeM = None,
    endurance_s: opt.EnduranceS = None,
    charge_s: Annotated[
        float | None,
        typer.Option(metavar="S", help="Its least time on the ground between flights."),
    ] = None,
    operator: opt.Operator = "",
    as_json: JsonFlag = False,
) -> None:
    """Register an aircraft, or change one. What you leave out stays as it is."""
    kind = airlane_client.AircraftType.load(aircraft_type) if aircraft_type else None
    client = opt.connect(context)
    aircraft = client.set_aircraft(
        name,
        at=at,
        aircraft_type=kind,
        range_m=range_m,
        endurance_s=endurance_s,
        charge_s=charge_s,
        operator=operator,
    )
    if as_json:
        print_json(asdict(aircraft))
    else:
        _print_aircraft(client, [aircraft])


@aircraft_app.command("list")
def list_aircraft(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List the registered aircraft, and where each will be."""
    client = opt.connect(context)
    if as_json:
        print_json({"aircraft": list(map(asdict, client.aircraft()))})
    else:
        _print_aircraft(client, client.aircraft())


@aircraft_app.command("remove")
def remove_aircraft(
    context: typer.Context, name: Name, operator: opt.Operator = "", as_json: JsonFlag = False
) -> None:
    """Forget an aircraft. Its flights keep their slots."""
    opt.connect(context).remove_aircraft(name, operator=operator)
    message = f"removed the aircraft {name}"
    print_result(as_json, {"done": message}, message)


def _print_timetables(found: Sequence["TimetableStatus"]) -> None:
    rows = [
        (
            it.name,
            f"{it.every_s / 60:g} min",
            ",".join(DAYS[day - 1][:3] for day in it.weekdays),
            "-".join(f"{s // 3_600:02}:{s // 60 % 60:02}" for s in (it.first_s, it.last_s)),
            it.time_zone,
            format_time(status.booked_until_us, "seconds")
            if status.booked_until_us >= status.since_us
            else "none due yet",
            len(status.missed),
        )
        for status in found
        for it in [status.timetable]
    ]
    print_table(["Timetable", "Every", "Days", "Hours", "Zone", "Booked up to", "Missed"], rows)
    for status in found:
        for miss in status.missed[-_MISSES_SHOWN:]:
            print_line(f"{status.timetable.name}: missed {format_time(miss.due_us)}: {miss.cause}")


@timetable_app.command("set")
@with_option_groups
def set_timetable(
    context: typer.Context,
    name: Name,
    *,
    every: Annotated[str, typer.Option(metavar="20m", help="The time between launches.")],
    zone: Annotated[
        str, typer.Option(metavar="NAME", help="The time zone, such as Europe/Vienna.")
    ],
    days: Annotated[str, typer.Option(help="Such as weekdays, mon-sat or mon,wed,fri.")] = "daily",
    hours: Annotated[
        tuple[str, str],
        typer.Option(metavar="FIRST LAST", help="The first and last launch of a day."),
    ] = ("00:00", "23:59"),
    slack: Annotated[
        str | None, typer.Option(metavar="5m", help="How late a launch may be. [default: 5m]")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="T", help="When it ends.")] = None,
    from_site: opt.FromSite = "",
    stops: opt.StopOptions,
    one_way: bool = flag("--one-way", "End at --to, and do not come back."),
    able: opt.AircraftOptions,
    battery: opt.BatteryOptions,
    labels: opt.Labels,
    contingencies: opt.Contingencies,
    as_json: JsonFlag = False,
) -> None:
    """Start a timetable of deliveries, or replace the one of that name and its flights."""
    trip = contingencies.on(labels.on(battery.on(stops.on(able.trip(from_site)))))
    if one_way:
        if not stops.to or stops != opt.StopOptions(stops.to[:1]):
            raise InvalidInputError("--one-way takes one --to, and no hover, stay or --end-at")
        trip = replace(trip, stops=(), to_site=stops.to[0])
    status = opt.connect(context).set_timetable(
        name,
        trip,
        every_s=duration_s(every),
        time_zone=zone,
        days=days,
        hours=hours,
        slack_s=None if slack is None else duration_s(slack),
        until=until,
    )
    if as_json:
        print_json(tables.to_plain(status))
    else:
        _print_timetables([status])


@timetable_app.command("list")
def list_timetables(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List the timetables, and the launches that they have missed."""
    found = opt.connect(context).timetables()
    if as_json:
        print_json({"timetables": list(map(tables.to_plain, found))})
    else:
        _print_timetables(found)


@timetable_app.command("stop")
def stop_timetable(
    context: typer.Context, name: Name, operator: opt.Operator = "", as_json: JsonFlag = False
) -> None:
    """Stop a timetable, and cancel those of its flights that have not been cleared."""
    opt.connect(context).stop_timetable(name, operator=operator)
    message = f"stopped the timetable {name}"
    print_result(as_json, {"done": message}, message)
