"""FlightService. It only translates; the work is in the modules that it calls."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from airlane.v1 import authority_pb2
from airlane.v1 import flight_service_pb2 as pb
from airlane.v1.flight_pb2 import FLIGHT_REASON_DECLARED
from airlane.v1.history_pb2 import FlightEvent
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    RefusedError,
    UnavailableError,
)
from airlane_node.ledger import feed, network_wire
from airlane_node.ledger.state import Ledger
from airlane_node.transport.identity import Identity
from airlane_node.uss.flights import states
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.states import Action, Event
from airlane_node.uss.flights.store import PAGE_FLIGHTS, Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import changes, paths, queries
from airlane_node.uss.services import rights

_PROOF_TIMEOUT_S = 120.0
_EVENTS = {
    states.ACTIVATED: (Event.ACTIVATE, "activate"),
    states.NONCONFORMING: (Event.DEVIATE, "declare it nonconforming"),
    states.CONTINGENT: (Event.BECOME_CONTINGENT, "declare it contingent"),
    states.ENDED: (Event.END, "end"),
}
_DECLARED = Notice(FLIGHT_REASON_DECLARED, "declared by its operator")


class FlightServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, node: Node) -> None:
        self._node = node

    @property
    def _revision(self) -> int:
        return self._node.replica.revision

    def _flight(self, caller: Identity, flight_id: str) -> Record:
        return rights.own_flight(self._node.store, caller, flight_id)

    def _edition_in(self, request: pb.GetNetworkRequest | pb.ListSitesRequest) -> Ledger:
        self._node.ledger.require_log()
        return self._node.ledger.named(request.edition if request.HasField("edition") else None)

    @contextmanager
    def _asked(self, caller: Identity, flight_id: str, deed: str) -> Iterator[Record]:
        """The flight's history gets the request, and any refusal of it."""
        record, history = self._flight(caller, flight_id), self._node.store.history
        note = FlightEvent(actor=rights.actor_of(caller), what=f"asked to {deed}")
        history.note_request(flight_id, note)
        try:
            yield record
        except AirlaneError as error:
            what = "unanswered" if isinstance(error, UnavailableError) else "refused"
            history.note_request(flight_id, FlightEvent(actor="node", what=what, why=str(error)))
            raise

    async def _change(
        self,
        request: Any,
        caller: Identity,
        deed: str,
        change: Callable[[Record], Awaitable[Record]],
        event: Event | None = None,
    ) -> dict[str, Any]:
        """A request for the state that the flight already has is a retry, and needs no version."""
        async with self._node.store.lock(request.id):
            with self._asked(caller, request.id, deed) as record:
                step = states.TABLE.get((record.flight.state, event)) if event else None
                if step is None or step.state != record.flight.state:
                    changes.check_version(record.flight, request.version)
                if step is None or step.action is not Action.NOTHING:
                    record = await change(record)
        return {"flight": record.flight, "revision": self._revision}

    async def get_windows(
        self, request: pb.GetWindowsRequest, caller: Identity
    ) -> pb.GetWindowsResponse:
        rights.claim_trips(self._node.store, caller, [request.trip])
        return await self._node.queries.windows(request)

    async def quote(self, request: pb.QuoteRequest, caller: Identity) -> pb.QuoteResponse:
        rights.claim_trips(self._node.store, caller, [request.trip])
        return await self._node.queries.quote(request)

    async def reserve(self, request: pb.ReserveRequest, caller: Identity) -> pb.ReserveResponse:
        rights.claim_trips(self._node.store, caller, request.trips)
        actor = rights.actor_of(caller)
        records = await self._node.reserver.reserve(request, actor, caller.limits.operator)
        return pb.ReserveResponse(flights=[it.flight for it in records], revision=self._revision)

    async def get_flight(
        self, request: pb.GetFlightRequest, caller: Identity
    ) -> pb.GetFlightResponse:
        record = self._flight(caller, request.id)
        if request.confirm and record.flight.HasField("reservation"):
            if (found := await self._node.reconciler.fetch([request.id])) is None:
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
        change = partial(changes.cancel, self._node.store, self._node.reconciler)
        return pb.CancelResponse(
            **await self._change(request, caller, "cancel", change, Event.CANCEL)
        )

    async def reschedule(
        self, request: pb.RescheduleRequest, caller: Identity
    ) -> pb.RescheduleResponse:
        change = partial(self._node.rescheduler.reschedule, request=request)
        return pb.RescheduleResponse(**await self._change(request, caller, "reschedule", change))

    async def set_ready(self, request: pb.SetReadyRequest, caller: Identity) -> pb.SetReadyResponse:
        change = partial(self._node.rescheduler.set_ready, request=request)
        return pb.SetReadyResponse(
            **await self._change(request, caller, "launch when ready", change)
        )

    async def set_state(self, request: pb.SetStateRequest, caller: Identity) -> pb.SetStateResponse:
        node, asked_us = self._node, self._node.clock()  # it may wait long for the flight's lock
        if request.state not in _EVENTS:
            raise InvalidInputError(
                "the state must be activated, nonconforming, contingent or ended"
            )
        event, deed = _EVENTS[request.state]

        def change(record: Record) -> Awaitable[Record]:
            if event is Event.END:
                return changes.end(node.store, node.reconciler, record, node.clock())
            if event is Event.ACTIVATE:
                rules = node.ledger.of(record.stated.edition).network.rules
                return node.conformance.activate(record, rules, asked_us)
            return node.conformance.declare(request.id, request.state, _DECLARED)

        return pb.SetStateResponse(**await self._change(request, caller, deed, change, event))

    async def divert(self, request: pb.DivertRequest, caller: Identity) -> pb.DivertResponse:
        range_m = request.range_m if request.HasField("range_m") else math.inf
        change = partial(self._node.diverter.divert, range_m=range_m)
        return pb.DivertResponse(**await self._change(request, caller, "divert", change))

    async def amend(self, request: pb.AmendRequest, caller: Identity) -> pb.AmendResponse:
        range_m = request.range_m if request.HasField("range_m") else None
        with self._asked(caller, request.id, "amend"):
            record = await self._node.amender.amend(request.id, range_m)
        return pb.AmendResponse(flight=record.flight, revision=self._revision)

    async def land(self, request: pb.LandRequest, caller: Identity) -> pb.LandResponse:
        range_m = request.range_m if request.HasField("range_m") else None
        with self._asked(caller, request.id, "land"):
            record = await self._node.lander.land(request.id, range_m)
        return pb.LandResponse(flight=record.flight, revision=self._revision)

    async def set_contingencies(
        self, request: pb.SetContingenciesRequest, caller: Identity
    ) -> pb.SetContingenciesResponse:
        async with self._node.store.lock(request.id):
            with self._asked(caller, request.id, "change its contingencies") as record:
                changes.set_contingencies(self._node.store, record, request)
        self._node.amender.review(record)
        return pb.SetContingenciesResponse(flight=record.flight, revision=self._revision)

    async def stream_telemetry(
        self, requests: AsyncIterator[pb.StreamTelemetryRequest], caller: Identity
    ) -> AsyncIterator[pb.StreamTelemetryResponse]:
        async for report in requests:
            try:
                if caller.limits.operator is not None:
                    self._flight(caller, report.id)
                verdict = self._node.telemetry.judge(report)
            except AirlaneError as error:
                verdict = pb.StreamTelemetryResponse(id=report.id, error=str(error))
            yield verdict

    async def list_positions(
        self, request: pb.ListPositionsRequest, caller: Identity
    ) -> pb.ListPositionsResponse:
        positions = self._node.watches.positions(caller.limits.operator)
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
        record = self._flight(caller, request.id)
        return paths.describe(self._node.store, self._node.ledger, record, request.reads_ground)

    async def list_sites(
        self, request: pb.ListSitesRequest, caller: Identity
    ) -> pb.ListSitesResponse:
        network = self._edition_in(request).network
        places = (self._node.sites.place_of(network, it) for it in network.open_sites.values())
        origin = network_wire.origin_message(network)
        return pb.ListSitesResponse(sites=places, origin=origin, revision=self._revision)

    async def set_site(self, request: pb.SetSiteRequest, caller: Identity) -> pb.SetSiteResponse:
        origin = network_wire.origin_message(self._node.ledger.network)
        site = await self._node.sites.set(request.settings)
        return pb.SetSiteResponse(site=site, origin=origin, revision=self._revision)

    async def remove_site(
        self, request: pb.RemoveSiteRequest, caller: Identity
    ) -> pb.RemoveSiteResponse:
        await self._node.sites.remove(request.site)
        return pb.RemoveSiteResponse(revision=self._revision)

    async def set_aircraft(
        self, request: pb.SetAircraftRequest, caller: Identity
    ) -> pb.SetAircraftResponse:
        fleet, aircraft = self._node.fleet, request.aircraft
        aircraft.operator = rights.operator_for(
            caller, fleet.store.aircraft, aircraft.name, aircraft.operator
        )
        return pb.SetAircraftResponse(status=await fleet.set(aircraft), revision=self._revision)

    async def remove_aircraft(
        self, request: pb.RemoveAircraftRequest, caller: Identity
    ) -> pb.RemoveAircraftResponse:
        fleet = self._node.fleet
        fleet.remove(
            rights.operator_for(caller, fleet.store.aircraft, request.name, request.operator),
            request.name,
        )
        return pb.RemoveAircraftResponse(revision=self._revision)

    async def list_aircraft(
        self, request: pb.ListAircraftRequest, caller: Identity
    ) -> pb.ListAircraftResponse:
        response = pb.ListAircraftResponse()
        for aircraft in self._node.store.aircraft:
            if rights.is_own(caller, aircraft.operator):
                response.aircraft.append(self._node.fleet.status_of(aircraft))
                await asyncio.sleep(0)  # a large fleet must not hold up positions and clearances
        response.revision = self._revision
        return response

    async def set_timetable(
        self, request: pb.SetTimetableRequest, caller: Identity
    ) -> pb.SetTimetableResponse:
        rights.claim_trips(self._node.store, caller, [request.timetable.trip])
        status = await self._node.timetables.set(request)
        return pb.SetTimetableResponse(status=status, revision=self._revision)

    async def stop_timetable(
        self, request: pb.StopTimetableRequest, caller: Identity
    ) -> pb.StopTimetableResponse:
        operator = rights.operator_for(
            caller, self._node.store.timetables, request.name, request.operator
        )
        await self._node.timetables.stop(operator, request.name)
        return pb.StopTimetableResponse(revision=self._revision)

    async def list_timetables(
        self, request: pb.ListTimetablesRequest, caller: Identity
    ) -> pb.ListTimetablesResponse:
        found = (it for it in self._node.store.timetables if not it.is_stopped)
        own = (it for it in found if rights.is_own(caller, it.timetable.trip.operator))
        return pb.ListTimetablesResponse(timetables=own, revision=self._revision)

    async def get_network(
        self, request: pb.GetNetworkRequest, caller: Identity
    ) -> pb.GetNetworkResponse:
        network = self._edition_in(request).signed_network
        return pb.GetNetworkResponse(network=network, revision=self._revision)

    async def get_lane_metrics(
        self, request: pb.GetLaneMetricsRequest, caller: Identity
    ) -> pb.GetLaneMetricsResponse:
        return await queries.metrics(self._node.replica, self._node.authority, request)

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
            authority_connected=node.authority.is_connected,
            clock_skew_us=node.authority.clock_skew_us,
            editions=[it.signed_settings for it in ledger.editions if self._revision],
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
        replica = self._node.replica
        replica.ledger.require_log()
        for content in feed.whole_log(replica.log, replica.revision, replica.head):
            yield pb.ReadLogResponse(**content)
