import pytest

from airlane_client.model.errors import InvalidInputError, RefusedError
from airlane_node.airspace.change import Change, changed
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site


def merge_with_a_site():
    points = {"a": (0, 0), "b": (100, 100), "m": (100, 0), "z": (200, 0)}
    return Network(
        [Junction(name, *point, 0) for name, point in points.items()],
        [Lane(ends, *ends, 5, 10) for ends in ("am", "bm", "mz")],
        [Site("a", "a", "z", "Depot"), Site("b", "b", "z"), Site("middle", "a", "m")],
        Rules(),
    )


def test_a_site_that_guards_a_merge_outlasts_the_flights_that_land_there():
    network, change = merge_with_a_site(), Change(remove_sites={"middle"})
    assert "m" in network.crossings
    with pytest.raises(RefusedError, match="while flights are booked"):
        changed(network, change, is_busy=lambda lane: lane == "am")
    assert "m" not in changed(network, change, is_busy=lambda lane: False).crossings


def test_an_id_or_a_name_cannot_be_given_a_new_meaning():
    network = merge_with_a_site()
    for change in (
        Change(lanes=[Lane("am", "b", "z", 5, 10)], remove_lanes={"am"}),
        Change(sites=[Site("new", "a", "z", "DEPOT")]),
    ):
        with pytest.raises(InvalidInputError, match="already has"):
            changed(network, change, is_busy=lambda lane: False)
