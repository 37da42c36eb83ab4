import json

import numpy as np
import pytest
import shapely
from pyproj import Transformer

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_node.survey import crs
from airlane_node.survey.buildings import read_buildings
from airlane_node.survey.sizes import HeightField, stated_in
from support.shared import shared_file
from support.street_plans import ORIGIN, write_features

BLOCK = shapely.box(100, 200, 140, 230)


def in_degrees(shape):
    return shapely.transform(shape, lambda points: crs.from_metres(ORIGIN, points))


def geojson(path, *buildings):
    shapes = ((it and in_degrees(it).__geo_interface__, values) for it, values in buildings)
    features = [{"type": "Feature", "geometry": it, "properties": values} for it, values in shapes]
    return write_features(path, features)


def top_m(buildings, east_m, north_m):
    over = shapely.intersects_xy(buildings.footprints, east_m, north_m)
    return buildings.heights_m[over].max(initial=0)


@pytest.mark.parametrize(
    ("values", "expected_m"),
    [
        ({"height": "12"}, 12),
        ({"HEIGHT": 12.5}, 12.5),
        ({"height": "12,5 m"}, 12.5),
        ({"height": "~12 Meters"}, 12),
        ({"height": "100 ft"}, 30.48),
        ({"height": "1,000 ft"}, 304.8),
        ({"height": "1.050 ft"}, 320.04),
        ({"height": "20", "roof:height": "60"}, 80),
        ({"height": "20", "roof:height": "6"}, 20),
        ({"height": "10'6\""}, 3.2004),
        ({"height": "50-100 ft"}, 30.48),
        ({"height": "10;30;20"}, 30),
        ({"heigth": "9"}, 9),
        ({"Height_ft": 100}, 30.48),
        ({"building:height": "20", "building:levels": "3"}, 20),
        ({"building:levels": "5", "roof:levels": "1"}, 24),
        ({"num_floors": 2, "roof:height": "5", "height": float("nan")}, 13),
        ({"height": "tall", "building:levels": "3"}, 12),
        ({"height": "-1"}, 0),
        ({"height": "12 cubits"}, 0),
        ({"height": "10", "building:levels": "63"}, 252),
        ({"height": {"value": 76, "unit": 0, "referenceDatum": 0}}, 76),
        ({"height": '{"value": 250, "unit": 1.0}'}, 76.2),
        ({"height": {"Value": "250", "uom": "FT"}}, 76.2),
        ({"height": 250, "height_unit": "feet", "units": 12}, 76.2),
        ({"height": ["10", "30"]}, 30),
        ({"obstacle_height_ft_agl": ">100"}, 30.48),
        ({"min_height": "9", "maxheight": "4", "level": "3", "roof:height": "2"}, 0),
    ],
)
def test_heights_as_people_write_them(values, expected_m):
    assert stated_in(values).top_m == pytest.approx(expected_m)


def test_geojson_with_every_kind_of_shape(tmp_path):
    bow_tie = shapely.Polygon([(0, 0), (20, 20), (20, 0), (0, 20)])
    pair = shapely.MultiPolygon([shapely.box(300, 0, 310, 10), shapely.box(400, 0, 410, 10)])
    path = geojson(
        tmp_path / "a.geojson",
        (BLOCK, {"height": 50}),
        (bow_tie, {"levels": 3}),
        (pair, {"height": 9}),
        (shapely.Point(-100, 0), {"height": 90}),
        (pair, {"height": "tall"}),
        (BLOCK, {}),
        (None, {"height": 30}),
        (shapely.Point(120, 210), {"door": "main"}),
        (shapely.Point(-200, 0), {}),
    )
    found = read_buildings(path, [path], ORIGIN)
    places = [(120, 210), (2, 10), (18, 10), (305, 5), (405, 5), (-97, 0), (200, 0)]
    assert [top_m(found, *place) for place in places] == [50, 12, 12, 24, 24, 90, 0]
    assert top_m(found, -200, 0) == 150
    assert sorted(found.assumed.values()) == [1, 2, 2]
    assert all(shape.is_valid and shape.geom_type == "Polygon" for shape in found.footprints)


def test_a_file_that_gives_nothing_to_keep_clear_of_is_refused(tmp_path):
    path = geojson(tmp_path / "a.geojson", (BLOCK, {"tallness": 50}))
    with pytest.raises(InvalidInputError, match=r"a\.geojson has a shape and a height"):
        read_buildings(None, [path], ORIGIN)
    with pytest.raises(InvalidInputError, match="anywhere near"):
        read_buildings(None, [geojson(path, (BLOCK, {"height": 5}))], Origin(10, 10))


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "wkb.parquet", "polygon.parquet"])
def test_gis_files_in_their_own_projection(tmp_path, name):
    there = Transformer.from_crs("OGC:CRS84", "EPSG:3857", always_xy=True)
    block = shapely.transform(in_degrees(BLOCK), there.transform, interleaved=False)
    shapes, storeys, path = [block.wkb] * 2, np.array([10, np.nan]), tmp_path / name
    if path.suffix == ".parquet":
        arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
        column = {"encoding": "WKB", "crs": "EPSG:3857"}
        if path.stem == "polygon":
            shapes = [[[{"x": x, "y": y} for x, y in block.exterior.coords]]] * 2
            column["encoding"] = "polygon"
        geo = json.dumps({"primary_column": "shape", "columns": {"shape": column}})
        table = arrow.table({"shape": shapes, "STORIES": storeys}, metadata={"geo": geo})
        parquet.write_table(table, path)
    else:
        pytest.importorskip("pyogrio.raw").write(
            path, np.array(shapes, dtype=object), [storeys], ["STORIES"],
            geometry_type="Polygon", crs="EPSG:3857",
        )  # fmt: skip
    found = read_buildings(None, [path], ORIGIN)
    assert (found.heights_m.tolist(), found.assumed.total()) == ([40, 24], 1)
    assert found.footprints[0].hausdorff_distance(BLOCK) < 0.01


def test_openstreetmap(tmp_path):
    pytest.importorskip("osmium")
    nodes, items = [], []

    def tagged(tags):
        return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())

    def node(east_m, north_m, **tags):
        latitude, longitude = ORIGIN.to_degrees(east_m, north_m)
        place = f'lat="{latitude:.7f}" lon="{longitude:.7f}"'
        nodes.append(f'<node id="{len(nodes) + 1}" {place}>{tagged(tags)}</node>')
        return len(nodes)

    def square(east_m, side_m):
        ids = [
            node(*at) for at in shapely.Point(east_m, 0).buffer(side_m / 2).envelope.exterior.coords
        ]
        return ids[:4] + ids[:1]

    def way(ids, tags=None):
        refs = "".join(f'<nd ref="{ref}"/>' for ref in ids)
        items.append(f'<way id="{len(items) + 1}">{refs}{tagged(tags or {})}</way>')
        return len(items)

    way(square(0, 40), {"building": "yes", "building:levels": "5"})
    way(square(0, 10), {"building:part": "yes", "height": "80 m"})
    way(square(100, 10), {"building": "yes"})
    way(square(200, 10), {"building": "no", "height": "9"})
    way([*square(300, 40)[:3], 9999], {"building": "yes", "height": "33"})
    node(400, 0, man_made="mast", height="120")
    node(450, 0, man_made="tower")
    ring = square(600, 100)
    roles = {way(ring[:3]): "outer", way(ring[2:]): "outer", way(square(600, 40)): "inner"}
    members = "".join(f'<member type="way" ref="{ref}" role="{roles[ref]}"/>' for ref in roles)
    tags = tagged({"type": "multipolygon", "building": "yes", "height": "25"})
    items.append(f'<relation id="1">{members}{tags}</relation>')
    path = tmp_path / "a.osm"
    path.write_text(f'<osm version="0.6">{"".join(items + nodes)}</osm>')

    found = read_buildings(path, [], ORIGIN)
    tops_m = {0: 80, 15: 20, 100: 24, 200: 9, 310: 33, 402: 120, 450: 150, 600: 0, 640: 25}
    assert {east_m: top_m(found, east_m, 0) for east_m in tops_m} == tops_m
    assert found.assumed.total() == 2


def test_a_real_extract():
    pytest.importorskip("osmium")
    found = read_buildings(shared_file("streets/helsinki.osm.pbf"), [], Origin(60.17, 24.945))
    assert shapely.is_valid(found.footprints).all()
    assert len(found.footprints) > 100 and found.assumed.total() > 100
    assert 60 < found.heights_m.max() <= 150


def osm(path, *things):
    """Each is its tags and its points. One point is a node, which any way through it shares."""
    nodes, ways = {}, []
    for tags, *points in things:
        text = "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())
        for point in points:
            nodes.setdefault(point, text if len(points) == 1 else "")
        if len(points) > 1:
            refs = "".join(f'<nd ref="{list(nodes).index(it) + 1}"/>' for it in points)
            ways.append(f'<way id="{len(ways) + 1}">{refs}{text}</way>')
    places = ((*ORIGIN.to_degrees(*point), text) for point, text in nodes.items())
    items = [
        f'<node id="{n}" lat="{latitude:.7f}" lon="{longitude:.7f}">{text}</node>'
        for n, (latitude, longitude, text) in enumerate(places, 1)
    ]
    path.write_text(f'<osm version="0.6">{"".join(items + ways)}</osm>')
    return path


@pytest.fixture(params=["osm", "geojson"])
def obstacles(request, tmp_path):
    def read(*things):
        if request.param == "osm":
            pytest.importorskip("osmium")
            return read_buildings(osm(tmp_path / "a.osm", *things), [], ORIGIN)
        shapes = (
            (shapely.LineString(points) if points[1:] else shapely.Point(points[0]), tags)
            for tags, *points in things
        )
        return read_buildings(None, [geojson(tmp_path / "a.geojson", *shapes)], ORIGIN)

    return read


WIND = {"power": "generator", "generator:source": "wind"}


@pytest.mark.parametrize(
    ("tags", "height_m", "reach_m", "note"),
    [
        (WIND | {"height:hub": "80", "rotor:diameter": "90"}, 125, 45, ""),
        (WIND | {"height": "125", "rotor:diameter": "90"}, 170, 45, "hub at their `height`"),
        (WIND | {"height:hub": "100"}, 185, 85, "a rotor of up to 170 m"),
        (WIND, 255, 85, "hub at 170 m and a rotor"),
        ({"tourism": "artwork", "height": "95"}, 95, 5, ""),
        ({"power": "tower"}, 80, 15, "pylons that give no height are taken to be 80 m"),
        ({"man_made": "mast", "height": "high"}, 150, 5, "150 m tall"),
        ({"man_made": "mast", "height": "100", "tower:construction": "guyed_tube"}, 100, 70, ""),
        ({"man_made": "crane", "height": "45"}, 45, 60, ""),
        ({"t_hh": "95", "t_rd": "128", "t_ttlh": "159", "height": "1"}, 159, 64, ""),
        ({"man_made": "chimney", "height": "99999"}, 1_000, 5, "more than 1,000 m"),
    ],
)
def test_how_high_and_wide_a_structure_is(obstacles, tags, height_m, reach_m, note):
    found = obstacles((tags, (0, 0)))
    assert found.heights_m.tolist() == [height_m]
    outline = found.footprints[0].exterior
    assert outline.distance(shapely.Point(0, 0)) == pytest.approx(reach_m, abs=0.05)
    assert note in found.notes[0] if note else not found.notes


def test_each_span_of_a_bent_power_line_is_as_high_as_its_pylons(obstacles):
    bends = (0, 0), (300, 0), (300, 300), (600, 300)
    pylons = [
        ({"power": "tower", "height": m}, at)
        for m, at in zip(["55", "40", "95"], bends, strict=False)
    ]
    buried = {"power": "line", "location": "underground"}, (0, 500), (300, 500)
    found = obstacles(*pylons, ({"power": "line"}, *bends), buried)
    places = (150, 10), (300, 150), (450, 300), (200, 100), (150, 500)
    assert [top_m(found, *place) for place in places] == [55, 95, 95, 0, 0]
    assert top_m(obstacles(({"aerialway": "gondola"}, *bends)), 150, 0) == 80


def test_a_fence_does_not_fill_its_field_and_a_kerb_is_no_obstacle(tmp_path):
    pytest.importorskip("osmium")
    fence = {"barrier": "fence", "height": "3"}, *BLOCK.exterior.coords
    kerb = {"barrier": "kerb", "height": "0.1"}, (0, 0)
    found = read_buildings(osm(tmp_path / "a.osm", fence, kerb), [], ORIGIN)
    assert [top_m(found, *place) for place in ((100, 215), (120, 215), (0, 0))] == [3, 0, 0]


def test_a_chosen_field_and_unit(tmp_path):
    path = geojson(tmp_path / "a.geojson", (BLOCK, {"Z_TOP": "500", "year": 1931, "use": "shop"}))
    assert read_buildings(None, [path], ORIGIN, HeightField("z_top")).heights_m == [500]
    assert read_buildings(None, [path], ORIGIN, HeightField("z_top", 0.3048)).heights_m == [152.4]
    for chosen in (HeightField("top"), HeightField()):
        with pytest.raises(InvalidInputError, match=r"numeric fields are 'Z_TOP', 'year'$"):
            read_buildings(None, [path], ORIGIN, chosen)
    with pytest.raises(InvalidInputError, match="describe --buildings"):
        read_buildings(None, [], ORIGIN, HeightField("top"))


def test_a_field_of_heights_is_not_passed_over_in_silence(tmp_path):
    def read(**values):
        return read_buildings(None, [geojson(tmp_path / "a.json", (BLOCK, values))], ORIGIN)

    assert "if one of 'z_top' is the height" in read(floors=2, z_top=95).notes[0]
    assert read(floors=2, other_tags='"a"=>"\\"b","height"=>"180"').heights_m == [180]
    tower = read(TYPE="TOWER", AGL=620)
    assert tower.heights_m == [620] and "may be in feet" in tower.notes[0]


def test_a_height_that_must_be_in_feet_asks_for_the_unit(tmp_path):
    path = geojson(
        tmp_path / "a.json", (BLOCK, {"heightroof": "1180"}), (BLOCK, {"heightroof": 62})
    )
    with pytest.raises(InvalidInputError, match=r"1,180.*--height-unit ft"):
        read_buildings(None, [path], ORIGIN)
    found = read_buildings(None, [path], ORIGIN, HeightField(unit_m=0.3048))
    assert found.heights_m == pytest.approx([359.66, 18.9], abs=0.01)


@pytest.mark.parametrize(("before", "after"), [("", "\n"), ("", "\r\n\r\n"), ("\x1e", "\n")])
def test_a_feature_to_a_line(tmp_path, before, after):
    path = geojson(tmp_path / "a.txt", (BLOCK, {"height": 50}), (BLOCK, {"height": 60}))
    lines = [before + json.dumps(it) + after for it in json.loads(path.read_text())["features"]]
    path.write_text("".join(lines))
    assert read_buildings(None, [path], ORIGIN).heights_m.tolist() == [50, 60]
    path.write_text("".join(lines)[:-20])
    with pytest.raises(InvalidInputError, match=r"not valid JSON.* line [23]"):
        read_buildings(None, [path], ORIGIN)


PLOT = (0, 0), (20, 0), (20, 20), (0, 20), (0, 0)


@pytest.mark.parametrize(
    ("tags", "points", "height_m"),
    [
        ({"building": "church", "building:levels": "1"}, PLOT, 70),
        ({"building": "church", "building:levels": "1", "height": "18"}, PLOT, 18),
        ({"building": "yes", "man_made": "chimney", "building:levels": "1"}, PLOT, 150),
        ({"building": "yes", "man_made": "water_tower", "building:levels": "2"}, PLOT, 70),
        ({"building": "office", "building:levels": "2"}, PLOT, 8),
        ({"man_made": "storage_tank"}, PLOT, 30),
        ({"leisure": "stadium"}, PLOT, 70),
        ({"man_made": "flagpole"}, [(0, 0)], 30),
        ({"power": "generator", "power_source": "wind"}, [(0, 0)], 255),
        ({"disused:man_made": "chimney"}, [(0, 0)], 150),
        ({"abandoned:power": "tower"}, [(0, 0)], 80),
        ({"roller_coaster": "track"}, [(0, 0), (300, 0)], 70),
        ({"piste:type": "ski_jump"}, [(0, 0), (300, 0)], 70),
        ({"power": "cable", "location": "overhead"}, [(0, 0), (300, 0)], 80),
        ({"aerialway": "yes"}, [(0, 0), (300, 0)], 80),
        ({"seamark:landmark:height": "120"}, [(0, 0)], 120),
        ({"historic": "memorial", "memorial": "obelisk"}, [(0, 0)], 70),
        ({"power": "generator", "generator:type": "horizontal_axis"}, [(0, 0)], 255),
    ],
)
def test_a_tall_kind_is_neither_left_out_nor_cut_to_its_storeys(tmp_path, tags, points, height_m):
    found = read_buildings(osm(tmp_path / "a.osm", (tags, *points)), [], ORIGIN)
    assert found.heights_m.tolist() == [height_m]


@pytest.mark.parametrize(
    ("tags", "top_m"),
    [({"height": "50", "location": "roof"}, 90), ({"height": "25"}, 65), ({"height": "50"}, 50)],
)
def test_a_mast_on_a_roof_stands_on_the_roof(tmp_path, tags, top_m):
    block = {"building": "office", "height": "40"}, *PLOT
    mast = {"man_made": "mast", **tags}, (10, 10)
    assert read_buildings(osm(tmp_path / "a.osm", block, mast), [], ORIGIN).heights_m.max() == top_m
