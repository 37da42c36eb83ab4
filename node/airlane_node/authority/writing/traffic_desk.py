"""Other traffic on its way to the writer, at a pace that leaves room for bookings."""

import logging
from functools import partial

from airlane.v1 import traffic_pb2 as pb
from airlane_core.model.errors import LimitError
from airlane_node.authority.operations import tracking, traffic_sources
from airlane_node.authority.operations.traffic_sources import NOTED_EVERY_US, SILENT_AFTER_US, Heard
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.transport.limits import RateLimit

# For each source. A straight track takes one in 20 s, and a turning one takes one for each report.
MAX_CHANGES_PER_S = 20
_log = logging.getLogger(__name__)


class TrafficDesk:
    def __init__(self, authority: Authority, writer: Writer) -> None:
        self._authority, self._writer = authority, writer
        self._changes = RateLimit(MAX_CHANGES_PER_S, 2 * tracking.MAX_TRACKS, "changes to tracks")
        self._started_us = authority.clock()

    async def take(self, source: str, request: pb.ReportTargetsRequest) -> pb.ReportTargetsResponse:
        authority, now_us = self._authority, self._authority.clock()
        traffic_sources.require_allowed(authority.ledger, source)
        tracks, tally = tracking.sift(authority.ledger, source, request, now_us)
        written = 0
        for track in tracks:
            if not self._may_write(source, track):
                break  # the rest are less of a threat
            # One track to a transaction, with a rest after it in which bookings are read.
            submit = self._writer.submit_slice if written else partial(self._writer.submit, source)
            tally.dropped += await submit(partial(tracking.put, source=source, track=track))
            written += 1
        tally.tracked += written
        tally.dropped += len(tracks) - written
        # A source whose clock is wrong tells us nothing, so it counts as silent.
        if not request.targets or tally.stale + tally.invalid < len(request.targets):
            await self._note(source, now_us, is_flooded=tally.dropped > 0)
        tally.revision = authority.ledger.tip.revision
        return tally

    def _may_write(self, source: str, track: tracking.Track) -> bool:
        if not tracking.has_room(self._authority.ledger, source, track, self._authority.clock()):
            return False
        try:
            self._changes.take(source)
        except LimitError:
            return False
        return True

    async def _note(self, source: str, now_us: int, *, is_flooded: bool) -> None:
        last = traffic_sources.heard(self._authority.database).get(source, Heard())
        if abs(now_us - (last.flooded_us if is_flooded else last.reported_us)) >= NOTED_EVERY_US:
            note = partial(traffic_sources.note_report, source=source, is_flooded=is_flooded)
            await self._writer.submit(source, note)

    async def keep_watch(self) -> None:
        authority, now_us = self._authority, self._authority.clock()
        if authority.held_because:
            return
        if tracking.expired(authority.ledger, now_us):
            await self._writer.submit("", tracking.lift_expired)
        # After a start, the sources need time to find the authority again.
        if authority.ledger.members.traffic_sources and (
            abs(now_us - self._started_us) > SILENT_AFTER_US
        ):
            due = traffic_sources.with_alarms(authority.ledger, authority.database, now_us)
            if changed := [it for it in due if it not in authority.ledger.members.traffic_sources]:
                await self._writer.submit("", traffic_sources.set_alarms)
                for source in (it for it in changed if it.silent_since_us):
                    _log.error("the traffic source %s has fallen silent", source.name)
