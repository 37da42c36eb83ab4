"""Slots for priority flights, and the flights that must give way to them."""

from collections.abc import Sequence

from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, CAUSE_PRIORITY
from airlane_core.model.errors import InvalidInputError, NotAllowedError
from airlane_core.model.legs import US_PER_S
from airlane_node.authority.operations import rules
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import (
    Ask,
    Slot,
    is_free,
    place_all,
    without,
)
from airlane_node.scheduling.schedule import Schedule

# A priority request looks at every flight in its window, so the window is kept short.
MAX_SPAN_US = 3_600 * US_PER_S


def require_granted(ledger: Ledger, uss: str) -> None:
    member = ledger.member(uss)
    if member is None or not member.priority:
        raise NotAllowedError(f"the administrator has not granted {uss} priority flights")


def make_room(
    transaction: Transaction, uss: str, asks: Sequence[Ask], own_id: str | None
) -> list[Slot] | None:
    """The slots that the asks would get if the movable flights were not there, which then go.

    Most flights are movable. Taking them all out of the schedule would keep an emergency
    waiting, so the few that are not are put in another.
    """
    schedule, reach_us = transaction.ledger.schedule, transaction.ledger.schedule.widest_headway_us
    start_us = min(ask.window.start_us for ask in asks)
    end_us = max(ask.window.end_us for ask in asks)
    if end_us - start_us > MAX_SPAN_US:
        raise InvalidInputError("the windows of a priority request must lie within one hour")
    end_us += max(plan.duration_us for ask in asks for plan in ask.plans)
    fixed, movable = Schedule(schedule.network), []
    fixed.keep_clear_of(schedule.neighbours)  # another edition's flights do not give way
    for block in schedule.blocks.values():
        fixed.add_block(block)
    for booking in transaction.bookings.skim(start_us - reach_us, end_us + reach_us):
        if booking.name == (uss, own_id) or booking.edition != transaction.ledger.edition:
            continue
        if rules.can_be_moved(booking, transaction.now_us) and not booking.stated.priority:
            movable.append(booking)
        else:
            fixed.add(booking.held_legs)
    if not (slots := place_all(fixed, asks)):
        return None
    displaced = rules.bookings_in_the_way(transaction.ledger, transaction.bookings, slots, movable)
    with without(schedule, (leg for it in displaced for leg in it.legs)):
        # After a restore, the log may hold legs whose booking has not come back.
        if not all(is_free(schedule, slot) for slot in slots):
            return None
    for booking in displaced:
        transaction.restate(booking, BOOKING_STATE_REVOKED, cause=CAUSE_PRIORITY)
    return slots
