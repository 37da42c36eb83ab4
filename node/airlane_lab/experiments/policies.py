"""The paper's Table I and Fig. 10, and what a safe roundabout costs."""

import math
import random
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.terminal import tracked
from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.audit import closest_approach
from airlane_lab.demand import book
from airlane_lab.experiments.findings import Findings, Table, estimate, mean_or_zero, series, shown
from airlane_lab.experiments.paper_grid import LAND_FIRST_DEG, SIDE, SPACING, paper_grid
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network, Rules
from airlane_node.airspace.proof import find_failures
from airlane_node.airspace.routing import Router
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling.metrics import lane_metrics
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule

PAPER_MEANS = {"exact": 1556.3, "closest": 3095.2, "earliest": 3331.7}
_STEPS = 1_000
_REQUESTS_PER_STEP = 5
_WINDOW_STEPS = 100
_TRIALS = 10
_QUICK_TRIALS = 3
_PROVEN_SPEED_MPS = 5.0
# Occupancy is sampled a lane crossing at a time, until the last flight has left.
_SAMPLE_STEPS = range(0, 1_400, 50)
# The lane is in full use only once the first flights have reached it.
_STEADY_STEPS = (300, 1_000)
_LABELS = {
    "paper": "paper's",
    "paper_guarded": "paper's, guarded",
    "land_first": "land first",
    "land_first_guarded": "land first, guarded",
    "proven": "proven",
}


@dataclass(frozen=True)
class Layout:
    """A 3×3 grid flown at one speed, on which a time step is one headway."""

    network: Network
    speed_mps: float

    @property
    def step_us(self) -> int:
        return round(self.network.rules.headway_s * US_PER_S)

    @cached_property
    def plans(self) -> list[Plan]:
        router = Router(self.network)
        routes = (router.shortest(*pair) for pair in permutations(self.network.sites, 2))
        return [plan_at_cruise(self.network, route, self.speed_mps) for route in routes]

    @cached_property
    def watched_lane(self) -> str:
        """The street lane with the most route length in it: the paper's lane 121 is unknown."""
        routes = Counter(lane for plan in self.plans for lane in plan.lanes)
        ends = {lane: self.network.ends(lane) for lane in routes}
        return max(routes, key=lambda it: routes[it] * math.dist(ends[it][0][:2], ends[it][1][:2]))


def layouts(full: bool) -> dict[str, Layout]:
    spacing_m = SPACING * Rules().headway_s * _PROVEN_SPEED_MPS
    chosen = {"paper": Layout(paper_grid(), 1)}
    if full:
        chosen["paper_guarded"] = Layout(paper_grid(guarded=True), 1)
        chosen["land_first"] = Layout(paper_grid(LAND_FIRST_DEG), 1)
        chosen["land_first_guarded"] = Layout(paper_grid(LAND_FIRST_DEG, guarded=True), 1)
    return chosen | {"proven": Layout(grid_network(SIDE, SIDE, spacing_m), _PROVEN_SPEED_MPS)}


def run_trial(layout: Layout, policy: Policy, seed: str, *, measure_distance: bool) -> Json:
    rng, schedule, step_us = random.Random(seed), Schedule(layout.network), layout.step_us
    booked = []
    for request in range(_STEPS * _REQUESTS_PER_STEP):
        start_us = request // _REQUESTS_PER_STEP * step_us
        window = Window(start_us, start_us + _WINDOW_STEPS * step_us)
        plan = rng.choice(layout.plans)
        desired_us = start_us + round(rng.random() * _WINDOW_STEPS * step_us)
        if (launch_us := book(schedule, plan, window, policy, desired_us)) is not None:
            booked.append((plan, desired_us, launch_us))

    def occupancy(first_step: int, last_step: int) -> float:
        period_us = first_step * step_us, last_step * step_us
        return lane_metrics(schedule, layout.watched_lane, *period_us).time_occupancy

    nearest = None
    if measure_distance:
        flights = [BookedFlight("", "", want, tuple(plan.legs(got))) for plan, want, got in booked]
        nearest = closest_approach(layout.network, flights)
    return {
        "flights": len(booked),
        "delay_steps": mean_or_zero([abs(got - want) / step_us for _, want, got in booked]),
        "time_occupancy": occupancy(*_STEADY_STEPS),
        "over_time": [occupancy(step, step + _SAMPLE_STEPS.step) for step in _SAMPLE_STEPS],
        "least_distance_m": nearest.distance_m if nearest else None,
    }


def run(seed: int, full: bool) -> Findings:
    geometries: dict[str, Json] = {}
    over_time: dict[str, list[Json]] = {}
    for name, layout in layouts(full).items():
        count = _TRIALS if full or name == "paper" else _QUICK_TRIALS
        trials: dict[str, list[Json]] = {policy.value: [] for policy in Policy}
        for policy, trial in tracked(_LABELS[name], [*product(Policy, range(count))]):
            # Distances cost far more than booking, so a quick run takes only the densest policy's.
            key, measure = f"{seed}/{trial}", full or (policy, trial) == (Policy.EARLIEST, 0)
            trials[policy].append(run_trial(layout, policy, key, measure_distance=measure))
        geometries[name] = _summary(layout, trials)
        if name == "paper":
            for policy_name, runs in trials.items():
                samples = zip(*(it["over_time"] for it in runs), strict=True)
                over_time[policy_name] = list(map(estimate, samples))
    means = {name: it["flights"]["mean"] for name, it in geometries["paper"]["policies"].items()}
    return Findings(
        "Scheduling policies on the paper's 3×3 grid",
        f"{_REQUESTS_PER_STEP} requests a step for {_STEPS:,} steps, each with a window of "
        f"{_WINDOW_STEPS} steps. A step is one headway. The paper's geometry has one roundabout "
        "vertex a street, where flights can meet; the proven one has two. "
        f"Intervals are 95%. Seed {seed}.",
        {"mean_flights": means, "paper": PAPER_MEANS, "seed": seed, "geometries": geometries},
        [_policy_table(geometries), _distance_table(geometries)],
        {"flights": _flights_figure(geometries), "occupancy": _occupancy_figure(over_time)},
    )


def _summary(layout: Layout, trials: dict[str, list[Json]]) -> Json:
    distances_m = [it["least_distance_m"] for runs in trials.values() for it in runs]
    measured_m = [distance_m for distance_m in distances_m if distance_m is not None]
    measures = ("flights", "delay_steps", "time_occupancy")
    return {
        "trials": len(trials[Policy.EXACT]),
        "proven": not find_failures(layout.network),
        "least_distance_m": min(measured_m),
        "schedules_measured": len(measured_m),
        "headway_distance_m": layout.speed_mps * layout.network.rules.headway_s,
        "policies": {
            policy: {key: estimate(it[key] for it in runs) for key in measures}
            for policy, runs in trials.items()
        },
    }


def _policy_table(geometries: dict[str, Json]) -> Table:
    headings = "Geometry", "Policy", "Flights", "Paper", "Difference", "Delay (steps)", "Occupancy"
    rows = []
    for name, geometry in geometries.items():
        for policy, it in geometry["policies"].items():
            flights, paper = it["flights"], PAPER_MEANS[policy]
            counts = shown(flights), f"{paper:,}", f"{flights['mean'] / paper - 1:+.1%}"
            delay, occupancy = shown(it["delay_steps"]), shown(it["time_occupancy"], 2)
            rows.append((_LABELS[name], policy, *counts, delay, occupancy))
    return Table("Flights booked, against Table I", headings, rows)


def _distance_table(geometries: dict[str, Json]) -> Table:
    headings = "Geometry", "Schedules", "Passes the proof", "Metres", "Headway distances"
    rows = []
    for name, it in geometries.items():
        least_m, passes = it["least_distance_m"], "yes" if it["proven"] else "no"
        distances = f"{least_m:.3f}", f"{least_m / it['headway_distance_m']:.3f}"
        rows.append((_LABELS[name], str(it["schedules_measured"]), passes, *distances))
    return Table("Least distance in three dimensions", headings, rows)


def _flights_figure(geometries: dict[str, Json]) -> Json:
    names = list(PAPER_MEANS)
    paper = {"type": "bar", "name": "Table I", "x": names, "y": list(PAPER_MEANS.values())}
    ours = (
        series(_LABELS[name], names, [it["policies"][policy]["flights"] for policy in names], "bar")
        for name, it in geometries.items()
    )
    return charts.figure(
        [paper, *ours],
        height=380,
        colorway=(charts.INK, *charts.SERIES),
        xaxis=charts.axis("Policy"),
        yaxis=charts.axis("Flights booked"),
    )


def _occupancy_figure(over_time: dict[str, list[Json]]) -> Json:
    middles = [step + _SAMPLE_STEPS.step / 2 for step in _SAMPLE_STEPS]
    return charts.figure(
        (series(policy, middles, values) for policy, values in over_time.items()),
        height=380,
        xaxis=charts.axis("Time step"),
        yaxis=charts.axis("Time occupancy, busiest street lane", rangemode="tozero"),
    )
