"""The commands for other traffic, and what the consoles then show."""

import json
import socket
import subprocess
import time

import pytest
from playwright.sync_api import expect

from airlane_client import Target
from airlane_core.model.times import now_us
from support.browser import browser, opened  # noqa: F401
from support.commands import BIN, run, run_json
from support.federation import Federation, eventually
from support.flying import airlane, blocks
from support.processes import console
from support.traffic import allowed_feed, outsider_profile

MARKUP = "<img src=x>"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("box") / "box", operators=1) as federation:
        yield federation


@pytest.fixture
def live(running):
    yield running
    for block in blocks(running):
        running.admin.reopen(block.id)


def middle(federation):
    return federation.network.origin.to_degrees(200, 200)


def test_a_receivers_stream_becomes_a_track(live):
    profile = outsider_profile(live, "feed", "roof")
    airlane(live, "admin", "allow-traffic", "--feed", "roof")
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        command = [
            BIN / "airlane",
            "--profile",
            profile,
            "traffic",
            "adsb",
            "--basestation",
            address,
        ]
        with subprocess.Popen([*command, "--ignore", "AAAAAA"], stderr=subprocess.PIPE) as relay:
            try:
                server.settimeout(30)
                with server.accept()[0] as link:
                    for name in ("AAAAAA", "4CA4E5"):
                        text = "MSG,3,1,1,{},1,,,,,,4500,60,90,{},{},0,,,,,0\r\n"
                        link.sendall(text.format(name, *middle(live)).encode())
                    assert [it.id[:12] for it in eventually(lambda: blocks(live))] == [
                        "track-4ca4e5"
                    ]
                assert any(b"--qnh-hpa" in it for it in relay.stderr)
            finally:
                relay.terminate()


def test_a_member_reports_a_file_and_volumes(live, tmp_path):
    live.admin.allow_traffic("uss-1", is_member=True)
    latitude, longitude = middle(live)
    point, path = {"lat": latitude, "lng": longitude}, tmp_path / "it.json"
    path.write_text(
        json.dumps([{"volume": {"outline_circle": {"center": point, "radius": {"value": 50}}}}])
    )
    at_authority = "--authority", live.authority.address
    (report,) = airlane(live, "traffic", "f3548", path, "--id", "crane", *at_authority)["reports"]
    assert report["block"]["lanes"] and report["block"]["source"] == "member uss-1"
    airlane(live, "traffic", "withdraw", "crane", *at_authority)
    assert not blocks(live)
    aircraft = {"hex": "4ca4e5", "lat": latitude, "lon": longitude, "alt_geom": 4_500}
    path.write_text(json.dumps({"now": time.time() + 4, "aircraft": [aircraft]}))
    arguments = "--aircraft-json", path, "--ground-height-m", 1_300, "--once", *at_authority
    assert airlane(live, "traffic", "adsb", *arguments)["tracked"] == 1


def test_a_circle_takes_one_command(live):
    circle = "--circle", "{},{}".format(*middle(live)), "--radius-m", 60
    own = "airlane", "--profile", outsider_profile(live, "emergency", "fire"), "emergency"
    assert "30m or 30s" in run(*own, "close", *circle, "--for", "30", code=2).stderr
    closed = run_json(*own, "close", *circle, "--for", "20m")["block"]
    assert closed["period"]["end_us"] - closed["period"]["start_us"] == 1_200e6
    same = airlane(live, "admin", "close", *circle, "--between", "now", "now+1m")["block"]
    assert same["lanes"] == closed["lanes"] != []
    assert "has closed no circle" in run(*own, "reopen", same["id"], code=2).stderr


def test_the_emergency_console_shows_tracks_and_closes_in_two_clicks(live, browser):  # noqa: F811
    helicopter = Target(
        "a", now_us(), metres=(0, 0), up_m=80, velocity_mps=(5, 0, 0), call_sign=MARKUP
    )
    with allowed_feed(live) as feed:
        feed.report_targets([helicopter])
    with (
        console(outsider_profile(live, "emergency", "police")) as (_, url),
        opened(browser, url) as page,
    ):
        page.click("#map")
        page.click("text=Close it now")
        expect(page.locator("#outcome")).to_contain_text("Closed from", timeout=30_000)
        assert {it.source for it in blocks(live)} == {"feed tower", "emergency service police"}
        page.click("role=tab[name=/Blocks/]")
        expect(page.locator("#blocks")).to_contain_text(f"Aircraft: {MARKUP}")
        expect(page.locator("#blocks")).to_contain_text("drones keep 150 m away")
        expect(page.locator("#blocks >> text=Reopen…")).to_have_count(1)
