"""The time of a line of telemetry, from whichever of its log's clocks tells it best."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.positions import AnyPosition
from airlane_core.model.times import to_us
from airlane_core.readers import spreadsheet
from airlane_core.readers.units import TIMES_S, normalised, size_of

_DATE_WORDS = re.compile("utc|unix|epoch|date")
_COUNTER = re.compile("(?:fly|flight|elapsed)?(?:time(?:stamp)?|t)?(?:elapsed|(?:since)?boot)?(.*)")
# The date's second is known well enough once it is within this.
_SETTLED_US = 100_000
_MOST_DRIFT_US = 500_000


def time_us(text: str, heading: str = "") -> int:
    """A number counts from 1970 in seconds, or in ms, µs or ns: its size tells which."""
    if spreadsheet.PLAIN_NUMBER.fullmatch(text) and len(text) < 40:
        count = Decimal(text.replace(",", "."))
        for exponent in (6, 3, 0, -3):
            if 9 <= count.adjusted() + exponent - 6 < 11 and count > 0:
                return to_us(int(count.scaleb(exponent)))
        raise InvalidInputError(f"the time {text} does not count from 1970; give the time in UTC")
    return to_us(spreadsheet.time_in(text, "time", "UTC" if "utc" in normalised(heading) else ""))


def counter_unit_s(heading: str) -> float | None:
    """Of a column that may count from boot or take-off, and names its unit."""
    found = _COUNTER.fullmatch(normalised(heading))
    return size_of(found[1], TIMES_S) if found and found.start(1) else None


class Clock:
    """Dates in whole seconds are too coarse to judge by, so a counter beside them fills them in.

    The first positions are then held, for about a second, until the date ticks over.
    """

    def __init__(self, headings: Sequence[str], columns: Sequence[int]) -> None:
        named = [at for at in columns if _DATE_WORDS.search(normalised(headings[at]))]
        # A long count from boot looks like a date, so one that is called a date goes first.
        self._dates = [
            (at, headings[at]) for at in (*named, *(it for it in columns if it not in named))
        ]
        units_s = ((at, counter_unit_s(it)) for at, it in enumerate(headings) if at not in named)
        self._counter = next(((at, unit_s) for at, unit_s in units_s if unit_s), None)
        self.columns = {*columns, *(self._counter or ())[:1]}
        # What may be added to the counter to give the time, going by the dates so far.
        self._least_us, self._most_us = -math.inf, math.inf
        self._held: list[tuple[int, AnyPosition]] = []

    def date_us(self, cells: Sequence[str]) -> int:
        """From the first column that gives one, or another that gives the same more finely."""
        found, errors = {}, []
        for at, heading in self._dates:
            try:
                if not (text := cells[at] if at < len(cells) else ""):
                    raise InvalidInputError("it needs a time and 3 numbers, and one is missing")
                found[at] = time_us(text, heading)
            except InvalidInputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        first_us = next(iter(found.values()))
        same = {at: it for at, it in found.items() if abs(it - first_us) < US_PER_S}
        best_us = next((it for it in same.values() if it % US_PER_S), first_us)
        if best_us % US_PER_S or (self._counter and self._counter[0] in same):
            self._counter = None
        return best_us

    def timed(self, position: AnyPosition, cells: Sequence[str]) -> list[AnyPosition]:
        """Take in one position, and return those whose exact time is now known."""
        if (count_us := self._count_us(cells)) is None:
            return [*self.rest(), position]
        ready, least_us = [], position.time_us - count_us
        most_us = least_us + US_PER_S
        gap_us = max(least_us - self._most_us, self._least_us - most_us)
        if gap_us > _MOST_DRIFT_US:  # the counter or the date has been set anew
            ready = self.rest()
            self._least_us, self._most_us = -math.inf, math.inf
        is_first = self._most_us == math.inf
        # Where the two drift apart, this keeps to the nearest offset that the date allows.
        self._least_us = min(max(self._least_us, least_us), most_us)
        self._most_us = max(min(self._most_us, most_us), least_us)
        is_waiting = is_first or bool(self._held)
        self._held.append((count_us, position))
        is_vague = self._most_us - self._least_us > _SETTLED_US
        if is_waiting and is_vague and 0 <= count_us - self._held[0][0] < US_PER_S:
            return ready
        return ready + self.rest()

    def rest(self) -> list[AnyPosition]:
        held, self._held = self._held, []
        if not held:
            return []
        # Lines that are whole seconds apart tell nothing, and keep the dates that they give.
        doubt_us = (self._most_us - self._least_us) % US_PER_S if self._counter else 0
        offset_us = round(self._least_us + doubt_us / 2)
        return [it._replace(time_us=count_us + offset_us) for count_us, it in held]

    def _count_us(self, cells: Sequence[str]) -> int | None:
        if self._counter:
            at, unit_s = self._counter
            with suppress(InvalidInputError, IndexError, OverflowError):
                return round(spreadsheet.number_in(cells[at], "time", "") * unit_s * US_PER_S)
        return None
