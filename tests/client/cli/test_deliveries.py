"""Deliveries at the command line and in spreadsheets."""

import pytest

from airlane_client import Stop, Trip
from airlane_client.cli.main import with_positions_joined
from airlane_client.readers.trip_sheet import read_trips
from support.deliveries import DEPOT, FLATS, degrees, delivery_federation, gardens
from support.flying import airlane

GARDEN = "{:.6f},{:.6f}".format(*degrees(*gardens()[0]))
OUT = "--from", DEPOT, "--to", GARDEN, "--speed", 15, "--hover-s", 30, "--hover-m", 10


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    with delivery_federation(tmp_path_factory.mktemp("city"), operators=1) as federation:
        yield federation


def test_deliver_gives_the_legs_and_the_time_at_the_door(fed):
    asked = "deliver", *OUT, "--arrive-by", "now+2h", "--range-m", 14_000
    quote = airlane(fed, *asked, "--quote")
    flight = airlane(fed, *asked, "--key", "order-1")
    (hover,) = (it for it in flight["legs"] if "start" in it and it["start"] == it["end"])
    assert hover["exit_us"] - hover["entry_us"] == 30_000_000
    assert flight["door_us"] == flight["stops"][0]["arrive_us"] == hover["entry_us"]
    assert 7_180e6 < flight["door_us"] - fed.now() < 7_200e6
    assert len(quote["legs"]) == len(flight["legs"]) and 0 < quote["battery_share"] < 0.9
    assert airlane(fed, *asked, "--key", "order-1")["id"] == flight["id"]


def test_a_refusal_exits_with_1_and_bad_input_with_2(fed):
    when = "--between", "now+5m", "now+9m"
    flats = "deliver", "--from", DEPOT, "--to", "{},{}".format(*degrees(*FLATS)), "--speed", 15
    assert "under a building" in airlane(fed, *flats, *when, as_json=False, code=1).stderr
    assert "--between" in airlane(fed, "deliver", *OUT, as_json=False, code=2).stderr


def test_reserve_says_which_site_stands_in_for_a_position(fed):
    asked = "reserve", *OUT[:6], "--between", "now+5m", "now+9m", "--json"
    assert f"stands in for {GARDEN}" in airlane(fed, *asked, as_json=False).stderr


def test_a_timetable_is_set_listed_and_stopped(fed):
    times = "--every", "8h", "--zone", "America/Denver", "--days", "daily"
    assert airlane(fed, "timetable", "set", "post", *OUT, *times)["missed"] == []
    assert "America/Denver" in airlane(fed, "timetable", "list", as_json=False).stdout
    assert len([it for it in fed.clients[0].flights() if it.timetable and it.stops]) >= 2
    airlane(fed, "timetable", "stop", "post")
    assert not [it for it in fed.clients[0].flights() if it.timetable]


def test_a_batch_books_deliveries_once(fed, tmp_path):
    (path := tmp_path / "orders.csv").write_text(
        "from,to,latitude,longitude,hover_s,arrive by\n"
        f"{DEPOT},,{GARDEN},20,now+5h\n{DEPOT},s5,,,,now+5h\n"
    )
    first, again = (airlane(fed, "reserve", "--file", path, "--speed", 15) for _ in range(2))
    assert [len(it["flight"]["stops"]) for it in first["rows"]] == [1, 0]
    assert first == again


def trips_in(tmp_path, text):
    (path := tmp_path / "sheet.csv").write_text(text)
    return read_trips(path, Trip(between=("now+1h", "now+2h")))


@pytest.mark.parametrize(
    "text",
    [
        "from,latitude,longitude,hover_s,hover_m\nA,48.251,16.35,30,9.144",
        "Orders\nOrigin;Lat;Lng;Hover (s);Hover (ft)\nA;48,251;16,35;30;30",
        "FROM\tLatitude (deg)\tLongitude (deg)\tHover time (min)\tHover height\n"
        "A\t48.251\t16.35\t0.5\t9.144 m",
    ],
)
def test_a_deliverys_columns_as_people_head_them(tmp_path, text):
    (row,) = trips_in(tmp_path, text)
    assert row.trip.stops == [Stop((48.251, 16.35), hover_s=30, hover_m=9.144)]


def test_rows_that_differ_only_in_their_stop_are_different_flights(tmp_path):
    header = "from,latitude,longitude,hover_s\n"
    first, second = trips_in(tmp_path, header + "A,48.1,16.1,30\nA,48.2,16.1,30")
    assert trips_in(tmp_path, header + "A,48.2,16.1,30")[0].key == second.key != first.key


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("B,48.1,16.1,30,", "both a position and"),
        (",48.1,,30,", "longitude is empty"),
        (",148.1,16,30,", "swapped"),
        ("B,,,30,60", "only one"),
    ],
)
def test_a_bad_delivery_row_is_named(tmp_path, cells, message):
    (row,) = trips_in(tmp_path, f"from,to,latitude,longitude,hover_s,stay_s\nA,{cells}")
    assert "row 2" in str(row.trip) and message in str(row.trip)


def test_a_position_beside_a_site_is_still_only_a_remark(tmp_path):
    (row,) = trips_in(tmp_path, "from,to,latitude,longitude\nA,B,48.1,16.1")
    assert (row.trip.to_site, row.trip.stops) == ("B", [])


def test_a_position_with_no_stay_is_refused_in_a_sheet_of_deliveries(tmp_path):
    rows = trips_in(tmp_path, 'from,to,hover s\nA,"48.2, 16.3",30\nA,"48.2, 16.3",\nA,B,\n')
    assert rows[0].trip.stops and not rows[2].trip.stops
    assert "needs a hover or a stay" in str(rows[1].trip)


def test_a_pasted_position_may_have_a_space():
    typed = "--to 40.755, -111.88 --wind -5 -2 --to=-33.9, 18.4"
    assert with_positions_joined(typed.split()) == typed.replace(", ", ",").split()
