"""The legs booked in one lane, in packed arrays sorted by entry time."""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from operator import sub

from airlane_node.scheduling.intervals import Interval


class LaneBook:
    """Search is by entry time alone, widened by the extreme crossing times seen in the lane.

    That stays right even for records that overtake, as a dishonest authority's might.
    """

    __slots__ = ("entries_us", "exits_us", "longest_us", "shortest_us", "slowest_mps", "speeds_mps")

    def __init__(self, crossing_us: int) -> None:
        self.entries_us = array("q")
        self.exits_us = array("q")
        self.speeds_mps = array("d")
        self.shortest_us = self.longest_us = crossing_us
        # Legs booked on an earlier network may be slower than the lane now allows.
        self.slowest_mps = math.inf

    @classmethod
    def from_columns(
        cls, entries_us: list[int], exits_us: list[int], speeds_mps: list[float]
    ) -> "LaneBook":
        crossings_us = list(map(sub, exits_us, entries_us))
        book = cls(min(crossings_us))
        book.longest_us, book.slowest_mps = max(crossings_us), min(speeds_mps)
        book.entries_us.fromlist(entries_us)
        book.exits_us.fromlist(exits_us)
        book.speeds_mps.fromlist(speeds_mps)
        return book

    def add(self, entry_us: int, exit_us: int, speed_mps: float) -> None:
        index = bisect_right(self.entries_us, entry_us)
        self.entries_us.insert(index, entry_us)
        self.exits_us.insert(index, exit_us)
        self.speeds_mps.insert(index, speed_mps)
        crossing_us = exit_us - entry_us
        if crossing_us > self.longest_us:
            self.longest_us = crossing_us
        elif crossing_us < self.shortest_us:
            self.shortest_us = crossing_us
        if speed_mps < self.slowest_mps:
            self.slowest_mps = speed_mps

    def find(self, entry_us: int, exit_us: int, speed_mps: float) -> int | None:
        entries_us = self.entries_us
        for index in range(bisect_left(entries_us, entry_us), bisect_right(entries_us, entry_us)):
            if self.exits_us[index] == exit_us and self.speeds_mps[index] == speed_mps:
                return index
        return None

    def delete(self, index: int) -> None:
        del self.entries_us[index], self.exits_us[index], self.speeds_mps[index]

    def overlapping(self, start_us: int, end_us: int) -> Iterator[tuple[int, int, float]]:
        """The legs that are in the lane at some instant from `start_us` to `end_us`."""
        first = bisect_left(self.entries_us, start_us - self.longest_us)
        for index in range(first, bisect_right(self.entries_us, end_us)):
            if self.exits_us[index] >= start_us:
                yield self.entries_us[index], self.exits_us[index], self.speeds_mps[index]

    def queue_around(self, time_us: int, headway_us: int, least_us: int, most_us: int) -> Interval:
        """The nearest times, before and after, that are a headway from every entry.

        Each search stops as soon as it has passed its limit.
        """
        entries_us, before_us, after_us = self.entries_us, time_us, time_us
        for index in range(bisect_right(entries_us, time_us - headway_us), len(entries_us)):
            entry_us = entries_us[index]
            if entry_us - headway_us >= after_us or after_us > most_us:
                break
            after_us = entry_us + headway_us
        for index in reversed(range(bisect_left(entries_us, time_us + headway_us))):
            entry_us = entries_us[index]
            if entry_us + headway_us <= before_us or before_us < least_us:
                break
            before_us = entry_us - headway_us
        return before_us, after_us

    def forget_before(self, time_us: int) -> None:
        """Drop the legs that left the lane before `time_us`."""
        surely_gone = bisect_left(self.entries_us, time_us - self.longest_us)
        for index in reversed(range(surely_gone, bisect_left(self.entries_us, time_us))):
            if self.exits_us[index] < time_us:
                self.delete(index)
        del self.entries_us[:surely_gone], self.exits_us[:surely_gone]
        del self.speeds_mps[:surely_gone]
