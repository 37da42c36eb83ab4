"""The lanes over the busiest site, in three dimensions."""

import math
from collections import Counter, defaultdict

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page
from airlane_core.model.track import point_along
from airlane_lab.pads import is_steep
from airlane_lab.report.lane_map import launches
from airlane_node.airspace.network import Network, Point, Segment

_REACH_SPACINGS = 8
_LEVEL_SLOPE = 0.01
_MAX_LANES = 400
_COLOURS = {
    "Level": charts.BLUE,
    "Climbing or descending": charts.GREY,
    "Launch": charts.GREEN,
    "Landing": charts.ORANGE,
}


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
    page.charts(
        roundabout=charts.figure(
            traces, height=560, scene=_scene(spans_m, network.has_terrain), margin=margin
        )
    )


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
