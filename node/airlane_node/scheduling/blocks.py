"""Closed airspace, and when it holds each leg of a route."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from airlane_core.model.legs import Connector
from airlane_node.airspace.areas import Volume, enters, lanes_in_volumes, shadows_of
from airlane_node.airspace.deviation import risk_radius_m
from airlane_node.airspace.geometry import Floats, closest_points
from airlane_node.airspace.network import Network
from airlane_node.scheduling.boxes import Boxes
from airlane_node.scheduling.intervals import Interval
from airlane_node.scheduling.movements import Movement, Movements

_MOST_REMEMBERED = 20_000


class Block(NamedTuple):
    """Ways that no new flight may be in from `start_us` to `end_us`."""

    id: str
    lanes: tuple[str, ...]
    start_us: int
    end_us: int
    # If given, the part of that period in which each lane is blocked.
    lane_periods: tuple[Interval, ...] = ()
    # These two matter only on a city network, or for a block of another edition.
    volumes: tuple[Volume, ...] = ()
    is_at_risk: bool = False
    movements: tuple[Movement, ...] = ()
    # Only for a block of another edition, whose ways are all connectors: how far to keep from them.
    spacing_m: float = 0.0
    # Likewise, how early or late its movements may be.
    tolerance_s: float = 0.0

    def seen_from(self, network: Network, home: Network) -> "Block":
        """For another edition's network than the one whose lanes it names."""
        named = {way: period for way, period in self.by_lane().items() if home.has(way)}
        spacing_m = home.rules.spacing_from_m(network.rules)
        more_m = spacing_m - home.rules.spacing_m
        movements = tuple(it._replace(clearance_m=it.clearance_m + more_m) for it in self.movements)
        are_shared = all(network.has(way) and network.ends(way) == home.ends(way) for way in named)
        if are_shared and not (self.is_at_risk or self.volumes):  # it closes the same lanes there
            ways, spacing_m = named, 0.0
        else:
            inside = {way for some in lanes_in_volumes(home, self.volumes, named) for way in some}
            ways = {Connector(*home.ends(way)): named[way] for way in named if way not in inside}
        return self._replace(
            lanes=tuple(ways),
            lane_periods=tuple(ways.values()),
            movements=movements,
            spacing_m=spacing_m,
            tolerance_s=home.rules.tolerance_s,
        )

    def by_lane(self) -> dict[str, Interval]:
        if len(self.lane_periods) == len(self.lanes):
            return dict(zip(self.lanes, self.lane_periods, strict=True))
        return dict.fromkeys(self.lanes, (self.start_us, self.end_us))


class ClosedSpace:
    """A block holds the ways that it names. On a city network it is a volume as well.

    There a closure also holds the connectors near its areas and its lanes. A block at risk holds
    every leg near its own, and a hover in it stands for the air that its aircraft can soon reach.
    So does any block of another edition. On any network, its `movements` are kept clear of as well.
    """

    def __init__(self, network: Network, block: Block) -> None:
        self._network, self.block, self._ways = network, block, block.by_lane()
        self.holds_ways = bool(self._ways or block.volumes)
        self._is_foreign = bool(block.spacing_m)
        self._is_volume = self._is_foreign or bool(network.chart)
        self._known: dict[str, Interval | None] = {}

    @cached_property
    def named(self) -> dict[str, Interval]:
        """The ways that it names or, for a block of another edition, the lanes that it holds."""
        return self.periods(list(self._network.lanes)) if self._is_foreign else self._ways

    @cached_property
    def movements(self) -> Movements:
        tolerance_s = max(self._network.rules.tolerance_s, self.block.tolerance_s)
        return Movements(self.block.movements, tolerance_s)

    @cached_property
    def boxes(self) -> Boxes:
        """It holds no leg that is outside them all."""
        ways, ends, reaches_m = self._parts
        times_us = np.array([self._ways[way] for way in ways], float).reshape(-1, 2)
        lows, highs = ends.min(axis=1) - reaches_m[:, None], ends.max(axis=1) + reaches_m[:, None]
        boxes = np.hstack([times_us[:, :1], lows, times_us[:, 1:], highs]).tolist()
        if self.block.volumes:
            (low, high), period = self._bounds_m, self.block[2:4]
            boxes.append([period[0], *low, -np.inf, period[1], *high, np.inf])
        return Boxes(boxes + self.movements.boxes())

    def periods(self, ways: Sequence[str]) -> dict[str, Interval]:
        """When it holds each of these ways, for those that it does."""
        if not (self._is_volume and self.holds_ways):
            return {way: self._ways[way] for way in ways if way in self._ways}
        if len(self._known) > _MOST_REMEMBERED:
            self._known = {}
        if new := [way for way in ways if way not in self._known]:
            self._work_out(new)
        return {way: period for way in ways if (period := self._known[way])}

    def _work_out(self, ways: list[str]) -> None:
        network, block = self._network, self.block
        self._known |= {way: self._ways.get(way) for way in ways}
        holds_lanes = block.is_at_risk or self._is_foreign
        ways = [it for it in ways if (holds_lanes and network.has(it)) or isinstance(it, Connector)]
        if not ways:
            return
        ends = np.array(list(map(network.ends, ways)), float)
        low, high = self._bounds_m
        is_near = ((ends[:, :, :2].max(axis=1) >= low) & (ends[:, :, :2].min(axis=1) <= high)).all(
            axis=1
        )
        if not is_near.any():
            return
        ways, ends = [way for way, it in zip(ways, is_near, strict=True) if it], ends[is_near]
        for way, period in (*self._in_volumes(ways), *self._near_ways(ways, ends)):
            start_us, end_us = self._known[way] or period
            self._known[way] = min(start_us, period[0]), max(end_us, period[1])

    @cached_property
    def _parts(self) -> tuple[list[str], Floats, Floats]:
        """The ways that are kept clear of, their ends, and by how much."""
        network, block = self._network, self.block
        ways = [way for way in self._ways if network.has(way)]
        if block.volumes and not self._is_foreign:  # they stand for the lanes that are in them
            inside = {it for some in lanes_in_volumes(network, block.volumes, ways) for it in some}
            ways = [way for way in ways if way not in inside]
        ends = np.array(list(map(network.ends, ways)), float).reshape(-1, 2, 3)
        is_hover = (ends[:, 0] == ends[:, 1]).all(axis=1)
        around_m = risk_radius_m(network.rules, network.top_speed_mps)
        reaches_m = np.where(is_hover, around_m, network.rules.spacing_m)
        return ways, ends, np.maximum(reaches_m, block.spacing_m)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree([it.shape for it in self.block.volumes])

    @cached_property
    def _bounds_m(self) -> tuple[Floats, Floats]:
        _, ends, reaches_m = self._parts
        boxes = shapely.bounds(self._tree.geometries).reshape(-1, 2)
        corners = np.vstack([ends[:, :, :2].reshape(-1, 2), boxes])
        reach_m = reaches_m.max(initial=self._network.rules.spacing_m)
        return corners.min(axis=0, initial=np.inf) - reach_m, corners.max(
            axis=0, initial=-np.inf
        ) + reach_m

    def _in_volumes(self, ways: list[str]) -> Iterable[tuple[str, Interval]]:
        network, block = self._network, self.block
        if block.volumes:
            near = self._tree.query(shadows_of(network, ways), "dwithin", network.rules.spacing_m)
            for way, volume in near.T.tolist():
                if enters(network, ways[way], it := block.volumes[volume]):
                    yield ways[way], it.period_us or (block.start_us, block.end_us)

    def _near_ways(self, ways: list[str], ends: Floats) -> Iterable[tuple[str, Interval]]:
        parts, part_ends, reaches_m = self._parts
        low = part_ends.min(axis=1) - reaches_m[:, None]
        high = part_ends.max(axis=1) + reaches_m[:, None]
        may_meet = (ends.max(axis=1)[:, None] >= low) & (ends.min(axis=1)[:, None] <= high)
        way, part = np.nonzero(may_meet.all(axis=2))
        if len(way):
            here, there = closest_points(
                ends[way, 0], ends[way, 1], part_ends[part, 0], part_ends[part, 1]
            )
            is_near = np.linalg.norm(here - there, axis=1) < reaches_m[part]
            for one, other in zip(way[is_near].tolist(), part[is_near].tolist(), strict=True):
                yield ways[one], self._ways[parts[other]]
