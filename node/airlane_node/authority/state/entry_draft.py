"""The log entry that is being gathered. Each change takes effect in the ledger at once.

An entry's records are all of one edition, so a change in another seals it and starts the next.
"""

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
from airlane_core.trust.roots import EDITION_SETTINGS_TAG
from airlane_node.airspace.network import Network
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.network_wire import network_message
from airlane_node.ledger.sealing import sealed
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.state import Ledger
from airlane_node.legacy.nodes import tag_of
from airlane_node.scheduling.plan import LegRow


def _change_of(
    edition: int, removed: Sequence[LegRow], added: Sequence[LegRow]
) -> log_pb2.LogEntry:
    """Sorted by lane, so that nothing in their order follows a route."""
    return log_pb2.LogEntry(
        edition=edition,
        removed=records_from(sorted(removed)) if removed else None,
        added=records_from(sorted(added)) if added else None,
    )


class EntryDraft:
    def __init__(self, ledger: Ledger, log: LogStore, signer: Signer, now_us: int) -> None:
        self.ledger, self.log, self.now_us, self._signer = ledger, log, now_us, signer
        self._start()

    def _start(self) -> None:
        self._entry = log_pb2.LogEntry(edition=self.ledger.in_force)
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

    def _turn_to(self, edition: int) -> Ledger:
        ledger = self.ledger.of(edition)
        if ledger.edition != self._entry.edition:
            self.is_needed |= bool(self._stand_ins_removed or self._stand_ins_added)
            self.seal()
            self._entry.edition = ledger.edition
        return ledger

    def sign(self, statement: Reservation | log_pb2.Snapshot | Estate) -> Signed:
        tag = ""
        if isinstance(statement, Reservation):
            tag = tag_of(self.ledger.of(statement.edition).network, "reservation")
        return self._signer.sign(statement, self.now_us, tag)

    def announce(self, settings: FederationSettings, network: Network) -> None:
        """A new edition, or the founding one."""
        self.seal()
        self._entry.edition = settings.edition
        self._sign_settings(settings, network)
        self.set_network(network, settings.edition)

    def set_state(self, edition: int, state: log_pb2.EditionState.ValueType) -> None:
        ledger = self._turn_to(edition)
        settings = FederationSettings.FromString(ledger.settings.SerializeToString())
        settings.state = state
        self._sign_settings(settings, ledger.network)

    def _sign_settings(self, settings: FederationSettings, network: Network) -> None:
        tag = EDITION_SETTINGS_TAG if settings.edition else tag_of(network, "charter")
        self._entry.charter.CopyFrom(self._signer.sign(settings, self.now_us, tag))
        self.ledger.use_settings(settings, self._entry.charter)
        self.is_needed = True

    def retire(self, edition: int) -> None:
        self._turn_to(self.ledger.in_force)
        self.ledger.retire(edition)
        self._entry.editions_retired.append(edition)
        self.is_needed = True

    def exchange(self, stated: Reservation, old: Sequence[LegRow], new: Sequence[LegRow]) -> None:
        """Swap a booking's legs in the schedule of its edition."""
        ledger = self._turn_to(stated.edition)
        old, new = map(ledger.schedule.records_for, (old, new))
        ledger.schedule.remove(old)
        ledger.schedule.add(new)
        self.is_needed |= bool(old or new)
        if not ledger.logs_every_leg:
            self._unlogged_removed += ledger.unlogged(old)
            self._unlogged_added += ledger.unlogged(new)
            old, new = (
                [it for it in legs if not isinstance(it[0], Connector)] for legs in (old, new)
            )
        if ledger.disclosure.publishes_legs:
            self._removed += old
            self._added += new
            self._holders += holder_marks(stated, len(new))

    def commit_to(self, stated: Reservation) -> None:
        """For a reservation that has been given new legs, before it is signed."""
        hides_lanes = not self._turn_to(stated.edition).disclosure.publishes_legs
        if hides_lanes or stated.legs.connector_ends_m:
            stated.salt = secrets.token_bytes(RANDOM_SALT_BYTES)
            stated.salt += lanes_digest(stated) if hides_lanes else b""
            self._entry.commitments.append(commitment_to(stated))

    def exchange_stand_ins(self, published: bytes, edition: int, legs: Sequence[LegRow]) -> bytes:
        """Swap the records that the log has in place of a booking's legs, and return the new."""
        if published:
            self._turn_to((earlier := parse(log_pb2.LogEntry, published)).edition)
            self._stand_ins_removed += legs_from(earlier.added)
        ledger = self._turn_to(edition)
        records = ledger.disclosure.stand_ins(ledger.network, legs)
        self._stand_ins_added += records
        return _change_of(ledger.edition, [], records).SerializeToString() if records else b""

    def publish(self, edition: int, removed: Sequence[LegRow], added: Sequence[LegRow]) -> None:
        edition = self._turn_to(edition).edition
        self._entry.MergeFrom(_change_of(edition, removed, added))
        self.is_needed = True

    def impose(self, block: log_pb2.Block) -> None:
        self._turn_to(block.edition)
        self.ledger.impose_blocks([block])
        self._entry.blocks_added.append(sealed(block, self.ledger.sealing_key))
        self.is_needed = True

    def lift(self, block_id: str) -> None:
        if block_id in self.ledger.blocks:
            # In one entry with its flight's ending, or a rollback could lose this unnoticed.
            self._turn_to(self.ledger.blocks[block_id].edition)
            self.ledger.lift_block(block_id)
            self._entry.blocks_removed.append(block_id)
            self.is_needed = True

    def set_members(self, members: log_pb2.Members) -> None:
        self.ledger.use_members(members)
        self._entry.members.CopyFrom(members)
        self.is_needed = True

    def set_network(self, network: Network, edition: int) -> None:
        signed = self._signer.sign(
            network_message(network), self.now_us, tag_of(network, "network")
        )
        self._turn_to(edition).use_network(network, signed)
        self._entry.network.CopyFrom(signed)
        self.is_needed = True

    def seal(self) -> None:
        """Sign and store what has been gathered, and start the next entry."""
        if not self.is_needed:
            return
        entry, tip, exact = self._entry, self.ledger.tip, None
        ledger = self.ledger.of(entry.edition)
        entry.edition = edition = ledger.edition
        if ledger.disclosure.publishes_legs:
            order = sorted(range(len(self._added)), key=self._added.__getitem__)
            self.publish(edition, self._removed, list(map(self._added.__getitem__, order)))
            entry.holders = b"".join(map(self._holders.__getitem__, order))
        if not ledger.logs_every_leg:
            removed, added = map(records_from, (self._unlogged_removed, self._unlogged_added))
            exact = log_pb2.LogEntry(removed=removed, added=added).SerializeToString()
        entry.commitments.sort()
        if any(stand_ins := (self._stand_ins_removed, self._stand_ins_added)):
            if ledger.disclosure.held_back_us:
                row = self.revision, _change_of(edition, *stand_ins).SerializeToString()
                self.log.database.rows("INSERT INTO unpublished VALUES (?, ?)", row)
            else:
                self.publish(edition, *stand_ins)
        entry.revision = self.revision
        entry.previous_hash, entry.previous_removal_revision = tip.hash, tip.removal_revision
        entry.network_version = ledger.network.version
        signed = self._signer.sign(entry, self.now_us)
        self.log.append(entry.revision, signed, exact)
        self.ledger.tip = tip_after(entry, signed)
        self._start()
