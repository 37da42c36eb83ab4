"""What a signed entry, head or snapshot claims about the log, and where two claims collide."""

import hashlib
from typing import NamedTuple

from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import Head, LogEntry, Snapshot, SnapshotChunk
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import VerificationError
from airlane_core.trust.roots import Trust, hash_of


class Tip(NamedTuple):
    """The end of the log as it stood at one revision."""

    revision: int = 0
    hash: bytes = b""
    removal_revision: int = 0


def tip_before(entry: LogEntry) -> Tip:
    return Tip(entry.revision - 1, entry.previous_hash, entry.previous_removal_revision)


def tip_after(entry: LogEntry, signed: Signed) -> Tip:
    removal_revision = entry.revision if entry.removed.lane else entry.previous_removal_revision
    return Tip(entry.revision, hash_of(signed), removal_revision)


def tip_of(head: Head) -> Tip:
    return Tip(head.revision, head.hash, head.removal_revision)


def claims_of(signed: Signed, trust: Trust) -> list[Tip]:
    """Verify a statement and return its claims, the latest last."""
    if signed.type == "entry":
        entry = trust.open(signed, LogEntry)
        return [tip_before(entry), tip_after(entry, signed)]
    if signed.type == "snapshot":
        return [tip_of(trust.open(signed, Snapshot).head)]
    return [tip_of(trust.open(signed, Head))]


def disputed_revision(first: Signed, second: Signed, trust: Trust) -> int | None:
    for one in claims_of(first, trust):
        for other in claims_of(second, trust):
            if one.revision == other.revision and one != other:
                return one.revision
    return None


def open_chunk(snapshot: Snapshot, index: int, data: bytes) -> SnapshotChunk:
    if snapshot.chunk_hashes[index : index + 1] != [hashlib.sha256(data).digest()]:
        raise VerificationError(f"chunk {index} is not the one that the snapshot names")
    return parse(SnapshotChunk, data)
