"""Bookings a second, through USS nodes and at the authority, all as real processes."""

import asyncio
import json
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

import grpc

from airlane.v1.authority_pb2 import AuthorityServiceReserveResponse
from airlane.v1.reservation_pb2 import BOOKING_STATE_BOOKED, Reservation
from airlane_client import AsyncClient, Trip, VerificationError
from airlane_core.display.terminal import say
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.rpc.channels import channel_arguments
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME
from airlane_core.trust.roots import Trust
from airlane_lab.benchmark import echo
from airlane_lab.benchmark.load import Round, drive, module_running, ratio, summary
from airlane_lab.benchmark.workload import IN_FLIGHT, NODES, Sizes, Wanted, Workload
from airlane_lab.sandbox import Sandbox
from airlane_node.airspace.network import Network
from airlane_node.disclosure import Privacy
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from airlane_node.transport.settings import set_setting

NO_LIMIT = 1_000_000
# For the nodes to finish reading the log, which would slow the reference.
QUIET_S = 0.3
RESERVE = "/airlane.v1.AuthorityService/Reserve"
Rounds = dict[str, list[Round]]


def unlimited_sandbox(folder: Path, network: Network, privacy: Privacy = Privacy.OPEN) -> Sandbox:
    box = Sandbox(folder)
    box.found(network, privacy)
    box.enrol(NODES)
    for server in (box.authority, *box.nodes):
        set_setting(server.config, "requests_per_s", NO_LIMIT)
    set_setting(box.authority.config, "max_bookings", NO_LIMIT)
    # The authority is restarted without its nodes, and a wait for them would be timed as work.
    set_setting(box.authority.config, "wait_for_members_s", 1e-6)
    return box


async def measure_booking(folder: Path, workload: Workload, sizes: Sizes) -> dict[str, Any]:
    box = unlimited_sandbox(folder, workload.network)
    async with box.running(NODES), empty_call(box) as empty:
        say("booking through USS nodes")
        rounds = await _through_nodes(box, empty, workload, sizes)
        await asyncio.gather(*(node.stop() for node in box.nodes))
        await box.authority.stop()  # so that it forgets the routes that it has checked
        await box.authority.start()
        say("booking at the authority")
        private = unlimited_sandbox(folder / "private", workload.network, Privacy.PRIVATE)
        await private.authority.start()
        try:
            rounds |= await _at_authority(box, private, empty, workload, sizes)
        finally:
            await private.authority.stop()
    per_s = {name: [it.per_s for it in found] for name, found in rounds.items()}
    return {
        "booking_vs_echo": ratio(per_s["booking"], per_s["echo"]),
        "through_nodes_vs_echo": ratio(per_s["through_nodes"], per_s["echo_beside_nodes"]),
        "contended_vs_disjoint": ratio(per_s["contended"], per_s["booking"]),
        "pile_up_vs_disjoint": ratio(per_s["pile_up"], per_s["booking"]),
        "private_vs_open": ratio(per_s["private"], per_s["booking"]),
        **{name: summary(found) for name, found in rounds.items()},
    }


def _credentials(box: Sandbox) -> Credentials:
    return Credentials(box.nodes[0].config.parent, Role.USS)


@asynccontextmanager
async def method_at(box: Sandbox, address: str, name: str) -> AsyncIterator[Any]:
    profile = _credentials(box).profile(address, AUTHORITY_SERVER_NAME)
    async with grpc.aio.secure_channel(*channel_arguments(profile)) as channel:
        await channel.channel_ready()
        yield channel.unary_unary(name)


@asynccontextmanager
async def empty_call(box: Sandbox) -> AsyncIterator[Any]:
    command = "the server for the empty call", echo.__name__, box.authority.config.parent
    async with (
        module_running(*command, stderr=asyncio.subprocess.DEVNULL) as printed,
        method_at(box, json.loads(printed[0])["address"], echo.METHOD) as empty,
    ):
        yield empty


async def _through_nodes(box: Sandbox, empty: Any, workload: Workload, sizes: Sizes) -> Rounds:
    rounds: Rounds = defaultdict(list)
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(AsyncClient(it)) for it in box.profiles]

        async def reserve(wanted: Wanted) -> str:
            trip = Trip(
                wanted.way.from_site,
                wanted.way.to_site,
                between=wanted.window,
                desired=wanted.desired_us,
                speed_mps=wanted.speed_mps,
            )
            return (await clients[node_for[wanted.way.from_site]].reserve(trip)).id

        node_for = {site: n % NODES for n, site in enumerate(workload.network.sites)}
        rounds["through_nodes_cold"].append(await drive(reserve, workload.spread(sizes.bookings)))
        for _ in range(sizes.rounds):
            load = workload.spread(sizes.bookings)
            await asyncio.sleep(QUIET_S)
            rounds["echo_beside_nodes"].append(await drive(empty, [b""] * sizes.empty_calls))
            rounds["through_nodes"].append(await drive(reserve, load))
    return rounds


async def _at_authority(
    box: Sandbox, private: Sandbox, empty: Any, workload: Workload, sizes: Sizes
) -> Rounds:
    rounds: Rounds = defaultdict(list)
    trust = _credentials(box).trust
    async with (
        method_at(box, box.authority.address, RESERVE) as reserve,
        method_at(private, private.authority.address, RESERVE) as reserve_privately,
    ):
        load = workload.each_route_once()
        await drive(reserve_privately, encoded(load))
        rounds["new_routes"].append(await drive(reserve, encoded(load)))
        check_answers(rounds["new_routes"][0], load, trust)
        for _ in range(sizes.rounds):
            loads = {
                "booking": workload.spread(sizes.bookings),
                "contended": workload.contended(sizes.bookings, IN_FLIGHT),
                "pile_up": workload.contended(sizes.bookings, sizes.bookings),
            }
            sent = {name: encoded(load) for name, load in loads.items()}
            rounds["echo"].append(await drive(empty, [b""] * sizes.empty_calls))
            for name, requests in sent.items():
                rounds[name].append(await drive(reserve, requests))
            rounds["private"].append(await drive(reserve_privately, sent["booking"]))
            check_answers(rounds["private"][-1], loads["booking"], _credentials(private).trust)
            for name, load in loads.items():
                check_answers(rounds[name][-1], load, trust)
    return rounds


def encoded(load: list[Wanted]) -> list[bytes]:
    return [it.message().SerializeToString() for it in load]


def check_answers(done: Round, load: list[Wanted], trust: Trust) -> None:
    """After the clock has stopped: what was counted is a signed booking of what was asked for."""
    for number, data in done.answers.items():
        (signed,) = parse(AuthorityServiceReserveResponse, data).reservations
        stated, wanted = trust.open(signed, Reservation), load[number]
        legs = legs_from(stated.legs)
        if (
            (stated.id, stated.state) != (wanted.id, BOOKING_STATE_BOOKED)
            or legs != wanted.plan.legs(legs[0].entry_us)
            or not wanted.window.start_us <= legs[0].entry_us <= wanted.window.end_us
        ):
            raise VerificationError(f"the answer to request {wanted.id} is not its booking")
