"""A member that sends the authority its costliest requests, as fast as they are answered.

It is a process of its own, so that it cannot slow the measured client except through the server.
"""

import asyncio
import json
import secrets
import sys
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import grpc

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import common_pb2, network_pb2
from airlane.v1.authority_pb2_grpc import AuthorityServiceStub
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import HORIZON_US, now_us
from airlane_core.rpc.channels import channel_arguments
from airlane_core.rpc.tasks import cancel_all
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME
from airlane_lab.benchmark.workload import FLOODS, IN_FLIGHT, Workload
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.survey.network_file import read_network
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from airlane_node.transport.process import run_async

_ROUTES = 64


def calls_of(stub: Any, workload: Workload) -> dict[str, Callable[[], Awaitable[Any]]]:
    start_us = now_us() + 3_600 * US_PER_S
    month = common_pb2.Window(start_us=start_us, end_us=start_us + HORIZON_US // 31 * 30)
    longest = sorted(workload.each_route_once(), key=lambda it: -len(it.plan.lanes))
    plans = [plan_message(it.plan) for it in longest[: requests.MAX_PLANS]]
    slots = [
        pb.SlotRequest(id=f"flood-{n}", plans=plans, window=month, desired_us=workload.cursor_us)
        for n in range(requests.MAX_FLIGHTS_AT_ONCE)
    ]
    slots[-1].arrive_by_us = start_us + 1  # so all is searched twice, refused, and can come again
    largest = pb.AuthorityServiceReserveRequest(slots=slots)
    windows = pb.AuthorityServiceGetWindowsRequest(plan=plans[0], window=month)
    change = network_pb2.NetworkChange(remove_sites=[next(iter(workload.network.sites))])

    async def read_log() -> None:
        call = stub.Follow(pb.AuthorityServiceFollowRequest())
        try:
            while (await call.read()).page.entries:
                pass
        finally:
            call.cancel()

    return {
        "bookings": lambda: stub.Reserve(
            workload.spread(1)[0]._replace(id=secrets.token_hex(10)).message()
        ),
        "largest_requests": lambda: stub.Reserve(largest),
        "month_windows": lambda: stub.GetWindows(windows),
        "whole_log": read_log,
        "proposals": lambda: stub.ProposeChange(
            pb.AuthorityServiceProposeChangeRequest(change=change)
        ),
    }


async def _flood(folder: Path, network_path: Path, address: str, kind: str) -> None:
    workload = Workload(read_network(network_path), _ROUTES, now_us() + 3_600 * US_PER_S)
    profile = Credentials(folder, Role.USS).profile(address, AUTHORITY_SERVER_NAME)
    outcomes: Counter[str] = Counter()

    async def repeat(call: Callable[[], Awaitable[Any]]) -> None:
        while True:
            try:
                await call()
                outcomes["OK"] += 1
            except grpc.aio.AioRpcError as failure:
                outcomes[failure.code().name] += 1

    async with grpc.aio.secure_channel(*channel_arguments(profile)) as channel:
        calls = calls_of(AuthorityServiceStub(channel), workload)
        chosen = [calls[it] for it in FLOODS if kind in (it, "all")]
        tasks = [asyncio.create_task(repeat(it)) for it in chosen * IN_FLIGHT]
        print("flooding", flush=True)
        await asyncio.to_thread(sys.stdin.read)
        await cancel_all(tasks)
    print(json.dumps(outcomes), flush=True)


if __name__ == "__main__":
    run_async(_flood(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:]))
