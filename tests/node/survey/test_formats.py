import bz2
import gzip
import json
import sys
import zipfile

import numpy as np
import pytest
import shapely
from pyproj import CRS, Transformer

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_node.survey.streets import Selection, read_streets
from support.shared import shared_file
from support.street_plans import (
    ORIGIN,
    blocks,
    degrees,
    feature,
    line_features,
    write_features,
    write_plan,
)

BLOCKS_M = pytest.approx(2400, abs=0.5)
PATH = [[(0, 100), (400, 100)]]


def length_m(path, **selection):
    return read_streets(path, Selection(**selection)).step_lengths_m.sum()


def refused(path, message, **selection):
    with pytest.raises(InvalidInputError, match=message):
        length_m(path, **selection)


def projected(lines, crs):
    transform = Transformer.from_crs(4326, crs, always_xy=True).transform
    return [[transform(*position) for position in degrees(line)] for line in lines]


def write_layer(path, name="streets", crs="EPSG:3857"):
    raw = pytest.importorskip("pyogrio.raw")
    lines = shapely.to_wkb(shapely.linestrings(projected(blocks() + PATH, crs)))
    classes = np.array(["primary"] * 6 + ["footway"], dtype=object)
    raw.write(path, lines, [classes], ["HIGHWAY"], layer=name, geometry_type="LineString", crs=crs)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_untidy_geojson_reads_like_clean(tmp_path, encoding):
    lines = [degrees(line) for line in blocks()]
    collection = {
        "type": "GeometryCollection",
        "geometries": [line_features(blocks())[5]["geometry"]],
    }
    features = [
        feature("MultiLineString", [*lines[:3], []]),
        feature("LineString", [[*position, 1300] for position in lines[3]], bridge="yes"),
        {**feature("LineString", lines[4]), "properties": None},
        {"type": "Feature", "geometry": collection},
        {"type": "Feature", "geometry": None},
        feature("LineString", lines[0][::-1]),
        feature("LineString", lines[0][:1]),
        feature("Point", lines[0][0]),
        feature("Polygon", [degrees([(0, 0), (50, 90), (90, 50), (0, 0)])]),
    ]
    assert length_m(write_features(tmp_path / "a.txt", features, encoding)) == BLOCKS_M


def test_classes(tmp_path):
    features = line_features(blocks(), highway=["Primary", "trunk"], kind=1)
    features += line_features(PATH, highway="footway", kind=2)
    features += line_features([[(0, 300), (100, 300)]], highway=None, waterway="canal")
    path = write_features(tmp_path / "a.json", features)
    assert length_m(path) == BLOCKS_M
    assert length_m(path, classes=("all",)) == pytest.approx(2900, abs=0.5)
    assert length_m(path, classes=("Footway",)) == pytest.approx(400, abs=0.5)
    assert length_m(path, classes=("1",), class_field="KIND") == BLOCKS_M
    refused(path, "'primary', 'trunk', 'footway'", classes=("motorway",))
    refused(path, "no field 'type'", class_field="type")


@pytest.mark.parametrize("origin", [ORIGIN, Origin(-16.8, 179.9995)])
def test_a_bounding_box_cuts_streets_at_its_edge(tmp_path, origin):
    path = write_plan(tmp_path / "a.json", blocks(), origin)
    (west, south), (east, north) = degrees([(-10, -10), (100, 100)], origin)
    assert length_m(path, bbox_deg=(west, south, east, north)) == pytest.approx(200, abs=0.5)
    refused(path, "they span", bbox_deg=(0, 0, 1, 1))
    refused(path, "in that order", bbox_deg=(1, 0, 0, 1))


def test_coordinate_systems_of_geojson(tmp_path):
    in_feet = [feature("LineString", line) for line in projected(blocks(), "EPSG:3566")]
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3566"}}
    assert length_m(write_features(tmp_path / "named.json", in_feet, crs=named)) == BLOCKS_M
    bare = write_features(tmp_path / "bare.json", in_feet)
    refused(bare, "CRS.*--crs")
    refused(bare, "is unknown", crs="EPSG:0")
    assert length_m(bare, crs="EPSG:3566") == BLOCKS_M


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32612"])
def test_swapped_axes_are_named(tmp_path, crs):
    lines = [feature("LineString", [p[::-1] for p in line]) for line in projected(blocks(), crs)]
    refused(write_features(tmp_path / "a.json", lines), "swapped", crs=crs)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"name,lat", "not a street file"),
        (b'{"type": "FeatureCollection", "features": [', "not valid JSON"),
        (b'{"type": "FeatureCollection", "features": []}', "no lines"),
        (b'{"lanes": []}', "not GeoJSON"),
        (b'{"type": "FeatureCollection", "features": [7]}', "feature 1"),
        (b'{"type": "LineString", "coordinates": [[0, 0], [NaN, 1]]}', "not finite"),
        (b'{"type": "LineString", "coordinates": [[0, 0], [1]]}', "not finite"),
        (b'{"type": "MultiLineString", "coordinates": [5]}', "not finite"),
        (b'{"type": "LineString", "coordinates": [[0, 0], [0, 0]]}', "under a metre"),
        (b'{"type": "LineString", "coordinates": [[0, 0], [9, 9]]}', "limit of 200 km"),
        (b"PK\x03\x04 cut short", "cannot read"),
        (b"PAR1 cut short", "not a valid GeoParquet"),
        (b"BZh cut short", "not a valid OpenStreetMap"),
        (b'<osm version="0.6"><way', "not a valid OpenStreetMap"),
        (b"SQLite format 3\x00 cut short", "cannot read"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "streets").write_bytes(content)
    refused(tmp_path / "streets", message)


def test_limits(tmp_path):
    refused(write_plan(tmp_path / "long.json", blocks(40, 2500)), "limit is 6,000 km")
    refused(write_plan(tmp_path / "tangle.json", blocks(750, 1)), "500,000 times")
    with (tmp_path / "huge.pbf").open("wb") as file:
        file.truncate(513 << 20)
    refused(tmp_path / "huge.pbf", "512 MiB")


@pytest.mark.parametrize(
    ("module", "start"), [("osmium", b"BZh"), ("pyarrow", b"PAR1"), ("pyogrio", b"PK")]
)
def test_without_the_gis_extra(tmp_path, monkeypatch, module, start):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "streets").write_bytes(start)
    refused(tmp_path / "streets", r'pip install "\.\[gis\]"')
    assert length_m(write_plan(tmp_path / "a.json", blocks())) == BLOCKS_M


def test_geopackage_layers(tmp_path):
    path = write_layer(tmp_path / "city.gpkg", "north")
    assert length_m(path) == BLOCKS_M
    write_layer(path, "south")
    refused(path, "--layer from 'north', 'south'")
    refused(path, "no layer 'east'", layer="east")
    assert length_m(path, layer="South") == BLOCKS_M
    assert length_m(write_layer(path, "Roads")) == BLOCKS_M


def test_shapefiles(tmp_path):
    path = write_layer(tmp_path / "ways.shp", crs="EPSG:32612")
    assert length_m(path) == BLOCKS_M
    with zipfile.ZipFile(tmp_path / "My City!.ZIP", "w") as archive:
        archive.writestr("__MACOSX/data/._ways.shp", "resource fork")
        for part in tmp_path.glob("ways.*"):
            archive.write(part, f"data/{part.name}")
    assert length_m(tmp_path / "My City!.ZIP") == BLOCKS_M
    path.with_suffix(".prj").unlink()
    refused(path, r"no \.prj.*--crs")
    assert length_m(path, crs="EPSG:32612") == BLOCKS_M


def test_geoparquet(tmp_path):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")

    def write(values, **column):
        geo = json.dumps({"primary_column": "shape", "columns": {"shape": column}})
        table = pyarrow.table({"shape": [*values, None]}).replace_schema_metadata({"geo": geo})
        parquet.write_table(table, tmp_path / "a.parquet")
        return tmp_path / "a.parquet"

    wkb = shapely.to_wkb(shapely.linestrings(projected(blocks(), 3857)))
    assert length_m(write(wkb, encoding="WKB", crs=CRS(3857).to_json_dict())) == BLOCKS_M
    refused(write(wkb, encoding="WKB", crs=None), "--crs")
    native = [[{"x": x, "y": y} for x, y in degrees(line)] for line in blocks()]
    assert length_m(write(native, encoding="linestring")) == BLOCKS_M


@pytest.mark.parametrize("pack", [bytes, bz2.compress, gzip.compress])
def test_osm_with_ways_first_new_ids_and_missing_nodes(tmp_path, pack):
    ways, nodes = "", ""
    for n, line in enumerate(blocks() + PATH, 1):
        for m, (x, y) in enumerate(degrees(line)):
            nodes += f'<node id="-{n}{m}" lat="{y:.7f}" lon="{x:.7f}"/>'
        tag = f'<tag k="highway" v="{"residential" if n <= 6 else "steps"}"/>'
        ways += f'<way id="{n}"><nd ref="-{n}0"/><nd ref="-{n}1"/><nd ref="999"/>{tag}</way>'
    (tmp_path / "map").write_bytes(pack(f'<osm version="0.6">{ways}{nodes}</osm>'.encode()))
    assert length_m(tmp_path / "map") == BLOCKS_M


@pytest.mark.parametrize(
    ("properties", "is_street"),
    [
        ({"subtype": "rail", "class": "unknown"}, False),
        ({"subtype": "water"}, False),
        ({"route": "ferry"}, False),
        ({"highway": ["footway", "residential"]}, True),
        ({"highway": ["residential", "footway"]}, True),
        ({"highway": "['steps', 'residential']"}, True),
        ({"highway": "steps;footway"}, False),
    ],
)
def test_what_counts_as_a_street(tmp_path, properties, is_street):
    usual = {"highway": "residential"} if "highway" in properties else {"class": "residential"}
    features = line_features(blocks(), **usual) + line_features(PATH, **properties)
    found_m = length_m(write_features(tmp_path / "a.json", features))
    assert found_m == pytest.approx(2400 + 400 * is_street, abs=0.5)


def osm_text(last_way="", prolog="", epilog=""):
    parts = []
    for n, line in enumerate(blocks() + PATH, 1):
        parts += (
            f'<node id="{n}{m}" lat="{y}" lon="{x}"/>' for m, (x, y) in enumerate(degrees(line))
        )
        body = f'<nd ref="{n}0"/><nd ref="{n}1"/><tag k="highway" v="primary"/>'
        parts.append(f'<way id="{n}" {last_way * (n == 7)}>{body}</way>')
    return f'{prolog}<osm version="0.6">{"".join(parts)}{epilog}</osm>'.encode()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_osm_deletions_failed_downloads_and_bombs(tmp_path, pack):
    path = tmp_path / "map"
    for attribute in ("action='delete'", 'visible="false"'):
        path.write_bytes(pack(osm_text(attribute)))
        assert length_m(path) == BLOCKS_M
    path.write_bytes(pack(osm_text(epilog="<remark> runtime error: Query timed out</remark>")))
    refused(path, "cut short")
    path.write_bytes(pack(osm_text()[:-30]))
    refused(path, "not a valid OpenStreetMap")
    path.write_bytes(pack(osm_text(prolog='<?xml version="1.0"?><!DOCTYPE osm [<!ENTITY a "b">]>')))
    refused(path, "entities")
    if pack is not bytes:
        path.write_bytes(pack(osm_text(epilog=" " * 20_000_000)))
        refused(path, "once unpacked")


@pytest.mark.parametrize(
    "name",
    ["overture-rail.geojson", "deleted-way.osm", "class-lists.geojson", "no-geo-metadata.parquet"],
)
def test_the_shared_cases_give_the_plain_streets(name):
    plain_m = length_m(shared_file("cases/streets/plain.geojson"))
    assert length_m(shared_file(f"cases/streets/{name}")) == pytest.approx(plain_m, abs=0.5)


def test_a_download_that_stopped_at_its_page_limit_is_refused(tmp_path):
    path = write_features(tmp_path / "a.json", line_features(blocks()), exceededTransferLimit=True)
    refused(path, "exceededTransferLimit")
