"""PostgreSQL hosts that change roles, vanish, stop waiting for a standby or use other encodings."""

import asyncio
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import pytest
from grpc_health.v1.health_pb2 import HealthCheckResponse

from airlane_client import Client, Profile, Trip, UnavailableError
from airlane_lab.servers import Server
from airlane_node.authority.backups import back_up, move_to_postgres
from airlane_node.authority.settings import HIGH_WATER_FILE, AuthoritySettings
from airlane_node.authority.state.schema import SCHEMA
from airlane_node.ledger.log_store import LogStore
from airlane_node.storage.database import StorageError
from airlane_node.storage.high_water import HighWater
from airlane_node.storage.schema import Schema, connect, open_database
from airlane_node.transport.settings import set_setting
from support import callers
from support.cluster import new_sandbox, running
from support.federation import Federation, eventually
from support.hosts import hosts
from support.postgres import running_postgres
from support.processes import free_port
from support.settling import call_storage

TRIP = Trip("s1", "s9", between=("now+1h", "now+2h"), speed_mps=15)
EMPTY = Schema("test", [[]])
READ_ONLY = "default_transaction_read_only", "on"
WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


def move(box, url):
    move_to_postgres(AuthoritySettings.load(box.authority.config), url)
    set_setting(box.authority.config, "database", url)


def federation_on(folder, url):
    federation = Federation(folder, operators=1)
    move(federation.box, url)
    return federation


def is_serving(box, address=None):
    profile = Profile.load(box.admin_profile)
    with callers.connect(replace(profile, address=address or profile.address)) as channel:
        health = next(callers.start(channel, "Health.Check", b""))
    return health.status == HealthCheckResponse.SERVING


def either(url, other_url):
    servers, _, name = url.rpartition("/")
    return f"{servers},{other_url.partition('@')[2].partition('/')[0]}/{name}"


@contextmanager
def with_standby(primary, url):
    with running_postgres(primary) as standby:
        yield standby, url.replace(f":{primary.port}/", f":{standby.port}/")


@pytest.mark.parametrize("is_pooled", [False, True])
def test_the_authority_follows_a_switchover(tmp_path, is_pooled):
    with ExitStack() as stack:
        old = stack.enter_context(running_postgres())
        old_url = old.new_database()
        new, new_url = stack.enter_context(with_standby(old, old_url))
        if is_pooled:
            old_url = stack.enter_context(old.pooled(old_url))
            new_url = stack.enter_context(new.pooled(new_url))
        federation = stack.enter_context(federation_on(tmp_path, either(old_url, new_url)))
        client = federation.clients[0]
        first = client.reserve(TRIP)
        # pgbouncer goes on telling its clients the role that it found at first.
        eventually(lambda: new.ask("SELECT count(*) FROM pg_database") == "4")
        connect(new_url).close()

        old.demote()
        eventually(lambda: not is_serving(federation.box))
        new.promote()
        second = call_storage(lambda: client.reserve(TRIP, key="second"))
        assert is_serving(federation.box)
        with closing(connect(new_url)) as database:
            assert set(database.rows("SELECT id FROM bookings")) == {(first.id,), (second.id,)}


def test_an_idle_authority_does_not_serve_while_its_database_is_read_only(postgres, tmp_path):
    url = postgres.new_database()
    with federation_on(tmp_path, url) as federation:
        with postgres.setting(*READ_ONLY):
            eventually(lambda: not is_serving(federation.box))
            with pytest.raises(UnavailableError, match="read-only"):
                federation.clients[0].reserve(TRIP, key="first")
            with pytest.raises(StorageError, match="read-only"):
                open_database(url, SCHEMA)
            settings = AuthoritySettings.load(federation.box.authority.config)
            assert back_up(settings, tmp_path / "backup.db")
        assert call_storage(lambda: federation.clients[0].reserve(TRIP, key="first")).legs
        assert is_serving(federation.box)


def test_a_refused_write_leaves_the_host_and_the_url_may_choose_another(postgres):
    url = postgres.new_database()
    open_database(url, EMPTY, create=True).close()
    with with_standby(postgres, url) as (standby, standby_url):
        for options, server in ("", postgres), ("?target_session_attrs=prefer-standby", standby):
            with closing(connect(either(standby_url, url) + options)) as database:
                assert database.value("SELECT inet_server_port()") == server.port
        with closing(connect(either(url, standby_url))) as database:
            standby.promote()
            with postgres.setting(*READ_ONLY):
                with pytest.raises(StorageError, match="read-only"):
                    database.set_meta("written", "here")
                database.set_meta("written", "there")
            assert database.value("SELECT inet_server_port()") == standby.port


def test_a_failure_to_connect_gives_each_hosts_cause(postgres):
    url = either(postgres.new_database() + "-absent", f"postgresql://@127.0.0.1:{free_port()}/")
    with pytest.raises(StorageError, match=r"does not exist.*refused"):
        connect(url)


def test_the_settings_in_the_url_win(postgres):
    options = "?connect_timeout=30&tcp_user_timeout=60000&keepalives_idle=20"
    with closing(connect(postgres.new_database() + options)) as database:
        used = database._connection.info.get_parameters()
    assert used["connect_timeout"] == "30" and used["tcp_user_timeout"] == "60000"
    assert used["keepalives_idle"] == "20" and used["keepalives_interval"] == "1"


VANISHING = """
import sys
from airlane_node.storage.database import StorageError
from airlane_node.storage.schema import connect

database = connect(sys.argv[1])
try:
    database.rows("SELECT pg_sleep(600)")
except StorageError as error:
    print(error, database.value("SELECT inet_server_addr() IS NULL"))
"""


def test_a_host_that_vanishes_before_it_answers_is_given_up_for_the_next():
    here, there = "192.0.2.1", "192.0.2.2"
    with (
        hosts([here, there], random.Random(1), 0, 0) as switch,
        running_postgres(host=there, prefix=switch.inside(there)) as server,
    ):
        url = f"postgresql://airlane@/postgres?port={server.port}&host="
        command = [*switch.inside(here), sys.executable, "-c", VANISHING]
        with (
            closing(connect(f"{url}{server.folder}")) as watcher,
            subprocess.Popen(
                [*command, f"{url}{there},{server.folder}"], stdout=subprocess.PIPE, text=True
            ) as caller,
        ):
            try:
                # Until TCP has acknowledged the query, its own retries would notice.
                asleep = "wait_event = 'PgSleep' AND query_start < now() - interval '0.5 s'"
                eventually(lambda: watcher.rows(f"SELECT 1 FROM pg_stat_activity WHERE {asleep}"))
                switch.cut.add(frozenset([here, there]))
                said = caller.communicate(timeout=40)[0]
            finally:
                caller.kill()
    assert "timed out" in said and said.endswith("True\n")


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "EUC_TW"])
def test_any_text_is_kept_whatever_the_encoding(postgres, tmp_path, encoding):
    reason = "Straße gesperrt, 通行止め 🚧"
    with federation_on(tmp_path, postgres.new_database(encoding)) as federation:
        flight = federation.clients[0].reserve(TRIP)
        federation.admin.close_lanes(
            [flight.legs[0].lane], between=("now", "now+1m"), reason=reason
        )
        federation.stop_authority()
        federation.start_authority()
        authority = federation.authority.authority
        assert [it.reason for it in authority.ledger.blocks.values()] == [reason]
        assert federation.call(authority.bookings.get, "uss-1", flight.id)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_a_cancelled_wait_for_the_standby_is_no_commit(postgres, is_pooled):
    with ExitStack() as stack:
        url = postgres.new_database()
        url = stack.enter_context(postgres.pooled(url)) if is_pooled else url
        database = stack.enter_context(closing(open_database(url, EMPTY, create=True)))
        threads = stack.enter_context(ThreadPoolExecutor())
        with postgres.setting("client_min_messages", "error"), postgres.without_its_standby():
            write = threads.submit(database.set_meta, "written", "once")
            eventually(lambda: postgres.ask(f"SELECT pg_cancel_backend(pid) {WAITING}"))
            with pytest.raises(StorageError, match="synchronous replication"):
                write.result()

            def repeat():  # as a retry does, it finds its work done
                with database.transaction():
                    return database.meta("written")

            retry = threads.submit(repeat)
            eventually(lambda: postgres.ask(f"SELECT pid {WAITING}"))
        assert retry.result() == "once"


@pytest.mark.parametrize(("how", "has_retried"), [("cancel", False), ("terminate", True)])
def test_no_replica_tells_of_a_commit_that_the_standby_lacks(postgres, tmp_path, how, has_retried):
    box = new_sandbox(tmp_path / "box", operators=1)
    move(box, url := postgres.new_database())
    config = box.authority.config
    replicas = (
        box.authority,
        Server(shutil.copytree(config.parent, tmp_path / "twin") / config.name),
    )

    def check(client):
        def serving_count():
            return sum(is_serving(box, it.address) for it in replicas)

        first = call_storage(lambda: client.reserve(TRIP, key="first"))
        with closing(connect(url)) as database:
            revision = LogStore(database).last_revision()
        eventually(lambda: client.status().revision == revision)
        with ThreadPoolExecutor() as threads, postgres.without_its_standby():
            threads.submit(client.reserve, TRIP, key="second")  # which retries by itself
            if has_retried:  # at the other replica, which then learns of it under the lock
                eventually(lambda: postgres.ask("SELECT pid FROM pg_locks WHERE NOT granted"))
            booker = f"{WAITING} AND pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory')"
            eventually(lambda: postgres.ask(f"SELECT pg_{how}_backend(pid) {booker}"))
            eventually(lambda: postgres.ask(f"SELECT count(*) {WAITING}") == "2")
            eventually(lambda: serving_count() == 0)
            for replica in replicas:  # or a failover would be taken for a rollback
                with closing(HighWater(replica.config.with_name(HIGH_WATER_FILE))) as mark:
                    assert mark.revision == revision
            assert client.status().revision == revision
            assert [it.id for it in client.flights() if it.legs] == [first.id]
        second = call_storage(lambda: client.reserve(TRIP, key="second"))
        assert [it.id for it in client.flights()] == [first.id, second.id]
        eventually(lambda: serving_count() == 2)

    async def main():
        async with running(box, replicas):
            with Client(replace(Profile.load(box.profiles[0]), address=box.nodes[0].address)) as it:
                await asyncio.to_thread(check, it)

    asyncio.run(main())
