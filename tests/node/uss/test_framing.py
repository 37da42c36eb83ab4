"""Nothing that an honest authority signs can be arranged into evidence against it."""

from itertools import combinations, product

import pytest

from airlane.v1 import log_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane_core.encoding.documents import write_document
from airlane_core.encoding.wire import records_from
from airlane_core.model.errors import VerificationError
from airlane_core.trust.evidence import confirm, evidence_document
from support.commands import run
from support.federation import Federation, S, eventually
from support.mischief import alarms, as_authority, log_of, shifted


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    """One slot booked, cancelled, booked again and moved away, with a late snapshot and heads."""
    with Federation(tmp_path_factory.mktemp("honest")) as fed:
        authority, (one, two), trip = fed.authority.authority, fed.clients, fed.trip(in_s=9_000)
        fed.heads = [fed.call(authority.head)]
        first, other = one.reserve(trip), one.reserve(fed.trip(in_s=12_000))
        fed.advance_to(fed.now() + 3_700 * S)
        eventually(lambda: authority.snapshot_revision)
        one.cancel(first.id)
        one.cancel(other.id)
        again = two.reserve(trip)
        assert again.legs == first.legs
        two.reschedule(again.id, between=(trip.between[0] + S, trip.between[1]))
        fed.advance_to(fed.now() + 120 * S)
        snapshot = pb.Snapshot.FromString(fed.call(authority.log.snapshot).payload)
        # As one that took minutes to build would be signed.
        fed.snapshot = as_authority(fed, lambda transaction: transaction.entry.sign(snapshot))
        fed.chunk = fed.call(lambda: list(authority.log.chunks(snapshot)))[-1]
        fed.heads.append(fed.call(authority.head))
        fed.leg, fed.entries = first.legs[0], list(log_of(fed).values())
        rows = fed.call(authority.database.rows, "SELECT reservation FROM bookings")
        fed.reservations = [Signed.FromString(data) for (data,) in rows]
        fed.sync()
        yield fed


def reason(fed, kind, statements, **rest):
    ledger = fed.nodes[0].node.ledger
    evidence = pb.Evidence(kind=kind, statements=statements, charter=ledger.signed_settings, **rest)
    with pytest.raises(VerificationError) as refusal:
        confirm(evidence, ledger.trust)
    return str(refusal.value).removeprefix("the evidence proves nothing: ")


def test_honest_history_raises_no_alarm_and_passes_the_audit(honest):
    for client in honest.clients:
        assert not alarms(client)
        assert not client.audit().faults


def test_a_slot_that_was_cancelled_and_booked_again_is_no_conflict(honest):
    removals = [it for it in honest.entries if pb.LogEntry.FromString(it.payload).removed.lane]
    shown = [some for count in range(4) for some in combinations(removals, count)]
    pairs = product([honest.leg, *shifted([honest.leg], S)], repeat=2)
    bookings, kind = honest.entries[-6:], pb.EVIDENCE_KIND_CONFLICT
    reasons = {
        reason(honest, kind, [a, b, *rest], records=records_from(pair), chunk=honest.chunk)
        for a, b, rest, pair in product([*bookings, honest.snapshot], bookings, shown, pairs)
    }
    assert {"the first record had been removed", "the two records are one"} < reasons
    assert any("which removed records" in it for it in reasons)


def test_no_two_statements_make_a_fork(honest):
    statements = [*honest.entries, *honest.heads, honest.snapshot]
    reasons = {reason(honest, pb.EVIDENCE_KIND_FORK, it) for it in combinations(statements, 2)}
    assert reasons == {"its statements agree"}


def test_no_statement_shows_a_reservation_to_be_missing(honest):
    pairs = product(honest.reservations, [*honest.entries, *honest.heads, honest.snapshot])
    assert {
        "the entry holds the legs",
        "the head is not a minute later",
        "a snapshot does not say where the log ends",
    } < {reason(honest, pb.EVIDENCE_KIND_MISSING, pair) for pair in pairs}


def test_verify_exits_with_1_on_altered_evidence(honest, tmp_path):
    altered = Signed.FromString(honest.heads[-1].SerializeToString())
    head = pb.Head.FromString(altered.payload)
    head.hash = bytes(32)
    altered.payload = head.SerializeToString()
    evidence = pb.Evidence(kind=pb.EVIDENCE_KIND_FORK, statements=[honest.heads[-1], altered])
    write_document(path := tmp_path / "evidence.json", evidence_document(evidence))
    result = run("airlane", "--profile", honest.box.profiles[0], "verify", path, code=1)
    assert "signature on the head is not valid" in result.stderr
