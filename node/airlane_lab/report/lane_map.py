"""The map of lanes coloured by load."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from airlane_core.display import charts
from airlane_core.display.charts import Json, Polyline
from airlane_node.airspace.network import Network

MAX_MAP_LANES = 50_000
MAX_MAP_SITES = 1_000
_MAX_NAMED_SITES = 60
_LOAD_COLOURS = ("#9ecae1", "#4a98c9", "#f2b134", "#e8702a", "#b5172f")
_UNUSED_COLOUR = "#d5dbe2"


def map_figure(network: Network, load: Counter[str]) -> tuple[Json, str]:
    """The figure and its caption."""
    ground: dict[str, Polyline] = {}
    for name in network.lanes:
        start, end = network.ends(name)
        ground[name] = (start[:2], end[:2])
    shown = sorted(ground, key=lambda name: (-load[name], -math.dist(*ground[name])))
    caption = "Seen from above. Colour is the number of flights through a lane; dots are aircraft."
    if len(shown) > MAX_MAP_LANES:
        del shown[MAX_MAP_LANES:]
        caption += f" Only the {MAX_MAP_LANES:,} busiest and longest lanes are drawn."
    if len(network.sites) > _MAX_NAMED_SITES:
        caption += (
            f" The {_MAX_NAMED_SITES} busiest sites are named; point at another for its name."
        )
    unused = (ground[name] for name in shown if not load[name])
    traces = [charts.lines("unused", unused, _UNUSED_COLOUR, width=1)]
    for step, (title, colour, members) in enumerate(load_classes(shown, load), 1):
        if members:
            lines = (ground[name] for name in members)
            traces.append(charts.lines(title, lines, colour, width=1.2 + 0.5 * step))
    figure = charts.figure(
        [*traces, _sites_trace(network, load)],
        height=720,
        showlegend=True,
        margin={"l": 80, "r": 16, "t": 40, "b": 56, "autoexpand": False},
        xaxis=charts.axis("East (m)", showgrid=False, automargin=False),
        yaxis=charts.axis("North (m)", showgrid=False, automargin=False, scaleanchor="x"),
        **scale_bar([point for line in ground.values() for point in line]),
    )
    return figure, caption


def load_classes(lanes: Sequence[str], load: Counter[str]) -> Iterator[tuple[str, str, list[str]]]:
    """Each class's range of flights, its colour and its lanes, from the quietest."""
    top, low = max(load.values(), default=0), 1
    for step, colour in enumerate(_LOAD_COLOURS, 1):
        # Most lanes are quiet, so the classes widen with the load.
        high = math.ceil(top * step**2 / len(_LOAD_COLOURS) ** 2)
        title = f"{low:,}–{high:,}" if high > low else f"{low:,}"
        yield title, colour, [name for name in lanes if low <= load[name] <= high]
        low = high + 1


def scale_bar(points: list[tuple[float, float]]) -> Json:
    """Below the lanes and in their own metres, so that it stays true as the map is zoomed."""
    (west_m, *_, east_m), (south_m, *_, north_m) = map(sorted, zip(*points, strict=True))
    extent_m = max(east_m - west_m, north_m - south_m, 1)
    power_m = 10 ** math.floor(math.log10(extent_m / 4))
    length_m = max(step * power_m for step in (1, 2, 5) if step * power_m <= extent_m / 4)
    at_m = south_m - extent_m / 18
    bar = {"type": "line", "x0": west_m, "x1": west_m + length_m, "y0": at_m, "y1": at_m}
    text = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
    words = {"text": text, "x": west_m + length_m / 2, "y": at_m, "yanchor": "top"}
    return {
        "shapes": [bar | {"name": "scale bar", "line": {"color": charts.INK, "width": 4}}],
        "annotations": [words | {"showarrow": False, "yshift": -3}],
    }


def launches(network: Network, load: Counter[str], site_id: str) -> int:
    return sum(load[lane.id] for lane in network.lanes_out.get(network.sites[site_id].launch, ()))


def _sites_trace(network: Network, load: Counter[str]) -> Json:
    names = sorted(network.sites, key=lambda name: -launches(network, load, name))
    sites = [network.sites[name] for name in names[:MAX_MAP_SITES]]
    pads = [network.junctions[site.launch] for site in sites]
    trace = charts.markers(
        "sites" if len(sites) == len(names) else f"{len(sites):,} busiest sites",
        [(round(pad.east_m, 1), round(pad.north_m, 1)) for pad in pads],
        (f"{site.id} {site.name}".strip()[:80] for site in sites),
        symbol="square",
        size=9 if len(sites) < 100 else 3,
        color=charts.GREEN,
    )
    named = [charts.site_label(site.name or site.id) for site in sites[:_MAX_NAMED_SITES]]
    return trace | {
        "mode": "markers+text",
        "text": named + [""] * (len(sites) - len(named)),
        "textposition": "top center",
        "textfont": {"size": 12, "shadow": "0 0 2px #fff, 0 0 2px #fff, 0 0 3px #fff"},
    }
