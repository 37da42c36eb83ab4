"""Copying into the archive what the log will forget, and clearing the archive in its turn."""

import asyncio

from airlane.v1.log_pb2 import LogEntry
from airlane.v1.network_pb2 import Network
from airlane_core.encoding.wire import parse
from airlane_core.model.legs import Window
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.state.schema import RECORD_BEGAN_KEY
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger.block_record import BlockRecord
from airlane_node.storage.journal import Journal


class Archivist:
    def __init__(
        self,
        settings: AuthoritySettings,
        authority: Authority,
        writer: Writer,
        clocks: MemberClocks,
    ) -> None:
        self._retention_s, self._clocks = settings.record_retention_s, clocks
        self._authority, self._writer = authority, writer
        self.blocks = BlockRecord(authority.database, keeps_tracks=False)

    @property
    def kept_since_us(self) -> int:
        return int(self._authority.database.meta(RECORD_BEGAN_KEY) or 0)

    async def catch_up(self) -> None:
        authority, blocks = self._authority, self.blocks
        until = authority.ledger.tip.revision
        while not authority.held_because and (
            entries := blocks.unread(authority.log, authority.ledger)
        ):
            is_kept = any(it.commitments or it.HasField("network") for _, it in entries)
            if is_kept or blocks.needs_writing(entries):
                await self._writer.submit("", lambda _: self._write(entries))
            blocks.passed(entries)
            if blocks.revision >= until:
                return
            await asyncio.sleep(0)

    def _write(self, entries: list[tuple[int, LogEntry]]) -> None:
        archive = self._authority.bookings.archive
        self.blocks.write(entries)
        for _, entry in entries:
            if entry.HasField("network"):
                version = parse(Network, entry.network.payload).version
                archive.networks.put(str(version), Window(0, 0), entry.network.SerializeToString())
            if entry.commitments and (signed := self._authority.log.entry(entry.revision)):
                archive.keep_entry(entry.revision, signed)

    async def forget(self) -> None:
        authority = self._authority
        past_us = self._clocks.clock.forgettable_us(self._clocks.agreed_us(), self._retention_s)
        for journal in (*authority.bookings.archive.perishable, self.blocks.areas):

            def forget_some(_: object, journal: Journal = journal) -> None:
                journal.forget_some_before(past_us)
                authority.database.set_meta(RECORD_BEGAN_KEY, max(past_us, self.kept_since_us))

            while not authority.held_because and journal.ended_before(past_us, most=1):
                await self._writer.submit_slice(forget_some)
