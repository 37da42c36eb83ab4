"""Booking new flights so that no crash, timeout or retry loses one or books it twice.

A request is stored before it is sent. If the answer is lost, the authority's stream of bookings
brings it later; if the request was lost, nothing is booked unless the client sends it again.
"""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, zip_longest

from airlane.v1 import record_pb2
from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest
from airlane.v1.flight_pb2 import (
    FLIGHT_REASON_AUTHORITY_AWAY,
    Flight,
    Trip,
)
from airlane.v1.flight_service_pb2 import ReserveRequest
from airlane.v1.history_pb2 import FlightEvent
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    KeyReusedError,
    LimitError,
    RefusedError,
    UnavailableError,
    VerificationError,
)
from airlane_core.trust.roots import framed
from airlane_node.airspace.network import Network
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.legacy.nodes import require_reads_connectors
from airlane_node.scheduling.energy import BEYOND_RANGE, ShortOfEnergyError
from airlane_node.storage.database import StorageError
from airlane_node.uss.flights import states
from airlane_node.uss.flights.asked import Asked, with_another
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import asking, planning
from airlane_node.uss.operations.fleet import Choice, Fleet
from airlane_node.uss.operations.reconciling import Reconciler, require_as_asked
from airlane_node.uss.operations.submitting import Submitter
from airlane_node.uss.operations.trading import Trader
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

MAX_KEY_CHARS = 200
MAX_QUEUED = 10_000
_QUEUED = Notice(
    FLIGHT_REASON_AUTHORITY_AWAY, "queued, not reserved: the authority cannot be reached"
)


@dataclass
class Reserver:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    reconciler: Reconciler
    submitter: Submitter
    trader: Trader
    fleet: Fleet
    clock: Clock

    async def reserve(
        self,
        request: ReserveRequest,
        actor: str,
        only_operator: str | None = None,
        new_ids: Sequence[str] = (),
    ) -> list[Record]:
        """`actor` is for the history. The flights get random ids, unless `new_ids` are given."""
        _check(request)
        if self.replica.revision:
            require_reads_connectors(self._edition_for(request).network, request.network_format)
        key, fingerprint = request.idempotency_key or secrets.token_hex(16), _fingerprint(request)
        typed_key = key
        if only_operator is not None:  # its keys are its own, so it cannot find or use up another's
            key = f"{only_operator}\n{key}"
        async with self.store.lock(f"key {key}"):
            earlier = self.store.with_key(key)
            if earlier and earlier[0].fingerprint != fingerprint:
                raise KeyReusedError(
                    f"the key {typed_key!r} was already used for a different request, for flight "
                    f"{earlier[0].flight.id}, which is unchanged"
                )
            if earlier and earlier[0].flight.state != states.UNANSWERED:
                return earlier
            ids = [record.flight.id for record in earlier]
            if ids and not request.queue:
                await self.reconciler.fetch(ids)
                # Read again in any case: the stream of bookings may have brought them meanwhile.
                found = self.store.with_key(key)
                if any(record.flight.state != states.UNANSWERED for record in found):
                    return found
            self.alarms.require_none_proven()
            network = (ledger := self._edition_for(request)).network
            trips = [
                planning.with_site_ids(network, self.fleet.equipped(it)) for it in request.trips
            ]
            new_ids = ids or new_ids or [secrets.token_hex(10) for _ in trips]
            records: list[Record] = []
            try:
                async with asking.naming_bad_stops(self.reconciler.authority, ledger, trips):
                    records = _new_records(network, trips, new_ids, key, fingerprint)
                    for record, given in zip(records, request.trips, strict=True):
                        self.fleet.notice_for(given).put_on(record.flight)
                    self._note(new_ids, trips, actor)
                    return await self.fleet.in_turn(
                        trips, ids, partial(self._book, request, records, earlier)
                    )
            except (RefusedError, LimitError) as error:
                self._note(new_ids, trips, actor, error, any(it.asked for it in records))
                with self.store.if_writable():
                    self.store.save_history()
                raise

    def _edition_for(self, request: ReserveRequest) -> Ledger:
        return asking.editions_for(self.replica.ledger, request.trips[0], self.clock())[0]

    def _note(
        self,
        ids: Sequence[str],
        trips: Sequence[Trip],
        actor: str,
        error: AirlaneError | None = None,
        was_sent: bool = False,
    ) -> None:
        for flight in map(_new_flight, ids, trips):
            if error and (known := self.store.find(flight.id)) and known.flight.state:
                continue  # an earlier attempt has booked it after all
            self.store.history.note_booking(flight, FlightEvent(actor=actor, what="asked to book"))
            if error:
                refuser = "authority" if was_sent else "node"
                note = FlightEvent(actor=refuser, what="refused", why=str(error))
                self.store.history.note_booking(
                    flight, note, reason := _reason_for(error, was_sent)
                )
                self.reconciler.metrics.note_refusal(reason)

    def adopt(self, request: ReserveRequest, record: Record) -> None:
        """Give a flight that was recovered from the authority the request that booked it."""
        record.key, record.fingerprint = request.idempotency_key, _fingerprint(request)
        record.flight.trip.CopyFrom(self.fleet.equipped(request.trips[0]))
        asking.set_timing(record.flight.trip, record.stated.timing)
        self.store.save([record])

    async def _book(
        self, request: ReserveRequest, records: list[Record], earlier: list[Record], choice: Choice
    ) -> list[Record]:
        key = records[0].key
        require_reads_connectors(choice.ledger.network, request.network_format)
        if earlier and (found := self.store.with_key(key))[0].flight.state != states.UNANSWERED:
            return found  # the answer came while it waited for its aircraft
        wanted, questions = self.slots_request(records, [it.flight.trip for it in records], choice)
        for record, before, question in zip_longest(records, earlier, questions):
            record.asked = with_another(before.asked if before else [], question)
        if earlier:  # at once, or it could overwrite an answer to the first attempt
            self.store.save(records)
        try:
            return await self.send(wanted, () if earlier else records, trade=request.trade)
        except StorageError:
            raise
        except UnavailableError:
            if request.queue:
                return self._queue(key)
            raise
        except AirlaneError:
            # A first attempt may yet arrive and need its record. A timetable must know of any copy.
            if not (earlier or records[0].flight.trip.timetable):
                self.store.discard_unanswered(key)
            raise

    def slots_request(
        self, records: Sequence[Record], trips: Sequence[Trip], choice: Choice
    ) -> tuple[AuthorityServiceReserveRequest, list[Asked]]:
        """`choice` comes from `Fleet.in_turn`."""
        ledger, now_us, ids = choice.ledger, self.clock(), [it.flight.id for it in records]
        trips = [asking.in_edition(ledger, trip) for trip in trips]
        asks = [asking.ask_for(ledger, trip, now_us) for trip in trips]
        slots = [
            asking.slot_request(ledger, flight_id, trip, ask, alone=len(records) == 1)
            for flight_id, (trip, ask) in zip(
                ids, self.fleet.fitted(trips, asks, ids, choice), strict=True
            )
        ]
        wanted = AuthorityServiceReserveRequest(
            slots=[slot for slot, _ in slots], known_revision=self.replica.known_revision
        )
        return wanted, [Asked.of(slot, plans) for slot, plans in slots]

    async def send(
        self,
        wanted: AuthorityServiceReserveRequest,
        unsaved: Sequence[Record] = (),
        *,
        trade: bool = False,
    ) -> list[Record]:
        ids = [slot.id for slot in wanted.slots]
        try:
            try:
                records = await self.submitter.submit(wanted, unsaved)
            except RefusedError:
                if not trade:
                    raise
                records = self.reconciler.absorb((await self.trader.ask(wanted)).reservations)
        except KeyReusedError:  # an earlier attempt got there first
            if found := await self.reconciler.fetch(ids):
                return list(map(require_as_asked, found))
            raise
        if [record.flight.id for record in records] != ids:
            raise VerificationError("the authority answered with reservations for other flights")
        return list(map(require_as_asked, records))

    def _queue(self, key: str) -> list[Record]:
        records = self.store.with_key(key)
        if records[0].flight.state == states.UNANSWERED:
            if len(self.store.needing_work(states.QUEUED)) + len(records) > MAX_QUEUED:
                raise LimitError(f"the queue is full: it holds at most {MAX_QUEUED:,} flights")
            for record in records:
                record.flight.state = states.after(record.flight.state, states.Event.QUEUE)
                record.flight.version = 1
                text = "; ".join(filter(None, (_QUEUED.text, record.flight.notice)))
                _QUEUED._replace(text=text).put_on(record.flight)
            self.store.save(records)
        return records


def _check(request: ReserveRequest) -> None:
    requests.check_count("trips", len(request.trips), requests.MAX_FLIGHTS_AT_ONCE)
    if len(request.idempotency_key) > MAX_KEY_CHARS:
        raise InvalidInputError(f"an idempotency key may have at most {MAX_KEY_CHARS} characters")
    if request.trade and (len(request.trips) > 1 or request.trips[0].priority):
        raise InvalidInputError("a trade is for one trip, without priority")


def _fingerprint(request: ReserveRequest) -> bytes:
    parts = [request.times_as_typed.encode()]
    for trip in request.trips:
        compared = Trip()
        compared.CopyFrom(trip)
        if request.times_as_typed:
            for name in ("window", "desired_us", "arrive_by_us"):
                compared.ClearField(name)
        parts.append(compared.SerializeToString(deterministic=True))
    return hashlib.sha256(framed(*parts)).digest()


def _reason_for(error: AirlaneError, was_sent: bool) -> record_pb2.RefusalReason.ValueType:
    if isinstance(error, LimitError):
        return record_pb2.REFUSAL_REASON_LIMIT
    if isinstance(error, ShortOfEnergyError) or BEYOND_RANGE in str(error):
        return record_pb2.REFUSAL_REASON_BATTERY
    if was_sent and not isinstance(error, asking.BadStopError):
        return record_pb2.REFUSAL_REASON_NO_SLOT
    return record_pb2.REFUSAL_REASON_NOT_PLANNED


def _new_flight(flight_id: str, trip: Trip) -> Flight:
    end_id = trip.end_site or trip.to_site
    return Flight(id=flight_id, trip=trip, from_site_id=trip.from_site, to_site_id=end_id)


def _new_records(
    network: Network, trips: Sequence[Trip], ids: Sequence[str], key: str, fingerprint: bytes
) -> list[Record]:
    flights = []
    for flight_id, trip in zip(ids, trips, strict=True):
        asking.aim_late(network, trip)
        flights.append(_new_flight(flight_id, trip))
    for before, after in pairwise(flights):
        if after.trip.HasField("turnaround_us"):
            before.next_id, after.previous_id = after.id, before.id
    return [Record(flight, key, fingerprint) for flight in flights]
