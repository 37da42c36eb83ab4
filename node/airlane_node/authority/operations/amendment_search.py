"""The least costly of a flight's amendments, and how long it must hold.

Every amendment keeps the spacing from all reservations, unless it is an emergency's. Hazards are
weighed instead, since an aircraft may already be too near one to avoid it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

from airlane.v1 import authority_pb2 as pb
from airlane.v1.log_pb2 import BLOCK_KIND_EMERGENCY
from airlane_core.model.errors import NotFoundError, RefusedError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_node.airspace.network import MIN_SPEED_MPS
from airlane_node.authority.operations.amendment_checks import AmendmentChecks
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling import amendments
from airlane_node.scheduling.amendments import Option
from airlane_node.scheduling.intervals import Interval, subtract
from airlane_node.scheduling.placement import slot_of

# The share of each movement's clearance to keep, and what settling for that costs in seconds. Room
# to spare saves amending again each time that a prediction shifts.
_ROOM = (1.4, 0), (1.15, 30), (1.0, 90)
# If it cannot keep the whole clearance: the share to keep, after this many seconds. Each of these
# is worse than anything before it.
_TOO_CLOSE = (0.75, 0), (0.5, 0), (0.5, 2), (0.3, 0), (0.5, 4), (0.15, 0), (0.5, 8)
_NEVER_US = 10**13
# A second in a closure is as bad as landing away from every pad.
_CLOSED_COST = 3_600
# It carries on through a closure unless an amendment would be there for much less time.
_CARRY_ON_SHARE = 0.7
# An emergency makes others give way if that saves this long, and they have this long to do it.
_DISPLACING_COST_S, _GIVING_WAY_US = 30, 12 * US_PER_S
_HOLDS_TRIED = 3
# In legs looked at. It bounds how long one request can keep the writer from other emergencies.
_MOST_WORK, _LAST_RESORT_WORK = 30_000, 5_000


class Choice(NamedTuple):
    cost_us: float
    # None to carry on.
    number: int | None = None
    hold_us: int = 0
    legs: Sequence[Leg] = ()


class _Level(NamedTuple):
    cost_us: float
    share: float
    grace_us: int = 0
    # How long the new legs keep clear of reservations.
    yields_for_us: float = math.inf


_CLEAR = [_Level(cost_s * US_PER_S, share) for share, cost_s in _ROOM]
_CLOSE = [
    _Level(rank * _NEVER_US, share, grace_s * US_PER_S)
    for rank, (share, grace_s) in enumerate(_TOO_CLOSE, 1)
]


class AmendmentSearch:
    """The schedule must not hold the flight's own legs."""

    def __init__(self, ledger: Ledger, own_blocks: set[str], now_us: int, from_us: int) -> None:
        """Every option is judged from `from_us` on, even one that leaves the old path later."""
        self._schedule, self._from_us = ledger.schedule, from_us
        others = [it for it in ledger.current_blocks(now_us) if it.id not in own_blocks]
        reserved = {it.id for it in others if it.superseded or it.kind == BLOCK_KIND_EMERGENCY}
        spaces = self._schedule.spaces
        hazards = [spaces[it.id] for it in others if it.id not in reserved]
        self._moving = [it for it in hazards if it.block.movements]
        self._closed = [it for it in hazards if not it.block.movements]
        self._emergencies = [spaces[it.id] for it in others if it.kind == BLOCK_KIND_EMERGENCY]
        self._not_reserved = spaces.keys() - reserved
        self._unreserved = cache(self._find_unreserved)
        self.refusal = "every amendment within reach conflicts with another flight"

    def _ahead(self, legs: Sequence[Leg]) -> list[Leg]:
        return amendments.legs_from_time(self._schedule.network, legs, self._from_us)

    def _keeps_clear(self, legs: Sequence[Leg], level: _Level) -> bool:
        """For booked legs, which need no check against other reservations, nor room to spare."""
        return bool(self._delays(legs, 0, level._replace(share=min(level.share, 1)), self._from_us))

    def carrying_on(self, legs: Sequence[Leg], cost_us: int) -> Choice:
        ahead = self._ahead(legs)
        for level in (_CLEAR[0], *_CLOSE):
            if self._keeps_clear(ahead, level):
                closed_us = _CARRY_ON_SHARE * self._closed_cost_us(ahead)
                return Choice(cost_us + closed_us + level.cost_us)
        return Choice(math.inf)

    def best(
        self,
        checks: AmendmentChecks,
        booked: list[Leg],
        request: pb.AuthorityServiceAmendRequest,
        best: Choice,
    ) -> Choice:
        """Options are read only while they could beat the best so far."""
        order = sorted(enumerate(request.options), key=lambda it: it[1].cost_us)
        read = cache(partial(self._read, checks, request))
        # The options that nothing more can be gained from.
        settled: set[int] = set()
        work = 0
        for level in sorted(self._levels(request.is_emergency)):
            if not level.share:
                work = min(work, _MOST_WORK - _LAST_RESORT_WORK)
            for number, message in order:
                if message.cost_us + level.cost_us >= best.cost_us or work > _MOST_WORK:
                    break
                work += (len(message.plan.lanes) + len(booked)) * (number not in settled)
                if number in settled or not (found := read(number)):
                    continue
                if not (request.is_emergency or self._is_free_of_flights(booked, *found)):
                    settled.add(number)
                    continue
                for hold_us, legs in self._ways_through(level, booked, *found):
                    if not hold_us or level.share <= 1:
                        settled.add(number)
                    cost_us = message.cost_us + level.cost_us + hold_us
                    cost_us += self._closed_cost_us(self._ahead(legs))
                    if cost_us < best.cost_us:
                        best = Choice(cost_us, number, hold_us, legs)
        return best

    def _levels(self, is_emergency: bool) -> Iterator[_Level]:
        for level in [*_CLEAR, *_CLOSE] if self._moving else _CLEAR[:1]:
            yield level
            if is_emergency:
                cost_us = level.cost_us + _DISPLACING_COST_S * US_PER_S
                yield level._replace(cost_us=cost_us, yields_for_us=_GIVING_WAY_US)
        if is_emergency:  # it must come down, whatever is in the way
            yield _Level(2 * _CLOSE[-1].cost_us, 0, yields_for_us=0)

    def _read(
        self, checks: AmendmentChecks, request: pb.AuthorityServiceAmendRequest, number: int
    ) -> tuple[Option, list[Leg]] | None:
        """One that is no longer allowed is passed over, as the node's copy may be behind."""
        try:
            return checks.option_from(request.options[number])
        except (RefusedError, NotFoundError) as refusal:
            self.refusal = f"{self.refusal.partition(', or ')[0]}, or {refusal}"
            return None

    def _is_free_of_flights(self, booked: list[Leg], option: Option, kept: list[Leg]) -> bool:
        """With some hold, and whatever the hazards."""
        legs, held = amendments.amended(kept, booked, option, 0), _held_leg(option, kept)
        parts = (legs[len(kept) : max(held, len(kept))], 0), (legs[held + 1 :], option.max_hold_us)
        return all(self._unreserved(tuple(part), most_us) for part, most_us in parts if part)

    def _ways_through(
        self, level: _Level, booked: list[Leg], option: Option, kept: list[Leg]
    ) -> Iterator[tuple[int, list[Leg]]]:
        """The shortest hold that keeps out of closures, or else the shortest of all."""
        amended = partial(amendments.amended, kept, booked, option)
        first, legs, held = len(kept), amended(0), _held_leg(option, kept)
        until_us = option.leave_us + level.yields_for_us
        most_us = option.max_hold_us if until_us == math.inf else 0
        if not self._delays(legs[first : max(held, first)], 0, level, until_us):
            return
        if option.plan.lanes and not self._keeps_clear(self._ahead(kept), level):
            return
        holds = self._delays(legs[held + 1 :], most_us, level, until_us)
        after_closures = holds and subtract(holds, self._closed_delays(legs[held + 1 :]))
        for free in (after_closures, holds) if after_closures != holds else (holds,):
            for hold_us, _ in free[:_HOLDS_TRIED]:
                legs = amended(hold_us)
                hold = legs[held : held + 1] if held >= first else []
                if self._delays(hold, 0, level, until_us) and self._is_flyable(legs, first):
                    yield hold_us, legs
                    break

    def _is_flyable(self, legs: list[Leg], first: int) -> bool:
        network = self._schedule.network
        if (aircraft := network.aircraft) is None:
            return True
        motion, speeds_mps = amendments.motion_from(network, legs, first, aircraft.smoothing_s)
        return min(speeds_mps) >= MIN_SPEED_MPS and not motion.fault(speeds_mps, aircraft)

    def _delays(
        self, legs: Sequence[Leg], most_us: int, level: _Level, yields_until_us: float
    ) -> list[Interval]:
        """By how much, up to the most, these legs may be put off."""
        if not legs:
            return [(0, most_us)]
        yielding = legs
        if yields_until_us < legs[-1].exit_us:
            yielding = amendments.legs_until(self._schedule.network, legs, int(yields_until_us))
        free = self._unreserved(tuple(yielding), most_us) if yielding else [(0, most_us)]
        network = self._schedule.network
        watched = amendments.legs_from_time(network, legs, self._from_us + level.grace_us)
        if free and level.share and watched:
            plan, start_us = slot_of(watched)
            period = start_us + free[0][0], start_us + free[-1][1]
            near = self._schedule.near_movements(plan, *period, self._moving, level.share)
            near += self._schedule.near_movements(plan, *period, self._emergencies)
            free = subtract(free, [(low - start_us, high - start_us) for low, high in near])
        return free

    def _find_unreserved(self, legs: tuple[Leg, ...], most_us: int) -> list[Interval]:
        plan, start_us = slot_of(legs)
        windows = self._schedule.windows(plan, start_us, start_us + most_us, self._not_reserved)
        return [(low - start_us, high - start_us) for low, high in windows]

    def _in_closures(self, legs: Sequence[Leg]) -> Iterator[tuple[Leg, int, int]]:
        """Each leg that is closed at some time, and that time."""
        legs = self._schedule.records_for(legs)
        margin_us = math.ceil(self._schedule.network.rules.tolerance_s * US_PER_S)
        ways = [leg.lane for leg in legs]
        for space in self._closed:
            periods = space.periods(ways)
            for leg in legs if periods else ():
                if period := periods.get(leg.lane):
                    yield leg, period[0] - margin_us, period[1] + margin_us

    def _closed_delays(self, legs: Sequence[Leg]) -> list[Interval]:
        return [(a - leg.exit_us, b - leg.entry_us) for leg, a, b in self._in_closures(legs)]

    def _closed_cost_us(self, legs: Sequence[Leg]) -> int:
        spans_us = (
            min(it.exit_us, b) - max(it.entry_us, a) for it, a, b in self._in_closures(legs)
        )
        return _CLOSED_COST * sum(max(it, US_PER_S) for it in spans_us if it > 0)


def _held_leg(option: Option, kept: list[Leg]) -> int:
    """The index of the leg that a hold lengthens. It is a kept one if no new one can be."""
    return len(kept) + (option.hold_leg if option.plan.lanes and option.max_hold_us else -1)
