"""Changes to a flight that is already booked. The caller holds the flight's lock."""

from collections.abc import Callable
from typing import Any

from airlane.v1 import authority_pb2 as pb
from airlane.v1.flight_pb2 import Flight, Trip
from airlane.v1.flight_service_pb2 import RescheduleRequest
from airlane.v1.reservation_pb2 import BOOKING_STATE_ACTIVE
from airlane_client.model.errors import InvalidInputError, RefusedError, StaleVersionError
from airlane_client.model.times import format_time
from airlane_client.rpc.results import STATE_WORDS
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import planning
from airlane_node.uss.operations import reconciling as statements


def check_version(flight: Flight, version: int) -> None:
    if version <= 0:
        raise InvalidInputError("a change must name the version of the flight that it changes")
    if version != flight.version:
        raise StaleVersionError(
            f"flight {flight.id} is at version {flight.version}, not {version}; read it again"
        )


async def ask_authority(
    node: Node,
    record: Record,
    method: str,
    request: Any,
    edit: Callable[[Flight], None] | None = None,
) -> Record:
    request.booking.CopyFrom(statements.booking_version(node, record))
    try:
        response = await node.authority.call(method, request)
    except StaleVersionError:
        await statements.fetch(node, [record.flight.id])
        raise StaleVersionError(
            f"flight {record.flight.id} has just been changed by the authority; read it again"
        ) from None
    return statements.absorb(node, [response.reservation], edit=edit)[0]


def set_locally(node: Node, flight_id: str, state: states.State, notice: str) -> Record:
    """For what the node decides alone. Upkeep tells the authority if this call's caller cannot."""
    record = node.store.get(flight_id)
    if state != record.flight.state:
        states.check_transition(record.flight, state)
        record.flight.state = state
        record.flight.version += 1
    record.flight.notice = notice
    node.store.save([record])
    return record


async def cancel(node: Node, record: Record) -> Record:
    flight = record.flight
    states.check_transition(flight, states.CANCELLED)
    if flight.state != states.QUEUED:
        return await ask_authority(node, record, "Cancel", pb.AuthorityServiceCancelRequest())
    if not flight.HasField("reservation"):  # queued together, so all or none
        for other in node.store.with_key(record.key):
            if other.flight.id != flight.id and other.flight.state == states.QUEUED:
                set_locally(node, other.flight.id, states.CANCELLED, f"cancelled with {flight.id}")
    return set_locally(node, flight.id, states.CANCELLED, "cancelled while it held no slot")


async def activate(node: Node, record: Record) -> Record:
    states.check_transition(record.flight, states.ACTIVATED)
    had_strayed = record.flight.state == states.NONCONFORMING
    if record.stated.state != BOOKING_STATE_ACTIVE:  # or the authority never heard that it strayed
        record = await ask_authority(node, record, "Activate", pb.ActivateRequest())
    if not had_strayed:
        return record
    notice = "back on its reservation" + (", which is blocked" if record.flight.hazards else "")
    return set_locally(node, record.flight.id, states.ACTIVATED, notice)


async def end(node: Node, record: Record) -> Record:
    states.check_transition(record.flight, states.ENDED)
    return await ask_authority(node, record, "End", pb.EndRequest())


async def reschedule(node: Node, record: Record, request: RescheduleRequest) -> Record:
    flight = record.flight
    if flight.state != states.ACCEPTED:
        raise RefusedError(
            f"flight {flight.id} is {STATE_WORDS[flight.state]}; only an accepted one can be moved"
        )
    node.alarms.require_none_proven()
    trip = trip_of(record)
    trip.window.CopyFrom(request.window)
    trip.policy = request.policy
    trip.ClearField("desired_us")
    trip.ClearField("arrive_by_us")
    if request.HasField("desired_us"):
        trip.desired_us = request.desired_us
    if request.HasField("arrive_by_us"):
        trip.arrive_by_us = request.arrive_by_us
    if request.HasField("speed_mps"):
        trip.speed_mps = request.speed_mps
        del trip.speeds_mps[:]

    def edit(moved: Flight) -> None:
        moved.trip.CopyFrom(trip)
        moved.notice = ""

    return await move(node, record, trip, edit)


def trip_of(record: Record) -> Trip:
    """A copy of its trip. A flight recovered from the authority has only its legs to go by."""
    trip = Trip()
    trip.CopyFrom(record.flight.trip)
    if not trip.from_site and not trip.lanes:
        trip.lanes.extend(record.stated.legs.lane)
        trip.speeds_mps.extend(record.stated.legs.speed_mps)
    return trip


async def move(
    node: Node, record: Record, trip: Trip, edit: Callable[[Flight], None] | None = None
) -> Record:
    is_revoked = record.flight.state == states.QUEUED
    # Flights booked together move one at a time, so that each sees where the others are.
    async with node.lock(f"moving {record.key or record.flight.id}"):
        trip = _between_neighbours(node, record.flight, trip)
        ask = planning.ask_for(node.ledger, trip, node.clock(), detour=is_revoked)
        slot = planning.slot_request(node.ledger, "", trip, ask, alone=False)
        request = pb.AuthorityServiceRescheduleRequest(slot=slot)
        return await ask_authority(node, record, "Reschedule", request, edit)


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
