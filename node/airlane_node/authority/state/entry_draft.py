"""The log entry that is being gathered. Each change takes effect in the ledger at once."""

import secrets
from collections.abc import Sequence

from airlane.v1 import log_pb2
from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import Estate
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import FederationSettings, legs_from, parse, records_from
from airlane_core.model.legs import Connector, Leg
from airlane_core.trust.claims import tip_after
from airlane_core.trust.holders import RANDOM_SALT_BYTES, commitment_to, holder_marks, lanes_digest
from airlane_node.airspace.network import Network
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.network_wire import network_message
from airlane_node.ledger.sealing import sealed
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.state import Ledger
from airlane_node.legacy.nodes import tag_of
from airlane_node.scheduling.plan import LegRow


def _change_of(removed: Sequence[LegRow], added: Sequence[LegRow]) -> log_pb2.LogEntry:
    """Sorted by lane, so that nothing in their order follows a route."""
    return log_pb2.LogEntry(
        removed=records_from(sorted(removed)) if removed else None,
        added=records_from(sorted(added)) if added else None,
    )


class EntryDraft:
    def __init__(self, ledger: Ledger, log: LogStore, signer: Signer, now_us: int) -> None:
        self.ledger, self.log, self.now_us, self._signer = ledger, log, now_us, signer
        self._start()

    def _start(self) -> None:
        self._entry = log_pb2.LogEntry()
        self._removed: list[LegRow] = []
        self._added: list[LegRow] = []
        # The legs that the log does not hold as they are.
        self._unlogged_removed: list[LegRow] = []
        self._unlogged_added: list[LegRow] = []
        self._holders: list[bytes] = []
        self._stand_ins_removed: list[Leg] = []
        self._stand_ins_added: list[Leg] = []
        # Whether there is anything to seal.
        self.is_needed = False

    @property
    def revision(self) -> int:
        return self.ledger.tip.revision + 1

    @property
    def key_id(self) -> str:
        return self._signer.key_id

    def sign(self, statement: Reservation | log_pb2.Snapshot | Estate) -> Signed:
        is_reservation = isinstance(statement, Reservation)
        tag = tag_of(self.ledger.network, "reservation") if is_reservation else ""
        return self._signer.sign(statement, self.now_us, tag)

    def found(self, settings: FederationSettings, network: Network) -> None:
        self._entry.charter.CopyFrom(
            self._signer.sign(settings, self.now_us, tag_of(network, "charter"))
        )
        self.ledger.use_settings(settings)
        self.set_network(network)

    def exchange(self, stated: Reservation, old: Sequence[LegRow], new: Sequence[LegRow]) -> None:
        """Swap a booking's legs in the schedule."""
        old, new = map(self.ledger.schedule.records_for, (old, new))
        self.ledger.schedule.remove(old)
        self.ledger.schedule.add(new)
        self.is_needed |= bool(old or new)
        if not self.ledger.logs_every_leg:
            self._unlogged_removed += self.ledger.unlogged(old)
            self._unlogged_added += self.ledger.unlogged(new)
            old, new = (
                [it for it in legs if not isinstance(it[0], Connector)] for legs in (old, new)
            )
        if self.ledger.disclosure.publishes_legs:
            self._removed += old
            self._added += new
            self._holders += holder_marks(stated, len(new))

    def commit_to(self, stated: Reservation) -> None:
        """For a reservation that has been given new legs, before it is signed."""
        hides_lanes = not self.ledger.disclosure.publishes_legs
        if hides_lanes or stated.legs.connector_ends_m:
            stated.salt = secrets.token_bytes(RANDOM_SALT_BYTES)
            stated.salt += lanes_digest(stated) if hides_lanes else b""
            self._entry.commitments.append(commitment_to(stated))

    def exchange_stand_ins(self, published: bytes, legs: Sequence[LegRow]) -> bytes:
        """Swap the records that the log has in place of a booking's legs, and return the new."""
        records = self.ledger.disclosure.stand_ins(self.ledger.network, legs)
        if published:
            self._stand_ins_removed += legs_from(parse(log_pb2.LogEntry, published).added)
        self._stand_ins_added += records
        return _change_of([], records).SerializeToString() if records else b""

    def publish(self, removed: Sequence[LegRow], added: Sequence[LegRow]) -> None:
        self._entry.MergeFrom(_change_of(removed, added))
        self.is_needed = True

    def impose(self, block: log_pb2.Block) -> None:
        self.ledger.impose_blocks([block])
        self._entry.blocks_added.append(sealed(block, self.ledger.sealing_key))
        self.is_needed = True

    def lift(self, block_id: str) -> None:
        if block_id in self.ledger.blocks:
            self.ledger.lift_block(block_id)
            self._entry.blocks_removed.append(block_id)
            self.is_needed = True

    def set_members(self, members: log_pb2.Members) -> None:
        self.ledger.use_members(members)
        self._entry.members.CopyFrom(members)
        self.is_needed = True

    def set_network(self, network: Network) -> None:
        signed = self._signer.sign(
            network_message(network), self.now_us, tag_of(network, "network")
        )
        self.ledger.use_network(network, signed)
        self._entry.network.CopyFrom(signed)
        self.is_needed = True

    def seal(self) -> None:
        """Sign and store what has been gathered, and start the next entry."""
        if not self.is_needed:
            return
        entry, tip, exact = self._entry, self.ledger.tip, None
        if self.ledger.disclosure.publishes_legs:
            order = sorted(range(len(self._added)), key=self._added.__getitem__)
            self.publish(self._removed, list(map(self._added.__getitem__, order)))
            entry.holders = b"".join(map(self._holders.__getitem__, order))
        if not self.ledger.logs_every_leg:
            removed, added = map(records_from, (self._unlogged_removed, self._unlogged_added))
            exact = log_pb2.LogEntry(removed=removed, added=added).SerializeToString()
        entry.commitments.sort()
        if any(stand_ins := (self._stand_ins_removed, self._stand_ins_added)):
            if self.ledger.disclosure.held_back_us:
                row = self.revision, _change_of(*stand_ins).SerializeToString()
                self.log.database.rows("INSERT INTO unpublished VALUES (?, ?)", row)
            else:
                self.publish(*stand_ins)
        entry.revision = self.revision
        entry.previous_hash, entry.previous_removal_revision = tip.hash, tip.removal_revision
        entry.network_version = self.ledger.network.version
        signed = self._signer.sign(entry, self.now_us)
        self.log.append(entry.revision, signed, exact)
        self.ledger.tip = tip_after(entry, signed)
        self._start()
