import math
from dataclasses import replace

import numpy as np
import pytest
import shapely

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_node.airspace.document import network_to_document
from airlane_node.airspace.network import Rules
from airlane_node.airspace.routing import Router
from airlane_node.layout.build import BuildOptions, build_network
from airlane_node.layout.design import flyable_design
from airlane_node.layout.names import Layout
from airlane_node.layout.quality import measure_stretch
from support.street_plans import (
    IRREGULAR,
    ORIGIN,
    STREET_LAYOUTS,
    assert_sound,
    blocks,
    degrees,
    feature,
    write_features,
    write_plan,
    write_zone,
)

both_layouts = pytest.mark.parametrize("layout", STREET_LAYOUTS)


def build(tmp_path, lines, layout=Layout.ROUNDABOUTS, **options):
    streets = write_plan(tmp_path / "streets.geojson", lines)
    return build_network(streets, BuildOptions(layout=layout, **options))


def seen_from_above(network):
    """The lanes in the plan's own metres, which are not the network's."""
    at = {
        name: ORIGIN.to_metres(*network.origin.to_degrees(*junction.point[:2]))
        for name, junction in network.junctions.items()
    }
    ends = [(at[lane.start], at[lane.end]) for lane in network.lanes.values()]
    return shapely.MultiLineString([(a, b) for a, b in ends if a != b])


def dropped_m(built):
    return {part.reason: part.length_m for part in built.survey.dropped}


@pytest.mark.parametrize("plan", IRREGULAR)
@pytest.mark.parametrize("seed", range(2))
def test_roundabouts_cover_irregular_plans(tmp_path, plan, seed):
    built = build(tmp_path, plan(np.random.default_rng(seed)))
    assert_sound(built.network)
    assert built.survey.coverage >= 0.85
    assert measure_stretch(built.streets, built.network).horizontal <= 1.4


@pytest.mark.parametrize("plan", IRREGULAR)
def test_airways_serve_irregular_plans(tmp_path, plan):
    built = build(tmp_path, plan(np.random.default_rng(0)), Layout.EXPRESS, site_count=5)
    assert_sound(built.network)
    assert measure_stretch(built.streets, built.network).horizontal <= 1.3


@both_layouts
@pytest.mark.parametrize(
    "options",
    [
        {"rules": Rules(12, 0, 25, 1)},
        {"rules": Rules(0, 100, 3, 0)},
        {"low_m": 75, "high_m": 105},
        {"aircraft": AircraftLimits(1.5, 2, 1, 0.4)},
    ],
    ids=["wide", "by distance", "a thin band", "a weak aircraft"],
)
def test_other_designs_are_proven_too(tmp_path, layout, options):
    design, lines = flyable_design(**options), IRREGULAR[0](np.random.default_rng(9))
    network = build(tmp_path, lines, layout, design=design, site_count=4).network
    assert replace(network.rules, headway_s=design.rules.headway_s) == design.rules
    assert network.aircraft == design.aircraft
    assert_sound(network)


@both_layouts
def test_a_build_does_not_depend_on_the_order_or_direction_of_lines(tmp_path, layout):
    lines = IRREGULAR[1](np.random.default_rng(1))
    first = network_to_document(build(tmp_path, lines, layout, site_count=4).network)
    again = build(
        tmp_path, [line[::-1] for line in reversed(lines)] + lines[:3], layout, site_count=4
    ).network
    assert network_to_document(again) == first


def test_a_dual_carriageway_crossing_is_one_roundabout(tmp_path):
    single = build(tmp_path, [[(-300, 0), (300, 0)], [(0, -300), (0, 300)]]).network
    pairs = [[(-300, side), (300, side)] for side in (-9, 9)]
    dual = build(tmp_path, pairs + [[(y, x) for x, y in line] for line in pairs]).network
    assert len(dual.lanes) == len(single.lanes)


def test_a_straight_street_has_no_needless_vertices(tmp_path):
    network = build(tmp_path, [[(x, 0) for x in range(0, 2001, 5)]], site_count=2).network
    # Up, round the pad's roundabout, ramp, street, ramp, round again, down, touchdown.
    assert len(Router(network).shortest("s1", "s2")) == 8


@pytest.mark.parametrize(
    "lines",
    [[[(0, 0), (120, 0)]], [list(shapely.Point(0, 0).buffer(150).exterior.coords)]],
    ids=["one short street", "a ring road alone"],
)
@both_layouts
def test_the_simplest_plans(tmp_path, lines, layout):
    assert_sound(build(tmp_path, lines, layout).network)


@both_layouts
def test_too_little_street_is_refused(tmp_path, layout):
    with pytest.raises(InvalidInputError, match="too little street"):
        build(tmp_path, [[(0, 0), (30, 0)]], layout)


def test_a_near_island_is_joined_and_a_far_one_is_reported(tmp_path):
    built = build(tmp_path, [*blocks(), [(600, 0), (900, 0)], [(0, 3000), (600, 3000)]])
    assert_sound(built.network)
    assert dropped_m(built) == {"unreachable": pytest.approx(600, abs=0.1)}
    assert built.survey.coverage == pytest.approx(2700 / 3300, abs=1e-3)


def test_stretch_is_the_booked_route_over_the_street_distance(tmp_path):
    built = build(tmp_path, [[(0, 0), (500, 0), (500, 500)]], site_count=2)
    network, router = built.network, Router(built.network)
    routes = [router.shortest("s1", "s2"), router.shortest("s2", "s1")]
    three_d_m = sum(network.length_m[lane] for route in routes for lane in route) / 2
    flat_m = sum(math.dist(a[:2], b[:2]) for r in routes for a, b in map(network.ends, r)) / 2
    stretch = measure_stretch(built.streets, network)
    assert stretch.routes == 2
    assert (stretch.horizontal, stretch.three_d) == pytest.approx((flat_m / 1e3, three_d_m / 1e3))


@pytest.mark.parametrize("origin", [Origin(-16.8, 179.999), Origin(78.2, 15.6), Origin(89.999, 0)])
def test_metres_are_true_anywhere_on_earth(tmp_path, origin):
    built = build_network(
        write_plan(tmp_path / "far.geojson", blocks(), origin),
        BuildOptions(layout=Layout.ROUNDABOUTS),
    )
    assert built.survey.streets_m == pytest.approx(2400, abs=0.5)
    assert built.survey.coverage == 1


@pytest.mark.parametrize("plan", IRREGULAR)
@both_layouts
def test_lanes_keep_the_spacing_from_no_fly_zones(tmp_path, plan, layout):
    chance = np.random.default_rng(3)
    lines = plan(chance)
    zones = [
        shapely.Point(lines[index][-1]).buffer(radius_m, quad_segs=2)
        for index, radius_m in zip(chance.choice(len(lines), 3), (2, 40, 110), strict=True)
    ]
    files = [write_zone(tmp_path / f"{n}.json", z.exterior.coords) for n, z in enumerate(zones)]
    built = build(tmp_path, lines, layout, no_fly=tuple(files), site_count=4)
    assert_sound(built.network)
    assert shapely.distance(zones, seen_from_above(built.network)).min() >= 18
    assert dropped_m(built)["no_fly"] > 0


def test_coverage_agrees_with_a_buffer_and_a_hole_in_a_zone_is_open(tmp_path):
    shell, hole = shapely.box(-900, -900, 1900, 1900), shapely.box(-60, -60, 500, 900)
    zone = write_zone(tmp_path / "zone.json", shell.exterior.coords, hole.exterior.coords)
    built = build(tmp_path, blocks(5), no_fly=(zone,))
    lanes, streets = seen_from_above(built.network), shapely.MultiLineString(blocks(5))
    assert hole.buffer(-10).contains(lanes)
    share = streets.intersection(lanes.buffer(50)).length / streets.length
    assert built.survey.coverage == pytest.approx(share, abs=0.01)
    assert 0.4 < share < 0.7


@pytest.mark.parametrize("origin", [ORIGIN, Origin(-16.8, 179.998)])
def test_zones_across_the_antimeridian_or_round_the_world(tmp_path, origin):
    ring = degrees(shapely.box(-60, -60, 500, 900).exterior.coords, origin)
    world = list(shapely.box(-180, -90, 180, 90).exterior.coords)
    streets = write_plan(tmp_path / "streets.json", blocks(5), origin)

    def east_ends_m(*polygons):
        zone = write_features(tmp_path / "zone.json", [feature("MultiPolygon", polygons)])
        network = build_network(streets, BuildOptions(no_fly=(zone,), site_count=3)).network
        places = [network.origin.to_degrees(*j.point[:2]) for j in network.junctions.values()]
        east_m = [origin.to_metres(*place)[0] for place in places]
        return min(east_m), max(east_m)

    assert east_ends_m([ring])[0] >= 510
    if origin == ORIGIN:
        assert east_ends_m([world, ring])[1] <= 490


def test_both_halves_of_a_zone_that_crosses_itself_are_guarded(tmp_path):
    bow_tie = [(100, 100), (700, 700), (700, 100), (100, 700), (100, 100)]
    built = build(tmp_path, blocks(5), no_fly=(write_zone(tmp_path / "zone.json", bow_tie),))
    halves = shapely.make_valid(shapely.Polygon(bow_tie))
    assert halves.distance(seen_from_above(built.network)) >= 10


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        (feature("Point", degrees([(0, 0)])[0]), "must be a polygon"),
        (feature("Polygon", [[[0, 0], [1, 1], [0, 0]]]), "fewer than three"),
        (feature("Polygon", [[[0, 0], [1, 1], [1, 0], [0, 0]]]), "anywhere near"),
        (feature("Polygon", [degrees([(-9e3, -9e3), (9e3, -9e3), (0, 9e3)])]), "clear of no-fly"),
    ],
)
def test_unusable_zones_are_refused(tmp_path, zone, message):
    with pytest.raises(InvalidInputError, match=message):
        build(tmp_path, blocks(), no_fly=(write_features(tmp_path / "zone.json", [zone]),))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": Rules(0, 0, 600, 0.5)}, "separation must be"),
        ({"rules": Rules(0, 0, 10, 0.5, 4, 1000)}, "pad dwell"),
        ({"min_speed_mps": 30}, "above the highest"),
        ({"max_speed_mps": math.nan}, "a speed must be"),
        ({"low_m": 75, "high_m": 80}, "at least 20.7 m above"),
        ({"low_m": math.inf}, "above the ground"),
        ({"high_m": math.nan}, "above the ground"),
    ],
)
def test_designs_that_cannot_be_safe_are_refused(options, message):
    with pytest.raises(InvalidInputError, match=message):
        flyable_design(**options)
