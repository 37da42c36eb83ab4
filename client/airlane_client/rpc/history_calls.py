"""The SDK's methods for a node's record of its flights."""

from airlane.v1 import history_pb2 as pb
from airlane_client.rpc.base import Calls, takes_text
from airlane_client.rpc.trip_messages import window_from
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time, now_us
from airlane_core.record.incident_file import IncidentFile

_PAGE_FLIGHTS = 200


class HistoryCalls(Calls):
    @takes_text
    async def history(
        self,
        flight_id: str = "",
        *,
        between: tuple[Time, Time] | None = None,
        operator: str = "",
        aircraft: str = "",
        site: str = "",
        only: str = "",
        with_reservations: bool = False,
        with_paths: bool = False,
        cut_tracks: bool = False,
        limit: int | None = None,
        after: str = "",
    ) -> pb.ListHistoryResponse:
        """One flight, or the flights and refused requests of a period, in order of launch.

        If it stops at the `limit`, give its `next_page_token` as `after` for the next.
        """
        if limit is not None and limit < 1:
            raise InvalidInputError(f"the limit must be above zero, not {limit}")
        request = pb.ListHistoryRequest(
            id=flight_id,
            period=window_from(between, now_us()) if between else None,
            operator=operator,
            aircraft=aircraft,
            site=site,
            only=only.lower(),
            with_reservations=with_reservations,
            with_paths=with_paths,
            cut_tracks=cut_tracks,
            page_token=after,
        )
        whole = pb.ListHistoryResponse()
        while True:
            if limit:
                request.page_size = min(limit - len(whole.flights), _PAGE_FLIGHTS)
            page = await self._call(request, pb.ListHistoryResponse)
            whole.MergeFrom(page)
            whole.next_page_token = request.page_token = page.next_page_token
            if not page.next_page_token or len(whole.flights) == limit:
                return whole

    @takes_text
    async def incident(self, flight_id: str) -> IncidentFile:
        """A flight's whole record and the closures and traffic round it, signed by the node."""
        packed = await self._call(pb.PackIncidentRequest(id=flight_id), pb.PackIncidentResponse)
        return IncidentFile._verified(packed.statement, packed.certificate_pem, self.profile.trust)

    async def lookups(self, *, between: tuple[Time, Time]) -> pb.ListLookupsResponse:
        """What regulators asked about this USS in the period."""
        request = pb.ListLookupsRequest(period=window_from(between, now_us()))
        return await self._call(request, pb.ListLookupsResponse)
