"""The node's copy of the log. Nothing enters it unverified, whoever relays it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from itertools import zip_longest

from airlane.v1 import log_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import OwnedSite
from airlane_core.encoding.wire import parse
from airlane_core.model.clock import MAX_SKEW_US
from airlane_core.model.errors import VerificationError
from airlane_core.trust import claims
from airlane_core.trust.roots import Trust
from airlane_node.ledger.feed import Signal
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.snapshots import part_since, snapshot_contents
from airlane_node.storage.database import Database, StorageError
from airlane_node.transport.shares import in_thread
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.fraud_checks import FraudChecks


class ForkError(VerificationError):
    """The authority signed two histories. The alarm has been raised."""

    def __init__(self, ours: Signed) -> None:
        super().__init__("the authority has signed two different histories")
        self.ours = ours


class Replica:
    def __init__(
        self, database: Database, trust: Trust, alarms: Alarms, clock: Callable[[], int]
    ) -> None:
        self.log, self._trust, self._alarms, self._clock = LogStore(database), trust, alarms, clock
        self.fraud_checks = FraudChecks(self.log, alarms)
        self.advanced = Signal()
        self._snapshot_lock = asyncio.Lock()
        self._is_unwritable = False
        # The highest revision in any of this USS's reservations, which may be ahead of the copy.
        self.written_revision = 0
        self._owned_sites: Sequence[OwnedSite] = ()
        self._load()

    def _load(self) -> None:
        self.ledger = self.log.replay(self._trust)
        self.ledger.use_owned_sites(self._owned_sites)
        self.snapshot_revision = self.log.snapshot_revision()
        # The newest statement that the log ends where this copy does.
        self.head = self._statement_at(self.revision)

    def use_owned_sites(self, sites: Sequence[OwnedSite]) -> None:
        self._owned_sites = sites
        self.ledger.use_owned_sites(sites)

    @property
    def revision(self) -> int:
        return self.ledger.tip.revision

    @property
    def known_revision(self) -> int:
        return max(self.written_revision, self.revision)

    @property
    def vouched_us(self) -> int:
        """The authority's time when it last vouched for this copy; zero if it never has."""
        return self.head.signed_us if self.head else 0

    @property
    def age_us(self) -> int:
        return max(self._clock() - self.head.signed_us, 0) if self.head else 0

    def _statement_at(self, revision: int) -> Signed | None:
        found = self.log.entry(revision) or self.log.entry(revision + 1)
        return found or (self.log.snapshot() if revision == self.snapshot_revision else None)

    def compare(self, signed: Signed, *, relayed: bool = False) -> int:
        """Check a signed head, entry or snapshot against this copy, and return its revision.

        A `relayed` statement may be old: a peer must not stop this node for ever by replaying a
        fork that has been acknowledged.
        """
        theirs = claims.claims_of(signed, self._trust)
        for claim in theirs:
            if claim != self.ledger.tip and claim.revision <= self.revision:
                ours = self._statement_at(claim.revision)
                if ours and claims.disputed_revision(ours, signed, self._trust) is not None:
                    if signed.key_id in self._trust.revoked_keys:  # a thief must not stop this node
                        raise VerificationError("it sent another history, under a revoked key")
                    fork = pb.Evidence(kind=pb.EVIDENCE_KIND_FORK, statements=[ours, signed])
                    self.fraud_checks.accuse(
                        self.ledger, fork, signed.signed_us if relayed else None
                    )
                    raise ForkError(ours)
        # A head from a clock that ran ahead must not hide those that follow it.
        is_ahead = not relayed and self.vouched_us > signed.signed_us + MAX_SKEW_US
        is_newer = is_ahead or signed.signed_us > self.vouched_us
        # A snapshot is signed once it is built, when the log may have moved on.
        if theirs[-1] == self.ledger.tip and is_newer and signed.type != "snapshot":
            self.head = Signed.FromString(signed.SerializeToString())
            self.fraud_checks.check_awaited(self.ledger, self.head)
        return theirs[-1].revision

    def take(self, page: pb.FeedPage, *, relayed: bool = False) -> int:
        """Verify, store and apply a page. Returns the revision that its head claims."""
        fresh, tip = [], self.ledger.tip
        for signed in page.entries:
            entry = self._trust.open(signed, pb.LogEntry)
            if claims.tip_before(entry) == tip:
                fresh.append((entry, signed))
                tip = claims.tip_after(entry, signed)
                continue
            self._append(fresh)
            fresh = []
            if self.compare(signed, relayed=relayed) > self.revision:
                raise VerificationError(
                    f"entry {self.revision + 1} was withheld or is out of order: "
                    f"entry {entry.revision} came in its place"
                )
        self._append(fresh)
        return self.compare(page.head, relayed=relayed) if page.HasField("head") else 0

    def _append(self, fresh: list[tuple[pb.LogEntry, Signed]]) -> None:
        if not fresh:
            return
        if self._is_unwritable:  # loading again after each failure would starve all other work
            self.log.database.set_meta("written_us", self._clock())
            self._is_unwritable = False
        try:
            # Checked before the commit, as a stored entry is never judged again.
            with self.log.database.transaction():
                for entry, signed in fresh:
                    self._apply(entry, signed)
                self.fraud_checks.check_awaited(self.ledger)
        except Exception as error:
            self._is_unwritable = isinstance(error, StorageError)
            self._load()
            raise
        self.advanced.notify()

    def _apply(self, entry: pb.LogEntry, signed: Signed) -> None:
        self.log.append(entry.revision, signed)
        own = self.ledger.begin(entry)
        if conflict := self.fraud_checks.apply(own, entry):
            self.fraud_checks.report_conflict(own, signed, *conflict)
        self.ledger.tip, self.head = claims.tip_after(entry, signed), signed

    async def reach(self, revision: int, timeout_s: float) -> None:
        """Wait a little for a revision that is known to exist, so that callers see their writes."""
        deadline_s = asyncio.get_running_loop().time() + timeout_s
        while self.revision < revision:
            if (left_s := deadline_s - asyncio.get_running_loop().time()) <= 0:
                return
            await self.advanced.wait(left_s)

    async def take_snapshot(
        self, parts: AsyncIterator[pb.SnapshotPart], *, relayed: bool = False
    ) -> None:
        """Start from a snapshot that is ahead of this copy, or compact up to one that is not."""
        async with self._snapshot_lock:
            signed = (await anext(parts, pb.SnapshotPart())).snapshot
            snapshot = self._trust.open(signed, pb.Snapshot)
            revision = self.compare(signed, relayed=relayed)
            if revision <= self.snapshot_revision:
                return
            chunks: list[bytes] = []
            async for part in parts:
                claims.open_chunk(snapshot, len(chunks), part.chunk)
                chunks.append(part.chunk)
            if len(chunks) < len(snapshot.chunk_hashes):
                raise VerificationError("part of the snapshot was withheld")
            # The feed may have reached it meanwhile.
            has_log = self.compare(signed, relayed=relayed) <= self.revision
            if has_log and not await in_thread(self._agrees, snapshot, chunks):
                self.snapshot_revision = revision  # so that it is not fetched again
                self._alarms.sound(f"the authority's snapshot at {revision} differs from its log")
                return
            with self.log.database.transaction():
                if not has_log:
                    self.log.database.rows("DELETE FROM log")
                self.log.replace_snapshot(signed, chunks)
                if not has_log:
                    self._load()  # before the commit, so that one that cannot be read is not kept
            self.snapshot_revision = revision
            self.ledger.forget_before(snapshot.cutoff_us)
            self.advanced.notify()

    def _agrees(self, snapshot: pb.Snapshot, chunks: list[bytes]) -> bool:
        """Whether it holds what the log does, however it is cut into chunks."""
        if snapshot.cutoff_us > self._clock():
            return False
        cutoff_us = max(snapshot.cutoff_us, self.ledger.forgotten_us)
        _, ours = snapshot_contents(
            self.log.database, self._trust, snapshot.head.revision, cutoff_us
        )
        theirs = (parse(pb.SnapshotChunk, data) for data in chunks)
        if cutoff_us > snapshot.cutoff_us:  # a restored authority has what this copy has forgotten
            theirs = (part_since(it, cutoff_us) for it in theirs)
        return all(a == b for a, b in zip_longest(_contents(ours), _contents(theirs)))


def _contents(chunks: Iterable[pb.SnapshotChunk]) -> Iterator[object]:
    for chunk in chunks:
        yield from ((chunk.edition, column) for column in chunk.columns)
        if any(field.name not in ("columns", "edition") for field, _ in chunk.ListFields()):
            yield chunk
