"""From a trip's plans and times to what the authority is asked for."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import chain

from airlane.v1.authority_pb2 import CheckStopsRequest, CheckStopsResponse, SlotRequest
from airlane.v1.common_pb2 import POLICY_EARLIEST, POLICY_EXACT
from airlane.v1.flight_pb2 import Trip
from airlane.v1.flight_service_pb2 import RescheduleRequest
from airlane.v1.reservation_pb2 import Timing
from airlane_core.model.errors import LimitError, RefusedError, UnavailableError
from airlane_core.model.legs import Window
from airlane_node.airspace.network import Network
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Ask, ranked_slots
from airlane_node.scheduling.plan import Plan
from airlane_node.transport.link import Link
from airlane_node.uss.operations import stops
from airlane_node.uss.operations.planning import atlas_of, copy_of, plans_for

# The replica has ranked them, so a few are enough to survive a race with other bookings.
_PLANS_SENT = 4


def editions_for(ledger: Ledger, trip: Trip, now_us: int) -> list[Ledger]:
    """Those in which the trip could launch, the one that it would rather have first."""
    wanted_us = trip.window.start_us
    if trip.policy != POLICY_EARLIEST and trip.HasField("desired_us"):
        wanted_us = trip.desired_us
    elif trip.policy not in (POLICY_EXACT, POLICY_EARLIEST) and trip.HasField("arrive_by_us"):
        wanted_us = min(trip.window.end_us, trip.arrive_by_us)
    first = ledger.at(max(wanted_us, now_us))
    ends = ledger.at(max(trip.window.start_us, now_us)), ledger.at(trip.window.end_us)
    return [
        first,
        *(it for it in ends if it.edition != first.edition and trip.policy != POLICY_EXACT),
    ]


def in_edition(ledger: Ledger, trip: Trip) -> Trip:
    """With just the part of its window in which this edition is in force."""
    if not ledger.edition and len(ledger.editions) == 1:
        return trip
    network, positions = ledger.network, atlas_of(ledger.network).sites.position
    places = trip.from_site, trip.to_site, trip.end_site, *(it.place for it in trip.stops)
    for place in places:
        if place and place not in network.sites and not positions(place):
            names = (
                it.network.site_name(place) for it in ledger.editions if place in it.network.sites
            )
            raise RefusedError(f"edition {ledger.edition} has no site {next(names, place)!r}")
    whole = Window(trip.window.start_us, trip.window.end_us)
    start_us, end_us = requests.part_in(ledger, whole)
    if (start_us, end_us) == whole or whole.start_us > whole.end_us:
        return trip
    desired_us = trip.desired_us if trip.HasField("desired_us") else whole.start_us
    is_too_late = trip.HasField("arrive_by_us") and trip.arrive_by_us <= start_us
    is_moved = trip.policy == POLICY_EXACT and not start_us <= desired_us <= end_us
    if start_us > end_us or is_too_late or is_moved:
        raise RefusedError(
            f"it cannot launch while edition {ledger.edition} is in force; flights that are booked "
            "together must all launch under one edition"
        )
    part = copy_of(trip)
    part.window.start_us, part.window.end_us = start_us, end_us
    if whole.start_us <= desired_us <= whole.end_us:  # or else it is refused as it stands
        part.desired_us = min(max(desired_us, start_us), end_us)
    return part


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
                detours = [plan for plan in detours if plan not in plans]
                del plans[max(requests.MAX_PLANS - len(detours), requests.MAX_PLANS // 2) :]
                plans += detours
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
        lost_link=trip.lost_link,
        edition=ledger.edition,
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
    later = copy_of(trip)
    later.window.start_us = max(trip.window.start_us, now_us)
    later.desired_us = max(desired_us, later.window.start_us)
    return later


def aim_late(network: Network, trip: Trip) -> None:
    """A trip that says only when to arrive wants the latest launch that will do."""
    is_open = not trip.HasField("desired_us") and trip.policy not in (POLICY_EXACT, POLICY_EARLIEST)
    if is_open and trip.HasField("arrive_by_us"):
        plans = plans_for(network, trip, search=trip.alternatives)
        latest_us = trip.arrive_by_us - min(plan.arrival_us for plan in plans)
        trip.desired_us = max(min(latest_us, trip.window.end_us), trip.window.start_us)


class BadStopError(RefusedError):
    """No aircraft may stop there."""


@asynccontextmanager
async def naming_bad_stops(
    authority: Link, ledger: Ledger, trips: Sequence[Trip]
) -> AsyncIterator[None]:
    """A refusal becomes the authority's account of a stop that is not allowed, if there is one."""
    try:
        yield
    except RefusedError:
        for trip in trips:
            await check_stops(authority, ledger, trip)
        raise


async def check_stops(authority: Link, ledger: Ledger, trip: Trip) -> None:
    """If the authority cannot say now, it says when the trip is booked."""
    if trip.stops and (network := ledger.network).chart:
        ends = (stops.terminal_of(network, atlas_of(network).sites, it) for it in trip.stops)
        points_m = chain.from_iterable(it.points[0] for it in ends)
        request = CheckStopsRequest(points_m=points_m, edition=ledger.edition)
        try:
            with suppress(UnavailableError, LimitError):
                await authority.call(request, CheckStopsResponse)
        except RefusedError as error:
            raise BadStopError(str(error)) from None
