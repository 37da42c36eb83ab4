"""Keeping up with the authority: its log, and its word on this USS's bookings."""

import asyncio
import logging
from contextlib import aclosing
from dataclasses import dataclass
from itertools import islice

from airlane.v1 import authority_pb2 as pb
from airlane.v1.log_pb2 import FeedPage, Head
from airlane_core.encoding.wire import parse
from airlane_core.model.clock import MAX_SKEW_US, Clock
from airlane_core.model.errors import (
    AirlaneError,
    CompactedError,
    LimitError,
    UnavailableError,
    VerificationError,
)
from airlane_core.model.legs import NETWORK_FORMATS, US_PER_S
from airlane_node.ledger.requests import MAX_ALARMS_REPORTED
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore
from airlane_node.uss.operations.owned_sites import OwnedSites
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.peers import snapshot_parts
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import ForkError, Replica

_REPORT_EVERY_S = 2.0
_SKEW_SPAN_S = 0.9
_RESERVATIONS_AT_ONCE = 16
_log = logging.getLogger(__name__)


@dataclass
class Follower:
    # Where peers reach this node.
    address: str
    store: FlightStore
    replica: Replica
    alarms: Alarms
    authority: AuthorityLink
    reconciler: Reconciler
    sites: OwnedSites
    clock: Clock

    def __post_init__(self) -> None:
        # Made anew whenever the place in the stream of bookings is put back; None until joined.
        self._membership: object | None = None
        self._reported_s = 0.0
        self._snapshot_offered = 0
        self._least_late: tuple[float, int] | None = None
        self._reported: pb.ReportHealthRequest | None = None
        self.has_tried = asyncio.Event()

    async def follow_log(self) -> None:
        """One connection's worth; it ends only in an error."""
        try:
            await self._join()
            self._reported = None  # the authority may have forgotten it
            try:
                await self._read_feed()
            except CompactedError:
                await self._take_snapshot()
        except VerificationError as error:
            self.has_tried.set()
            if not isinstance(error, ForkError):
                self.alarms.sound(f"the authority sent a false log: {error}", subject="authority")
            raise
        except UnavailableError:
            self.has_tried.set()
            raise
        finally:
            self.authority.is_connected = False

    async def _join(self) -> None:
        request = pb.JoinRequest(
            address=self.address,
            head=self.replica.head,
            network_format=len(NETWORK_FORMATS),
            reservation=self.store.latest_reservation(),
            estate=self.sites.estate,
            reads_editions=True,
        )
        while True:
            request.time_us = self.clock()
            joined = await self.authority.call(request, pb.JoinResponse)
            if not joined.HasField("recover_after_revision"):
                self._membership = self._membership or object()
                return
            self._membership = None
            try:
                await self._give_back(joined)
            except CompactedError:
                raise UnavailableError(
                    f"the authority was restored at revision {joined.revision}, and this node no "
                    "longer keeps the entries after it; it needs another member or a newer backup"
                ) from None

    async def _give_back(self, joined: pb.JoinResponse) -> None:
        after = joined.revision
        while entries := self.replica.log.page(after, self.replica.revision):
            await self.authority.call(pb.RecoverRequest(entries=entries), pb.RecoverResponse)
            after += len(entries)
        lost = self.store.stated_after(joined.recover_after_revision)
        records = iter(sorted(lost, key=lambda it: it.flight.state not in states.CLEARED))
        while some := list(islice(records, _RESERVATIONS_AT_ONCE)):
            signed = [record.flight.reservation for record in some]
            await self.authority.call(pb.RecoverRequest(reservations=signed), pb.RecoverResponse)
        # The log may go on from an earlier revision than a reply had reached.
        self.store.keep([], min(self.store.bookings_cursor, joined.recover_after_revision))
        self.replica.written_revision = 0
        self.replica.fraud_checks.forget_awaited()
        await self.authority.call(pb.RecoverRequest(done=True), pb.RecoverResponse)

    async def _read_feed(self) -> None:
        request = pb.AuthorityServiceFollowRequest(after_revision=self.replica.revision)
        async with aclosing(
            self.authority.stream(request, pb.AuthorityServiceFollowResponse)
        ) as responses:
            async for response in responses:
                arrived_us = self.clock()
                if self.replica.take(response.page) <= self.replica.revision:
                    self.authority.is_connected = True
                    self.has_tried.set()
                self._note_head(response.page, arrived_us)

    def _note_head(self, page: FeedPage, arrived_us: int) -> None:
        if page.head.type != "head":
            raise VerificationError("a page of the feed has no signed head")
        head = parse(Head, page.head.payload)
        self._snapshot_offered = head.snapshot_revision
        if head.revision <= self.replica.revision:
            self._note_skew(arrived_us - page.head.signed_us)
            self.clock.heed(page.head.signed_us)

    def _note_skew(self, late_us: int) -> None:
        """A page may have waited its turn, so the least of a second's readings is the truest."""
        now_s = asyncio.get_running_loop().time()
        since_s, least_us = self._least_late or (now_s, late_us)
        self._least_late = since_s, (least_us := min(least_us, late_us))
        if now_s - since_s >= _SKEW_SPAN_S:
            self._least_late = None
        elif least_us >= self.authority.clock_skew_us:
            return
        if abs(least_us) > MAX_SKEW_US and not self.authority.is_clock_skewed:
            _log.warning("clock skew: this node is %+.1f s from the authority", least_us / US_PER_S)
        self.authority.clock_skew_us = least_us

    async def _take_snapshot(self) -> None:
        request = pb.AuthorityServiceGetSnapshotRequest()
        parts = snapshot_parts(
            self.authority.stream(request, pb.AuthorityServiceGetSnapshotResponse)
        )
        await self.replica.take_snapshot(parts)

    async def report_health(self) -> None:
        """Even when the feed is refused, as it is after a fork."""
        report = pb.ReportHealthRequest(
            alarms=self.alarms.open[:MAX_ALARMS_REPORTED],
            clock_skew_us=self.authority.clock_skew_us if self.authority.is_clock_skewed else 0,
            time_us=self.clock(),
        )
        known, now_s = self._reported, asyncio.get_running_loop().time()
        if (
            known is None
            or now_s - self._reported_s >= _REPORT_EVERY_S
            or known.alarms != report.alarms
            or abs(known.clock_skew_us - report.clock_skew_us) > US_PER_S
        ):
            self._reported, self._reported_s = report, now_s
            try:
                answer = await self.authority.call(report, pb.ReportHealthResponse)
                await self.sites.keep_up_with(answer.sites_digest)
            except AirlaneError as error:  # an authority of the first release has no such call
                if isinstance(error, UnavailableError | LimitError):
                    self._reported = None

    async def compact(self) -> None:
        replica = self.replica
        if self.clock() < replica.vouched_us - MAX_SKEW_US:
            return  # by a slow clock, an honest snapshot would seem to forget flights to come
        if replica.snapshot_revision < self._snapshot_offered <= replica.revision:
            await self._take_snapshot()

    async def follow_bookings(self) -> None:
        """Even when the feed cannot be taken, as after a fork or on a full disk."""
        membership = self._membership
        if membership is None:
            return
        request = pb.WatchBookingsRequest(after_revision=self.store.bookings_cursor)
        async with aclosing(self.authority.stream(request, pb.WatchBookingsResponse)) as responses:
            async for response in responses:
                if membership is not self._membership:
                    return
                self.reconciler.absorb(response.reservations, cursor=response.revision)
