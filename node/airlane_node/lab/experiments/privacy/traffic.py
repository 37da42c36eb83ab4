"""A trial's demand, and the plans that a member may expect its rivals to fly."""

import random
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from airlane_client.model.errors import AirlaneError, InvalidInputError
from airlane_client.model.legs import Window
from airlane_node.airspace.network import Network
from airlane_node.lab.demand import SLACK_HEADWAYS, cruise_speeds_mps, make_demand, slack_us
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan, plan_at_cruise

MEMBERS = 4
# Light traffic is the same trips over this many times the period.
LIGHT_STRETCH = 10
# A flight is booked this long before its window opens, and ended this soon after it lands.
LEAD_HEADWAYS = (20, 100)
END_WITHIN_HEADWAYS = 2
# The member weighs every site as the destination of every flight.
MAX_SITES = 1_000


class Request(NamedTuple):
    member: int
    plan: Plan
    window: Window
    desired_us: int
    sent_us: int
    end_delay_us: int


class Flight(NamedTuple):
    member: int
    slot: Slot


@dataclass(frozen=True, slots=True)
class Habits:
    """What the curious member is told for free: the depots, the routes and the cruise speeds."""

    network: Network
    # By first lane: the shortest route from a depot to each site, at each cruise speed.
    plans: dict[str, list[Plan]]
    headway_us: int

    @property
    def end_within_us(self) -> int:
        return END_WITHIN_HEADWAYS * self.headway_us


def make_traffic(
    network: Network, count: int, seed: int
) -> tuple[Habits, dict[str, list[Request]]]:
    """The requests at light and at heavy traffic. Times count from the start of the trial."""
    if len(network.sites) > MAX_SITES:
        raise InvalidInputError(
            f"the privacy experiment takes at most {MAX_SITES:,} sites, not {len(network.sites):,}"
        )
    demand, reach_us = make_demand(network, count, seed, 0), slack_us(network)
    plans = _all_plans(network, sorted({it.from_site for it in demand}))
    habits = Habits(network, {}, reach_us // SLACK_HEADWAYS)
    for plan in dict.fromkeys(plans.values()):
        habits.plans.setdefault(plan.lanes[0], []).append(plan)
    least_us, most_us = (lead * habits.headway_us for lead in LEAD_HEADWAYS)

    def requests(stretch: int) -> list[Request]:
        rng, found = random.Random(seed), []
        for number, it in enumerate(demand):
            start_us = most_us + it.window.start_us * stretch
            request = Request(
                member=number % MEMBERS,
                plan=plans[it.from_site, it.to_site, it.speed_mps],
                window=Window(start_us, start_us + 2 * reach_us),
                desired_us=start_us + reach_us,
                sent_us=start_us - rng.randint(least_us, most_us),
                end_delay_us=rng.randint(0, habits.end_within_us),
            )
            found.append(request)
        return found

    return habits, {"light": requests(LIGHT_STRETCH), "heavy": requests(1)}


def _all_plans(network: Network, depots: list[str]) -> dict[tuple[str, str, float], Plan]:
    planner, speeds_mps, plans = Planner(network), cruise_speeds_mps(network), {}
    for site in network.sites:
        for depot in depots:
            with suppress(AirlaneError):  # the depot itself, or out of its reach
                route = planner.candidates(depot, site)[0].lanes
                for speed_mps in speeds_mps:
                    plans[depot, site, speed_mps] = plan_at_cruise(network, route, speed_mps)
    return plans
