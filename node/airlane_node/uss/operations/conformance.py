"""Telemetry against reservations. Positions stay in memory; only lanes go to the authority."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane.v1.flight_service_pb2 import StreamTelemetryRequest, StreamTelemetryResponse
from airlane_client.encoding.wire import legs_from
from airlane_client.model.errors import InvalidInputError, RefusedError, StaleVersionError
from airlane_client.model.legs import US_PER_S
from airlane_client.model.times import format_time
from airlane_client.rpc.results import STATE_WORDS
from airlane_node.airspace.deviation import Corridor, LaneIndex
from airlane_node.airspace.network import MAX_COORDINATE_M, Point
from airlane_node.ledger import requests
from airlane_node.uss.flights import states, tracks
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import changes

MAX_POSITION_AGE_US = 60 * US_PER_S
MAX_SILENCE_US = 10 * US_PER_S
# So that an aircraft at the edge of its tolerance does not open and shut lanes by turns.
SETTLE_US = 3 * US_PER_S
_RENEW_BLOCK_US = 30 * US_PER_S
# Lanes are at risk within the separation of wherever the aircraft can get to in this time.
_STRAY_S = 2.0

_index_of = lru_cache(maxsize=2)(LaneIndex)


@dataclass(slots=True)
class _Watch:
    booked_revision: int
    corridor: Corridor
    point: Point | None = None
    time_us: int = 0
    heard_us: int = 0
    conforming_since_us: int | None = None
    off_plan_since_us: int | None = None
    reported_us: int = 0
    reported: set[str] = field(default_factory=set)


class Conformance:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._watches: dict[str, _Watch] = {}

    def _watch(self, record: Record) -> _Watch:
        stated, watch = record.stated, self._watches.get(record.flight.id)
        if watch is None or watch.booked_revision != stated.booked_revision:
            points = [junction.point for junction in tracks.junctions_of(self._node, record)]
            watch = _Watch(stated.booked_revision, Corridor(legs_from(stated.legs), points))
            self._watches[record.flight.id] = watch
        return watch

    def judge(self, report: StreamTelemetryRequest) -> StreamTelemetryResponse:
        """Waits for nothing, so that a slow authority never holds up other aircraft's verdicts."""
        node, now_us = self._node, self._node.clock()
        point = report.east_m, report.north_m, report.up_m
        if not all(abs(value_m) <= MAX_COORDINATE_M for value_m in point):
            raise InvalidInputError(f"a position must be finite and near the network, not {point}")
        if not -requests.PAST_GRACE_US <= now_us - report.time_us <= MAX_POSITION_AGE_US:
            raise InvalidInputError(
                f"a position must be from the last minute, not {format_time(report.time_us)}"
            )
        record = node.store.get(report.id)
        if (state := record.flight.state) not in (
            states.ACCEPTED,
            states.ACTIVATED,
            *states.OFF_PLAN,
        ):
            raise RefusedError(f"flight {report.id} is {STATE_WORDS[state]} and must not be flying")
        watch = self._watch(record)
        tolerance_us = math.floor(node.ledger.network.rules.tolerance_s * US_PER_S)
        deviation_m = watch.corridor.deviation_m(point, report.time_us, tolerance_us)
        separation_m = node.ledger.network.rules.separation_m
        conforming = deviation_m <= (node.settings.position_tolerance_m or separation_m / 5)
        if report.time_us >= watch.time_us:  # one that arrives out of order changes nothing
            watch.point, watch.time_us, watch.heard_us = point, report.time_us, now_us
            if not conforming:
                watch.conforming_since_us = None
                state = self._stray(record, f"it is {deviation_m:.1f} m from its reservation")
            elif watch.conforming_since_us is None:
                watch.conforming_since_us = report.time_us
        return StreamTelemetryResponse(
            id=report.id, conforming=conforming, deviation_m=deviation_m, state=state
        )

    def _stray(self, record: Record, why: str) -> states.State:
        if record.flight.state not in states.OFF_PLAN:
            requests.require_launch_near(record.stated, self._node.clock(), "off its plan")
            record = changes.set_locally(self._node, record.flight.id, states.NONCONFORMING, why)
        if not self._node.lock(record.flight.id).locked():
            self._node.spawn(self.tend(record.flight.id))
        return record.flight.state

    async def declare(self, record: Record, state: states.State, why: str) -> Record:
        """The operator's own word. The state holds even if the authority cannot yet be told."""
        states.check_transition(record.flight, state)
        requests.require_launch_near(record.stated, self._node.clock(), STATE_WORDS[state])
        self._watch(record).conforming_since_us = None
        return await self._report(changes.set_locally(self._node, record.flight.id, state, why))

    def check_silence(self) -> None:
        now_us = self._node.clock()
        for flight_id, watch in list(self._watches.items()):
            if now_us - watch.heard_us <= MAX_SILENCE_US:
                continue
            record = self._node.store.find(flight_id)
            state = record.flight.state if record else states.ENDED
            if state in states.OFF_PLAN:
                watch.conforming_since_us = None
            elif record and self._was_aloft(record, watch):
                watch.conforming_since_us = None
                self._stray(record, "its telemetry has stopped")
            else:
                del self._watches[flight_id]

    def _was_aloft(self, record: Record, watch: _Watch) -> bool:
        """Cleared to launch, or seen flying without clearance, and not seen to land."""
        state, legs = record.flight.state, record.stated.legs
        if watch.point is None or state not in (states.ACCEPTED, states.ACTIVATED):
            return False
        has_left = state == states.ACTIVATED or watch.time_us > legs.entry_us[0]
        return has_left and watch.time_us < legs.exit_us[-1]

    async def tend(self, flight_id: str) -> None:
        """Keep an off-plan flight's block true, and move it on when it recovers or cannot."""
        node = self._node
        async with node.lock(flight_id):
            record, now_us = node.store.get(flight_id), node.clock()
            if record.flight.state not in states.OFF_PLAN:
                return
            watch = self._watch(record)
            watch.off_plan_since_us = watch.off_plan_since_us or now_us
            if record.flight.state == states.NONCONFORMING:
                since_us = watch.conforming_since_us
                is_back = since_us is not None and watch.time_us - since_us >= SETTLE_US
                if is_back and now_us <= record.stated.legs.exit_us[-1]:
                    with suppress(RefusedError):  # then its block must still be kept up
                        await self._recover(record, watch)
                        return
                if now_us - watch.off_plan_since_us > states.MAX_NONCONFORMING_US:
                    why = "it has been off its reservation for over a minute"
                    record = changes.set_locally(node, flight_id, states.CONTINGENT, why)
            await self._report(record)

    async def _recover(self, record: Record, watch: _Watch) -> None:
        off_plan_since_us = watch.off_plan_since_us
        await self.restore(record)
        if watch.conforming_since_us is None:  # it strayed while the authority was being asked
            watch.off_plan_since_us = off_plan_since_us
            why = "it has left its reservation again"
            await self._report(
                changes.set_locally(self._node, record.flight.id, states.NONCONFORMING, why)
            )

    async def restore(self, record: Record) -> Record:
        record = await changes.activate(self._node, record)
        if watch := self._watches.get(record.flight.id):
            watch.off_plan_since_us, watch.reported_us, watch.reported = None, 0, set()
        return record

    async def _report(self, record: Record) -> Record:
        node, watch, now_us = self._node, self._watch(record), self._node.clock()
        network, stated = node.ledger.network, record.stated
        nearby = []
        if watch.point is not None:
            reach_m = network.rules.separation_m + _STRAY_S * max(stated.legs.speed_mps)
            nearby = _index_of(network).near(watch.point, reach_m, requests.MAX_NEARBY_LANES)
        from_leg = watch.corridor.first_leg_at_risk(watch.point, watch.time_us)
        lanes = {*stated.legs.lane[from_leg:], *nearby}
        if lanes <= watch.reported and now_us - watch.reported_us < _RENEW_BLOCK_US:
            return record
        request = ReportRiskRequest(from_leg=from_leg, nearby_lanes=nearby)
        try:
            record = await changes.ask_authority(node, record, "ReportRisk", request)
        except StaleVersionError:  # now refreshed; a warning must not wait for the next round
            record = node.store.get(record.flight.id)
            record = await changes.ask_authority(node, record, "ReportRisk", request)
        watch.reported_us = now_us
        watch.reported |= lanes
        return record
