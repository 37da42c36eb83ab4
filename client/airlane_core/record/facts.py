"""What counts as flown, late or an incident. A member and a regulator count by the same rules."""

from typing import Protocol

from airlane.v1 import common_pb2, record_pb2
from airlane.v1 import reservation_pb2 as pb
from airlane.v1.record_pb2 import FlightFacts
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.trust.reservation import FLYING_STATES, HOLDING_STATES

LATE_AFTER_US = 60 * US_PER_S
# ASTM F3548-21's OiMinConformancePercent.
LEAST_CONFORMING_SHARE = 0.95
LONGEST_PERIOD_US = 31 * 86_400 * US_PER_S
MAX_REASON_CHARS = 500
# What a history can be filtered by, besides a flight's state.
KINDS = "refused", "flown", "late", "incident"
_LAST_US = 2**60
_GOING_ON = (
    *(common_pb2.AMENDMENT_KIND_SLOW_DOWN, common_pb2.AMENDMENT_KIND_HOLD),
    *(common_pb2.AMENDMENT_KIND_GO_ROUND, common_pb2.AMENDMENT_KIND_REJOIN),
)


class _Span(Protocol):
    @property
    def start_us(self) -> int: ...
    @property
    def end_us(self) -> int: ...


def checked_period(
    period: common_pb2.Window, longest_us: int = _LAST_US, longest: str = ""
) -> Window:
    if not 0 <= period.start_us <= period.end_us <= min(period.start_us + longest_us, _LAST_US):
        raise InvalidInputError(
            f"the period must run forwards{longest and f', for {longest} at most'}"
        )
    return Window(period.start_us, period.end_us)


def checked_reason(text: str) -> str:
    if len(text) > MAX_REASON_CHARS:
        raise InvalidInputError(f"a reason may have at most {MAX_REASON_CHARS} characters")
    return text


def meets(span: _Span, period: Window) -> bool:
    return span.start_us <= period.end_us and span.end_us >= period.start_us


def desired_us_of(timing: pb.Timing) -> int:
    return timing.desired_us if timing.HasField("desired_us") else timing.window.start_us


def span_of(stated: pb.Reservation, signed_us: int = 0) -> Window:
    """One that was ended on its pad has no legs and, if an earlier release booked it, no timing."""
    if not (legs := stated.legs).lane:
        return Window(desired_us := desired_us_of(stated.timing) or signed_us, desired_us)
    launch_us = min(legs.entry_us[0], stated.amendment.launched_us or _LAST_US)
    return Window(launch_us, legs.exit_us[-1])


def was_flown(stated: pb.Reservation) -> bool:
    has_left = stated.was_cleared or stated.off_plan or stated.contingent
    return bool(stated.legs.lane) and (has_left or stated.state in FLYING_STATES)


def has_path(stated: pb.Reservation) -> bool:
    """Whether an aircraft has flown its legs, or may yet."""
    return was_flown(stated) or stated.state in HOLDING_STATES


def facts_of(stated: pb.Reservation) -> FlightFacts:
    """All but `incident`, which takes its earlier versions."""
    span = span_of(stated)
    facts = FlightFacts(
        span=common_pb2.Window(**span._asdict()),
        booked=True,
        flown=was_flown(stated),
        displaced=stated.state == pb.BOOKING_STATE_REVOKED
        and not (was_flown(stated) or stated.cause == pb.CAUSE_NOT_READY),
        cancelled=stated.state == pb.BOOKING_STATE_CANCELLED,
    )
    if has_path(stated) and stated.HasField("timing"):
        facts.delay_us = span.start_us - desired_us_of(stated.timing)
    return facts


def facts_of_request(desired_us: int, reason: record_pb2.RefusalReason.ValueType) -> FlightFacts:
    return FlightFacts(
        span=common_pb2.Window(start_us=desired_us, end_us=desired_us), refusal=reason
    )


def is_late(facts: FlightFacts) -> bool:
    return facts.delay_us > LATE_AFTER_US


def incident_step(before: pb.Reservation, after: pb.Reservation) -> str:
    """Empty for an ordinary change, such as giving way to another aircraft."""
    was_flying = before.state in FLYING_STATES or before.off_plan
    if was_flying and after.state in FLYING_STATES and after.legs != before.legs:
        if after.amendment.is_emergency:
            return "emergency landing"
        if after.amendment.kind not in _GOING_ON:
            return "diverted"
        if before.off_plan:
            return "amended"
    if after.contingent > before.contingent:
        return "contingent"
    if after.off_plan > before.off_plan:
        return "nonconforming"
    if before.off_plan > after.off_plan:
        if after.state == pb.BOOKING_STATE_ENDED:
            return "ended"
        return "recovered" if after.state in FLYING_STATES else "stayed on its pad"
    return ""
