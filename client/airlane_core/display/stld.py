"""The space-time lane diagram (STLD): time across, distance along the lanes up."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from airlane_core.display import charts
from airlane_core.display.charts import Json, Polyline
from airlane_core.display.page import Page, utc_text
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S, Connector, Leg, Window

MAX_LEGS = 20_000
MAX_WINDOW_POINTS = 100_000
_VIEW_HEADWAYS = 60
_MAX_LANE_TICKS = 16

# For each lane, where it starts and ends on the distance axis.
Spans = Mapping[str, tuple[float, float]]
# For each lane, its headway in seconds.
Headways = Mapping[str, float]


def traffic_traces(
    name: str, legs: Sequence[Leg], spans: Spans, zero_us: int, headways_s: Headways, colour: str
) -> list[Json]:
    """Each leg as a line, inside the band of one headway either side that no other may enter."""
    paths, bands = [], []
    for leg in legs:
        low_m, high_m = spans[leg.lane]
        entry_s, exit_s = (leg.entry_us - zero_us) / US_PER_S, (leg.exit_us - zero_us) / US_PER_S
        paths.append([(entry_s, low_m), (exit_s, high_m)])
        band_s = headways_s[leg.lane]
        bands.append(_swept(paths[-1], -band_s, band_s))
    return [
        charts.areas(name, bands, colour, 0.14) | {"showlegend": False, "legendgroup": name},
        charts.lines(name, paths, colour) | {"legendgroup": name},
    ]


def _swept(path: Polyline, from_s: float, to_s: float) -> Polyline:
    return [(s + from_s, m) for s, m in path] + [(s + to_s, m) for s, m in reversed(path)]


def write_route_stld(
    path: Path,
    *,
    title: str,
    planned: Sequence[Leg],
    others: Sequence[Leg],
    windows: Sequence[Window],
    period: Window,
    headways_s: Headways,
) -> None:
    """Draw a route launched at its desired time among the booked legs, with its safe windows."""
    if not planned:
        raise InvalidInputError("a route needs at least one lane to be drawn")
    desired_us = planned[0].entry_us
    own = {leg.lane: leg for leg in planned}
    legs = sorted(
        (leg for leg in others if leg.lane in own),
        key=lambda leg: abs(leg.entry_us - own[leg.lane].entry_us),
    )
    near = sorted(windows, key=lambda window: abs(_shift_s(window, desired_us)))
    shown = near[: max(MAX_WINDOW_POINTS // (2 * len(planned)), 1)]
    page = Page(title)
    page.note(f"Launch between {utc_text(period.start_us)} and {utc_text(period.end_us)}.")
    shift_s = _shift_s(near[0], desired_us) if near else None
    page.verdict(_verdict(shift_s), good=shift_s == 0)
    page.charts(stld=_route_figure(planned, legs[:MAX_LEGS], shown, period, headways_s))
    if in_lanes_s := [headways_s[leg.lane] for leg in planned if leg.start is None]:
        page.note(_about_bands(min(in_lanes_s), max(in_lanes_s)))
    if len(in_lanes_s) < len(planned):
        page.note(
            "Only the authority sees the traffic near this route's connectors, so that is not "
            "drawn. The safe launches allow for it, and may use another of the trip's routes."
        )
    if len(legs) > MAX_LEGS or len(shown) < len(near):
        page.note(
            f"Only the {min(len(legs), MAX_LEGS):,} of {len(legs):,} legs and {len(shown):,} of "
            f"{len(near):,} windows nearest to the desired time are drawn."
        )
    page.write(path)


def _about_bands(least_s: float, most_s: float) -> str:
    band = (
        f"{most_s:g} s"
        if least_s == most_s
        else f"its lane's headway, {least_s:g} to {most_s:g} s,"
    )
    return (
        f"Each booked flight keeps a band of {band} either side of its line. A launch is "
        "safe if its whole line stays out of every band, and clear of closures and of traffic "
        "that crosses at a junction, which are not drawn. Drag to zoom; double-click to go back."
    )


def _shift_s(window: Window, desired_us: int) -> float:
    return (min(max(desired_us, window.start_us), window.end_us) - desired_us) / US_PER_S


def _verdict(shift_s: float | None) -> str:
    if shift_s is None:
        return "No launch time in this period is safe."
    if shift_s == 0:
        return "The desired time is safe."
    amount = f"{abs(shift_s):,.1f}" if abs(shift_s) >= 0.1 else f"{abs(shift_s):f}".rstrip("0")
    way = "later" if shift_s > 0 else "earlier"
    return f"The desired time is not free. The nearest safe launch is {amount} s {way}."


def _blocks(other: Leg, own: Leg, headway_s: float) -> bool:
    gaps_us = (other.entry_us - own.entry_us, other.exit_us - own.exit_us)
    headway_us = round(headway_s * US_PER_S)
    return min(gaps_us) < headway_us and max(gaps_us) > -headway_us


def _route_figure(
    planned: Sequence[Leg],
    others: Sequence[Leg],
    nearest_first: Sequence[Window],
    period: Window,
    headways_s: Headways,
) -> Json:
    zero_us = planned[0].entry_us

    def seconds(time_us: int) -> float:
        return (time_us - zero_us) / US_PER_S

    lengths_m = (leg.speed_mps * (leg.exit_us - leg.entry_us) / US_PER_S for leg in planned)
    marks_m = list(accumulate(lengths_m, initial=0.0))
    spans = {leg.lane: (marks_m[at], marks_m[at + 1]) for at, leg in enumerate(planned)}
    route = list(zip([0.0, *(seconds(leg.exit_us) for leg in planned)], marks_m, strict=True))
    own = {leg.lane: leg for leg in planned}
    blocking = [leg for leg in others if _blocks(leg, own[leg.lane], headways_s[leg.lane])]
    clear = [leg for leg in others if not _blocks(leg, own[leg.lane], headways_s[leg.lane])]
    safe = [_swept(route, *map(seconds, window)) for window in nearest_first]
    limits = [[(s + seconds(end_us), m) for s, m in route] for end_us in period]
    names = ["connector" if leg.start else charts.label(leg.lane) for leg in planned]
    traces = [
        # The outline keeps a window of a single instant visible.
        charts.areas("Safe launches", safe, charts.GREEN, 0.35)
        | {"line": {"color": charts.GREEN, "width": 1}},
        *traffic_traces("Booked", clear, spans, zero_us, headways_s, charts.BLUE),
        *traffic_traces("In the way", blocking, spans, zero_us, headways_s, charts.RED),
        charts.lines("Requested period", limits, charts.GREY, dash="dot"),
        charts.lines("Desired launch", [route], charts.INK, width=3)
        | {"text": [*names, "landing"], "hoverinfo": "text+x"},
    ]
    headway_s = max(headways_s.values())
    reach_s = _VIEW_HEADWAYS * max(headway_s, 1)
    shift_s = _shift_s(nearest_first[0], zero_us) if nearest_first else 0
    first_s = max(min(seconds(period.start_us), 0), min(shift_s, 0) - reach_s)
    last_s = min(max(seconds(period.end_us), 0), max(shift_s, 0) + reach_s) + route[-1][0]
    return charts.figure(
        [*traces, {"type": "scatter", "yaxis": "y2", "x": [], "y": [], "showlegend": False}],
        height=620,
        xaxis=charts.axis(
            f"Seconds from the desired launch, {utc_text(zero_us)}",
            range=[first_s - headway_s, last_s + headway_s],
        ),
        yaxis=charts.axis("Distance along the route (m)", range=[0, marks_m[-1]]),
        yaxis2=_lane_axis(spans, {leg.lane for leg in blocking}, marks_m[-1]),
    )


def _lane_axis(spans: Spans, blocked: set[str], length_m: float) -> Json:
    """Name as many lanes as fit, those that block the launch first."""
    ticks: dict[str, float] = {}
    lanes = (way for way in spans if not isinstance(way, Connector))
    for lane in sorted(lanes, key=lambda it: (it not in blocked, spans[it][0] - spans[it][1])):
        middle_m = sum(spans[lane]) / 2
        if all(abs(middle_m - m) > length_m / _MAX_LANE_TICKS for m in ticks.values()):
            ticks[lane] = middle_m
    return charts.axis(
        "Lane",
        overlaying="y",
        matches="y",
        side="right",
        showgrid=False,
        range=[0, length_m],
        tickmode="array",
        tickvals=list(ticks.values()),
        ticktext=[charts.label(lane[:32]) for lane in ticks],
    )
