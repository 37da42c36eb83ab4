"""The city layout, judged from its files with geometry that the build does not use."""

import json
import math
from collections import Counter
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
import shapely

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.areas import shadows_of
from airlane_node.airspace.network import Rules
from airlane_node.airspace.proof import find_failures
from airlane_node.cli.sources import StreetOptions, digest_of, surveyed_network
from airlane_node.layout.build import BuildOptions
from airlane_node.layout.city.area import read_area
from airlane_node.layout.city.build import build_city, generated_town
from airlane_node.layout.city.search import GAP_COST_M, cheapest_runs
from airlane_node.layout.design import flyable_design
from airlane_node.layout.names import Layout
from airlane_node.survey import crs
from airlane_node.survey.landmarks import avoided_and_crossed
from airlane_node.survey.record import read_surveyed, write_surveyed
from support.browser import browser, opened  # noqa: F401
from support.commands import run, run_json
from support.shared import shared_file
from support.street_plans import ORIGIN, degrees, feature, write_features

AREA = shapely.box(-1_200, -1_200, 1_200, 1_200)
ZONE, BIG_ZONE = shapely.box(-640, 370, -560, 430), shapely.Point(0, -500).buffer(260)
LOW_ZONE, HIGH_ZONE = shapely.box(-900, -900, -700, -700), shapely.box(700, 700, 900, 900)
ROOFS = {22: shapely.box(-150, 100, 50, 260), 140: shapely.box(290, -20, 330, 20)}
SITES = {
    "Depot": (-400, -200, 3),
    "Roof": (-50, 180, 1),
    "Twin": (-400, -175, 1),
    "Banned": (0, -500, 1),
    "Abroad": (1_500, 0, 1),
    "Spire": (310, 0, 1),
}


def polygon(shape, **properties):
    return feature("Polygon", [degrees(shape.exterior.coords)], **properties)


def write_sites(path, sites):
    rows = (
        "{},{},{},{}".format(name, *ORIGIN.to_degrees(x, y), pads)
        for name, (x, y, pads) in sites.items()
    )
    path.write_text("name,latitude,longitude,pads\n" + "\n".join(rows))
    return path


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    zones = [
        polygon(ZONE),
        polygon(BIG_ZONE),
        polygon(LOW_ZONE, upper="60 m AGL"),
        polygon(HIGH_ZONE, lower="80 m AGL"),
    ]
    roofs = [polygon(shape, height=height_m) for height_m, shape in ROOFS.items()]
    return BuildOptions(
        layout=Layout.CITY,
        area=write_features(folder / "area.geojson", [polygon(AREA)]),
        sites=write_sites(folder / "sites.csv", SITES),
        no_fly=[write_features(folder / "zones.geojson", zones)],
        buildings=[write_features(folder / "roofs.geojson", roofs)],
    )


@pytest.fixture(scope="module")
def city(options):
    return build_city(None, options)


@pytest.fixture(scope="module")
def network_file(city, options):
    path = options.area.with_name("network.json")
    write_surveyed(city.network, city.survey, path)
    return path


def bands_at(network, points):
    """The points that are in open cells, and the floor and ceiling at each."""
    bands_m = np.array([network.chart.band_m(it, it) for it in map(tuple, points)])
    is_open = bands_m[:, 0] <= bands_m[:, 1]
    return points[is_open], *bands_m[is_open].T


def assert_airways_sound(network):
    assert not find_failures(network)
    assert all(network.chart.holds(*network.ends(it)) for it in network.lanes)
    assert {len(it) for it in (*network.lanes_in.values(), *network.lanes_out.values())} == {1}
    for first in (it for it in network.lanes.values() if it.start not in network.lanes_in):
        chain = [first]
        while chain[-1].end in network.lanes_out:
            chain += network.lanes_out[chain[-1].end]
        headings = np.array([complex(*network.direction(it.id)[:2]) for it in chain])
        assert len(chain) >= 3
        assert abs(np.angle(headings[1:] / headings[:-1], deg=True)).max() <= 12


def test_the_chart_holds_for_every_point(city):
    points = np.random.default_rng(1).uniform(-1_300, 1_300, (60_000, 2))
    points, floor_m, ceiling_m = bands_at(city.network, points)
    places = shapely.points(points)
    assert len(points) > 40_000 and shapely.contains(AREA, places).all()
    assert floor_m.min() == 30 and ceiling_m.max() == 120
    assert not shapely.dwithin(ZONE | BIG_ZONE, places, 18).any()
    assert not shapely.dwithin(ROOFS[140], places, 15).any()
    assert floor_m[shapely.dwithin(ROOFS[22], places, 15)].min() == 37
    assert 64 <= floor_m[shapely.dwithin(LOW_ZONE, places, 18)].min() < 66
    assert 74 < ceiling_m[shapely.dwithin(HIGH_ZONE, places, 18)].max() <= 76


def test_airways_bend_round_a_small_zone_and_stop_at_a_large_one(city):
    network = city.network
    assert_airways_sound(network)
    starts = [it for it in network.lanes.values() if it.start not in network.lanes_in]
    pieces = Counter(it.id.partition("-")[0] for it in starts)
    shadows = dict(zip(network.lanes, shadows_of(network, network.lanes), strict=True))
    bent = min((it for it in shadows if it[0] == "A"), key=lambda it: shadows[it].distance(ZONE))
    assert 18 <= shadows[bent].distance(ZONE) < 60 and pieces[bent.partition("-")[0]] == 1
    assert max(pieces.values()) == 2


@pytest.mark.parametrize("separation_m", [10, 25])
def test_each_family_has_its_level_and_neighbours_run_opposite_ways(separation_m):
    design = flyable_design(Rules(0, 0, separation_m, 0.5, 4, 10))
    network = generated_town(2_000, 6, BuildOptions(design=design)).network
    assert_airways_sound(network)
    levels_m, headings = {}, {}
    for lane in network.lanes.values():
        levels_m.setdefault(lane.id[0], set()).add(network.junctions[lane.start].up_m)
        airway = lane.id.partition("-")[0]
        headings[airway] = headings.get(airway, 0) + complex(*network.direction(lane.id)[:2])
        assert (lane.min_speed_mps, lane.max_speed_mps) == (5, 25)
    assert levels_m == {it: {32 + n * (separation_m + 10)} for n, it in enumerate("ABC")}
    for family, heading_deg in zip("ABC", (0, 60, 120), strict=True):
        one, other = headings[f"{family}2"], headings[f"{family}3"]
        assert abs(np.angle(one / other, deg=True)) > 170
        assert abs(math.sin(np.angle(one) - math.radians(heading_deg))) < 0.1


def test_airways_do_not_depend_on_the_sites(city, options):
    bare = build_city(None, replace(options, sites=None)).network
    assert not bare.sites and bare.lanes == city.network.lanes
    assert bare.lane_ends == city.network.lane_ends
    assert bare.chart.packed == city.network.chart.packed


def test_sites_get_their_pads_or_a_reason(city, network_file):
    network, survey = read_surveyed(network_file)
    assert survey.unserved == city.survey.unserved
    assert survey.unserved.keys() == {"Banned", "Abroad", "Spire"}
    assert "no-fly zone" in survey.unserved["Banned"] and "outside" in survey.unserved["Abroad"]
    every = []
    for site in network.sites.values():
        *point, count = SITES[site.name]
        pads = {network.junctions[it].point for pair in site.pads for it in pair}
        assert len(pads) == 2 * len(site.pads) == 2 * count
        assert all(math.dist(it[:2], point) <= 60 for it in pads)
        assert {it[2] for it in pads} == {22 if site.name == "Roof" else 0}
        every += pads
    assert min(math.dist(a, b) for a, b in combinations(every, 2)) >= 19


def hills_m(points):
    return 300 + 0.1 * points[:, 0] + 90 * np.exp(-((points - 200) ** 2).sum(axis=1) / 2 / 200**2)


@pytest.mark.parametrize("least_mps", [None, 18])
def test_over_terrain_everything_keeps_to_the_band_and_to_the_speeds(tmp_path, least_mps):
    rasterio = pytest.importorskip("rasterio")
    # It stops short of the area's east side.
    west, north = ORIGIN.longitude_deg - 0.012, ORIGIN.latitude_deg + 0.01
    transform = rasterio.Affine(2e-4, 0, west, 0, -2e-4, north)
    columns, rows = np.meshgrid(np.arange(100) + 0.5, np.arange(100) + 0.5)
    centres = crs.to_metres(ORIGIN, np.column_stack(transform @ (columns.ravel(), rows.ravel())))
    path = tmp_path / "hills.tif"
    with rasterio.open(path, "w", "GTiff", 100, 100, 1, "EPSG:4326", transform, "float32") as file:
        file.write(hills_m(centres).reshape(1, 100, 100))
    area = write_features(tmp_path / "area.geojson", [polygon(shapely.box(-800, -800, 800, 800))])
    design = flyable_design(min_speed_mps=least_mps)
    options = BuildOptions(area=area, terrain=[path], design=design, site_count=4)
    network = build_city(None, options).network
    assert_airways_sound(network)
    points = np.random.default_rng(2).uniform(-800, 800, (10_000, 2))
    points, floor_m, ceiling_m = bands_at(network, points)
    assert len(points) > 8_000 and points[:, 0].max() < centres[:, 0].max() + 9
    assert (floor_m - hills_m(points)).min() >= 30 and (ceiling_m - hills_m(points)).max() <= 120
    places = np.array([it.point[:2] for it in network.junctions.values()])
    assert abs([it.ground_m for it in network.junctions.values()] - hills_m(places)).max() < 1
    assert {it[0] for it in network.lanes} == set("ABC")
    for lane in network.lanes.values():
        assert -1.5 <= network.direction(lane.id)[2] * lane.max_speed_mps <= 3
        assert lane.ground_profile_m
        is_steep = abs(network.direction(lane.id)[2]) > 0.2
        assert lane.min_speed_mps == (least_mps or 5) or (is_steep and not least_mps)


def test_the_search_finds_what_trying_every_way_finds():
    chance, moves = np.random.default_rng(3), np.arange(-1, 2)
    bends_m = np.where(abs(moves[:, None] - moves) > 1, np.inf, abs(moves[:, None] - moves) * 5.0)
    for _ in range(20):
        costs_m = chance.uniform(0, 50, (5, 3, 3))

        def cost_m(path, costs_m=costs_m):
            steps = np.diff(path) + 1
            if steps.min() < 0 or steps.max() > 2:
                return np.inf
            return costs_m[range(5), path[:-1], steps].sum() + bends_m[steps[:-1], steps[1:]].sum()

        ((start, path),) = cheapest_runs(costs_m, bends_m, np.full(5, GAP_COST_M))
        assert start == 0 and cost_m(path) == min(map(cost_m, product(range(3), repeat=6)))


def write_osm(path, things):
    nodes, ways = [], []
    for shape, tags in things:
        first, text = len(nodes) + 1, "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items())
        own = text if shape.geom_type == "Point" else ""
        corners = list(dict.fromkeys(map(tuple, shapely.get_coordinates(shape))))
        for n, (lon, lat) in enumerate(degrees(corners), first):
            nodes.append(f'<node id="{n}" lat="{lat}" lon="{lon}">{own}</node>')
        if not own:
            refs = "".join(f'<nd ref="{it}"/>' for it in (*range(first, len(nodes) + 1), first))
            ways.append(f'<way id="{first}">{refs}{text}</way>')
    path.write_text(f'<osm version="0.6">{"".join(nodes + ways)}</osm>')
    return path


def test_landmarks_are_shut_or_kept_off_and_reported(options, tmp_path):
    pytest.importorskip("osmium")
    prison = shapely.box(-900, -900, -500, -500)
    things = [
        (prison, {"amenity": "prison", "barrier": "wall", "name": "Gaol"}),
        (shapely.Point(-600, 700), {"aeroway": "helipad", "name": "City Heliport"}),
        (shapely.Point(100, 400), {"amenity": "school", "name": "Small School"}),
        (shapely.box(300, -900, 1_000, -200), {"amenity": "hospital", "name": "Campus"}),
        (shapely.box(0, 900, 20, 920), {"building": "yes"}),
    ]
    osm = write_osm(tmp_path / "map.osm", things)
    city = build_city(None, BuildOptions(area=options.area, buildings=[osm]))
    avoided, crossed = avoided_and_crossed(city.survey.landmarks, city.network)
    assert {it.name for it in avoided} == {"Gaol", "City Heliport", "Small School"}
    assert [it.label for it in crossed] == ["Campus (hospital)"]
    points = np.array([(-700, -700), (-600, 840), (100, 400), (600, -600)], float)
    assert bands_at(city.network, points)[0].tolist() == [[100, 400], [600, -600]]


def test_monaco_keeps_clear_of_its_heliport_stadium_and_schools(tmp_path):
    streets, terrain = map(shared_file, ("streets/monaco.osm.gz", "terrain/N43E007.hgt.zip"))
    arguments = streets, "--layout", "city", "--terrain", terrain, "--out", tmp_path / "n.json"
    report = run_json("airlane-node", "network", "build", *arguments)
    assert {"heliport", "stadium", "school"} <= {it["kind"] for it in report["avoided"]}
    assert report["sites"] >= 8 and report["coverage"] > 0.95 and report["unserved"] == {}
    assert_airways_sound(read_surveyed(tmp_path / "n.json")[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"airway_spacing_m": math.nan}, "--airway-spacing-m must be"),
        ({"max_off_airway_m": 0}, "--max-off-airway-m must be"),
        ({"design": flyable_design(high_m=60)}, "three levels"),
        ({"area": None, "sites": None}, "say where the city is"),
        ({"area": shapely.box(0, 0, 70_000, 1_000)}, "may span 60 km"),
        ({"area": shapely.box(0, 0, 300, 300)}, "no airway fits"),
        ({"sites": {"A": (0, 0, 13), "B": (99, 0, 1)}}, "pads must be a whole number"),
        ({"sites": {"A": (5_000, 0, 1), "B": (6_000, 0, 1)}}, "no site can be served"),
    ],
)
def test_bad_input_names_its_cause(options, tmp_path, change, cause):
    if change.get("area"):
        change = {"area": write_features(tmp_path / "a.geojson", [polygon(change["area"])])}
    if change.get("sites"):
        change = {"sites": write_sites(tmp_path / "sites.csv", change["sites"])}
    with pytest.raises(InvalidInputError, match=cause):
        build_city(None, replace(options, **change))


def test_the_options_choose_the_layout_and_the_digest(options):
    network, survey = surveyed_network(None, None, StreetOptions(layout=Layout.CITY))
    assert len(network.sites) == 24 and network.chart and survey()["street_lines_m"]
    network, _ = surveyed_network(
        None, None, StreetOptions(layout=Layout.CITY, sites=options.sites), separation_m=25
    )
    assert len(network.sites) == len(SITES) and network.rules.spacing_m == 33
    implied, stated, wider = (
        digest_of(None, StreetOptions(area=options.area, **more))
        for more in ({}, {"layout": Layout.CITY}, {"airway_spacing_m": 500})
    )
    assert implied == stated != wider
    with pytest.raises(InvalidInputError, match="--area is for --layout city"):
        StreetOptions(area=options.area, layout=Layout.EXPRESS)
    with pytest.raises(InvalidInputError, match="needs --layout city"):
        StreetOptions(max_off_airway_m=500)


def test_a_site_is_added_with_no_lanes_and_every_pad_is_exported(network_file, tmp_path):
    change, at = tmp_path / "change.json", "{},{}".format(*ORIGIN.to_degrees(500, 500))
    arguments = "--name", "New", "--at", at, "--pads", 2, "--out", change
    run("airlane-node", "network", "add-site", network_file, *arguments)
    written = json.loads(change.read_text())
    assert not written["lanes"] and len(written["junctions"]) == 4
    assert len(written["sites"][0]["pads"]) == 2
    run("airlane-node", "network", "export", network_file, "--out", tmp_path / "n.geojson")
    features = json.loads((tmp_path / "n.geojson").read_text())["features"]
    kinds = Counter(it["properties"]["kind"] for it in features)
    assert kinds["launch"] == kinds["land"] == 5


def test_the_page_shows_the_families_and_the_sites_not_served(network_file, browser):  # noqa: F811
    run("airlane-node", "network", "show", network_file)
    with opened(browser, network_file.with_suffix(".html")) as page:
        text = page.inner_text("body")
        assert all(it in text for it in ("A airways", "C airways", "tall buildings", "Banned"))


@pytest.mark.parametrize("kind", ["USPACE", "NO_RESTRICTION"])
def test_a_zone_that_blocks_nothing_is_still_part_of_an_area(tmp_path, kind):
    parts = [polygon(LOW_ZONE), polygon(HIGH_ZONE)]
    parts[1]["properties"] = {"type": kind}
    _, area = read_area(write_features(tmp_path / "area.geojson", parts))
    assert area.area == pytest.approx(LOW_ZONE.area + HIGH_ZONE.area, rel=0.01)


def test_one_site_and_one_emergency_spot_will_do(tmp_path):
    sites, spots, out = (tmp_path / it for it in ("sites.csv", "spots.csv", "network.json"))
    sites.write_text("name,latitude,longitude\nDepot,40.7562,-111.8861\n")
    spots.write_text("name,latitude,longitude\nBall field,40.7581,-111.8875\n")
    inputs = "--layout", "city", "--sites", sites, "--emergency-spots", spots
    built = run("airlane-node", "network", "build", *inputs, "--out", out)
    assert "emergency spots on the chart: 1 of 1" in built.stderr
    assert [it["name"] for it in json.loads(out.read_text())["chart"]["spots"]] == ["Ball field"]
