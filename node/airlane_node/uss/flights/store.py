"""The private flight store."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from airlane.v1.flight_pb2 import Flight
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, Reservation
from airlane_client.encoding.wire import parse
from airlane_client.model.errors import NotFoundError, VerificationError
from airlane_client.trust.reservation import HOLDING_STATES
from airlane_node.ledger.feed import Signal
from airlane_node.storage.database import Database, StorageError, upsert
from airlane_node.uss.flights import states

PAGE_FLIGHTS = 200
_SAVE = upsert(
    "flights",
    ["id"],
    [
        *("sequence", "state", "needs_work", "flexible", "revision", "launch_us"),
        *("keep_until_us", "key", "fingerprint", "flight"),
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

    @property
    def stated(self) -> Reservation:
        """What the authority last said of it, verified on arrival; empty if nothing yet."""
        return parse(Reservation, self.flight.reservation.payload)


def _needs_work(flight: Flight, stated: Reservation) -> bool:
    if flight.state == states.CANCELLED:  # given up here, and not yet at the authority
        return stated.state in HOLDING_STATES or stated.state == BOOKING_STATE_REVOKED
    return flight.state == states.QUEUED or flight.state in states.OFF_PLAN


class FlightStore:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.changed = Signal()
        self.sequence = int(database.meta("sequence") or 0)

    def save(self, records: Iterable[Record], bookings_cursor: int | None = None) -> None:
        """All or none, with the place in the authority's stream that they bring the store to."""
        sequence = self.sequence
        with self.database.transaction():
            for record in records:
                sequence += 1
                self.database.rows(_SAVE, self._row(record, sequence))
            self.database.set_meta("sequence", sequence)
            if bookings_cursor is not None:
                self.bookings_cursor = bookings_cursor
        self.sequence = sequence
        self.changed.notify()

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
            max(flight.trip.window.end_us, exits_us[-1] if exits_us else 0),
            record.key,
            record.fingerprint,
            flight.SerializeToString(),
        ]

    @property
    def bookings_cursor(self) -> int:
        return int(self.database.meta("bookings_cursor") or 0)

    @bookings_cursor.setter
    def bookings_cursor(self, revision: int) -> None:
        self.database.set_meta("bookings_cursor", revision)

    def _where(self, condition: str, values: Sequence[Any] = ()) -> list[Record]:
        rows = self.database.rows(
            f"SELECT flight, key, fingerprint, number, sequence FROM flights WHERE {condition}",
            values,
        )
        try:
            return [Record(parse(Flight, data), *rest) for data, *rest in rows]
        except VerificationError as error:
            raise StorageError(f"the database {self.database.name} is damaged") from error

    def find(self, flight_id: str) -> Record | None:
        return next(iter(self._where("id = ?", [flight_id])), None)

    def get(self, flight_id: str) -> Record:
        record = self.find(flight_id)
        if record is None or record.flight.state == states.UNANSWERED:
            raise NotFoundError(f"there is no flight {flight_id!r:.70}")
        return record

    def with_key(self, key: str) -> list[Record]:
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

    def discard_unanswered(self, key: str) -> None:
        self.database.rows(
            "DELETE FROM flights WHERE key = ? AND state = ?", [key, states.UNANSWERED]
        )

    def forget_before(self, time_us: int) -> None:
        self.database.rows(
            "DELETE FROM flights WHERE keep_until_us < ? AND needs_work = 0", [time_us]
        )
