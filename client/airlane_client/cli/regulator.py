"""`airlane regulator`."""

from pathlib import Path
from typing import Annotated

import typer

import airlane_client
from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_client.cli.checking import audit_flights
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_table,
    say,
)
from airlane_core.display.waiting import waiting
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Window
from airlane_core.model.times import PROOF_TIMEOUT_S, format_time, now_us, to_us

Reason = Annotated[str, opt.text_option("TEXT", "Why you ask. The members concerned can read it.")]

app = new_app("Look into the authority's record; needs a regulator's profile.")


def _connect(context: typer.Context) -> "airlane_client.RegulatorClient":
    client = airlane_client.RegulatorClient(opt.profile_path(context), timeout_s=PROOF_TIMEOUT_S)
    return context.with_resource(client)


def _period(between: tuple[str, str]) -> Window:
    now = now_us()
    return Window(*(to_us(it, now) for it in between))


@app.command()
def who(
    context: typer.Context,
    at: Annotated[str, typer.Option(metavar="LAT,LON", help="The place.")],
    between: opt.Between,
    radius_m: Annotated[float, typer.Option(metavar="M", help="How near, on the map.")] = 100.0,
    metres: bool = flag("--metres", "The place is in the network's east and north."),
    reason: Reason = "",
    as_json: JsonFlag = False,
) -> None:
    """Name the USS of each flight near a place, and a reference that only it can resolve."""
    if len(place := opt.numbers(at, "--at")) != 2:
        raise InvalidInputError(f"--at takes two numbers, as in 48.2082,16.3738, not {at!r:.60}")
    period = _period(between)
    found = _connect(context).who(
        (place[0], place[1]), between=period, radius_m=radius_m, metres=metres, reason=reason
    )
    plain = list(map(tables.to_plain, found.sightings))
    if found.kept_since_us > period.start_us:
        say(
            f"warning: the authority's record is whole only from {format_time(found.kept_since_us)}"
        )
    if as_json:
        print_json({"flights": plain, "kept_since_us": found.kept_since_us})
    elif not plain:
        print_line("No flight was planned or reported there.")
    else:
        rows = (
            (
                *(it["uss"], it["reference"], format_time(it["time_us"], "seconds")),
                *(f"{it['distance_m']:.0f}", f"{it['height_m']:.0f}", it["basis"]),
            )
            for it in plain
        )
        print_table(["USS", "Reference", "Nearest at", "Distance (m)", "Height (m)", "Basis"], rows)


@app.command()
def audit(context: typer.Context, reason: Reason = "", as_json: JsonFlag = False) -> None:
    """Check every flight's path against the others and the log. Exits with 1 on a fault."""
    client = _connect(context)
    audit_flights(lambda: client.audit(reason=reason), as_json)


@app.command()
def report(
    context: typer.Context,
    between: opt.Between,
    out: Annotated[Path, typer.Option(metavar="FILE", dir_okay=False, help="The page.")] = Path(
        "report.html"
    ),
    population: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A GeoTIFF of the people in each cell.")
    ] = None,
    reason: Reason = "",
    as_json: JsonFlag = False,
) -> None:
    """Write one page on a period: members' traffic, incidents, overflights and collision risk."""
    from airlane_client.reports import period_page, tally
    from airlane_client.reports.period import report_on

    opt.check_page(out)
    client, period = _connect(context), _period(between)
    with waiting("reading the period"):
        found = report_on(client, period, reason, population)
    period_page.write_period_page(found, out)
    if as_json:
        print_json(found.figures)
    else:
        rows = [*found.figures["members"].items(), ("All", found.figures["all"])]
        print_table(["Member", *tally.HEADINGS], ([name, *tally.cells(it)] for name, it in rows))
    for warning in period_page.warnings_about(found.figures):
        say(f"warning: {warning}")
    say(f"wrote {out}")
