"""Work that the authority does unasked: snapshots, retention, blocks, held-back records, keys."""

import hashlib
import logging
from collections import Counter, defaultdict
from functools import partial

from airlane.v1 import log_pb2 as pb
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.model.times import HORIZON_US
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.authority.operations import at_risk, closing
from airlane_node.authority.settings import SIGNING_KEY_FILE, AuthoritySettings
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.snapshots import snapshot_contents
from airlane_node.ledger.state import Ledger
from airlane_node.storage.stalls import call_storage
from airlane_node.transport.shares import in_thread

# However recent the last snapshot, a restart should not have to replay more entries than this.
_SNAPSHOT_AFTER_ENTRIES = 20_000
_log = logging.getLogger(__name__)


def publish_held_records(transaction: Transaction) -> None:
    """One entry for everything held back. What was booked and cancelled meanwhile never shows."""
    balances: dict[int, Counter[Leg]] = defaultdict(Counter)
    for (data,) in transaction.database.rows("SELECT change FROM unpublished"):
        change = parse(pb.LogEntry, data)
        balances[change.edition].update(legs_from(change.added))
        balances[change.edition].subtract(legs_from(change.removed))
    transaction.database.rows("DELETE FROM unpublished")
    for ledger in transaction.ledger.editions:
        if any((balance := balances[ledger.edition]).values()):
            removed, added = list((-balance).elements()), list((+balance).elements())
            transaction.entry.publish(ledger.edition, removed, added)


def _held_back_us(ledger: Ledger) -> int:
    return max(it.disclosure.held_back_us for it in ledger.editions)


def _may_be_flying(ledger: Ledger, now_us: int, booking: Booking) -> bool:
    """One that was cleared and never heard of again is given up only after a month."""
    return at_risk.block_id(booking) in ledger.blocks or (
        booking.stated.state in FLYING_STATES and booking.land_us > now_us - HORIZON_US
    )


class Upkeep:
    def __init__(
        self,
        settings: AuthoritySettings,
        authority: Authority,
        writer: Writer,
        clocks: MemberClocks,
    ) -> None:
        self._settings, self._authority, self._writer = settings, authority, writer
        self._clocks = clocks
        # A start is no reason to publish: the members may have yet to say that the log is behind.
        batch_us = _held_back_us(authority.ledger)
        self._batch_number = authority.clock() // batch_us if batch_us else 0
        self._forgotten_at = authority.snapshot_revision

    def follow_database(self) -> None:
        before = self._authority.is_healthy and self._authority.ledger.tip
        self._authority.refresh()
        if self._authority.ledger.tip != before:
            self._writer.committed.notify()

    def take_up_new_key(self) -> None:
        signer = call_storage("the disk", Signer.load, self._settings.folder / SIGNING_KEY_FILE)
        if signer.key_id != self._authority.signer.key_id:
            signer.check(self._authority.trust, self._authority.clock())
            self._authority.signer = signer
            _log.info("now signing with key %s", signer.key_id)

    async def publish(self) -> None:
        authority = self._authority
        batch_us = _held_back_us(authority.ledger)
        if batch_us and (number := authority.clock() // batch_us) != self._batch_number:
            if authority.database.rows("SELECT 1 FROM unpublished LIMIT 1"):
                await self._writer.submit("", publish_held_records)
            self._batch_number = number

    async def renew_blocks(self) -> None:
        """Every transaction begins by renewing them, so an empty one will do."""
        authority = self._authority
        if not authority.held_because and at_risk.unrenewed(authority.ledger, authority.clock()):
            await self._writer.submit("", lambda _: None)

    async def read_outlines(self) -> None:
        authority, outlines = self._authority, self._authority.bookings.outlines
        if authority.held_because or not any(it.network.chart for it in authority.ledger.editions):
            return
        while not outlines.is_ready(authority.clock()):
            await self._writer.submit_slice(lambda it: outlines.get_ready(it.ledger, it.now_us))

    async def finish_closures(self) -> None:
        """Those whose caller has gone, or whose replica has stopped."""
        authority = self._authority
        if not authority.held_because:
            for block_id in closing.abandoned(authority.database, authority.clock()):
                go_on = partial(closing.go_on, block_id=block_id)
                while (await self._writer.submit_slice(go_on)).next_us is not None:
                    pass

    async def compact(self) -> None:
        authority, log = self._authority, self._authority.log
        latest = log.snapshot()
        if latest and authority.snapshot_revision != self._forgotten_at:
            authority.ledger.forget_before(parse(pb.Snapshot, latest.payload).cutoff_us)
            self._forgotten_at = authority.snapshot_revision
        last = latest or log.entry(1)
        new_entries = authority.ledger.tip.revision - authority.snapshot_revision
        last_us = last.signed_us if last else 0
        # One that is dated ahead must not put off the next.
        age_s = max(self._clocks.agreed_us() - last_us, last_us - authority.clock()) / US_PER_S
        due = age_s >= self._settings.snapshot_every_s or new_entries >= _SNAPSHOT_AFTER_ENTRIES
        if new_entries and due and not authority.held_because:
            await self._snapshot()

    async def _snapshot(self) -> None:
        authority, agreed_us = self._authority, self._clocks.agreed_us()
        past_us = self._clocks.clock.forgettable_us(agreed_us, self._settings.retention_s)
        widest_us = max(it.schedule.widest_headway_us for it in authority.ledger.editions)
        cutoff_us = max(past_us - widest_us, 0)
        if latest := authority.log.snapshot():  # what is forgotten cannot come back
            cutoff_us = max(cutoff_us, parse(pb.Snapshot, latest.payload).cutoff_us)
        revision = authority.ledger.tip.revision

        def build() -> tuple[pb.Snapshot, list[bytes]]:
            tip, parts = snapshot_contents(authority.database, authority.trust, revision, cutoff_us)
            chunks = [chunk.SerializeToString() for chunk in parts]
            hashes = [hashlib.sha256(chunk).digest() for chunk in chunks]
            head = pb.Head(**tip._asdict())
            return pb.Snapshot(head=head, cutoff_us=cutoff_us, chunk_hashes=hashes), chunks

        snapshot, chunks = await in_thread(build)

        def store(transaction: Transaction) -> None:
            if (
                transaction.log.snapshot_revision() < revision
            ):  # another replica may have been quicker
                transaction.log.replace_snapshot(transaction.entry.sign(snapshot), chunks)
                transaction.database.rows(
                    "DELETE FROM proposals WHERE pending = 0 AND changed_us < ?", [cutoff_us]
                )

        await self._writer.submit("", store)
        authority.snapshot_revision = authority.log.snapshot_revision()

        def forget(transaction: Transaction) -> bool:
            is_kept = partial(_may_be_flying, transaction.ledger, agreed_us)
            return transaction.bookings.forget_some_before(cutoff_us, is_kept)

        while await self._writer.submit_slice(forget):
            pass
        _log.info("made a snapshot at revision %d", revision)
