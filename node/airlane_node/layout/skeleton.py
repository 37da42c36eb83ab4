"""The plan of a network, its skeleton: hubs that are well apart, joined by straight links.

Hubs are picked along the streets, intersections first, and never nearer to each other than the hub
spacing. Every bit of street belongs to its nearest hub, and two hubs are linked where a street runs
from one's ground to the other's. That one rule merges close junctions, collapses parallel
carriageways and closes small gaps; and as only Voronoi neighbours are linked, links do not cross.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import product

import numpy as np
import rustworkx
import shapely

from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.layout.design import Design
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.streets import Streets
from airlane_node.survey.zones import Zones

Link = tuple[int, int]
Chain = tuple[int, ...]
NO_HUB = -1
# A link gives way to two through a hub beside it, if they are at most this much longer:
_DETOUR_IF_LINKED = 1.45  # when both exist already
_DETOUR_IF_NEW = 1.2  # when one has to be made
_CORNER_TOLERANCE = 0.25  # of the hub spacing
# Distances from a no-fly zone, in pitches, that leave room for a roundabout and for a lane pair.
HUB_ROOM = 2.6
_LINK_ROOM = 1.4
MAX_GAP_M = 500.0
MAX_SPUR_M = 2_000.0


class Skeleton:
    def __init__(self, places: list[XY]) -> None:
        self.places = places
        self.neighbours: list[set[int]] = [set() for _ in places]
        self.off_street: set[int] = set()

    def link(self, a: int, b: int) -> None:
        self.neighbours[a].add(b)
        self.neighbours[b].add(a)

    def unlink(self, a: int, b: int) -> None:
        self.neighbours[a].discard(b)
        self.neighbours[b].discard(a)

    def links(self) -> list[Link]:
        return [(a, b) for a, near in enumerate(self.neighbours) for b in sorted(near) if a < b]

    def length_m(self, a: int, b: int) -> float:
        return math.dist(self.places[a], self.places[b])

    def graph(self) -> "rustworkx.PyGraph[None, float]":
        graph: rustworkx.PyGraph[None, float] = rustworkx.PyGraph()
        graph.add_nodes_from([None] * len(self.places))
        graph.add_edges_from([(*link, self.length_m(*link)) for link in self.links()])
        return graph

    def components(self) -> list[list[int]]:
        """The sets of hubs that are linked to each other, largest first."""
        pieces = sorted(map(sorted, rustworkx.connected_components(self.graph())))
        return sorted(pieces, key=len, reverse=True)

    def chains(self, stops: Collection[int]) -> Iterator[Chain]:
        """Each run of links from one stop to the next. All other hubs must have two links."""
        for stop in sorted(stops):
            for step in sorted(self.neighbours[stop]):
                chain = [stop, step]
                while chain[-1] not in stops:
                    (onward,) = self.neighbours[chain[-1]] - {chain[-2]}
                    chain.append(onward)
                if chain < chain[::-1]:
                    yield tuple(chain)

    def detour_m(self, start: int, end: int, limit_m: float) -> float:
        """The shortest way between two linked hubs without their link, or the limit if less."""
        queue = [(self.length_m(start, hub), hub) for hub in self.neighbours[start] - {end}]
        heapq.heapify(queue)
        done = {start}
        while queue and queue[0][0] < limit_m:
            distance_m, hub = heapq.heappop(queue)
            if hub == end:
                return distance_m
            if hub not in done:
                done.add(hub)
                for onward in self.neighbours[hub] - done:
                    heapq.heappush(queue, (distance_m + self.length_m(hub, onward), onward))
        return limit_m

    def bends(self, chain: Chain, tolerance_m: float, kept: Collection[int]) -> Chain:
        """The chain less the hubs that a straight line passes close to (Douglas and Peucker)."""
        if len(chain) == 2:
            return chain
        start, end = (complex(*self.places[hub]) for hub in (chain[0], chain[-1]))

        def offset_m(index: int) -> float:
            if chain[index] in kept:
                return math.inf
            point = complex(*self.places[chain[index]])
            part = min(max(((point - start) / (end - start)).real, 0), 1) if end != start else 0
            return abs(point - start - part * (end - start))

        split = max(range(1, len(chain) - 1), key=offset_m)
        if offset_m(split) <= tolerance_m:
            return chain[0], chain[-1]
        if len(chain) > 200:
            split = len(chain) // 2  # keeps the recursion shallow on a very long, winding road
        before = self.bends(chain[: split + 1], tolerance_m, kept)
        return before + self.bends(chain[split:], tolerance_m, kept)[1:]


def find_skeleton(
    streets: Streets, design: Design, pinned: Sequence[XY], zones: Zones
) -> tuple[Skeleton, Indexes]:
    """The skeleton, whose first hubs are `pinned`, and the hub of each street point."""
    room_m = HUB_ROOM * design.pitch_m
    candidates = _candidates(streets, design.hub_spacing_m)
    hubs = _spaced(pinned, candidates[~zones.near_points(candidates, room_m)], design.hub_spacing_m)
    hub_of = np.full(len(streets.points), NO_HUB)
    skeleton = Skeleton(hubs)
    if hubs:
        tree = shapely.STRtree(shapely.points(hubs))
        point, hub = tree.query_nearest(shapely.points(streets.points), all_matches=False)
        hub_of[point] = hub
        hub_of[zones.near_points(streets.points, design.rules.separation_m)] = NO_HUB
        pairs = np.unique(np.sort(hub_of[streets.steps], axis=1), axis=0)
        pairs = pairs[(pairs[:, 0] != NO_HUB) & (pairs[:, 0] != pairs[:, 1])]
        for a, b in _clear_links(skeleton, pairs, zones, design):
            skeleton.link(a, b)
        _thin_triangles(skeleton)
    return skeleton, hub_of


def _clear_links(
    skeleton: Skeleton, pairs: Indexes, zones: Zones, design: Design
) -> list[tuple[int, int]]:
    """Those pairs of hubs between which lanes would keep clear of the zones."""
    if zones.shapes and len(pairs):
        lines = np.asarray(shapely.linestrings(np.array(skeleton.places)[pairs]))
        pairs = pairs[~zones.near(lines, _LINK_ROOM * design.pitch_m)]
    return [(a, b) for a, b in pairs.tolist()]


def _spaced(pinned: Sequence[XY], candidates: Floats, spacing_m: float) -> list[XY]:
    """The pinned places, and then each candidate that is the spacing from all those kept."""
    kept: list[XY] = []
    cells: dict[tuple[float, float], list[XY]] = defaultdict(list)
    for number, (x, y) in enumerate([*pinned, *candidates.tolist()]):
        column, row = x // spacing_m, y // spacing_m
        around = product((column, column - 1, column + 1), (row, row - 1, row + 1))
        near = (place for cell in around for place in cells.get(cell, ()))
        if number < len(pinned) or all(math.dist((x, y), it) >= spacing_m for it in near):
            kept.append((x, y))
            cells[column, row].append((x, y))
    return kept


def _candidates(streets: Streets, spacing_m: float) -> Floats:
    """Places for hubs, best first: intersections, dead ends, corners, then anywhere."""
    degree = np.bincount(streets.steps.ravel())
    lines = shapely.line_merge(shapely.multilinestrings(streets.points[streets.steps]))
    corners = shapely.simplify(lines, _CORNER_TOLERANCE * spacing_m, preserve_topology=False)
    return np.vstack(
        [
            _intersections(streets.points[degree > 2], degree[degree > 2] - 2, spacing_m / 2),
            streets.points[degree == 1],
            shapely.get_coordinates(corners),
            streets.points,
        ]
    )


def _intersections(points: Floats, weights: Indexes, reach_m: float) -> Floats:
    """Each junction moved to the middle of those around it, the busiest first."""
    if not len(points):
        return points
    junctions = np.asarray(shapely.points(points))
    own, other = shapely.STRtree(junctions).query(junctions, "dwithin", reach_m)
    total = np.bincount(own, weights[other])
    sums = [np.bincount(own, weights[other] * points[other, axis]) for axis in (0, 1)]
    middles: Floats = np.column_stack(sums) / total[:, None]
    return middles[np.argsort(-total, kind="stable")]


def _thin_triangles(skeleton: Skeleton) -> None:
    """Drop, longest first, each link that only cuts a corner: it would cost two roundabouts."""
    length_m, around = skeleton.length_m, skeleton.neighbours
    for a, b in sorted(skeleton.links(), key=lambda link: -length_m(*link)):
        for via in sorted((around[a] | around[b]) - {a, b}):
            limit = _DETOUR_IF_LINKED if via in around[a] and via in around[b] else _DETOUR_IF_NEW
            first_m, second_m, direct_m = length_m(a, via), length_m(via, b), length_m(a, b)
            if max(first_m, second_m) < direct_m and first_m + second_m <= limit * direct_m:
                skeleton.unlink(a, b)
                skeleton.link(a, via)
                skeleton.link(via, b)
                break


def connect(
    skeleton: Skeleton,
    design: Design,
    zones: Zones,
    pinned: int,
    banned: Collection[Link],
    lost: set[int],
) -> None:
    """Bridge short gaps by the shortest links. Hubs that stay cut off are added to `lost`.

    The first `pinned` hubs are a planner's sites, which may be further from the streets.
    """
    pieces = [piece for piece in skeleton.components() if piece[0] not in lost]
    if len(pieces) < 2:
        return
    piece_of = np.arange(len(skeleton.places))
    for piece in pieces:
        piece_of[piece] = piece[0]
    detached = np.array([hub for piece in pieces[1:] for hub in piece])
    points = np.asarray(shapely.points(skeleton.places))
    reach_m = np.where(detached < pinned, MAX_SPUR_M, max(MAX_GAP_M, 2 * design.hub_spacing_m))
    row, other = shapely.STRtree(points).query(points[detached], "dwithin", reach_m)
    pairs = np.sort(np.column_stack([detached[row], other]), axis=1)
    apart = piece_of[pairs[:, 0]] != piece_of[pairs[:, 1]]
    links = _clear_links(skeleton, pairs[apart], zones, design)
    for a, b in sorted(links, key=lambda link: (skeleton.length_m(*link), link)):
        if piece_of[a] != piece_of[b] and (a, b) not in banned and lost.isdisjoint((a, b)):
            piece_of[piece_of == piece_of[a]] = piece_of[b]
            skeleton.link(a, b)
    for piece in [piece for piece in skeleton.components() if piece[0] not in lost][1:]:
        lost.update(piece)
        for hub in piece:
            skeleton.neighbours[hub].clear()
