"""FlightService. It only translates; the work is in the modules that it calls."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from airlane.v1 import authority_pb2
from airlane.v1 import flight_service_pb2 as pb
from airlane_core.model.errors import AirlaneError, InvalidInputError, RefusedError
from airlane_node.ledger import feed, network_wire
from airlane_node.transport.identity import Identity
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import PAGE_FLIGHTS, Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import changes, diverting, queries, reconciling, reserving, tracks
from airlane_node.uss.operations.conformance import Conformance
from airlane_node.uss.operations.trading import Trader
from airlane_node.uss.services import rights

_PROOF_TIMEOUT_S = 120.0


class FlightServicer:
    def __init__(self, node: Node, trader: Trader, conformance: Conformance) -> None:
        self._node, self._trader, self._conformance = node, trader, conformance

    @property
    def _revision(self) -> int:
        return self._node.replica.revision

    def _flight(self, caller: Identity, flight_id: str) -> Record:
        return rights.own_flight(self._node.store, caller, flight_id)

    async def _change(
        self,
        request: Any,
        caller: Identity,
        change: Callable[[Record], Awaitable[Record]],
        done_in: states.State | None = None,
        again_in: states.State | None = None,
    ) -> dict[str, Any]:
        """For a safe retry, no version is checked in those states, and `done_in` does nothing."""
        async with self._node.lock(request.id):
            record = self._flight(caller, request.id)
            if record.flight.state != done_in:
                if record.flight.state != again_in:
                    changes.check_version(record.flight, request.version)
                record = await change(record)
        return {"flight": record.flight, "revision": self._revision}

    async def get_windows(
        self, request: pb.GetWindowsRequest, caller: Identity
    ) -> pb.GetWindowsResponse:
        return await queries.windows(self._node, request)

    async def reserve(self, request: pb.ReserveRequest, caller: Identity) -> pb.ReserveResponse:
        rights.claim_trips(caller, request)
        records = await reserving.reserve(self._node, self._trader, request, caller.limits.operator)
        return pb.ReserveResponse(flights=[it.flight for it in records], revision=self._revision)

    async def get_flight(
        self, request: pb.GetFlightRequest, caller: Identity
    ) -> pb.GetFlightResponse:
        record = self._flight(caller, request.id)
        if request.confirm and record.flight.HasField("reservation"):
            if (found := await reconciling.fetch(self._node, [request.id])) is None:
                raise RefusedError(f"the authority no longer has a booking for {request.id}")
            record = found[0]
        return pb.GetFlightResponse(flight=record.flight, revision=self._revision)

    async def list_flights(
        self, request: pb.ListFlightsRequest, caller: Identity
    ) -> pb.ListFlightsResponse:
        size = (
            min(request.page_size, PAGE_FLIGHTS) if request.HasField("page_size") else PAGE_FLIGHTS
        )
        token = request.page_token or "0"
        if size < 1 or not (token.isascii() and token.isdecimal() and len(token) < 19):
            raise InvalidInputError("the page size must be above zero, and the token one we gave")
        records = self._node.store.page(
            int(token), size + 1, include_cancelled=request.include_cancelled
        )
        return pb.ListFlightsResponse(
            flights=[record.flight for record in records[:size] if rights.may_see(caller, record)],
            next_page_token=str(records[size - 1].number) if len(records) > size else "",
            revision=self._revision,
        )

    async def watch_flights(
        self, request: pb.WatchFlightsRequest, caller: Identity
    ) -> AsyncIterator[pb.WatchFlightsResponse]:
        store, told = self._node.store, set[tuple[str, int]]()
        after = store.sequence
        if request.HasField("after_sequence"):
            after = min(feed.check_cursor(request.after_sequence), after)
        while True:
            records = store.changed_after(after)
            after = records[-1].sequence if len(records) == PAGE_FLIGHTS else store.sequence
            alarms = [it for it in self._node.alarms.open if (it.id, it.raised_us) not in told]
            told.update((alarm.id, alarm.raised_us) for alarm in alarms)
            yield pb.WatchFlightsResponse(
                flights=[record.flight for record in records if rights.may_see(caller, record)],
                sequence=after,
                alarms=alarms,
                revision=self._revision,
            )
            if after >= store.sequence:
                await store.changed.wait()
                await asyncio.sleep(feed.COALESCE_S)

    async def cancel(self, request: pb.CancelRequest, caller: Identity) -> pb.CancelResponse:
        def change(record: Record) -> Awaitable[Record]:
            return changes.cancel(self._node, record)

        return pb.CancelResponse(**await self._change(request, caller, change, states.CANCELLED))

    async def reschedule(
        self, request: pb.RescheduleRequest, caller: Identity
    ) -> pb.RescheduleResponse:
        changed = await self._change(
            request, caller, lambda it: changes.reschedule(self._node, it, request)
        )
        return pb.RescheduleResponse(**changed)

    async def set_state(self, request: pb.SetStateRequest, caller: Identity) -> pb.SetStateResponse:
        def change(record: Record) -> Awaitable[Record]:
            if request.state == states.ENDED:
                return changes.end(self._node, record)
            if request.state == states.ACTIVATED:
                return self._conformance.activate(record)
            return self._conformance.declare(record, request.state, "declared by its operator")

        if request.state not in (states.ACTIVATED, states.ENDED, *states.OFF_PLAN):
            raise InvalidInputError(
                "the state must be activated, nonconforming, contingent or ended"
            )
        if request.state == states.ENDED:
            return pb.SetStateResponse(**await self._change(request, caller, change, states.ENDED))
        # These are judged afresh, or told to the authority again, even if the flight is so already.
        return pb.SetStateResponse(
            **await self._change(request, caller, change, again_in=request.state)
        )

    async def divert(self, request: pb.DivertRequest, caller: Identity) -> pb.DivertResponse:
        def change(record: Record) -> Awaitable[Record]:
            range_m = request.range_m if request.HasField("range_m") else math.inf
            return diverting.divert(self._node, self._conformance, record, range_m)

        return pb.DivertResponse(**await self._change(request, caller, change))

    async def stream_telemetry(
        self, requests: AsyncIterator[pb.StreamTelemetryRequest], caller: Identity
    ) -> AsyncIterator[pb.StreamTelemetryResponse]:
        async for report in requests:
            try:
                if caller.limits.operator is not None:
                    self._flight(caller, report.id)
                verdict = self._conformance.judge(report)
            except AirlaneError as error:
                verdict = pb.StreamTelemetryResponse(id=report.id, error=str(error))
            yield verdict

    async def list_positions(
        self, request: pb.ListPositionsRequest, caller: Identity
    ) -> pb.ListPositionsResponse:
        positions = self._conformance.positions(caller.limits.operator)
        return pb.ListPositionsResponse(positions=positions, revision=self._revision)

    async def get_streets(
        self, request: pb.GetStreetsRequest, caller: Identity
    ) -> pb.GetStreetsResponse:
        asked = authority_pb2.AuthorityServiceGetStreetsRequest()
        answer = await self._node.authority.call(
            asked, authority_pb2.AuthorityServiceGetStreetsResponse
        )
        return pb.GetStreetsResponse(streets=answer.streets, revision=self._revision)

    async def get_track(self, request: pb.GetTrackRequest, caller: Identity) -> pb.GetTrackResponse:
        return tracks.describe(self._node, self._flight(caller, request.id), request.reads_ground)

    async def list_sites(
        self, request: pb.ListSitesRequest, caller: Identity
    ) -> pb.ListSitesResponse:
        network = self._node.ledger.network
        places = [
            pb.SitePlace(
                site=network_wire.site_message(site),
                launch=network_wire.junction_message(network.junctions[site.launch]),
            )
            for site in network.open_sites.values()
        ]
        origin = network_wire.origin_message(network)
        return pb.ListSitesResponse(sites=places, origin=origin, revision=self._revision)

    async def get_network(
        self, request: pb.GetNetworkRequest, caller: Identity
    ) -> pb.GetNetworkResponse:
        ledger = self._node.ledger
        ledger.require_log()
        return pb.GetNetworkResponse(network=ledger.signed_network, revision=self._revision)

    async def get_lane_metrics(
        self, request: pb.GetLaneMetricsRequest, caller: Identity
    ) -> pb.GetLaneMetricsResponse:
        return await queries.metrics(self._node, request)

    async def propose_change(
        self, request: pb.ProposeChangeRequest, caller: Identity
    ) -> pb.ProposeChangeResponse:
        asked = authority_pb2.AuthorityServiceProposeChangeRequest(change=request.change)
        answer = await self._node.authority.call(
            asked, authority_pb2.AuthorityServiceProposeChangeResponse, _PROOF_TIMEOUT_S
        )
        return pb.ProposeChangeResponse(proposal=answer.proposal, revision=self._revision)

    async def list_proposals(
        self, request: pb.ListProposalsRequest, caller: Identity
    ) -> pb.ListProposalsResponse:
        asked = authority_pb2.AuthorityServiceListProposalsRequest()
        answer = await self._node.authority.call(
            asked, authority_pb2.AuthorityServiceListProposalsResponse
        )
        return pb.ListProposalsResponse(proposals=answer.proposals, revision=self._revision)

    async def get_status(
        self, request: pb.GetStatusRequest, caller: Identity
    ) -> pb.GetStatusResponse:
        node, ledger = self._node, self._node.ledger
        return pb.GetStatusResponse(
            uss=node.name,
            revision=self._revision,
            hash=ledger.tip.hash,
            age_us=node.replica.age_us if self._revision else None,
            network_version=ledger.network.version if self._revision else 0,
            charter=ledger.settings,
            members=ledger.members,
            blocks=ledger.current_blocks(node.clock()),
            alarms=node.alarms.all.values(),
            authority_connected=node.connected,
            clock_skew_us=node.clock_skew_us,
        )

    async def get_evidence(
        self, request: pb.GetEvidenceRequest, caller: Identity
    ) -> pb.GetEvidenceResponse:
        evidence = self._node.alarms.evidence(request.id)
        return pb.GetEvidenceResponse(evidence=evidence, revision=self._revision)

    async def acknowledge_alarm(
        self, request: pb.AcknowledgeAlarmRequest, caller: Identity
    ) -> pb.AcknowledgeAlarmResponse:
        self._node.alarms.acknowledge(request.id)
        return pb.AcknowledgeAlarmResponse(revision=self._revision)

    async def read_log(
        self, request: pb.ReadLogRequest, caller: Identity
    ) -> AsyncIterator[pb.ReadLogResponse]:
        replica, after = self._node.replica, 0
        replica.ledger.require_log()
        until, head = replica.revision, replica.head
        if replica.log.entry(1) is None:
            after = replica.log.snapshot_revision()
            for part in feed.snapshot_parts(replica.log):
                yield pb.ReadLogResponse(part=part)
        for page in feed.pages(replica.log, after, until, head):
            yield pb.ReadLogResponse(page=page)
