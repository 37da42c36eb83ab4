"""What every experiment returns, and the statistics that they share."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from airlane_core.display.charts import Json
from airlane_core.display.page import Page
from airlane_core.display.terminal import print_line, print_result, print_table, say

# Student's t at 97.5%, for 1 to 9 degrees of freedom.
_T_975 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)


@dataclass(frozen=True, slots=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, slots=True)
class Findings:
    title: str
    method: str
    document: Json
    tables: Sequence[Table]
    figures: dict[str, Json]

    def show(self, plot: Path | None, as_json: bool) -> None:
        """The figures come first, so that a chart that cannot be written does not lose them."""
        print_result(as_json, self.document, self.title, self.method)
        for table in () if as_json else self.tables:
            print_line("")
            print_line(table.title)
            print_table(table.headings, table.rows)
        if plot:
            self.write_page(plot)
            say(f"wrote {plot}")

    def write_page(self, path: Path) -> None:
        page = Page(self.title)
        page.note(self.method)
        page.charts(**self.figures)
        for table in self.tables:
            page.heading(table.title)
            page.table(table.headings, table.rows)
        page.write(path)


def estimate(samples: Iterable[float]) -> Json:
    """The mean of two or more trials, and half the width of its 95% confidence interval."""
    values = list(samples)
    error = statistics.stdev(values) / math.sqrt(len(values))
    return {"mean": statistics.fmean(values), "ci95": _t_975(len(values) - 1) * error}


def _t_975(freedom: int) -> float:
    if freedom <= len(_T_975):
        return _T_975[freedom - 1]
    z = statistics.NormalDist().inv_cdf(0.975)
    # Fisher's expansion, good to 0.003 from here on.
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)


def mean_or_zero(values: Sequence[float]) -> float:
    return statistics.fmean(values) if values else 0.0


def shown(value: Json, digits: int = 1) -> str:
    return f"{value['mean']:,.{digits}f} ± {value['ci95']:,.{digits}f}"


def series(name: str, xs: Sequence[object], values: Sequence[Json], kind: str = "scatter") -> Json:
    """Estimates as a plotly trace with error bars."""
    return {
        "type": kind,
        "name": name,
        "x": list(xs),
        "y": [value["mean"] for value in values],
        "error_y": {"array": [value["ci95"] for value in values], "thickness": 1, "width": 3},
    }
