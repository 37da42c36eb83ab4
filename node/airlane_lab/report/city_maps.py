"""A city's chart with the replay over it, and a second chart of where delay arises."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import shapely

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page
from airlane_lab.pads import launch_sites
from airlane_lab.report.lane_map import load_classes, scale_bar
from airlane_lab.report.replay import add_replay
from airlane_lab.results import BookedFlight, Hold
from airlane_node.airspace.network import Network
from airlane_node.layout.city.chart_page import chart_figure
from airlane_node.layout.map_page import outline_of, path_layer
from airlane_node.survey.record import Survey

_WORST_SITES = 10
_CAUSES = "the launch pad", "the landing pad", "the way"
_CAUSE_COLOURS = "#6a3d9a", charts.GREEN, charts.INK
_LARGEST_DOT_PX, _SMALLEST_DOT_PX = 38, 3
# So that aircraft stand out from the airways under them.
_AIRWAY_OPACITY = 0.55


class _Place(NamedTuple):
    """The flights that launch from one site."""

    site: str
    flights: int
    total: Hold

    @property
    def delay_s(self) -> float:
        return sum(self.total)

    @property
    def cause(self) -> int:
        return self.total.index(max(self.total))


def add_city_maps(
    page: Page,
    network: Network,
    survey: Survey,
    flights: Sequence[BookedFlight],
    load: Counter[str],
) -> None:
    page.heading("Airways and traffic")
    page.note(
        "Seen from above, north up. Dark dots are aircraft; those between the airways are on "
        "connectors. Drag to zoom in; click a layer's name to hide it."
    )
    figure = _with_scale(network, chart_figure(network, survey))
    for shape in figure["layout"]["shapes"]:
        if "airways" in shape["name"]:
            shape["opacity"] = _AIRWAY_OPACITY
    page.charts(map=figure)
    add_replay(page, network, flights)
    if flights:
        _add_delay(page, network, survey, flights, load)


def _with_scale(network: Network, figure: Json) -> Json:
    layout = figure["layout"]
    bar = scale_bar([it.point[:2] for it in network.junctions.values()])
    layout["shapes"] += bar["shapes"]
    layout["annotations"] = bar["annotations"]
    south_m, north_m = layout["yaxis"]["range"]
    layout["yaxis"]["range"] = [bar["shapes"][0]["y0"] - (north_m - south_m) / 25, north_m]
    layout["height"] = 900
    return figure


def _add_delay(
    page: Page,
    network: Network,
    survey: Survey,
    flights: Sequence[BookedFlight],
    load: Counter[str],
) -> None:
    holds: dict[str, list[Hold]] = defaultdict(list)
    for flight in flights:
        for site in launch_sites(network, flight.legs[0]):
            holds[site].append(flight.hold)
    places = [
        _Place(site, len(found), Hold(*map(sum, zip(*found, strict=True))))
        for site, found in holds.items()
    ]
    places = sorted((it for it in places if it.delay_s), key=lambda it: -it.delay_s)
    total_s = sum(it.delay_s for it in places)
    page.heading("Where delay arises")
    page.note(
        "A circle's area is the delay of all the flights that launch there, and its colour is what "
        "held them up most. An airway's colour is the number of flights along it."
        if places
        else "No flight was moved. An airway's colour is the number of flights along it."
    )
    if places:
        page.tiles(
            (f"{sum(it.total[at] for it in places) / total_s:.0%}", f"of the delay is from {cause}")
            for at, cause in enumerate(_CAUSES)
        )
    figure = _with_scale(network, chart_figure(network, survey, is_bare=True))
    for shape in figure["layout"]["shapes"]:
        shape["showlegend"] = False
    figure["layout"]["shapes"] += _airway_loads(network, load)
    figure["data"] += _circles(network, places)
    figure["layout"]["legend"]["itemsizing"] = "constant"
    page.charts(delay=figure)
    if places:
        means = [f"From {cause} (s)" for cause in _CAUSES]
        page.table(
            ("Launch site", "Flights", "Share of delay", "Mean (s)", *means, "Held up most by"),
            (
                (
                    network.site_name(it.site),
                    f"{it.flights:,}",
                    f"{it.delay_s / total_s:.1%}",
                    *(f"{part_s / it.flights:,.1f}" for part_s in (it.delay_s, *it.total)),
                    _CAUSES[it.cause],
                )
                for it in places[:_WORST_SITES]
            ),
        )


def _airway_loads(network: Network, load: Counter[str]) -> Iterator[Json]:
    unused = "unused", "#d5dbe2", [name for name in network.lanes if not load[name]]
    classes = load_classes(list(network.lanes), load)
    titled = ((f"{title} flights", colour, lanes) for title, colour, lanes in classes)
    for step, (title, colour, lanes) in enumerate((unused, *titled)):
        if lanes:
            lines = shapely.MultiLineString([[end[:2] for end in network.ends(it)] for it in lanes])
            parts = shapely.get_parts(shapely.line_merge(lines).simplify(0.1))
            yield path_layer(title, map(outline_of, parts), colour, 0.6 + 0.5 * step)


def _circles(network: Network, places: list[_Place]) -> Iterator[Json]:
    """`places` come with the worst first."""
    named = {it.site for it in places[:_WORST_SITES]}
    for at, (cause, colour) in enumerate(zip(_CAUSES, _CAUSE_COLOURS, strict=True)):
        if not (held := [it for it in places if it.cause == at]):
            continue
        shares = (it.delay_s / places[0].delay_s for it in held)
        yield charts.markers(
            f"held by {cause}",
            [network.junctions[network.sites[it.site].launch].point[:2] for it in held],
            (
                f"{network.site_name(it.site)}: {it.flights:,} flights, "
                f"moved {it.delay_s / it.flights:,.1f} s on average"
                for it in held
            ),
            size=[
                round(max(_LARGEST_DOT_PX * math.sqrt(it), _SMALLEST_DOT_PX), 1) for it in shares
            ],
            color=colour,
            opacity=0.7,
            line={"color": "#fff", "width": 1},
        ) | {
            "mode": "markers+text",
            "text": [
                charts.site_label(network.site_name(it.site)) if it.site in named else ""
                for it in held
            ],
            "textposition": "top center",
            "textfont": {"size": 12, "weight": 600, "shadow": "0 0 3px #fff, 0 0 3px #fff"},
        }
