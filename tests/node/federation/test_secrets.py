"""What a USS knows of its flights stays in its own node."""

import logging

import grpc
import pytest

import airlane_client as sdk
from airlane.v1 import authority_pb2, log_pb2, peer_pb2
from airlane.v1.authority_pb2_grpc import AuthorityServiceStub
from airlane.v1.peer_pb2_grpc import PeerServiceStub
from airlane_core.encoding.wire import legs_from
from airlane_core.rpc.channels import channel_arguments
from airlane_node.transport import gate
from support.federation import Federation, eventually

MARKERS = {"operator": "MARK-operator", "aircraft": "MARK-aircraft", "purpose": "MARK-purpose"}


@pytest.fixture
def federation(tmp_path):
    with Federation(tmp_path) as running:
        yield running


def channel_as(federation, index, address, server_name):
    profile = federation.nodes[index].node.credentials.profile(address, server_name)
    return grpc.secure_channel(*channel_arguments(profile))


def stored_in(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


def test_markers_reach_no_byte_outside_their_node(federation, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    received = {}
    parse = gate.parse

    def recording(kind, data, error):
        received.setdefault(kind.DESCRIPTOR.file.name, []).append(data)
        return parse(kind, data, error)

    monkeypatch.setattr(gate, "parse", recording)
    client = federation.clients[0]
    flight = client.reserve(federation.trip(**MARKERS), key="MARK-key")
    moved = client.reschedule(flight.id, between=federation.trip(in_s=900).between)
    occupied = federation.trip(between=(moved.legs[0].entry_us,) * 2, **MARKERS)
    with pytest.raises(sdk.RefusedError):
        client.reserve(occupied, trade=True)
    client.cancel(flight.id)
    federation.sync()
    eventually(lambda: "airlane/v1/peer.proto" in received)

    def heard(name):
        return b"".join(received[f"airlane/v1/{name}.proto"])

    own_folder, peer_folder = (node.config.parent for node in federation.box.nodes)
    assert b"MARK" in heard("flight_service") and b"MARK" in stored_in(own_folder)
    assert flight.id.encode() in heard("authority")
    assert b"MARK" not in heard("authority") + heard("peer")
    assert b"MARK" not in stored_in(federation.box.federation) + stored_in(peer_folder)
    assert b"MARK" not in b"".join(path.read_bytes() for path in own_folder.glob("replica.db*"))
    assert "MARK" not in caplog.text
    assert flight.id.encode() not in heard("peer") + stored_in(peer_folder)


def test_a_peers_record_is_exactly_lane_entry_exit_and_speed(federation):
    flight = federation.clients[0].reserve(federation.trip(**MARKERS))
    federation.sync()
    with channel_as(federation, 1, federation.nodes[0].address, "uss-1.uss.airlane") as channel:
        pages = list(PeerServiceStub(channel).ReadLog(peer_pb2.PeerServiceReadLogRequest()))
    signed = pages[-1].page.entries[-1]
    entry = federation.clients[1].profile.trust.open(signed, log_pb2.LogEntry)
    fields = [field.name for field, _ in entry.added.ListFields()]
    assert fields == ["lane", "entry_us", "exit_us", "speed_mps"]
    assert legs_from(entry.added) == sorted(flight.legs) != list(flight.legs)
    for secret in (flight.id, "uss-1", "MARK"):
        assert secret.encode() not in signed.SerializeToString()


def test_one_uss_can_neither_read_nor_cancel_anothers_flight(federation):
    ours, theirs = federation.clients
    flight = ours.reserve(federation.trip())
    for call in (theirs.flight, theirs.cancel):
        with pytest.raises(sdk.NotFoundError):
            call(flight.id)
    assert theirs.flights() == []
    booking = authority_pb2.BookingVersion(id=flight.id, version=1)
    with channel_as(federation, 1, federation.authority.address, "authority.airlane") as channel:
        stub = AuthorityServiceStub(channel)
        for call, request in [
            (stub.GetBooking, authority_pb2.GetBookingRequest(id=flight.id)),
            (stub.Cancel, authority_pb2.AuthorityServiceCancelRequest(booking=booking)),
        ]:
            with pytest.raises(grpc.RpcError) as refusal:
                call(request)
            assert refusal.value.code() == grpc.StatusCode.NOT_FOUND
        assert not next(stub.WatchBookings(authority_pb2.WatchBookingsRequest())).reservations
    assert ours.stands(flight.reservation)
