"""Questions about the schedule, answered from the replica wherever the federation allows."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from itertools import chain, islice

from airlane.v1 import flight_service_pb2 as pb
from airlane.v1.authority_pb2 import (
    AuthorityServiceGetWindowsRequest,
    AuthorityServiceGetWindowsResponse,
)
from airlane.v1.common_pb2 import Window
from airlane.v1.flight_pb2 import Energy, Trip
from airlane_core.encoding.wire import records_from
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    InvalidInputError,
    NotFoundError,
    RefusedError,
    VerificationError,
)
from airlane_core.model.legs import US_PER_S, Connector
from airlane_core.model.legs import Window as Period
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.legacy.nodes import require_reads_connectors
from airlane_node.scheduling.metrics import lane_metrics
from airlane_node.scheduling.placement import Ask, Slot, best_slot, windows_for
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import choose
from airlane_node.scheduling.schedule import Schedule
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.operations import asking, planning
from airlane_node.uss.operations.fleet import Choice, Fleet
from airlane_node.uss.operations.reconciling import at_stops
from airlane_node.uss.replica.log_copy import Replica

MAX_TRAFFIC = 50_000
_OWN_WRITE_WAIT_S = 1.0


async def _see_own_writes(replica: Replica, authority: AuthorityLink) -> None:
    if authority.is_connected:
        await replica.reach(replica.written_revision, _OWN_WRITE_WAIT_S)


@dataclass
class Queries:
    replica: Replica
    authority: AuthorityLink
    fleet: Fleet
    clock: Clock

    @asynccontextmanager
    async def _resolved(
        self, request: pb.GetWindowsRequest | pb.QuoteRequest
    ) -> AsyncIterator[Trip]:
        await _see_own_writes(self.replica, self.authority)
        ledger = asking.editions_for(self.replica.ledger, request.trip, self.clock())[0]
        trip = planning.with_site_ids(ledger.network, self.fleet.equipped(request.trip))
        require_reads_connectors(ledger.network, request.network_format)
        if ledger.disclosure.windows_ignore_traffic:  # so no plan will be checked
            await asking.check_stops(self.authority, ledger, trip)
        async with asking.naming_bad_stops(self.authority, ledger, [trip]):
            asking.aim_late(ledger.network, trip)
            yield trip

    async def windows(self, request: pb.GetWindowsRequest) -> pb.GetWindowsResponse:
        """All but the windows themselves is about the edition of the desired time."""
        async with self._resolved(request) as trip:
            first, *others = asking.editions_for(self.replica.ledger, trip, self.clock())
            response = await self._windows_in(first, trip, request)
        for ledger in others:
            with suppress(RefusedError, NotFoundError, InvalidInputError):
                require_reads_connectors(ledger.network, request.network_format)
                more = await self._windows_in(ledger, trip, pb.GetWindowsRequest())
                response.windows.extend(more.windows)
                response.windows.sort(key=lambda it: it.start_us)
                response.ignores_traffic |= more.ignores_traffic
        response.notice = self.fleet.notice_for(request.trip).text
        return response

    async def _windows_in(
        self, ledger: Ledger, trip: Trip, request: pb.GetWindowsRequest
    ) -> pb.GetWindowsResponse:
        trip = asking.in_edition(ledger, trip)
        if ledger.network.chart:  # about all that a booking would offer
            ask = asking.ask_for(ledger, trip, self.clock())
        else:
            plans = planning.plans_for(ledger.network, trip)[:1]
            ask = requests.ask_from(trip, plans, self.clock())
        return await _windows(ledger, self.replica, self.authority, request, ask)

    async def quote(self, request: pb.QuoteRequest) -> pb.QuoteResponse:
        async with self._resolved(request) as trip:
            slot = await self.best_slot(trip)
        ledger = self.replica.ledger.at(slot.launch_us)
        require_reads_connectors(ledger.network, request.network_format)
        consumption, legs = planning.consumption_of(trip), records_from(slot.legs())
        energy = consumption.of(ledger.network, slot.plan, planning.hovers_of(trip, slot.plan))
        return pb.QuoteResponse(
            legs=legs,
            at_stops=at_stops(legs),
            energy=Energy(**energy._asdict(), battery_share=consumption.battery.share(energy)),
            ignores_traffic=ledger.disclosure.windows_ignore_traffic,
            notice=self.fleet.notice_for(request.trip).text,
            revision=self.replica.revision,
        )

    async def best_slot(self, trip: Trip, revoked_id: str = "") -> Slot:
        """What a booking would get, or a replan of the flight with that id."""
        return await self.fleet.in_turn([trip], [revoked_id], partial(self._best, trip, revoked_id))

    async def _best(self, trip: Trip, revoked_id: str, choice: Choice) -> Slot:
        ledger, trip = choice.ledger, asking.in_edition(choice.ledger, trip)
        ask = asking.ask_for(ledger, trip, self.clock(), detour=bool(revoked_id))
        ((trip, ask),) = self.fleet.fitted([trip], [ask], [revoked_id], choice)
        slot, plans = None, ask.plans[: requests.MAX_PLANS if ledger.network.chart else 1]
        if not ledger.disclosure.asks_authority_for_windows(ledger.network):
            slot = best_slot(ledger.schedule, ask)
        elif ask.window.start_us <= ask.window.end_us:
            asked = _question(plans, ask.window, ask)
            asked.desired_us, asked.policy = ask.desired_us, trip.policy
            answer = await self.authority.call(asked, AuthorityServiceGetWindowsResponse)
            if not 0 <= answer.best_plan < len(plans):
                raise VerificationError("the authority chose a plan that it was not offered")
            # An earlier release answers with every window.
            found = [Period(it.start_us, it.end_us) for it in answer.windows]
            if (launch_us := choose(found, ask.policy, ask.desired_us)) is not None:
                slot = Slot(plans[answer.best_plan], launch_us)
        if slot is None:
            raise requests.no_slot(ledger, [ask])
        return slot


def _question(plans: Sequence[Plan], window: Period, ask: Ask) -> AuthorityServiceGetWindowsRequest:
    return AuthorityServiceGetWindowsRequest(
        plan=plan_message(plans[0]),
        window=Window(start_us=window.start_us, end_us=window.end_us),
        alternatives=map(plan_message, plans[1:]),
        arrive_by_us=ask.arrive_by_us,
    )


async def _windows(
    ledger: Ledger,
    replica: Replica,
    authority: AuthorityLink,
    request: pb.GetWindowsRequest,
    ask: Ask,
) -> pb.GetWindowsResponse:
    schedule = ledger.schedule
    plan, *others = ask.plans[: requests.MAX_PLANS]
    start_us, end_us = ask.window_for(plan)
    headways_us = schedule.headways_us(plan)
    response = pb.GetWindowsResponse(
        revision=replica.revision,
        age_us=replica.age_us,
        legs=records_from(plan.legs(ask.desired_us)),
        headway_s=max(headways_us) / US_PER_S,
        headways_s=[headway_us / US_PER_S for headway_us in headways_us],
        ignores_traffic=ledger.disclosure.windows_ignore_traffic,
    )
    if request.explain or request.include_traffic:
        ledger.disclosure.require_traffic()
    if not ledger.disclosure.asks_authority_for_windows(ledger.network):
        found = windows_for(schedule, ask)
        response.windows.extend(Window(start_us=it.start_us, end_us=it.end_us) for it in found)
    elif (window := ask.window if others else ask.window_for(plan)).start_us <= window.end_us:
        asked = _question([plan, *others], window, ask)
        answer = await authority.call(asked, AuthorityServiceGetWindowsResponse)
        response.windows.extend(answer.windows)
        response.revision, response.age_us = answer.revision, 0
    if request.explain:
        response.obstacles.extend(_obstacles(schedule, ask, response.windows))
    if request.include_traffic:
        traffic = chain.from_iterable(
            schedule.legs_in(early.lane, early.entry_us - headway_us, late.exit_us + headway_us)
            for early, late, headway_us in zip(
                plan.legs(start_us), plan.legs(end_us), headways_us, strict=True
            )
        )
        response.traffic.CopyFrom(records_from(islice(traffic, MAX_TRAFFIC + 1)))
        if len(response.traffic.lane) > MAX_TRAFFIC:
            raise InvalidInputError(f"the window holds over {MAX_TRAFFIC:,} legs; shorten it")
    return response


def _obstacles(schedule: Schedule, ask: Ask, windows: Sequence[Window]) -> list[pb.Obstacle]:
    """On a city network, what the log cannot explain is put down to the connectors."""
    time_us, found = ask.desired_us, schedule.obstacles(ask.plans[0], ask.desired_us)
    if schedule.network.chart:
        if any(it.start_us <= time_us <= it.end_us for it in windows):
            return []
        start_us, end_us = ask.window_for(ask.plans[0])
        if not found and start_us <= time_us <= end_us:
            after_us = max([start_us - 1, *(it.end_us for it in windows if it.end_us < time_us)])
            before_us = min([end_us + 1, *(it.start_us for it in windows if it.start_us > time_us)])
            return [pb.Obstacle(kind="connector", after_us=after_us, before_us=before_us)]
    return [
        pb.Obstacle(**it._replace(lane="" if isinstance(it.lane, Connector) else it.lane)._asdict())
        for it in found
    ]


async def metrics(
    replica: Replica, authority: AuthorityLink, request: pb.GetLaneMetricsRequest
) -> pb.GetLaneMetricsResponse:
    await _see_own_writes(replica, authority)
    ledger, period = replica.ledger.at(request.period.start_us), request.period
    ledger.disclosure.require_metrics()
    found = lane_metrics(ledger.schedule, request.lane, period.start_us, period.end_us)
    return pb.GetLaneMetricsResponse(revision=replica.revision, **asdict(found))
