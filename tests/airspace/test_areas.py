import math

import pytest

from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.areas import MAX_POLYGON_VERTICES, lanes_in_polygon
from support.oracle import make_network

SQUARE = [(0, 0), (100, 0), (100, 100), (0, 100)]


def touches(start, end, polygon=SQUARE):
    return lanes_in_polygon(make_network({"a": start, "b": end}, ["ab"]), polygon) == ["ab"]


def circle(count):
    turns = [math.tau * step / count for step in range(count)]
    return [(50 * math.cos(turn), 50 * math.sin(turn)) for turn in turns]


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


def test_the_largest_polygon_is_accepted_closed_or_not():
    ring = circle(MAX_POLYGON_VERTICES)
    assert touches((59, 0), (99, 0), ring)
    assert not touches((61, 0), (99, 0), [*ring, ring[0]])


@pytest.mark.parametrize(
    ("polygon", "cause"),
    [
        ([], "not 0"),
        ([(0, 0), (9, 9), (0, 0)], "not 2"),
        (circle(MAX_POLYGON_VERTICES + 1), "3 to 10,000 vertices, not 10,001"),
        ([(0, 0), (1, 1), (2, 2)], "no area"),
        ([(5, 5)] * 5, "no area"),
        ([(0, 0), (9, 9), (9, 0), (0, 9)], "crosses or touches itself"),
        ([(0, 0), (9, 0), (math.nan, 9)], "vertex 3"),
        ([(0, 0), (9, math.inf), (0, 9)], "vertex 2"),
        ([(1e300, 0), (9, 0), (0, 9)], "vertex 1"),
        ([(0, 0, 0), (9, 0, 0), (0, 9, 0)], "two finite numbers"),
    ],
)
def test_a_bad_polygon_is_refused_with_its_cause(polygon, cause):
    with pytest.raises(InvalidInputError, match=cause):
        touches((0, 0), (9, 0), polygon)
