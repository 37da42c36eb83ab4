"""Grow the network a trip at a time, so that airways and ramps go only where routes need them.

For each trip, one search runs over the airways and over the streets, where each metre costs more
because it would have to be built. Whatever stretches of street it takes become new airways.
"""

import cmath
import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from heapq import heappop, heappush
from itertools import accumulate, groupby, pairwise, product

import numpy as np
import rustworkx
import shapely

from airlane_node.layout.express.airway import Airway, AirwayDesigner
from airlane_node.layout.express.graph import AirwayGraph
from airlane_node.layout.express.pads import Pads
from airlane_node.layout.skeleton import Skeleton

# The search's costs, in metres of existing airway.
_STREET_COST = 1.4  # for each metre
_JUNCTION_COST = 60.0
_TURN_COST = 50.0  # for each radian
_SETBACK_COST = 40.0  # for each time that no airway could be laid from a place
# A trip is left alone if it is within this much of the way along the streets.
_GOOD_STRETCH = 1.15
_GOOD_DETOUR_M = 200.0
_VERY_LONG_STRETCH = 2.0
# A new airway must shorten a trip by this share, and by this much.
_LEAST_GAIN = 0.08
_LEAST_GAIN_M = 120.0
_HUBS_PER_PORT = 2
_STREET_WITHIN_M = 25.0
_LEAD_IN_M = 250.0
# An airway may start or end this many ports along from the search's own.
_PORTS_ALONG = 12
_ENDS_TRIED = 6
# An airway whose penalty is below this share of its length, plus this much, is not improved on.
_GOOD_PENALTY = 0.15
_GOOD_PENALTY_M = 150.0
_TRIES, _TRIES_IF_CUT_OFF = 3, 5
_NEAREST_PARTNERS = 6
_TRIPS = 2_400


class Growth:
    """Nodes are the skeleton's hubs, and then the ports."""

    def __init__(
        self, skeleton: Skeleton, designer: AirwayDesigner, sites: Sequence[tuple[int, Pads]]
    ) -> None:
        """Each site is its hub and its pads, whose columns must not be occupied yet."""
        self._designer, self._sites = designer, sites
        self._hubs = len(skeleton.places)
        self._at = [complex(*place) for place in skeleton.places]
        self._onward = [
            [(other, skeleton.length_m(hub, other)) for other in sorted(near)]
            for hub, near in enumerate(skeleton.neighbours)
        ]
        self._linked = [hub for hub, near in enumerate(skeleton.neighbours) if near]
        self._tree = shapely.STRtree(
            np.asarray(shapely.points(np.array(skeleton.places)[self._linked]))
        )
        self._streets = skeleton.graph()
        self._distances_m: dict[int, np.ndarray] = {}
        self._setbacks: Counter[int] = Counter()
        self.graph = AirwayGraph(designer, [pads for _, pads in sites], self._hubs)
        self._ports, self._tops = self.graph.ports, self.graph.tops
        # Where a route may pass between airways and streets.
        self._hubs_by: dict[int, list[int]] = {}
        self._ports_by: dict[int, list[int]] = defaultdict(list)
        self._airways_indexed = 0
        self._index_ports([[hub] for hub, _ in sites for _ in range(2)])

    def grow(self, *, from_ring: bool) -> int | None:
        """Returns a site that cannot be joined to the others, if there is one.

        Among close sites, airways from pad to pad are too short to be joined, and soon fill the
        airspace. A ring gives each site a way to all the others for just two airways.
        """
        ring, joined = self.graph.lay_ring() if from_ring else None, list[int]()
        # Far sites go first, and leave the long airways that later ones need only join.
        for site in self._furthest_first():
            launch, landing = self._tops[site]
            if ring is None:
                is_joined = self._join(site, joined)
            else:
                is_joined = self.graph.bridge(ring, landing) and self.graph.bridge(launch, ring)
            if not is_joined:
                return site
            joined.append(site)
        for trip in self._trips(random.Random(0)):
            self._serve(trip, _TRIES)
        return None

    def _furthest_first(self) -> Iterator[int]:
        places = np.array([self._at[hub] for hub, _ in self._sites])
        site = int(abs(places - places.mean()).argmax())
        apart_m = np.full(len(places), np.inf)
        for _ in places:
            yield site
            apart_m = np.minimum(apart_m, abs(places - places[site]))
            site = int(apart_m.argmax())

    def _join(self, site: int, others: list[int]) -> bool:
        """Lay ways from a site to all the others, and back, beginning with the furthest."""
        others = sorted(others, key=lambda other: self._apart_m((site, other)), reverse=True)
        for side, reach in enumerate((rustworkx.descendants, rustworkx.ancestors)):
            reached: set[int] = set()
            for other in others:
                if self._tops[other][1 - side] not in reached:
                    trip = (other, site) if side else (site, other)
                    self._serve(trip, _TRIES_IF_CUT_OFF, until_joined=True)
                    if not self.graph.bridge(self._tops[trip[0]][0], self._tops[trip[1]][1]):
                        return False
                    reached = reach(self.graph.flown, self._tops[site][side])
        return True

    def _apart_m(self, trip: tuple[int, int]) -> float:
        return abs(self._at[self._sites[trip[0]][0]] - self._at[self._sites[trip[1]][0]])

    def _trips(self, chance: random.Random) -> list[tuple[int, int]]:
        """Every trip or, among many sites, those between neighbours and a sample of the rest."""
        sites, trips = range(len(self._sites)), set[tuple[int, int]]()
        for start in sites:
            others = sorted(sites, key=lambda end: self._apart_m((start, end)))[1:]
            far = others[_NEAREST_PARTNERS:]
            far = chance.sample(far, min(len(far), max(_TRIPS // len(sites), 2)))
            trips.update((start, end) for end in others[:_NEAREST_PARTNERS] + far)
        return sorted(sorted(trips), key=self._apart_m, reverse=True)

    def _serve(self, trip: tuple[int, int], tries: int, *, until_joined: bool = False) -> None:
        start, end = self._tops[trip[0]][0], self._tops[trip[1]][1]
        for _ in range(tries):
            flown_m = self.graph.flown_m(start, end)
            if until_joined and flown_m < math.inf:
                return
            good_m = _GOOD_STRETCH * self._to_m(end)[self._hubs_by[start][0]] + _GOOD_DETOUR_M
            if flown_m <= good_m:
                return
            route = self._search(start, end)
            gain_m = flown_m - self._length_m(route)
            if not route or gain_m < self._least_gain_m(flown_m):
                return
            runs = groupby(range(len(route)), key=lambda step: route[step] < self._hubs)
            streets = [list(steps) for is_street, steps in runs if is_street]
            is_very_long = flown_m > _VERY_LONG_STRETCH * good_m
            for steps in streets:
                spare_m = gain_m / 2 / len(streets)
                if not self._lay(route, steps[0] - 1, steps[-1] + 1, spare_m, is_very_long):
                    self._setbacks.update(route[steps[0] - 1 : steps[-1] + 2])
                    break

    def _least_gain_m(self, flown_m: float) -> float:
        return max(_LEAST_GAIN * flown_m, _LEAST_GAIN_M) if flown_m < math.inf else 0

    def _length_m(self, route: Sequence[int]) -> float:
        return sum(abs(self._at[b] - self._at[a]) for a, b in pairwise(route))

    def _to_m(self, end: int) -> np.ndarray:
        """Along the streets, from each hub to a pad."""
        if end not in self._distances_m:
            hub = self._hubs_by[end][0]
            found = rustworkx.graph_dijkstra_shortest_path_lengths(self._streets, hub, float)
            distances_m = self._distances_m[end] = np.full(self._hubs, np.inf, np.float32)
            distances_m[list(found.keys())], distances_m[hub] = list(found.values()), 0
        return self._distances_m[end]

    def _search(self, start: int, end: int) -> list[int]:
        """A*, which remembers one heading at each node. Empty if there is no way."""
        self._index_airways()
        left_m = self._to_m(end).tolist()
        least, came_by = {start: 0.0}, dict[int, int]()
        queue: list[tuple[float, float, int, complex | None]] = [(0.0, 0.0, start, None)]
        done = set()
        while queue:
            _, spent, node, heading = heappop(queue)
            if node == end:
                route = [end]
                while route[-1] != start:
                    route.append(came_by[route[-1]])
                return route[::-1]
            if node in done:
                continue
            done.add(node)
            for after, cost, onward in self._moves(node, heading):
                if after not in done and spent + cost < least.get(after, math.inf):
                    least[after], came_by[after] = spent + cost, node
                    hub = after if after < self._hubs else self._hubs_by[after][0]
                    heappush(
                        queue, (spent + cost + 1.15 * left_m[hub], spent + cost, after, onward)
                    )
        return []

    def _moves(
        self, node: int, heading: complex | None
    ) -> Iterator[tuple[int, float, complex | None]]:
        at, setbacks, here = self._at, self._setbacks, self._at[node]

        def transfer_cost(port: int, hub: int) -> float:
            way_m = abs(at[hub] - at[port])
            return _STREET_COST * way_m + _JUNCTION_COST + _SETBACK_COST * setbacks[port]

        def turn_cost(onward: complex | None) -> float:
            return _TURN_COST * abs(cmath.phase(onward / heading)) if heading and onward else 0

        if node >= self._hubs:
            port = self._ports[node]
            for after, length_m in self._onward[node]:
                yield after, length_m, None
            for hub in self._hubs_by[node] if port.may_fork else ():
                yield hub, transfer_cost(node, hub), port.end.heading
            return
        for hub, length_m in self._onward[node]:
            way = at[hub] - here
            yield hub, (_STREET_COST + setbacks[hub] / 20) * length_m + turn_cost(way), way
        for after in self._ports_by[node]:
            if (port := self._ports[after]).may_merge:
                yield after, transfer_cost(after, node) + turn_cost(port.end.heading), None

    def _lay(
        self, route: list[int], leave: int, join: int, spare_m: float, is_very_long: bool
    ) -> bool:
        """Build the street between two steps of a route, or a little more of it, as an airway."""
        forks = self._ports_along(route, range(leave, -1, -1), "may_fork")
        merges = self._ports_along(route, range(join, len(route)), "may_merge")
        street, designer = self._street(route[leave + 1 : join]), self._designer
        flown_m = [0.0, *accumulate(abs(self._at[b] - self._at[a]) for a, b in pairwise(route))]
        ranked = []
        for first, last in product(forks, merges):
            start, end = self._ports[route[first]], self._ports[route[last]]
            if route[last] not in start.beside:
                planned_m = flown_m[last] - flown_m[first]
                likely_m = designer.likely_cost_m(start.end, end.end, street)
                ranked.append((likely_m - planned_m / _STREET_COST, planned_m, first, last))
        tried: list[tuple[float, int, int]] = []
        for _, planned_m, first, last in sorted(ranked):
            # Ends next to some that have failed would mostly fail too.
            if len(tried) < _ENDS_TRIED and all(
                abs(first - a) + abs(last - b) > 1 for _, a, b in tried
            ):
                tried.append((planned_m, first, last))
        best: tuple[float, Airway, int, int] | None = None
        # Tight curves are slow, so they are only for a trip that has no way, or a very long one.
        for curvature in (designer.wide, designer.tight)[: 1 + is_very_long]:
            for planned_m, first, last in tried:
                ends = self._ports[route[first]].end, self._ports[route[last]].end
                for airway in designer.airways(*ends, street, curvature, planned_m + spare_m):
                    cost_m = airway.length_m - planned_m + airway.penalty_m
                    if cost_m < (best[0] if best else 2 * spare_m + _GOOD_PENALTY * planned_m):
                        best = cost_m, airway, route[first], route[last]
                    break
                if best and best[0] <= _GOOD_PENALTY_M + _GOOD_PENALTY * planned_m:
                    break
            if best:
                self.graph.add(*best[1:])
                return True
        return False

    def _ports_along(self, route: list[int], steps: range, may: str) -> list[int]:
        found = []
        for step in steps[:_PORTS_ALONG]:
            if route[step] < self._hubs:
                break
            if getattr(self._ports[route[step]], may):
                found.append(step)
        return found

    def _street(self, hubs: list[int]) -> list[complex]:
        """Its corners, and a point near each end of it, by which an airway must have reached it."""
        places = [self._at[hub] for hub in hubs]
        if len(places) < 3:
            return places
        line = shapely.linestrings([(place.real, place.imag) for place in places])
        corners = shapely.get_coordinates(
            shapely.simplify(line, _STREET_WITHIN_M, preserve_topology=False)
        ) @ [1, 1j]
        street: list[complex] = corners.tolist()
        for _ in range(2):
            if abs(way := street[1] - street[0]) > 2 * _LEAD_IN_M:
                street.insert(1, street[0] + way / abs(way) * _LEAD_IN_M)
            street.reverse()
        return street

    def _index_airways(self) -> None:
        """Give the search the ports and the airways that the graph has gained."""
        if new := range(len(self._at), self._hubs + len(self._ports)):
            places = np.array([self._ports[it].end.point[:2] for it in new])
            self._index_ports(self._hubs_near(places))
        for _, nodes in self.graph.airways[self._airways_indexed :]:
            for a, b in pairwise(nodes):
                self._onward[a].append((b, abs(self._at[b] - self._at[a])))
        self._airways_indexed = len(self.graph.airways)

    def _index_ports(self, hubs_by: list[list[int]]) -> None:
        for node, hubs in enumerate(hubs_by, len(self._at)):
            self._at.append(complex(*self._ports[node].end.point[:2]))
            self._onward.append([])
            self._hubs_by[node] = hubs
            for hub in hubs if self._ports[node].may_merge else ():
                self._ports_by[hub].append(node)

    def _hubs_near(self, places: np.ndarray) -> list[list[int]]:
        """The nearest few to each, nearest first."""
        points = np.asarray(shapely.points(places))
        nearest = self._tree.nearest(points).tolist()
        found = [[self._linked[hub]] for hub in nearest]
        reach_m = 3 * self._designer.wide.chord_m
        for row, hub in self._tree.query(points, "dwithin", reach_m).T.tolist():
            if hub != nearest[row]:
                found[row].append(self._linked[hub])
        return [
            sorted(hubs, key=lambda hub: abs(self._at[hub] - complex(*place)))[:_HUBS_PER_PORT]
            for hubs, place in zip(found, places.tolist(), strict=True)
        ]
