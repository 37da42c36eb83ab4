"""Exports of a flight that launches from a roof, and has connectors."""

import math
from itertools import accumulate, pairwise

import pytest

from airlane_client.exports import f3548, geojson, qgc, setpoints
from airlane_client.exports.track import AircraftLimits, Origin, Track
from airlane_core.model.legs import Connector, Leg

POINTS = (0, 0, 25), (0, 0, 60), (50, 0, 60), (150, 0, 60), (150, 0, 3), (150, 0, 0)
SPEEDS_MPS = 3, 4, 4, 1.5, 0.7


@pytest.fixture(params=[0, 200], ids=["flat", "terrain"])
def ground_m(request):
    return request.param


@pytest.fixture
def track(ground_m):
    points = tuple((east_m, north_m, ground_m + up_m) for east_m, north_m, up_m in POINTS)
    ways = [Connector(*ends) for ends in pairwise(points)]
    times_s = (math.dist(*way.ends) / mps for way, mps in zip(ways, SPEEDS_MPS, strict=True))
    times_us = [round(it * 1e6) for it in accumulate(times_s, initial=1.9e9)]
    ways[2] = "airway"
    legs = tuple(map(Leg, ways, times_us, times_us[1:], SPEEDS_MPS))
    grounds_m = ((ground_m, ground_m),) * len(legs) if ground_m else ()
    return Track("f", legs, points, Origin(48, 16), 10, 0.5, 4, 10, AircraftLimits(), grounds_m)


def test_geojson_names_only_lanes(track):
    legs = [it["properties"] for it in geojson.to_geojson(track)["features"]]
    assert [it["lane"] for it in legs] == [None, None, "airway", None, None]
    assert (legs[0]["entry_up_m"], legs[-1]["exit_up_m"]) == (25, 0)


def test_a_mission_counts_from_the_roof(track):
    items = qgc.to_qgc_plan(track)["mission"]["items"]
    assert [it["params"][6] for it in items if it["frame"] == 3] == [35, 35, 35, -22, -25]


def test_volumes_hold_each_pad_at_its_own_height(track, ground_m):
    datum = {"geoid_height_m": 0} if ground_m else {"ground_height_m": 0}
    launch, *_, landing = (it["volume"] for it in f3548.to_volumes(track, **datum))
    assert [it["altitude_lower"]["value"] - ground_m for it in (launch, landing)] == [16, -9]


def test_setpoints_run_from_the_roof_to_the_ground(track):
    first, *_, last = setpoints.to_setpoints(track)["setpoints"]
    assert (first["up_m"], last["up_m"]) == pytest.approx((25, 0), abs=1e-6)
