"""Opening a database, and bringing its schema up to date."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from airlane_core.model.errors import InvalidInputError
from airlane_node.storage.database import Database
from airlane_node.storage.sqlite import SqliteDatabase


@dataclass(frozen=True, slots=True)
class Schema:
    name: str
    # The statements that lead to version 1, to version 2, and so on. A released step never changes.
    steps: Sequence[Sequence[str]]
    # These hold months of the past. To read them through would put off every start for minutes.
    unchecked_tables: Sequence[str] = ()

    def upgrade(self, database: Database, *, create: bool) -> None:
        """All steps commit together, so a failure leaves the old version whole."""
        with database.transaction():
            version = self._version_of(database, create)
            for step in self.steps[version:]:
                for statement in step:
                    database.rows(statement)
            if version < len(self.steps):
                database.set_meta("format", f"{self.name}/{len(self.steps)}")

    def as_in(self, database: Database) -> "Schema":
        return Schema(self.name, self.steps[: self._version_of(database, create=False)])

    def _version_of(self, database: Database, create: bool) -> int:
        if not database.has_table("meta"):
            if not create:
                raise InvalidInputError(f"the database {database.name} is empty; restore a backup")
            database.rows("CREATE TABLE meta (name TEXT PRIMARY KEY, value TEXT NOT NULL)")
            return 0
        found = database.meta("format") or ""
        name, _, version = found.partition("/")
        if name != self.name or not version.isdecimal():
            raise InvalidInputError(f"the database {database.name} is {found!r}, not {self.name}")
        if int(version) > len(self.steps):
            raise InvalidInputError(
                f"the database {database.name} is {found}, from a later release; "
                f"this one reads up to {self.name}/{len(self.steps)}"
            )
        return int(version)


def is_postgres_url(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def connect(location: str | Path, *, create: bool = False) -> Database:
    if not is_postgres_url(str(location)):
        return SqliteDatabase(Path(location), create=create)
    try:
        from airlane_node.storage.postgres import PostgresDatabase
    except ImportError:
        raise InvalidInputError(
            'PostgreSQL needs the postgres extra; in the checkout, run pip install ".[postgres]"'
        ) from None
    return PostgresDatabase(str(location))


def open_database(location: str | Path, schema: Schema, *, create: bool = False) -> Database:
    database = connect(location, create=create)
    try:
        if isinstance(database, SqliteDatabase):
            database.check_intact(schema.unchecked_tables)
        database.require_writable()
        schema.upgrade(database, create=create)
    except BaseException:
        database.close()
        raise
    return database
