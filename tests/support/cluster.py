"""A federation of real processes behind proxies, with clients that keep it busy."""

import asyncio
import itertools
import time
from collections import namedtuple
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

from airlane_client import AsyncClient, Client, Profile, Trip
from airlane_core.model.errors import StaleVersionError, UnavailableError
from airlane_core.model.times import now_us
from airlane_core.rpc.tasks import cancel_all
from airlane_lab.sandbox import Sandbox
from airlane_node.layout.grid import grid_network
from airlane_node.transport.settings import set_setting
from support.invariants import check_history, check_promises, check_settled, in_the_end
from support.proxy import Proxy

S = 1_000_000
PATIENCE_S = 120
Answer = namedtuple("Answer", "uss asked_s answered_s")


def new_sandbox(folder, operators=2):
    box = Sandbox(folder)
    box.found(grid_network(3, 3))
    box.enrol(operators)
    return box


async def until(check):
    deadline_s = time.monotonic() + PATIENCE_S
    while not check():
        assert time.monotonic() < deadline_s, "it never came true"
        await asyncio.sleep(0.05)


@asynccontextmanager
async def running(box, authorities, rng=None):
    """Yield a client of each node, and the proxies that all calls but the peers' go through."""
    async with AsyncExitStack() as stack:
        proxies = []
        for server in [*authorities, *box.nodes]:
            stack.push_async_callback(server.kill)
            proxies.append(await stack.enter_async_context(Proxy(server, rng)))
        addresses = [it.address for it in proxies[: len(authorities)]]
        for node in box.nodes:  # with several replicas, each node starts on a different one
            set_setting(node.config, "authority", addresses)
            addresses = addresses[1:] + addresses[:1]
        for servers in (authorities, box.nodes):
            await asyncio.gather(*(server.start() for server in servers))
        clients = [
            await stack.enter_async_context(
                AsyncClient(replace(Profile.load(path), address=proxy.address))
            )
            for path, proxy in zip(box.profiles, proxies[len(authorities) :], strict=True)
        ]
        yield clients, proxies


class Load:
    """Books, repeats, cancels and walks away, and remembers all that it was told."""

    def __init__(self, rng, pause_s=0.2):
        self.rng, self.pause_s = rng, pause_s
        # By idempotency key, which is also each flight's purpose.
        self.acknowledged, self.cancelled, self.abandoned = {}, set(), set()
        self.answers = []
        self.retries = 0
        self._numbers, self._stopping, self._tasks = itertools.count(), False, []

    @asynccontextmanager
    async def on(self, clients, workers_each=3):
        self._tasks = [asyncio.create_task(self._work(it)) for it in clients * workers_each]
        try:
            yield self
            self._stopping = True
            await asyncio.wait_for(asyncio.gather(*self._tasks), PATIENCE_S)
        finally:
            await cancel_all(self._tasks)

    async def more_bookings(self, count):
        goal = len(self.acknowledged) + count
        await until(lambda: len(self.acknowledged) >= goal or any(t.done() for t in self._tasks))
        for task in self._tasks:
            if task.done():
                task.result()

    async def _work(self, client):
        while not self._stopping:
            await self._one_flight(client, f"key-{next(self._numbers)}")
            await asyncio.sleep(self.rng.uniform(0, self.pause_s))

    async def _one_flight(self, client, key):
        start_us, asked_s = now_us() + 86_400 * S, time.monotonic()
        sites = [f"s{number}" for number in self.rng.sample(range(1, 10), 2)]
        trip = Trip(*sites, between=(start_us, start_us + 86_400 * S), speed_mps=15, purpose=key)
        try:
            flight = await client.reserve(trip, key=key)
        except UnavailableError:
            if self.rng.random() < 0.2:
                self.abandoned.add(key)
                return
            flight = await self._insist(lambda: client.reserve(trip, key=key))
        self.acknowledged[key] = flight
        self.answers.append(Answer(flight.reservation.uss, asked_s, time.monotonic()))
        luck = self.rng.random()
        if luck < 0.2:
            again = await self._insist(lambda: client.reserve(trip, key=key))
            assert (again.id, again.legs) == (flight.id, flight.legs)
        elif luck < 0.4:
            await self._insist(lambda: client.cancel(flight.id))
            self.cancelled.add(key)

    async def _insist(self, call):
        while True:
            with suppress(UnavailableError, StaleVersionError):
                return await call()
            self.retries += 1
            await asyncio.sleep(0.2)


async def check_everything(box, load):
    """Asks the nodes directly, from a thread, so that the proxies keep running."""

    def check():
        flights = []
        for path, node in zip(box.profiles, box.nodes, strict=True):
            with Client(replace(Profile.load(path), address=node.address)) as client:
                flights += (own := client.flights(include_cancelled=True))
                check_history(client, own)
        check_promises(load, flights)
        check_settled(box, flights)
        return flights

    return await asyncio.to_thread(in_the_end, check)
