"""Closures and other traffic as they stood, kept for longer than the log is."""

from collections.abc import Iterable, Iterator

from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE, BLOCK_KIND_TRAFFIC, Block, LogEntry
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import CompactedError
from airlane_core.model.legs import US_PER_S, Window
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database
from airlane_node.storage.journal import Journal

_CURSOR_KEY = "recorded_revision"
# Of an outside aircraft's updates, the last in each such step is kept.
_TRACK_STEP_US = 5 * US_PER_S
# A restart reads at most about this many entries a second time.
_UNSAVED_ENTRIES = 1_000


class BlockRecord:
    """It follows the log, and keeps its place, so that a restart misses nothing."""

    def __init__(self, database: Database, *, keeps_tracks: bool) -> None:
        self._database, self._keeps_tracks = database, keeps_tracks
        self.areas, self.tracks = Journal(database, "area"), Journal(database, "outside track")
        self.revision = self._saved_revision = int(database.meta(_CURSOR_KEY) or 0)

    def unread(self, log: LogStore, ledger: Ledger) -> list[tuple[int, LogEntry]]:
        """A page of entries, each with its time. One made-up entry stands for any that are gone."""
        self.areas.require_sound()
        tip = ledger.tip.revision
        self.revision = min(self.revision, tip)  # the log may have been put back
        try:
            page = log.page(self.revision, tip)
        except CompactedError:
            standing = LogEntry(revision=tip, blocks_added=ledger.blocks.values())
            standing.network.CopyFrom(ledger.signed_network)
            return [(0, standing)]
        return [(it.signed_us, parse(LogEntry, it.payload)) for it in page]

    def needs_writing(self, entries: list[tuple[int, LogEntry]]) -> bool:
        has_news = any(it.blocks_added or it.blocks_removed for _, it in entries)
        return has_news or self.revision - self._saved_revision > _UNSAVED_ENTRIES

    def write(self, entries: list[tuple[int, LogEntry]]) -> None:
        """In a transaction. Call `passed` once that has committed."""
        for time_us, entry in entries:
            for block_id in entry.blocks_removed:
                if (item := self.areas.find(block_id)) and item.end_us > time_us:
                    self.areas.put(block_id, Window(item.start_us, time_us), item.content)
                    if time_us < item.start_us:  # it never came into force
                        self.areas.drop(block_id)
            for block in entry.blocks_added:
                if block.kind in (BLOCK_KIND_CLOSURE, BLOCK_KIND_TRAFFIC):
                    self._add(block, time_us)
        self._database.set_meta(_CURSOR_KEY, entries[-1][1].revision)
        self._saved_revision = entries[-1][1].revision

    def passed(self, entries: list[tuple[int, LogEntry]]) -> None:
        self.revision = entries[-1][1].revision

    def _add(self, block: Block, time_us: int) -> None:
        period = Window(max(block.period.start_us, time_us), block.period.end_us)
        for name in ("sealed", "lane_periods", "connector_ends_m"):
            block.ClearField(name)
        if block.areas or block.movements:  # these say where it is, in far less room
            block.ClearField("lanes")
        if not block.movements:
            known = self.areas.find(block.id)
            start_us = min(known.start_us, period.start_us) if known else period.start_us
            self.areas.put(block.id, Window(start_us, period.end_us), block.SerializeToString())
        elif self._keeps_tracks:
            name = f"{block.id} {time_us // _TRACK_STEP_US}"
            self.tracks.put(name, period, block.SerializeToString())


def blocks_in(journal: Journal, period: Window) -> Iterator[Iterable[Block]]:
    """In pages, each with the period for which it stood."""
    for items in journal.pages(period):
        blocks = [parse(Block, it.content) for it in items]
        for block, item in zip(blocks, items, strict=True):
            block.period.start_us, block.period.end_us = item.start_us, item.end_us
        yield blocks
