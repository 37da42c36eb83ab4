"""CSV as spreadsheets save it: any separator, a title above the header, decimal commas."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from airlane_client.encoding.files import MIB, read_bytes, read_text
from airlane_client.model.errors import InvalidInputError

MAX_SHEET_BYTES = 32 * MIB
_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?:\r\n|\r|\n)', re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

# Each column's name, and the other headings that mean it, best first.
Columns = Mapping[str, Sequence[str]]


@dataclass(frozen=True, slots=True)
class Row:
    path: Path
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
        """A finite number with a decimal point or comma.

        "1,250" is refused as ambiguous, unless the column's values are too small to be `grouped`.
        """
        text = self.text(column).replace("−", "-").removeprefix("'")
        if grouped and _MAYBE_THOUSANDS.fullmatch(text):
            raise self.error(
                f"the {column} {text!r} could mean {text.replace(',', '')} or "
                f"{text.replace(',', '.')}; write one of those"
            )
        value = float(text.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise self.error(f"the {column} must be a finite number, not {text!r:.40}")
        return value


def read_rows(
    path: Path,
    columns: Columns,
    *,
    max_rows: int,
    optional: Collection[str] = (),
    encoding: str | None = None,
) -> list[Row]:
    """The rows under the header, less empty ones. Columns that were not asked for are ignored.

    Headings match whatever their case, spacing, punctuation and units in brackets.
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
    separators = _SEPARATORS
    if declared := _SEPARATOR_LINE.match(text):
        separators, text = declared[1], text[declared.end() :]
    required = [name for name in columns if name not in optional]
    separator, header_number, header = _find_header(path, text, separators, columns, required)
    places = _places(header, columns)
    _check_unique(path, header, places)
    rows = []
    for number, cells in islice(_records(path, text, separator), header_number, None):
        if not any(cells) or cells == header:
            continue
        row = Row(path, number, {name: cells[at] for name, at in places.items() if at < len(cells)})
        if any(cells[len(header) :]):
            raise row.error(
                f"it has more cells than the header; put quotes round any that holds {separator!r}"
            )
        rows.append(row)
        if len(rows) > max_rows:
            raise InvalidInputError(f"{path} has more than the limit of {max_rows:,} rows")
    return rows


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Strict, because an unclosed quote would otherwise swallow the rows after it."""
    # The csv module takes spaces before an opening quote, but none after a closing one.
    padding = re.compile(rf'(^|{re.escape(separator)})( *"(?:[^"]|"")*") +', re.MULTILINE)
    lines = io.StringIO(padding.sub(r"\1\2", text) if '" ' in text else text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, [cell.strip().strip("\u200b\ufeff") for cell in cells]
    except csv.Error as error:
        raise InvalidInputError(
            f"{path}, row {number + 1}: a quote is misplaced or a cell too long ({error})"
        ) from error


def _find_header(
    path: Path, text: str, separators: str, columns: Columns, required: list[str]
) -> tuple[str, int, list[str]]:
    missing, unreadable = required, None
    for separator in separators:
        try:
            for number, cells in islice(_records(path, text, separator), _HEADER_WITHIN_ROWS):
                places = _places(cells, columns)
                absent = [name for name in required if name not in places]
                if places and not absent:
                    return separator, number, cells
                missing = min(missing, absent, key=len)
        except InvalidInputError as error:
            unreadable = unreadable or error  # perhaps only with this separator
    if unreadable and missing == required:
        raise unreadable
    raise InvalidInputError(
        f"{path} has no column headed {' or '.join(map(repr, missing))}; "
        f"it needs a header row with {', '.join(required)}"
    )


def _key(heading: str) -> str:
    return re.sub(r"[(\[][^()\[\]]*[)\]]|[\W_]", "", heading.casefold())


def _places(header: list[str], columns: Columns) -> dict[str, int]:
    keys = [_key(heading) for heading in header]
    places = {}
    for name, aliases in columns.items():
        if found := [key for key in map(_key, (name, *aliases)) if key in keys]:
            places[name] = keys.index(found[0])
    return places


def _check_unique(path: Path, header: list[str], places: Mapping[str, int]) -> None:
    keys = [_key(heading) for heading in header]
    for name, at in places.items():
        if keys.count(keys[at]) > 1:
            raise InvalidInputError(f"{path} has two columns for the {name}; remove or rename one")
