"""What happens to a booking from launch to landing."""

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import reservation_pb2 as states
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import Leg
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import at_risk, blocking, rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.legacy.nodes import is_recovery

# An aircraft may have left the ground before its node could say so, or heard of the revocation.
_MAY_BE_FLYING = *HOLDING_STATES, states.BOOKING_STATE_REVOKED


def activate(transaction: Transaction, uss: str, request: pb.ActivateRequest) -> Booking:
    booking, mark = rules.booking_to_change(transaction, uss, request.booking, "activate")
    if mark is None:
        return booking
    if booking.stated.contingent:
        raise RefusedError(f"flight {booking.stated.id} is contingent; divert it or end it")
    if request.recovery == pb.RECOVERY_WAITING:
        return _wait_again(transaction, booking, mark)
    rules.require_state(
        booking, "activated", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_AT_RISK
    )
    if is_recovery(request, booking.stated, transaction.now_us):
        requests.require_in_flight(booking.stated, transaction.now_us)
    else:
        _note_closures(transaction.ledger, transaction.now_us, booking)
        requests.require_clear_to_launch(
            booking.stated, transaction.ledger.network.rules, transaction.now_us
        )
        _require_network_allowed_for(transaction.ledger, booking)
        booking.stated.lost_link = requests.lost_link(request.lost_link or booking.stated.lost_link)
    blocking.lift(transaction, at_risk.block_id(booking))
    return transaction.restate(booking, states.BOOKING_STATE_ACTIVE, request=mark)


def _require_network_allowed_for(ledger: Ledger, booking: Booking) -> None:
    """A change that was made while the clocks were ahead took this flight to be over."""
    stated = booking.stated
    if rules.is_misplaced(ledger, booking):
        raise RefusedError(
            f"{stated.id} was booked under edition {stated.edition}, and another is in force at "
            "its launch; do not launch, but reschedule it"
        )
    is_booked_before = stated.network_version < ledger.network.version
    if is_booked_before and not (
        ledger.signed_network.signed_us <= booking.launch_us
        and _is_whole(ledger.network, ways_of(stated.legs))
    ):
        raise RefusedError(
            f"the network changed without allowing for {stated.id}, as the clocks were wrong; "
            "do not launch, but reschedule it"
        )


def _is_whole(network: Network, route: list[str]) -> bool:
    """On a city network, a flight keeps its pads even if their site is removed."""
    return all(map(network.has, route)) and (
        bool(network.chart)
        or (
            network.lanes[route[0]].start in network.launch_junctions
            and network.is_landing(route[-1])
        )
    )


def _note_closures(ledger: Ledger, now_us: int, booking: Booking) -> None:
    """A large closure stands for some seconds before it has reached every flight in it."""
    known = {it.id for it in booking.stated.hazards}
    others = {it.id for it in ledger.blocks.values() if it.kind != BLOCK_KIND_CLOSURE}
    booking.stated.hazards.extend(blocking.hazards_to(ledger, now_us, booking, known | others))


def _wait_again(transaction: Transaction, booking: Booking, mark: bytes) -> Booking:
    rules.require_state(
        booking, "put back to wait", states.BOOKING_STATE_AT_RISK, states.BOOKING_STATE_REVOKED
    )
    blocking.lift(transaction, at_risk.block_id(booking))
    booking.stated.off_plan = False
    if booking.stated.state == states.BOOKING_STATE_REVOKED:
        return transaction.restate(booking, booking.stated.state, cause=booking.stated.cause)
    if hazards := booking.stated.hazards:
        cause = blocking.CAUSES[hazards[0].kind]
        return transaction.restate(booking, states.BOOKING_STATE_REVOKED, cause=cause, request=mark)
    return transaction.restate(booking, states.BOOKING_STATE_BOOKED, request=mark)


def report_risk(transaction: Transaction, uss: str, request: pb.ReportRiskRequest) -> Booking:
    booking, mark = rules.booking_to_change(transaction, uss, request.booking, "risk")
    stated = booking.stated
    rules.require_state(booking, "reported at risk", *_MAY_BE_FLYING)
    if stated.version == 1:  # otherwise it may have been put off without its operator hearing
        requests.require_launch_near(stated, transaction.now_us, "reported at risk")
    if not 0 <= request.from_leg < len(stated.legs.lane):
        raise InvalidInputError(f"the flight has no leg {request.from_leg}")
    rules.point_from(request.position_m)
    rules.point_from(request.velocity_mps)
    if len(request.nearby_lanes) > requests.MAX_NEARBY_LANES:
        raise InvalidInputError(f"name at most {requests.MAX_NEARBY_LANES} nearby lanes")
    is_news = not stated.off_plan or request.contingent > stated.contingent
    if mark and (is_news or request.wants_new_version):
        stated.off_plan = True
        stated.contingent |= request.contingent
        if stated.state in (states.BOOKING_STATE_AT_RISK, states.BOOKING_STATE_REVOKED):
            booking = transaction.restate(booking, stated.state, cause=stated.cause, request=mark)
        elif booking.launch_us <= transaction.now_us + requests.ACTIVATION_LEAD_US or (
            stated.state == states.BOOKING_STATE_ACTIVE  # so the clock is wrong
        ):
            booking = transaction.restate(booking, states.BOOKING_STATE_AT_RISK, request=mark)
        else:  # a slot so far off must not become one that cannot be revoked
            transaction.budgets.spend(
                uss, rules.fingerprint(stated.id, mark.hex()), transaction.now_us
            )
            booking = transaction.restate(
                booking, states.BOOKING_STATE_REVOKED, cause=states.CAUSE_AT_RISK, request=mark
            )
    at_risk.impose(transaction, booking, request)
    transaction.bookings.archive.note_position(stated, transaction.now_us, request.position_m)
    return booking


def end(transaction: Transaction, uss: str, request: pb.EndRequest) -> Booking:
    booking, mark = rules.booking_to_change(transaction, uss, request.booking, "end")
    if mark is None:
        return booking
    rules.require_state(booking, "ended", *_MAY_BE_FLYING)
    at_risk.lift(transaction, booking)
    kept = _legs_kept(transaction.ledger.network, booking.held_legs, transaction.now_us)
    del booking.stated.hazards[:]
    return transaction.restate(booking, states.BOOKING_STATE_ENDED, legs=kept, request=mark)


def _legs_kept(network: Network, legs: list[Leg], now_us: int) -> list[Leg]:
    """Those begun, and those after them whose headway is what keeps other flights away.

    That is the leg past a merge or, where the proof reasons along chains, all up to the next fork.
    """
    count = sum(leg.entry_us <= now_us for leg in legs)
    if network.chart:  # one that is on its way down may be early, and on its pad already
        is_down = 0 < count < len(legs) and network.is_landing(legs[count].lane)
        stays = (at for at in range(count, len(legs)) if not legs[at].speed_mps)
        return legs[: next(stays, len(legs)) + 1 if is_down else count]
    while 0 < count < len(legs) and (lane := network.lanes.get(legs[count - 1].lane)):
        if network.aircraft:
            if len(network.lanes_out.get(lane.end, ())) != 1:
                break
        elif len(network.lanes_in[lane.end]) == 1 or lane.end in network.crossings:
            break
        count += 1
    return legs[:count]
