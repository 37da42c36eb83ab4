"""SD against the pairwise deconfliction that the paper argues against, on the same demand."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.terminal import progress
from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.demand import DRAWN_DEMAND_NOTE, Demand, book_closest, make_demand, plan_trips
from airlane_lab.experiments.findings import Findings, Table, estimate, mean_or_zero, series, shown
from airlane_lab.experiments.pairwise import FlightPath, PathStore, flights_in
from airlane_node.airspace.network import Network
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling.plan import Plan

DEFAULT_SIZES = (100, 1_000, 10_000)
OPERATORS = 4
# Packed sizes, so that neither side is charged for an encoding.
LEG_BYTES = 4 + 8 + 8 + 8
WAYPOINT_BYTES = 4 * 8
PATH_HEADER_BYTES = 16 + 4
# Free flight cruises at the street lanes' two heights, by direction.
_EASTWARD_UP_M, _WESTWARD_UP_M = 105.0, 75.0
_HEADINGS = "Requests", "Method", "Booked", "Delay (s)", "ms each", "kB sent", "Paths", "Restarts"
_LABELS = {
    "sd": "SD",
    "pairwise_lanes": "pairwise, same routes",
    "pairwise_direct": "pairwise, direct",
}


@dataclass(frozen=True, slots=True)
class Outcome:
    launches_us: list[int | None]
    bytes_disclosed: int
    paths_disclosed: int = 0
    restarts: int = 0


def run_sd(network: Network, demand: Sequence[Demand], plans: Sequence[Plan]) -> Outcome:
    """The authority picks the time, so nothing restarts; every leg goes to every rival."""
    launches_us = book_closest(network, demand, plans)
    legs = sum(len(it.lanes) for it, at in zip(plans, launches_us, strict=True) if at is not None)
    return Outcome(launches_us, legs * LEG_BYTES * (OPERATORS - 1))


def run_pairwise(
    network: Network, demand: Sequence[Demand], paths: Sequence[FlightPath]
) -> Outcome:
    """Each round, every operator plans one flight at once; then they file in turn.

    An operator starts again if a flight near its own was filed meanwhile. It fetches a rival's
    path only when the index names it, and only once.
    """
    store = PathStore(network.rules)
    filed: list[int] = []
    fetched: set[tuple[int, int]] = set()
    launches_us, restarts = [], 0
    for first in range(0, len(demand), OPERATORS):
        turn, known = range(first, min(first + OPERATORS, len(demand))), store.flights
        for at, proposal in [(at, store.propose(paths[at], demand[at].window)) for at in turn]:
            if proposal.launch_us is not None and store.flights > known:
                _, rows = store.near(paths[at], Window(proposal.launch_us, proposal.launch_us))
                if max(flights_in(rows), default=-1) >= known:
                    restarts += 1
                    proposal = store.propose(paths[at], demand[at].window)
            reader = at % OPERATORS
            read = (filed[flight] for flight in proposal.consulted)
            fetched.update((reader, other) for other in read if other % OPERATORS != reader)
            launches_us.append(proposal.launch_us)
            if proposal.launch_us is not None:
                store.add(paths[at], proposal.launch_us)
                filed.append(at)
    size = sum(PATH_HEADER_BYTES + WAYPOINT_BYTES * len(paths[at].points) for _, at in fetched)
    return Outcome(launches_us, size, len({at for _, at in fetched}), restarts)


def lane_path(network: Network, plan: Plan) -> FlightPath:
    points = [network.ends(plan.lanes[0])[0], *(network.ends(lane)[1] for lane in plan.lanes)]
    return FlightPath(points, [time_us / US_PER_S for time_us in plan.offsets_us], network.rules)


def direct_path(network: Network, plan: Plan) -> FlightPath:
    """Straight up, straight across and straight down, between the same pads at the same speeds."""
    start, end = network.ends(plan.lanes[0])[0], network.ends(plan.lanes[-1])[1]
    up_m = _EASTWARD_UP_M if end > start else _WESTWARD_UP_M
    points = [start, (start[0], start[1], up_m), (end[0], end[1], up_m), end]
    speeds_mps = (plan.speeds_mps[0], max(plan.speeds_mps), plan.speeds_mps[-1])
    times_s = (math.dist(*tips) / s for tips, s in zip(pairwise(points), speeds_mps, strict=True))
    return FlightPath(points, list(accumulate(times_s, initial=0.0)), network.rules)


def later_only(request: Demand) -> Demand:
    """The pairwise method only ever retries later, so all methods get a window that does too."""
    width_us = request.window.end_us - request.window.start_us
    return replace(request, window=Window(request.desired_us, request.desired_us + width_us))


def _run_trial(network: Network, size: int, seed: int, advance: Callable[[], None]) -> Json:
    demand = [later_only(request) for request in make_demand(network, size, seed, 0)]
    plans = plan_trips(network, demand)
    on_lanes = {plan: lane_path(network, plan) for plan in set(plans)}
    direct = {plan: direct_path(network, plan) for plan in set(plans)}
    methods: dict[str, Callable[[], Outcome]] = {
        "sd": lambda: run_sd(network, demand, plans),
        "pairwise_lanes": lambda: run_pairwise(network, demand, [on_lanes[it] for it in plans]),
        "pairwise_direct": lambda: run_pairwise(network, demand, [direct[it] for it in plans]),
    }
    results = {}
    for name, method in methods.items():
        began_s = time.process_time()
        outcome = method()
        spent_s = time.process_time() - began_s
        delays_s = [
            (launch_us - request.desired_us) / US_PER_S
            for request, launch_us in zip(demand, outcome.launches_us, strict=True)
            if launch_us is not None
        ]
        results[name] = {
            "booked": len(delays_s),
            "delay_s": mean_or_zero(delays_s),
            "ms_per_request": 1_000 * spent_s / size,
            "bytes_disclosed": outcome.bytes_disclosed,
            "paths_disclosed": outcome.paths_disclosed,
            "restarts": outcome.restarts,
        }
        advance()
    return results


def run(sizes: Sequence[int], seed: int, full: bool) -> Findings:
    network, trials = grid_network(), 10 if full else 3
    rows: list[Json] = []
    for size in sorted(set(sizes)):
        with progress(f"{size:,} requests", trials * len(_LABELS)) as advance:
            runs = [_run_trial(network, size, seed * 100 + at, advance) for at in range(trials)]
        rows += (
            {"requested": size, "method": name}
            | {key: estimate(it[name][key] for it in runs) for key in runs[0][name]}
            for name in _LABELS
        )
    return Findings(
        "SD against pairwise deconfliction",
        f"{OPERATORS} operators on a 4×4 grid; {trials} trials; intervals are 95%; seed {seed}. "
        f"The paper argues this comparison but gives no figures for it. {DRAWN_DEMAND_NOTE}",
        {"seed": seed, "trials": trials, "operators": OPERATORS, "results": rows},
        [Table("Each method on the same requests", _HEADINGS, [_cells(row) for row in rows])],
        {
            "booked": _figure(rows, "booked", "Share booked", share=True),
            "delay": _figure(rows, "delay_s", "Mean delay (s)"),
            "cost": _figure(rows, "ms_per_request", "Processor time a request (ms)"),
            "disclosed": _figure(rows, "bytes_disclosed", "Bytes to rivals a request", share=True),
        },
    )


def _cells(row: Json) -> list[str]:
    return [
        f"{row['requested']:,}",
        _LABELS[row["method"]],
        shown(row["booked"], 0),
        shown(row["delay_s"]),
        shown(row["ms_per_request"], 2),
        shown(_divided(row["bytes_disclosed"], 1_000), 0),
        # SD sends no whole paths by design, so a zero would not be a measurement.
        "-" if row["method"] == "sd" else f"{row['paths_disclosed']['mean']:,.0f}",
        f"{row['restarts']['mean']:,.0f}",
    ]


def _divided(value: Json, by: int) -> Json:
    return {key: number / by for key, number in value.items()}


def _figure(rows: list[Json], key: str, title: str, *, share: bool = False) -> Json:
    traces = []
    for name, text in _LABELS.items():
        own = [row for row in rows if row["method"] == name]
        values = [_divided(row[key], row["requested"] if share else 1) for row in own]
        traces.append(series(text, [row["requested"] for row in own], values))
    return charts.figure(
        traces,
        xaxis=charts.axis("Requests", type="log", dtick=1),
        yaxis=charts.axis(title, rangemode="tozero"),
    )
