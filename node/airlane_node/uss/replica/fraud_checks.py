"""Catching the authority out, in a form that anyone can confirm offline."""

from collections import Counter
from contextlib import suppress

from airlane.v1 import log_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import Network
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import lane_rows_of, legs_from, parse, records_from, rows_of
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import Leg
from airlane_core.trust import evidence as proofs
from airlane_core.trust.conflicts import Referee
from airlane_core.trust.holders import MarkedRow, lacks_commitment, marked_legs, marked_records
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.plan import LegRow
from airlane_node.uss.replica.alarms import Alarms

# An entry as signed and as read, whether its records must have their holders' marks, and those.
_Added = tuple[Signed, pb.LogEntry, bool, set[MarkedRow] | set[LegRow]]


class FraudChecks:
    def __init__(self, log: LogStore, alarms: Alarms) -> None:
        self._log, self._alarms = log, alarms
        self._referees: dict[int, tuple[Signed, Referee, dict[str, int]]] = {}
        # Reservations whose entries have not arrived, by the revision that should hold them.
        self._awaited: dict[int, list[Signed]] = {}
        self._last_added: tuple[int, _Added] | None = None

    def accuse(self, ledger: Ledger, evidence: pb.Evidence, happened_us: int | None = None) -> None:
        """The alarm's words come from confirming the evidence, so a false one is never raised."""
        evidence.charter.CopyFrom(ledger.signed_settings)
        try:
            message = proofs.confirm(evidence, ledger.trust)
        except VerificationError as error:
            self._alarms.sound(f"the authority's log looks wrong, but {error}")
        else:
            subject = "fork" if evidence.kind == pb.EVIDENCE_KIND_FORK else ""
            self._alarms.sound(message, evidence, subject, happened_us)

    def apply(self, ledger: Ledger, entry: pb.LogEntry) -> tuple[Leg, Leg] | None:
        """Put an entry's records in the schedule, and return the first conflict that they make."""
        schedule, conflict, added = ledger.schedule, None, rows_of(entry.added)
        removed = list(rows_of(entry.removed))
        if not ledger.disclosure.publishes_legs:
            schedule.remove(removed)
            schedule.add(added)
            return None
        if removed:  # a leg that a diversion keeps is in both
            old, new = Counter(removed), Counter(added)
            schedule.remove((old - new).elements())
            added = (new - old).elements()
        referee, headways_us = self._referee_for(ledger)
        # Nearly every leg is plainly clear. The referee judges the rest.
        while row := schedule.add_while_far(added, headways_us):
            if conflict is None and (other := referee.opponent(leg := Leg(*row), schedule.legs_in)):
                conflict = other, leg
            schedule.add((row,))
        return conflict

    def _referee_for(self, ledger: Ledger) -> tuple[Referee, dict[str, int]]:
        known = self._referees.get(ledger.edition)
        if known is None or known[0] is not ledger.signed_network:
            referee = Referee(ledger.settings.rules, parse(Network, ledger.signed_network.payload))
            known = ledger.signed_network, referee, referee.plain_headways_us()
            kept = {it.edition for it in ledger.editions}
            self._referees = {number: it for number, it in self._referees.items() if number in kept}
            self._referees[ledger.edition] = known
        return known[1:]

    def report_conflict(self, ledger: Ledger, signed: Signed, standing: Leg, booked: Leg) -> None:
        by_the_rules_alone = (
            standing.lane == booked.lane and ledger.signed_settings.type == "charter"
        )
        evidence = pb.Evidence(
            kind=pb.EVIDENCE_KIND_CONFLICT,
            records=records_from([standing, booked]),
            network=None if by_the_rules_alone else ledger.signed_network,
        )
        entry = parse(pb.LogEntry, signed.payload)
        source, removals = self._origin_of(standing, entry, booked == standing, evidence)
        evidence.statements.extend([source or signed, signed, *removals])
        self.accuse(ledger, evidence)

    def _origin_of(
        self, leg: Leg, entry: pb.LogEntry, is_twin: bool, evidence: pb.Evidence
    ) -> tuple[Signed | None, list[Signed]]:
        """The statement that put a leg in the log, and the removals between it and `entry`."""
        removals: list[Signed] = []
        if legs_from(entry.added).count(leg) > is_twin:
            return None, removals
        revision = entry.revision - 1
        while signed := self._log.entry(revision):
            earlier = parse(pb.LogEntry, signed.payload)
            may_hold = earlier.edition == entry.edition and leg.entry_us in earlier.added.entry_us
            if may_hold and leg in legs_from(earlier.added):
                return signed, removals
            if earlier.removed.lane:
                removals.append(signed)
            revision -= 1
        if signed := self._log.snapshot():
            for chunk in self._log.chunks(parse(pb.Snapshot, signed.payload)):
                part = parse(pb.SnapshotChunk, chunk)
                if part.edition == entry.edition and leg in proofs.legs_in_chunk(part):
                    evidence.chunk = chunk
        return signed, removals

    def expect(self, ledger: Ledger, signed: Signed, stated: Reservation) -> None:
        """Check, now or when its entry comes, that a reservation is in the log."""
        if stated.state not in HOLDING_STATES:  # its entry may be lost, and is not made again
            return
        ledger = ledger.of(stated.edition)
        if stated.booked_revision > ledger.tip.revision:
            self._awaited.setdefault(stated.booked_revision, []).append(signed)
        elif (ledger.disclosure.publishes_legs or stated.salt) and (
            found := self._added_at(ledger, stated.booked_revision)
        ):
            issued, entry, is_marked, added = found
            is_left_out = ledger.disclosure.publishes_legs and not added.issuperset(
                marked_legs(stated) if is_marked else lane_rows_of(stated.legs)
            )
            if is_left_out or lacks_commitment(entry, stated):
                self._report_missing(ledger, signed, issued)

    def _added_at(self, ledger: Ledger, revision: int) -> _Added | None:
        if self._last_added is None or self._last_added[0] != revision:
            if (signed := self._log.entry(revision)) is None:
                return None
            entry = parse(pb.LogEntry, signed.payload)
            is_marked = ledger.of(entry.edition).settings.marks_holders or bool(entry.holders)
            added = marked_records(entry) if is_marked else set(rows_of(entry.added))
            self._last_added = revision, (signed, entry, is_marked, added)
        return self._last_added[1]

    def report_dropped(self, ledger: Ledger, signed: Signed, standings: list[Signed]) -> bool:
        """Whether it can be proven that a reservation's legs were removed while it stood."""
        stated, revision = parse(Reservation, signed.payload), ledger.tip.removal_revision
        while revision > stated.booked_revision and (removal := self._log.entry(revision)):
            entry = parse(pb.LogEntry, removal.payload)
            if proofs.removes_any(entry, stated):
                evidence = pb.Evidence(
                    kind=pb.EVIDENCE_KIND_DROPPED,
                    statements=[signed, removal, *standings],
                    charter=ledger.of(stated.edition).signed_settings,
                )
                with suppress(VerificationError):
                    message = proofs.confirm(evidence, ledger.trust)
                    subject = f"dropped {stated.id} {stated.booked_revision}"
                    self._alarms.sound(message, evidence, subject, removal.signed_us)
                    return True
            revision = entry.previous_removal_revision
        return False

    def forget_awaited(self) -> None:
        """A restored authority issues anew the reservations whose entries were lost."""
        self._awaited.clear()

    def check_awaited(self, ledger: Ledger, head: Signed | None = None) -> None:
        """`head`, if given, is a statement that the log ends where the ledger does."""
        for revision, waiting in list(self._awaited.items()):
            if revision <= ledger.tip.revision:
                for signed in self._awaited.pop(revision):
                    self.expect(ledger, signed, parse(Reservation, signed.payload))
            elif head and head.signed_us > waiting[0].signed_us + proofs.OVERDUE_US:
                self._report_missing(ledger, self._awaited.pop(revision)[0], head)

    def _report_missing(self, ledger: Ledger, reservation: Signed, other: Signed) -> None:
        evidence = pb.Evidence(kind=pb.EVIDENCE_KIND_MISSING, statements=[reservation, other])
        self.accuse(ledger, evidence)
