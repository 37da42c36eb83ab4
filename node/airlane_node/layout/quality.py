"""How well a network serves its streets: coverage, what was dropped, and route stretch."""

import math
import random
from dataclasses import dataclass

import numpy as np
import rustworkx
import shapely
from numpy.typing import NDArray

from airlane_node.airspace.areas import shadows_of
from airlane_node.airspace.network import Lane, Network, Site
from airlane_node.airspace.routing import distances_from, open_lane_graph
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
    lanes = shadows_of(network, network.lanes)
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
    graph, node = open_lane_graph(network)
    sites, chance = list(point_of), random.Random(0)
    ratios = []
    for start in chance.sample(sites, min(_MOST_ORIGINS, len(sites))):
        street_m = rustworkx.graph_dijkstra_shortest_path_lengths(
            street_graph, point_of[start], float
        )
        flown_m = distances_from(graph, node[start.launch])
        for end in chance.sample(sites, min(_MOST_DESTINATIONS, len(sites))):
            if point_of[end] in street_m:
                lengths_m = _flat_m(network, end.land, node, flown_m), flown_m[node[end.land]]
                ratios.append(np.array(lengths_m) / street_m[point_of[end]])
    if not ratios:
        return None
    horizontal, three_d = np.median(ratios, axis=0).tolist()
    return Stretch(horizontal, three_d, len(ratios))


def _place(network: Network, site: Site) -> shapely.Point:
    pads = [network.junctions[pad].point[:2] for pad in (site.launch, site.land)]
    return shapely.Point(np.mean(pads, axis=0))


def _flat_m(network: Network, end: str, node: dict[str, int], flown_m: dict[int, float]) -> float:
    """The route that `Router` finds, seen from above. One search serves many destinations."""

    def through_m(lane: Lane) -> float:
        return network.length_m[lane.id] + flown_m.get(node[lane.start], math.inf)

    flat_m = 0.0
    while flown_m[node[end]]:
        lane = min(network.lanes_in[end], key=through_m)
        flat_m += math.dist(*(point[:2] for point in network.ends(lane.id)))
        end = lane.start
    return flat_m
