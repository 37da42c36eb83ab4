"""The methods of the SDK's two clients of a USS node."""

import asyncio
import uuid
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Sequence
from contextlib import aclosing
from itertools import pairwise
from typing import Any, Literal

from airlane.v1 import flight_service_pb2 as pb
from airlane.v1 import network_pb2
from airlane_client.rpc.base import takes_text
from airlane_client.rpc.fleet_calls import FleetCalls
from airlane_client.rpc.history_calls import HistoryCalls
from airlane_client.rpc.results import (
    Flight,
    Quote,
    Site,
    Update,
    Windows,
    flight_from,
    quote_from,
    site_from,
)
from airlane_client.rpc.telemetry_stream import DEFAULT_RECONNECT_S, verdicts
from airlane_client.rpc.trip_messages import (
    lost_link_from,
    optional_us,
    policy_from,
    times_as_typed,
    trip_message,
    window_from,
)
from airlane_core.encoding.wire import (
    STATE_WORDS,
    FederationSettings,
    legs_from,
    limits_from,
    origin_of,
)
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError, RefusedError, UnavailableError
from airlane_core.model.legs import NETWORK_FORMATS, US_PER_S, Window
from airlane_core.model.positions import AnyPosition, Verdict
from airlane_core.model.times import Time, now_us
from airlane_core.model.track import Track
from airlane_core.model.trip import LostLinkName, PolicyName, Trip
from airlane_core.trust.audit import Audit, AuditReport
from airlane_core.trust.reservation import Reservation

StateName = Literal["activated", "nonconforming", "contingent", "ended"]
_Change = (
    pb.SetReadyRequest
    | pb.CancelRequest
    | pb.RescheduleRequest
    | pb.SetStateRequest
    | pb.DivertRequest
)
_Changed = (
    pb.SetReadyResponse
    | pb.CancelResponse
    | pb.RescheduleResponse
    | pb.SetStateResponse
    | pb.DivertResponse
)


class FlightCalls(FleetCalls, HistoryCalls):
    @takes_text
    async def windows(self, trip: Trip, *, explain: bool = False, traffic: bool = False) -> Windows:
        """Every safe launch time for the trip."""
        request = pb.GetWindowsRequest(
            trip=trip_message(trip, now_us()),
            explain=explain,
            include_traffic=traffic,
            network_format=len(NETWORK_FORMATS),
        )
        response = await self._call(request, pb.GetWindowsResponse)
        return Windows(
            windows=tuple(Window(window.start_us, window.end_us) for window in response.windows),
            revision=response.revision,
            age_s=response.age_us / US_PER_S,
            legs=tuple(legs_from(response.legs)),
            obstacles=tuple(response.obstacles),
            traffic=tuple(legs_from(response.traffic)),
            headway_s=response.headway_s,
            headways_s=tuple(response.headways_s or [response.headway_s] * len(response.legs.lane)),
            ignores_traffic=response.ignores_traffic,
            notice=response.notice,
        )

    @takes_text
    async def quote(self, trip: Trip) -> Quote:
        """The slot that a booking would get now, and the energy that it takes. It holds nothing."""
        request = pb.QuoteRequest(
            trip=trip_message(trip, now_us()), network_format=len(NETWORK_FORMATS)
        )
        return quote_from(request.trip, await self._call(request, pb.QuoteResponse))

    async def deliver(self, trip: Trip, *, key: str | None = None, queue: bool = False) -> Flight:
        """Book a trip with stops as one flight: out, each stay and back. It is like `reserve`."""
        if not trip.stops:
            raise InvalidInputError("a delivery needs a stop")
        return await self.reserve(trip, key=key, queue=queue)

    async def reserve(
        self, trip: Trip, *, key: str | None = None, queue: bool = False, trade: bool = False
    ) -> Flight:
        """Book the trip. Repeating a `key` returns the same flight and books nothing."""
        return (await self._reserve([trip], key, queue, trade))[0]

    async def reserve_all(
        self, trips: Sequence[Trip], *, key: str | None = None, queue: bool = False
    ) -> list[Flight]:
        """Book every trip or none."""
        return await self._reserve(trips, key, queue, trade=False)

    @takes_text
    async def _reserve(
        self, trips: Sequence[Trip], key: str | None, queue: bool, trade: bool
    ) -> list[Flight]:
        now = now_us()
        request = pb.ReserveRequest(
            trips=[trip_message(trip, now) for trip in trips],
            idempotency_key=key or uuid.uuid4().hex,
            times_as_typed=times_as_typed(trips),
            queue=queue,
            trade=trade,
            network_format=len(NETWORK_FORMATS),
        )
        try:
            response = await self._call(request, pb.ReserveResponse)
        except UnavailableError as error:
            raise UnavailableError(
                f"{error} (to retry without booking twice, use the key {request.idempotency_key})"
            ) from None
        return [flight_from(flight, self.profile.trust) for flight in response.flights]

    @takes_text
    async def flight(self, flight_id: str, *, confirm: bool = False) -> Flight:
        """One flight. With `confirm`, as the authority has it at this moment."""
        response = await self._call(
            pb.GetFlightRequest(id=flight_id, confirm=confirm), pb.GetFlightResponse
        )
        return flight_from(response.flight, self.profile.trust)

    async def flights(self, *, include_cancelled: bool = False) -> list[Flight]:
        """This USS's flights, oldest first."""
        found: list[Flight] = []
        request = pb.ListFlightsRequest(include_cancelled=include_cancelled)
        while True:
            page = await self._call(request, pb.ListFlightsResponse)
            found += [flight_from(message, self.profile.trust) for message in page.flights]
            if not page.next_page_token:
                return found
            request.page_token = page.next_page_token

    async def stands(self, reservation: Reservation) -> bool:
        """Whether the authority still holds this very slot for the flight."""
        current = await self.flight(reservation.id, confirm=True)
        return current.state != "ended" and current.legs == reservation.legs

    async def _change(
        self, request: _Change, response_type: type[_Changed], version: int | None
    ) -> Flight:
        """With no version given, the change is meant for whatever version is current."""
        request.version = (await self.flight(request.id)).version if version is None else version
        response = await self._call(request, response_type)
        return flight_from(response.flight, self.profile.trust)

    @takes_text
    async def cancel(self, flight_id: str, *, version: int | None = None) -> Flight:
        """Give up a flight before its launch time."""
        return await self._change(pb.CancelRequest(id=flight_id), pb.CancelResponse, version)

    @takes_text
    async def reschedule(
        self,
        flight_id: str,
        *,
        between: tuple[Time, Time],
        desired: Time | None = None,
        policy: PolicyName = "closest",
        arrive_by: Time | None = None,
        speed_mps: float | None = None,
        version: int | None = None,
    ) -> Flight:
        """Move a flight. If no new slot is found, the old one is kept."""
        now = now_us()
        request = pb.RescheduleRequest(
            id=flight_id,
            window=window_from(between, now),
            policy=policy_from(policy),
            desired_us=optional_us(desired, now),
            arrive_by_us=optional_us(arrive_by, now),
            speed_mps=speed_mps,
        )
        return await self._change(request, pb.RescheduleResponse, version)

    @takes_text
    async def ready(
        self, flight_id: str, at: Time = "now", *, on_pad: bool = False, version: int | None = None
    ) -> Flight:
        """Move a flight to the first safe slot from when its aircraft will be ready.

        Once it is cleared or its launch time has come, say that the aircraft is still `on_pad`.
        If it then finds no slot, it comes back queued, and the node keeps trying.
        """
        request = pb.SetReadyRequest(
            id=flight_id, ready_us=optional_us(at, now_us()), on_pad=on_pad
        )
        return await self._change(request, pb.SetReadyResponse, version)

    async def accept_offer(self, flight_id: str) -> Flight:
        """Book the slot that a displaced flight was offered or, if that has gone, the next."""
        flight = await self.flight(flight_id)
        if flight.offered_launch_us is None:
            raise RefusedError(f"flight {flight_id} is {flight.state}, and has no offer of a slot")
        return await self.ready(flight_id, flight.offered_launch_us, version=flight.version)

    @takes_text
    async def set_state(
        self, flight_id: str, state: StateName, *, version: int | None = None
    ) -> Flight:
        """Activate a flight before launch, declare it off its reservation, or end it."""
        number = next((number for number, word in STATE_WORDS.items() if word == state), None)
        if number is None:
            raise InvalidInputError(f"{state!r:.40} is not a flight state")
        request = pb.SetStateRequest(id=flight_id, state=number)
        return await self._change(request, pb.SetStateResponse, version)

    @takes_text
    async def divert(
        self, flight_id: str, *, range_m: float | None = None, version: int | None = None
    ) -> Flight:
        """Land an airborne flight as soon as can be done without conflict."""
        request = pb.DivertRequest(id=flight_id, range_m=range_m)
        if version is None:
            version = (await self.flight(flight_id)).version
        try:
            return await self._change(request, pb.DivertResponse, version)
        except UnavailableError as error:
            if flight_id in str(error):  # the node's own account of what happened
                raise
            raise UnavailableError(
                f"{error}; until you read flight {flight_id} again, its route is unknown"
            ) from None

    @takes_text
    async def amend(self, flight_id: str, *, range_m: float | None = None) -> Flight:
        """A new reservation from where the aircraft is: past its hazards, or back to its route."""
        response = await self._call(
            pb.AmendRequest(id=flight_id, range_m=range_m), pb.AmendResponse
        )
        return flight_from(response.flight, self.profile.trust)

    @takes_text
    async def land(self, flight_id: str, *, range_m: float | None = None) -> Flight:
        """The quickest safe way to the ground that the battery allows. Check `deconflicted`."""
        response = await self._call(pb.LandRequest(id=flight_id, range_m=range_m), pb.LandResponse)
        return flight_from(response.flight, self.profile.trust)

    @takes_text
    async def set_contingencies(
        self,
        flight_id: str,
        *,
        auto_amend: bool | None = None,
        lost_link: LostLinkName | None = None,
    ) -> Flight:
        """Change whether amendments are automatic or, before clearance, the lost-link action."""
        request = pb.SetContingenciesRequest(id=flight_id, auto_amend=auto_amend)
        if lost_link is not None:
            request.lost_link = lost_link_from(lost_link)
        response = await self._call(request, pb.SetContingenciesResponse)
        return flight_from(response.flight, self.profile.trust)

    @takes_text
    async def _track(self, flight_id: str) -> Track:
        request = pb.GetTrackRequest(id=flight_id, reads_ground=True)
        response = await self._call(request, pb.GetTrackResponse)
        rules, junctions = response.rules, response.junctions
        grounds_m = (
            (start.ground_m, *lane.ground_profile_m, end.ground_m)
            for lane, (start, end) in zip(response.lanes, pairwise(junctions), strict=False)
        )
        has_limits = response.HasField("aircraft")
        flight = flight_from(response.flight, self.profile.trust)
        hovers_us = {it.arrive_us for it in flight.stops if it.hover_m is not None}
        return Track(
            id=flight_id,
            legs=flight.legs,
            hovers=tuple(at for at, leg in enumerate(flight.legs) if leg.entry_us in hovers_us),
            points_m=tuple((it.east_m, it.north_m, it.ground_m + it.up_m) for it in junctions),
            origin=origin_of(response),
            separation_m=rules.separation_m,
            tolerance_s=rules.tolerance_s,
            position_tolerance_m=rules.position_tolerance_m,
            pad_dwell_s=rules.pad_dwell_s,
            aircraft=limits_from(response.aircraft, AircraftLimits()) if has_limits else None,
            grounds_m=tuple(grounds_m) if response.has_terrain else (),
            is_amended=bool(flight.amendment or flight.unreserved_legs),
            begins_aloft=bool(flight.legs) and flight.launch_us != flight.legs[0].entry_us,
        )

    async def export(
        self,
        flight_id: str,
        file_format: Literal["geojson", "qgc", "f3548", "setpoints"],
        *,
        ground_height_m: float | None = None,
        relief_m: float = 0.0,
        geoid_height_m: float | None = None,
        rate_hz: float | None = None,
    ) -> Any:
        """The flight as a JSON-ready value. See docs/reference/exports.md for the heights."""
        from airlane_client.exports import f3548, geojson, qgc, setpoints

        if file_format not in ("geojson", "qgc", "f3548", "setpoints"):
            raise InvalidInputError(
                f"the format must be geojson, qgc, f3548 or setpoints, not {file_format!r:.40}"
            )
        if rate_hz is not None and file_format != "setpoints":
            raise InvalidInputError(f"only setpoints have a rate, and {file_format} has none")
        # Passing over these would leave the caller believing that the heights are the ellipsoid's.
        if (geoid_height_m is not None and file_format in ("qgc", "setpoints")) or (
            ground_height_m is not None and file_format == "setpoints"
        ):
            raise InvalidInputError(
                f"no height in the {file_format} format is above the ellipsoid, so it takes no "
                f"{'ground' if geoid_height_m is None else 'geoid'} height"
            )
        found = await self._track(flight_id)
        if file_format == "geojson":
            return geojson.to_geojson(found, ground_height_m, geoid_height_m=geoid_height_m)
        if file_format == "qgc":
            return qgc.to_qgc_plan(found)
        if file_format == "setpoints":
            rate_hz = setpoints.DEFAULT_RATE_HZ if rate_hz is None else rate_hz
            return setpoints.to_setpoints(found, rate_hz)
        return f3548.to_volumes(
            found, ground_height_m, relief_m=relief_m, geoid_height_m=geoid_height_m
        )

    async def sites(self, *, edition: int | None = None) -> list[Site]:
        """Where flights can launch and land, by default under the edition in force."""
        response = await self._call(pb.ListSitesRequest(edition=edition), pb.ListSitesResponse)
        origin = origin_of(response)
        return [site_from(place, origin) for place in response.sites]

    @takes_text
    async def set_site(
        self,
        name: str,
        *,
        at: tuple[float, float] | None = None,
        pads: int | None = None,
        guests: Sequence[str] | None = None,
    ) -> Site:
        """On a city network, add a site of this USS's own, or change the one of that name.

        `at` is a latitude and a longitude, which a new site needs. What is left out stays as it is.
        """
        if isinstance(guests, str):
            raise InvalidInputError("give the guests as a list of names")
        if pads is not None and not 0 < pads < 2**31:
            raise InvalidInputError(f"a site cannot have {pads} pads")
        settings = network_pb2.SiteSettings(
            name=name,
            pads=pads,
            guests=None if guests is None else network_pb2.Guests(names=guests),
        )
        if at is not None:
            settings.latitude_deg, settings.longitude_deg = at
        response = await self._call(pb.SetSiteRequest(settings=settings), pb.SetSiteResponse)
        return site_from(response.site, origin_of(response))

    @takes_text
    async def remove_site(self, site: str) -> None:
        """Remove one of this USS's sites, by id or name. Booked flights keep their slots."""
        await self._call(pb.RemoveSiteRequest(site=site), pb.RemoveSiteResponse)

    async def network(self, *, edition: int | None = None) -> network_pb2.Network:
        """The network, verified; by default that of the edition in force."""
        response = await self._call(pb.GetNetworkRequest(edition=edition), pb.GetNetworkResponse)
        return self.profile.trust.open(response.network, network_pb2.Network)

    async def editions(self) -> list[FederationSettings]:
        """The settings of each edition that is in force, coming or still in use, verified."""
        signed = (await self.status()).editions
        return [self.profile.trust.open(it, FederationSettings) for it in signed]

    async def streets(self) -> list[network_pb2.Line]:
        """The streets that the network was built from, if the authority has them."""
        return list((await self._call(pb.GetStreetsRequest(), pb.GetStreetsResponse)).streets)

    async def positions(self) -> list[pb.LastPosition]:
        """The last position that the node has of each aircraft, and its verdict."""
        return list(
            (await self._call(pb.ListPositionsRequest(), pb.ListPositionsResponse)).positions
        )

    @takes_text
    async def lane_metrics(
        self, lane: str, *, between: tuple[Time, Time]
    ) -> pb.GetLaneMetricsResponse:
        """A lane's occupancy, density and flow over a period."""
        request = pb.GetLaneMetricsRequest(lane=lane, period=window_from(between, now_us()))
        return await self._call(request, pb.GetLaneMetricsResponse)

    async def propose(self, change: network_pb2.NetworkChange) -> network_pb2.Proposal:
        """Have a change to the network proven and put before the administrator."""
        response = await self._call(
            pb.ProposeChangeRequest(change=change), pb.ProposeChangeResponse
        )
        return response.proposal

    async def proposals(self) -> list[network_pb2.Proposal]:
        """This USS's proposals."""
        return list(
            (await self._call(pb.ListProposalsRequest(), pb.ListProposalsResponse)).proposals
        )

    async def status(self) -> pb.GetStatusResponse:
        """The node's view of the federation, and its alarms."""
        response = await self._call(pb.GetStatusRequest(), pb.GetStatusResponse)
        self.profile.trust.heed(response.members)
        return response

    @takes_text
    async def evidence(self, alarm_id: str) -> dict[str, Any]:
        """The proof behind an alarm, as the JSON document that `airlane verify` confirms."""
        from airlane_core.trust.evidence import evidence_document

        response = await self._call(pb.GetEvidenceRequest(id=alarm_id), pb.GetEvidenceResponse)
        return evidence_document(response.evidence)

    @takes_text
    async def acknowledge(self, alarm_id: str) -> None:
        """Say that a person has seen an alarm, so that the node books again."""
        await self._call(pb.AcknowledgeAlarmRequest(id=alarm_id), pb.AcknowledgeAlarmResponse)

    async def watch(self, after: int | None = None) -> AsyncGenerator[Update, None]:
        """Changes as they happen, from now or after a sequence. The first update comes at once."""
        request, is_first = pb.WatchFlightsRequest(after_sequence=after), True
        stream = self._connection.stream(request, pb.WatchFlightsResponse)
        async with aclosing(stream):
            async for response in stream:
                if response.flights or response.alarms or is_first:
                    flights = tuple(flight_from(it, self.profile.trust) for it in response.flights)
                    yield Update(flights, tuple(response.alarms), response.sequence)
                is_first = False

    async def telemetry(
        self,
        positions: Iterable[AnyPosition] | AsyncIterable[AnyPosition],
        *,
        reconnect_s: float = DEFAULT_RECONNECT_S,
    ) -> AsyncGenerator[Verdict, None]:
        """Send positions to this USS's own node, and get a verdict on each.

        If the stream breaks, it is opened again for up to `reconnect_s`.
        """
        stream = verdicts(self._connection, positions, reconnect_s, asyncio.sleep)
        async with aclosing(stream):
            async for verdict in stream:
                yield verdict

    async def audit(self) -> AuditReport:
        """Check all of the log that the node keeps: signatures, chain and every booking."""
        audit = Audit(self.profile.trust)
        stream = self._connection.stream(pb.ReadLogRequest(), pb.ReadLogResponse)
        async with aclosing(stream):
            async for response in stream:
                audit.read(response)
        return audit.report()
