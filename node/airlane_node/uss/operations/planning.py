"""From an operator's trip to the plans that the authority is offered."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise, zip_longest

from airlane.v1.common_pb2 import Plan as PlanMessage
from airlane.v1.flight_pb2 import Trip
from airlane_core.encoding.wire import limits_from, ways_of
from airlane_core.model.aircraft import LIMIT_RANGE, AircraftLimits
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import Leg, named, sorties_of
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import check_route
from airlane_node.ledger import requests
from airlane_node.scheduling import stays
from airlane_node.scheduling.alternatives import Ability, Planner, check_request
from airlane_node.scheduling.blocks import ClosedSpace
from airlane_node.scheduling.city_planner import CityPlanner, Terminal, pads_of
from airlane_node.scheduling.city_speeds import city_plan, speed_ranges_mps
from airlane_node.scheduling.energy import Battery, Consumption, ShortOfEnergyError
from airlane_node.scheduling.plan import (
    Plan,
    check_speed,
    is_from_rest,
    lead_in,
    plan_at_speeds,
    plan_near,
    require_flyable,
)
from airlane_node.scheduling.wind import CALM, Aircraft, Wind, ground_speed_range
from airlane_node.uss.operations import stops
from airlane_node.uss.operations.site_finder import SiteFinder

MAX_TEXT_CHARS = 1_000
ALTERNATIVE_ROUTES = 3
_UNLIMITED = AircraftLimits(*[LIMIT_RANGE[1]] * 4)


@dataclass(frozen=True, slots=True)
class Atlas:
    sites: SiteFinder
    planner: Planner | CityPlanner


@lru_cache(maxsize=6)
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
    if trip.lanes and (trip.from_site or trip.to_site or trip.stops):
        raise InvalidInputError("give a trip its two sites or its lanes, not both")
    if trip.to_site if trip.stops else trip.end_site:
        raise InvalidInputError("a trip with stops has an end_site, and one with none a to_site")
    resolved, sites = copy_of(trip), atlas_of(network).sites
    if trip.stops:
        resolved.from_site = sites.find(trip.from_site)
        resolved.end_site = sites.find(trip.end_site or trip.from_site)
        stops.resolve(network, sites, resolved.stops)
    elif not trip.lanes:
        resolved.from_site, resolved.to_site = map(sites.find, (trip.from_site, trip.to_site))
    return resolved


def copy_of(trip: Trip) -> Trip:
    copy = Trip()
    copy.CopyFrom(trip)
    return copy


def stand_ins(network: Network, trip: Trip) -> str:
    """For a trip as it was given."""
    return atlas_of(network).sites.stand_ins((trip.from_site, trip.to_site, trip.end_site))


def consumption_of(trip: Trip) -> Consumption:
    aircraft, wind = conditions(trip)
    figures = {field.name: value for field, value in trip.battery.ListFields()}
    battery = Battery(trip.range_m if trip.HasField("range_m") else None, **figures)
    least_mps = aircraft.min_airspeed_mps if aircraft else 0.0
    asked_mps = trip.speed_mps or (aircraft.max_airspeed_mps if aircraft else None)
    return Consumption(battery, asked_mps, least_mps, wind or CALM)


def hovers_of(trip: Trip, plan: Plan) -> list[bool]:
    """An explicit route does not say, so its stays count as hovers."""
    return [it.HasField("hover_m") for it in trip.stops] or [True] * len(plan.stays)


def plans_for(
    network: Network, trip: Trip, *, search: bool = False, avoid: Sequence[ClosedSpace] = ()
) -> list[Plan]:
    """The trip's own plan first and then, with `search` or on a city network, its alternatives."""
    if trip.stops:
        return _delivery_plans(network, trip, search, avoid)
    if trip.stays_us:
        route = PlanMessage(
            lanes=trip.lanes,
            speeds_mps=trip.speeds_mps,
            connector_ends_m=trip.connector_ends_m,
            stays_us=trip.stays_us,
        )
        plans = [requests.plan_from(network, route)]
        _require_within_limits(network, trip, plans[0])
    else:
        plans = _sortie_plans(network, trip, search, avoid)
    return (
        _within_battery(network, trip, plans)
        if trip.HasField("battery") or trip.stays_us
        else plans
    )


def _delivery_plans(
    network: Network, trip: Trip, search: bool, avoid: Sequence[ClosedSpace]
) -> list[Plan]:
    if trip.speeds_mps:
        raise InvalidInputError("a delivery takes a cruise speed, not a speed for every lane")
    atlas, places = (
        atlas_of(network),
        [trip.from_site, *(it.place for it in trip.stops), trip.end_site],
    )
    for here, there in pairwise(places):
        if here == there:
            name = network.site_name(here)
            raise InvalidInputError(f"the delivery would fly from {name!r} to that same place")
    sortie = copy_of(trip)
    sortie.ClearField("range_m")  # it is for the whole trip
    check_request(None, None, None, trip.range_m if trip.HasField("range_m") else None)
    terminals = []
    if network.chart:
        terminals = [
            pads_of(network, trip.from_site, "launch"),
            *(stops.terminal_of(network, atlas.sites, it) for it in trip.stops),
            pads_of(network, trip.end_site, "land"),
        ]
    options = []
    for ends, (sortie.from_site, sortie.to_site) in zip_longest(
        pairwise(terminals), pairwise(places)
    ):
        options.append(_sortie_plans(network, sortie, search, avoid, ends))
    if not (routes := stays.routes_through(network, options)):
        raise RefusedError("no route reaches a pad of each stop that another route leaves")
    plans = stays.plans_along(network, routes, list(map(stops.stay_of, trip.stops)))
    limits = limits_of(network, trip)
    if limits and (least_s := limits.smoothing_s) > min(it.stay_s for it in trip.stops):
        raise RefusedError(f"this aircraft needs stays of at least {math.ceil(least_s)} s")
    return _passing(_within_battery(network, trip, plans), partial(stays.require_sound, network))


def _within_battery(network: Network, trip: Trip, plans: list[Plan]) -> list[Plan]:
    consumption = consumption_of(trip)
    if not (consumption.battery.range_m or consumption.battery.endurance_s):
        return plans
    energies = [consumption.of(network, plan, hovers_of(trip, plan)) for plan in plans]
    shortfall = consumption.battery.shortfall
    if enough := [plan for plan, it in zip(plans, energies, strict=True) if not shortfall(it)]:
        return enough
    raise ShortOfEnergyError(shortfall(min(energies, key=lambda it: it.range_used_m)))


def require_able(network: Network, trip: Trip, plan: Plan) -> None:
    """For a plan that was not made for this trip's aircraft."""
    _require_within_limits(network, trip, plan)
    _within_battery(network, trip, [plan])


def _passing(plans: list[Plan], check: Callable[[Plan], None]) -> list[Plan]:
    """If none passes, the first's refusal is raised."""
    passed = []
    for plan in plans:
        with suppress(RefusedError):
            check(plan)
            passed.append(plan)
    if not passed:
        check(plans[0])
    return passed


def _sortie_plans(
    network: Network,
    trip: Trip,
    search: bool,
    avoid: Sequence[ClosedSpace],
    ends: tuple[Terminal, Terminal] | None = None,
) -> list[Plan]:
    """On a city network, `ends` stand in for the trip's sites."""
    (aircraft, wind), limits = conditions(trip), limits_of(network, trip)
    cruise_mps = trip.speed_mps if trip.HasField("speed_mps") else None
    range_m = trip.range_m if trip.HasField("range_m") else None
    if cruise_mps is not None and trip.speeds_mps:
        raise InvalidInputError("give a trip either a cruise speed or a speed for every lane")
    if cruise_mps is None and not (trip.speeds_mps or aircraft):
        raise InvalidInputError(
            "give a trip a cruise speed (--speed), a speed for every lane, or the aircraft's "
            "airspeed range"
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
        if ends:
            return planner.between(network, ends, able, cruise_mps, range_m, avoid)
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
        raise ShortOfEnergyError(f"the route is longer than the range of {range_m:g} m")
    if not trip.speeds_mps:
        return [plan_holding(network, trip, route, cruise_mps)]
    _require_within_limits(
        network, trip, plan := plan_at_speeds(network, route, trip.speeds_mps[:])
    )
    return [plan]


def _require_within_limits(network: Network, trip: Trip, plan: Plan) -> None:
    if plan.stays:
        for sortie in sorties_of(plan.speeds_mps):
            _require_within_limits(network, trip, plan.part(sortie))
        return
    route, (aircraft, wind, limits) = plan.lanes, ability_of(network, trip)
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
    motion = Motion.along(network, lanes, from_rest=is_from_rest(kept, before))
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
