from dataclasses import replace

import pytest

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.change import Change, InUse, changed, stranded_sites
from airlane_node.airspace.network import Junction, Lane, Site
from airlane_node.airspace.routing import check_route
from support.oracle import make_network, with_lanes


def merge_with_a_site():
    points = {"a": (0, 0), "b": (100, 100), "m": (100, 0), "z": (200, 0)}
    sites = [("a", "a", "z", "Depot"), ("b", "b", "z"), ("middle", "a", "m")]
    return make_network(points, ["am", "bm", "mz"], sites, speeds=(5, 10))


@pytest.mark.parametrize("pad", ["a", "m"])
def test_a_site_retires_while_either_pad_is_needed_and_still_guards_its_merge(pad):
    network, change = merge_with_a_site(), Change(remove_sites={"middle"})
    retiring = changed(network, change, InUse(pads=frozenset(pad)))
    assert (retiring.version, list(retiring.open_sites)) == (2, ["a", "b"])
    assert "m" in retiring.crossings
    with pytest.raises(RefusedError, match="site 'middle' is being retired"):
        check_route(retiring, ["am"])
    check_route(retiring, ["am"], held=["am"])
    assert "m" not in changed(retiring, Change(), InUse()).crossings


def test_a_junction_becomes_a_crossing_only_if_its_flights_kept_a_crossings_headway():
    points = {"a": (0, 0), "m": (100, 0), "z": (200, 0)}
    line = make_network(points, ["am", "mz"], [("a", "a", "z")])
    network = with_lanes(line, [replace(lane, headway_s=1) for lane in line.lanes.values()])
    change = Change(sites=[Site("middle", "m", "m")])
    with pytest.raises(RefusedError, match="'m' cannot become a crossing"):
        changed(network, change, InUse(lanes=frozenset({"am"})))
    assert "m" in changed(network, change, InUse()).crossings
    assert "m" in changed(line, change, InUse(lanes=frozenset({"am"}))).crossings


def test_lanes_retire_only_while_needed_and_take_their_junctions_with_them():
    network, change = merge_with_a_site(), Change(remove_lanes={"bm"}, remove_sites={"b"})
    waiting = changed(network, change, InUse(lanes=frozenset({"am", "bm"})))
    assert (waiting.retiring_lanes, list(waiting.sites)) == ({"bm"}, ["a", "middle"])
    gone = changed(waiting, Change(), InUse())
    assert (list(gone.lanes), list(gone.junctions), gone.version) == (["am", "mz"], [*"amz"], 3)
    for unknown in (Change(remove_lanes={"x"}), Change(remove_sites={"x"})):
        with pytest.raises(NotFoundError, match="'x' to remove"):
            changed(network, unknown, InUse())


def test_a_name_is_free_again_once_its_site_is_leaving():
    change = Change(sites=[Site("new", "b", "z", "depot")], remove_sites={"a"})
    assert changed(merge_with_a_site(), change, InUse()).sites["new"].name == "depot"


def test_what_is_in_use_covers_only_less():
    both = InUse(frozenset("ab"), frozenset("p"))
    assert both.covers(both) and both.covers(InUse(frozenset("a")))
    assert not both.covers(InUse(frozenset("c"))) and not both.covers(InUse(pads=frozenset("q")))


def test_stranded_sites_are_those_outside_the_largest_group_that_can_fly_both_ways():
    points = {name: (100 * at, 100 * (at % 2)) for at, name in enumerate("abcde")}
    network = make_network(points, ["ab", "bc", "ca", "cd", "de", "ed"], "abcde")
    assert stranded_sites(network) == ["d", "e"]
    cut = changed(network, Change(remove_lanes={"bc"}), InUse(lanes=frozenset({"bc"})))
    assert stranded_sites(cut) == ["a", "b", "c"]


def test_an_id_or_a_name_cannot_be_given_a_new_meaning():
    network = merge_with_a_site()
    for change in (
        Change(lanes=[Lane("am", "b", "z", 5, 10)], remove_lanes={"am"}),
        Change(sites=[Site("new", "a", "z", "DEPOT")]),
        Change(sites=[Site("b", "a", "z")]),
        Change(junctions=[Junction("m", 5, 5, 5)]),
    ):
        with pytest.raises(InvalidInputError, match="already has"):
            changed(network, change, InUse())
