"""PostgreSQL. One advisory lock puts the writes of all replicas in order."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from airlane_core.model.errors import InvalidInputError
from airlane_node.storage.database import Database, Row, StorageError
from airlane_node.storage.postgres_hosts import cause_of, check_writable, connect_to_primary
from airlane_node.storage.stalls import call_storage

T = TypeVar("T")
_WRITE_LOCK = int.from_bytes(b"airlane")
# Nothing is kept in the session, which a pooler such as pgbouncer shares between its clients.
_BEGIN_WRITING = "; ".join(
    (
        # Each statement must see all that was committed before the lock was won.
        "BEGIN ISOLATION LEVEL READ COMMITTED",
        "SET LOCAL synchronous_commit = on",
        # A replica that freezes while it holds the lock loses it.
        "SET LOCAL idle_in_transaction_session_timeout = '3s'",
        "SET LOCAL lock_timeout = '10s'",
        "SET LOCAL client_min_messages = warning",
    )
)
# A commit waits for the standbys only if it has written to the WAL. This makes each one wait, even
# one that just finds an earlier commit's work, of which the standbys may know nothing.
_TOUCH_WAL = "SELECT pg_logical_emit_message(true, 'airlane', '')"
_BEGIN_READING = (
    "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; "
    "SET LOCAL idle_in_transaction_session_timeout = 0"
)


@lru_cache(maxsize=256)
def _translated(sql: str) -> str:
    return sql.replace("?", "%s").replace(" BLOB", " BYTEA")


def _commit(cursor: psycopg.Cursor[Row]) -> None:
    warnings: list[str] = []

    def note(notice: psycopg.errors.Diagnostic) -> None:
        if notice.severity_nonlocalized == "WARNING":
            warnings.append(notice.message_primary or "")

    cursor.connection.add_notice_handler(note)
    try:
        cursor.execute("COMMIT", binary=False)
    finally:
        cursor.connection.remove_notice_handler(note)
    # After a failed statement, COMMIT rolls back and reports no error.
    if cursor.statusmessage != "COMMIT":
        raise psycopg.OperationalError("it rolled the transaction back")
    # A cancelled wait for a standby is only a warning, with no code of its own, in any language.
    if warnings:
        raise psycopg.OperationalError(f"a standby may lack the commit: {warnings[0]}")


class PostgresDatabase(Database):
    shared = True

    def __init__(self, url: str) -> None:
        try:
            self._given = parts = conninfo_to_dict(url)
        except psycopg.Error:
            raise InvalidInputError("the PostgreSQL URL is malformed") from None
        self._url = url
        self.name = f"{parts.get('dbname', '')} on {parts.get('host', 'the default host')}"
        self._connection: psycopg.Connection[Row] | None = None
        self._in_transaction = False
        self.rows("SELECT 1")

    @contextmanager
    def _cursor(self) -> Iterator[psycopg.Cursor[Row]]:
        try:
            # Never in mid-transaction: the rest of it would commit without its start.
            if self._connection is None or (self._connection.closed and not self._in_transaction):
                # A backup may read a standby, but a server must never drop back to one.
                self._connection = connect_to_primary(self._given, or_any=self._connection is None)
            with self._connection.cursor(binary=True) as cursor:
                yield cursor
        except psycopg.Error as error:
            if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
                self.close()  # the next call looks for the primary
            raise StorageError(f"the database {self.name} failed ({cause_of(error)})") from error

    def _call(self, call: Callable[[psycopg.Cursor[Row]], T], hint: str = "") -> T:
        def run() -> T:
            with self._cursor() as cursor:
                return call(cursor)

        return call_storage(f"the database {self.name}{hint}", run)

    def rows(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        def fetch(cursor: psycopg.Cursor[Row]) -> list[Row]:
            cursor.execute(_translated(sql), values)
            return cursor.fetchall() if cursor.description else []

        with nullcontext() if sql.startswith("SELECT") else self._durably():
            return self._call(fetch)

    def run_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        with self._durably():
            self._call(lambda cursor: cursor.executemany(_translated(sql), rows))

    def _durably(self) -> AbstractContextManager[None]:
        return nullcontext() if self._in_transaction else self._begin(_BEGIN_WRITING)

    def transaction(self) -> AbstractContextManager[None]:
        lock = f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
        return self._begin(f"{_BEGIN_WRITING}; {lock}; {_TOUCH_WAL}")

    def require_writable(self) -> None:
        if not self._in_transaction:
            self._call(lambda cursor: check_writable(cursor.connection))

    def await_standbys(self) -> None:
        if not self._in_transaction:
            with self._begin(f"{_BEGIN_WRITING}; {_TOUCH_WAL}"):
                pass

    def consistent_view(self) -> AbstractContextManager[None]:
        return nullcontext() if self._in_transaction else self._begin(_BEGIN_READING)

    def _run(self, statements: str) -> None:
        self._call(lambda cursor: cursor.execute(statements, binary=False))

    @contextmanager
    def _begin(self, statements: str) -> Iterator[None]:
        try:
            self._run(statements)
            self._in_transaction = True
            yield
            self._call(_commit, ", whose COMMIT may await a synchronous standby,")
        except BaseException:
            if self._connection and not self._connection.closed:
                with suppress(StorageError):
                    self._run("ROLLBACK")
            raise
        finally:
            self._in_transaction = False

    def scan(self, table: str) -> Generator[Row, None, None]:
        with self._cursor() as cursor:
            yield from cursor.stream(f"SELECT * FROM {table}")

    def has_table(self, name: str) -> bool:
        return bool(self.value("SELECT to_regclass(?) IS NOT NULL", [name]))

    def _connect_again(self) -> Database:
        return PostgresDatabase(self._url)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
