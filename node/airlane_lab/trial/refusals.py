"""What was in the way of each refused request.

A trial plays every operator, so it can work this out from its own flights in any privacy mode.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from airlane_client.rpc.trip_messages import trip_message
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import Leg, Window
from airlane_core.model.trip import Trip
from airlane_lab.trial.holds import pad_windows, shared
from airlane_node.airspace.network import Network
from airlane_node.ledger.requests import ask_from
from airlane_node.scheduling.energy import ShortOfEnergyError
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule
from airlane_node.survey.record import Survey
from airlane_node.survey.stops import StopRoom
from airlane_node.uss.operations.planning import atlas_of, plans_for, with_site_ids
from airlane_node.uss.operations.stops import terminal_of

# Of a trip's several plans, the one that got furthest down this list gives the reason.
_STAGES = ("deadline", "launch_pad", "landing_pad", "both_pads", "lanes", "way")
# Calls run side by side, so what blocked a request may be answered this many calls after it.
_OVERTAKEN_BY = 64


class Answer(NamedTuple):
    trip: Trip
    legs: tuple[Leg, ...]  # none if it was refused


class Refusals:
    def __init__(self) -> None:
        self.reasons: Counter[str] = Counter()
        # For each site, the requests that its launch pad or its landing pad alone ruled out.
        self.full_pads: dict[str, Counter[str]] = defaultdict(Counter)

    def explain(
        self, network: Network, answers: Iterable[Answer], survey: Survey | None = None
    ) -> None:
        """Replay the answers in their order, as flights booked later were in nobody's way."""
        schedule = Schedule(network)
        waiting: list[tuple[int, Trip]] = []
        for number, (trip, legs) in enumerate(answers):
            if legs:
                schedule.add(legs)
            elif survey and _has_barred_stop(network, survey, trip):
                self.add("stop")
            else:
                waiting.append((number, trip))
            unexplained = [it for it in waiting if not self._explained(schedule, it[1])]
            waiting = [it for it in unexplained if number - it[0] < _OVERTAKEN_BY]
            self.add("other", len(unexplained) - len(waiting))
        self.add("other", len(waiting))

    def add(self, reason: str, count: int = 1) -> None:
        if count:
            self.reasons[reason] += count

    def _explained(self, schedule: Schedule, trip: Trip) -> bool:
        asked = with_site_ids(schedule.network, trip_message(trip, 0))
        try:
            plans = plans_for(schedule.network, asked, search=trip.alternatives)
        except RefusedError as refusal:
            self.add("battery" if isinstance(refusal, ShortOfEnergyError) else "no_route")
            return True
        ask = ask_from(asked, plans, asked.window.start_us)
        stages = []
        for plan in plans:
            window = ask.window_for(plan)
            if ask.policy is Policy.EXACT:
                window = Window(ask.desired_us, min(ask.desired_us, window.end_us))
            if (stage := _obstacle(schedule, plan, window)) is None:
                return False
            stages.append(stage)
        self.add(reason := max(stages, key=_STAGES.index))
        if site := {
            "launch_pad": asked.from_site,
            "landing_pad": asked.end_site or asked.to_site,
        }.get(reason):
            self.full_pads[site][reason] += 1
        return True


def _has_barred_stop(network: Network, survey: Survey, trip: Trip) -> bool:
    sites = atlas_of(network).sites
    return any(
        StopRoom(network, survey).fault_at(terminal_of(network, sites, it).points[0])
        for it in trip_message(trip, 0).stops
        if sites.position(it.place)
    )


def _obstacle(schedule: Schedule, plan: Plan, window: Window) -> str | None:
    if window.end_us < window.start_us:
        return "deadline"
    if schedule.windows(plan, *window):
        return None
    launches, landings = pad_windows(schedule, plan, window)
    if not launches:
        return "launch_pad"
    if not landings:
        return "landing_pad"
    if not shared(launches, landings):
        return "both_pads"
    return "way" if schedule.network.chart else "lanes"
