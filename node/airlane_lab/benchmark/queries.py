"""The time of a window query: as the schedule grows, and against the paper's scan."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_lab.benchmark.load import ratio
from airlane_lab.benchmark.workload import Sizes, Wanted, Workload
from airlane_lab.demand import book
from airlane_lab.experiments.paper_grid import paper_grid
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule

_CITY_WINDOW_US = 600 * US_PER_S
_PAPER_WINDOW_US = 100 * US_PER_S

Query = Callable[[Plan, int, int], Sequence[tuple[int, int]]]


def paper_scan(
    flights: dict[str, list[Leg]], headway_us: int, plan: Plan, start_us: int, end_us: int
) -> list[tuple[int, int]]:
    """The paper's loops over lanes, flights and intervals, with one formula for its table."""
    possible = [(start_us, end_us)]
    for lane, enter_us, leave_us in zip(
        plan.lanes, plan.offsets_us, plan.offsets_us[1:], strict=False
    ):
        for _, entry_us, exit_us, _ in flights.get(lane, ()):
            low, high = entry_us - enter_us, exit_us - leave_us
            if low > high:
                low, high = high, low
            low, high = low - headway_us, high + headway_us
            left = []
            for first, last in possible:
                if last <= low or first >= high:
                    left.append((first, last))
                    continue
                if first <= low:
                    left.append((first, low))
                if high <= last:
                    left.append((high, last))
            possible = left
    return possible


def _timed(query: Query, asked: list[Wanted], span_us: int) -> tuple[float, list[Any]]:
    """Processor microseconds a query, which other programs disturb less than the wall clock."""
    started_s = time.thread_time()
    answers = [query(it.plan, it.desired_us, it.desired_us + span_us) for it in asked]
    return (time.thread_time() - started_s) * US_PER_S / len(asked), answers


def measure_against_paper(sizes: Sizes) -> dict[str, Any]:
    network = paper_grid()
    schedule, workload = Schedule(network), Workload(network, sizes.routes, 0)
    start_us = workload.cursor_us
    booked = sum(
        book(schedule, it.plan, it.window, Policy.CLOSEST, it.desired_us) is not None
        for it in workload.spread(sizes.paper_flights)
    )
    flights: dict[str, list[Leg]] = {}
    for leg in schedule.all_legs():
        flights.setdefault(leg.lane, []).append(leg)
    scan = partial(paper_scan, flights, schedule.widest_headway_us)
    ours_us, theirs_us = [], []
    for _ in range(sizes.rounds):
        asked = workload.between(start_us, workload.cursor_us, sizes.queries)
        our_us, ours = _timed(schedule.windows, asked, _PAPER_WINDOW_US)
        their_us, theirs = _timed(scan, asked, _PAPER_WINDOW_US)
        if ours != theirs:
            raise VerificationError("the query and the paper's scan found different windows")
        ours_us.append(our_us)
        theirs_us.append(their_us)
    return {
        "sd_vs_paper": ratio(theirs_us, ours_us),
        "paper_grid": {
            "flights": booked,
            "query_us": round(median(ours_us), 1),
            "scan_us": round(median(theirs_us), 1),
        },
    }


def measure_growth(
    workload: Workload, start_us: int, stages: Sequence[tuple[Schedule, int]], sizes: Sizes
) -> dict[str, Any]:
    """`stages` are the small schedule and the large one, each with the end of its period."""
    small_us: list[float] = []
    large_us: list[float] = []
    for _ in range(sizes.rounds * 3):
        for (schedule, end_us), times_us in zip(stages, (small_us, large_us), strict=True):
            asked = workload.between(start_us, end_us, sizes.queries)
            times_us.append(_timed(schedule.windows, asked, _CITY_WINDOW_US)[0])
    return {
        "query_growth": ratio(large_us, small_us),
        "query_us": {"small": round(median(small_us), 1), "large": round(median(large_us), 1)},
    }
