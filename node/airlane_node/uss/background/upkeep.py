"""Work that a node does unasked: queued flights, revoked flights, and flights off their plan."""

import asyncio

from airlane.v1.authority_pb2 import (
    AuthorityServiceCancelRequest,
    AuthorityServiceCancelResponse,
    EndRequest,
    EndResponse,
)
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED
from airlane_core.model.clock import MAX_SKEW_US
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    NotAllowedError,
    NotFoundError,
    RefusedError,
)
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.ledger import requests
from airlane_node.storage.stalls import guarded
from airlane_node.transport.process import logged
from airlane_node.uss.flights import states
from airlane_node.uss.flights.asked import Asked
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import changes, planning, reconciling, reserving, tracks
from airlane_node.uss.operations.conformance import Conformance

# After these, asking again would get the same answer.
_FINAL = RefusedError, InvalidInputError, NotFoundError, NotAllowedError
_AT_ONCE = 16
_REPLAN_EVERY_US = 10 * US_PER_S


class Upkeep:
    def __init__(self, node: Node, conformance: Conformance) -> None:
        self._node, self._conformance = node, conformance
        self._network_version = 0
        # For each flight that got no slot: when to try again, and the blocks then lifted.
        self._waiting: dict[str, tuple[int, int]] = {}

    def tend_aircraft(self) -> None:
        """Apart from the queue, so that a long queue never delays a warning."""
        self._conformance.check_silence()
        for flight_id in self._node.store.needing_work(*states.MAY_FLY):
            if not self._node.lock(flight_id).locked():
                self._node.spawn(self._conformance.tend(flight_id))

    async def work_queue(self) -> None:
        node = self._node
        # By a clock that is wrong, a flight would be given up while its window is still open.
        if not node.connected or abs(node.clock() - node.replica.vouched_us) > 2 * MAX_SKEW_US:
            return
        queued = node.store.needing_work(states.QUEUED)
        self._waiting = {name: self._waiting[name] for name in queued if name in self._waiting}
        due = [*node.store.needing_work(states.CANCELLED), *filter(self._is_due, queued)]
        waiting = iter(due)

        async def worker() -> None:
            for flight_id in waiting:
                await logged(self._settle(flight_id))

        await asyncio.gather(*(guarded(worker()) for _ in range(min(len(due), _AT_ONCE))))

    async def _settle(self, flight_id: str) -> None:
        node = self._node
        async with node.lock(flight_id):
            record = node.store.get(flight_id)
            if record.flight.state == states.CANCELLED:
                await self._release(record)
            elif record.flight.state == states.QUEUED and not node.alarms.proven:
                if record.flight.HasField("reservation"):
                    await self._replan(record)
                else:
                    await self._book_queued(record.key)

    async def _release(self, record: Record) -> None:
        """The node gave it up, perhaps before a late answer said that it had been booked."""
        stated = record.stated
        if stated.state not in (BOOKING_STATE_REVOKED, *HOLDING_STATES):
            return
        node = self._node
        try:
            if stated.state == BOOKING_STATE_REVOKED or stated.legs.entry_us[0] > node.clock():
                await changes.ask_authority(
                    node, record, AuthorityServiceCancelRequest(), AuthorityServiceCancelResponse
                )
            else:
                await changes.ask_authority(node, record, EndRequest(), EndResponse)
        except NotFoundError:  # past the authority's retention
            node.store.settle(record.flight.id)

    async def _replan(self, record: Record) -> None:
        """It waits in the queue until its window closes, for a block to lift or a slot to free."""
        node, flight = self._node, record.flight
        await node.replica.reach(record.stated.revision, 1.0)  # to know what to route around
        now_us, lifted = node.clock(), node.ledger.blocks_lifted
        revoked = reconciling.why_revoked(record.stated)
        try:
            trip = planning.from_now_on(changes.trip_of(record), now_us + requests.NOTICE_US)
            before = node.store.find(flight.previous_id)
            if before and before.flight.state == states.QUEUED:
                return  # the flight out chooses first
            try:
                await changes.move(node, record, trip)
            except (RefusedError, LimitError) as refusal:
                retry_us = min(now_us + _REPLAN_EVERY_US, trip.window.end_us)
                self._waiting[flight.id] = retry_us, lifted
                self._tell(flight.id, f"{revoked}, and waiting for a slot: {refusal}")
        except _FINAL as error:
            await reconciling.fetch(node, [flight.id])  # a restored store may be behind
            if node.store.get(flight.id).stated.version == record.stated.version:
                self._give_up([record], f"{revoked}, and could not be replanned: {error}")
                self._tell_neighbours(record)

    def _is_due(self, flight_id: str) -> bool:
        retry_us, lifted = self._waiting.get(flight_id, (0, 0))
        is_waiting = 0 < retry_us - self._node.clock() <= _REPLAN_EVERY_US
        return not is_waiting or lifted != self._node.ledger.blocks_lifted

    def _tell(self, flight_id: str, notice: str) -> None:
        flight = self._node.store.get(flight_id).flight
        if flight.state == states.QUEUED and "waiting for a slot" not in flight.notice:
            changes.set_locally(self._node, flight_id, states.QUEUED, notice)

    def _tell_neighbours(self, lost: Record) -> None:
        """They keep their slots: only their operator knows whether they are still of use."""
        notice = f"flight {lost.flight.id}, which was booked with it, has been cancelled"
        for flight_id in (lost.flight.previous_id, lost.flight.next_id):
            other = self._node.store.find(flight_id)
            if other and other.flight.state in (states.ACCEPTED, states.ACTIVATED):
                changes.set_locally(self._node, flight_id, other.flight.state, notice)

    async def _book_queued(self, key: str) -> None:
        node = self._node
        async with node.lock(f"key {key}"):
            records = node.store.with_key(key)
            if any(record.flight.state != states.QUEUED for record in records):
                return
            if await reconciling.fetch(node, [record.flight.id for record in records]):
                return
            now_us, lifted = node.clock(), node.ledger.blocks_lifted
            try:
                trips = [planning.from_now_on(record.flight.trip, now_us) for record in records]
                wanted = reserving.slots_request(node, records, trips)
                for slot in wanted.slots:
                    node.store.note_asked(slot.id, Asked.of(node.ledger.network, slot))
                await reserving.send(node, wanted)
            except LimitError:
                for record in records:
                    self._waiting[record.flight.id] = now_us + _REPLAN_EVERY_US, lifted
            except _FINAL as error:
                self._give_up(records, f"it was queued and could not be booked: {error}")

    def _give_up(self, records: list[Record], notice: str) -> None:
        for record in records:
            if self._node.store.get(record.flight.id).flight.state == states.QUEUED:
                changes.set_locally(self._node, record.flight.id, states.CANCELLED, notice)

    def remember_network(self) -> None:
        ledger = self._node.ledger
        if self._node.replica.revision and ledger.network.version != self._network_version:
            tracks.remember_network(self._node)
            planning.atlas_of(ledger.network)  # now, so that no request has to wait for it
            self._network_version = ledger.network.version

    def forget_old_flights(self) -> None:
        node = self._node
        past_us = node.clock.forgettable_us(node.replica.vouched_us, node.settings.retention_s)
        node.store.forget_before(past_us)
