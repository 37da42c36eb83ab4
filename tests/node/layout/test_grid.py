from dataclasses import replace
from itertools import permutations

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.network import Rules
from airlane_node.airspace.proof import find_failures
from airlane_node.airspace.routing import Router, check_route
from airlane_node.layout.design import FLYABLE_RULES, flyable_design
from airlane_node.layout.grid import grid_network
from support.street_plans import assert_sound


@pytest.mark.parametrize(("rows", "columns"), [(1, 2), (3, 1), (2, 2), (3, 3), (4, 5)])
@pytest.mark.parametrize("spacing_m", [60, 200, 1000])
def test_a_grid_is_proven_and_every_site_reaches_every_other(rows, columns, spacing_m):
    network = grid_network(rows, columns, spacing_m)
    assert find_failures(network) == []
    assert list(network.sites) == [f"s{n + 1}" for n in range(rows * columns)]
    router = Router(network)
    for pair in permutations(network.sites, 2):
        check_route(network, router.shortest(*pair))


def test_junctions_only_merge_or_diverge_and_pads_are_their_own():
    network = grid_network()
    assert network.origin
    assert not network.crossings
    assert max(len(network.lanes_at(name)) for name in network.junctions) == 3
    assert len(network.launch_junctions | network.land_junctions) == 32
    assert {junction.up_m for junction in network.junctions.values()} == {0, 75, 90, 105}


@pytest.mark.parametrize(
    "rules", [FLYABLE_RULES, Rules(6, 0, 25, 0.5), Rules(0, 200, 10, 0), Rules(3, 0, 2, 0)]
)
def test_a_flyable_grid_follows_its_rules_and_keeps_the_site_ids(rules):
    network = grid_network(3, 3, design=flyable_design(rules))
    assert replace(network.rules, headway_s=rules.headway_s) == rules
    assert min(map(network.headway_s, network.lanes)) >= rules.headway_s
    assert list(network.sites) == list(grid_network(3, 3).sites)
    assert_sound(network)


@pytest.mark.parametrize(
    "size", [(1, 1), (0, 5), (-2, -2), (1000, 1000), (2, 2, 10), (2, 2, float("nan"))]
)
def test_impossible_grids_are_refused(size):
    with pytest.raises(InvalidInputError):
        grid_network(*size)
