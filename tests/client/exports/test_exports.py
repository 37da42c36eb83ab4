import json
import math
import random
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import accumulate, pairwise

import pytest
import shapely
from implicitdict import ImplicitDict
from pyproj import Geod
from uas_standards.astm.f3548.v21.api import Volume4D
from uas_standards.astm.f3548.v21.constants import OiMaxVertices

from airlane_client.exports.f3548 import MAX_VERTICES, to_volumes
from airlane_client.exports.geojson import to_geojson
from airlane_client.exports.qgc import size_warning, to_qgc_plan
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import Leg
from airlane_core.model.track import Track

EARTH = Geod(ellps="WGS84")
SALT_LAKE = Origin(40.76, -111.89)
LAUNCH_US = 1_800_000_000_000_001
WAYPOINT, LAND, TAKEOFF, SPEED = 16, 21, 22, 178


def make_track(points, origin=SALT_LAKE, speed_mps=10.0, separation_m=10.0, tolerance_s=0.5):
    crossings_us = [round(math.dist(a, b) / speed_mps * 1e6) for a, b in pairwise(points)]
    spans = pairwise(accumulate(crossings_us, initial=LAUNCH_US))
    legs = tuple(Leg(f"l{n}", *span, speed_mps) for n, span in enumerate(spans))
    return Track("f1", legs, tuple(points), origin, separation_m, tolerance_s)


TRACK = make_track([(0, 0, 0), (0, 0, 90), (40, 0, 120), (40, 600, 120), (40, 600, 0)])


def on_earth(origin, east_m, north_m):
    """(longitude, latitude), by a geodesic from the origin and not by our own projection."""
    azimuth_deg, range_m = math.degrees(math.atan2(east_m, north_m)), math.hypot(east_m, north_m)
    return EARTH.fwd(origin.longitude_deg, origin.latitude_deg, azimuth_deg, range_m)[:2]


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False))


def microseconds(time):
    since_epoch = datetime.fromisoformat(time["value"]) - datetime(1970, 1, 1, tzinfo=UTC)
    return since_epoch // timedelta(microseconds=1)


def room_m(volume, longitude_deg, latitude_deg, height_m):
    """How far inside the volume the point is; negative if it is outside."""
    corners = []
    for vertex in volume["outline_polygon"]["vertices"]:
        azimuth, _, range_m = EARTH.inv(longitude_deg, latitude_deg, vertex["lng"], vertex["lat"])
        azimuth = math.radians(azimuth)
        corners.append((range_m * math.sin(azimuth), range_m * math.cos(azimuth)))
    outline, here = shapely.Polygon(corners), shapely.Point(0, 0)
    assert outline.is_valid
    return min(
        outline.exterior.distance(here) if outline.contains(here) else -1,
        height_m - volume["altitude_lower"]["value"],
        volume["altitude_upper"]["value"] - height_m,
    )


def random_track(rng):
    points = [(rng.choice([0, 90_000]), rng.uniform(-200, 200), 0.0)]
    for _ in range(rng.randint(1, 4)):
        reach_m, (east_m, north_m, _) = rng.choice([0, 20, 700]), points[-1]
        east_m, north_m = (at + rng.uniform(-reach_m, reach_m) for at in (east_m, north_m))
        points.append((east_m, north_m, rng.uniform(0, 120)))
    origin = rng.choice([SALT_LAKE, Origin(-16.8, 180), Origin(89.999, 5), Origin(0, 0)])
    rules = rng.choice([0.01, 1, 10]), rng.choice([0, 0.5, 1 / 3, 20])
    return make_track(points, origin, rng.uniform(3, 25), *rules)


def test_volumes_contain_the_flight_at_every_instant_early_late_and_over_uneven_ground():
    for seed in range(120):
        rng = random.Random(seed)
        track, ground_m, relief_m = random_track(rng), rng.uniform(-99, 3000), rng.choice([0, 30])
        volumes = through_json(to_volumes(track, ground_m, relief_m=relief_m))
        periods = [(microseconds(v["time_start"]), microseconds(v["time_end"])) for v in volumes]
        slack_us = round(track.tolerance_s * 1e6)
        for leg, start, end in track.segments():
            for part in (0, 1 / 3, 1 / 2, 1, rng.random(), rng.random()):
                east_m, north_m, up_m = (
                    p + part * (q - p) for p, q in zip(start, end, strict=True)
                )
                planned_us = leg.entry_us + round(part * (leg.exit_us - leg.entry_us))
                height_m = ground_m + rng.choice([-relief_m, relief_m]) + up_m
                # One volume holds this place from its earliest time to its latest.
                best_m = max(
                    room_m(volume["volume"], *on_earth(track.origin, east_m, north_m), height_m)
                    for volume, (start_us, end_us) in zip(volumes, periods, strict=True)
                    if start_us <= planned_us - slack_us and planned_us + slack_us <= end_us
                )
                assert best_m >= track.separation_m / 2 - 0.001, f"seed {seed}"


def test_volumes_are_valid_f3548_and_claim_no_more_than_they_need():
    volumes = through_json(to_volumes(TRACK, 1270))
    parsed = [ImplicitDict.parse(volume, Volume4D) for volume in volumes]
    assert through_json(parsed) == volumes
    assert len(parsed) == 6
    climb = parsed[0]
    assert (climb.volume.altitude_lower.value, climb.volume.altitude_upper.value) == (1265, 1365)
    assert climb.volume.altitude_lower.reference == "W84"
    assert climb.time_start.value == "2027-01-15T07:59:59.500001Z"
    assert climb.time_end.value == "2027-01-15T08:00:09.500001Z"
    for volume, area_m2 in zip(parsed, [100, 500, 2100, 2100, 2100, 100], strict=True):
        corners = [(vertex.lng, vertex.lat) for vertex in volume.volume.outline_polygon.vertices]
        assert len(set(corners)) == len(corners)
        measured_m2, _ = EARTH.polygon_area_perimeter(*zip(*corners, strict=True))
        assert measured_m2 == pytest.approx(area_m2, rel=1e-3)


def test_a_flight_past_the_standards_limit_on_vertices_is_refused():
    assert OiMaxVertices == MAX_VERTICES
    assert len(to_volumes(make_track([(0, 0, 9), (625_000, 0, 9)]), 0)) * 4 == OiMaxVertices
    with pytest.raises(InvalidInputError, match="10,004 vertices"):
        to_volumes(make_track([(0, 0, 9), (625_001, 0, 9)]), 0)


def test_the_grounds_height_is_asked_for_and_checked():
    with pytest.raises(InvalidInputError, match="give the ground's height"):
        to_volumes(TRACK, None)
    for wrong_m in (math.nan, math.inf, -1e4):
        for export in (to_volumes, to_geojson):
            with pytest.raises(InvalidInputError, match="ground's height"):
                export(TRACK, wrong_m)
        with pytest.raises(InvalidInputError, match="relief"):
            to_volumes(TRACK, 0, relief_m=wrong_m)


def test_geojson_has_longitude_first_and_no_height_unless_the_ground_is_known():
    features = through_json(to_geojson(TRACK))["features"]
    shapes = [shapely.from_geojson(json.dumps(feature)) for feature in features]
    assert [shape.geom_type for shape in shapes] == ["Point", "LineString", "LineString", "Point"]
    assert all(shape.is_valid and not shape.has_z for shape in shapes)
    assert shapes[0].coords[0] == (-111.89, 40.76)
    assert shapes[2].coords[1] == pytest.approx(on_earth(SALT_LAKE, 40, 600), abs=1e-8)
    assert features[1]["properties"] == {
        "flight": "f1",
        "lane": "l1",
        "entry_time": "2027-01-15T08:00:09.000001Z",
        "exit_time": "2027-01-15T08:00:14.000001Z",
        "speed_mps": 10,
        "entry_up_m": 90,
        "exit_up_m": 120,
    }


@pytest.mark.parametrize("ground_m", [0, 1270])
def test_geojson_heights_are_above_the_ellipsoid(ground_m):
    assert to_geojson(TRACK, ground_m)["features"][0]["geometry"] == {
        "type": "LineString",
        "coordinates": [[-111.89, 40.76, ground_m], [-111.89, 40.76, ground_m + 90]],
    }


@pytest.mark.parametrize("longitude_deg", [180, -180])
def test_geojson_is_cut_at_the_antimeridian(longitude_deg):
    points = [(east_m, 0, 9) for east_m in (-100, 300, -100, 0, 100, 0, -100)]
    features = to_geojson(make_track(points, Origin(-16.8, longitude_deg)))["features"]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert all(shape.is_valid and shape.length < 0.01 for shape in shapes)
    lengths_m = [EARTH.geometry_length(shape) for shape in shapes]
    assert lengths_m == pytest.approx([400, 400, 100, 100, 100, 100], abs=0.01)


def steps(track):
    """Speed changes as (command, kind, speed), and the rest as (command, east, north, height)."""
    for item in through_json(to_qgc_plan(track))["mission"]["items"]:
        params = item["params"]
        if item["command"] == SPEED:
            yield (SPEED, *params[:2])
        else:
            east_m, north_m = track.origin.to_metres(*params[4:6])
            yield item["command"], round(east_m, 2), round(north_m, 2), params[6]


def test_a_qgc_plan_sets_each_lanes_speed_before_flying_it():
    assert list(steps(TRACK)) == [
        (TAKEOFF, 0, 0, 90),
        (SPEED, 2, 6),
        (SPEED, 1, 8),
        (WAYPOINT, 40, 0, 120),
        (SPEED, 1, 10),
        (WAYPOINT, 40, 600, 120),
        (SPEED, 3, 10),
        (LAND, 40, 600, 0),
    ]


def test_a_qgc_plan_follows_sloping_lanes_from_a_roof_with_heights_above_that_roof():
    assert list(steps(make_track([(0, 0, 20), (40, 0, 50), (70, 0, 10)]))) == [
        (TAKEOFF, 0, 0, 2),
        (SPEED, 2, 6),
        (SPEED, 1, 8),
        (WAYPOINT, 40, 0, 30),
        (SPEED, 3, 8),
        (SPEED, 1, 6),
        (WAYPOINT, 70, 0, -8),
        (LAND, 70, 0, -10),
    ]


def test_a_plan_that_an_autopilot_may_not_hold_is_warned_of():
    def warning(level_lanes):
        cruise = [(50 * n, 0, 90) for n in range(level_lanes + 1)]
        return size_warning(to_qgc_plan(make_track([(0, 0, 0), *cruise, (*cruise[-1][:2], 0)])))

    assert warning(248) == "" and "has 501 items" in warning(249)


def test_a_qgc_plan_has_the_keys_that_qgroundcontrol_requires():
    plan = through_json(to_qgc_plan(TRACK))
    mission = plan["mission"]
    assert (plan["fileType"], plan["version"]) == ("Plan", 1)
    assert [plan[part]["version"] for part in ("mission", "geoFence", "rallyPoints")] == [2, 2, 2]
    assert {"firmwareType", "vehicleType", "cruiseSpeed", "hoverSpeed"} < set(mission)
    assert mission["plannedHomePosition"] == [40.76, -111.89, 0]
    for number, item in enumerate(mission["items"], 1):
        assert (item["type"], item["autoContinue"], item["doJumpId"]) == (
            "SimpleItem",
            True,
            number,
        )
        assert (item["frame"], len(item["params"])) == (2 if item["command"] == SPEED else 3, 7)


@pytest.mark.parametrize("heights_m", [(0, 0, 0), (90, 90, 0), (0, 90, 90), (0, 90), (90, 0)])
def test_a_qgc_plan_is_refused_for_a_flight_that_does_not_take_off_and_land(heights_m):
    with pytest.raises(InvalidInputError, match="must climb"):
        to_qgc_plan(make_track([(50 * n, 0, up_m) for n, up_m in enumerate(heights_m)]))


@pytest.mark.parametrize("export", [to_geojson, to_qgc_plan, lambda track: to_volumes(track, 0)])
def test_a_network_with_no_geography_cannot_be_exported(export):
    with pytest.raises(InvalidInputError, match="no origin"):
        export(replace(TRACK, origin=None))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"legs": (), "points_m": ((0, 0, 0),)}, "at least one leg"),
        ({"points_m": TRACK.points_m[1:]}, "4 legs and 4 points"),
        ({"points_m": ((0, math.nan, 0),) * 5}, "finite numbers"),
        ({"separation_m": 0}, "separation"),
        ({"tolerance_s": math.nan}, "tolerance"),
        ({"legs": TRACK.legs[::-1]}, "must begin when"),
        ({"legs": (Leg("l", 5, 5, 1.0),) * 4}, "must take time"),
    ],
)
def test_a_malformed_track_is_refused(change, cause):
    with pytest.raises(InvalidInputError, match=cause):
        replace(TRACK, **change)


def test_importing_the_exports_loads_nothing_heavy():
    code = "import sys; from airlane_client.exports import f3548, geojson, qgc; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"grpc", "numpy", "pyproj", "shapely", "uas_standards"}.intersection(loaded)
