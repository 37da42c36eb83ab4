"""Amendments and emergency landings at the command line."""

import json

import pytest
from typer.testing import CliRunner

from airlane_client import InvalidInputError, Trip
from airlane_client.cli.main import app
from airlane_client.readers.trip_sheet import read_trips
from support.amending import FAR, cleared, place
from support.city import square_round
from support.deliveries import delivery_federation
from support.federation import S
from support.flying import launch_us, report, when


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    with delivery_federation(tmp_path_factory.mktemp("city"), operators=1) as federation:
        yield federation


def airlane(fed, *arguments):
    """In this process, which saves a second each time."""
    words = map(str, ("--profile", fed.box.profiles[0], *arguments))
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def document(fed, *arguments):
    return json.loads(airlane(fed, *arguments, "--json").stdout)


def choices(flight):
    return flight["auto_amend"], flight["lost_link"]


def test_contingencies_are_given_with_any_trip_and_changed_later(fed):
    trip = "--from", FAR[0], "--to", FAR[1], "--speed", 15, "--auto-amend", "--lost-link", "land"
    for command in ("reserve", "deliver"):
        flight = document(fed, command, *trip, "--between", "now+5h", "now+6h")
        assert choices(flight) == (True, "land")
    changed = document(fed, "contingencies", flight["id"], "--no-auto-amend")
    assert choices(changed) == (False, "land")
    airlane(fed, "timetable", "set", "post", *trip, "--every", "12h", "--zone", "UTC")
    assert {choices(it) for it in document(fed, "flights")["flights"] if it["timetable"]} == {
        (True, "land")
    }
    airlane(fed, "timetable", "stop", "post")


def test_a_sheet_has_columns_for_them(tmp_path):
    (path := tmp_path / "sheet.csv").write_text(
        "from,to,auto_amend,Lost link\na,b,No,LAND\na,b,,\na,b,maybe,\na,b,,hover\n"
    )
    rows = read_trips(path, Trip(between=("now+1h", "now+2h"), auto_amend=True))
    assert [(it.trip.auto_amend, it.trip.lost_link) for it in rows[:2]] == [
        (False, "land"),
        (True, "continue"),
    ]
    assert [type(it.trip) for it in rows[2:]] == [InvalidInputError] * 2


def test_a_flight_takes_its_offer_and_lands_with_and_without_the_authority(fed, tmp_path):
    client, flight, path = fed.clients[0], cleared(fed), tmp_path / "landing.json"
    fed.advance_to(launch_us(flight) + 60 * S)
    report(fed, client, flight)
    ahead = square_round(place(flight, fed.now() + 60 * S), 100)
    fed.admin.close_lanes(between=(fed.now(), fed.now() + 900 * S), polygons=[ahead])
    when(client, flight, lambda it: it.amendment_offer)
    assert document(fed, "show", flight.id)["amendment_offer"]["kind"] == "go_round"
    amended = document(fed, "amend", flight.id, "--save", path)
    assert (amended["amendment"]["kind"], amended["amendment_offer"]) == ("go_round", None)
    assert document(fed, "verify", path)["amendment"] == amended["amendment"]
    path.unlink()
    fed.stop_authority()
    result = airlane(fed, "land", flight.id, "--range-m", 150, "--save", path, "--json")
    landing = json.loads(result.stdout)
    assert (landing["deconflicted"], landing["to_site"]) == (False, "")
    assert landing["legs"][-1]["end"][2] == 0
    assert "NOT DECONFLICTED" in result.stderr
    assert not path.exists()
    fed.start_authority()
    fed.sync()
    assert document(fed, "land", flight.id)["deconflicted"]
    fed.sync()
    assert "emergency landing" in airlane(fed, "status").stdout
