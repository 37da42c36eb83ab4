"""`airlane export` and `airlane reserve --file`."""

import json
import os
import subprocess

import pytest
from implicitdict import ImplicitDict
from uas_standards.astm.f3548.v21.api import Volume4D

from airlane_client import InvalidInputError, RefusedError, Trip
from airlane_client.readers.trip_sheet import read_trips
from airlane_core.model.times import format_time
from support.commands import BIN
from support.federation import S
from support.flying import airlane, lanes_of

NO_DEFAULTS = Trip(between=("", ""))


def test_export(fed, tmp_path):
    client = fed.clients[0]
    flight = client.reserve(fed.trip())
    features = client.export(flight.id, "geojson")["features"]
    assert [feature["properties"]["lane"] for feature in features] == lanes_of(flight)
    assert client.export(flight.id, "qgc")["fileType"] == "Plan"

    command = "export", flight.id, "--format", "F3548", "--out", tmp_path / "volumes.json"
    assert "ellipsoid" in airlane(fed, *command, code=2, as_json=False).stderr
    airlane(fed, *command, "--ground-height-m", 1300, "--relief-m", 20, as_json=False)
    volumes = [ImplicitDict.parse(it, Volume4D) for it in json.loads(command[-1].read_text())]
    assert min(it.volume.altitude_lower.value for it in volumes) == pytest.approx(1275, abs=0.1)
    assert max(it.volume.altitude_upper.value for it in volumes) == pytest.approx(1430, abs=0.1)
    client.cancel(flight.id)
    with pytest.raises(RefusedError, match="holds no slot"):
        client.export(flight.id, "geojson")


def test_a_batch_reports_each_row_and_books_nothing_twice(fed, tmp_path):
    client, path = fed.clients[0], tmp_path / "flights.csv"
    start, end = (format_time(fed.now() + s * S).replace("T", " ") for s in (600, 900))
    rows = [
        f"s1;s9;{start};{end};12,5;Café",
        f"s1;s9;{start};{end};12,5;Café",
        f"s1;s9;{start};{start};;the slot is taken",
        f"s1;nowhere;{start};{end};;",
        f"s2;s8;05/06/2030 10:00;{end};;",
    ]

    def book(rows):
        lines = ["Monday's flights", "From;To;Earliest;Latest;Speed (m/s);Purpose", *rows]
        path.write_text("\r\n".join(lines), encoding="utf-16")
        return airlane(fed, "reserve", "--file", path, "--speed", 15, code=2)["rows"]

    before = len(client.flights())
    first = book(rows)
    assert [(row["row"], row["result"]) for row in first] == list(
        enumerate(["accepted", "accepted", "refused", "error", "error"], 3)
    )
    assert "nowhere" in first[3]["message"] and "day or month first" in first[4]["message"]
    flight = first[0]["flight"]
    assert (flight["purpose"], flight["legs"][3]["speed_mps"]) == ("Café", 12.5)
    assert len(client.flights()) == before + 2

    again = book([f"s2;s8;{start};{end};;", *rows[1:], rows[0]])  # one added, and reordered
    assert [again[1]["flight"], again[5]["flight"]] == [row["flight"] for row in first[:2]]
    assert len(client.flights()) == before + 3


def sheet(tmp_path, *lines):
    (path := tmp_path / "flights.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_trips(path, NO_DEFAULTS)


def test_a_key_names_one_row(tmp_path):
    row = "s1,s2,now+1h,now+2h,order 7"
    first, second = sheet(tmp_path, "from,to,earliest,latest,reference", row, row)
    assert first.key == "order 7"
    assert "used above" in str(second.trip)


def test_a_row_keeps_its_key_however_its_times_are_spelled(tmp_path):
    spellings = ["2030-05-07T09:30:00Z", "2030/5/7 9:30 UTC", "2030-05-07 03:30:00 -06:00"]
    rows = [sheet(tmp_path, "from,to,start,end", f"s1,s2,{time},{time}")[0] for time in spellings]
    assert len({row.key for row in rows}) == 1
    assert rows[0].key


def test_a_row_keeps_its_key_however_its_text_is_saved(tmp_path):
    purposes = ["Caf\u00e9 run", "Cafe\u0301 run", "Caf\u00e9\u00a0run", "Cafe run"]
    header = "from,to,start,end,purpose"
    keys = [sheet(tmp_path, header, f"s1,s2,now,now+1h,{text}")[0].key for text in purposes]
    assert keys[0] == keys[1] == keys[2] != keys[3]


@pytest.mark.parametrize(
    ("heading", "cell", "speed_mps"),
    [
        ("Speed (in km/h)", "43.2", 12),
        ("speed_kmh", '"43,2"', 12),
        ("speed", "43.2 km/h", 12),
        ("speed [kt]", "36", 18.52),
        ("Speed", "36kts", 18.52),
        ('"Cruise speed (mph)"', "25", 11.176),
        ("Speed (m/s)", "12 m/s", 12),
    ],
)
def test_a_speed_is_converted_from_its_unit(tmp_path, heading, cell, speed_mps):
    (row,) = sheet(tmp_path, f"from,to,start,end,{heading}", f"s1,s2,now,now+1h,{cell}")
    assert row.trip.speed_mps == speed_mps


@pytest.mark.parametrize(
    "heading",
    ["Speed (furlongs)", "Max altitude", "maxWind", "Must land before", "speed,speed_kmh"],
)
def test_a_limit_that_is_not_understood_is_refused(tmp_path, heading):
    with pytest.raises(InvalidInputError, match=r"not understood|twice|more than one"):
        sheet(
            tmp_path,
            f"from,to,start,end,{heading}",
            "s1,s2,now,now+1h" + ",20" * (heading.count(",") + 1),
        )


def test_a_deadline_is_kept_and_other_columns_are_named(tmp_path):
    path, said = tmp_path / "flights.csv", []
    path.write_text("from,to,start,end,Arrival deadline,Customer\ns1,s2,now,now+1h,now+2h,Ann")
    (row,) = read_trips(path, NO_DEFAULTS, say=said.append)
    assert row.trip.arrive_by == "now+2h"
    assert "not used: 'Customer'" in said[0]


@pytest.mark.parametrize(
    ("heading", "cell", "expected"),
    [
        ("Earliest (UTC)", "2030-05-17 09:00", "2030-05-17T09:00Z"),
        ("earliest_utc", "2030-05-17 9:00:30", "2030-05-17T09:00:30Z"),
        ("Earliest [GMT-7]", "2030-05-17 09:00", "2030-05-17T09:00-07:00"),
        ("Earliest (UTC)", "2030-05-17 09:00+02:00", "2030-05-17T09:00+02:00"),
        ("earliest", "2030-05-17 1:00 PM UTC", "2030-05-17T13:00Z"),
        ("earliest", "2030/5/17 12:05 a.m. UTC+5:30", "2030-05-17T00:05+05:30"),
        ("Earliest UTC", "2030-05-17 12pm", "2030-05-17T12:00Z"),
        ("earliest", "2030-05-17 13:00 AM UTC", "twelve-hour clock"),
        ("Earliest (local)", "2030-05-17 1:00 PM", "no zone"),
        ("Earliest (UTC)", "2030-05-17 09:00 MST", "not a time"),
    ],
)
def test_a_zone_in_a_heading_and_the_twelve_hour_clock(tmp_path, heading, cell, expected):
    (row,) = sheet(tmp_path, f"from,to,{heading},latest", f"a,b,{cell},now+1h")
    assert row.trip.between[0] == expected if expected[0] == "2" else expected in str(row.trip)


@pytest.mark.parametrize("form", [(), ("--json",)])
def test_a_reservation_is_saved_though_nobody_reads_the_output(fed, tmp_path, form):
    times = (format_time(fed.now() + s * S) for s in (1_800, 2_400))
    command = [
        BIN / "airlane",
        "--profile",
        fed.box.profiles[0],
        "reserve",
        "--between",
        *times,
        *form,
    ]
    command += ["--from", "s1", "--to", "s9", "--speed", "15", "--save", tmp_path / "flight.json"]
    source, sink = os.pipe()
    os.close(source)
    with os.fdopen(sink, "wb") as nobody:
        assert subprocess.run(command, stdout=nobody, stderr=nobody).returncode == 0
    airlane(fed, "verify", tmp_path / "flight.json")
