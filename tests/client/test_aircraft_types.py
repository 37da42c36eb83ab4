"""An aircraft type's file, and what it adds to a trip."""

import json
import shutil

import pytest

from airlane_client import AircraftType, InvalidInputError, Trip
from airlane_client.readers.trip_sheet import read_trips
from airlane_client.rpc.trip_messages import trip_message
from support.flying import airlane
from support.shared import ROOT

EXAMPLES = ROOT / "examples" / "aircraft"
WING = AircraftType(
    "wing",
    min_airspeed_mps=18,
    max_airspeed_mps=30,
    transition_m=300,
    cruise_speed_mps=24,
    range_m=40_000,
    accel_mps2=2,
    climb_mps=2.5,
    descent_mps=1.2,
    touchdown_mps=0.6,
)
STATED = {
    "airspeed_mps": (18, 30),
    "transition_m": 300,
    "speed_mps": 24,
    "range_m": 40_000,
    "accel_mps2": 2,
    "climb_mps": 2.5,
    "descent_mps": 1.2,
    "touchdown_mps": 0.6,
}


def sent(**options):
    return trip_message(Trip("a", "b", between=(0, 1), **options), now=0)


def test_a_type_is_sent_as_if_the_trip_stated_its_figures():
    assert sent(aircraft_type=WING) == sent(**STATED)
    assert sent(aircraft_type=WING).airspeed.transition_m == 300
    assert sent(aircraft_type=AircraftType("any")) == sent()


@pytest.mark.parametrize("name", STATED)
def test_what_a_trip_states_wins(name):
    own = {name: (20, 25) if name == "airspeed_mps" else STATED[name] * 1.1}
    assert sent(aircraft_type=WING, **own) == sent(**STATED | own)


def test_a_speed_for_each_lane_replaces_the_cruise_speed():
    assert not sent(aircraft_type=WING, speeds_mps=[20]).HasField("speed_mps")


def test_a_trip_that_cannot_be_meant_is_refused():
    with pytest.raises(InvalidInputError, match="range of airspeed"):
        sent(transition_m=100)
    with pytest.raises(InvalidInputError, match=r"AircraftType\.load"):
        sent(aircraft_type="wing.json")


def test_the_examples():
    small, heavy, wing = (
        sent(aircraft_type=AircraftType.load(path)) for path in sorted(EXAMPLES.iterdir())
    )
    assert (small.airspeed.min_mps, small.airspeed.max_mps) == (0, 12)
    assert heavy.limits.climb_mps == 1.5
    assert wing == sent(airspeed_mps=(18, 30), transition_m=400)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"climb_mpss": 1}, "did you mean 'climb_mps'"),
        ({"colour": "red"}, "unknown key 'colour'"),
        ({"format": "airlane.aircraft/2"}, "should have the format"),
        ({"name": None}, "needs a name"),
        ({"climb_mps": "2"}, "climb_mps must be a number"),
        ({"climb_mps": True}, "climb_mps must be a number"),
        ({"range_m": float("nan")}, "range_m must be a number"),
        ({"descent_mps": -1.5}, "descent_mps must be a number"),
        ({"min_airspeed_mps": 18}, "needs max_airspeed_mps"),
        ({"min_airspeed_mps": 18, "max_airspeed_mps": 12}, "is above"),
        ({"transition_m": 400}, "needs min_airspeed_mps"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, values, cause):
    path = tmp_path / "type.json"
    path.write_text(json.dumps({"format": "airlane.aircraft/1", "name": "x"} | values))
    with pytest.raises(InvalidInputError, match=rf"type\.json.*{cause}"):
        AircraftType.load(path)


def rows_of(folder, cells, say=None):
    lines = ["from,to,Aircraft type", *(f"a,b,{cell}" for cell in cells)]
    (folder / "sheet.csv").write_text("\n".join(lines))
    return read_trips(folder / "sheet.csv", Trip(between=(1, 2), aircraft_type=WING), say=say)


def test_a_sheet_names_files_beside_it(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "types")
    own, default, wrong = rows_of(tmp_path, ["types/multirotor.json", "", "multirotor"])
    assert (own.trip.aircraft_type.max_airspeed_mps, default.trip.aircraft_type) == (12, WING)
    assert "row 4: cannot read" in str(wrong.trip)
    assert rows_of(tmp_path, ["", "types/multirotor.json"])[1].key == own.key


def test_a_column_that_names_no_file_is_passed_over_aloud(tmp_path):
    said = []
    (row,) = rows_of(tmp_path, ["Matrice 300"], said.append)
    assert row.trip.aircraft_type == WING
    assert "not used" in said[0] and "Aircraft type" in said[0]


def test_the_command_books_within_a_type(fed):
    trip = "--from", "s1", "--to", "s9", "--between", "now+1h", "now+2h"
    flight = airlane(fed, "reserve", *trip, "--aircraft-type", EXAMPLES / "multirotor.json")
    assert max(leg["speed_mps"] for leg in flight["legs"]) == pytest.approx(12)
