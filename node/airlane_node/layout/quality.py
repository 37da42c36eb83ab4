"""How well a network serves its streets: coverage, what was dropped, and route stretch."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import rustworkx
import shapely
from numpy.typing import NDArray

from airlane_node.airspace.areas import footprints
from airlane_node.airspace.network import Lane, Network, Site
from airlane_node.layout.lanes import open_lane_graph
from airlane_node.survey.streets import Streets

COVERED_WITHIN_M = 50.0
GOOD_COVERAGE = 0.9
_MOST_ORIGINS = 10
_MOST_DESTINATIONS = 100


@dataclass(frozen=True, slots=True)
class Stretch:
    """Medians, over `routes` pairs of sites, of route length over street distance."""

    horizontal: float
    three_d: float
    routes: int


def covered_steps(streets: Streets, network: Network) -> NDArray[np.bool_]:
    """For each step of street, whether its middle is within 50 m of a lane, seen from above."""
    lanes = footprints(np.array([network.ends(lane) for lane in network.lanes]))
    middles = shapely.points(streets.points[streets.steps].mean(axis=1))
    found = shapely.STRtree(lanes).query_nearest(middles, COVERED_WITHIN_M, all_matches=False)
    covered = np.zeros(len(streets.steps), dtype=bool)
    covered[found[0]] = True
    return covered


def measure_stretch(streets: Streets, network: Network) -> Stretch | None:
    """Pad to pad, against the shortest way along the streets between the points nearest the sites.

    One-way streets count as two-way, and bridges as crossings; both make the streets look shorter.
    Pairs that no street joins are left out, and None means that all were.
    """
    street_graph: rustworkx.PyGraph[None, float] = rustworkx.PyGraph()
    street_graph.extend_from_weighted_edge_list(
        list(zip(*streets.steps.T.tolist(), streets.step_lengths_m.tolist(), strict=True))
    )
    tree = shapely.STRtree(np.asarray(shapely.points(streets.points)))
    point_of = {site: int(tree.nearest(_place(network, site))) for site in network.sites.values()}
    routes = _RouteLengths(network)
    sites, chance = list(point_of), random.Random(0)
    ratios = []
    for start in chance.sample(sites, min(_MOST_ORIGINS, len(sites))):
        street_m = rustworkx.graph_dijkstra_shortest_path_lengths(
            street_graph, point_of[start], float
        )
        ends = chance.sample(sites, min(_MOST_DESTINATIONS, len(sites)))
        ends = [end for end in ends if point_of[end] in street_m]
        for end, lengths_m in zip(ends, routes.lengths_m(start, ends), strict=True):
            ratios.append(np.array(lengths_m) / street_m[point_of[end]])
    if not ratios:
        return None
    horizontal, three_d = np.median(ratios, axis=0).tolist()
    return Stretch(horizontal, three_d, len(ratios))


def _place(network: Network, site: Site) -> shapely.Point:
    pads = [network.junctions[pad].point[:2] for pad in (site.launch, site.land)]
    return shapely.Point(np.mean(pads, axis=0))


class _RouteLengths:
    """The routes that `Router` finds, but from one search for many destinations."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._graph, self._node = open_lane_graph(network)

    def lengths_m(self, start: Site, ends: list[Site]) -> Iterator[tuple[float, float]]:
        """(horizontal, three-dimensional) for each end."""
        network, node = self._network, self._node
        source = node[start.launch]
        reached_m = rustworkx.digraph_dijkstra_shortest_path_lengths(self._graph, source, float)

        def through_m(lane: Lane) -> float:
            before = node[lane.start]
            if before != source and before not in reached_m:
                return math.inf
            return network.length_m[lane.id] + (0 if before == source else reached_m[before])

        for end in ends:
            junction, flat_m = end.land, 0.0
            while junction != start.launch:
                lane = min(network.lanes_in[junction], key=through_m)
                flat_m += math.dist(*(point[:2] for point in network.ends(lane.id)))
                junction = lane.start
            yield flat_m, reached_m[node[end.land]]
