"""From an operator's trip to the plans and times that the authority is asked for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

from airlane.v1.authority_pb2 import SlotRequest
from airlane.v1.common_pb2 import POLICY_EXACT
from airlane.v1.flight_pb2 import Trip
from airlane.v1.flight_service_pb2 import RescheduleRequest
from airlane.v1.reservation_pb2 import Timing
from airlane_core.encoding.wire import limits_from, ways_of
from airlane_core.model.aircraft import LIMIT_RANGE, AircraftLimits
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import Leg, named
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import check_route
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.alternatives import Ability, Planner, check_request
from airlane_node.scheduling.blocks import ClosedSpace
from airlane_node.scheduling.city_planner import CityPlanner
from airlane_node.scheduling.city_speeds import city_plan, speed_ranges_mps
from airlane_node.scheduling.placement import Ask, ranked_slots
from airlane_node.scheduling.plan import (
    Plan,
    check_speed,
    lead_in,
    plan_at_speeds,
    plan_near,
    require_flyable,
)
from airlane_node.scheduling.wind import Aircraft, Wind, ground_speed_range
from airlane_node.uss.operations.site_finder import SiteFinder

MAX_TEXT_CHARS = 1_000
ALTERNATIVE_ROUTES = 3
# The replica has ranked them, so a few are enough to survive a race with other bookings.
_PLANS_SENT = 4
_UNLIMITED = AircraftLimits(*[LIMIT_RANGE[1]] * 4)


@dataclass(frozen=True, slots=True)
class Atlas:
    sites: SiteFinder
    planner: Planner | CityPlanner


@lru_cache(maxsize=4)
def atlas_of(network: Network) -> Atlas:
    if network.published is not network:
        return Atlas(SiteFinder(network), atlas_of(network.published).planner)
    planner = CityPlanner(network, network.chart) if network.chart else Planner(network)
    return Atlas(SiteFinder(network), planner)


def conditions(trip: Trip) -> tuple[Aircraft | None, Wind | None]:
    wind = Wind(trip.wind.east_mps, trip.wind.north_mps) if trip.HasField("wind") else None
    if trip.HasField("airspeed"):
        airspeed = trip.airspeed
        aircraft = Aircraft(airspeed.min_mps, airspeed.max_mps)
        if airspeed.HasField("transition_m"):
            aircraft = replace(aircraft, transition_m=airspeed.transition_m)
        return aircraft, wind
    if wind:
        raise InvalidInputError("to plan for a wind, give the aircraft's airspeed range too")
    return None, None


def limits_of(network: Network, trip: Trip) -> AircraftLimits | None:
    """The lower of the network's limits and the trip's. None if neither has any."""
    if not trip.limits.ListFields():
        return network.aircraft
    unstated = network.aircraft or _UNLIMITED
    return limits_from(trip.limits, unstated).within(unstated)


def ability_of(network: Network, trip: Trip) -> Ability:
    return Ability(*conditions(trip), limits_of(network, trip))


def with_site_ids(network: Network, trip: Trip) -> Trip:
    """A checked copy whose sites stay the same whatever is later added to the network."""
    if any(len(text) > MAX_TEXT_CHARS for text in (trip.operator, trip.aircraft, trip.purpose)):
        raise InvalidInputError(
            f"operator, aircraft and purpose may each have at most {MAX_TEXT_CHARS:,} characters"
        )
    if trip.lanes and (trip.from_site or trip.to_site):
        raise InvalidInputError("give a trip its two sites or its lanes, not both")
    resolved = Trip()
    resolved.CopyFrom(trip)
    if not trip.lanes:
        find = atlas_of(network).sites.find
        resolved.from_site, resolved.to_site = find(trip.from_site), find(trip.to_site)
    return resolved


def plans_for(
    network: Network, trip: Trip, *, search: bool = False, avoid: Sequence[ClosedSpace] = ()
) -> list[Plan]:
    """The trip's own plan first and then, with `search` or on a city network, its alternatives."""
    (aircraft, wind), limits = conditions(trip), limits_of(network, trip)
    cruise_mps = trip.speed_mps if trip.HasField("speed_mps") else None
    range_m = trip.range_m if trip.HasField("range_m") else None
    if cruise_mps is not None and trip.speeds_mps:
        raise InvalidInputError("give a trip either a cruise speed or a speed for every lane")
    if cruise_mps is None and not (trip.speeds_mps or aircraft):
        raise InvalidInputError(
            "give a trip a cruise speed, a speed for every lane, or the aircraft's airspeed range"
        )
    planner = atlas_of(network).planner
    if trip.lanes:
        route = ways_of(trip)
        check_route(network, route)
    elif isinstance(planner, CityPlanner):
        if trip.speeds_mps:
            raise InvalidInputError("on a city network, a speed for every leg needs the legs too")
        check_request(cruise_mps, aircraft, wind, range_m)
        sites, able = (trip.from_site, trip.to_site), Ability(aircraft, wind, limits)
        return planner.candidates(network, sites, able, cruise_mps, range_m, avoid)
    elif trip.speeds_mps:
        route = list(planner.candidates(trip.from_site, trip.to_site)[0].lanes)
    else:
        return planner.candidates(
            trip.from_site,
            trip.to_site,
            cruise_mps=cruise_mps,
            aircraft=aircraft,
            wind=wind,
            max_routes=ALTERNATIVE_ROUTES if search else 1,
            max_length_m=range_m,
            vary_speed=search,
            avoid={lane for space in avoid for lane in space.named},
            limits=limits,
        )
    if range_m is not None and not sum(network.length_m[lane] for lane in route) <= range_m:
        raise RefusedError(f"the route is longer than the range of {range_m:g} m")
    if not trip.speeds_mps:
        return [plan_holding(network, trip, route, cruise_mps)]
    plan = plan_at_speeds(network, route, trip.speeds_mps[:])
    motion = Motion.along(network, route)
    if network.chart:
        pads = network.ends(route[0])[0], network.ends(route[-1])[1]
        ranges_mps = speed_ranges_mps(network, Ability(aircraft, wind), motion, pads)[0]
    else:
        ranges_mps = [_speed_range(network, lane, aircraft, wind) for lane in route]
    for way, speed_mps, (low_mps, high_mps) in zip(route, plan.speeds_mps, ranges_mps, strict=True):
        if not low_mps <= speed_mps <= high_mps:
            raise RefusedError(f"the aircraft cannot hold {speed_mps:g} m/s in {named(way)}")
    require_flyable(motion, plan.speeds_mps, limits)
    return [plan]


def plan_holding(
    network: Network,
    trip: Trip,
    route: Sequence[str],
    cruise_mps: float | None,
    kept: Sequence[Leg] = (),
) -> Plan:
    """Each lane as near to the cruise speed, or as fast, as the lane and the aircraft allow.

    `kept` are the legs after which an aircraft in the air takes up the route.
    """
    if cruise_mps is not None:
        check_speed(cruise_mps)
    aircraft, wind, limits = able = ability_of(network, trip)
    if network.chart:
        return city_plan(network, able, route, cruise_mps, kept)
    before = lead_in(network, kept, limits) if kept else []
    ranges_mps = [(leg.speed_mps, leg.speed_mps) for leg in before]
    ranges_mps += [_speed_range(network, lane, aircraft, wind) for lane in route]
    lanes = [*(leg.lane for leg in before), *route]
    motion = Motion.along(network, lanes, from_rest=len(before) == len(kept))
    plan = plan_near(motion, [cruise_mps or high for _, high in ranges_mps], ranges_mps, limits)
    return plan_at_speeds(network, route, plan.speeds_mps[len(before) :]) if before else plan


def _speed_range(
    network: Network, lane: str, aircraft: Aircraft | None, wind: Wind | None
) -> tuple[float, float]:
    if aircraft is None:
        return network.lanes[lane].min_speed_mps, network.lanes[lane].max_speed_mps
    if (found := ground_speed_range(network, lane, aircraft, wind)) is None:
        raise RefusedError(f"the aircraft cannot hold any speed that lane {lane!r} allows")
    return found


def ask_for(ledger: Ledger, trip: Trip, now_us: int, *, detour: bool = False) -> Ask:
    """With `detour`, alternatives or a city network, routes round the blocks are tried too."""
    network = ledger.network
    plans = plans_for(network, trip, search=trip.alternatives)
    ask = requests.ask_from(trip, plans, now_us)
    may_detour = detour or trip.alternatives or network.chart
    if may_detour and ledger.blocks and not (trip.lanes or trip.speeds_mps):
        until_us = ask.window.end_us + plans[0].duration_us
        blocked = [
            ledger.schedule.spaces[block.id]
            for block in ledger.current_blocks(ask.window.start_us)
            if block.period.start_us <= until_us
        ]
        if any(space.periods(plan.lanes) for plan in plans for space in blocked):
            with suppress(RefusedError):
                detours = plans_for(network, trip, search=trip.alternatives, avoid=blocked)
                plans += [plan for plan in detours if plan not in plans]
    return ask


def slot_request(
    ledger: Ledger, flight_id: str, trip: Trip, ask: Ask, alone: bool
) -> tuple[SlotRequest, list[Plan]]:
    """All that the authority learns of a trip, and the plans in that.

    `alone` says that the replica can rank them.
    """
    plans = list(ask.plans)
    if len(plans) > _PLANS_SENT and ledger.logs_every_leg and alone and not trip.priority:
        plans = [slot.plan for slot in ranked_slots(ledger.schedule, ask)][:_PLANS_SENT] or plans
    del plans[requests.MAX_PLANS :]
    slot = SlotRequest(
        id=flight_id,
        plans=map(plan_message, plans),
        window=trip.window,
        policy=trip.policy,
        desired_us=ask.desired_us,
        arrive_by_us=ask.arrive_by_us,
        turnaround_us=ask.turnaround_us,
        priority=trip.priority,
    )
    return slot, plans


def set_timing(trip: Trip, timing: RescheduleRequest | Timing) -> None:
    trip.window.CopyFrom(timing.window)
    trip.policy = timing.policy
    for name in ("desired_us", "arrive_by_us"):
        trip.ClearField(name)
        if timing.HasField(name):
            setattr(trip, name, getattr(timing, name))


def from_now_on(trip: Trip, now_us: int) -> Trip:
    """A stored trip, less the part of its window that has passed since."""
    desired_us = trip.desired_us if trip.HasField("desired_us") else trip.window.start_us
    is_exact = trip.policy == POLICY_EXACT
    deadline_us = trip.arrive_by_us if trip.HasField("arrive_by_us") else trip.window.end_us + 1
    if min(trip.window.end_us, deadline_us - 1, desired_us if is_exact else deadline_us) < now_us:
        raise RefusedError("its time has passed")
    later = Trip()
    later.CopyFrom(trip)
    later.window.start_us = max(trip.window.start_us, now_us)
    later.desired_us = max(desired_us, later.window.start_us)
    return later
