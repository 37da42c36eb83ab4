"""Built lanes against the ground and buildings, judged from their points alone."""

import json
import math
import zipfile

import numpy as np
import pytest
import shapely

from airlane_client.model.errors import InvalidInputError
from airlane_node.layout.build import BuildOptions, build_network
from airlane_node.layout.names import Layout
from airlane_node.survey import crs
from airlane_node.survey.clearance import require_clear
from airlane_node.survey.network_file import read_network
from airlane_node.survey.record import read_surveyed
from support.commands import run
from support.shared import shared_file
from support.street_plans import (
    ORIGIN,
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


def write_hills(path):
    west, north = ORIGIN.longitude_deg - 0.012, ORIGIN.latitude_deg + 0.016
    transform = rasterio.Affine(CELL_DEG, 0, west, 0, -CELL_DEG, north)
    columns, rows = np.meshgrid(np.arange(700) + 0.5, np.arange(500) + 0.5)
    centres = np.column_stack(transform @ (columns.ravel(), rows.ravel()))
    with rasterio.open(path, "w", "GTiff", 700, 500, 1, "EPSG:4326", transform, "float32") as file:
        file.write(hills_m(crs.to_metres(ORIGIN, centres)).reshape(1, 500, 700))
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


@pytest.mark.parametrize("layout", Layout)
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


@pytest.mark.parametrize("layout", Layout)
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
