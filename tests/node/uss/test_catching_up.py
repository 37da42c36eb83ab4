"""A node with no authority gets the log from a peer, and believes none of it unchecked."""

import socket
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from airlane.v1.common_pb2 import Signed, Window
from airlane.v1.log_pb2 import FeedPage, Head, LogEntry, SnapshotPart
from airlane.v1.peer_pb2 import CompareHeadsRequest
from airlane_core.model.errors import RefusedError
from airlane_node.authority.settings import SIGNING_KEY_FILE
from airlane_node.ledger import feed
from airlane_node.ledger.signing import Signer
from airlane_node.uss.services import peer_service
from airlane_node.uss.settings import FLIGHTS_FILE, REPLICA_FILE
from support.federation import Federation, S, eventually
from support.mischief import alarms, compact, open_alarm


@contextmanager
def cut_off(fed, *, new):
    """Run uss-2 with no way to the authority; if `new`, with no data but uss-1's address."""
    config = fed.box.nodes[1].config
    if new:
        for name in (FLIGHTS_FILE, REPLICA_FILE):
            for path in config.parent.glob(f"{name}*"):
                path.unlink()
        if "\n[peers]" not in (text := config.read_text()):
            config.write_text(f'{text}\n[peers]\nuss-1 = "{fed.nodes[0].address}"\n')
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        real, fed.authority = fed.authority, SimpleNamespace()
        fed.authority.address = f"127.0.0.1:{deaf.getsockname()[1]}"
        fed.start_node(1)
        fed.authority = real
        try:
            yield fed.clients[1]
        finally:
            fed.stop_node(1)


def assert_catches_up(fed, client):
    ours = fed.clients[0].status()
    eventually(lambda: client.status().hash == ours.hash)
    assert not client.status().authority_connected
    assert client.windows(fed.wanted).windows == fed.clients[0].windows(fed.wanted).windows
    assert client.windows(fed.wanted).windows != (fed.wanted.between,)
    assert not client.audit().faults
    assert not alarms(client)


def book_without_uss_2(fed):
    fed.stop_node(1)
    fed.wanted = fed.trip(in_s=9_000)
    for _ in range(3):
        fed.clients[0].reserve(fed.wanted)
    fed.sync()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("whole")) as fed:
        book_without_uss_2(fed)
        yield fed


@pytest.fixture(scope="module")
def compacted(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("compacted"), retention_s=1) as fed:
        book_without_uss_2(fed)
        compact(fed)
        eventually(lambda: fed.nodes[0].node.replica.snapshot_revision)
        fed.clients[0].reserve(fed.wanted)
        fed.sync()
        yield fed


@pytest.mark.parametrize("new", [False, True], ids=["cut off", "new"])
@pytest.mark.parametrize("log", ["whole", "compacted"])
def test_a_node_catches_up_from_a_peer(request, log, new):
    fed = request.getfixturevalue(log)
    with cut_off(fed, new=new) as client:
        assert_catches_up(fed, client)
        assert (client.audit().snapshot_revision > 0) == (log == "compacted")


def test_a_cut_off_node_stays_fresh_through_its_peer(whole):
    with cut_off(whole, new=True) as client:
        assert_catches_up(whole, client)
        whole.advance_to(whole.now() + 600 * S)
        eventually(lambda: client.windows(whole.wanted).age_s < 300)


def altered(signed):
    entry, copy = LogEntry.FromString(signed.payload), Signed()
    entry.added.entry_us[0] += S
    copy.CopyFrom(signed)
    copy.payload = entry.SerializeToString()
    return copy


def forged(signed):
    """Well signed, by a key that the federation's root never endorsed."""
    root = Signer(signed.authority_id, "root", Ed25519PrivateKey.generate())
    signer = root.endorse_new_key(Window(start_us=0, end_us=2**62))
    return signer.sign(LogEntry.FromString(altered(signed).payload), signed.signed_us)


def lie(monkeypatch, **relays):
    """Make uss-1 a mock peer; only what it sends to other nodes changes."""
    monkeypatch.setattr(peer_service, "feed", SimpleNamespace(**{**vars(feed), **relays}))


@pytest.mark.parametrize(
    ("tamper", "complaint", "lacking"),
    [
        (lambda it: [*it[:-1], forged(it[-1])], "signature on the key is not valid", 1),
        (lambda it: [*it[:-1], altered(it[-1])], "signature on the entry is not valid", 1),
        (lambda it: [*it[:-2], it[-1], it[-2]], "withheld or is out of order", 2),
        (lambda it: [*it[:-2], it[-1]], "withheld or is out of order", 2),
        (lambda it: it[:-1], "withheld the entries after", 1),
    ],
    ids=["forged", "altered", "reordered", "one withheld", "the end withheld"],
)
def test_false_entries_are_detected(whole, monkeypatch, tamper, complaint, lacking):
    def pages(log, after, until, head):
        yield FeedPage(entries=tamper(log.page(0, until)), head=head)

    lie(monkeypatch, pages=pages)
    with cut_off(whole, new=True) as client:
        alarm = open_alarm(client)
        assert "the peer uss-1 sent a false log" in alarm.message
        assert complaint in alarm.message
        assert not alarm.has_evidence  # so a lying peer cannot stop this node's bookings
        assert client.status().revision <= whole.admin.status().revision - lacking
        monkeypatch.undo()
        eventually(lambda: client.status().hash == whole.clients[0].status().hash)


@pytest.mark.parametrize(
    ("tamper", "complaint"),
    [
        (lambda it: [*it[:-1], SnapshotPart(chunk=it[-1].chunk[:-1])], "chunk 1 is not the one"),
        (lambda it: [it[0], it[2], it[1]], "chunk 0 is not the one"),
        (lambda it: it[:-1], "part of the snapshot was withheld"),
    ],
    ids=["altered", "reordered", "withheld"],
)
def test_a_false_snapshot_is_detected(compacted, monkeypatch, tamper, complaint):
    lie(monkeypatch, snapshot_parts=lambda log: tamper(list(feed.snapshot_parts(log))))
    with cut_off(compacted, new=True) as client:
        assert complaint in open_alarm(client).message
        assert client.status().revision == 0


def test_a_peer_cannot_stop_a_node_again_with_a_fork_that_was_acknowledged(tmp_path):
    with Federation(tmp_path, operators=1) as fed:
        client, replica = fed.clients[0], fed.nodes[0].node.replica
        signer = Signer.load(fed.box.authority.config.parent / SIGNING_KEY_FILE)
        servicer = peer_service.PeerServicer(replica, None)

        def show(signed_us):
            head = signer.sign(Head(revision=1, hash=bytes(32)), signed_us)
            fed.run(servicer.compare_heads(CompareHeadsRequest(head=head), None))

        show(long_ago_us := fed.now())
        client.acknowledge(open_alarm(client).id)
        show(long_ago_us)
        assert client.reserve(fed.trip()).legs
        show(fed.now() + S)
        with pytest.raises(RefusedError, match="two different histories"):
            client.reserve(fed.trip())
