"""The state that the log describes: editions, members, blocks and booked legs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from airlane.v1 import log_pb2 as pb
from airlane.v1 import network_pb2
from airlane.v1.common_pb2 import Signed
from airlane_core.encoding.wire import FederationSettings, rows_of
from airlane_core.model.errors import NotFoundError, UnavailableError, VerificationError
from airlane_core.model.legs import US_PER_S, Connector, Window
from airlane_core.trust.claims import Tip, tip_after, tip_before
from airlane_core.trust.roots import Trust
from airlane_node.airspace.network import Network
from airlane_node.disclosure.privacy import Disclosure, disclosure_of
from airlane_node.ledger.network_wire import block_from, network_from, with_owned_sites
from airlane_node.ledger.sealing import unsealed
from airlane_node.scheduling.blocks import Block
from airlane_node.scheduling.plan import LegRow
from airlane_node.scheduling.schedule import ALL_TIME_US, Schedule

_Row = TypeVar("_Row", bound=LegRow)
# This near to an edition that has a budget of probes, one that has none could find its flights.
_PROBING_REACH_US = 2 * 3_600 * US_PER_S


@dataclass(slots=True)
class _Edition:
    settings: FederationSettings
    disclosure: Disclosure
    signed_settings: Signed = field(default_factory=Signed)
    signed_network: Signed = field(default_factory=Signed)
    schedule: Schedule | None = None


def _copy_of(signed: Signed) -> Signed:
    """Or it would keep its whole entry alive."""
    return Signed.FromString(signed.SerializeToString())


class Ledger:
    """Its settings, network and schedule are those of the edition in force.

    `of` and `at` give the same ledger as seen from another edition.
    """

    # The edition is kept out of `__dict__`, which is what all the views share.
    __slots__ = ("__dict__", "_seen_from")

    def __init__(self, trust: Trust, *, exact: bool = False, sealing_key: str = "") -> None:
        """An `exact` ledger, the authority's, passes over records that only cover the true legs."""
        self.trust, self.sealing_key = trust, sealing_key
        self._exact = exact
        # A node's only: those that its USS may use, which its `network` then has too.
        self._owned_sites: Sequence[network_pb2.OwnedSite] = ()
        self.tip = Tip()
        self._seen_from: int | None = None
        self._editions: dict[int, _Edition] = {}
        self.in_force = 0
        self.use_settings(FederationSettings(), Signed())
        self.members = pb.Members()
        self.revoked_serials: frozenset[str] = frozenset()
        self.blocks: dict[str, pb.Block] = {}
        # It leaves out those that move, which come and go too often to replan for each.
        self.blocks_lifted = 0
        # Legs that ended before this may be gone.
        self.forgotten_us = 0

    def of(self, edition: int | None) -> "Ledger":
        """The edition in force stands in for None, and for one that has been retired."""
        view = object.__new__(Ledger)
        view.__dict__, view._seen_from = self.__dict__, edition
        return view

    def named(self, edition: int | None) -> "Ledger":
        if edition is not None and edition not in self._editions:
            kept = ", ".join(map(str, self._editions))
            raise NotFoundError(f"there is no edition {edition}; those in use are {kept}")
        return self.of(edition)

    def at(self, launch_us: int) -> "Ledger":
        """Of the edition that a flight with this launch time belongs to."""
        standing = [it for it in self.editions if not it.is_withdrawn]
        return next(
            (it for it in standing[::-1] if it.settings.starts_us <= launch_us), standing[0]
        )

    @property
    def editions(self) -> list["Ledger"]:
        """Those that are in force, coming or still in use, oldest first."""
        return list(map(self.of, self._editions))

    @property
    def coming(self) -> "Ledger | None":
        last = self.editions[-1]
        return last if last.settings.state == pb.EDITION_STATE_COMING else None

    @property
    def edition(self) -> int:
        number = self._seen_from
        return number if number is not None and number in self._editions else self.in_force

    @property
    def is_withdrawn(self) -> bool:
        return self.settings.state == pb.EDITION_STATE_WITHDRAWN

    @property
    def period(self) -> Window:
        """The launch times that belong to this edition."""
        later = (it for it in self.editions if it.edition > self.edition and not it.is_withdrawn)
        until_us = next((it.settings.starts_us - 1 for it in later), ALL_TIME_US[1])
        return Window(self.settings.starts_us, until_us)

    @property
    def settings(self) -> FederationSettings:
        return self._editions[self.edition].settings

    @property
    def disclosure(self) -> Disclosure:
        return self._editions[self.edition].disclosure

    @property
    def signed_settings(self) -> Signed:
        return self._editions[self.edition].signed_settings

    @property
    def signed_network(self) -> Signed:
        return self._editions[self.edition].signed_network

    @property
    def has_flights_off_lanes(self) -> bool:
        """Those of a city network, or of another edition. They can be anywhere."""
        return bool(self.network.chart) or len(self._editions) > 1

    def shows_more_than(self, other: "Ledger") -> bool:
        return self.settings.privacy < other.settings.privacy

    def probing_terms(self, start_us: int, end_us: int) -> FederationSettings:
        """The settings that say what a question about this period costs."""
        if len(self._editions) > 1 and not self.settings.HasField("probing"):
            for other in self.editions:
                first_us, last_us = other.period
                is_near = first_us - _PROBING_REACH_US <= end_us
                is_near &= start_us <= last_us + _PROBING_REACH_US
                if is_near and other.settings.HasField("probing") and not other.is_withdrawn:
                    return other.settings
        return self.settings

    def require_log(self) -> Schedule:
        if (schedule := self._editions[self.edition].schedule) is None:
            raise UnavailableError("this node has not yet had the log from the authority or a peer")
        return schedule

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

    def count_legs(self) -> int:
        return sum(len(it.schedule) for it in self.editions)

    def member(self, name: str) -> pb.Member | None:
        return next((member for member in self.members.members if member.name == name), None)

    def apply(self, entry: pb.LogEntry, signed: Signed) -> None:
        """Take the next entry, whose signature the caller has checked."""
        own = self.begin(entry)
        if own.disclosure.publishes_legs or not self._exact:
            own.schedule.remove(rows_of(entry.removed))
            own.schedule.add(rows_of(entry.added))
        self.tip = tip_after(entry, signed)

    def begin(self, entry: pb.LogEntry) -> "Ledger":
        """The first half of `apply`: all but the records and the tip. Returns their edition."""
        if tip_before(entry) != self.tip:
            raise VerificationError(f"entry {entry.revision} does not continue the log")
        own = self._take_settings(entry)
        for block_id in entry.blocks_removed:
            self.lift_block(block_id)
        self.impose_blocks(entry.blocks_added)
        for edition in entry.editions_retired:
            self.retire(edition)
        return own

    def apply_chunk(self, chunk: pb.SnapshotChunk) -> None:
        own = self._take_settings(chunk)
        self.impose_blocks(chunk.blocks)
        if own.disclosure.publishes_legs or not self._exact:
            for it in chunk.columns:
                own.schedule.load(it.lane, it.entry_us[:], it.exit_us[:], it.speed_mps[:])

    def _take_settings(self, source: pb.LogEntry | pb.SnapshotChunk) -> "Ledger":
        if source.HasField("charter"):
            self.use_settings(self.trust.open(source.charter, FederationSettings), source.charter)
        if (own := self.of(source.edition)).edition != source.edition:
            raise VerificationError(f"the log has not announced edition {source.edition}")
        if source.HasField("network"):
            network = network_from(self.trust.open(source.network, network_pb2.Network))
            own.use_network(network, source.network)
        if source.HasField("members"):
            self.use_members(source.members)
        return own

    def use_settings(self, settings: FederationSettings, signed: Signed) -> None:
        """For a new edition, follow it with `use_network`."""
        editions = {number: it for number, it in self._editions.items() if it.schedule is not None}
        edition = editions.setdefault(settings.edition, _Edition(settings, disclosure_of(settings)))
        edition.settings, edition.disclosure = settings, disclosure_of(settings)
        edition.signed_settings = _copy_of(signed)
        self._editions = dict(sorted(editions.items()))
        begun = (number for number, it in editions.items() if not it.settings.state)
        self.in_force = max(begun, default=settings.edition)

    def use_network(self, network: Network, signed: Signed) -> None:
        edition = self._editions[self.edition]
        edition.signed_network = _copy_of(signed)
        if edition.schedule is None:
            blur_us = 0 if self._exact else self.disclosure.blur_us
            edition.schedule = Schedule(network, blur_us=blur_us, lanes_only=not self._exact)
            self._link_schedules()
            for block in self.blocks.values():
                edition.schedule.add_block(self.block_from(block))
        edition.schedule.use_network(with_owned_sites(network, self._owned_sites))

    def retire(self, edition: int) -> None:
        if edition == self.in_force:
            raise VerificationError(f"the log retires edition {edition}, which is in force")
        self._editions = {number: it for number, it in self._editions.items() if number != edition}
        self._link_schedules()

    def _link_schedules(self) -> None:
        schedules = [it.schedule for it in self.editions]
        for schedule in schedules:
            schedule.keep_clear_of([it for it in schedules if it is not schedule])

    def use_owned_sites(self, sites: Sequence[network_pb2.OwnedSite]) -> None:
        self._owned_sites = sites
        for it in self._editions.values():
            if it.schedule is not None:
                it.schedule.use_network(with_owned_sites(it.schedule.network, sites))

    def use_members(self, members: pb.Members) -> None:
        self.trust.heed(members)
        self.members = pb.Members.FromString(members.SerializeToString())
        self.revoked_serials = frozenset(members.revoked_serials)

    def block_from(self, block: pb.Block) -> Block:
        home = self.of(block.edition)
        return block_from(
            block, self.network, None if home.edition == self.edition else home.network
        )

    def impose_blocks(self, blocks: Iterable[pb.Block]) -> None:
        for block in blocks:
            if block.sealed and self._exact:
                # A backup from before the federation's first city network has another key. Such a
                # block keeps its lanes, and gets the rest back when its aircraft is next reported.
                try:
                    block = unsealed(block, self.sealing_key)
                except VerificationError:
                    if not block.edition and self.of(0).network.chart:
                        raise
            self.blocks[block.id] = pb.Block.FromString(block.SerializeToString())
            for it in self.editions:
                it.schedule.add_block(it.block_from(block))

    def lift_block(self, block_id: str) -> None:
        block = self.blocks.pop(block_id, None)
        self.blocks_lifted += bool(block and not (block.movements or block.sealed))
        for it in self.editions:
            it.schedule.remove_block(block_id)

    def current_blocks(self, now_us: int) -> list[pb.Block]:
        return [block for block in self.blocks.values() if block.period.end_us >= now_us]

    def forget_before(self, time_us: int) -> None:
        self.forgotten_us = max(self.forgotten_us, time_us)
        for it in self.editions:
            it.schedule.forget_before(time_us)
        self.blocks = {name: self.blocks[name] for name in self.schedule.blocks}
