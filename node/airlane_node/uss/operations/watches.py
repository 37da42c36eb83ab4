"""What a node remembers of each aircraft that it monitors.

Positions stay in memory. Timers, and how far along its route an aircraft was, are stored, so that a
restart neither forgives a silence nor starts a nonconforming flight's minute again.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane.v1.flight_service_pb2 import LastPosition
from airlane_core.encoding.wire import parse
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_node.airspace.deviation import (
    Corridor,
    allowed_deviation_m,
    ground_under_m,
    lane_index,
    risk_radius_m,
)
from airlane_node.airspace.network import Point
from airlane_node.ledger import requests
from airlane_node.scheduling.amendments import moved
from airlane_node.storage.database import upsert
from airlane_node.uss.flights import states
from airlane_node.uss.flights.conformance_states import MAX_SILENCE_US
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import paths
from airlane_node.uss.replica.log_copy import Replica

_BASELINE_US = 800_000
_SAVE = upsert("watches", ["id"], ["booked_revision", "off_plan_since_us", "whereabouts"])


@dataclass(slots=True)
class Watch:
    booked_revision: int
    path: tuple[Track, Corridor] | None = None
    # Its last position, whose height is a true height, as the lanes' are.
    point: Point | None = None
    # From the positions of about the last second; None until there are two.
    velocity_mps: Point | None = None
    earlier: deque[tuple[int, Point]] = field(default_factory=deque)
    # That position as its operator's clients may read it, and whose it is.
    last: LastPosition | None = None
    operator: str = ""
    # The ground under an off-plan aircraft may be unlike the ground under its route.
    height_is_inferred: bool = False
    # That position's time and when it came; zero if there has been none.
    seen_us: int = 0
    heard_us: int = 0
    # When its first position is due, if it has been cleared and has sent none.
    launch_us: int = 0
    max_silence_us: int = MAX_SILENCE_US
    # Since when it has been seen on the legs of its amendment, and whether that was long enough.
    on_new_path_us: int = 0
    has_left_old_path: bool = False
    # When its altitude's offset was last set, and the refused one of its last position, if any.
    offset_us: int = 0
    is_offset_steady: bool = False
    implausible_offset_m: float | None = None
    conforming_since_us: int | None = None
    off_plan_since_us: int = 0
    # Set while it is only slightly off.
    slight_since_us: int | None = None
    reported: ReportRiskRequest = field(default_factory=ReportRiskRequest)
    reported_us: int = 0
    was_reported_on_route: bool = False
    stored: ReportRiskRequest = field(default_factory=ReportRiskRequest)

    def move_to(self, point: Point, seen_us: int) -> None:
        earlier = self.earlier
        if earlier and not 0 < seen_us - earlier[-1][0] <= MAX_SILENCE_US:
            if seen_us == earlier[-1][0]:
                earlier.pop()
            else:
                earlier.clear()
                self.velocity_mps = None
        while len(earlier) > 1 and seen_us - earlier[1][0] >= _BASELINE_US:
            earlier.popleft()
        if earlier and (span_us := seen_us - earlier[0][0]) >= _BASELINE_US // 2:
            shift_m = moved(point, earlier[0][1], -1)
            self.velocity_mps = moved((0, 0, 0), shift_m, US_PER_S / span_us)
        earlier.append((seen_us, point))
        self.point, self.seen_us = point, seen_us


class Watches:
    def __init__(self, store: FlightStore, replica: Replica, now_us: int) -> None:
        self._store, self._replica = store, replica
        self.all: dict[str, Watch] = {}
        for flight_id, revision, since_us, data in store.database.rows(
            "SELECT id, booked_revision, off_plan_since_us, whereabouts FROM watches ORDER BY id"
        ):
            stored = parse(ReportRiskRequest, data)
            self.all[flight_id] = Watch(
                revision,
                seen_us=stored.seen_us,
                heard_us=now_us,  # its tracker needs time to connect again
                off_plan_since_us=since_us,
                stored=stored,
            )

    def of(self, record: Record) -> Watch:
        revision = record.stated.booked_revision
        watch = self.all.setdefault(record.flight.id, Watch(revision))
        if watch.booked_revision != revision:  # the aircraft is where it was, on a new reservation
            watch.booked_revision, watch.path, watch.stored = revision, None, ReportRiskRequest()
            watch.off_plan_since_us, watch.reported_us = 0, 0
            watch.on_new_path_us, watch.has_left_old_path, watch.launch_us = 0, False, 0
            amendment = record.stated.amendment
            if not amendment.kind or amendment.is_from_position:  # or it conforms as it did
                watch.conforming_since_us = None
        return watch

    def expect(self, record: Record) -> None:
        """A cleared flight is watched even if it never sends a position."""
        if record.flight.state == states.ACTIVATED and record.flight.id not in self.all:
            self.store([record])

    def path_of(self, record: Record) -> tuple[Track, Corridor]:
        watch = self.of(record)
        if watch.path is None:
            track = paths.track_of(self._store, self._replica.ledger, record)
            watch.path = track, Corridor(track.legs, track.points_m)
        return watch.path

    def is_on_route(self, record: Record) -> bool:
        """At its last position, however early or late."""
        watch, rules = self.of(record), self._replica.ledger.of(record.stated.edition).network.rules
        if watch.point is None:
            return False
        nearest = self.path_of(record)[1].nearest(watch.point, watch.seen_us)
        return nearest.off_m <= allowed_deviation_m(rules)

    def last_position(self, record: Record, *, with_nearby: bool) -> ReportRiskRequest:
        """Where it was last seen, in lanes and times."""
        ledger = self._replica.ledger.of(record.stated.edition)
        watch, network = self.of(record), ledger.network
        if watch.point is None:
            return ReportRiskRequest.FromString(watch.stored.SerializeToString())
        track, corridor = self.path_of(record)
        nearest = corridor.nearest(watch.point, watch.seen_us)
        found = ReportRiskRequest(
            from_leg=corridor.first_leg_at_risk(nearest, watch.seen_us),
            seen_us=watch.seen_us,
            late_us=watch.seen_us - nearest.due_us,
        )
        if with_nearby:
            # One that is only early or late keeps about its lane's speed.
            is_on_route = self.is_on_route(record)
            legs = track.legs[nearest.leg : nearest.leg + 2] if is_on_route else track.legs
            found.nearby_lanes[:] = lane_index(network).near(
                watch.point,
                risk_radius_m(network.rules, max(leg.speed_mps for leg in legs)),
                requests.MAX_NEARBY_LANES,
                any_height=watch.height_is_inferred,
            )
            if ledger.has_flights_off_lanes:
                east_m, north_m, height_m = watch.point
                if network.chart and watch.height_is_inferred:
                    # Off its route, the chart knows the ground better.
                    route_m = ground_under_m(track, east_m, north_m, watch.seen_us)
                    height_m += network.chart.ground_m(east_m, north_m) - route_m
                found.position_m[:] = east_m, north_m, height_m
                found.velocity_mps[:] = watch.velocity_mps or ()
        return found

    def store(self, records: list[Record]) -> None:
        rows = []
        for record in records:
            watch = self.of(record)
            watch.stored = self.last_position(record, with_nearby=bool(watch.off_plan_since_us))
            if watch.seen_us:
                watch.stored.seen_us = watch.seen_us
            data = watch.stored.SerializeToString()
            rows.append([record.flight.id, watch.booked_revision, watch.off_plan_since_us, data])
        with self._store.if_writable():
            self._store.database.run_many(_SAVE, rows)

    def lateness_us(self, record: Record) -> int:
        """How far behind its reservation it will be, once it is back on its route."""
        watch = self.of(record)
        if watch.point is None:
            return watch.stored.late_us
        track, corridor = self.path_of(record)
        nearest = corridor.nearest(watch.point, watch.seen_us)
        speed_mps = track.legs[nearest.leg].speed_mps or track.legs[nearest.leg - 1].speed_mps
        back_us = math.ceil(nearest.off_m / speed_mps * US_PER_S)
        return watch.seen_us - nearest.due_us + min(back_us, requests.MAX_HOLD_US)

    def from_pad_m(self, record: Record) -> float:
        """How far from its launch pad it was last seen. Zero if nothing says that it has left."""
        watch = self.all.get(record.flight.id)
        if watch and watch.point:
            return math.dist(watch.point, self.path_of(record)[0].points_m[0])
        return 0.0

    def positions(self, only_operator: str | None) -> list[LastPosition]:
        watches = self.all.values()
        return [it.last for it in watches if it.last and only_operator in (None, it.operator)]

    def drop(self, flight_id: str) -> None:
        self.all.pop(flight_id, None)
        with self._store.if_writable():
            self._store.database.rows("DELETE FROM watches WHERE id = ?", [flight_id])
