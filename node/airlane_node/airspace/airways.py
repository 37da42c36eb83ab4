"""A city's airways as a graph: where a flight can join them, change between them and leave them.

Its nodes are lanes, by number. Costs are metres of cruise, and estimate the connectors that
`connectors` will shape.
"""

import math

import numpy as np
import shapely

from airlane_core.model.legs import Point
from airlane_node.airspace.chart import Chart
from airlane_node.airspace.connectors import End, Handling
from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.airspace.lane_search import LaneSearch
from airlane_node.airspace.network import Network

# A metre off the airways costs this many on them, which keeps flights in lanes.
OFF_AIRWAY_COST = 1.3
# Of a turn's length, and of the length that a slope lacks for the aircraft to keep its speed.
_TURN_COST, _STEEP_COST = 0.5, 3.0
_TRANSFER_REACH_M = 1_000.0
_MOST_TRANSFER_TURN_RAD = math.radians(50)
_MOST_GATE_TURN_RAD = math.radians(100)
_LANES_PER_PASS = 2_000


def runs_of(network: Network) -> list[list[str]]:
    """Each airway, as its lanes in order. It ends wherever lanes fork, merge or stop."""
    following = {
        ways_in[0].id: network.lanes_out[junction][0].id
        for junction, ways_in in network.lanes_in.items()
        if len(ways_in) == 1 == len(network.lanes_out.get(junction, ()))
    }
    followers, seen, runs = set(following.values()), set[str](), []
    # What is left after the lanes that follow none is in rings.
    for first in [it for it in network.lanes if it not in followers] + list(network.lanes):
        run, lane = [], first
        while lane and lane not in seen:
            seen.add(lane)
            run.append(lane)
            lane = following.get(lane, "")
        if run:
            runs.append(run)
    return runs


def _off_rad(one_rad: Floats, other_rad: Floats) -> Floats:
    return abs((one_rad - other_rad + math.pi) % math.tau - math.pi)


class Airways:
    def __init__(self, network: Network, chart: Chart) -> None:
        self.network, self._chart = network, chart
        runs = [[it for it in run if it not in network.retiring_lanes] for run in runs_of(network)]
        self.lane_ids = [lane for run in runs for lane in run]
        self.number = {lane: at for at, lane in enumerate(self.lane_ids)}
        self._run = np.repeat(np.arange(len(runs)), list(map(len, runs)))
        self._runs: list[int] = self._run.tolist()
        self._segments = [network.lane_ends[lane] for lane in self.lane_ids]
        self._ends = np.array(self._segments, float).reshape(-1, 2, 3)
        steps = self._ends[:, 1] - self._ends[:, 0]
        self.lengths_m = np.linalg.norm(steps, axis=1)
        self.directions = steps / self.lengths_m[:, None]
        self.limits_mps = np.array(network.speed_ranges_mps(self.lane_ids)).reshape(-1, 2)
        self._headings_rad = np.arctan2(steps[:, 1], steps[:, 0])
        self._starts = shapely.STRtree(np.asarray(shapely.points(self._ends[:, 0, :2])))
        self._longest_m = float(self.lengths_m.max(initial=0))
        self._transfers = self._possible_transfers()

    def start_of(self, lane: int) -> End:
        return End(self._segments[lane][0], float(self._headings_rad[lane]))

    def end_of(self, lane: int) -> End:
        return End(self._segments[lane][1], float(self._headings_rad[lane]))

    def _possible_transfers(self) -> tuple[Indexes, Indexes, Floats, Floats]:
        """Pairs of lanes on two airways, the distance from one to the other, and the turning."""
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0))]
        for at in range(0, len(self._ends), _LANES_PER_PASS):
            some = slice(at, at + _LANES_PER_PASS)
            fan_rad = (
                self._headings_rad[some, None] + np.linspace(-1, 1, 5) * _MOST_TRANSFER_TURN_RAD
            )
            east_m, north_m = (
                self._ends[some, 1, axis, None] + _TRANSFER_REACH_M * np.pad(ray, ((0, 0), (0, 1)))
                for axis, ray in enumerate((np.cos(fan_rad), np.sin(fan_rad)))
            )
            boxes = shapely.box(east_m.min(1), north_m.min(1), east_m.max(1), north_m.max(1))
            before, after = self._starts.query(boxes)
            before += at
            step = self._ends[after, 0, :2] - self._ends[before, 1, :2]
            apart_m, bearing_rad = np.hypot(*step.T), np.arctan2(step[:, 1], step[:, 0])
            out_rad = _off_rad(bearing_rad, self._headings_rad[before])
            in_rad = _off_rad(bearing_rad, self._headings_rad[after])
            keep = (np.maximum(out_rad, in_rad) <= _MOST_TRANSFER_TURN_RAD) & (
                apart_m <= _TRANSFER_REACH_M
            )
            keep &= self._run[before] != self._run[after]
            found.append((before[keep], after[keep], apart_m[keep], (out_rad + in_rad)[keep]))
        before, after, apart_m, turn_rad = map(np.concatenate, zip(*found, strict=True))
        return before, after, apart_m, turn_rad

    def graph(self, handling: Handling) -> LaneSearch:
        """Along the airways, and by the best transfer from each airway to each that it nears."""
        network, lengths_m = self.network, self.lengths_m.tolist()
        graph: list[list[tuple[int, float]]] = [[] for _ in self.lane_ids]
        for at, name in enumerate(self.lane_ids):
            for earlier in network.lanes_in.get(network.lanes[name].start, ()):
                if not earlier.retiring:
                    graph[at].append((self.number[earlier.id], network.length_m[earlier.id]))
        before, after, apart_m, turn_rad = self._transfers
        rise_m = self._ends[after, 0, 2] - self._ends[before, 1, 2]
        needed_m = np.maximum(rise_m / handling.climb_slope, -rise_m / handling.descent_slope)
        turn_m = handling.radius_m * turn_rad
        costs_m = OFF_AIRWAY_COST * apart_m + _TURN_COST * turn_m
        costs_m += _STEEP_COST * np.maximum(needed_m - apart_m, 0)
        passed_m = np.cumsum(self.lengths_m)
        detours_m = passed_m[before] + costs_m - (passed_m - self.lengths_m)[after]
        order = np.argsort(detours_m, kind="stable")
        order = order[(apart_m >= 1.3 * turn_m + handling.chord_m)[order]]
        joined = set[tuple[int, int]]()
        for one, other, cost_m in zip(
            before[order].tolist(), after[order].tolist(), costs_m[order].tolist(), strict=True
        ):
            pair = self._runs[one], self._runs[other]
            if pair not in joined and self._is_open(
                self._segments[one][1], self._segments[other][0]
            ):
                joined.add(pair)
                graph[other].append((one, lengths_m[one] + cost_m))
        return LaneSearch(graph, [start for start, _ in self._segments])

    def _is_open(self, start: Point, end: Point) -> bool:
        """Roughly: whether the straight line between two points meets no shut cell."""
        floor_m, ceiling_m = self._chart.band_m(start, end)
        return floor_m - ceiling_m < 1e5

    def gates(
        self, pad: Point, handling: Handling, reach_m: float, is_launch: bool
    ) -> dict[int, float]:
        """The lanes that can be joined from a pad, or left for it, and what each costs.

        The cost of leaving a lane includes flying it.
        """
        around_m = reach_m + self._longest_m
        box = shapely.box(
            pad[0] - around_m, pad[1] - around_m, pad[0] + around_m, pad[1] + around_m
        )
        lanes = np.sort(self._starts.query(box))
        points = self._ends[lanes, 0 if is_launch else 1]
        step = (points[:, :2] - pad[:2]) * (1 if is_launch else -1)
        apart_m = np.hypot(step[:, 0], step[:, 1])
        turn_rad = _off_rad(np.arctan2(step[:, 1], step[:, 0]), self._headings_rad[lanes])
        turn_m = handling.radius_m * turn_rad
        keep = (turn_rad <= _MOST_GATE_TURN_RAD) & (apart_m <= reach_m)
        keep &= apart_m >= 1.3 * turn_m + sum(handling.run_up_m) + handling.chord_m
        rise_m = points[:, 2] - self._chart.band_m(pad, pad)[0]
        slopes = handling.climb_slope, handling.descent_slope
        usual_slope, other_slope = slopes if is_launch else slopes[::-1]
        # The height that the slope does not give is flown in the pad's column, and takes as long.
        costs_m = np.maximum(apart_m, rise_m / usual_slope) + (OFF_AIRWAY_COST - 1) * apart_m
        costs_m += _TURN_COST * turn_m + _STEEP_COST * np.maximum(
            -rise_m / other_slope - apart_m, 0
        )
        if not is_launch:
            costs_m += self.lengths_m[lanes]
        found = {}
        for lane, cost_m in zip(lanes[keep].tolist(), costs_m[keep].tolist(), strict=True):
            if self._is_open(pad, self._segments[lane][0 if is_launch else 1]):
                found[lane] = cost_m
        return found
