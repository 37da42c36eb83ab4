"""A test federation like `support.federation`'s, in which nothing is left to chance."""

import asyncio
import random
import secrets
import shutil
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from airlane.v1.common_pb2 import Window
from airlane_client import Profile
from airlane_client.rpc.base import finish
from airlane_core.model.clock import Clock
from airlane_core.trust import roots
from airlane_core.trust.roots import ROOT_KEY_ID
from airlane_lab.virtual.clock import VirtualLoop
from airlane_lab.virtual.wires import SOUND, WiredConnection, Wires
from airlane_lab.virtual.world import virtual_world
from airlane_node.authority import backups
from airlane_node.federation.roots import Roots
from airlane_node.ledger import state
from airlane_node.ledger.signing import Signer
from airlane_node.transport.identity import identity_of
from airlane_node.uss.backups import back_up
from simulation.stalls import GatedWires, Runner, stalling
from support.federation import Federation, S
from support.settling import settings_of

EPOCH_US = 1_900_000_000 * S


def _signer(roots):
    root = Signer(roots.authority_id, ROOT_KEY_ID, roots.root_key)
    return root.endorse_new_key(Window(start_us=0, end_us=2 * EPOCH_US))


def _not_random(size):
    return "16" * (size if size > 16 else 1)


def _checked_once(check):
    """Every member verifies the same statements, which would take a fifth of a run."""
    valid = set()

    def once(key, signed):
        if (both := (key.public_bytes_raw(), signed.SerializeToString())) not in valid:
            check(key, signed)
            valid.add(both)

    return once


def _read_once(read):
    """Each restart reads the same networks, and would plan the same routes on them afresh."""
    known = {}

    def once(message):
        if (data := message.SerializeToString()) not in known:
            known[data] = read(message)
        return known[data]

    return once


class Stub:
    """Like a generated stub, for calls that the SDK would not make."""

    def __init__(self, wires, caller, address, service):
        self._call = partial(wires.call, caller, address, service)

    def __getattr__(self, method):
        return lambda request, timeout: self._call(method, request, timeout)


class BlockingWiredConnection(WiredConnection):
    """It runs the simulation's loop while it waits."""

    def __init__(self, run, wires, profile, timeout_s):
        self._run = run
        super().__init__(wires, profile, timeout_s)

    async def _call(self, *arguments):
        return self._run(super()._call(*arguments))

    async def _stream(self, *arguments):
        stream = super()._stream(*arguments)
        try:
            while (response := self._run(anext(stream, None))) is not None:
                yield response
        finally:
            finish(stream.aclose())


class SimulatedFederation(Federation):
    TELEMETRY = ""

    def __init__(self, folder, *arguments, seed=0, sees_steps=True, can_stall=False, **options):
        self._sees_steps, self._can_stall, self._runners = sees_steps, can_stall, {}
        self.wires = GatedWires() if can_stall else Wires()
        self._loop, self._patches = VirtualLoop(), ExitStack()
        self._secrets = random.Random(f"secrets {seed}")
        with (
            patch.object(Roots, "new_signer", _signer),
            patch("airlane_node.authority.backups.now_us", lambda: EPOCH_US),
            patch(
                "airlane_node.authority.state.schema.secrets",
                SimpleNamespace(token_hex=_not_random),
            ),
        ):
            super().__init__(folder, *arguments, **options)

    def _open_loop(self):
        blocking = partial(BlockingWiredConnection, self.run, self.wires)
        virtual_time = SimpleNamespace(monotonic=self._loop.time, sleep=self.wait)
        self._patches.enter_context(virtual_world(self._loop, self.wires))
        for patcher in (
            patch("support.federation.time", virtual_time),
            patch.object(roots, "_check_signature", _checked_once(roots._check_signature)),
            patch.object(state, "network_from", _read_once(state.network_from)),
            patch("airlane_client.rpc.base.BlockingConnection", blocking),
            patch.object(secrets, "token_bytes", self._secrets.randbytes),
            *(stalling(self._loop) if self._can_stall else ()),
        ):
            self._patches.enter_context(patcher)

    def _close_loop(self):
        with self._patches:
            if tasks := [task for task in asyncio.all_tasks(self._loop) if task.cancel()]:
                self.run(asyncio.wait(tasks))
            self.run(self._loop.shutdown_asyncgens())
            self._loop.close()
        self.check_no_crash()

    def check_no_crash(self):
        if self.wires.crashes:
            raise self.wires.crashes.pop(0)

    def now(self):
        return EPOCH_US + round(self._loop.time() * S) + self.offset_us

    def clock_of(self, name):
        """As on a real host, a second clock shows when the wall clock has stepped."""
        return Clock(super().clock_of(name), self.now if self._sees_steps else None)

    def fill_disk(self, name, *, is_full=True):
        if name == "authority":
            databases = [self.authority.authority.database]
        else:
            node = self.nodes[int(name.split()[1])].node
            databases = [node.store.database, node.replica.log.database]
        for database in databases:
            database.rows(f"PRAGMA query_only = {int(is_full)}")

    def _start(self, name, config, server):
        if not self._can_stall:
            return super()._start(name, config, server)
        runner = self._runners[name] = Runner()
        with patch.object(self, "run", lambda it: self._loop.run_until_complete(runner.start(it))):
            return super()._start(name, config, server)

    def stall(self, name, for_s):
        """From its next call to storage. With 0, storage answers again."""
        self._runners[name].calls.stuck_until_s = self._loop.time() + for_s

    def is_stalled(self, name):
        runner = self._runners[name]
        return runner.held is not None or self._loop.time() < runner.calls.stuck_until_s

    def back_up_node(self, index):
        backup = self.box.folder / f"flights-{index}.db"
        backup.unlink(missing_ok=True)
        back_up(self.nodes[index].node.settings, backup)

    def restore_node(self, index):
        self.stop_node(index)
        self._delete(index, "flights.db*")
        folder = self.box.nodes[index].config.parent
        shutil.copy(self.box.folder / f"flights-{index}.db", folder / "flights.db")
        self.start_node(index)

    def renew_replica(self, index):
        self.stop_node(index)
        self._delete(index, "replica.db*")
        self.start_node(index)

    def _delete(self, index, pattern):
        for path in self.box.nodes[index].config.parent.glob(pattern):
            path.unlink()

    def copy_authority(self):
        """Its whole folder, as a disk snapshot does."""
        self.stop_authority()
        shutil.copytree(self.box.authority.config.parent, self.box.folder / "earlier")
        self.start_authority()

    def roll_back_authority(self):
        self.stop_authority()
        shutil.rmtree(folder := self.box.authority.config.parent)
        (self.box.folder / "earlier").rename(folder)

    def back_up_authority(self):
        (backup := self.box.folder / "backup.db").unlink(missing_ok=True)
        backups.back_up(settings_of(self), backup)

    def restore_authority(self):
        """As its own command does. It is left stopped."""
        self.stop_authority()
        settings = settings_of(self)
        for path in settings.folder.glob(f"{settings.database_location.name}*"):
            path.unlink()
        backups.restore(settings, self.box.folder / "backup.db")

    def advance_to(self, time_us):
        """The servers' clocks jump, and none of their work is done meanwhile."""
        self.offset_us += max(time_us - self.now(), 0)

    def wait(self, seconds):
        self.run(asyncio.sleep(seconds))

    def wait_until(self, time_us):
        self.wait(max(time_us - self.now(), 0) / S)

    def run(self, coroutine):
        return self._loop.run_until_complete(coroutine)

    def afflict(self, method, fate, service="AuthorityService"):
        """Until `mend`, every call or message of this method meets this fate."""
        others = self.wires.fate
        self.wires.fate = lambda *it: fate if it[1:] == (service, method) else others(*it)

    def mend(self):
        self.wires.fate = lambda *_: SOUND

    def stub_for(self, path, address, service):
        caller = identity_of(Profile.load(path).certificate_pem.encode())
        return Stub(self.wires, caller, address, service)

    def _client(self, old, kind, path, address):
        return old or super()._client(None, kind, path, address)
