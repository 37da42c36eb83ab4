"""Routes: lane sequences from a launch junction to a landing junction."""

import math
from array import array
from collections.abc import Callable, Sequence
from functools import cache, partial
from heapq import heappop, heappush
from itertools import pairwise
from typing import Any

import rustworkx

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.city_routes import check_city_route
from airlane_node.airspace.network import Network, Point

MAX_ROUTE_LANES = 4_000
_CACHED_DISTANCES = 4_000_000

Route = tuple[str, ...]
# A route as lane numbers, which keeps caches small and lets numpy index by it.
Path = tuple[int, ...]


def open_lane_graph(network: Network) -> tuple["rustworkx.PyDiGraph[str, float]", dict[str, int]]:
    """Junctions joined by the lanes that take bookings, with their lengths; and each one's node."""
    graph: rustworkx.PyDiGraph[str, float] = rustworkx.PyDiGraph()
    node = {name: graph.add_node(name) for name in network.junctions}
    for lane in network.lanes.values():
        if not lane.retiring:
            graph.add_edge(node[lane.start], node[lane.end], network.length_m[lane.id])
    return graph, node


def distances_from(graph: "rustworkx.PyDiGraph[Any, float]", start: int) -> dict[int, float]:
    """To each node that can be reached, and to the start, which rustworkx leaves out."""
    found = rustworkx.digraph_dijkstra_shortest_path_lengths(graph, start, float)
    return {**dict(found.items()), start: 0.0}


class _StraightLine(dict[int, float]):
    """The distance from each node to one point, worked out on demand."""

    def __init__(self, points: list[Point], end: int) -> None:
        self._points, self._end = points, points[end]

    def __missing__(self, node: int) -> float:
        return self.setdefault(node, math.dist(self._points[node], self._end))


class Router:
    """The cheapest way between two sites, by A* guided by the exact distance left.

    For three routes across a city that takes a quarter of the time of rustworkx's Dijkstra. Where
    those distances cannot be kept for every destination, the straight line guides it instead, so
    that a short trip never costs a search of the whole network.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        lanes = list(network.lanes.values())
        self.lane_ids = [lane.id for lane in lanes]
        # A retiring lane takes no new bookings, so it is shut.
        self.costs_m = [math.inf if it.retiring else network.length_m[it.id] for it in lanes]
        self._node = {name: number for number, name in enumerate(network.junctions)}
        tips = [(self._node[lane.start], self._node[lane.end]) for lane in lanes]
        self._onward: list[tuple[tuple[int, int], ...]] = [()] * len(self._node)
        for lane, (start, end) in enumerate(tips):
            self._onward[start] += ((lane, end),)
        self._distances_m: Callable[[int], array[float] | _StraightLine]
        if len(self._node) * len(network.land_junctions) > _CACHED_DISTANCES:
            points = [junction.point for junction in network.junctions.values()]
            self._distances_m = partial(_StraightLine, points)
            return
        self._reversed: rustworkx.PyDiGraph[int, float] = rustworkx.PyDiGraph()
        self._reversed.add_nodes_from(range(len(self._node)))
        for (start, end), name in zip(tips, self.lane_ids, strict=True):
            self._reversed.add_edge(end, start, network.length_m[name])
        self._distances_m = cache(self._find_distances_m)

    def shortest(self, from_site: str, to_site: str) -> Route:
        """The shortest route between two sites, given by id."""
        if not (path := self.cheapest(*self.ends_of(from_site, to_site), self.costs_m)):
            start, end = map(self.network.site_name, (from_site, to_site))
            raise RefusedError(f"no open lanes lead from site {start!r} to site {end!r}")
        return tuple(self.lane_ids[number] for number in path)

    def ends_of(self, from_site: str, to_site: str) -> tuple[int, int]:
        sites = self.network.open_sites
        for name in (from_site, to_site):
            if name not in sites:
                raise NotFoundError(f"there is no site {name!r:.60}")
        if from_site == to_site:
            name = self.network.site_name(from_site)
            raise InvalidInputError(f"the flight starts and ends at the same site, {name!r}")
        return self._node[sites[from_site].launch], self._node[sites[to_site].land]

    def _find_distances_m(self, end: int) -> "array[float]":
        distances_m = array("d", [math.inf]) * len(self._onward)
        found = rustworkx.digraph_dijkstra_shortest_path_lengths(self._reversed, end, float)
        for node, distance_m in found.items():
            distances_m[node] = distance_m
        distances_m[end] = 0
        return distances_m

    def cheapest(self, start: int, end: int, costs: list[float]) -> Path:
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


def check_route(
    network: Network,
    lane_ids: Sequence[str],
    after: str | None = None,
    held: Sequence[str] = (),
    at_stops: tuple[bool, bool] = (False, False),
) -> None:
    """Refuse all but an unbroken, loop-free route from a launch, or from `after`, to a landing.

    The proof depends on it: a flight that stopped at a merge would share no lane with the next one.
    `held` is the flight's route so far, whose lanes it may keep though they or their site retire.
    """
    if not 0 < len(lane_ids) <= MAX_ROUTE_LANES:
        raise InvalidInputError(f"a route needs 1 to {MAX_ROUTE_LANES} lanes, not {len(lane_ids)}")
    if network.chart:
        point = None if after is None else network.ends(after)[1]
        check_city_route(network, network.chart, lane_ids, point, held, at_stops)
        return
    start = None if after is None else network.lanes[after].end
    try:
        lanes = [network.lanes[name] for name in lane_ids]
    except KeyError as error:
        raise NotFoundError(f"there is no lane {error.args[0]!r:.60}") from None
    for before, lane in pairwise(lanes):
        if before.end != lane.start:
            raise InvalidInputError(
                f"the route is broken: lane {lane.id!r} does not start where {before.id!r} ends"
            )
    if start is not None and lanes[0].start != start:
        raise InvalidInputError(f"the route is broken: lane {lanes[0].id!r} must leave {start!r}")
    if start is None and lanes[0].start not in network.launch_junctions:
        raise InvalidInputError(f"the route's first lane, {lanes[0].id!r}, leaves no launch site")
    if lanes[-1].end not in network.land_junctions:
        raise InvalidInputError(f"the route's last lane, {lanes[-1].id!r}, reaches no landing site")
    if len({lanes[0].start, *(lane.end for lane in lanes)}) <= len(lanes):
        raise InvalidInputError("the route passes the same junction twice")
    for lane in lanes:
        if lane.retiring and lane.id not in held:
            raise RefusedError(f"lane {lane.id!r} is being retired and takes no new bookings")
    pads = [network.launch_junctions[lanes[0].start]] if start is None else []
    pads += [] if lanes[-1].id in held else [network.land_junctions[lanes[-1].end]]
    for sites in pads:
        if network.open_sites.keys().isdisjoint(sites):
            name = network.site_name(sites[0])
            raise RefusedError(f"site {name!r} is being retired and takes no new bookings")
