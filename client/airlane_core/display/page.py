"""The page shell. It escapes all text, and its security policy forbids any network request."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from airlane_core.display.charts import Json
from airlane_core.encoding.files import write_file
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import format_time

_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:"
)

# A longer table scrolls within the page.
_SHORT_TABLE_ROWS = 40


def utc_text(time_us: int) -> str:
    return format_time(time_us, "seconds").replace("T", " ").replace("Z", " UTC")


class Page:
    """Parts show in the order they are added. All but `markup` and `script` take plain text."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._body = [f"<h1>{escape(title)}</h1>"]
        self._scripts: list[str] = []
        self._figures: dict[str, Json] = {}

    def heading(self, text: str) -> None:
        self._body.append(f"<h2>{escape(text)}</h2>")

    def note(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def verdict(self, text: str, *, good: bool, details: Iterable[str] = ()) -> None:
        items = "".join(f"<li>{escape(detail)}</li>" for detail in details)
        self._body.append(
            f'<div class="verdict {"good" if good else "bad"}"><strong>{escape(text)}</strong>'
            f"<ul>{items}</ul></div>"
        )

    def tiles(self, values: Iterable[tuple[str, str]]) -> None:
        """Headline figures, each a (value, caption)."""
        tiles = (f"<div><b>{escape(value)}</b>{escape(caption)}</div>" for value, caption in values)
        self._body.append(f'<div class="tiles">{"".join(tiles)}</div>')

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        def cells(tag: str, row: Sequence[object]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) + "</tr>"

        body = [cells("td", row) for row in rows]
        kind = "table long" if len(body) > _SHORT_TABLE_ROWS else "table"
        self._body.append(
            f'<div class="{kind}"><table>{cells("th", headings)}{"".join(body)}</table></div>'
        )

    def charts(self, **figures: Json) -> None:
        """Figures side by side, each under the element id that names it."""
        self._figures |= figures
        boxes = "".join(f'<div class="chart"><div id="{name}"></div></div>' for name in figures)
        self._body.append(f'<div class="charts">{boxes}</div>')

    def markup(self, trusted_html: str) -> None:
        self._body.append(trusted_html)

    def script(self, trusted_source: str, data: Json) -> None:
        """Run a script, with `data` in scope, once the figures are drawn."""
        self._scripts.append(f"((data) => {{\n{trusted_source}\n}})({_embedded(data)});")

    def write(self, path: Path) -> None:
        try:
            from plotly.offline import get_plotlyjs  # slow to import
        except ImportError:
            raise InvalidInputError("a plot needs plotly; run pip install plotly") from None
        here = files(__package__)
        parts = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<title>{escape(self._title)}</title><link rel="icon" href="data:,">',
            f"<style>{(here / 'page.css').read_text('utf-8')}</style></head><body><main>",
            *self._body,
            f"</main><script>{get_plotlyjs()}</script>",
            f"<script>{(here / 'page.js').read_text('utf-8')}",
            f"drawPage({_embedded(self._figures)}, () => {{",
            *self._scripts,
            "});</script></body></html>\n",
        ]
        # A file name or argument that is not valid Unicode can reach a title.
        write_file(path, "\n".join(parts).encode(errors="replace"))


def _embedded(value: Json) -> str:
    """JSON that cannot end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
