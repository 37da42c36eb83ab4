"""Emergencies: the ways down that an airborne flight can reach, offered to the authority."""

from collections.abc import Iterator
from contextlib import suppress
from heapq import heappop, heappush
from itertools import accumulate, islice

from airlane.v1.authority_pb2 import AuthorityServiceDivertRequest, Diversion
from airlane.v1.flight_pb2 import Flight, Trip
from airlane_client.encoding.wire import legs_from
from airlane_client.model.errors import (
    InvalidInputError,
    LimitError,
    RefusedError,
    UnavailableError,
)
from airlane_client.model.legs import US_PER_S, Leg
from airlane_client.model.times import format_time
from airlane_client.rpc.results import STATE_WORDS
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.placement import Slot, is_free, slot_of, without
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import changes, planning
from airlane_node.uss.operations.conformance import Conformance

_BRANCH_POINTS = 12
_SITES_PER_BRANCH = 4
# Of the top speed. With no hovering, a lower speed is the only way to let other traffic pass.
_SPEED_SHARES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
_TRANSIT_US = US_PER_S // 2


async def divert(node: Node, conformance: Conformance, record: Record, range_m: float) -> Record:
    flight, now_us, legs = record.flight, node.clock(), legs_from(record.stated.legs)
    if not range_m > 0:
        raise InvalidInputError(f"a range must be above zero, not {range_m}")
    if flight.state not in (states.ACCEPTED, states.ACTIVATED, *states.OFF_PLAN):
        raise RefusedError(f"flight {flight.id} is {STATE_WORDS[flight.state]}, not in the air")
    if not legs[0].entry_us <= now_us <= legs[-1].exit_us and flight.state not in states.OFF_PLAN:
        raise RefusedError(f"flight {flight.id} is not in the air, so it cannot be diverted")
    try:
        if flight.state in states.OFF_PLAN:
            raise RefusedError("it is off its reservation, so no timed route can be trusted")
        options = _best_options(node, flight.trip, legs, range_m)
        if options is None:
            if flight.state == states.ACCEPTED:
                await changes.activate(node, record)
            return changes.set_locally(
                node, flight.id, states.ACTIVATED, "emergency: it is already on its way down"
            )
        request = AuthorityServiceDivertRequest(diversions=options)
        return await changes.ask_authority(node, record, "Divert", request, _note_diversion)
    except (RefusedError, UnavailableError, LimitError) as refusal:
        why = f"emergency with no diversion: {refusal}"
        record = node.store.get(flight.id)
        if record.flight.state != states.CONTINGENT:
            with suppress(UnavailableError, LimitError):  # upkeep goes on raising the alert
                await conformance.declare(record, states.CONTINGENT, why)
        raise type(refusal)(f"{why}; flight {flight.id} is now contingent") from None


def _note_diversion(flight: Flight) -> None:
    land_us = Record(flight).stated.legs.exit_us[-1]
    flight.notice = f"emergency: diverted to land at {flight.to_site_id} at {format_time(land_us)}"


def _best_options(
    node: Node, trip: Trip, legs: list[Leg], range_m: float
) -> list[Diversion] | None:
    """None if no junction is left to turn at, and the booked landing is within range."""
    ledger, now_us = node.ledger, node.clock()
    soonest_us = now_us + requests.TURN_NOTICE_US + _TRANSIT_US
    # The distance still to fly at the end of each leg.
    ahead_m = list(
        accumulate(
            max(leg.exit_us - max(leg.entry_us, now_us), 0) * leg.speed_mps / US_PER_S
            for leg in legs
        )
    )
    keeps = [keep for keep in range(1, len(legs)) if legs[keep - 1].exit_us >= soonest_us]
    if not keeps and ahead_m[-1] <= range_m:
        return None
    options = []
    for keep in _branch_points(ledger.network, legs, keeps):
        left_m = range_m - ahead_m[keep - 1]
        options += [(keep, tail) for tail in _tails(ledger.network, trip, legs, keep, left_m)]
    options.sort(key=lambda option: option[1].land_us)
    if ledger.is_open:  # those that look free go first, in case there are too many to send
        with without(ledger.schedule, legs):
            options.sort(key=lambda option: not is_free(ledger.schedule, option[1]))
    options = options[: requests.MAX_DIVERSIONS - 1]
    if keeps and ahead_m[-1] <= range_m:
        booked = slot_of(legs[keeps[-1] :])
        if not any(ledger.network.lanes[lane].retiring for lane in booked.plan.lanes):
            options.append((keeps[-1], booked))
    if not options:
        raise RefusedError("no landing lane is within reach")
    return [Diversion(keep_legs=keep, plan=plan_message(tail.plan)) for keep, tail in options]


def _branch_points(network: Network, legs: list[Leg], keeps: list[int]) -> list[int]:
    """The first junction, where speed can change, and then those where the route can."""
    forks = (k for k in keeps[1:] if len(network.lanes_out[network.lanes[legs[k].lane].start]) > 1)
    return [*keeps[:1], *islice(forks, _BRANCH_POINTS)]


def _tails(network: Network, trip: Trip, legs: list[Leg], keep: int, left_m: float) -> list[Slot]:
    aircraft, wind = planning.conditions(trip)
    start = network.lanes[legs[keep].lane].start
    tails = []
    for route in islice(_routes_down(network, start, left_m), _SITES_PER_BRANCH):
        with suppress(RefusedError):
            # Without an airspeed range, only a speed that it was booked at is known to be in reach.
            fastest = planning.plan_holding(network, route, None, aircraft, wind).speeds_mps
            top_mps = max(fastest) if aircraft else max(leg.speed_mps for leg in legs)
            plans = [
                planning.plan_holding(network, route, top_mps * share, aircraft, wind)
                for share in _SPEED_SHARES
            ]
            tails += [Slot(plan, legs[keep].entry_us) for plan in dict.fromkeys(plans)]
    return tails


def _routes_down(network: Network, start: str, reach_m: float) -> Iterator[tuple[str, ...]]:
    """The shortest route to each landing within reach, nearest first."""
    queue: list[tuple[float, str, tuple[str, ...]]] = [(0.0, start, ())]
    seen = set()
    while queue:
        distance_m, junction, route = heappop(queue)
        if junction in seen or distance_m > reach_m or len(route) > MAX_ROUTE_LANES:
            continue
        seen.add(junction)
        if route and junction in network.land_junctions:
            yield route
        for lane in network.lanes_out.get(junction, ()):
            if not lane.retiring and lane.end not in seen:
                heappush(
                    queue, (distance_m + network.length_m[lane.id], lane.end, (*route, lane.id))
                )
