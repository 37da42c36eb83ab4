"""Emergencies: asking the authority for a landing route, and saying what came of it."""

from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from airlane.v1.authority_pb2 import (
    AuthorityServiceDivertRequest,
)
from airlane.v1.common_pb2 import Window
from airlane.v1.flight_pb2 import Flight
from airlane_core.encoding.wire import STATE_WORDS, legs_from
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    LimitError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    VerificationError,
)
from airlane_core.model.legs import US_PER_S
from airlane_node.ledger import requests
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import amendment_requests, changes
from airlane_node.uss.operations.amending import Amender, check_range
from airlane_node.uss.operations.conformance import Conformance
from airlane_node.uss.operations.landing_routes import (
    best_options,
    delay_granted_us,
    nearest_landing,
)
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.operations.watches import Watches
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

_FRESH_S = 3.0


@dataclass
class Diverter:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    authority: AuthorityLink
    reconciler: Reconciler
    watches: Watches
    conformance: Conformance
    amender: Amender
    clock: Clock

    async def divert(self, record: Record, range_m: float) -> Record:
        flight, legs = record.flight, legs_from(record.stated.legs)
        check_range(range_m)
        _require_may_fly(flight)
        is_off_plan, now_us = flight.state in states.OFF_PLAN, self.clock()
        is_due_aloft = is_off_plan or legs[0].entry_us <= now_us <= legs[-1].exit_us
        may_be_aloft = flight.state == states.ACTIVATED and (
            self.authority.is_clock_skewed or now_us > legs[-1].exit_us
        )
        if not (is_due_aloft or may_be_aloft):
            raise RefusedError(f"flight {flight.id} is not in the air, so it cannot be diverted")
        booked_revision = record.stated.booked_revision
        try:
            if not is_due_aloft:
                self._require_true_clock()
                raise RefusedError("it should have landed, and no position says where it is")
            try:
                return await self._divert(record, range_m)
            except StaleVersionError:  # now refreshed, and an emergency cannot wait
                return await self._divert(self.store.get(flight.id), range_m)
        except AirlaneError as refusal:
            record = self.store.get(flight.id)
            if record.flight.state not in states.MAY_FLY:
                raise
            network, due_us = self.replica.ledger.of(record.stated.edition).network, self.clock()
            due_us -= self.watches.lateness_us(record)
            cause = f"{refusal}{nearest_landing(network, legs_from(record.stated.legs), due_us)}"
            # A reservation that was not asked for is no diversion.
            before = None if isinstance(refusal, VerificationError) else booked_revision
            with suppress(AirlaneError):  # its reviews go on raising the alert
                notice = self._outcome(record, before, cause)
                await self.conformance.declare(flight.id, states.CONTINGENT, notice)
            notice = self._outcome(self.store.get(flight.id), before, cause)  # it may be known now
            self.store.note(flight.id, notice)
            raise type(refusal)(f"{notice.text}; flight {flight.id} is now contingent") from None

    def _require_true_clock(self) -> None:
        if self.authority.is_clock_skewed:
            skew_s = self.authority.clock_skew_us / US_PER_S
            raise RefusedError(f"this node's clock is {skew_s:+,.0f} s from the authority's")

    def _diverted(self, record: Record, hold_s: float | None = None) -> Notice:
        return notices.diverted(self.replica.ledger, record.flight, record.stated, hold_s)

    def _outcome(self, record: Record, booked_revision: int | None, cause: str) -> Notice:
        """What is now known of a request that failed, made when its legs were of that revision."""
        if record.flight.diversion_unknown:
            return notices.diversion_unknown(cause)
        if booked_revision not in (None, record.stated.booked_revision):  # news came another way
            return self._diverted(record)
        return notices.not_diverted(cause)

    async def _divert(self, record: Record, range_m: float) -> Record:
        flight, delay, point, unseen = record.flight, None, None, ""
        booked_revision = record.stated.booked_revision
        _require_may_fly(flight)
        if self.replica.ledger.of(record.stated.edition).network.chart:
            return await self._divert_by_amendment(record, range_m)
        if flight.state in states.OFF_PLAN:
            notice = Notice.of(flight) if flight.diversion_unknown else notices.EMERGENCY
            record = await self.conformance.declare(flight.id, flight.state, notice)
            late_us, watch = self.watches.lateness_us(record), self.watches.of(record)
            point, age_s = watch.point, (self.clock() - watch.seen_us) / US_PER_S
            if watch.seen_us and age_s > _FRESH_S:
                unseen = f"; it was last seen {age_s:.0f} s ago, and is taken to have flown on"
            # A hold can be checked only for a known place and time.
            most_hold_us = 0 if unseen or self.authority.is_clock_skewed else requests.MAX_HOLD_US
            delay = Window(start_us=late_us, end_us=late_us + most_hold_us)
        legs, ledger = legs_from(record.stated.legs), self.replica.ledger.of(record.stated.edition)
        network = ledger.network  # it may change while the authority is asked
        options = best_options(ledger, flight.trip, legs, range_m, delay, self.clock())
        if options is None:
            self._require_true_clock()  # a fast one makes any flight seem to be nearly down
            if flight.state == states.ACCEPTED:
                await changes.take_back_risk(self.reconciler, record, self.clock())
            if record.stated.booked_revision != booked_revision:  # an earlier request was granted
                return self.store.note(flight.id, self._diverted(record))
            return self.store.note(
                flight.id, notices.already_landing(ledger, record.flight, record.stated)
            )
        request = AuthorityServiceDivertRequest(diversions=options, hold_point_m=point)
        record = await self._ask(record, self.reconciler.ask(record, request))
        diverted = legs_from(record.stated.legs)
        granted = (delay_granted_us(network, legs, it, diverted) for it in options)
        if (delay_us := next((it for it in granted if it is not None), None)) is None:
            self.alarms.sound(f"flight {flight.id}: {notices.NOT_AS_ASKED.text}")
            raise VerificationError(notices.NOT_AS_ASKED.text)
        notice = self._diverted(record, (delay_us - delay.start_us) / US_PER_S if delay else None)
        return self.store.note(flight.id, notice._replace(text=notice.text + unseen))

    async def _divert_by_amendment(self, before: Record, range_m: float) -> Record:
        self._require_true_clock()
        flight_id, plan = before.flight.id, partial(amendment_requests.to_a_site, range_m=range_m)
        record = await self._ask(before, self.amender.ask(flight_id, plan))
        if record.stated.booked_revision != before.stated.booked_revision:
            return self.store.note(flight_id, self._diverted(record))
        notice = notices.already_landing(self.replica.ledger, record.flight, record.stated)
        self._mark_unknown(flight_id, before.flight.diversion_unknown, notice)
        return self.store.get(flight_id)

    async def _ask(self, record: Record, answer: Awaitable[Record]) -> Record:
        """From the sending until a refusal or a new version comes, the outcome is unknown."""
        unanswered = notices.diversion_unknown("the authority has not answered")
        self._mark_unknown(record.flight.id, True, unanswered)
        try:
            return await answer
        except (RefusedError, InvalidInputError, NotFoundError, LimitError):
            # An earlier request may still be on its way.
            self._mark_unknown(record.flight.id, record.flight.diversion_unknown, notices.EMERGENCY)
            raise

    def _mark_unknown(self, flight_id: str, is_unknown: bool, notice: Notice) -> None:
        record = self.store.get(flight_id)
        record.flight.diversion_unknown = is_unknown
        notice.put_on(record.flight)
        self.store.keep([record])


def _require_may_fly(flight: Flight) -> None:
    if flight.state not in states.MAY_FLY:
        raise RefusedError(f"flight {flight.id} is {STATE_WORDS[flight.state]}, not in the air")
