"""Storage that stops answering, a connection pooler, and a host with no temporary folder."""

import asyncio
import gc
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import pytest
from grpc_health.v1.health_pb2 import HealthCheckResponse

from airlane_client import Client, Profile, Trip, UnavailableError
from airlane_lab.servers import Server
from airlane_node.authority.backups import move_to_postgres
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger.state import Ledger
from airlane_node.storage import stalls
from airlane_node.transport.process import background
from airlane_node.transport.settings import set_setting
from support.callers import connect, outcome, start
from support.cluster import Load, check_everything, new_sandbox, running
from support.federation import eventually
from support.invariants import check_settled, in_the_end
from support.settling import call_storage

TRIP = Trip("s1", "s9", between=("now+1h", "now+2h"), speed_mps=15)


def on_postgres(box, url, through=None):
    move_to_postgres(AuthoritySettings.load(box.authority.config), url)
    set_setting(box.authority.config, "database", through or url)


@contextmanager
def locked(path):
    with closing(sqlite3.connect(path, isolation_level=None, timeout=30)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


@pytest.mark.parametrize("cause", ["standby", "authority.db", "flights.db"])
def test_a_stalled_server_says_why_recovers_and_stops_when_told(tmp_path, request, cause):
    box = new_sandbox(tmp_path, operators=1)
    at_node = cause == "flights.db"
    if cause == "standby":
        postgres = request.getfixturevalue("postgres")
        on_postgres(box, postgres.new_database())

    def stall():
        folder = (box.nodes[0] if at_node else box.authority).config.parent
        return postgres.without_its_standby() if cause == "standby" else locked(folder / cause)

    def check(server, stop):
        profile = Profile.load(box.profiles[0] if at_node else box.admin_profile)
        service = "FlightService" if at_node else "AdminService"
        with connect(profile) as channel, Client(box.profiles[0]) as client:

            def health():
                return next(start(channel, "Health.Check", b"")).status

            with ThreadPoolExecutor() as threads:
                with stall():
                    threads.submit(client.reserve, TRIP, key="first")
                    eventually(lambda: health() == HealthCheckResponse.NOT_SERVING)
                    status, text = outcome(channel, f"{service}.GetStatus")
                    assert status == "UNAVAILABLE" and cause in text
                    assert text in server.log_path.read_text()
                eventually(lambda: health() == HealthCheckResponse.SERVING)
                first = call_storage(lambda: client.reserve(TRIP, key="first"))
                in_the_end(lambda: check_settled(box, [first]))
                with stall():
                    second = threads.submit(client.reserve, TRIP, key="second")
                    eventually(lambda: health() == HealthCheckResponse.NOT_SERVING)
                    assert stop() == 0
                assert isinstance(second.exception(), UnavailableError)

    async def main():
        async with box.running(1):
            server, loop = box.nodes[0] if at_node else box.authority, asyncio.get_running_loop()

            def stop():
                loop.call_soon_threadsafe(server.process.terminate)
                return asyncio.run_coroutine_threadsafe(server.process.wait(), loop).result(20)

            await asyncio.to_thread(check, server, stop)

    asyncio.run(main())


def test_two_replicas_work_through_pgbouncer_in_transaction_mode(postgres, tmp_path):
    async def main(replicas):
        load = Load(random.Random(1), pause_s=0.05)
        async with running(box, replicas) as (clients, _):
            async with load.on(clients):
                await load.more_bookings(40)
                while not any("made a snapshot" in it.log_path.read_text() for it in replicas):
                    await load.more_bookings(5)
            await check_everything(box, load)
        assert not load.retries and not load.abandoned

    box, url = new_sandbox(tmp_path / "box"), postgres.new_database()
    with postgres.pooled(url) as pooled:
        on_postgres(box, url, pooled)
        config = box.authority.config
        set_setting(config, "snapshot_every_s", 2)
        twin = shutil.copytree(config.parent, tmp_path / "twin") / config.name
        asyncio.run(main([box.authority, Server(twin)]))


SNAPSHOTS = """
import os, sqlite3, sys
from pathlib import Path
from airlane.v1.common_pb2 import Signed
from airlane_node.ledger.log_store import LogStore
from airlane_node.storage.schema import open_database
from airlane_node.uss.schema import REPLICA

database = open_database(Path(sys.argv[1]), REPLICA, create=True)
if sys.argv[2]:
    database.rows(sys.argv[2])
for _ in range(3):
    with database.transaction():
        LogStore(database).replace_snapshot(Signed(), [os.urandom(500_000)] * 4)
"""
# As ProtectSystem=strict does: only the state folder can be written.
STRICT = """
mount --bind "$0" "$0" && cd / && for folder in /tmp /var/tmp /usr/tmp; do
  [ ! -d $folder ] || { mount --rbind $folder $folder && mount -o remount,bind,ro $folder; }
done && mount -o remount,bind,ro / && exec "$@"
"""


def test_snapshots_need_no_temporary_folder(tmp_path):
    def confined(*command):
        plain = {name: value for name, value in os.environ.items() if "TMPDIR" not in name}
        prefix = "unshare", "--map-root-user", "--mount", "sh", "-c", STRICT, tmp_path
        return subprocess.run([*prefix, *command], capture_output=True, text=True, env=plain)

    if not shutil.which("unshare") or confined("true").returncode:
        pytest.skip("this user cannot make a mount namespace")
    script = sys.executable, "-c", SNAPSHOTS
    assert "disk I/O" in confined(*script, tmp_path / "a.db", "PRAGMA temp_store = FILE").stderr
    assert confined(*script, tmp_path / "b.db", "").returncode == 0


def test_a_refused_request_is_freed_without_waiting_for_the_collector():
    async def refuse(request):
        raise UnavailableError("no")

    async def main():
        kept = weakref.ref(request := threading.Event())
        work = stalls.guarded(refuse(request))
        del request
        with suppress(UnavailableError):
            await work
        await stalls.guarded(asyncio.sleep(0))
        return kept()

    gc.disable()
    try:
        assert asyncio.run(main()) is None
    finally:
        gc.enable()


def test_the_writer_outlives_a_caller_that_gives_up_during_a_slow_commit():
    began, answered = threading.Event(), threading.Event()

    def transact(jobs):
        began.set()
        stalls.call_storage("the disk", answered.wait)
        return ["saved"] * len(jobs)

    async def main():
        writer = Writer(SimpleNamespace(transact=transact, ledger=Ledger(None)))
        async with background(writer.run()):
            gone = asyncio.create_task(writer.submit("a", print))
            while not began.is_set():
                await asyncio.sleep(0.01)
            gone.cancel()
            answered.set()
            return await asyncio.wait_for(writer.submit("b", print), 5)

    assert asyncio.run(main()) == "saved"
