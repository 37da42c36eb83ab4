"""The parts of a plotly figure, as plain JSON: plotly's classes take seconds over large data."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

Json = dict[str, Any]
Polyline = Sequence[tuple[float, float]]

INK = "#1c2733"
GREY = "#8793a1"
FAINT = "#e6eaef"
BLUE = "#2166ac"
ORANGE = "#e07b00"
GREEN = "#1a9466"
RED = "#c62839"
SERIES = (BLUE, ORANGE, GREEN, RED, GREY)
_SITE_LABEL_CHARS = 24


def label(text: object) -> str:
    """Users' text inside a figure, where plotly would read tags, links and %{fields}."""
    return html.escape(str(text), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def site_label(name: str) -> str:
    return label(name if len(name) <= _SITE_LABEL_CHARS else name[: _SITE_LABEL_CHARS - 1] + "…")


def tint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def axis(title: str, **options: Any) -> Json:
    return {
        "title": {"text": title, "standoff": 10, "font": {"size": 13}},
        "ticklabelstandoff": 4,
        "gridcolor": FAINT,
        "zeroline": False,
        "automargin": True,
        **options,
    }


def figure(traces: Iterable[Json], **layout: Any) -> Json:
    defaults = {
        "height": 340,
        "margin": {"l": 68, "r": 16, "t": 36, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
        "colorway": SERIES,
        "hovermode": "closest",
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
    }
    return {"data": list(traces), "layout": defaults | layout}


def lines(name: str, polylines: Iterable[Polyline], colour: str, **line: Any) -> Json:
    """Many separate lines as one trace, which draws far faster than a trace for each."""
    xs: list[float | None] = []
    ys: list[float | None] = []
    for polyline in polylines:
        xs += [*(round(x, 3) for x, _ in polyline), None]
        ys += [*(round(y, 2) for _, y in polyline), None]
    return {
        "type": "scatter",
        "mode": "lines",
        "name": name,
        "x": xs,
        "y": ys,
        "line": {"color": colour, "width": 1.5, **line},
        "hoverinfo": "skip",
    }


def markers(name: str, points: Polyline, hover: Iterable[object], **marker: Any) -> Json:
    return {
        "type": "scatter",
        "mode": "markers",
        "name": name,
        "x": [x for x, _ in points],
        "y": [y for _, y in points],
        "hovertext": list(map(label, hover)),
        "hoverinfo": "text",
        "marker": marker,
    }


def areas(name: str, outlines: Iterable[Polyline], colour: str, opacity: float) -> Json:
    closed = ([*outline, outline[0]] for outline in outlines)
    fill = {"fill": "toself", "fillcolor": tint(colour, opacity)}
    return lines(name, closed, colour, width=0) | fill
