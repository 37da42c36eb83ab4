"""One flight's height over the ground, with its speed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page, utc_text
from airlane_core.model.legs import US_PER_S
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network

_GROUND_COLOUR = "#a08a68"


class _Sample(NamedTuple):
    time_s: float
    along_m: float
    true_m: float
    ground_m: float
    speed_mps: float


def add_profile(page: Page, network: Network, flights: Sequence[BookedFlight]) -> None:
    landed = [it for it in flights if network.lanes[it.legs[-1].lane].end in network.land_junctions]
    if not landed or not any(junction.up_m for junction in network.junctions.values()):
        return
    landed.sort(key=lambda flight: flight.legs[-1].exit_us - flight.legs[0].entry_us)
    flight = landed[len(landed) // 2]
    samples = _samples(network, flight)
    first, last = (network.lanes[flight.legs[at].lane] for at in (0, -1))
    ends = network.launch_junctions.get(first.start, []), network.land_junctions[last.end]
    start, end = (network.site_name(sites[0]) if sites else "the air" for sites in ends)
    page.heading("A flight's height and speed")
    page.note(
        f"The flight of median duration, as booked: from {start} to {end} at "
        f"{utc_text(flight.legs[0].entry_us)}, {samples[-1].along_m / 1000:,.1f} km in "
        f"{samples[-1].time_s:,.0f} s."
        + ("" if network.has_terrain else " With no terrain, the ground is taken to be flat.")
    )
    page.charts(profile=_by_time(samples), side=_from_the_side(samples, network.has_terrain))


def _samples(network: Network, flight: BookedFlight) -> list[_Sample]:
    """Both ends of every leg, and each point between at which the ground's height is known."""
    samples, along_m, launch_us = [], 0.0, flight.legs[0].entry_us
    for leg in flight.legs:
        lane, (start, end) = network.lanes[leg.lane], network.ends(leg.lane)
        first, last = (network.junctions[name].ground_m for name in (lane.start, lane.end))
        grounds_m = [first, *lane.ground_profile_m, last]
        run_m = math.dist(start[:2], end[:2])
        rows = np.linspace(
            ((leg.entry_us - launch_us) / US_PER_S, along_m, start[2]),
            ((leg.exit_us - launch_us) / US_PER_S, along_m + run_m, end[2]),
            len(grounds_m),
        )
        samples += [
            _Sample(time_s, at_m, true_m, ground_m, leg.speed_mps)
            for (time_s, at_m, true_m), ground_m in zip(rows.tolist(), grounds_m, strict=True)
        ]
        along_m += run_m
    return samples


def _by_time(samples: list[_Sample]) -> Json:
    heights = [(it.time_s, it.true_m - it.ground_m) for it in samples]
    speeds = [(it.time_s, it.speed_mps) for it in samples]
    shown = {"hoverinfo": "x+y"}
    return charts.figure(
        [
            charts.lines("Height over the ground", [heights], charts.BLUE, width=2.5) | shown,
            charts.lines("Speed", [speeds], charts.ORANGE, width=2) | shown | {"yaxis": "y2"},
        ],
        height=380,
        showlegend=False,
        margin={"l": 68, "r": 16, "t": 24, "b": 44},
        xaxis=charts.axis("Seconds from launch", anchor="y2"),
        yaxis=charts.axis("Over the ground (m)", domain=[0.44, 1], rangemode="tozero"),
        yaxis2=charts.axis("Speed (m/s)", domain=[0, 0.36], rangemode="tozero"),
    )


def _from_the_side(samples: list[_Sample], has_terrain: bool) -> Json:
    low_m, high_m = min(it.ground_m for it in samples), max(it.true_m for it in samples)
    margin_m, length_m = (high_m - low_m) / 12, samples[-1].along_m
    ground = [(it.along_m, it.ground_m) for it in samples]
    ground += [(length_m, low_m - margin_m), (0, low_m - margin_m)]
    path = [(it.along_m, it.true_m) for it in samples]
    return charts.figure(
        [
            charts.areas("Ground", [ground], _GROUND_COLOUR, 0.45),
            charts.lines("Flight", [path], charts.BLUE, width=2.5) | {"hoverinfo": "x+y"},
        ],
        height=380,
        xaxis=charts.axis("Along the route (m)", range=[-length_m / 50, length_m * 1.02]),
        yaxis=charts.axis(
            "Above sea level (m)" if has_terrain else "Height (m)",
            range=[low_m - margin_m, high_m + margin_m],
        ),
    )
