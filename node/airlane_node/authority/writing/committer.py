"""The authority's state in memory, kept equal to its database. One batch is one transaction."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from airlane.v1 import log_pb2
from airlane.v1.common_pb2 import Signed
from airlane_core.encoding.wire import parse, rows_of
from airlane_core.model.errors import (
    AirlaneError,
    CompactedError,
    UnavailableError,
    VerificationError,
)
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us
from airlane_core.trust.claims import Tip
from airlane_core.trust.roots import Trust
from airlane_node.authority.operations import at_risk
from airlane_node.authority.operations.recovery import hold, hold_reason, is_since_recovery
from airlane_node.authority.operations.rules import Quota
from airlane_node.authority.state.booking_store import BookingStore
from airlane_node.authority.state.budgets import Budgets
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.authority.state.estates import Estates
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.schedule import ALL_TIME_US
from airlane_node.storage.database import Database, StorageError
from airlane_node.storage.high_water import HighWater

_HEAD_FRESH_US = US_PER_S // 2
_log = logging.getLogger(__name__)


class Job(NamedTuple):
    run: Callable[[Transaction], Any]
    # Jobs that only add bookings share one log entry, and so one signature.
    adds_only: bool = False
    # Whether it may run while a restored authority takes no other writes.
    while_held: bool = False
    # The (USS, id) of each booking that it would make.
    new_names: Sequence[tuple[str, str]] = ()


class Authority:
    def __init__(
        self,
        database: Database,
        trust: Trust,
        signer: Signer,
        *,
        max_bookings: int,
        clock: Callable[[], int] = now_us,
        own_clock: Callable[[], int] | None = None,
        high_water: HighWater | None = None,
    ) -> None:
        """`own_clock`, if it is not `clock`, dates the heads, so that members can check it."""
        self._own_clock = own_clock
        self._high_water = high_water or HighWater()
        self.database, self.trust, self.signer, self.clock = database, trust, signer, clock
        self.log, self.bookings = LogStore(database), BookingStore(database, trust)
        self.quota, self.estates = Quota(max_bookings), Estates(database)
        self._head = log_pb2.Head(), Signed()
        self._ledger: Ledger | None = None
        self._epoch: str | None = None
        self.held_because = ""
        self.is_calling_roll = False
        self.snapshot_revision = 0
        # Kept apart from the ledger, so that the gate still knows them while that is reloaded.
        self.revoked_serials: frozenset[str] = frozenset()
        self.refresh()

    @property
    def ledger(self) -> Ledger:
        if self._ledger is None:
            raise StorageError("the authority is reading its database again after a failure")
        return self._ledger

    @property
    def _tip(self) -> Tip | None:
        return None if self._ledger is None else self._ledger.tip

    @property
    def budgets(self) -> Budgets:
        """To read, under any edition that keeps them. A transaction has its own."""
        return Budgets(self.database, self.ledger.probing_terms(*ALL_TIME_US), self.clock())

    @property
    def is_healthy(self) -> bool:
        return self._ledger is not None and not self.held_because

    def refresh(self, *, in_transaction: bool = False) -> None:
        """Take in what other replicas wrote, or reload after a failure."""
        if self._ledger is not None and not self.database.shared:
            return
        try:
            self.database.require_writable()
            known = self._tip
            if not self._catch_up():
                self.database.await_standbys()  # so that it is not healthy while it waits
                with self.database.consistent_view():
                    self._reload()
            if self._tip != known:  # a commit shows even if its wait for a standby was cut short
                self.database.await_standbys()
            self._read_status()
            if not in_transaction:  # or else it is safe only once that has committed
                self._note_high_water()
        except BaseException:
            self._ledger = None  # without its database, a replica cannot vouch for the log
            raise

    def _read_status(self) -> None:
        self.snapshot_revision = self.log.snapshot_revision()
        self.revoked_serials = self.ledger.revoked_serials
        revision, mark = self.ledger.tip.revision, self._high_water
        if revision < mark.revision and is_since_recovery(self.database, mark.noted_us):
            hold(self.database, revision)
        reason = hold_reason(self.database, self.ledger)
        if reason != self.held_because:
            _log.warning(reason or "the authority takes writes again")
        self.held_because = reason

    def _note_high_water(self) -> None:
        """Only for what is committed."""
        if not self.held_because:
            self._high_water.note(self.ledger.tip.revision, self.clock())

    def _reload(self) -> None:
        self._ledger = None
        self._epoch = self.database.meta("epoch")
        if moved := self.database.meta("moved"):
            raise StorageError(f"the log in {self.database.name} was moved to {moved}; use that")
        ledger = self.log.replay(self.trust, exact=True)
        if ledger.tip.revision == 0:
            raise StorageError(f"the database {self.database.name} has no log; restore a backup")
        if partly_logged := {it.edition: it for it in ledger.editions if not it.logs_every_leg}:
            for booking in self.bookings.all():
                if own := partly_logged.get(booking.edition):
                    own.schedule.add(own.unlogged(booking.held_legs))
        self.quota.forget()
        self.bookings.outlines.forget()
        self._ledger = ledger

    def _catch_up(self) -> bool:
        """False if memory has to be loaded afresh."""
        ledger = self._ledger
        if ledger is None or self.database.meta("epoch") != self._epoch:
            return False
        last = self.log.last_revision()
        if last < ledger.tip.revision:
            return False
        try:
            for signed in self.log.entries(ledger.tip.revision, last):
                entry = self.trust.open(signed, log_pb2.LogEntry)
                ledger.apply(entry, signed)
                if not (own := ledger.of(entry.edition)).logs_every_leg:
                    if (exact := self.log.exact(entry.revision)) is None:
                        return False
                    change = parse(log_pb2.LogEntry, exact)
                    own.schedule.remove(rows_of(change.removed))
                    own.schedule.add(rows_of(change.added))
                self.quota.forget()
                self.bookings.outlines.list_again()
        except (CompactedError, VerificationError):
            return False
        return True

    def transact(self, jobs: Sequence[Job]) -> list[Any]:
        """Each job's result or AirlaneError, once all are durable. Raises if none may count."""
        transaction = None
        self.refresh()  # most of the work, done before the other replicas are made to wait
        known = self._tip
        try:
            with (
                self.database.transaction(),
                self.bookings.expecting(name for job in jobs for name in job.new_names),
            ):
                self.refresh(in_transaction=True)
                entry = EntryDraft(self.ledger, self.log, self.signer, self._now_us())
                transaction = Transaction(entry, self.bookings, self.estates)
                # First, so that nothing is booked into a lapsed block.
                if not (self.held_because or self.is_calling_roll):
                    at_risk.renew_unrenewed(transaction)
                    transaction.entry.seal()
                results = [self._run(job, transaction) for job in jobs]
                transaction.entry.seal()
        except BaseException:
            if transaction is not None or self._tip != known:
                self._ledger = None  # it may hold changes that the database does not
            raise
        self.revoked_serials = self.ledger.revoked_serials
        self._note_high_water()
        return results

    def _now_us(self) -> int:
        time_us = self.clock()
        # Another replica may have revoked the key that this one still has.
        if not self.signer.is_valid_at(time_us) or self.signer.key_id in self.trust.revoked_keys:
            raise UnavailableError("the authority's signing key is not valid now; rotate it")
        return time_us

    def _run(self, job: Job, transaction: Transaction) -> Any:
        if self.held_because and not job.while_held:
            return UnavailableError(self.held_because)
        if not job.adds_only:
            transaction.entry.seal()
        transaction.turn_to(None)
        try:
            result = job.run(transaction)
        except StorageError:
            raise
        except AirlaneError as refusal:
            return refusal
        if not job.adds_only:
            transaction.entry.seal()
        if job.while_held:
            if self.database.meta("epoch") != self._epoch:
                self._reload()
                transaction.entry.ledger = self.ledger
            self._read_status()
        return result

    def head(self) -> Signed:
        """Never signed while held: that would vouch for a log that may have lost its end."""
        time_us = (self._own_clock or self.clock)()
        self.refresh()  # after reading the clock, so a replica that froze dates no stale head late
        if self.held_because:
            raise UnavailableError(self.held_because)
        tip = self.ledger.tip
        head = log_pb2.Head(
            revision=tip.revision,
            hash=tip.hash,
            removal_revision=tip.removal_revision,
            snapshot_revision=self.snapshot_revision,
        )
        if head != self._head[0] or abs(time_us - self._head[1].signed_us) > _HEAD_FRESH_US:
            self._head = head, self.signer.sign(head, time_us)
        return self._head[1]
