"""The legs booked in each lane, in packed arrays sorted by entry time, and SD's loops over them.

This is the hot path of every query and booking. `lane_book.pxd` gives its C types.
"""

import math
from array import array
from collections.abc import Iterable, Sequence
from typing import Any

from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import US_PER_S
from airlane_node.scheduling.intervals import Interval, subtract

# Sums of a few such times fit in 64 bits, so compiled code gives Python's answers.
MAX_TIME_US = 2**60
_IS_COMPILED = not __file__.endswith(".py")
# Compiled, a short loop is quicker than copying a slice. In Python it never is.
_MOST_MOVED_SINGLY = 128 if _IS_COMPILED else 0
_MOST_STEPS = 24 if _IS_COMPILED else 0


class LaneBook:
    """Search is by entry time alone, widened by the extreme crossing times seen in the lane.

    That stays right even for records that overtake, as a dishonest authority's might.
    """

    def __init__(self) -> None:
        self.count = 0
        # Each leg's entry and then its exit, with room to spare at the end.
        self.times_us = array("q", bytes(64))
        self.speeds_mps = array("d", bytes(32))
        self.shortest_us = self.longest_us = 0
        # The first and last entries again, so that a search need not fetch the array's ends.
        self.first_us = self.last_us = 0
        self.aim(0)
        # Legs booked on an earlier network may be slower than the lane now allows.
        self.slowest_mps = math.inf

    def __deepcopy__(self, memo: Any) -> "LaneBook":
        other = LaneBook()
        other.add_columns(*self.columns())
        return other

    def columns(self) -> tuple[list[int], list[int], list[float]]:
        times_us = memoryview(self.times_us)[: 2 * self.count].tolist()
        speeds_mps: list[Any] = memoryview(self.speeds_mps)[: self.count].tolist()
        return times_us[::2], times_us[1::2], speeds_mps

    def first_after(self, time_us: int) -> int:
        """The number of legs that enter at or before this time."""
        if not self.count or time_us < self.first_us:
            return 0
        low, high = 0, self.count - 1
        low_us, high_us = self.first_us, self.last_us
        if time_us >= high_us:
            return self.count
        # Traffic is usually even, so a guess in proportion reads less memory than halving does.
        guesses = 6
        while high - low > 1:
            at = (low + high) // 2
            if guesses:
                guesses -= 1
                share = float(time_us - low_us) / float(high_us - low_us)
                at = min(low + 1 + int(share * (high - low - 1)), high - 1)
            entry_us = self.times_us[2 * at]
            if entry_us <= time_us:
                low, low_us = at, entry_us
            else:
                high, high_us = at, entry_us
        return high

    def first_after_near(self, time_us: int, at: int) -> int:
        """The same as `first_after`, and quicker if the answer is near `at`."""
        at = min(at, self.count)
        for _ in range(_MOST_STEPS):
            if at < self.count and self.times_us[2 * at] <= time_us:
                at += 1
            elif at and self.times_us[2 * at - 2] > time_us:
                at -= 1
            else:
                return at
        return self.first_after(time_us)

    def aim(self, time_us: int) -> None:
        self._aimed_at, self._aimed_us, self._read_us = 0, time_us, self.first_us

    def fetch_nearer(self) -> None:
        """Read memory that a search will need. Done for many lanes in a row, the waits overlap."""
        if self.count and self.first_us <= self._aimed_us < self.last_us:
            share = float(self._aimed_us - self._read_us) / float(self.last_us - self.first_us)
            at = min(max(self._aimed_at + int(share * self.count), 0), self.count - 1)
            self._aimed_at, self._read_us = at, self.times_us[2 * at]

    def add(self, entry_us: int, exit_us: int, speed_mps: float) -> None:
        if not (-MAX_TIME_US < entry_us < MAX_TIME_US and -MAX_TIME_US < exit_us < MAX_TIME_US):
            raise VerificationError("a record's time is thousands of years away")
        count, at = self.count, self.first_after(entry_us)
        if count == len(self.speeds_mps):
            self.resize(count + count // 4 + 4)
        if count - at > _MOST_MOVED_SINGLY:
            self.times_us[2 * at + 2 : 2 * count + 2] = self.times_us[2 * at : 2 * count]
            self.speeds_mps[at + 1 : count + 1] = self.speeds_mps[at:count]
        else:
            for to in range(count, at, -1):
                self.times_us[2 * to] = self.times_us[2 * to - 2]
                self.times_us[2 * to + 1] = self.times_us[2 * to - 1]
                self.speeds_mps[to] = self.speeds_mps[to - 1]
        self.times_us[2 * at] = entry_us
        self.times_us[2 * at + 1] = exit_us
        self.speeds_mps[at] = speed_mps
        self.count = count + 1
        if at == 0:
            self.first_us = entry_us
        if at == count:
            self.last_us = entry_us
        crossing_us = exit_us - entry_us
        if crossing_us > self.longest_us or not count:
            self.longest_us = crossing_us
        if crossing_us < self.shortest_us or not count:
            self.shortest_us = crossing_us
        if speed_mps < self.slowest_mps:
            self.slowest_mps = speed_mps

    def add_columns(
        self, entries_us: list[int], exits_us: list[int], speeds_mps: list[float]
    ) -> None:
        self.resize(self.count + len(entries_us) + 1)
        for at in range(min(len(entries_us), len(exits_us), len(speeds_mps))):
            self.add(entries_us[at], exits_us[at], speeds_mps[at])

    def resize(self, room: int) -> None:
        times_us, speeds_mps = array("q", bytes(16 * room)), array("d", bytes(8 * room))
        times_us[: 2 * self.count] = self.times_us[: 2 * self.count]
        speeds_mps[: self.count] = self.speeds_mps[: self.count]
        self.times_us = times_us
        self.speeds_mps = speeds_mps

    def find(self, entry_us: int, exit_us: int, speed_mps: float) -> int | None:
        for at in range(self.first_after(entry_us) - 1, -1, -1):
            if self.times_us[2 * at] != entry_us:
                break
            if self.times_us[2 * at + 1] == exit_us and self.speeds_mps[at] == speed_mps:
                return at
        return None

    def delete(self, first: int, stop: int) -> None:
        count, left = self.count, self.count - (stop - first)
        if stop < count:
            self.times_us[2 * first : 2 * left] = self.times_us[2 * stop : 2 * count]
            self.speeds_mps[first:left] = self.speeds_mps[stop:count]
        self.count = left
        if left:
            self.first_us, self.last_us = self.times_us[0], self.times_us[2 * left - 2]

    def overlapping(self, start_us: int, end_us: int) -> list[tuple[int, int, float]]:
        """The legs that are in the lane at some instant from `start_us` to `end_us`."""
        found = []
        for at in range(self.first_after(start_us - self.longest_us - 1), self.first_after(end_us)):
            if self.times_us[2 * at + 1] >= start_us:
                found.append(
                    (self.times_us[2 * at], self.times_us[2 * at + 1], self.speeds_mps[at])
                )
        return found

    def forbidden(
        self,
        free: list[Interval],
        enter_us: int,
        leave_us: int,
        own_us: int,
        headway_m: float,
        blur_us: int,
    ) -> list[Interval]:
        """The open intervals of launch times, near the sorted `free` ones, that these legs forbid.

        The new flight enters and leaves so long after its launch, and needs a headway of `own_us`.
        """
        widest_us = pair_us = own_us
        if headway_m:
            widest_us = headway_us(own_us, headway_m, self.slowest_mps)
        slower_us = max(self.longest_us - (leave_us - enter_us), 0)
        faster_us = max(leave_us - enter_us - self.shortest_us, 0)
        behind_us = enter_us - widest_us - blur_us - slower_us
        ahead_us = enter_us + widest_us + faster_us
        found, at = [], 0
        for start_us, end_us in free:
            if at == self.count:
                break
            if (self.times_us[2 * at] if at else self.first_us) <= start_us + behind_us:
                at = self.first_after_near(start_us + behind_us, at or self._aimed_at)
            while at < self.count and self.times_us[2 * at] < end_us + ahead_us:
                low, high = self.times_us[2 * at] - enter_us, self.times_us[2 * at + 1] - leave_us
                if headway_m:
                    pair_us = headway_us(own_us, headway_m, self.speeds_mps[at])
                found.append((min(low, high) - pair_us, max(low, high) + pair_us + blur_us))
                at += 1
        return found

    def is_far_from(self, entry_us: int, exit_us: int, apart_us: int) -> bool:
        """Whether every leg is this far ahead of such a one at both ends, or this far behind."""
        reach_us = apart_us + max(self.longest_us, exit_us - entry_us) - min(self.shortest_us, 0)
        for at in range(self.first_after(min(entry_us, exit_us) - reach_us), self.count):
            first_us = self.times_us[2 * at] - entry_us
            last_us = self.times_us[2 * at + 1] - exit_us
            if first_us >= reach_us:
                break
            if min(first_us, last_us) < apart_us and max(first_us, last_us) > -apart_us:
                return False
        return True

    def queue_around(self, time_us: int, apart_us: int, least_us: int, most_us: int) -> Interval:
        """The nearest times, before and after, that are `apart_us` from every entry.

        Each search stops as soon as it has passed its limit.
        """
        before_us = after_us = time_us
        for at in range(self.first_after(time_us - apart_us), self.count):
            if self.times_us[2 * at] - apart_us >= after_us or after_us > most_us:
                break
            after_us = self.times_us[2 * at] + apart_us
        for at in range(self.first_after(time_us + apart_us - 1) - 1, -1, -1):
            if self.times_us[2 * at] + apart_us <= before_us or before_us < least_us:
                break
            before_us = self.times_us[2 * at] - apart_us
        return before_us, after_us

    def forget_before(self, time_us: int) -> None:
        """Drop the legs that left the lane before `time_us`."""
        surely_gone = self.first_after(time_us - self.longest_us - 1)
        for at in range(self.first_after(time_us - 1) - 1, surely_gone - 1, -1):
            if self.times_us[2 * at + 1] < time_us:
                self.delete(at, at + 1)
        self.delete(0, surely_gone)
        if 2 * self.count + 8 < len(self.speeds_mps):
            self.resize(self.count + 4)


def headway_us(by_time_us: int, headway_m: float, speed_mps: float) -> int:
    return max(by_time_us, math.ceil(headway_m / speed_mps * US_PER_S))


def book_of(books: dict[str, LaneBook], lane: str) -> LaneBook:
    book = books.get(lane)
    if book is None:
        book = books[lane] = LaneBook()
    return book


def add_legs(books: dict[str, LaneBook], legs: Iterable[tuple[str, int, int, float]]) -> None:
    for lane, entry_us, exit_us, speed_mps in legs:
        book_of(books, lane).add(entry_us, exit_us, speed_mps)


def add_while_far(
    books: dict[str, LaneBook], legs: Iterable[tuple[str, int, int, float]], apart: dict[str, int]
) -> tuple[str, int, int, float] | None:
    """Stop at, and return, a leg that is near another or whose lane has no time in `apart`."""
    for lane, entry_us, exit_us, speed_mps in legs:
        book, apart_us = book_of(books, lane), apart.get(lane, -1)
        is_sane = -MAX_TIME_US < entry_us <= exit_us < MAX_TIME_US
        if apart_us < 0 or not is_sane or not book.is_far_from(entry_us, exit_us, apart_us):
            return lane, entry_us, exit_us, speed_mps
        book.add(entry_us, exit_us, speed_mps)
    return None


def left_free(
    books: dict[str, LaneBook],
    plan: tuple[Sequence[str], Sequence[int], Sequence[float]],
    free: list[Interval],
    headways_us: dict[str, int],
    rules_us: int,
    headway_m: float,
    blur_us: int,
) -> list[Interval]:
    """What the legs in a plan's lanes leave of these launch times."""
    lanes, offsets_us, speeds_mps = plan
    along = list(map(books.get, lanes))
    if _IS_COMPILED:
        start_us = free[0][0]
        for at in range(len(along)):
            book, enter_us = along[at], offsets_us[at]
            if book is not None:
                book.aim(start_us + enter_us)
        for _ in range(3):
            for book in along:
                if book is not None:
                    book.fetch_nearer()
    for at in range(len(lanes)):
        book = along[at]
        if book is None:
            continue
        own_us = headways_us.get(lanes[at], rules_us)
        if headway_m:
            own_us = headway_us(own_us, headway_m, speeds_mps[at])
        found = book.forbidden(free, offsets_us[at], offsets_us[at + 1], own_us, headway_m, blur_us)
        if found:
            free = subtract(free, found)
            if not free:
                break
    return free
