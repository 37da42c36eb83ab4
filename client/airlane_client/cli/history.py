"""`airlane history`, `incident` and `lookups`."""

import json
import sys
from dataclasses import asdict, dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_client.cli.sites import sites_called
from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_result,
    print_table,
    printable,
    say,
)
from airlane_core.encoding.files import check_writable, write_file
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import PROOF_TIMEOUT_S, format_time

if TYPE_CHECKING:
    from airlane.v1.history_pb2 import FlightHistory, ListHistoryResponse
    from airlane.v1.record_pb2 import Lookup
    from airlane_core.model.geography import Origin
    from airlane_core.trust.roots import Trust

app = new_app("")
_NEAR_NOW, _LAST_MONTHS = ("now-1d", "now+1d"), ("now-90d", "now+1d")


class Format(StrEnum):
    CSV = "csv"
    JSON = "json"
    GEOJSON = "geojson"


@dataclass(frozen=True, slots=True)
class Filters:
    operator: Annotated[str, opt.text_option("TEXT", "Only this operator's flights.")] = ""
    aircraft: Annotated[str, opt.text_option("TEXT", "Only this aircraft's.")] = ""
    site: Annotated[str, opt.text_option("SITE", "Only those that leave, reach or stop at it.")] = (
        ""
    )
    only: Annotated[
        str, opt.text_option("WORD", "A state, or one of refused, flown, late and incident.")
    ] = ""
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after so many.")] = (
        None
    )
    after: Annotated[str, opt.text_option("TOKEN", "Go on from where --limit stopped.")] = ""


@app.command()
@with_option_groups
def history(
    context: typer.Context,
    flight_id: Annotated[
        str,
        typer.Argument(
            metavar="[ID]", help="A flight, or a regulator's reference.", show_default=False
        ),
    ] = "",
    between: opt.MaybeBetween = None,
    *,
    filters: Filters,
    stats: bool = flag("--stats", "Give statistics by operator, aircraft and launch site."),
    full: bool = flag("--full", "In JSON, add reservations, plans and tracks, as an ID does."),
    file_format: Annotated[
        Format | None,
        typer.Option("--format", case_sensitive=False, help="[default: by the ending of --out]"),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", dir_okay=False, help="Write a file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List flights and refused requests, by default from a day ago to a day ahead."""
    chosen = _format_of(file_format, out, as_json)
    if stats and chosen is Format.GEOJSON:
        raise InvalidInputError("statistics have no geometry; write them as CSV or JSON")
    is_full = (full or bool(flight_id)) and chosen is Format.JSON and not stats
    client = opt.connect(context)
    found = client.history(
        flight_id,
        between=between or (None if flight_id else _NEAR_NOW),
        with_reservations=is_full,
        with_paths=is_full or chosen is Format.GEOJSON,
        **asdict(filters),
    )
    # One that has been removed may still be in the history.
    if filters.site and not found.flights and not sites_called(filters.site, client.sites()):
        raise InvalidInputError(
            f"there is no site {filters.site!r:.60}; `airlane sites` lists them"
        )
    if chosen is None:
        _show(found, stats=stats, is_one=bool(flight_id))
    elif out:
        text = _text_of(found, chosen, client.profile.trust, stats=stats, is_full=is_full)
        # With the mark, a spreadsheet reads a CSV file as UTF-8.
        write_file(out, "\ufeff" * (chosen is Format.CSV) + text, private=True)
        result = {
            "file": str(out),
            "flights": len(found.flights),
            "next": found.next_page_token or None,
        }
        print_result(as_json, result, f"Wrote {out}. Flights and requests: {len(found.flights):,}.")
    else:
        text = _text_of(found, chosen, client.profile.trust, stats=stats, is_full=is_full)
        sys.stdout.write("".join(map(_harmless, text)) if sys.stdout.isatty() else text)
    if found.next_page_token:
        say(f"there may be more; to go on, add --after '{found.next_page_token}'")


def _harmless(char: str) -> str:
    return char if char in "\r\n" else printable(char)


def _format_of(named: Format | None, out: Path | None, as_json: bool) -> Format | None:
    if not out:
        if as_json and named is Format.CSV:
            raise InvalidInputError("give --json or --format csv, not both, or else add --out")
        return named or (Format.JSON if as_json else None)
    check_writable(out)
    if not named and out.suffix.lower()[1:] not in list(Format):
        raise InvalidInputError(f"{out} must end in .csv, .json or .geojson, or else give --format")
    return named or Format(out.suffix.lower()[1:])


def _text_of(
    found: "ListHistoryResponse", chosen: Format, trust: "Trust", *, stats: bool, is_full: bool
) -> str:
    from airlane.v1.history_pb2 import FlightHistory
    from airlane_client.reports import history_files as files
    from airlane_core.encoding.wire import origin_of

    flights = found.flights
    if chosen is Format.CSV:
        rows = files.statistics_of(flights) if stats else list(map(files.summary_of, flights))
        return files.csv_of(rows, rows[0] if stats else files.summary_of(FlightHistory()))
    document: dict[str, Any]
    if chosen is Format.GEOJSON:
        document = files.geojson_of(flights, origin_of(found))
    elif stats:
        document = {"statistics": files.statistics_of(flights)}
    else:
        document = {"flights": [files.json_of(it, trust, is_full=is_full) for it in flights]}
        document["origin"] = (origin := origin_of(found)) and asdict(origin)
    if chosen is Format.JSON:
        document["next"] = found.next_page_token or None
    return json.dumps(document, allow_nan=False) + "\n"


def _show(found: "ListHistoryResponse", *, stats: bool, is_one: bool) -> None:
    from airlane_client.reports import history_files, tally

    if stats:
        figures = history_files.statistics_of(found.flights)
        rows = (
            [it["by"], it["name"], *tally.cells(it)]
            for it in figures
            if it["name"] or it["by"] == "all"
        )
        print_table(["By", "Name", *tally.HEADINGS], rows)
    elif not found.flights:
        print_line("No flight matches.")
    else:
        headings = (
            "Id",
            "State",
            "Launch",
            "Route",
            "Operator",
            "Aircraft",
            "Delay (s)",
            "Conforming",
            "Note",
        )
        print_table(headings, map(_row, found.flights))
    if is_one and found.flights and not stats:
        print_line("")
        events = (
            (format_time(it.time_us, "seconds"), it.actor, it.what, it.why)
            for it in found.flights[0].events
        )
        print_table(["Time", "Who", "What", "Why"], events)


def _row(flight: "FlightHistory") -> list[str]:
    from airlane_client.reports.history_files import summary_of

    it = summary_of(flight)
    return [
        it["id"],
        it["state"],
        format_time(flight.facts.span.start_us, "seconds"),
        " > ".join(filter(None, (it["from_site"], *it["stops"], it["to_site"]))),
        it["operator"],
        it["aircraft"],
        "" if it["delay_s"] is None else f"{it['delay_s']:.0f}",
        "" if it["conforming_share"] is None else f"{it['conforming_share']:.1%}",
        it["refusal"].replace("_", " ") or "incident" * it["incident"],
    ]


@app.command()
def incident(
    context: typer.Context,
    flight_id: opt.FlightId,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, help="[default: incident-ID.json]"),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Pack a flight's record into a signed file, and write its page beside that."""
    from airlane_client.reports.incident_page import write_incident_page

    if out and out.suffix.lower() == ".html":
        raise InvalidInputError(
            f"{out} is the name for its page; give --out a name that ends in .json"
        )
    out = out or Path(f"incident-{Path(flight_id).name}.json")
    if (page := out.with_suffix(".html")).exists() and not out.exists():
        raise InvalidInputError(f"its page would replace {page}; give --out another name")
    packed = opt.connect(context, PROOF_TIMEOUT_S).incident(flight_id)
    packed.save(out)
    try:
        write_incident_page(packed, page)
    except InvalidInputError as error:
        raise InvalidInputError(f"wrote {out}, but not its page: {error}") from None
    text = f"Wrote {out}, signed by {packed.statement.uss}, and its page {page}."
    print_result(as_json, {"file": str(out), "page": str(page)}, text)


@app.command()
def lookups(
    context: typer.Context, between: opt.MaybeBetween = None, as_json: JsonFlag = False
) -> None:
    """List what regulators have asked about your USS, by default in the last 90 days."""
    from airlane_core.encoding.wire import origin_of

    found = opt.connect(context).lookups(between=between or _LAST_MONTHS)
    plain = list(map(tables.to_plain, found.lookups))
    if as_json:
        print_json({"lookups": plain})
    elif not plain:
        print_line("No regulator has asked about your USS.")
    else:
        rows = (
            (
                format_time(it.time_us, "seconds"),
                it.regulator,
                words["kind"],
                _about(it, origin_of(found)),
                it.reason,
            )
            for it, words in zip(found.lookups, plain, strict=True)
        )
        print_table(["Time", "Regulator", "Look-up", "About", "Reason"], rows)


def _about(lookup: "Lookup", origin: "Origin | None") -> str:
    if not lookup.HasField("period"):
        return "every reservation"
    text = " to ".join(
        format_time(it, "seconds") for it in (lookup.period.start_us, lookup.period.end_us)
    )
    if lookup.HasField("vicinity"):
        near = lookup.vicinity
        place = (
            "{:.6f},{:.6f}".format(*origin.to_degrees(near.east_m, near.north_m))
            if origin
            else f"east {near.east_m:g}, north {near.north_m:g}"
        )
        text += f", within {near.radius_m:g} m of {place}: {' '.join(lookup.flight_ids)}"
    return text
