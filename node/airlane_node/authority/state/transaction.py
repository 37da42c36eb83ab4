"""One transaction, and the reservations that it signs.

An operation checks all that can fail first, and only then calls the methods that change things.
One that changes no booking takes only the `entry`, and one that only reads takes the `ledger`.
That is seen from the edition in force, until the operation turns to a booking's or a request's.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from airlane.v1 import log_pb2
from airlane.v1.reservation_pb2 import (
    BOOKING_STATE_ACTIVE,
    BOOKING_STATE_AT_RISK,
    BOOKING_STATE_BOOKED,
    BOOKING_STATE_ENDED,
    BOOKING_STATE_REVOKED,
    CAUSE_UNSPECIFIED,
    Amendment,
    BookingState,
    Cause,
    Reservation,
)
from airlane_core.encoding.wire import records_from, way_columns
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.airspace.network import Network
from airlane_node.authority.state.booking_store import Booking, BookingStore
from airlane_node.authority.state.budgets import Budgets
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.authority.state.estates import Estates
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import LegRow


class Transaction:
    def __init__(self, entry: EntryDraft, bookings: BookingStore, estates: Estates) -> None:
        self.entry, self.bookings, self.estates = entry, bookings, estates
        self.log, self.database, self.now_us = entry.log, entry.log.database, entry.now_us
        self._budgets: dict[int, Budgets] = {}
        self.turn_to(None)

    def turn_to(self, edition: int | None, *about_us: int) -> Ledger:
        """`about_us` are the launch times in question, if they are not now."""
        self.entry.ledger = self.entry.ledger.of(edition)
        self._about_us = about_us or (self.now_us,)
        return self.entry.ledger

    @property
    def ledger(self) -> Ledger:
        return self.entry.ledger

    def network_for(self, uss: str) -> Network:
        """With the owned sites that this USS may use."""
        return self.estates.network_for(self.ledger.network, uss)

    @property
    def budgets(self) -> Budgets:
        return self._budgets_under(self.ledger, *self._about_us)

    def budgets_of(self, booking: Booking) -> Budgets:
        return self._budgets_under(self.ledger.of(booking.edition), booking.launch_us)

    def _budgets_under(self, ledger: Ledger, *about_us: int) -> Budgets:
        terms = ledger.probing_terms(min(about_us), max(about_us))
        if terms.edition not in self._budgets:
            self._budgets[terms.edition] = Budgets(self.database, terms, self.now_us)
        return self._budgets[terms.edition]

    def book(self, stated: Reservation, slot: Slot, keep_until_us: int, request: bytes) -> Booking:
        """Issue a booking's first version. `stated` has its id, USS, priority and timing."""
        plan, legs = slot.plan, stated.legs
        times_us = [slot.launch_us + offset_us for offset_us in plan.offsets_us]
        columns = plan.lanes, times_us[:-1], times_us[1:], plan.speeds_mps
        has_connectors = self.ledger.network.chart or plan.stays
        lanes, ends_m = way_columns(plan.lanes) if has_connectors else (plan.lanes, ())
        legs.lane.extend(lanes)
        legs.connector_ends_m.extend(ends_m)
        legs.entry_us.extend(columns[1])
        legs.exit_us.extend(columns[2])
        legs.speed_mps.extend(plan.speeds_mps)
        stated.version, stated.state = 1, BOOKING_STATE_BOOKED
        stated.edition, stated.network_version = self.ledger.edition, self.ledger.network.version
        self.entry.exchange(stated, [], rows := list(zip(*columns, strict=True)))
        stated.revision = stated.booked_revision = self.entry.revision
        self.entry.commit_to(stated)
        published = self.entry.exchange_stand_ins(b"", stated.edition, rows)
        booking = Booking(stated, self.entry.sign(stated), keep_until_us, request, b"", published)
        self.bookings.save(booking)
        self.budgets_of(booking).hold(booking)
        self.bookings.archive.metrics.note_change(Reservation(), stated)
        return booking

    def restate(
        self,
        booking: Booking,
        state: BookingState.ValueType,
        *,
        legs: Sequence[LegRow] | None = None,
        cause: Cause.ValueType = CAUSE_UNSPECIFIED,
        request: bytes = b"",
        is_on_pad: bool = False,
        amendment: Amendment | None = None,
        edition: int | None = None,
    ) -> Booking:
        """Issue the booking's next version, and make the schedule match it.

        `edition` is that of its new legs, if they are in another.
        """
        before, old = booking.stated, booking.held_legs
        ledger = self.ledger.of(before.edition if edition is None else edition)
        stated = Reservation(
            id=before.id,
            uss=before.uss,
            version=before.version + 1,
            state=state,
            legs=before.legs if legs is None else records_from(legs),
            network_version=before.network_version,
            booked_revision=before.booked_revision,
            priority=before.priority,
            cause=cause,
            hazards=before.hazards,
            timing=before.timing if before.HasField("timing") else None,
            was_cleared=before.was_cleared or BOOKING_STATE_ACTIVE in (before.state, state),
            off_plan=before.off_plan and state in (BOOKING_STATE_AT_RISK, BOOKING_STATE_REVOKED),
            contingent=before.contingent,
            salt=before.salt,
            withdrawn_launch_us=before.withdrawn_launch_us,
            lost_link=before.lost_link,
            amendment=amendment,
            edition=ledger.edition,
        )
        if before.HasField("amendment") and (legs is None or state == BOOKING_STATE_ENDED):
            stated.amendment.CopyFrom(before.amendment)
        if is_on_pad:
            stated.was_cleared = stated.off_plan = stated.contingent = False
            stated.withdrawn_launch_us = booking.first_launch_us
        self.budgets_of(booking).follow(booking, replace(booking, stated=stated))
        published = booking.published
        if state == BOOKING_STATE_ENDED:
            records_for = ledger.schedule.records_for
            kept = set(records_for(old[: len(stated.legs.lane)]))
            self.entry.exchange(stated, [it for it in records_for(old) if it not in kept], [])
            if not (ledger.disclosure.publishes_legs or self.entry.is_needed):
                return self._issue_unlogged(replace(booking, last_request=request), stated)
        elif legs is not None or state not in HOLDING_STATES:
            if stated.edition != before.edition:
                self.entry.exchange(before, old, [])
                old, stated.salt = [], b""
            published = self.entry.exchange_stand_ins(published, stated.edition, legs or [])
            self.entry.exchange(stated, old, legs or [])
            del stated.hazards[:]
            if legs:
                stated.booked_revision = self.entry.revision
                stated.network_version = ledger.network.version
                self.entry.commit_to(stated)
        return self._issue(replace(booking, last_request=request, published=published), stated)

    def warn(self, booking: Booking, hazards: Iterable[log_pb2.Block]) -> Booking:
        """The version stays, so that a warning never gets in the way of its operator's answer."""
        stated = Reservation()
        stated.CopyFrom(booking.stated)
        del stated.hazards[:]
        stated.hazards.extend(hazards)
        return self._issue(booking, stated)

    def _issue(self, booking: Booking, stated: Reservation) -> Booking:
        stated.revision = self.entry.revision
        self.entry.is_needed = True
        return self._sign_and_save(booking, stated)

    def _issue_unlogged(self, booking: Booking, stated: Reservation) -> Booking:
        """An entry dated just after a landing would tell a flight's true route from its decoys."""
        stated.revision = booking.stated.revision
        return self._sign_and_save(booking, stated)

    def _sign_and_save(self, booking: Booking, stated: Reservation) -> Booking:
        self.bookings.archive.note_change(booking.signed, stated, self.now_us)
        booking = replace(booking, stated=stated, signed=self.entry.sign(stated))
        self.bookings.save(booking)
        return booking
