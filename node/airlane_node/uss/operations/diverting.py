"""Emergencies: the landing routes that an airborne flight can reach, offered to the authority."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from heapq import heappop, heappush
from itertools import accumulate, islice

from airlane.v1.authority_pb2 import (
    AuthorityServiceDivertRequest,
    AuthorityServiceDivertResponse,
    Diversion,
)
from airlane.v1.common_pb2 import Window
from airlane.v1.flight_pb2 import Trip
from airlane_core.encoding.wire import STATE_WORDS, legs_from
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    LimitError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    VerificationError,
)
from airlane_core.model.legs import US_PER_S, Leg
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.placement import Slot, is_free, slot_of, without
from airlane_node.scheduling.plan import delayed, plan_at_speeds
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import changes, planning, reconciling
from airlane_node.uss.operations.conformance import Conformance

_BRANCH_POINTS = 12
_SITES_PER_BRANCH = 4
# Of the top speed. With no hovering, a lower speed is the only way to let other traffic pass.
_SPEED_SHARES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
_TRANSIT_US = US_PER_S // 2
_FRESH_US = 3 * US_PER_S
_UNKNOWN = "emergency, and it is unknown whether it has been diverted"


async def divert(node: Node, conformance: Conformance, record: Record, range_m: float) -> Record:
    flight, legs = record.flight, legs_from(record.stated.legs)
    if not range_m > 0:
        raise InvalidInputError(f"a range must be above zero, not {range_m}")
    if flight.state not in states.MAY_FLY:
        raise RefusedError(f"flight {flight.id} is {STATE_WORDS[flight.state]}, not in the air")
    is_off_plan, now_us = flight.state in states.OFF_PLAN, node.clock()
    is_due_aloft = is_off_plan or legs[0].entry_us <= now_us <= legs[-1].exit_us
    may_be_aloft = flight.state == states.ACTIVATED and (
        node.is_clock_skewed or now_us > legs[-1].exit_us
    )
    if not (is_due_aloft or may_be_aloft):
        raise RefusedError(f"flight {flight.id} is not in the air, so it cannot be diverted")
    booked_revision = record.stated.booked_revision
    try:
        if not is_due_aloft:
            _require_true_clock(node)
            raise RefusedError("it should have landed, and no position says where it is")
        try:
            return await _divert(node, conformance, record, range_m)
        except StaleVersionError:  # now refreshed, and an emergency cannot wait to be asked again
            return await _divert(node, conformance, node.store.get(flight.id), range_m)
    except AirlaneError as refusal:
        record = node.store.get(flight.id)
        if record.flight.state not in states.MAY_FLY:
            raise
        cause = f"{refusal}{_nearest_landing(node, conformance, record)}"
        # A reservation that was not asked for is no diversion.
        before = None if isinstance(refusal, VerificationError) else booked_revision
        with suppress(AirlaneError):  # upkeep goes on raising the alert
            why = _outcome(node, record, before, cause)
            await conformance.declare(record, states.CONTINGENT, why)
        why = _outcome(node, node.store.get(flight.id), before, cause)  # the alert may settle it
        _note(node, flight.id, why)
        raise type(refusal)(f"{why}; flight {flight.id} is now contingent") from None


def _require_true_clock(node: Node) -> None:
    if node.is_clock_skewed:
        skew_s = node.clock_skew_us / US_PER_S
        raise RefusedError(f"this node's clock is {skew_s:+,.0f} s from the authority's")


def _outcome(node: Node, record: Record, booked_revision: int | None, cause: str) -> str:
    """What is now known of a request that failed, made when its legs were of that revision."""
    if record.flight.diversion_unknown:
        return f"{_UNKNOWN}: {cause}"
    if booked_revision not in (None, record.stated.booked_revision):  # the news came another way
        return reconciling.diverted_notice(node.ledger, record.flight, record.stated)
    return f"emergency with no diversion: {cause}"


async def _divert(node: Node, conformance: Conformance, record: Record, range_m: float) -> Record:
    flight, delay, point, unseen = record.flight, None, None, ""
    booked_revision = record.stated.booked_revision
    if flight.state not in states.MAY_FLY:
        raise RefusedError(f"flight {flight.id} is {STATE_WORDS[flight.state]}, not in the air")
    if flight.state in states.OFF_PLAN:
        why = flight.notice if flight.diversion_unknown else "emergency"
        record = await conformance.declare(record, flight.state, why)
        late_us = conformance.lateness_us(record)
        point, seen_us = conformance.last_seen(record)
        if seen_us and (age_us := node.clock() - seen_us) > _FRESH_US:
            unseen = (
                f"; it was last seen {age_us / US_PER_S:.0f} s ago, and is taken to have flown on"
            )
        # A hold can be checked only for a known place and time.
        most_hold_us = 0 if unseen or node.is_clock_skewed else requests.MAX_HOLD_US
        delay = Window(start_us=late_us, end_us=late_us + most_hold_us)
    legs, network = legs_from(record.stated.legs), node.ledger.network
    options = _best_options(node, flight.trip, legs, range_m, delay)
    if options is None:
        _require_true_clock(node)  # a fast one makes any flight seem to be nearly down
        if flight.state == states.ACCEPTED:
            await changes.take_back_risk(node, record)
        if record.stated.booked_revision != booked_revision:  # an earlier request was granted
            notice = reconciling.diverted_notice(node.ledger, record.flight, record.stated)
            return _note(node, flight.id, notice)
        landing = reconciling.landing_of(node.ledger, record.flight, record.stated)
        return _note(node, flight.id, f"emergency: it is already on its way down, {landing}")
    record = await _ask(
        node, record, AuthorityServiceDivertRequest(diversions=options, hold_point_m=point)
    )
    diverted = legs_from(record.stated.legs)
    granted = (_delay_granted_us(network, legs, it, diverted) for it in options)
    if (delay_us := next((it for it in granted if it is not None), None)) is None:
        node.alarms.sound(f"flight {flight.id}: {reconciling.NOT_AS_ASKED}")
        raise VerificationError(reconciling.NOT_AS_ASKED)
    hold_s = (delay_us - delay.start_us) / US_PER_S if delay else None
    notice = reconciling.diverted_notice(node.ledger, record.flight, record.stated, hold_s)
    return _note(node, flight.id, notice + unseen)


async def _ask(node: Node, record: Record, request: AuthorityServiceDivertRequest) -> Record:
    """From the sending until a refusal or a new version comes, the outcome is unknown."""
    _mark_unknown(node, record.flight.id, True, f"{_UNKNOWN}: the authority has not answered")
    try:
        return await changes.ask_authority(node, record, request, AuthorityServiceDivertResponse)
    except (RefusedError, InvalidInputError, NotFoundError, LimitError):
        # An earlier request may still be on its way.
        _mark_unknown(node, record.flight.id, record.flight.diversion_unknown, "emergency")
        raise


def _mark_unknown(node: Node, flight_id: str, is_unknown: bool, notice: str) -> None:
    record = node.store.get(flight_id)
    record.flight.diversion_unknown, record.flight.notice = is_unknown, notice
    node.store.keep([record])


def _note(node: Node, flight_id: str, notice: str) -> Record:
    state = node.store.get(flight_id).flight.state
    return changes.set_locally(node, flight_id, state, notice)


def _delay_granted_us(
    network: Network, legs: list[Leg], option: Diversion, diverted: list[Leg]
) -> int | None:
    """None unless the diverted legs are this option's."""
    lanes, kept = option.plan.lanes[:], legs[: option.keep_legs]
    count = len(diverted) - len(lanes)
    if count < 1 or [leg.lane for leg in diverted[count:]] != lanes:
        return None
    delay_us = diverted[count].entry_us - kept[-1].exit_us
    tail = plan_at_speeds(network, lanes, option.plan.speeds_mps[:]).legs(kept[-1].exit_us)
    expected = [*(kept[-count:] if option.HasField("delay") else kept), *tail]
    is_in_time = option.delay.start_us <= delay_us <= option.delay.end_us
    return delay_us if is_in_time and diverted == delayed(expected, delay_us) else None


def _nearest_landing(node: Node, conformance: Conformance, record: Record) -> str:
    """For a pilot who must go down with no reservation."""
    network, due_us = node.ledger.network, node.clock() - conformance.lateness_us(record)
    legs = legs_from(record.stated.legs)
    lane = network.lanes.get(next((it for it in legs if it.exit_us > due_us), legs[-1]).lane)
    route = lane and next(_landing_routes(network, lane.end, math.inf), None)
    if not route:
        return ""
    site = network.site_name(network.land_junctions[network.lanes[route[-1]].end][0])
    length_m = sum(network.length_m[name] for name in route)
    return f" (the nearest pad along the lanes is {site}'s, {length_m:,.0f} m on)"


def _best_options(
    node: Node, trip: Trip, booked: list[Leg], range_m: float, delay: Window | None
) -> list[Diversion] | None:
    """None if no junction is left to turn at, and the booked landing is within range."""
    ledger, now_us = node.ledger, node.clock()
    legs = delayed(booked, delay.start_us) if delay else booked
    soonest_us = now_us + requests.TURN_NOTICE_US + _TRANSIT_US
    if limits := planning.limits_of(ledger.network, trip):  # its smooth path turns this much sooner
        soonest_us += math.ceil(limits.smoothing_s / 2 * US_PER_S)
    # The distance still to fly at the end of each leg.
    ahead_m = list(
        accumulate(
            max(leg.exit_us - max(leg.entry_us, now_us), 0) * leg.speed_mps / US_PER_S
            for leg in legs
        )
    )
    keeps = [
        keep
        for keep in range(1, len(legs))
        if legs[keep - 1].exit_us >= soonest_us and legs[keep].lane in ledger.network.lanes
    ]
    if not keeps and ahead_m[-1] <= range_m:
        return None
    options = []
    for keep in _branch_points(ledger.network, legs, keeps):
        left_m = range_m - ahead_m[keep - 1]
        options += [(keep, tail) for tail in _tails(ledger.network, trip, legs, keep, left_m)]
    options.sort(key=lambda option: option[1].land_us)
    if ledger.disclosure.publishes_legs and len(options) >= requests.MAX_DIVERSIONS:
        with without(ledger.schedule, booked):  # too many to send, so those that look free go
            options.sort(key=lambda option: not is_free(ledger.schedule, option[1]))
    options = options[: requests.MAX_DIVERSIONS - 1]
    if keeps and ahead_m[-1] <= range_m:
        options.append((keeps[-1], slot_of(legs[keeps[-1] :])))
    if not options:
        raise RefusedError("no landing lane is within reach")
    return [
        Diversion(keep_legs=keep, plan=plan_message(tail.plan), delay=delay)
        for keep, tail in options
    ]


def _branch_points(network: Network, legs: list[Leg], keeps: list[int]) -> list[int]:
    """The first junction, where speed can change, and then those where the route can."""
    forks = (k for k in keeps[1:] if len(network.lanes_out[network.lanes[legs[k].lane].start]) > 1)
    return [*keeps[:1], *islice(forks, _BRANCH_POINTS)]


def _tails(network: Network, trip: Trip, legs: list[Leg], keep: int, left_m: float) -> list[Slot]:
    start, top_mps = network.lanes[legs[keep].lane].start, max(leg.speed_mps for leg in legs)
    tails = []
    for route in islice(_landing_routes(network, start, left_m), _SITES_PER_BRANCH):
        plans = []
        holding = partial(planning.plan_holding, network, trip, route, kept=legs[:keep])
        with suppress(RefusedError):
            # Without an airspeed range, only a speed that it was booked at is known to be in reach.
            if trip.HasField("airspeed"):
                top_mps = max(holding(None).speeds_mps)
            for share in _SPEED_SHARES:
                plans.append(holding(top_mps * share))
        tails += [Slot(plan, legs[keep].entry_us) for plan in dict.fromkeys(plans)]
    return tails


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
