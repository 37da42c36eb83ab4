"""What an operator is told of a flight: a reason for programs, and a sentence for people."""

from collections.abc import Sequence
from typing import NamedTuple

from airlane.v1 import common_pb2 as kinds
from airlane.v1 import flight_pb2 as reasons
from airlane.v1 import log_pb2
from airlane.v1 import reservation_pb2 as pb
from airlane.v1.flight_pb2 import Flight
from airlane_core.encoding.wire import ways_of
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.ledger.state import Ledger
from airlane_node.uss.flights import states


class Notice(NamedTuple):
    reason: reasons.FlightReason.ValueType
    text: str

    @classmethod
    def of(cls, flight: Flight) -> "Notice":
        return cls(flight.reason, flight.notice)

    def put_on(self, flight: Flight) -> None:
        flight.reason, flight.notice = self


NONE = Notice(reasons.FLIGHT_REASON_UNSPECIFIED, "")
EMERGENCY = Notice(reasons.FLIGHT_REASON_DECLARED, "emergency")
NOT_READY = Notice(reasons.FLIGHT_REASON_NOT_READY, "it gave up its slot as it was not ready")
NOT_AS_ASKED = Notice(
    reasons.FLIGHT_REASON_NOT_AS_ASKED,
    "the authority gave it a route or a time that was not asked for",
)
_CAUSES = {
    pb.CAUSE_CLOSURE: "a closure",
    pb.CAUSE_AT_RISK: "an aircraft that is off its plan",
    pb.CAUSE_TRAFFIC: "other traffic",
    pb.CAUSE_PRIORITY: "a priority flight",
    pb.CAUSE_EDITION: "a change of edition",
    pb.CAUSE_ROLLBACK: "a rollback of the authority, which may have given the same slot twice",
}
_OFFER = "; an amendment is offered: "
_DEEDS = {
    kinds.AMENDMENT_KIND_SLOW_DOWN: "slow down",
    kinds.AMENDMENT_KIND_HOLD: "hold",
    kinds.AMENDMENT_KIND_GO_ROUND: "go round",
    kinds.AMENDMENT_KIND_REJOIN: "rejoin its route",
    kinds.AMENDMENT_KIND_TURN_BACK: "turn back",
}
_HAZARDS = {
    log_pb2.BLOCK_KIND_CLOSURE: _CAUSES[pb.CAUSE_CLOSURE],
    log_pb2.BLOCK_KIND_AT_RISK: _CAUSES[pb.CAUSE_AT_RISK],
    log_pb2.BLOCK_KIND_TRAFFIC: _CAUSES[pb.CAUSE_TRAFFIC],
    log_pb2.BLOCK_KIND_EMERGENCY: "an emergency landing",
}


def why_revoked(stated: pb.Reservation) -> str:
    if stated.cause == pb.CAUSE_NOT_READY:
        return NOT_READY.text
    return f"revoked for {_CAUSES.get(stated.cause, 'an unknown cause')}"


def _landing_place(ledger: Ledger, flight: Flight, stated: pb.Reservation) -> str:
    network = ledger.of(stated.edition).network
    if flight.to_site_id or not network.chart:
        return f"at {network.site_name(flight.to_site_id)}"
    end = tuple(stated.legs.connector_ends_m[-3:])
    for spot in network.chart.packed.spots:
        if spot[1:] == end:
            return f"at the emergency spot {spot.name}"
    place = f"east {end[0]:.0f}, north {end[1]:.0f}"
    if network.origin:
        place = "{:.6f},{:.6f}".format(*network.origin.to_degrees(*end[:2]))
    if stated.amendment.kind == kinds.AMENDMENT_KIND_LAND_BELOW:
        return f"on whatever is at {place}"
    return f"on open ground at {place}"


def landing_of(ledger: Ledger, flight: Flight, stated: pb.Reservation) -> str:
    place, time = _landing_place(ledger, flight, stated), format_time(stated.legs.exit_us[-1])
    landing = f"to land {place} at {time}"
    # An amended flight may pass through the wider space round a nonconforming aircraft.
    hazards = [it for it in stated.hazards if it.HasField("meets") or not stated.amendment.kind]
    return f"{landing}; {_warning(ledger, hazards)}" if hazards else landing


def hazard_name(hazard: log_pb2.Block) -> str:
    return _HAZARDS.get(hazard.kind, "something unknown")


def _warning(ledger: Ledger, hazards: Sequence[log_pb2.Block]) -> str:
    hazard = max(reversed(hazards), key=lambda it: it.HasField("meets"))
    lane = ways_of(hazard)[0]
    place = (
        ledger.of(hazard.edition).network.lane_name(lane)
        if ledger.tip.revision
        else f"lane {lane}"
        if hazard.lanes[0]
        else "a connector"
    )
    more = f", and {len(hazard.lanes) - 1} more" if len(hazard.lanes) > 1 else ""
    return f"warning: {hazard_name(hazard)} blocks {place} on its route{more}"


def diverted(
    ledger: Ledger, flight: Flight, stated: pb.Reservation, hold_s: float | None = None
) -> Notice:
    """The length of a hold is known only to the call that asked for it."""
    text = f"emergency: diverted {landing_of(ledger, flight, stated)}"
    if stated.state == pb.BOOKING_STATE_AT_RISK and not ledger.of(stated.edition).network.chart:
        if hold_s is None:
            first = "it may have to hold, so"
        elif hold_s >= 1:
            first = f"hold where it is for {hold_s:.0f} s, and"
        else:
            first = "do not hold, but"
        text += f"; {first} join its new reservation as that passes"
    return Notice(reasons.FLIGHT_REASON_DIVERTED, text)


def already_landing(ledger: Ledger, flight: Flight, stated: pb.Reservation) -> Notice:
    text = f"emergency: it is already on its way down, {landing_of(ledger, flight, stated)}"
    return Notice(reasons.FLIGHT_REASON_DIVERTED, text)


def amended(ledger: Ledger, flight: Flight, stated: pb.Reservation) -> Notice:
    amendment, landing = stated.amendment, landing_of(ledger, flight, stated)
    what = (
        "emergency: amended"
        if amendment.is_emergency
        else f"amended to {_DEEDS.get(amendment.kind, 'land early')}, and"
    )
    text = f"{what} {landing}; the new path begins at {format_time(amendment.leaves_us)}"
    return Notice(reasons.FLIGHT_REASON_AMENDED, text)


def with_offer(flight: Flight, stated: pb.Reservation) -> Notice:
    """Its notice, with its present offer of an amendment or with none."""
    text = flight.notice.partition(_OFFER)[0]
    if flight.HasField("amendment_offer"):
        offer = flight.amendment_offer
        text += f"{_OFFER}{_DEEDS.get(offer.kind, 'land early')}"
        if offer.kind < kinds.AMENDMENT_KIND_TURN_BACK:
            text += f", {(offer.legs.exit_us[-1] - stated.legs.exit_us[-1]) / US_PER_S:+.0f} s"
        text += f" (airlane amend {flight.id})"
    return Notice(flight.reason or reasons.FLIGHT_REASON_LANES_BLOCKED, text) if text else NONE


def not_diverted(cause: str) -> Notice:
    return Notice(reasons.FLIGHT_REASON_NOT_DIVERTED, f"emergency with no diversion: {cause}")


def diversion_unknown(cause: str) -> Notice:
    text = f"emergency, and it is unknown whether it has been diverted: {cause}"
    return Notice(reasons.FLIGHT_REASON_DIVERSION_UNKNOWN, text)


def of_statement(
    ledger: Ledger, flight: Flight, before: pb.Reservation, stated: pb.Reservation
) -> Notice | None:
    """What the authority's new statement means for the flight. None leaves its notice as it is."""
    if flight.state in states.OFF_PLAN and flight.notice:
        return None  # why it is off its plan matters more, and `hazards` has the rest
    is_near_only = not any(it.HasField("meets") for it in stated.hazards)
    if flight.reason == reasons.FLIGHT_REASON_AMENDED and is_near_only:
        return None  # it has dealt with them
    if stated.hazards and (stated.hazards != before.hazards or not flight.notice):
        offer = "".join(flight.notice.partition(_OFFER)[1:])
        return Notice(reasons.FLIGHT_REASON_LANES_BLOCKED, _warning(ledger, stated.hazards) + offer)
    if stated.version == before.version:
        return NONE if before.hazards and not stated.hazards else None
    if stated.cause == pb.CAUSE_NOT_READY:
        return NOT_READY
    if stated.state == pb.BOOKING_STATE_REVOKED:
        return Notice(reasons.FLIGHT_REASON_REVOKED, why_revoked(stated))
    if stated.state != pb.BOOKING_STATE_BOOKED:
        return None
    launch_us = stated.legs.entry_us[0]
    if stated.cause == pb.CAUSE_TRADE:
        text = f"moved to {format_time(launch_us)} to give way to another flight"
        return Notice(reasons.FLIGHT_REASON_MOVED_FOR_TRADE, text)
    if stated.cause == pb.CAUSE_EDITION:
        text = f"it keeps its path and its times under edition {stated.edition}"
        return Notice(reasons.FLIGHT_REASON_CARRIED_OVER, text)
    if before.state == pb.BOOKING_STATE_REVOKED and before.cause == pb.CAUSE_NOT_READY:
        return NOT_READY._replace(text=f"it was not ready, and moved to {format_time(launch_us)}")
    if before.state == pb.BOOKING_STATE_REVOKED:
        text = f"{why_revoked(before)}, and replanned for {format_time(launch_us)}"
        return Notice(reasons.FLIGHT_REASON_REPLANNED, text)
    if flight.state == states.QUEUED:
        # What was said of it after the reason for queueing still holds.
        _, separator, rest = flight.notice.partition("; ")
        return Notice(
            reasons.FLIGHT_REASON_BOOKED_FROM_QUEUE, f"booked from the queue{separator}{rest}"
        )
    return None


def of_emergency(
    ledger: Ledger,
    flight: Flight,
    before: pb.Reservation,
    stated: pb.Reservation,
    was_off_plan: bool,
) -> Notice | None:
    """What a new version means for a flight that may be in the air. This outranks other news."""
    if flight.state not in states.CLEARED or flight.reason == NOT_AS_ASKED.reason:
        return None
    has_moved = stated.booked_revision != before.booked_revision
    is_diverted = has_moved and stated.state in FLYING_STATES and ledger.tip.revision > 0
    has_turned = before.state in FLYING_STATES and stated.legs != before.legs
    if flight.HasField("unreserved_legs"):
        return None
    if is_diverted and stated.amendment.kind and not flight.diversion_unknown:
        return amended(ledger, flight, stated)
    if is_diverted and (flight.diversion_unknown or has_turned):
        return diverted(ledger, flight, stated)
    if (
        stated.state == pb.BOOKING_STATE_REVOKED
        and before.state != stated.state
        and (stated.cause == pb.CAUSE_ROLLBACK or not was_off_plan)
    ):
        advice = "do not launch, and if it is in the air, divert it"
        return Notice(
            reasons.FLIGHT_REASON_REVOKED, f"its slot was {why_revoked(stated)}; {advice}"
        )
    if flight.diversion_unknown:
        return not_diverted("the authority did not grant one")
    if flight.state in states.OFF_PLAN and not flight.notice:
        return Notice(reasons.FLIGHT_REASON_DEVIATED, "the authority has it as off its reservation")
    return None
