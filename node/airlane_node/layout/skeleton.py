"""The plan of a network: hubs and the two-way links between them."""

import heapq
import math
from collections.abc import Collection, Iterator

import rustworkx

from airlane_node.layout.roundabout_shape import XY

Link = tuple[int, int]
Chain = tuple[int, ...]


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
