import random
from dataclasses import replace
from itertools import permutations, product

import pytest

from airlane_core.model.errors import AirlaneError, InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace import routing
from airlane_node.airspace.network import Network, Rules
from airlane_node.airspace.routing import MAX_ROUTE_LANES, Router, check_route
from support.oracle import all_routes, make_network, random_network

POINTS = {"a": (0, 0), "b": (100, 0), "c": (200, 0), "d": (100, 100)}
NETWORK = make_network(POINTS, ["ab", "bc", "bd", "dc", "da"], "ac")


def networks(count):
    for seed in range(count):
        rng = random.Random(seed)
        points = {name: (rng.uniform(0, 99), rng.uniform(0, 99), 0.0) for name in "abcde"}
        yield random_network(rng, points, Rules(), lambda: (5.0, 25.0))


@pytest.mark.parametrize("distances_kept", [0, 1_000])
def test_the_route_found_is_the_shortest_of_all(monkeypatch, distances_kept):
    monkeypatch.setattr(routing, "_CACHED_DISTANCES", distances_kept)
    for network in networks(150):
        router, lanes = Router(network), network.lanes
        for start, end in permutations(network.sites.values(), 2):
            routes = [
                route
                for route in all_routes(network)
                if (lanes[route[0]].start, lanes[route[-1]].end) == (start.launch, end.land)
            ]
            if routes:
                best = min(routes, key=lambda route: sum(map(network.length_m.get, route)))
                assert router.shortest(start.id, end.id) == best
            else:
                with pytest.raises(RefusedError, match="no open lanes"):
                    router.shortest(start.id, end.id)


def test_of_all_lane_sequences_only_whole_loop_free_routes_pass():
    def passes(network, route):
        try:
            check_route(network, route)
        except AirlaneError:
            return False
        return True

    for network in networks(15):
        sequences = (s for size in range(1, 5) for s in product(network.lanes, repeat=size))
        assert {s for s in sequences if passes(network, s)} == set(all_routes(network))


def test_retiring_lanes_are_routed_round():
    lanes = [replace(lane, retiring=lane.id == "bc") for lane in NETWORK.lanes.values()]
    retiring = Network(NETWORK.junctions.values(), lanes, NETWORK.sites.values(), NETWORK.rules)
    assert Router(retiring).shortest("a", "c") == ("ab", "bd", "dc")
    with pytest.raises(RefusedError, match="'bc' is being retired"):
        check_route(retiring, ["ab", "bc"])


def test_sites_must_exist_and_differ():
    with pytest.raises(NotFoundError, match="no site 'z'"):
        Router(NETWORK).shortest("a", "z")
    with pytest.raises(InvalidInputError, match="same site"):
        Router(NETWORK).shortest("a", "a")


@pytest.mark.parametrize(
    ("route", "error", "cause"),
    [
        ([], InvalidInputError, "not 0"),
        (["ab"] * (MAX_ROUTE_LANES + 1), InvalidInputError, "needs 1 to"),
        (["ab", "zz"], NotFoundError, "no lane 'zz'"),
        (["ab", "dc"], InvalidInputError, "'dc' does not start where 'ab' ends"),
        (["bc"], InvalidInputError, "leaves no launch site"),
        (["ab"], InvalidInputError, "reaches no landing site"),
        (["ab", "bd", "da"], InvalidInputError, "same junction twice"),
    ],
)
def test_a_bad_route_is_refused_with_its_cause(route, error, cause):
    with pytest.raises(error, match=cause):
        check_route(NETWORK, route)
