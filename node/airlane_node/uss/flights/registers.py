"""The node's aircraft and timetables. Each is known by its operator and its name."""

import difflib
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import Generic

from airlane_core.encoding.wire import MessageT, parse
from airlane_core.model.errors import InvalidInputError, LimitError
from airlane_node.storage.database import Database, StorageError, upsert

MAX_NAME_CHARS = 200
# So that a hint never slows a booking by more than some milliseconds.
_MOST_COMPARED = 200


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def key_of(operator: str, name: str) -> str:
    """Empty if there is no name."""
    return f"{operator}\n{folded(name)}" if name.strip() else ""


def checked_name(name: str, what: str) -> str:
    name = " ".join(name.split())
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable()):
        raise InvalidInputError(
            f"{what} needs a name of 1 to {MAX_NAME_CHARS} printable characters"
        )
    return name


class Register(Generic[MessageT]):
    """A small table. Its keys are kept in memory, so a name that is not in it costs no query."""

    def __init__(self, database: Database, table: str, kind: type[MessageT], most: int) -> None:
        self._database, self._table, self._kind, self._most = database, table, kind, most
        self.keys: set[str] = {key for (key,) in database.rows(f"SELECT key FROM {table}")}

    def find(self, key: str) -> MessageT | None:
        if key not in self.keys:
            return None
        data = self._database.value(f"SELECT message FROM {self._table} WHERE key = ?", [key])
        return parse(self._kind, data, StorageError)

    def operator_of(self, name: str, operator: str) -> str:
        """For a caller that acts for every operator, and need not say whose name it gives."""
        if not self.keys or not name.strip() or key_of(operator, name) in self.keys:
            return operator
        ending = key_of("", name)
        owners = sorted(key.removesuffix(ending) for key in self.keys if key.endswith(ending))
        if not operator and len(owners) == 1:
            return owners[0]
        if "" in owners or (owners and not operator):
            whose = " or ".join(f"the operator {it!r}" if it else "no operator" for it in owners)
            raise InvalidInputError(f"{name!r:.60} is registered with {whose}, so give {whose}")
        return operator

    def near_miss(self, operator: str, name: str) -> MessageT | None:
        """If the name is not in it, the operator's entry whose name is most like it."""
        if not (self.keys and name.strip()) or key_of(operator, name) in self.keys:
            return None
        start = f"{operator}\n{folded(name)[0]}"
        names = (key.removeprefix(f"{operator}\n") for key in self.keys if key.startswith(start))
        found = difflib.get_close_matches(folded(name), islice(names, _MOST_COMPARED), 1, 0.75)
        return self.find(key_of(operator, found[0])) if found else None

    def __iter__(self) -> Iterator[MessageT]:
        return (found for key in sorted(self.keys) if (found := self.find(key)))

    def save(self, key: str, message: MessageT) -> None:
        if key not in self.keys and len(self.keys) >= self._most:
            raise LimitError(f"a node keeps at most {self._most:,} {self._table}")
        sql = upsert(self._table, ["key"], ["message"])
        self._database.rows(sql, [key, message.SerializeToString()])
        self.keys.add(key)

    def remove(self, key: str) -> None:
        self._database.rows(f"DELETE FROM {self._table} WHERE key = ?", [key])
        self.keys.discard(key)
