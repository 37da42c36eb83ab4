"""Making the log agree again with reservations that members gave back after a restore."""

from dataclasses import replace

from airlane.v1 import reservation_pb2 as pb
from airlane_client.encoding.wire import records_from
from airlane_client.model.legs import Leg
from airlane_client.trust.reservation import HOLDING_STATES
from airlane_node.authority.operations import at_risk, blocking
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.scheduling.placement import is_free, slot_of, without


def log_again(transaction: Transaction, booking: Booking, end: int) -> None:
    """Issue a booking anew, so that the log, whole up to `end`, covers it and its holder hears."""
    stated = booking.stated
    _lift_if_recovered(transaction, booking)
    if stated.state in HOLDING_STATES and (
        stated.booked_revision > end or not transaction.ledger.is_open
    ):
        transaction.restate(_as_holding(booking, []), stated.state, legs=booking.legs)
    elif not booking.held_legs and _is_still_logged(transaction, booking, end):
        transaction.restate(_as_holding(booking, booking.legs), stated.state, cause=stated.cause)
    else:
        stated.version += 1
        transaction.warn(booking, stated.hazards[:])


def _lift_if_recovered(transaction: Transaction, booking: Booking) -> None:
    """The entry that lifted its block may be lost, and the block would be renewed for ever."""
    if booking.stated.state not in (pb.BOOKING_STATE_AT_RISK, pb.BOOKING_STATE_REVOKED):
        blocking.lift(transaction, at_risk.block_id(booking))


def _is_still_logged(transaction: Transaction, booking: Booking, end: int) -> bool:
    """Whether a slot that it gave up is in the log yet, and is no other booking's."""
    legs, ledger = booking.legs, transaction.ledger
    if not ledger.is_open or booking.stated.booked_revision > end:
        return False
    others = transaction.bookings.holding(
        {leg.lane for leg in legs}, booking.launch_us, booking.land_us
    )
    theirs = {leg for it in others if it.stated.booked_revision <= end for leg in it.legs}
    return all(leg in ledger.schedule and leg not in theirs for leg in legs)


def take_late(transaction: Transaction, booking: Booking, end: int) -> None:
    """Writes went on from `end` without its holder. It keeps its slot only if that is free."""
    stated, schedule = booking.stated, transaction.ledger.schedule
    known = transaction.bookings.get(stated.uss, stated.id)
    if known and (known.signed == booking.signed or known.stated.version > stated.version):
        return
    _lift_if_recovered(transaction, booking)
    standing = known.held_legs if known else []
    if transaction.ledger.is_open and not (known and known.stated.revision > end):
        if stated.revision <= end:  # the log already says what this does
            standing = booking.held_legs
        elif not known and _is_still_logged(transaction, booking, end):
            standing = booking.legs
    late = replace(known, stated=stated) if known else booking
    if stated.state in HOLDING_STATES:
        # A block cannot keep on the ground an aircraft that has left it.
        ignored = () if stated.state == pb.BOOKING_STATE_BOOKED else schedule.blocks
        with without(schedule, standing):
            lanes_exist = all(lane in transaction.ledger.network.lanes for lane in stated.legs.lane)
            keeps_slot = lanes_exist and is_free(schedule, slot_of(booking.legs), ignored)
        if keeps_slot:
            transaction.restate(_as_holding(late, standing), stated.state, legs=booking.legs)
        else:
            transaction.restate(_as_holding(late, standing), pb.BOOKING_STATE_REVOKED)
    else:
        transaction.restate(_as_holding(late, standing), stated.state, cause=stated.cause)


def _as_holding(booking: Booking, legs: list[Leg]) -> Booking:
    """The booking as the schedule has it, so that restating it takes out just these legs."""
    stated = pb.Reservation()
    stated.CopyFrom(booking.stated)
    stated.state = pb.BOOKING_STATE_BOOKED if legs else pb.BOOKING_STATE_REVOKED
    if legs:
        stated.legs.CopyFrom(records_from(legs))
    return replace(booking, stated=stated)
