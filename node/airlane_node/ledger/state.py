"""The state that the log describes: settings, members, network, blocks and booked legs."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from airlane.v1 import log_pb2 as pb
from airlane.v1 import network_pb2
from airlane.v1.common_pb2 import Signed
from airlane_core.encoding.wire import FederationSettings, rows_of
from airlane_core.model.errors import UnavailableError, VerificationError
from airlane_core.model.legs import Connector
from airlane_core.trust.claims import Tip, tip_after, tip_before
from airlane_core.trust.roots import Trust
from airlane_node.airspace.network import Network
from airlane_node.disclosure.privacy import disclosure_of
from airlane_node.ledger.network_wire import block_from, network_from, with_owned_sites
from airlane_node.ledger.sealing import unsealed
from airlane_node.scheduling.plan import LegRow
from airlane_node.scheduling.schedule import Schedule

_Row = TypeVar("_Row", bound=LegRow)


class Ledger:
    def __init__(self, trust: Trust, *, exact: bool = False, sealing_key: str = "") -> None:
        """An `exact` ledger, the authority's, passes over records that only cover the true legs."""
        self.trust, self.sealing_key = trust, sealing_key
        self._exact = exact
        # A node's only: those that its USS may use, which its `network` then has too.
        self._owned_sites: Sequence[network_pb2.OwnedSite] = ()
        self.tip = Tip()
        self.signed_settings, self.signed_network = Signed(), Signed()
        self.use_settings(FederationSettings())
        self.members = pb.Members()
        self.revoked_serials: frozenset[str] = frozenset()
        self.blocks: dict[str, pb.Block] = {}
        # It leaves out those that move, which come and go too often to replan for each.
        self.blocks_lifted = 0
        # Legs that ended before this may be gone.
        self.forgotten_us = 0
        self._schedule: Schedule | None = None

    def require_log(self) -> Schedule:
        if self._schedule is None:
            raise UnavailableError("this node has not yet had the log from the authority or a peer")
        return self._schedule

    @property
    def schedule(self) -> Schedule:
        return self.require_log()

    @property
    def network(self) -> Network:
        return self.schedule.network

    @property
    def logs_every_leg(self) -> bool:
        """If not, the authority's schedule needs its bookings too."""
        return self.disclosure.publishes_legs and not self.network.chart

    def unlogged(self, legs: Sequence[_Row]) -> Sequence[_Row]:
        """Those of a booking's legs that the log does not hold as they are."""
        if self.disclosure.publishes_legs:
            return [leg for leg in legs if isinstance(leg[0], Connector)]
        return legs

    def member(self, name: str) -> pb.Member | None:
        return next((member for member in self.members.members if member.name == name), None)

    def apply(self, entry: pb.LogEntry, signed: Signed) -> None:
        """Take the next entry, whose signature the caller has checked."""
        self.begin(entry)
        if self.disclosure.publishes_legs or not self._exact:
            self.schedule.remove(rows_of(entry.removed))
            self.schedule.add(rows_of(entry.added))
        self.tip = tip_after(entry, signed)

    def begin(self, entry: pb.LogEntry) -> None:
        """The first half of `apply`: all but the records and the tip."""
        if tip_before(entry) != self.tip:
            raise VerificationError(f"entry {entry.revision} does not continue the log")
        self._take_settings(entry)
        for block_id in entry.blocks_removed:
            self.lift_block(block_id)
        self.impose_blocks(entry.blocks_added)

    def apply_chunk(self, chunk: pb.SnapshotChunk) -> None:
        self._take_settings(chunk)
        self.impose_blocks(chunk.blocks)
        if self.disclosure.publishes_legs or not self._exact:
            for it in chunk.columns:
                self.schedule.load(it.lane, it.entry_us[:], it.exit_us[:], it.speed_mps[:])

    def _take_settings(self, source: pb.LogEntry | pb.SnapshotChunk) -> None:
        if source.HasField("charter"):
            self.use_settings(self.trust.open(source.charter, FederationSettings))
            self.signed_settings.CopyFrom(source.charter)
        if source.HasField("network"):
            network = network_from(self.trust.open(source.network, network_pb2.Network))
            self.use_network(network, source.network)
        if source.HasField("members"):
            self.use_members(source.members)

    def use_settings(self, settings: FederationSettings) -> None:
        self.settings, self.disclosure = settings, disclosure_of(settings)

    def use_network(self, network: Network, signed: Signed) -> None:
        self.signed_network = Signed()
        self.signed_network.CopyFrom(signed)  # a copy, or it would keep its whole entry alive
        if self._schedule is None:
            blur_us = 0 if self._exact else self.disclosure.blur_us
            self._schedule = Schedule(network, blur_us=blur_us, lanes_only=not self._exact)
        self._schedule.use_network(with_owned_sites(network, self._owned_sites))

    def use_owned_sites(self, sites: Sequence[network_pb2.OwnedSite]) -> None:
        self._owned_sites = sites
        if self._schedule is not None:
            self._schedule.use_network(with_owned_sites(self.network, sites))

    def use_members(self, members: pb.Members) -> None:
        self.trust.heed(members)
        self.members = pb.Members.FromString(members.SerializeToString())
        self.revoked_serials = frozenset(members.revoked_serials)

    def impose_blocks(self, blocks: Iterable[pb.Block]) -> None:
        for block in blocks:
            if block.sealed and self._exact:
                block = unsealed(block, self.sealing_key)
            self.blocks[block.id] = pb.Block.FromString(block.SerializeToString())
            self.schedule.add_block(block_from(block, self.network))

    def lift_block(self, block_id: str) -> None:
        block = self.blocks.pop(block_id, None)
        self.blocks_lifted += bool(block and not (block.movements or block.sealed))
        self.schedule.remove_block(block_id)

    def current_blocks(self, now_us: int) -> list[pb.Block]:
        return [block for block in self.blocks.values() if block.period.end_us >= now_us]

    def forget_before(self, time_us: int) -> None:
        self.forgotten_us = max(self.forgotten_us, time_us)
        self.schedule.forget_before(time_us)
        self.blocks = {name: self.blocks[name] for name in self.schedule.blocks}
