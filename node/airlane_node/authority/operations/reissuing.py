"""Making the log agree again with reservations that members gave back after a restore."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

from airlane.v1 import reservation_pb2 as pb
from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane_core.encoding.wire import parse, records_from
from airlane_core.model.legs import Leg
from airlane_core.trust.reservation import FLYING_STATES, HOLDING_STATES
from airlane_node.authority.operations import at_risk, blocking, rules
from airlane_node.authority.state.booking_store import Booking, BookingStore, using
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.requests import is_withdrawn
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import is_free, slot_of, without
from airlane_node.scheduling.schedule import ALL_TIME_US, Schedule
from airlane_node.storage.database import Database


def reissue_all(transaction: Transaction, after: int) -> None:
    """At the end of a recovery from revision `after`."""
    bookings, end = transaction.bookings, transaction.ledger.tip.revision
    given_back = bookings.skim_since(after)
    displaced = {it.name: it for it in _displaced(transaction, given_back, after)}
    for name, booking in displaced.items():
        ledger = transaction.turn_to(booking.edition)
        is_standing = not ledger.disclosure.publishes_legs or _is_still_logged(
            ledger, bookings, booking, end
        )
        displaced[name] = _revoke(transaction, booking, booking.legs if is_standing else [])
    for it in given_back:
        # A reply can reach a member just before a crash that keeps its entry from everyone.
        is_open = transaction.turn_to(it.edition).disclosure.publishes_legs
        if not ((is_open and it.stated.revision <= end) or it.name in displaced):
            _log_again(transaction, rules.own_booking(bookings, *it.name), end)
    for ledger in transaction.ledger.editions:
        if transaction.turn_to(ledger.edition).disclosure.publishes_legs:
            own = (it for it in given_back if it.edition == ledger.edition)
            _drop_released(transaction, [it for it in own if it.stated.booked_revision > end])
    for booking in given_back:
        if replaced := transaction.database.meta(_replaced_key(booking)):
            transaction.database.set_meta(_replaced_key(booking), None)
            _hold_given_up(transaction, booking, parse(pb.Reservation, bytes.fromhex(replaced)))
    unblocked = [
        rules.own_booking(bookings, *it.name)
        for it in given_back
        if it.stated.off_plan and it.stated.revision > end and it.name not in displaced
    ]
    for booking in *displaced.values(), *unblocked:  # last, as issuing anew drops warnings
        _block_if_off_plan(transaction, booking)


def note_replaced(database: Database, known: Booking) -> None:
    """For the end of the recovery, as no block can be imposed before then."""
    database.set_meta(_replaced_key(known), known.stated.SerializeToString().hex())


def _replaced_key(booking: Booking) -> str:
    return f"replaced {booking.stated.uss} {booking.stated.id}"


def _hold_given_up(transaction: Transaction, booking: Booking, earlier: pb.Reservation) -> None:
    """The entry that amended it may be lost, and with it the block on its old route."""
    known, legs = replace(booking, stated=earlier), booking.legs
    given_up = [leg for leg in known.held_legs if leg not in legs]
    is_flying = booking.stated.state in FLYING_STATES and _may_be_flying(known, transaction.now_us)
    if given_up and is_flying:
        transaction.turn_to(known.edition)
        at_risk.hold_old_path(transaction.entry, booking, given_up)


def _drop_released(transaction: Transaction, logged_again: list[Booking]) -> None:
    """Take out the log's legs that no booking has, where one of these has since had their place.

    The entry that released them is lost. The rest stay, as they may be an absent member's.
    """
    if not logged_again:
        return
    schedule, network = transaction.ledger.schedule, transaction.ledger.network
    later = Schedule(network, lanes_only=True)
    later.add([leg for it in logged_again for leg in it.held_legs if network.has(leg.lane)])
    left = Counter(leg for leg in schedule.all_legs() if network.has(leg.lane))
    edition = transaction.ledger.edition
    for booking in transaction.bookings.skim(*ALL_TIME_US):
        if booking.edition == edition:
            left.subtract(schedule.records_for(booking.held_legs))
    released = [leg for leg in left.elements() if not is_free(later, slot_of([leg]))]
    transaction.entry.exchange(pb.Reservation(edition=edition), released, [])


def _displaced(
    transaction: Transaction, given_back: list[Booking], after: int
) -> Iterator[Booking]:
    """Those that lost their slots while their holders were not listening, so nobody has the word.

    Either a later booking is in the slot, or the log no longer has it.
    """
    now_us = transaction.now_us
    laters = {it.edition: Schedule(it.network) for it in transaction.ledger.editions}
    for schedule in laters.values():
        schedule.keep_clear_of([it for it in laters.values() if it is not schedule])

    def has_lost_slot(booking: Booking) -> bool:
        later = laters[(ledger := transaction.ledger.of(booking.edition)).edition]
        legs = list(takewhile(lambda it: ledger.network.has(it.lane), reversed(booking.legs)))[::-1]
        is_logged = (
            ledger.disclosure.publishes_legs
            and booking.stated.booked_revision <= ledger.tip.revision
        )
        last_in_lane = [leg for leg in legs if leg.start is None][-1:]
        is_dropped = is_logged and any(
            leg not in ledger.schedule for leg in last_in_lane if leg.exit_us >= ledger.forgotten_us
        )
        return bool(legs) and (is_dropped or not is_free(later, slot_of(legs)))

    for it in sorted(given_back, key=lambda it: -it.stated.booked_revision):
        is_held = it.stated.state in HOLDING_STATES and it.land_us >= now_us
        if is_held and it.stated.booked_revision > after:
            if has_lost_slot(booking := rules.own_booking(transaction.bookings, *it.name)):
                yield booking
            else:
                laters[transaction.ledger.of(booking.edition).edition].add(booking.legs)
    from_us: int | None = now_us
    while from_us is not None:
        some, from_us = transaction.bookings.some_holding(lambda _: True, from_us, ALL_TIME_US[1])
        yield from (it for it in some if it.stated.booked_revision <= after and has_lost_slot(it))


def _may_be_flying(booking: Booking, now_us: int) -> bool:
    """An accepted flight may have left without clearance, as its operator could not be told."""
    return booking.stated.state in FLYING_STATES or (
        not rules.can_be_moved(booking, now_us) and now_us <= booking.land_us
    )


def _revoke(
    transaction: Transaction,
    booking: Booking,
    standing: list[Leg],
    cause: pb.Cause.ValueType = pb.CAUSE_ROLLBACK,
) -> Booking:
    """It gives up `standing`, but still states its own legs, which its aircraft may be flying."""
    held = _as_holding(booking, standing)
    held.stated.off_plan |= cause == pb.CAUSE_ROLLBACK and _may_be_flying(
        booking, transaction.now_us
    )
    revoked = transaction.restate(held, pb.BOOKING_STATE_REVOKED, cause=cause)
    revoked.stated.legs.CopyFrom(booking.stated.legs)
    return transaction.warn(revoked, ())


def _block_if_off_plan(transaction: Transaction, booking: Booking) -> None:
    """That warns whoever has its slot."""
    if booking.stated.off_plan:
        transaction.turn_to(booking.edition)
        at_risk.impose(transaction, booking, ReportRiskRequest())


def _log_again(transaction: Transaction, booking: Booking, end: int) -> None:
    """Issue a booking anew, so that the log, whole up to `end`, covers it and its holder hears."""
    stated = booking.stated
    _lift_if_recovered(transaction, booking)
    if stated.state in HOLDING_STATES and (
        stated.booked_revision > end or not transaction.ledger.disclosure.publishes_legs
    ):
        _book_again(transaction, _as_holding(booking, []), booking)
    elif not booking.held_legs and _is_still_logged(
        transaction.ledger, transaction.bookings, booking, end
    ):
        transaction.restate(_as_holding(booking, booking.legs), stated.state, cause=stated.cause)
    else:
        stated.version += 1
        transaction.warn(booking, stated.hazards[:])


def _lift_if_recovered(transaction: Transaction, booking: Booking) -> None:
    """The entry that lifted its block may be lost, and the block would be renewed for ever."""
    may_need_block = booking.stated.state in (pb.BOOKING_STATE_AT_RISK, pb.BOOKING_STATE_REVOKED)
    if is_withdrawn(booking.stated) or not may_need_block:
        blocking.lift(transaction, at_risk.block_id(booking))


def _is_still_logged(ledger: Ledger, bookings: BookingStore, booking: Booking, end: int) -> bool:
    """Whether its legs are in the log, whole up to `end`, and are no other booking's."""
    legs = [leg for leg in booking.legs if leg.start is None]
    if not ledger.disclosure.publishes_legs or booking.stated.booked_revision > end:
        return False
    others = bookings.holding(using({leg.lane for leg in legs}), booking.launch_us, booking.land_us)
    others = [it for it in others if it.stated.booked_revision <= end and it.name != booking.name]
    theirs = {leg for it in others if it.edition == booking.edition for leg in it.legs}
    kept = (leg for leg in legs if leg.exit_us >= ledger.forgotten_us)
    return all(leg in ledger.schedule and leg not in theirs for leg in kept)


def is_lost(ledger: Ledger, bookings: BookingStore, booking: Booking) -> bool:
    """Whether the authority has neither this reservation nor one that came after it."""
    stated = booking.stated
    if not (stored := bookings.get(stated.uss, stated.id)):
        return booking.land_us >= ledger.forgotten_us
    known = stored.stated
    if known.version != stated.version:
        return known.version < stated.version
    is_alike = (known.state, known.legs) == (stated.state, stated.legs)
    return not is_alike or known.revision < stated.revision


def take_late(transaction: Transaction, booking: Booking, end: int) -> None:
    """Writes went on from `end` without its holder. It keeps its slot only if that is free."""
    if not is_lost(transaction.ledger, transaction.bookings, booking):
        return
    stated = booking.stated
    known = transaction.bookings.get(stated.uss, stated.id)
    if known and known.edition != booking.edition and known.held_legs:
        known = transaction.restate(known, pb.BOOKING_STATE_REVOKED, cause=pb.CAUSE_EDITION)
    transaction.turn_to(booking.edition)
    _lift_if_recovered(transaction, booking)
    standing = known.held_legs if known else []
    if (
        transaction.ledger.disclosure.publishes_legs
    ):  # the log may have it as it was known, or as it has come back
        logged = [known] if known and standing else []
        logged += [booking] if stated.booked_revision <= end else []
        # One with no lane needs nothing of the log, so the log may still have the other.
        logged.sort(key=lambda it: not any(it.stated.legs.lane))
        still = (
            it
            for it in logged
            if _is_still_logged(
                transaction.ledger, transaction.bookings, it, transaction.entry.revision
            )
        )
        held, standing = standing, next((it.legs for it in still), [])
        if held != standing:  # the schedule has the connectors of the booking as it was known
            transaction.entry.exchange(stated, *map(transaction.ledger.unlogged, (held, standing)))
    late = replace(known, stated=stated) if known else booking
    if stated.state == pb.BOOKING_STATE_REVOKED:
        late = _revoke(transaction, late, standing, stated.cause)
    elif stated.state not in HOLDING_STATES:
        # An ending gave up the legs that were never flown, and others may have had them since.
        is_ended = stated.state == pb.BOOKING_STATE_ENDED
        is_cut = is_ended and bool(standing) and standing[: len(booking.legs)] == booking.legs
        late = transaction.restate(
            _as_holding(late, standing),
            stated.state,
            legs=booking.legs if is_cut else None,
            cause=stated.cause,
        )
    elif (rivals := _to_displace(transaction, booking, standing)) is None:
        late = _revoke(transaction, late, standing)
    else:
        for rival in rivals:
            transaction.restate(rival, pb.BOOKING_STATE_REVOKED, cause=pb.CAUSE_ROLLBACK)
        late = _book_again(transaction, _as_holding(late, standing), booking)
    if known:
        _hold_given_up(transaction, booking, known.stated)
    _block_if_off_plan(transaction, late)


def _book_again(transaction: Transaction, holding: Booking, lost: Booking) -> Booking:
    """With its warnings, and its amendment, which says until when it may take these legs up."""
    amendment = lost.stated.amendment if lost.stated.HasField("amendment") else None
    booking = transaction.restate(holding, lost.stated.state, legs=lost.legs, amendment=amendment)
    return at_risk.warn_of_other_blocks(transaction, booking)


def _to_displace(
    transaction: Transaction, booking: Booking, standing: list[Leg]
) -> list[Booking] | None:
    """The flights that must give way for it to keep its slot, or None if it cannot keep it.

    Neither a block nor a flight that has yet to launch can stop an aircraft that is in the air.
    """
    schedule, slot = transaction.ledger.schedule, slot_of(booking.legs)
    if not all(map(schedule.network.has, slot.plan.lanes)):
        return None
    may_be_flying = _may_be_flying(booking, transaction.now_us)
    with without(schedule, standing):
        if is_free(schedule, slot, schedule.blocks if may_be_flying else ()):
            return []
        if not may_be_flying:
            return None
        reach_us = schedule.widest_headway_us
        near = transaction.bookings.skim(slot.launch_us - reach_us, slot.land_us + reach_us)
        movable = [it for it in near if rules.can_be_moved(it, transaction.now_us)]
        others = [it for it in movable if it.name != booking.name]
        rivals = rules.bookings_in_the_way(transaction.ledger, transaction.bookings, [slot], others)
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
