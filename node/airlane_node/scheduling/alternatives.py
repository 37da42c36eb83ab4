"""Other routes and speeds for a flight, so that SD has more than one plan to find room for."""

import math
from array import array
from collections.abc import Callable, Collection
from functools import cache, lru_cache, partial
from heapq import heappop, heappush

import numpy as np
import rustworkx

from airlane_client.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Network, Point
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.scheduling.plan import Plan, check_speed, plan_at_speeds
from airlane_node.scheduling.wind import CALM, Aircraft, Wind, ground_speed_ranges

MAX_ROUTES = 8
_SPEED_FACTORS = (1.1, 1.2, 0.9, 0.8)
# Each search makes the lanes that it used this much dearer, which pushes the next one off them.
_PENALTY = 1.5
_SEARCHES_PER_ROUTE = 2
_CACHED_SEARCHES = 1_024
_CACHED_CONDITIONS = 8
_CACHED_DISTANCES = 4_000_000

# A route as lane numbers, which keeps the cache small and lets numpy index by it.
_Path = tuple[int, ...]


class _StraightLine(dict[int, float]):
    """The distance from each node to one point, worked out on demand."""

    def __init__(self, points: list[Point], end: int) -> None:
        self._points, self._end = points, points[end]

    def __missing__(self, node: int) -> float:
        return self.setdefault(node, math.dist(self._points[node], self._end))


class _Graph:
    """A* guided by the exact distance left, so a search visits little beyond its own corridor.

    For three routes across a city that takes a quarter of the time of rustworkx's Dijkstra. Where
    those distances cannot be kept for every destination, the straight line guides it instead, so
    that a short trip never costs a search of the whole network.
    """

    def __init__(
        self, points: list[Point], tips: list[tuple[int, int]], lengths_m: list[float], ends: int
    ) -> None:
        nodes = len(points)
        self._onward: list[list[tuple[int, int]]] = [[] for _ in range(nodes)]
        for lane, (start, end) in enumerate(tips):
            self._onward[start].append((lane, end))
        self._distances_m: Callable[[int], array[float] | _StraightLine]
        if nodes * ends > _CACHED_DISTANCES:
            self._distances_m = partial(_StraightLine, points)
            return
        self._reversed: rustworkx.PyDiGraph[int, float] = rustworkx.PyDiGraph()
        self._reversed.add_nodes_from(range(nodes))
        for (start, end), length_m in zip(tips, lengths_m, strict=True):
            self._reversed.add_edge(end, start, length_m)
        self._distances_m = cache(self._find_distances_m)

    def _find_distances_m(self, end: int) -> "array[float]":
        distances_m = array("d", [math.inf]) * len(self._onward)
        found = rustworkx.digraph_dijkstra_shortest_path_lengths(self._reversed, end, float)
        for node, distance_m in found.items():
            distances_m[node] = distance_m
        distances_m[end] = 0
        return distances_m

    def cheapest(self, start: int, end: int, costs: list[float]) -> _Path:
        """Empty if there is no way. A cost is at least the lane's length; infinity shuts it."""
        left_m, onward, inf = self._distances_m(end), self._onward, math.inf
        least, came_by, queue = {start: 0.0}, {}, [(0.0, 0.0, start)]
        while queue:
            _, spent, node = heappop(queue)
            if node == end:
                break
            if spent > least[node]:
                continue
            for lane, after in onward[node]:
                cost = spent + costs[lane]
                if cost < least.get(after, inf) and left_m[after] < inf:
                    least[after], came_by[after] = cost, (lane, node)
                    heappush(queue, (cost + left_m[after], cost, after))
        path = []
        while end in came_by:
            lane, end = came_by[end]
            path.append(lane)
        return tuple(reversed(path))


class Planner:
    """Candidate plans on one network. It knows nothing of bookings."""

    def __init__(self, network: Network) -> None:
        self.network = network
        lanes = list(network.lanes.values())
        self._lane_ids = [lane.id for lane in lanes]
        self._lengths_m = [network.length_m[lane.id] for lane in lanes]
        self._lane_number = {lane.id: number for number, lane in enumerate(lanes)}
        self._retiring = frozenset(self._lane_number[name] for name in network.retiring_lanes)
        self._limits_mps = np.array([(k.min_speed_mps, k.max_speed_mps) for k in lanes], float)
        ends = np.array([network.ends(lane.id) for lane in lanes], float)
        self._directions = (ends[:, 1] - ends[:, 0]) / np.array(self._lengths_m)[:, None]
        self._node = {name: number for number, name in enumerate(network.junctions)}
        tips = [(self._node[lane.start], self._node[lane.end]) for lane in lanes]
        points = [junction.point for junction in network.junctions.values()]
        self._graph = _Graph(points, tips, self._lengths_m, len(network.land_junctions))
        self._ranges_mps = lru_cache(_CACHED_CONDITIONS)(self._find_ranges_mps)
        self._paths = lru_cache(_CACHED_SEARCHES)(self._find_paths)

    def candidates(
        self,
        from_site: str,
        to_site: str,
        *,
        cruise_mps: float | None = None,
        aircraft: Aircraft | None = None,
        wind: Wind | None = None,
        max_routes: int = 1,
        max_length_m: float | None = None,
        vary_speed: bool = False,
        avoid: Collection[str] = (),
    ) -> list[Plan]:
        """Plans between two site ids: shortest route first, and on each the cruise speed first.

        `cruise_mps` is over the ground, and None means as fast as allowed. `vary_speed` goes above
        it only for a given `aircraft`. `avoid` names lanes to keep out of, such as closed ones.
        """
        _check_request(cruise_mps, aircraft, wind, max_routes, max_length_m)
        start, end = self._junctions_of(from_site, to_site)
        avoided = frozenset(self._lane_number[name] for name in avoid if name in self._lane_number)
        search = start, end, aircraft, wind, avoided, max_routes, max_length_m or math.inf
        # Avoided lanes can be many, so searches that name any are not kept.
        paths = self._find_paths(*search) if avoided else self._paths(*search)
        if not paths:
            cause = self._why_none(start, end, aircraft, wind, avoided, max_length_m)
            raise RefusedError(f"no route leads from site {from_site!r} to {to_site!r}: {cause}")
        factors = [1.0]
        if vary_speed:
            factors += [factor for factor in _SPEED_FACTORS if factor < 1 or aircraft]
        ranges_mps = self._ranges_mps(aircraft, wind)
        return [
            plan for path in paths for plan in self._plans(path, ranges_mps, cruise_mps, factors)
        ]

    def _junctions_of(self, from_site: str, to_site: str) -> tuple[int, int]:
        sites = self.network.sites
        for name in (from_site, to_site):
            if name not in sites:
                raise NotFoundError(f"there is no site {name!r:.60}")
        if from_site == to_site:
            raise InvalidInputError(f"the flight starts and ends at the same site, {from_site!r}")
        return self._node[sites[from_site].launch], self._node[sites[to_site].land]

    def _plans(
        self, path: _Path, ranges_mps: Floats, cruise_mps: float | None, factors: list[float]
    ) -> list[Plan]:
        route = tuple(self._lane_ids[number] for number in path)
        low_mps, high_mps = ranges_mps[list(path)].T
        base_mps = np.clip(cruise_mps or high_mps, low_mps, high_mps)
        speeds = (np.clip(base_mps * factor, low_mps, high_mps).tolist() for factor in factors)
        distinct = dict.fromkeys(map(tuple, speeds))
        return [plan_at_speeds(self.network, route, speeds_mps) for speeds_mps in distinct]

    def _find_ranges_mps(self, aircraft: Aircraft | None, wind: Wind | None) -> Floats:
        if aircraft is None:
            return self._limits_mps
        return ground_speed_ranges(self._directions, self._limits_mps, aircraft, wind or CALM)

    def _find_paths(
        self,
        start: int,
        end: int,
        aircraft: Aircraft | None = None,
        wind: Wind | None = None,
        avoided: frozenset[int] = frozenset(),
        count: int = 1,
        max_length_m: float = math.inf,
    ) -> tuple[_Path, ...]:
        low_mps, high_mps = self._ranges_mps(aircraft, wind).T
        costs = self._lengths_m.copy()
        for number in (*self._retiring, *avoided, *np.flatnonzero(low_mps > high_mps).tolist()):
            costs[number] = math.inf
        found: set[_Path] = set()
        for _ in range(count * _SEARCHES_PER_ROUTE):
            path = self._graph.cheapest(start, end, costs)
            if 0 < len(path) <= MAX_ROUTE_LANES and self._length_m(path) <= max_length_m:
                found.add(path)
            if len(found) in (0, count):
                break
            for number in path:
                costs[number] *= _PENALTY
        return tuple(sorted(found, key=lambda path: (self._length_m(path), path)))

    def _length_m(self, path: _Path) -> float:
        return sum(map(self._lengths_m.__getitem__, path))

    def _why_none(
        self,
        start: int,
        end: int,
        aircraft: Aircraft | None,
        wind: Wind | None,
        avoided: frozenset[int],
        max_length_m: float | None,
    ) -> str:
        """Lift the request's limits one at a time, and blame the one that was in the way."""
        if max_length_m and (paths := self._find_paths(start, end, aircraft, wind, avoided)):
            length_m = self._length_m(paths[0])
            return f"the shortest is {length_m:,.1f} m, beyond the range of {max_length_m:,.1f} m"
        if aircraft and (paths := self._find_paths(start, end, avoided=avoided)):
            ranges_mps = self._ranges_mps(aircraft, wind)
            blamed = next(n for n in paths[0] if ranges_mps[n, 0] > ranges_mps[n, 1])
            lane = self.network.lanes[self._lane_ids[blamed]]
            return (
                f"{'in this wind ' if wind else ''}the aircraft cannot hold the "
                f"{lane.min_speed_mps:g} to {lane.max_speed_mps:g} m/s of lane {lane.id!r}, "
                "and there is no way round"
            )
        return "no open lanes join them"


def _check_request(
    cruise_mps: float | None,
    aircraft: Aircraft | None,
    wind: Wind | None,
    max_routes: int,
    max_length_m: float | None,
) -> None:
    if cruise_mps is not None:
        check_speed(cruise_mps)
    if wind is not None and aircraft is None:
        raise InvalidInputError("to plan for a wind, give the aircraft's airspeed range too")
    if not 1 <= max_routes <= MAX_ROUTES:
        raise InvalidInputError(f"the number of routes must be 1 to {MAX_ROUTES}, not {max_routes}")
    if max_length_m is not None and not 0 < max_length_m < math.inf:
        raise InvalidInputError(f"a range must be a finite number above zero, not {max_length_m}")
