"""A new reservation for an aircraft in the air: the emergency landing route that lands first."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import log_pb2
from airlane.v1 import reservation_pb2 as states
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_core.model.legs import US_PER_S, Leg, Window
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network, Point
from airlane_node.airspace.routing import check_route
from airlane_node.authority.operations import at_risk, rules
from airlane_node.authority.operations.blocking import LanePeriod
from airlane_node.authority.operations.holding import Hold
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.budgets import Budgets
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.amendments import place_on_route
from airlane_node.scheduling.placement import Slot, is_free, slot_of, without
from airlane_node.scheduling.plan import (
    delayed,
    first_in_chain,
    is_from_rest,
    lead_in,
    plan_at_speeds,
    require_flyable,
)
from airlane_node.scheduling.schedule import Schedule

ASSURED_DIVERSIONS = 5
_TRIES_KEPT_US = 600 * US_PER_S
# The less an aircraft may have to hold, the less of its past need be free.
_HOLD_SHARES = (1, 1 / 3, 0.1)
_NONE_FREE = "no diversion within reach is free of conflict"


class _Diversion(NamedTuple):
    kept: list[Leg]
    tail: Slot
    delay: Window


def divert(
    transaction: Transaction, uss: str, request: pb.AuthorityServiceDivertRequest
) -> Booking:
    booking, mark = rules.booking_to_change(
        transaction, uss, request.booking, "divert", *request.diversions
    )
    if mark is None:
        return booking
    if transaction.ledger.network.chart:
        raise RefusedError("on a city network, a diversion is an amendment; call Amend")
    if not (is_off_plan := at_risk.is_off_plan(transaction.ledger, booking)):
        rules.require_state(
            booking, "diverted", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_ACTIVE
        )
        requests.require_launch_near(booking.stated, transaction.now_us, "diverted")
    requests.check_count("diversions", len(request.diversions), requests.MAX_DIVERSIONS)
    pay(transaction.budgets, transaction.now_us, booking, mark)
    options = sorted(
        _options(transaction.network_for(uss), booking.legs, request.diversions),
        key=lambda it: it.tail.land_us,
    )
    if is_off_plan:
        legs, held = _retimed(
            transaction.ledger,
            transaction.now_us,
            booking,
            options,
            rules.point_from(request.hold_point_m),
        )
    else:
        legs, held = _on_time(transaction.ledger, transaction.now_us, booking, options), []
    old, new = map(transaction.ledger.schedule.records_for, (booking.held_legs, legs))
    given_up = [it[:3] for it in old if it not in new]
    at_risk.hold_superseded(transaction.entry, booking, [*given_up, *held])
    state = states.BOOKING_STATE_AT_RISK if is_off_plan else states.BOOKING_STATE_ACTIVE
    booking = transaction.restate(booking, state, legs=legs, request=mark)
    return at_risk.warn_of_other_blocks(transaction, booking)


def pay(budgets: Budgets, now_us: int, booking: Booking, mark: bytes) -> None:
    """Each request is a probe, but an aircraft's first few are answered whatever its USS owes."""
    uss, name = booking.name
    tries = [rules.fingerprint("divert", name, str(it)) for it in range(ASSURED_DIVERSIONS)]
    if unused := next((it for it in tries if not budgets.has_spent(uss, it)), None):
        budgets.spend(uss, unused, max(booking.land_us, now_us) + _TRIES_KEPT_US)
    else:
        budgets.require_some(uss)
        budgets.spend(uss, rules.fingerprint(name, mark.hex()), now_us)


def _options(
    network: Network, legs: list[Leg], diversions: Sequence[pb.Diversion]
) -> Iterator[_Diversion]:
    """One that the network no longer allows is passed over, as the node's copy may be behind."""
    refusals = []
    for it in diversions:
        if not 1 <= it.keep_legs < len(legs):
            raise InvalidInputError(f"a diversion must keep 1 to {len(legs) - 1} legs")
        delay = Window(it.delay.start_us, it.delay.end_us)
        if not 0 <= delay.end_us - delay.start_us <= requests.MAX_HOLD_US:
            raise InvalidInputError("a diversion's delay must span 0 to 30 s")
        try:
            yield _Diversion(legs[: it.keep_legs], _tail(network, legs, it), delay)
        except (RefusedError, NotFoundError) as refusal:
            refusals.append(refusal)
    if len(refusals) == len(diversions):
        raise refusals[0]


def _tail(network: Network, legs: list[Leg], diversion: pb.Diversion) -> Slot:
    lanes = ways_of(diversion.plan)
    before = lead_in(network, legs[: diversion.keep_legs], network.aircraft)
    check_route(network, lanes, before[-1].lane, [leg.lane for leg in legs])
    plan = plan_at_speeds(network, lanes, diversion.plan.speeds_mps[:])
    route = [*(leg.lane for leg in before), *lanes]
    require_flyable(
        Motion.along(network, route, from_rest=is_from_rest(legs[: diversion.keep_legs], before)),
        [*(leg.speed_mps for leg in before), *plan.speeds_mps],
        network.aircraft,
        "this diversion",
    )
    return Slot(plan, before[-1].exit_us)


def _blocks_to_cross(ledger: Ledger, now_us: int, booking: Booking) -> list[set[str]]:
    """To try in turn: its own, then closures on its route too, then all, since it must land."""
    blocks = ledger.current_blocks(now_us)
    closures = {it.id for it in blocks if it.kind != log_pb2.BLOCK_KIND_AT_RISK}
    schedule, own = ledger.schedule, at_risk.own_blocks(booking)
    on_route = {name for name in closures if schedule.blocked(name, ways_of(booking.stated.legs))}
    on_route |= closures & {it.id for it in booking.stated.hazards}
    return [own, own | on_route, own | closures] if on_route else [own]


def _on_time(ledger: Ledger, now_us: int, booking: Booking, options: list[_Diversion]) -> list[Leg]:
    legs, schedule = booking.legs, ledger.schedule
    # Its booked route was clear of these when they were reservations.
    superseded = {it.id for it in ledger.blocks.values() if it.superseded}
    for ignored in _without_repeats(_blocks_to_cross(ledger, now_us, booking)):
        for kept, tail, _ in options:
            if tail.launch_us < now_us + requests.TURN_NOTICE_US:
                continue
            diverted = [*kept, *tail.legs()]
            # The last leg kept meets the tail at one instant, which SD would take for two aircraft.
            with without(schedule, legs[len(kept) - 1 :]):
                if is_free(schedule, tail, ignored | superseded if diverted == legs else ignored):
                    return diverted
    raise RefusedError(_NONE_FREE)


def _without_repeats(ignored_blocks: Iterable[set[str]]) -> Iterable[frozenset[str]]:
    return dict.fromkeys(map(frozenset, ignored_blocks))


def _retimed(
    ledger: Ledger, now_us: int, booking: Booking, options: list[_Diversion], seen_at: Point | None
) -> tuple[list[Leg], list[LanePeriod]]:
    """For an aircraft off its plan: its legs, and what its hold needs blocked.

    It cannot wait for other off-plan aircraft to clear, as they may not.
    """
    own, booked = at_risk.own_blocks(booking), booking.legs
    unavoidable = own | {it.id for it in ledger.blocks.values() if not it.superseded}
    at_risk_blocks = {
        it.id for it in ledger.blocks.values() if it.kind == log_pb2.BLOCK_KIND_AT_RISK
    }
    at_risk_blocks &= unavoidable
    crossings = _blocks_to_cross(ledger, now_us, booking)
    crossings += [it | at_risk_blocks for it in crossings]  # another aircraft is the last resort
    late_us = min(option.delay.start_us for option in options)  # a node gives every option the same
    on_route = place_on_route(ledger.network, booked, now_us - late_us)
    hold = Hold(ledger, now_us, [place for place in (on_route, seen_at) if place])
    with without(ledger.schedule, booking.held_legs):
        longest_us = hold.longest_us(own)
        most_us = late_us + longest_us
        for ignored in _without_repeats(crossings):
            found = [
                (legs, legs[-1].exit_us - option.tail.land_us - late_us)
                for option in options
                if (legs := _soonest(ledger, now_us, option, most_us, unavoidable, ignored))
            ]
            if found:
                legs, held_us = min(found, key=lambda it: it[0][-1].exit_us)
                return legs, hold.periods(held_us) if held_us > 0 else []
    if longest_us < requests.MAX_HOLD_US:
        raise RefusedError(
            f"{_NONE_FREE}, and it must not hold where it is: another flight can be there in "
            f"{longest_us // US_PER_S} s"
        )
    raise RefusedError(_NONE_FREE)


def _soonest(
    ledger: Ledger,
    now_us: int,
    option: _Diversion,
    most_us: int,
    ignored_behind: Collection[str],
    ignored_ahead: Collection[str],
) -> list[Leg] | None:
    """The whole flight put off, so that it is a reservation like any other.

    If its past is then not free, only so much of that is kept as the proof counts on.
    """
    kept, tail, delay = option
    schedule, own_past = ledger.schedule, Schedule(ledger.network, lanes_only=True)
    least_us = max(delay.start_us, now_us + requests.TURN_NOTICE_US - tail.launch_us)
    most_us = min(most_us, delay.end_us, now_us + requests.MAX_HOLD_US - kept[0].entry_us)
    own_past.add(kept[:-1])
    if least_us > most_us or not is_free(own_past, tail):
        return None
    checkable_us = ledger.forgotten_us + 2 * schedule.widest_headway_us - least_us
    earliest = max(
        (
            at + 1
            for at, leg in enumerate(kept[:-1])
            if not ledger.network.has(leg.lane) or leg.entry_us < checkable_us
        ),
        default=0,
    )
    holds_us = (round(share * (most_us - least_us)) for share in _HOLD_SHARES)
    recent = (first_in_chain(ledger.network, kept, now_us - least_us - it) for it in holds_us)
    ahead = schedule.windows(
        tail.plan, tail.launch_us + least_us, tail.launch_us + most_us, ignored_ahead
    )
    for first in dict.fromkeys(max(it, earliest) for it in (0, *recent)):
        legs = [*kept[first:], *tail.legs()]
        whole, lead_us = slot_of(legs), tail.launch_us - kept[first].entry_us
        for start_us, end_us in ahead:
            # Only from a pad can a reservation begin in the future.
            last_us = min(end_us - lead_us, now_us) if first else end_us - lead_us
            if free := schedule.windows(whole.plan, start_us - lead_us, last_us, ignored_behind):
                return delayed(legs, free[0].start_us - whole.launch_us)
    return None
