"""A flight's states: ASTM F3548's, with `queued` and `cancelled` for flights that hold no slot."""

from typing import TypeAlias

from airlane.v1 import flight_pb2 as pb
from airlane.v1 import reservation_pb2
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S

State: TypeAlias = pb.FlightState.ValueType
# A request that has gone to the authority with no answer yet. Clients never see it.
UNANSWERED = pb.FLIGHT_STATE_UNSPECIFIED
QUEUED = pb.FLIGHT_STATE_QUEUED
ACCEPTED = pb.FLIGHT_STATE_ACCEPTED
ACTIVATED = pb.FLIGHT_STATE_ACTIVATED
NONCONFORMING = pb.FLIGHT_STATE_NONCONFORMING
CONTINGENT = pb.FLIGHT_STATE_CONTINGENT
ENDED = pb.FLIGHT_STATE_ENDED
CANCELLED = pb.FLIGHT_STATE_CANCELLED

TRANSITIONS: dict[State, set[State]] = {
    QUEUED: {ACCEPTED, CANCELLED},
    ACCEPTED: {ACTIVATED, NONCONFORMING, CONTINGENT, ENDED, CANCELLED, QUEUED},
    ACTIVATED: {NONCONFORMING, CONTINGENT, ENDED},
    NONCONFORMING: {ACCEPTED, QUEUED, ACTIVATED, CONTINGENT, ENDED},
    CONTINGENT: {ENDED},
    ENDED: set(),
    CANCELLED: set(),
}
OFF_PLAN = (NONCONFORMING, CONTINGENT)
# These hold their airspace until they end.
CLEARED = (ACTIVATED, *OFF_PLAN)
MAY_FLY = (ACCEPTED, *CLEARED)
BY_BOOKING_STATE = {
    reservation_pb2.BOOKING_STATE_BOOKED: ACCEPTED,
    reservation_pb2.BOOKING_STATE_ACTIVE: ACTIVATED,
    reservation_pb2.BOOKING_STATE_AT_RISK: NONCONFORMING,
    reservation_pb2.BOOKING_STATE_ENDED: ENDED,
    reservation_pb2.BOOKING_STATE_CANCELLED: CANCELLED,
    reservation_pb2.BOOKING_STATE_REVOKED: QUEUED,
}
# ASTM F3548-21's MaxRecoverableTimeInNonconformingStateSeconds.
MAX_NONCONFORMING_US = 60 * US_PER_S


def check_transition(flight: pb.Flight, to: State) -> None:
    if to not in TRANSITIONS[flight.state]:
        raise RefusedError(
            f"flight {flight.id} is {STATE_WORDS[flight.state]}, "
            f"so it cannot become {STATE_WORDS[to]}"
        )
