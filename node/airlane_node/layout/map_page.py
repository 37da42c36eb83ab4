"""A network on one offline page: its map, what was dropped and why, and the proof's verdict."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import shapely

from airlane_core.display import charts
from airlane_core.display.charts import Json, Polyline
from airlane_core.display.page import Page
from airlane_node.airspace.network import Network
from airlane_node.airspace.proof import Failure, find_failures
from airlane_node.survey.record import REASONS, Survey, percent

_MOST_FAILURES_LISTED = 10
_MOST_FAILURES_DRAWN = 2_000
_MOST_SITES_LABELLED = 100
_LANE_COLOURS = "#4fae9a", "#4b5866", charts.BLUE
_RETIRING_COLOUR = "#c9a227"
_DROPPED_COLOURS = {
    "no_fly": charts.RED,
    "unreachable": "#8e44ad",
    "no_room": "#d6409f",
    "not_needed": "#e3e6ea",
}


def page_with_verdict(network: Network, title: str) -> tuple[Page, list[Failure]]:
    page, failures = Page(title), find_failures(network)
    separation = f"{network.rules.separation_m:g} m"
    page.verdict(
        f"Unsafe: the proof of {separation} separation fails in {len(failures):,} places."
        if failures
        else f"Proven: aircraft that keep the headway stay {separation} apart.",
        good=not failures,
        details=map(str, failures[:_MOST_FAILURES_LISTED]),
    )
    return page, failures


def map_page(network: Network, survey: Survey, title: str) -> Page:
    page, failures = page_with_verdict(network, title)
    page.tiles(_headlines(network, survey))
    page.note("Seen from above, north up. Drag to zoom in; click a layer's name to hide it.")
    east_m, north_m = _view(network, survey)
    page.charts(
        map=charts.figure(
            [_sites(network), *([failure_marks(failures)] if failures else [])],
            shapes=[*zone_layers(survey), *_dropped(survey), *_lanes(network)],
            height=820,
            showlegend=True,
            xaxis=charts.axis("East (m)", range=east_m, showgrid=False),
            yaxis=charts.axis("North (m)", range=north_m, showgrid=False, scaleanchor="x"),
        )
    )
    if survey.dropped:
        page.heading("Streets with no lane within 50 m")
        page.table(
            ["Why", "Length"],
            ([REASONS.get(d.reason, d.reason), f"{d.length_m:,.0f} m"] for d in survey.dropped),
        )
    if any(site.name for site in network.sites.values()):
        page.heading("Sites")
        page.table(["Id", "Name"], ([site.id, site.name] for site in network.sites.values()))
    return page


def _headlines(network: Network, survey: Survey) -> Iterator[tuple[str, str]]:
    yield f"{len(network.lanes):,}", "lanes"
    yield f"{sum(network.length_m.values()) / 1000:,.1f} km", "of lanes"
    yield f"{len(network.sites):,}", "sites"
    if survey.coverage is not None:
        yield f"{survey.streets_m / 1000:,.1f} km", "of streets"
        yield percent(survey.coverage), "within 50 m of a lane"


def path_layer(name: str, lines: Iterable[Polyline], colour: str, width: float) -> Json:
    """One SVG path. A trace would make a path of each line, too slow for a city."""
    path = "".join("M" + "L".join(f"{x:.2f},{y:.2f}" for x, y in line) for line in lines)
    return {
        "type": "path",
        "path": path,
        "name": name,
        "showlegend": True,
        "layer": "below",
        "opacity": 1,
        "line": {"color": colour, "width": width},
    }


def _lanes(network: Network) -> Iterator[Json]:
    """In three bands of height above the ground, and then those that are retiring."""
    flown = []
    for lane in network.lanes.values():
        start, end = network.junctions[lane.start], network.junctions[lane.end]
        if start.point[:2] != end.point[:2]:
            flown.append((lane, (start.up_m + end.up_m) / 2, (start.point[:2], end.point[:2])))
    heights_m = [up_m for _, up_m, _ in flown] or [0]
    low_m, high_m = np.linspace(min(heights_m), max(heights_m), 4)[1:3].round()
    names = (
        f"lanes below {low_m:g} m",
        f"lanes at {low_m:g} to {high_m:g} m",
        f"lanes above {high_m:g} m",
    )
    colours = dict(zip(names, _LANE_COLOURS, strict=True)) | {"retiring lanes": _RETIRING_COLOUR}
    groups: dict[str, list[Polyline]] = defaultdict(list)
    for lane, up_m, line in flown:
        band = names[int(up_m >= low_m) + int(up_m > high_m)]
        groups["retiring lanes" if lane.retiring else band].append(line)
    width = 1.5 if len(flown) < 3_000 else 1.0 if len(flown) < 30_000 else 0.5
    yield from (path_layer(it, groups[it], colours[it], width) for it in colours if it in groups)


def outline_of(shape: shapely.Geometry) -> Polyline:
    return [(x, y) for x, y in shapely.get_coordinates(shape).tolist()]


def zone_layers(survey: Survey) -> Iterator[Json]:
    if survey.zones:
        rings = shapely.get_rings(shapely.orient_polygons([zone.shape for zone in survey.zones]))
        fill = {"fillcolor": charts.tint(charts.RED, 0.15), "fillrule": "nonzero"}
        yield path_layer("no-fly zones", map(outline_of, rings), charts.RED, 0.5) | fill


def _dropped(survey: Survey) -> Iterator[Json]:
    for part in survey.dropped:
        name = charts.label(f"dropped: {REASONS.get(part.reason, part.reason)}")
        colour = _DROPPED_COLOURS.get(part.reason, "#8c5a2b")
        yield path_layer(name, map(outline_of, part.lines), colour, 2.5)


def _view(network: Network, survey: Survey) -> list[list[float]]:
    """The east and north ranges of lanes and streets; a zone may be far larger than the city."""
    lines = np.array([line for part in survey.dropped for line in part.lines], dtype=object)
    places = [junction.point[:2] for junction in network.junctions.values()]
    points = np.vstack([places, shapely.get_coordinates(lines)])
    margin_m = 0.04 * np.ptp(points, axis=0).max() + network.rules.separation_m
    return [[axis.min() - margin_m, axis.max() + margin_m] for axis in points.T]


def _sites(network: Network) -> Json:
    sites = list(network.sites.values())
    pads = [network.junctions[site.launch].point[:2] for site in sites]
    few = len(sites) <= _MOST_SITES_LABELLED
    hover = (f"{site.id} {site.name}".strip() for site in sites)
    return charts.markers("sites", pads, hover, size=9 if few else 5, color=charts.ORANGE) | {
        "mode": "markers+text" if few else "markers",
        "text": [charts.site_label(site.name or site.id) for site in sites],
        "textposition": "top right",
        "textfont": {"size": 12, "weight": 600, "shadow": "0 0 3px #fff, 0 0 3px #fff"},
    }


def failure_marks(failures: Sequence[Failure]) -> Json:
    drawn = failures[:_MOST_FAILURES_DRAWN]
    places = [failure.where[:2] for failure in drawn]
    name = "failures of the proof"
    return charts.markers(name, places, drawn, symbol="x", size=10, color=charts.RED)
