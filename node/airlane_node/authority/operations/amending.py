"""A new reservation for a cleared flight, from where its aircraft is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import reservation_pb2 as states
from airlane.v1.common_pb2 import AMENDMENT_KIND_LAND_AT_SITE
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.model.times import HORIZON_US
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import at_risk, blocking, diverting, rules
from airlane_node.authority.operations.amendment_checks import AmendmentChecks
from airlane_node.authority.operations.amendment_search import AmendmentSearch, Choice
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.scheduling.amendments import legs_from_time, place_on_route
from airlane_node.scheduling.movements import Movement, Movements, movements_along
from airlane_node.scheduling.placement import without
from airlane_node.scheduling.plan import delayed

_MOST_COST_US = 10**12
_MOST_COMPARED_S = 300


class Amended(NamedTuple):
    booking: Booking
    # For a trial.
    option: int | None = None
    hold_us: int = 0


def amend(transaction: Transaction, uss: str, request: pb.AuthorityServiceAmendRequest) -> Amended:
    booking, mark = rules.booking_to_change(
        transaction, uss, request.booking, "amend", *request.options
    )
    if mark is None:
        return Amended(booking)
    ledger, now_us = transaction.ledger, transaction.now_us
    if not (is_off_plan := at_risk.is_off_plan(ledger, booking)):
        rules.require_state(
            booking, "amended", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_ACTIVE
        )
        if booking.stated.state == states.BOOKING_STATE_BOOKED and booking.launch_us > now_us:
            raise RefusedError(f"{booking.stated.id} has not been cleared; reschedule it instead")
    _check(request)
    network = transaction.network_for(uss)
    checks = AmendmentChecks(network, booking.legs, request, now_us)
    if checks.lead_in and not (
        is_off_plan and at_risk.can_be_in(ledger, now_us, booking, checks.lead_in[0].lane)
    ):
        raise RefusedError("only a nonconforming aircraft starts afresh, and only where it can be")
    if not _is_in_danger(booking):  # or it is not to blame
        diverting.pay(transaction.budgets, now_us, booking, mark)
    choice = _choose(transaction, booking, checks, request)
    if request.is_trial:
        return Amended(booking, choice.number, choice.hold_us)
    state = states.BOOKING_STATE_AT_RISK if is_off_plan else states.BOOKING_STATE_ACTIVE
    if choice.number is not None:
        amendment = _give_up_old_path(transaction, booking, request, choice)
        booking = transaction.restate(
            booking, state, legs=choice.legs, request=mark, amendment=amendment
        )
    elif request.is_emergency and not booking.stated.amendment.is_emergency:
        _make_emergency(booking)
        booking = transaction.restate(booking, state, request=mark)
    else:
        return Amended(booking)
    if request.is_emergency:
        from_us = now_us if choice.number is None else booking.stated.amendment.leaves_us
        at_risk.give_right_of_way(
            transaction, booking, legs_from_time(network, booking.legs, from_us)
        )
    else:
        blocking.lift(transaction, at_risk.block_id(booking, "emergency"))
    return Amended(at_risk.warn_of_other_blocks(transaction, booking))


def _is_in_danger(booking: Booking) -> bool:
    return any(it.HasField("meets") for it in booking.stated.hazards)


def _make_emergency(booking: Booking) -> None:
    """Of legs that are already its quickest way down."""
    amendment = booking.stated.amendment
    if not amendment.kind:
        amendment.kind, amendment.launched_us = AMENDMENT_KIND_LAND_AT_SITE, booking.first_launch_us
        amendment.leaves_us = amendment.distinct_us = booking.land_us
    amendment.is_emergency = True


def _give_up_old_path(
    transaction: Transaction,
    booking: Booking,
    request: pb.AuthorityServiceAmendRequest,
    choice: Choice,
) -> states.Amendment:
    network, option = transaction.ledger.network, request.options[choice.number or 0]
    given_up = legs_from_time(network, booking.held_legs, option.leave_us)
    old = movements_along(network, given_up, 2 * network.rules.leeway_m)
    distinct_us = 0
    if earlier := transaction.ledger.schedule.blocks.get(at_risk.block_id(booking, "superseded")):
        old += (it._replace(clearance_m=2 * network.rules.leeway_m) for it in earlier.movements)
        distinct_us = 0 if network.chart else booking.stated.amendment.distinct_us
    if late_us := request.unheard_late_us:
        given_up += legs_from_time(network, delayed(booking.legs, late_us), transaction.now_us)
    at_risk.hold_old_path(transaction.entry, booking, given_up)
    return states.Amendment(
        kind=option.kind,
        leaves_us=option.leave_us,
        distinct_us=max(distinct_us, _distinct_us(network, old, choice.legs, option.leave_us)),
        is_emergency=request.is_emergency,
        is_from_position=bool(request.lead_in.lane),
        launched_us=booking.first_launch_us,
    )


def _check(request: pb.AuthorityServiceAmendRequest) -> None:
    requests.check_count("options", len(request.options), requests.MAX_DIVERSIONS)
    costs_us = [request.carry_on_cost_us, *(it.cost_us for it in request.options)]
    if not all(0 <= it <= _MOST_COST_US for it in costs_us):
        raise InvalidInputError("an amendment's cost must be 0 to a million seconds")
    if request.unheard_late_us and not (
        request.lead_in.lane and abs(request.unheard_late_us) <= HORIZON_US
    ):
        raise InvalidInputError("only an aircraft with a lead-in can be late, by up to 30 days")


def _choose(
    transaction: Transaction,
    booking: Booking,
    checks: AmendmentChecks,
    request: pb.AuthorityServiceAmendRequest,
) -> Choice:
    ledger, booked = transaction.ledger, booking.legs
    if request.is_emergency and not ledger.network.chart:
        raise InvalidInputError("only on a city network can others give way; call Divert")
    from_us = min(it.leave_us for it in request.options)
    # Over lanes, those flown stay, as the log would show a second pass too soon after the first.
    own = [it for it in booking.held_legs if ledger.network.chart or it.exit_us >= from_us]
    search = AmendmentSearch(ledger, at_risk.own_blocks(booking), transaction.now_us, from_us)
    choice = Choice(math.inf)
    if request.HasField("carry_on_cost_us") and booking.held_legs and not checks.lead_in:
        choice = search.carrying_on(booked, request.carry_on_cost_us)
    with without(ledger.schedule, own):
        choice = search.best(checks, booked, request, choice)
    if choice.cost_us == math.inf:
        raise RefusedError(search.refusal)
    is_late = from_us < transaction.now_us + requests.TURN_NOTICE_US
    if is_late and choice.number is None and _is_in_danger(booking) and not request.is_emergency:
        raise RefusedError("the request came too late for some of its amendments; ask again")
    return choice


def _distinct_us(network: Network, old: list[Movement], new: Sequence[Leg], leave_us: int) -> int:
    """The first time at which no position could conform to the new legs and to an old path too."""
    movements = Movements(old, network.rules.tolerance_s)
    for time_us in range(leave_us, new[-1].exit_us, US_PER_S)[:_MOST_COMPARED_S]:
        point = place_on_route(network, new, time_us)
        if point and not movements.meeting([(time_us, time_us + 1, *point, *point)], 0):
            return time_us
    return new[-1].exit_us


def release_old_path(
    transaction: Transaction, uss: str, request: pb.ReleaseOldPathRequest
) -> Booking:
    booking, _ = rules.booking_to_change(transaction, uss, request.booking, "release")
    amendment = booking.stated.amendment
    if not amendment.kind or transaction.now_us < amendment.distinct_us:
        raise RefusedError(f"no position can yet show that {booking.stated.id} is on a new path")
    transaction.entry.lift(at_risk.block_id(booking, "superseded"))
    return booking
