"""Writing each flight's history. What is noted goes to the disk with the store's next save."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from airlane.v1.flight_pb2 import Flight
from airlane.v1.history_pb2 import FlightEvent
from airlane.v1.record_pb2 import RefusalReason
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.model.legs import Window
from airlane_core.record.facts import span_of
from airlane_node.storage.database import Database
from airlane_node.storage.journal import PUT, Journal
from airlane_node.uss.flights import tracks

# While the disk is full, so many statements wait in memory. They then go a few at a time.
_MOST_WAITING, _MOST_AT_ONCE = 200_000, 3_000
_ADD = "INSERT INTO events (flight_id, time_us, mark, flight, note) SELECT ?1, ?2, ?3, ?4, ?5"
_OWN = "FROM events WHERE flight_id = ?1"
_ADD_IF_CHANGED = (
    f"{_ADD} WHERE ?3 IS NOT (SELECT mark {_OWN} AND note IS NULL ORDER BY number DESC LIMIT 1)"
)
_ADD_IF_NEW = f"{_ADD} WHERE NOT EXISTS (SELECT 1 {_OWN} AND mark = ?3)"
_ADD_IF_KNOWN = f"{_ADD} WHERE EXISTS (SELECT 1 {_OWN})"
_COVER_TRACK = (
    "UPDATE journal SET length_us = max(length_us, coalesce((SELECT last_us FROM tracks WHERE"
    " flight_id = ?1 ORDER BY written_us DESC LIMIT 1) - start_us, 0))"
    " WHERE kind = 'flight' AND name = ?1"
)
_log = logging.getLogger(__name__)
Statement = tuple[str, Sequence[Any]]


def desired_us_of(flight: Flight) -> int:
    trip = flight.trip
    return trip.desired_us if trip.HasField("desired_us") else trip.window.start_us


def flight_span(flight: Flight, stated: Reservation) -> Window:
    desired_us = desired_us_of(flight)
    return span_of(stated) if stated.legs.lane else Window(desired_us, desired_us)


class History:
    def __init__(self, database: Database, clock: Callable[[], int]) -> None:
        self._database, self._clock = database, clock
        # Each flight under its id, for the time that it was in the air. Its content is its
        # RefusalReason as one byte, if it was refused.
        self.flights = Journal(database, "flight")
        self.tracks = tracks.TrackWriter()
        self.waiting: list[Statement] = []
        self._is_overflowing = False

    def _queue(self, sql: str, values: Sequence[Any]) -> None:
        is_full = len(self.waiting) >= _MOST_WAITING
        if is_full and not self._is_overflowing:
            _log.error("the history has a gap from now until it can be written again")
        self._is_overflowing = is_full
        if not is_full:
            self.waiting.append((sql, values))

    def note_change(self, flight: Flight, stated: Reservation) -> None:
        """A save that changes nothing of note, such as a hazard's next update, adds no event."""
        counts = flight.state, flight.version, flight.reason, stated.version
        choices = flight.trip.auto_amend, flight.trip.lost_link, flight.unreserved_legs.exit_us[-1:]
        mark = str((*counts, *choices, sorted({it.id for it in stated.hazards})))
        row = flight.id, self._clock(), mark, flight.SerializeToString(), None
        self._queue(_ADD_IF_CHANGED, row)
        self._queue(PUT, self.flights.row(flight.id, flight_span(flight, stated)))
        if flight.was_seen_aloft:
            self._queue(_COVER_TRACK, [flight.id])

    def note_booking(
        self, flight: Flight, note: FlightEvent, refusal: RefusalReason.ValueType | None = None
    ) -> None:
        """For a flight that has not been booked. A retry says nothing twice."""
        data = flight.SerializeToString(), note.SerializeToString()
        self._queue(_ADD_IF_NEW, (flight.id, self._clock(), f"{note.what} {note.why}", *data))
        span = flight_span(flight, Reservation())
        self._queue(PUT, self.flights.row(flight.id, span, bytes([refusal] if refusal else [])))

    def note_request(self, flight_id: str, note: FlightEvent) -> None:
        self._queue(_ADD_IF_KNOWN, (flight_id, self._clock(), None, None, note.SerializeToString()))
        self.take_track(flight_id)

    def take_track(self, flight_id: str) -> None:
        for row, is_overdue in self.tracks.take(flight_id, self._clock()):
            self._queue(tracks.INSERT, row)
            if is_overdue:
                self._queue(_COVER_TRACK, [flight_id])

    def take_tracks(self, *, all_of_them: bool = False) -> None:
        for flight_id in self.tracks.due(self._clock(), all_of_them=all_of_them):
            self.take_track(flight_id)

    def write_some(self) -> int:
        """In a transaction. Returns how many to drop from `waiting` once that has committed."""
        if self._database.has_met_damage:
            return len(self.waiting)
        for sql, values in (some := self.waiting[:_MOST_AT_ONCE]):
            self._database.rows(sql, values)
        return len(some)

    def forget(self, flight_id: str) -> None:
        for table in ("events", "tracks"):
            self._database.rows(f"DELETE FROM {table} WHERE flight_id = ?", [flight_id])
        self.flights.drop(flight_id)
