"""Built lanes against the ground and buildings, judged from their points alone."""

import json
import math
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import shapely

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_node.layout.build import BuildOptions, build_network
from airlane_node.layout.names import Layout
from airlane_node.survey import crs
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.clearance import require_clear
from airlane_node.survey.ground import Ground
from airlane_node.survey.network_file import read_network
from airlane_node.survey.record import read_surveyed
from airlane_node.survey.terrain import read_terrain
from support.commands import run
from support.shared import shared_file
from support.street_plans import (
    ORIGIN,
    STREET_LAYOUTS,
    assert_sound,
    blocks,
    degrees,
    feature,
    write_features,
    write_plan,
)

rasterio = pytest.importorskip("rasterio")

CELL_DEG = 5e-5
TOWERS = {70: shapely.box(330, 20, 380, 60), 200: shapely.box(420, 500, 470, 560)}


def hills_m(points):
    """A 6% slope with a knoll 45 m high between two intersections."""
    knoll = np.exp(-((points - (200, 400)) ** 2).sum(axis=1) / 2 / 90**2)
    return 1_300 + 0.06 * points[:, 0] + 45 * knoll


def write_hills(path, surface_m=hills_m):
    west, north = ORIGIN.longitude_deg - 0.012, ORIGIN.latitude_deg + 0.016
    transform = rasterio.Affine(CELL_DEG, 0, west, 0, -CELL_DEG, north)
    columns, rows = np.meshgrid(np.arange(700) + 0.5, np.arange(500) + 0.5)
    centres = np.column_stack(transform @ (columns.ravel(), rows.ravel()))
    with rasterio.open(path, "w", "GTiff", 700, 500, 1, "EPSG:4326", transform, "float32") as file:
        file.write(surface_m(crs.to_metres(ORIGIN, centres)).reshape(1, 500, 700))
    return path


def write_towers(path):
    towers = [
        feature("Polygon", [degrees(it.exterior.coords)], height=m) for m, it in TOWERS.items()
    ]
    return write_features(path, towers)


def airway_points(network):
    """About every metre of every lane but the pads' columns: east, north and true height."""
    pads = {
        network.junctions[it].point[:2] for it in network.launch_junctions | network.land_junctions
    }
    return np.vstack(
        [
            np.linspace(start, end, round(network.length_m[name]) + 2)
            for name in network.lanes
            for start, end in [network.ends(name)]
            if not (start[:2] == end[:2] and start[:2] in pads)
        ]
    )


def assert_clears_hills_and_towers(network):
    points = airway_points(network)
    places = np.array([ORIGIN.to_metres(*network.origin.to_degrees(*it)) for it in points[:, :2]])
    above_m = points[:, 2] - hills_m(places)
    assert 30 <= above_m.min() < above_m.max() <= 120
    for height_m, tower in TOWERS.items():
        roof_m = hills_m(shapely.get_coordinates(tower)).max() + height_m
        beside_m = shapely.distance(tower, shapely.points(places))
        assert np.hypot(beside_m, np.maximum(points[:, 2] - roof_m, 0)).min() >= 15


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
def test_lanes_keep_to_the_band_over_hills_and_clear_of_towers(tmp_path, layout):
    options = BuildOptions(
        site_count=5,
        terrain=(write_hills(tmp_path / "hills.tif"),),
        buildings=(write_towers(tmp_path / "towers.json"),),
        layout=layout,
    )
    built = build_network(write_plan(tmp_path / "streets.json", blocks(3, 400)), options)
    assert_sound(built.network)
    assert_clears_hills_and_towers(built.network)
    assert not any("flat" in note for note in built.notes)


@pytest.mark.slow
def test_a_new_site_needs_the_terrain_and_remembers_the_buildings(tmp_path):
    write_plan(tmp_path / "streets.json", blocks(3, 400))
    write_hills(tmp_path / "hills.tif")
    write_towers(tmp_path / "towers.json")

    def network(*arguments, code=0):
        return run("airlane-node", "network", *arguments, cwd=tmp_path, code=code).stderr

    def add_site(point, *options, code=0):
        place = "{},{}".format(*ORIGIN.to_degrees(*point))
        naming = "--name", "Clinic", "--at", place, "--out", "change.json"
        return network("add-site", "network.json", *naming, *options, code=code)

    terrain = "--terrain", "hills.tif"
    built = "--buildings", "towers.json", "--site-count", 4, "--out", "network.json"
    network("build", "streets.json", *terrain, *built)
    assert "--terrain" in add_site((520, 560), code=2)
    assert "from a building" in add_site((445, 530), *terrain, code=1)
    add_site((520, 560), *terrain)
    document = json.loads((tmp_path / "network.json").read_text())
    for part in ("junctions", "lanes", "sites"):
        document[part] += json.loads((tmp_path / "change.json").read_text())[part]
    (tmp_path / "both.json").write_text(json.dumps(document))
    assert_sound(read_network(tmp_path / "both.json"))
    before, survey = read_surveyed(tmp_path / "network.json")
    require_clear(before, read_network(tmp_path / "both.json"), survey)
    assert_clears_hills_and_towers(read_network(tmp_path / "both.json"))


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
@pytest.mark.slow
def test_monaco_keeps_to_the_band_over_its_own_tile(layout):
    tile = shared_file("terrain/N43E007.hgt.zip")
    options = BuildOptions(terrain=(tile,), layout=layout)
    built = build_network(shared_file("streets/monaco.osm.gz"), options)
    assert_sound(network := built.network)
    # The authority's coarser check passes all that a build makes.
    one_lane = list(network.lanes.values())[:1]
    require_clear(
        network.with_parts(network.junctions.values(), one_lane, ()), network, built.survey
    )
    with zipfile.ZipFile(tile) as archive:
        cells = np.frombuffer(archive.read(archive.namelist()[0]), ">i2")
    cells = cells.reshape(math.isqrt(len(cells)), -1).astype(float)
    points = airway_points(network)[::3]
    places = np.array([network.origin.to_degrees(*it) for it in points[:, :2]])
    (row, down), (column, across) = (
        np.divmod(part * (len(cells) - 1), 1) for part in (44 - places[:, 0], places[:, 1] - 7)
    )
    ground_m = sum(
        cells[row.astype(int) + r, column.astype(int) + c] * abs(1 - r - down) * abs(1 - c - across)
        for r in (0, 1)
        for c in (0, 1)
    )
    assert 30 <= (points[:, 2] - ground_m).min() < (points[:, 2] - ground_m).max() <= 120


def test_terrain_that_misses_the_streets_is_refused_by_place():
    options = BuildOptions(terrain=(shared_file("terrain/N43E007.hgt.zip"),))
    with pytest.raises(InvalidInputError, match=r"50\.\d+"):
        build_network(shared_file("streets/prague-bubenec.gpkg"), options)


def build_over(tmp_path, surface_m, *heights_m, layout=Layout.EXPRESS):
    """Three blocks square, with a site at each of two far corners."""
    rows = [
        f"{name},{','.join(map(str, ORIGIN.to_degrees(at_m, at_m)))},{height_m}"
        for name, at_m, height_m in zip("ab", (0, 600), heights_m or ("", ""), strict=True)
    ]
    (sites := tmp_path / "sites.csv").write_text("\n".join(["name,lat,lon,ground_m", *rows]))
    terrain = (write_hills(tmp_path / "ground.tif", surface_m),) if surface_m else ()
    options = BuildOptions(sites=sites, terrain=terrain, layout=layout)
    return build_network(write_plan(tmp_path / "streets.json", blocks(4)), options)


def pad_heights_m(network):
    pads = (network.junctions[it] for s in network.sites.values() for it in (s.launch, s.land))
    return [(it.ground_m, it.up_m) for it in pads]


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
@pytest.mark.parametrize("depth_m", [6, 70])
def test_lanes_cross_a_strait_above_its_water(tmp_path, layout, depth_m):
    def strait_m(points):
        return np.clip(abs(points[:, 0] - 300) - 220, -depth_m, 4)

    built = build_over(tmp_path, strait_m, layout=layout)
    assert airway_points(built.network)[:, 2].min() >= 30
    assert pad_heights_m(built.network) == [(4, 0)] * 4
    if depth_m > 8:  # or it may as well be a polder
        assert min(it.ground_m for it in built.network.junctions.values()) == 0
        assert "floor of the sea" in " ".join(built.notes)


@pytest.mark.parametrize(("west_m", "east_m"), [(-4, -4), (-250, -230), (-20, 20)])
def test_land_below_sea_level_is_still_land(tmp_path, west_m, east_m):
    def land_m(points):
        return west_m + (east_m - west_m) * points[:, 0] / 600

    network = build_over(tmp_path, land_m).network
    grounds_m = [it for it, _ in pad_heights_m(network)]
    assert grounds_m == pytest.approx([west_m, west_m, east_m, east_m], abs=1)
    points = airway_points(network)
    heights_m = points[:, 2] - land_m(points + 300)
    assert heights_m.min() >= 30 and heights_m.max() <= 120


def test_a_site_on_a_pier_is_named_until_it_is_surveyed(tmp_path):
    def coast_m(points):
        return np.clip(points[:, 0] - 100, -22, 8)

    assert "site 'a' is 22 m below sea level" in " ".join(build_over(tmp_path, coast_m).notes)
    built = build_over(tmp_path, coast_m, 2, "")
    assert pad_heights_m(built.network)[:2] == [(2, 0)] * 2
    assert min(it.ground_m for it in built.network.junctions.values()) >= 0


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
def test_a_sites_surveyed_height_is_its_pads_ground(tmp_path, layout):
    network = build_over(tmp_path, hills_m, 1_306.25, 1_322, layout=layout).network
    assert pad_heights_m(network) == [(1_306.25, 0)] * 2 + [(1_322, 0)] * 2
    points = airway_points(network)
    assert (points[:, 2] - hills_m(points[:, :2] + 300)).min() >= 30
    assert_sound(network)


def test_a_surveyed_height_needs_terrain_that_bears_it_out(tmp_path):
    with pytest.raises(InvalidInputError, match=r"'b' .* 4,383.0 m, but .* 1,336.0 m"):
        build_over(tmp_path, hills_m, 1_300, 4_383)
    built = build_over(tmp_path, None, 1_300, 1_336)
    assert not built.network.has_terrain
    assert "need --terrain" in " ".join(built.notes)


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
@pytest.mark.parametrize(
    ("name", "shape", "top_m"),
    [
        ("turbine-rotor.osm", shapely.Point(0, 100).buffer(45), 125),
        ("turbine-hub-height.osm", shapely.Point(0, 100).buffer(45), 125),
        ("monument.osm", shapely.Point(0, 100), 95),
        ("pylon-no-height.osm", shapely.Point(0, 100), 80),
        ("power-line.osm", shapely.LineString([(0, -60), (0, 260)]), 55),
        ("podium-height.osm", shapely.Point(0, 100), 252),
    ],
)
def test_the_shared_obstacles_are_kept_clear_of(name, shape, top_m, layout):
    options = BuildOptions(sites=shared_file("cases/survey/sites.csv"), layout=layout)
    points = airway_points(build_network(shared_file(f"cases/survey/{name}"), options).network)
    beside_m = shapely.distance(shape, shapely.points(points[:, :2]))
    assert np.hypot(beside_m, np.maximum(points[:, 2] - top_m, 0)).min() >= 15


@pytest.mark.parametrize(
    "command",
    [
        "network build STREETS --out OUT",
        "federation create OUT --streets STREETS",
        "sandbox --streets STREETS --dir OUT",
        "trial --streets STREETS --out OUT",
    ],
)
def test_each_command_that_builds_takes_a_height_field(tmp_path, command):
    paths = {"STREETS": write_plan(tmp_path / "streets.json", blocks()), "OUT": tmp_path / "out"}
    arguments = [paths.get(it, it) for it in command.split()]
    arguments += ["--buildings", write_towers(tmp_path / "towers.json"), "--height-unit", "FT"]
    said = run("airlane-node", *arguments, "--height-field", "top", code=2).stderr
    assert "no field 'top': its numeric fields are 'height'" in said


def test_a_cable_over_a_valley_is_as_high_as_its_ends(tmp_path):
    def valley_m(points):
        return 500 + np.clip(0.5 * (abs(points[:, 1] - 300) - 350), 0, 60)

    built = build_over(tmp_path, valley_m)
    network, cable = built.network, shapely.box(-5, -490, 5, 490)
    survey = replace(built.survey, buildings=Buildings(np.array([cable]), np.array([10.0])))
    before = network.with_parts(network.junctions.values(), [network.lanes["l1"]], [])
    require_clear(before, network, built.survey)
    with pytest.raises(RefusedError, match="too near a building"):
        require_clear(before, network, survey)
    terrain = read_terrain([tmp_path / "ground.tif"], network.origin, (-500, -500, 500, 500))
    cables = np.array([cable, shapely.box(-5, 0, 5, 900)])
    assert Ground(terrain, Buildings(cables, np.full(2, 10))).roofs_m.tolist() == [570, np.inf]
