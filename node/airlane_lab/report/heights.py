"""The report's views of height: one flight's profile, and the busiest site in three dimensions."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page, utc_text
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import point_along
from airlane_lab.pads import is_steep, landing_sites, launch_sites
from airlane_lab.report.lane_map import launches
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network, Point, Segment

_GROUND_COLOUR = "#a08a68"
_REACH_SPACINGS = 8
_LEVEL_SLOPE = 0.01
_MAX_LANES = 400
_COLOURS = {
    "Level": charts.BLUE,
    "Climbing or descending": charts.GREY,
    "Launch": charts.GREEN,
    "Landing": charts.ORANGE,
}


class _Sample(NamedTuple):
    time_s: float
    along_m: float
    true_m: float
    ground_m: float
    speed_mps: float


def add_profile(page: Page, network: Network, flights: Sequence[BookedFlight]) -> None:
    landed = [it for it in flights if landing_sites(network, it.legs[-1])]
    if not landed or not any(junction.up_m for junction in network.junctions.values()):
        return
    landed.sort(key=lambda flight: flight.legs[-1].exit_us - flight.legs[0].entry_us)
    flight = landed[len(landed) // 2]
    samples = _samples(network, flight)
    ends = launch_sites(network, flight.legs[0]), landing_sites(network, flight.legs[-1])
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
        (lane, first, last), (start, end) = network.parts_of(leg.lane), network.ends(leg.lane)
        grounds_m = [first.ground_m, *lane.ground_profile_m, last.ground_m]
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


def add_site_view(page: Page, network: Network, load: Counter[str]) -> None:
    """Adds nothing for a flat network, which the map already shows whole."""
    if not network.sites or len({junction.up_m for junction in network.junctions.values()}) == 1:
        return
    site = network.sites[max(network.sites, key=lambda name: launches(network, load, name))]
    pads = [network.junctions[name].point for name in (site.launch, site.land)]
    centre = ((pads[0][0] + pads[1][0]) / 2, (pads[0][1] + pads[1][1]) / 2)
    reach_m = max(_REACH_SPACINGS * network.rules.spacing_m, math.dist(*pads))
    near = {
        name: segment
        for name in network.lanes
        if (segment := _clipped(network.ends(name), centre, reach_m))
    }
    groups: dict[str, list[Segment]] = defaultdict(list)
    for name in list(near)[:_MAX_LANES]:
        groups[_kind(network, name)].append(near[name])
    traces = [_trace(kind, groups[kind], reach_m / 14) for kind in _COLOURS if kind in groups]
    heights_m = [point[2] for segment in (pads, *near.values()) for point in segment]
    spans_m = [(m - reach_m, m + reach_m) for m in centre]
    spans_m.append((min(heights_m), max(heights_m) + reach_m / 10))
    page.heading("The busiest site in 3-D")
    page.note(f"The lanes within {reach_m:,.0f} m of {site.name or site.id}. Drag to turn.")
    margin = {"l": 16, "r": 16, "t": 36, "b": 0}
    scene = _scene(spans_m, network.has_terrain)
    page.charts(roundabout=charts.figure(traces, height=560, scene=scene, margin=margin))


def _scene(spans_m: list[tuple[float, float]], has_terrain: bool) -> Json:
    """True to scale, with the whole box in view."""
    titles = "East", "North", "Above sea level" if has_terrain else "Up"
    longest_m = max(high - low for low, high in spans_m)
    scene: Json = {
        "aspectmode": "manual",
        "aspectratio": {},
        "camera": {
            "eye": {"x": 0.75, "y": -1.5, "z": 0.95},
            "center": {"x": 0, "y": 0, "z": -0.16},
        },
    }
    for letter, title, (low, high) in zip("xyz", titles, spans_m, strict=True):
        scene["aspectratio"][letter] = (high - low) / longest_m
        scene[f"{letter}axis"] = {
            "title": {"text": f"{title} (m)", "font": {"size": 13}},
            "range": [low, high],
            "nticks": 4,
            "tickfont": {"size": 11},
            "zeroline": False,
            "gridcolor": charts.FAINT,
            "showbackground": letter == "z",
            "backgroundcolor": "#f4f6f9",
        }
    return scene


def _kind(network: Network, name: str) -> str:
    start, end = network.ends(name)
    if is_steep(network, name):
        return "Launch" if end[2] > start[2] else "Landing"
    is_level = abs(end[2] - start[2]) <= _LEVEL_SLOPE * network.length_m[name]
    return "Level" if is_level else "Climbing or descending"


def _clipped(lane: Segment, centre: tuple[float, float], reach_m: float) -> Segment | None:
    """The part of a lane over the square that reaches `reach_m` each way from the centre."""
    start, end = lane
    first, last = 0.0, 1.0
    for axis in (0, 1):
        offset_m, run_m = start[axis] - centre[axis], end[axis] - start[axis]
        if run_m:
            low, high = sorted(((-reach_m - offset_m) / run_m, (reach_m - offset_m) / run_m))
            first, last = max(first, low), min(last, high)
        if first >= last or (not run_m and abs(offset_m) > reach_m):
            return None
    return point_along(start, end, first), point_along(start, end, last)


def _arrow(start: Point, end: Point, size_m: float) -> list[Point]:
    """A chevron at the middle of a lane that points the way it is flown."""
    length_m = math.dist(start, end)
    size_m = min(size_m, length_m / 4)
    tip, tail = (point_along(start, end, 0.5 + way * size_m / length_m / 2) for way in (1, -1))
    heading_rad = math.atan2(end[1] - start[1], end[0] - start[0])
    east_m, north_m = -math.sin(heading_rad) * size_m / 2, math.cos(heading_rad) * size_m / 2
    left, right = ((tail[0] + way * east_m, tail[1] + way * north_m, tail[2]) for way in (1, -1))
    return [left, tip, right]


def _trace(kind: str, segments: list[Segment], arrow_m: float) -> Json:
    points: list[Point | None] = []
    for start, end in segments:
        points += [start, end, None, *_arrow(start, end, arrow_m), None]
    return {
        "type": "scatter3d",
        "mode": "lines",
        "name": kind,
        "line": {"color": _COLOURS[kind], "width": 5},
        "hoverinfo": "x+y+z",
        **{
            letter: [round(point[axis], 2) if point else None for point in points]
            for axis, letter in enumerate("xyz")
        },
    }
