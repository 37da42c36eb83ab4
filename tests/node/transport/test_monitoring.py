"""Metrics, logs and the warning on clock skew."""

import json
import logging
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from airlane_client import RefusedError, TrafficClient
from airlane_core.model.errors import NotFoundError
from airlane_core.model.times import to_us
from airlane_node.federation.certificates import CertificateAuthority
from airlane_node.federation.enrolment import enrol_here
from airlane_node.federation.roots import Roots
from airlane_node.transport.identity import Role
from airlane_node.transport.process import JsonLines
from airlane_node.transport.settings import set_setting
from airlane_node.uss.background.follower import Follower
from support.callers import connect, identity, issue, status
from support.commands import BIN
from support.federation import Federation, S, eventually
from support.flying import exactly, launch_us, report
from support.scraping import scrape, served_serial
from support.shared import ROOT

SECRET = "Zanzibar Couriers"
MONITORING, FEED_AGE = ROOT / "examples/monitoring", "airlane_traffic_feed_age_seconds"


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A federation, and a profile for each server's metrics port."""
    federation = Federation(tmp_path_factory.mktemp("watched"), operators=1)
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        addresses = [f"127.0.0.1:{it.getsockname()[1]}" for it in (a, b)]
    set_setting(federation.box.authority.config, "metrics_listen", addresses[0])
    set_setting(federation.box.nodes[0].config, "metrics_listen", addresses[1])
    with federation:
        yield (
            federation,
            replace(federation.admin.profile, address=addresses[0]),
            replace(federation.clients[0].profile, address=addresses[1]),
        )


def samples(profile):
    code, text = scrape(profile)
    assert code == 200
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_metrics_count_what_happened_and_name_nobody(watched):
    federation, authority, node = watched
    flight = federation.clients[0].reserve(federation.trip(operator=SECRET))
    with pytest.raises(NotFoundError):
        federation.clients[0].flight(SECRET)
    federation.sync()
    for profile, service in [(authority, "AuthorityService"), (node, "FlightService")]:
        found = samples(profile)
        assert found["airlane_calls_total", f"{service}.Reserve", "OK"] == 1
        assert found["airlane_call_seconds_count", f"{service}.Reserve"] == 1
        assert found["airlane_legs",] == len(flight.legs)
        assert found["airlane_revision",] == federation.admin.status().revision
        assert found["airlane_healthy",] == 1
        assert not [word for word in (SECRET, flight.id, "uss-1") if word in scrape(profile)[1]]
    assert found["airlane_calls_total", "FlightService.GetFlight", "NOT_FOUND"] == 1


def test_both_servers_count_flights(watched):
    federation, *ports = watched
    client, before = federation.clients[0], [samples(it) for it in ports]
    start_us = federation.now() + 30 * S
    flight = client.reserve(exactly(federation, start_us))
    second = client.reserve(federation.trip(between=(start_us, start_us + 60 * S)))
    with pytest.raises(RefusedError):
        client.reserve(exactly(federation, start_us))
    client.cancel(second.id)
    client.set_state(flight.id, "activated")
    federation.advance_to(start_us + 10 * S)
    report(federation, client, flight, above_m=50)
    for port, earlier in zip(ports, before, strict=True):
        eventually(lambda it=port: samples(it)["airlane_flights_nonconforming",] == 1)
        found = samples(port)
        more = {key: value - earlier.get(key, 0) for key, value in found.items()}
        assert found["airlane_flights_airborne",] == 1
        assert more["airlane_flights_booked_total",] == 2
        assert [it for key, it in more.items() if "refused_total" in key[0] and it] == [1]
        delay_s = (launch_us(second) - start_us) / S
        assert more["airlane_launch_delay_seconds_sum",] == pytest.approx(delay_s)
    client.divert(flight.id)
    client.set_state(flight.id, "ended")
    for port in ports:
        assert samples(port)["airlane_amendments_total", "diversion"] == 1
        eventually(lambda it=port: samples(it)["airlane_flights_airborne",] == 0)


def test_the_dashboard_and_the_alerts_ask_for_metrics_that_are_served(watched):
    federation, *ports = watched
    federation.admin.allow_traffic("tower")
    with TrafficClient(issue(federation, "authority", "feed", "tower")) as feed:
        feed.report_targets([])
    eventually(lambda: 0 <= samples(ports[0]).get((FEED_AGE, "feed tower"), -1) < 30)
    served = {key[0] for port in ports for key in samples(port)}
    for name in ("dashboard.json", "alerts.yml"):
        asked = {*re.findall(r"airlane_\w+", (MONITORING / name).read_text())}
        assert len(asked) > 8 and asked - served == set()


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_promtool_passes_the_alerts_and_parses_the_dashboards_queries(tmp_path):
    alerts, tests = ((MONITORING / it).read_text() for it in ("alerts.yml", "alerts.test.yml"))
    assert {*re.findall(r"alert: (\w+)", alerts)} == {*re.findall(r"- name: (\w+)", tests)}
    subprocess.run(["promtool", "test", "rules", MONITORING / "alerts.test.yml"], check=True)
    board = json.loads(
        (MONITORING / "dashboard.json").read_text().replace("$__rate_interval", "1m")
    )
    queries = [it["expr"] for panel in board["panels"] for it in panel["targets"]]
    rules = [{"record": f"query{number}", "expr": it} for number, it in enumerate(queries)]
    (path := tmp_path / "rules.yml").write_text(
        json.dumps({"groups": [{"name": "a", "rules": rules}]})
    )
    subprocess.run(["promtool", "check", "rules", path], check=True)


def test_the_metrics_port_checks_the_certificate(watched):
    federation, authority, node = watched

    def scrape_as(port, role, member, **options):
        other = issue(federation, "authority", role, member, **options)
        return scrape(replace(port, certificate_pem=other.certificate_pem, key_pem=other.key_pem))

    for role in Role:
        assert scrape_as(authority, role, "uss-1")[0] == (200 if role == "admin" else 403)
        assert scrape_as(node, role, "uss-1")[0] == (200 if role == "client" else 403)
    assert scrape_as(node, "client", "uss-2")[0] == 403
    revoked = replace(issue(federation, "authority", "admin", "admin"), address=authority.address)
    federation.admin.revoke_certificate(identity(revoked).serial)
    assert scrape(revoked) == (403, "the certificate has been revoked")
    for flaw in [{"life_s": -60}, {"ca": CertificateAuthority.create("other")}]:
        with pytest.raises(OSError):
            scrape_as(authority, "admin", "admin", **flaw)
    with pytest.raises(OSError):
        scrape(replace(authority, certificate_pem=""))


def test_the_metrics_port_takes_up_a_renewal(watched):
    federation, _, node = watched
    before, home = served_serial(node), federation.box.nodes[0].config.parent
    enrol_here(Roots.load(federation.box.federation), home, Role.USS, "uss-1")
    eventually(lambda: served_serial(node) != before)
    assert samples(node)["airlane_certificate_expiry_seconds",] > to_us("now+360d") / S


@pytest.mark.parametrize("skew_s", [60, -60])
def test_clock_skew_is_warned_of_and_measured(watched, caplog, monkeypatch, skew_s):
    federation, _, port = watched
    client = federation.clients[0]
    eventually(lambda: abs(client.status().clock_skew_us) < 5 * S)
    caplog.clear()
    monkeypatch.setitem(federation.clock_errors_us, "node 0", skew_s * S)
    eventually(lambda: "clock skew" in caplog.text)
    eventually(lambda: abs(client.status().clock_skew_us / S - skew_s) < 5)
    eventually(lambda: abs(samples(port)["airlane_clock_skew_seconds",] - skew_s) < 5)
    assert caplog.text.count("clock skew") == 1


def test_clock_skew_is_measured_on_a_feed_that_is_never_quiet(watched, monkeypatch):
    federation = watched[0]
    client, node = federation.clients[0], federation.nodes[0].node
    note_head = Follower._note_head

    def only_with_entries(self, page, arrived_us):
        if page.entries:
            note_head(self, page, arrived_us)

    def skew_s():
        client.cancel(client.reserve(federation.trip()).id)
        return node.authority.clock_skew_us / S

    monkeypatch.setattr(Follower, "_note_head", only_with_entries)
    eventually(lambda: abs(skew_s()) < 5)
    monkeypatch.setitem(federation.clock_errors_us, "node 0", 60 * S)
    eventually(lambda: abs(skew_s() - 60) < 5)


def test_a_logged_failure_says_where_but_not_what():
    try:
        raise KeyError(SECRET)
    except KeyError:
        record = logging.LogRecord("a", logging.ERROR, "", 0, "it\nfailed", (), sys.exc_info())
    line = JsonLines().format(record)
    assert SECRET not in line and "\n" not in line
    assert json.loads(line)["error"] == "KeyError"
    assert json.loads(line)["where"][0].startswith("test_monitoring.py:")


def test_a_server_logs_only_json_lines_whatever_its_callers_do(tmp_path):
    with Federation(tmp_path, operators=0) as federation:
        sound = issue(federation, "authority", "uss", "uss-1")
        expired = issue(federation, "authority", "uss", "uss-1", life_s=-60)
    set_setting(config := federation.box.authority.config, "listen", "127.0.0.1:0")
    command = [BIN / "airlane-node", "authority", "run", "--config", config]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        try:
            address = json.loads(server.stdout.readline())["address"]
            with connect(replace(expired, address=address)) as channel:
                assert status(channel, "Health.Check") == "UNAVAILABLE"
            with connect(replace(sound, address=address)) as channel:
                assert status(channel, "AuthorityService.Follow") == "OK"
                assert status(channel, "Health.Check", SECRET.encode()) == "INVALID_ARGUMENT"
                assert status(channel, "Health.Check", bytes(5 << 20)) == "RESOURCE_EXHAUSTED"
        finally:
            server.terminate()
        lines = [json.loads(line) for line in server.stderr]
    assert server.returncode == 0
    assert [line["message"] for line in lines] == [f"listening on {address}", "stopped"]
    assert all(to_us(line["time"]) and line["level"] == "info" for line in lines)
