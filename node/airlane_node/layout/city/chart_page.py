"""A city network on one offline page, drawn as a chart of its airways."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from statistics import median
from typing import Any

import numpy as np
import shapely

from airlane_core.display import charts
from airlane_core.display.charts import Json, Polyline
from airlane_core.display.page import Page
from airlane_node.airspace.network import Lane, Network, Site
from airlane_node.layout.city.levels import FAMILIES
from airlane_node.layout.map_page import (
    failure_marks,
    outline_of,
    page_with_verdict,
    path_layer,
    zone_layers,
)
from airlane_node.survey.ground import BUILDING_CLEARANCE_M
from airlane_node.survey.landmarks import avoided_and_crossed
from airlane_node.survey.record import Survey
from airlane_node.survey.zones import polygons_in

_COLOURS = dict(zip(FAMILIES, (charts.BLUE, charts.GREEN, "#9a4fb5"), strict=True))
_OTHER, _OTHER_COLOUR = "", "#4b5866"
_LANDMARK_COLOUR, _SPOT_COLOUR = "#c9a227", "#17753f"
_LANE_ID = re.compile(rf"(?P<family>[{FAMILIES}])\d+-\d+")
_HEADINGS = "east and west", "north-east and south-west", "north-west and south-east"
_MOST_SITES_LABELLED = 60
_ARROWS_ACROSS = 12
# A browser pans smoothly with this many corners in a layer.
_MOST_CORNERS = 30_000


def chart_page(network: Network, survey: Survey, title: str) -> Page:
    page, failures = page_with_verdict(network, title)
    page.tiles(_headlines(network, survey))
    page.note(
        "Seen from above, north up. Airways are one-way, and neighbours run opposite ways. Heights "
        "are above the ground. Drag to zoom in; click a layer's name to hide it."
    )
    figure = chart_figure(network, survey)
    figure["data"] += [failure_marks(failures)] if failures else []
    page.charts(map=figure)
    _add_tables(page, network, survey, _families(network))
    return page


def chart_figure(network: Network, survey: Survey, *, is_bare: bool = False) -> Json:
    """A bare chart has the ground alone, for a caller to draw on."""
    families = _families(network)
    places = [it.point[:2] for it in network.junctions.values()]
    points = np.vstack([places, shapely.get_coordinates(survey.area)])
    span_m = float(np.ptp(points, axis=0).max())
    east_m, north_m = ([it.min() - span_m / 40, it.max() + span_m / 40] for it in points.T)
    lowest_m = min(_level_m(network, lanes) for lanes in families.values())
    marks = chain(
        _airway_names(network, families),
        _landmark_names(survey),
        _vertiports(network),
        _spots(network),
    )
    airways = _airways(network, families, span_m)
    return charts.figure(
        () if is_bare else marks,
        shapes=[*_ground(survey, lowest_m), *(() if is_bare else airways)],
        height=1_000,
        showlegend=True,
        xaxis=charts.axis("East (m)", range=east_m, showgrid=False),
        yaxis=charts.axis("North (m)", range=north_m, showgrid=False, scaleanchor="x"),
    )


def _families(network: Network) -> dict[str, list[Lane]]:
    families: dict[str, list[Lane]] = defaultdict(list)
    for lane in network.lanes.values():
        found = _LANE_ID.fullmatch(lane.id)
        families[found["family"] if found and not lane.retiring else _OTHER].append(lane)
    return families


def _headlines(network: Network, survey: Survey) -> Iterator[tuple[str, str]]:
    if survey.area is not None:
        yield f"{survey.area.area / 1e6:,.1f} km²", "of airspace"
    yield f"{sum(network.length_m.values()) / 1000:,.0f} km", "of airways"
    yield f"{len(network.sites):,}", "vertiports"
    yield f"{len({*network.launch_junctions, *network.land_junctions}):,}", "pads"
    if network.chart and (spots := network.chart.packed.spots):
        yield f"{len(spots):,}", "emergency spots"
    if survey.unserved:
        yield f"{len(survey.unserved):,}", "not served"


def _level_m(network: Network, lanes: list[Lane]) -> float:
    return median(network.junctions[it.start].up_m for it in lanes)


def _level(network: Network, lanes: list[Lane]) -> str:
    return f"{'about ' * network.has_terrain}{_level_m(network, lanes):.0f} m"


def _filled(name: str, shapes: Any, colour: str, fill: str, width: float = 0) -> Iterator[Json]:
    polygons, tolerance_m = np.array(polygons_in(shapes), object), 1.0
    while len(polygons):
        polygons = shapely.simplify(polygons, tolerance_m)
        if shapely.get_num_coordinates(polygons).sum() <= _MOST_CORNERS:
            rings = shapely.get_rings(shapely.orient_polygons(polygons))
            layer = path_layer(name, map(outline_of, rings), colour, width)
            yield layer | {"fillcolor": fill, "fillrule": "nonzero"}
            return
        tolerance_m *= 2
        polygons = polygons[shapely.area(polygons) > tolerance_m**2]


def _ground(survey: Survey, lowest_m: float) -> Iterator[Json]:
    if survey.area is not None:
        yield from _filled("area", survey.area, charts.GREY, "#fbfaf6", 1.5)
    if survey.street_lines_m:
        lines = (list(zip(it[::2], it[1::2], strict=True)) for it in survey.street_lines_m)
        yield path_layer("streets", lines, "#dcd9d0", 0.8)
    if buildings := survey.buildings:
        is_tall = buildings.heights_m + BUILDING_CLEARANCE_M > lowest_m
        yield from _filled("buildings", buildings.footprints[~is_tall], charts.GREY, "#dddbd5")
        yield from _filled("tall buildings", buildings.footprints[is_tall], charts.GREY, "#7d7a73")
    kept_off = np.array([it.shape for it in survey.landmarks if not it.is_no_fly], object)
    tint = charts.tint(_LANDMARK_COLOUR, 0.3)
    yield from _filled("places kept off", kept_off, _LANDMARK_COLOUR, tint, 0.8)
    yield from zone_layers(survey)


def _airways(network: Network, families: dict[str, list[Lane]], span_m: float) -> Iterator[Json]:
    size_m = 12 + span_m / 350
    for family, lanes in sorted(families.items()):
        # Joined and with no junctions on the straights, for a browser's sake.
        joined = shapely.line_merge(
            shapely.MultiLineString([[it[:2] for it in network.ends(lane.id)] for lane in lanes])
        )
        lines: list[Polyline] = list(map(outline_of, shapely.get_parts(joined.simplify(0.1))))
        since_arrow_m = 0.0
        for lane in lanes:
            start, end = (complex(*it[:2]) for it in network.ends(lane.id))
            since_arrow_m += abs(end - start)
            is_first = lane.start not in network.lanes_in
            if start != end and (is_first or since_arrow_m > max(span_m / _ARROWS_ACROSS, 500)):
                tip, back = start + 0.7 * (end - start), (start - end) / abs(end - start) * size_m
                barbs = tip + back * (1 + 0.5j), tip, tip + back * (1 - 0.5j)
                lines.append([(it.real, it.imag) for it in barbs])
                since_arrow_m = 0
        name = f"{family} airways, {_level(network, lanes)}" if family else "other lanes"
        width = 1.5 if len(network.lanes) < 2_000 else 0.9
        yield path_layer(name, lines, _COLOURS.get(family, _OTHER_COLOUR), width)


def _airway_names(network: Network, families: dict[str, list[Lane]]) -> Iterator[Json]:
    """Each where its airway begins."""
    for family in (it for it in FAMILIES if it in families):
        firsts = {it.id.partition("-")[0]: it for it in reversed(families[family])}
        places = [
            (start[0] - 0.3 * (end[0] - start[0]), start[1] - 0.3 * (end[1] - start[1]))
            for start, end in (network.ends(it.id) for it in firsts.values())
        ]
        hover = (f"Airway {it}, {_level(network, families[family])}" for it in firsts)
        yield charts.markers(family, places, hover) | {
            "mode": "text",
            "text": list(firsts),
            "textfont": {"size": 9, "color": _COLOURS[family], "shadow": "0 0 2px #fff"},
            "showlegend": False,
        }


def _landmark_names(survey: Survey) -> Iterator[Json]:
    if survey.landmarks:
        places = [outline_of(it.shape.point_on_surface())[0] for it in survey.landmarks]
        labels = (it.label for it in survey.landmarks)
        marks = charts.markers("landmarks", places, labels, size=4, color=_LANDMARK_COLOUR)
        yield marks | {"showlegend": False}


def _described(network: Network, site: Site) -> tuple[str, str, int, str, int]:
    pads = [network.junctions[it] for it in set(chain(*site.all_pads))]
    up_m = max(it.up_m for it in pads)
    on = f"a roof, {up_m:.0f} m up" if up_m else "the ground"
    return site.id, site.name, len(pads), on, len(site.all_pads)


def _vertiports(network: Network) -> Iterator[Json]:
    every = list(network.sites.values())
    is_few = len(every) <= _MOST_SITES_LABELLED
    for name, is_large in (("vertiports", False), ("vertiports with several pads", True)):
        if not (sites := [it for it in every if (len(it.all_pads) > 1) == is_large]):
            continue
        places = [network.junctions[it.launch].point[:2] for it in sites]
        hover = ("{} {}: {} pads on {}".format(*_described(network, it)) for it in sites)
        size = (9 if is_few else 5.5) + 4 * is_large
        style = {"color": charts.ORANGE, "line": {"color": "#fff", "width": 1}}
        symbol = "square" if is_large else "circle"
        is_labelled = is_few or (is_large and len(sites) <= _MOST_SITES_LABELLED)
        yield charts.markers(name, places, hover, size=size, symbol=symbol, **style) | {
            "mode": "markers+text" if is_labelled else "markers",
            "text": [charts.site_label(it.name or it.id) for it in sites],
            "textposition": "top right",
            "textfont": {"size": 11, "weight": 600, "shadow": "0 0 3px #fff, 0 0 3px #fff"},
        }


def _spots(network: Network) -> Iterator[Json]:
    if spots := network.chart.packed.spots if network.chart else ():
        places = [(it.east_m, it.north_m) for it in spots]
        hover = (f"Emergency spot {it.name}" for it in spots)
        style = {"color": _SPOT_COLOUR, "line": {"color": "#fff", "width": 1}}
        yield charts.markers("emergency spots", places, hover, size=11, symbol="cross", **style)


def _add_tables(
    page: Page, network: Network, survey: Survey, families: dict[str, list[Lane]]
) -> None:
    page.heading("Airways")
    page.table(
        ["Family", "Runs", "Height", "Length"],
        (
            [family, heading, _level(network, lanes), f"{length_m / 1000:,.1f} km"]
            for family, heading in zip(FAMILIES, _HEADINGS, strict=True)
            if (lanes := families.get(family))
            for length_m in [sum(network.length_m[it.id] for it in lanes)]
        ),
    )
    if survey.landmarks:
        avoided, crossed = avoided_and_crossed(survey.landmarks, network)
        rows = [(it.label, "still crossed") for it in crossed]
        rows += [(it.label, "no-fly" if it.is_no_fly else "avoided") for it in avoided]
        page.heading("Places to avoid")
        page.table(["Place", "Airways"], rows)
    if survey.unserved:
        page.heading("Sites that are not served")
        page.table(["Name", "Why"], survey.unserved.items())
    if network.sites:
        page.heading("Vertiports")
        sites = (_described(network, it) for it in network.sites.values())
        page.table(["Id", "Name", "Pads", "On", "Launches at once"], sites)
