"""Strategic deconfliction (SD): every safe launch time for a plan, from anonymous legs alone.

A leg that enters at t1 and leaves at t2 forbids a flight that needs ts to cross the lane from
entering in the open interval (min(t1, t2 - ts) - h, max(t1, t2 - ts) + h), for a headway h.
On a city network, every leg must also keep `pair_rule` with every other. On the older
networks, a delivery's stay holds its site's pads by a further record in each of their two lanes.
Flights of another edition share no lanes with these, so `pair_rule` alone keeps the two apart.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from operator import itemgetter
from typing import Literal, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from airlane_core.model.legs import US_PER_S, Connector, Leg, Window, sorties_of
from airlane_node.airspace.network import Lane, Network
from airlane_node.scheduling import lane_book
from airlane_node.scheduling.blocks import Block, ClosedSpace
from airlane_node.scheduling.intervals import Interval, subtract
from airlane_node.scheduling.lane_book import LaneBook
from airlane_node.scheduling.movements import forbidden_by, pieces_of
from airlane_node.scheduling.plan import LegRow, Plan
from airlane_node.scheduling.sky import Sky

ALL_TIME_US = (-(2**62), 2**62)
_Row = TypeVar("_Row", bound=LegRow)
_SPEED = itemgetter(3)


class Obstacle(NamedTuple):
    """What forbids the launch times strictly between `after_us` and `before_us`."""

    kind: Literal["lane", "junction", "closure"]
    lane: str
    after_us: int
    before_us: int


_Forbidden = tuple[Literal["lane", "junction", "closure"], str, list[Interval]]


def _at_least_us(duration_s: float) -> int:
    """Round up, as the proof counts on the whole duration, but not for floating-point noise."""
    return math.ceil(duration_s * US_PER_S * (1 - 1e-14))


_known_headways_us: WeakKeyDictionary[Network, dict[str, int]] = WeakKeyDictionary()


def _own_headways_us(network: Network) -> dict[str, int]:
    if network not in _known_headways_us:
        _known_headways_us[network] = {
            lane.id: _at_least_us(lane.headway_s)
            for lane in network.lanes.values()
            if lane.headway_s is not None
        }
    return _known_headways_us[network]


class Schedule:
    """The booked legs and closed periods of one network."""

    def __init__(self, network: Network, *, blur_us: int = 0, lanes_only: bool = False) -> None:
        """`blur_us` is how much later than its record a leg may truly be.

        A copy of the log is `lanes_only`: it has no connectors, so it has no use for the pair rule.
        """
        self._books: dict[str, LaneBook] = {}
        self._has_pair_rule = bool(network.chart) and not lanes_only
        self._sky = Sky(network) if self._has_pair_rule else None
        self.keep_clear_of(())
        self._closed: dict[str, dict[str, Interval]] = {}
        self.blocks: dict[str, Block] = {}
        self.blur_us = blur_us
        self.use_network(network)

    def use_network(self, network: Network) -> None:
        if not self._has_pair_rule:
            self._sky = None  # its stands depend on the sites and the headways
        self.network = network
        self.spaces = {name: ClosedSpace(network, block) for name, block in self.blocks.items()}
        if self._sky:
            self._sky.use_network(network)
        self._rules_us = _at_least_us(network.rules.headway_s)
        self._headways_us = _own_headways_us(network.published)
        self._widest_us: int | None = None
        self._headway_m = network.rules.headway_m
        self._tolerance_us = _at_least_us(network.rules.tolerance_s)

    def keep_clear_of(self, neighbours: "Sequence[Schedule]") -> None:
        """The schedules of the other editions."""
        self.neighbours = self.minded = neighbours
        if not (neighbours or self._has_pair_rule):
            self._sky = None

    def _index(self) -> Sky:
        """Over lanes alone, it is made only once a neighbour asks."""
        if self._sky is None:
            self._sky = Sky(self.network)
            self._sky.add(self._with_stands(self.all_legs()))
        return self._sky

    def _with_stands(self, records: Iterable[LegRow]) -> Iterable[LegRow]:
        """Over lanes, a record in a pad's lane may stand for a whole stay, less a headway."""
        network = self.network
        if network.chart:
            return records
        rows = list(records)
        slack_us = self.widest_headway_us + _at_least_us(network.rules.pad_dwell_s)
        for name, entry_us, exit_us, _ in rows[:]:
            lane, (first_us, last_us) = network.lanes.get(name), sorted((entry_us, exit_us))
            for pad in (lane.start, lane.end) if lane else ():
                if pad in network.launch_junctions or pad in network.land_junctions:
                    point = network.junctions[pad].point
                    rows.append(
                        (Connector(point, point), first_us - slack_us, last_us + slack_us, 0)
                    )
        return rows

    def __len__(self) -> int:
        return sum(book.count for book in self._books.values())

    def __contains__(self, leg: Leg) -> bool:
        if isinstance(leg[0], Connector):
            return self._has_pair_rule and self._index().has(*leg)
        book = self._books.get(leg[0])
        return book is not None and book.find(*leg[1:]) is not None

    def records_for(self, legs: Sequence[_Row]) -> Sequence[_Row | Leg]:
        """What stands in the schedule for these legs. The pads' records come last."""
        if self.network.chart or all(map(_SPEED, legs)):
            return legs
        held = (it for at, leg in enumerate(legs) if not leg[3] for it in self._on_pads(legs, at))
        return [*filter(_SPEED, legs), *held]

    def _on_pads(self, legs: Sequence[LegRow], stay: int) -> Iterator[Leg]:
        """One follows the aircraft down and the other leads it up, each a headway away.

        They last as long as the stay, and nobody overtakes, so no other flight can use either pad.
        Where one pad serves for both, its own headway covers the two ends of the stay.
        """
        _, arrives_us, leaves_us, _ = legs[stay]
        for name, entry_us, exit_us, speed_mps in legs[max(stay - 1, 0) : stay + 2]:
            if lane := self.network.lanes.get(name):
                away_us = self.headway_us(speed_mps, name)
                if exit_us == arrives_us:
                    yield Leg(
                        name, entry_us + away_us, leaves_us - self.guard_us(lane.end), speed_mps
                    )
                elif entry_us == leaves_us:
                    yield Leg(
                        name, arrives_us + self.guard_us(lane.start), exit_us - away_us, speed_mps
                    )

    def guard_us(self, junction: str) -> int:
        """The longest headway that is kept at the junction itself."""
        lanes = self.network.lanes_at(junction)
        return max(self._share_us(junction, lane, lane.min_speed_mps) for lane in lanes)

    def parts_of(self, plan: Plan) -> list[Plan]:
        """A plan as ones that have no stays, each timed from its launch."""
        sorties = [plan.part(it) for it in sorties_of(plan.speeds_mps) if it.start < it.stop]
        held = self.records_for(plan.rows(0))[len(plan.lanes) - len(plan.stays) :]
        pads = [] if self.network.chart else held
        return [*sorties, *(Plan((lane,), (mps,), (a_us, b_us)) for lane, a_us, b_us, mps in pads)]

    def add(self, legs: Iterable[LegRow]) -> None:
        legs = self.records_for(list(legs))
        if self._sky:
            self._sky.add(self._with_stands(legs))
        if self.network.chart:
            legs = [leg for leg in legs if not isinstance(leg[0], Connector)]
        lane_book.add_legs(self._books, legs)

    def add_while_far(self, legs: Iterator[LegRow], apart_us: dict[str, int]) -> LegRow | None:
        """Add legs that keep `apart_us` from all in their lanes; return the first that may not."""
        if self._sky:
            return next(legs, None)  # `add` keeps the index too
        return lane_book.add_while_far(self._books, legs, apart_us)

    def load(
        self, lane: str, entries_us: list[int], exits_us: list[int], speeds_mps: list[float]
    ) -> None:
        """Take a whole lane at once."""
        if entries_us:
            lane_book.book_of(self._books, lane).add_columns(entries_us, exits_us, speeds_mps)
        if self._sky:
            self._sky.add(self._with_stands(zip(repeat(lane), entries_us, exits_us, speeds_mps)))

    def books(self) -> list[tuple[str, LaneBook]]:
        return sorted(self._books.items())

    def remove(self, legs: Iterable[LegRow]) -> None:
        """Legs that are absent, as they are once forgotten, are passed over."""
        legs = self.records_for(list(legs))
        if self._sky:
            self._sky.remove(self._with_stands(legs))
        for lane, entry_us, exit_us, speed_mps in legs:
            book = self._books.get(lane)
            if book is not None and (index := book.find(entry_us, exit_us, speed_mps)) is not None:
                book.delete(index, index + 1)

    def add_block(self, block: Block) -> None:
        self.remove_block(block.id)
        self.blocks[block.id] = block
        self.spaces[block.id] = ClosedSpace(self.network, block)
        for lane, period in block.by_lane().items():
            self._closed.setdefault(lane, {})[block.id] = period

    def remove_block(self, block_id: str) -> None:
        if block := self.blocks.pop(block_id, None):
            del self.spaces[block_id]
            for lane in set(block.lanes):
                del self._closed[lane][block_id]
                if not self._closed[lane]:
                    del self._closed[lane]

    def blocked(self, block_id: str, ways: Sequence[str]) -> dict[str, Interval]:
        """When a block holds each of these ways, for those that it does."""
        return self.spaces[block_id].periods(ways) if block_id in self.spaces else {}

    def forget_before(self, time_us: int) -> None:
        """Drop what ended before `time_us`.

        A leg still binds for a headway after it ends, so stay that far behind the present.
        """
        for lane, book in list(self._books.items()):
            book.forget_before(time_us)
            if not book.count:
                del self._books[lane]
        if self._sky:
            self._sky.forget_before(time_us)
        for block in [block for block in self.blocks.values() if block.end_us < time_us]:
            self.remove_block(block.id)

    def legs_in(self, lane: str, start_us: int, end_us: int) -> list[Leg]:
        """The legs in a lane at some instant of the period, by entry time."""
        book = self._books.get(lane)
        start_us, end_us = (
            min(max(it, ALL_TIME_US[0]), ALL_TIME_US[1]) for it in (start_us, end_us)
        )
        return [Leg(lane, *row) for row in book.overlapping(start_us, end_us)] if book else []

    def all_legs(self) -> Iterator[Leg]:
        for lane in sorted(self._books):
            yield from self.legs_in(lane, *ALL_TIME_US)

    def headway_us(self, speed_mps: float, lane: str = "") -> int:
        """One aircraft's share of a pair's headway, in a lane or else at a crossing.

        The pair keeps the larger of the two.
        """
        by_time_us = self._headways_us.get(lane, self._rules_us)
        return lane_book.headway_us(by_time_us, self._headway_m, speed_mps or math.inf)

    def headways_us(self, plan: Plan) -> list[int]:
        return list(map(self.headway_us, plan.speeds_mps, plan.lanes))

    @property
    def widest_headway_us(self) -> int:
        """No leg binds for longer than this before it enters or after it leaves."""
        if self._widest_us is None:
            slowest_mps = min(lane.min_speed_mps for lane in self.network.lanes.values())
            self._widest_us = max([self.headway_us(slowest_mps), *self._headways_us.values()])
            if (
                self.network.chart
            ):  # one aircraft's stand after landing, and another's before launch
                on_pad_us = 2 * (_at_least_us(self.network.rules.pad_dwell_s) + self._tolerance_us)
                self._widest_us = max(self._widest_us, on_pad_us + 2)
        return self._widest_us

    def windows(
        self, plan: Plan, start_us: int, end_us: int, ignored_blocks: Collection[str] = ()
    ) -> list[Window]:
        """Every safe launch time from `start_us` to `end_us`."""
        if start_us > end_us:
            return []
        free = [(start_us, end_us)]
        for part in self._checked_as(plan):
            free = free and self._left_free(part, free, ignored_blocks)
        return list(map(Window._make, free))

    def _checked_as(self, plan: Plan) -> list[Plan]:
        return [plan] if self.network.chart or 0 not in plan.speeds_mps else self.parts_of(plan)

    def _left_free(
        self, plan: Plan, free: list[Interval], ignored_blocks: Collection[str]
    ) -> list[Interval]:
        columns = plan.lanes, plan.offsets_us, plan.speeds_mps
        free = lane_book.left_free(
            self._books,
            columns,
            free,
            self._headways_us,
            self._rules_us,
            self._headway_m,
            self.blur_us,
        )
        if free and self._has_pair_rule:
            free = self._index().left_free(columns, free)
        if free and self.neighbours:
            free = self.left_by_neighbours(plan, free)
        if free and (self.blocks or self.network.guarded_junctions):
            others = self._beyond_lanes(plan, free, ignored_blocks)
            free = subtract(free, [it for _, _, forbidden in others for it in forbidden])
        return free

    def left_by_neighbours(self, plan: Plan, free: list[Interval]) -> list[Interval]:
        """What the other editions' flights leave of these launch times."""
        rules, pieces = self.network.rules, None
        for other in self.minded:
            if free and (other._books or other._has_pair_rule):
                pieces = pieces or pieces_of(self.network, self._with_stands(plan.rows(0)))
                theirs = other.network.rules
                tolerance_s = max(rules.tolerance_s, theirs.tolerance_s)
                free = other._index().left_free_for(
                    pieces, free, rules.spacing_from_m(theirs), tolerance_s
                )
        return free

    def launch_queue(self, plan: Plan, launch_us: int, window: Window) -> Interval:
        """An open interval round a launch time, maybe empty, that the first lane alone forbids.

        It only tells a search where not to look; `windows` decides what is safe.
        """
        book = self._books.get(plan.lanes[0])
        if book is None or plan.offsets_us[0]:
            return launch_us, launch_us
        headway_us = self._headways_us.get(plan.lanes[0], self._rules_us)
        return book.queue_around(launch_us, headway_us, *window)

    def obstacles(self, plan: Plan, launch_us: int) -> list[Obstacle]:
        """Everything that forbids this launch time, in the order of the route."""
        return [it for part in self._checked_as(plan) for it in self._obstacles(part, launch_us)]

    def _obstacles(self, plan: Plan, launch_us: int) -> list[Obstacle]:
        free, offsets_us, found = [(launch_us, launch_us)], plan.offsets_us, list[_Forbidden]()
        for at, (lane, own_us) in enumerate(zip(plan.lanes, self.headways_us(plan), strict=True)):
            if book := self._books.get(lane):
                terms = offsets_us[at], offsets_us[at + 1], own_us, self._headway_m, self.blur_us
                found.append(("lane", lane, book.forbidden(free, *terms)))
        return [
            Obstacle(kind, lane, low, high)
            for kind, lane, forbidden in (*found, *self._beyond_lanes(plan, free))
            for low, high in dict.fromkeys(forbidden)
            if low < launch_us < high
        ]

    def _beyond_lanes(
        self, plan: Plan, free: list[Interval], ignored_blocks: Collection[str] = ()
    ) -> Iterator[_Forbidden]:
        """The launch times near `free` that junctions and blocks forbid."""
        closed, offsets_us = self._closed, plan.offsets_us
        if self.network.guarded_junctions:
            yield from self._at_junctions(plan, free)
        moving = (it for name, it in self.spaces.items() if name not in ignored_blocks)
        if forbidden := self.near_movements(plan, free[0][0], free[-1][1], moving):
            yield "closure", "", forbidden
        if self.network.chart or self.neighbours:
            closed = self._closed_near(plan, free, ignored_blocks)
        if closed:
            margin_us = self._tolerance_us
            for lane, enter_us, leave_us in zip(
                plan.lanes, offsets_us, offsets_us[1:], strict=False
            ):
                if blocks := closed.get(lane):
                    early_us, late_us = leave_us + margin_us, enter_us - margin_us
                    periods = (it for name, it in blocks.items() if name not in ignored_blocks)
                    yield "closure", lane, [(a - early_us, b - late_us) for a, b in periods]

    def near_movements(
        self,
        plan: Plan,
        first_us: int,
        last_us: int,
        spaces: Iterable[ClosedSpace],
        share: float = 1.0,
    ) -> list[Interval]:
        """The launch times that come within a share of the clearance of these blocks' movements."""
        since_us = first_us - self.widest_headway_us
        until_us = last_us + plan.duration_us + self.widest_headway_us
        near = [
            it.movements
            for it in spaces
            if it.block.movements and it.block.start_us <= until_us and it.block.end_us >= since_us
        ]
        if not near:
            return []
        pieces = pieces_of(self.network, plan.rows(0))
        return forbidden_by(near, pieces, (first_us, last_us), share)

    def _closed_near(
        self, plan: Plan, free: list[Interval], ignored_blocks: Collection[str]
    ) -> dict[str, dict[str, Interval]]:
        """Where blocks are volumes: for each of a plan's ways, the blocks that hold it and when."""
        since_us = free[0][0] - self._tolerance_us
        until_us = free[-1][1] + plan.duration_us + self._tolerance_us
        closed: dict[str, dict[str, Interval]] = {}
        for name, space in self.spaces.items():
            is_then = space.block.start_us <= until_us and space.block.end_us >= since_us
            if is_then and space.holds_ways and name not in ignored_blocks:
                for way, period in space.periods(plan.lanes).items():
                    closed.setdefault(way, {})[name] = period
        return closed

    def _at_junctions(self, plan: Plan, free: list[Interval]) -> Iterator[_Forbidden]:
        """Where the lanes' own headways are not enough, keep one at the junction itself."""
        network = self.network
        lanes = [network.lanes[name] for name in plan.lanes]
        junctions = [lanes[0].start, *(lane.end for lane in lanes)]
        for step, (junction, offset_us) in enumerate(zip(junctions, plan.offsets_us, strict=True)):
            if junction not in network.guarded_junctions:
                continue
            share_us = partial(self._share_us, junction)
            beside = slice(max(step - 1, 0), step + 1)
            own_us = max(map(share_us, lanes[beside], plan.speeds_mps[beside]))
            for other in network.lanes_at(junction):
                if (book := self._books.get(other.id)) is None:
                    continue
                reach_us = max(own_us, share_us(other, book.slowest_mps)) + self.blur_us
                period = free[0][0] + offset_us - reach_us, free[-1][1] + offset_us + reach_us
                found = []
                for leg in self.legs_in(other.id, *period):
                    clash_us = (leg.exit_us if other.end == junction else leg.entry_us) - offset_us
                    if pair_us := max(own_us, share_us(other, leg.speed_mps)):
                        found.append((clash_us - pair_us, clash_us + pair_us + self.blur_us))
                if found:
                    yield "junction", other.id, found

    def _share_us(self, junction: str, lane: Lane, speed_mps: float) -> int:
        at_crossing_us = self.headway_us(speed_mps) if junction in self.network.crossings else 0
        guarded_us = self._headways_us.get(lane.id, self._rules_us) if lane.guarded else 0
        return max(at_crossing_us, guarded_us)
