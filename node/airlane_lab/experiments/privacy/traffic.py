"""A trial's demand, and the plans that a member may expect its rivals to fly."""

import random
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from airlane_client.rpc.trip_messages import trip_message
from airlane_core.model.errors import AirlaneError, InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Point, Window
from airlane_core.model.times import now_us, to_us
from airlane_lab import demand as drawing
from airlane_lab.demand import SLACK_HEADWAYS, Demand, cruise_speeds_mps, make_demand, slack_us
from airlane_lab.trial.sheet import DAY_US, Sheet
from airlane_node.airspace.network import Network
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.placement import Ask, best_slot
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule
from airlane_node.uss.operations.planning import plans_for, with_site_ids

MEMBERS = 4
LEVELS = "light", "heavy"
# Light traffic is the same trips over this many times the period.
LIGHT_STRETCH = 10
# A flight is booked this long before its window opens, and ended this soon after it lands.
LEAD_HEADWAYS = (20, 100)
END_WITHIN_HEADWAYS = 2
# The longer leads, each from its least to an hour more.
HOUR_US = 3_600 * US_PER_S
LEADS_US = {"minutes": 0, "hours": HOUR_US, "day": DAY_US}
# The member weighs every site as the destination of every flight.
MAX_SITES, MAX_PLANS = 1_000, 30_000
# So that a sheet's flights are booked 2 to 10 minutes ahead, as those on the paper's grid are.
_SHEET_HEADWAY_US = 6 * US_PER_S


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
    # By first lane: the shortest route from a depot to each site, at each cruise speed. On a city
    # network, it is told instead the very plan of every trip that is ever made, but not when.
    plans: dict[str, list[Plan]]
    headway_us: int
    # What the authority checks a delivery's stops against.
    survey: dict[str, Any] | None = None

    def origin_of(self, plan: Plan) -> Point:
        return self.network.ends(plan.lanes[0])[0]

    def destination_of(self, plan: Plan) -> Point:
        """A delivery's is its first stop."""
        return self.network.ends(plan.lanes[(plan.stays or [-1])[0]])[1]


# The requests are at each of the LEVELS.
Traffic = tuple[PriorKnowledge, dict[str, list[Request]]]
_Planned = tuple[Demand, Plan]


def make_traffic(network: Network, count: int, seed: int) -> Traffic:
    """The requests at light and at heavy traffic. Times count from the start of the trial."""
    _check_size(network)
    demand, reach_us = make_demand(network, count, seed, 0), slack_us(network)
    if network.chart:  # trips that are never made hide those that are
        depots = len({it.from_site for it in demand})
        trips = drawing.draw_trips(network, LIGHT_STRETCH * count, seed, depots)
        heavy = _rehearsed(network, demand, drawing.plan_choices(network, demand))
        unmade = [it[0] for it in drawing.plan_choices(network, trips) if it]
        plans = [*(plan for _, plan in heavy), *unmade]
    else:
        heavy, plans = _on_lanes(network, demand, cruise_speeds_mps(network))
    light = [(it.moved(it.window.start_us * (LIGHT_STRETCH - 1)), plan) for it, plan in heavy]
    prior = _prior(network, plans, reach_us // SLACK_HEADWAYS)
    return prior, {"light": _requests(prior, light, seed), "heavy": _requests(prior, heavy, seed)}


def read_traffic(
    network: Network, sheet: Sheet, seed: int, survey: dict[str, Any] | None = None
) -> Traffic:
    """The sheet's requests (heavy), and a tenth of them over the same period (light)."""
    _check_size(network)
    sheet.check_sites(network, (survey or {}).get("unserved", ()))
    all_trips = sheet.timetable(now_us() + DAY_US).trips
    if len(all_trips) > MAX_PLANS:
        raise InvalidInputError(f"the privacy experiment takes {MAX_PLANS:,} flights at most")
    trips = [it for at, it in enumerate(all_trips) if at not in sheet.unserved]
    first_us = min(to_us(it.between[0]) for it in all_trips)
    speeds_mps, demand, asked = cruise_speeds_mps(network), [], []
    for trip in trips:
        asked.append(message := with_site_ids(network, trip_message(trip, 0)))
        window = Window(*(to_us(time) - first_us for time in trip.between))
        desired_us = to_us(trip.desired or trip.between[0]) - first_us
        message.speed_mps = speed_mps = trip.speed_mps or speeds_mps[len(speeds_mps) // 2]
        demand.append(Demand(message.from_site, message.to_site, window, desired_us, speed_mps))
    if any(it.window.end_us > DAY_US for it in demand):
        raise InvalidInputError(
            f"the privacy experiment takes one day at most; {sheet.path} has more"
        )
    if network.chart:
        choices: list[list[Plan]] = [[] for _ in asked]
        for own, message in zip(choices, asked, strict=True):
            with suppress(RefusedError):
                own += plans_for(network, message)
        heavy = _rehearsed(network, demand, choices)
        plans = [plan for _, plan in heavy]
    else:
        heavy, plans = _on_lanes(network, demand, sorted({it.speed_mps for it in demand}))
    if len(heavy) < MEMBERS * LIGHT_STRETCH:
        raise InvalidInputError(
            f"{sheet.path} has {len(heavy)} flights with a route between two sites; the privacy "
            f"experiment needs {MEMBERS * LIGHT_STRETCH}"
        )
    light = random.Random(seed).sample(heavy, len(heavy) // LIGHT_STRETCH)
    prior = _prior(network, plans, _SHEET_HEADWAY_US, survey)
    return prior, {"light": _requests(prior, light, seed), "heavy": _requests(prior, heavy, seed)}


def with_lead(requests: Sequence[Request], lead: str) -> list[Request]:
    """The same flights, booked so much further ahead."""
    if not (least_us := LEADS_US[lead]):
        return list(requests)
    rng, by_us = random.Random(0), least_us + HOUR_US
    return [
        it._replace(
            window=Window(it.window.start_us + by_us, it.window.end_us + by_us),
            desired_us=it.desired_us + by_us,
            sent_us=it.window.start_us + rng.randint(0, HOUR_US),
        )
        for it in requests
    ]


def _check_size(network: Network) -> None:
    if len(network.sites) > MAX_SITES:
        raise InvalidInputError(
            f"the privacy experiment takes at most {MAX_SITES:,} sites, not {len(network.sites):,}"
        )


def _prior(
    network: Network, plans: list[Plan], headway_us: int, survey: dict[str, Any] | None = None
) -> PriorKnowledge:
    prior = PriorKnowledge(network, {}, headway_us, survey)
    for plan in dict.fromkeys(plans):
        prior.plans.setdefault(plan.lanes[0], []).append(plan)
    return prior


def _requests(prior: PriorKnowledge, planned: list[_Planned], seed: int) -> list[Request]:
    least_us, most_us = (lead * prior.headway_us for lead in LEAD_HEADWAYS)
    rng = random.Random(seed)
    return [
        Request(
            member=number % MEMBERS,
            plan=plan,
            window=Window(most_us + it.window.start_us, most_us + it.window.end_us),
            desired_us=most_us + it.desired_us,
            sent_us=most_us + it.window.start_us - rng.randint(least_us, most_us),
            end_delay_us=rng.randint(0, END_WITHIN_HEADWAYS * prior.headway_us),
        )
        for number, (it, plan) in enumerate(planned)
    ]


def _rehearsed(network: Network, demand: list[Demand], choices: list[list[Plan]]) -> list[_Planned]:
    """Each keeps the plan that it got in a rehearsal, so that flights use all of a depot's pads."""
    schedule, planned = Schedule(network), []
    for it, plans in zip(demand, choices, strict=True):
        if slot := best_slot(schedule, Ask(plans, it.window, Policy.CLOSEST, it.desired_us)):
            schedule.add(slot.legs())
        if plans:
            planned.append((it, slot.plan if slot else plans[0]))
    return planned


def _on_lanes(
    network: Network, demand: list[Demand], speeds_mps: list[float]
) -> tuple[list[_Planned], list[Plan]]:
    """The demand that has a route, and the plans from its depots to every site."""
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
    found = ((it, plans.get((it.from_site, it.to_site, it.speed_mps))) for it in demand)
    return [(it, plan) for it, plan in found if plan], list(plans.values())
