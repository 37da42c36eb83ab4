"""Which of the safe launch times a request gets."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from airlane_core.model.legs import US_PER_S, Window
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule

_FIRST_REACH_US = 8 * US_PER_S
_REACH_GROWTH = 4


class Policy(StrEnum):
    EXACT = "exact"
    CLOSEST = "closest"
    EARLIEST = "earliest"


class Grid(NamedTuple):
    """The only times that an answer may name, but for those that were asked about."""

    step_us: int = 1
    phase_us: int = 0

    def within(self, windows: list[Window], asked: Sequence[int] = ()) -> list[Window]:
        """Each edge moved inward to the grid, so that it no longer shows where a flight is."""
        if self.step_us == 1:
            return windows
        found = []
        for start_us, end_us in windows:
            first_us = start_us + (self.phase_us - start_us) % self.step_us
            last_us = end_us - (end_us - self.phase_us) % self.step_us
            times_us = [it for it in (first_us, last_us, *asked) if start_us <= it <= end_us]
            if times_us:
                found.append(Window(min(times_us), max(times_us)))
        return found


EXACT_TIMES = Grid()


def choose(windows: Sequence[Window], policy: Policy, desired_us: int) -> int | None:
    """Pick from sorted windows. `closest` takes the earlier time on a tie."""
    if not windows:
        return None
    if policy is Policy.EARLIEST:
        return windows[0].start_us
    nearest_us = min(
        (min(max(desired_us, start_us), end_us) for start_us, end_us in windows),
        key=lambda time_us: (abs(time_us - desired_us), time_us),
    )
    return nearest_us if policy is Policy.CLOSEST or nearest_us == desired_us else None


def find_launch(
    schedule: Schedule,
    plan: Plan,
    window: Window,
    policy: Policy,
    desired_us: int,
    grid: Grid = EXACT_TIMES,
) -> int | None:
    """The same answer as `choose` over all the windows, but searched outward from the best time.

    So a booking costs what lies near its answer, however wide its window is.
    """
    start_us, end_us = window
    if start_us > end_us:
        return None
    best_us = start_us if policy is Policy.EARLIEST else min(max(desired_us, start_us), end_us)
    if schedule.windows(plan, best_us, best_us):
        return choose([Window(best_us, best_us)], policy, desired_us)
    if policy is Policy.EXACT:
        return None
    before_us, after_us = schedule.launch_queue(plan, best_us, window)
    ends_us = [it for it in (before_us, after_us) if start_us <= it <= end_us]
    if not ends_us:
        return None
    searched_us = max(min(abs(it - best_us) for it in ends_us) - 1, 0)
    step_us = _FIRST_REACH_US
    while searched_us < max(best_us - start_us, end_us - best_us):
        reach_us = searched_us + step_us
        earlier = max(start_us, best_us - reach_us), min(before_us, best_us - searched_us - 1)
        if found := grid.within(schedule.windows(plan, *earlier)):
            reach_us = best_us - found[-1].end_us  # no later time beyond this could win
        later = max(after_us, best_us + searched_us + 1), min(end_us, best_us + reach_us)
        if found := found + grid.within(schedule.windows(plan, *later)):
            return choose(found, policy, desired_us)
        searched_us, step_us = reach_us, step_us * _REACH_GROWTH
    return None
