"""Our own small JSON files. Each names its format and version."""

import base64
import json
from pathlib import Path
from typing import Any

from airlane_core.encoding.files import MIB, read_text, write_file
from airlane_core.model.errors import AirlaneError, InvalidInputError


class Document:
    """A JSON object whose format has been checked, read with errors that name the file."""

    def __init__(self, values: Any, file_format: str, source: str) -> None:
        found = values.get("format") if isinstance(values, dict) else None
        if found != file_format:
            raise InvalidInputError(
                f"{source} should have the format {file_format}, but has {found!r:.60}"
            )
        self.values: dict[str, Any] = values
        self.source = source

    @classmethod
    def read(cls, path: Path, file_format: str, max_bytes: int = MIB) -> "Document":
        def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            """A person reads the first of two equal names, and a parser the last."""
            values: dict[str, Any] = {}
            for name, value in pairs:
                if name in values:
                    raise InvalidInputError(f"{path} has {name!r:.40} twice")
                values[name] = value
            return values

        try:
            values = json.loads(read_text(path, max_bytes), object_pairs_hook=without_repeats)
        except (ValueError, RecursionError) as error:
            raise InvalidInputError(f"{path} is not valid JSON: {error}") from None
        return cls(values, file_format, str(path))

    def text(self, name: str) -> str:
        value = self.values.get(name)
        if not isinstance(value, str) or not value.isascii():
            raise InvalidInputError(f"{self.source} has no valid {name!r}")
        return value

    def texts(self, name: str) -> list[str]:
        """Empty if absent."""
        values = self.values.get(name, [])
        if not isinstance(values, list) or not all(isinstance(it, str) for it in values):
            raise InvalidInputError(f"{self.source} has no valid {name!r}")
        return values

    def binary(self, name: str, error: type[AirlaneError] = InvalidInputError) -> bytes:
        try:
            return base64.b64decode(self.values[name], validate=True)
        except (KeyError, TypeError, ValueError):
            raise error(f"{self.source} has no valid base64 {name!r}") from None

    def part(self, name: str, file_format: str) -> "Document":
        return Document(self.values.get(name), file_format, f"{name!r} in {self.source}")


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def write_document(path: Path, values: Any, *, private: bool = False) -> None:
    write_file(path, json.dumps(values, indent=1, allow_nan=False) + "\n", private=private)
