"""Times as people type them, to and from integer microseconds since the Unix epoch."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Literal

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S

# Microseconds since the epoch, a datetime with a zone, RFC 3339 with a zone, or "now+10m".
Time = int | datetime | str
# How far ahead anything may be booked or closed.
HORIZON_US = 30 * 86_400 * US_PER_S
# How long a command or the console waits for a change to the network to be proven.
PROOF_TIMEOUT_S = 180.0

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_US = 253_402_300_799 * US_PER_S  # the end of the year 9999
_UNIT_S = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}
_PART = r"(\d{1,12}(?:\.\d{1,6})?)([smhd])"
_RELATIVE = re.compile(rf"now(?:([+-])((?:{_PART})+))?")
# Stricter than fromisoformat, which reads 09:30.5 as 09:30:00.5 and takes an offset of +05:99.
_ZONE = r"Z|UTC|[+-]\d\d(?::?[0-5]\d)?"
_ABSOLUTE = re.compile(
    rf"(\d{{4}}-?\d\d-?\d\d(?:[T ]\d\d:?\d\d(?::?\d\d(?:[.,]\d+)?)?)?) ?({_ZONE})?"
)
_ON_CLOCK = re.compile(
    r"(?:(?P<day>\d{4}-\d\d-\d\d|YESTERDAY|TODAY|TOMORROW)[T ])?"
    r"(?P<hour>\d\d?)(?:[:.H]?(?P<minute>\d\d)(?::(?P<second>\d\d))?|(?= ?[AP]M))"
    rf" ?(?P<half>[AP]M)? ?(?P<zone>{_ZONE})?"
)
# Whoever types a time of day that has only just passed does not mean tomorrow.
_JUST_PASSED = timedelta(minutes=15)
_DAYS_ON = {"YESTERDAY": -1, "TODAY": 0, "TOMORROW": 1}


def now_us() -> int:
    return time.time_ns() // 1_000


def to_us(value: Time, now: int | None = None) -> int:
    """Pass one `now` for all the times of a request, so that equal texts give equal times."""
    if isinstance(value, str):
        value = _parse(value, now_us() if now is None else now)
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise InvalidInputError(
                f"the time {value.isoformat()} has no zone; add Z or an offset such as -07:00"
            )
        value = (value - _EPOCH) // timedelta(microseconds=1)
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value <= _LAST_US:
        raise InvalidInputError(f"{value!r} is not a time in whole microseconds from 1970 to 9999")
    return value


def typed_to_us(text: str, now: int, *, is_past: bool = False) -> int:
    """For a page whose clock shows UTC: no zone means UTC.

    "19:30" is the next such time or, if it `is_past`, the last.
    """
    typed = _ON_CLOCK.fullmatch(" ".join(text.upper().split()))
    with suppress(ValueError, InvalidInputError):
        return to_us(_on_clock(typed, now, is_past) if typed else text, now)
    raise InvalidInputError(
        f"{text!r:.60} is not a time; write it as 19:30, 2030-05-17 19:30 or now+10m"
    )


def _on_clock(typed: re.Match[str], now: int, is_past: bool) -> datetime:
    hour, day = int(typed["hour"]), typed["day"]
    if typed["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (typed["half"] == "PM")
    zone = (typed["zone"] or "Z").replace("UTC", "Z")
    clock = f"T{hour:02}:{typed['minute'] or '00'}:{typed['second'] or '00'}{zone}"
    if day and day[0].isdigit():
        return datetime.fromisoformat(day + clock)
    reach = timedelta(days=1) if is_past else _JUST_PASSED
    since = _EPOCH + timedelta(microseconds=now) - (timedelta() if day else reach)
    date = since.astimezone(datetime.fromisoformat(f"1970-01-01{clock}").tzinfo).date()
    moment = datetime.fromisoformat(f"{date}{clock}")
    return moment + timedelta(days=_DAYS_ON[day] if day else moment < since)


def duration_s(text: str) -> float:
    """As in "90s" or "1h30m". A bare number is seconds."""
    words = text.lower().replace(" ", "").replace("min", "m")
    words += "s" if words[-1:].isdigit() and not re.search("[a-z]", words) else ""
    if not re.fullmatch(f"(?:{_PART})+", words):
        raise InvalidInputError(f"{text!r:.40} is not a length of time; write it as 90s or 20m")
    return to_us(f"now+{words}", 0) / US_PER_S


def is_relative(value: Time) -> bool:
    return isinstance(value, str) and bool(_RELATIVE.fullmatch(value.lower().replace(" ", "")))


def _parse(text: str, now: int) -> int | datetime:
    if relative := _RELATIVE.fullmatch(text.lower().replace(" ", "")):
        parts = re.findall(_PART, relative[2] or "")
        offset_us = int(sum(Decimal(count) * _UNIT_S[unit] for count, unit in parts) * US_PER_S)
        return now - offset_us if relative[1] == "-" else now + offset_us
    if absolute := _ABSOLUTE.fullmatch(text.strip().upper()):
        with suppress(ValueError):
            return datetime.fromisoformat(absolute[1] + (absolute[2] or "").replace("UTC", "Z"))
    raise InvalidInputError(
        f"{text!r:.60} is not a time; write it as 2030-05-17T09:30:00Z or now+10m"
    )


def format_time(
    time_us: int, precision: Literal["auto", "seconds", "microseconds"] = "auto"
) -> str:
    """RFC 3339 in UTC; by default with every digit that counts, so that it can be typed back."""
    if not 0 <= time_us <= _LAST_US:
        return f"{time_us} µs"
    moment = _EPOCH + timedelta(microseconds=time_us)
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")
