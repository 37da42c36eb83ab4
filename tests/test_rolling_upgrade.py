"""From the last release to this one, a process at a time, while clients keep booking."""

import asyncio
import csv
import itertools
import os
import random
import shutil
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import astuple, replace
from functools import partial
from unittest.mock import patch

import pytest

from airlane_client import AdminClient, AirlaneError, Client, Position, Profile, RefusedError, Trip
from airlane_core.model.times import now_us
from airlane_core.rpc.tasks import cancel_all
from airlane_lab.sandbox import Sandbox
from airlane_lab.servers import Server
from airlane_node.survey.network_file import read_network
from airlane_node.transport.settings import set_setting
from simulation.sky import seconds
from support.cluster import Load, S, check_everything, running, until
from support.commands import run
from support.editions import assert_apart, paths_of
from support.gateway import gateway, order
from support.invariants import in_the_end
from support.released import RELEASES, Release, sandbox
from support.shared import shared_file


@pytest.fixture
def release(tmp_path):
    return Release(RELEASES[-1], tmp_path / "release")


def founded(release, folder, *options):
    with sandbox(folder, release.environment, *options):
        (box := Sandbox(folder)).enrol(2)
    return box


@asynccontextmanager
async def running_release(release, box, authorities):
    async with AsyncExitStack() as stack:
        with patch.dict(os.environ, release.environment):
            clients, _ = await stack.enter_async_context(running(box, authorities))
        yield clients


async def upgrade(server):
    await server.stop()
    await server.start()


async def roll(release, box, authorities, servers):
    load = Load(random.Random(1))
    async with running_release(release, box, authorities) as clients:
        async with load.on(clients, workers_each=2):
            for server in servers:
                await load.more_bookings(15)
                await upgrade(server)
            await load.more_bookings(15)
        await check_everything(box, load)


@pytest.mark.parametrize("step", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_nothing_is_lost_whichever_goes_first(release, tmp_path, step):
    box = founded(release, tmp_path / "box")
    asyncio.run(roll(release, box, [box.authority], [box.authority, *box.nodes][::step]))


@pytest.mark.slow
def test_replicas_are_upgraded_one_at_a_time(release, tmp_path, postgres):
    box = founded(release, tmp_path / "box")
    config = box.authority.config
    migrate = "authority", "migrate", postgres.new_database(), "--config", config
    release.python("-m", "airlane_node", *migrate)
    twin = shutil.copytree(config.parent, tmp_path / "twin") / config.name
    set_setting(twin, "listen", "127.0.0.1:0")
    replicas = [box.authority, Server(twin)]
    asyncio.run(roll(release, box, replicas, [*replicas, *box.nodes]))


class Pilots:
    """Clears each of a member's flights, reports it on its path each second, and ends it."""

    def __init__(self, client):
        self.client, self.flown, self._paths = client, {}, {}

    async def fly(self):
        while True:
            with suppress(AirlaneError):  # its node may be restarting
                await asyncio.to_thread(self._step)
            await asyncio.sleep(1)

    def _step(self):
        positions = []
        for flight in (it for it in self.client.flights() if it.legs and it.state != "ended"):
            if flight.state == "accepted" and flight.legs[0].entry_us < now_us() + 20 * S:
                self.flown[flight.id] = flight = self.client.set_state(flight.id, "activated")
                ((_, self._paths[flight.id], _),) = paths_of(self.client, [flight])
            elif flight.id in self.flown and flight.legs[-1].exit_us < now_us():
                self.client.set_state(flight.id, "ended")
            elif flight.id in self.flown and flight.legs[0].entry_us < (time_us := now_us()):
                place = self._paths[flight.id].at(seconds(time_us))
                positions.append(Position(flight.id, time_us, *place))
        list(self.client.telemetry(positions))


def city_for(box, client, streets, folder):
    with (sites := folder / "sites.csv").open("w") as file:
        rows = ((it.name or it.id, it.latitude_deg, it.longitude_deg) for it in client.sites())
        csv.writer(file).writerows([("name", "latitude", "longitude"), *rows])
    origin = "{},{}".format(*astuple(read_network(box.network_path).origin))
    options = "--layout", "city", "--sites", sites, f"--origin={origin}"
    run("airlane-node", "network", "build", streets, *options, "--out", folder / "city.json")
    return folder / "city.json"


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_salt_lake_city_is_upgraded_and_moved_to_a_private_city_network(release, tmp_path):
    """In real time, so it takes about five minutes."""
    streets = shared_file("streets/salt-lake-downtown.geojson")
    box = founded(release, tmp_path / "box", "--streets", streets)
    asyncio.run(move_to_a_city(release, box, streets, tmp_path))


async def move_to_a_city(release, box, streets, folder):
    rng, booked, thread = random.Random(1), {}, asyncio.to_thread
    async with running_release(release, box, [box.authority]), AsyncExitStack() as stack:
        profiles = [
            replace(Profile.load(path), address=server.address)
            for path, server in zip(box.profiles, box.nodes, strict=True)
        ]
        clients = [stack.enter_context(Client(it)) for it in profiles]
        admin = stack.enter_context(AdminClient(box.admin_profile))
        http = stack.enter_context(gateway(box.profiles[0]))
        city = await thread(city_for, box, clients[0], streets, folder)
        sites = [it.id for it in await thread(clients[0].sites)]

        def book_over_grpc(in_s):
            start_us = now_us() + in_s * S
            trip = Trip(*rng.sample(sites, 2), between=(start_us, start_us + 300 * S), speed_mps=15)
            with suppress(RefusedError):
                booked[clients[1].reserve(trip).id] = "gRPC"

        async def book_over_http():
            for key in map(str, itertools.count()):
                asked = order(now_us() + rng.randint(15, 200) * S, 300, *rng.sample(sites, 2))
                ask = partial(thread, http.ask, "FlightService/Reserve", asked, key=key)
                while (got := await ask())[0] == 503:
                    await asyncio.sleep(0.2)
                assert got[0] == 200, got
                booked[got[1]["flights"][0]["id"]] = "HTTP"
                await asyncio.sleep(1.5)

        for in_s in range(10, 400, 6):
            await thread(book_over_grpc, in_s)
        pilots = [Pilots(it) for it in clients]
        tasks = [*map(asyncio.create_task, [book_over_http(), *(it.fly() for it in pilots)])]
        stack.push_async_callback(cancel_all, tasks)

        def aloft(at_us):
            flown = (it for pilot in pilots for it in pilot.flown.values())
            return [it for it in flown if it.legs[0].entry_us < at_us < it.legs[-1].exit_us]

        await until(lambda: len(aloft(now_us())) >= 3)
        for server in (box.authority, *box.nodes):
            await upgrade(server)
            await asyncio.sleep(3)
        await asyncio.sleep(3)
        starts_us = now_us() + 165 * S
        effect = await thread(
            admin.publish_edition, starts=starts_us, network=city, privacy="private"
        )
        await asyncio.sleep((starts_us - now_us()) / S + 40)
        together = {it.reservation.edition for it in aloft(now_us())}
        assert not [it.result() for it in tasks if it.done()]
        await cancel_all(tasks)

        def check():
            flights = {it.id: it for each in clients for it in each.flights(include_cancelled=True)}
            assert [name for name in booked if not flights[name].legs] == []
            for pilot in pilots:  # nothing that was cleared has been moved
                assert all(flights[name].legs == it.legs for name, it in pilot.flown.items())
            assert admin.audit().faults == () and not any(it.status().alarms for it in clients)
            assert len(flights) - len(booked) <= 1  # the last order may have had no answer yet
            return assert_apart(clients[0], flights.values())

        margin_m = await thread(in_the_end, check, 20)
        flown = sum(len(it.flown) for it in pilots)
        print(f"{len(booked)} booked, {flown} cleared, {len(effect.bookings)} moved, {margin_m=}")
        assert together == {0, 1} and effect.bookings and not effect.sites_lost
        assert {*booked.values()} == {"gRPC", "HTTP"}
