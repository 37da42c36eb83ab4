"""Proposed changes to the network, their proof, and the retirement of lanes."""

import asyncio

from airlane.v1 import network_pb2 as pb
from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK
from airlane_client.encoding.wire import parse
from airlane_client.model.errors import InvalidInputError, LimitError, NotFoundError, RefusedError
from airlane_node.airspace.change import Change, changed, stranded_sites
from airlane_node.airspace.network import Network
from airlane_node.airspace.proof import require_proven
from airlane_node.authority.operations import rules
from airlane_node.authority.state.transaction import Draft
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger.network_wire import junctions_from, lanes_from, sites_from
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.schedule import ALL_TIME_US
from airlane_node.storage.database import Database, upsert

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


def _save(draft: Draft, proposal: pb.Proposal) -> pb.Proposal:
    pending = int(proposal.state == pb.PROPOSAL_STATE_PENDING)
    row = [proposal.id, proposal.uss, pending, draft.now_us, proposal.SerializeToString()]
    draft.database.rows(_SAVE, row)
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


def busy_lanes(ledger: Ledger, change: Change, now_us: int) -> frozenset[str]:
    """Of the lanes that the change may take away or unguard, those that an aircraft may yet use."""
    network = ledger.network
    names = {*change.remove_lanes, *network.retiring_lanes}
    for site in (network.sites[name] for name in change.remove_sites if name in network.sites):
        names.update(it.id for end in (site.launch, site.land) for it in network.lanes_at(end))
    since_us = now_us - ledger.schedule.widest_headway_us
    at_risk = {
        lane
        for block in ledger.current_blocks(now_us)
        if block.kind == BLOCK_KIND_AT_RISK
        for lane in block.lanes
    }
    return frozenset(
        name
        for name in names
        if name in at_risk or ledger.schedule.legs_in(name, since_us, ALL_TIME_US[1])
    )


class NetworkDesk:
    """The proof takes seconds on a city, so it runs beside the writer, one change at a time."""

    def __init__(self, authority: Authority, writer: Writer) -> None:
        self._authority, self._writer = authority, writer
        self._proving = asyncio.Lock()

    async def _prove(self, change: Change) -> tuple[Network, frozenset[str]]:
        async with self._proving:
            ledger = self._authority.ledger
            network, busy = ledger.network, busy_lanes(ledger, change, self._authority.clock())

            def work() -> Network:
                result = changed(network, change, busy.__contains__)
                require_proven(result)
                return result

            return await asyncio.to_thread(work), busy

    def _adopt(self, draft: Draft, change: Change, proven: Network, busy: frozenset[str]) -> None:
        same_base = proven.version == draft.ledger.network.version + 1
        if not same_base or not busy_lanes(draft.ledger, change, draft.now_us) <= busy:
            raise RefusedError("the network or its bookings changed during the proof; try again")
        draft.set_network(proven)

    async def propose(self, uss: str, message: pb.NetworkChange) -> pb.Proposal:
        network, _ = await self._prove(_change_from(message))
        proposal = pb.Proposal(
            id=rules.fingerprint(uss, message).hex()[:12],
            uss=uss,
            change=message,
            state=pb.PROPOSAL_STATE_PENDING,
            network_version=network.version - 1,
            stranded_sites=await asyncio.to_thread(stranded_sites, network),
        )

        def store(draft: Draft) -> pb.Proposal:
            others = draft.database.value(
                "SELECT count(*) FROM proposals WHERE uss = ? AND pending = 1 AND id <> ?",
                [uss, proposal.id],
            )
            if others >= MAX_PENDING:
                raise LimitError(f"a USS may have at most {MAX_PENDING} proposals pending")
            return _save(draft, proposal)

        return await self._writer.submit(uss, store)

    async def decide(self, proposal_id: str, approve: bool, reason: str) -> pb.Proposal:
        wanted = pb.PROPOSAL_STATE_APPROVED if approve else pb.PROPOSAL_STATE_REJECTED
        rules.check_reason(reason)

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

        def store(draft: Draft) -> pb.Proposal:
            if (proposal := current()).state == wanted:
                return proposal
            if proven:
                self._adopt(draft, change, *proven)
                proposal.network_version = proven[0].version
            proposal.state, proposal.reason = wanted, reason
            return _save(draft, proposal)

        return await self._writer.submit("", store)

    async def retire_idle_lanes(self) -> None:
        ledger = self._authority.ledger
        retiring = len(ledger.network.retiring_lanes)
        if retiring and len(busy_lanes(ledger, Change(), self._authority.clock())) < retiring:
            proven = await self._prove(Change())
            await self._writer.submit("", lambda draft: self._adopt(draft, Change(), *proven))
