"""Whether two anonymous records break the headway. It shares no logic with the scheduler."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from sys import intern

from airlane.v1.network_pb2 import Network, Rules
from airlane_core.model.legs import US_PER_S, Leg, is_crossing

# The records in a lane at some instant from one time to another.
LegsIn = Callable[[str, int, int], Iterable[Leg]]


class Referee:
    """Judges records by the rules and, if it has the network, by its lanes and junctions too."""

    def __init__(self, rules: Rules, network: Network | None = None) -> None:
        self._rules = rules
        lanes = network.lanes if network else ()
        # A city has so many ids that one copy of each matters.
        self._ends = {intern(it.id): (intern(it.start), intern(it.end)) for it in lanes}
        self._own_s = {intern(it.id): it.headway_s for it in lanes if it.HasField("headway_s")}
        self._guarded = {lane.id for lane in lanes if lane.guarded}
        self._slowest_mps = min((lane.min_speed_mps for lane in lanes), default=0)
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        self._crossings: set[str] = set()
        if network:
            self._find_neighbours(network)

    def _find_neighbours(self, network: Network) -> None:
        ways_in, ways_out = defaultdict(list), defaultdict(list)
        for lane, (start, end) in self._ends.items():
            ways_out[start].append(lane)
            ways_in[end].append(lane)
        launches = {site.launch for site in network.sites}
        lands = {site.land for site in network.sites}
        for name in ways_in.keys() | ways_out.keys():
            into, out_of = ways_in[name], ways_out[name]
            if is_crossing(len(into), len(out_of), launch=name in launches, land=name in lands):
                self._crossings.add(name)
            if name in self._crossings or not self._guarded.isdisjoint(into + out_of):
                for lane in into + out_of:
                    self._neighbours[lane].update(set(into + out_of) - {lane})

    def _headway_us(self, speed_mps: float, lane: str = "") -> int:
        by_time_s = self._own_s.get(lane, self._rules.headway_s)
        by_distance_s = self._rules.headway_m / speed_mps if speed_mps > 1e-6 else 0.0
        return max(round(by_time_s * US_PER_S), math.ceil(by_distance_s * US_PER_S))

    def plain_headways_us(self) -> dict[str, int]:
        """For each lane in which a record can conflict only by coming within a fixed headway."""
        return {
            lane: self._headway_us(math.inf, lane)
            for lane in self._ends
            if lane not in self._neighbours and not self._rules.headway_m
        }

    def _at_junction_us(self, junction: str, a: Leg, b: Leg) -> int:
        needs_us = [
            self._headway_us(math.inf, it.lane) for it in (a, b) if it.lane in self._guarded
        ]
        if junction in self._crossings:
            needs_us.append(self._headway_us(min(a.speed_mps, b.speed_mps)))
        return max(needs_us, default=0)

    def in_conflict(self, a: Leg, b: Leg) -> bool:
        if a.lane == b.lane:
            needed_us = self._headway_us(min(a.speed_mps, b.speed_mps), a.lane)
            gaps_us = a.entry_us - b.entry_us, a.exit_us - b.exit_us
            if min(gaps_us) < needed_us and max(gaps_us) > -needed_us:
                return True
        # Even in one lane, as its own headway may be shorter than a crossing's.
        for side_a, junction in enumerate(self._ends.get(a.lane, ())):
            for side_b, other in enumerate(self._ends.get(b.lane, ())):
                if junction == other:
                    needed_us = self._at_junction_us(junction, a, b)
                    gap_us = abs(_time_at(a, side_a) - _time_at(b, side_b))
                    # Out of one lane and into the next at one instant is a single aircraft.
                    if gap_us < needed_us and (gap_us > 0 or side_a == side_b):
                        return True
        return False

    def opponent(self, leg: Leg, legs_in: LegsIn) -> Leg | None:
        """A standing record that this new one conflicts with."""
        reach_us = self._headway_us(self._slowest_mps, leg.lane)
        if neighbours := self._neighbours.get(leg.lane, ()):
            reach_us = max(
                reach_us, *(self._headway_us(self._slowest_mps, it) for it in ("", *neighbours))
            )
        for lane in (leg.lane, *neighbours):
            for other in legs_in(lane, leg.entry_us - reach_us, leg.exit_us + reach_us):
                if self.in_conflict(leg, other):
                    return other
        return None


def _time_at(leg: Leg, side: int) -> int:
    return leg.exit_us if side else leg.entry_us
