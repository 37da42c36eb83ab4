"""The map of lanes coloured by load, and the replay of flights over it."""

import math
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files

from airlane_core.display import charts
from airlane_core.display.charts import Json, Polyline
from airlane_core.display.page import Page
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network

MAX_MAP_LANES = 50_000
MAX_MAP_SITES = 1_000
MAX_REPLAY_LEGS = 250_000
_MAX_NAMED_SITES = 60
_LOAD_COLOURS = ("#9ecae1", "#4a98c9", "#f2b134", "#e8702a", "#b5172f")
_UNUSED_COLOUR = "#d5dbe2"
_US_PER_MS = 1_000
_CONTROLS = (
    '<div class="controls"><button id="play" type="button">Play</button>'
    '<input id="time" type="range" min="0" step="any" aria-label="Time">'
    '<output id="clock" for="time"></output></div>'
)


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
    top, low = max(load.values(), default=0), 1
    for step, colour in enumerate(_LOAD_COLOURS, 1):
        # Most lanes are quiet, so the classes widen with the load.
        high = math.ceil(top * step**2 / len(_LOAD_COLOURS) ** 2)
        if members := [ground[name] for name in shown if low <= load[name] <= high]:
            title = f"{low:,}–{high:,}" if high > low else f"{low:,}"
            traces.append(charts.lines(title, members, colour, width=1.2 + 0.5 * step))
        low = high + 1
    figure = charts.figure(
        [*traces, _sites_trace(network, load)],
        height=720,
        showlegend=True,
        # The replay finds the plot area from these, so nothing may push them out.
        margin={"l": 80, "r": 16, "t": 40, "b": 56, "autoexpand": False},
        xaxis=charts.axis("East (m)", showgrid=False, automargin=False),
        yaxis=charts.axis("North (m)", showgrid=False, automargin=False, scaleanchor="x"),
        **_scale_bar([point for line in ground.values() for point in line]),
    )
    return figure, caption


def _scale_bar(points: list[tuple[float, float]]) -> Json:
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


def add_replay(page: Page, network: Network, flights: Sequence[BookedFlight]) -> None:
    ordered = sorted(flights, key=lambda flight: flight.legs[0].entry_us)
    zero_ms = ordered[0].legs[0].entry_us // _US_PER_MS
    number: dict[str, int] = {}
    tracks: list[Json] = []
    room = MAX_REPLAY_LEGS
    for flight in ordered:
        if (room := room - len(flight.legs) - 2) < 0:
            break
        lanes = [network.lanes[leg.lane] for leg in flight.legs]
        junctions = [lanes[0].start, *(lane.end for lane in lanes)]
        times_us = [flight.legs[0].entry_us, *(leg.exit_us for leg in flight.legs)]
        times_ms = [time_us // _US_PER_MS for time_us in times_us]
        tracks.append(
            {
                "via": [number.setdefault(name, len(number)) for name in junctions],
                "stepsMs": [b - a for a, b in zip([zero_ms, *times_ms], times_ms, strict=False)],
            }
        )
    points = [[round(m, 1) for m in network.junctions[name].point[:2]] for name in number]
    page.markup(_CONTROLS)
    if len(tracks) < len(flights):
        page.note(f"The replay shows the first {len(tracks):,} of {len(flights):,} flights.")
    source = (files(__package__) / "replay.js").read_text("utf-8")
    page.script(source, {"zeroMs": zero_ms, "points": points, "tracks": tracks})
