"""Strategic deconfliction (SD): every safe launch time for a plan, from anonymous legs alone.

A leg that enters at t1 and leaves at t2 forbids a flight that needs ts to cross the lane from
entering in the open interval (min(t1, t2 - ts) - h, max(t1, t2 - ts) + h), for a headway h.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Literal, NamedTuple

from airlane_client.model.legs import US_PER_S, Leg, Window
from airlane_node.airspace.network import Network
from airlane_node.scheduling.intervals import Interval, subtract
from airlane_node.scheduling.lane_book import LaneBook
from airlane_node.scheduling.plan import Plan

ALL_TIME_US = (-(2**62), 2**62)


class Block(NamedTuple):
    """Lanes that no new flight may be in from `start_us` to `end_us`."""

    id: str
    lanes: tuple[str, ...]
    start_us: int
    end_us: int


class Obstacle(NamedTuple):
    """What forbids the launch times strictly between `after_us` and `before_us`."""

    kind: Literal["lane", "junction", "closure"]
    lane: str
    after_us: int
    before_us: int


def _at_least_us(duration_s: float) -> int:
    """Round up, as the proof counts on the whole duration, but not for floating-point noise."""
    return math.ceil(duration_s * US_PER_S * (1 - 1e-14))


class Schedule:
    """The booked legs and closed periods of one network."""

    def __init__(self, network: Network, *, blur_us: int = 0) -> None:
        """`blur_us` is how much later than its record a leg may truly be."""
        self._books: dict[str, LaneBook] = {}
        self._closed: dict[str, list[Block]] = {}
        self.blocks: dict[str, Block] = {}
        self.blur_us = blur_us
        self.use_network(network)

    def use_network(self, network: Network) -> None:
        self.network = network
        self._headway_us = _at_least_us(network.rules.headway_s)
        self._headway_m = network.rules.headway_m
        self._tolerance_us = _at_least_us(network.rules.tolerance_s)

    def __len__(self) -> int:
        return sum(len(book.entries_us) for book in self._books.values())

    def __contains__(self, leg: Leg) -> bool:
        book = self._books.get(leg[0])
        return book is not None and book.find(*leg[1:]) is not None

    def add(self, legs: Iterable[tuple[str, int, int, float]]) -> None:
        books = self._books
        for lane, entry_us, exit_us, speed_mps in legs:
            book = books.get(lane)
            if book is None:
                book = books[lane] = LaneBook(exit_us - entry_us)
            book.add(entry_us, exit_us, speed_mps)

    def load(
        self, lane: str, entries_us: list[int], exits_us: list[int], speeds_mps: list[float]
    ) -> None:
        """Take a whole lane at once, from columns of equal length."""
        if lane in self._books or entries_us != sorted(entries_us):
            self.add(zip(repeat(lane), entries_us, exits_us, speeds_mps, strict=False))
        elif entries_us:
            self._books[lane] = LaneBook.from_columns(entries_us, exits_us, speeds_mps)

    def books(self) -> list[tuple[str, LaneBook]]:
        return sorted(self._books.items())

    def remove(self, legs: Iterable[tuple[str, int, int, float]]) -> None:
        """Legs that are absent, as they are once forgotten, are passed over."""
        for lane, entry_us, exit_us, speed_mps in legs:
            book = self._books.get(lane)
            if book is not None and (index := book.find(entry_us, exit_us, speed_mps)) is not None:
                book.delete(index)

    def add_block(self, block: Block) -> None:
        self.remove_block(block.id)
        self.blocks[block.id] = block
        for lane in set(block.lanes):
            self._closed.setdefault(lane, []).append(block)

    def remove_block(self, block_id: str) -> None:
        if block := self.blocks.pop(block_id, None):
            for lane in set(block.lanes):
                self._closed[lane].remove(block)
                if not self._closed[lane]:
                    del self._closed[lane]

    def forget_before(self, time_us: int) -> None:
        """Drop what ended before `time_us`.

        A leg still binds for a headway after it ends, so stay that far behind the present.
        """
        for lane, book in list(self._books.items()):
            book.forget_before(time_us)
            if not book.entries_us:
                del self._books[lane]
        for block in [block for block in self.blocks.values() if block.end_us < time_us]:
            self.remove_block(block.id)

    def legs_in(self, lane: str, start_us: int, end_us: int) -> list[Leg]:
        """The legs in a lane at some instant of the period, by entry time."""
        book = self._books.get(lane)
        return [Leg(lane, *row) for row in book.overlapping(start_us, end_us)] if book else []

    def all_legs(self) -> Iterator[Leg]:
        for lane in sorted(self._books):
            yield from self.legs_in(lane, *ALL_TIME_US)

    def headway_us(self, speed_mps: float) -> int:
        """One aircraft's share of a pair's headway; the pair keeps the larger of the two."""
        return max(self._headway_us, math.ceil(self._headway_m / speed_mps * US_PER_S))

    @property
    def widest_headway_us(self) -> int:
        """No leg binds for longer than this before it enters or after it leaves."""
        if not self._headway_m:
            return self._headway_us
        return self.headway_us(min(lane.min_speed_mps for lane in self.network.lanes.values()))

    def windows(self, plan: Plan, start_us: int, end_us: int) -> list[Window]:
        """Every safe launch time from `start_us` to `end_us`."""
        free = [(start_us, end_us)] if start_us <= end_us else []
        for _, _, forbidden in self._forbidden(plan, free):
            free[:] = subtract(free, forbidden)
            if not free:
                break
        return [Window(*interval) for interval in free]

    def launch_queue(self, plan: Plan, launch_us: int, window: Window) -> Interval:
        """An open interval round a launch time, maybe empty, that the first lane alone forbids.

        It only tells a search where not to look; `windows` decides what is safe.
        """
        book = self._books.get(plan.lanes[0])
        if book is None or plan.offsets_us[0]:
            return launch_us, launch_us
        return book.queue_around(launch_us, self._headway_us, *window)

    def obstacles(self, plan: Plan, launch_us: int) -> list[Obstacle]:
        """Everything that forbids this launch time, in the order of the route."""
        return [
            Obstacle(kind, lane, low, high)
            for kind, lane, forbidden in self._forbidden(plan, [(launch_us, launch_us)])
            for low, high in dict.fromkeys(forbidden)
            if low < launch_us < high
        ]

    def _forbidden(
        self, plan: Plan, free: list[Interval]
    ) -> Iterator[tuple[Literal["lane", "junction", "closure"], str, list[Interval]]]:
        """Lane by lane, the forbidden launch intervals near `free`, which the caller may shrink."""
        if not free:
            return
        books, closed, blur_us = self._books, self._closed, self.blur_us
        by_distance = self._headway_m > 0
        own_us = widest_us = pair_us = self._headway_us
        offsets_us = plan.offsets_us
        steps = zip(plan.lanes, offsets_us, offsets_us[1:], plan.speeds_mps, strict=False)
        # This loop is the hot path of every query and booking, so it calls as little as it can.
        for lane, enter_us, leave_us, speed_mps in steps:
            book = books.get(lane)
            if book is None:
                continue
            if by_distance:
                own_us = self.headway_us(speed_mps)
                widest_us = max(own_us, self.headway_us(book.slowest_mps))
            slower_us = book.longest_us - leave_us + enter_us
            faster_us = leave_us - enter_us - book.shortest_us
            behind_us = enter_us - widest_us - blur_us - (slower_us if slower_us > 0 else 0)
            ahead_us = enter_us + widest_us + (faster_us if faster_us > 0 else 0)
            entries_us = book.entries_us
            index, count = 0, len(entries_us)
            found = []
            for start_us, end_us in free:
                index = bisect_right(entries_us, start_us + behind_us, index)
                while index < count and entries_us[index] < end_us + ahead_us:
                    low = entries_us[index] - enter_us
                    high = book.exits_us[index] - leave_us
                    if low > high:
                        low, high = high, low
                    if by_distance:
                        pair_us = max(own_us, self.headway_us(book.speeds_mps[index]))
                    found.append((low - pair_us, high + pair_us + blur_us))
                    index += 1
            if found:
                yield "lane", lane, found
        if self.network.crossings:
            for lane, found in self._at_crossings(plan, free):
                yield "junction", lane, found
        if closed:
            margin_us = self._tolerance_us
            for lane, enter_us, leave_us in zip(
                plan.lanes, offsets_us, offsets_us[1:], strict=False
            ):
                if blocks := closed.get(lane):
                    early_us, late_us = leave_us + margin_us, enter_us - margin_us
                    yield (
                        "closure",
                        lane,
                        [(block.start_us - early_us, block.end_us - late_us) for block in blocks],
                    )

    def _at_crossings(
        self, plan: Plan, free: list[Interval]
    ) -> Iterator[tuple[str, list[Interval]]]:
        """Where flights can meet without sharing a lane, keep the headway at the junction."""
        network = self.network
        lanes = [network.lanes[name] for name in plan.lanes]
        junctions = [lanes[0].start, *(lane.end for lane in lanes)]
        for step, (junction, offset_us) in enumerate(zip(junctions, plan.offsets_us, strict=True)):
            if junction not in network.crossings:
                continue
            own_us = self.headway_us(min(plan.speeds_mps[max(step - 1, 0) : step + 1]))
            for other in network.lanes_at(junction):
                if (book := self._books.get(other.id)) is None:
                    continue
                reach_us = max(own_us, self.headway_us(book.slowest_mps)) + self.blur_us
                period = free[0][0] + offset_us - reach_us, free[-1][1] + offset_us + reach_us
                found = []
                for leg in self.legs_in(other.id, *period):
                    clash_us = (leg.exit_us if other.end == junction else leg.entry_us) - offset_us
                    pair_us = max(own_us, self.headway_us(leg.speed_mps))
                    found.append((clash_us - pair_us, clash_us + pair_us + self.blur_us))
                if found:
                    yield other.id, found
