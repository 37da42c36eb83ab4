"""Conformance monitoring, as a table. `operations/conformance.py` gives it its events."""

from enum import Enum, auto
from typing import NamedTuple

from airlane_core.model.legs import US_PER_S

# So that an aircraft at the edge of its tolerance does not open and shut lanes by turns.
SETTLE_US = 3 * US_PER_S
MAX_SILENCE_US = 10 * US_PER_S
# An aircraft that lands when it loses its link stops in front of whoever follows it.
MAX_SILENCE_IF_LANDING_US = 3 * US_PER_S
# ASTM F3548-21's MaxRecoverableTimeInNonconformingStateSeconds.
MAX_NONCONFORMING_US = 60 * US_PER_S


class State(Enum):
    CONFORMING = auto()
    # Nonconforming, but so slightly and briefly that only its own operator need know.
    SLIGHTLY_OFF = auto()
    NONCONFORMING = auto()
    CONTINGENT = auto()


class Event(Enum):
    IN_TOLERANCE = auto()
    SLIGHT_DEVIATION = auto()
    # One that threatens others, or a slight one that has lasted SETTLE_US.
    DEVIATION = auto()
    # No position for MAX_SILENCE_US.
    SILENT_ALOFT = auto()
    SILENT_ON_GROUND = auto()
    DECLARED_NONCONFORMING = auto()
    DECLARED_CONTINGENT = auto()
    # These four come from each review, in this order.
    DIVERSION_UNANSWERED = auto()
    SETTLED = auto()  # in tolerance for SETTLE_US
    OFF_PLAN_FOR_TOO_LONG = auto()
    REVIEWED = auto()


class Action(Enum):
    START_SETTLE_TIME = auto()
    STOP_SETTLE_TIME = auto()
    STOP_MONITORING = auto()
    REVIEW_NOW = auto()
    # Have the authority block the lanes at risk.
    REPORT_RISK = auto()
    # Have the authority lift that block. The state changes only if it does.
    RECOVER = auto()


class Step(NamedTuple):
    state: State
    actions: tuple[Action, ...] = ()


_ON, _SLIGHT, _OFF, _CONTINGENT = State
_DEVIATED = Action.STOP_SETTLE_TIME, Action.REVIEW_NOW
_DECLARED = Action.STOP_SETTLE_TIME, Action.REPORT_RISK
# The event, the states in which it matters, the next state (None for the same), and the actions.
_ROWS: list[tuple[Event, list[State], State | None, tuple[Action, ...]]] = [
    (Event.IN_TOLERANCE, list(State), None, (Action.START_SETTLE_TIME,)),
    (Event.SLIGHT_DEVIATION, [_ON], _SLIGHT, _DEVIATED),
    (Event.SLIGHT_DEVIATION, [_SLIGHT, _OFF, _CONTINGENT], None, _DEVIATED),
    (Event.DEVIATION, [_ON, _SLIGHT, _OFF], _OFF, _DEVIATED),
    (Event.DEVIATION, [_CONTINGENT], None, _DEVIATED),
    (Event.SILENT_ALOFT, [_ON], _OFF, _DEVIATED),
    (Event.SILENT_ALOFT, [_SLIGHT, _OFF], _OFF, (Action.STOP_SETTLE_TIME,)),
    (Event.SILENT_ON_GROUND, [_ON], None, (Action.STOP_MONITORING,)),
    (Event.SILENT_ON_GROUND, [_SLIGHT, _OFF], _OFF, (Action.STOP_SETTLE_TIME,)),
    (Event.DECLARED_NONCONFORMING, [_ON, _SLIGHT, _OFF], _OFF, _DECLARED),
    (Event.DECLARED_CONTINGENT, list(State), _CONTINGENT, _DECLARED),
    # Its caller has gone, or the node has restarted, so nobody told the aircraft.
    (Event.DIVERSION_UNANSWERED, [_ON, _SLIGHT, _OFF], _CONTINGENT, ()),
    (Event.SETTLED, [_SLIGHT, _OFF], _ON, (Action.RECOVER,)),
    (Event.OFF_PLAN_FOR_TOO_LONG, [_SLIGHT, _OFF], _CONTINGENT, ()),
    (Event.REVIEWED, [_OFF, _CONTINGENT], None, (Action.REPORT_RISK,)),
]
TABLE = {
    (state, event): Step(after or state, actions)
    for event, before, after, actions in _ROWS
    for state in before
}


def step(state: State, event: Event) -> Step:
    """An event that the table lacks changes nothing."""
    return TABLE.get((state, event), Step(state))
