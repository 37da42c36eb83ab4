"""Questions about the schedule, answered from the replica wherever the federation allows."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import chain, islice

from airlane.v1 import flight_service_pb2 as pb
from airlane.v1.authority_pb2 import (
    AuthorityServiceGetWindowsRequest,
    AuthorityServiceGetWindowsResponse,
)
from airlane.v1.common_pb2 import Window
from airlane_core.encoding.wire import records_from
from airlane_core.model.clock import Clock
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S, Connector
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.legacy.nodes import require_reads_connectors
from airlane_node.scheduling.metrics import lane_metrics
from airlane_node.scheduling.placement import Ask, windows_for
from airlane_node.scheduling.schedule import Schedule
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.operations import planning
from airlane_node.uss.replica.log_copy import Replica

MAX_TRAFFIC = 50_000
_OWN_WRITE_WAIT_S = 1.0


async def _see_own_writes(replica: Replica, authority: AuthorityLink) -> None:
    if authority.is_connected:
        await replica.reach(replica.written_revision, _OWN_WRITE_WAIT_S)


async def windows(
    replica: Replica, authority: AuthorityLink, clock: Clock, request: pb.GetWindowsRequest
) -> pb.GetWindowsResponse:
    await _see_own_writes(replica, authority)
    ledger, schedule = replica.ledger, replica.ledger.schedule
    trip = planning.with_site_ids(ledger.network, request.trip)
    require_reads_connectors(ledger.network, request.network_format)
    if ledger.network.chart:  # about all that a booking would offer
        ask = planning.ask_for(ledger, trip, clock())
    else:
        ask = requests.ask_from(trip, planning.plans_for(ledger.network, trip), clock())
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
        asked = AuthorityServiceGetWindowsRequest(
            plan=plan_message(plan),
            window=Window(start_us=window.start_us, end_us=window.end_us),
            alternatives=map(plan_message, others),
            arrive_by_us=ask.arrive_by_us,
        )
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
    schedule, period = replica.ledger.schedule, request.period
    replica.ledger.disclosure.require_metrics()
    found = lane_metrics(schedule, request.lane, period.start_us, period.end_us)
    return pb.GetLaneMetricsResponse(revision=replica.revision, **asdict(found))
