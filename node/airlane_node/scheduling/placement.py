"""Finding slots: among several plans, for several flights at once, and by moving others."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from airlane_core.model.legs import Leg, Window
from airlane_node.airspace.network import Network
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import EXACT_TIMES, Grid, Policy, find_launch
from airlane_node.scheduling.schedule import Schedule

Key = TypeVar("Key", bound=Hashable)
_MAX_TRADE_TIMES = 24


@dataclass(frozen=True, slots=True)
class Ask:
    plans: Sequence[Plan]
    window: Window
    policy: Policy
    desired_us: int
    arrive_by_us: int | None = None
    # The least time on the ground after the previous flight of the same request.
    turnaround_us: int | None = None
    grid: Grid = EXACT_TIMES

    def window_for(self, plan: Plan) -> Window:
        if self.arrive_by_us is None:
            return self.window
        start_us, end_us = self.window
        return Window(start_us, min(end_us, self.arrive_by_us - plan.arrival_us))

    def cost_us(self, slot: "Slot") -> int:
        if self.policy is Policy.EARLIEST:
            return slot.land_us
        return abs(slot.launch_us - self.desired_us) + slot.plan.duration_us


class Slot(NamedTuple):
    plan: Plan
    launch_us: int

    @property
    def land_us(self) -> int:
        return self.launch_us + self.plan.duration_us

    def legs(self) -> list[Leg]:
        return self.plan.legs(self.launch_us)


def slot_of(legs: Sequence[Leg]) -> Slot:
    launch_us = legs[0].entry_us
    offsets_us = (0, *(leg.exit_us - launch_us for leg in legs))
    lanes, speeds_mps = tuple(leg.lane for leg in legs), tuple(leg.speed_mps for leg in legs)
    return Slot(Plan(lanes, speeds_mps, offsets_us), launch_us)


def is_free(schedule: Schedule, slot: Slot, ignored_blocks: Collection[str] = ()) -> bool:
    return bool(schedule.windows(slot.plan, slot.launch_us, slot.launch_us, ignored_blocks))


@contextmanager
def without(schedule: Schedule, legs: Iterable[Leg]) -> Iterator[None]:
    present = [leg for leg in schedule.records_for(list(legs)) if leg in schedule]
    schedule.remove(present)
    try:
        yield
    finally:
        schedule.add(present)


@contextmanager
def clear_only_of(schedule: Schedule, neighbours: Iterable[Schedule]) -> Iterator[None]:
    """Meanwhile it passes over the other editions' flights, though not over their blocks."""
    before, schedule.minded = schedule.minded, list(neighbours)
    try:
        yield
    finally:
        schedule.minded = before


def windows_for(schedule: Schedule, ask: Ask) -> list[Window]:
    """Every launch time that is safe for one of the plans, as the ask's grid may show them."""
    found: list[Window] = []
    for plan in ask.plans:
        window = ask.window_for(plan)
        found += ask.grid.within(schedule.windows(plan, *window), window)
    merged: list[Window] = []
    for start_us, end_us in sorted(found):
        if merged and start_us <= merged[-1].end_us + 1:
            merged[-1] = Window(merged[-1].start_us, max(merged[-1].end_us, end_us))
        else:
            merged.append(Window(start_us, end_us))
    return merged


def ranked_slots(schedule: Schedule, ask: Ask) -> list[Slot]:
    """The best slot of each plan that has one, best first."""
    slots = []
    for plan in ask.plans:
        window = ask.window_for(plan)
        launch_us = find_launch(schedule, plan, window, ask.policy, ask.desired_us, ask.grid)
        if launch_us is not None:
            slots.append(Slot(plan, launch_us))
    return sorted(slots, key=ask.cost_us)


def best_slot(schedule: Schedule, ask: Ask) -> Slot | None:
    """The first of `ranked_slots`. Each plan is searched only where it could beat those before."""
    best, best_us = None, 0
    for plan in ask.plans:
        start_us, end_us = ask.window_for(plan)
        if best and ask.grid.step_us == 1:  # on a grid, the window's own ends are answers too
            spare_us = best_us - plan.duration_us - 1
            if ask.policy is Policy.EARLIEST:
                end_us = min(end_us, spare_us)
            else:
                start_us = max(start_us, ask.desired_us - spare_us)
                end_us = min(end_us, ask.desired_us + spare_us)
        window = Window(start_us, end_us)
        launch_us = find_launch(schedule, plan, window, ask.policy, ask.desired_us, ask.grid)
        if launch_us is not None:
            cost_us = ask.cost_us(slot := Slot(plan, launch_us))
            if best is None or cost_us < best_us:
                best, best_us = slot, cost_us
    return best


def place_all(schedule: Schedule, asks: Sequence[Ask]) -> list[Slot] | None:
    """A slot for every ask, clear of the others, or None. The schedule is left as it was."""
    if (slots := _place_in_turn(schedule, asks)) or len(asks) == 1:
        return slots
    # An early flight's favourite time may leave no room for a later one; an earlier time may.
    hurried = [
        replace(ask, policy=Policy.EARLIEST) if ask.policy is Policy.CLOSEST else ask
        for ask in asks[:-1]
    ]
    return _place_in_turn(schedule, [*hurried, asks[-1]])


def _place_in_turn(schedule: Schedule, asks: Sequence[Ask]) -> list[Slot] | None:
    slots: list[Slot] = []
    held: list[Leg] = []
    try:
        for ask in asks:
            if slots:
                schedule.add(legs := slots[-1].legs())
                held += legs
                if ask.turnaround_us is not None:
                    start_us = max(ask.window.start_us, slots[-1].land_us + ask.turnaround_us)
                    ask = replace(ask, window=Window(start_us, ask.window.end_us))
            if not (found := best_slot(schedule, ask)):
                return None
            slots.append(found)
        return slots
    finally:
        schedule.remove(held)


def in_the_way(schedule: Schedule, slots: Sequence[Slot], others: Mapping[Key, Slot]) -> list[Key]:
    alone = Schedule(schedule.network)
    for slot in slots:
        alone.add(slot.legs())
    return [key for key, other in others.items() if not is_free(alone, other)]


def could_meet(network: Network, plan: Plan, window: Window) -> Callable[[Slot], bool]:
    """A test of whether a slot is in the plan's way for some launch time in the window."""
    alone, span_us = Schedule(network), window.end_us - window.start_us
    alone.add(plan.rows(window.start_us))

    def test(slot: Slot) -> bool:
        relative = slot.launch_us - span_us, slot.launch_us
        return alone.windows(slot.plan, *relative) != [relative]

    return test


def place_trading(
    schedule: Schedule,
    ask: Ask,
    willing: Mapping[Key, tuple[Slot, Window]],
    grid_of: Callable[[Key], Grid] = lambda _: EXACT_TIMES,
) -> tuple[Slot, dict[Key, Slot]] | None:
    """A slot for the ask's first plan, and one in its own window for each flight in the way."""
    plan, now_at = ask.plans[0], {key: slot for key, (slot, _) in willing.items()}
    with without(schedule, (leg for slot in now_at.values() for leg in slot.legs())):
        windows = schedule.windows(plan, *ask.window_for(plan))
    for slot in _slots_to_try(schedule, ask, windows):
        movers = in_the_way(schedule, [slot], now_at)
        asks = [Ask([plan], Window(slot.launch_us, slot.launch_us), Policy.EARLIEST, 0)]
        for key in movers:
            (own_plan, launch_us), window = willing[key]
            asks.append(Ask([own_plan], window, Policy.CLOSEST, launch_us, grid=grid_of(key)))
        with without(schedule, (leg for key in movers for leg in now_at[key].legs())):
            if placed := _place_in_turn(schedule, asks):
                return slot, dict(zip(movers, placed[1:], strict=True))
    return None


def _slots_to_try(schedule: Schedule, ask: Ask, windows: Sequence[Window]) -> list[Slot]:
    headways_us = schedule.headways_us(ask.plans[0])
    if schedule.network.chart:  # a connector has no headway, and a pad is taken for the longest
        headways_us = [*filter(None, headways_us), schedule.widest_headway_us]
    near = _slots_every(min(headways_us) // 3, ask, windows)
    if schedule.network.aircraft is None:
        return near
    # One flight can stand in the way of all those, as a pad's headway is many times a lane's.
    return list(dict.fromkeys([*near, *_slots_every(max(headways_us) // 3, ask, windows)]))


def _slots_every(step_us: int, ask: Ask, windows: Sequence[Window]) -> list[Slot]:
    plan, step_us = ask.plans[0], max(step_us, 1)
    step_us += -step_us % ask.grid.step_us
    times_us = {ask.desired_us for it in windows if it.start_us <= ask.desired_us <= it.end_us}
    for start_us, end_us in ask.grid.within(list(windows)):
        wanted_us = start_us if ask.policy is Policy.EARLIEST else ask.desired_us
        wanted_us -= (wanted_us - start_us) % ask.grid.step_us
        for steps in range(-_MAX_TRADE_TIMES, _MAX_TRADE_TIMES + 1):
            near_us = min(max(wanted_us, start_us), end_us) + steps * step_us
            times_us.add(min(max(near_us, start_us), end_us))
    if ask.policy is Policy.EXACT:
        times_us &= {ask.desired_us}
    slots = (Slot(plan, time_us) for time_us in sorted(times_us))
    return sorted(slots, key=ask.cost_us)[:_MAX_TRADE_TIMES]
