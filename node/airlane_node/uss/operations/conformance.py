"""Running `conformance_states`: its timers, and what it asks of the store and the authority."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane.v1.flight_pb2 import (
    FLIGHT_REASON_DEVIATED,
    FLIGHT_REASON_NO_TELEMETRY,
    FLIGHT_REASON_NOT_RECOVERED,
    FLIGHT_REASON_RECOVERED,
    FLIGHT_REASON_TELEMETRY_STOPPED,
)
from airlane.v1.reservation_pb2 import (
    BOOKING_STATE_ACTIVE,
    BOOKING_STATE_AT_RISK,
    BOOKING_STATE_BOOKED,
    BOOKING_STATE_REVOKED,
    Reservation,
)
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.clock import Clock
from airlane_core.model.errors import RefusedError, StaleVersionError
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import Rules
from airlane_node.ledger import requests
from airlane_node.transport.process import Tasks
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.conformance_states import (
    MAX_NONCONFORMING_US,
    MAX_SILENCE_US,
    SETTLE_US,
    Action,
    Event,
    State,
    step,
)
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import altimeter, changes
from airlane_node.uss.operations.fleet import Fleet
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.operations.watches import Watch, Watches

_RENEW_BLOCK_US = 10 * US_PER_S
_LATENESS_STEP_US = 2 * US_PER_S
# On a city network, the air that is blocked round an aircraft follows it in steps of this much.
_PLACE_STEP_M, _VELOCITY_STEP_MPS = 10.0, 1.5
# There, one that keeps to its route and this near to its lateness is where its block expects it.
_STEADY_US = US_PER_S // 4
_STORE_EVERY_US = 5 * US_PER_S
_SILENT = Notice(FLIGHT_REASON_TELEMETRY_STOPPED, "its telemetry has stopped")
_NEVER_HEARD = Notice(FLIGHT_REASON_NO_TELEMETRY, "it is due in the air, and has sent no position")
_TOO_LONG = Notice(FLIGHT_REASON_NOT_RECOVERED, "it has been off its reservation for over a minute")
_LAUNCHED = Notice(FLIGHT_REASON_DEVIATED, "it has left its pad, though it gave up its slot")
_RECOVERIES = {
    BOOKING_STATE_BOOKED: states.Event.RECOVER_BEFORE_LAUNCH,
    BOOKING_STATE_ACTIVE: states.Event.RECOVER_IN_FLIGHT,
    BOOKING_STATE_REVOKED: states.Event.RECOVER_WITHOUT_SLOT,
    BOOKING_STATE_AT_RISK: states.Event.DEVIATE,
}


@dataclass
class Conformance:
    store: FlightStore
    watches: Watches
    reconciler: Reconciler
    fleet: Fleet
    clock: Clock
    tasks: Tasks
    # Whether a cleared flight that has never sent a position becomes nonconforming.
    requires_telemetry: Callable[[Record], bool]
    _stored_us: int = 0

    def _state(self, record: Record) -> State:
        if record.flight.state == states.CONTINGENT:
            return State.CONTINGENT
        if record.flight.state != states.NONCONFORMING:
            return State.CONFORMING
        is_slight = self.watches.of(record).slight_since_us is not None
        return State.SLIGHTLY_OFF if is_slight else State.NONCONFORMING

    def _actions(self, record: Record, event: Event) -> tuple[Action, ...]:
        return step(self._state(record), event).actions

    def take(self, record: Record, event: Event, notice: Notice = notices.NONE) -> Record:
        """One step, less the actions that wait for the authority. A new state gets the notice."""
        flight_id, watch, before = record.flight.id, self.watches.of(record), self._state(record)
        state, actions = step(before, event)
        if Action.STOP_SETTLE_TIME in actions:
            watch.conforming_since_us = None
        if Action.START_SETTLE_TIME in actions and watch.conforming_since_us is None:
            watch.conforming_since_us = watch.seen_us
        if state is State.CONTINGENT and before is not state:
            record = self.store.note(flight_id, notice, states.Event.BECOME_CONTINGENT)
        elif before is State.CONFORMING and before is not state:
            _require_may_have_left(record.stated, self.clock(), "off its plan")
            record = self.store.note(flight_id, notice, states.Event.DEVIATE)
        if state is not before:
            watch.slight_since_us = watch.seen_us if state is State.SLIGHTLY_OFF else None
        if Action.STOP_MONITORING in actions:
            self.watches.drop(flight_id)
        if Action.REVIEW_NOW in actions:
            self.review_soon(flight_id)
        return record

    def undo_withdrawal(self, record: Record) -> Record:
        """Its operator said that it would stay on its pad, but the aircraft may not have heard."""
        flight = record.flight
        flight.state = states.step(flight, states.Event.LAUNCH_AFTER_ALL).state
        flight.version, flight.is_withdrawing = flight.version + 1, False
        _LAUNCHED.put_on(flight)
        self.store.save([record])
        self.review_soon(flight.id)
        return record

    async def declare(self, flight_id: str, state: states.State, notice: Notice) -> Record:
        """The operator's own word. The state holds even if the authority cannot yet be told."""
        record, is_contingent = self.store.get(flight_id), state == states.CONTINGENT
        if is_waiting_on_pad(record):
            record = self.undo_withdrawal(record)
        change = states.Event.BECOME_CONTINGENT if is_contingent else states.Event.DEVIATE
        states.step(record.flight, change)
        if record.flight.state not in states.OFF_PLAN:
            _require_may_have_left(record.stated, self.clock(), STATE_WORDS[state])
        event = Event.DECLARED_CONTINGENT if is_contingent else Event.DECLARED_NONCONFORMING
        if record.flight.state == state:
            record = self.store.note(flight_id, notice)
        return await self._report_if_due(self.take(record, event, notice), event)

    def check_silence(self) -> None:
        now_us, moved = self.clock(), []
        is_due = abs(now_us - self._stored_us) >= _STORE_EVERY_US
        for flight_id, watch in list(self.watches.all.items()):
            watch.heard_us = min(watch.heard_us, now_us)  # the clock may have gone back
            is_silent = now_us - max(watch.heard_us, watch.launch_us) > watch.max_silence_us
            if not (is_silent or is_due):
                continue
            record = self.store.find(flight_id)
            if record is None or record.flight.state not in states.MAY_FLY:
                self.watches.drop(flight_id)
            elif not watch.seen_us and record.flight.state == states.ACTIVATED:
                self._check_first_position(record, watch, now_us)
            elif is_silent:
                is_aloft = _was_aloft(record, watch)
                self.take(
                    record, Event.SILENT_ALOFT if is_aloft else Event.SILENT_ON_GROUND, _SILENT
                )
            elif watch.seen_us > watch.stored.seen_us:
                moved.append(record)
        if is_due:
            self._stored_us = now_us
            self.watches.store(moved)

    def _check_first_position(self, record: Record, watch: Watch, now_us: int) -> None:
        legs = record.stated.legs
        watch.launch_us = legs.entry_us[0]
        if now_us - max(watch.heard_us, watch.launch_us) <= MAX_SILENCE_US:
            return
        if now_us < legs.exit_us[-1] and self.requires_telemetry(record):
            self.take(record, Event.SILENT_ALOFT, _NEVER_HEARD)
            return
        if now_us < legs.exit_us[-1] and not record.flight.notice:
            self.store.note(record.flight.id, _NEVER_HEARD)
        self.watches.drop(record.flight.id)

    def review_all(self) -> None:
        self.check_silence()
        for flight_id in self.store.needing_work(*states.MAY_FLY):
            self.review_soon(flight_id)

    def review_soon(self, flight_id: str) -> None:
        if not self.store.lock(flight_id).locked():
            self.tasks.spawn(self.review(flight_id))

    async def review(self, flight_id: str) -> None:
        """Keep an off-plan flight's block true, and move it on when it recovers or cannot."""
        async with self.store.lock(flight_id):
            record, now_us = self.store.get(flight_id), self.clock()
            watch = self.watches.of(record)
            if record.flight.diversion_unknown:
                record = self.take(record, Event.DIVERSION_UNANSWERED, Notice.of(record.flight))
            if record.flight.state not in states.OFF_PLAN:
                return
            if not 0 < watch.off_plan_since_us <= now_us:
                watch.off_plan_since_us = now_us
                self.watches.store([record])
            since_us = watch.conforming_since_us
            has_settled = since_us is not None and watch.seen_us - since_us >= SETTLE_US
            if has_settled and Action.RECOVER in self._actions(record, Event.SETTLED):
                with suppress(RefusedError):  # then its block must still be kept up
                    await self._recover(record)
                    return
            if now_us - watch.off_plan_since_us > MAX_NONCONFORMING_US:
                self.take(record, Event.OFF_PLAN_FOR_TOO_LONG, _TOO_LONG)
            await self._report_if_due(self.store.get(flight_id), Event.REVIEWED)

    async def activate(self, record: Record, rules: Rules, asked_us: int) -> Record:
        """Asked for before launch, it is a clearance. Later, it says that the flight recovered."""
        known = self.watches.all.get(record.flight.id)
        if known and (offset_m := known.implausible_offset_m) is not None:
            raise RefusedError(
                f"flight {record.flight.id} is not cleared: {altimeter.complaint(offset_m)}"
            )
        if record.flight.state == states.NONCONFORMING:
            watch, launch_us = self.watches.of(record), record.stated.legs.entry_us[0]
            if watch.seen_us and watch.conforming_since_us is None:
                raise RefusedError(
                    f"flight {record.flight.id} is off its reservation by its last position, or "
                    "silent; send one that conforms, divert it, or end it"
                )
            if asked_us > launch_us and (watch.seen_us or record.flight.was_cleared):
                return await self._recover(record)
            if self.clock() > launch_us:  # it may be on its pad still
                requests.require_clear_to_launch(record.stated, rules, self.clock())
            record = await self._recover(record)
        states.step(record.flight, states.Event.ACTIVATE)
        async with self.fleet.clearing(record):
            return await changes.clear_to_launch(self.reconciler, rules, self.clock, record)

    async def _recover(self, record: Record) -> Record:
        watch = self.watches.of(record)
        was_conforming = watch.conforming_since_us is not None
        is_unreported = self._state(record) is State.SLIGHTLY_OFF
        record = await changes.take_back_risk(
            self.reconciler, record, self.clock(), is_unreported=is_unreported
        )
        if was_conforming and watch.conforming_since_us is None:
            raise RefusedError(f"flight {record.flight.id} has left its reservation again")
        watch.off_plan_since_us, watch.slight_since_us, watch.reported_us = 0, None, 0
        self.watches.store([record])
        text = "back on its reservation" + (", which is blocked" if record.flight.hazards else "")
        notice, event = Notice(FLIGHT_REASON_RECOVERED, text), _RECOVERIES.get(record.stated.state)
        return self.store.note(record.flight.id, notice, event)

    async def _report_if_due(self, record: Record, event: Event) -> Record:
        if Action.REPORT_RISK not in self._actions(record, event):
            return record
        watch, now_us = self.watches.of(record), self.clock()
        found = self.watches.last_position(record, with_nearby=True)
        is_on_route = self.watches.is_on_route(record)
        found.contingent = record.flight.state == states.CONTINGENT
        found.wants_new_version = record.flight.diversion_unknown
        found.is_silent = now_us - watch.heard_us > watch.max_silence_us
        is_known = record.stated.state in (BOOKING_STATE_AT_RISK, BOOKING_STATE_REVOKED)
        is_fresh = 0 <= now_us - watch.reported_us < _RENEW_BLOCK_US
        if is_known and is_fresh and _covers(watch, found, is_on_route):
            return record
        try:
            record = await self.reconciler.ask(record, found)
        except StaleVersionError:  # now refreshed; a warning must not wait for the next round
            fresh = self.store.get(record.flight.id)
            if fresh.stated.booked_revision != record.stated.booked_revision:
                return await self._report_if_due(fresh, Event.REVIEWED)
            record = await self.reconciler.ask(fresh, found)
        watch.reported, watch.reported_us = found, now_us
        watch.was_reported_on_route = is_on_route
        return record


def is_waiting_on_pad(record: Record) -> bool:
    """By its operator's word, for a slot in place of one that it gave up."""
    flight = record.flight
    return flight.state == states.QUEUED and (
        flight.is_withdrawing or requests.is_withdrawn(record.stated)
    )


def _was_aloft(record: Record, watch: Watch) -> bool:
    """Cleared to launch, or seen flying without clearance, and not seen to land."""
    legs = record.stated.legs
    has_left = record.flight.state == states.ACTIVATED or watch.seen_us > legs.entry_us[0]
    return has_left and 0 < watch.seen_us < legs.exit_us[-1]


def _covers(watch: Watch, found: ReportRiskRequest, is_on_route: bool) -> bool:
    """Whether the block that was last asked for still stands for the aircraft."""
    reported, drift_us = watch.reported, abs(watch.reported.late_us - found.late_us)
    if not (
        reported.from_leg <= found.from_leg
        and reported.contingent == found.contingent
        and reported.wants_new_version == found.wants_new_version
        and reported.is_silent == found.is_silent
        and len(reported.position_m) == len(found.position_m)
        and len(reported.velocity_mps) == len(found.velocity_mps)
    ):
        return False
    is_following_route = found.position_m and is_on_route and watch.was_reported_on_route
    if is_following_route and drift_us < _STEADY_US:
        return True
    return (
        drift_us < _LATENESS_STEP_US
        and set(reported.nearby_lanes) >= set(found.nearby_lanes)
        and math.dist(reported.velocity_mps, found.velocity_mps) < _VELOCITY_STEP_MPS
        and math.dist(reported.position_m, found.position_m) < _PLACE_STEP_M
    )


def _require_may_have_left(stated: Reservation, now_us: int, action: str) -> None:
    """One that has been changed may have been put off without its operator hearing."""
    if stated.version <= 1:
        requests.require_launch_near(stated, now_us, action)
