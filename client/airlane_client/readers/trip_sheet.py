"""Trips from a spreadsheet, each with a key that is the same every time the file is read."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from airlane_client.rpc.trip_messages import lost_link_from, policy_from, times_as_typed
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.geography import check_degrees
from airlane_core.model.times import Time, is_relative, to_us
from airlane_core.model.trip import Stop, Trip
from airlane_core.readers.aircraft_types import AircraftType
from airlane_core.readers.angles import coordinate_deg, position_deg
from airlane_core.readers.file_checks import listing
from airlane_core.readers.spreadsheet import Row, read_rows, time_in
from airlane_core.readers.units import LENGTHS_M, SPEEDS_MPS, normalised, size_of

MAX_TRIPS = 10_000
_SPEED_NAMES = "speed", "cruise speed", "ground speed"
_RANGE_NAMES = "range", "max range"
_SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "secs": 1.0,
    "seconds": 1.0,
    "min": 60.0,
    "mins": 60.0,
    "minutes": 60.0,
}
# Each column of a delivery's stop: its field of Stop, the names of its quantity, and their units.
_STOP_COLUMNS: dict[str, tuple[str, Sequence[str], Mapping[str, float]]] = {
    "hover s": ("hover_s", ("hover", "hover time"), _SECONDS),
    "hover m": ("hover_m", ("hover", "hover height"), LENGTHS_M),
    "stay s": ("stay_s", ("stay",), _SECONDS),
    "max stay s": ("max_stay_s", ("max stay",), _SECONDS),
}


def _with_units(names: Sequence[str], units: Mapping[str, float]) -> list[str]:
    return [*names, *(f"{a} {b} {c}" for a in names for b in ("", "in") for c in units)]


_COLUMNS = {
    "from": ("from site", "origin"),
    "to": ("to site", "destination"),
    "earliest": ("start", "window start", "not before"),
    "latest": ("end", "window end", "not after"),
    "speed": _with_units(_SPEED_NAMES, SPEEDS_MPS),
    "range": _with_units(_RANGE_NAMES, LENGTHS_M),
    "latitude": ("lat", "latitude deg"),
    "longitude": ("lon", "lng", "long", "longitude deg"),
    # "Hover" with no unit could be either of its two columns.
    **{
        column: [it for it in _with_units(names, units) if it != "hover"]
        for column, (_, names, units) in _STOP_COLUMNS.items()
    },
    "end at": ("end site", "return to"),
    "endurance": _with_units(["endurance"], _SECONDS),
    "desired": ("desired time",),
    "arrive by": ("deadline", "arrival deadline", "latest arrival", "land by", "arrive before"),
    "policy": (),
    "auto amend": ("automatic amendments",),
    "lost link": ("lost link action",),
    "operator": (),
    "aircraft": (),
    "aircraft type": ("aircraft type file",),
    "purpose": (),
    "key": ("reference", "id"),
}
# A column with one of these words in its heading may limit a flight, so it cannot be passed over.
_LIMIT_WORDS = re.compile(
    "speed|velocity|deadline|arriv|depart(?!ment)|launch|takeoff|landing|landby|earliest|latest|"
    "window|hover|altitude|ceiling|endurance|battery|climb|descent|accel|touchdown|turnaround|curfew"
)
_SHORT_LIMIT_WORDS = {
    *("max", "min", "maximum", "minimum", "limit", "range", "height", "wind", "due", "eta", "etd"),
    *("before", "after", "until", "start", "end", "unit", "units", "priority", "avoid", "via"),
    *("kmh", "kph", "mph", "knots", "kts"),
}
_ANSWERS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_QUANTITY = re.compile(r"(.*?[\d.,])\s*([^\W\d].*)")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_OTHER_SPEED_UNIT = re.compile(r"\b(km ?/ ?h|kmh|kph|mph|knots?|kts?|ft/s)\b", re.IGNORECASE)


class TripRow(NamedTuple):
    number: int
    # One bad row does not stop the others.
    trip: Trip | AirlaneError
    key: str = ""


def read_trips(
    path: Path,
    defaults: Trip,
    encoding: str | None = None,
    *,
    in_trial: bool = False,
    say: Callable[[str], None] | None = None,
) -> list[TripRow]:
    """A row's key is its `key` cell or else comes from its values, never from its place.

    A trial's times may count from its `start`, which is then read as `now`.
    """
    given: dict[str, Time] = {"from": defaults.from_site, "to": defaults.to_site}
    given["earliest"], given["latest"] = (it or defaults.arrive_by or "" for it in defaults.between)
    rows = read_rows(
        path,
        _COLUMNS,
        max_rows=MAX_TRIPS,
        optional=[name for name in _COLUMNS if given.get(name, True)],
        encoding=encoding,
        stand_ins={"to": "latitude", "earliest": "arrive by", "latest": "arrive by"},
    )
    if not rows:
        raise InvalidInputError(f"{path} has a header but no flights")
    _check_header(path, rows)
    header = rows[0].header
    # A sheet may have a column of this heading that only says which model flies.
    names_files = any(row.text("aircraft type", "").lower().endswith(".json") for row in rows)
    if not names_files and any(row.text("aircraft type", "") for row in rows):
        header.unused.append(header.used["aircraft type"])
    type_in = cache(lambda name: AircraftType.load(path.parent / name))
    if say and (unused := header.unused):
        say(f"note: these columns of {path} are not used: {listing(unused, len(unused))}")
    found, seen = [], Counter[str]()
    for row in rows:
        try:
            trip = _trip(row, defaults, in_trial)
            if names_files:
                trip = _with_type(row, trip, type_in)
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


def _check_header(path: Path, rows: list[Row]) -> None:
    header = rows[0].header
    for heading in header.unused:
        words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
        is_limit = _LIMIT_WORDS.search(normalised(heading)) or _SHORT_LIMIT_WORDS.intersection(
            words
        )
        if is_limit and words[:1] != ["note"]:
            raise InvalidInputError(
                f"the column {heading!r:.60} of {path} looks like a limit, but is not understood "
                f"or is a second one; use one of {', '.join(_COLUMNS)}, or start its heading "
                "with 'note' to have it passed over"
            )
    _unit_of(rows[0], "range", _RANGE_NAMES, LENGTHS_M)
    for column, (_, names, units) in _STOP_COLUMNS.items():
        _unit_of(rows[0], column, names, units)
    if "speed" in header.used and _unit_of(rows[0], "speed", _SPEED_NAMES, SPEEDS_MPS) is None:
        only_units = (it for row in rows if not re.search(r"\d", it := row.text("speed", "")))
        if unit := _OTHER_SPEED_UNIT.search(" ".join([header.title, *only_units])):
            raise InvalidInputError(
                f"{path} names {unit[1]} apart from its speeds; put that in their heading, "
                f"as in: speed ({unit[1]})"
            )


def _unit_of(
    row: Row, column: str, names: Sequence[str], units: Mapping[str, float]
) -> float | None:
    """The size of the unit in the column's heading, if it names one."""
    heading = row.header.used.get(column, "")
    bare = normalised(_BRACKETS.sub("", heading))
    suffix = min((bare.removeprefix(normalised(name)) for name in names), key=len)
    sizes = {size_of(it, units) for it in (suffix, *_BRACKETS.findall(heading)) if it.strip()}
    if None in sizes or len(sizes) > 1:
        raise InvalidInputError(
            f"the unit in the heading {heading!r:.60} of {row.path} is not understood"
        )
    return sizes.pop() if sizes else None


def _quantity(
    row: Row, column: str, names: Sequence[str], units: Mapping[str, float]
) -> float | None:
    if not (text := row.text(column, "")):
        return None
    size = _unit_of(row, column, names, units)
    if (parts := _QUANTITY.fullmatch(text)) and (own := size_of(parts[2], units)):
        if size not in (None, own):
            raise row.error(f"the {column} {text!r:.40} is not in its heading's unit")
        text, size = parts[1], own
    value = replace(row, cells={column: text}).number(column)
    # Rounded, so that 43.2 km/h is the same flight as 12 m/s.
    return value if size in (None, 1) else round(value * (size or 1), 9)


def _digest(trip: Trip) -> str:
    """Blind to what another program may change on saving: case, spaces, the form of accents."""
    texts = trip.from_site, trip.to_site, trip.operator, trip.aircraft, trip.purpose
    words = [unicodedata.normalize("NFKC", text).casefold().split() for text in texts]
    if trip.aircraft_type:
        words.append([trip.aircraft_type.name])
    for stop in trip.stops:
        place, *terms = stop.terms()
        words.append([*unicodedata.normalize("NFKC", place).casefold().split(), repr(terms)])
    values = words, trip.speed_mps, trip.policy
    return hashlib.sha256(ascii((values, times_as_typed([trip]))).encode()).hexdigest()[:24]


def _trip(row: Row, defaults: Trip, in_trial: bool) -> Trip:
    policy: Any = row.text("policy", defaults.policy).lower()
    policy_from(policy)
    lost_link: Any = row.text("lost link", defaults.lost_link).lower()
    lost_link_from(lost_link)
    arrive_by = _time(row, "arrive by", in_trial) or defaults.arrive_by
    start, end = (
        _time(row, column, in_trial) or default
        for column, default in zip(("earliest", "latest"), defaults.between, strict=True)
    )
    if start or end or not arrive_by:
        start, end = start or row.text("earliest"), end or arrive_by or row.text("latest")
    stops = _stops(row)
    endurance_s = _quantity(row, "endurance", ["endurance"], _SECONDS)
    speed_mps = _quantity(row, "speed", _SPEED_NAMES, SPEEDS_MPS)
    range_m = _quantity(row, "range", _RANGE_NAMES, LENGTHS_M)
    return replace(
        defaults,
        from_site=row.text("from", defaults.from_site or None),
        to_site=row.text("end at", "") if stops else row.text("to", defaults.to_site or None),
        stops=stops,
        endurance_s=defaults.endurance_s if endurance_s is None else endurance_s,
        between=(start, end),
        speed_mps=defaults.speed_mps if speed_mps is None else speed_mps,
        range_m=defaults.range_m if range_m is None else range_m,
        desired=_time(row, "desired", in_trial) or defaults.desired,
        arrive_by=arrive_by,
        policy=policy,
        auto_amend=_yes_or_no(row, "auto amend", defaults.auto_amend),
        lost_link=lost_link,
        operator=row.text("operator", defaults.operator),
        aircraft=row.text("aircraft", defaults.aircraft),
        purpose=row.text("purpose", defaults.purpose),
    )


def _yes_or_no(row: Row, column: str, default: bool) -> bool:
    if (text := row.text(column, "").lower()) and text not in _ANSWERS:
        raise row.error(f"its `{column}` must be yes or no, not {text!r:.40}")
    return _ANSWERS.get(text, default)


def _stops(row: Row) -> list[Stop]:
    """A row with a hover or a stay is a delivery, and so is one with a position and no `to`."""
    stay = {
        field: _quantity(row, column, names, units)
        for column, (field, names, units) in _STOP_COLUMNS.items()
    }
    has_position, to = row.text("latitude", "") or row.text("longitude", ""), row.text("to", "")
    has_stay = any(it is not None for it in stay.values()) or row.text("end at", "")
    if not (has_stay or (has_position and not to)):
        if _STOP_COLUMNS.keys() & row.header.used.keys() and position_deg(to):
            raise row.error("its `to` is a position, so it needs a hover or a stay")
        return []
    if has_position and to:
        raise row.error("it has both a position and a `to`; to end at another site, use `end at`")
    place: str | tuple[float, float]
    if has_position:
        place = coordinate_deg(row, "latitude", "NS"), coordinate_deg(row, "longitude", "EW")
    else:
        place = row.text("to")
    try:
        if not isinstance(place, str):
            check_degrees(*place)
        (stop := Stop(place, **stay)).terms()
    except InvalidInputError as error:
        raise row.error(str(error)) from None
    return [stop]


def _with_type(row: Row, trip: Trip, type_in: Callable[[str], AircraftType]) -> Trip:
    name = row.text("aircraft type", "")
    try:
        return replace(trip, aircraft_type=type_in(name)) if name else trip
    except InvalidInputError as error:
        raise row.error(str(error)) from None


def _time(row: Row, column: str, in_trial: bool) -> str:
    text = cell = row.text(column, "").removeprefix("'")
    if text.lower().startswith("start"):
        text = "now" + text[len("start") :]
        if not in_trial:
            raise row.error(f"only a trial has a start; write {cell!r:.40} as {text!r:.40}")
        if not is_relative(text):
            raise row.error(f"{cell!r:.60} is not a time; write it as start+550s or start+1h30m")
    try:
        if text := time_in(text, f"{column} time", row.header.used.get(column, "")):
            to_us(text)
    except InvalidInputError as error:
        raise row.error(str(error)) from None
    return text
