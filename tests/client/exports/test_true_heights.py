"""Each format's datum, over terrain."""

import json
import math
from dataclasses import replace
from xml.etree import ElementTree

import pytest
import shapely

from airlane_client.exports.f3548 import to_volumes
from airlane_client.exports.geojson import to_geojson
from airlane_client.exports.qgc import to_qgc_plan
from airlane_client.exports.setpoints import smooth_path
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import to_us
from airlane_node.layout import gis_export
from support.hillside import hillside, hillside_track

TRACK = hillside_track()
GEOID_M = -17.0


def test_geojson_has_heights_only_once_the_geoid_puts_them_on_the_ellipsoid():
    flat, raised = (to_geojson(TRACK, geoid_height_m=it)["features"] for it in (None, GEOID_M))
    assert not any(shapely.geometry.shape(it["geometry"]).has_z for it in flat)
    assert [it[2] for it in raised[3]["geometry"]["coordinates"]] == pytest.approx([1327.8, 1339.8])
    heights = {name: m for name, m in flat[3]["properties"].items() if name.endswith("_m")}
    assert heights == pytest.approx(
        {"entry_up_m": 42.4, "exit_up_m": 46.4}
        | {"entry_altitude_m": 1344.8, "exit_altitude_m": 1356.8}
    )


def test_a_qgc_plan_is_relative_to_a_home_above_sea_level():
    mission = to_qgc_plan(TRACK)["mission"]
    assert mission["plannedHomePosition"] == [40.76, -111.89, 1300]
    heights_m = [item["params"][6] for item in mission["items"] if item["frame"] == 3]
    assert heights_m == pytest.approx([point[2] - 1300 for point in TRACK.points_m[1:]])
    assert heights_m[-1] == pytest.approx(20.8)


@pytest.mark.parametrize("dwell_s", [0, 10])
def test_volumes_hold_a_deviating_aircraft_and_one_that_stands_on_its_pad(dwell_s):
    track = replace(TRACK, pad_dwell_s=dwell_s)
    boxes = []
    for it in to_volumes(track, geoid_height_m=GEOID_M):
        vertices = it["volume"]["outline_polygon"]["vertices"]
        outline = shapely.Polygon([track.origin.to_metres(v["lat"], v["lng"]) for v in vertices])
        heights_m = [it["volume"][f"altitude_{side}"]["value"] for side in ("lower", "upper")]
        boxes.append(
            (outline, *heights_m, *(to_us(it[t]["value"]) for t in ("time_start", "time_end")))
        )

    def room_m(time_us, point):
        here, height_m = shapely.Point(point[:2]), point[2] + GEOID_M
        return max(
            min(outline.exterior.distance(here), height_m - low_m, high_m - height_m)
            for outline, low_m, high_m, start_us, end_us in boxes
            if start_us <= time_us <= end_us and outline.contains(here)
        )

    stand_us = dwell_s * 1_000_000 + 500_000
    booked = [
        (leg.entry_us + late_us, at)
        for leg, at, _ in track.segments()
        for late_us in (-500_000, 500_000)
    ]
    booked.append((track.legs[0].entry_us - stand_us, track.points_m[0]))
    booked.append((track.legs[-1].exit_us + stand_us, track.points_m[-1]))
    assert min(room_m(*it) for it in booked) == pytest.approx(5 + 4, abs=0.001)
    assert min(room_m(*it[:2]) for it in smooth_path(track, 5)) >= 5 + 4 - 1.5


@pytest.mark.parametrize("write", [to_geojson, to_volumes])
def test_sea_level_and_the_ellipsoid_are_never_mixed(write):
    with pytest.raises(InvalidInputError, match="has terrain, so no one ground height"):
        write(TRACK, 1_283)
    with pytest.raises(InvalidInputError, match="has no terrain"):
        write(hillside_track(terrain=False), geoid_height_m=GEOID_M)
    for wrong_m in (1_283, math.nan):
        with pytest.raises(InvalidInputError, match=r"geoid's height .* must be -110 to 90"):
            write(TRACK, geoid_height_m=wrong_m)


def test_volumes_over_terrain_need_the_geoid():
    with pytest.raises(InvalidInputError, match="above sea level, so give the geoid's height"):
        to_volumes(TRACK, None)


@pytest.mark.parametrize(
    "change", [{"grounds_m": TRACK.grounds_m[1:]}, {"grounds_m": ((0, math.nan),) * 9}]
)
def test_a_track_with_malformed_ground_is_refused(change):
    with pytest.raises(InvalidInputError, match="ground heights for each leg"):
        replace(TRACK, **change)


def test_a_network_over_terrain_is_exported_in_each_formats_own_datum():
    network = hillside()
    flat, raised = (json.loads(gis_export.to_geojson(network, it)) for it in (None, GEOID_M))
    shapes = [shapely.geometry.shape(it["geometry"]) for it in flat["features"]]
    assert flat["heights"] is None and all(it.is_valid and not it.has_z for it in shapes)
    assert flat["features"][0]["properties"]["start_altitude_m"] == 1300
    assert raised["features"][0]["geometry"]["coordinates"][0] == [-111.89, 40.76, 1283]
    kml = ElementTree.fromstring(gis_export.to_kml(network))
    assert {it.text for it in kml.iterfind(".//{*}altitudeMode")} == {"absolute"}
    assert kml.find(".//{*}coordinates").text.split()[0].endswith(",1300.00")
