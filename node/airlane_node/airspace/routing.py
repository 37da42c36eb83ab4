"""Routes: lane sequences from a launch junction to a landing junction."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import pairwise

import rustworkx

from airlane_client.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.network import Network

MAX_ROUTE_LANES = 4_000
_CACHED_ROUTES = 4_096

Route = tuple[str, ...]


class Router:
    """Shortest routes by length, over the lanes that still take bookings."""

    def __init__(self, network: Network, avoid: Collection[str] = ()) -> None:
        self.network = network
        self._graph: rustworkx.PyDiGraph[str, float] = rustworkx.PyDiGraph()
        names = list(network.junctions)
        self._node = dict(zip(names, self._graph.add_nodes_from(names), strict=True))
        self._lane_between: dict[tuple[int, int], str] = {}
        for lane in network.lanes.values():
            if not lane.retiring and lane.id not in avoid:
                tips = self._node[lane.start], self._node[lane.end]
                self._graph.add_edge(*tips, network.length_m[lane.id])
                self._lane_between[tips] = lane.id
        self._cached = lru_cache(maxsize=_CACHED_ROUTES)(self.between_junctions)

    def shortest(self, from_site: str, to_site: str) -> Route:
        """The shortest route between two sites, given by id."""
        for name in (from_site, to_site):
            if name not in self.network.sites:
                raise NotFoundError(f"there is no site {name!r:.60}")
        if from_site == to_site:
            raise InvalidInputError(f"the flight starts and ends at the same site, {from_site!r}")
        sites = self.network.sites
        route = self._cached(sites[from_site].launch, sites[to_site].land)
        if not route:
            raise RefusedError(f"no open lanes lead from site {from_site!r} to site {to_site!r}")
        return route

    def between_junctions(self, start: str, end: str) -> Route:
        """The shortest route, or an empty one if there is none."""
        source, target = self._node[start], self._node[end]
        paths = rustworkx.digraph_dijkstra_shortest_paths(self._graph, source, target, float)
        if target not in paths:
            return ()
        return tuple(self._lane_between[tips] for tips in pairwise(paths[target]))


def check_route(network: Network, lane_ids: Sequence[str], start: str | None = None) -> None:
    """Refuse all but an unbroken, loop-free route from a launch, or from `start`, to a landing.

    The proof depends on it: a flight that stopped at a merge would share no lane with the next one.
    """
    if not 0 < len(lane_ids) <= MAX_ROUTE_LANES:
        raise InvalidInputError(f"a route needs 1 to {MAX_ROUTE_LANES} lanes, not {len(lane_ids)}")
    try:
        lanes = [network.lanes[name] for name in lane_ids]
    except KeyError as error:
        raise NotFoundError(f"there is no lane {error.args[0]!r:.60}") from None
    for before, after in pairwise(lanes):
        if before.end != after.start:
            raise InvalidInputError(
                f"the route is broken: lane {after.id!r} does not start where {before.id!r} ends"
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
        if lane.retiring:
            raise RefusedError(f"lane {lane.id!r} is being retired and takes no new bookings")
