"""Named things that each hold for a period, and are found by time."""

from collections.abc import Iterator
from typing import NamedTuple

from airlane_core.model.legs import Window
from airlane_node.storage.database import DamagedError, Database, upsert

JOURNAL_TABLE_1 = (
    "CREATE TABLE journal (kind TEXT NOT NULL, name TEXT NOT NULL, start_us BIGINT NOT NULL,"
    " length_us BIGINT NOT NULL, content BLOB NOT NULL, PRIMARY KEY (kind, name))",
    "CREATE INDEX journal_by_start ON journal (kind, start_us, name)",
    "CREATE INDEX journal_by_length ON journal (kind, length_us)",
)
PUT = upsert("journal", ["kind", "name"], ["start_us", "length_us", "content"])
PAGE_ITEMS = 200
_SELECT = "SELECT start_us, name, start_us + length_us, content FROM journal WHERE kind = ?"


class Item(NamedTuple):
    start_us: int
    name: str
    end_us: int
    content: bytes


class Journal:
    """The items of one kind."""

    def __init__(self, database: Database, kind: str) -> None:
        self._database, self.kind = database, kind

    def row(self, name: str, period: Window, content: bytes = b"") -> list[object]:
        """For `PUT`."""
        return [self.kind, name, period.start_us, max(period.end_us - period.start_us, 0), content]

    def put(self, name: str, period: Window, content: bytes = b"") -> None:
        if not self._database.has_met_damage:
            self._database.rows(PUT, self.row(name, period, content))

    def require_sound(self) -> None:
        if self._database.has_met_damage:
            raise DamagedError(
                "the database is damaged, so no record is being kept; restore it from a backup"
            )

    def find(self, name: str) -> Item | None:
        self.require_sound()
        rows = self._database.rows(f"{_SELECT} AND name = ?", [self.kind, name])
        return Item(*rows[0]) if rows else None

    def page(self, period: Window, after: tuple[int, str], size: int = PAGE_ITEMS) -> list[Item]:
        """Those that meet the period, in order of start and name."""
        self.require_sound()
        sql = "SELECT max(length_us) FROM journal WHERE kind = ?"
        longest_us = self._database.value(sql, [self.kind]) or 0
        rows = self._database.rows(
            f"{_SELECT} AND (start_us, name) > (?, ?) AND start_us <= ?"
            " AND start_us + length_us >= ? ORDER BY start_us, name LIMIT ?",
            [self.kind, *max(after, (period.start_us - longest_us, "")), *period[::-1], size],
        )
        return [Item(*row) for row in rows]

    def pages(self, period: Window) -> Iterator[list[Item]]:
        """Each is one query, so other work can go on between them."""
        after = -1, ""
        while items := self.page(period, after):
            yield items
            after = items[-1][:2]

    def ended_before(self, time_us: int, most: int = PAGE_ITEMS) -> list[str]:
        self.require_sound()
        rows = self._database.rows(
            "SELECT name FROM journal WHERE kind = ? AND start_us < ?"
            " AND start_us + length_us < ? ORDER BY start_us LIMIT ?",
            [self.kind, time_us, time_us, most],
        )
        return [name for (name,) in rows]

    def drop(self, name: str) -> None:
        self._database.rows("DELETE FROM journal WHERE kind = ? AND name = ?", [self.kind, name])

    def forget_some_before(self, time_us: int) -> None:
        for name in self.ended_before(time_us):
            self.drop(name)
