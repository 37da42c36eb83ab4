"""RegulatorService."""

from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any

from airlane.v1 import record_pb2
from airlane.v1 import regulator_pb2 as pb
from airlane.v1.network_pb2 import Network
from airlane.v1.record_pb2 import Lookup
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import parse
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.record import facts
from airlane_core.trust.shapes import Shapes
from airlane_node.authority.operations import sightings
from airlane_node.authority.services.oversight import Oversight
from airlane_node.authority.writing.committer import Authority
from airlane_node.ledger.block_record import blocks_in
from airlane_node.transport.identity import Identity
from airlane_node.transport.shares import give_way, in_thread

_DAY_US = 86_400 * US_PER_S


def _widened(period: Window, by_us: int) -> Window:
    return Window(period.start_us - by_us, period.end_us + by_us)


class RegulatorServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, authority: Authority, oversight: Oversight) -> None:
        self._authority, self._oversight = authority, oversight

    async def find_flights(
        self, request: pb.FindFlightsRequest, caller: Identity
    ) -> pb.FindFlightsResponse:
        period = facts.checked_period(request.period, sightings.LONGEST_PERIOD_US, "an hour")
        reason, oversight = facts.checked_reason(request.reason), self._oversight
        await oversight.archivist.catch_up()
        found = await self._search(request.vicinity, period)
        lookups = {
            uss: Lookup(
                kind=record_pb2.LOOKUP_KIND_WHO,
                reason=reason,
                period=request.period,
                vicinity=request.vicinity,
                flight_ids=[it.reference for it in found if it.uss == uss],
            )
            for uss in {it.uss for it in found}
        }
        await oversight.log(caller, lookups)
        return pb.FindFlightsResponse(
            sightings=found,
            kept_since_us=oversight.archivist.kept_since_us,
            revision=self._authority.ledger.tip.revision,
        )

    async def _search(self, vicinity: record_pb2.Vicinity, period: Window) -> list[pb.Sighting]:
        oversight, shapes, versions = self._oversight, Shapes(), set[int]()
        search = sightings.Search(vicinity, period, shapes)

        async def placed(stated: Reservation) -> Reservation:
            for signed in oversight.networks([stated], versions):
                await in_thread(shapes.add, parse(Network, signed.payload))
            await give_way()
            return stated

        for flights in oversight.flights(period):
            for _, stated in flights:
                if facts.has_path(stated):
                    search.try_plan(await placed(stated))
            await give_way()
        for earlier in oversight.flown_earlier(period):
            for (_, stated), until_us in earlier:
                search.try_plan(await placed(stated), until_us)
        unplaced = set()
        for steps in oversight.steps(_widened(period, sightings.REPORTED_EVERY_US)):
            for step in steps:
                if step.position_m:
                    search.try_report(step)
                elif not step.what:
                    unplaced.add((step.uss, step.reference))
            await give_way()
        for off_plan in filter(None, (oversight.flight(*name) for name in unplaced)):
            search.try_route(await placed(off_plan))
        return search.sightings

    async def read_period(
        self, request: pb.ReadPeriodRequest, caller: Identity
    ) -> AsyncIterator[pb.ReadPeriodResponse]:
        period = facts.checked_period(request.period, facts.LONGEST_PERIOD_US, "31 days")
        reason = facts.checked_reason(request.reason)
        lookup = Lookup(kind=record_pb2.LOOKUP_KIND_REPORT, reason=reason, period=request.period)
        await self._oversight.log(caller, {"": lookup})
        await self._oversight.archivist.catch_up()
        for part in self._parts(period):
            part.revision = self._authority.ledger.tip.revision
            yield part
            await give_way()

    def _parts(self, period: Window) -> Iterator[pb.ReadPeriodResponse]:
        oversight, ledger = self._oversight, self._authority.ledger
        versions = {ledger.network.version}

        def part(stated: Iterable[Reservation], **content: Any) -> pb.ReadPeriodResponse:
            return pb.ReadPeriodResponse(networks=oversight.networks(stated, versions), **content)

        yield pb.ReadPeriodResponse(
            members=ledger.members.members,
            now_us=self._authority.clock(),
            kept_since_us=oversight.archivist.kept_since_us,
            networks=[ledger.signed_network],
        )
        for flights in oversight.flights(period):
            yield part((it for _, it in flights), reservations=[it for it, _ in flights])
        for earlier in oversight.flown_earlier(_widened(period, _DAY_US // 24)):
            yield part((it for (_, it), _ in earlier), earlier=[it for (it, _), _ in earlier])
        for refusals in oversight.refusals(period):
            yield pb.ReadPeriodResponse(refusals=refusals)
        for steps in oversight.steps(_widened(period, _DAY_US)):
            yield pb.ReadPeriodResponse(steps=[it for it in steps if it.what])
        for closures in blocks_in(oversight.archivist.blocks.areas, period):
            yield pb.ReadPeriodResponse(closures=closures)
