"""PostgreSQL. One advisory lock puts the writes of all replicas in order."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from airlane_client.model.errors import InvalidInputError
from airlane_node.storage.database import Database, Row, StorageError

_WRITE_LOCK = int.from_bytes(b"airlane")
_SESSION = (
    "SET synchronous_commit = on",
    # Each statement must see all that was committed before the lock was won.
    "SET default_transaction_isolation = 'read committed'",
    # A replica that freezes while it holds the lock loses it.
    "SET idle_in_transaction_session_timeout = '3s'",
    "SET lock_timeout = '10s'",
)


@lru_cache(maxsize=256)
def _translated(sql: str) -> str:
    return sql.replace("?", "%s").replace(" BLOB", " BYTEA")


class PostgresDatabase(Database):
    shared = True

    def __init__(self, url: str) -> None:
        try:
            parts = conninfo_to_dict(url)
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
                self._connection = None
                connection = psycopg.connect(
                    self._url, autocommit=True, connect_timeout=3, tcp_user_timeout=5_000
                )
                connection.execute("; ".join(_SESSION))
                self._connection = connection
            with self._connection.cursor(binary=True) as cursor:
                yield cursor
        except psycopg.Error as error:
            cause = (str(error).splitlines() or [type(error).__name__])[0]
            raise StorageError(f"the database {self.name} failed ({cause})") from error

    def rows(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        with self._cursor() as cursor:
            cursor.execute(_translated(sql), values)
            return cursor.fetchall() if cursor.description else []

    def run_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        with self._cursor() as cursor:
            cursor.executemany(_translated(sql), rows)

    def transaction(self) -> AbstractContextManager[None]:
        return self._begin("BEGIN", f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")

    def consistent_view(self) -> AbstractContextManager[None]:
        if self._in_transaction:
            return nullcontext()
        return self._begin(
            "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY",
            "SET LOCAL idle_in_transaction_session_timeout = 0",
        )

    @contextmanager
    def _begin(self, begin: str, first: str) -> Iterator[None]:
        self.rows(begin)
        self._in_transaction = True
        try:
            self.rows(first)
            yield
            with self._cursor() as cursor:
                # After a failed statement, COMMIT rolls back and reports no error.
                if cursor.execute("COMMIT").statusmessage != "COMMIT":
                    raise StorageError(f"the database {self.name} rolled the transaction back")
        except BaseException:
            with suppress(StorageError):
                self.rows("ROLLBACK")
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
