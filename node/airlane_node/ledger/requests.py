"""The checks on a request's times and plans that the authority and the nodes both make."""

from typing import Protocol
from weakref import WeakKeyDictionary

from airlane.v1 import common_pb2 as pb
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Connector, Window
from airlane_core.model.times import HORIZON_US, format_time
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network, Rules
from airlane_node.airspace.routing import check_route
from airlane_node.scheduling.placement import Ask
from airlane_node.scheduling.plan import Course, Plan, require_flyable
from airlane_node.scheduling.policies import EXACT_TIMES, Grid, Policy

# ASTM F3548-21's OiMaxPlanHorizonDays.
# "now" is already past when it arrives, and clocks differ.
PAST_GRACE_US = 10 * US_PER_S
# A flight this close to its launch counts as launched: there is no time to tell its operator.
NOTICE_US = 5 * US_PER_S
# A diversion leaves the booked route no sooner than this, so that the aircraft can be told.
TURN_NOTICE_US = 2 * US_PER_S
# An active flight cannot be revoked, so nobody may claim that long in advance.
ACTIVATION_LEAD_US = 120 * US_PER_S
# How long an aircraft off its reservation may be asked to hold where it is, for a free route.
MAX_HOLD_US = 30 * US_PER_S
MAX_FLIGHTS_AT_ONCE = 16
MAX_PLANS = 32
MAX_DIVERSIONS = 256
MAX_NEARBY_LANES = 200
# Or one slow flight could hold the air over a rival's pads for hours.
MAX_OFF_AIRWAY_US = 1_800 * US_PER_S
MAX_ALARMS_REPORTED, MAX_ALARM_CHARS = 64, 500
# About 15 MB of routes that have passed their checks. A network never changes once made.
_MAX_KNOWN_LANES = 200_000

_POLICIES = {
    pb.POLICY_UNSPECIFIED: Policy.CLOSEST,
    pb.POLICY_EXACT: Policy.EXACT,
    pb.POLICY_CLOSEST: Policy.CLOSEST,
    pb.POLICY_EARLIEST: Policy.EARLIEST,
}


class Timing(Protocol):
    """The fields that a Trip and a SlotRequest share."""

    policy: pb.Policy.ValueType
    desired_us: int
    arrive_by_us: int
    turnaround_us: int

    @property
    def window(self) -> pb.Window: ...


def check_count(what: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise InvalidInputError(f"a request needs 1 to {most} {what}, not {count}")


def future_window(window: pb.Window, now_us: int, what: str = "window") -> Window:
    """The part of the window that is still to come, which may be empty."""
    start_us, end_us = window.start_us, window.end_us
    if start_us > end_us:
        raise InvalidInputError(
            f"the {what} is reversed: it starts at {format_time(start_us)}, "
            f"after it ends at {format_time(end_us)}"
        )
    if start_us < now_us - PAST_GRACE_US:
        raise InvalidInputError(
            f"the {what} starts in the past, at {format_time(start_us)}; "
            f"it is now {format_time(now_us)}"
        )
    if end_us > now_us + HORIZON_US:
        raise InvalidInputError(
            f"the {what} ends at {format_time(end_us)}, beyond the horizon of 30 days"
        )
    return Window(max(start_us, now_us), end_us)


def require_launch_near(stated: Reservation, now_us: int, action: str) -> None:
    if (launch_us := stated.legs.entry_us[0]) > now_us + ACTIVATION_LEAD_US:
        raise RefusedError(
            f"flight {stated.id} cannot be {action} until two minutes before its launch "
            f"at {format_time(launch_us)}"
        )


def require_clear_to_launch(stated: Reservation, rules: Rules, now_us: int) -> None:
    require_launch_near(stated, now_us, "activated")
    if now_us > (launch_us := stated.legs.entry_us[0]) + rules.tolerance_s * US_PER_S:
        raise RefusedError(
            f"the launch time of {stated.id}, {format_time(launch_us)}, is over; do not launch. "
            f"For a new slot, end it (airlane end {stated.id}) and reserve again. An aircraft "
            "that launched on time needs no new clearance"
        )
    if stated.hazards:
        raise RefusedError(f"lanes on the route of {stated.id} are blocked; do not launch")


def require_in_flight(stated: Reservation, now_us: int) -> None:
    require_launch_near(stated, now_us, "activated")
    if stated.legs.exit_us[-1] < now_us:
        raise RefusedError(f"the slot of {stated.id} is over; end the flight")


class _KnownRoutes:
    def __init__(self) -> None:
        self._courses: dict[tuple[str, ...], tuple[Course, Motion | None]] = {}
        self._lanes = 0

    def checked(self, network: Network, route: tuple[str, ...]) -> tuple[Course, Motion | None]:
        known = self._courses.get(route)
        if known is None:
            check_route(network, route)
            course = Course.along(network, route)
            known = course, Motion.along(network, course.lanes) if network.aircraft else None
            if self._lanes + len(route) > _MAX_KNOWN_LANES:
                self._courses, self._lanes = {}, 0
            self._courses[course.lanes] = known
            self._lanes += len(route)
        return known


_known_routes: WeakKeyDictionary[Network, _KnownRoutes] = WeakKeyDictionary()


def require_brief_connectors(plan: Plan) -> None:
    times_us = zip(plan.lanes, plan.offsets_us, plan.offsets_us[1:], strict=False)
    if sum([b - a for way, a, b in times_us if isinstance(way, Connector)]) > MAX_OFF_AIRWAY_US:
        raise RefusedError("the route is off the airways for over 30 minutes; fly it faster")


def plan_from(network: Network, message: pb.Plan) -> Plan:
    if network.chart:  # its routes seldom repeat
        check_route(network, route := ways_of(message))
        shape = Motion.along(network, route)
        lows_mps, highs_mps = zip(*network.speed_ranges_mps(route), strict=True)
        plan = Course(shape.lanes, shape.lengths_m, lows_mps, highs_mps).at_speeds(
            message.speeds_mps[:]
        )
        require_flyable(shape, plan.speeds_mps, network.aircraft)
        require_brief_connectors(plan)
        return plan
    known = _known_routes.get(network) or _known_routes.setdefault(network, _KnownRoutes())
    course, motion = known.checked(network, tuple(message.lanes[:]))
    plan = course.at_speeds(message.speeds_mps[:])
    if motion:
        require_flyable(motion, plan.speeds_mps, network.aircraft)
    return plan


def ask_from(timing: Timing, plans: list[Plan], now_us: int, grid: Grid = EXACT_TIMES) -> Ask:
    window = future_window(timing.window, now_us)
    has = timing.HasField  # type: ignore[attr-defined]
    desired_us = timing.desired_us if has("desired_us") else timing.window.start_us
    if not timing.window.start_us <= desired_us <= window.end_us:
        raise InvalidInputError(f"the desired time {format_time(desired_us)} is outside the window")
    if timing.policy not in _POLICIES:
        raise InvalidInputError(f"{timing.policy} is not a policy")
    if has("arrive_by_us") and timing.arrive_by_us <= timing.window.start_us:
        raise InvalidInputError("the time to arrive by is not after the start of the window")
    if not 0 <= timing.turnaround_us <= HORIZON_US:
        raise InvalidInputError("a turnaround must be 0 s to 30 days")
    return Ask(
        plans,
        window,
        _POLICIES[timing.policy],
        desired_us,
        timing.arrive_by_us if has("arrive_by_us") else None,
        timing.turnaround_us if has("turnaround_us") else None,
        grid,
    )
