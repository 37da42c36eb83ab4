"""Names that are taken, servers that are revoked, and signing keys that are revoked."""

import asyncio
import json
import shutil
from dataclasses import replace
from unittest.mock import Mock

import pytest

from airlane.v1.flight_service_pb2 import GetFlightRequest
from airlane.v1.log_pb2 import Disowning, FeedPage, Head, LogEntry
from airlane.v1.reservation_pb2 import Reservation as Stated
from airlane_client import (
    AsyncClient,
    Client,
    NotAllowedError,
    NotFoundError,
    Position,
    Profile,
    Reservation,
)
from airlane_client.rpc.base import finish
from airlane_core.encoding.documents import to_base64
from airlane_core.model.errors import InvalidInputError, UnavailableError, VerificationError
from airlane_core.rpc import connection
from airlane_core.rpc.methods import method_for
from airlane_core.rpc.revocation import Pin
from airlane_node.federation.enrolment import enrol_here
from airlane_node.federation.roots import Roots
from airlane_node.transport.identity import Role
from support.callers import identity, issue
from support.commands import run, run_json
from support.federation import Federation, eventually
from support.scraping import served_serial
from support.settling import book


@pytest.fixture
def fed(tmp_path):
    with Federation(tmp_path / "box") as running:
        yield running


def enrol(fed, folder, *flags, role="uss", code=0):
    who, grant = ("--role", role, "--name", "uss-1"), folder / "grant.json"
    request = run_json("airlane-node", "enrol", "request", "--dir", folder, *who)["request"]
    approve = "enrol", "approve", request, "--federation", fed.box.federation, "--out", grant
    result = run("airlane-node", *approve, *who, *flags, code=code)
    assert grant.exists() == (code == 0)
    if code == 0:
        run("airlane-node", "enrol", "accept", grant, "--dir", folder)
        grant.unlink()
    return result.stderr


def listed(fed):
    return run_json("airlane-node", "federation", "certificates", fed.box.federation)[
        "certificates"
    ]


def test_a_name_changes_hands_only_when_the_approver_says_so(fed, tmp_path):
    home, old_serial = fed.box.nodes[0].config.parent, served_serial(fed.clients[0].profile)
    before = listed(fed)
    assert [it["role"] for it in before] == ["authority", "admin", *["uss", "client"] * 2]
    assert "the name uss-1 is taken" in enrol(fed, tmp_path / "squatter", code=1)
    assert listed(fed) == before

    old_home = shutil.copytree(home, tmp_path / "old", ignore=shutil.ignore_patterns("*.db*"))
    fed.stop_node(0)
    (home / "key.pem").unlink()
    assert f"admin revoke {old_serial}" in enrol(fed, home, "--replace")
    fed.start_node(0)
    assert list(fed.admin.status().members.revoked_serials) == [old_serial]
    assert book(fed, 0).legs
    assert listed(fed)[2]["replaced_by"] == listed(fed)[-1]["serial"]
    assert "is taken" in enrol(fed, old_home, code=1)  # the old key can no longer renew


def test_limits_are_issued_listed_and_checked(fed, tmp_path):
    enrol(fed, tmp_path / "desk", "--read-only", "--operator", "=Ærø, Post", role="client")
    limits = identity(Profile.load(tmp_path / "desk" / "profile.json")).limits
    assert (limits.is_read_only, limits.operator) == (True, "=Ærø, Post")
    assert (listed(fed)[-1]["read_only"], listed(fed)[-1]["operator"]) == (True, "=Ærø, Post")
    assert "only a client" in enrol(fed, tmp_path / "node", "--read-only", code=2)
    assert "1 to 200" in enrol(fed, tmp_path / "desk", "--operator", "", role="client", code=2)


def test_an_operators_client_has_only_its_own_flights(fed):
    whole, trip = fed.clients[0], fed.trip(in_s=60)
    other = whole.reserve(replace(trip, operator="Bee"), key="k")
    with Client(issue(fed, "uss-1", "client", "uss-1", operator="Ant")) as ant:
        own = ant.reserve(trip, key="k")
        assert (own.operator, ant.reserve(trip, key="k").id) == ("Ant", own.id)
        assert [it.id for it in ant.flights()] == [own.id]
        assert [it.id for it in next(ant.watch(0)).flights] == [own.id]
        with pytest.raises(NotAllowedError, match="only for the operator 'Ant'"):
            ant.reserve(replace(trip, operator="Bee"))
        for call in (
            ant.flight,
            lambda it: ant.cancel(it, version=1),
            lambda it: ant.reschedule(it, between=trip.between, version=1),
            lambda it: ant.set_state(it, "contingent", version=1),
            lambda it: ant.divert(it, version=1),
            lambda it: ant.export(it, "setpoints"),
        ):
            with pytest.raises(NotFoundError, match="there is no flight"):
                call(other.id)
        (verdict,) = ant.telemetry([Position(other.id, fed.now(), 900, 900, 50)])
        assert "there is no flight" in verdict.error
        assert ant.cancel(own.id).state == "cancelled"
    assert whole.flight(other.id) == other
    assert len(whole.flights(include_cancelled=True)) == 2


def renew(fed, folder, role, member):
    enrol_here(Roots.load(fed.box.federation), folder, role, member)


def test_nodes_leave_an_authority_whose_certificate_is_revoked(fed):
    serial = served_serial(fed.admin.profile)
    fed.admin.revoke_certificate(serial)
    eventually(lambda: not fed.clients[0].status().authority_connected)
    with pytest.raises(UnavailableError, match=f"{serial}, which is revoked"):
        fed.clients[0].reserve(fed.trip())
    renew(fed, fed.box.authority.config.parent, Role.AUTHORITY, "authority")
    assert book(fed, 0).legs
    eventually(lambda: fed.clients[1].status().authority_connected)


def test_a_client_learns_from_the_authority_that_its_node_is_revoked(fed, monkeypatch):
    path, serial = fed.box.profiles[0], served_serial(fed.clients[0].profile)
    fed.admin.revoke_certificate(serial)
    told = run_json("airlane", "--profile", path, "trust", "--authority", fed.authority.address)
    assert told["revoked_serials"] == [serial]
    assert (
        "which is revoked"
        in run("airlane", "--profile", path, "flights", code=UnavailableError.exit_code).stderr
    )

    async def watch():
        async with AsyncClient(path) as client:
            return await anext(client.watch())

    with pytest.raises(UnavailableError, match="which is revoked"):
        asyncio.run(watch())

    # An impostor may pass our own handshake on to the true server, and answer gRPC's itself.
    sound = issue(fed, "uss-1", "uss", "uss-1")
    with monkeypatch.context() as patch, Client(path) as client:
        shown = Pin(identity(sound).serial, sound.certificate_pem)
        patch.setattr(connection, "fetch_pin", lambda *_: shown)
        with pytest.raises(UnavailableError, match="no secure connection"):
            client.flights()

    renew(fed, fed.box.nodes[0].config.parent, Role.USS, "uss-1")
    eventually(lambda: served_serial(fed.clients[0].profile) != serial)
    assert asyncio.run(watch()).flights == ()


def test_a_revoked_key_signs_nothing_more_and_its_reservations_stay_valid(fed, tmp_path):
    (client, _), folder, saved = fed.clients, fed.box.federation, tmp_path / "flight.json"
    flight, thief = client.reserve(fed.trip()), fed.authority.authority.signer
    flight.reservation.save(saved)
    key_file = fed.box.authority.config.with_name("signing-key.json")
    stolen, revision = key_file.read_bytes(), fed.admin.status().revision + 1

    def revoke(from_revision, code=0, commands=("revoke-key", "revoke-key")):
        where = "--from-revision", from_revision, "--out", tmp_path / "revocation.json"
        run("airlane-node", "federation", commands[0], folder, thief.key_id, *where)
        admin = "--profile", fed.box.admin_profile, "admin"
        return run("airlane", *admin, commands[1], where[-1], code=code).stderr

    assert "rotate the key first" in revoke(revision, code=1)
    made = run_json("airlane-node", "federation", "rotate-key", folder)
    assert made["old_key_id"] == thief.key_id
    eventually(lambda: fed.admin.status().signing_key_id == made["key_id"])
    assert f"revoke it from revision {revision}" in revoke(revision - 1, code=1)
    assert f"from revision {revision} or before" in revoke(revision + 1, code=1)
    revoke(revision)
    revoke(revision, commands=("disown-key", "disown"))  # their released names
    fed.sync()

    profile, replica = fed.box.profiles[1], fed.nodes[1].node.replica
    assert run_json("airlane", "--profile", profile, "trust")["disowned_keys"] == {
        thief.key_id: revision
    }
    assert "later stolen" in run("airlane", "--profile", profile, "verify", saved).stderr
    assert Reservation.load(saved, profile) == flight.reservation
    with pytest.raises(VerificationError, match=f"revoked from revision {revision}"):
        Profile.load(profile).trust.open(thief.sign(Stated(revision=revision), fed.now()), Stated)
    entry = LogEntry(revision=revision + 1, previous_hash=replica.ledger.tip.hash)
    with pytest.raises(VerificationError, match="revoked"):
        fed.call(replica.take, FeedPage(entries=[thief.sign(entry, fed.now())]))
    with pytest.raises(VerificationError, match="revoked"):
        fed.call(replica.compare, thief.sign(Head(revision=2, hash=b"another"), fed.now()))
    assert not fed.clients[1].status().alarms

    # The thief cannot revoke the new key in turn.
    forged = thief.sign(Disowning(key_id=made["key_id"], from_revision=1), fed.now())
    document = {"format": "airlane.disowning/1", "signed": to_base64(forged.SerializeToString())}
    (tmp_path / "forged.json").write_text(json.dumps(document))
    with pytest.raises(VerificationError):
        fed.admin.disown_key(tmp_path / "forged.json")

    fed.stop_authority()
    sound = key_file.read_bytes()
    key_file.write_bytes(stolen)
    with pytest.raises(InvalidInputError, match="is revoked"):
        fed.start_authority()
    key_file.write_bytes(sound)
    fed.start_authority()
    fed.sync()
    assert client.cancel(flight.id).state == "cancelled"
    assert not client.audit().faults


def test_a_thread_that_is_overtaken_by_a_pin_leaves_no_unpinned_call_behind(fed):
    def pin_meanwhile(*_):
        made._connect(Pin("1", made.profile.certificate_pem))
        return "unpinned"

    made = connection.BlockingConnection(Profile.load(fed.box.profiles[0]), 1)
    made._channel = Mock(unary_unary=pin_meanwhile)
    method = method_for(GetFlightRequest)
    assert made._callable(method) == "unpinned" != made._callable(method)
    finish(made.close())
