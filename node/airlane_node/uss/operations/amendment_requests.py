"""Which amendments a node offers the authority, and what each costs the flight."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from airlane.v1 import common_pb2 as kinds
from airlane.v1.authority_pb2 import AmendmentOption, AuthorityServiceAmendRequest
from airlane_core.encoding.wire import records_from
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling import amendments
from airlane_node.scheduling.amendments import Option
from airlane_node.uss.flights import states
from airlane_node.uss.operations.city_amendments import CityAmendments, leave_times_us
from airlane_node.uss.operations.landing_routes import lane_amendments
from airlane_node.uss.operations.situation import Situation

# What it costs not to finish the flight, as so many seconds of delay.
_GIVING_UP_S = {
    kinds.AMENDMENT_KIND_TURN_BACK: 1_200,
    kinds.AMENDMENT_KIND_LAND_AT_SITE: 1_800,
    kinds.AMENDMENT_KIND_LAND_AT_SPOT: 2_400,
    kinds.AMENDMENT_KIND_LAND_ON_OPEN_GROUND: 3_600,
}
# In an emergency every pad and spot is as good as another. With the battery short for all, it
# takes the quickest, unless a better place is only seconds further.
_ROUGH_S = {kinds.AMENDMENT_KIND_LAND_ON_OPEN_GROUND: 3_600, kinds.AMENDMENT_KIND_LAND_BELOW: 7_200}
_ROUGH_AND_SHORT_S = {
    kinds.AMENDMENT_KIND_LAND_ON_OPEN_GROUND: 10,
    kinds.AMENDMENT_KIND_LAND_BELOW: 30,
}
_NEARLY_AS_QUICK_US, _NEARLY_AS_NEAR_M = 20 * US_PER_S, 40.0
# Each change of plan is a risk, so it must gain this much.
_WORTH_US = 5 * US_PER_S


class Offered(NamedTuple):
    """Costs are times of landing, with something added for a worse outcome."""

    situation: Situation
    options: list[Option]
    carry_on_us: int | None
    is_emergency: bool = False

    def request(self) -> AuthorityServiceAmendRequest:
        situation, now_us = self.situation, self.situation.now_us
        request = AuthorityServiceAmendRequest(is_emergency=self.is_emergency)
        if situation.lead_in:
            request.lead_in.CopyFrom(records_from(situation.lead_in))
        if situation.seen and situation.is_unheard:
            request.unheard_late_us = situation.seen.late_us
        if self.carry_on_us is not None:
            request.carry_on_cost_us = max(self.carry_on_us - _WORTH_US - now_us, 0)
        for it in self.options:
            values = it._asdict()
            values.update(plan=plan_message(it.plan), cost_us=it.cost_us - now_us)
            request.options.append(AmendmentOption(**values))
        return request

    def legs(self, option: Option, hold_us: int = 0) -> list[Leg]:
        kept = self.situation.kept(option.leave_us)
        return amendments.amended(kept, self.situation.booked, option, hold_us)

    def includes(self, legs: list[Leg]) -> bool:
        for it in self.options:
            hold_us = legs[-1].exit_us - self.legs(it)[-1].exit_us
            if 0 <= hold_us <= it.max_hold_us and self.legs(it, hold_us) == legs:
                return True
        return False


def _priced(options: Iterable[Option], extra_s: Mapping[Any, int]) -> list[Option]:
    priced = (
        it._replace(cost_us=it.cost_us + extra_s.get(it.kind, 0) * US_PER_S) for it in options
    )
    return sorted(priced, key=lambda it: it.cost_us)[: requests.MAX_DIVERSIONS]


def _has_stops_ahead(situation: Situation) -> bool:
    return any(not it.speed_mps and it.exit_us > situation.now_us for it in situation.booked)


def _carry_on_us(situation: Situation) -> int | None:
    if situation.seen or situation.energy_m(situation.ahead(situation.now_us)) > situation.budget_m:
        return None
    return situation.booked[-1].exit_us


def _require_time_left(situation: Situation) -> None:
    if not situation.seen and situation.soonest_us >= situation.booked[-1].exit_us:
        raise RefusedError("it is too near the end of its reservation for that to be changed")


def past_hazards(ledger: Ledger, situation: Situation) -> Offered:
    _require_time_left(situation)
    if not situation.network.chart:
        return _over_lanes(ledger, situation)
    planners = [CityAmendments(situation, it) for it in leave_times_us(situation)]
    may_go_on = not (situation.seen and situation.flight.state == states.CONTINGENT)
    # Leaving late keeps it in its airway for longer. Leaving soon gives it more room.
    onward = [(it, option) for it in planners[::-1] if may_go_on for option in it.onward()]
    aloft = next(it for it in planners if not it.is_on_ground)
    landings = [(aloft, option) for option in aloft.landings(2)]
    options = [option for it, option in (*onward, *landings) if it.spare_m[option] >= 0]
    if not (onward or landings):
        raise RefusedError("no way on from where it is keeps to the chart; land it")
    if not options:
        raise RefusedError("no amendment is within the reach of its battery; land it")
    if not _has_stops_ahead(situation):
        options = [_if_at_destination(situation, it) for it in options]
    return Offered(situation, _priced(options, _giving_up_s(situation)), _carry_on_us(situation))


def _if_at_destination(situation: Situation, option: Option) -> Option:
    """Another pad of its own destination is no loss."""
    if option.kind not in _GIVING_UP_S:
        return option
    pad = situation.network.ends(option.plan.lanes[-1])[1]
    if situation.network.pads_at[1].get(pad) != situation.flight.to_site_id:
        return option
    kind = kinds.AMENDMENT_KIND_REJOIN if situation.seen else kinds.AMENDMENT_KIND_GO_ROUND
    return option._replace(kind=kind)


def _giving_up_s(situation: Situation) -> dict[Any, int]:
    """It must not look better than going on just because it lands sooner."""
    left_s = max(situation.booked[-1].exit_us - situation.now_us, 0) // US_PER_S
    return {kind: cost_s + left_s for kind, cost_s in _GIVING_UP_S.items()}


def _over_lanes(ledger: Ledger, situation: Situation) -> Offered:
    if situation.seen:
        raise RefusedError("over lanes, an aircraft that is off its plan can only divert or land")
    spaces = ledger.of(situation.stated.edition).schedule.spaces
    closed = {way for it in situation.hazards for way in it.lanes}
    closed.update(way for it in situation.hazards if it.id in spaces for way in spaces[it.id].named)
    offered = Offered(situation, [], _carry_on_us(situation))
    options = [
        it
        for it in lane_amendments(situation, closed)
        if situation.budget_m == math.inf
        or situation.energy_m([leg for leg in offered.legs(it) if leg.exit_us > situation.now_us])
        <= situation.budget_m
    ]
    if not options:
        raise RefusedError("no other lanes are within its reach")
    return offered._replace(options=_priced(options, _giving_up_s(situation)))


def to_a_site(situation: Situation, range_m: float) -> Offered:
    """For a diversion, whose range is a length of route."""

    def length_m(legs: Iterable[Leg]) -> float:
        now_us, hover_mps = situation.now_us, situation.cruise_mps
        spans_us = ((it, it.exit_us - max(it.entry_us, now_us)) for it in legs)
        return sum((it.speed_mps or hover_mps) * max(us, 0) for it, us in spans_us) / US_PER_S

    may_carry_on = not (situation.seen or _has_stops_ahead(situation))
    is_in_range = may_carry_on and length_m(situation.booked) <= range_m
    offered = Offered(situation, [], situation.booked[-1].exit_us if is_in_range else None)
    if situation.seen or situation.soonest_us < situation.booked[-1].exit_us:
        options = _landing_planner(situation).landings(8, sites_only=True)
        is_site = kinds.AMENDMENT_KIND_TURN_BACK, kinds.AMENDMENT_KIND_LAND_AT_SITE
        for it in options:
            if it.kind in is_site and (spare_m := range_m - length_m(offered.legs(it))) >= 0:
                most_us = min(it.max_hold_us, spare_m / situation.cruise_mps * US_PER_S)
                offered.options.append(it._replace(max_hold_us=int(most_us)))
    if not (offered.options or is_in_range):
        raise RefusedError("no landing pad is within reach")
    return offered


def _landing_planner(situation: Situation) -> CityAmendments:
    """An aircraft that stands at a stop is first let leave it."""
    planners = (CityAmendments(situation, it) for it in leave_times_us(situation))
    return next(it for it in planners if not it.is_on_ground)


def to_the_ground(situation: Situation) -> Offered:
    """It has no options only if it is already as good as down."""
    carry_on_us = None if _has_stops_ahead(situation) else _carry_on_us(situation)
    if not situation.seen and situation.soonest_us >= situation.booked[-1].exit_us:
        return Offered(situation, [], carry_on_us, is_emergency=True)
    planner = _landing_planner(situation)
    options = [*planner.landings(4), *filter(None, [planner.below()])]
    enough = [it for it in options if planner.spare_m[it] >= 0]
    if any(it.kind != kinds.AMENDMENT_KIND_LAND_BELOW for it in enough) or carry_on_us:
        return Offered(situation, _priced(enough, _ROUGH_S), carry_on_us, is_emergency=True)
    offered = Offered(situation, [], None, is_emergency=True)
    far_m = {it: _level_m(situation, offered.legs(it)) for it in enough or options}
    # Its operator may mean the range as a distance, so it must not seem to go further than that.
    most_m = max(situation.budget_m, min(far_m.values(), default=math.inf) + _NEARLY_AS_NEAR_M)
    options = _priced((it for it in far_m if far_m[it] <= most_m), _ROUGH_AND_SHORT_S)
    latest_us = options[0].cost_us + _NEARLY_AS_QUICK_US if options else math.inf
    offered.options.extend(it for it in options if it.cost_us <= latest_us)
    land_us = situation.booked[-1].exit_us
    is_as_good = land_us <= latest_us and _level_m(situation, situation.booked) <= most_m
    if is_as_good and not (situation.seen or _has_stops_ahead(situation)):
        return offered._replace(carry_on_us=land_us)
    return offered


def _level_m(situation: Situation, legs: list[Leg]) -> float:
    """Seen from above, from now on."""
    ahead = amendments.legs_from_time(situation.network, legs, situation.now_us)
    ends = (situation.network.ends(it.lane) for it in ahead if situation.network.has(it.lane))
    return sum(math.dist(start[:2], end[:2]) for start, end in ends)
