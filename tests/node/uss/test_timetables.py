"""Timetables: when their launches are due, and the flights that a node books for them."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from airlane.v1.fleet_pb2 import Timetable
from airlane_client import Trip
from airlane_core.model import errors
from airlane_core.model.times import duration_s, to_us
from airlane_core.model.weekdays import weekdays_in
from airlane_node.uss.flights.timetable_times import due_between
from support.federation import Federation, S, eventually
from support.flying import launch_us

VIENNA = ZoneInfo("Europe/Vienna")
TRIP = Trip("s1", "s9", speed_mps=15)
HOUR_S = 3_600


def on_the_clock(start, end, **terms):
    timetable = Timetable(time_zone="Europe/Vienna", **{"weekdays": range(1, 8), **terms})
    due = due_between(timetable, to_us(start), to_us(end))
    return [f"{datetime.fromtimestamp(it / S, VIENNA):%a %H:%M%z}" for it in due]


def test_launches_keep_to_the_local_clock_on_the_days_named():
    terms = {"first_s": 8 * HOUR_S, "last_s": 8 * HOUR_S + 1_200, "every_s": 1_200}
    found = on_the_clock("2027-03-26T00:00Z", "2027-03-30T00:00Z", weekdays=range(1, 6), **terms)
    assert found == ["Fri 08:00+0100", "Fri 08:20+0100", "Mon 08:00+0200", "Mon 08:20+0200"]


def test_an_hour_that_is_skipped_or_repeated_is_flown_at_most_once():
    terms = {"first_s": HOUR_S + 1_800, "last_s": 4 * HOUR_S, "every_s": HOUR_S}
    spring = on_the_clock("2027-03-27T22:00Z", "2027-03-28T09:00Z", **terms)
    assert spring == ["Sun 01:30+0100", "Sun 03:30+0200"]
    autumn = on_the_clock("2027-10-30T21:00Z", "2027-10-31T09:00Z", **terms)
    assert autumn == ["Sun 01:30+0200", "Sun 02:30+0200", "Sun 03:30+0100"]


def test_days_and_lengths_of_time_as_people_type_them():
    assert weekdays_in("Weekdays") == weekdays_in("mon - Friday") == [1, 2, 3, 4, 5]
    assert weekdays_in("sat-mon, Wed") == [1, 3, 6, 7]
    assert list(map(duration_s, ("90", "90 s", "20min", "1h30m"))) == [90, 90, 1_200, 5_400]
    for read, text in (
        (weekdays_in, "s"),
        (weekdays_in, ""),
        (duration_s, "1h30"),
        (duration_s, "-5"),
    ):
        with pytest.raises(errors.InvalidInputError):
            read(text)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("federation"), retention_s=900_000) as federation:
        yield federation


def booked(client, name):
    flights = client.flights()
    return [it for it in flights if it.timetable == name and it.state == "accepted"]


def every(client, name, hours, trip=TRIP):
    return client.set_timetable(name, trip, every_s=hours * HOUR_S, time_zone="UTC")


def go_to_ten_past(fed):
    fed.advance_to(time_us := fed.now() - fed.now() % (HOUR_S * S) + (HOUR_S + 600) * S)
    eventually(lambda: fed.nodes[0].node.replica.vouched_us >= time_us)


def test_it_is_booked_changed_and_stopped_as_one(fed):
    client = fed.clients[0]
    go_to_ten_past(fed)
    every(client, "Lab run", 4)
    first = booked(client, "Lab run")
    assert [launch_us(it) % (4 * HOUR_S * S) for it in first] == [0] * 6
    client.cancel(first[0].id)
    assert every(client, "Lab run", 4).edition == 1
    assert booked(client, "Lab run") == first[1:]
    assert every(client, "Lab run", 6, Trip("s2", "s9", speed_mps=15)).edition == 2
    assert [it.from_site for it in booked(client, "Lab run")] == ["s2"] * 4
    client.stop_timetable("lab run")
    assert booked(client, "Lab run") == client.timetables() == []
    with pytest.raises(errors.NotFoundError):
        client.stop_timetable("lab run")


def test_it_goes_on_after_a_restart_and_says_what_it_missed(fed):
    go_to_ten_past(fed)
    every(fed.clients[0], "post", 12)
    fed.stop_node(0)
    fed.advance_to(fed.now() + 36 * HOUR_S * S)
    fed.start_node(0)
    client = fed.clients[0]
    eventually(lambda: sum(launch_us(it) > fed.now() for it in booked(client, "post")) == 2)
    assert [it.cause for it in client.timetables()[0].missed] == ["its time has passed"]
    fed.stop_authority()
    client.stop_timetable("post")
    fed.start_authority()
    eventually(lambda: all(launch_us(it) < fed.now() for it in booked(client, "post")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_zone": "viena"}, "not a time zone; did you mean Europe/Vienna"),
        ({"time_zone": "../../etc/passwd"}, "not a time zone"),
        ({"every_s": 5}, "a minute to a day"),
        ({"hours": ("22:00", "06:00")}, "make two timetables"),
        ({"hours": ("8", "17:00")}, "not a time of day"),
        ({"slack_s": 4_000}, "slack"),
        ({"until": 1}, "in the past"),
    ],
)
def test_a_bad_timetable_is_refused(running, options, message):
    with pytest.raises(errors.InvalidInputError, match=message):
        running.clients[0].set_timetable(
            "x", TRIP, **{"every_s": 600, "time_zone": "UTC"} | options
        )
    assert running.clients[0].timetables() == []
