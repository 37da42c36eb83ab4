"""A flight's history, put together from its stored events and track."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise

from airlane.v1 import history_pb2 as pb
from airlane.v1 import record_pb2
from airlane.v1.flight_pb2 import FLIGHT_REASON_NO_SLOT, Flight
from airlane.v1.record_pb2 import FlightFacts
from airlane_core.encoding.wire import STATE_WORDS, parse
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import Window
from airlane_core.record import facts
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import marks
from airlane_node.storage.journal import Item
from airlane_node.uss.flights import states
from airlane_node.uss.flights.history import desired_us_of, flight_span
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import paths

# Of each flight: its latest changes, its latest requests, and the first day of its track.
MAX_EVENTS, MAX_TRACK_ROWS = 5_000, 17_280
_NOTHING = Record(Flight())


@dataclass
class Story:
    """One flight's events in order, and each state that it was stored in, with its time."""

    item: Item
    # As it last was, or as it was asked for.
    record: Record
    events: list[pb.FlightEvent]
    changes: list[tuple[int, Record]]

    @classmethod
    def read(cls, store: FlightStore, item: Item) -> "Story":
        story = cls(item, _NOTHING, [], [])
        sql = "SELECT number, time_us, flight, note FROM events WHERE flight_id = ?1 AND note IS {}"
        sql += " ORDER BY number DESC LIMIT ?2"
        kinds = (
            store.database.rows(sql.format(it), [item.name, MAX_EVENTS])
            for it in ("NULL", "NOT NULL")
        )
        for _, time_us, data, note in sorted(chain(*kinds)):
            record = Record(parse(Flight, data)) if data else None
            if note:
                event = parse(pb.FlightEvent, note)
            else:
                assert record
                event = _change(story.record if story.changes else _NOTHING, record)
                if not time_us:
                    time_us = record.flight.reservation.signed_us
                    event.why = f"as it was when the history began{event.why and '; '}{event.why}"
                story.changes.append((time_us, record))
            event.time_us = time_us
            story.events.append(event)
            if record and not (note and story.changes):
                story.record = record
        return story

    @property
    def facts(self) -> FlightFacts | None:
        """None for a request that was neither booked, queued nor refused."""
        flight, desired_us = self.record.flight, desired_us_of(self.record.flight)
        if not flight.HasField("reservation"):
            refusal = record_pb2.RefusalReason.ValueType(int.from_bytes(self.item.content))
            if flight.reason == FLIGHT_REASON_NO_SLOT:  # it was queued
                refusal = record_pb2.REFUSAL_REASON_NO_SLOT
            return facts.facts_of_request(desired_us, refusal) if refusal or self.changes else None
        found = facts.facts_of(self.record.stated)
        found.span.start_us, found.span.end_us = flight_span(flight, self.record.stated)
        versions = (it.stated for it in (_NOTHING, *(record for _, record in self.changes)))
        found.incident = any(facts.incident_step(*pair) for pair in pairwise(versions))
        return found


def _change(before: Record, after: Record) -> pb.FlightEvent:
    was, flight = before.flight, after.flight
    has_moved = after.stated.booked_revision != before.stated.booked_revision
    is_new_word = flight.reservation != was.reservation
    if has_moved and before.stated.legs.lane and flight.state in states.CLEARED:
        what = "amended" if after.stated.amendment.kind else "diverted"
    elif flight.unreserved_legs != was.unreserved_legs:
        what = "given a way down"
    elif flight.state != was.state:
        what = STATE_WORDS[flight.state]
    elif has_moved:
        what = "moved"
    elif {it.id for it in flight.hazards} - {it.id for it in was.hazards}:
        what = "warned"
    elif was.hazards and not flight.hazards:
        what = "warning lifted"
    else:
        what = "reissued" if is_new_word else "updated"
    return pb.FlightEvent(
        actor="authority" if is_new_word else "node",
        what=what,
        why=flight.notice if flight.notice != was.notice else "",
        state=flight.state,
        reason=flight.reason,
        reservation_version=after.stated.version,
    )


def summary_of(
    store: FlightStore, ledger: Ledger, story: Story, counted: FlightFacts
) -> pb.FlightHistory:
    flight, name = story.record.flight, ledger.of(story.record.stated.edition).network.site_name
    sql = "SELECT sum(tracked_us), sum(conforming_us) FROM tracks WHERE flight_id = ?"
    ((tracked_us, conforming_us),) = store.database.rows(sql, [flight.id])
    return pb.FlightHistory(
        id=flight.id,
        state=flight.state,
        operator=flight.trip.operator,
        aircraft=flight.trip.aircraft,
        purpose=flight.trip.purpose,
        from_site=name(flight.from_site_id),
        to_site=name(flight.to_site_id),
        stops=[name(it.place) for it in flight.trip.stops],
        desired_us=desired_us_of(flight),
        facts=counted,
        tracked_us=tracked_us,
        conforming_us=conforming_us,
        events=story.events,
    )


def add_reservations(history: pb.FlightHistory, story: Story) -> None:
    for signed in (record.flight.reservation for _, record in story.changes):
        if signed.payload and signed not in history.reservations[-1:]:
            history.reservations.append(signed)


def plans_of(store: FlightStore, ledger: Ledger, story: Story) -> Iterator[pb.PlannedPath]:
    """An ending that only cuts the legs short is no new plan."""
    shown = None
    for time_us, record in story.changes:
        is_own = record.flight.HasField("unreserved_legs")
        legs = record.flight.unreserved_legs if is_own else record.stated.legs
        if legs.lane and legs != shown and not (shown and record.flight.state == states.ENDED):
            shown = legs
            with suppress(RefusedError):  # its network was not kept
                east_m, north_m, heights_m = zip(
                    *paths.points_of(store, ledger, record, legs), strict=True
                )
                times_us = legs.entry_us[0], *legs.exit_us
                yield pb.PlannedPath(
                    since_us=time_us,
                    reservation_version=0 if is_own else record.stated.version,
                    path=pb.Path(
                        time_us=times_us, east_m=east_m, north_m=north_m, height_m=heights_m
                    ),
                )


def track_of(store: FlightStore, flight_id: str, period: Window) -> pb.Path:
    """In order of time, and with a position that was sent twice only once."""
    rows = store.database.rows(
        "SELECT path FROM tracks WHERE flight_id = ? AND last_us >= ? AND first_us <= ?"
        " ORDER BY written_us LIMIT ?",
        [flight_id, *period, MAX_TRACK_ROWS],
    )
    path = parse(pb.Path, b"".join(data for (data,) in rows))  # joined messages join their columns
    order = sorted({time_us: at for at, time_us in enumerate(path.time_us)}.items())
    if [at for _, at in order] == list(range(len(path.time_us))):
        return path
    return pb.Path(**{it.name: [values[at] for _, at in order] for it, values in path.ListFields()})


class TrackingTotals:
    def __init__(self) -> None:
        self._bands: dict[int, list[float]] = {}

    def add(self, store: FlightStore, flight_ids: Sequence[str]) -> None:
        for band, *sums in store.database.rows(
            "SELECT band, sum(tracked_us), sum(conforming_us), sum(horizontal_m2_us),"
            f" sum(vertical_m2_us) FROM tracks WHERE flight_id IN ({marks(flight_ids)})"
            " AND tracked_us > 0 GROUP BY band",
            flight_ids,
        ):
            so_far = self._bands.get(band, [0] * len(sums))
            self._bands[band] = [a + b for a, b in zip(so_far, sums, strict=True)]

    def response(self) -> pb.GetTrackingResponse:
        response = pb.GetTrackingResponse()
        for _, (tracked_us, conforming_us, horizontal, vertical) in sorted(self._bands.items()):
            response.tracked_us += int(tracked_us)
            response.conforming_us += int(conforming_us)
            response.errors.add(
                duration_us=int(tracked_us),
                horizontal_m=math.sqrt(horizontal / tracked_us),
                vertical_m=math.sqrt(vertical / tracked_us),
            )
        return response
