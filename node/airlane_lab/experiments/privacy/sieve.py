"""A curious member of a sealed federation, whose windows are many but coarse.

No edge marks one flight any more. But a flight that would have been in the way of a free window
does not exist, and of those left it picks the fewest that explain all that was not free.
"""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heapify, heappop, heappush

import numpy as np
from numpy.typing import NDArray

from airlane_lab.experiments.privacy.shadows import CELL_US, Numbers, Shadows
from airlane_lab.experiments.privacy.simulation import Answer, View
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan

_CELLS_AT_ONCE = 4_000_000
_MOST_SUSPECTS_A_FLIGHT = 200


def sift(shadows: Shadows, view: View) -> list[Slot]:
    by_plan: dict[Plan, list[Answer]] = defaultdict(list)
    for answer in view.answers:
        by_plan[answer.plan].append(answer)
    asked = [shadows.probes.index(plan) for plan in by_plan]
    start_us, end_us = view.period
    cells = (end_us - start_us + shadows.reach_us) // CELL_US + 1
    is_free = np.array([_free_cells(it, start_us, cells) for it in by_plan.values()])
    # In cells, and shrunk, so that rounding rules out no true flight.
    after = -(-shadows.after_us[asked] // CELL_US) + 1
    before = np.maximum(shadows.before_us[asked] // CELL_US - 1, after)
    rows = np.arange(len(asked))

    def shadow_of(plan: int, cell: int) -> Numbers:
        """As places in the flattened table of probes and cells."""
        starts, ends = ((it[:, plan] + cell).clip(0, cells) for it in (after, before))
        counts = ends - starts
        firsts = np.repeat(rows * cells + starts - counts.cumsum() + counts, counts)
        places: Numbers = firsts + np.arange(counts.sum())
        return places

    # What is seldom blocked says the most.
    weights = (~is_free * -np.log(1 - is_free.mean(axis=1, keepdims=True) * 0.999)).ravel()
    for slot in view.own.values():
        weights[shadow_of(shadows.number_of[slot.plan], (slot.launch_us - start_us) // CELL_US)] = 0
    plans, times = np.hstack(list(_survivors(is_free, after, before, end_us - start_us)))
    totals = np.pad(weights.reshape(len(asked), cells).cumsum(axis=1), ((0, 0), (1, 0)))
    scores = np.zeros(len(plans))
    for row in rows:
        starts, ends = ((it[row, plans] + times).clip(0, cells) for it in (after, before))
        scores += totals[row, ends] - totals[row, starts]
    best = np.argsort(-scores)[: _MOST_SUSPECTS_A_FLIGHT * view.rival_flights]
    # Greedy set cover. A score only falls, so one that is still right at the top is the highest.
    queue = list(
        zip((-scores[best]).tolist(), plans[best].tolist(), times[best].tolist(), strict=True)
    )
    heapify(queue)
    guesses: list[Slot] = []
    while queue and len(guesses) < view.rival_flights:
        _, plan, cell = heappop(queue)
        score = float(weights[places := shadow_of(plan, cell)].sum())
        if queue and score < -queue[0][0]:
            if score:
                heappush(queue, (-score, plan, cell))
        else:
            weights[places] = 0
            guesses.append(Slot(shadows.plans[plan], start_us + cell * CELL_US))
    return guesses


def _free_cells(answers: list[Answer], start_us: int, cells: int) -> NDArray[np.bool_]:
    """By the last answer before each time, which knew of the most flights."""
    is_free = np.zeros(cells, bool)
    for _, asked_us, windows in answers:
        is_free[max(asked_us - start_us, 0) // CELL_US + 1 :] = False
        for window in windows:
            first, last = ((it - start_us + CELL_US // 2) // CELL_US for it in window)
            is_free[max(first, 0) : max(last + 1, 0)] = True
    return is_free


def _survivors(
    is_free: NDArray[np.bool_], after: Numbers, before: Numbers, period_us: int
) -> Iterator[Numbers]:
    """The plans and launch cells that no free window rules out, as two rows."""
    free_until = np.pad(is_free.cumsum(axis=1, dtype=np.int32), ((0, 0), (1, 0)))
    count, cells, last = after.shape[1], period_us // CELL_US, is_free.shape[1]
    step = max(_CELLS_AT_ONCE // count, 1)
    for first in range(0, cells, step):
        plans, times = np.mgrid[:count, first : min(first + step, cells)].reshape(2, -1)
        for row, until in enumerate(free_until):
            (met,) = np.nonzero((before[row] > after[row])[plans])
            starts, ends = (
                (it[row, plans[met]] + times[met]).clip(0, last) for it in (after, before)
            )
            gone = met[until[ends] > until[starts]]
            plans, times = np.delete(plans, gone), np.delete(times, gone)
        yield np.array([plans, times])
