import math

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_lab import demand as demand_module
from airlane_lab.demand import MAX_REQUESTS, make_demand
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site

START_US = 1_800_000_000_000_000


@pytest.mark.parametrize(
    ("name", "count"), [("grid", 100), ("grid", 3_000), ("warehouse", 100), ("warehouse", 400)]
)
def test_the_default_contends(request, book_all, name, count):
    network = request.getfixturevalue(name)
    flights = book_all(network, make_demand(network, count, 5, START_US))
    assert 0.8 <= len(flights) / count <= 0.925
    assert sum(flight.delay_us != 0 for flight in flights) > len(flights) / 2


@pytest.mark.parametrize(
    ("name", "slowest", "fastest"), [("grid", 10, 20), ("warehouse", 0.625, 0.875)]
)
def test_requests_are_well_formed_and_suit_the_lanes(request, name, slowest, fastest):
    demand = make_demand(request.getfixturevalue(name), 120, 1, START_US)
    assert len(demand) == 120
    for ask in demand:
        assert ask.from_site != ask.to_site
        assert START_US <= ask.window.start_us < ask.desired_us < ask.window.end_us
    speeds = sorted({ask.speed_mps for ask in demand})
    assert (len(speeds), speeds[0], speeds[-1]) == (5, slowest, fastest)


def test_the_seed_decides_the_demand(grid):
    assert make_demand(grid, 50, 1, 0) == make_demand(grid, 50, 1, 0) != make_demand(grid, 50, 2, 0)


def test_trips_keep_within_range_but_always_reach_a_site(grid, monkeypatch):
    monkeypatch.setattr(demand_module, "_JUNCTIONS_IN_RANGE", 2)
    for ask in make_demand(grid, 60, 1, 0):
        pads = (grid.junctions[grid.sites[it].launch].point for it in (ask.from_site, ask.to_site))
        assert 0 < math.dist(*pads) < 250


def one_way(*sites):
    junctions = [Junction("a", 0, 0, 0), Junction("b", 100, 0, 0)]
    lanes = [Lane("ab", "a", "b", 5, 5)]
    return Network(junctions, lanes, [Site(name, name, name) for name in sites], Rules())


def test_only_pairs_with_a_route_are_asked_for():
    demand = make_demand(one_way("a", "b"), 90, 1, 0)
    assert {(ask.from_site, ask.to_site) for ask in demand} == {("a", "b")}


@pytest.mark.parametrize("sites", ["", "a"])
def test_a_network_with_no_route_is_refused(sites):
    with pytest.raises(InvalidInputError, match="no two sites"):
        make_demand(one_way(*sites), 5, 1, 0)


def test_the_ends_of_the_count(grid):
    assert [len(make_demand(grid, count, 1, 0)) for count in (0, 1, 2)] == [0, 1, 2]
    for count in (-1, MAX_REQUESTS + 1):
        with pytest.raises(InvalidInputError, match="number of flights"):
            make_demand(grid, count, 1, 0)
