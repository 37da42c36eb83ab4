"""One transaction's changes, gathered into log entries.

An operation checks all that can fail first, and only then calls the methods that change things.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from airlane.v1 import log_pb2
from airlane.v1.common_pb2 import Signed
from airlane.v1.reservation_pb2 import (
    BOOKING_STATE_ACTIVE,
    BOOKING_STATE_AT_RISK,
    BOOKING_STATE_BOOKED,
    BOOKING_STATE_ENDED,
    BOOKING_STATE_REVOKED,
    CAUSE_UNSPECIFIED,
    BookingState,
    Cause,
    Reservation,
)
from airlane_core.encoding.wire import FederationSettings, legs_from, parse, records_from
from airlane_core.model.legs import Leg
from airlane_core.trust.claims import tip_after
from airlane_core.trust.holders import holder_marks
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_core.trust.roots import NETWORK_2_SETTINGS_TAG
from airlane_node.airspace.network import Network
from airlane_node.authority.state.booking_store import Booking, BookingStore
from airlane_node.authority.state.budgets import Budgets, draw_grids
from airlane_node.disclosure.blurring import cover
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.network_wire import network_message
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import LegRow


def change_of(removed: Sequence[LegRow], added: Sequence[LegRow]) -> log_pb2.LogEntry:
    """Sorted by lane, so that nothing in their order follows a route."""
    return log_pb2.LogEntry(
        removed=records_from(sorted(removed)) if removed else None,
        added=records_from(sorted(added)) if added else None,
    )


class Transaction:
    def __init__(
        self, ledger: Ledger, log: LogStore, bookings: BookingStore, signer: Signer, now_us: int
    ) -> None:
        self.ledger, self.log, self.bookings, self.now_us = ledger, log, bookings, now_us
        self.database = log.database
        self._signer = signer
        self._start_entry()

    def _start_entry(self) -> None:
        self._entry = log_pb2.LogEntry()
        self._removed: list[LegRow] = []
        self._added: list[LegRow] = []
        self._holders: list[bytes] = []
        self._uncovered: list[Leg] = []
        self._covered: list[Leg] = []
        self._changed = False

    @property
    def revision(self) -> int:
        """The revision of the entry being gathered."""
        return self.ledger.tip.revision + 1

    @property
    def key_id(self) -> str:
        return self._signer.key_id

    @cached_property
    def budgets(self) -> Budgets:
        return Budgets(self.database, self.ledger.settings, self.now_us)

    def sign(self, statement: Reservation | log_pb2.Snapshot) -> Signed:
        return self._signer.sign(statement, self.now_us)

    def found(self, settings: FederationSettings, network: Network) -> None:
        tag = NETWORK_2_SETTINGS_TAG if network.aircraft else ""
        self._entry.charter.CopyFrom(self._signer.sign(settings, self.now_us, tag))
        self.ledger.settings = settings
        draw_grids(self.database)
        self.set_network(network)

    def book(self, stated: Reservation, slot: Slot, keep_until_us: int, request: bytes) -> Booking:
        """Issue a booking's first version. `stated` has its id, USS, priority and timing."""
        plan, legs = slot.plan, stated.legs
        times_us = [slot.launch_us + offset_us for offset_us in plan.offsets_us]
        columns = plan.lanes, times_us[:-1], times_us[1:], plan.speeds_mps
        legs.lane.extend(plan.lanes)
        legs.entry_us.extend(columns[1])
        legs.exit_us.extend(columns[2])
        legs.speed_mps.extend(plan.speeds_mps)
        stated.version, stated.state = 1, BOOKING_STATE_BOOKED
        stated.revision = stated.booked_revision = self.revision
        stated.network_version = self.ledger.network.version
        self._exchange(stated, [], rows := list(zip(*columns, strict=True)))
        published = self._republish(b"", rows)
        booking = Booking(stated, self.sign(stated), keep_until_us, request, b"", published)
        self.bookings.save(booking)
        self.budgets.hold(booking)
        self._changed = True
        return booking

    def restate(
        self,
        booking: Booking,
        state: BookingState.ValueType,
        *,
        legs: Sequence[LegRow] | None = None,
        cause: Cause.ValueType = CAUSE_UNSPECIFIED,
        request: bytes = b"",
    ) -> Booking:
        """Issue the booking's next version, and make the schedule match it."""
        before, old = booking.stated, booking.held_legs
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
        )
        self.budgets.follow(booking, replace(booking, stated=stated))
        published = booking.published
        if state == BOOKING_STATE_ENDED:
            self._exchange(stated, old[len(stated.legs.lane) :], [])
            if not (self.ledger.is_open or self._removed or self._changed):
                return self._issue_unlogged(replace(booking, last_request=request), stated)
        elif legs is not None or state not in HOLDING_STATES:
            self._exchange(stated, old, legs or [])
            published = self._republish(published, legs or [])
            del stated.hazards[:]
            if legs:
                stated.booked_revision = self.revision
                stated.network_version = self.ledger.network.version
        return self._issue(replace(booking, last_request=request, published=published), stated)

    def warn(self, booking: Booking, hazards: Iterable[log_pb2.Block]) -> Booking:
        """The version stays, so that a warning never gets in the way of its operator's answer."""
        stated = Reservation()
        stated.CopyFrom(booking.stated)
        del stated.hazards[:]
        stated.hazards.extend(hazards)
        return self._issue(booking, stated)

    def _issue(self, booking: Booking, stated: Reservation) -> Booking:
        stated.revision = self.revision
        booking = replace(booking, stated=stated, signed=self.sign(stated))
        self.bookings.save(booking)
        self._changed = True
        return booking

    def _issue_unlogged(self, booking: Booking, stated: Reservation) -> Booking:
        """An entry dated just after a landing would tell a flight's true route from its decoys."""
        stated.revision = booking.stated.revision
        booking = replace(booking, stated=stated, signed=self.sign(stated))
        self.bookings.save(booking)
        return booking

    def _exchange(self, stated: Reservation, old: Sequence[LegRow], new: Sequence[LegRow]) -> None:
        self.ledger.schedule.remove(old)
        self.ledger.schedule.add(new)
        self._removed += old
        self._added += new
        if self.ledger.is_open:
            self._holders += holder_marks(stated, len(new))

    def _republish(self, published: bytes, legs: Sequence[LegRow]) -> bytes:
        """In a blurred federation, swap the records that stand for a booking."""
        if self.ledger.settings.privacy != log_pb2.PRIVACY_BLURRED:
            return b""
        blur = self.ledger.settings.blur
        records = []
        if legs:
            records = cover(
                self.ledger.network,
                [Leg(*leg) for leg in legs],
                grid_us=blur.grid_us,
                decoys=blur.decoys,
            )
        self._uncovered += legs_from(parse(log_pb2.LogEntry, published).added)
        self._covered += records
        self._changed = True
        return change_of([], records).SerializeToString()

    def publish(self, removed: Sequence[LegRow], added: Sequence[LegRow]) -> None:
        self._entry.MergeFrom(change_of(removed, added))
        self._changed = True

    def impose(self, block: log_pb2.Block) -> None:
        self.ledger.impose_blocks([block])
        self._entry.blocks_added.append(block)
        self._changed = True

    def lift(self, block_id: str) -> None:
        if block_id in self.ledger.blocks:
            self.ledger.lift_block(block_id)
            self._entry.blocks_removed.append(block_id)
            self._changed = True

    def set_members(self, members: log_pb2.Members) -> None:
        self.ledger.use_members(members)
        self._entry.members.CopyFrom(members)
        self._changed = True

    def set_network(self, network: Network) -> None:
        signed = self._signer.sign(network_message(network), self.now_us)
        self.ledger.use_network(network, signed)
        self._entry.network.CopyFrom(signed)
        self._changed = True

    def seal(self) -> None:
        """Sign and store the entry gathered so far, if anything changed."""
        if not self._changed:
            return
        entry, tip, exact = self._entry, self.ledger.tip, None
        if self.ledger.is_open:
            order = sorted(range(len(self._added)), key=self._added.__getitem__)
            self.publish(self._removed, list(map(self._added.__getitem__, order)))
            entry.holders = b"".join(map(self._holders.__getitem__, order))
        else:
            exact = change_of(self._removed, self._added).SerializeToString()
        if self._uncovered or self._covered:
            if self.ledger.settings.blur.batch_us:
                change = change_of(self._uncovered, self._covered).SerializeToString()
                self.database.rows("INSERT INTO unpublished VALUES (?, ?)", [self.revision, change])
            else:
                self.publish(self._uncovered, self._covered)
        entry.revision = self.revision
        entry.previous_hash, entry.previous_removal_revision = tip.hash, tip.removal_revision
        entry.network_version = self.ledger.network.version
        signed = self._signer.sign(entry, self.now_us)
        self.log.append(entry.revision, signed, exact)
        self.ledger.tip = tip_after(entry, signed)
        self._start_entry()
