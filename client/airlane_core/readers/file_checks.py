"""What every reader of map files checks first: size, kind, and that nothing is missing."""

import importlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import InvalidInputError

MAX_FILE_BYTES = 512 * MIB
MAX_FEATURES = 1_000_000
WGS84 = "OGC:CRS84"
MARKS_AND_SPACE = b"\xef\xbb\xbf\xff\xfe\x00\x1e \t\r\n"
_HEAD_BYTES = 4096


def refuse_if_cut_short(document: Any, path: Path | str) -> None:
    """Map servers send a page at a time, and mark a page that is not the whole."""
    if not isinstance(document, dict):
        return
    inner, links = document.get("properties"), document.get("links")
    flags = document, inner if isinstance(inner, dict) else {}
    total = document.get("numberMatched", document.get("totalFeatures"))
    features, mark = document.get("features"), ""
    if any(str(it.get("exceededTransferLimit")).lower() == "true" for it in flags):
        mark = "exceededTransferLimit"
    elif isinstance(total, int) and isinstance(features, list) and total > len(features):
        mark = f"{len(features):,} of {total:,} features"
    elif isinstance(links, list) and any(
        isinstance(it, dict) and it.get("rel") == "next" for it in links
    ):
        mark = "a link to the next page"
    if mark:
        raise InvalidInputError(
            f"{path} is a download that was cut short ({mark}); fetch all its pages, or less area"
        )


def declared_crs(member: Any) -> str:
    """GeoJSON is WGS 84, but GIS tools still write the `crs` member of its 2008 edition."""
    if not member:
        return WGS84
    properties = member.get("properties") if isinstance(member, dict) else None
    if not isinstance(properties, dict):
        return str(member)
    return f"EPSG:{properties['code']}" if "code" in properties else str(properties.get("name"))


def why_not_degrees(x: float, y: float, advice: str = "") -> str:
    """Of a position that is out of range, as the end of a sentence about its file."""
    if abs(x) <= 90 and abs(y) <= 180:
        return f"has a latitude of {y:g}: its axes look swapped; longitude must come first"
    cause = "its coordinate system (CRS) is missing or wrong" + (advice and f"; {advice}")
    return f"has the position ({x:.10g}, {y:.10g}), which is not in degrees: {cause}"


def listing(names: Iterable[str], most: int = 12) -> str:
    shown = [f"{name!r:.40}" for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def check_count(path: Path | str, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InvalidInputError(
            f"{path} holds more than the limit of {limit:,} {things}; cut out the city first"
        )


def require_gis(module: str, path: Path) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InvalidInputError(
            f"reading {path} needs {module}, from the gis extra; "
            'in the airlane checkout, run: pip install ".[gis]"'
        ) from error


def read_head(path: Path, max_bytes: int | None = MAX_FILE_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InvalidInputError(f"{path} is not a regular file; name the file itself")
        if max_bytes and path.stat().st_size > max_bytes:
            raise InvalidInputError(
                f"{path} is larger than the limit of {max_bytes // MIB} MiB; cut out the city first"
            )
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from error
    if not head:
        raise InvalidInputError(f"{path} is empty")
    return head
