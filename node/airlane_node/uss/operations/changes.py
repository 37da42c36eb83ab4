"""Cancelling, clearing and ending a flight. The caller holds the flight's lock."""

from contextlib import suppress

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import LOST_LINK_ACTION_CONTINUE
from airlane.v1.flight_pb2 import (
    FLIGHT_REASON_CANCELLED_IN_QUEUE,
    FLIGHT_REASON_FORGOTTEN,
    Flight,
)
from airlane.v1.flight_service_pb2 import SetContingenciesRequest
from airlane.v1.reservation_pb2 import BOOKING_STATE_ACTIVE, BOOKING_STATE_BOOKED, Reservation
from airlane_core.encoding.wire import parse
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    InvalidInputError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
)
from airlane_node.airspace.network import Rules
from airlane_node.ledger import requests
from airlane_node.uss.flights import states
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.states import Action, Event
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations.reconciling import Reconciler


def check_version(flight: Flight, version: int) -> None:
    if version <= 0:
        raise InvalidInputError("a change must name the version of the flight that it changes")
    if version != flight.version:
        raise StaleVersionError(
            f"flight {flight.id} is at version {flight.version}, not {version}; read it again"
        )


async def cancel(store: FlightStore, reconciler: Reconciler, record: Record) -> Record:
    flight = record.flight
    if states.step(flight, Event.CANCEL).action is Action.ASK_AUTHORITY:
        return await reconciler.ask(record, pb.AuthorityServiceCancelRequest())
    if not flight.HasField("reservation"):  # queued together, so all or none
        together = Notice(FLIGHT_REASON_CANCELLED_IN_QUEUE, f"cancelled with {flight.id}")
        for other in store.with_key(record.key):
            if other.flight.id != flight.id and other.flight.state == states.QUEUED:
                store.note(other.flight.id, together, Event.CANCEL)
    notice = Notice(FLIGHT_REASON_CANCELLED_IN_QUEUE, "cancelled while it held no slot")
    return store.note(flight.id, notice, Event.CANCEL)


def set_contingencies(store: FlightStore, record: Record, request: SetContingenciesRequest) -> None:
    flight, action = record.flight, request.lost_link and requests.lost_link(request.lost_link)
    if flight.state in (states.ENDED, states.CANCELLED):
        raise RefusedError(f"flight {flight.id} is over")
    if action and action != (flight.trip.lost_link or LOST_LINK_ACTION_CONTINUE):
        if flight.state in states.CLEARED:
            raise RefusedError(
                f"flight {flight.id} was cleared with its lost-link action, which cannot now change"
            )
        flight.trip.lost_link = action
    if request.HasField("auto_amend"):
        flight.trip.auto_amend = request.auto_amend
    store.save([record])


async def clear_to_launch(
    reconciler: Reconciler, rules: Rules, clock: Clock, record: Record
) -> Record:
    """Judged by the authority's word of this moment, however often it is asked for."""
    flight = record.flight
    if states.step(flight, Event.ACTIVATE).action is Action.ASK_AUTHORITY:
        cleared = await reconciler.ask(record, pb.ActivateRequest(lost_link=flight.trip.lost_link))
    else:
        cleared = await _confirm(reconciler, record)
    # The answer may have been slow.
    requests.require_clear_to_launch(cleared.stated, rules, clock())
    if cleared.flight.state != states.ACTIVATED or cleared.stated.legs != record.stated.legs:
        raise RefusedError(f"flight {flight.id} has just changed; read it again, and do not launch")
    return cleared


async def _confirm(reconciler: Reconciler, record: Record) -> Record:
    """An authority that was rolled back has less than this node, until the two have met."""
    name, stated = record.flight.id, None
    with suppress(NotFoundError):
        answer = await reconciler.read_booking(name)
        (confirmed,) = reconciler.absorb([answer.reservation])
        stated = parse(Reservation, answer.reservation.payload)
    if (
        stated is None
        or stated.version < record.stated.version
        or (stated.version == record.stated.version and stated.state != record.stated.state)
    ):
        raise RefusedError(f"the authority has no record of clearing {name}; do not launch")
    return confirmed


async def take_back_risk(
    reconciler: Reconciler, record: Record, now_us: int, *, is_unreported: bool = False
) -> Record:
    """Say that the aircraft is on its reservation. That clears no launch that was not cleared."""
    stated = record.stated
    is_waiting = not record.flight.was_cleared and now_us < stated.legs.entry_us[0]
    if stated.state == (BOOKING_STATE_BOOKED if is_waiting else BOOKING_STATE_ACTIVE):
        if not (is_waiting or is_unreported):
            requests.require_in_flight(stated, now_us)
        return record
    request = pb.ActivateRequest(recovery=pb.RECOVERY_WAITING if is_waiting else pb.RECOVERY_FLYING)
    return await reconciler.ask(record, request)


async def end(store: FlightStore, reconciler: Reconciler, record: Record, now_us: int) -> Record:
    flight = record.flight
    states.step(flight, Event.END)
    if flight.state == states.ACCEPTED and record.stated.legs.entry_us[0] > now_us:
        raise RefusedError(f"{flight.id} has not launched; cancel it instead")
    try:
        return await reconciler.ask(record, pb.EndRequest())
    except NotFoundError:
        notice = Notice(FLIGHT_REASON_FORGOTTEN, "the authority no longer keeps it")
        return store.note(flight.id, notice, Event.ENDED)
