"""Positions from a stream of lines, each passed on as soon as it is whole."""

import codecs
import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import BufferedIOBase

from airlane_client.readers.clocks import Clock, time_us
from airlane_core.encoding.files import encoding_of
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.positions import AnyPosition, GeoPosition, Position, SeaLevelPosition
from airlane_core.readers import spreadsheet
from airlane_core.readers.units import LENGTHS_M, TIMES_S, normalised, size_of

MAX_LINE_CHARS = 10_000
_LINES_BEFORE_DATA = 50
_ANGLES_DEG = dict.fromkeys(["deg", "degrees", "dd", "wgs84", "decimaldegrees"], 1.0)
_ANGLES_DEG |= {"e7": 1e-7, "dege7": 1e-7, "rad": 180 / math.pi}
_CLOCKS = dict.fromkeys([*TIMES_S, "utc", "z", *(f"utc{it}" for it in TIMES_S)], 1.0)
_HEIGHT_WORDS = "height", "altitude", "alt", "up", ""
# What each kind of column may be called, before its unit.
_NAMES = {
    "time": (
        _CLOCKS,
        ["time", "timestamp", "t", "datetime", "utc", "timeunix", "unixtime", "epoch", "utctime"],
    ),
    "latitude": (_ANGLES_DEG, ["latitude", "lat"]),
    "longitude": (_ANGLES_DEG, ["longitude", "lon", "lng", "long"]),
    "east": (LENGTHS_M, ["east", "e"]),
    "north": (LENGTHS_M, ["north", "n"]),
    "x": (LENGTHS_M, ["x"]),
    "y": (LENGTHS_M, ["y"]),
    "z": (LENGTHS_M, ["z"]),
    "up": (LENGTHS_M, ["up", "u"]),
    "height": (LENGTHS_M, ["height"]),
    "takeoff": (
        LENGTHS_M,
        [
            *(a + b for a in _HEIGHT_WORDS for b in ("abovetakeoff", "abovehome", "abovelaunch")),
            *(a + b for a in ("rel", "relative") for b in _HEIGHT_WORDS[:3]),
        ],
    ),
    "down": (LENGTHS_M, ["down", "d"]),
    "altitude": (LENGTHS_M, ["altitude", "alt", "elevation"]),
    "ground": (LENGTHS_M, [a + b for a in _HEIGHT_WORDS for b in ("agl", "aboveground")]),
    "sea": (
        LENGTHS_M,
        [a + b for a in _HEIGHT_WORDS for b in ("amsl", "msl", "asl", "abovesealevel", "abovesea")],
    ),
}
_DATUM_LAST = re.compile(r"(.*?)(?:in)?(m|ft|feet|metres|meters)(agl|amsl|msl|asl)")
_NEEDED = (
    "a header needs a time; latitude and longitude, or east and north; and a height such as "
    "up_m, down_m, height_agl_ft or altitude_amsl_m"
)


@dataclass(frozen=True, slots=True)
class _Layout:
    """For two horizontal columns and the height: the place, and the unit's size."""

    separator: str
    columns: tuple[tuple[int, float], ...] = ((1, 1), (2, 1), (3, 1))
    width: int = 4
    is_degrees: bool = False
    is_above_sea: bool = False
    is_xyz: bool = False
    # What its heights count from, above the ground.
    base_m: float = 0.0


def lines_of(stream: BufferedIOBase, encoding: str | None = None) -> Iterator[str]:
    """Never waits for more than has come, so that a verdict is not held up by the next line."""
    data = b""
    while len(data) < 4 and (more := stream.read1(65_536)):
        data += more
    try:
        "".encode(chosen := encoding_of(data, encoding))
        decoder = codecs.getincrementaldecoder(chosen)(errors="replace")
    except LookupError:
        raise InvalidInputError(f"{encoding!r} is not a known text encoding") from None
    rest, was_return = "", False
    while data:
        if text := decoder.decode(data):
            text, was_return = text.removeprefix("\n" * was_return), text.endswith("\r")
            *whole, rest = re.split(r"\r\n|\r|\n", rest + text)
            yield from whole
            rest = rest[: MAX_LINE_CHARS + 1]
        data = stream.read1(65_536)
    yield rest


class PositionReader:
    def __init__(
        self,
        flight_id: str,
        say: Callable[[str], None],
        *,
        sea_level: bool = False,
        has_terrain: Callable[[], bool] = lambda: True,
        pad_up_m: Callable[[], float] = lambda: 0.0,
    ) -> None:
        """`has_terrain` and `pad_up_m` are asked only if a header's meaning depends on them."""
        self._pad_up_m = pad_up_m
        self._has_terrain, self._clock = has_terrain, Clock(["time"], [0])
        self._decimal_marks: set[str] = set()
        self._flight_id, self._say, self._sea_level = flight_id, say, sea_level
        self._layout: _Layout | None = None
        self._separators = spreadsheet.SEPARATORS
        self.bad_lines = 0

    def positions(self, lines: Iterable[str]) -> Iterator[AnyPosition]:
        """A bad line is reported and passed over, as the aircraft is still flying.

        A header that is not understood raises, since every line under it would be misread.
        """
        above: list[tuple[int, str]] = []
        for number, raw in enumerate(lines, 1):
            line = raw.strip("\ufeff\x1a")
            if not line.strip(' \t,;|"'):
                continue
            if line.startswith("#"):  # a comment, unless it names columns
                names_columns = any(len(_kinds(it)) > 2 for _, it in self._splits(line[1:]))
                if names_columns:
                    yield from self._clock.rest()
                    if not self._header(line[1:]):
                        self._check_not_a_header(number, line[1:])
                continue
            if declared := spreadsheet.SEPARATOR_LINE.match(line + "\n"):
                self._separators = declared[1]
            elif self._layout or self._is_bare_data(line, above):
                try:
                    yield from self._positions(line)
                except InvalidInputError as error:
                    clock = self._clock
                    if self._header(line):
                        yield from clock.rest()
                    else:
                        self._check_not_a_header(number, line)
                        self._check_not_units(number, line)
                        self._bad(number, error)
            elif not self._header(line):
                above.append((number, line))
                if len(above) > _LINES_BEFORE_DATA or self._has_numbers(line):
                    for it in above:
                        self._check_not_a_header(*it)
                if len(above) > _LINES_BEFORE_DATA:
                    raise InvalidInputError(f"there is no header or position by line {number}")
        yield from self._clock.rest()
        if not self._layout:
            self._pass_over(above)

    def _bad(self, number: int, cause: object) -> None:
        self.bad_lines += 1
        self._say(f"error: line {number}: {cause}")

    def _splits(self, line: str) -> Iterator[tuple[str, list[str]]]:
        """Commas last, as they may be decimal ones."""
        for separator in sorted(self._separators, key=",".__eq__):
            with suppress(InvalidInputError):
                if len(cells := _cells(line, separator)) > 2:
                    yield separator, cells

    def _has_numbers(self, line: str) -> bool:
        return any(sum(map(_is_number, cells)) > 2 for _, cells in self._splits(line))

    def _is_bare_data(self, line: str, above: list[tuple[int, str]]) -> bool:
        layout = None
        for separator, cells in self._splits(line):
            if any(map(_is_number, cells[1:])):
                with suppress(InvalidInputError):
                    time_us(cells[0])
                    layout = _Layout(separator, is_above_sea=self._sea_level)
        if layout:
            self._pass_over(above)
            self._layout = layout
        return layout is not None

    def _pass_over(self, lines: list[tuple[int, str]]) -> None:
        for number, line in lines:
            self._check_not_a_header(number, line)
            self._bad(number, "it needs a time and 3 numbers")

    def _check_not_a_header(self, number: int, line: str) -> None:
        for _, cells in self._splits(line):
            words = [it for it in cells if re.match(r"[\W_]*[^\W\d_]", it)]
            known = _kinds(cells)
            if len(known) > 1 or (len(words) > 3 and not self._layout):
                unknown = [
                    it for at, it in enumerate(cells) if at not in {p for p, _ in known.values()}
                ]
                advice = ""
                if "altitude" in known:
                    advice = "; say what its altitude is above, as altitude_agl or altitude_amsl"
                elif "takeoff" in known:
                    advice = "; over terrain, a height above the take-off point is not enough"
                raise InvalidInputError(
                    f"line {number}: {_NEEDED}{advice}"
                    + (f"; these are not understood: {', '.join(unknown)[:200]}" if unknown else "")
                )

    def _check_not_units(self, number: int, line: str) -> None:
        for _, cells in self._splits(line):
            sizes = {size_of(it, LENGTHS_M | _ANGLES_DEG) for it in cells}
            if sizes - {None, 1} and not any(map(_is_number, cells)):
                raise InvalidInputError(f"line {number}: put units in the headings, as in up_ft")

    def _header(self, line: str) -> bool:
        for separator, cells in self._splits(line):
            known = _kinds(cells)
            pairs = ("latitude", "longitude"), ("east", "north"), ("x", "y")
            across = next((it for it in pairs if known.keys() >= set(it)), None)
            if "time" in known and across and (height := self._height(known, cells)):
                columns = [known[it] for it in (*across, height)]
                if height == "down":
                    columns[2] = columns[2][0], -columns[2][1]
                clocks = [at for at, it in enumerate(cells) if "time" in _kinds([it])]
                self._clock = Clock(cells, clocks)
                has_altitude = "sea" in known or "altitude" in known
                is_from_pad = height == "takeoff" or (height == "height" and has_altitude)
                layout = _Layout(
                    separator,
                    tuple(columns),
                    len(cells),
                    is_degrees=across == pairs[0],
                    is_above_sea=self._sea_level or height in ("sea", "altitude"),
                    is_xyz=across == pairs[2],
                    base_m=self._pad_up_m() if is_from_pad else 0.0,
                )
                used = {at for at, _ in columns} | self._clock.columns
                unused = [it for at, it in enumerate(cells) if it and at not in used]
                if layout != self._layout and unused:
                    self._say(f"note: these columns are not used: {', '.join(unused)[:500]}")
                if layout != self._layout and layout.is_xyz:
                    self._say("note: x, y and z are taken as east, north and up")
                self._layout = layout
                return True
        return False

    def _height(self, known: dict[str, tuple[int, float]], cells: list[str]) -> str | None:
        if self._sea_level:
            return next(
                (it for it in ("sea", "altitude", "up", "height", "z") if it in known), None
            )
        if "ground" in known or "up" in known:
            return "ground" if "ground" in known else "up"
        # Beside an altitude, a height is above the take-off point: the ground, only if flat.
        altitude = next((it for it in ("sea", "altitude") if it in known), None)
        relative = next((it for it in ("height", "takeoff") if it in known), None)
        if relative and (altitude or relative == "takeoff"):
            return altitude if self._has_terrain() else relative
        found = next((it for it in ("height", "down", "z", "sea") if it in known), None)
        # That name is our own, and means above sea level. Any other altitude may mean either.
        is_ours = "altitude" in known and cells[known["altitude"][0]].casefold() == "altitude_m"
        return found or ("altitude" if is_ours else None)

    def _positions(self, line: str) -> list[AnyPosition]:
        layout = self._layout
        assert layout
        cells = _cells(line, layout.separator)
        if any(cells[layout.width :]):
            raise InvalidInputError(f"it has more than {layout.width} cells")
        texts = [cells[at] if at < len(cells) else "" for at, _ in layout.columns]
        if not all(texts):
            raise InvalidInputError("it needs a time and 3 numbers, and one is missing")
        # An angle is too small to have thousands, so its mark is a decimal one.
        marks = spreadsheet.decimal_marks(texts)
        marks |= {it for it in ".," if layout.is_degrees and it in texts[0] + texts[1]}
        doubtful = spreadsheet.doubtful_marks(known := marks or self._decimal_marks)
        if not known and layout.separator != ";":
            doubtful = ","
        first, second, height_m = (
            size * spreadsheet.number_in(text, "value", "" if is_angle else doubtful)
            for text, (_, size), is_angle in zip(
                texts, layout.columns, (layout.is_degrees,) * 2 + (False,), strict=True
            )
        )
        self._decimal_marks = known
        if layout.is_xyz and height_m < -1 and not layout.is_above_sea:
            raise InvalidInputError(
                "z is below the ground; if it is down, head the columns north, east, down"
            )
        values = (
            self._flight_id,
            self._clock.date_us(cells),
            first,
            second,
            layout.base_m + height_m,
        )
        if layout.is_degrees:
            return self._clock.timed(GeoPosition(*values, layout.is_above_sea), cells)
        kind = SeaLevelPosition if layout.is_above_sea else Position
        return self._clock.timed(kind(*values), cells)


def _cells(line: str, separator: str) -> list[str]:
    if len(line) > MAX_LINE_CHARS:
        raise InvalidInputError(f"it is longer than the limit of {MAX_LINE_CHARS:,} characters")
    try:
        return next(spreadsheet.cells_in(line, separator), [])
    except csv.Error:
        raise InvalidInputError("a quote is misplaced") from None


def _is_number(text: str) -> bool:
    return bool(spreadsheet.PLAIN_NUMBER.fullmatch(text))


def _kinds(headings: list[str]) -> dict[str, tuple[int, float]]:
    """A kind that two columns claim is ambiguous, unless they are only two clocks."""
    found: dict[str, list[tuple[int, float]]] = {}
    for at, heading in enumerate(headings):
        key = normalised(heading)
        if parts := _DATUM_LAST.fullmatch(key):
            key = parts[1] + parts[3] + parts[2]
        for kind, (units, names) in _NAMES.items():
            rests = [key.removeprefix(it) for it in names if key.startswith(it)]
            sizes = [size_of(rest, units) if rest else 1.0 for rest in rests]
            if size := next(filter(None, sizes), None):
                found.setdefault(kind, []).append((at, size))
    return {
        kind: it[0]
        for kind, it in found.items()
        if kind == "time" or len({size for _, size in it}) == len(it)
    }
