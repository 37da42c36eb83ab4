"""SQLite, through sqlite-utils, with every commit flushed to the disk."""

import sqlite3
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlite_utils

from airlane_client.model.errors import InvalidInputError
from airlane_node.storage.database import Database, Row, StorageError

_BUSY_TIMEOUT_S = 30.0


class SqliteDatabase(Database):
    shared = False

    def __init__(self, path: Path, *, create: bool = False, name: str = "") -> None:
        self.path, self.name = path, name or str(path)
        try:
            if create:
                path.touch(mode=0o600)
            elif not path.is_file():
                raise InvalidInputError(f"there is no database at {path}")
            connection = sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S)
            self._db = sqlite_utils.Database(connection, execute_plugins=False)
            self._db.enable_wal()
        except (sqlite3.Error, OSError) as error:
            raise self._failure(error) from error
        self.rows("PRAGMA synchronous = FULL")
        self.rows("PRAGMA journal_size_limit = 67108864")

    def rows(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        try:
            return self._db.execute(sql, values).fetchall()
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from error

    def run_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        try:
            with self._db.atomic():
                self._db.conn.executemany(sql, rows)
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from error

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.rows("BEGIN IMMEDIATE")
        try:
            yield
            self.rows("COMMIT")
        except BaseException:
            self._db.rollback()
            raise

    def has_table(self, name: str) -> bool:
        return bool(self.rows("SELECT 1 FROM sqlite_master WHERE name = ?", [name]))

    def check_intact(self) -> None:
        if (verdict := self.value("PRAGMA quick_check(1)")) != "ok":
            raise self._failure(sqlite3.DatabaseError(f"malformed: {' '.join(verdict.split())}"))

    @contextmanager
    def consistent_view(self) -> Iterator[None]:
        try:
            with self._db.atomic():
                yield
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from error

    def scan(self, table: str) -> Generator[Row, None, None]:
        try:
            yield from self._db.execute(f"SELECT * FROM {table}")
        except sqlite3.DatabaseError as error:
            raise self._failure(error) from error

    def _connect_again(self) -> Database:
        return SqliteDatabase(self.path)

    def close(self) -> None:
        self._db.close()

    def _failure(self, error: Exception) -> StorageError:
        cause = (isinstance(error, OSError) and error.strerror) or str(error)
        if "malformed" in cause or "not a database" in cause:
            return StorageError(f"the database {self.name} is damaged ({cause}); restore a backup")
        hint = "; is the disk full?" if "disk" in cause else ""
        return StorageError(f"the database {self.name} failed ({cause}){hint}")
