"""A curious member of a sealed federation, which has only the windows that it asks for.

It asks in turn about short hops that cover every site, as far ahead as it may.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from heapq import heapify, heappop, heappush
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from airlane_lab.experiments.privacy.probe_table import CELL_US, Numbers, ProbeTable
from airlane_lab.experiments.privacy.simulation import Answer, View
from airlane_lab.experiments.privacy.traffic import PriorKnowledge
from airlane_node.airspace.network import Network
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import ALL_TIME_US, Schedule

# A probe's number, whether a window opens (1) or closes (0) there, and the time.
_Edge = tuple[int, int, int]
# A probe's number, and the launch times that a flight forbids it, from the flight's own launch.
_Blocked = tuple[int, int, int]
_CELLS_AT_ONCE = 4_000_000
_MOST_SUSPECTS_A_FLIGHT = 200


def read_exact_windows(prior: PriorKnowledge, view: View) -> list[Slot]:
    """From exact windows, at most one guess for each booking by another member.

    Each edge of a window is one headway from some flight, to the microsecond. A flight that would
    explain two edges, and that no later answer rules out, is very likely real.
    """
    evidence = _Evidence(prior.network, view.answers)
    explained: set[_Edge] = set()
    for slot in view.own.values():
        explained |= evidence.edges_of(slot.launch_us, evidence.blocked_times(slot.plan))
    suspects = [it for plan in chain(*prior.plans.values()) for it in evidence.suspects(plan)]
    # Greedy set cover. A count only falls, so one that is still right at the top is the highest.
    queue = [(-len(edges), number) for number, (_, edges) in enumerate(suspects)]
    heapify(queue)
    guesses: list[Slot] = []
    while queue and len(guesses) < view.rival_flights:
        counted, number = heappop(queue)
        slot, edges = suspects[number]
        fresh = edges - explained
        if len(fresh) == -counted:
            guesses.append(slot)
            explained |= fresh
        elif fresh:
            heappush(queue, (-len(fresh), number))
    return guesses


class _Evidence:
    def __init__(self, network: Network, answers: dict[Plan, list[Answer]]) -> None:
        self._network = network
        self._probes = list(answers)
        self._offered = [_last_offered(found) for found in answers.values()]
        self._seen_us = [[_first_seen_us(it, side) for side in (0, 1)] for it in answers.values()]
        self._seen_rows = [[_rows(it.items(), 2) for it in sides] for sides in self._seen_us]
        self._probes_at: dict[str, set[int]] = defaultdict(set)
        for probe, plan in enumerate(self._probes):
            for junction in self._junctions(plan):
                self._probes_at[junction].add(probe)

    def _junctions(self, plan: Plan) -> list[str]:
        lanes = self._network.lanes
        return [lanes[plan.lanes[0]].start, *(lanes[name].end for name in plan.lanes)]

    def blocked_times(self, plan: Plan) -> list[_Blocked]:
        alone = Schedule(self._network)
        alone.add(plan.legs(0))
        return [
            (probe, before.end_us, after.start_us)
            for probe in sorted({it for at in self._junctions(plan) for it in self._probes_at[at]})
            for before, after in pairwise(alone.windows(self._probes[probe], *ALL_TIME_US))
        ]

    def edges_of(self, launch_us: int, blocked: list[_Blocked]) -> set[_Edge]:
        return {
            (probe, side, launch_us + ends_us[side])
            for probe, *ends_us in blocked
            for side in (0, 1)
            if launch_us + ends_us[side] in self._seen_us[probe][side]
        }

    def suspects(self, plan: Plan) -> list[tuple[Slot, set[_Edge]]]:
        if not (blocked := self.blocked_times(plan)):
            return []
        votes = np.concatenate(
            [
                self._seen_rows[probe][side] - (ends_us[side], 0)
                for probe, *ends_us in blocked
                for side in (0, 1)
            ]
        )
        votes = votes[np.lexsort(votes.T[::-1])]
        _, firsts, counts = np.unique(votes[:, 0], return_index=True, return_counts=True)
        # A launch time, and when its second edge was seen: the first may be another flight's.
        left = votes[firsts[counts > 1] + 1]
        for probe, after_us, before_us in blocked:
            starts_us, ends_us, asked_us = self._offered[probe].T
            nearest = np.searchsorted(ends_us, left[:, 0] + after_us, side="right")
            offered = starts_us[nearest] < left[:, 0] + before_us
            left = left[~offered | (asked_us[nearest] < left[:, 1])]
        return [(Slot(plan, it), self.edges_of(it, blocked)) for it in left[:, 0].tolist()]


def _rows(rows: Iterable[tuple[int, ...]], width: int) -> NDArray[np.int64]:
    return np.array(list(rows), np.int64).reshape(-1, width)


def _first_seen_us(answers: list[Answer], side: int) -> dict[int, int]:
    """For each time at which a window closes (0) or opens (1), when an answer first showed it."""
    seen_us: dict[int, int] = {}
    for asked_us, windows in answers:
        for window in windows if side else windows[:-1]:
            if (edge_us := window.start_us if side else window.end_us) > asked_us:
                seen_us.setdefault(edge_us, asked_us)
    return seen_us


def _last_offered(answers: list[Answer]) -> NDArray[np.int64]:
    """The start and end of what was still free when last asked about, and when that was."""
    next_asked_us = [*(it.asked_us for it in answers[1:]), ALL_TIME_US[1]]
    offered = (
        (window.start_us, min(window.end_us, until_us), answer.asked_us)
        for answer, until_us in zip(answers, next_asked_us, strict=True)
        for window in answer.windows
        if window.start_us < until_us
    )
    return _rows(offered, 3)


def read_coarse_windows(table: ProbeTable, view: View) -> list[Slot]:
    """From coarse windows, in which no edge marks one flight.

    A flight that would have been in the way of a free window does not exist, and of those left it
    picks the fewest that explain all that was not free.
    """
    asked = [table.probes.index(plan) for plan in view.answers]
    start_us, end_us = view.period
    cells = (end_us - start_us + table.reach_us) // CELL_US + 1
    is_free = np.array([_free_cells(it, start_us, cells) for it in view.answers.values()])
    # In cells, and shrunk, so that rounding rules out no true flight.
    after = -(-table.after_us[asked] // CELL_US) + 1
    before = np.maximum(table.before_us[asked] // CELL_US - 1, after)
    rows = np.arange(len(asked))

    def blocked_by(plan: int, cell: int) -> Numbers:
        """As places in the flattened table of probes and cells."""
        starts, ends = ((it[:, plan] + cell).clip(0, cells) for it in (after, before))
        counts = ends - starts
        firsts = np.repeat(rows * cells + starts - counts.cumsum() + counts, counts)
        places: Numbers = firsts + np.arange(counts.sum())
        return places

    # What is seldom blocked says the most.
    weights = (~is_free * -np.log(1 - is_free.mean(axis=1, keepdims=True) * 0.999)).ravel()
    for slot in view.own.values():
        weights[blocked_by(table.number_of[slot.plan], (slot.launch_us - start_us) // CELL_US)] = 0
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
        score = float(weights[places := blocked_by(plan, cell)].sum())
        if queue and score < -queue[0][0]:
            if score:
                heappush(queue, (-score, plan, cell))
        else:
            weights[places] = 0
            guesses.append(Slot(table.plans[plan], start_us + cell * CELL_US))
    return guesses


def _free_cells(answers: list[Answer], start_us: int, cells: int) -> NDArray[np.bool_]:
    """By the last answer before each time, which knew of the most flights."""
    is_free = np.zeros(cells, bool)
    for asked_us, windows in answers:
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
