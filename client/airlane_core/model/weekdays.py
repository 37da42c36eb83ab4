"""Days of the week and times of day, as people type them."""

import re

from airlane_core.model.errors import InvalidInputError

DAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_GROUPS = {"daily": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun", "weekend": "sat-sun"}
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3])[:.]([0-5]\d)")


def weekdays_in(text: str) -> list[int]:
    """From 1 for Monday to 7 for Sunday."""
    found: set[int] = set()
    for part in re.sub(r"\s*[-–]\s*", "-", text.lower()).replace(",", " ").split() or [""]:
        first, _, last = _GROUPS.get(part, part).partition("-")
        start, end = _day(first, text), _day(last or first, text)
        found.update((start + step) % 7 + 1 for step in range((end - start) % 7 + 1))
    return sorted(found)


def _day(word: str, text: str) -> int:
    for number, name in enumerate(DAYS):
        if len(word) >= 2 and name.startswith(word):
            return number
    raise InvalidInputError(
        f"{text!r:.40} names no days; write daily, weekdays, weekends, mon-sat or mon,wed,fri"
    )


def second_of_day(text: str) -> int:
    if not (found := _TIME_OF_DAY.fullmatch(text.strip())):
        raise InvalidInputError(f"{text!r:.40} is not a time of day; write it as 08:00 or 17:30")
    return int(found[1]) * 3_600 + int(found[2]) * 60
