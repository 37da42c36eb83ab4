from itertools import permutations

import pytest

from airlane_node.airspace.routing import Router
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling import alternatives


def test_routes_are_still_shortest_when_only_the_straight_line_guides_them(monkeypatch):
    monkeypatch.setattr(alternatives, "_CACHED_DISTANCES", 0)
    network = grid_network(3, 4)
    planner, router = alternatives.Planner(network), Router(network)
    for pair in permutations(network.sites, 2):
        found, shortest = planner.candidates(*pair)[0].lanes, router.shortest(*pair)
        length_m = sum(network.length_m[lane] for lane in found)
        assert length_m == pytest.approx(sum(network.length_m[lane] for lane in shortest))
