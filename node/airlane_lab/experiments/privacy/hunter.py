"""A curious member that must pay for each answer, and so hunts one flight at a time.

It starts from a launch in a blurred feed, or from a booking that was put off. It keeps the odds of
every route and launch time that would explain this, and books and cancels whichever flight would
tell it the most, until it is sure. Its own flights were answers too, and cost it nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_core.model.errors import LimitError
from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.privacy.probe_table import CELL_US, Numbers, ProbeTable
from airlane_lab.experiments.privacy.simulation import Probe, View
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan

_SAMPLES = 200
_NEAR_CELLS = 2
_TRIES_TO_MISS_KNOWN = 50
_LEAST_BITS = 0.02
_SCAN_STEP_US = 60 * US_PER_S

Odds = NDArray[np.float64]
# The plans that a launch in the feed may have, and the period in which it lies.
Lead = tuple[list[Plan], int, int]


class Tactics(NamedTuple):
    # How far ahead it starts to look, how sure it must be, and what it spends on one flight.
    ahead_us: int
    certainty: float
    most_probes: int


class _Suspects(NamedTuple):
    plans: Numbers
    launches_us: Numbers
    odds: Odds


class Hunter:
    def __init__(self, table: ProbeTable, view: View, now_us: int, ask: Probe) -> None:
        self._table, self._now_us, self._ask = table, now_us, ask
        period_us = max(view.period.end_us - view.period.start_us, 1)
        self._crowding = table.crowding(view.rival_flights / period_us)
        self._rng = np.random.default_rng(0)
        own = [it for it in view.own.values() if it.land_us > now_us - table.reach_us]
        self._known = [(table.number_of[it.plan], it.launch_us) for it in own]
        after_us, before_us = table.blocked_times([it.plan for it in own])
        # The times that each plan blocks for a probe, and a time at which that probe was free.
        self._free = list(zip(after_us, before_us, (it.launch_us for it in own), strict=True))
        self._asked: list[tuple[int, int]] = []
        self.found: list[Slot] = []

    def hunt(self, tactics: Tactics, leads: Sequence[Lead] = ()) -> list[Slot]:
        from_us = self._now_us + tactics.ahead_us
        with suppress(LimitError):
            for suspects in self._from_feed(leads) if leads else self._from_scan(from_us):
                self._follow(suspects, tactics)
        return self.found

    def _from_feed(self, leads: Sequence[Lead]) -> Iterator[_Suspects]:
        for plans, start_us, end_us in leads:
            numbers = np.array([self._table.number_of[plan] for plan in plans])
            yield _cells(numbers, np.full(len(plans), start_us), np.full(len(plans), end_us))

    def _from_scan(self, from_us: int) -> Iterator[_Suspects]:
        table = self._table
        pads = len({hop.lanes[-1] for hop in table.hops})
        for turn in count():
            probe, time_us = turn % pads, from_us + turn // pads * _SCAN_STEP_US
            if not self._meets_known(probe, time_us) and self._is_blocked(probe, time_us):
                after_us, before_us = table.after_us[probe], table.before_us[probe]
                (met,) = np.nonzero(before_us > after_us)
                yield _cells(met, time_us - before_us[met], time_us - after_us[met])

    def _meets_known(self, probe: int, time_us: int) -> bool:
        plans, launches_us = np.array(self._known, np.int64).reshape(-1, 2).T
        return bool(self._in_way(probe, time_us, plans, launches_us).any())

    def _in_way(
        self, probe: int, time_us: int, plans: Numbers, launches_us: Numbers
    ) -> NDArray[np.bool_]:
        after_us = self._table.after_us[probe, plans]
        before_us = self._table.before_us[probe, plans]
        since_us = time_us - launches_us
        is_near = (after_us - CELL_US < since_us) & (since_us < before_us + CELL_US)
        is_in_way: NDArray[np.bool_] = is_near & (after_us < before_us)
        return is_in_way

    def _is_blocked(self, probe: int, time_us: int) -> bool:
        table = self._table
        self._asked.append((probe, time_us))
        if (free_us := self._ask(table.probes[probe], time_us)) is not None:
            self._free.append((table.after_us[probe], table.before_us[probe], free_us))
        return free_us != time_us

    def _follow(self, suspects: _Suspects, tactics: Tactics) -> None:
        suspects, weighed = self._still_possible(suspects, 0), len(self._free)
        try:
            for _ in range(tactics.most_probes):
                if not len(suspects.odds) or self._likeliest(suspects)[1] >= tactics.certainty:
                    break
                if (chosen := self._best_probe(suspects)) is None:
                    break
                if self._is_blocked(*chosen):
                    is_in_way = self._in_way(*chosen, suspects.plans, suspects.launches_us)
                    suspects.odds[~is_in_way] *= self._crowding[chosen[0]]
                suspects, weighed = self._still_possible(suspects, weighed), len(self._free)
        finally:
            if len(suspects.odds):
                plan = suspects.plans[best := self._likeliest(suspects)[0]]
                self._known.append((plan, launch_us := int(suspects.launches_us[best])))
                self.found.append(Slot(self._table.plans[plan], launch_us))

    def _still_possible(self, suspects: _Suspects, first: int) -> _Suspects:
        """Without those that would have been in the way of a launch that was granted."""
        for after_us, before_us, free_us in self._free[first:]:
            since_us, plans = free_us - suspects.launches_us, suspects.plans
            margin_us = CELL_US // 2
            left = (since_us <= after_us[plans] + margin_us) | (
                since_us >= before_us[plans] - margin_us
            )
            suspects = _Suspects(plans[left], suspects.launches_us[left], suspects.odds[left])
        return suspects

    def _likeliest(self, suspects: _Suspects) -> tuple[int, float]:
        """The middle suspect of the likeliest route, and that route's share of the odds."""
        routes = self._table.routes[suspects.plans]
        by_route = np.bincount(routes, suspects.odds)
        (alike,) = np.nonzero(routes == by_route.argmax())
        best = alike[suspects.odds[alike] == suspects.odds[alike].max()]
        return int(best[len(best) // 2]), float(by_route.max() / by_route.sum())

    def _best_probe(self, suspects: _Suspects) -> tuple[int, int] | None:
        table, odds = self._table, suspects.odds
        drawn = self._rng.choice(len(odds), _SAMPLES, p=odds / odds.sum())
        plans, since_us = suspects.plans[drawn], suspects.launches_us[drawn] - self._now_us
        cells = max(int(since_us.max()) + table.reach_us, 0) // CELL_US + 2
        rows = np.arange(len(table.probes))[:, None] * cells

        def tally(ends_us: Numbers) -> Numbers:
            at = ((ends_us[:, plans] + since_us) // CELL_US + 1).clip(0, cells - 1) + rows
            return np.bincount(at.ravel(), minlength=len(rows) * cells).reshape(-1, cells)

        in_way = (tally(table.after_us) - tally(table.before_us)).cumsum(axis=1) / _SAMPLES
        # Other flights can block a probe too, which makes that answer worth less.
        crowding = self._crowding[:, None]
        bits = _bits((1 - in_way) * (1 - crowding)) - (1 - in_way) * _bits(crowding)
        for probe, time_us in self._asked:  # the same flights would be in the way again
            cell = (time_us - self._now_us) // CELL_US
            bits[probe, max(cell - _NEAR_CELLS, 0) : cell + _NEAR_CELLS + 1] = 0
        best = np.argpartition(-bits, _TRIES_TO_MISS_KNOWN, axis=None)[:_TRIES_TO_MISS_KNOWN]
        for at in sorted(best.tolist(), key=lambda it: -bits.flat[it]):
            probe, time_us = at // cells, self._now_us + max(at % cells * CELL_US, 1)
            if bits.flat[at] > _LEAST_BITS and not self._meets_known(probe, time_us):
                return probe, time_us
        return None


def _bits(chance: Odds) -> Odds:
    chance = chance.clip(1e-9, 1 - 1e-9)
    entropy: Odds = -chance * np.log2(chance) - (1 - chance) * np.log2(1 - chance)
    return entropy


def _cells(plans: Numbers, starts_us: Numbers, ends_us: Numbers) -> _Suspects:
    counts = (ends_us - starts_us) // CELL_US + 1
    steps = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    launches_us = np.repeat(starts_us, counts) + steps * CELL_US + CELL_US // 2
    return _Suspects(np.repeat(plans, counts), launches_us, np.ones(len(steps)))
