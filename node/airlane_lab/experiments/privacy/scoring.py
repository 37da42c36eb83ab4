"""How much of the other members' flying a list of guesses gets right."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter

from airlane_core.model.legs import US_PER_S, Point
from airlane_lab.experiments.findings import mean_or_zero
from airlane_lab.experiments.privacy.traffic import PriorKnowledge
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan

NEAR_US, NEAR_M = 30 * US_PER_S, 100.0
_LAUNCH = attrgetter("launch_us")


def score(
    prior: PriorKnowledge, truth: Sequence[Slot], guesses: Sequence[Slot], grid_us: int
) -> dict[str, float]:
    """A guess counts for one flight, launched at its time or in its step of the grid.

    Shares are of the flights or of the guesses, whichever are more, so extra guesses do not pay.
    """
    within_us = max(grid_us, 1)

    def share(key: Callable[[Slot], Hashable]) -> float:
        return _matches(truth, guesses, key, within_us) / max(len(truth), len(guesses), 1)

    def origin(slot: Slot) -> Point:
        return prior.origin_of(slot.plan)

    targets: dict[Point, set[Point]] = defaultdict(set)
    for plans in prior.plans.values():
        targets[prior.origin_of(plans[0])].update(map(prior.destination_of, plans))
    return {
        "routes": share(lambda slot: slot.plan.lanes),
        "pairs": share(lambda slot: (origin(slot), prior.destination_of(slot.plan))),
        "origins": share(origin),
        # What one would score who knew every launch, and picked its destination at random.
        "chance": mean_or_zero([1 / len(targets[origin(slot)]) for slot in truth]),
    }


def _matches(
    truth: Sequence[Slot], guesses: Sequence[Slot], key: Callable[[Slot], Hashable], within_us: int
) -> int:
    unused_us: dict[Hashable, list[int]] = defaultdict(list)
    for slot in sorted(guesses, key=lambda it: -it.launch_us):
        unused_us[key(slot)].append(slot.launch_us)
    found = 0
    for slot in sorted(truth, key=lambda it: it.launch_us):
        times_us = unused_us[key(slot)]
        while times_us and times_us[-1] <= slot.launch_us - within_us:
            times_us.pop()
        if times_us and times_us[-1] <= slot.launch_us:
            times_us.pop()
            found += 1
    return found


def score_loosely(
    prior: PriorKnowledge, truth: Sequence[Slot], guesses: Sequence[Slot]
) -> dict[str, float]:
    """As `score`, but a launch time may be half a minute out either way."""
    early = [Slot(plan, launch_us - NEAR_US) for plan, launch_us in guesses]
    found = score(prior, truth, early, 2 * NEAR_US)
    by_origin: dict[str, list[Slot]] = defaultdict(list)
    for guess in guesses:
        by_origin[guess.plan.lanes[0]].append(guess)

    def names_destination(slot: Slot) -> float:
        """Given the launch, use the nearest guess from that site, or else pick at random."""
        near = [
            it
            for it in by_origin[slot.plan.lanes[0]]
            if abs(it.launch_us - slot.launch_us) <= NEAR_US
        ]
        if not near:
            return found["chance"]
        nearest = min(near, key=lambda it: abs(it.launch_us - slot.launch_us))
        return prior.destination_of(nearest.plan) == prior.destination_of(slot.plan)

    return {
        "routes_rebuilt": found["routes"],
        "destinations_guessed": mean_or_zero(list(map(names_destination, truth))),
        "destination_chance": found["chance"],
    }


def addresses_placed(
    prior: PriorKnowledge, truth: Sequence[Slot], guesses: Sequence[Slot]
) -> float:
    """The share of deliveries whose stop a guess places within NEAR_M.

    A guess counts for one delivery, launched near its time and from the same depot. Otherwise
    guessing everywhere would place every address.
    """

    def is_near(place_of: Callable[[Plan], Point], one: Slot, other: Slot) -> bool:
        return math.dist(place_of(one.plan)[:2], place_of(other.plan)[:2]) <= NEAR_M

    unused = sorted(guesses, key=_LAUNCH)
    deliveries, placed = sorted((it for it in truth if it.plan.stays), key=_LAUNCH), 0
    for slot in deliveries:
        first = bisect_left(unused, slot.launch_us - NEAR_US, key=_LAUNCH)
        for at in range(first, bisect_right(unused, slot.launch_us + NEAR_US, key=_LAUNCH)):
            if all(is_near(it, slot, unused[at]) for it in (prior.origin_of, prior.destination_of)):
                placed += 1
                del unused[at]
                break
    return placed / max(len(deliveries), 1)
