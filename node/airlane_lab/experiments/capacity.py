"""Flights booked and delay as demand grows, and the lanes that set the limit."""

import random
from collections import Counter
from collections.abc import Sequence

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.terminal import tracked
from airlane_core.model.legs import US_PER_S
from airlane_lab.demand import SLACK_HEADWAYS, book, draw_trips, plan_trips, slack_us, spread_over
from airlane_lab.experiments.findings import Findings, Table, estimate, mean_or_zero, series, shown
from airlane_lab.report.lane_map import map_figure
from airlane_node.airspace.network import Network
from airlane_node.scheduling.metrics import lane_metrics
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule

_PERIOD_HEADWAYS = 200
_FIRST_LEVEL = 25
_MOST_REQUESTS, _MOST_REQUESTS_FULL = 12_800, 102_400
_MAX_ORIGINS = 500
_SATURATED_SHARE = 0.5
_BOTTLENECKS = 10
_S_PER_HOUR = 3_600


class _Trial:
    """Requests come in random order over one period, so each level extends the one before."""

    def __init__(self, network: Network, most: int, seed: int, period_us: int) -> None:
        trips = draw_trips(network, most, seed, _MAX_ORIGINS)
        self._demand = spread_over(network, trips, 0, period_us)
        self._requested = 0
        self.schedule = Schedule(network)
        self.delays_s: list[float] = []
        self.blocked: Counter[str] = Counter()

    def extend_to(self, requested: int) -> None:
        demand, self._requested = self._demand[self._requested : requested], requested
        for request, plan in zip(demand, plan_trips(self.schedule.network, demand), strict=True):
            desired_us = request.desired_us
            self.blocked.update({it.lane for it in self.schedule.obstacles(plan, desired_us)})
            launch_us = book(self.schedule, plan, request.window, Policy.CLOSEST, desired_us)
            if launch_us is not None:
                self.delays_s.append(abs(launch_us - desired_us) / US_PER_S)


def run(network: Network, seed: int, full: bool) -> Findings:
    most, count = (_MOST_REQUESTS_FULL, 10) if full else (_MOST_REQUESTS, 3)
    period_us = slack_us(network) // SLACK_HEADWAYS * _PERIOD_HEADWAYS
    rng = random.Random(seed)
    trials = [_Trial(network, most, rng.getrandbits(64), period_us) for _ in range(count)]
    levels: list[Json] = []
    requested, saturated = _FIRST_LEVEL, False
    while requested <= most and not saturated:
        for trial in tracked(f"{requested:,} requests", trials):
            trial.extend_to(requested)
        booked = estimate(len(trial.delays_s) for trial in trials)
        delay_s = estimate(mean_or_zero(trial.delays_s) for trial in trials)
        levels.append({"requested": requested, "booked": booked, "delay_s": delay_s})
        saturated = booked["mean"] < _SATURATED_SHARE * requested
        requested *= 2
    bottlenecks = _bottlenecks(trials, levels[-1]["requested"], period_us)
    period_s = period_us / US_PER_S
    ending = "until half are refused" if saturated else f"to the limit of {most:,}, short of full"
    return Findings(
        "Capacity",
        f"Requests to launch within {period_s:,.0f} s, at mixed speeds under the closest policy, "
        f"doubled {ending}. {count} trials; intervals are 95%; seed {seed}.",
        {
            "seed": seed,
            "trials": count,
            "period_s": period_s,
            "saturated": saturated,
            "levels": levels,
            "bottlenecks": bottlenecks,
        },
        [_demand_table(levels), _bottleneck_table(bottlenecks)],
        {
            "booked": _figure(levels, "booked", "Flights booked"),
            "delay": _figure(levels, "delay_s", "Mean move in time (s)"),
            "map": _map(trials[0].schedule, [it["lane"] for it in bottlenecks]),
        },
    )


def _bottlenecks(trials: Sequence[_Trial], requested: int, period_us: int) -> list[Json]:
    """The lanes that most often stood in the way of a desired time."""
    blocked = sum((trial.blocked for trial in trials), Counter())
    network = trials[0].schedule.network
    start_us = slack_us(network)
    return [
        {
            "lane": lane,
            "east_m": network.ends(lane)[0][0],
            "north_m": network.ends(lane)[0][1],
            "blocked_share": estimate(trial.blocked[lane] / requested for trial in trials),
            "flights_per_hour": estimate(
                lane_metrics(trial.schedule, lane, start_us, start_us + period_us).flow_per_s
                * _S_PER_HOUR
                for trial in trials
            ),
        }
        for lane in sorted(blocked, key=lambda name: (-blocked[name], name))[:_BOTTLENECKS]
    ]


def _demand_table(levels: list[Json]) -> Table:
    rows = [(f"{it['requested']:,}", shown(it["booked"], 0), shown(it["delay_s"])) for it in levels]
    return Table("Against demand", ("Requested", "Booked", "Mean move (s)"), rows)


def _bottleneck_table(bottlenecks: list[Json]) -> Table:
    headings = "Lane", "Starts at east, north (m)", "Share of requests blocked", "Flights an hour"
    rows = []
    for it in bottlenecks:
        blocked, hourly = shown(it["blocked_share"], 3), shown(it["flights_per_hour"], 0)
        rows.append((it["lane"], f"{it['east_m']:.0f}, {it['north_m']:.0f}", blocked, hourly))
    return Table("Bottleneck lanes", headings, rows)


def _figure(levels: list[Json], key: str, title: str) -> Json:
    return charts.figure(
        [series(title, [it["requested"] for it in levels], [it[key] for it in levels])],
        xaxis=charts.axis("Requests", rangemode="tozero"),
        yaxis=charts.axis(title, rangemode="tozero"),
    )


def _map(schedule: Schedule, bottlenecks: list[str]) -> Json:
    network = schedule.network
    figure, _ = map_figure(network, Counter(leg.lane for leg in schedule.all_legs()))
    ends = [network.ends(lane) for lane in bottlenecks]
    middles = [((start[0] + end[0]) / 2, (start[1] + end[1]) / 2) for start, end in ends]
    ring = {"symbol": "circle-open", "size": 14, "color": charts.INK, "line": {"width": 2}}
    figure["data"].append(charts.markers("bottlenecks", middles, bottlenecks, **ring))
    return figure
