"""When a timetable's launches are due."""

import difflib
from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo, available_timezones

from airlane.v1.fleet_pb2 import Timetable
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import to_us

DAY_S = 86_400
_LEAST_EVERY_S = 60
_USUAL_SLACK_S = 300


def check(timetable: Timetable) -> None:
    _zone_of(timetable)
    if not timetable.weekdays or not {*timetable.weekdays} <= {*range(1, 8)}:
        raise InvalidInputError("a timetable needs weekdays, from 1 for Monday to 7 for Sunday")
    if not 0 <= timetable.first_s <= timetable.last_s < DAY_S:
        raise InvalidInputError(
            "a timetable's hours must lie within one day, the first before the last; "
            "for a night, make two timetables"
        )
    if not _LEAST_EVERY_S <= timetable.every_s <= DAY_S:
        raise InvalidInputError(
            f"launches must be a minute to a day apart, not {timetable.every_s} s"
        )
    if not 0 <= slack_s(timetable) <= timetable.every_s:
        raise InvalidInputError("a launch's slack must be from 0 s to the time between launches")


def slack_s(timetable: Timetable) -> int:
    if timetable.HasField("slack_s"):
        return timetable.slack_s
    return min(_USUAL_SLACK_S, timetable.every_s)


def _zone_of(timetable: Timetable) -> ZoneInfo:
    try:
        return ZoneInfo(timetable.time_zone)
    except (KeyError, ValueError, OSError):
        typed = timetable.time_zone[:60]
        zones = {part: it for it in sorted(available_timezones()) for part in _spellings(it)}
        near = difflib.get_close_matches(typed.lower(), zones, 1, 0.8)
        hint = f"did you mean {zones[near[0]]}?" if near else "name one like Europe/Vienna"
        raise InvalidInputError(f"{typed!r} is not a time zone; {hint}") from None


def _spellings(zone: str) -> tuple[str, str]:
    return zone.lower(), zone.lower().rpartition("/")[2]


def due_between(timetable: Timetable, after_us: int, until_us: int) -> Iterator[int]:
    """In order, from just after the one time up to the other."""
    zone = _zone_of(timetable)
    if timetable.HasField("until_us"):
        until_us = min(until_us, timetable.until_us)
    if until_us <= after_us:
        return
    day, last = (datetime.fromtimestamp(it // US_PER_S, zone).date() for it in (after_us, until_us))
    while day <= last:
        is_flown = day.isoweekday() in timetable.weekdays
        for second in (
            range(timetable.first_s, timetable.last_s + 1, timetable.every_s) if is_flown else ()
        ):
            on_clock = datetime.combine(day, time(), zone) + timedelta(seconds=second)
            exists = on_clock.astimezone(UTC).astimezone(zone).time() == on_clock.time()
            if exists and after_us < (due_us := to_us(on_clock)) <= until_us:
                yield due_us
        day += timedelta(days=1)
