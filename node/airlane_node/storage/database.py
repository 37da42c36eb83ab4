"""The little that the stores need of a database. Their SQL is what both engines share."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ClassVar

from airlane_core.model.errors import UnavailableError

Row = tuple[Any, ...]


class StorageError(UnavailableError):
    """The database is full, damaged or out of reach."""


class DamagedError(StorageError):
    """The file is no database, or a broken one."""


class Database(ABC):
    # Whether other processes may write to it too.
    shared: ClassVar[bool]
    # Safe to print: it holds no password.
    name: str
    # The record of the past is then left alone, so that its damage cannot stop a flight's writes.
    has_met_damage = False

    @abstractmethod
    def rows(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        """Run one statement with `?` placeholders. Outside a transaction it commits at once.

        Inside one, a write's failure may not be raised until a later statement or the commit.
        """

    @abstractmethod
    def run_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None: ...

    @abstractmethod
    def transaction(self) -> AbstractContextManager[None]:
        """Exclude every other writer. What was done is durable once the block is left."""

    @abstractmethod
    def consistent_view(self) -> AbstractContextManager[None]:
        """Read as of one instant, without holding up writers."""

    @abstractmethod
    def scan(self, table: str) -> Generator[Row, None, None]:
        """Every row of a table, few at a time. Close it: until then the connection is busy."""

    @abstractmethod
    def has_table(self, name: str) -> bool: ...

    @abstractmethod
    def _connect_again(self) -> "Database": ...

    @abstractmethod
    def close(self) -> None: ...

    def require_writable(self) -> None:  # noqa: B027 (a file has one role)
        """Raise if it has become read-only. In a transaction, that is left to the writes."""

    def await_standbys(self) -> None:  # noqa: B027 (a file has none)
        """Wait until what has been read would outlive a failover, as a transaction's end does."""

    @contextmanager
    def second_connection(self) -> Iterator["Database"]:
        """For a worker thread."""
        other = self._connect_again()
        try:
            yield other
        finally:
            other.close()

    def value(self, sql: str, values: Sequence[Any] = ()) -> Any:
        found = self.rows(sql, values)
        return found[0][0] if found else None

    def meta(self, name: str) -> str | None:
        value: str | None = self.value("SELECT value FROM meta WHERE name = ?", [name])
        return value

    def set_meta(self, name: str, value: object | None) -> None:
        if value is None:
            self.rows("DELETE FROM meta WHERE name = ?", [name])
        else:
            self.rows(upsert("meta", ["name"], ["value"]), [name, str(value)])


def marks(values: Sequence[Any]) -> str:
    return ", ".join("?" * len(values))


def upsert(table: str, keys: Sequence[str], others: Sequence[str]) -> str:
    columns = [*keys, *others]
    return (
        f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({marks(columns)}) "
        f"ON CONFLICT ({', '.join(keys)}) DO UPDATE SET "
        + ", ".join(f"{name} = excluded.{name}" for name in others)
    )
