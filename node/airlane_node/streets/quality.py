"""How well a network serves its streets: coverage, what was dropped, and route stretch."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

import numpy as np
import rustworkx
import shapely
from numpy.typing import NDArray

from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import Router
from airlane_node.streets.selection import Streets
from airlane_node.streets.zones import footprints

COVERED_WITHIN_M = 50.0
_SAMPLE_SITES = 14  # origins, and destinations for each: at most 196 routes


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


def measure_stretch(
    streets: Streets, network: Network, sample_sites: int = _SAMPLE_SITES
) -> Stretch | None:
    """Pad to pad, against the shortest way along the streets between the points nearest the sites.

    One-way streets count as two-way, and bridges as crossings; both make the streets look shorter.
    Pairs that no street joins are left out, and None means that all were.
    """
    router = Router(network)
    horizontal, three_d = [], []
    for start, end, street_m in _street_distances(streets, network, sample_sites):
        route = router.shortest(start, end)
        flat_m = sum(math.dist(a[:2], b[:2]) for a, b in map(network.ends, route))
        horizontal.append(flat_m / street_m)
        three_d.append(sum(network.length_m[lane] for lane in route) / street_m)
    return Stretch(median(horizontal), median(three_d), len(three_d)) if three_d else None


def _street_distances(
    streets: Streets, network: Network, sample_sites: int
) -> Iterator[tuple[str, str, float]]:
    graph: rustworkx.PyGraph[None, float] = rustworkx.PyGraph()
    graph.extend_from_weighted_edge_list(
        list(zip(*streets.steps.T.tolist(), streets.step_lengths_m.tolist(), strict=True))
    )
    places = streets.points @ [1, 1j]

    def nearest_point(name: str) -> int:
        site = network.sites[name]
        pads = (complex(*network.junctions[pad].point[:2]) for pad in (site.launch, site.land))
        return int(abs(places - sum(pads) / 2).argmin())

    names, chance = list(network.sites), random.Random(0)
    for start in chance.sample(names, min(sample_sites, len(names))):
        reached = rustworkx.graph_dijkstra_shortest_path_lengths(graph, nearest_point(start), float)
        for end in chance.sample(names, min(sample_sites, len(names))):
            if (point := nearest_point(end)) in reached:
                yield start, end, reached[point]
