"""Metrics of flights, the same on both servers. They name no flight, operator or member."""

import prometheus_client as prometheus

from airlane.v1.record_pb2 import RefusalReason
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, Cause, Reservation
from airlane_core.encoding.wire import enum_words
from airlane_core.model.legs import US_PER_S
from airlane_core.record.facts import desired_us_of
from airlane_core.trust.reservation import AMENDMENT_WORDS, FLYING_STATES

_DELAY_BUCKETS_S = 1, 5, 15, 30, 60, 120, 300, 900, 3_600
_REASONS, _CAUSES = enum_words(RefusalReason), enum_words(Cause)
_KINDS = {**AMENDMENT_WORDS, 0: "diversion"}


def _counter(name: str, meaning: str, label: str, words: list[str]) -> prometheus.Counter:
    """Every label is there from the start, or a rate would miss its first event."""
    counter = prometheus.Counter(f"airlane_{name}", meaning, [label], registry=None)
    for word in words:
        counter.labels(word)
    return counter


class FlightMetrics:
    def __init__(self) -> None:
        self._booked = prometheus.Counter("airlane_flights_booked", "New bookings.", registry=None)
        self._refused = _counter(
            "flights_refused", "Flights refused.", "reason", [*_REASONS.values()][1:]
        )
        self._revoked = _counter(
            "flights_revoked", "Slots taken back.", "cause", [*_CAUSES.values()][1:]
        )
        self._amended = _counter("amendments", "New paths in flight.", "kind", [*_KINDS.values()])
        self._delay = prometheus.Histogram(
            "airlane_launch_delay_seconds",
            "From the desired launch to the booked one, early or late.",
            buckets=_DELAY_BUCKETS_S,
            registry=None,
        )
        self.airborne, self.nonconforming = (
            prometheus.Gauge(f"airlane_flights_{name}", meaning, registry=None)
            for name, meaning in (
                ("airborne", "Cleared flights between launch and landing."),
                ("nonconforming", "Flights that are nonconforming or contingent."),
            )
        )

    @property
    def collectors(self) -> list[prometheus.registry.Collector]:
        counts = self._booked, self._refused, self._revoked, self._amended
        return [*counts, self._delay, self.airborne, self.nonconforming]

    def note_change(self, before: Reservation, after: Reservation) -> None:
        """`before` is empty for a new booking."""
        if not before.version:
            self._booked.inc()
            if after.legs.entry_us and after.HasField("timing"):
                self._delay.observe(
                    abs(after.legs.entry_us[0] - desired_us_of(after.timing)) / US_PER_S
                )
        elif after.state == BOOKING_STATE_REVOKED != before.state:
            self._revoked.labels(_CAUSES.get(after.cause, "unknown")).inc()
        elif after.state in FLYING_STATES and after.booked_revision != before.booked_revision:
            self._amended.labels(_KINDS.get(after.amendment.kind, "unknown")).inc()

    def note_refusal(self, reason: RefusalReason.ValueType, flights: int = 1) -> None:
        self._refused.labels(_REASONS[reason]).inc(flights)


def is_airborne(stated: Reservation, now_us: int) -> bool:
    legs = stated.legs
    return stated.state in FLYING_STATES and legs.entry_us[0] <= now_us <= legs.exit_us[-1]
