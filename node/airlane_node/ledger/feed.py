"""Serving a stored log to others."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import FeedPage, Snapshot, SnapshotPart
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_node.ledger.log_store import LogStore

HEARTBEAT_S = 1.0
# A stream that has caught up rests this long, so that under load changes travel in batches.
COALESCE_S = 0.02
_LONGEST_REST_S = 0.1
_RESTFUL_BYTES_PER_S = 100_000


def rest_s(sent: Iterable[Signed]) -> float:
    """Longer after a large message, as each costs its reader a flush."""
    size = sum(len(signed.payload) for signed in sent)
    return min(max(size / _RESTFUL_BYTES_PER_S, COALESCE_S), _LONGEST_REST_S)


class Signal:
    """Wakes whoever waits. Watchers read from the database, so a slow one holds up no writer."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event = asyncio.Event()

    async def wait(self, timeout_s: float = HEARTBEAT_S) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._event.wait()


def check_cursor(cursor: int) -> int:
    if cursor < 0:
        raise InvalidInputError(f"a revision or sequence cannot be negative, as {cursor} is")
    return cursor


def pages(log: LogStore, after: int, until: int, head: Signed | None) -> Iterator[FeedPage]:
    """At least one page, so that a reader who lacks nothing still gets the head."""
    after = check_cursor(after)
    while True:
        entries = log.page(after, until)
        yield FeedPage(entries=entries, head=head)
        after += len(entries)
        if after >= until:
            return


def snapshot_parts(log: LogStore) -> Iterator[SnapshotPart]:
    signed = log.snapshot()
    if signed is None:
        raise NotFoundError("there is no snapshot yet; the log is whole from revision 1")
    yield SnapshotPart(snapshot=signed)
    for chunk in log.chunks(parse(Snapshot, signed.payload)):
        yield SnapshotPart(chunk=chunk)


def whole_log(log: LogStore, until: int, head: Signed | None) -> Iterator[dict[str, Any]]:
    """All that is kept of it, as the fields of responses: the snapshot's parts, and then pages."""
    after = 0
    if log.entry(1) is None:
        after = log.snapshot_revision()
        for part in snapshot_parts(log):
            yield {"part": part}
    for page in pages(log, after, until, head):
        yield {"page": page}
