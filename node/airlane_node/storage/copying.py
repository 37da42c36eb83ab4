"""Copying a live database, from either engine to either."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from airlane_client.errors import InvalidInputError
from airlane_node.storage.database import Database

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
            rows = source.scan(table)
            while page := list(islice(rows, _ROWS_AT_ONCE)):
                marks = ", ".join("?" * len(page[0]))
                target.run_many(f"INSERT INTO {table} VALUES ({marks})", page)


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yield a draft that becomes `path` only if all goes well, and never replaces a file."""
    if path.exists():
        raise InvalidInputError(f"{path} already exists; choose another name")
    if not path.parent.is_dir():
        raise InvalidInputError(f"there is no folder {path.parent}")
    draft = path.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        yield draft
        draft.rename(path)
    finally:
        for leftover in path.parent.glob(f"{draft.name}*"):
            leftover.unlink()
