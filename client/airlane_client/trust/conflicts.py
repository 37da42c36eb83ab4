"""Whether two anonymous records break the headway. It shares no logic with the scheduler."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from airlane.v1.network_pb2 import Network, Rules
from airlane_client.model.legs import US_PER_S, Leg, is_crossing

# The records in a lane at some instant from one time to another.
LegsIn = Callable[[str, int, int], Iterable[Leg]]


def headway_us(rules: Rules, speed_mps: float) -> int:
    by_distance_s = rules.headway_m / speed_mps if speed_mps > 1e-6 else 0.0
    return max(round(rules.headway_s * US_PER_S), math.ceil(by_distance_s * US_PER_S))


class Referee:
    """Judges records by the rules and, if it has the network, at its crossings too."""

    def __init__(self, rules: Rules, network: Network | None = None) -> None:
        self._rules = rules
        lanes = network.lanes if network else ()
        self._ends = {lane.id: (lane.start, lane.end) for lane in lanes}
        self._reach_us = headway_us(rules, min((lane.min_speed_mps for lane in lanes), default=0))
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        self._crossings: set[str] = set()
        if network:
            self._find_crossings(network)

    def _find_crossings(self, network: Network) -> None:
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
                for lane in into + out_of:
                    self._neighbours[lane].update(set(into + out_of) - {lane})

    def in_conflict(self, a: Leg, b: Leg) -> bool:
        needed_us = headway_us(self._rules, min(a.speed_mps, b.speed_mps))
        if a.lane == b.lane:
            gaps_us = a.entry_us - b.entry_us, a.exit_us - b.exit_us
            return min(gaps_us) < needed_us and max(gaps_us) > -needed_us
        for side_a, junction in enumerate(self._ends.get(a.lane, ())):
            for side_b, other in enumerate(self._ends.get(b.lane, ())):
                if junction == other and junction in self._crossings:
                    gap_us = abs(_time_at(a, side_a) - _time_at(b, side_b))
                    # Out of one lane and into the next at one instant is a single aircraft.
                    if gap_us < needed_us and (gap_us > 0 or side_a == side_b):
                        return True
        return False

    def opponent(self, leg: Leg, legs_in: LegsIn) -> Leg | None:
        """A standing record that this new one conflicts with."""
        for lane in (leg.lane, *self._neighbours.get(leg.lane, ())):
            for other in legs_in(lane, leg.entry_us - self._reach_us, leg.exit_us + self._reach_us):
                if self.in_conflict(leg, other):
                    return other
        return None


def _time_at(leg: Leg, side: int) -> int:
    return leg.exit_us if side else leg.entry_us
