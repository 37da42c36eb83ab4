"""Random requests fill one lane to Rényi's parking constant."""

import random
from functools import partial

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.terminal import tracked
from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.demand import book
from airlane_lab.experiments.findings import Findings, Table, estimate, series, shown
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.scheduling.plan import plan_at_cruise
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule

RENYI_CONSTANT = 0.7475979
_CURVE_REQUESTS = (10, 30, 100, 300, 1_000, 3_700, 10_000)
_CURVE_TRIALS = 10
_LANE = Network(
    [Junction("in", 0, 0, 0), Junction("out", 10, 0, 0)],
    [Lane("lane", "in", "out", 1, 1)],
    [Site("site", "in", "out")],
    Rules(headway_s=1, separation_m=1, tolerance_s=0),
)
_PLAN = plan_at_cruise(_LANE, ["lane"], 1)


def fill_until_full(headways: int, rng: random.Random) -> float:
    """The density once no launch fits. Each flight's headway must lie within the period.

    A refused request changes nothing and gaps fill independently, so asking only for times that
    the scheduler offers gives the same result as asking blindly for ever.
    """
    schedule = Schedule(_LANE)
    gaps = [Window(0, (headways - 1) * US_PER_S)]
    while gaps:
        start_us, end_us = gaps.pop()
        schedule.add(_PLAN.legs(rng.randint(start_us, end_us)))
        gaps += schedule.windows(_PLAN, start_us, end_us)
    return len(schedule) / headways


def fill_by_requests(requests: int, rng: random.Random) -> float:
    """The density after blind requests for exact times in (4000, 4100]."""
    schedule = Schedule(_LANE)
    period = Window(4_000 * US_PER_S + 1, 4_100 * US_PER_S)
    for _ in range(requests):
        book(schedule, _PLAN, period, Policy.EXACT, rng.randint(*period))
    return len(schedule) / 100


def run(seed: int, full: bool) -> Findings:
    long = 100_000 if full else 10_000
    # Each has its name, its number of trials, the paper's density and one trial.
    setups = [
        (f"{long:,} headways, until full", 10, 0.74759, partial(fill_until_full, long)),
        ("100 headways, until full", 1_000, 0.7448, partial(fill_until_full, 100)),
        ("100 headways, until full", 10_000, 0.7447, partial(fill_until_full, 100)),
        ("100 headways, 3,700 requests", 10, 0.75, partial(fill_by_requests, 3_700)),
    ]
    rng = random.Random(seed)
    rows: list[Json] = []
    for name, count, paper, trial in setups:
        density = estimate(trial(rng) for _ in tracked(name, range(count)))
        rows.append({"name": name, "trials": count, "density": density, "paper": paper})
    curve = [
        estimate(fill_by_requests(requests, rng) for _ in range(_CURVE_TRIALS))
        for requests in _CURVE_REQUESTS
    ]
    table = Table(
        "Density, with its 95% confidence interval",
        ("Set-up", "Trials", "Ours", "Paper"),
        [(r["name"], f"{r['trials']:,}", shown(r["density"], 4), str(r["paper"])) for r in rows],
    )
    return Findings(
        "Rényi's parking constant",
        f"Random launch times fill one lane; density is flights per headway. Seed {seed}.",
        {"density": rows[0]["density"]["mean"], "seed": seed, "setups": rows},
        [table],
        {"filling": _filling_figure(curve), "setups": _setups_figure(rows)},
    )


def _filling_figure(curve: list[Json]) -> Json:
    limit = [(_CURVE_REQUESTS[0], RENYI_CONSTANT), (_CURVE_REQUESTS[-1], RENYI_CONSTANT)]
    return charts.figure(
        [
            series("Ours", _CURVE_REQUESTS, curve),
            charts.lines("Rényi's constant", [limit], charts.GREY, dash="dash")
            | {"y": [RENYI_CONSTANT] * 2},
        ],
        xaxis=charts.axis("Requests in 100 headways", type="log", dtick=1),
        yaxis=charts.axis("Density", rangemode="tozero"),
    )


def _setups_figure(rows: list[Json]) -> Json:
    names = [f"{row['name'].replace(', ', '<br>')}<br>{row['trials']:,} trials" for row in rows]
    paper = {"type": "scatter", "name": "Paper", "x": names, "y": [row["paper"] for row in rows]}
    return charts.figure(
        [
            series("Ours", names, [row["density"] for row in rows]) | {"mode": "markers"},
            paper | {"mode": "markers", "marker": {"symbol": "diamond-open", "size": 11}},
        ],
        xaxis=charts.axis("", showgrid=False, tickangle=0, tickfont={"size": 11}),
        yaxis=charts.axis("Density"),
    )
