"""A PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.federation import eventually
from support.processes import free_port


class Postgres:
    def __init__(self, binaries, folder):
        self._binaries, self._folder = binaries, folder
        self._numbers = itertools.count()
        # The server refuses to run as root. Popen's `user` would fork, which gRPC cannot survive.
        self._as_user = []
        if os.geteuid() == 0:
            shutil.chown(folder, "postgres")
            self._as_user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        self._port = free_port()
        self._run("initdb", "--no-sync", "-D", "data", "-U", "airlane", "-A", "trust", "-E", "UTF8")

    def _run(self, program, *arguments):
        result = subprocess.run(
            [*self._as_user, self._binaries / program, *arguments],
            cwd=self._folder,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr

    def start(self):
        options = f"-h 127.0.0.1 -p {self._port} -k ''"
        self._run("pg_ctl", "start", "-w", "-D", "data", "-l", "server.log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "immediate")

    def new_database(self):
        """The URL of an empty database."""
        name = f"test{next(self._numbers)}"
        self._run("createdb", "-h", "127.0.0.1", "-p", str(self._port), "-U", "airlane", name)
        return f"postgresql://airlane@127.0.0.1:{self._port}/{name}"

    def _set_standby(self, name):
        import psycopg

        url = f"postgresql://airlane@127.0.0.1:{self._port}/postgres"
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
            connection.execute("SELECT pg_reload_conf()")
            shown = "SHOW synchronous_standby_names"
            eventually(lambda: connection.execute(shown).fetchone() == (name,))
        time.sleep(0.5)  # the checkpointer, whose word counts, gives no sign that it has read it

    @contextmanager
    def without_its_standby(self):
        self._set_standby("absent")
        try:
            yield
        finally:
            self._set_standby("")

    @contextmanager
    def pooled(self, url):
        """The same database by way of pgbouncer, which shares three sessions among its clients."""
        if not (program := shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")):
            pytest.skip("pgbouncer is not installed")
        port = free_port()
        (self._folder / "users").write_text('"airlane" ""\n')
        (self._folder / "pool.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self._port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = trust\n"
            "auth_file = users\npool_mode = transaction\ndefault_pool_size = 3\n"
        )
        command = [*self._as_user, program, "--quiet", "pool.ini"]
        with subprocess.Popen(command, cwd=self._folder) as pooler:
            try:
                eventually(lambda: _is_listening(port))
                yield url.replace(f":{self._port}/", f":{port}/")
            finally:
                pooler.kill()


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running_postgres():
    pytest.importorskip("psycopg", reason="the postgres extra is not installed")
    found = shutil.which("pg_ctl") or max(
        Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None
    )
    if found is None:
        pytest.skip("no PostgreSQL server is installed (pg_ctl was not found)")
    # Not under pytest's folder, which only its owner may enter.
    with tempfile.TemporaryDirectory(prefix="airlane-postgres-") as folder:
        server = Postgres(Path(found).resolve().parent, Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.crash()
