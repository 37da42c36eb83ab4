"""Whom the console answers, and what it does with bad requests."""

import json
import os
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest

from airlane.v1.network_pb2 import Junction, Lane, Network, NetworkChange, Origin, Proposal, Site
from airlane_client.console.chart import Chart
from airlane_client.console.rescheduling import with_own_slot
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Window
from airlane_core.model.times import format_time, to_us, typed_to_us
from airlane_node.disclosure import Privacy
from support.commands import run
from support.federation import Federation, S, eventually
from support.flying import launch_us
from support.processes import console, serving

TILES = "https://{s}.tiles.invalid/{z}/{x}/{y}.png?key=a&b"
SOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


@pytest.fixture(scope="module")
def served(running):
    with console(running.box.profiles[0], "--tiles", TILES, "--credit", '"><b>') as found:
        yield found


def fetch(url, path, body=None, **headers):
    """TOKEN in the path stands for the token."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=30)
    path = path.replace("TOKEN", parts.query.partition("=")[2])
    connection.request("GET" if body is None else "POST", path, body, headers)
    response = connection.getresponse()
    response.text = response.read().decode()
    connection.close()
    return response


@pytest.mark.parametrize(
    ("path", "body", "headers", "status"),
    [
        ("/?token=TOKEN", None, {}, 200),
        ("/TOKEN/main.js", None, {}, 200),
        ("/TOKEN/changes", None, SOCKET, 101),
        ("/TOKEN/cancel", "{}", {}, 200),
    ],
)
def test_every_path_needs_the_token_and_its_own_host_and_origin(
    served, path, body, headers, status
):
    url = served[1]
    own = urlsplit(url)
    assert fetch(url, path, body, Origin=f"http://{own.netloc}", **headers).status == status
    assert fetch(url, path, body, Host=f"localhost:{own.port}", **headers).status == status
    for token in ("x", "TOKENx", "%C3%A9"):
        assert fetch(url, path.replace("TOKEN", token), body, **headers).status == 403
    for host in (f"other.invalid:{own.port}", "127.0.0.1", f"{own.netloc}.other.invalid"):
        assert fetch(url, path, body, Host=host, **headers).status == 403
    for origin in ("null", "http://other.invalid", f"http://127.0.0.1:{own.port + 1}", ""):
        assert fetch(url, path, body, Origin=origin, **headers).status == 403


def test_it_listens_on_loopback_alone_and_serves_only_its_own_files(served):
    process, url = served
    listening = psutil.Process(process.pid).net_connections()
    assert [it.laddr.ip for it in listening if it.status == "LISTEN"] == ["127.0.0.1"]
    assert [fetch(url, it).status for it in ("/", "/?ticket=", "/main.js")] == [403] * 3
    for name in ("..%2Fserver.py", "index.html", "../server.py", "cancel"):
        assert fetch(url, f"/TOKEN/{name}").status in (403, 404)
    assert fetch(url, "/TOKEN/close", "{}").status == 404
    page = fetch(url, "/?token=TOKEN")
    policy = page.getheader("Content-Security-Policy")
    assert "default-src 'self'; img-src 'self' data: https://*.tiles.invalid;" in policy
    assert 'data-credit="&quot;&gt;&lt;b&gt;"' in page.text


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"from": 7}, "from is missing"),
        ({"speed_mps": float("nan")}, "out of range"),
        ({"speed_mps": 10**400}, "out of range"),
        ({"speed_mps": True}, "speed_mps is missing"),
        ({"start": "noon"}, "is not a time"),
        ({"end": -1}, "is not a time"),
        ({"purpose": "\ud800"}, "not valid Unicode"),
        ({"to": "nowhere"}, "no site"),
    ],
)
def test_a_bad_request_gets_its_cause_and_books_nothing(served, running, changed, cause):
    asked = {"from": "s1", "to": "s9", "start": "now+1h", "end": "now+2h", "speed_mps": 15}
    asked |= {"aircraft": "", "purpose": "", "key": ""} | changed
    answer = json.loads(fetch(served[1], "/TOKEN/reserve", json.dumps(asked)).text)
    assert cause in answer["error"]["message"]
    assert running.clients[0].flights() == []


def test_a_body_that_is_not_json_or_is_too_large_is_refused(served):
    bodies = "{", b"\xff", "[" * 100_000, " " * 1_100_000
    assert [fetch(served[1], "/TOKEN/cancel", it).status for it in bodies] == [400, 400, 400, 413]


def test_the_browser_is_given_a_ticket_that_works_once_and_not_the_token(running, tmp_path):
    opened, program = tmp_path / "opened", tmp_path / "browser"
    program.write_text(f'#!/bin/sh\necho "$1" > {opened}\n')
    program.chmod(0o755)
    arguments = "--profile", running.box.admin_profile, "console", "--json"
    environment = os.environ | {"BROWSER": str(program)}
    with serving(*arguments, program="airlane", env=environment) as (_, ready):
        given = urlsplit(eventually(lambda: opened.exists() and opened.read_text().strip()))
        assert ready["url"].partition("=")[2] not in given.query
        first, second = (fetch(ready["url"], f"/?{given.query}") for _ in range(2))
        assert (first.getheader("Location"), second.status) == (ready["url"], 403)


def test_a_taken_port_and_a_bad_tile_url_are_named(running):
    command = "airlane", "--profile", running.box.profiles[0], "console", "--no-browser"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in run(*command, "--port", taken.getsockname()[1], code=2).stderr
    for tiles in ("https://a.invalid/map.png", "file:///{z}/{x}/{y}", "https://a;b/{z}/{x}/{y}"):
        assert "is not a tile URL" in run(*command, "--tiles", tiles, code=2).stderr


def test_a_network_across_the_antimeridian_is_drawn_whole_and_closed_in_true_degrees():
    origin = Origin(latitude_deg=-16.8, longitude_deg=179.999)
    chart = Chart(Network(origin=origin, junctions=[Junction(id="j")]))
    west, east = chart.places([-500, 500], [0, 0])
    assert 179.99 < west[1] < 180 < east[1] < 180.01
    assert chart.polygon([east]).corners[0].longitude_deg == pytest.approx(east[1] - 360)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *((it, "17T19:30:00") for it in ("19:30", " 19.30", "1930", "19h30", "7:30 pm", "19:30Z")),
        *((it, "17T19:30:00") for it in ("19:30 utc", "21:30+02:00", "04:30 +09", "today 19:30")),
        ("19:30:15", "17T19:30:15"),
        ("17:55", "17T17:55:00"),
        ("9:05", "18T09:05:00"),
        ("12am", "18T00:00:00"),
        ("12 PM", "18T12:00:00"),
        ("tomorrow 19:30", "18T19:30:00"),
        ("2030-05-20 09:30:05", "20T09:30:05"),
        ("2030-05-20T09:30:05.5+01:00", "20T08:30:05.500000"),
        ("now + 10m", "17T18:10:00"),
    ],
)
def test_a_time_is_read_as_the_page_shows_it_and_as_people_type_it(typed, meant):
    assert format_time(typed_to_us(typed, to_us("2030-05-17T18:00Z"))) == f"2030-05-{meant}Z"


def test_what_is_no_time_of_day_is_refused_and_the_command_line_still_needs_a_zone():
    for typed in ("25:00", "19:60", "19", "13pm", "19:3", "19:30+99", "2030-02-30 09:00", ""):
        with pytest.raises(InvalidInputError, match="write it as 19:30"):
            typed_to_us(typed, to_us("2030-05-17T18:00Z"))
    for typed in ("19:30", "2030-05-17 19:30"):
        with pytest.raises(InvalidInputError):
            to_us(typed)


@pytest.mark.parametrize(
    ("found", "free"),
    [
        ([(0, 44), (56, 99)], [(0, 99)]),
        ([(0, 44), (64, 99)], [(0, 50), (64, 99)]),
        ([(0, 30), (56, 70), (82, 99)], [(0, 30), (50, 70), (82, 99)]),
        ([], [(50, 50)]),
        ([(0, 99)], [(0, 99)]),
    ],
)
def test_a_flights_own_slot_is_free_only_where_nothing_else_can_be(found, free):
    assert with_own_slot([Window(*it) for it in found], launch_us=50, headway_us=6) == free


@pytest.mark.parametrize(
    ("change", "misfit"),
    [
        ({"remove_lanes": ["gone"]}, "a lane or site that it removes is already gone"),
        ({"remove_sites": ["gone"]}, "a lane or site that it removes is already gone"),
        ({"lanes": [Lane(id="new", start="j", end="gone")]}, "a junction that it joins is gone"),
        (
            {"sites": [Site(id="t", launch="j", land="j", name="DEPOT")]},
            "there is now a site named DEPOT",
        ),
        ({"sites": [Site(id="t", launch="j", land="j", name="Depot")], "remove_sites": ["s"]}, ""),
    ],
)
def test_a_proposal_that_the_network_can_no_longer_take_says_why(change, misfit):
    site = Site(id="s", launch="j", land="j", name="Depot")
    chart = Chart(Network(junctions=[Junction(id="j")], sites=[site]))
    assert chart.proposal(Proposal(change=NetworkChange(**change)))["misfit"] == misfit


def test_a_flights_own_slot_is_free_where_windows_are_rounded_too(tmp_path):
    with Federation(tmp_path, operators=1, privacy=Privacy.SEALED) as fed:
        flight = fed.clients[0].reserve(fed.trip())
        start_us = launch_us(flight) - 100 * S
        asked = json.dumps({"id": flight.id, "start": start_us, "span_s": 200})
        with console(fed.box.profiles[0]) as (_, url):
            found = eventually(
                lambda: json.loads(fetch(url, "/TOKEN/windows", asked).text).get("windows")
            )
        assert found == [[start_us, start_us + 200 * S]]
