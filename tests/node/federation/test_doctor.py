"""`airlane-node doctor` finds each fault that a host is given, and says what to do."""

import shutil
from datetime import timedelta
from types import SimpleNamespace

import pytest

from airlane_node.federation import doctor
from airlane_node.transport.credentials import CERTIFICATE_FILE, KEY_FILE
from support.callers import issue
from support.commands import run, run_json
from support.federation import Federation, S
from support.released import RELEASES, Release, sandbox


@pytest.fixture
def fed(tmp_path, monkeypatch):
    # This host's own clock and disk are not the test's to choose.
    monkeypatch.setattr(doctor, "_host_clock", tuple)
    monkeypatch.setattr(doctor, "_SLOW_FLUSH_S", 60)
    with Federation(tmp_path) as federation:
        yield federation


def troubles(server):
    found = [it for it in doctor.examine(server.config) if it.verdict != "ok"]
    assert all(it.advice for it in found)
    return [f"{it.verdict} {it.subject}: {it.found}" for it in found]


def test_sound_servers_pass_and_the_command_fails_once_the_authority_is_away(fed):
    node = fed.box.nodes[0]
    assert troubles(fed.box.authority) == []
    findings = doctor.examine(node.config)
    assert {it.verdict for it in findings} == {"ok"}
    assert {it.subject for it in findings} == {"clock", "disk", "certificates", "database", "peers"}
    assert run_json("airlane-node", "doctor", "--config", fed.box.authority.config)["sound"]

    fed.stop_node(1)
    fed.stop_authority()
    assert [it[:21] for it in troubles(node)] == ["fault peers: the auth", "warning peers: uss-2:"]
    assert (
        "To do: start it" in run("airlane-node", "doctor", "--config", node.config, code=1).stdout
    )


def test_a_wrong_clock_a_full_disk_an_old_certificate_and_an_open_key(fed, monkeypatch):
    node = fed.box.nodes[0]
    fed.stop_node(0)
    short = issue(fed, "authority", "uss", "uss-1", life_s=timedelta(days=9).total_seconds())
    node.config.with_name(CERTIFICATE_FILE).write_text(short.certificate_pem)
    node.config.with_name(KEY_FILE).write_text(short.key_pem)
    node.config.with_name(KEY_FILE).chmod(0o644)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=50 * 2**20))
    monkeypatch.setattr(doctor, "now_us", lambda: fed.now() + 60 * S)
    found = "\n".join(troubles(node))
    expected = (
        "fault clock: it is +60.",
        "fault disk: 50 MiB",
        "lasts until",
        "other users can read",
    )
    assert [it for it in expected if it not in found] == []


def test_a_damaged_database_and_a_missing_key(fed):
    node = fed.box.nodes[0]
    fed.stop_node(0)
    with node.config.with_name("flights.db").open("r+b") as file:
        file.seek(4_096)
        file.write(b"\xff" * 16_384)
    node.config.with_name(KEY_FILE).unlink()
    certificate, database = troubles(node)
    assert certificate.startswith("fault certificates") and KEY_FILE in certificate
    assert database.startswith("fault database") and "flights.db" in database


@pytest.mark.slow
def test_an_earlier_releases_database_is_left_as_it_is(tmp_path):
    release = Release(RELEASES[-1], tmp_path / "release")
    with sandbox(tmp_path / "box", release.environment) as old:
        for server in (old["authority"], old["nodes"][0]) * 2:
            printed = run("airlane-node", "doctor", "--config", server["config"]).stdout
            assert "of an earlier release" in printed and "answers at" in printed
