"""Changes to a flight that is already booked. The caller holds the flight's lock."""

from contextlib import suppress
from typing import Any

from airlane.v1 import authority_pb2 as pb
from airlane.v1.flight_pb2 import Flight, Trip
from airlane.v1.flight_service_pb2 import RescheduleRequest
from airlane.v1.reservation_pb2 import BOOKING_STATE_ACTIVE, BOOKING_STATE_BOOKED, Reservation
from airlane_core.encoding.wire import STATE_WORDS, parse
from airlane_core.model.errors import (
    InvalidInputError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    VerificationError,
)
from airlane_core.model.times import format_time
from airlane_node.ledger import requests
from airlane_node.uss.flights import states
from airlane_node.uss.flights.asked import Asked
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import planning, reconciling


def check_version(flight: Flight, version: int) -> None:
    if version <= 0:
        raise InvalidInputError("a change must name the version of the flight that it changes")
    if version != flight.version:
        raise StaleVersionError(
            f"flight {flight.id} is at version {flight.version}, not {version}; read it again"
        )


async def ask_authority(node: Node, record: Record, request: Any, response_type: Any) -> Record:
    request.booking.CopyFrom(reconciling.booking_version(node, record))
    try:
        response = await node.authority.call(request, response_type)
    except StaleVersionError:
        await reconciling.fetch(node, [record.flight.id])
        raise StaleVersionError(
            f"flight {record.flight.id} has just been changed by the authority; read it again"
        ) from None
    (answered,) = reconciling.absorb(node, [response.reservation])
    if answered.flight.id != record.flight.id:
        raise VerificationError("the authority answered with another flight's reservation")
    return answered


def set_locally(node: Node, flight_id: str, state: states.State, notice: str) -> Record:
    """For what the node decides alone. Upkeep tells the authority if this call's caller cannot."""
    record = node.store.get(flight_id)
    if state != record.flight.state:
        states.check_transition(record.flight, state)
        record.flight.state = state
        record.flight.version += 1
    record.flight.notice = notice
    if state in states.MAY_FLY:
        node.store.keep([record])
    else:
        node.store.save([record])
    return record


async def cancel(node: Node, record: Record) -> Record:
    flight = record.flight
    states.check_transition(flight, states.CANCELLED)
    if flight.state != states.QUEUED:
        return await ask_authority(
            node, record, pb.AuthorityServiceCancelRequest(), pb.AuthorityServiceCancelResponse
        )
    if not flight.HasField("reservation"):  # queued together, so all or none
        for other in node.store.with_key(record.key):
            if other.flight.id != flight.id and other.flight.state == states.QUEUED:
                set_locally(node, other.flight.id, states.CANCELLED, f"cancelled with {flight.id}")
    return set_locally(node, flight.id, states.CANCELLED, "cancelled while it held no slot")


async def clear_to_launch(node: Node, record: Record) -> Record:
    """Judged by the authority's word of this moment, however often it is asked for."""
    flight, rules = record.flight, node.ledger.network.rules
    if flight.state != states.ACTIVATED:
        states.check_transition(flight, states.ACTIVATED)
        cleared = await ask_authority(node, record, pb.ActivateRequest(), pb.ActivateResponse)
    else:
        cleared = await _confirm(node, record)
    # The answer may have been slow.
    requests.require_clear_to_launch(cleared.stated, rules, node.clock())
    if cleared.flight.state != states.ACTIVATED or cleared.stated.legs != record.stated.legs:
        raise RefusedError(f"flight {flight.id} has just changed; read it again, and do not launch")
    return cleared


async def _confirm(node: Node, record: Record) -> Record:
    """An authority that was rolled back has less than this node, until the two have met."""
    name, stated = record.flight.id, None
    with suppress(NotFoundError):
        answer = await node.authority.call(pb.GetBookingRequest(id=name), pb.GetBookingResponse)
        (confirmed,) = reconciling.absorb(node, [answer.reservation])
        stated = parse(Reservation, answer.reservation.payload)
    if (
        stated is None
        or stated.version < record.stated.version
        or (stated.version == record.stated.version and stated.state != record.stated.state)
    ):
        raise RefusedError(f"the authority has no record of clearing {name}; do not launch")
    return confirmed


async def take_back_risk(node: Node, record: Record, *, is_unheard_of: bool = False) -> Record:
    """Say that the aircraft is on its reservation. That clears no launch that was not cleared."""
    stated = record.stated
    is_waiting = not record.flight.was_cleared and node.clock() < stated.legs.entry_us[0]
    if stated.state == (BOOKING_STATE_BOOKED if is_waiting else BOOKING_STATE_ACTIVE):
        if not (is_waiting or is_unheard_of):
            requests.require_in_flight(stated, node.clock())
        return record
    request = pb.ActivateRequest(recovery=pb.RECOVERY_WAITING if is_waiting else pb.RECOVERY_FLYING)
    return await ask_authority(node, record, request, pb.ActivateResponse)


async def end(node: Node, record: Record) -> Record:
    flight = record.flight
    states.check_transition(flight, states.ENDED)
    if flight.state == states.ACCEPTED and record.stated.legs.entry_us[0] > node.clock():
        raise RefusedError(f"{flight.id} has not launched; cancel it instead")
    try:
        return await ask_authority(node, record, pb.EndRequest(), pb.EndResponse)
    except NotFoundError:
        return set_locally(node, flight.id, states.ENDED, "the authority no longer keeps it")


async def reschedule(node: Node, record: Record, request: RescheduleRequest) -> Record:
    flight = record.flight
    if flight.state != states.ACCEPTED:
        raise RefusedError(
            f"flight {flight.id} is {STATE_WORDS[flight.state]}; only an accepted one can be moved"
        )
    node.alarms.require_none_proven()
    trip = trip_of(record)
    planning.set_timing(trip, request)
    if request.HasField("speed_mps"):
        trip.speed_mps = request.speed_mps
        del trip.speeds_mps[:]
    return await move(node, record, trip, new_trip=trip)


def trip_of(record: Record) -> Trip:
    """A copy of its trip. A flight recovered from the authority has only its legs to go by."""
    trip = Trip()
    trip.CopyFrom(record.flight.trip)
    if not trip.from_site and not trip.lanes:
        trip.lanes.extend(record.stated.legs.lane)
        trip.speeds_mps.extend(record.stated.legs.speed_mps)
    return trip


async def move(node: Node, record: Record, trip: Trip, new_trip: Trip | None = None) -> Record:
    """Once it has moved, whether or not this call hears so, its trip becomes `new_trip`."""
    is_revoked = record.flight.state == states.QUEUED
    # Flights booked together move one at a time, so that each sees where the others are.
    async with node.lock(f"moving {record.key or record.flight.id}"):
        trip = _between_neighbours(node, record.flight, trip)
        ask = planning.ask_for(node.ledger, trip, node.clock(), detour=is_revoked)
        slot = planning.slot_request(node.ledger, "", trip, ask, alone=False)
        node.store.note_asked(record.flight.id, Asked.of(node.ledger.network, slot, new_trip))
        request = pb.AuthorityServiceRescheduleRequest(slot=slot)
        return reconciling.require_as_asked(
            await ask_authority(node, record, request, pb.AuthorityServiceRescheduleResponse)
        )


def _between_neighbours(node: Node, flight: Flight, trip: Trip) -> Trip:
    """Keep the turnarounds with the flights that were booked just before and after it."""
    before, after = (_with_slot(node, name) for name in (flight.previous_id, flight.next_id))
    bounded = Trip()
    bounded.CopyFrom(trip)
    if after:
        latest_us = after.stated.legs.entry_us[0] - after.flight.trip.turnaround_us
        if latest_us <= trip.window.start_us:
            raise RefusedError(f"it must land by {format_time(latest_us)} for {after.flight.id}")
        if not trip.HasField("arrive_by_us") or latest_us < trip.arrive_by_us:
            bounded.arrive_by_us = latest_us
    if before and trip.window.start_us <= trip.window.end_us:
        earliest_us = before.stated.legs.exit_us[-1] + trip.turnaround_us
        if earliest_us > trip.window.start_us:
            try:
                return planning.from_now_on(bounded, earliest_us)
            except RefusedError:
                raise RefusedError(
                    f"it cannot launch before {format_time(earliest_us)}, after {before.flight.id}"
                ) from None
    return bounded


def _with_slot(node: Node, flight_id: str) -> Record | None:
    record = node.store.find(flight_id) if flight_id else None
    if (
        record
        and record.stated.legs.lane
        and record.flight.state not in (states.QUEUED, states.CANCELLED)
    ):
        return record
    return None
