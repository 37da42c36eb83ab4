"""An audit of a whole log that takes nothing on trust from the node that serves it."""

from bisect import bisect_left, insort
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from airlane.v1 import log_pb2 as pb
from airlane.v1.admin_pb2 import AdminServiceReadLogResponse
from airlane.v1.common_pb2 import Signed
from airlane.v1.flight_service_pb2 import ReadLogResponse
from airlane.v1.network_pb2 import Network
from airlane_core.encoding.wire import FederationSettings, legs_from
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import Leg
from airlane_core.model.times import format_time
from airlane_core.trust import claims
from airlane_core.trust.conflicts import Referee
from airlane_core.trust.evidence import legs_in_chunk
from airlane_core.trust.roots import Trust

MAX_FAULTS = 100


@dataclass(frozen=True, slots=True)
class AuditReport:
    faults: tuple[str, ...]
    revision: int
    # Entries up to this were compacted; the snapshot's records were checked in their place.
    snapshot_revision: int
    entries: int
    # Records checked for conflicts. Only an open federation publishes any that can be.
    records: int
    # When the authority last vouched that the log ends here.
    signed_us: int


class _Edition:
    def __init__(self) -> None:
        self.settings, self.network = FederationSettings(), Network()
        self.referee = Referee(self.settings.rules)
        self.lanes: dict[str, list[Leg]] = defaultdict(list)
        self.longest_us: Counter[str] = Counter()

    def legs_in(self, lane: str, start_us: int, end_us: int) -> list[Leg]:
        legs = self.lanes[lane]
        first = bisect_left(legs, (lane, start_us - self.longest_us[lane]))
        return legs[first : bisect_left(legs, (lane, end_us + 1))]


class Audit:
    def __init__(self, trust: Trust) -> None:
        self._trust = trust
        self._tip = claims.Tip()
        self._editions: dict[int, _Edition] = defaultdict(_Edition)
        self._snapshot = pb.Snapshot()
        self._faults: list[str] = []
        self._head: Signed | None = None
        self._chunks = self._entries = self._records = 0
        self._broken = False

    def read(self, response: ReadLogResponse | AdminServiceReadLogResponse) -> None:
        if self._broken:
            return
        try:
            if response.part.HasField("snapshot"):
                self._snapshot = self._trust.open(response.part.snapshot, pb.Snapshot)
                self._tip = claims.tip_of(self._snapshot.head)
            elif response.part.HasField("chunk"):
                chunk = claims.open_chunk(self._snapshot, self._chunks, response.part.chunk)
                self._chunks += 1
                self._add(self._read_settings(chunk), legs_in_chunk(chunk))
            for signed in response.page.entries:
                self._read_entry(signed)
            if response.page.HasField("head"):
                self._head = response.page.head
        except VerificationError as error:
            self._broken = True
            self._faults.append(f"after revision {self._tip.revision}, {error}")

    def report(self) -> AuditReport:
        faults = self._faults + ([] if self._broken else self._faults_at_end())
        return AuditReport(
            faults=tuple(faults),
            revision=self._tip.revision,
            snapshot_revision=self._snapshot.head.revision,
            entries=self._entries,
            records=self._records,
            signed_us=self._head.signed_us if self._head else 0,
        )

    def _faults_at_end(self) -> list[str]:
        if self._chunks != len(self._snapshot.chunk_hashes):
            return ["the snapshot is incomplete"]
        try:
            if self._head and self._tip in claims.claims_of(self._head, self._trust)[-1:]:
                return []
        except VerificationError as error:
            return [str(error)]
        return [f"no signed head says that the log ends at revision {self._tip.revision}"]

    def _read_entry(self, signed: Signed) -> None:
        entry = self._trust.open(signed, pb.LogEntry)
        if claims.tip_before(entry) != self._tip:
            raise VerificationError(f"entry {entry.revision} does not continue the chain")
        self._tip = claims.tip_after(entry, signed)
        self._entries += 1
        edition = self._read_settings(entry)
        self._note_entry(entry)
        removed, added = Counter(legs_from(entry.removed)), Counter(legs_from(entry.added))
        for leg in (removed - added).elements():
            legs = edition.lanes[leg.lane]
            if legs[(index := bisect_left(legs, leg)) : index + 1] == [leg]:
                del legs[index]
        self._add(edition, (added - removed).elements())

    def _read_settings(self, source: pb.LogEntry | pb.SnapshotChunk) -> _Edition:
        edition = self._editions[source.edition]
        if source.HasField("charter"):
            edition.settings = self._trust.open(source.charter, FederationSettings)
        if source.HasField("network"):
            edition.network = self._trust.open(source.network, Network)
            edition.referee = Referee(edition.settings.rules, edition.network)
            self._note_network(source.edition, edition.network)
        return edition

    def _note_entry(self, entry: pb.LogEntry) -> None:
        """For an audit that checks more than the log."""

    def _note_network(self, edition: int, network: Network) -> None:
        """Likewise."""

    def _add(self, edition: _Edition, legs: Iterable[Leg]) -> None:
        if edition.settings.privacy != pb.PRIVACY_OPEN:
            return
        for leg in legs:
            other = edition.referee.opponent(leg, edition.legs_in)
            if other and len(self._faults) < MAX_FAULTS:
                self._faults.append(
                    f"at revision {self._tip.revision}, lane {leg.lane} at "
                    f"{format_time(leg.entry_us)} conflicts with lane {other.lane} at "
                    f"{format_time(other.entry_us)}"
                )
            insort(edition.lanes[leg.lane], leg)
            longest_us = edition.longest_us
            longest_us[leg.lane] = max(longest_us[leg.lane], leg.exit_us - leg.entry_us)
            self._records += 1
