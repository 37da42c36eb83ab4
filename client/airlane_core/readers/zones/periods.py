"""When a zone applies. A time that cannot be resolved widens the period."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import format_time, to_us
from airlane_core.readers.units import normalised
from airlane_core.readers.zones.records import Fields, Warn, fields_of, first_of, listed

_UNRESOLVED = "a time or a day cannot be resolved, so the zone is closed for longer"
_DAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_HOUR_US = 3_600 * US_PER_S
_DAY_US = 24 * _HOUR_US
_WIDEST_OFFSET_US = 14 * _HOUR_US
_EPOCH_WEEKDAY = 3
_CLOCK = re.compile(r"(\d\d):?(\d\d)(?::?(\d\d)(?:\.\d+)?)?(?:Z|([+-])(\d\d):?(\d\d)?)")
# As ArcGIS gives a date.
_EPOCH_MS = re.compile(r"(\d{13})(?:\.0)?")
_ALIASES = {
    "startdatetime": ("starttime", "startdate", "validfrom"),
    "enddatetime": ("endtime", "enddate", "validto", "validuntil"),
}


def limited_times(properties: Fields) -> list[Fields]:
    """Empty for a zone that always applies."""
    found = first_of(properties, "limitedapplicability", "applicability")
    if isinstance(found, str):  # a table holds it as text
        with suppress(ValueError, RecursionError):
            found = json.loads(found)
    periods = list(map(_with_usual_names, map(fields_of, listed(found) or [properties])))
    is_always = (
        normalised(it.get("permanent")) in ("yes", "true")
        or not any(
            it.get(name) for name in ("startdatetime", "enddatetime", "schedule", "dailyperiod")
        )
        for it in periods
    )
    return [] if any(is_always) else periods


def _with_usual_names(period: Fields) -> Fields:
    return period | {name: first_of(period, name, *others) for name, others in _ALIASES.items()}


def stale_warning(metadata: Fields, at_us: int) -> str | None:
    """ED-318's `validFrom` and `validTo` are the whole file's, and end none of its zones."""
    first_us, last_us = (
        _instant_us(metadata.get(name), outwards, lambda _: None)
        for name, outwards in (("validfrom", -1), ("validto", 1))
    )
    if last_us is not None and last_us < at_us:
        return f"a file is out of date since {format_time(last_us)}, so it may lack newer zones"
    if first_us is not None and first_us > at_us:
        return f"a file is valid only from {format_time(first_us)}, so it may lack today's zones"
    return None


def windows_of(periods: list[Fields], within: Window, warn: Warn) -> list[Window]:
    """In order, and joined where they meet."""
    joined: list[Window] = []
    for start_us, end_us in sorted(
        it for period in periods for it in _windows(period, within, warn)
    ):
        if joined and start_us <= joined[-1].end_us + US_PER_S:
            joined[-1] = Window(joined[-1].start_us, max(end_us, joined[-1].end_us))
        else:
            joined.append(Window(start_us, end_us))
    return joined


def _windows(period: Fields, within: Window, warn: Warn) -> Iterator[Window]:
    first_us = _instant_us(period.get("startdatetime"), -1, warn)
    last_us = _instant_us(period.get("enddatetime"), 1, warn)
    if first_us is not None and last_us is not None and first_us >= last_us:
        warn(_UNRESOLVED)
        first_us = last_us = None
    start_us = max(within.start_us, first_us or 0)
    end_us = within.end_us if last_us is None else min(within.end_us, last_us)
    daily = listed(first_of(period, "schedule", "dailyperiod"))
    spans = [it for each in daily for it in _daily(fields_of(each), start_us, end_us, warn)]
    for from_us, to_us_ in spans if daily else [(start_us, end_us)]:
        if max(from_us, start_us) < min(to_us_, end_us):
            yield Window(max(from_us, start_us), min(to_us_, end_us))


def _instant_us(value: Any, outwards: int, warn: Warn) -> int | None:
    if value is None:
        return None
    with suppress(InvalidInputError, ValueError, OverflowError):
        text = str(value).strip().upper()
        if epoch_ms := _EPOCH_MS.fullmatch(text):
            return int(epoch_ms[1]) * 1_000
        moment = datetime.fromisoformat(text)
        if moment.utcoffset() is not None:
            return to_us(moment)
        warn(_UNRESOLVED)
        whole_day = timedelta(days=outwards > 0 and len(text) <= len("2030-01-01"))
        return to_us(f"{(moment + whole_day).isoformat()}Z") + outwards * _WIDEST_OFFSET_US
    warn(_UNRESOLVED)
    return None


def _daily(daily: Fields, start_us: int, end_us: int, warn: Warn) -> Iterator[tuple[int, int]]:
    days = {normalised(it)[:3] for day in listed(daily.get("day")) for it in str(day).split(",")}
    if not days <= {*_DAYS, "any"}:
        warn(_UNRESOLVED)
    is_every_day = not days or not days <= set(_DAYS)
    from_us, until_us = (_clock_us(daily.get(name)) for name in ("starttime", "endtime"))
    if from_us is None or until_us is None or "startevent" in daily or "endevent" in daily:
        # Sunrise, sunset or local time. The day may be local too, and a night runs into the next.
        warn(_UNRESOLVED)
        from_us, until_us = -_WIDEST_OFFSET_US, 2 * _DAY_US + _WIDEST_OFFSET_US
    while until_us <= from_us:
        until_us += _DAY_US
    for day in range(start_us // _DAY_US - 3, end_us // _DAY_US + 2):
        if is_every_day or _DAYS[(day + _EPOCH_WEEKDAY) % 7] in days:
            yield day * _DAY_US + from_us, day * _DAY_US + until_us


def _clock_us(value: Any) -> int | None:
    """From midnight UTC of the day that is named."""
    if not (found := _CLOCK.fullmatch(str(value).strip().upper())):
        return None
    hours, minutes, seconds, ahead_h, ahead_min = (int(found[n] or 0) for n in (1, 2, 3, 5, 6))
    ahead_s = (ahead_h * 3_600 + ahead_min * 60) * (-1 if found[4] == "-" else 1)
    return (hours * 3_600 + minutes * 60 + seconds - ahead_s) * US_PER_S
