"""The contents of a snapshot, which the authority signs and each node works out again."""

from collections.abc import Iterator
from itertools import compress

from airlane.v1 import log_pb2 as pb
from airlane_core.trust.claims import Tip
from airlane_core.trust.roots import Trust
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database

# About 50 kB a chunk, which keeps evidence that has to carry one small.
_RECORDS_PER_CHUNK = 2_048


def snapshot_contents(
    database: Database, trust: Trust, revision: int, cutoff_us: int
) -> tuple[Tip, Iterator[pb.SnapshotChunk]]:
    """The state at a revision, from the stored log alone. Slow: run it in a worker thread."""
    with database.second_connection() as own, own.consistent_view():
        ledger = LogStore(own).replay(trust, until=revision)
    ledger.forget_before(cutoff_us)

    def chunks() -> Iterator[pb.SnapshotChunk]:
        heads = [
            pb.SnapshotChunk(
                charter=it.signed_settings, network=it.signed_network, edition=it.edition
            )
            for it in ledger.editions
        ]
        heads[-1].members.CopyFrom(ledger.members)
        heads[-1].blocks.extend(block for _, block in sorted(ledger.blocks.items()))
        yield from heads
        for it in ledger.editions:
            yield from _records_of(it)

    return ledger.tip, chunks()


def _records_of(ledger: Ledger) -> Iterator[pb.SnapshotChunk]:
    chunk, size = pb.SnapshotChunk(edition=ledger.edition), 0
    for lane, book in ledger.schedule.books():
        entries_us, exits_us, speeds_mps = book.columns()
        chunk.columns.add(lane=lane, entry_us=entries_us, exit_us=exits_us, speed_mps=speeds_mps)
        size += book.count
        if size >= _RECORDS_PER_CHUNK:
            yield chunk
            chunk, size = pb.SnapshotChunk(edition=ledger.edition), 0
    if size:
        yield chunk


def part_since(chunk: pb.SnapshotChunk, cutoff_us: int) -> pb.SnapshotChunk:
    """What it would hold with a later cutoff."""
    part = pb.SnapshotChunk()
    part.CopyFrom(chunk)
    del part.blocks[:], part.columns[:]
    part.blocks.extend(it for it in chunk.blocks if it.period.end_us >= cutoff_us)
    for it in chunk.columns:
        is_kept = [exit_us >= cutoff_us for exit_us in it.exit_us]
        if any(is_kept):
            part.columns.add(
                lane=it.lane,
                entry_us=compress(it.entry_us, is_kept),
                exit_us=compress(it.exit_us, is_kept),
                speed_mps=compress(it.speed_mps, is_kept),
            )
    return part
