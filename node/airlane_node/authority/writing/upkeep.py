"""Work that the authority does unasked: snapshots, retention, held-back records, new keys."""

import asyncio
import hashlib
import logging
from collections import Counter

from airlane.v1 import log_pb2 as pb
from airlane_client.encoding.wire import legs_from, parse
from airlane_client.model.legs import US_PER_S, Leg
from airlane_node.authority.settings import SIGNING_KEY_FILE, AuthoritySettings
from airlane_node.authority.state.transaction import Draft
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.snapshots import snapshot_contents

# However recent the last snapshot, a restart should not have to replay more entries than this.
_SNAPSHOT_AFTER_ENTRIES = 20_000
_log = logging.getLogger(__name__)


def publish_held_records(draft: Draft) -> None:
    """One entry for everything held back. What was booked and cancelled meanwhile never shows."""
    balance: Counter[Leg] = Counter()
    for (data,) in draft.database.rows("SELECT change FROM unpublished"):
        change = parse(pb.LogEntry, data)
        balance.update(legs_from(change.added))
        balance.subtract(legs_from(change.removed))
    draft.database.rows("DELETE FROM unpublished")
    if any(balance.values()):
        draft.publish(list((-balance).elements()), list((+balance).elements()))


class Upkeep:
    def __init__(self, settings: AuthoritySettings, authority: Authority, writer: Writer) -> None:
        self._settings, self._authority, self._writer = settings, authority, writer
        # A start is no reason to publish: the members may have yet to say that the log is behind.
        batch_us = authority.ledger.charter.blur.batch_us
        self._batch_number = authority.clock() // batch_us if batch_us else 0
        self._forgotten_at = authority.snapshot_revision

    def follow_database(self) -> None:
        before = self._authority.is_healthy and self._authority.ledger.tip
        self._authority.refresh()
        if self._authority.ledger.tip != before:
            self._writer.committed.notify()

    def take_up_new_key(self) -> None:
        signer = Signer.load(self._settings.folder / SIGNING_KEY_FILE)
        if signer.key_id != self._authority.signer.key_id:
            signer.check(self._authority.trust, self._authority.clock())
            self._authority.signer = signer
            _log.info("now signing with key %s", signer.key_id)

    async def publish(self) -> None:
        authority = self._authority
        batch_us = authority.ledger.charter.blur.batch_us
        if batch_us and (number := authority.clock() // batch_us) != self._batch_number:
            if authority.database.rows("SELECT 1 FROM unpublished LIMIT 1"):
                await self._writer.submit("", publish_held_records)
            self._batch_number = number

    async def compact(self) -> None:
        authority, log = self._authority, self._authority.log
        latest = log.snapshot()
        if latest and authority.snapshot_revision != self._forgotten_at:
            authority.ledger.forget_before(parse(pb.Snapshot, latest.payload).cutoff_us)
            self._forgotten_at = authority.snapshot_revision
        last = latest or log.entry(1)
        new_entries = authority.ledger.tip.revision - authority.snapshot_revision
        age_s = (authority.clock() - (last.signed_us if last else 0)) / US_PER_S
        due = age_s >= self._settings.snapshot_every_s or new_entries >= _SNAPSHOT_AFTER_ENTRIES
        if new_entries and due and not authority.held_because:
            await self._snapshot()

    async def _snapshot(self) -> None:
        authority = self._authority
        kept_us = round(self._settings.retention_s * US_PER_S)
        cutoff_us = authority.clock() - kept_us - authority.ledger.schedule.widest_headway_us
        if latest := authority.log.snapshot():  # what is forgotten cannot come back
            cutoff_us = max(cutoff_us, parse(pb.Snapshot, latest.payload).cutoff_us)
        revision = authority.ledger.tip.revision

        def build() -> tuple[pb.Snapshot, list[bytes]]:
            tip, parts = snapshot_contents(authority.database, authority.trust, revision, cutoff_us)
            chunks = [chunk.SerializeToString() for chunk in parts]
            hashes = [hashlib.sha256(chunk).digest() for chunk in chunks]
            head = pb.Head(**tip._asdict())
            return pb.Snapshot(head=head, cutoff_us=cutoff_us, chunk_hashes=hashes), chunks

        snapshot, chunks = await asyncio.to_thread(build)

        def store(draft: Draft) -> None:
            if draft.log.snapshot_revision() < revision:  # another replica may have been quicker
                draft.log.replace_snapshot(draft.sign(snapshot), chunks)
                draft.bookings.forget_before(cutoff_us)
                draft.database.rows(
                    "DELETE FROM proposals WHERE pending = 0 AND changed_us < ?", [cutoff_us]
                )

        await self._writer.submit("", store)
        authority.snapshot_revision = authority.log.snapshot_revision()
        _log.info("made a snapshot at revision %d", revision)
