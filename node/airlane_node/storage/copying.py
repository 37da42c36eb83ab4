"""Copying a live database, from either engine to either."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path

from airlane_core.model.errors import InvalidInputError
from airlane_node.storage.database import Database, StorageError, marks
from airlane_node.storage.schema import Schema
from airlane_node.storage.sqlite import SqliteDatabase

_ROWS_AT_ONCE = 256


def copy_tables(source: Database, target: Database, tables: Iterable[str]) -> None:
    """Replace the target's rows with the source's as of one instant. Call in its transaction."""
    with source.consistent_view():
        found = source.has_table("meta") and source.meta("format")
        if found != target.meta("format"):
            raise InvalidInputError(
                f"the database {source.name} is {found or 'empty'}, not {target.meta('format')}; "
                "use the release that runs it"
            )
        for table in tables:
            target.rows(f"DELETE FROM {table}")
            with closing(source.scan(table)) as rows:
                while page := list(islice(rows, _ROWS_AT_ONCE)):
                    target.run_many(f"INSERT INTO {table} VALUES ({marks(page[0])})", page)


@contextmanager
def new_backup(path: Path, schema: Schema) -> Iterator[Database]:
    """An empty database that becomes `path` only if all goes well. It never replaces a file."""
    if path.exists():
        raise InvalidInputError(f"{path} already exists; choose another name")
    if not path.parent.is_dir():
        raise InvalidInputError(f"there is no folder {path.parent}")
    with _scratch_file(path.parent) as draft:
        with closing(SqliteDatabase(draft, create=True, name=str(path))) as database:
            schema.upgrade(database, create=True)
            yield database
        # The last checkpoint, on closing, fails silently if the disk is full.
        if draft.with_name(f"{draft.name}-wal").exists():
            raise StorageError(f"{path} could not be finished; is the disk full?")
        draft.rename(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def working_copy(backup: Path, folder: Path, schema: Schema) -> Iterator[Database]:
    """A backup, checked and upgraded in a scratch file so that it stays as it was."""
    if not backup.is_file():
        raise InvalidInputError(f"there is no backup at {backup}")
    with _scratch_file(folder) as draft:
        try:
            for suffix in ("", "-wal"):  # a database that was copied by hand may have both
                if (part := Path(f"{backup}{suffix}")).exists():
                    Path(f"{draft}{suffix}").touch(mode=0o600)
                    shutil.copyfile(part, f"{draft}{suffix}")
        except OSError as error:
            raise InvalidInputError(f"cannot copy {backup}: {error.strerror}") from None
        with closing(SqliteDatabase(draft, name=str(backup))) as database:
            database.check_intact()
            schema.upgrade(database, create=False)
            yield database


@contextmanager
def _scratch_file(folder: Path) -> Iterator[Path]:
    draft = folder / f".{secrets.token_hex(6)}.tmp"
    try:
        yield draft
    finally:
        for leftover in folder.glob(f"{draft.name}*"):
            leftover.unlink()
