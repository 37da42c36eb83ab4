"""What the authority can show of the federation, for maps and for its administrator."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, repeat
from time import monotonic

from airlane.v1 import admin_pb2 as pb
from airlane.v1.authority_pb2 import ReportHealthRequest
from airlane.v1.common_pb2 import Window
from airlane.v1.network_pb2 import Line
from airlane_core.model.legs import US_PER_S
from airlane_core.record.facts import checked_period, desired_us_of
from airlane_node.authority.state.schema import survey_key
from airlane_node.authority.writing.committer import Authority
from airlane_node.ledger.requests import MAX_ALARM_CHARS, MAX_ALARMS_REPORTED
from airlane_node.transport.shares import in_thread

_LONGEST_LOAD_US, _LONGEST_DELAYS_US = 86_400 * US_PER_S, 3_600 * US_PER_S
# A node that tells the time reports every 2 s; this lets two reports go astray.
_SILENT_AFTER_S = 8.0


class Overview:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._feeds: Counter[str] = Counter()
        self._followed_us: dict[str, int] = {}
        self._reports: dict[str, ReportHealthRequest] = defaultdict(ReportHealthRequest)
        # When each member that reports regularly last did, by a clock that never steps.
        self._heard_s: dict[str, float] = {}

    @contextmanager
    def followed_by(self, uss: str) -> Iterator[None]:
        self._feeds[uss] += 1
        self._heard_s.pop(uss, None)  # it may have come back as an earlier release
        try:
            yield
        finally:
            self._note_following(uss)
            self._feeds[uss] -= 1

    def _is_following(self, uss: str) -> bool:
        """A frozen node's feed stays open until a ping goes unanswered; its reports stop sooner."""
        now_s = monotonic()
        return self._feeds[uss] > 0 and now_s - self._heard_s.get(uss, now_s) < _SILENT_AFTER_S

    def _note_following(self, uss: str) -> None:
        if self._is_following(uss):
            self._followed_us[uss] = self._authority.clock()

    def take_report(self, uss: str, report: ReportHealthRequest) -> None:
        kept = ReportHealthRequest(clock_skew_us=report.clock_skew_us)
        for it in report.alarms[:MAX_ALARMS_REPORTED]:
            kept.alarms.add(
                id=it.id[:MAX_ALARM_CHARS],
                raised_us=it.raised_us,
                message=it.message[:MAX_ALARM_CHARS],
                has_evidence=it.has_evidence,
            )
        self._reports[uss] = kept
        if report.HasField("time_us"):
            self._heard_s[uss] = monotonic()
            self._note_following(uss)

    def health(self, uss: str) -> pb.MemberHealth:
        is_connected, report = self._is_following(uss), self._reports[uss]
        return pb.MemberHealth(
            uss=uss,
            connected=is_connected,
            followed_us=self._authority.clock() if is_connected else self._followed_us.get(uss),
            alarms=report.alarms,
            clock_skew_us=report.clock_skew_us,
        )

    def lane_load(self, period: Window) -> pb.GetLaneLoadResponse:
        start_us, end_us = checked_period(period, _LONGEST_LOAD_US, "a day")
        ledger = self._authority.ledger
        load = pb.GetLaneLoadResponse(revision=ledger.tip.revision)
        for lane, book in ledger.schedule.books():
            if count := len(book.overlapping(start_us, end_us)):
                load.lane.append(lane)
                load.flights.append(count)
        return load

    def launch_delays(self, period: Window) -> pb.GetLaunchDelaysResponse:
        start_us, end_us = checked_period(period, _LONGEST_DELAYS_US, "an hour")
        ledger, sites = self._authority.ledger, dict[object, pb.LaunchDelay]()
        response = pb.GetLaunchDelaysResponse(revision=ledger.tip.revision)
        for booking in self._authority.bookings.skim(start_us, end_us, only_holding=True):
            timing, ends_m = booking.stated.timing, booking.stated.legs.connector_ends_m
            if ends_m and booking.launch_us >= start_us and booking.stated.HasField("timing"):
                pad = ends_m[0], ends_m[1], ends_m[2]
                site = ledger.network.pads_at[0].get(pad, "")
                if (key := site or pad) not in sites:
                    sites[key] = response.sites.add(site=site, east_m=pad[0], north_m=pad[1])
                sites[key].flights += 1
                sites[key].delay_us += abs(booking.launch_us - desired_us_of(timing))
        return response

    async def streets(self) -> list[Line]:
        survey = self._authority.database.meta(survey_key(self._authority.ledger.edition))
        return await in_thread(_streets_in, survey or "{}")


@lru_cache(maxsize=1)
def _streets_in(survey: str) -> list[Line]:
    from airlane_node.survey.record import STREET_NAMES_KEY, STREETS_KEY  # large, and seldom needed

    found = json.loads(survey)
    lines = zip(
        found.get(STREETS_KEY, []), chain(found.get(STREET_NAMES_KEY, []), repeat("")), strict=False
    )
    return [Line(east_m=line[0::2], north_m=line[1::2], name=name) for line, name in lines]
