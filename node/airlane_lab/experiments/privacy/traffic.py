"""A trial's demand, and the plans that a member may expect its rivals to fly."""

import random
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from airlane_client.rpc.trip_messages import trip_message
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import now_us, to_us
from airlane_lab.demand import SLACK_HEADWAYS, Demand, cruise_speeds_mps, make_demand, slack_us
from airlane_lab.trial.sheet import DAY_US, Sheet
from airlane_node.airspace.network import Network
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.uss.operations.planning import with_site_ids

MEMBERS = 4
LEVELS = "light", "heavy"
# Light traffic is the same trips over this many times the period.
LIGHT_STRETCH = 10
# A flight is booked this long before its window opens, and ended this soon after it lands.
LEAD_HEADWAYS = (20, 100)
END_WITHIN_HEADWAYS = 2
# The member weighs every site as the destination of every flight.
MAX_SITES, MAX_PLANS = 1_000, 30_000
# So that a sheet's flights are booked 2 to 10 minutes ahead, as those on the paper's grid are.
_SHEET_HEADWAY_US = 6 * US_PER_S

_Plans = dict[tuple[str, str, float], Plan]


class Request(NamedTuple):
    member: int
    plan: Plan
    window: Window
    desired_us: int
    sent_us: int
    end_delay_us: int


@dataclass(frozen=True, slots=True)
class PriorKnowledge:
    """What the attacker is assumed to know: the rivals' depots, routes and cruise speeds."""

    network: Network
    # By first lane: the shortest route from a depot to each site, at each cruise speed.
    plans: dict[str, list[Plan]]
    headway_us: int


# The requests are at each of the LEVELS.
Traffic = tuple[PriorKnowledge, dict[str, list[Request]]]


def make_traffic(network: Network, count: int, seed: int) -> Traffic:
    """The requests at light and at heavy traffic. Times count from the start of the trial."""
    _check_size(network)
    demand, reach_us = make_demand(network, count, seed, 0), slack_us(network)
    plans = _all_plans(network, demand, cruise_speeds_mps(network))
    stretched = [it.moved(it.window.start_us * (LIGHT_STRETCH - 1)) for it in demand]
    return _traffic(network, plans, reach_us // SLACK_HEADWAYS, seed, light=stretched, heavy=demand)


def read_traffic(network: Network, sheet: Sheet, seed: int) -> Traffic:
    """The sheet's requests (heavy), and a tenth of them over the same period (light)."""
    _check_size(network)
    sheet.check_sites(network)
    trips = sheet.timetable(now_us() + DAY_US).trips
    first_us, speeds_mps = min(to_us(it.between[0]) for it in trips), cruise_speeds_mps(network)
    demand = []
    for trip in trips:
        asked = with_site_ids(network, trip_message(trip, 0))
        window = Window(*(to_us(time) - first_us for time in trip.between))
        desired_us = to_us(trip.desired or trip.between[0]) - first_us
        speed_mps = trip.speed_mps or speeds_mps[len(speeds_mps) // 2]
        demand.append(Demand(asked.from_site, asked.to_site, window, desired_us, speed_mps))
    if max(it.window.end_us for it in demand) > DAY_US:
        raise InvalidInputError(
            f"the privacy experiment takes one day at most; {sheet.path} has more"
        )
    plans = _all_plans(network, demand, sorted({it.speed_mps for it in demand}))
    demand = [it for it in demand if (it.from_site, it.to_site, it.speed_mps) in plans]
    if len(demand) < MEMBERS * LIGHT_STRETCH:
        raise InvalidInputError(
            f"{sheet.path} has {len(demand)} flights with a route between two sites; the privacy "
            f"experiment needs {MEMBERS * LIGHT_STRETCH}"
        )
    tenth = random.Random(seed).sample(demand, len(demand) // LIGHT_STRETCH)
    return _traffic(network, plans, _SHEET_HEADWAY_US, seed, light=tenth, heavy=demand)


def _check_size(network: Network) -> None:
    if len(network.sites) > MAX_SITES:
        raise InvalidInputError(
            f"the privacy experiment takes at most {MAX_SITES:,} sites, not {len(network.sites):,}"
        )


def _traffic(
    network: Network, plans: _Plans, headway_us: int, seed: int, **levels: list[Demand]
) -> Traffic:
    prior = PriorKnowledge(network, {}, headway_us)
    for plan in dict.fromkeys(plans.values()):
        prior.plans.setdefault(plan.lanes[0], []).append(plan)
    return prior, {name: _requests(prior, plans, it, seed) for name, it in levels.items()}


def _requests(
    prior: PriorKnowledge, plans: _Plans, demand: list[Demand], seed: int
) -> list[Request]:
    least_us, most_us = (lead * prior.headway_us for lead in LEAD_HEADWAYS)
    rng = random.Random(seed)
    return [
        Request(
            member=number % MEMBERS,
            plan=plans[it.from_site, it.to_site, it.speed_mps],
            window=Window(most_us + it.window.start_us, most_us + it.window.end_us),
            desired_us=most_us + it.desired_us,
            sent_us=most_us + it.window.start_us - rng.randint(least_us, most_us),
            end_delay_us=rng.randint(0, END_WITHIN_HEADWAYS * prior.headway_us),
        )
        for number, it in enumerate(demand)
    ]


def _all_plans(network: Network, demand: list[Demand], speeds_mps: list[float]) -> _Plans:
    planner, depots, plans = Planner(network), sorted({it.from_site for it in demand}), {}
    if (count := len(depots) * len(network.sites) * len(speeds_mps)) > MAX_PLANS:
        raise InvalidInputError(
            f"{len(depots)} launch sites, {len(network.sites)} destinations and {len(speeds_mps)} "
            f"speeds make {count:,} plans; the privacy experiment weighs at most {MAX_PLANS:,}"
        )
    for site in network.sites:
        for depot in depots:
            with suppress(AirlaneError):  # the depot itself, or out of its reach
                route = planner.candidates(depot, site)[0].lanes
                for speed_mps in speeds_mps:
                    plans[depot, site, speed_mps] = plan_at_cruise(network, route, speed_mps)
    return plans
