"""A curious member that must pay for each answer, and so hunts one flight at a time.

It starts from a launch in a blurred feed, or from a booking that was put off. It keeps the odds of
every route and launch time that would explain this, and books and cancels whichever flight would
tell it the most, until it is sure. Its own flights were answers too, and cost it nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_core.model.errors import LimitError
from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.experiments.privacy.probe_table import CELL_US, Numbers, ProbeTable
from airlane_lab.experiments.privacy.simulation import Campaign, View
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan

_SAMPLES = 200
_NEAR_CELLS = 2
_LEAST_BITS = 0.02
_SCAN_STEP_US = 60 * US_PER_S

Odds = NDArray[np.float64]
Flags = NDArray[np.bool_]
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
    def __init__(self, table: ProbeTable, view: View, campaign: Campaign) -> None:
        self._table, self._campaign, self._now_us = table, campaign, campaign.now_us
        period_us = max(view.period.end_us - view.period.start_us, 1)
        self._crowding = table.crowding(view.rival_flights / period_us)
        self._rng = np.random.default_rng(0)
        # Times are counted in cells from here. Only the parts that are written take memory.
        self._first_us = max(self._now_us, view.period.start_us) - 2 * table.reach_us
        cells = (max(view.period.end_us - self._first_us, 0) + 4 * table.reach_us) // CELL_US
        # A launch of that plan would have been in the way of one that was granted.
        self._is_ruled_out = np.zeros((cells, len(table.plans)), bool)
        # That probe would meet a flight that it knows, or has been asked.
        self._is_useless = np.zeros((cells, len(table.probes)), bool)
        own = [it for it in view.own.values() if it.land_us > self._first_us + table.reach_us]
        for plan, launch_us in own:
            self._note_flight(table.number_of[plan], launch_us)
            (after_us,), (before_us,) = table.blocked_times([plan])
            self._note_free(after_us, before_us, launch_us)
        self.found: list[Slot] = []

    def hunt(self, tactics: Tactics, period: Window, leads: Sequence[Lead] = ()) -> list[Slot]:
        """Until it has looked through the period, or the campaign stops it."""
        from_us = max(self._now_us + tactics.ahead_us, period.start_us)
        with suppress(LimitError):
            scan = self._from_scan(range(from_us, period.end_us, _SCAN_STEP_US))
            for suspects in self._from_feed(leads) if leads else scan:
                self._follow(suspects, tactics)
        return self.found

    def _mark(self, marks: Flags, from_us: Numbers, until_us: Numbers, margin_us: int) -> None:
        """In each column, the cells whose middles lie between its two times, if these differ."""
        (met,) = np.nonzero(from_us < until_us)
        firsts, ends = (
            ((it[met] + more_us - self._first_us + CELL_US // 2) // CELL_US).clip(0, len(marks))
            for it, more_us in ((from_us, -margin_us), (until_us, margin_us))
        )
        counts = np.maximum(ends - firsts, 0)
        marks[_runs(firsts, counts), np.repeat(met, counts)] = True

    def _note_free(self, after_us: Numbers, before_us: Numbers, free_us: int) -> None:
        self._mark(self._is_ruled_out, free_us - before_us, free_us - after_us, -CELL_US // 2)

    def _note_flight(self, plan: int, launch_us: int) -> None:
        after_us, before_us = self._table.after_us[:, plan], self._table.before_us[:, plan]
        self._mark(self._is_useless, launch_us + after_us, launch_us + before_us, CELL_US)

    def _cell(self, time_us: int) -> int:
        return min(max((time_us - self._first_us) // CELL_US, 0), len(self._is_useless) - 1)

    def _suspects(self, plans: Numbers, starts_us: Numbers, ends_us: Numbers) -> _Suspects:
        last = len(self._is_ruled_out) - 1
        firsts, lasts = (
            ((it - self._first_us) // CELL_US).clip(0, last) for it in (starts_us, ends_us)
        )
        cells = _runs(firsts, counts := lasts - firsts + 1)
        launches_us = self._first_us + cells * CELL_US + CELL_US // 2
        return _Suspects(np.repeat(plans, counts), launches_us, np.ones(len(cells)))

    def _from_feed(self, leads: Sequence[Lead]) -> Iterator[_Suspects]:
        for plans, start_us, end_us in leads:
            numbers = np.array([self._table.number_of[plan] for plan in plans])
            yield self._suspects(
                numbers, np.full(len(plans), start_us), np.full(len(plans), end_us)
            )

    def _from_scan(self, times_us: range) -> Iterator[_Suspects]:
        table = self._table
        for time_us, probe in product(times_us, range(table.pads)):
            is_useless = self._is_useless[self._cell(time_us), probe]
            if not is_useless and self._is_blocked(probe, time_us):
                after_us, before_us = table.after_us[probe], table.before_us[probe]
                (met,) = np.nonzero(before_us > after_us)
                yield self._suspects(met, time_us - before_us[met], time_us - after_us[met])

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
        table, cell = self._table, self._cell(time_us)
        free_us, is_kept = self._campaign.ask(table.probes[probe], time_us)
        self._is_useless[max(cell - _NEAR_CELLS, 0) : cell + _NEAR_CELLS + 1, probe] = True
        if free_us is not None:
            self._note_free(table.after_us[probe], table.before_us[probe], free_us)
            if is_kept:
                from_us, until_us = (it[:, probe] + free_us for it in table.among_probes)
                self._mark(self._is_useless, from_us, until_us, CELL_US // 2)
        return free_us != time_us

    def _follow(self, suspects: _Suspects, tactics: Tactics) -> None:
        suspects = self._still_possible(suspects)
        try:
            for _ in range(tactics.most_probes):
                if not len(suspects.odds) or self._likeliest(suspects)[1] >= tactics.certainty:
                    break
                if (chosen := self._best_probe(suspects)) is None:
                    break
                if self._is_blocked(*chosen):
                    is_in_way = self._in_way(*chosen, suspects.plans, suspects.launches_us)
                    suspects.odds[~is_in_way] *= self._crowding[chosen[0]]
                suspects = self._still_possible(suspects)
        finally:
            if len(suspects.odds):
                plan = suspects.plans[best := self._likeliest(suspects)[0]]
                self._note_flight(plan, launch_us := int(suspects.launches_us[best]))
                self.found.append(Slot(self._table.plans[plan], launch_us))

    def _still_possible(self, suspects: _Suspects) -> _Suspects:
        cells = (suspects.launches_us - self._first_us) // CELL_US
        left = ~self._is_ruled_out[cells, suspects.plans]
        return _Suspects(suspects.plans[left], suspects.launches_us[left], suspects.odds[left])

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
        plans, launches_us = suspects.plans[drawn], suspects.launches_us[drawn]
        first = self._cell(max(self._now_us + CELL_US, int(launches_us.min()) - table.reach_us))
        cells = max(self._cell(int(launches_us.max()) + table.reach_us) - first, 0) + 1
        from_us = self._first_us + first * CELL_US + CELL_US // 2
        # Only a probe that some suspect would block can tell anything.
        after_us, before_us = table.after_us[:, plans], table.before_us[:, plans]
        (probes,) = np.nonzero((after_us < before_us).any(axis=1))
        rows = np.arange(len(probes))[:, None] * cells

        def tally(ends_us: Numbers) -> Numbers:
            at = ((ends_us[probes] + launches_us - from_us) // CELL_US + 1).clip(0, cells - 1)
            return np.bincount((at + rows).ravel(), minlength=len(rows) * cells).reshape(-1, cells)

        in_way = (tally(after_us) - tally(before_us)).cumsum(axis=1)
        row, cell = np.nonzero((in_way > 0) & ~self._is_useless[first : first + cells, probes].T)
        # Other flights can block a probe too, which makes that answer worth less.
        clear, crowding = 1 - in_way[row, cell] / _SAMPLES, self._crowding[probes[row]]
        bits = _bits(clear * (1 - crowding)) - clear * _bits(crowding)
        if not len(bits) or bits[best := bits.argmax()] <= _LEAST_BITS:
            return None
        return int(probes[row[best]]), from_us + int(cell[best]) * CELL_US


def _bits(chance: Odds) -> Odds:
    chance = chance.clip(1e-9, 1 - 1e-9)
    entropy: Odds = -chance * np.log2(chance) - (1 - chance) * np.log2(1 - chance)
    return entropy


def _runs(firsts: Numbers, counts: Numbers) -> Numbers:
    """Each first number, and those that follow it."""
    found: Numbers = np.repeat(firsts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
    return found
