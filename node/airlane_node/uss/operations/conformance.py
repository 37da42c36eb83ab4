"""Telemetry against reservations. The operator hears at once, and others when there is a danger."""

import math
from contextlib import suppress

from airlane.v1.authority_pb2 import ReportRiskRequest, ReportRiskResponse
from airlane.v1.flight_service_pb2 import (
    LastPosition,
    StreamTelemetryRequest,
    StreamTelemetryResponse,
)
from airlane.v1.reservation_pb2 import BOOKING_STATE_AT_RISK, BOOKING_STATE_REVOKED, Reservation
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.errors import InvalidInputError, RefusedError, StaleVersionError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time
from airlane_node.airspace.deviation import (
    allowed_delay_us,
    allowed_deviation_m,
    ground_under_m,
    threatening_deviation_m,
)
from airlane_node.airspace.network import MAX_COORDINATE_M, Point
from airlane_node.ledger import requests
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import altimeter, changes
from airlane_node.uss.operations.watches import Watch, Watches

MAX_POSITION_AGE_US = 60 * US_PER_S
MAX_POSITION_LEAD_US = US_PER_S
MAX_SILENCE_US = 10 * US_PER_S
# So that an aircraft at the edge of its tolerance does not open and shut lanes by turns.
SETTLE_US = 3 * US_PER_S
# Twice as far as a built network reaches.
_MOST_FROM_ORIGIN_M = 200_000
_RENEW_BLOCK_US = 10 * US_PER_S
_LATENESS_STEP_US = 2 * US_PER_S
_STORE_EVERY_US = 5 * US_PER_S


class Conformance:
    def __init__(self, node: Node) -> None:
        self._node, self._watches = node, Watches(node)
        self._stored_us = 0

    def judge(self, report: StreamTelemetryRequest) -> StreamTelemetryResponse:
        """Waits for nothing, so that a slow authority never holds up other aircraft's verdicts."""
        node, now_us = self._node, self._node.clock()
        has_altitude = report.HasField("altitude_m")
        east_m, north_m = _place_m(node, report)
        point = east_m, north_m, report.altitude_m if has_altitude else report.up_m
        if not all(abs(value_m) <= MAX_COORDINATE_M for value_m in point):
            raise InvalidInputError(f"a position must be finite and near the network, not {point}")
        _check_time(report.time_us, now_us)
        record = node.store.get(report.id)
        if (state := record.flight.state) not in states.MAY_FLY:
            raise RefusedError(f"flight {report.id} is {STATE_WORDS[state]} and must not be flying")
        (track, corridor), rules = self._watches.path_of(record), node.ledger.network.rules
        watch = self._watches.of(record)
        if not has_altitude:
            point = *point[:2], point[2] + ground_under_m(track, *point[:2], report.time_us)
            watch.implausible_offset_m = None
        elif track.has_terrain:
            point = altimeter.corrected(node, record, watch, track, point, report.time_us)
        else:
            raise InvalidInputError(
                "this network has no terrain, so a height above sea level cannot be judged; "
                "give the height above the ground"
            )
        deviation_m = corridor.deviation_m(point, report.time_us, allowed_delay_us(rules))
        own_m = node.settings.position_tolerance_m
        conforming = deviation_m <= allowed_deviation_m(rules, own_m)
        # One dated a little ahead must not make the true ones after it seem out of order.
        seen_us = min(report.time_us, now_us)
        if seen_us >= watch.seen_us or watch.seen_us > now_us:  # or the clock has gone back
            is_first = not watch.seen_us
            watch.heard_us = now_us if seen_us != watch.seen_us else watch.heard_us
            watch.point, watch.seen_us = point, seen_us
            watch.operator = record.flight.trip.operator
            watch.last = LastPosition(
                id=report.id,
                time_us=report.time_us,
                east_m=east_m,
                north_m=north_m,
                height_m=point[2],
                conforming=conforming,
                deviation_m=deviation_m,
            )
            watch.height_is_inferred = track.has_terrain and not has_altitude
            if is_first:
                self._watches.store([record])
            if not conforming:
                is_slight = deviation_m <= threatening_deviation_m(rules, own_m)
                why = f"it was seen {deviation_m:.1f} m from its reservation"
                if watch.implausible_offset_m is not None:
                    why += f": {altimeter.complaint(watch.implausible_offset_m)}"
                state = self._deviate(record, why, is_slight=is_slight)
            elif watch.conforming_since_us is None:
                watch.conforming_since_us = seen_us
        return StreamTelemetryResponse(
            id=report.id, conforming=conforming, deviation_m=deviation_m, state=state
        )

    def positions(self, only_operator: str | None) -> list[LastPosition]:
        watches = self._watches.all.values()
        return [it.last for it in watches if it.last and only_operator in (None, it.operator)]

    def _deviate(self, record: Record, why: str, *, is_slight: bool = False) -> states.State:
        node, watch = self._node, self._watches.of(record)
        watch.conforming_since_us = None
        if record.flight.state not in states.OFF_PLAN:
            _require_may_have_left(record.stated, node.clock(), "off its plan")
            record = changes.set_locally(node, record.flight.id, states.NONCONFORMING, why)
            watch.slight_since_us = watch.seen_us
        if not is_slight or watch.seen_us - (watch.slight_since_us or 0) >= SETTLE_US:
            watch.slight_since_us = None
        if not node.lock(record.flight.id).locked():
            node.spawn(self.tend(record.flight.id))
        return record.flight.state

    async def declare(self, record: Record, state: states.State, why: str) -> Record:
        """The operator's own word. The state holds even if the authority cannot yet be told."""
        node = self._node
        record = node.store.get(record.flight.id)
        if state != record.flight.state:
            states.check_transition(record.flight, state)
        if record.flight.state not in states.OFF_PLAN:
            _require_may_have_left(record.stated, node.clock(), STATE_WORDS[state])
        watch = self._watches.of(record)
        watch.conforming_since_us = watch.slight_since_us = None
        return await self._report(changes.set_locally(node, record.flight.id, state, why))

    def check_silence(self) -> None:
        node, now_us, moved = self._node, self._node.clock(), []
        is_due = abs(now_us - self._stored_us) >= _STORE_EVERY_US
        for flight_id, watch in list(self._watches.all.items()):
            watch.heard_us = min(watch.heard_us, now_us)  # the clock may have gone back
            is_silent = now_us - watch.heard_us > MAX_SILENCE_US
            if not (is_silent or is_due):
                continue
            record = node.store.find(flight_id)
            if record is None or record.flight.state not in states.MAY_FLY:
                self._watches.drop(flight_id)
            elif not is_silent:
                moved += [record] if watch.seen_us > watch.stored.seen_us else []
            elif record.flight.state in states.OFF_PLAN:
                watch.conforming_since_us = watch.slight_since_us = None
            elif _was_aloft(record, watch):
                self._deviate(record, "its telemetry has stopped")
            else:
                self._watches.drop(flight_id)
        if is_due:
            self._stored_us = now_us
            self._watches.store(moved)

    async def tend(self, flight_id: str) -> None:
        """Keep an off-plan flight's block true, and move it on when it recovers or cannot."""
        node = self._node
        async with node.lock(flight_id):
            record, now_us = node.store.get(flight_id), node.clock()
            watch, flight = self._watches.of(record), record.flight
            if flight.diversion_unknown and flight.state != states.CONTINGENT:
                # Its caller has gone, or the node has restarted, so nobody told the aircraft.
                record = changes.set_locally(node, flight_id, states.CONTINGENT, flight.notice)
                watch.slight_since_us = None
            if record.flight.state not in states.OFF_PLAN:
                return
            if not 0 < watch.off_plan_since_us <= now_us:
                watch.off_plan_since_us = now_us
                self._watches.store([record])
            if record.flight.state == states.NONCONFORMING:
                since_us = watch.conforming_since_us
                if since_us is not None and watch.seen_us - since_us >= SETTLE_US:
                    with suppress(RefusedError):  # then its block must still be kept up
                        await self._recover(record)
                        return
                if now_us - watch.off_plan_since_us > states.MAX_NONCONFORMING_US:
                    why = "it has been off its reservation for over a minute"
                    record = changes.set_locally(node, flight_id, states.CONTINGENT, why)
                    watch.slight_since_us = None
            if watch.slight_since_us is None:
                await self._report(node.store.get(flight_id))

    async def activate(self, record: Record) -> Record:
        """Before launch it is a clearance. After, it is the operator's word of a recovery."""
        node, known = self._node, self._watches.all.get(record.flight.id)
        if known and (offset_m := known.implausible_offset_m) is not None:
            raise RefusedError(
                f"flight {record.flight.id} is not cleared: {altimeter.complaint(offset_m)}"
            )
        if record.flight.state == states.NONCONFORMING:
            watch, launch_us = self._watches.of(record), record.stated.legs.entry_us[0]
            if watch.seen_us and watch.conforming_since_us is None:
                raise RefusedError(
                    f"flight {record.flight.id} is off its reservation by its last position, or "
                    "silent; send one that conforms, divert it, or end it"
                )
            if node.clock() > launch_us and (watch.seen_us or record.flight.was_cleared):
                return await self._recover(record)
            if node.clock() > launch_us:  # it may be on its pad still
                rules = node.ledger.network.rules
                requests.require_clear_to_launch(record.stated, rules, node.clock())
            record = await self._recover(record)
        return await changes.clear_to_launch(node, record)

    async def _recover(self, record: Record) -> Record:
        node, watch = self._node, self._watches.of(record)
        was_conforming = watch.conforming_since_us is not None
        is_unheard_of = watch.slight_since_us is not None
        record = await changes.take_back_risk(node, record, is_unheard_of=is_unheard_of)
        if was_conforming and watch.conforming_since_us is None:
            raise RefusedError(f"flight {record.flight.id} has left its reservation again")
        watch.off_plan_since_us, watch.slight_since_us, watch.reported_us = 0, None, 0
        self._watches.store([record])
        notice = "back on its reservation" + (", which is blocked" if record.flight.hazards else "")
        state = states.BY_BOOKING_STATE[record.stated.state]
        return changes.set_locally(node, record.flight.id, state, notice)

    def lateness_us(self, record: Record) -> int:
        """How far behind its reservation it will be, once it is back on its route."""
        watch = self._watches.of(record)
        if watch.point is None:
            return watch.stored.late_us
        track, corridor = self._watches.path_of(record)
        nearest = corridor.nearest(watch.point)
        back_us = math.ceil(nearest.off_m / track.legs[nearest.leg].speed_mps * US_PER_S)
        return watch.seen_us - nearest.due_us + min(back_us, requests.MAX_HOLD_US)

    def last_seen(self, record: Record) -> tuple[Point | None, int]:
        """Where and when; the time is zero if it never was."""
        watch = self._watches.of(record)
        return watch.point, watch.seen_us

    async def _report(self, record: Record) -> Record:
        node, watch, now_us = self._node, self._watches.of(record), self._node.clock()
        found = self._watches.last_position(record, with_nearby=True)
        found.contingent = record.flight.state == states.CONTINGENT
        found.wants_new_version = record.flight.diversion_unknown
        is_known = record.stated.state in (BOOKING_STATE_AT_RISK, BOOKING_STATE_REVOKED)
        is_fresh = 0 <= now_us - watch.reported_us < _RENEW_BLOCK_US
        if is_known and is_fresh and _covers(watch.reported, found):
            return record
        try:
            record = await changes.ask_authority(node, record, found, ReportRiskResponse)
        except StaleVersionError:  # now refreshed; a warning must not wait for the next round
            fresh = node.store.get(record.flight.id)
            if fresh.stated.booked_revision != record.stated.booked_revision:
                return await self._report(fresh)
            record = await changes.ask_authority(node, fresh, found, ReportRiskResponse)
        watch.reported, watch.reported_us = found, now_us
        return record


def _place_m(node: Node, report: StreamTelemetryRequest) -> tuple[float, float]:
    given = report.HasField("latitude_deg"), report.HasField("longitude_deg")
    if not any(given):
        return report.east_m, report.north_m
    if not all(given) or (origin := node.ledger.network.origin) is None:
        raise InvalidInputError(
            "a position in degrees needs a latitude, a longitude and a network with an origin"
        )
    east_m, north_m = origin.to_metres(report.latitude_deg, report.longitude_deg)
    if (away_m := math.hypot(east_m, north_m)) > _MOST_FROM_ORIGIN_M:
        raise InvalidInputError(
            f"the position is {away_m / 1000:,.0f} km from the network; are its latitude and "
            "longitude swapped, or has the tracker no fix?"
        )
    return east_m, north_m


def _check_time(time_us: int, now_us: int) -> None:
    if time_us > now_us + MAX_POSITION_LEAD_US:
        raise InvalidInputError(
            f"the position is dated {(time_us - now_us) / US_PER_S:,.1f} s ahead of this node's "
            f"clock, which says {format_time(now_us)}; set the tracker's clock, or the node's"
        )
    if time_us < now_us - MAX_POSITION_AGE_US:
        raise InvalidInputError(
            f"a position must be from the last minute, not {format_time(time_us)}"
        )


def _was_aloft(record: Record, watch: Watch) -> bool:
    """Cleared to launch, or seen flying without clearance, and not seen to land."""
    legs = record.stated.legs
    has_left = record.flight.state == states.ACTIVATED or watch.seen_us > legs.entry_us[0]
    return has_left and 0 < watch.seen_us < legs.exit_us[-1]


def _covers(reported: ReportRiskRequest, found: ReportRiskRequest) -> bool:
    return (
        reported.from_leg <= found.from_leg
        and reported.contingent == found.contingent
        and reported.wants_new_version == found.wants_new_version
        and abs(reported.late_us - found.late_us) < _LATENESS_STEP_US
        and set(reported.nearby_lanes) >= set(found.nearby_lanes)
    )


def _require_may_have_left(stated: Reservation, now_us: int, action: str) -> None:
    """One that has been changed may have been put off without its operator hearing."""
    if stated.version <= 1:
        requests.require_launch_near(stated, now_us, action)
