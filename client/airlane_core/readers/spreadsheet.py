"""CSV as spreadsheets save it: any separator, a title above the header, decimal commas."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path

from airlane_core.encoding.files import MIB, read_bytes, read_text
from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.units import normalised

MAX_SHEET_BYTES = 32 * MIB
SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?:\r\n|\r|\n)', re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
# With spaces or apostrophes, with several marks, or with a decimal mark of the other kind.
_SURELY_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[.,'\u2019 \xa0\u202f])\d{3}(?:(?P=mark)\d{3})*"
    r"(?:(?!(?P=mark))[.,]\d+)?"
)
_NUMBER_AND_UNIT = re.compile(r"'?([+\-−]?[\d.,]+)(?: ?[^\W\d][\w/]{0,5})?")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2}),?[ T]+(\d{1,2})(?=:| ?[AP])(:[\d:.,]+)?"
    r" ?(?:([AP])\.? ?M\b\.?)?(.*)"
)
_UTC = re.compile(
    r"(?<![A-Z])(?:UTC|GMT|ZULU|Z)(?: ?([+\-−]) ?(\d\d?)(?::?(\d\d))?)?(?![A-Z\d.+\-−])"
)
_YEAR_LAST = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b.*")

# Each column's name, and the other headings that mean it, best first.
Columns = Mapping[str, Sequence[str]]


@dataclass(frozen=True, slots=True)
class Header:
    # The heading of each column that was asked for, and of those others that hold anything.
    used: Mapping[str, str]
    unused: list[str]
    title: str
    # The marks that may group thousands in this file; see `doubtful_marks`.
    doubtful: str


@dataclass(frozen=True, slots=True)
class Row:
    path: Path
    header: Header
    row_number: int  # as the spreadsheet shows it, from 1
    cells: Mapping[str, str]

    @property
    def where(self) -> str:
        return f"{self.path}, row {self.row_number}"

    def error(self, problem: str) -> InvalidInputError:
        return InvalidInputError(f"{self.where}: {problem}")

    def text(self, column: str, default: str | None = None) -> str:
        """The cell, trimmed. With no default, an empty one is an error."""
        if value := self.cells.get(column):
            return value
        if default is None:
            raise self.error(f"the {column} is empty")
        return default

    def number(self, column: str, *, grouped: bool = True) -> float:
        try:
            return number_in(self.cells.get(column, ""), column, self.header.doubtful * grouped)
        except InvalidInputError as error:
            raise self.error(str(error)) from None


def number_in(text: str, what: str, doubtful: str = ",") -> float:
    """A finite number with a decimal point or comma.

    "1,250" or "1.250" is refused if its mark is `doubtful`: one that may group thousands.
    """
    if not (text := text.replace("−", "-").removeprefix("'")):
        raise InvalidInputError(f"the {what} is empty")
    if found := MAYBE_THOUSANDS.fullmatch(text):
        if (mark := found["mark"]) in doubtful:
            small = text.replace(",", ".") if mark == "," else _unmistakable(text.replace(".", ","))
            raise InvalidInputError(
                f"the {what} {text!r} could mean {text.replace(mark, '')} or {small}; "
                "write one of those"
            )
    elif found := _SURELY_GROUPED.fullmatch(text):
        text = text.replace(found["mark"], "")
    value = float(text.replace(",", ".")) if PLAIN_NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        raise InvalidInputError(f"the {what} must be a finite number, not {text!r:.40}")
    return value


def _unmistakable(decimal: str) -> str:
    """With other than three decimals, which could not be thousands."""
    return decimal.rstrip("0").rstrip(",") if decimal.endswith("0") else decimal + "0"


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some number among the cells can only be using as its decimal mark."""
    marks = set()
    for found in filter(None, map(_NUMBER_AND_UNIT.fullmatch, cells)):
        if MAYBE_THOUSANDS.fullmatch(text := found[1].replace("−", "-")):
            continue
        if grouped := _SURELY_GROUPED.fullmatch(text):
            text = text.replace(grouped["mark"], "")
        if PLAIN_NUMBER.fullmatch(text):
            marks |= {".", ","} & set(text)
    return marks


def doubtful_marks(decimal: Collection[str]) -> str:
    """Beside decimal commas a point may group thousands, and beside decimal points a comma."""
    return "." * ("," in decimal) + "," * ("." in decimal)


def _offset_in(text: str) -> str | None:
    """Of a zone such as "UTC" or "GMT+2", as RFC 3339 writes it."""
    if not (found := _UTC.search(text.upper())):
        return None
    sign, hours, minutes = found.groups("")
    return f"{sign.replace('−', '-')}{hours:0>2}:{minutes:0>2}" if sign else "Z"


def time_in(text: str, what: str, heading: str = "") -> str:
    """A spreadsheet's spelling of a time, as RFC 3339. Any other text is left as it is.

    One that names no zone is in its heading's, if that names one.
    """
    text = text.removeprefix("'")
    if parts := _YEAR_FIRST.fullmatch(" ".join(text.upper().split())):
        year, month, day, hour, rest, half, zone = parts.groups("")
        if half and not 1 <= int(hour) <= 12:
            raise InvalidInputError(f"the {what} {text!r:.40} is not on the twelve-hour clock")
        if half:
            hour = str(int(hour) % 12 + 12 * (half == "P"))
        named = _UTC.fullmatch(zone.strip(" ()"))
        offset = _offset_in(zone if named else "" if zone else heading) or zone.replace(" ", "")
        return f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest or ':00'}{offset}"
    if _YEAR_LAST.fullmatch(text):
        raise InvalidInputError(
            f"the {what} {text!r:.40} may be day or month first; "
            "write it year first and with a zone, as 2030-05-17 09:30Z"
        )
    return text


def read_rows(
    path: Path,
    columns: Columns,
    *,
    max_rows: int,
    optional: Collection[str] = (),
    encoding: str | None = None,
    stand_ins: Mapping[str, str] | None = None,
) -> list[Row]:
    """The rows under the header, less empty ones.

    Headings match whatever their case, spacing, punctuation and units in brackets, or a zone.
    `stand_ins` names, for a required column, another that will do in its place.
    """
    if read_bytes(path, MAX_SHEET_BYTES).startswith(_WORKBOOK_MARKS):
        raise InvalidInputError(f"{path} is a workbook or an archive; save it as CSV UTF-8")
    try:
        text = read_text(path, MAX_SHEET_BYTES, encoding).lstrip("\ufeff").rstrip("\x1a")
    except InvalidInputError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        raise InvalidInputError(
            f"{error}, or name its code page, as in --encoding cp1252"
        ) from error
    separators = SEPARATORS
    if declared := SEPARATOR_LINE.match(text):
        separators, text = declared[1], text[declared.end() :]
    required = {it: (stand_ins or {}).get(it, it) for it in columns if it not in optional}
    separator, header_number, header = _find_header(path, text, separators, columns, required)
    places = _places(header, columns)
    _check_unique(path, _keys(header, columns), places)
    rows, records = [], _records(path, text, separator)
    below = islice(_records(path, text, separator), header_number, header_number + max_rows)
    marks = decimal_marks(cell for _, cells in below for cell in cells)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    doubtful = doubtful_marks(marks) if marks else ",." if separator == ";" else ","
    title = " ".join(it for _, cells in list(islice(records, header_number))[:-1] for it in cells)
    found = Header({name: header[at] for name, at in places.items()}, [], title, doubtful)
    others = {
        at: it or f"column {at + 1}" for at, it in enumerate(header) if at not in places.values()
    }
    for number, cells in records:
        if not any(cells) or cells == header:
            continue
        values = {name: cells[at] for name, at in places.items() if at < len(cells)}
        row = Row(path, found, number, values)
        found.unused.extend(others.pop(at) for at in list(others) if any(cells[at : at + 1]))
        if any(cells[len(header) :]):
            raise row.error(
                f"it has more cells than the header; put quotes round any that holds {separator!r}"
            )
        rows.append(row)
        if len(rows) > max_rows:
            raise InvalidInputError(f"{path} has more than the limit of {max_rows:,} rows")
    return rows


def cells_in(text: str, separator: str) -> Iterator[list[str]]:
    """Strict, because an unclosed quote would otherwise swallow the rows after it."""
    # The csv module takes spaces before an opening quote, but none after a closing one.
    padding = re.compile(rf'(^|{re.escape(separator)})( *"(?:[^"]|"")*") +', re.MULTILINE)
    lines = io.StringIO(padding.sub(r"\1\2", text) if '" ' in text else text, newline="")
    for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
        yield [cell.strip().strip("\u200b\ufeff") for cell in cells]


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, cells in enumerate(cells_in(text, separator), 1):
            yield number, cells
    except csv.Error as error:
        raise InvalidInputError(
            f"{path}, row {number + 1}: a quote is misplaced or a cell too long ({error})"
        ) from error


def _find_header(
    path: Path, text: str, separators: str, columns: Columns, required: Mapping[str, str]
) -> tuple[str, int, list[str]]:
    missing, unreadable = list(required), None
    for separator in separators:
        try:
            for number, cells in islice(_records(path, text, separator), _HEADER_WITHIN_ROWS):
                places = _places(cells, columns)
                absent = [
                    it for it, other in required.items() if places.keys().isdisjoint((it, other))
                ]
                if places and not absent:
                    return separator, number, cells
                missing = min(missing, absent, key=len)
        except InvalidInputError as error:
            unreadable = unreadable or error  # perhaps only with this separator
    if unreadable and len(missing) == len(required):
        raise unreadable
    raise InvalidInputError(
        f"{path} has no column headed {' or '.join(map(repr, missing))}; "
        f"it needs a header row with {', '.join(required)}"
    )


@lru_cache(maxsize=4_096)
def _key(heading: str) -> str:
    bare = re.sub(r"[(\[][^()\[\]]*[)\]]", "", heading)
    return re.sub(r"[\W_]", "", _UTC.sub("", bare.upper()).casefold() or bare.casefold())


def _keys(header: list[str], columns: Columns) -> list[str]:
    """A unit in brackets counts where only it tells two columns apart, as in "Hover (s)"."""
    known = {_key(it) for name, aliases in columns.items() for it in (name, *aliases)}
    pairs = ((_key(heading), normalised(heading)) for heading in header)
    return [whole if bare not in known and whole in known else bare for bare, whole in pairs]


def _places(header: list[str], columns: Columns) -> dict[str, int]:
    keys = _keys(header, columns)
    places = {}
    for name, aliases in columns.items():
        if found := [key for key in map(_key, (name, *aliases)) if key in keys]:
            places[name] = keys.index(found[0])
    return places


def _check_unique(path: Path, keys: list[str], places: Mapping[str, int]) -> None:
    for name, at in places.items():
        if keys.count(keys[at]) > 1:
            raise InvalidInputError(f"{path} has two columns for the {name}; remove or rename one")
