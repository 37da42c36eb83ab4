"""Seeded flight requests that contend for lanes, on any network."""

import math
import random
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate

from airlane.v1 import common_pb2
from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest, SlotRequest
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Window
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import Router
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.alternatives import Ability
from airlane_node.scheduling.city_planner import CityPlanner
from airlane_node.scheduling.placement import Ask, place_all
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.scheduling.policies import Policy, find_launch
from airlane_node.scheduling.schedule import Schedule

MAX_REQUESTS = 1_000_000
# A request accepts any launch within this many headways of its desired time.
SLACK_HEADWAYS = 10
DRAWN_DEMAND_NOTE = (
    "The share booked is set by how the demand is drawn, so it does not measure the network."
)
_CRUISE_SHARES = (0.25, 0.375, 0.5, 0.625, 0.75)
# Flights leave from a few depots, or a small demand would never meet itself in a large city.
_REQUESTS_PER_DEPOT = 40
_MAX_DEPOTS = 32
# An aircraft has a limited range, and so the cost of a route does not grow with the city.
_JUNCTIONS_IN_RANGE = 10_000
_BOOKED_SHARE = 0.86
_BOOKED_SHARE_SLACK = 0.012
_MAX_REHEARSED = 2_000
_MAX_REHEARSALS = 8


@dataclass(frozen=True, slots=True)
class Demand:
    from_site: str
    to_site: str
    window: Window
    desired_us: int
    speed_mps: float

    def moved(self, by_us: int) -> "Demand":
        window = Window(self.window.start_us + by_us, self.window.end_us + by_us)
        return replace(self, window=window, desired_us=self.desired_us + by_us)


@dataclass(frozen=True, slots=True)
class Trip:
    from_site: str
    to_site: str
    speed_mps: float
    # Where in the period, from 0 to 1, the launch is wanted.
    moment: float


def make_demand(network: Network, count: int, seed: int, start_us: int) -> list[Demand]:
    """Requests so dense that `closest` books about 86% and moves most; none before `start_us`."""
    depots = min(math.ceil(count / _REQUESTS_PER_DEPOT), _MAX_DEPOTS)
    trips = draw_trips(network, count, seed, depots)
    if not trips:
        return []
    rehearsed = trips[:_MAX_REHEARSED]
    period_us = contended_period_us(network, rehearsed, plan_choices(network, rehearsed))
    # Launches spill over both ends of the period, and that room does not grow with the count.
    spill_us = slack_us(network)
    period_us = (period_us + spill_us) * count // len(rehearsed) - spill_us
    return spread_over(network, trips, start_us, period_us)


def draw_trips(network: Network, count: int, seed: int, depots: int) -> list[Trip]:
    """Trips from `depots` random sites, each to a random site within its range."""
    if not 0 <= count <= MAX_REQUESTS:
        raise InvalidInputError(f"the number of flights must be 0 to {MAX_REQUESTS:,}, not {count}")
    if count == 0:
        return []
    rng = random.Random(seed)
    landing: dict[str, list[str]] = {}
    for site in network.sites.values():
        landing.setdefault(site.land, []).append(site.id)
    in_range: dict[str, list[str]] = {}
    for name in rng.sample(list(network.sites), len(network.sites)):
        if len(in_range) == depots:
            break
        if reached := _sites_in_range(network, name, landing):
            in_range[name] = reached
    if not in_range:
        raise InvalidInputError("the network has no two sites with a route between them")
    origins, speeds_mps = list(in_range), cruise_speeds_mps(network)
    return [
        Trip(origin, rng.choice(in_range[origin]), rng.choice(speeds_mps), rng.random())
        for origin in (rng.choice(origins) for _ in range(count))
    ]


def _sites_in_range(network: Network, site_id: str, landing: dict[str, list[str]]) -> list[str]:
    if network.chart:  # connectors join every site to the airways
        return [name for name in network.open_sites if name != site_id]
    start = network.sites[site_id].launch
    seen, queue = {start}, deque([start])
    found: list[str] = []
    while queue and (len(seen) < _JUNCTIONS_IN_RANGE or not found):
        for lane in network.lanes_out.get(queue.popleft(), ()):
            if not lane.retiring and lane.end not in seen:
                seen.add(lane.end)
                queue.append(lane.end)
                found += (name for name in landing.get(lane.end, ()) if name != site_id)
    return found


def cruise_speeds_mps(network: Network) -> list[float]:
    """Speeds across the middle half of what the typical lane allows, by ground covered."""
    lanes = sorted(network.lanes.values(), key=lambda it: (it.max_speed_mps, it.min_speed_mps))
    ends = (network.ends(lane.id) for lane in lanes)
    covered_m = list(accumulate(math.dist(start[:2], end[:2]) for start, end in ends))
    typical = next(lane for lane, m in zip(lanes, covered_m, strict=True) if m >= covered_m[-1] / 2)
    low_mps, high_mps = typical.min_speed_mps, typical.max_speed_mps
    return [round(low_mps + share * (high_mps - low_mps), 6) for share in _CRUISE_SHARES]


def slack_us(network: Network) -> int:
    headway_us = Schedule(network).headway_us(cruise_speeds_mps(network)[0])
    return SLACK_HEADWAYS * (max(headway_us, round(network.usual_headway_s * US_PER_S)) or US_PER_S)


def spread_over(
    network: Network, trips: Sequence[Trip], start_us: int, period_us: int
) -> list[Demand]:
    """Give each trip its desired time in a period, and a window around that time."""
    reach_us = slack_us(network)
    demand = []
    for trip in trips:
        desired_us = start_us + reach_us + round(trip.moment * period_us)
        window = Window(desired_us - reach_us, desired_us + reach_us)
        demand.append(Demand(trip.from_site, trip.to_site, window, desired_us, trip.speed_mps))
    return demand


def plan_trips(network: Network, trips: Sequence[Trip | Demand]) -> list[Plan]:
    """The shortest route of each trip, at its cruise speed."""
    router = Router(network)
    keys = [(trip.from_site, trip.to_site, trip.speed_mps) for trip in trips]
    plans = {key: plan_at_cruise(network, router.shortest(*key[:2]), key[2]) for key in set(keys)}
    return [plans[key] for key in keys]


def plan_choices(network: Network, trips: Sequence[Trip | Demand]) -> list[list[Plan]]:
    """The plans that a node would offer for each trip; none if it has no route."""
    if network.chart is None:
        return [[plan] for plan in plan_trips(network, trips)]
    planner, able = CityPlanner(network, network.chart), Ability(None, None, network.aircraft)

    @cache
    def choices(from_site: str, to_site: str, speed_mps: float) -> list[Plan]:
        try:
            return planner.candidates(network, (from_site, to_site), able, speed_mps)
        except RefusedError:
            return []

    return [choices(trip.from_site, trip.to_site, trip.speed_mps) for trip in trips]


def book(
    schedule: Schedule, plan: Plan, window: Window, policy: Policy, desired_us: int
) -> int | None:
    """Book one request in memory, as the authority would. Returns its launch time, if any."""
    launch_us = find_launch(schedule, plan, window, policy, desired_us)
    if launch_us is not None:
        schedule.add(plan.legs(launch_us))
    return launch_us


def reserve_request(
    name: str, plan: Plan, window: Window, desired_us: int
) -> AuthorityServiceReserveRequest:
    slot = SlotRequest(
        id=name,
        plans=[plan_message(plan)],
        window=common_pb2.Window(start_us=window.start_us, end_us=window.end_us),
        policy=common_pb2.POLICY_CLOSEST,
        desired_us=desired_us,
    )
    return AuthorityServiceReserveRequest(slots=[slot])


def book_closest(
    network: Network, demand: Sequence[Demand], plans: Sequence[Plan]
) -> list[int | None]:
    """Book each request in turn into an empty schedule. Returns their launch times."""
    schedule = Schedule(network)
    return [
        book(schedule, plan, request.window, Policy.CLOSEST, request.desired_us)
        for request, plan in zip(demand, plans, strict=True)
    ]


def _count_booked(network: Network, demand: Sequence[Demand], choices: Sequence[list[Plan]]) -> int:
    schedule, booked = Schedule(network), 0
    for request, plans in zip(demand, choices, strict=True):
        ask = Ask(plans, request.window, Policy.CLOSEST, request.desired_us)
        if slots := place_all(schedule, [ask]):
            schedule.add(slots[0].legs())
            booked += 1
    return booked


def contended_period_us(
    network: Network, trips: Sequence[Trip], choices: Sequence[list[Plan]]
) -> int:
    """The period over which these trips just overfill the network, found by rehearsal.

    No formula gives it: how tightly a lane packs depends on the mix of speeds and on every merge.
    """
    headway_us = slack_us(network) // SLACK_HEADWAYS
    if not (routed := sum(map(bool, choices))):
        raise InvalidInputError("the network has no two sites with a route between them")
    busiest = max(Counter(way for plans in choices if plans for way in plans[0].lanes).values())
    period_us, too_short_us, too_long_us = busiest * headway_us, 0, 0
    misses: dict[int, float] = {}
    while len(misses) < _MAX_REHEARSALS and period_us not in misses:
        booked = _count_booked(network, spread_over(network, trips, 0, period_us), choices)
        miss = misses[period_us] = booked / routed - _BOOKED_SHARE
        if abs(miss) <= _BOOKED_SHARE_SLACK:
            break
        if miss < 0:
            too_short_us = period_us
        else:
            too_long_us = period_us
        if too_short_us and too_long_us:
            part = misses[too_short_us] / (misses[too_short_us] - misses[too_long_us])
            period_us = round(too_short_us * (too_long_us / too_short_us) ** part)
        else:
            period_us = max(round(period_us * math.exp(-4 * miss)), headway_us)
    return min(misses, key=lambda tried_us: (abs(misses[tried_us]), tried_us))
