"""Trips from a spreadsheet, each with a key that is the same every time the file is read."""

import hashlib
import re
import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from airlane_client.encoding.files import read_text
from airlane_client.model.errors import AirlaneError, InvalidInputError
from airlane_client.model.times import to_us
from airlane_client.readers.spreadsheet import MAX_SHEET_BYTES, Row, read_rows
from airlane_client.rpc.trip_messages import Trip, policy_from, times_as_typed

MAX_TRIPS = 10_000
_COLUMNS = {
    "from": ("from site", "origin"),
    "to": ("to site", "destination"),
    "earliest": ("start", "window start", "not before"),
    "latest": ("end", "window end", "not after"),
    "speed": ("speed mps", "cruise speed"),
    "desired": ("desired time",),
    "arrive by": ("deadline",),
    "policy": (),
    "operator": (),
    "aircraft": (),
    "purpose": (),
    "key": ("reference", "id"),
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})[ T]+(\d{1,2})(:.*)", re.IGNORECASE)
_YEAR_LAST = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b.*")
# Headings match whatever unit is in their brackets, so another unit would be read as m/s.
_OTHER_SPEED_UNIT = re.compile(
    r"(?:^|[,;\t|])[ \"]*(?:cruise[ _]?)?speed[ _]?[(\[] ?((?:k|mp?h|mi|f)[^)\]]{0,20})[)\]]",
    re.IGNORECASE | re.MULTILINE,
)


class TripRow(NamedTuple):
    number: int
    # One bad row does not stop the others.
    trip: Trip | AirlaneError
    key: str = ""


def read_trips(path: Path, defaults: Trip, encoding: str | None = None) -> list[TripRow]:
    """A row's key is its `key` cell or else comes from its values, never from its place."""
    given = {"from": defaults.from_site, "to": defaults.to_site, "earliest": defaults.between[0]}
    given["latest"] = defaults.between[1]
    optional = [name for name in _COLUMNS if given.get(name, True)]
    rows = read_rows(path, _COLUMNS, max_rows=MAX_TRIPS, optional=optional, encoding=encoding)
    if not rows:
        raise InvalidInputError(f"{path} has a header but no flights")
    if unit := _OTHER_SPEED_UNIT.search(read_text(path, MAX_SHEET_BYTES, encoding)):
        raise InvalidInputError(f"{path} gives speeds in {unit[1]!r}; convert them to m/s")
    found, seen = [], Counter[str]()
    for row in rows:
        try:
            trip = _trip(row, defaults)
        except InvalidInputError as error:
            found.append(TripRow(row.row_number, error))
            continue
        key = row.text("key", "")
        if key and seen[key]:
            found.append(TripRow(row.row_number, row.error(f"the key {key!r:.60} is used above")))
            continue
        name = key or _digest(trip)
        seen[name] += 1  # two equal rows are two flights
        found.append(TripRow(row.row_number, trip, key or f"row-{name}-{seen[name]}"))
    return found


def _digest(trip: Trip) -> str:
    """Blind to what another program may change on saving: case, spaces, the form of accents."""
    texts = trip.from_site, trip.to_site, trip.operator, trip.aircraft, trip.purpose
    words = [unicodedata.normalize("NFKC", text).casefold().split() for text in texts]
    values = words, trip.speed_mps, trip.policy
    return hashlib.sha256(ascii((values, times_as_typed([trip]))).encode()).hexdigest()[:24]


def _trip(row: Row, defaults: Trip) -> Trip:
    policy: Any = row.text("policy", defaults.policy).lower()
    policy_from(policy)
    start, end = (
        _time(row, column) or default or row.text(column)
        for column, default in zip(("earliest", "latest"), defaults.between, strict=True)
    )
    return replace(
        defaults,
        from_site=row.text("from", defaults.from_site or None),
        to_site=row.text("to", defaults.to_site or None),
        between=(start, end),
        speed_mps=row.number("speed") if row.text("speed", "") else defaults.speed_mps,
        desired=_time(row, "desired") or defaults.desired,
        arrive_by=_time(row, "arrive by") or defaults.arrive_by,
        policy=policy,
        operator=row.text("operator", defaults.operator),
        aircraft=row.text("aircraft", defaults.aircraft),
        purpose=row.text("purpose", defaults.purpose),
    )


def _time(row: Row, column: str) -> str:
    text = cell = row.text(column, "").removeprefix("'")
    if parts := _YEAR_FIRST.fullmatch(text):
        rest = re.sub(r"\s*(?:UTC|GMT)$", "Z", parts[5], flags=re.IGNORECASE).replace(" ", "")
        text = f"{parts[1]}-{parts[2]:0>2}-{parts[3]:0>2}T{parts[4]:0>2}{rest}"
    elif _YEAR_LAST.fullmatch(text):
        raise row.error(
            f"the {column} time {cell!r:.40} may be day or month first; "
            "write it year first and with a zone, as 2030-05-17 09:30Z"
        )
    try:
        if text:
            to_us(text)
    except InvalidInputError as error:
        raise row.error(str(error)) from None
    return text
