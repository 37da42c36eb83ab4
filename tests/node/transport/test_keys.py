"""Rotation, renewal and revocation, by the real commands, with no server restarted."""

import shutil
import threading
from dataclasses import replace

import grpc
import pytest

from airlane.v1.common_pb2 import Signed
from airlane_client import Client, Profile, Reservation
from airlane_core.encoding.documents import Document
from airlane_core.model.errors import NotAllowedError
from airlane_node.federation import enrolment
from airlane_node.federation.register import Claim
from airlane_node.federation.roots import Roots
from airlane_node.transport.identity import Role
from support.callers import connect, identity, issue, start, status
from support.commands import run, run_json
from support.federation import Federation, eventually
from support.scraping import served_serial


def key_id(flight):
    return Signed.FromString(flight.reservation.signed).key_id


def test_old_and_new_reservations_are_valid_after_a_rotation(tmp_path, caplog):
    with Federation(tmp_path / "box") as federation:
        client, authority = federation.clients[0], federation.authority.authority
        old_profile = shutil.copy(federation.box.profiles[0], tmp_path)
        old, first_key = client.reserve(federation.trip()), authority.signer.key_id

        Roots.create("127.0.0.1:0").new_signer().save(
            federation.box.authority.config.with_name("signing-key.json")
        )
        eventually(lambda: "the signing key cannot be used" in caplog.text)
        assert key_id(client.reserve(federation.trip())) == first_key

        made = run_json("airlane-node", "federation", "rotate-key", federation.box.federation)
        eventually(lambda: authority.signer.key_id == made["key_id"])
        new = client.reserve(federation.trip())
        assert key_id(old) != key_id(new) == made["key_id"]
        for flight in (old, new):
            flight.reservation.save(path := tmp_path / "reservation.json")
            assert Reservation.load(path, old_profile) == flight.reservation
        assert client.cancel(old.id).state == "cancelled"

        federation.stop_authority()
        federation.start_authority()  # it reads a log that two keys have signed
        federation.sync()
        assert not federation.clients[1].audit().faults
        assert not federation.clients[1].status().alarms


def renew(federation, folder, role, member):
    roots = Roots.load(federation.box.federation)
    request = enrolment.request(folder, role, member)
    grant = enrolment.approve(roots, request, role, member, claim=Claim.RENEW)
    enrolment.accept(folder, Document(grant, enrolment.GRANT_FORMAT, "the grant"))
    return grant["serial"]


def test_renewed_certificates_are_used_in_both_directions(tmp_path):
    with Federation(tmp_path / "box", operators=1) as federation:
        box, client, grant = federation.box, federation.clients[0], tmp_path / "grant.json"
        home, who = box.nodes[0].config.parent, ("--role", "uss", "--name", "uss-1")
        old_serial = served_serial(client.profile)
        settings = box.nodes[0].config.read_text()

        request = run_json("airlane-node", "enrol", "request", "--dir", home, *who)["request"]
        approve = ("approve", request, "--federation", box.federation, "--out", grant, *who)
        serial = run_json("airlane-node", "enrol", *approve)["serial"]
        run("airlane-node", "enrol", "accept", grant, "--dir", home)
        assert box.nodes[0].config.read_text() == settings
        eventually(lambda: served_serial(client.profile) == serial)

        (box.authority.config.parent / "key.pem").unlink()  # a new key, not only a new certificate
        serial = renew(federation, box.authority.config.parent, Role.AUTHORITY, "authority")
        eventually(lambda: served_serial(federation.admin.profile) == serial)

        # Once the old certificates are revoked, only the new ones can carry a booking.
        renew(federation, home / "client", Role.CLIENT, "uss-1")
        federation.admin.revoke_certificate(old_serial)
        federation.admin.revoke_certificate(identity(client.profile).serial)
        federation.sync()
        with Client(box.profiles[0]) as renewed:
            assert renewed.reserve(federation.trip()).legs
        with pytest.raises(NotAllowedError, match="revoked"):
            client.flights()


def test_a_wrong_renewal_leaves_the_old_certificate_in_use(federation, caplog):
    home, profile = federation.box.nodes[1].config.parent, federation.clients[1].profile
    before, sound = served_serial(profile), (home / "certificate.pem").read_bytes()
    renew(federation, home, Role.USS, "uss-1")
    eventually(lambda: "is uss-1's, not uss-2's" in caplog.text)
    (home / "certificate.pem").write_bytes(sound[:100])
    eventually(lambda: "not a certificate of this federation" in caplog.text)
    assert served_serial(profile) == before
    assert federation.clients[1].status().uss == "uss-2"
    (home / "certificate.pem").write_bytes(sound)


def test_revocation_cuts_open_streams_even_idle_ones(federation):
    member = issue(federation, "authority", "uss", "uss-3")
    operator, done = issue(federation, "uss-1", "client", "uss-1"), threading.Event()
    as_peer = replace(operator, certificate_pem=member.certificate_pem, key_pem=member.key_pem)
    with connect(member) as upstream, connect(as_peer) as peer, connect(operator) as node:
        streams = [
            start(upstream, "AuthorityService.Follow", b""),
            start(upstream, "Health.Watch", b""),
            start(peer, "Health.Watch", b""),
            start(node, "FlightService.WatchFlights", b""),
            start(node, "FlightService.StreamTelemetry", b"", more=iter(done.wait, True)),
        ]
        try:
            for stream in streams:
                next(stream)
            spelt = ":".join(identity(member).serial.upper())
            run("airlane", "--profile", federation.box.admin_profile, "admin", "revoke", spelt)
            federation.admin.revoke_certificate(identity(operator).serial)
            for stream in streams:
                with pytest.raises(grpc.RpcError, match="has been revoked"):
                    list(stream)
        finally:
            done.set()

    federation.stop_node(0)
    federation.start_node(0)
    with connect(replace(operator, address=federation.nodes[0].address)) as node:
        assert status(node, "FlightService.GetStatus") == "PERMISSION_DENIED"
    with Client(Profile.load(federation.box.profiles[0])) as colleague:
        assert colleague.status().uss == "uss-1"
