"""A reported position, judged against its flight's reservation."""

import math
from dataclasses import dataclass

from airlane.v1.common_pb2 import LOST_LINK_ACTION_LAND
from airlane.v1.flight_pb2 import FLIGHT_REASON_DEVIATED
from airlane.v1.flight_service_pb2 import (
    LastPosition,
    StreamTelemetryRequest,
    StreamTelemetryResponse,
)
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.clock import Clock
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import format_time
from airlane_node.airspace.deviation import (
    allowed_delay_us,
    allowed_deviation_m,
    ground_under_m,
    threatening_deviation_m,
)
from airlane_node.airspace.network import MAX_COORDINATE_M, Point, Rules
from airlane_node.ledger.state import Ledger
from airlane_node.uss.flights import states
from airlane_node.uss.flights.conformance_states import MAX_SILENCE_IF_LANDING_US, SETTLE_US, Event
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import altimeter
from airlane_node.uss.operations.amending import Amender
from airlane_node.uss.operations.conformance import Conformance, is_waiting_on_pad
from airlane_node.uss.operations.watches import Watch, Watches
from airlane_node.uss.replica.log_copy import Replica

MAX_POSITION_AGE_US = 60 * US_PER_S
MAX_POSITION_LEAD_US = US_PER_S
# Twice as far as a built network reaches.
_MOST_FROM_ORIGIN_M = 200_000
_APRON_M = 200


@dataclass
class Telemetry:
    store: FlightStore
    replica: Replica
    watches: Watches
    conformance: Conformance
    amender: Amender
    clock: Clock
    # This USS's own, which can only tighten the network's; zero for none.
    tolerance_m: float
    keeps_tracks: bool

    def judge(self, report: StreamTelemetryRequest) -> StreamTelemetryResponse:
        """Waits for nothing, so that a slow authority never holds up other aircraft's verdicts."""
        now_us, has_altitude = self.clock(), report.HasField("altitude_m")
        east_m, north_m = _place_m(self.replica.ledger, report)
        point = east_m, north_m, report.altitude_m if has_altitude else report.up_m
        if not all(abs(value_m) <= MAX_COORDINATE_M for value_m in point):
            raise InvalidInputError(f"a position must be finite and near the network, not {point}")
        _check_time(report.time_us, now_us)
        record = self.store.get(report.id)
        if record.flight.state not in states.MAY_FLY and not is_waiting_on_pad(record):
            raise _must_not_fly(record)
        track, corridor = self.watches.path_of(record)
        rules = self.replica.ledger.of(record.stated.edition).network.rules
        watch = self.watches.of(record)
        if not has_altitude:
            point = *point[:2], point[2] + ground_under_m(track, *point[:2], report.time_us)
            watch.implausible_offset_m = None
        elif track.has_terrain:
            if altimeter.calibrate(record.flight, watch, track, rules, point, report.time_us):
                self.store.keep([record])
            point = *point[:2], point[2] - record.flight.altitude_offset_m
        else:
            raise InvalidInputError(
                "this network has no terrain, so a height above sea level cannot be judged; "
                "give the height above the ground"
            )
        if record.flight.state == states.QUEUED:
            if not _is_aloft(rules, track.points_m[0], point):
                raise _must_not_fly(record)
            record = self.conformance.undo_withdrawal(record)
        if (
            not record.flight.was_seen_aloft
            and report.time_us > track.legs[0].entry_us
            and _is_aloft(rules, track.points_m[0], point)
        ):
            record.flight.was_seen_aloft = True
            self.store.keep([record])
        state = record.flight.state
        deviation_m = corridor.deviation_m(point, report.time_us, allowed_delay_us(rules))
        conforming = deviation_m <= allowed_deviation_m(rules, self.tolerance_m)
        if self.keeps_tracks:
            launch_us = record.stated.amendment.launched_us or track.legs[0].entry_us
            self.store.history.tracks.add(
                report.id,
                now_us,
                report.time_us,
                point=point,
                planned=corridor.point_at(report.time_us),
                span=Window(launch_us, track.legs[-1].exit_us),
                deviation_m=deviation_m,
                conforming=conforming,
            )
        # One dated a little ahead must not make the true ones after it seem out of order.
        seen_us = min(report.time_us, now_us)
        if seen_us >= watch.seen_us or watch.seen_us > now_us:  # or the clock has gone back
            is_first = not watch.seen_us
            watch.heard_us = now_us if seen_us != watch.seen_us else watch.heard_us
            watch.move_to(point, seen_us)
            if (
                record.flight.trip.lost_link == LOST_LINK_ACTION_LAND
                and record.flight.was_seen_aloft
            ):
                watch.max_silence_us = MAX_SILENCE_IF_LANDING_US
            watch.operator = record.flight.trip.operator
            watch.last = LastPosition(
                id=report.id,
                time_us=report.time_us,
                east_m=east_m,
                north_m=north_m,
                height_m=point[2],
                conforming=conforming,
                deviation_m=deviation_m,
            )
            watch.height_is_inferred = track.has_terrain and not has_altitude
            if is_first:
                self.watches.store([record])
            if conforming:
                self.conformance.take(record, Event.IN_TOLERANCE)
                if record.stated.HasField("amendment") and not watch.has_left_old_path:
                    self.amender.saw_conforming(record, seen_us)
            else:
                watch.on_new_path_us = 0
                is_slight = deviation_m <= threatening_deviation_m(rules, self.tolerance_m)
                state = self._deviate(record, watch, deviation_m, is_slight).flight.state
        return StreamTelemetryResponse(
            id=report.id, conforming=conforming, deviation_m=deviation_m, state=state
        )

    def _deviate(self, record: Record, watch: Watch, deviation_m: float, is_slight: bool) -> Record:
        why = f"it was seen {deviation_m:.1f} m from its reservation"
        if watch.implausible_offset_m is not None:
            why += f": {altimeter.complaint(watch.implausible_offset_m)}"
        since_us = watch.slight_since_us
        has_lasted = since_us is not None and watch.seen_us - since_us >= SETTLE_US
        event = Event.SLIGHT_DEVIATION if is_slight and not has_lasted else Event.DEVIATION
        return self.conformance.take(record, event, Notice(FLIGHT_REASON_DEVIATED, why))


def _must_not_fly(record: Record) -> RefusedError:
    flight = record.flight
    return RefusedError(f"flight {flight.id} is {STATE_WORDS[flight.state]} and must not be flying")


def _is_aloft(rules: Rules, pad: Point, point: Point) -> bool:
    """Too high for an error of navigation, or too far for a walk from the hangar."""
    return point[2] - pad[2] > threatening_deviation_m(rules) or math.dist(point, pad) > _APRON_M


def _place_m(ledger: Ledger, report: StreamTelemetryRequest) -> tuple[float, float]:
    given = report.HasField("latitude_deg"), report.HasField("longitude_deg")
    if not any(given):
        return report.east_m, report.north_m
    if not all(given) or (origin := ledger.network.origin) is None:
        raise InvalidInputError(
            "a position in degrees needs a latitude, a longitude and a network with an origin"
        )
    east_m, north_m = origin.to_metres(report.latitude_deg, report.longitude_deg)
    if (away_m := math.hypot(east_m, north_m)) > _MOST_FROM_ORIGIN_M:
        raise InvalidInputError(
            f"the position is {away_m / 1000:,.0f} km from the network; are its latitude and "
            "longitude swapped, or has the tracker no fix?"
        )
    return east_m, north_m


def _check_time(time_us: int, now_us: int) -> None:
    if time_us > now_us + MAX_POSITION_LEAD_US:
        raise InvalidInputError(
            f"the position is dated {(time_us - now_us) / US_PER_S:,.1f} s ahead of this node's "
            f"clock, which says {format_time(now_us)}; set the tracker's clock, or the node's"
        )
    if time_us < now_us - MAX_POSITION_AGE_US:
        raise InvalidInputError(
            f"a position must be from the last minute, not {format_time(time_us)}"
        )
