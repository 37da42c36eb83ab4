"""Delay by operator, and the space-time diagrams of the busiest lanes."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page, utc_text
from airlane_core.display.stld import traffic_traces
from airlane_core.model.legs import US_PER_S, Leg
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network

_MAX_OPERATORS = 40
_MAX_LANE_LEGS = 2_000
_VIEW_HEADWAYS = 30


def add_delays(page: Page, flights: Sequence[BookedFlight]) -> None:
    delays_s: dict[str, list[float]] = defaultdict(list)
    for flight in flights:
        delays_s[flight.operator].append(flight.delay_us / US_PER_S)
    names = sorted(delays_s, key=lambda name: (len(name), name))[:_MAX_OPERATORS]
    spreads = np.array([np.percentile(delays_s[name], (0, 25, 50, 75, 100)) for name in names])
    statistics = ("lowerfence", "q1", "median", "q3", "upperfence")
    boxes = {
        "type": "box",
        "x": list(range(len(names))),
        "hoverinfo": "y",
        "line": {"color": charts.BLUE, "width": 1.5},
        **dict(zip(statistics, spreads.round(2).T.tolist(), strict=True)),
    }
    page.heading("Delay by operator")
    page.note(
        "From the desired time to the launch; below zero is early. A box holds the middle half "
        "of an operator's flights, and its whiskers hold them all."
        + (f" The first {len(names)} operators." if len(names) < len(delays_s) else "")
    )
    ticks = [charts.label(name[:24]) for name in names]
    operators = charts.axis("", tickvals=boxes["x"], ticktext=ticks, showgrid=False)
    figure = charts.figure([boxes], boxgap=0.6, xaxis=operators, yaxis=charts.axis("Delay (s)"))
    page.charts(delays=figure)
    page.table(
        ("Operator", "Booked", "Moved", "Mean move (s)", "Largest move (s)"),
        (
            (name, f"{len(s):,}", f"{(s > 0).mean():.0%}", f"{s.mean():,.1f}", f"{s.max():,.1f}")
            for name, s in ((name, np.abs(delays_s[name])) for name in names)
        ),
    )


def add_busiest_lanes(
    page: Page, network: Network, flights: Sequence[BookedFlight], load: Counter[str]
) -> None:
    # The lanes with the most flights are often short, so those flown furthest come too.
    most = _not_touching(network, sorted(load, key=lambda name: -load[name]), [], 2)
    by_distance = sorted(load, key=lambda name: -load[name] * network.length_m[name])
    legs: dict[str, list[Leg]] = {name: [] for name in _not_touching(network, by_distance, most, 4)}
    for flight in flights:
        for leg in flight.legs:
            if leg.lane in legs:
                legs[leg.lane].append(leg)
    page.heading("The busiest lanes")
    page.note(
        "Space-time lane diagrams of the lanes with the most flights and the most distance "
        "flown, each at its busiest. A line is a flight, steeper if faster. No line may enter "
        "the band of the lane's headway around another."
    )
    figures = (_lane_figure(network, sorted(rows)) for rows in legs.values())
    page.charts(**{f"lane{at}": figure for at, figure in enumerate(figures)})


def _not_touching(network: Network, ranked: list[str], chosen: list[str], count: int) -> list[str]:
    """Extend `chosen` with lanes that touch none of it: neighbours carry the same flights."""
    chosen = list(chosen)
    for name in ranked:
        if len(chosen) == count:
            break
        if all(set(network.ends(name)).isdisjoint(network.ends(other)) for other in chosen):
            chosen.append(name)
    return chosen


def _lane_figure(network: Network, legs: list[Leg]) -> Json:
    lane, rules = legs[0].lane, network.rules
    length_m, limits = network.length_m[lane], network.lanes[lane]
    fastest_mps = max(limits.min_speed_mps, *(leg.speed_mps for leg in legs))
    headway_s = max(network.headway_s(lane), rules.headway_m / fastest_mps)
    view_s = max(_VIEW_HEADWAYS * headway_s, 2 * length_m / fastest_mps)
    entries_us = [leg.entry_us for leg in legs]
    peak = max(
        range(len(legs)),
        key=lambda at: bisect_right(entries_us, entries_us[at] + view_s * US_PER_S) - at,
    )
    shown = legs[max(peak - _MAX_LANE_LEGS // 2, 0) :][:_MAX_LANE_LEGS]
    zero_us = entries_us[peak] // US_PER_S * US_PER_S
    spans = {lane: (0, length_m)}
    return charts.figure(
        traffic_traces("Booked", shown, spans, zero_us, {lane: headway_s}, charts.BLUE),
        height=270,
        showlegend=False,
        title={
            "text": f"{charts.label(lane[:40])} · {len(legs):,} flights · "
            f"headway {headway_s:.3g} s",
            "font": {"size": 14},
            "x": 0.03,
        },
        xaxis=charts.axis(f"Seconds from {utc_text(zero_us)}", range=[-headway_s, view_s]),
        yaxis=charts.axis("Along the lane (m)", range=[0, length_m]),
    )
