"""An edition's life: proven beside the writer, published, begun on time, and at last retired."""

import asyncio
import logging
from functools import partial

from airlane.v1 import edition_pb2 as pb
from airlane_node.authority.operations import editions, membership
from airlane_node.authority.operations.edition_draft import (
    Basis,
    Edition,
    capacity_of,
    edition_from,
)
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.scheduling.schedule import ALL_TIME_US
from airlane_node.transport.shares import give_way, in_thread

_log = logging.getLogger(__name__)


class EditionDesk:
    def __init__(self, authority: Authority, writer: Writer, clocks: MemberClocks) -> None:
        self._authority, self._writer, self._clocks = authority, writer, clocks
        self._proving = asyncio.Lock()
        # The snapshot, and the editions, at the last look for bookings that still need them.
        self._looked_at: tuple[int, set[int]] | None = None

    async def effect_of(self, draft: pb.EditionDraft) -> tuple[pb.EditionEffect, Edition, Basis]:
        authority = self._authority
        editions.require_notice(draft.starts_us, authority.clock())
        for name in draft.without_members:
            membership.require_member(authority.ledger, name)
        async with self._proving:
            basis = editions.basis_of(authority.ledger, authority.estates)
            edition = await in_thread(edition_from, draft, basis)
        old, new, forecast = basis.network, edition.network, editions.Forecast(edition)
        from_us: int | None = 0
        while from_us is not None:
            from_us = await self._writer.submit_slice(partial(forecast.go_on, from_us=from_us))
        effect = pb.EditionEffect(
            charter=edition.settings,
            bookings=forecast.bookings,
            members_too_old=editions.members_too_old(authority.ledger),
            before=capacity_of(old),
            after=capacity_of(new),
            sites_lost=[old.site_name(it) for it in old.open_sites if it not in new.open_sites],
        )
        return effect, edition, basis

    async def publish(self, draft: pb.EditionDraft) -> pb.EditionEffect | None:
        """None if it had been published already."""
        authority = self._authority
        if editions.is_published(authority.ledger, authority.database, draft):
            return None
        self._clocks.require_agreement()
        editions.require_members_ready(authority.ledger, draft.without_members)
        effect, edition, basis = await self.effect_of(draft)
        await self._writer.submit("", lambda it: editions.publish(it, draft, edition, basis))
        return effect

    async def begin_if_due(self) -> None:
        coming = None if self._authority.held_because else self._authority.ledger.coming
        if coming and coming.settings.starts_us <= self._clocks.agreed_us():
            await self._writer.submit("", editions.begin)
            _log.info("edition %d is in force", self._authority.ledger.in_force)

    async def finish_sweep(self) -> None:
        authority = self._authority
        while not authority.held_because and editions.is_sweeping(authority.database):
            await self._writer.submit_slice(editions.sweep_on)

    async def retire_unused(self) -> None:
        """Bookings are forgotten after a snapshot, so it looks once for each."""
        authority = self._authority
        past = set() if authority.held_because else editions.retirable(authority.ledger)
        if not past or self._looked_at == (now := (authority.snapshot_revision, past)):
            return
        unbooked = set(past)
        for page in authority.bookings.skim_in_pages(*ALL_TIME_US):
            if not (unbooked := unbooked - {it.edition for it in page}):
                break
            await give_way()
        if unbooked:
            await self._writer.submit("", partial(editions.retire, unbooked=unbooked))
        self._looked_at = now
