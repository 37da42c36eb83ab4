"""SQLite, through sqlite-utils, with every commit flushed to the disk."""

import sqlite3
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import sqlite_utils

from airlane_core.model.errors import InvalidInputError
from airlane_node.storage.database import DamagedError, Database, Row, StorageError
from airlane_node.storage.stalls import call_storage

T = TypeVar("T")
_BUSY_TIMEOUT_S = 30.0
_WRITES = "INSERT", "UPDATE", "DELETE"
_MOST_UNSENT = 128


class SqliteDatabase(Database):
    shared = False

    def __init__(self, path: Path, *, create: bool = False, name: str = "") -> None:
        self.path, self.name = path, name or str(path)
        self._unsent: list[tuple[str, Sequence[Any]]] = []
        self._in_transaction = False
        try:
            if create:
                path.touch(mode=0o600)
            elif not path.is_file():
                raise InvalidInputError(f"there is no database at {path}")
            connection = sqlite3.connect(
                path, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
            )
            self._db = sqlite_utils.Database(connection, execute_plugins=False)
            self._db.enable_wal()
        except (sqlite3.Error, OSError) as error:
            raise self._failure(error) from error
        self.rows("PRAGMA synchronous = FULL")
        # A hardened service may have no temporary folder to write in.
        self.rows("PRAGMA temp_store = MEMORY")
        # In pages. With more than the default, those of an index are copied less often.
        self.rows("PRAGMA wal_autocheckpoint = 4000")
        self.rows("PRAGMA journal_size_limit = 67108864")

    def rows(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        self._unsent.append((sql, values))
        # A turn in the worker thread costs more than a statement, so writes go with the next read.
        if self._in_transaction and sql.startswith(_WRITES) and len(self._unsent) < _MOST_UNSENT:
            return []
        return self._send()

    def _send(self) -> list[Row]:
        statements, self._unsent = self._unsent, []
        return self._call(self._fetch, statements)

    def _fetch(self, statements: list[tuple[str, Sequence[Any]]]) -> list[Row]:
        found = []
        for sql, values in statements:
            found = self._db.conn.execute(sql, values).fetchall()
        return found

    def run_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        def run() -> None:
            with self._db.atomic():
                self._db.conn.executemany(sql, rows)

        self._send()
        self._call(run)

    def _call(self, call: Callable[..., T], *arguments: Any) -> T:
        try:
            return call_storage(f"the database {self.name}", call, *arguments)
        except sqlite3.DatabaseError as error:
            failure = self._failure(error)
            self.has_met_damage |= isinstance(failure, DamagedError)
            raise failure from error

    @contextmanager
    def transaction(self) -> Iterator[None]:
        assert not self._in_transaction
        self._in_transaction = True
        self._unsent.append(("BEGIN IMMEDIATE", ()))
        try:
            yield
            self.rows("COMMIT")
        except BaseException:
            self._unsent.clear()
            self._call(self._db.rollback)
            raise
        finally:
            self._in_transaction = False

    def has_table(self, name: str) -> bool:
        return bool(self.rows("SELECT 1 FROM sqlite_master WHERE name = ?", [name]))

    def check_intact(self, unchecked: Collection[str] = ()) -> None:
        parts = ["1"]  # the whole file, up to its first fault
        if unchecked:
            tables = self.rows("SELECT name FROM sqlite_master WHERE type = 'table'")
            parts = ["sqlite_master", *(name for (name,) in tables if name not in unchecked)]
        for part in parts:
            if (verdict := self.value(f"PRAGMA quick_check({part})")) != "ok":
                cause = f"malformed: {' '.join(verdict.split()):.200}"
                raise self._failure(sqlite3.DatabaseError(cause))

    @contextmanager
    def consistent_view(self) -> Iterator[None]:
        self._send()
        try:
            with self._db.atomic():
                yield
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from error

    def scan(self, table: str) -> Generator[Row, None, None]:
        self._send()
        try:
            yield from self._db.execute(f"SELECT * FROM {table}")
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from error

    def _connect_again(self) -> Database:
        return SqliteDatabase(self.path)

    def close(self) -> None:
        self._call(self._db.close)

    def _failure(self, error: Exception) -> StorageError:
        cause = (isinstance(error, OSError) and error.strerror) or str(error)
        if "malformed" in cause or "not a database" in cause:
            return DamagedError(f"the database {self.name} is damaged ({cause}); restore a backup")
        hint = "; is the disk full?" if "disk" in cause else ""
        return StorageError(f"the database {self.name} failed ({cause}){hint}")
