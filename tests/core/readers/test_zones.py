"""What the zone reader makes of each kind of file."""

import json
import zipfile

import numpy as np
import pytest
import shapely
from pyogrio import raw
from pyproj import Transformer

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Window
from airlane_core.model.times import to_us
from airlane_core.model.zones import Height
from airlane_core.readers.zones.formats import MAX_ZONE_FILE_BYTES
from airlane_core.readers.zones.periods import windows_of
from airlane_core.readers.zones.reader import read_zones, zones_near
from airlane_core.readers.zones.records import ZoneWarnings
from airlane_node.survey.zones import in_metres
from support.shared import shared_file
from support.street_plans import ORIGIN, degrees, feature, write_features
from support.zone_files import box, ed318, kml, placemark

RING, OTHER = box(0, 0, 100, 100), box(300, 0, 400, 100)
GERMAN_FLOOR = {
    "lower_limit_altitude": "1500",
    "lower_limit_unit": "ft",
    "lower_limit_alt_ref": "AGL",
    "upper_limit_altitude": 900.0,
    "upper_limit_unit": "m",
    "upper_limit_alt_ref": "MSL",
}
BOTH = shapely.union(shapely.box(0, 0, 100, 100), shapely.box(300, 0, 400, 100))


def read(path):
    remarks = ZoneWarnings()
    return read_zones([path], remarks), " ".join(remarks.sentences())


def area_of(path):
    prisms = [prism for zone in read(path)[0] for prism in zone.prisms]
    return shapely.union_all([it.shape for prism in prisms for it in in_metres(prism, ORIGIN)])


def written(tmp_path, content, name="zones.json"):
    path = tmp_path / name
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def assert_same(found, expected):
    assert shapely.symmetric_difference(found, expected).area < 0.002 * expected.area


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


@pytest.mark.parametrize(
    "document",
    [
        polygon(RING, OTHER),
        {"type": "MultiPolygon", "coordinates": [[RING], [OTHER]]},
        {"type": "MultiPolygon", "coordinates": [RING, OTHER]},
        {"type": "MultiLineString", "coordinates": [RING, OTHER]},
        {"type": "GeometryCollection", "geometries": [polygon(RING), polygon(OTHER[:-1])]},
        [feature("Polygon", [RING]), feature("Polygon", OTHER)],
        {
            "UASZoneList": [
                {"geometry": [{"horizontalProjection": polygon(it)} for it in (RING, OTHER)]}
            ]
        },
        {"spatialReference": {"wkid": 4326}, "features": [{"geometry": {"rings": [RING, OTHER]}}]},
        polygon(*([[str(x), str(y), 0] for x, y in it] for it in (RING, OTHER))),
    ],
)
def test_no_way_of_saving_two_areas_loses_one(tmp_path, document):
    assert_same(area_of(written(tmp_path, document)), BOTH)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_an_island_in_a_hole_in_any_order(tmp_path, order):
    squares = [shapely.box(n, n, 100 - n, 100 - n) for n in (0, 20, 40)]
    path = written(tmp_path, polygon(*(degrees(squares[n].exterior.coords) for n in order)))
    assert_same(area_of(path), squares[0].difference(squares[1]).union(squares[2]))


@pytest.mark.parametrize(
    "geometry",
    [
        {"type": "Point", "coordinates": RING[3], "extent": {"subType": "Circle", "radius": 500}},
        [{"horizontalProjection": {"type": "Circle", "center": RING[3], "radius": "500"}}],
    ],
)
def test_a_circle_is_wholly_covered(tmp_path, geometry):
    found = area_of(written(tmp_path, {"features": [{"geometry": geometry}]}))
    assert 499.99 <= found.exterior.distance(shapely.Point(0, 0)) < 500.2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["zones.kml", "zones.kmz"])
def test_kml_in_folders_and_archives(tmp_path, encoding, name):
    prolog = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>'
    data = kml(f"<Folder>{placemark(RING, 'Zoné')}</Folder>{placemark(OTHER)}", prolog)
    (path := tmp_path / name).write_bytes(data.encode(encoding))
    if name.endswith("z"):
        zipped(path, {"doc.kml": data.encode(encoding)})
    assert_same(area_of(path), BOTH)
    assert read(path)[0][0].name == "the zone 'Zoné'"


@pytest.mark.parametrize("name", ["zones.gpkg", "zones.shp", "zones.shp.zip"])
def test_gis_files_in_a_projection_keep_their_heights(tmp_path, name):
    project = Transformer.from_crs(4326, 32612, always_xy=True).transform
    shapes = [shapely.Polygon([project(*it) for it in ring]) for ring in (RING, OTHER)]
    columns = [np.array([0.0, 200.0]), np.array(["Feet"] * 2, object)]
    options = {"crs": "EPSG:32612", "geometry_type": "Polygon"}
    if name.endswith("zip"):
        options["driver"] = "ESRI Shapefile"
    raw.write(tmp_path / name, shapely.to_wkb(shapes), columns, ["CEILING", "UNIT"], **options)
    assert_same(area_of(tmp_path / name), BOTH)
    assert [it.prisms[0].lower for it in read(tmp_path / name)[0]] == [None, Height(60.96)]


@pytest.mark.parametrize(
    ("zone", "lower", "upper", "warning"),
    [
        (ed318(RING, 450, 900), Height(450), Height(900), ""),
        (ed318(RING, 0, 200, uom="ft"), None, Height(60.96), ""),
        (ed318(RING, "100", "900", "amsl", "M"), Height(100, True), Height(900, True), ""),
        (ed318(RING, 450, 900, "WGS84"), None, None, "cannot be resolved"),
        (ed318(RING, 450, 900, uom="FL"), None, None, "cannot be resolved"),
        (ed318(RING, 900, 450), None, None, "cannot be resolved"),
        (ed318(RING, 120, 0), None, None, "cannot be resolved"),
        (ed318(RING, "1.500", "2.500", uom="ft"), Height(1.5 * 0.3048), Height(762), "blocks more"),
        (feature("Polygon", [RING], upper="2,500 ft AGL"), None, Height(762), "blocks more"),
        (ed318(RING, 100.125, "200,5"), Height(100.125), Height(200.5), ""),
        (ed318(RING, 100, 200, uom=None), Height(100), Height(200), ""),
        (feature("Polygon", [RING], lower="100 AGL"), Height(30.48), None, "no unit"),
        (feature("Polygon", [RING], **GERMAN_FLOOR), Height(1500 * 0.3048), Height(900, True), ""),
        (feature("Polygon", [RING], lower="GND", upper="200 ft AGL"), None, Height(60.96), ""),
        (feature("Polygon", [RING], CEILING=200, UNIT="Feet"), Height(60.96), None, ""),
        (feature("Polygon", [RING], CEILING=0, UNIT="Feet"), None, None, ""),
        (feature("Polygon", [RING], ceiling=200), None, None, "cannot be resolved"),
    ],
)
def test_heights(tmp_path, zone, lower, upper, warning):
    ((found,), said) = read(written(tmp_path, zone))
    assert found.prisms[0][2:] == (lower, upper)
    assert warning in said if warning else not said


def test_each_volume_of_a_zone_has_its_own_heights(tmp_path):
    volumes = [
        {"uomDimensions": "FT", "upperLimit": ft, "upperVerticalReference": "AGL"}
        | {"horizontalProjection": polygon(ring)}
        for ft, ring in ((100, RING), (200, OTHER))
    ]
    ((zone,), _) = read(written(tmp_path, {"features": [{"geometry": volumes}]}))
    assert [it.upper for it in zone.prisms] == [Height(30.48), Height(60.96)]


@pytest.mark.parametrize(
    ("kind", "blocks"),
    [("NO_RESTRICTION", False), ("CONDITIONAL", True), ("REQ_AUTHORIZATION", True), ("?", True)],
)
def test_only_a_zone_that_says_it_informs_blocks_nothing(tmp_path, kind, blocks):
    ((zone,), said) = read(written(tmp_path, ed318(RING, type=kind)))
    assert (bool(zone.prisms), "only informs" in said) == (blocks, not blocks)


@pytest.mark.parametrize(
    ("period", "expected", "is_widened"),
    [
        (
            {"startDateTime": "2030-01-08T10:00:00+01:00", "endDateTime": "2030-01-08T12:00Z"},
            [("08T09", "08T12")],
            False,
        ),
        ({"endDateTime": "2029-01-01T00:00:00Z"}, [], False),
        ({"startDateTime": "2030-01-12T00:00:00Z"}, [("12T00", "14T00")], False),
        (
            {
                "schedule": [
                    {"day": ["TUE", "FRI"], "startTime": "22:00:00Z", "endTime": "02:00:00Z"}
                ]
            },
            [("08T22", "09T02"), ("11T22", "12T02")],
            False,
        ),
        (
            {"startDateTime": "2030-01-09T00:00", "endDateTime": "2030-01-09T01:00"},
            [("08T10", "09T15")],
            True,
        ),
        (
            {"schedule": [{"day": ["ANY"], "startEvent": "SR", "endEvent": "SS"}]},
            [("07T00", "14T00")],
            True,
        ),
    ],
)
def test_periods(tmp_path, period, expected, is_widened):
    def window(days):
        return Window(*(to_us(f"2030-01-{it}:00:00Z") for it in days))

    ((zone,), _), warnings = read(written(tmp_path, ed318(RING, limitedApplicability=[period]))), []
    found = windows_of(zone.times, window(("07T00", "14T00")), warnings.append)
    assert (found, bool(warnings)) == (list(map(window, expected)), is_widened)


ENTITIES = '<!DOCTYPE kml [<!ENTITY a "aaaaaaaaaa"><!ENTITY b "&a;&a;&a;&a;&a;&a;&a;&a;">]>'


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            [feature("Polygon", [RING]), {"properties": {"name": "South"}, "geometry": None}],
            "'South'.* no shape",
        ),
        (feature("Polygon", [], name="South"), "'South'.* no shape"),
        (
            {"features": [feature("Polygon", [RING])], "exceededTransferLimit": True},
            "exceededTransferLimit",
        ),
        (
            {
                "features": [feature("Polygon", [RING])],
                "properties": {"exceededTransferLimit": True},
            },
            "exceededTransferLimit",
        ),
        (feature("LineString", RING[:3], name="Road"), "'Road'.* does not close"),
        (feature("Point", RING[0], name="Mast"), "'Mast'.* no radius"),
        ([feature("Polygon", [OTHER], name="A"), feature("Point", RING[0], name="A")], "no radius"),
        (feature("Point", RING[0], buffer="1.500 m"), "could mean 1500"),
        (feature("Point", RING[0], buffer="3 blocks"), "not understood"),
        (polygon([[0, 0], [1, 1], [2, 2]]), "no area"),
        (polygon([it[::-1] for it in RING]), "swapped"),
        (
            polygon([[424_000, 4_512_000], [424_100, 4_512_000], [424_000, 4_512_100]]),
            "not in degrees",
        ),
        ({"type": "FeatureCollection", "features": []}, "no polygons"),
        (kml(placemark(RING) + "<Placemark><name>South</name></Placemark>"), "'South'.* no shape"),
        (kml("<NetworkLink><Link><href>more.kml</href></Link></NetworkLink>"), "more.kml"),
        (kml(placemark(RING))[:-9], "not valid XML"),
        (kml(placemark(RING, "&b;"), ENTITIES), "entities"),
        (kml("<Folder>" * 200), "limit"),
        ("[" * 100_000, "nest"),
    ],
    ids=lambda it: it if isinstance(it, str) and len(it) < 30 else "",
)
def test_what_cannot_be_read_whole_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read(written(tmp_path, content))


def test_archive_bombs_are_refused_unopened(tmp_path):
    with pytest.raises(InvalidInputError, match="once unpacked"):
        read(zipped(tmp_path / "big.kmz", {"doc.kml": b" " * (MAX_ZONE_FILE_BYTES + 1)}))
    with pytest.raises(InvalidInputError, match="another archive"):
        read(zipped(tmp_path / "nest.kmz", {"doc.kml": kml(placemark(RING)), "more.kmz": "PK"}))


def test_one_swapped_zone_among_good_ones_is_refused(tmp_path):
    ring = [[24.9, 60.1], [25.0, 60.1], [25.0, 60.2]]
    zones = [feature("Polygon", [ring]), feature("Polygon", [[it[::-1] for it in ring]], name="B")]
    found, _ = read(write_features(tmp_path / "zones.json", zones))
    with pytest.raises(InvalidInputError, match=r"'B'.* swapped"):
        zones_near(found, type(ORIGIN)(60.15, 24.95), 1_000)


@pytest.mark.parametrize(
    "name",
    [
        *("ed318-circle.json", "ed269.json", "outline-as-line.geojson", "parts-as-rings.geojson"),
        *("hole-first.geojson", "bow-tie.geojson", "utm.geojson", "drawn.kml", "drawn.kmz"),
    ],
)
def test_the_shared_cases_cover_both_streets(name):
    found = area_of(shared_file(f"cases/zones/{name}"))
    for north_m in (-100, 100):
        assert found.intersection(shapely.box(-45, north_m - 45, 45, north_m + 45)).area > 3_000
    assert shapely.box(-60, -160, 60, 160).contains(found)


def pin(name, east_m, north_m):
    ((x, y),) = degrees([(east_m, north_m)])
    point = f"<Point><coordinates>{x},{y},0</coordinates></Point>"
    return f"<Placemark><name>{name}</name>{point}</Placemark>"


def test_a_pin_in_a_zone_is_its_label(tmp_path):
    crescent = degrees([(0, 0), (100, 0), (100, 20), (20, 20), (20, 100), (0, 100)])
    labels = f"<Folder>{pin('HELIPORT', 50, 50)}{pin('P-12', 350, 50)}</Folder>"
    body = labels + placemark(crescent, "Heliport") + placemark(OTHER, "Prison")
    zones, said = read(zipped(tmp_path / "a.kmz", {"doc.kml": kml(body)}))
    assert [it.name for it in zones] == ["the zone 'Heliport'", "the zone 'Prison'"]
    assert said.endswith("label: the zone 'P-12'")


@pytest.mark.parametrize(
    ("properties", "radius_m"),
    [
        ({"Bufferzone": "50 m"}, 50),
        ({"buffer_km": "1,5"}, 1_500),
        ({"radius": "0.5 NM"}, 926),
        ({"Buffer": 500, "buffer_unit": "ft"}, 152.4),
        ({"radius_m": "150.000"}, 150),
        ({"radius": 0.06, "units": "km"}, 60),
        ({"radius": 0.5, "uom": "NM", "upper": "400 ft AGL"}, 926),
        ({"radius": 500, "unit": "ft", "upper": "400 AGL"}, 500),
        ({"radius": 0.06, "uom": "ft", "unit": "km"}, 60),
        ({"radius": 0.06, "uom": "km", "unit": "ft"}, 60),
    ],
)
def test_a_point_with_a_buffer_is_a_circle(tmp_path, properties, radius_m):
    found = area_of(written(tmp_path, feature("Point", RING[3], **properties)))
    assert found.exterior.distance(shapely.Point(0, 0)) == pytest.approx(radius_m, abs=0.2)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [({"radius": 0.5}, "0.5 has no unit"), ({"radius": 500, "unit": "ft"}, "may be in feet")],
)
def test_a_radius_whose_unit_is_in_doubt_is_warned_of(tmp_path, fields, warning):
    assert warning in read(written(tmp_path, feature("Point", RING[3], **fields)))[1]


def test_a_pin_may_be_just_beside_its_own_zone(tmp_path):
    def beside(east_m):
        return read(written(tmp_path, kml(placemark(RING, "Court") + pin("Court", east_m, 50))))

    zones, said = beside(110)
    assert len(zones) == 1 and "just outside its zone" in said
    with pytest.raises(InvalidInputError, match="no radius"):
        beside(200)


def test_a_pin_under_a_high_zone_is_not_its_label(tmp_path):
    shelf = feature("Polygon", [RING], name="Shelf", lower="1500 ft AGL")
    prison = feature("Point", degrees([(50, 50)])[0], name="Prison")
    with pytest.raises(InvalidInputError, match=r"'Prison'.* no radius"):
        read(written(tmp_path, "\n".join(map(json.dumps, (shelf, prison)))))


@pytest.mark.parametrize(("buffer", "count"), [("50 m", 1), ("80 m", 2)])
def test_a_marker_counts_only_if_it_reaches_beyond_its_zone(tmp_path, buffer, count):
    shapes = ("Polygon", [RING]), ("Point", degrees([(50, 50)])[0])
    lines = (json.dumps(feature(*it, title="Court", Bufferzone=buffer)) for it in shapes)
    assert len(read(written(tmp_path, "\n".join(lines)))[0]) == count


@pytest.mark.parametrize("names", [("start_time", "end_time"), ("validFrom", "validTo")])
@pytest.mark.parametrize("spelt", [str, lambda it: to_us(it) // 1_000], ids=["text", "epoch ms"])
def test_a_period_among_a_zones_own_fields(tmp_path, names, spelt):
    times = "2030-01-08T07:00:00Z", "2030-01-08T11:00:00Z"
    zone = feature("Polygon", [RING], **dict(zip(names, map(spelt, times), strict=True)))
    (found,), _ = read(written(tmp_path, zone))
    assert windows_of(found.times, Window(0, 2**62), print) == [Window(*map(to_us, times))]


@pytest.mark.parametrize(
    ("metadata", "warning"),
    [
        ({"validTo": "2020-01-01T00:00:00Z"}, "out of date since 2020-01-01"),
        ({"validFrom": "2999-01-01T00:00:00Z"}, "valid only from 2999"),
        ({"validFrom": "2020-01-01T00:00:00Z", "validTo": "2999-01-01T00:00:00Z"}, ""),
    ],
)
def test_a_file_that_is_not_valid_now_still_blocks_and_says_so(tmp_path, metadata, warning):
    (zone,), said = read(written(tmp_path, {"metadata": metadata, "features": [ed318(RING)]}))
    assert zone.prisms and not zone.times
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("more", "blocks"),
    [({}, False), ({"restrictionConditions": "MTOM<2"}, True), ({"reason": ["DAR"]}, True)],
)
def test_u_space_airspace_blocks_only_if_it_restricts(tmp_path, more, blocks):
    (zone,), said = read(written(tmp_path, ed318(RING, type="USPACE", **more)))
    assert (bool(zone.prisms), "U-space" in said) == (blocks, not blocks)
