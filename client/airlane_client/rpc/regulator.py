"""The regulator's client. It reads the authority's record, and each member's totals."""

from contextlib import aclosing
from dataclasses import replace

from airlane.v1 import regulator_pb2 as pb
from airlane.v1.history_pb2 import GetTrackingRequest, GetTrackingResponse
from airlane.v1.log_pb2 import Member
from airlane.v1.record_pb2 import Vicinity
from airlane_client.rpc.admin import OverseerCalls
from airlane_client.rpc.base import BlockingClient, blocking, takes_text
from airlane_client.rpc.trip_messages import window_from
from airlane_core.encoding.wire import origin_of
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time, now_us
from airlane_core.trust.profile import uss_server_name

MAX_PERIOD_FLIGHTS, MAX_PERIOD_REFUSALS = 100_000, 1_000_000


class RegulatorCalls(OverseerCalls):
    @takes_text
    async def who(
        self,
        at: tuple[float, float],
        *,
        between: tuple[Time, Time],
        radius_m: float = 100.0,
        metres: bool = False,
        reason: str = "",
    ) -> pb.FindFlightsResponse:
        """The flights near a latitude and longitude or, with `metres`, an east and a north."""
        if not metres:
            if (origin := origin_of(await self.network())) is None:
                raise InvalidInputError("this network has no origin, so give the place in metres")
            at = origin.to_metres(*at)
        request = pb.FindFlightsRequest(
            vicinity=Vicinity(east_m=at[0], north_m=at[1], radius_m=radius_m),
            period=window_from(between, now_us()),
            reason=reason,
        )
        return await self._call(request, pb.FindFlightsResponse)

    @takes_text
    async def record(
        self, *, between: tuple[Time, Time], reason: str = ""
    ) -> pb.ReadPeriodResponse:
        """The authority's record of a period, with its parts joined."""
        request = pb.ReadPeriodRequest(period=window_from(between, now_us()), reason=reason)
        whole = pb.ReadPeriodResponse()
        async with aclosing(self._connection.stream(request, pb.ReadPeriodResponse)) as parts:
            async for part in parts:
                whole.MergeFrom(part)
                for what, count, most in (
                    ("flights", len(whole.reservations), MAX_PERIOD_FLIGHTS),
                    ("refusals", len(whole.refusals), MAX_PERIOD_REFUSALS),
                ):
                    if count > most:
                        raise InvalidInputError(f"that period has over {most:,} {what}; shorten it")
        return whole

    @takes_text
    async def tracking(
        self, member: Member, *, between: tuple[Time, Time], reason: str = ""
    ) -> GetTrackingResponse:
        """A member's totals of conformance and tracking error, from its own node."""
        request = GetTrackingRequest(period=window_from(between, now_us()), reason=reason)
        name = uss_server_name(member.name)
        connection = self._connect(replace(self.profile, address=member.address, server_name=name))
        try:
            return await connection.call(request, GetTrackingResponse)
        finally:
            await connection.close()


class RegulatorClient(BlockingClient[RegulatorCalls]):
    """A blocking client, for a regulator's profile. Members see each look-up and its reason."""

    _calls_type = RegulatorCalls

    network = blocking(RegulatorCalls.network)
    streets = blocking(RegulatorCalls.streets)
    who = blocking(RegulatorCalls.who)
    audit = blocking(RegulatorCalls.audit)
    record = blocking(RegulatorCalls.record)
    tracking = blocking(RegulatorCalls.tracking)
