"""What held each booked flight up: its launch pad, its landing pad or the way between."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.pads import pad_lane_counts
from airlane_lab.results import BookedFlight, Hold
from airlane_node.airspace.network import Network
from airlane_node.scheduling.placement import slot_of
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule


def pad_windows(
    schedule: Schedule, plan: Plan, window: Window
) -> tuple[list[Window], list[Window]]:
    """The launch times that the launch pad alone allows, and those that the landing pad does."""

    def free(first: int, end: int) -> list[Window]:
        part = plan.part(slice(first, end))
        return schedule.windows(part, *window) if part.lanes else [window]

    up, down = pad_lane_counts(schedule.network, plan.lanes)
    return free(0, up), free(len(plan.lanes) - down, len(plan.lanes))


def shared(some: list[Window], others: list[Window]) -> list[Window]:
    both = (Window(max(a[0], b[0]), min(a[1], b[1])) for a in some for b in others)
    return [it for it in both if it.start_us <= it.end_us]


def with_holds(network: Network, flights: Iterable[BookedFlight]) -> Iterator[BookedFlight]:
    """Give them in the order of booking, as flights booked later were in nobody's way."""
    schedule = Schedule(network)
    for flight in flights:
        yield replace(flight, hold=_hold(schedule, flight)) if flight.delay_us else flight
        schedule.add(flight.legs)


def _hold(schedule: Schedule, flight: BookedFlight) -> Hold:
    """The move until its launch pad was free, then until both pads were, and then the rest."""
    plan, launch_us = slot_of(flight.legs)
    desired_us = flight.desired_us

    def move_s(free: list[Window]) -> float:
        times_us = [launch_us, *(time_us for window in free for time_us in window)]
        return min(abs(time_us - desired_us) for time_us in times_us) / US_PER_S

    launches, landings = pad_windows(schedule, plan, Window(*sorted((desired_us, launch_us))))
    launch_s, pads_s = move_s(launches), move_s(shared(launches, landings))
    return Hold(launch_s, pads_s - launch_s, move_s([]) - pads_s)
