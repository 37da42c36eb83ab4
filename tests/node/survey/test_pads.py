"""Placing a city's pads, and checking those that a member proposes."""

import json
import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import shapely

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.zones import Height
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.chart import unpack
from airlane_node.airspace.network import Junction, Lane, Pads, Site
from airlane_node.layout.city.build import generated_town
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.clearance import require_clear
from airlane_node.survey.pads import place_site
from airlane_node.survey.record import survey_document, survey_from

# A block with a penthouse, a kiosk, and a mast.
OUTLINES = [
    shapely.box(100, 100, 200, 180),
    shapely.box(140, 130, 160, 150),
    shapely.box(-310, 190, -300, 200),
    shapely.Point(-500, -200).buffer(5),
]
HEIGHTS_M = [8.0, 12.0, 4.0, 10.0]
LOW_ZONE = Volume(shapely.box(300, -300, 400, -200), upper=Height(20))


@pytest.fixture(scope="module")
def town():
    city = generated_town(2_000, 2)
    buildings = Buildings(np.array(OUTLINES), np.array(HEIGHTS_M), roofless=(3,))
    survey = replace(city.survey, buildings=buildings, zones=[LOW_ZONE])
    return city.network, survey_from(json.loads(json.dumps(survey_document(survey))))


def test_whatever_is_placed_is_clear_and_passes_the_check(town):
    (network, survey), chance, placed = town, np.random.default_rng(1), []
    for number in range(60):
        point = tuple(chance.uniform((-20, -320), (420, 200))) if number else (135, 140)
        try:
            site, pads = place_site(network, survey, f"n{number}", "", point, 1 + number % 3)
        except RefusedError:
            continue
        after = network.with_owned_sites([site], pads)
        require_clear(network, after, survey)
        network, placed = after, placed + pads
        assert all(math.dist(it.point[:2], point) <= 60 for it in pads)
    assert len(placed) > 100 and {it.up_m for it in placed} >= {0, 8}
    assert min(math.dist(a.point[:2], b.point[:2]) for a, b in combinations(placed, 2)) >= 19
    for pad in placed:
        away_m = shapely.distance(OUTLINES, shapely.Point(pad.point[:2]))
        assert pad.up_m == np.max(HEIGHTS_M, where=away_m == 0, initial=0)
        assert (away_m[np.array(HEIGHTS_M) > pad.up_m] >= 5).all()
        assert LOW_ZONE.shape.distance(shapely.Point(pad.point[:2])) >= 18


def test_pads_are_twice_the_spacing_apart_if_there_is_room_and_shared_if_there_is_none(town):
    _, pads = place_site(*town, "n", "Open", (-200, -600), 3)
    assert len(pads) == 6
    assert min(math.dist(a.point, b.point) for a, b in combinations(pads, 2)) >= 36
    site, (pad,) = place_site(*town, "n", "Kiosk", (-305, 195), 2)
    assert site.pads == (Pads("n-p1", "n-p1"),) and pad.up_m == 4


def test_no_pad_stands_on_a_mast(town):
    _, pads = place_site(*town, "n", "Mast", (-500, -200), 1)
    assert all(it.up_m == 0 and math.dist(it.point[:2], (-500, -200)) >= 10 for it in pads)


def test_a_site_that_cannot_be_placed_is_told_why(town):
    for point, cause in (
        ((350, -250), "no-fly zone"),
        ((0, 1_020), "outside the area"),
        ((math.nan, 0), "outside the area"),
    ):
        with pytest.raises(RefusedError, match=cause):
            place_site(*town, "n", "Bad", point, 1)
    with pytest.raises(InvalidInputError, match="1 to 12 pads"):
        place_site(*town, "n", "Bad", (0, 0), 0)


@pytest.mark.parametrize(
    ("launch", "land", "cause"),
    [
        ((110, 110, 0), (110, 170, 8), "not on the ground or the roof"),
        ((-200, -600, 15), (-240, -600, 0), "not on the ground or the roof"),
        ((-200, -600, 0, 15), (-240, -600, 0), "not on the ground or the roof"),
        ((137, 140, 8), (110, 170, 8), "something taller"),
        ((-500, -200, 10), (-540, -200, 0), "something taller"),
        ((290, -250, 0), (250, -250, 0), "no-fly zone"),
        ((-200, -600, 0), (-210, -600, 0), "another pad"),
        ((-200, -600, 0), (-330, -600, 0), "within 60 m"),
        ((0, 5_000, 0), (40, 5_000, 0), "outside the area"),
    ],
)
def test_a_proposed_pad_is_not_trusted(town, launch, land, cause):
    network, survey = town
    pads = [Junction("up", *launch), Junction("down", *land)]
    with pytest.raises(RefusedError, match=cause):
        require_clear(network, network.with_site(Site("n", "up", "down"), pads, []), survey)


def test_nor_is_a_pad_of_another_site_a_lane_off_the_chart_or_another_chart(town):
    network, survey = town
    pad = network.sites["s1"].launch
    with pytest.raises(RefusedError, match="another pad"):
        require_clear(network, network.with_site(Site("n", pad, pad), [], []), survey)
    ends = [Junction("a", 0, 200, 20), Junction("b", 99, 200, 40)]
    after = network.with_parts(
        [*network.junctions.values(), *ends],
        [*network.lanes.values(), Lane("low", "a", "b", 5, 9)],
        network.sites.values(),
    )
    with pytest.raises(RefusedError, match="heights that the chart allows"):
        require_clear(network, after, survey)
    after.chart = unpack(network.chart.packed._replace(max_off_airway_m=9_000.0))
    with pytest.raises(RefusedError, match="cannot alter"):
        require_clear(network, after, survey)


@pytest.mark.parametrize(("ground_m", "profile_m"), [(0.0, (-500.0,)), (0.25, ())])
def test_a_lane_cannot_misstate_the_ground_and_so_slip_through_closures(town, ground_m, profile_m):
    """Any ground at all would make a closure's heights above the sea count, on a flat chart."""
    network, survey = town
    ends = [Junction("a", 0, 200, 40, ground_m), Junction("b", 99, 200, 40)]
    lane = Lane("false", "a", "b", 5, 9, ground_profile_m=profile_m)
    after = network.with_parts(
        [*network.junctions.values(), *ends],
        [*network.lanes.values(), lane],
        network.sites.values(),
    )
    with pytest.raises(RefusedError, match="where the chart has 0"):
        require_clear(network, after, survey)
