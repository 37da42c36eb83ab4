"""AdminService."""

import asyncio
from collections.abc import AsyncIterator, Callable

from airlane.v1 import admin_pb2 as pb
from airlane.v1.record_pb2 import LOOKUP_KIND_AUDIT, Lookup
from airlane_core.record.facts import checked_reason
from airlane_node.authority.operations import (
    blocking,
    closing,
    membership,
    recovery,
    rules,
    traffic_sources,
)
from airlane_node.authority.operations.closure_request import closure_for
from airlane_node.authority.services.oversight import Oversight
from airlane_node.authority.services.overview import Overview
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing import proposals
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.authority.writing.slices import close_in_slices, in_slices
from airlane_node.ledger import feed
from airlane_node.ledger.network_wire import origin_message
from airlane_node.scheduling.schedule import ALL_TIME_US
from airlane_node.transport.identity import Identity, Role
from airlane_node.transport.shares import in_thread


class AdminServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(
        self,
        authority: Authority,
        writer: Writer,
        desk: proposals.NetworkDesk,
        overview: Overview,
        oversight: Oversight,
    ) -> None:
        self._overview, self._oversight = overview, oversight
        self._authority, self._writer, self._desk = authority, writer, desk

    @property
    def _revision(self) -> int:
        return self._authority.ledger.tip.revision

    async def _write(self, run: Callable[[Transaction], None], *, while_held: bool = False) -> int:
        await self._writer.submit("", run, while_held=while_held)
        return self._revision

    async def get_status(
        self, request: pb.AdminServiceGetStatusRequest, caller: Identity
    ) -> pb.AdminServiceGetStatusResponse:
        ledger, budgets = self._authority.ledger, self._authority.budgets
        roll_call = self._writer.roll_call
        return pb.AdminServiceGetStatusResponse(
            revision=self._revision,
            network_version=ledger.network.version,
            charter=ledger.settings,
            members=ledger.members,
            blocks=ledger.current_blocks(self._authority.clock()),
            held_because=self._authority.held_because if roll_call.is_over else roll_call.reason,
            origin=origin_message(ledger.network),
            reach_m=ledger.network.reach_m,
            has_terrain=ledger.network.has_terrain,
            budgets=[budgets.standing(it.name) for it in ledger.members.members if budgets.is_kept],
            signing_key_id=self._authority.signer.key_id,
            forked_members=rules.forked_members(self._authority.database),
            editions=[it.signed_settings for it in ledger.editions],
            health=[self._overview.health(it.name) for it in ledger.members.members],
        )

    async def get_network(
        self, request: pb.AdminServiceGetNetworkRequest, caller: Identity
    ) -> pb.AdminServiceGetNetworkResponse:
        edition = request.edition if request.HasField("edition") else None
        network = self._authority.ledger.named(edition).signed_network
        return pb.AdminServiceGetNetworkResponse(network=network, revision=self._revision)

    async def get_streets(
        self, request: pb.AdminServiceGetStreetsRequest, caller: Identity
    ) -> pb.AdminServiceGetStreetsResponse:
        streets = await self._overview.streets()
        return pb.AdminServiceGetStreetsResponse(streets=streets, revision=self._revision)

    async def get_lane_load(
        self, request: pb.GetLaneLoadRequest, caller: Identity
    ) -> pb.GetLaneLoadResponse:
        return self._overview.lane_load(request.period)

    async def get_launch_delays(
        self, request: pb.GetLaunchDelaysRequest, caller: Identity
    ) -> pb.GetLaunchDelaysResponse:
        return self._overview.launch_delays(request.period)

    async def get_closure_effect(
        self, request: pb.GetClosureEffectRequest, caller: Identity
    ) -> pb.GetClosureEffectResponse:
        network = self._authority.ledger.network
        closure = await in_thread(closure_for, network, request.closure)
        closing.place_in_edition(self._authority.ledger, closure.block, network)
        effect = pb.CloseLanesResponse(block=closure.block, polygons_met=closure.polygons_met)
        spaces = blocking.spaces_of(self._authority.ledger, closure.block)
        effect.revoked, effect.warned = await in_slices(
            self._writer, lambda it, from_us: closing.preview(it, closure.block, spaces, from_us)
        )
        return pb.GetClosureEffectResponse(effect=effect, revision=self._revision)

    async def list_proposals(
        self, request: pb.AdminServiceListProposalsRequest, caller: Identity
    ) -> pb.AdminServiceListProposalsResponse:
        found = proposals.listed(self._authority.database)
        return pb.AdminServiceListProposalsResponse(proposals=found, revision=self._revision)

    async def decide_proposal(
        self, request: pb.DecideProposalRequest, caller: Identity
    ) -> pb.DecideProposalResponse:
        proposal = await self._desk.decide(request.id, request.approve, request.reason)
        return pb.DecideProposalResponse(proposal=proposal, revision=self._revision)

    async def close_lanes(
        self, request: pb.CloseLanesRequest, caller: Identity
    ) -> pb.CloseLanesResponse:
        network = self._authority.ledger.network
        closure = await in_thread(closure_for, network, request)
        block, revoked, warned = await close_in_slices(
            self._writer, lambda it: closing.close(it, closure, network)
        )
        return pb.CloseLanesResponse(
            block=block,
            revoked=revoked,
            warned=warned,
            polygons_met=closure.polygons_met,
            revision=self._revision,
        )

    async def reopen(self, request: pb.ReopenRequest, caller: Identity) -> pb.ReopenResponse:
        revision = await self._write(lambda transaction: closing.reopen(transaction, request.id))
        return pb.ReopenResponse(revision=revision)

    async def set_priority(
        self, request: pb.SetPriorityRequest, caller: Identity
    ) -> pb.SetPriorityResponse:
        revision = await self._write(
            lambda transaction: membership.set_priority(
                transaction.entry, request.uss, request.granted
            )
        )
        return pb.SetPriorityResponse(revision=revision)

    async def set_traffic_source(
        self, request: pb.SetTrafficSourceRequest, caller: Identity
    ) -> pb.SetTrafficSourceResponse:
        def change(transaction: Transaction) -> None:
            name, is_member = request.name, request.is_member
            if request.allowed:
                traffic_sources.allow(transaction, name, is_member=is_member)
            else:
                traffic_sources.disallow(
                    transaction, name, is_member=is_member, lift_blocks=request.lift_blocks
                )

        return pb.SetTrafficSourceResponse(revision=await self._write(change))

    async def revoke_certificate(
        self, request: pb.RevokeCertificateRequest, caller: Identity
    ) -> pb.RevokeCertificateResponse:
        revision = await self._write(
            lambda it: membership.revoke_certificate(it.entry, request.serial)
        )
        return pb.RevokeCertificateResponse(revision=revision)

    async def resume(self, request: pb.ResumeRequest, caller: Identity) -> pb.ResumeResponse:
        if not (roll_call := self._writer.roll_call).is_over:
            roll_call.cut_short()
            await roll_call.wait()
            return pb.ResumeResponse(revision=self._revision)
        return pb.ResumeResponse(revision=await self._write(recovery.resume, while_held=True))

    async def grant_probes(
        self, request: pb.GrantProbesRequest, caller: Identity
    ) -> pb.GrantProbesResponse:
        def grant(transaction: Transaction) -> pb.ProbeBudget:
            uss = membership.require_member(transaction.ledger, request.uss).name
            transaction.turn_to(None, *ALL_TIME_US)
            transaction.budgets.grant(uss, request.probes)
            return transaction.budgets.standing(uss)

        budget = await self._writer.submit("", grant)
        return pb.GrantProbesResponse(budget=budget, revision=self._revision)

    async def disown_key(
        self, request: pb.DisownKeyRequest, caller: Identity
    ) -> pb.DisownKeyResponse:
        revision = await self._write(lambda it: membership.revoke_key(it.entry, request.disowning))
        return pb.DisownKeyResponse(revision=revision)

    async def read_reservations(
        self, request: pb.ReadReservationsRequest, caller: Identity
    ) -> AsyncIterator[pb.ReadReservationsResponse]:
        if caller.role is Role.REGULATOR:
            lookup = Lookup(kind=LOOKUP_KIND_AUDIT, reason=checked_reason(request.reason))
            await self._oversight.log(caller, {"": lookup})
        for response in self._oversight.reservations():
            response.revision = self._revision
            yield response
            await asyncio.sleep(0)  # the writer's turn

    async def read_log(
        self, request: pb.AdminServiceReadLogRequest, caller: Identity
    ) -> AsyncIterator[pb.AdminServiceReadLogResponse]:
        await self._writer.roll_call.wait()  # a head would vouch for a log that may be short
        head = self._authority.head()
        for content in feed.whole_log(self._authority.log, self._revision, head):
            yield pb.AdminServiceReadLogResponse(**content)
            await asyncio.sleep(0)
