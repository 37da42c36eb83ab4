"""Amendments: noticing that a flight needs one, asking for it, and freeing the old path."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from airlane.v1.authority_pb2 import AuthorityServiceAmendResponse, ReleaseOldPathRequest
from airlane.v1.common_pb2 import LOST_LINK_ACTION_LAND
from airlane.v1.flight_pb2 import AmendmentOffer
from airlane.v1.reservation_pb2 import BOOKING_STATE_ACTIVE, BOOKING_STATE_BOOKED
from airlane_core.encoding.wire import STATE_WORDS, legs_from, records_from
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    RefusedError,
    StaleVersionError,
    VerificationError,
)
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import Network
from airlane_node.scheduling.amendments import place_on_route, velocity_of
from airlane_node.scheduling.predictions import Sighting, after_failsafe
from airlane_node.transport.process import Tasks, logged
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.conformance_states import SETTLE_US
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import amendment_requests
from airlane_node.uss.operations.amendment_requests import Offered
from airlane_node.uss.operations.conformance import Conformance
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.operations.situation import TRANSIT_US, Situation
from airlane_node.uss.operations.watches import Watches
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

_FRESH_US = 3 * US_PER_S
# How soon it asks again: after a refusal, when a hazard has shifted, and to keep an offer true.
_RETRY_US, _SHIFTED_US, _OFFER_US = 2 * US_PER_S, US_PER_S, 20 * US_PER_S
# An aircraft that is off its plan may be unable to follow any path.
_OFF_PLAN_US = 10 * US_PER_S
# A later answer would come after the aircraft had to turn.
_ANSWER_S = 2.0
_TRIES = 3
# An amendment is planned for the next second, so it must not then wait in a long queue.
_AT_ONCE = 4


class _Tried(NamedTuple):
    at_us: int
    revision: int
    hazards: frozenset[str]
    was_trial: bool
    # Whether the authority gave its best, even if that was to carry on. A late answer may not be.
    was_answered: bool = False

    def is_due_again(self, now: "_Tried", is_on_plan: bool) -> bool:
        if not now.hazards <= self.hazards or now.was_trial != self.was_trial:
            return True
        if self.was_trial:
            wait_us: float = _OFFER_US if self.was_answered else _OFFER_US / 4
        elif not self.was_answered:
            wait_us = _RETRY_US
        elif not is_on_plan and now.hazards:
            wait_us = _OFF_PLAN_US
        else:
            wait_us = _SHIFTED_US if now.revision != self.revision else math.inf
        return not 0 <= now.at_us - self.at_us < wait_us


@dataclass
class Amender:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    reconciler: Reconciler
    watches: Watches
    conformance: Conformance
    clock: Clock
    tasks: Tasks
    _tried: dict[str, _Tried] = field(default_factory=dict)
    # Those that wait their turn: whether for an offer only, when they last asked about these
    # hazards, and when they meet the first.
    _waiting: dict[str, tuple[bool, int, int]] = field(default_factory=dict)
    _busy: set[str] = field(default_factory=set)
    _workers: int = 0

    def review_all(self) -> None:
        needing = self.store.needing_work(*states.CLEARED)
        self._tried = {it: self._tried[it] for it in needing if it in self._tried}
        for flight_id in needing:
            self.review(self.store.get(flight_id))

    def review(self, record: Record) -> None:
        """Call it whenever a flight's hazards may have changed."""
        flight, now_us = record.flight, self.clock()
        if flight.id in self._busy or flight.state not in states.CLEARED:
            return
        meets_us = [it.meets.start_us for it in flight.hazards if it.meets.end_us > now_us]
        if not meets_us and flight.HasField("amendment_offer"):
            self._offer(flight.id, None)
        if attempt := self._due_attempt(record):
            tried = self._tried.get(flight.id)
            asked_us = tried.at_us if tried and attempt.hazards <= tried.hazards else 0
            self._waiting[flight.id] = attempt.was_trial, asked_us, min(meets_us, default=now_us)
            if self._workers < _AT_ONCE:
                self._workers += 1
                self.tasks.spawn(self._work())

    def _due_attempt(self, record: Record) -> _Tried | None:
        flight, now_us = record.flight, self.clock()
        hazards = frozenset(it.id for it in flight.hazards if it.meets.end_us > now_us)
        if not (hazards or flight.state in states.OFF_PLAN) or not self.replica.revision:
            return None
        if flight.state not in states.CLEARED or flight.HasField("unreserved_legs"):
            return None
        is_on_plan = self._is_on_plan(record)
        can_start_afresh = self._network_of(record).chart and self._is_seen(record)
        if not (
            self._has_missed_its_turn(record) or (hazards and (is_on_plan or can_start_afresh))
        ):
            return None
        attempt = _Tried(now_us, record.stated.revision, hazards, not flight.trip.auto_amend)
        tried = self._tried.get(flight.id)
        return attempt if tried is None or tried.is_due_again(attempt, is_on_plan) else None

    async def _work(self) -> None:
        try:
            while self._waiting:
                del self._waiting[flight_id := min(self._waiting, key=self._waiting.__getitem__)]
                await logged(self._attend(flight_id))
        finally:
            self._workers -= 1

    def _network_of(self, record: Record) -> Network:
        return self.replica.ledger.of(record.stated.edition).network

    def _is_seen(self, record: Record) -> bool:
        return self.clock() - self.watches.of(record).seen_us <= _FRESH_US

    def _has_missed_its_turn(self, record: Record) -> bool:
        """Then its reservation says nothing of what is in its way. It gets one more chance."""
        amendment, watch = record.stated.amendment, self.watches.of(record)
        return (
            record.flight.trip.auto_amend
            and bool(amendment.kind and self._network_of(record).chart)
            and not (amendment.is_from_position or watch.has_left_old_path)
            and watch.seen_us > max(amendment.leaves_us, self.clock() - _FRESH_US)
            and not self._is_on_plan(record)
        )

    def _is_on_plan(self, record: Record) -> bool:
        """Slightly off will do, as the authority then still holds it to its legs."""
        watch = self.watches.of(record)
        if record.flight.state not in states.OFF_PLAN or watch.slight_since_us is not None:
            return record.stated.state in (BOOKING_STATE_ACTIVE, BOOKING_STATE_BOOKED)
        return watch.conforming_since_us is not None and self._is_seen(record)

    async def _attend(self, flight_id: str) -> None:
        if (attempt := self._due_attempt(self.store.get(flight_id))) is None:
            return
        self._busy.add(flight_id)
        self._tried[flight_id] = attempt
        try:
            with suppress(AirlaneError):  # its warning stands, and it is reviewed again
                await self.ask(flight_id, self._past_hazards, is_trial=attempt.was_trial)
                is_in_time = self.clock() - attempt.at_us <= TRANSIT_US
                self._tried[flight_id] = attempt._replace(was_answered=is_in_time)
        finally:
            self._busy.discard(flight_id)

    def _past_hazards(self, situation: Situation) -> Offered:
        if situation.stated.amendment.is_emergency:
            return amendment_requests.to_the_ground(situation)
        return amendment_requests.past_hazards(self.replica.ledger, situation)

    async def amend(self, flight_id: str, range_m: float | None) -> Record:
        check_range(range_m)
        record = self.store.get(flight_id)
        if (state := record.flight.state) not in states.CLEARED:
            raise RefusedError(
                f"flight {flight_id} is {STATE_WORDS[state]}; only a cleared flight can be amended"
            )
        situation = self.situation(self.note_range(record, range_m))
        if not (situation.hazards or situation.seen or range_m):
            return record
        return await self.ask(flight_id, self._past_hazards)

    def note_range(self, record: Record, range_m: float | None) -> Record:
        if range_m is not None:
            record.flight.range_left_m, record.flight.range_left_us = range_m, self.clock()
            self.store.keep([record])
        return record

    def situation(self, record: Record) -> Situation:
        if not record.stated.legs.lane:  # it was ended on its pad, while a call was under way
            raise RefusedError(f"flight {record.flight.id} has no legs left to fly")
        network, now_us = self._network_of(record), self.clock()
        situation = Situation(network, record.flight, record.stated, now_us)
        if self._is_on_plan(record) and not record.flight.HasField("unreserved_legs"):
            return situation
        watch, found = self.watches.of(record), self.watches.last_position(record, with_nearby=True)
        if watch.point and now_us - watch.seen_us <= _FRESH_US:
            east_m, north_m, height_m = found.position_m or watch.point
            velocity_mps = watch.velocity_mps or (0.0, 0.0, 0.0)
            place = east_m, north_m, height_m
            situation.seen = Sighting(place, velocity_mps, watch.seen_us, found.late_us)
            return situation
        situation.is_unheard, own = True, legs_from(record.flight.unreserved_legs)
        if (
            watch.point
            and network.chart
            and not own
            and record.stated.lost_link == LOST_LINK_ACTION_LAND
        ):
            last = Sighting(
                watch.point, watch.velocity_mps or (0, 0, 0), watch.seen_us, found.late_us
            )
            situation.seen = after_failsafe(network, last, situation.limits, now_us)
            situation.is_unheard = False  # its block already stands for where it comes down
            return situation
        # Otherwise it is taken to have flown on.
        legs, late_us = (own, 0) if own else (situation.booked, found.late_us)
        due_us = now_us - late_us
        leg = next((it for it in legs if it.entry_us <= due_us < it.exit_us), None)
        if point := place_on_route(network, legs, due_us):
            velocity_mps = velocity_of(network, leg) if leg else (0.0, 0.0, 0.0)
            situation.seen = Sighting(point, velocity_mps, now_us, late_us)
        return situation

    async def ask(
        self,
        flight_id: str,
        plan: Callable[[Situation], Offered],
        *,
        is_trial: bool = False,
    ) -> Record:
        """It takes no lock, so that nothing slow can hold it up. The version guards it."""
        ask_once = partial(self._ask_once, flight_id, plan, is_trial)
        for _ in range(_TRIES - 1):
            with suppress(StaleVersionError):  # now refreshed
                return await ask_once()
        return await ask_once()

    async def _ask_once(
        self,
        flight_id: str,
        plan: Callable[[Situation], Offered],
        is_trial: bool,
    ) -> Record:
        record = self.store.get(flight_id)
        if self.situation(record).seen and record.stated.state == BOOKING_STATE_ACTIVE:
            state, notice = record.flight.state, Notice.of(record.flight)
            state = state if state in states.OFF_PLAN else states.NONCONFORMING
            record = await self.conformance.declare(flight_id, state, notice)
        offered = plan(self.situation(record))
        if not offered.options:
            return record
        request = offered.request()
        request.is_trial = is_trial
        answer: AuthorityServiceAmendResponse
        changed, answer = await self.reconciler.exchange(record, request, _ANSWER_S)
        if is_trial:
            return self._note_trial(offered, answer)
        if changed.stated.booked_revision != record.stated.booked_revision:
            is_next = changed.stated.version == record.stated.version + 1
            if is_next and not offered.includes(legs_from(changed.stated.legs)):
                self.alarms.sound(f"flight {flight_id}: {notices.NOT_AS_ASKED.text}")
                self.store.note(flight_id, notices.NOT_AS_ASKED)
                raise VerificationError(notices.NOT_AS_ASKED.text)
            if offered.situation.flight.HasField("unreserved_legs"):
                changed.flight.ClearField("unreserved_legs")
                notices.amended(self.replica.ledger, changed.flight, changed.stated).put_on(
                    changed.flight
                )
                self.store.keep([changed])
        return changed

    def _note_trial(self, offered: Offered, answer: AuthorityServiceAmendResponse) -> Record:
        offer, situation = None, offered.situation
        if answer.HasField("option") and 0 <= answer.option < len(offered.options):
            option = offered.options[answer.option]
            hold_us = min(max(answer.hold_us, 0), option.max_hold_us)
            offer = AmendmentOffer(
                kind=option.kind,  # type: ignore[arg-type]
                legs=records_from(offered.legs(option, hold_us)),
                hazard_us=situation.hazards[0].meets.start_us if situation.hazards else 0,
            )
        return self._offer(situation.flight.id, offer)

    def _offer(self, flight_id: str, offer: AmendmentOffer | None) -> Record:
        record = self.store.get(flight_id)
        flight = record.flight
        if flight.state in states.CLEARED and (offer or flight.HasField("amendment_offer")):
            flight.ClearField("amendment_offer")
            if offer:
                flight.amendment_offer.CopyFrom(offer)
            notices.with_offer(flight, record.stated).put_on(flight)
            self.store.keep([record])
        return record

    def saw_conforming(self, record: Record, seen_us: int) -> None:
        """One position is not enough, as an aircraft that is late may pass through a hold."""
        watch = self.watches.of(record)
        if seen_us < record.stated.amendment.distinct_us:
            return
        watch.on_new_path_us = min(watch.on_new_path_us or seen_us, seen_us)
        if seen_us - watch.on_new_path_us >= SETTLE_US:
            watch.has_left_old_path = True
            self.tasks.spawn(self._release(record))

    async def _release(self, record: Record) -> None:
        try:
            await self.reconciler.ask(record, ReleaseOldPathRequest())
        except AirlaneError:
            await asyncio.sleep(_RETRY_US / US_PER_S)
            if watch := self.watches.all.get(record.flight.id):
                watch.has_left_old_path = False  # so that its next position tries again


def check_range(range_m: float | None) -> None:
    if range_m is not None and not range_m > 0:
        raise InvalidInputError(f"a range must be above zero, not {range_m}")
