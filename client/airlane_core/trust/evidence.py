"""Evidence that the authority cheated, and its confirmation offline."""

import hashlib
from collections import Counter
from pathlib import Path
from typing import Any

from airlane.v1 import log_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import Network
from airlane.v1.reservation_pb2 import Reservation, Standing
from airlane_core.encoding.documents import Document, to_base64
from airlane_core.encoding.files import MIB
from airlane_core.encoding.wire import FederationSettings, lane_rows_of, legs_from, parse, rows_of
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.model.times import format_time
from airlane_core.trust.claims import claims_of, disputed_revision
from airlane_core.trust.conflicts import Referee
from airlane_core.trust.holders import lacks_commitment, marked_legs, marked_records
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_core.trust.roots import Trust, hash_of

EVIDENCE_FORMAT = "airlane.evidence/1"
MAX_EVIDENCE_BYTES = 256 * MIB
# Far more than the clocks of two honest replicas may differ.
OVERDUE_US = 60 * US_PER_S


def evidence_document(evidence: pb.Evidence) -> dict[str, Any]:
    return {"format": EVIDENCE_FORMAT, "evidence": to_base64(evidence.SerializeToString())}


def confirm_file(path: Path, trust: Trust) -> str:
    document = Document.read(path, EVIDENCE_FORMAT, MAX_EVIDENCE_BYTES)
    return confirm(parse(pb.Evidence, document.binary("evidence", VerificationError)), trust)


def confirm(evidence: pb.Evidence, trust: Trust) -> str:
    """Say what the evidence proves. Raises VerificationError if it proves nothing."""
    proven = _confirm(evidence, trust)
    if any(signed.key_id in trust.revoked_keys for signed in evidence.statements):
        return f"{proven}, or else a thief did: the key has since been revoked"
    return proven


def _confirm(evidence: pb.Evidence, trust: Trust) -> str:
    _require(len(evidence.statements) >= 2, "it needs two signed statements")
    if evidence.kind == pb.EVIDENCE_KIND_FORK:
        revision = disputed_revision(evidence.statements[0], evidence.statements[1], trust)
        _require(revision is not None, "its statements agree")
        return f"the authority signed two different histories at revision {revision}"
    if evidence.kind == pb.EVIDENCE_KIND_MISSING:
        return _confirm_missing(evidence, trust)
    if evidence.kind == pb.EVIDENCE_KIND_DROPPED:
        return _confirm_dropped(evidence, trust)
    _require(evidence.kind == pb.EVIDENCE_KIND_CONFLICT, "its kind is unknown")
    return _confirm_conflict(evidence, trust)


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise VerificationError(f"the evidence proves nothing: {otherwise}")


def _require_open(evidence: pb.Evidence, trust: Trust, edition: int) -> FederationSettings:
    settings = trust.open(evidence.charter, FederationSettings)
    _require(settings.edition == edition, "it has the settings of another edition")
    _require(settings.privacy == pb.PRIVACY_OPEN, "only an open federation publishes exact legs")
    return settings


def _confirm_missing(evidence: pb.Evidence, trust: Trust) -> str:
    issued, other = evidence.statements[:2]
    reservation = trust.open(issued, Reservation)
    revision = claims_of(other, trust)[-1].revision
    if revision < reservation.booked_revision:
        _require(other.type != "snapshot", "a snapshot does not say where the log ends")
        _require(other.signed_us > issued.signed_us + OVERDUE_US, "the head is not a minute later")
    else:
        entry = trust.open(other, pb.LogEntry)
        _require(revision == reservation.booked_revision, "the entry is not the reservation's")
        if lacks_commitment(entry, reservation):
            return (
                f"the authority signed reservation {reservation.id}, but at revision {revision} "
                "did not commit to its hidden legs"
            )
        settings = _require_open(evidence, trust, reservation.edition)
        if set(rows_of(entry.added)).issuperset(lane_rows_of(reservation.legs)):
            _require(settings.marks_holders or bool(entry.holders), "the entry holds the legs")
            is_theirs = marked_records(entry).issuperset(marked_legs(reservation))
            _require(not is_theirs, "the entry holds the legs")
            return (
                f"the authority signed reservation {reservation.id}, but at revision {revision} "
                "logged its legs as another booking's"
            )
    return (
        f"the authority signed reservation {reservation.id} for revision "
        f"{reservation.booked_revision} but left it out of the log"
    )


def _confirm_dropped(evidence: pb.Evidence, trust: Trust) -> str:
    issued, removal, *standings = evidence.statements
    reservation, entry = trust.open(issued, Reservation), trust.open(removal, pb.LogEntry)
    _require_open(evidence, trust, reservation.edition)
    _require(reservation.state in HOLDING_STATES, "the reservation holds no slot")
    stood_at = reservation.revision
    for signed in standings:
        standing = trust.open(signed, Standing)
        _require(standing.reservation_hash == hash_of(issued), "the standing is another's")
        stood_at = max(stood_at, standing.revision)
    _require(reservation.booked_revision < entry.revision, "the entry came before the booking")
    _require(entry.revision <= stood_at, "the booking may have been changed before the entry")
    _require(removes_any(entry, reservation), "the entry removes none of its legs")
    return (
        f"at revision {entry.revision} the authority took legs of reservation {reservation.id} out "
        f"of the log, yet signed that it still stood at revision {stood_at}"
    )


def removes_any(entry: pb.LogEntry, reservation: Reservation) -> bool:
    removed = legs_from(entry.removed) if entry.edition == reservation.edition else ()
    return not set(removed).isdisjoint(legs_from(reservation.legs))


def _confirm_conflict(evidence: pb.Evidence, trust: Trust) -> str:
    entry = trust.open(evidence.statements[1], pb.LogEntry)
    settings = _require_open(evidence, trust, entry.edition)
    records = legs_from(evidence.records)
    _require(len(records) == 2, "it needs two records")
    standing, booked = records
    added = Counter(legs_from(entry.added)) - Counter(legs_from(entry.removed))
    _require(booked in added, "the entry does not add the second record")
    since, edition, held = _records_in(evidence.statements[0], evidence.chunk, trust)
    _require(edition == entry.edition, "the records are of different editions")
    _require(standing in held and since <= entry.revision, "the first record was not there before")
    if since < entry.revision:
        _require_never_removed(standing, since, entry, evidence, trust)
    elif standing == booked:
        _require(legs_from(entry.added).count(booked) > 1, "the two records are one")
    network = trust.open(evidence.network, Network) if evidence.HasField("network") else None
    # A lane's own headway may be shorter than the rules', so the rules alone could frame.
    _require(bool(network) or evidence.charter.type == "charter", "it lacks the network")
    _require(not network or network.version == entry.network_version, "it has the wrong network")
    _require(Referee(settings.rules, network).in_conflict(*records), "the records keep the headway")
    return (
        f"at revision {entry.revision} the authority booked lane {booked.lane} for "
        f"{format_time(booked.entry_us)}, in conflict with a booking of lane {standing.lane} for "
        f"{format_time(standing.entry_us)}"
    )


def _records_in(signed: Signed, chunk: bytes, trust: Trust) -> tuple[int, int, list[Leg]]:
    """A revision, an edition, and records of that which stood once the revision was applied."""
    if signed.type != "snapshot":
        entry = trust.open(signed, pb.LogEntry)
        return entry.revision, entry.edition, legs_from(entry.added)
    snapshot = trust.open(signed, pb.Snapshot)
    _require(hashlib.sha256(chunk).digest() in snapshot.chunk_hashes, "the chunk is not signed")
    part = parse(pb.SnapshotChunk, chunk)
    return snapshot.head.revision, part.edition, legs_in_chunk(part)


def legs_in_chunk(chunk: pb.SnapshotChunk) -> list[Leg]:
    return [
        Leg(column.lane, *row)
        for column in chunk.columns
        for row in zip(column.entry_us, column.exit_us, column.speed_mps, strict=False)
    ]


def _require_never_removed(
    leg: Leg, since: int, entry: pb.LogEntry, evidence: pb.Evidence, trust: Trust
) -> None:
    opened = [trust.open(signed, pb.LogEntry) for signed in evidence.statements[2:]]
    removals = {removal.revision: removal for removal in opened}
    edition = entry.edition
    while True:
        is_removed = entry.edition == edition and leg in legs_from(entry.removed)
        _require(not is_removed, "the first record had been removed")
        previous = entry.previous_removal_revision
        if previous <= since:
            return
        _require(previous in removals, f"it lacks entry {previous}, which removed records")
        entry = removals.pop(previous)
