"""What libosmium does not see in OpenStreetMap XML: JOSM's deletions, and a failed download."""

import bz2
import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import MAX_FILE_BYTES, check_count

_OPENERS: dict[str, Callable[..., Any]] = {"osm": open, "osm.bz2": bz2.open, "osm.gz": gzip.open}
_CHUNK_BYTES, _OVERLAP_BYTES = 4 * MIB, 2_048
# Real extracts unpack to about twenty times their size.
_MOST_RATIO = 200
_DELETED = re.compile(rb"""<(node|way|relation)(\s[^<>]*?action\s*=\s*["']delete["'][^<>]*)>""")
_ID = re.compile(rb"""\sid\s*=\s*["'](-?\d{1,19})["']""")
_FAILED = re.compile(rb"<remark>\s*(runtime error[^<]{0,200})")


def deleted_in(path: Path, file_format: str) -> set[tuple[str, int]]:
    """Each by its kind's first letter and its id."""
    deleted: set[tuple[str, int]] = set()
    if file_format not in _OPENERS:
        return deleted
    most_bytes = min(max(_MOST_RATIO * path.stat().st_size, 4 * _CHUNK_BYTES), MAX_FILE_BYTES)
    text, size = b"", 0
    try:
        with _OPENERS[file_format](path, "rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                check_count(path, size := size + len(chunk), most_bytes, "bytes, once unpacked")
                text = text[-_OVERLAP_BYTES:] + chunk.replace(b"\0", b"")  # as UTF-16 has
                if b"<!ENTITY" in text:
                    raise InvalidInputError(
                        f"{path} declares XML entities, which airlane does not expand"
                    )
                if failed := _FAILED.search(text):
                    cause = failed[1].decode(errors="replace").strip()
                    raise InvalidInputError(f"{path} is a download that was cut short ({cause})")
                for kind, attributes in _DELETED.findall(text) if b"delete" in text else ():
                    deleted.update((chr(kind[0]), int(it)) for it in _ID.findall(attributes))
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInputError(f"{path} is not a valid OpenStreetMap file: {error}") from error
    return deleted
