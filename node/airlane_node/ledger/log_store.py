"""The log's tables: signed entries, and the snapshot that stands in for older ones."""

from collections.abc import Iterator, Sequence

from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import LogEntry, Snapshot
from airlane_core.encoding.files import MIB
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import CompactedError, VerificationError
from airlane_core.trust.claims import open_chunk, tip_of
from airlane_core.trust.roots import Trust
from airlane_node.ledger.sealing import SEALING_KEY
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database, StorageError

LOG_TABLES_1 = (
    # `exact` is the authority's own: the true legs, where the entry does not publish them.
    "CREATE TABLE log (revision BIGINT PRIMARY KEY, signed_us BIGINT NOT NULL,"
    " entry BLOB NOT NULL, exact BLOB)",
    # Position -1 holds the signed snapshot, and the rest its chunks.
    "CREATE TABLE snapshot (revision BIGINT NOT NULL, position BIGINT NOT NULL,"
    " content BLOB NOT NULL, PRIMARY KEY (revision, position))",
)
PAGE_BYTES = MIB
_PAGE_ENTRIES = 64


class LogStore:
    def __init__(self, database: Database) -> None:
        self.database = database

    def append(self, revision: int, signed: Signed, exact: bytes | None = None) -> None:
        row = [revision, signed.signed_us, signed.SerializeToString(), exact]
        self.database.rows("INSERT INTO log VALUES (?, ?, ?, ?)", row)

    def entry(self, revision: int) -> Signed | None:
        data = self.database.value("SELECT entry FROM log WHERE revision = ?", [revision])
        return None if data is None else parse(Signed, data)

    def exact(self, revision: int) -> bytes | None:
        data: bytes | None = self.database.value(
            "SELECT exact FROM log WHERE revision = ?", [revision]
        )
        return data

    def last_revision(self) -> int:
        return self.database.value("SELECT max(revision) FROM log") or self.snapshot_revision()

    def page(self, after: int, until: int) -> list[Signed]:
        """The entries that follow `after`, up to about a mebibyte of them."""
        if after >= until:
            return []
        rows = self.database.rows(
            "SELECT revision, entry FROM log WHERE revision > ? AND revision <= ? ORDER BY 1",
            [after, min(until, after + _PAGE_ENTRIES)],
        )
        if not rows or rows[0][0] != after + 1:
            raise CompactedError(f"revision {after + 1} is compacted; start from the snapshot")
        entries: list[Signed] = []
        size = 0
        for _, data in rows:
            size += len(data)
            if entries and size > PAGE_BYTES:
                break
            entries.append(parse(Signed, data))
        return entries

    def entries(self, after: int, until: int) -> Iterator[Signed]:
        while page := self.page(after, until):
            yield from page
            after += len(page)

    def snapshot_revision(self) -> int:
        return self.database.value("SELECT max(revision) FROM snapshot") or 0

    def snapshot(self) -> Signed | None:
        data = self.database.value(
            "SELECT content FROM snapshot WHERE position = -1 ORDER BY revision DESC LIMIT 1"
        )
        return None if data is None else parse(Signed, data)

    def chunks(self, snapshot: Snapshot) -> Iterator[bytes]:
        for position in range(len(snapshot.chunk_hashes)):
            data = self.database.value(
                "SELECT content FROM snapshot WHERE revision = ? AND position = ?",
                [snapshot.head.revision, position],
            )
            if data is None:
                raise StorageError("the snapshot was replaced while it was read; try again")
            yield data

    def replace_snapshot(self, signed: Signed, chunks: Sequence[bytes]) -> None:
        """Call in a transaction. Entries that it covers go once they are older than its cutoff."""
        snapshot = parse(Snapshot, signed.payload)
        revision = snapshot.head.revision
        self.database.rows("DELETE FROM snapshot")
        contents = enumerate([signed.SerializeToString(), *chunks], -1)
        self.database.run_many(
            "INSERT INTO snapshot VALUES (?, ?, ?)", ((revision, *row) for row in contents)
        )
        first_kept = self.database.value(
            "SELECT revision FROM log WHERE revision > ? OR signed_us >= ?"
            " ORDER BY revision LIMIT 1",
            [revision, snapshot.cutoff_us],
        )
        self.database.rows("DELETE FROM log WHERE revision < ?", [first_kept or revision + 1])

    def replay(self, trust: Trust, *, exact: bool = False, until: int | None = None) -> Ledger:
        """Rebuild the state from disk. Everything is verified again, so damage cannot pass."""
        ledger = Ledger(trust, exact=exact, sealing_key=self.database.meta(SEALING_KEY) or "")
        try:
            if signed_snapshot := self.snapshot():
                snapshot = trust.open(signed_snapshot, Snapshot)
                for index, data in enumerate(self.chunks(snapshot)):
                    ledger.apply_chunk(open_chunk(snapshot, index, data))
                ledger.tip, ledger.forgotten_us = tip_of(snapshot.head), snapshot.cutoff_us
            for signed in self.entries(ledger.tip.revision, until or self.last_revision()):
                ledger.apply(trust.open(signed, LogEntry), signed)
        except (VerificationError, CompactedError) as error:
            raise StorageError(
                f"the database {self.database.name} is damaged or from another federation: "
                f"after revision {ledger.tip.revision}, {error}"
            ) from error
        return ledger
