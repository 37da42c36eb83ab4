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
        self._binaries, self.folder = binaries, folder
        self._numbers = itertools.count()
        # The server refuses to run as root. Popen's `user` would fork, which gRPC cannot survive.
        self._as_user = []
        if os.geteuid() == 0:
            shutil.chown(folder, "postgres")
            self._as_user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        self.port = free_port()
        self._login = "-h", "127.0.0.1", "-p", str(self.port), "-U", "airlane"

    def _run(self, program, *arguments, prefix=()):
        result = subprocess.run(
            [*prefix, *self._as_user, self._binaries / program, *arguments],
            cwd=self.folder,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout.strip()

    def create(self, primary=None):
        """With a `primary`, as its standby."""
        if primary:
            self._run("pg_basebackup", *primary._login, "-D", "data", "-R", "-N", "-c", "fast")
        else:
            self._run("initdb", "-N", "-D", "data", "-U", "airlane", "-A", "trust", "-E", "UTF8")
            with (self.folder / "data" / "pg_hba.conf").open("a") as rules:
                rules.write("host all all samenet trust\n")

    def start(self, host="127.0.0.1", prefix=()):
        """It also listens on a Unix socket in its folder."""
        options = f"-h {host} -p {self.port} -k {self.folder}"
        self._run("pg_ctl", "start", "-D", "data", "-l", "server.log", "-o", options, prefix=prefix)

    def crash(self):
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "immediate")

    def promote(self):
        self._run("pg_ctl", "promote", "-w", "-D", "data")

    def demote(self):
        """Stop cleanly, so that a standby has everything, and come back as a standby."""
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "fast")
        (self.folder / "data" / "standby.signal").touch()
        self.start()

    def new_database(self, encoding="UTF8"):
        """The URL of an empty database."""
        name = f"test{next(self._numbers)}"
        self._run("createdb", *self._login, "-T", "template0", "-l", "C", "-E", encoding, name)
        return f"postgresql://airlane@127.0.0.1:{self.port}/{name}"

    def ask(self, sql):
        """The answer as text."""
        return self._run("psql", *self._login, "-XAt", "-c", sql, "postgres")

    def _set(self, name, value):
        self.ask(f"ALTER SYSTEM SET {name} = '{value}'")
        self.ask("SELECT pg_reload_conf()")
        eventually(lambda: self.ask(f"SHOW {name}") == value)

    @contextmanager
    def setting(self, name, value):
        before = self.ask(f"SHOW {name}")
        self._set(name, value)
        try:
            yield
        finally:
            self._set(name, before)

    @contextmanager
    def without_its_standby(self):
        with self.setting("synchronous_standby_names", "absent"):
            time.sleep(0.5)  # the checkpointer, whose word counts, gives no sign of having read it
            yield

    @contextmanager
    def pooled(self, url):
        """The same database by way of pgbouncer, which shares three sessions among its clients."""
        if not (program := shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")):
            pytest.skip("pgbouncer is not installed")
        port = free_port()
        (self.folder / "users").write_text('"airlane" ""\n')
        (self.folder / "pool.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = trust\n"
            "auth_file = users\npool_mode = transaction\ndefault_pool_size = 3\n"
            "server_login_retry = 0\n"
        )
        command = [*self._as_user, program, "--quiet", "pool.ini"]
        with subprocess.Popen(command, cwd=self.folder) as pooler:
            try:
                eventually(lambda: _is_listening(port))
                yield url.replace(f":{self.port}/", f":{port}/")
            finally:
                pooler.kill()


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running_postgres(primary=None, **where):
    pytest.importorskip("psycopg", reason="the postgres extra is not installed")
    found = shutil.which("pg_ctl") or max(
        Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None
    )
    if found is None:
        pytest.skip("no PostgreSQL server is installed (pg_ctl was not found)")
    # Not under pytest's folder, which only its owner may enter.
    with tempfile.TemporaryDirectory(prefix="airlane-postgres-") as folder:
        server = Postgres(Path(found).resolve().parent, Path(folder))
        server.create(primary)
        server.start(**where)
        try:
            yield server
        finally:
            server.crash()
