"""A curious member of a sealed federation, which has only the windows that it asks for.

It asks in turn about short hops that cover every site, as far ahead as it may. Each edge of a
window is one headway from some flight, to the microsecond. A flight that would explain two edges,
and that no later answer rules out, is very likely real.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from heapq import heapify, heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_core.model.errors import AirlaneError
from airlane_lab.experiments.privacy.simulation import Answer, View
from airlane_lab.experiments.privacy.traffic import Habits
from airlane_node.airspace.network import MAX_SPEED_MPS, Network
from airlane_node.airspace.routing import Router
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.scheduling.schedule import ALL_TIME_US, Schedule

_NEIGHBOURS = 4

# A probe's number, whether a window opens (1) or closes (0) there, and the time.
_Edge = tuple[int, int, int]


def probes(network: Network) -> list[Plan]:
    """Hops to each site's nearest neighbours at top speed: short, so that few flights overlap."""
    router, plans = Router(network), []
    places = {name: network.junctions[site.land].point for name, site in network.sites.items()}
    nearest = {
        name: sorted(places.keys() - {name}, key=lambda it: (math.dist(places[it], place), it))
        for name, place in places.items()
    }
    for rank in range(min(_NEIGHBOURS, len(places) - 1)):
        for name in places:
            with suppress(AirlaneError):  # no route
                route = router.shortest(nearest[name][rank], name)
                plans.append(plan_at_cruise(network, route, MAX_SPEED_MPS))
    return plans


class _Shadow(NamedTuple):
    """The launch times of a probe that a flight forbids, counted from the flight's launch."""

    probe: int
    after_us: int
    before_us: int


class _Suspect(NamedTuple):
    slot: Slot
    edges: set[_Edge]


def read_answers(habits: Habits, view: View) -> list[Slot]:
    """At most one guess for each booking by another member."""
    evidence = _Evidence(habits.network, view.answers)
    explained: set[_Edge] = set()
    for slot in view.own.values():
        explained |= evidence.edges_of(slot.launch_us, evidence.shadows(slot.plan))
    suspects = [
        suspect
        for plans in habits.plans.values()
        for plan in plans
        for suspect in evidence.suspects(plan)
    ]
    # Greedy set cover. A count only falls, so one that is still right at the top is the highest.
    queue = [(-len(it.edges), number) for number, it in enumerate(suspects)]
    heapify(queue)
    guesses: list[Slot] = []
    while queue and len(guesses) < view.rival_flights:
        counted, number = heappop(queue)
        fresh = suspects[number].edges - explained
        if len(fresh) == -counted:
            guesses.append(suspects[number].slot)
            explained |= fresh
        elif fresh:
            heappush(queue, (-len(fresh), number))
    return guesses


class _Evidence:
    def __init__(self, network: Network, answers: list[Answer]) -> None:
        self._network = network
        grouped: dict[Plan, list[Answer]] = defaultdict(list)
        for answer in answers:
            grouped[answer.plan].append(answer)
        self._probes = list(grouped)
        self._offered = [_last_offered(found) for found in grouped.values()]
        self._seen_us = [[_first_seen_us(it, side) for side in (0, 1)] for it in grouped.values()]
        self._seen_rows = [[_rows(it.items(), 2) for it in sides] for sides in self._seen_us]
        self._probes_at: dict[str, set[int]] = defaultdict(set)
        for probe, plan in enumerate(self._probes):
            for junction in self._junctions(plan):
                self._probes_at[junction].add(probe)

    def _junctions(self, plan: Plan) -> list[str]:
        lanes = self._network.lanes
        return [lanes[plan.lanes[0]].start, *(lanes[name].end for name in plan.lanes)]

    def shadows(self, plan: Plan) -> list[_Shadow]:
        alone = Schedule(self._network)
        alone.add(plan.legs(0))
        return [
            _Shadow(probe, before.end_us, after.start_us)
            for probe in sorted({it for at in self._junctions(plan) for it in self._probes_at[at]})
            for before, after in pairwise(alone.windows(self._probes[probe], *ALL_TIME_US))
        ]

    def edges_of(self, launch_us: int, shadows: list[_Shadow]) -> set[_Edge]:
        return {
            (probe, side, launch_us + ends_us[side])
            for probe, *ends_us in shadows
            for side in (0, 1)
            if launch_us + ends_us[side] in self._seen_us[probe][side]
        }

    def suspects(self, plan: Plan) -> list[_Suspect]:
        if not (shadows := self.shadows(plan)):
            return []
        votes = np.concatenate(
            [
                self._seen_rows[probe][side] - (ends_us[side], 0)
                for probe, *ends_us in shadows
                for side in (0, 1)
            ]
        )
        votes = votes[np.lexsort(votes.T[::-1])]
        _, firsts, counts = np.unique(votes[:, 0], return_index=True, return_counts=True)
        # A launch time, and when its second edge was seen: the first may be another flight's.
        left = votes[firsts[counts > 1] + 1]
        for probe, after_us, before_us in shadows:
            starts_us, ends_us, asked_us = self._offered[probe].T
            nearest = np.searchsorted(ends_us, left[:, 0] + after_us, side="right")
            offered = starts_us[nearest] < left[:, 0] + before_us
            left = left[~offered | (asked_us[nearest] < left[:, 1])]
        return [_Suspect(Slot(plan, it), self.edges_of(it, shadows)) for it in left[:, 0].tolist()]


def _rows(rows: Iterable[tuple[int, ...]], width: int) -> NDArray[np.int64]:
    return np.array(list(rows), np.int64).reshape(-1, width)


def _first_seen_us(answers: list[Answer], side: int) -> dict[int, int]:
    """For each time at which a window closes (0) or opens (1), when an answer first showed it."""
    seen_us: dict[int, int] = {}
    for _, asked_us, windows in answers:
        for window in windows if side else windows[:-1]:
            if (edge_us := window.start_us if side else window.end_us) > asked_us:
                seen_us.setdefault(edge_us, asked_us)
    return seen_us


def _last_offered(answers: list[Answer]) -> NDArray[np.int64]:
    """The start and end of what was still free when last asked about, and when that was."""
    next_asked_us = [*(it.asked_us for it in answers[1:]), ALL_TIME_US[1]]
    return _rows(
        (
            (window.start_us, min(window.end_us, until_us), answer.asked_us)
            for answer, until_us in zip(answers, next_asked_us, strict=True)
            for window in answer.windows
            if window.start_us < until_us
        ),
        3,
    )
