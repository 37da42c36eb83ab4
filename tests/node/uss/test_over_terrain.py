"""From a reservation to setpoints and back as telemetry, through real servers."""

import json
import math
from dataclasses import replace

import pytest
import shapely

from airlane.v1.flight_service_pb2 import GetTrackRequest, GetTrackResponse
from airlane_client import InvalidInputError, Position, RefusedError, SeaLevelPosition
from airlane_client.rpc.base import finish
from airlane_core.model.zones import Height
from airlane_node.airspace.areas import Volume, lanes_in_volumes
from airlane_node.airspace.deviation import (
    LaneIndex,
    allowed_deviation_m,
    ground_under_m,
)
from airlane_node.airspace.network import Rules
from support.federation import Federation, S, eventually
from support.flying import airlane, blocks, launch_us, position
from support.hillside import RULES, hill_m, hillside, hillside_track


@pytest.fixture(scope="module")
def hill(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("hill"), hillside(), operators=1) as federation:
        yield federation


@pytest.fixture
def flight(hill):
    client = hill.clients[0]
    booked = client.reserve(hill.trip("a", "b", in_s=60, speed_mps=12))
    yield client.set_state(booked.id, "activated")
    hill.advance_to(booked.legs[-1].exit_us + 100 * S)
    client.set_state(booked.id, "ended")


def over_the_knoll(hill, flight):
    leg = flight.legs[3]
    hill.advance_to((leg.entry_us + leg.exit_us) // 2)
    return SeaLevelPosition(*position(hill, flight))


@pytest.mark.parametrize(("kind", "height"), [(Position, "up_m"), (SeaLevelPosition, "altitude_m")])
def test_setpoints_sent_back_as_telemetry_conform_from_pad_to_pad(hill, flight, kind, height):
    client = hill.clients[0]
    rows = client.export(flight.id, "setpoints", rate_hz=4)["setpoints"]
    assert rows[0]["time_us"] == launch_us(flight) - S
    verdicts = []
    for at in range(0, len(rows), 32):
        batch = rows[at : at + 32]
        hill.advance_to(batch[-1]["time_us"])
        fixes = [
            kind(flight.id, it["time_us"], it["east_m"], it["north_m"], it[height]) for it in batch
        ]
        verdicts += client.telemetry(fixes)
    assert {(it.conforming, it.state, it.error) for it in verdicts} == {(True, "activated", "")}
    assert 0.1 < max(it.deviation_m for it in verdicts) <= 1.5


def test_heights_are_judged_against_the_real_ground_with_the_networks_tolerance(hill, flight):
    client, true = hill.clients[0], over_the_knoll(hill, flight)
    up_m = true.altitude_m - hill_m(true.east_m)
    fixes = [Position(*true[:4], up_m + off_m) for off_m in (0, 3.8, 4.3, 12)]
    verdicts = list(client.telemetry(fixes))
    assert [it.deviation_m for it in verdicts] == pytest.approx([0, 3.8, 4.3, 12], abs=0.05)
    assert [it.conforming for it in verdicts] == [True, True, False, False]
    (verdict,) = client.telemetry([true._replace(altitude_m=math.inf)])
    assert "finite" in verdict.error


def test_the_lanes_at_risk_are_within_the_spacing_of_an_off_plan_aircrafts_reach(hill, flight):
    # The other airway is 100 m north here. It can fly 24 m in 2 s, and the spacing is 18 m.
    true = over_the_knoll(hill, flight)
    off_plan = true._replace(east_m=300, north_m=100 - 38, altitude_m=1_375)
    (verdict,) = hill.clients[0].telemetry([off_plan])
    assert verdict.state == "nonconforming"
    (block,) = eventually(lambda: blocks(hill))
    assert "ba-3" in block.lanes and "ba-0" not in block.lanes


def test_an_off_plan_aircraft_whose_true_height_is_unknown_endangers_every_level():
    index, point = LaneIndex(hillside()), (300, 100, 1_200)
    assert index.near(point, 20, 9) == []
    assert index.near(point, 20, 9, any_height=True) == ["ba-3"]


def test_where_a_route_crosses_itself_the_ground_is_that_of_the_lane_being_flown():
    track = hillside_track()
    points_m = ((0, 0, 50), (100, 0, 50), (50, 50, 70), (50, -50, 70))
    grounds_m = ((0, 0), (0, 9), (9, 9))
    track = replace(track, legs=track.legs[3:6], points_m=points_m, grounds_m=grounds_m)
    first_us, _, last_us = (leg.entry_us + S for leg in track.legs)
    assert [ground_under_m(track, 50, 1, at_us) for at_us in (first_us, last_us)] == [0, 9]
    assert ground_under_m(track, 50, -40, first_us) == 9


def test_a_nodes_own_tolerance_only_tightens_the_networks():
    assert [allowed_deviation_m(RULES, own_m) for own_m in (0, 3, 9)] == [4, 3, 4]
    assert [allowed_deviation_m(Rules(), own_m) for own_m in (0, 1, 9)] == [2, 1, 9]


def test_a_caller_that_does_not_read_the_ground_gets_no_track(hill, flight):
    client = hill.clients[0]
    with pytest.raises(RefusedError, match="could run into the ground"):
        finish(client._calls._call(GetTrackRequest(id=flight.id), GetTrackResponse))


def test_the_commands_over_terrain(hill, flight):
    described = airlane(hill, "network")
    assert described["rules"]["position_tolerance_m"] == 4
    assert (described["aircraft"]["accel_mps2"], described["has_terrain"]) == (3, True)

    def export(*options, code=0):
        return airlane(hill, "export", flight.id, "--format", *options, as_json=False, code=code)

    assert json.loads(export("setpoints", "--rate-hz", 2).stdout)["rate_hz"] == 2
    volumes = json.loads(export("f3548", "--geoid-height-m", -17).stdout)
    assert volumes[0]["volume"]["altitude_lower"]["value"] == 1300 - 17 - 9
    assert "--geoid-height-m" in export("f3548", "--ground-height-m", 1283, code=2).stderr
    line = ",".join(map(str, over_the_knoll(hill, flight)[1:]))
    assert airlane(hill, "telemetry", flight.id, "--sea-level", input=line)["positions"] == 1
    _, time_us, east_m, north_m, altitude_m = over_the_knoll(hill, flight)
    place = "{},{}".format(*hill.network.origin.to_degrees(east_m, north_m))
    text = f"lat,lon,alt_msl_ft,time\n{place},{altitude_m / 0.3048},{time_us + 1}"
    found = airlane(hill, "telemetry", flight.id, input=text)
    assert (found["positions"], found["off_plan"]) == (1, 0)
    empty = airlane(
        hill, "telemetry", flight.id, input="time,lat,lon,up_m\n", as_json=False, code=2
    )
    assert "no position" in empty.stderr


@pytest.mark.parametrize(
    ("lower_m", "upper_m", "above_sea", "lanes"),
    [
        (1_345, 1_400, True, ["ab-3"]),
        (1_365, 1_400, True, []),
        (0, 1_335, True, []),
        # The knoll rises to within 33 m of the lane, which is 41 m or more up at both its ends.
        (0, 30, False, ["ab-3"]),
        (0, 25, False, []),
    ],
)
def test_a_closures_heights_follow_the_ground_or_the_sea(lower_m, upper_m, above_sea, lanes):
    heights = Height(lower_m, above_sea), Height(upper_m, above_sea)
    assert lanes_in_volumes(hillside(), [Volume(shapely.box(150, -5, 170, 5), *heights)]) == [lanes]


@pytest.mark.parametrize(
    ("file_format", "option", "cause"),
    [
        ("qgc", "rate_hz", "only setpoints have a rate"),
        ("qgc", "geoid_height_m", "takes no geoid height"),
        ("setpoints", "ground_height_m", "takes no ground height"),
    ],
)
def test_an_option_that_a_format_would_pass_over_is_refused(hill, file_format, option, cause):
    with pytest.raises(InvalidInputError, match=cause):
        hill.clients[0].export("any", file_format, **{option: 5})


def test_an_aircraft_with_lower_limits_gets_a_slower_flight_and_its_own_smooth_path(hill, tmp_path):
    trip = ("--from", "a", "--to", "b", "--between", "now+2d", "now+3d", "--speed", 12)
    limits = ("--accel-mps2", 1.5, "--climb-mps", 2, "--descent-mps", 1, "--touchdown-mps", 0.4)
    assert airlane(hill, "windows", *trip, *limits, "--plot", tmp_path / "route.html")["windows"]
    booked = airlane(hill, "reserve", *trip, *limits)
    document = hill.clients[0].export(booked["id"], "setpoints")
    assert document["smoothing_s"] == pytest.approx(math.sqrt(8))
    rows = document["setpoints"]
    assert max(math.hypot(*it["acceleration_mps2"]) for it in rows) <= 1.5001
    rates_mps = [it["velocity_mps"][2] for it in rows]
    assert (min(rates_mps), max(rates_mps)) == pytest.approx((-1, 2), abs=0.01)
    assert booked["legs"][-1]["speed_mps"] <= 0.4
    with pytest.raises(InvalidInputError, match="climb_mps must be"):
        hill.clients[0].windows(hill.trip("a", "b", climb_mps=math.nan))


def test_a_first_format_network_has_no_sea_level_and_no_smooth_path(fed):
    client = fed.clients[0]
    booked = client.reserve(fed.trip(in_s=60))
    (verdict,) = client.telemetry([SeaLevelPosition(*position(fed, booked))])
    assert "no terrain" in verdict.error
    with pytest.raises(RefusedError, match="no aircraft limits"):
        client.export(booked.id, "setpoints")
    assert airlane(fed, "network")["aircraft"] is None
