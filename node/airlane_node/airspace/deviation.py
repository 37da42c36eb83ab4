"""How far an aircraft is from where its reservation lets it be."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from airlane_core.model.legs import US_PER_S, Leg, sorties_of
from airlane_core.model.track import Track, point_along
from airlane_node.airspace.geometry import Floats, nearest_on_segments
from airlane_node.airspace.network import Junction, Lane, Network, Point, Rules

# Lanes nearer together on the map than this are over the same ground.
_SAME_PLACE_M = 2.0
_RISK_HORIZON_S = 2.0
# Of two passes, the one that is due counts as nearer: by up to this distance, and by half of it
# if the other is this long off. It is bounded, as one that leaves a stop early is minutes ahead.
_DUE_IS_NEARER_M, _HALF_OFF_US = 10.0, 30 * US_PER_S
_MAP = np.array([1.0, 1.0, 0.0])


def allowed_deviation_m(rules: Rules, own_m: float = 0.0) -> float:
    """A node's own tolerance, zero if unset, can only tighten one that the proof budgets for."""
    if rules.position_tolerance_m:
        return min(rules.position_tolerance_m, own_m or math.inf)
    return own_m or rules.leeway_m


def threatening_deviation_m(rules: Rules, own_m: float = 0.0) -> float:
    """Beyond this, an aircraft has used up half the separation, and others must hear at once."""
    return allowed_deviation_m(rules, own_m) + rules.separation_m / 2


def risk_radius_m(rules: Rules, speed_mps: float) -> float:
    """Lanes are at risk within the spacing of wherever an off-plan aircraft can soon be."""
    return rules.spacing_m + _RISK_HORIZON_S * speed_mps


def allowed_delay_us(rules: Rules) -> int:
    return math.floor(rules.tolerance_s * US_PER_S)


def track_along(network: Network, flight_id: str, legs: Sequence[Leg]) -> Track:
    """The geometry of these legs, as a client gets it for the network's own aircraft."""
    lanes, starts, ends = zip(*(network.parts_of(leg.lane) for leg in legs), strict=True)
    return track_over(network, flight_id, legs, lanes, [starts[0], *ends])


def track_over(
    network: Network,
    flight_id: str,
    legs: Sequence[Leg],
    lanes: Sequence[Lane],
    junctions: Sequence[Junction],
) -> Track:
    """Likewise, over lanes that the network may no longer have."""
    rules = network.rules
    grounds_m = (
        (start.ground_m, *lane.ground_profile_m, end.ground_m)
        for lane, (start, end) in zip(lanes, pairwise(junctions), strict=True)
    )
    return Track(
        flight_id,
        tuple(legs),
        tuple(junction.point for junction in junctions),
        network.origin,
        rules.separation_m,
        rules.tolerance_s,
        rules.position_tolerance_m,
        rules.pad_dwell_s,
        network.aircraft,
        tuple(grounds_m) if network.has_terrain else (),
    )


def ground_under_m(track: Track, east_m: float, north_m: float, time_us: int) -> float:
    """The ground's true height at the nearest place on the route.

    A route may cross itself, and two lanes' profiles need not agree there, so an aircraft that is
    over the legs that it should be flying is measured against those.
    """
    if not track.has_terrain:
        return 0.0
    point, ends = (east_m, north_m, 0.0), np.array(track.points_m) * _MAP
    off_m = _distances_m(point, ends[:-1], ends[1:])
    slack_us = math.ceil(track.tolerance_s * US_PER_S)
    first, last = (
        min(bisect_left(track.legs, at_us, key=attrgetter("exit_us")), len(track.legs) - 1)
        for at_us in (time_us - slack_us, time_us + slack_us)
    )
    due = range(first, last + 1)
    is_over_due = off_m[first : last + 1].min() <= off_m.min() + _SAME_PLACE_M
    return track.ground_under_m(point, due if is_over_due else [int(off_m.argmin())])


def _distances_m(point: Point, starts: Floats, ends: Floats) -> Floats:
    points = np.broadcast_to(np.array(point, dtype=float), starts.shape)
    distances_m: Floats = np.linalg.norm(nearest_on_segments(points, starts, ends) - points, axis=1)
    return distances_m


def distance_to_segment_m(point: Point, start: Point, end: Point) -> float:
    ahead = sum((p - s) * (e - s) for p, s, e in zip(point, start, end, strict=True))
    squared = math.dist(start, end) ** 2
    part = min(max(ahead / squared, 0), 1) if squared else 0
    return math.dist(point, point_along(start, end, part))


def part_within(point: Point, reach_m: float, start: Point, end: Point) -> tuple[float, float]:
    """From where to where a segment that comes within reach of a point does so, from 0 to 1."""
    length_m = math.dist(start, end)
    along_m = sum((p - s) * (e - s) for p, s, e in zip(point, start, end, strict=True)) / length_m
    half_m = math.sqrt(max(reach_m**2 - math.dist(point, start) ** 2 + along_m**2, 0))
    return max((along_m - half_m) / length_m, 0), min((along_m + half_m) / length_m, 1)


class Corridor:
    """One flight's path in space and time. Before launch and after landing it is on its pad."""

    def __init__(self, legs: Sequence[Leg], points: Sequence[Point]) -> None:
        self._times_us = [legs[0].entry_us, *(leg.exit_us for leg in legs)]
        self._corners, self._points = points, np.array(points, dtype=float)
        self._stays = [at for at, leg in enumerate(legs) if not leg.speed_mps]
        self._sorties = [
            it for it in sorties_of([leg.speed_mps for leg in legs]) if it.start < it.stop
        ]

    def point_at(self, time_us: int) -> Point:
        leg = min(max(bisect_left(self._times_us, time_us), 1), len(self._times_us) - 1) - 1
        entry_us, exit_us = self._times_us[leg : leg + 2]
        part = min(max((time_us - entry_us) / (exit_us - entry_us), 0), 1)
        return point_along(self._corners[leg], self._corners[leg + 1], part)

    def deviation_m(self, point: Point, time_us: int, tolerance_us: int) -> float:
        """The distance to the stretch that is flown within the tolerance of this time.

        It runs for every position, over a leg or two, where numpy would cost ten times as much.
        """
        start_us, end_us = time_us - tolerance_us, time_us + tolerance_us
        inner = slice(bisect_left(self._times_us, start_us), bisect_left(self._times_us, end_us))
        stretch = self.point_at(start_us), *self._corners[inner], self.point_at(end_us)
        pieces = list(pairwise(stretch))
        for at in self._stays:  # nobody says when it is carried from one pad to the other
            if self._times_us[at] <= time_us <= self._times_us[at + 1]:
                pieces.append((self._corners[at], self._corners[at + 1]))
        return min(distance_to_segment_m(point, start, end) for start, end in pieces)

    def nearest(self, point: Point, time_us: int) -> "OnRoute":
        """A delivery passes some places twice, so the time helps to say which pass this is."""
        distances_m = _distances_m(point, self._points[:-1], self._points[1:])
        found = []
        for leg in (it.start + int(distances_m[it].argmin()) for it in self._sorties):
            start, way = self._points[leg], self._points[leg + 1] - self._points[leg]
            part = min(max(float((point - start) @ way / (way @ way)), 0), 1)
            entry_us, exit_us = self._times_us[leg : leg + 2]
            due_us = entry_us + round(part * (exit_us - entry_us))
            found.append(OnRoute(leg, due_us, float(distances_m[leg])))
        for leg in self._stays:
            due_us = min(max(time_us, self._times_us[leg]), self._times_us[leg + 1])
            found.append(OnRoute(leg, due_us, float(distances_m[leg])))

        def doubt_m(place: OnRoute) -> float:
            off_us = abs(place.due_us - time_us)
            return place.off_m + _DUE_IS_NEARER_M * off_us / (off_us + _HALF_OFF_US)

        return min(found, key=doubt_m)

    def first_leg_at_risk(self, nearest: "OnRoute", time_us: int) -> int:
        """A late aircraft is on an earlier leg than planned."""
        planned = bisect_left(self._times_us, time_us) - 1
        return max(min(planned, nearest.leg) - 1, 0)


def corridor_along(network: Network, legs: Sequence[Leg]) -> Corridor:
    ends = [network.ends(it.lane) for it in legs]
    return Corridor(legs, [ends[0][0], *(end for _, end in ends)])


class OnRoute(NamedTuple):
    """The place on a route that is nearest to a point."""

    leg: int
    due_us: int
    off_m: float


class LaneIndex:
    def __init__(self, network: Network) -> None:
        self._ids = list(network.lanes)
        self._ends = np.array([network.ends(name) for name in self._ids], dtype=float)
        self._west_m, self._south_m, _ = np.ascontiguousarray(self._ends.min(axis=1).T)
        self._east_m, self._north_m, _ = np.ascontiguousarray(self._ends.max(axis=1).T)

    def near(
        self, point: Point, reach_m: float, most: int, *, any_height: bool = False
    ) -> list[str]:
        """The lanes within reach of a point, or of the vertical through it, nearest first."""
        east_m, north_m, _ = point
        is_near = (self._west_m <= east_m + reach_m) & (self._east_m >= east_m - reach_m)
        is_near &= (self._south_m <= north_m + reach_m) & (self._north_m >= north_m - reach_m)
        near = np.flatnonzero(is_near)
        ends = self._ends[near] * _MAP if any_height else self._ends[near]
        point = (east_m, north_m, 0.0) if any_height else point
        distances_m = _distances_m(point, ends[:, 0], ends[:, 1])
        order = distances_m.argsort(kind="stable")
        return [self._ids[index] for index in near[order[distances_m[order] <= reach_m]][:most]]


lane_index = lru_cache(maxsize=4)(LaneIndex)
