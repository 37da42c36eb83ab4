"""TrafficService."""

from airlane.v1 import traffic_pb2 as pb
from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE, BLOCK_KIND_TRAFFIC, Block
from airlane_node.authority.operations import circles, outside_volumes
from airlane_node.authority.operations.tracking import extent_in
from airlane_node.authority.operations.traffic_sources import require_allowed, source_of
from airlane_node.authority.services.overview import Overview
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.authority.writing.slices import close_in_slices
from airlane_node.authority.writing.traffic_desk import TrafficDesk
from airlane_node.transport.identity import Identity
from airlane_node.transport.shares import in_thread


class TrafficServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(
        self, authority: Authority, writer: Writer, desk: TrafficDesk, overview: Overview
    ) -> None:
        self._authority, self._writer = authority, writer
        self._desk, self._overview = desk, overview

    @property
    def _revision(self) -> int:
        return self._authority.ledger.tip.revision

    async def report_targets(
        self, request: pb.ReportTargetsRequest, caller: Identity
    ) -> pb.ReportTargetsResponse:
        return await self._desk.take(source_of(caller), request)

    async def report_volumes(
        self, request: pb.ReportVolumesRequest, caller: Identity
    ) -> pb.ReportVolumesResponse:
        require_allowed(self._authority.ledger, source := source_of(caller))
        network, now_us = self._authority.ledger.network, self._authority.clock()
        extent = extent_in(self._authority.ledger)
        block, lacks, is_cut_short = await in_thread(
            outside_volumes.outside_for, network, extent, source, request, now_us
        )
        response = pb.ReportVolumesResponse(datum_lacks=lacks, cut_short=is_cut_short)

        def put(transaction: Transaction) -> Block:
            response.withdrawn = outside_volumes.put(transaction, block, network)
            return block

        _, response.revoked, response.warned = await close_in_slices(self._writer, put)
        if block.areas:
            response.block.CopyFrom(block)
            response.block.ClearField("areas")
        response.revision = self._revision
        return response

    async def close_circle(
        self, request: pb.CloseCircleRequest, caller: Identity
    ) -> pb.CloseCircleResponse:
        network = self._authority.ledger.network
        closure = await in_thread(circles.circle_for, network, source_of(caller), request)
        block, revoked, warned = await close_in_slices(
            self._writer, lambda it: circles.close(it, closure, network)
        )
        return pb.CloseCircleResponse(
            block=block, revoked=revoked, warned=warned, revision=self._revision
        )

    async def reopen_circle(
        self, request: pb.ReopenCircleRequest, caller: Identity
    ) -> pb.ReopenCircleResponse:
        await self._writer.submit("", lambda it: circles.reopen(it, source_of(caller), request.id))
        return pb.ReopenCircleResponse(revision=self._revision)

    async def get_airspace(
        self, request: pb.GetAirspaceRequest, caller: Identity
    ) -> pb.GetAirspaceResponse:
        ledger = self._authority.ledger
        # The other kinds hold the paths of members' flights.
        kinds = BLOCK_KIND_CLOSURE, BLOCK_KIND_TRAFFIC
        blocks = [it for it in ledger.current_blocks(self._authority.clock()) if it.kind in kinds]
        return pb.GetAirspaceResponse(
            blocks=blocks,
            network_version=ledger.network.version,
            source=source_of(caller),
            revision=self._revision,
        )

    async def get_map(self, request: pb.GetMapRequest, caller: Identity) -> pb.GetMapResponse:
        streets, network = await self._overview.streets(), self._authority.ledger.signed_network
        return pb.GetMapResponse(network=network, streets=streets, revision=self._revision)
