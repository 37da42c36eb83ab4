"""The one place where users' files are read and written."""

import codecs
import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airlane_core.model.errors import InvalidInputError

MIB = 1 << 20
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JSON_START = re.compile(r"[^ \t\r\n\x1a\x1e\ufeff]")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from error
    if too_large or len(data) > max_bytes:
        raise InvalidInputError(f"{path} is larger than the limit of {max_bytes / MIB:g} MiB")
    return data


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    return decoded(read_bytes(path, max_bytes), path, encoding)


def encoding_of(data: bytes, named: str | None = None) -> str:
    """By the text's own mark, else as named, else UTF-8. A code page is never guessed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    return marked or named or _unmarked_utf16(data) or "utf-8"


def decoded(data: bytes, path: Path | str, encoding: str | None = None) -> str:
    chosen = encoding_of(data, encoding)
    try:
        return data.decode(chosen)
    except LookupError as error:
        raise InvalidInputError(f"{chosen!r} is not a known text encoding") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInputError(
            f"{path} is not {chosen} text at line {line}; save it as UTF-8"
        ) from error


def _unmarked_utf16(data: bytes) -> str | None:
    if len(data) < 2 or (data[0] == 0) == (data[1] == 0):
        return None
    return "utf-16-be" if data[0] == 0 else "utf-16-le"


def read_json(path: Path, max_bytes: int) -> Any:
    text = read_text(path, max_bytes)
    with _json_errors(path):
        return json.loads(text)


def json_documents(text: str, path: Path | str) -> list[Any]:
    """One, or several in a row: a line for each, or with the separators of RFC 8142."""
    decoder, end = json.JSONDecoder(), 0
    documents: list[Any] = []
    with _json_errors(path):
        while (start := _JSON_START.search(text, end)) or not documents:
            document, end = decoder.raw_decode(text, start.start() if start else end)
            documents.append(document)
    return documents


@contextmanager
def _json_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        raise InvalidInputError(
            f"{path} is not valid JSON: {error.msg.removesuffix(' at')} at line {error.lineno}, "
            f"column {error.colno}"
        ) from error
    except (RecursionError, ValueError) as error:
        raise InvalidInputError(f"{path} nests too deeply or holds too long a number") from error


def write_file(path: Path, content: str | bytes, *, private: bool = False) -> None:
    """Write all or nothing, so that a failure never destroys what the file held."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(data)  # a pipe or device cannot be replaced
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        _replace(path.resolve(), data, 0o600 if private else 0o666)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror}") from error


def check_writable(path: Path) -> None:
    """For a command that should find this out before it changes anything."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InvalidInputError(f"cannot write {path}: it is a folder, or not in a writable one")


def _replace(path: Path, data: bytes, mode: int) -> None:
    draft = path.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
