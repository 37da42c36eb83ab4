"""A history as JSON, CSV and GeoJSON, and its statistics."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from airlane.v1.history_pb2 import FlightHistory, Path
from airlane_client.reports.tally import REFUSAL_WORDS, Tally
from airlane_core.encoding.wire import STATE_WORDS, to_plain
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin, cut_at_antimeridian
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time
from airlane_core.record.facts import is_late
from airlane_core.trust.reservation import Reservation
from airlane_core.trust.roots import Trust

Json = dict[str, Any]
# Where a spreadsheet would start a formula. Some split a line at semicolons, quoted or not.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
# What it would turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*(true|false|[$(]?\.?\d[\d\s.,:/e%)+-]*)\s*", re.IGNORECASE)


def state_of(flight: FlightHistory) -> str:
    return STATE_WORDS.get(flight.state, "unknown") if flight.state else "refused"


def summary_of(flight: FlightHistory) -> Json:
    """What fits in one row."""
    facts, is_refused = flight.facts, bool(flight.facts.refusal)
    whys = (it.why for it in reversed(flight.events) if it.why)
    return {
        "id": flight.id,
        "state": state_of(flight),
        **{
            it: getattr(flight, it)
            for it in ("operator", "aircraft", "purpose", "from_site", "to_site")
        },
        "stops": list(flight.stops),
        "desired_us": flight.desired_us,
        "launch_us": facts.span.start_us if facts.booked else None,
        "land_us": facts.span.end_us if facts.booked else None,
        "delay_s": facts.delay_us / US_PER_S if facts.HasField("delay_us") else None,
        "flown": facts.flown,
        "displaced": facts.displaced,
        "late": is_late(facts),
        "incident": facts.incident,
        "refusal": REFUSAL_WORDS.get(facts.refusal, "unknown") if is_refused else "",
        "refused_because": next(whys, "") if is_refused else "",
        "tracked_s": flight.tracked_us / US_PER_S,
        "conforming_share": flight.conforming_us / flight.tracked_us if flight.tracked_us else None,
    }


def json_of(flight: FlightHistory, trust: Trust, *, is_full: bool) -> Json:
    document = summary_of(flight)
    document["events"] = [
        {
            name: "" if it == "unspecified" and name != "why" else it
            for name, it in to_plain(event).items()
        }
        for event in flight.events
    ]
    if is_full:
        verified = (Reservation._verified(it, trust) for it in flight.reservations)
        document["reservations"] = [it._document() for it in verified]
        document["plans"] = [
            {
                "since_us": it.since_us,
                "reservation_version": it.reservation_version,
                "path": _points(it.path),
            }
            for it in flight.plans
        ]
        document["track"] = _points(flight.track)
    return document


def _points(path: Path) -> list[Json]:
    columns = {field.name: values for field, values in path.ListFields()}
    return [
        {
            name: round(it, 2) if isinstance(it, float) else it
            for name, it in zip(columns, row, strict=True)
        }
        for row in zip(*columns.values(), strict=True)
    ]


def statistics_of(flights: Sequence[FlightHistory]) -> list[Json]:
    """The whole, and then each operator, aircraft and launch site."""
    tallies: dict[tuple[int, str, str], Tally] = defaultdict(Tally)
    tallies[0, "all", ""] = Tally()
    for flight in flights:
        # Two operators may each have an aircraft of one name.
        aircraft = flight.aircraft and " of ".join(filter(None, (flight.aircraft, flight.operator)))
        groups = (
            ("all", ""),
            ("operator", flight.operator),
            ("aircraft", aircraft),
            ("site", flight.from_site),
        )
        for rank, group in enumerate(groups):
            tallies[rank, *group].add(flight.facts)
            tallies[rank, *group].add_tracking(flight.tracked_us, flight.conforming_us)
    return [
        {"by": by, "name": name, **it.figures()} for (_, by, name), it in sorted(tallies.items())
    ]


def csv_of(rows: Iterable[Json], columns: Iterable[str]) -> str:
    """Times are written as RFC 3339. Text that a spreadsheet would change starts with a `'`."""

    def cell(name: str, value: object) -> object:
        if name.endswith("_us") and isinstance(value, int):
            return format_time(value)
        if isinstance(value, dict):
            value = [f"{key} {it}" for key, it in value.items()]
        if isinstance(value, list):
            value = " | ".join(value)
        if isinstance(value, str):
            return f"'{value}" if _NOT_TEXT.fullmatch(value) else _FORMULA.sub(r"\1'", value)
        return value

    names = list(columns)
    writer = csv.writer(text := io.StringIO())
    writer.writerow(it.replace("_us", "_time") if it.endswith("_us") else it for it in names)
    writer.writerows([cell(name, row[name]) for name in names] for row in rows)
    return text.getvalue()


def geojson_of(flights: Iterable[FlightHistory], origin: Origin | None) -> Json:
    """Each flight's last plan, and its track. A flight with neither has no geometry."""
    if origin is None:
        raise InvalidInputError(
            "GeoJSON needs latitude and longitude, and the network has no origin"
        )
    features = []
    for flight in flights:
        paths = [("plan", it.path) for it in flight.plans[-1:]]
        paths += [("track", flight.track)] if flight.track.time_us else []
        for kind, path in paths or [("request", Path())]:
            properties = summary_of(flight) | {
                "kind": kind,
                "times": [format_time(it, "microseconds") for it in path.time_us],
                "heights_m": [round(it, 2) for it in path.height_m],
            }
            features.append(
                {"type": "Feature", "geometry": _geometry(path, origin), "properties": properties}
            )
    return {"type": "FeatureCollection", "features": features}


def _geometry(path: Path, origin: Origin) -> Json | None:
    degrees = map(origin.to_degrees, path.east_m, path.north_m)
    places = [(round(longitude, 7), round(latitude, 7), 0.0) for latitude, longitude in degrees]
    if len(places) < 2:
        return {"type": "Point", "coordinates": places[0][:2]} if places else None
    lines = [[places[0][:2]]]
    for ends in pairwise(places):
        for start, end in cut_at_antimeridian(*ends):
            if start[:2] != lines[-1][-1]:
                lines.append([start[:2]])
            lines[-1].append(end[:2])
    if len(lines := [it for it in lines if len(it) > 1]) == 1:
        return {"type": "LineString", "coordinates": lines[0]}
    return {"type": "MultiLineString", "coordinates": lines}
