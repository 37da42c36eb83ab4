"""When each flight that a rival may fly would block each probe.

A probe is a request made only to learn from its answer.
"""

import math
import random
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from airlane_core.model.errors import AirlaneError
from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.privacy.traffic import PriorKnowledge
from airlane_node.airspace.network import MAX_SPEED_MPS, Network
from airlane_node.airspace.routing import Router
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.scheduling.schedule import Schedule

# The member tells launch times apart to this.
CELL_US = 2 * US_PER_S
# Beside the hops, which look at pads, whole routes look at the lanes between.
_LONG_PROBES = 240
_MOST_HOPS = 240
_NEIGHBOURS = 4

Numbers = NDArray[np.int64]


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


class _Obstacles:
    """Some plans in one schedule, far apart, so that one query serves them all."""

    def __init__(self, network: Network, plans: Sequence[Plan], longest_us: int) -> None:
        self._count, self._all = len(plans), Schedule(network)
        self.reach_us = longest_us + self._all.widest_headway_us
        for number, plan in enumerate(plans):
            self._all.add(plan.rows(number * 4 * self.reach_us))

    def blocked_times(self, plans: Sequence[Plan]) -> tuple[Numbers, Numbers]:
        """The probe cannot launch between these times, counted from the rival's launch.

        They are equal if it never meets that plan. Of several such stretches, this is the longest.
        """
        after_us, before_us = np.zeros((2, len(plans), self._count), np.int64)
        apart_us = 4 * self.reach_us
        for row, probe in enumerate(plans):
            windows = self._all.windows(probe, -apart_us, self._count * apart_us)
            gaps = [(a.end_us, b.start_us) for a, b in pairwise(windows)]
            ends_us = np.array(gaps, np.int64).reshape(-1, 2)
            ends_us = ends_us[np.argsort(ends_us[:, 1] - ends_us[:, 0])]
            numbers = (ends_us[:, 0] + apart_us // 2) // apart_us
            after_us[row, numbers], before_us[row, numbers] = ends_us.T - numbers * apart_us
        return after_us, before_us


class ProbeTable:
    def __init__(self, prior: PriorKnowledge) -> None:
        self.plans = [plan for plans in prior.plans.values() for plan in plans]
        self.number_of = {plan: number for number, plan in enumerate(self.plans)}
        routes: dict[tuple[str, ...], int] = {}
        # Plans that differ only in speed have one number here.
        self.routes = np.array([routes.setdefault(it.lanes, len(routes)) for it in self.plans])
        if prior.network.chart:  # the shortest flight from each pad that rivals launch from
            hops = [min(it, key=lambda plan: plan.duration_us) for it in prior.plans.values()]
            self.hops = hops[:_MOST_HOPS]
            # So many of the first hops are enough to look at every pad.
            self.pads = len(self.hops)
        else:
            self.hops = probes(prior.network)[:_MOST_HOPS]
            self.pads = len({hop.lanes[-1] for hop in self.hops})
        count = min(_MOST_HOPS + _LONG_PROBES - len(self.hops), len(self.plans))
        self.probes = [*self.hops, *random.Random(0).sample(self.plans, count)]
        longest_us = max(plan.duration_us for plan in (*self.plans, *self.hops))
        rivals = _Obstacles(prior.network, self.plans, longest_us)
        self.reach_us, self.blocked_times = rivals.reach_us, rivals.blocked_times
        self.after_us, self.before_us = rivals.blocked_times(self.probes)
        # Likewise, when each probe that is kept as a booking would block each other.
        self.among_probes = _Obstacles(prior.network, self.probes, longest_us).blocked_times(
            self.probes
        )

    def crowding(self, flights_per_us: float) -> NDArray[np.float64]:
        """For each probe, the chance that some flight is in its way at any one time."""
        widths_us = (self.before_us - self.after_us).mean(axis=1)
        chances: NDArray[np.float64] = 1 - np.exp(-flights_per_us * widths_us)
        return chances.clip(1e-3, 0.999)
