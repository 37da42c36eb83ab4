"""`airlane admin close`: one block for each period in which something is closed."""

from collections import defaultdict
from pathlib import Path

from airlane.v1 import admin_pb2 as pb
from airlane.v1 import log_pb2
from airlane_client.rpc.admin import AdminClient
from airlane_client.rpc.trip_messages import window_from
from airlane_core.display.terminal import print_json, print_line, say
from airlane_core.encoding.wire import origin_of, to_plain
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import HORIZON_US, format_time, now_us
from airlane_core.model.zones import Prism, check_closure_size
from airlane_core.readers.zones.periods import windows_of
from airlane_core.readers.zones.reader import Zone, counted, read_zones, resolved, zones_near
from airlane_core.readers.zones.records import ZoneWarnings

MAX_PERIODS = 500
# Zones this near the network are sent too, to hold for lanes that are added later.
_NEARBY_M = 10_000
# The authority's clock may be a little behind, and it refuses a period beyond its horizon.
_CLOCK_SLACK_US = 3_600 * US_PER_S
_NOTHING_CLOSED = "warning: no lane is closed, since none lies in a zone at its heights and times"


class Closing:
    def __init__(
        self,
        paths: list[Path],
        lanes: list[str],
        between: tuple[str, str] | None,
        in_metres: bool,
        zone_periods: bool,
    ) -> None:
        if between is None and (lanes or not paths):
            raise InvalidInputError(
                "give --between, unless all that you close is zones with periods"
            )
        self._lanes, self._in_metres, self._warnings = lanes, in_metres, ZoneWarnings()
        self._circles: list[pb.Polygon] = []
        self._zones = read_zones(paths, self._warnings, in_metres=in_metres)
        # Bare outlines that meet no lane are more likely a mistake than a zone that does not apply.
        self._may_miss = any(
            zone.times or not zone.prisms or any(it.lower or it.upper for it in zone.prisms)
            for zone in self._zones
        )
        self._is_open_ended, self._own_periods = between is None, zone_periods or between is None
        start_us = now_us()
        self._within = Window(start_us, start_us + HORIZON_US - _CLOCK_SLACK_US)
        if between:
            given = window_from(between, start_us)
            self._within = Window(given.start_us, given.end_us)

    def add_circle(self, centre: tuple[float, float], radius_m: float) -> None:
        if self._is_open_ended:
            raise InvalidInputError("give --between for a circle")
        circle = self._polygon(Prism([centre if self._in_metres else centre[::-1]]))
        circle.radius_m = radius_m
        self._circles.append(circle)

    def run(self, client: AdminClient, reason: str, as_json: bool) -> None:
        periods = self._by_period(self._near(client))
        if not (periods or self._may_miss):
            raise InvalidInputError("no lane lies in the polygon, or anywhere near it")
        for sentence in self._warnings.sentences():
            say(f"warning: {sentence}")
        answers: list[pb.CloseLanesResponse] = []
        touching: set[int] = set()
        for period, zones in periods.items():
            parts = [(id(zone), prism) for zone in zones for prism in zone.prisms]
            circles = self._circles if period == self._within else []
            try:
                answer = client.close_lanes(
                    self._lanes if period == self._within else (),
                    between=period,
                    polygons=[*(self._polygon(prism) for _, prism in parts), *circles],
                    reason=reason,
                    allow_no_lanes=self._may_miss,
                )
            except AirlaneError:
                if answers:
                    say(f"closed so far, as blocks: {', '.join(it.block.id for it in answers)}")
                raise
            answers.append(answer)
            touching.update(
                parts[number][0] for number in answer.polygons_met if number < len(parts)
            )
        if self._zones:
            say(counted(len(self._zones), len(touching)))
        if not any(it.block.lanes for it in answers):
            if any(it.block.areas for it in answers) and client.network().HasField("chart"):
                say("note: no lane lies in a zone at its heights, so only connectors are stopped")
            else:
                say(_NOTHING_CLOSED)
        self._report(answers, len(touching), as_json)

    def _near(self, client: AdminClient) -> list[Zone]:
        if not (zones := [zone for zone in self._zones if zone.prisms]):
            return []
        status = client.status()
        if not self._in_metres and (origin := origin_of(status)):
            zones = zones_near(zones, origin, status.reach_m + _NEARBY_M)
        return [resolved(it, self._warnings, has_terrain=status.has_terrain) for it in zones]

    def _by_period(self, zones: list[Zone]) -> dict[Window, list[Zone]]:
        periods: dict[Window, list[Zone]] = defaultdict(list)
        if self._lanes or self._circles or not self._zones:
            periods[self._within] = []
        for zone in zones:
            for period in self._periods_of(zone):
                periods[period].append(zone)
        if len(periods) > MAX_PERIODS:
            raise InvalidInputError(
                f"these zones have {len(periods):,} periods, and the limit is {MAX_PERIODS}; "
                "give a shorter --between, with --zone-periods"
            )
        for prisms in ([it for zone in some for it in zone.prisms] for some in periods.values()):
            rings = (ring for it in prisms for ring in (it.outline, *it.holes))
            check_closure_size(len(prisms), sum(map(len, rings)))
        return dict(sorted(periods.items()))

    def _periods_of(self, zone: Zone) -> list[Window]:
        def warn(warning: str) -> None:
            self._warnings.add(warning, zone.name)

        if not zone.times and self._is_open_ended:
            raise InvalidInputError(f"{zone.name} has no period of its own; give --between")
        if not (zone.times and self._own_periods):
            if zone.times:
                warn("without --zone-periods, a zone with periods is closed for all of --between")
            return [self._within]
        end_us = self._within.end_us
        if windows_of(zone.times, Window(end_us, end_us + 13 * HORIZON_US), warn):
            warn(f"a zone also applies after {format_time(end_us)}, and is not closed for that")
        if not (periods := windows_of(zone.times, self._within, warn)):
            warn("a zone does not apply in this time, so it closes nothing")
        return periods

    def _polygon(self, prism: Prism) -> pb.Polygon:
        lower, upper = (
            it and log_pb2.Height(height_m=it.metres, above_sea=it.is_above_sea)
            for it in (prism.lower, prism.upper)
        )
        holes = [self._polygon(Prism(ring)) for ring in prism.holes]
        polygon = pb.Polygon(holes=holes, lower=lower, upper=upper)
        for x, y in prism.outline:
            if self._in_metres:
                polygon.plane_corners.add(east_m=x, north_m=y)
            else:
                polygon.corners.add(longitude_deg=x, latitude_deg=y)
        return polygon

    def _report(self, answers: list[pb.CloseLanesResponse], touching: int, as_json: bool) -> None:
        for answer in answers:
            answer.block.ClearField("areas")
        if as_json:
            first = next((it.block for it in answers), log_pb2.Block())
            print_json(
                {
                    "block": to_plain(first),
                    "revoked": sum(it.revoked for it in answers),
                    "warned": sum(it.warned for it in answers),
                    "revision": max((it.revision for it in answers), default=0),
                    "blocks": [to_plain(it.block) for it in answers],
                    "zones_read": len(self._zones),
                    "zones_touching": touching,
                }
            )
            return
        for answer in answers:
            period = answer.block.period
            when = f", {format_time(period.start_us)} to {format_time(period.end_us)}"
            print_line(
                f"Block {answer.block.id}{when if self._own_periods else ''}. Lanes closed: "
                f"{len(answer.block.lanes)}; flights revoked: {answer.revoked}; flights warned, "
                f"as they may be airborne: {answer.warned}."
            )
