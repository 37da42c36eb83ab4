"""The emergency landing routes that an airborne flight can reach."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from heapq import heappop, heappush, nsmallest
from itertools import accumulate, islice

from airlane.v1.authority_pb2 import (
    Diversion,
)
from airlane.v1.common_pb2 import Window
from airlane.v1.flight_pb2 import Trip
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import (
    RefusedError,
)
from airlane_core.model.legs import US_PER_S, Leg, Point
from airlane_node.airspace.city_routes import off_airway_m
from airlane_node.airspace.connectors import End
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.city_planner import CityPlanner, handling_of
from airlane_node.scheduling.placement import Slot, is_free, slot_of, without
from airlane_node.scheduling.plan import delayed, plan_at_speeds
from airlane_node.uss.operations import planning

_BRANCH_POINTS = 12
_SITES_PER_BRANCH = 4
# On a city network, which of the junctions ahead it may turn at.
_CITY_BRANCHES = (0, 1, 2, 4, 7, 11, 16)
# Of the top speed. With no hovering, a lower speed is the only way to let other traffic pass.
_SPEED_SHARES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
_TRANSIT_US = US_PER_S // 2


def delay_granted_us(
    network: Network, legs: list[Leg], option: Diversion, diverted: list[Leg]
) -> int | None:
    """None unless the diverted legs are this option's."""
    lanes, kept = ways_of(option.plan), legs[: option.keep_legs]
    count = len(diverted) - len(lanes)
    if count < 1 or [leg.lane for leg in diverted[count:]] != lanes:
        return None
    delay_us = diverted[count].entry_us - kept[-1].exit_us
    tail = plan_at_speeds(network, lanes, option.plan.speeds_mps[:]).legs(kept[-1].exit_us)
    expected = [*(kept[-count:] if option.HasField("delay") else kept), *tail]
    is_in_time = option.delay.start_us <= delay_us <= option.delay.end_us
    return delay_us if is_in_time and diverted == delayed(expected, delay_us) else None


def nearest_landing(network: Network, legs: list[Leg], due_us: int) -> str:
    """For a pilot who must go down with no reservation."""
    way = next((it for it in legs if it.exit_us > due_us), legs[-1]).lane
    if network.chart and network.has(way):
        for away_m, pad in _nearest_pads(network, network.ends(way)[1])[:1]:
            site = network.site_name(network.pads_at[1][pad])
            return f" (the nearest pad is {site}'s, {away_m:,.0f} m from the end of this leg)"
    lane = network.lanes.get(way)
    route = lane and next(_landing_routes(network, lane.end, math.inf), None)
    if not route:
        return ""
    site = network.site_name(network.land_junctions[network.lanes[route[-1]].end][0])
    length_m = sum(network.length_m[name] for name in route)
    return f" (the nearest pad along the lanes is {site}'s, {length_m:,.0f} m on)"


def best_options(
    ledger: Ledger, trip: Trip, booked: list[Leg], range_m: float, delay: Window | None, now_us: int
) -> list[Diversion] | None:
    """None if no junction is left to turn at, and the booked landing is within range."""
    legs = delayed(booked, delay.start_us) if delay else booked
    soonest_us = now_us + requests.TURN_NOTICE_US + _TRANSIT_US
    if limits := planning.limits_of(ledger.network, trip):  # its smooth path turns this much sooner
        soonest_us += math.ceil(limits.smoothing_s / 2 * US_PER_S)
    # The range still needed at the end of each leg. A hover uses it up as fast as cruise does.
    is_landed = trip.stops and not any(it.HasField("hover_m") for it in trip.stops)
    stay_mps = 0 if is_landed else max(leg.speed_mps for leg in legs)
    ahead_m = list(
        accumulate(
            max(leg.exit_us - max(leg.entry_us, now_us), 0) * (leg.speed_mps or stay_mps) / US_PER_S
            for leg in legs
        )
    )
    keeps = [
        keep
        for keep in range(1, len(legs))
        if legs[keep - 1].exit_us >= soonest_us and ledger.network.has(legs[keep].lane)
        if legs[keep - 1].speed_mps and legs[keep].speed_mps  # not at a stop
    ]
    if not keeps and ahead_m[-1] <= range_m:
        return None
    options = []
    for keep in _branch_points(ledger.network, legs, keeps):
        left_m = range_m - ahead_m[keep - 1]
        options += [(keep, tail) for tail in _tails(ledger.network, trip, legs, keep, left_m)]
    options.sort(key=lambda option: option[1].land_us)
    if ledger.logs_every_leg and len(options) >= requests.MAX_DIVERSIONS:
        with without(ledger.schedule, booked):  # too many to send, so those that look free go
            options.sort(key=lambda option: not is_free(ledger.schedule, option[1]))
    options = options[: requests.MAX_DIVERSIONS - 1]
    if keeps and ahead_m[-1] <= range_m and all(leg.speed_mps for leg in legs[keeps[-1] :]):
        options.append((keeps[-1], slot_of(legs[keeps[-1] :])))
    if not options:
        raise RefusedError("no landing lane is within reach")
    return [
        Diversion(keep_legs=keep, plan=plan_message(tail.plan), delay=delay)
        for keep, tail in options
    ]


def _branch_points(network: Network, legs: list[Leg], keeps: list[int]) -> list[int]:
    """The first junction, where speed can change, and then those where the route can."""
    if network.chart:  # it can leave anywhere, but a later turn is worth less
        keeps = [keep for keep in keeps if not network.is_landing(legs[keep - 1].lane)]
        return [keeps[at] for at in _CITY_BRANCHES if at < len(keeps)]
    forks = (k for k in keeps[1:] if len(network.lanes_out[network.lanes[legs[k].lane].start]) > 1)
    return [*keeps[:1], *islice(forks, _BRANCH_POINTS)]


def _tails(network: Network, trip: Trip, legs: list[Leg], keep: int, left_m: float) -> list[Slot]:
    top_mps, tails = max(leg.speed_mps for leg in legs), []
    if network.chart:
        routes = _connectors_down(network, trip, legs[keep - 1].lane, top_mps, left_m)
    else:
        routes = _landing_routes(network, network.lanes[legs[keep].lane].start, left_m)
    for route in islice(routes, _SITES_PER_BRANCH):
        plans = []
        holding = partial(planning.plan_holding, network, trip, route, kept=legs[:keep])
        with suppress(RefusedError):
            # Without an airspeed range, only a speed that it was booked at is known to be in reach.
            if trip.HasField("airspeed") and not network.chart:
                top_mps = max(holding(None).speeds_mps)
            for share in _SPEED_SHARES[:: 2 if network.chart else 1]:
                plans.append(holding(top_mps * share))
        tails += [Slot(plan, legs[keep].entry_us) for plan in dict.fromkeys(plans)]
    return tails


def _nearest_pads(network: Network, point: Point) -> list[tuple[float, Point]]:
    pads = network.pads_at[1]
    return nsmallest(3 * _SITES_PER_BRANCH, ((math.dist(point[:2], it[:2]), it) for it in pads))


def _connectors_down(
    network: Network, trip: Trip, after: str, speed_mps: float, reach_m: float
) -> Iterator[tuple[str, ...]]:
    """On a city network: from the end of a way to each landing pad within reach, nearest first."""
    planner = planning.atlas_of(network).planner
    if not (isinstance(planner, CityPlanner) and network.has(after)) or network.is_landing(after):
        return
    (east, north, _), point = network.direction(after), network.ends(after)[1]
    start = End(point, math.atan2(north, east) if east or north else None)
    handling = handling_of(network, planning.ability_of(network, trip), speed_mps)
    for _, pad in _nearest_pads(network, point):
        ways = planner.connect(handling, start, End(pad, is_pad=True))
        is_near = off_airway_m(ways) <= planner.chart.max_off_airway_m
        if ways and is_near and sum(network.length_m[way] for way in ways) <= reach_m:
            yield ways


def _landing_routes(network: Network, start: str, reach_m: float) -> Iterator[tuple[str, ...]]:
    """The shortest route to each landing within reach, nearest first."""
    queue: list[tuple[float, str, tuple[str, ...]]] = [(0.0, start, ())]
    seen, landings = set(), network.land_junctions
    while queue:
        distance_m, junction, route = heappop(queue)
        if junction in seen or distance_m > reach_m or len(route) > MAX_ROUTE_LANES:
            continue
        seen.add(junction)
        if route and not network.open_sites.keys().isdisjoint(landings.get(junction, ())):
            yield route
        for lane in network.lanes_out.get(junction, ()):
            if not lane.retiring and lane.end not in seen:
                heappush(
                    queue, (distance_m + network.length_m[lane.id], lane.end, (*route, lane.id))
                )
