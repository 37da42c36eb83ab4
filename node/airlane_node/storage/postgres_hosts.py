"""Choosing among the hosts of a PostgreSQL URL."""

import psycopg
from psycopg.abc import ConnMapping
from psycopg.conninfo import conninfo_attempts, make_conninfo

from airlane_node.storage.database import Row

_DEFAULTS: ConnMapping = {
    "connect_timeout": 3,
    # This bounds the wait for what was sent to be acknowledged, and keepalives that for a reply.
    "tcp_user_timeout": 5_000,
    "keepalives_idle": 2,
    "keepalives_interval": 1,
    "keepalives_count": 3,
    # Left to a SQL_ASCII database, text would come back as bytes.
    "client_encoding": "UTF8",
}


def cause_of(error: psycopg.Error) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def check_writable(connection: psycopg.Connection[Row]) -> None:
    if connection.execute("SHOW transaction_read_only").fetchone() != ("off",):
        place = f"{connection.info.host}, port {connection.info.port},"
        raise psycopg.errors.ReadOnlySqlTransaction(f"{place} is a standby or is set read-only")


def connect_to_primary(given: ConnMapping, *, or_any: bool) -> psycopg.Connection[Row]:
    """The first host that takes writes; failing that, with `or_any`, the first that answers.

    `target_session_attrs=read-write` would not do: pgbouncer tells each new client the role that
    its server had at first.
    """
    seeks_primary = given.get("target_session_attrs") in (None, "read-write", "primary")
    causes, read_only = [], []
    for host in conninfo_attempts({**_DEFAULTS, **given}):
        try:
            return _connect(host, must_write=seeks_primary)
        except psycopg.Error as error:
            causes.append(cause_of(error))
            if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
                read_only.append(host)
    if or_any and read_only:
        return _connect(read_only[0], must_write=False)
    raise psycopg.OperationalError("; ".join(causes))


def _connect(host: ConnMapping, *, must_write: bool) -> psycopg.Connection[Row]:
    connection = psycopg.connect(make_conninfo("", **host), autocommit=True, prepare_threshold=None)
    try:
        if must_write:
            check_writable(connection)
    except BaseException:
        connection.close()
        raise
    return connection
