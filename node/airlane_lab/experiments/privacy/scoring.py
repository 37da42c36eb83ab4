"""How much of the other members' flying a list of guesses gets right."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.findings import mean_or_zero
from airlane_lab.experiments.privacy.traffic import PriorKnowledge
from airlane_node.scheduling.placement import Slot

NEAR_US = 30 * US_PER_S


def score(
    prior: PriorKnowledge, truth: Sequence[Slot], guesses: Sequence[Slot], grid_us: int
) -> dict[str, float]:
    """A guess counts for one flight, launched at its time or in its step of the grid.

    Shares are of the flights or of the guesses, whichever are more, so extra guesses do not pay.
    """
    lanes, within_us = prior.network.lanes, max(grid_us, 1)

    def share(key: Callable[[Slot], Hashable]) -> float:
        return _matches(truth, guesses, key, within_us) / max(len(truth), len(guesses), 1)

    def origin(slot: Slot) -> str:
        return lanes[slot.plan.lanes[0]].start

    targets: dict[str, set[str]] = defaultdict(set)
    for first, plans in prior.plans.items():
        targets[lanes[first].start].update(lanes[plan.lanes[-1]].end for plan in plans)
    return {
        "routes": share(lambda slot: slot.plan.lanes),
        "pairs": share(lambda slot: (origin(slot), lanes[slot.plan.lanes[-1]].end)),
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
        return nearest.plan.lanes[-1] == slot.plan.lanes[-1]

    return {
        "routes_rebuilt": found["routes"],
        "destinations_guessed": mean_or_zero(list(map(names_destination, truth))),
        "destination_chance": found["chance"],
    }
