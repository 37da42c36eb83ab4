"""A curious member's best guess at each flight in an open or blurred feed.

Records chain exactly, so each launch gives a short list of routes. Two clues then choose among
them: true flights never conflict, and the `closest` policy favours the edges of free windows. Gibbs
sampling weighs all flights' routes and launch times together.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from airlane_core.model.legs import Leg
from airlane_lab.experiments.privacy.hunter import Lead
from airlane_lab.experiments.privacy.simulation import View
from airlane_lab.experiments.privacy.traffic import PriorKnowledge
from airlane_node.disclosure.blurring import cover
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule

_SWEEPS = 12
_TIMES_IN_WINDOW = 3
# The edge of a window gets every flight that wanted a time in about this much beyond it.
_EDGE_HEADWAYS = 1.5

# Launch times, each with a weight: how long a stretch of desired times would have led to it.
_Chances = list[tuple[int, float]]


@dataclass(slots=True)
class _Launch:
    earliest_us: int
    plans: list[Plan]
    # Where clients pick from local windows, the chances of each plan follow from the feed alone.
    local: list[_Chances] | None
    belief: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    sample: list[Leg] = field(default_factory=list)


def read_feed(prior: PriorKnowledge, view: View, *, local: bool = False) -> list[Slot]:
    """One guess for each launch by another member."""
    reader = _Reader(prior, view)
    launches = list(reader.launches(local))
    if any(len(launch.plans) > 1 for launch in launches):
        for sweep in range(_SWEEPS):
            for launch in launches:
                reader.resample(launch, trust=sweep + 1)
    return [
        Slot(it.plans[max(range(len(it.plans)), key=it.belief.__getitem__)], it.earliest_us)
        for it in launches
    ]


def leads_in(prior: PriorKnowledge, view: View, from_us: int) -> list[Lead]:
    """Others' launches from a time on, in their order."""
    launches = sorted(_Reader(prior, view).launches(False), key=lambda it: it.earliest_us)
    return [
        (it.plans, it.earliest_us, it.earliest_us + view.blur.grid_us)
        for it in launches
        if it.earliest_us >= from_us
    ]


class _Reader:
    def __init__(self, prior: PriorKnowledge, view: View) -> None:
        self._prior, self._view = prior, view
        self._cell_us = max(view.blur.grid_us, 1)
        self._rng = random.Random(0)
        self._world = Schedule(prior.network)
        for slot in view.own.values():
            self._world.add(slot.legs())

    def launches(self, local: bool) -> Iterator[_Launch]:
        """Take each batch apart into the records that the authority would publish for a flight."""
        replica = Schedule(self._prior.network, blur_us=self._view.blur.grid_us)
        own: list[Leg] = []
        for number, added in enumerate(self._view.entries):
            if slot := self._view.own.get(number):
                own += self._cover(slot)
            if not added:
                continue
            records, own = Counter(added) - Counter(own), []
            for first in [it for it in records.elements() if it.lane in self._prior.plans]:
                plans, start_us = self._take_flight(first, records), first.entry_us
                known = [self._chances(replica, it, start_us) for it in plans] if local else None
                if plans:
                    yield _Launch(start_us, plans, known)
            if local:
                replica.add(added)

    def _cover(self, slot: Slot) -> list[Leg]:
        decoys = self._view.blur.decoys
        return cover(self._prior.network, slot.legs(), grid_us=self._cell_us, decoys=decoys)

    def _take_flight(self, first: Leg, records: Counter[Leg]) -> list[Plan]:
        """Remove one flight's records, and return every plan that they could stand for."""
        start_us = first.entry_us
        fitting = {
            plan: legs
            for plan in self._prior.plans[first.lane]
            for entry_us, exit_us in [(start_us + it for it in plan.offsets_us[-2:])]
            if records[Leg(plan.lanes[-1], entry_us, exit_us, plan.speeds_mps[-1])]
            and (legs := plan.legs(start_us))[0] == first
            and all(map(records.__getitem__, legs))
        }
        for plan in fitting:
            published = set(self._cover(Slot(plan, start_us)))
            if all(map(records.__getitem__, published)):
                records.subtract(published)
                plans = [it for it, legs in fitting.items() if published.issuperset(legs)]
                self._rng.shuffle(plans)  # so that a tie favours no site
                return plans
        return []

    def _chances(self, schedule: Schedule, plan: Plan, start_us: int) -> _Chances:
        end_us = start_us + self._cell_us - 1
        edge_us = _EDGE_HEADWAYS * self._prior.headway_us
        chances: _Chances = []
        for low_us, high_us in schedule.windows(plan, start_us, end_us):
            step_us = (high_us - low_us + 1) / _TIMES_IN_WINDOW
            for step in range(_TIMES_IN_WINDOW):
                chances.append((low_us + int((step + self._rng.random()) * step_us), step_us))
            chances += [(it, edge_us) for it in (low_us, high_us) if start_us < it < end_us]
        return chances

    def resample(self, launch: _Launch, trust: float) -> None:
        """Draw one flight anew, given the present draws of the others. Later draws count more."""
        self._world.remove(launch.sample)
        launch.sample = []
        draws, weights = [], []
        for number in range(len(launch.plans)):
            for launch_us, weight in self._open_chances(launch, number):
                draws.append((number, launch_us))
                weights.append(weight)
        if total := sum(weights):
            for (number, _), weight in zip(draws, weights, strict=True):
                launch.belief[number] += trust * weight / total
            ((number, launch_us),) = self._rng.choices(draws, weights)
            launch.sample = launch.plans[number].legs(launch_us)
            self._world.add(launch.sample)

    def _open_chances(self, launch: _Launch, number: int) -> _Chances:
        plan = launch.plans[number]
        if launch.local is None:
            return self._chances(self._world, plan, launch.earliest_us)
        free = self._world.windows(plan, launch.earliest_us, launch.earliest_us + self._cell_us)
        return [it for it in launch.local[number] if any(a <= it[0] <= b for a, b in free)]
