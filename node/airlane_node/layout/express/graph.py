"""The airways so far, as a graph. Its nodes, the ports, are where another may start or end."""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np
import rustworkx

from airlane_node.airspace.network import Segment
from airlane_node.airspace.routing import distances_from
from airlane_node.layout.express.airway import Airway, AirwayDesigner, End
from airlane_node.layout.express.curves import rounded
from airlane_node.layout.express.pads import Pads

_WAYS_PER_PAD = 4
_RING_SIDE_CHORDS = 20
_RING_SCALES = (1, 1.3, 0.7, 1.7, 2.5)
_RING_TURNS_DEG = (0, 45, 22, 67)


@dataclass(slots=True)
class Port:
    """A place on an airway, or the top of a pad's column."""

    end: End
    # Whether an airway may still start here, and end here.
    may_fork: bool
    may_merge: bool
    ways: int = 0
    beside: list[int] = field(default_factory=list)


class AirwayGraph:
    """Ports are numbered from `first_port`, in the order added."""

    def __init__(self, designer: AirwayDesigner, sites: Sequence[Pads], first_port: int) -> None:
        """The pads' columns must not be occupied yet."""
        self.designer, self._sites = designer, sites
        self.ports: dict[int, Port] = {}
        self.airways: list[tuple[Airway, list[int]]] = []
        self.flown: rustworkx.PyDiGraph[None, float] = rustworkx.PyDiGraph()
        self.flown.add_nodes_from([None] * first_port)
        self._ring_airways = 0
        # For each site, the tops of its launch and landing columns.
        self.tops = [
            (self._add_port(up, may_fork=True), self._add_port(down, may_merge=True))
            for up, down in (pads.occupy(designer) for pads in sites)
        ]

    def flown_m(self, start: int, end: int) -> float:
        found = rustworkx.digraph_dijkstra_shortest_path_lengths(self.flown, start, float, end)
        return min(found.values(), default=math.inf)

    def bridge(self, start: int, end: int) -> bool:
        """If there is no way from one port to another, lay one wherever it fits."""
        after = rustworkx.descendants(self.flown, start)
        if end in after:
            return True
        before = rustworkx.ancestors(self.flown, end)
        forks = [it for it in (start, *sorted(after)) if self.ports[it].may_fork]
        merges = [it for it in (end, *sorted(before)) if self.ports[it].may_merge]
        ends = ([self.ports[it].end for it in nodes] for nodes in (forks, merges))
        for fork, merge, airway in self.designer.bridges(*ends):
            self.add(airway, forks[fork], merges[merge])
            return True
        return False

    def lay_ring(self) -> int | None:
        """Begin with a closed airway among the sites. Returns a port on it, if one fits."""
        designer = self.designer
        places = np.array([complex(*pads.launch[:2]) for pads in self._sites])
        side_m = max(_RING_SIDE_CHORDS * designer.wide.chord_m, 2 * float(places.std()))
        for scale, degrees in product(_RING_SCALES, _RING_TURNS_DEG):
            arm = cmath.rect(scale * side_m / 2, math.radians(degrees))
            if halves := self._ring_halves(complex(places.mean()), arm):
                a, b = (self._add_port(end) for end, _ in halves)
                self.add(halves[0][1], a, b)
                self.add(halves[1][1], b, a)
                self._ring_airways = 2
                return a
        return None

    def _ring_halves(self, centre: complex, arm: complex) -> list[tuple[End, Airway]]:
        """Of a square whose sides are `arm` from its centre; each with its start."""
        designer, ends, halves = self.designer, [], []
        for way in (arm, -arm):
            place = (centre + way).real, (centre + way).imag
            band_m = designer.ground.band_m(np.array([[place, place]]), *designer.band_m)
            if not band_m[0].max() < band_m[1].min():
                return []
            up_m = designer.levels.at_or_above_m(float(np.mean(band_m)))
            ends.append(End((*place, up_m), 1j * way / abs(way), ()))
        for way, start, end in zip((arm, -arm), ends, ends[::-1], strict=True):
            square = [centre + way * it for it in (1, 1 + 1j, -1 + 1j, -1)]
            corners = [square[0], *rounded(square, designer.wide), square[-1]]
            if not (airway := designer.with_heights(start, end, corners, ())):
                return []
            halves.append((start, airway))
        return halves

    def add(self, airway: Airway, start: int, end: int) -> None:
        sections = self.designer.occupied.add(airway.sections)
        steps = np.diff(airway.points[:, :2] @ [1, 1j])
        ways = steps / abs(steps)
        ends = self.ports[start].end, self.ports[end].end
        first, last = (it.throat_sections for it in ends)
        nodes = [start]
        for place, is_open in airway.inner_ends(sections, *ends):
            nodes.append(self._add_port(place, may_fork=is_open, may_merge=is_open))
        nodes.append(end)
        for at, (a, b) in enumerate(pairwise(nodes)):
            self.flown.add_edge(a, b, abs(steps[at]))
            if at:
                self.ports[a].beside = nodes[at - 1 : at + 2]
        self._branch(start, sections[:first], complex(ways[0]))
        self._branch(end, sections[-last:], complex(-ways[-1]))
        self.airways.append((airway, nodes))

    def _add_port(self, at: End, *, may_fork: bool = False, may_merge: bool = False) -> int:
        node = self.flown.add_node(None)
        self.ports[node] = Port(at, may_fork, may_merge)
        return node

    def _branch(self, node: int, throat: range, way: complex) -> None:
        port = self.ports[node]
        if port.end.heading is None:
            port.end = port.end.with_branch(throat, way)
            port.ways += 1
            if port.ways == _WAYS_PER_PAD:
                port.may_fork = port.may_merge = False
        for other in port.beside:
            if self.ports[other].end.heading is not None:
                self.ports[other].may_fork = self.ports[other].may_merge = False

    def segments(self) -> list[Segment]:
        """The pads' columns, and the airways that some shortest route still needs."""
        airways = self._needed()
        junctions = {node for _, nodes in airways for node in (nodes[0], nodes[-1])}
        segments = [lane for pads in self._sites for lane in pads.lanes]
        for airway, nodes in airways:
            segments += airway.lanes([n for n, node in enumerate(nodes) if node in junctions])
        return segments

    def _needed(self) -> list[tuple[Airway, list[int]]]:
        used = self._steps_of_shortest_routes()
        # An airway hangs only on earlier ones, and keeps those that it hangs on.
        needed, hung_on = [], set[int]()
        for airway, nodes in reversed(self.airways[self._ring_airways :]):
            if not used.isdisjoint(pairwise(nodes)) or not hung_on.isdisjoint(nodes[1:-1]):
                needed.append((airway, nodes))
                hung_on.update((nodes[0], nodes[-1]))
        return self.airways[: self._ring_airways] + needed[::-1]

    def _steps_of_shortest_routes(self) -> set[tuple[int, int]]:
        used: set[tuple[int, int]] = set()
        into: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for start, end, length_m in self.flown.weighted_edge_list():
            into[end].append((start, length_m))
        for launch, _ in self.tops:
            from_m, traced = distances_from(self.flown, launch), {launch}
            for node in (landing for up, landing in self.tops if up != launch):
                while node not in traced:
                    traced.add(node)
                    ways = into[node]
                    if len(ways) > 1:
                        ways = [min(ways, key=lambda it: from_m.get(it[0], math.inf) + it[1])]
                    used.add((ways[0][0], node))
                    node = ways[0][0]
        return used
