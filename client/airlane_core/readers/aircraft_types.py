"""The file that describes one type of aircraft."""

from dataclasses import fields
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Self

from airlane_core.encoding.documents import Document
from airlane_core.model.aircraft import Performance
from airlane_core.model.errors import InvalidInputError

AIRCRAFT_FORMAT = "airlane.aircraft/1"


class AircraftType(Performance):
    """What one type of aircraft can do. Its fields are the keys of its file."""

    __slots__ = ()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a file. An unknown key is refused, as it may be a misspelt limit."""
        values = Document.read(Path(path), AIRCRAFT_FORMAT).values
        del values["format"]
        known = [field.name for field in fields(cls)]
        for key in (key for key in values if key not in known):
            alike = get_close_matches(key[:40], known, 1)
            advice = f"did you mean {alike[0]!r}?" if alike else f"use {', '.join(known)}"
            raise InvalidInputError(f"{path} has the unknown key {key!r:.40}; {advice}")
        try:
            return cls(values.pop("name", ""), **values)
        except InvalidInputError as error:
            raise InvalidInputError(f"{path}: {error}") from None
