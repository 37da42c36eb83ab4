"""The private flight store."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from airlane.v1.common_pb2 import Signed
from airlane.v1.flight_pb2 import Flight
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, Reservation
from airlane_client.encoding.wire import parse
from airlane_client.model.errors import NotFoundError, VerificationError
from airlane_client.model.times import HORIZON_US
from airlane_client.trust.reservation import HOLDING_STATES
from airlane_node.ledger.feed import Signal
from airlane_node.storage.database import Database, StorageError, marks, upsert
from airlane_node.uss.flights import asked, states
from airlane_node.uss.flights.asked import Asked

PAGE_FLIGHTS = 200
_MOST_READ_AHEAD = 900
_KEY_MARKS = 2**20
_SAVE = upsert(
    "flights",
    ["id"],
    [
        *("sequence", "state", "needs_work", "flexible", "revision", "launch_us"),
        *("keep_until_us", "key", "fingerprint", "flight", "asked"),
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

    @property
    def stated(self) -> Reservation:
        """What the authority last said of it, verified on arrival; empty if nothing yet."""
        return parse(Reservation, self.flight.reservation.payload)


def _needs_work(flight: Flight, stated: Reservation) -> bool:
    if flight.state == states.CANCELLED:  # given up here, and not yet at the authority
        return stated.state in HOLDING_STATES or stated.state == BOOKING_STATE_REVOKED
    return flight.state == states.QUEUED or flight.state in states.OFF_PLAN


def no_such_flight(flight_id: str) -> NotFoundError:
    return NotFoundError(f"there is no flight {flight_id!r:.70}")


class FlightStore:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.changed = Signal()
        self.sequence = int(database.meta("sequence") or 0)
        self._is_saving = False
        self._read_ahead: dict[str, Record | None] = {}
        self._kept_network = 0
        # A mark at each stored key's hash, so that a new key seldom needs a query.
        self._key_marks = bytearray(_KEY_MARKS)
        for (key,) in database.rows("SELECT key FROM flights"):
            self._key_marks[hash(key) % _KEY_MARKS] = 1

    @contextmanager
    def saving(self) -> Iterator[None]:
        """All that is saved inside is one transaction."""
        if self._is_saving:
            yield
            return
        before, self._is_saving = self.sequence, True
        try:
            with self.database.transaction():
                yield
                if self.sequence != before:
                    self.database.set_meta("sequence", self.sequence)
        except BaseException:
            self.sequence, self._kept_network = before, 0
            raise
        finally:
            self._is_saving = False
        self.changed.notify()

    @contextmanager
    def reading_ahead(self, flight_ids: Sequence[str]) -> Iterator[None]:
        """One query serves the first `find` of each."""
        ids = [it for it in flight_ids if it not in self._read_ahead][:_MOST_READ_AHEAD]
        if ids:
            found = {it.flight.id: it for it in self._where(f"id IN ({marks(ids)})", ids)}
            self._read_ahead |= {it: found.get(it) for it in ids}
        try:
            yield
        finally:
            for flight_id in ids:
                self._read_ahead.pop(flight_id, None)

    def keep_network(self, version: int, signed: Signed) -> None:
        if version != self._kept_network:
            if not self.database.rows("SELECT 1 FROM networks WHERE version = ?", [version]):
                self.database.rows("INSERT INTO networks VALUES (?, ?)", [version, signed.payload])
            self._kept_network = version

    def save(self, records: Iterable[Record], bookings_cursor: int | None = None) -> None:
        """All or none, with the place in the authority's stream that they bring the store to."""
        with self.saving():
            for record in records:
                self.sequence += 1
                self._key_marks[hash(record.key) % _KEY_MARKS] = 1
                self._read_ahead.pop(record.flight.id, None)
                self.database.rows(_SAVE, self._row(record, self.sequence))
            if bookings_cursor is not None:
                self.bookings_cursor = bookings_cursor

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
        ]

    def note_asked(self, flight_id: str, question: Asked) -> None:
        """Before it is sent. Watchers hear nothing, as the flight has not changed."""
        earlier = self._where("id = ?", [flight_id])[0].asked
        if (questions := asked.with_another(earlier, question)) != earlier:
            text = asked.to_text(questions)
            self.database.rows("UPDATE flights SET asked = ? WHERE id = ?", [text, flight_id])

    @property
    def bookings_cursor(self) -> int:
        return int(self.database.meta("bookings_cursor") or 0)

    @bookings_cursor.setter
    def bookings_cursor(self, revision: int) -> None:
        self.database.set_meta("bookings_cursor", revision)

    def _where(self, condition: str, values: Sequence[Any] = ()) -> list[Record]:
        rows = self.database.rows(
            f"SELECT flight, key, fingerprint, number, sequence, asked FROM flights "
            f"WHERE {condition}",
            values,
        )
        try:
            return [
                Record(parse(Flight, data), key, mark, number, sequence, asked.from_text(text))
                for data, key, mark, number, sequence, text in rows
            ]
        except VerificationError as error:
            raise StorageError(f"the database {self.database.name} is damaged") from error

    def find(self, flight_id: str) -> Record | None:
        if flight_id in self._read_ahead:
            return self._read_ahead.pop(flight_id)
        return next(iter(self._where("id = ?", [flight_id])), None)

    def get(self, flight_id: str) -> Record:
        record = self.find(flight_id)
        if record is None or record.flight.state == states.UNANSWERED:
            raise no_such_flight(flight_id)
        return record

    def with_key(self, key: str) -> list[Record]:
        if not self._key_marks[hash(key) % _KEY_MARKS]:
            return []
        return self._where("key = ? ORDER BY number", [key])

    def page(self, after_number: int, size: int, *, include_cancelled: bool) -> list[Record]:
        hidden = states.UNANSWERED if include_cancelled else states.CANCELLED
        return self._where(
            "number > ? AND state NOT IN (?, ?) ORDER BY number LIMIT ?",
            [after_number, states.UNANSWERED, hidden, size],
        )

    def changed_after(self, sequence: int) -> list[Record]:
        return self._where(
            "sequence > ? AND state <> ? ORDER BY sequence LIMIT ?",
            [sequence, states.UNANSWERED, PAGE_FLIGHTS],
        )

    def needing_work(self, *in_states: states.State) -> list[str]:
        rows = self.database.rows(
            "SELECT id, state FROM flights WHERE needs_work = 1 ORDER BY number"
        )
        return [flight_id for flight_id, state in rows if state in in_states]

    def flexible(self, after_us: int, before_us: int) -> list[Record]:
        return self._where(
            "flexible = 1 AND launch_us > ? AND launch_us < ?", [after_us, before_us]
        )

    def stated_after(self, revision: int) -> list[Record]:
        return self._where("revision > ? ORDER BY revision", [revision])

    def latest_reservation_after(self, revision: int) -> Signed | None:
        found = self._where("revision > ? ORDER BY revision DESC LIMIT 1", [revision])
        return found[0].flight.reservation if found else None

    def settle(self, flight_id: str) -> None:
        self.database.rows("UPDATE flights SET needs_work = 0 WHERE id = ?", [flight_id])

    def discard_unanswered(self, key: str) -> None:
        self.database.rows(
            "DELETE FROM flights WHERE key = ? AND state = ?", [key, states.UNANSWERED]
        )

    def forget_before(self, time_us: int) -> None:
        """One that was cleared and never ended is kept a month longer."""
        self.database.rows(
            "DELETE FROM flights WHERE keep_until_us < ? AND needs_work = 0"
            " AND (state <> ? OR keep_until_us < ?)",
            [time_us, states.ACTIVATED, time_us - HORIZON_US],
        )
