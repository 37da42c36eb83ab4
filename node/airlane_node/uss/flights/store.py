"""The private flight store."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from airlane.v1.common_pb2 import Signed
from airlane.v1.fleet_pb2 import Aircraft, TimetableStatus
from airlane.v1.flight_pb2 import Flight
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, Reservation
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import NotFoundError, VerificationError
from airlane_core.model.times import HORIZON_US, now_us
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.ledger.feed import Signal
from airlane_node.legacy.flights import with_reason
from airlane_node.storage.database import Database, Row, StorageError, marks, upsert
from airlane_node.uss.flights import asked, states
from airlane_node.uss.flights.asked import Asked
from airlane_node.uss.flights.history import History
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.registers import Register, key_of

PAGE_FLIGHTS = 200
MAX_AIRCRAFT, MAX_TIMETABLES = 10_000, 1_000
_MOST_READ_AHEAD, _MOST_REMEMBERED = 900, 5_000
_KEY_MARKS = 2**20
_log = logging.getLogger(__name__)
_COLUMNS = "flight, key, fingerprint, number, sequence, asked"
_SAVE = upsert(
    "flights",
    ["id"],
    [
        *("sequence", "state", "needs_work", "flexible", "revision", "launch_us"),
        *("keep_until_us", "key", "fingerprint", "flight", "asked", "aircraft"),
    ],
)


@dataclass(slots=True)
class Record:
    flight: Flight
    key: str = ""
    # Of the request that made it, to tell a retry from another use of the key.
    fingerprint: bytes = b""
    number: int = 0
    sequence: int = 0
    asked: list[Asked] = field(default_factory=list)
    _parsed: tuple[bytes, Reservation] | None = field(default=None, compare=False, repr=False)

    @property
    def stated(self) -> Reservation:
        """What the authority last said of it, verified on arrival; empty if nothing yet."""
        payload = self.flight.reservation.payload
        if self._parsed is None or self._parsed[0] != payload:
            self._parsed = payload, parse(Reservation, payload)
        return self._parsed[1]


def _needs_work(flight: Flight, stated: Reservation) -> bool:
    if flight.state == states.CANCELLED:  # given up here, and not yet at the authority
        return stated.state in HOLDING_STATES or stated.state == BOOKING_STATE_REVOKED
    if flight.state == states.ACTIVATED and any(it.HasField("meets") for it in stated.hazards):
        return True
    if flight.state == states.ACTIVATED and flight.HasField("amendment_offer"):
        return True
    return flight.state in (states.QUEUED, *states.OFF_PLAN) or flight.diversion_unknown


def no_such_flight(flight_id: str) -> NotFoundError:
    return NotFoundError(f"there is no flight {flight_id!r:.70}")


class FlightStore:
    def __init__(self, database: Database, clock: Callable[[], int] = now_us) -> None:
        self.database, self.history = database, History(database, clock)
        self.changed = Signal()
        self.sequence = int(database.meta("sequence") or 0)
        # After a failure, flights are saved without their history until that can be saved alone.
        self._has_room_for_history = True
        self._is_saving = False
        # Each id's row or none, as every position asks for its flight.
        self._remembered: dict[str, list[Row]] = {}
        self._kept_networks: set[int] = set()
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        # What `keep` could not write. It is read as if stored, and goes with the next save.
        self._backlog: dict[str, Record] = {}
        self._backlog_cursor: int | None = None
        # A mark at each stored key's hash, so that a new key seldom needs a query.
        self._key_marks = bytearray(_KEY_MARKS)
        for (key,) in database.rows("SELECT key FROM flights"):
            self._key_marks[hash(key) % _KEY_MARKS] = 1
        self.aircraft = Register(database, "aircraft", Aircraft, MAX_AIRCRAFT)
        self.timetables = Register(database, "timetables", TimetableStatus, MAX_TIMETABLES)

    def index_aircraft(self) -> None:
        """For the flights that an earlier release stored."""
        with self.database.transaction():
            flights = [record.flight for record in self._where("aircraft IS NULL")]
            rows = [[key_of(it.trip.operator, it.trip.aircraft), it.id] for it in flights]
            self.database.run_many("UPDATE flights SET aircraft = ? WHERE id = ?", rows)

    def lock(self, name: str) -> asyncio.Lock:
        """One change at a time to a flight, or under an idempotency key."""
        return self._locks.setdefault(name, asyncio.Lock())

    @contextmanager
    def saving(self) -> Iterator[None]:
        """All that is saved inside is one transaction."""
        if self._is_saving:
            yield
            return
        before, self._is_saving = self.sequence, True
        backlog, cursor = self._backlog, self._backlog_cursor
        noted_before = len(self.history.waiting)
        try:
            with self.database.transaction():
                self._backlog, self._backlog_cursor = {}, None
                for record in backlog.values():
                    self._write(record, record.sequence)
                if cursor is not None:
                    self.database.set_meta("bookings_cursor", cursor)
                yield
                if self.sequence != before or backlog:
                    self.database.set_meta("sequence", self.sequence)
                written = self.history.write_some() if self._has_room_for_history else 0
        except BaseException as error:
            self._has_room_for_history &= not isinstance(error, StorageError)
            del self.history.waiting[noted_before:]  # those changes did not happen
            self.sequence, self._kept_networks = before, set()
            self._remembered.clear()
            self._backlog, self._backlog_cursor = backlog, cursor
            raise
        finally:
            self._is_saving = False
        del self.history.waiting[:written]
        if self.sequence != before or backlog:
            self.changed.notify()

    @contextmanager
    def if_writable(self) -> Iterator[None]:
        """For a write whose failure must not keep a warning from going out."""
        try:
            yield
        except StorageError:
            if self._is_saving:
                raise

    def read_ahead(self, flight_ids: Sequence[str]) -> None:
        """One query serves the `find` of each."""
        if len(self._remembered) >= _MOST_REMEMBERED:
            self._remembered.clear()
        if ids := [it for it in flight_ids if it not in self._remembered][:_MOST_READ_AHEAD]:
            sql = f"SELECT id, {_COLUMNS} FROM flights WHERE id IN ({marks(ids)})"
            found = {row[0]: [row[1:]] for row in self.database.rows(sql, ids)}
            self._remembered |= {it: found.get(it, []) for it in ids}

    def keep_network(self, version: int, signed: Signed) -> None:
        if version not in self._kept_networks:
            if not self.database.rows("SELECT 1 FROM networks WHERE version = ?", [version]):
                self.database.rows("INSERT INTO networks VALUES (?, ?)", [version, signed.payload])
            self._kept_networks.add(version)

    def save(self, records: Iterable[Record], bookings_cursor: int | None = None) -> None:
        """All or none, with the place in the authority's stream that they bring the store to."""
        with self.saving():
            for record in records:
                self.sequence += 1
                self._write(record, self.sequence)
                self._note_change(record)
            if bookings_cursor is not None:
                self.database.set_meta("bookings_cursor", bookings_cursor)

    def keep(self, records: Sequence[Record], bookings_cursor: int | None = None) -> None:
        """Like `save`, but on a full disk they are kept in memory.

        Only for what the authority has or is about to be told, as a restart then brings it back.
        """
        try:
            self.save(records, bookings_cursor)
        except StorageError as error:
            if self._is_saving:
                raise
            if not self._backlog:
                _log.error("%s; keeping changes to flights in memory", error)
            for record in map(deepcopy, records):
                self.sequence = record.sequence = self.sequence + 1
                self._backlog[record.flight.id] = record
                self._note_change(record)
            if bookings_cursor is not None:
                self._backlog_cursor = bookings_cursor
            self.changed.notify()

    def _note_change(self, record: Record) -> None:
        if record.flight.state != states.UNANSWERED:
            self.history.note_change(record.flight, record.stated)

    def note(self, flight_id: str, notice: Notice, event: states.Event | None = None) -> Record:
        """For what the node decides alone. The authority is told later, if not by the caller."""
        record = self.get(flight_id)
        if event:
            state, action = states.step(record.flight, event)
            assert action is states.Action.STORE, "only the authority can do that"
            record.flight.version += state != record.flight.state
            record.flight.state = state
        notice.put_on(record.flight)
        if record.flight.state in states.MAY_FLY:
            self.keep([record])
        else:
            self.save([record])
        return record

    def save_backlog(self) -> None:
        if self._backlog or self._backlog_cursor is not None:
            self.save([])

    def save_history(self, *, all_tracks: bool = False) -> None:
        self.history.take_tracks(all_of_them=all_tracks)
        self._has_room_for_history = True
        if self.history.waiting:
            self.save([])

    def _write(self, record: Record, sequence: int) -> None:
        self._key_marks[hash(record.key) % _KEY_MARKS] = 1
        self._remembered.pop(record.flight.id, None)
        self.database.rows(_SAVE, self._row(record, sequence))

    def _row(self, record: Record, sequence: int) -> list[Any]:
        flight, stated = record.flight, record.stated
        entries_us, exits_us = stated.legs.entry_us, stated.legs.exit_us
        return [
            flight.id,
            sequence,
            flight.state,
            int(_needs_work(flight, stated)),
            int(flight.trip.flexible and flight.state == states.ACCEPTED),
            stated.revision,
            entries_us[0] if entries_us else 0,
            max(
                flight.trip.window.end_us,
                exits_us[-1] if exits_us else flight.reservation.signed_us,
            ),
            record.key,
            record.fingerprint,
            flight.SerializeToString(),
            asked.to_text(record.asked),
            key_of(flight.trip.operator, flight.trip.aircraft),
        ]

    def note_asked(self, flight_id: str, question: Asked) -> None:
        """Before it is sent. Watchers hear nothing, as the flight has not changed."""
        self.save_backlog()
        earlier = self._where("id = ?", [flight_id])[0].asked
        if (questions := asked.with_another(earlier, question)) != earlier:
            text = asked.to_text(questions)
            self._remembered.pop(flight_id, None)
            self.database.rows("UPDATE flights SET asked = ? WHERE id = ?", [text, flight_id])

    @property
    def bookings_cursor(self) -> int:
        if self._backlog_cursor is not None:
            return self._backlog_cursor
        return int(self.database.meta("bookings_cursor") or 0)

    def _where(self, condition: str, values: Sequence[Any] = ()) -> list[Record]:
        sql = f"SELECT {_COLUMNS} FROM flights WHERE {condition}"
        return self._records(self.database.rows(sql, values))

    def _records(self, rows: list[Row]) -> list[Record]:
        try:
            stored = [
                Record(
                    with_reason(parse(Flight, data)),
                    key,
                    mark,
                    number,
                    sequence,
                    asked.from_text(text),
                )
                for data, key, mark, number, sequence, text in rows
            ]
        except VerificationError as error:
            raise StorageError(f"the database {self.database.name} is damaged") from error
        return [self._unsaved(it.flight.id) or it for it in stored] if self._backlog else stored

    def _unsaved(self, flight_id: str) -> Record | None:
        return deepcopy(self._backlog.get(flight_id))

    def find(self, flight_id: str) -> Record | None:
        if flight_id in self._backlog:
            return self._unsaved(flight_id)
        if flight_id not in self._remembered:
            self.read_ahead([flight_id])
        if not (rows := self._remembered[flight_id]):  # a caller's id may be of any size
            del self._remembered[flight_id]
        return next(iter(self._records(rows)), None)

    def get(self, flight_id: str) -> Record:
        record = self.find(flight_id)
        if record is None or record.flight.state == states.UNANSWERED:
            raise no_such_flight(flight_id)
        return record

    def with_key(self, key: str) -> list[Record]:
        if not self._key_marks[hash(key) % _KEY_MARKS]:
            return []
        return self._where("key = ? ORDER BY number", [key])

    def with_key_prefix(self, prefix: str) -> list[Record]:
        return self._where("key >= ? AND key < ? ORDER BY number", [prefix, f"{prefix}\U0010ffff"])

    def of_aircraft(self, key: str) -> list[Record]:
        return self._where(
            "aircraft = ? AND aircraft <> '' AND state <> ?", [key, states.CANCELLED]
        )

    def page(self, after_number: int, size: int, *, include_cancelled: bool) -> list[Record]:
        hidden = states.UNANSWERED if include_cancelled else states.CANCELLED
        return self._where(
            "number > ? AND state NOT IN (?, ?) ORDER BY number LIMIT ?",
            [after_number, states.UNANSWERED, hidden, size],
        )

    def changed_after(self, sequence: int) -> list[Record]:
        found = self._where(
            "sequence > ? AND state <> ? ORDER BY sequence LIMIT ?",
            [sequence, states.UNANSWERED, PAGE_FLIGHTS + len(self._backlog)],
        )
        found = [it for it in found if it.flight.id not in self._backlog]
        found += (deepcopy(it) for it in self._backlog.values() if it.sequence > sequence)
        return sorted(found, key=lambda it: it.sequence)[:PAGE_FLIGHTS]

    def needing_work(self, *in_states: states.State) -> list[str]:
        rows = self.database.rows(
            "SELECT id, state FROM flights WHERE needs_work = 1 ORDER BY number"
        )
        rows = [row for row in rows if row[0] not in self._backlog]
        unsaved = (it.flight for it in self._backlog.values() if _needs_work(it.flight, it.stated))
        rows += ((flight.id, flight.state) for flight in unsaved)
        return [flight_id for flight_id, state in rows if state in in_states]

    def flexible(self, after_us: int, before_us: int) -> list[Record]:
        found = self._where(
            "flexible = 1 AND launch_us > ? AND launch_us < ?", [after_us, before_us]
        )
        return [it for it in found if it.flight.state == states.ACCEPTED]  # as the backlog has it

    def stated_after(self, revision: int) -> list[Record]:
        found = {it.flight.id: it for it in self._where("revision > ?", [revision])}
        found |= deepcopy(self._backlog)
        later = (it for it in found.values() if it.stated.revision > revision)
        return sorted(later, key=lambda it: it.stated.revision)

    def latest_reservation(self) -> Signed | None:
        found = self._where("revision > 0 ORDER BY revision DESC LIMIT 1", [])
        found += (it for it in self._backlog.values() if it.stated.revision)
        return max(found, key=lambda it: it.stated.revision).flight.reservation if found else None

    def settle(self, flight_id: str) -> None:
        self.database.rows("UPDATE flights SET needs_work = 0 WHERE id = ?", [flight_id])

    def discard_unanswered(self, key: str) -> None:
        self._remembered.clear()
        self.database.rows(
            "DELETE FROM flights WHERE key = ? AND state = ?", [key, states.UNANSWERED]
        )

    def forget_before(self, time_us: int) -> None:
        """One that was cleared and never ended is kept a month longer."""
        self._remembered.clear()
        self.database.rows(
            "DELETE FROM flights WHERE keep_until_us < ? AND needs_work = 0"
            " AND (state <> ? OR keep_until_us < ?)",
            [time_us, states.ACTIVATED, time_us - HORIZON_US],
        )
