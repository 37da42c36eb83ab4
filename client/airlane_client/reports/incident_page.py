"""An incident file as a page."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path

from airlane.v1 import history_pb2
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE, Block
from airlane.v1.reservation_pb2 import BookingState
from airlane_client.reports.history_files import state_of
from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page, utc_text
from airlane_core.encoding.wire import enum_words, origin_of
from airlane_core.model.legs import US_PER_S
from airlane_core.record.incident_file import IncidentFile

_PURPLE = "#7b3fa0"
_MARGIN_M = 150


def write_incident_page(incident: IncidentFile, path: Path) -> None:
    statement, flight = incident.statement, incident.statement.flight
    page = Page(f"Incident file of flight {flight.id}")
    page.note(
        f"Signed by the node of {statement.uss} at {utc_text(statement.signed_us)}. The "
        "reservations are the authority's word, and the rest is that node's. This page is only a "
        "view: to be sure of it, make it again from the file, with airlane verify FILE --page PAGE."
    )
    if incident.is_certificate_revoked:
        page.verdict("The node's certificate has since been revoked", good=False)
    share = f"{flight.conforming_us / flight.tracked_us:.1%}" if flight.tracked_us else "none"
    worst_m = max(flight.track.deviation_m, default=None)
    page.tiles(
        [
            (state_of(flight), "state"),
            (f"{len(flight.track.time_us):,}", "positions"),
            (share, "of its tracked time conformed"),
            ("none" if worst_m is None else f"{worst_m:,.1f} m", "greatest deviation"),
        ]
    )
    route = " to ".join(filter(None, (flight.from_site, *flight.stops, flight.to_site)))
    page.table(
        ["Operator", "Aircraft", "Purpose", "Route"],
        [[flight.operator, flight.aircraft, flight.purpose, route]],
    )
    if flight.plans or flight.track.time_us:
        page.heading("Plan and track")
        tolerance_m = statement.rules.position_tolerance_m
        page.charts(
            heights=_heights(flight), deviation=_deviation(flight, tolerance_m), map=_map(statement)
        )
    page.heading("Events")
    page.table(
        ["Time", "Who", "What", "Why"],
        ([utc_text(it.time_us), it.actor, it.what, it.why] for it in flight.events),
    )
    page.heading("Signed reservations")
    states = enum_words(BookingState)
    page.table(
        ["Signed", "Version", "State", "Legs", "Lands"],
        (
            [
                utc_text(signed.signed_us),
                it.version,
                states.get(it.state, "unknown").replace("_", " "),
                len(it.legs.lane),
                utc_text(it.legs.exit_us[-1]) if it.legs.exit_us else "",
            ]
            for signed, it in zip(flight.reservations, incident.reservations, strict=True)
        ),
    )
    page.heading("Closures and other traffic within 1 km")
    if statement.blocks:
        page.table(
            ["Kind", "Name or reason", "Source", "From", "Until"], _block_rows(statement.blocks)
        )
    else:
        page.note("The node knew of none.")
    page.write(path)


def _by_id(blocks: Iterable[Block]) -> list[list[Block]]:
    return [list(it) for _, it in groupby(sorted(blocks, key=lambda it: it.id), lambda it: it.id)]


def _block_rows(blocks: Iterable[Block]) -> Iterable[Sequence[str]]:
    for same in _by_id(blocks):
        kind = "closure" if same[0].kind == BLOCK_KIND_CLOSURE else "other traffic"
        times_us = same[0].period.start_us, same[-1].period.end_us
        yield kind, same[0].reason, same[0].source or "administrator", *map(utc_text, times_us)


def _places(path: history_pb2.Path) -> list[tuple[float, float]]:
    return list(zip(path.east_m, path.north_m, strict=True))


def _map(statement: history_pb2.IncidentStatement) -> Json:
    flight, blocks, track = statement.flight, statement.blocks, statement.flight.track
    outlines = [
        list(zip(it.east_m, it.north_m, strict=True)) for block in blocks for it in block.areas
    ]
    lanes = [list(zip(it.east_m, it.north_m, strict=True)) for it in statement.closed_lanes]
    outsiders = [
        [(it.movements[0].ends_m[0], it.movements[0].ends_m[1]) for it in same]
        + [(same[-1].movements[-1].ends_m[3], same[-1].movements[-1].ends_m[4])]
        for same in _by_id(it for it in blocks if it.movements)
    ]
    plans = [_places(it.path) for it in flight.plans]
    traces = [
        charts.areas("Closed", outlines, _PURPLE, 0.2),
        charts.lines("Closed lanes", lanes, _PURPLE, width=5),
        charts.lines("Other traffic", outsiders, charts.RED, dash="dash"),
        charts.lines("Earlier plans", plans[:-1], charts.GREY, dash="dot"),
        charts.lines("Last plan", plans[-1:], charts.BLUE, width=2),
    ]
    for name, colour, verdict in (
        ("Conforming", charts.GREEN, True),
        ("Off plan", charts.ORANGE, False),
    ):
        rows = zip(_places(track), track.time_us, track.conforming, strict=True)
        chosen = [(place, utc_text(time_us)) for place, time_us, it in rows if it == verdict]
        traces.append(
            charts.markers(
                name, [it for it, _ in chosen], (it for _, it in chosen), color=colour, size=5
            )
        )
    east_m, north_m = zip(*_places(track), *(it for plan in plans for it in plan), strict=True)
    origin = origin_of(statement)
    of = f" of {origin.latitude_deg:.5f}, {origin.longitude_deg:.5f}" if origin else ""
    return charts.figure(
        (it for it in traces if it["x"]),
        height=560,
        showlegend=True,
        xaxis=charts.axis(
            f"Metres east{of}", range=[min(east_m) - _MARGIN_M, max(east_m) + _MARGIN_M]
        ),
        yaxis=charts.axis(
            "Metres north",
            scaleanchor="x",
            range=[min(north_m) - _MARGIN_M, max(north_m) + _MARGIN_M],
        ),
    )


def _over_time(
    flight: history_pb2.FlightHistory, path: history_pb2.Path, values: Iterable[float]
) -> charts.Polyline:
    times_s = ((it - flight.facts.span.start_us) / US_PER_S for it in path.time_us)
    return list(zip(times_s, values, strict=True))


def _heights(flight: history_pb2.FlightHistory) -> Json:
    plans = [_over_time(flight, it.path, it.path.height_m) for it in flight.plans[-1:]]
    track = _over_time(flight, flight.track, flight.track.height_m)
    return charts.figure(
        [
            charts.lines("Last plan", plans, charts.BLUE),
            charts.lines("Track", [track], charts.GREEN),
        ],
        xaxis=charts.axis("Seconds from launch"),
        yaxis=charts.axis("Height (m)"),
    )


def _deviation(flight: history_pb2.FlightHistory, tolerance_m: float) -> Json:
    track = _over_time(flight, flight.track, flight.track.deviation_m)
    traces = [charts.lines("Deviation", [track], charts.ORANGE)]
    if track and tolerance_m:
        limit = [(track[0][0], tolerance_m), (track[-1][0], tolerance_m)]
        traces.append(charts.lines("Tolerance", [limit], charts.GREY, dash="dash"))
    return charts.figure(
        traces,
        xaxis=charts.axis("Seconds from launch"),
        yaxis=charts.axis("Deviation (m)", rangemode="tozero"),
    )
