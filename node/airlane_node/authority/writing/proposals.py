"""Proposed changes to the network, their proof, and the retirement of lanes and sites."""

import asyncio

from airlane.v1 import network_pb2 as pb
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError, LimitError, NotFoundError, RefusedError
from airlane_core.record.facts import checked_reason
from airlane_node.airspace.change import Change, InUse, changed, stranded_sites
from airlane_node.airspace.network import Network
from airlane_node.airspace.proof import find_failures, require_proven
from airlane_node.authority.operations import blocking, editions, owned_sites, rules
from airlane_node.authority.operations.retirement import in_use, require_stops_clear
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger.network_wire import junctions_from, lanes_from, sites_from
from airlane_node.storage.database import Database, upsert
from airlane_node.transport.shares import another_turn, charged, in_thread, rationed

MAX_PENDING = 32
_SAVE = upsert("proposals", ["id"], ["uss", "pending", "changed_us", "proposal"])


def listed(database: Database, uss: str | None = None) -> list[pb.Proposal]:
    rows = database.rows("SELECT uss, proposal FROM proposals ORDER BY changed_us")
    return [parse(pb.Proposal, data) for owner, data in rows if uss in (None, owner)]


def _get(database: Database, proposal_id: str) -> pb.Proposal | None:
    data = database.value(
        "SELECT proposal FROM proposals WHERE id = ?", [rules.check_id(proposal_id)]
    )
    return None if data is None else parse(pb.Proposal, data)


def _save(database: Database, now_us: int, proposal: pb.Proposal) -> pb.Proposal:
    pending = int(proposal.state == pb.PROPOSAL_STATE_PENDING)
    row = [proposal.id, proposal.uss, pending, now_us, proposal.SerializeToString()]
    database.rows(_SAVE, row)
    return proposal


def _change_from(message: pb.NetworkChange) -> Change:
    if not (message.lanes or message.sites or message.remove_lanes or message.remove_sites):
        raise InvalidInputError("the change adds and removes no lane and no site")
    return Change(
        junctions_from(message.junctions),
        lanes_from(message.lanes),
        sites_from(message.sites),
        set(message.remove_lanes),
        set(message.remove_sites),
    )


class NetworkDesk:
    """The proof takes seconds on a city, so it runs beside the writer, one change at a time."""

    def __init__(self, authority: Authority, writer: Writer, clocks: MemberClocks) -> None:
        self._authority, self._writer, self._clocks = authority, writer, clocks
        self._proving = asyncio.Lock()
        self._cannot_retire: tuple[int, InUse] | None = None

    def _in_use(self, change: Change) -> InUse:
        authority = self._authority
        return in_use(authority.ledger, authority.bookings, change, self._clocks.agreed_us())

    async def _prove(self, change: Change) -> tuple[Network, InUse]:
        async with self._proving:
            editions.require_none_coming(ledger := self._authority.ledger)
            network, edition = ledger.network, ledger.edition
            needed = charged(self._in_use, elsewhere=False)(change)
            survey = (
                self._authority.estates.survey_text(edition) if _builds(network, change) else None
            )
            result = await in_thread(_proven, network, change, needed, survey)
            return result, needed

    def _adopt(self, entry: EntryDraft, change: Change, proven: Network, needed: InUse) -> None:
        editions.require_none_coming(entry.ledger)
        same_base = proven.version == entry.ledger.network.version + 1
        if not same_base or not needed.covers(self._in_use(change)):
            raise RefusedError("the network or its bookings changed during the proof; try again")
        owned_sites.require_room(proven, change, self._authority.estates.all_sites())
        bookings, now_us = self._authority.bookings, self._clocks.agreed_us()
        require_stops_clear(entry.ledger, bookings, proven, now_us)
        entry.set_network(proven, entry.ledger.edition)
        if change.lanes:
            blocking.cover_new_lanes(entry, [lane.id for lane in change.lanes])

    async def propose(self, uss: str, message: pb.NetworkChange) -> pb.Proposal:
        async with rationed():
            await another_turn()
            network, _ = await self._prove(_change_from(message))
        proposal = pb.Proposal(
            id=rules.fingerprint(uss, message).hex()[:12],
            uss=uss,
            change=message,
            state=pb.PROPOSAL_STATE_PENDING,
            network_version=network.version - 1,
            stranded_sites=await in_thread(stranded_sites, network),
        )

        def store(transaction: Transaction) -> pb.Proposal:
            others = transaction.database.value(
                "SELECT count(*) FROM proposals WHERE uss = ? AND pending = 1 AND id <> ?",
                [uss, proposal.id],
            )
            if others >= MAX_PENDING:
                raise LimitError(f"a USS may have at most {MAX_PENDING} proposals pending")
            return _save(transaction.database, transaction.now_us, proposal)

        return await self._writer.submit(uss, store)

    async def decide(self, proposal_id: str, approve: bool, reason: str) -> pb.Proposal:
        wanted = pb.PROPOSAL_STATE_APPROVED if approve else pb.PROPOSAL_STATE_REJECTED
        checked_reason(reason)

        def current() -> pb.Proposal:
            if (proposal := _get(self._authority.database, proposal_id)) is None:
                raise NotFoundError(f"there is no proposal {proposal_id!r}")
            if proposal.state not in (wanted, pb.PROPOSAL_STATE_PENDING):
                raise RefusedError(f"proposal {proposal_id} was already decided the other way")
            return proposal

        if (first := current()).state == wanted:
            return first
        change = _change_from(first.change)
        proven = await self._prove(change) if approve else None

        def store(transaction: Transaction) -> pb.Proposal:
            if (proposal := current()).state == wanted:
                return proposal
            if proven:
                self._adopt(transaction.entry, change, *proven)
                proposal.network_version = proven[0].version
            proposal.state, proposal.reason = wanted, reason
            return _save(transaction.database, transaction.now_us, proposal)

        return await self._writer.submit("", store)

    async def retire_idle_parts(self) -> None:
        network = self._authority.ledger.network
        sites = [site for site in network.sites.values() if site.retiring]
        if self._authority.ledger.coming or not (network.retiring_lanes or sites):
            return
        needed = self._in_use(Change())
        is_any_idle = not network.retiring_lanes <= needed.lanes or any(
            needed.pads.isdisjoint((site.launch, site.land)) for site in sites
        )
        if is_any_idle and self._cannot_retire != (network.version, needed):
            try:
                proven = await self._prove(Change())
            except RefusedError:  # the idle parts must wait for the rest
                self._cannot_retire = network.version, needed
                return
            await self._writer.submit(
                "", lambda transaction: self._adopt(transaction.entry, Change(), *proven)
            )


def _builds(network: Network, change: Change) -> bool:
    return bool(change.lanes or (network.chart and change.sites))


def _proven(network: Network, change: Change, needed: InUse, survey: str | None) -> Network:
    result = changed(network, change, needed)
    if _builds(network, change):
        _check_clearance(network, result, survey)
    if network.chart and result.lanes == network.lanes:  # no site bears on its proof
        return result
    is_retiring = result.retiring_lanes or len(result.open_sites) < len(result.sites)
    if is_retiring and change != Change():
        require_proven(changed(network, change, InUse()))  # or they might never be able to go
        if not find_failures(result):
            return result
        # Some parts can go only together, as when they make a junction a crossing.
        everything = InUse(frozenset(network.lanes), frozenset(network.junctions))
        result = changed(network, change, everything)
    require_proven(result)
    return result


def _check_clearance(before: Network, after: Network, survey: str | None) -> None:
    from airlane_node.survey.clearance import require_clear  # slow to import

    require_clear(before, after, owned_sites.parsed_survey(survey))
