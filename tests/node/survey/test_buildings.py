import json

import numpy as np
import pytest
import shapely
from pyproj import Transformer

from airlane_client.model.errors import InvalidInputError
from airlane_client.model.geography import Origin
from airlane_node.survey import crs
from airlane_node.survey.buildings import height_m, read_buildings
from support.shared import shared_file

ORIGIN = Origin(40.76, -111.89)
BLOCK = shapely.box(100, 200, 140, 230)


def in_degrees(shape):
    return shapely.transform(shape, lambda points: crs.from_metres(ORIGIN, points))


def geojson(path, *buildings):
    features = [
        {
            "type": "Feature",
            "geometry": shape and in_degrees(shape).__geo_interface__,
            "properties": values,
        }
        for shape, values in buildings
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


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
        ({"height": "99999"}, 0),
        ({"min_height": "9", "maxheight": "4", "level": "3", "roof:height": "2"}, 0),
    ],
)
def test_heights_as_people_write_them(values, expected_m):
    assert height_m(values) == pytest.approx(expected_m)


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
    )
    found = read_buildings(path, [path], ORIGIN)
    places = [(120, 210), (2, 10), (18, 10), (305, 5), (405, 5), (-97, 0), (200, 0)]
    assert [top_m(found, *place) for place in places] == [50, 12, 12, 9, 9, 90, 0]
    assert found.unknown == 3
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
    assert (found.heights_m.tolist(), found.unknown) == ([40], 1)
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
    tops_m = {0: 80, 15: 20, 100: 0, 200: 0, 310: 33, 402: 120, 600: 0, 640: 25}
    assert {east_m: top_m(found, east_m, 0) for east_m in tops_m} == tops_m
    assert found.unknown == 2


def test_a_real_extract():
    pytest.importorskip("osmium")
    found = read_buildings(shared_file("streets/helsinki.osm.pbf"), [], Origin(60.17, 24.945))
    assert shapely.is_valid(found.footprints).all()
    assert len(found.footprints) > 100 and found.unknown > 100
    assert 60 < found.heights_m.max() < 100
