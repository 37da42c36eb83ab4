"""The emergency landing routes that an airborne flight can reach over lanes, and its detours."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from heapq import heappop, heappush
from itertools import accumulate, islice

from airlane.v1.authority_pb2 import (
    Diversion,
)
from airlane.v1.common_pb2 import (
    AMENDMENT_KIND_GO_ROUND,
    AMENDMENT_KIND_LAND_AT_SITE,
    AMENDMENT_KIND_SLOW_DOWN,
    Window,
)
from airlane.v1.flight_pb2 import Trip
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import (
    RefusedError,
)
from airlane_core.model.legs import US_PER_S, Leg
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling import amendments
from airlane_node.scheduling.amendments import Option
from airlane_node.scheduling.placement import Slot, is_free, slot_of, without
from airlane_node.scheduling.plan import Plan, delayed, plan_at_speeds
from airlane_node.uss.operations import planning
from airlane_node.uss.operations.situation import Situation

_BRANCH_POINTS = 12
_SITES_PER_BRANCH = 4
# From this many of the first places to turn, it looks for another way to its own destination.
_DETOUR_POINTS = 3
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
    if network.chart and network.has(way) and (pads := network.pads_at[1]):
        away_m, pad = min((math.dist(network.ends(way)[1][:2], it[:2]), it) for it in pads)
        site = network.site_name(pads[pad])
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
    keeps = _places_to_turn(ledger.network, legs, soonest_us)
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


def _places_to_turn(network: Network, legs: list[Leg], soonest_us: int) -> list[int]:
    """As how many legs it would keep."""
    return [
        keep
        for keep in range(1, len(legs))
        if legs[keep - 1].exit_us >= soonest_us and network.has(legs[keep].lane)
        if legs[keep - 1].speed_mps and legs[keep].speed_mps  # not at a stop
    ]


def _branch_points(network: Network, legs: list[Leg], keeps: list[int]) -> list[int]:
    """The first junction, where speed can change, and then those where the route can."""
    forks = (k for k in keeps[1:] if len(network.lanes_out[network.lanes[legs[k].lane].start]) > 1)
    return [*keeps[:1], *islice(forks, _BRANCH_POINTS)]


def _tails(network: Network, trip: Trip, legs: list[Leg], keep: int, left_m: float) -> list[Slot]:
    routes = _landing_routes(network, network.lanes[legs[keep].lane].start, left_m)
    return [
        Slot(plan, legs[keep].entry_us)
        for route in islice(routes, _SITES_PER_BRANCH)
        for plan in _at_each_speed(network, trip, legs, keep, route)
    ]


def _at_each_speed(
    network: Network, trip: Trip, legs: list[Leg], keep: int, route: Sequence[str]
) -> list[Plan]:
    top_mps, plans = max(leg.speed_mps for leg in legs), []
    holding = partial(planning.plan_holding, network, trip, route, kept=legs[:keep])
    with suppress(RefusedError):
        # Without an airspeed range, only a speed that it was booked at is known to be in reach.
        if trip.HasField("airspeed"):
            top_mps = max(holding(None).speeds_mps)
        for share in _SPEED_SHARES:
            plans.append(holding(top_mps * share))
    return list(dict.fromkeys(plans))


def lane_amendments(situation: Situation, closed: Collection[str]) -> Iterator[Option]:
    """Slower, round the closed lanes, or to another site. The cost of each is when it lands."""
    network, trip, legs = situation.network, situation.flight.trip, situation.booked
    keeps = _places_to_turn(network, legs, situation.soonest_us)
    for number, keep in enumerate(_branch_points(network, legs, keeps)):
        sortie = [it.lane for it in amendments.sortie_from(legs, keep)]
        rejoin = keep + len(sortie) if keep + len(sortie) < len(legs) else None
        routes = _landing_routes(network, network.lanes[sortie[0]].start, math.inf, closed)
        found = [tuple(sortie)] * (not number)
        found += islice(routes, _SITES_PER_BRANCH)
        if number < _DETOUR_POINTS:
            found += islice((it for it in routes if it[-1] == sortie[-1]), 1)
        for route in dict.fromkeys(found):
            kind, onward = AMENDMENT_KIND_LAND_AT_SITE, None
            if route[-1] == sortie[-1]:
                is_same = list(route) == sortie
                kind = AMENDMENT_KIND_SLOW_DOWN if is_same else AMENDMENT_KIND_GO_ROUND
                onward = rejoin
            rest_us = 0 if onward is None else legs[-1].exit_us - legs[onward].entry_us
            for plan in _at_each_speed(network, trip, legs, keep, route)[::2]:
                land_us = legs[keep].entry_us + plan.duration_us + rest_us
                yield Option(kind, legs[keep].entry_us, plan, onward, cost_us=land_us)


def _landing_routes(
    network: Network, start: str, reach_m: float, closed: Collection[str] = ()
) -> Iterator[tuple[str, ...]]:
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
            if not lane.retiring and lane.end not in seen and lane.id not in closed:
                heappush(
                    queue, (distance_m + network.length_m[lane.id], lane.end, (*route, lane.id))
                )
