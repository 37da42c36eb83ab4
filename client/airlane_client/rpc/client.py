"""The SDK's two clients of a USS node. They have the same methods."""

import math
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Iterator

from airlane.v1 import flight_service_pb2 as pb
from airlane.v1.flight_service_pb2_grpc import FlightServiceStub
from airlane_client.rpc import calls
from airlane_client.rpc.connection import AsyncConnection, Connection, awaiting, blocking
from airlane_client.rpc.results import Update, flight_from
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.positions import (
    AnyPosition,
    GeoPosition,
    SeaLevelPosition,
    Verdict,
)
from airlane_core.trust.audit import Audit, AuditReport
from airlane_core.trust.roots import Trust


class Client(Connection):
    """A blocking client, safe to share between threads."""

    _stub_type = FlightServiceStub
    _service = pb.DESCRIPTOR.services_by_name["FlightService"]

    windows = blocking(calls.windows)
    reserve = blocking(calls.reserve)
    reserve_all = blocking(calls.reserve_all)
    flight = blocking(calls.flight)
    flights = blocking(calls.flights)
    stands = blocking(calls.stands)
    cancel = blocking(calls.cancel)
    reschedule = blocking(calls.reschedule)
    set_state = blocking(calls.set_state)
    divert = blocking(calls.divert)
    export = blocking(calls.export)
    sites = blocking(calls.sites)
    network = blocking(calls.network)
    streets = blocking(calls.streets)
    positions = blocking(calls.positions)
    lane_metrics = blocking(calls.lane_metrics)
    propose = blocking(calls.propose)
    proposals = blocking(calls.proposals)
    status = blocking(calls.status)
    evidence = blocking(calls.evidence)
    acknowledge = blocking(calls.acknowledge)

    def watch(self, after: int | None = None) -> Iterator[Update]:
        """Changes as they happen, from now or after a sequence. The first update comes at once."""
        self._vet_server()
        stream = self._stub.WatchFlights(pb.WatchFlightsRequest(after_sequence=after))
        try:
            with self._our_errors():
                for count, response in enumerate(stream):
                    if response.flights or response.alarms or count == 0:
                        yield _update(response, self.profile.trust)
        finally:
            stream.cancel()

    def telemetry(self, positions: Iterable[AnyPosition]) -> Iterator[Verdict]:
        """Send positions to this USS's own node, and get a verdict on each."""
        self._vet_server()
        stream = self._stub.StreamTelemetry(map(_report, positions))
        try:
            with self._our_errors():
                yield from map(_verdict, stream)
        finally:
            stream.cancel()

    def audit(self) -> AuditReport:
        """Check all of the log that the node keeps: signatures, chain and every booking."""
        self._vet_server()
        audit = Audit(self.profile.trust)
        with self._our_errors():
            for response in self._in_pieces("ReadLog", pb.ReadLogRequest()).blocking_responses():
                audit.read(response)
        return audit.report()


class AsyncClient(AsyncConnection):
    """A client for asyncio. Make it inside the running event loop."""

    _stub_type = FlightServiceStub
    _service = pb.DESCRIPTOR.services_by_name["FlightService"]

    windows = awaiting(calls.windows)
    reserve = awaiting(calls.reserve)
    reserve_all = awaiting(calls.reserve_all)
    flight = awaiting(calls.flight)
    flights = awaiting(calls.flights)
    stands = awaiting(calls.stands)
    cancel = awaiting(calls.cancel)
    reschedule = awaiting(calls.reschedule)
    set_state = awaiting(calls.set_state)
    divert = awaiting(calls.divert)
    export = awaiting(calls.export)
    sites = awaiting(calls.sites)
    network = awaiting(calls.network)
    streets = awaiting(calls.streets)
    positions = awaiting(calls.positions)
    lane_metrics = awaiting(calls.lane_metrics)
    propose = awaiting(calls.propose)
    proposals = awaiting(calls.proposals)
    status = awaiting(calls.status)
    evidence = awaiting(calls.evidence)
    acknowledge = awaiting(calls.acknowledge)

    async def watch(self, after: int | None = None) -> AsyncGenerator[Update, None]:
        """As `Client.watch`."""
        await self._vet_server()
        stream = self._stub.WatchFlights(pb.WatchFlightsRequest(after_sequence=after))
        first = True
        try:
            with self._our_errors():
                async for response in stream:
                    if response.flights or response.alarms or first:
                        yield _update(response, self.profile.trust)
                    first = False
        finally:
            stream.cancel()

    async def telemetry(
        self,
        positions: Iterable[AnyPosition] | AsyncIterable[AnyPosition],
    ) -> AsyncIterator[Verdict]:
        """As `Client.telemetry`."""
        await self._vet_server()
        stream = self._stub.StreamTelemetry(
            (_report(position) async for position in positions)
            if isinstance(positions, AsyncIterable)
            else map(_report, positions)
        )
        try:
            with self._our_errors():
                async for response in stream:
                    yield _verdict(response)
        finally:
            stream.cancel()

    async def audit(self) -> AuditReport:
        """As `Client.audit`."""
        await self._vet_server()
        audit = Audit(self.profile.trust)
        with self._our_errors():
            async for response in self._in_pieces("ReadLog", pb.ReadLogRequest()).responses():
                audit.read(response)
        return audit.report()


def _update(response: pb.WatchFlightsResponse, trust: Trust) -> Update:
    flights = tuple(flight_from(flight, trust) for flight in response.flights)
    return Update(flights, tuple(response.alarms), response.sequence)


def _report(position: AnyPosition) -> pb.StreamTelemetryRequest:
    """A node too old to read a newer field refuses the NaN, where it would believe a zero."""
    flight_id, time_us, first, second, height_m = position[:5]
    report = pb.StreamTelemetryRequest(
        id=flight_id, time_us=time_us, east_m=first, north_m=second, up_m=height_m
    )
    is_above_sea = isinstance(position, SeaLevelPosition)
    if isinstance(position, GeoPosition):
        report.latitude_deg, report.longitude_deg = first, second
        report.east_m, report.north_m, is_above_sea = math.nan, math.nan, position.is_above_sea
    if is_above_sea:
        report.altitude_m, report.up_m = height_m, math.nan
    return report


def _verdict(response: pb.StreamTelemetryResponse) -> Verdict:
    state = STATE_WORDS.get(response.state, "unknown")
    return Verdict(response.id, response.conforming, response.deviation_m, state, response.error)
