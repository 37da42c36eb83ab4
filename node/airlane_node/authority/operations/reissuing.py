"""Making the log agree again with reservations that members gave back after a restore."""

from dataclasses import replace

from airlane.v1 import reservation_pb2 as pb
from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane_client.encoding.wire import records_from
from airlane_client.model.legs import Leg
from airlane_client.trust.reservation import FLYING_STATES, HOLDING_STATES
from airlane_node.authority.operations import at_risk, blocking, rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.scheduling.placement import in_the_way, is_free, slot_of, without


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


def is_lost(transaction: Transaction, booking: Booking) -> bool:
    """Whether the authority has neither this reservation nor one that came after it."""
    stated = booking.stated
    if not (stored := transaction.bookings.get(stated.uss, stated.id)):
        return stated.state in FLYING_STATES or booking.land_us >= transaction.ledger.forgotten_us
    known = stored.stated
    if known.version != stated.version:
        return known.version < stated.version
    is_alike = (known.state, known.legs) == (stated.state, stated.legs)
    return not is_alike or known.revision < stated.revision


def take_late(transaction: Transaction, booking: Booking, end: int) -> None:
    """Writes went on from `end` without its holder. It keeps its slot only if that is free."""
    if not is_lost(transaction, booking):
        return
    stated = booking.stated
    known = transaction.bookings.get(stated.uss, stated.id)
    _lift_if_recovered(transaction, booking)
    standing = known.held_legs if known else []
    if transaction.ledger.is_open and not (known and known.stated.revision > end):
        if stated.revision <= end:  # the log already says what this does
            standing = booking.held_legs
        elif not known and _is_still_logged(transaction, booking, end):
            standing = booking.legs
    late = replace(known, stated=stated) if known else booking
    late, now_us = _as_holding(late, standing), transaction.now_us
    # An accepted flight may have left without clearance, as its operator could not be told.
    may_be_flying = stated.state in FLYING_STATES or (
        not rules.can_be_moved(booking, now_us) and now_us <= booking.land_us
    )
    if stated.state not in HOLDING_STATES:
        late = transaction.restate(late, stated.state, cause=stated.cause)
    elif (rivals := _to_displace(transaction, booking, standing, may_be_flying)) is None:
        late.stated.off_plan |= may_be_flying
        late = transaction.restate(late, pb.BOOKING_STATE_REVOKED, cause=pb.CAUSE_ROLLBACK)
    else:
        for rival in rivals:
            transaction.restate(rival, pb.BOOKING_STATE_REVOKED, cause=pb.CAUSE_ROLLBACK)
        late = transaction.restate(late, stated.state, legs=booking.legs)
        late = at_risk.warn_of_other_blocks(transaction, late)
    if late.stated.off_plan:  # which warns whoever has its slot
        at_risk.impose(transaction, late, ReportRiskRequest())


def _to_displace(
    transaction: Transaction, booking: Booking, standing: list[Leg], may_be_flying: bool
) -> list[Booking] | None:
    """The flights that must give way for it to keep its slot, or None if it cannot keep it.

    Neither a block nor a flight that has yet to launch can stop an aircraft that is in the air.
    """
    schedule, slot, stated = transaction.ledger.schedule, slot_of(booking.legs), booking.stated
    if not all(lane in schedule.network.lanes for lane in slot.plan.lanes):
        return None
    with without(schedule, standing):
        if is_free(schedule, slot, schedule.blocks if may_be_flying else ()):
            return []
        if not may_be_flying:
            return None
        near = rules.movable_near(transaction, slot.plan.lanes, slot.launch_us, slot.land_us)
        movable = [it for it in near if (it.stated.uss, it.stated.id) != (stated.uss, stated.id)]
        slots = {at: slot_of(it.legs) for at, it in enumerate(movable)}
        rivals = [movable[at] for at in in_the_way(schedule, [slot], slots)]
        with without(schedule, (leg for rival in rivals for leg in rival.legs)):
            return rivals if is_free(schedule, slot, schedule.blocks) else None


def _as_holding(booking: Booking, legs: list[Leg]) -> Booking:
    """The booking as the schedule has it, so that restating it takes out just these legs."""
    stated = pb.Reservation()
    stated.CopyFrom(booking.stated)
    stated.was_cleared |= stated.state == pb.BOOKING_STATE_ACTIVE
    stated.state = pb.BOOKING_STATE_BOOKED if legs else pb.BOOKING_STATE_REVOKED
    if legs:
        stated.legs.CopyFrom(records_from(legs))
    return replace(booking, stated=stated)
