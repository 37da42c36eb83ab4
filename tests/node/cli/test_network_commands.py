import json
import shutil
from xml.etree import ElementTree

import pytest

from airlane_core.model.geography import Origin
from airlane_node.airspace.network import Network
from airlane_node.layout.gis_export import to_geojson
from airlane_node.layout.grid import grid_network
from airlane_node.survey.network_file import read_network
from support.commands import run, run_json
from support.street_plans import blocks, write_plan, write_zone

NAME = "</script><b>&%{x}"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    write_plan(folder / "streets.json", blocks())
    write_zone(folder / "zone.json", [(300, 300), (500, 300), (500, 500), (300, 500)])
    (folder / "sites.csv").write_text(f"name,lat,lon\n{NAME},40.76,-111.89\nB,40.763,-111.89")
    summary = run_json(
        "airlane-node",
        *("network", "build", "streets.json", "--out", "network.json", "--sites", "sites.csv"),
        *("--no-fly", "zone.json", "--bbox", "-112,40,-111,41", "--low-m", 60, "--headway-s", 8),
        cwd=folder,
    )
    return folder / "network.json", summary


def test_build_reports_what_it_wrote(built):
    path, summary = built
    network = read_network(path)
    assert (summary["lanes"], summary["sites"]) == (len(network.lanes), 2)
    dropped_m = sum(summary["dropped_m"].values())
    assert summary["coverage"] == pytest.approx(1 - dropped_m / 2400, abs=1e-3)
    assert min(map(network.headway_s, network.lanes)) == 8
    assert sorted({junction.up_m for junction in network.junctions.values()})[:3] == [0, 3, 60]
    assert "assumed to be flat" in summary["notes"][0]


def test_check_says_safe_unsafe_or_malformed(tmp_path):
    path = tmp_path / "grid.json"
    run("airlane-node", "network", "grid", "--rows", 1, "--columns", 2, "--out", path)
    assert run_json("airlane-node", "network", "check", path)["safe"]
    path.write_text(path.read_text().replace('"separation_m":10', '"separation_m":14'))
    worst = run_json("airlane-node", "network", "check", path, code=1)["failures"][0]
    assert worst["distance_m"] < worst["required_m"] == 22
    assert worst["where"]["latitude_deg"] == pytest.approx(40.76, abs=1e-3)
    assert worst["message"] in run("airlane-node", "network", "check", path, code=1).stdout
    path.write_text("{}")
    assert "'format'" in run("airlane-node", "network", "check", path, code=2).stderr


def test_an_input_is_never_overwritten(built):
    streets = built[0].with_name("streets.json")
    result = run("airlane-node", "network", "build", streets, "--out", streets, code=2)
    assert "overwrite" in result.stderr


@pytest.mark.parametrize("suffix", [".geojson", ".kml", ".gpkg"])
def test_exports_open_in_gdal(built, suffix):
    raw, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")
    path, summary = built
    out = path.with_suffix(suffix)
    run("airlane-node", "network", "export", path, "--out", out)
    shapes = shapely.from_wkb(raw.read(out, layer=0)[2])
    assert (shapely.get_type_id(shapes) == 1).sum() == summary["lanes"]
    positions = shapely.get_coordinates(shapes, include_z=True)
    highest_m = max(junction.up_m for junction in read_network(path).junctions.values())
    assert positions.max(axis=0) == pytest.approx([-111.89, 40.763, highest_m], abs=2e-3)
    fields = raw.read(out, layer=0)[0]
    assert dict(zip(fields["fields"], fields["dtypes"], strict=True))["max_speed_mps"] == "float64"
    if suffix != ".geojson":
        pads = shapely.from_wkb(raw.read(out, layer=1)[2])
        assert shapely.get_type_id(pads).tolist() == [0] * 2 * summary["sites"]
    if suffix == ".kml":
        assert NAME in [name.text for name in ElementTree.parse(out).findall(".//{*}name")]


def test_exported_lanes_are_cut_at_the_antimeridian():
    grid = grid_network(1, 2)
    moved = Network(grid.junctions.values(), grid.lanes.values(), (), grid.rules, Origin(0, 180))
    shapes = [feature["geometry"] for feature in json.loads(to_geojson(moved))["features"]]
    cut = [shape["coordinates"] for shape in shapes if shape["type"] == "MultiLineString"]
    assert sorted((before[1][0], after[0][0], after[0][2]) for before, after in cut) == [
        (-180, 180, 75),
        (180, -180, 105),
    ]


def test_add_site_writes_a_change_and_remembers_the_zones(built, tmp_path):
    path, out = built[0], tmp_path / "change.json"
    command = ("network", "add-site", path, "--name", "Clinic", "--out", out, "--at")
    assert "no-fly" in run("airlane-node", *command, "40.7636,-111.8853", code=1).stderr
    assert not out.exists()
    assert "can take minutes" in run("airlane-node", *command, "40.761, -111.889").stderr
    change, network = json.loads(out.read_text()), json.loads(path.read_text())
    assert (change["format"], change["remove_lanes"]) == ("airlane.change/1", [])
    for part in ("junctions", "lanes", "sites"):
        network[part] += change[part]
    out.write_text(json.dumps(network))
    assert run_json("airlane-node", "network", "check", out)["sites"] == 3


def test_the_map_draws_offline_and_names_stay_text(built):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    run("airlane-node", "network", "show", built[0])
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page(offline=True)
        page.goto(built[0].with_suffix(".html").as_uri())
        page.wait_for_selector("body[data-ready]")
        assert NAME in page.locator("#map .textpoint").all_text_contents()
        legend = page.locator("#map .legendtext").all_text_contents()
        layers = page.locator(".shapelayer path")
        shown = layers.count()
        page.locator("#map .legendtoggle").last.click()
        playwright.expect(layers).to_have_count(shown - 1)
    assert {"no-fly zones", "dropped: in or beside a no-fly zone"} <= set(legend)
    assert any(name.startswith("lanes below") for name in legend)
