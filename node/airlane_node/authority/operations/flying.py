"""What happens to a booking from launch to landing."""

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import log_pb2
from airlane.v1 import reservation_pb2 as states
from airlane.v1.common_pb2 import Window
from airlane_client.model.errors import InvalidInputError, RefusedError
from airlane_client.model.legs import US_PER_S, Leg
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import check_route
from airlane_node.authority.operations import blocking, rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Draft
from airlane_node.ledger import requests
from airlane_node.scheduling.placement import Slot, is_free, without
from airlane_node.scheduling.plan import plan_at_speeds

RISK_OUTLASTS_US = 120 * US_PER_S
_HOLDING = states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_ACTIVE, states.BOOKING_STATE_AT_RISK


def activate(draft: Draft, uss: str, request: pb.ActivateRequest) -> Booking:
    booking, mark = rules.booking_to_change(draft, uss, request.booking, "activate")
    if mark is None:
        return booking
    rules.require_state(
        booking, "activated", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_AT_RISK
    )
    requests.require_launch_near(booking.stated, draft.now_us, "activated")
    if booking.land_us < draft.now_us:
        raise RefusedError(f"the slot of {booking.stated.id} is over; end the flight")
    is_waiting = booking.stated.state == states.BOOKING_STATE_BOOKED
    if booking.stated.hazards and (is_waiting or booking.launch_us > draft.now_us):
        raise RefusedError(f"lanes on the route of {booking.stated.id} are blocked; do not launch")
    blocking.lift(draft, _risk_id(booking))
    booking = rules.own_booking(draft.bookings, uss, booking.stated.id)
    return draft.restate(booking, states.BOOKING_STATE_ACTIVE, request=mark)


def report_risk(draft: Draft, uss: str, request: pb.ReportRiskRequest) -> Booking:
    booking, mark = rules.booking_to_change(draft, uss, request.booking, "risk")
    rules.require_state(booking, "reported at risk", *_HOLDING)
    requests.require_launch_near(booking.stated, draft.now_us, "reported at risk")
    route = booking.stated.legs.lane[:]
    if not 0 <= request.from_leg < len(route):
        raise InvalidInputError(f"the flight has no leg {request.from_leg}")
    if len(request.nearby_lanes) > requests.MAX_NEARBY_LANES:
        raise InvalidInputError(f"name at most {requests.MAX_NEARBY_LANES} nearby lanes")
    named = [*route[request.from_leg :], *request.nearby_lanes]
    lanes = rules.lanes_touching(draft.ledger.network, named)
    period = Window(
        start_us=draft.now_us, end_us=max(draft.now_us, booking.land_us) + RISK_OUTLASTS_US
    )
    if earlier := draft.ledger.blocks.get(_risk_id(booking)):
        lanes.update(earlier.lanes)
    if mark and booking.stated.state != states.BOOKING_STATE_AT_RISK:
        booking = draft.restate(booking, states.BOOKING_STATE_AT_RISK, request=mark)
    block = log_pb2.Block(
        id=_risk_id(booking), kind=log_pb2.BLOCK_KIND_AT_RISK, lanes=sorted(lanes), period=period
    )
    blocking.impose(draft, block, culprit=booking)
    return booking


def end(draft: Draft, uss: str, request: pb.EndRequest) -> Booking:
    booking, mark = rules.booking_to_change(draft, uss, request.booking, "end")
    if mark is None:
        return booking
    rules.require_state(booking, "ended", *_HOLDING)
    if booking.stated.state == states.BOOKING_STATE_BOOKED and booking.launch_us > draft.now_us:
        raise RefusedError(f"{booking.stated.id} has not launched; cancel it instead")
    blocking.lift(draft, _risk_id(booking))
    kept = _legs_kept(draft.ledger.network, booking.legs, draft.now_us)
    del booking.stated.hazards[:]
    return draft.restate(booking, states.BOOKING_STATE_ENDED, legs=kept, request=mark)


def _legs_kept(network: Network, legs: list[Leg], now_us: int) -> list[Leg]:
    """Those begun, and on past any merge, where only the next leg keeps other flights away."""
    count = sum(leg.entry_us <= now_us for leg in legs)
    while 0 < count < len(legs) and (lane := network.lanes.get(legs[count - 1].lane)):
        if len(network.lanes_in[lane.end]) == 1 or lane.end in network.crossings:
            break
        count += 1
    return legs[:count]


def divert(draft: Draft, uss: str, request: pb.AuthorityServiceDivertRequest) -> Booking:
    booking, mark = rules.booking_to_change(
        draft, uss, request.booking, "divert", *request.diversions
    )
    if mark is None:
        return booking
    rules.require_state(
        booking, "diverted", states.BOOKING_STATE_BOOKED, states.BOOKING_STATE_ACTIVE
    )
    requests.require_launch_near(booking.stated, draft.now_us, "diverted")
    requests.check_count("diversions", len(request.diversions), requests.MAX_DIVERSIONS)
    legs, schedule = booking.legs, draft.ledger.schedule
    options = [(it.keep_legs, _tail(draft, legs, it)) for it in request.diversions]
    for keep, tail in sorted(options, key=lambda option: option[1].land_us):
        # The last leg kept meets the tail at one instant, which SD would take for two aircraft.
        with without(schedule, legs[keep - 1 :]):
            clear = tail.launch_us >= draft.now_us + requests.TURN_NOTICE_US and is_free(
                schedule, tail
            )
        if clear:
            diverted = [*legs[:keep], *tail.legs()]
            booking = draft.restate(
                booking, states.BOOKING_STATE_ACTIVE, legs=diverted, request=mark
            )
            blocks = draft.ledger.current_blocks(draft.now_us)
            hazards = [it for block in blocks if (it := blocking.hazard_to(draft, booking, block))]
            return draft.warn(booking, hazards) if hazards else booking
    raise RefusedError("no diversion within reach is free of conflict")


def _tail(draft: Draft, legs: list[Leg], diversion: pb.Diversion) -> Slot:
    if not 1 <= diversion.keep_legs < len(legs):
        raise InvalidInputError(f"a diversion must keep 1 to {len(legs) - 1} legs")
    network, last, lanes = draft.ledger.network, legs[diversion.keep_legs - 1], diversion.plan.lanes
    if last.lane not in network.lanes:
        raise InvalidInputError(f"a diversion cannot start from {last.lane!r}, flown and retired")
    check_route(network, lanes[:], start=network.lanes[last.lane].end)
    return Slot(plan_at_speeds(network, lanes[:], diversion.plan.speeds_mps[:]), last.exit_us)


def _risk_id(booking: Booking) -> str:
    """Public, and says nothing to anyone who does not know the booking's random id."""
    return rules.fingerprint("risk", booking.stated.uss, booking.stated.id).hex()[:16]
