"""The commands for the record, with real servers, and their pages in a real browser."""

import base64
import csv
import json
import re
from unittest.mock import patch

import pytest
import shapely
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from playwright.sync_api import expect

from airlane.v1.history_pb2 import IncidentStatement
from airlane_client import IncidentFile, RefusedError, Target, TrafficClient, VerificationError
from airlane_core.model.times import format_time, now_us
from airlane_core.trust.member_signing import sign_as_member
from airlane_lab.sandbox import FEED
from airlane_node.disclosure import Privacy
from airlane_node.federation.certificates import CertificateAuthority
from support import amending
from support.browser import browser, opened  # noqa: F401
from support.callers import issue
from support.city import square_round
from support.commands import run, run_json
from support.deliveries import degrees, delivery_federation
from support.federation import S
from support.flying import airlane, launch_us, position
from support.processes import console
from support.reports import figures_in

MARKUP, FORMULA = "<img src=x onerror=alert(1)>", '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """One flight has strayed beside a closure and a helicopter, and one request was refused."""
    folder = tmp_path_factory.mktemp("city")
    with (
        patch("airlane_node.authority.backups.now_us", lambda: now_us() - 600 * S),
    ):
        fed = delivery_federation(folder, operators=1, privacy=Privacy.PRIVATE)
    fed.offset_us = -300 * S  # so that it is in the console's past
    with fed:
        client = fed.clients[0]
        fed.flight = flight = amending.cleared(fed, aircraft=MARKUP, purpose=FORMULA)
        east_m, north_m, _ = amending.place(flight, launch_us(flight) + 30 * S)
        way = shapely.MultiPoint(
            [fed.network.ends(it.lane)[0][:2] for it in flight.legs]
        ).convex_hull
        points = [it.point[:2] for it in fed.network.junctions.values()]
        for reason, away_m in ((f"near {MARKUP}", 500), ("far", 1_500)):
            ring = square_round(
                min(points, key=lambda it: abs(way.distance(shapely.Point(it)) - away_m)), 20
            )
            fed.admin.close_lanes(
                between=(fed.now(), fed.now() + 900 * S), polygons=[ring], reason=reason
            )
        fed.admin.allow_traffic(FEED)
        for second in range(1, 41):
            fed.advance_to(launch_us(flight) + second * S)
            list(client.telemetry([position(fed, flight, above_m=9 * (second > 35))]))
        with TrafficClient(issue(fed, "authority", "feed", FEED)) as feed:
            place = {"metres": (east_m - 600, north_m + 600), "up_m": 100}
            feed.report_targets([Target("heli", fed.now(), **place, velocity_mps=(-20, 20, 0))])
        with pytest.raises(RefusedError):
            client.reserve(fed.trip(*amending.FAR, range_m=1))
        fed.sync()
        issue(fed, "authority", "regulator", "inspector").save(folder / "regulator.json")
        fed.inspector = "airlane", "--profile", folder / "regulator.json", "regulator"
        yield fed


def test_history_writes_json_csv_and_geojson(city, tmp_path):
    flown, refused = airlane(city, "history", "--between", "now-1h", "now+1h")["flights"]
    assert (flown["id"], flown["state"], refused["state"]) == (
        city.flight.id,
        "nonconforming",
        "refused",
    )
    assert flown["events"][0]["what"] == "asked to book" and "range" in refused["refused_because"]
    assert "no site" in airlane(city, "history", "--site", "Sout", as_json=False, code=2).stderr
    airlane(city, "history", "--out", tmp_path / "h.CSV")
    rows = list(csv.DictReader((tmp_path / "h.CSV").open(encoding="utf-8-sig")))
    assert (rows[0]["purpose"], rows[0]["aircraft"]) == (f"'{FORMULA}", MARKUP)
    assert rows[0]["launch_time"] == format_time(launch_us(city.flight))
    airlane(city, "history", "--only", "flown", "--out", tmp_path / "h.geojson")
    plan, track = json.loads((tmp_path / "h.geojson").read_text())["features"]
    pad = degrees(*city.flight.legs[0].start[:2])[::-1]
    assert plan["geometry"]["coordinates"][0] == pytest.approx(pad, abs=1e-6)
    assert len(track["geometry"]["coordinates"]) == len(track["properties"]["times"]) == 40
    assert re.search(r"87\.\d%, below", airlane(city, "history", "--stats", as_json=False).stdout)


def test_an_incident_file_is_verified_offline_and_opens_as_a_page(city, tmp_path, browser):  # noqa: F811
    airlane(city, "incident", city.flight.id, "--out", file := tmp_path / "incident.json")
    offline = city.box.federation / "trust.json"
    assert (
        ".html"
        in run("airlane", "--profile", offline, "verify", file, "--page", file, code=2).stderr
    )
    found = run_json(
        "airlane", "--profile", offline, "verify", file, "--page", tmp_path / "again.html"
    )
    assert (found["valid"], found["positions"], found["blocks"]) == (True, 40, 2)
    drawn = [it["name"] for it in figures_in(tmp_path / "again.html")["map"]["data"]]
    assert drawn == ["Closed", "Other traffic", "Last plan", "Conforming", "Off plan"]
    with opened(browser, tmp_path / "incident.html") as page:
        expect(page.locator("body")).to_contain_text(f"near {MARKUP}")
    document = json.loads(file.read_text())
    signed = bytearray(base64.b64decode(document["signed"]))
    signed[len(signed) // 2] ^= 1
    file.write_text(json.dumps(document | {"signed": base64.b64encode(signed).decode()}))
    assert "not signed" in run("airlane", "--profile", offline, "verify", file, code=1).stderr


@pytest.mark.parametrize(
    ("role", "member", "change", "cause"),
    [
        ("uss", "uss-2", None, "not signed by the node of 'uss-1'"),
        ("client", "uss-1", None, "not signed by the node"),
        ("uss", "uss-1", "foreign", "not one of this federation's"),
        ("uss", "uss-1", "id", "another flight's reservation"),
        ("uss", "uss-1", "reservation", "signature"),
        ("uss", "uss-1", "date", "outside its certificate's validity"),
    ],
)
def test_a_forged_incident_file_is_refused(city, role, member, change, cause):
    statement = IncidentStatement()
    statement.CopyFrom(city.clients[0].incident(city.flight.id).statement)
    trust = city.clients[0].profile.trust
    ca = CertificateAuthority.create(trust.authority_id) if change == "foreign" else None
    forger = issue(city, "uss-1", role, member, ca=ca)
    statement.flight.id += "0" * (change == "id")
    statement.flight.reservations[0].signed_us += change == "reservation"
    statement.signed_us //= 2 if change == "date" else 1
    signed = sign_as_member(
        statement, load_pem_private_key(forger.key_pem.encode(), None), trust.authority_id
    )
    with pytest.raises(VerificationError, match=cause):
        IncidentFile._verified(signed, forger.certificate_pem, trust)


def test_a_regulator_asks_audits_and_reports_and_the_member_sees_it(city, tmp_path, browser):  # noqa: F811
    time_us = launch_us(city.flight) + 30 * S
    at = "{},{}".format(*degrees(*amending.place(city.flight, time_us)[:2]))
    between = "--between", format_time(time_us - 60 * S), format_time(time_us + 60 * S)
    (found,) = run_json(*city.inspector, "who", "--at", at, *between, "--reason", "noise")[
        "flights"
    ]
    assert (found["uss"], found["reference"]) == ("uss-1", city.flight.id)
    assert "commitments against the log" in run(*city.inspector, "audit").stdout
    figures = run_json(
        *city.inspector, "report", *between, "--out", page := tmp_path / "report.html"
    )
    assert (figures["all"]["flown"], figures["all"]["incidents"], len(figures["closures"])) == (
        1,
        1,
        2,
    )
    assert set(figures_in(page)) == {"launches", "fairness", "overflights"}
    with opened(browser, page) as shown:
        expect(shown.locator("body")).to_contain_text("not a safety case")
        expect(shown.locator("body")).to_contain_text(f"near {MARKUP}")
    kinds = [it["kind"] for it in airlane(city, "lookups")["lookups"]]
    assert kinds == ["who", "audit", "report", "tracking"]
    closing = (
        "admin",
        "close",
        "--lanes",
        city.flight.legs[-1].lane[:8],
        "--between",
        "now",
        "now+1h",
    )
    assert "not for regulator" in run(*city.inspector[:3], *closing, code=2).stderr


def test_the_console_replays_plan_and_track_together(city, browser):  # noqa: F811
    with console(city.box.profiles[0]) as (_, url), opened(browser, url) as page:
        page.get_by_role("tab", name="Replay").click()
        page.locator("#replay-start").fill("yesterday-ish")
        page.get_by_role("button", name="Replay").click()
        expect(page.locator("#replayed")).to_contain_text("is not a time")
        page.locator("#replay-start").fill(
            format_time(start_us := launch_us(city.flight) - 100 * S)
        )
        page.get_by_role("button", name="Replay").click()
        page.get_by_role("button", name="Pause").click()
        panel, slider = page.locator("#replayed"), page.get_by_role("slider", name="Time")
        for second, words in (
            (0, "0 flights in"),
            (110, "0.0 m from its plan"),
            (138, r"[5-9]\.\d m from"),
        ):
            slider.fill(str(second))
            expect(panel).to_contain_text(format_time(start_us + second * S)[11:19])
            expect(panel).to_contain_text(re.compile(words))
        panel.get_by_role("button", name=MARKUP).click()
        expect(panel).to_contain_text("asked to activate")
