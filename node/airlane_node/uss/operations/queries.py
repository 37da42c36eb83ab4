"""Questions about the schedule, answered from the replica wherever the federation allows."""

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
from airlane_core.model.legs import US_PER_S
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.metrics import lane_metrics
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
    (plan,) = planning.plans_for(ledger.network, trip)
    ask = requests.ask_from(trip, [plan], clock())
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
    if ledger.disclosure.asks_authority_for_windows:
        if start_us <= end_us:
            window = Window(start_us=start_us, end_us=end_us)
            asked = AuthorityServiceGetWindowsRequest(plan=plan_message(plan), window=window)
            answer = await authority.call(asked, AuthorityServiceGetWindowsResponse)
            response.windows.extend(answer.windows)
            response.revision, response.age_us = answer.revision, 0
        return response
    for found in schedule.windows(plan, start_us, end_us):
        response.windows.add(start_us=found.start_us, end_us=found.end_us)
    if request.explain:
        for obstacle in schedule.obstacles(plan, ask.desired_us):
            response.obstacles.add(**obstacle._asdict())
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


async def metrics(
    replica: Replica, authority: AuthorityLink, request: pb.GetLaneMetricsRequest
) -> pb.GetLaneMetricsResponse:
    await _see_own_writes(replica, authority)
    schedule, period = replica.ledger.schedule, request.period
    replica.ledger.disclosure.require_metrics()
    found = lane_metrics(schedule, request.lane, period.start_us, period.end_us)
    return pb.GetLaneMetricsResponse(revision=replica.revision, **asdict(found))
