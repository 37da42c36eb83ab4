"""A flight's states, as a table: ASTM F3548's, and `queued` and `cancelled` for no slot."""

from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from airlane.v1 import flight_pb2 as pb
from airlane.v1 import reservation_pb2
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.errors import RefusedError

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

OFF_PLAN = (NONCONFORMING, CONTINGENT)
# These hold their airspace until they end.
CLEARED = (ACTIVATED, *OFF_PLAN)
MAY_FLY = (ACCEPTED, *CLEARED)
_ON_PLAN = (UNANSWERED, QUEUED, ACCEPTED, ACTIVATED)


class Event(Enum):
    # What its operator asks for, or the node decides.
    QUEUE = auto()
    CANCEL = auto()
    ACTIVATE = auto()
    WITHDRAW = auto()
    LAUNCH_AFTER_ALL = auto()
    END = auto()
    DEVIATE = auto()
    BECOME_CONTINGENT = auto()
    RECOVER_BEFORE_LAUNCH = auto()
    RECOVER_IN_FLIGHT = auto()
    RECOVER_WITHOUT_SLOT = auto()
    # What the authority signs.
    BOOKED = auto()
    ACTIVE = auto()
    AT_RISK = auto()
    CONTINGENT = auto()
    REVOKED = auto()
    REVOKED_AFTER_CLEARANCE = auto()
    ENDED = auto()
    CANCELLED = auto()
    NOT_AS_ASKED = auto()


class Action(Enum):
    NOTHING = auto()
    # The node changes the state by itself, and tells the authority later if that needs to know.
    STORE = auto()
    # The state changes only when the authority's answer comes.
    ASK_AUTHORITY = auto()
    # A clearance is never given from memory, so the booking is read again.
    CONFIRM_WITH_AUTHORITY = auto()


class Step(NamedTuple):
    state: State
    action: Action


# The event, the states in which it can happen, the next state, and what the node does.
_ROWS = [
    (Event.QUEUE, [UNANSWERED], QUEUED, Action.STORE),
    (Event.CANCEL, [QUEUED], CANCELLED, Action.STORE),
    (Event.CANCEL, [ACCEPTED], CANCELLED, Action.ASK_AUTHORITY),
    (Event.CANCEL, [CANCELLED], CANCELLED, Action.NOTHING),
    (Event.ACTIVATE, [ACCEPTED, NONCONFORMING], ACTIVATED, Action.ASK_AUTHORITY),
    (Event.ACTIVATE, [ACTIVATED], ACTIVATED, Action.CONFIRM_WITH_AUTHORITY),
    # Its clearance goes at once, as the authority may free the slot without the answer coming.
    (Event.WITHDRAW, MAY_FLY, QUEUED, Action.STORE),
    (Event.LAUNCH_AFTER_ALL, [QUEUED], NONCONFORMING, Action.STORE),
    (Event.END, MAY_FLY, ENDED, Action.ASK_AUTHORITY),
    (Event.END, [ENDED], ENDED, Action.NOTHING),
    (Event.DEVIATE, [ACCEPTED, ACTIVATED, NONCONFORMING], NONCONFORMING, Action.STORE),
    (Event.BECOME_CONTINGENT, MAY_FLY, CONTINGENT, Action.STORE),
    (Event.RECOVER_BEFORE_LAUNCH, [NONCONFORMING], ACCEPTED, Action.STORE),
    (Event.RECOVER_IN_FLIGHT, [NONCONFORMING], ACTIVATED, Action.STORE),
    (Event.RECOVER_WITHOUT_SLOT, [NONCONFORMING], QUEUED, Action.STORE),
    # A flight that is off its plan stays so, as the node knows more than it has yet said.
    (Event.BOOKED, _ON_PLAN, ACCEPTED, Action.STORE),
    (Event.ACTIVE, _ON_PLAN, ACTIVATED, Action.STORE),
    (Event.AT_RISK, _ON_PLAN, NONCONFORMING, Action.STORE),
    (Event.REVOKED, [UNANSWERED, QUEUED, ACCEPTED], QUEUED, Action.STORE),
    # With its slot gone, one that may be in the air is off its plan, and does not wait for another.
    (Event.REVOKED, [ACTIVATED], NONCONFORMING, Action.STORE),
    (Event.REVOKED_AFTER_CLEARANCE, _ON_PLAN, NONCONFORMING, Action.STORE),
    (Event.CONTINGENT, [*_ON_PLAN, *OFF_PLAN], CONTINGENT, Action.STORE),
    (Event.ENDED, [*_ON_PLAN, *OFF_PLAN, ENDED], ENDED, Action.STORE),
    (Event.CANCELLED, [*_ON_PLAN, *OFF_PLAN], CANCELLED, Action.STORE),
    (Event.NOT_AS_ASKED, [QUEUED, ACCEPTED], CANCELLED, Action.STORE),
]
TABLE: dict[tuple[State, Event], Step] = {
    (state, event): Step(after, action)
    for event, before, after, action in _ROWS
    for state in before
}

BY_BOOKING_STATE = {
    reservation_pb2.BOOKING_STATE_BOOKED: Event.BOOKED,
    reservation_pb2.BOOKING_STATE_ACTIVE: Event.ACTIVE,
    reservation_pb2.BOOKING_STATE_AT_RISK: Event.AT_RISK,
    reservation_pb2.BOOKING_STATE_REVOKED: Event.REVOKED,
    reservation_pb2.BOOKING_STATE_ENDED: Event.ENDED,
    reservation_pb2.BOOKING_STATE_CANCELLED: Event.CANCELLED,
}


def step(flight: pb.Flight, event: Event) -> Step:
    """A request that the table lacks is refused."""
    if found := TABLE.get((flight.state, event)):
        return found
    wanted = next(after for it, _, after, _ in _ROWS if it is event)
    raise RefusedError(
        f"flight {flight.id} is {STATE_WORDS[flight.state]}, "
        f"so it cannot become {STATE_WORDS[wanted]}"
    )


def after_statement(state: State, stated: reservation_pb2.Reservation) -> State:
    event = BY_BOOKING_STATE[stated.state]
    if stated.contingent and event not in (Event.ENDED, Event.CANCELLED):
        event = Event.CONTINGENT
    elif event is Event.REVOKED and (stated.off_plan or stated.was_cleared):
        event = Event.REVOKED_AFTER_CLEARANCE
    return after(state, event)


def after(state: State, event: Event) -> State:
    """News that the table lacks leaves the state as it is."""
    found = TABLE.get((state, event))
    return found.state if found else state
