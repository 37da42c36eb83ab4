"""Booking, moving and cancelling slots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import reservation_pb2 as states
from airlane.v1.record_pb2 import REFUSAL_REASON_LIMIT, REFUSAL_REASON_NO_SLOT
from airlane.v1.trade_pb2 import TradeOffer
from airlane_core.model.errors import (
    InvalidInputError,
    KeyReusedError,
    LimitError,
    RefusedError,
    UnavailableError,
)
from airlane_core.model.times import format_time
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.authority.operations import at_risk, priority, rules, stops, trading
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.scheduling.placement import (
    Ask,
    Slot,
    place_all,
    without,
)
from airlane_node.scheduling.policies import Policy


def adds_only(request: pb.AuthorityServiceReserveRequest) -> bool:
    return not request.HasField("offer") and not any(slot.priority for slot in request.slots)


def is_large(request: pb.AuthorityServiceReserveRequest) -> bool:
    """More plans than any one flight may have."""
    return sum(len(slot.plans) for slot in request.slots) > requests.MAX_PLANS


def new_names(uss: str, request: pb.AuthorityServiceReserveRequest) -> list[tuple[str, str]]:
    slots = request.slots[: requests.MAX_FLIGHTS_AT_ONCE]
    return [(uss, rules.check_id(slot.id)) for slot in slots]


def reserve(
    transaction: Transaction,
    quota: rules.Quota,
    uss: str,
    request: pb.AuthorityServiceReserveRequest,
    offer: TradeOffer | None = None,
) -> list[Booking]:
    rules.check_not_behind(transaction.ledger, transaction.database, uss, request.known_revision)
    wanted = request.slots[:]
    requests.check_count("flights", len(wanted), requests.MAX_FLIGHTS_AT_ONCE)
    if len({rules.check_id(slot.id) for slot in wanted}) < len(wanted):
        raise InvalidInputError("two flights of the request have the same id")
    mark = rules.fingerprint(*wanted)
    known = [booking for slot in wanted if (booking := transaction.bookings.get(uss, slot.id))]
    if known:
        if len(known) < len(wanted) or any(it.first_request != mark for it in known):
            raise KeyReusedError(f"the id {known[0].stated.id} was used for a different request")
        return known
    if offer is not None and any(slot.priority for slot in wanted):
        raise InvalidInputError("a trade is for one flight, without priority")
    _turn_to(transaction, wanted)
    asks = [_ask(transaction, uss, slot) for slot in wanted]
    try:
        transaction.budgets.require_some(uss)
        quota.take(transaction.bookings, transaction.now_us, uss, len(asks))
        if offer is None:
            slots = _make_room(transaction, uss, wanted, asks)
        else:
            slots = [trading.make_room(transaction, uss, asks, offer, request.offer.payload)]
    except LimitError:
        transaction.bookings.archive.note_refusal(
            uss, wanted, REFUSAL_REASON_LIMIT, transaction.now_us
        )
        raise
    except RefusedError:
        transaction.bookings.archive.note_refusal(
            uss, wanted, REFUSAL_REASON_NO_SLOT, transaction.now_us
        )
        transaction.budgets.spend_in_each_hour(uss, mark, map(_last_launch_us, asks))
        raise
    return [
        transaction.book(
            states.Reservation(
                id=asked.id,
                uss=uss,
                priority=asked.priority,
                timing=_timing(asked),
                lost_link=requests.lost_link(asked.lost_link),
            ),
            slot,
            asked.window.end_us,
            mark,
        )
        for asked, slot in zip(wanted, slots, strict=True)
    ]


def reschedule(
    transaction: Transaction,
    quota: rules.Quota,
    uss: str,
    request: pb.AuthorityServiceRescheduleRequest,
) -> Booking:
    booking, mark = rules.booking_to_change(transaction, uss, request.booking, "move", request.slot)
    if mark is None:
        return booking
    rules.require_state(
        booking, "rescheduled", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_REVOKED
    )
    _require_on_ground(transaction.now_us, booking)
    old_schedule = transaction.ledger.schedule
    _turn_to(transaction, [request.slot])
    ask, budgets = _ask(transaction, uss, request.slot), transaction.budgets
    budgets.require_some(uss)
    this_version = rules.fingerprint(request.booking.id, str(request.booking.version))
    if is_revoked := booking.stated.state == states.BOOKING_STATE_REVOKED:
        quota.take(transaction.bookings, transaction.now_us, uss, 1)
    try:
        with without(old_schedule, booking.held_legs):
            (slot,) = _make_room(transaction, uss, [request.slot], [ask], booking.stated.id)
    except RefusedError:
        # A node asks again and again for a flight that was revoked, with what is left of its
        # window, and pays once.
        last_us = _last_launch_us(ask)
        asked = rules.fingerprint(*request.slot.plans, str(last_us)) if is_revoked else mark
        budgets.spend(uss, this_version + asked, last_us)
        raise
    if not is_revoked:
        budgets.spend(uss, this_version, booking.launch_us)
    booking.stated.priority = request.slot.priority
    booking.stated.timing.CopyFrom(_timing(request.slot))
    booking = replace(booking, keep_until_us=max(booking.keep_until_us, ask.window.end_us))
    moved = transaction.restate(
        booking,
        states.BOOKING_STATE_BOOKED,
        legs=slot.legs(),
        request=mark,
        edition=request.slot.edition,
    )
    transaction.budgets_of(moved).hold(moved)
    return moved


def cancel(
    transaction: Transaction, uss: str, request: pb.AuthorityServiceCancelRequest
) -> Booking:
    booking, mark = rules.booking_to_change(transaction, uss, request.booking, "cancel")
    if mark is None:
        return booking
    rules.require_state(
        booking, "cancelled", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_REVOKED
    )
    _require_on_ground(transaction.now_us, booking)
    at_risk.lift(transaction, booking)
    return transaction.restate(booking, states.BOOKING_STATE_CANCELLED, request=mark)


def withdraw(transaction: Transaction, uss: str, request: pb.WithdrawRequest) -> Booking:
    """Like the end of a flight, it rests on its USS's word that the aircraft is on the ground."""
    booking, mark = rules.booking_to_change(transaction, uss, request.booking, "withdraw")
    if mark is None:
        return booking
    rules.require_state(booking, "withdrawn", *HOLDING_STATES, states.BOOKING_STATE_REVOKED)
    if booking.stated.state != states.BOOKING_STATE_REVOKED:
        transaction.budgets.spend(
            uss, rules.fingerprint(booking.stated.id, mark.hex()), booking.launch_us
        )
    at_risk.lift(transaction, booking)
    return transaction.restate(
        booking,
        states.BOOKING_STATE_REVOKED,
        cause=states.CAUSE_NOT_READY,
        request=mark,
        is_on_pad=True,
    )


def _require_on_ground(now_us: int, booking: Booking) -> None:
    # A node of an earlier release takes it to be queued, and its block must stay.
    stated = booking.stated
    if stated.was_cleared and stated.off_plan and now_us <= booking.land_us:
        raise RefusedError(
            f"{stated.id} was cleared before it was revoked, so it may be in the air"
        )
    if booking.stated.state == states.BOOKING_STATE_BOOKED and booking.launch_us <= now_us:
        raise RefusedError(
            f"the launch time of {booking.stated.id} has passed, so it may be in the air; "
            "end it once the aircraft is on the ground"
        )


def _timing(slot: pb.SlotRequest) -> states.Timing:
    return states.Timing(
        window=slot.window,
        policy=slot.policy,
        desired_us=slot.desired_us if slot.HasField("desired_us") else None,
        arrive_by_us=slot.arrive_by_us if slot.HasField("arrive_by_us") else None,
    )


def _turn_to(transaction: Transaction, slots: Sequence[pb.SlotRequest]) -> None:
    if len({slot.edition for slot in slots}) > 1:
        raise InvalidInputError("flights booked together must all be in one edition")
    if not 0 <= slots[0].edition <= transaction.ledger.editions[-1].edition:
        raise InvalidInputError(f"there is no edition {slots[0].edition}")
    for slot in slots:
        desired_us = slot.desired_us if slot.HasField("desired_us") else slot.window.start_us
        if (due := transaction.ledger.at(desired_us).edition) != slot.edition:
            raise UnavailableError(
                f"edition {due} is in force at {format_time(desired_us)}, and this node has yet to "
                "hear so; try again"
            )
    times_us = (us for slot in slots for us in (slot.window.start_us, slot.window.end_us))
    transaction.turn_to(slots[0].edition, *times_us)


def _ask(transaction: Transaction, uss: str, slot: pb.SlotRequest) -> Ask:
    if transaction.now_us < (forgotten_us := transaction.ledger.forgotten_us):
        raise UnavailableError(
            f"the authority's clock has gone back to before {format_time(forgotten_us)}, and it "
            "has forgotten what was booked until then; it books nothing before that time comes"
        )
    requests.lost_link(slot.lost_link)
    requests.check_count("plans", len(slot.plans), requests.MAX_PLANS)
    network, ledger = transaction.network_for(uss), transaction.ledger
    survey_text = partial(transaction.estates.survey_text, ledger.edition)
    plans = stops.checked_plans(network, survey_text, slot.plans)
    ask = requests.ask_from(slot, plans, transaction.now_us, transaction.budgets.grid_of(uss))
    return replace(ask, window=requests.part_in(ledger, ask.window))


def _last_launch_us(ask: Ask) -> int:
    if ask.policy is Policy.EXACT:
        return ask.desired_us
    return max(ask.window_for(plan).end_us for plan in ask.plans)


def _make_room(
    transaction: Transaction,
    uss: str,
    wanted: Sequence[pb.SlotRequest],
    asks: Sequence[Ask],
    own_id: str | None = None,
) -> list[Slot]:
    """Find the slots, revoking whatever a priority request displaces."""
    if any(slot.priority for slot in wanted):
        priority.require_granted(transaction.ledger, uss)
        if not all(slot.priority for slot in wanted):
            raise InvalidInputError("flights booked together must all have priority, or none")
        slots = priority.make_room(transaction, uss, asks, own_id)
    else:
        slots = place_all(transaction.ledger.schedule, asks)
    if not slots:
        raise requests.no_slot(transaction.ledger, asks)
    return slots
