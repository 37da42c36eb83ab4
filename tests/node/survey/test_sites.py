import math

import numpy as np
import pyarrow.parquet
import pyogrio.raw
import pytest
import shapely
from pyproj import Transformer

from airlane_core.model.errors import AirlaneError, InvalidInputError, RefusedError
from airlane_node.airspace.areas import Volume
from airlane_node.layout.build import BuildOptions, build_network
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.layout.new_site import design_site
from airlane_node.survey.sites import Place, read_sites
from support.street_plans import (
    ORIGIN,
    assert_sound,
    blocks,
    feature,
    old_town,
    write_features,
    write_plan,
    write_zone,
)

TWO = [Place("Café", 40.765, -111.89), Place("Depot", 40.77, -111.9)]


def build(tmp_path, points, lines=None, **options):
    rows = [f"Site {n},{','.join(map(str, ORIGIN.to_degrees(*p)))}" for n, p in enumerate(points)]
    (tmp_path / "sites.csv").write_text("\n".join(["name,lat,lon", *rows]))
    streets = write_plan(tmp_path / "streets.json", lines or blocks())
    return build_network(streets, BuildOptions(sites=tmp_path / "sites.csv", **options)).network


def middle_of_pads(network, site):
    return np.mean([network.junctions[pad].point[:2] for pad in (site.launch, site.land)], axis=0)


@pytest.mark.parametrize(
    "text",
    [
        "name,latitude,longitude\nCafé,40.765,-111.89\nDepot,40.77,-111.9\nCafé,40.765,-111.89",
        "Our sites\n\nLng;Lat;Site Name\n-111,890;40,765;Café\n−111,9;40,77;Depot",
        "name,lat,lon\nCafé,4.0765E+01,-1.1189E+02\nDepot,4.077E+01,-1.119E+02",
        "id\tname\tY\tX\n1\tCafé\t40°45'54\"N\t111°53'24\"W\n2\tDepot\tN 40.77\t111.9° w",
    ],
)
def test_sites_from_csv(tmp_path, text):
    (tmp_path / "sites.csv").write_text(text, encoding="utf-8")
    assert read_sites(tmp_path / "sites.csv") == [pytest.approx(place) for place in TWO]


@pytest.mark.parametrize(
    ("heading", "pads"), [("PADS", 3), ("Pad count", 3), ("No. of pads", 3), ("launch pads", 1)]
)
def test_a_column_of_pads_is_read_or_named_as_unused(tmp_path, heading, pads):
    (tmp_path / "sites.csv").write_text(f"name,lat,lon,{heading}\nDepot,40,-111,3")
    point = feature("Point", [-111, 40], name="Depot", **{heading: 3})
    for path in tmp_path / "sites.csv", write_features(tmp_path / "sites.geojson", [point]):
        notes = []
        assert [it.pads for it in read_sites(path, say=notes.append, with_pads=True, fewest=1)] == [
            pads
        ]
        assert [heading in it for it in notes] == [True] * (pads == 1)


def test_a_name_that_is_another_sites_id_is_pointed_out(tmp_path):
    (tmp_path / "sites.csv").write_text("name,lat,lon\ns1,40,-111\ns3,41,-111\ns9,42,-111")
    notes = []
    read_sites(tmp_path / "sites.csv", say=notes.append)
    assert [it.partition("rename")[2].strip(" '") for it in notes] == ["s3"]


def test_sites_from_geojson(tmp_path):
    points = [feature("Point", [lon, lat, 5], Name=name) for name, lat, lon, *_ in TWO]
    assert read_sites(write_features(tmp_path / "sites.geojson", points)) == TWO


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,-111.9,40.7", "row 3: latitude.*swapped"),
        ("A,41,-111", "row 3: another site"),
        (",41,-111", "row 3: the name is empty"),
        ("b,41E,-111", "not a latitude"),
        ("b,-41S,-111", "not a latitude"),
        ("b\x1b[32m,41,-111", "control character"),
        ("b,inf,-111", "finite"),
        ("", "2 to 5,000 sites"),
    ],
)
def test_bad_site_rows(tmp_path, row, message):
    (tmp_path / "sites.csv").write_text(f"name,lat,lon\na,40,-111\n{row}")
    with pytest.raises(InvalidInputError, match=message):
        read_sites(tmp_path / "sites.csv")


def test_pads_straddle_the_planners_places(tmp_path):
    points = [(200, 200), (0, 90), (65, 95), (310, 285), (500, 510), (-900, -700)]
    network = build(tmp_path, points, old_town(np.random.default_rng(2)))
    assert_sound(network)
    assert [site.name for site in network.sites.values()] == [f"Site {n}" for n in range(6)]
    for site, point in zip(network.sites.values(), points, strict=True):
        wanted = network.origin.to_metres(*ORIGIN.to_degrees(*point))
        assert math.dist(middle_of_pads(network, site), wanted) < 0.05


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((20, 0), "20 m apart"),
        ((0, 5400), "5.0 km from"),
        ((305, 400), "in or beside a no-fly zone"),
        ((400, 400), "no safe lanes can join the site 'Site 1'"),
    ],
)
def test_sites_that_cannot_be_served_are_named(tmp_path, point, message):
    rings = (shapely.Point(400, 400).buffer(r).exterior.coords for r in (100, 80))
    with pytest.raises(AirlaneError, match=message):
        build(tmp_path, [(0, 0), point], no_fly=(write_zone(tmp_path / "moat.json", *rings),))


def add(network, point, name="New", zones=()):
    return design_site(
        network, Place(name, *network.origin.to_degrees(*point)), list(map(Volume, zones))
    )


both_kinds = pytest.mark.parametrize("design", [None, flyable_design()], ids=["paper", "flyable"])


@both_kinds
def test_sites_are_added_one_after_another_and_nothing_else_changes(design):
    network = first = grid_network(3, 3, design=design)
    # In a block, under a street, beside the last one, and well outside the grid.
    for n, point in enumerate([(100, 100), (100, 0), (130, -100 if design else 5), (-900, 700)]):
        new = add(network, point, f"New {n}")
        network = new.added_to(network)
        assert_sound(network)
        assert math.dist(middle_of_pads(network, new.site), point) < 0.05
    assert first.lanes.items() < network.lanes.items()
    assert first.junctions.items() < network.junctions.items()


def test_a_site_joins_airways_that_have_no_circuit(tmp_path):
    network = build(tmp_path, [(0, 0), (900, 0)], [[(0, 0), (900, 0)]])
    assert_sound(add(network, (0, 250)).added_to(network))


def test_sites_too_close_for_direct_airways_share_a_ring(tmp_path):
    network = build(
        tmp_path, [(x, y) for x in (0, 100, 200) for y in (0, 100, 200)], blocks(3, 100)
    )
    assert_sound(network)
    assert len(network.sites) == 9


@both_kinds
def test_a_new_sites_lanes_avoid_zones(design):
    network, wall = grid_network(2, 2, design=design), shapely.box(-200, 200, 0, 220)
    new = add(network, (-60, 500), zones=[wall])
    network = new.added_to(network)
    ends = [point[:2] for lane in new.lanes for point in network.ends(lane.id)]
    assert min(wall.distance(shapely.LineString(e)) for e in np.reshape(ends, (-1, 2, 2))) >= 10


@both_kinds
def test_new_sites_that_cannot_be_are_refused(design):
    network = grid_network(1, 2, design=design)
    with pytest.raises(RefusedError, match="no safe lanes"):
        add(network, middle_of_pads(network, network.sites["s1"]))
    with pytest.raises(RefusedError, match="limit is 2 km"):
        add(network, (0, 5000))
    with pytest.raises(InvalidInputError, match="already has"):
        add(network, (0, 100), "S1")


@pytest.mark.parametrize(
    "angles",
    [
        "40 45 54 N;111 53 24.0 W",
        "N40 45.9;W 111 53,4",
        "40:45:54;-111:53:24",
        "40-45-54.00N;111-53-24.00W",
        "404554N;1115324.0W",
        "4045.9N;11153.4W",
        "40d45m54s;111d 53m 24s west",
        "40° 45´ 54´´ N;111˚53’24’’W",  # noqa: RUF001
    ],
)
def test_degrees_minutes_and_seconds(tmp_path, angles):
    (path := tmp_path / "a.csv").write_text(f"name;lat;lon\nCafé;{angles}\nb;1 0 0 s;2", "utf-8")
    assert read_sites(path) == [pytest.approx(TWO[0]), Place("b", -1, 2)]


@pytest.mark.parametrize("latitude", ["40 65 0 N", "40.5 30 N", "40 45 54 E", "40 45 54 12"])
def test_an_angle_that_cannot_be(tmp_path, latitude):
    (path := tmp_path / "a.csv").write_text(f"name,lat,lon\na,{latitude},1\nb,1,2")
    with pytest.raises(InvalidInputError, match=r"row 2: .* is not a latitude"):
        read_sites(path)


@pytest.mark.parametrize(
    "name", ["a.gpkg", "a.shp", "a.shp.zip", "a.geojsonl", "a.parquet", "a.osm"]
)
def test_sites_come_in_every_format_that_streets_do(tmp_path, name):
    path, names, heights_m = tmp_path / name, [it.name for it in TWO], [1_301.5, math.nan]
    points = shapely.points([it[2:0:-1] for it in TWO])
    if name.endswith("osm"):
        nodes = (
            f'<node id="{n + 1}" lat="{it[1]}" lon="{it[2]}"><tag k="name" v="{it.name}"/>'
            + '<tag k="ele" v="1301.5"/>' * (not n)
            for n, it in enumerate(TWO)
        )
        path.write_text(f'<osm version="0.6">{"</node>".join(nodes)}</node></osm>', "utf-8")
    elif name.endswith("parquet"):
        columns = {"geometry": shapely.to_wkb(points), "Name": names, "ground_m": heights_m}
        pyarrow.parquet.write_table(pyarrow.table(columns), path)
    else:
        project = Transformer.from_crs(4326, 32612, always_xy=True).transform
        shapes = shapely.to_wkb(shapely.transform(points, project, interleaved=False))
        columns = [np.array(names, object), np.array(heights_m)]
        options = {"crs": "EPSG:32612", "geometry_type": "Point"}
        options["driver"] = "ESRI Shapefile" if "shp" in name else None
        pyogrio.raw.write(path, shapes, columns, ["NAME", "ELEVATION"], **options)
    expected = TWO[0]._replace(ground_m=1_301.5), TWO[1]
    assert read_sites(path) == [pytest.approx(it, abs=1e-7) for it in expected]


@pytest.mark.parametrize(
    ("heading", "expected_m"),
    [("ground_m", 100), ("Elevation (ft)", 30.48), ("Height (m AMSL)", 100), ("height", None)],
)
def test_a_surveyed_height_must_say_that_it_is_above_the_sea(tmp_path, heading, expected_m):
    (path := tmp_path / "a.csv").write_text(f"name,lat,lon,{heading}\na,1,2,100\nb,2,3,")
    said = []
    assert [it.ground_m for it in read_sites(path, say=said.append)] == [expected_m, None]
    assert bool(said) == (expected_m is None)


def test_a_surveyed_height_may_name_its_unit_or_be_unknown(tmp_path):
    (path := tmp_path / "a.csv").write_text("name,lat,lon,elevation\na,1,2,100 ft\nb,2,3,n/a")
    assert [it.ground_m for it in read_sites(path)] == [30.48, None]
