import math

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.zones import Height
from airlane_node.airspace.areas import Volume, check_ring, enclosed, lanes_in_volumes
from support.oracle import make_network

SQUARE = [(0, 0), (100, 0), (100, 100), (0, 100)]


def touches(start, end, polygon=SQUARE, holes=(), **heights):
    network = make_network({"a": start, "b": end}, ["ab"])
    return lanes_in_volumes(network, [Volume(enclosed(polygon, holes), **heights)]) == [["ab"]]


@pytest.mark.parametrize("polygon", [SQUARE, SQUARE[::-1], [*SQUARE, SQUARE[0]]])
@pytest.mark.parametrize(
    ("start", "end", "affected"),
    [
        ((40, 40, 900), (60, 60, 900), True),
        ((-500, 50), (500, 50), True),
        ((-50, -10), (150, -10), True),
        ((-50, -10.01), (150, -10.01), False),
        ((50, 50, 0), (50, 50, 90), True),
        ((107, 107, 0), (107, 107, 90), True),
        ((108, 108, 0), (108, 108, 90), False),
    ],
)
def test_lanes_within_the_separation_are_affected_at_any_height(start, end, affected, polygon):
    assert touches(start, end, polygon) == affected


def test_a_lane_in_the_bay_of_a_concave_polygon_is_not_affected():
    horseshoe = [(0, 0), (100, 0), (100, 100), (80, 100), (80, 20), (20, 20), (20, 100), (0, 100)]
    assert not touches((50, 40), (50, 200), horseshoe)


@pytest.mark.parametrize(
    ("start", "end", "heights", "affected"),
    [
        ((0, 50, 62), (100, 50, 62), {"upper": Height(60)}, False),
        ((0, 50, 61.9), (100, 50, 61.9), {"upper": Height(60)}, True),
        ((0, 50, 58), (100, 50, 58), {"lower": Height(60)}, False),
        ((0, 50, 58.1), (100, 50, 58.1), {"lower": Height(60)}, True),
        # It is low only far from the volume.
        ((-500, 50, 0), (100, 50, 120), {"upper": Height(60)}, False),
        ((-500, 50, 120), (100, 50, 0), {"upper": Height(60)}, True),
        # A column through a thin slab, with both its ends clear.
        ((50, 50, 0), (50, 50, 120), {"lower": Height(60), "upper": Height(60.1)}, True),
        # With no terrain, nothing says where the sea is.
        ((0, 50, 30), (100, 50, 30), {"lower": Height(2_000, is_above_sea=True)}, True),
    ],
)
def test_heights_count_with_the_leeway(start, end, heights, affected):
    assert touches(start, end, **heights) == affected


def test_all_that_a_crossed_outline_goes_round_counts():
    star = [
        (100 * math.cos(n * 0.8 * math.pi), 100 * math.sin(n * 0.8 * math.pi)) for n in range(5)
    ]
    assert touches((-1, 0), (1, 0), star)
    bow_tie = [(0, 0), (400, 400), (400, 0), (0, 400)]
    assert touches((40, 200), (60, 200), bow_tie)
    assert touches((340, 200), (360, 200), bow_tie)
    assert not touches((190, 20), (210, 20), bow_tie)


def test_only_a_hole_that_is_wholly_inside_is_open():
    assert not touches((49, 50), (51, 50), holes=[[(20, 20), (80, 20), (80, 80), (20, 80)]])
    straddling = [(20, 20), (180, 20), (180, 80), (20, 80)]
    assert touches((49, 50), (51, 50), holes=[straddling])
    assert touches((149, 50), (151, 50), holes=[straddling])
    assert touches((49, 50), (51, 50), holes=[SQUARE])


@pytest.mark.parametrize(
    ("polygon", "cause"),
    [
        ([], "not 0"),
        ([(0, 0), (9, 9), (0, 0)], "not 2"),
        ([(0, 0), (1, 1), (2, 2)], "no area"),
        ([(5, 5)] * 5, "no area"),
        ([(0, 0), (9, 0), (math.nan, 9)], "vertex 3"),
        ([(0, 0), (9, math.inf), (0, 9)], "vertex 2"),
        ([(1e300, 0), (9, 0), (0, 9)], "vertex 1"),
    ],
)
def test_a_bad_polygon_is_refused_with_its_cause(polygon, cause):
    with pytest.raises(InvalidInputError, match=cause):
        check_ring(polygon)
