"""A federation whose servers run on a thread of the test: real gRPC, TLS and databases.

Its clock can be moved, so a test need not wait for a launch.
"""

import asyncio
import os
import threading
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import replace

from airlane_client import AdminClient, Client, Profile, Trip
from airlane_core.model.times import now_us
from airlane_lab.sandbox import Sandbox
from airlane_node.authority.server import running_authority
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.disclosure import Privacy
from airlane_node.layout.grid import grid_network
from airlane_node.transport.settings import set_setting
from airlane_node.uss.server import running_node
from airlane_node.uss.settings import UssSettings

S = 1_000_000
# Mutation testing runs the tests of a flight's life on the simulation, which is far quicker.
IS_SIMULATED = bool(os.environ.get("AIRLANE_SIMULATED"))


def eventually(check, timeout_s=30):
    """Wait until `check` returns something true, and return that."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline_s, "it never came true"
        time.sleep(0.02)
    return result


class Federation:
    """Use as a context manager. `clients[i]` and `nodes[i]` belong to the member uss-(i + 1)."""

    # Its clock jumps into the midst of flights that have had no chance to send a position.
    TELEMETRY = "optional"

    def __init__(
        self, folder, network=None, operators=2, privacy=Privacy.OPEN, survey=None, **authority
    ):
        self.network = network or grid_network(3, 3)
        self.box = Sandbox(folder)
        self.box.found(self.network, privacy, **({"survey": survey} if survey else {}))
        self.box.enrol(operators)
        for node in self.box.nodes:
            set_setting(node.config, "telemetry", self.TELEMETRY)
        for name, value in authority.items():
            set_setting(self.box.authority.config, name, value)
        self.offset_us = 0
        # By how much each server's wall clock is wrong.
        self.clock_errors_us = Counter()
        self.authority = self.admin = None
        self.nodes, self.clients = [None] * operators, [None] * operators
        self._stacks = {}

    def __enter__(self):
        self._open_loop()
        self.start_authority()
        for index in range(len(self.nodes)):
            self.start_node(index)
        self.sync()
        return self

    def __exit__(self, *exception):
        for name in sorted(self._stacks, reverse=True):
            self._stop(name)
        for client in filter(None, [self.admin, *self.clients]):
            client.close()
        self._close_loop()

    def _open_loop(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def _close_loop(self):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def now(self):
        return now_us() + self.offset_us

    def clock_of(self, name):
        """The server takes every step of it for time that has passed."""
        return lambda: self.now() + self.clock_errors_us[name]

    def advance_to(self, time_us):
        self.offset_us = max(time_us - now_us(), self.offset_us)

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    def call(self, function, *arguments):
        """Servers' objects may be touched only on their own thread."""

        async def on_loop():
            return function(*arguments)

        return self.run(on_loop())

    def _start(self, name, config, server):
        stack = AsyncExitStack()
        running = self.run(stack.enter_async_context(server))
        self._stacks[name] = stack
        set_setting(config, "listen", running.address)
        return running

    def _stop(self, name):
        self.run(self._stacks.pop(name).aclose())

    def _client(self, old, kind, path, address):
        if old:
            old.close()
        replace(Profile.load(path), address=address).save(path)
        return kind(path)

    def start_authority(self):
        config = self.box.authority.config
        server = running_authority(AuthoritySettings.load(config), self.clock_of("authority"))
        self.authority = self._start("authority", config, server)
        address = self.authority.address
        self.admin = self._client(self.admin, AdminClient, self.box.admin_profile, address)

    def stop_authority(self):
        self._stop("authority")

    def start_node(self, index):
        config = self.box.nodes[index].config
        set_setting(config, "authority", [self.authority.address])
        name = f"node {index}"
        running = self._start(
            name, config, running_node(UssSettings.load(config), self.clock_of(name))
        )
        self.nodes[index] = running
        profile = self.box.profiles[index]
        self.clients[index] = self._client(self.clients[index], Client, profile, running.address)

    def stop_node(self, index):
        self._stop(f"node {index}")

    def sync(self):
        """Wait until every running node has the authority's whole log."""
        revision = self.admin.status().revision
        for index, running in enumerate(self.nodes):
            if f"node {index}" in self._stacks:
                eventually(
                    lambda it=running.node: (
                        it.authority.is_connected and it.replica.revision >= revision
                    )
                )

    def trip(self, from_site="s1", to_site="s9", *, in_s=600, span_s=600, **options):
        start_us = self.now() + round(in_s * S)
        options.setdefault("between", (start_us, start_us + round(span_s * S)))
        options.setdefault("speed_mps", 15)
        return Trip(from_site, to_site, **options)
