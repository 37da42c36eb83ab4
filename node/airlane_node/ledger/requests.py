"""The checks on a request's times and plans that the authority and the nodes both make."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Protocol
from weakref import WeakKeyDictionary

from airlane.v1 import common_pb2 as pb
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane.v1.reservation_pb2 import CAUSE_NOT_READY, Reservation
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Connector, Window, sorties_of
from airlane_core.model.times import HORIZON_US, format_time
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network, Rules
from airlane_node.airspace.routing import check_route
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling import stays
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


def part_in(ledger: Ledger, window: Window) -> Window:
    """The part of it that belongs to this edition, which may be empty."""
    start_us, end_us = ledger.period
    return Window(max(window.start_us, start_us), min(window.end_us, end_us))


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
            f"If it is still on its pad, get a new slot (airlane ready {stated.id} --on-pad). An "
            "aircraft that launched on time needs no new clearance"
        )
    if stated.hazards:
        raise RefusedError(f"lanes on the route of {stated.id} are blocked; do not launch")


def is_withdrawn(stated: Reservation) -> bool:
    """It gave up its slot, and its aircraft has not been reported off its pad since."""
    return stated.cause == CAUSE_NOT_READY and not stated.off_plan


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


def plans_from(network: Network, messages: Sequence[pb.Plan]) -> list[Plan]:
    """A delivery's plans share their sorties, and each of those is checked once."""
    sortie_from: Callable[..., Plan] | None = None
    plans = []
    for message in messages:
        ways, speeds_mps = tuple(ways_of(message)), tuple(message.speeds_mps[:])
        if not (stays_us := message.stays_us[:]):
            plans.append(_sortie_from(network, ways, speeds_mps, (False, False)))
            continue
        sortie_from = sortie_from or cache(partial(_sortie_from, network))
        check_count("stops", len(stays_us), stays.MAX_STOPS)
        parts = sorties_of(speeds_mps)
        if len(parts) != len(stays_us) + 1 or len(ways) != len(speeds_mps):
            raise InvalidInputError("a plan needs a speed for each leg, and a time for each stay")
        sorties = [
            sortie_from(ways[it], speeds_mps[it], (it.start > 0, it.stop < len(ways)))
            for it in parts
        ]
        if (plan := stays.joined(network, sorties, stays_us)).lanes != ways:
            raise InvalidInputError("the route is broken: a stay does not join its two sorties")
        stays.require_sound(network, plan)
        plans.append(plan)
    return plans


def plan_from(network: Network, message: pb.Plan) -> Plan:
    return plans_from(network, [message])[0]


def _sortie_from(
    network: Network,
    route: tuple[str, ...],
    speeds_mps: tuple[float, ...],
    at_stops: tuple[bool, bool],
) -> Plan:
    if network.chart:  # its routes seldom repeat
        check_route(network, route, at_stops=at_stops)
        shape = Motion.along(network, route)
        lows_mps, highs_mps = zip(*network.speed_ranges_mps(route), strict=True)
        plan = Course(shape.lanes, shape.lengths_m, lows_mps, highs_mps).at_speeds(speeds_mps)
        require_flyable(shape, plan.speeds_mps, network.aircraft)
        require_brief_connectors(plan)
        return plan
    known = _known_routes.get(network) or _known_routes.setdefault(network, _KnownRoutes())
    course, motion = known.checked(network, route)
    plan = course.at_speeds(speeds_mps)
    if motion:
        require_flyable(motion, plan.speeds_mps, network.aircraft)
    return plan


def policy_from(policy: pb.Policy.ValueType) -> Policy:
    if policy not in _POLICIES:
        raise InvalidInputError(f"{policy} is not a policy")
    return _POLICIES[policy]


def lost_link(action: pb.LostLinkAction.ValueType) -> pb.LostLinkAction.ValueType:
    if action not in pb.LostLinkAction.values():
        raise InvalidInputError(f"{action} is not a lost-link action")
    return action or pb.LOST_LINK_ACTION_CONTINUE


def ask_from(timing: Timing, plans: list[Plan], now_us: int, grid: Grid = EXACT_TIMES) -> Ask:
    has = timing.HasField  # type: ignore[attr-defined]
    if has("arrive_by_us") and timing.arrive_by_us == timing.window.end_us < timing.window.start_us:
        raise InvalidInputError("the time to arrive by has passed, or is only seconds away")
    window = future_window(timing.window, now_us)
    desired_us = timing.desired_us if has("desired_us") else timing.window.start_us
    if not timing.window.start_us <= desired_us <= window.end_us:
        raise InvalidInputError(f"the desired time {format_time(desired_us)} is outside the window")
    if has("arrive_by_us") and timing.arrive_by_us <= timing.window.start_us:
        raise InvalidInputError("the time to arrive by is not after the start of the window")
    if not 0 <= timing.turnaround_us <= HORIZON_US:
        raise InvalidInputError("a turnaround must be 0 s to 30 days")
    return Ask(
        plans,
        window,
        policy_from(timing.policy),
        desired_us,
        timing.arrive_by_us if has("arrive_by_us") else None,
        timing.turnaround_us if has("turnaround_us") else None,
        grid,
    )


def no_slot(ledger: Ledger, asks: Sequence[Ask]) -> RefusedError:
    if len(asks) > 1:
        return RefusedError("there are no safe launch times for all the flights; none was booked")
    (ask,) = asks
    if ask.policy is Policy.EXACT:
        when = f"at exactly {format_time(ask.desired_us)}"
    else:
        when = f"from {format_time(ask.window.start_us)} to {format_time(ask.window.end_us)}"
    if ask.arrive_by_us is not None:
        when += f" that arrives by {format_time(ask.arrive_by_us)}"
        way_us = min(plan.arrival_us for plan in ask.plans)
        if ask.window.start_us + way_us > ask.arrive_by_us:
            when += f"; it takes {way_us / US_PER_S:,.0f} s to get there"
    if ask.window.end_us == ledger.period.end_us:
        when += ", when another edition starts"
    last_us = ask.window.end_us + ask.plans[0].duration_us
    for block in ledger.current_blocks(ask.window.start_us):
        is_then = block.kind == BLOCK_KIND_CLOSURE and block.period.start_us <= last_us
        if is_then and all(ledger.schedule.blocked(block.id, it.lanes) for it in ask.plans):
            until = format_time(block.period.end_us)
            when += f"; the closure {block.id} lies on its route until {until}"
            break
    return RefusedError(f"there is no safe launch time {when}")
