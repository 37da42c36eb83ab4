"""Where two aircraft could come close, and the headways that stand in their way.

An aircraft in a lane has flown every lane back to the last merge, and will fly every lane up to the
next fork. If those stretches of two aircraft overlap, both pass the same gates: the two ends of
each common lane, and any guarded junction. SD keeps them a headway apart at a gate, and the speed
limits bound how much of that they can gain or lose elsewhere. An aircraft on its pad is in a lane
of no length that takes up to the dwell.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_node.airspace.geometry import (
    Floats,
    Indexes,
    closest_points,
    dot,
    nearby_pairs,
    nearest_on_segments,
)
from airlane_node.airspace.network import Network

# Floating-point noise only: a design that meets a bound exactly must pass.
NOISE = 1e-9
NO_LANE = -1
_PAIRS_PER_PASS = 20_000
# A chain is followed no further than this, which can only make the proof stricter.
_CHAIN_LANES = 64
_CHAIN_SPACINGS = 25


def chain_m(network: Network) -> float:
    """How far behind and ahead of an aircraft the proof may count on the lanes that it flies."""
    # On a city network it may join or leave at any junction.
    return (
        _CHAIN_SPACINGS * network.rules.spacing_m if network.aircraft and not network.chart else 0.0
    )


class _Passes(NamedTuple):
    """Rows that say when an aircraft passes a gate, by where in its own lane it is.

    At part p of that lane, the seconds since the gate (negative before it) are from
    least[0] + p * least[1] to most[0] + p * most[1].
    """

    row: Indexes
    gate: Indexes
    least_s: Floats
    most_s: Floats
    headway_s: Floats
    lane: Indexes


@dataclass(frozen=True, slots=True)
class Encounters:
    """Pairs of places that lie within the spacing, and a row for each gate that a pair shares."""

    places: Indexes  # rows of two; the same place twice for two aircraft in one lane
    ends: Floats  # pair, which of the two, start or end, axis
    nearest: Floats  # pair, which of the two: the part of each that is closest to the other
    apart_m: Floats
    pair: Indexes
    lane: Indexes  # whose headway the gate keeps; NO_LANE where it keeps only the rules'
    headway_s: Floats
    least_s: Floats  # gate row, which of the two, then as in _Passes
    most_s: Floats

    def least_distance_m(self, gap_s: Floats) -> Floats:
        """For each gate row, how close aircraft can come that pass it at least `gap_s` apart."""
        least_m: Floats = np.minimum(self._led_by(0, 1, gap_s), self._led_by(1, 0, gap_s))
        return least_m

    def _led_by(self, first: int, second: int, gap_s: Floats) -> Floats:
        """At parts p and q they can be there at once only if a * p - b * q >= short_s.

        Distance is convex in (p, q). So unless the closest points qualify, it is least on the line.
        """
        a_s, b_s = self.most_s[:, first, 1], self.least_s[:, second, 1]
        short_s = gap_s - self.most_s[:, first, 0] + self.least_s[:, second, 0]
        leader, follower = self.ends[self.pair, first], self.ends[self.pair, second]

        def offset_m(follower_s: Floats) -> Floats:
            return _along(leader, short_s + follower_s, a_s) - _along(follower, follower_s, b_s)

        start = offset_m(np.maximum(-short_s, 0))
        end = offset_m(np.minimum(b_s, a_s - short_s))
        line_m = np.linalg.norm(nearest_on_segments(np.zeros_like(start), start, end), axis=1)
        p, q = self.nearest[self.pair, first], self.nearest[self.pair, second]
        return np.select(
            [a_s * p - b_s * q >= short_s, short_s > a_s + NOISE],
            [self.apart_m[self.pair], np.inf],
            line_m,
        )


def _along(ends: Floats, flown: Floats, whole: Floats) -> Floats:
    part = np.divide(flown, whole, out=np.zeros(len(whole)), where=whole > 0)
    points: Floats = ends[:, 0] + np.clip(part, 0, 1)[:, None] * (ends[:, 1] - ends[:, 0])
    return points


class Places:
    """Everywhere that an aircraft can be, as arrays: the lanes in order, then the pads."""

    def __init__(self, network: Network) -> None:
        self.network, self.lanes = network, list(network.lanes.values())
        rules, lanes = network.rules, self.lanes
        launches = [it for it in network.launch_junctions if it in network.lanes_out]
        landings = [it for it in network.land_junctions if it in network.lanes_in]
        if not rules.pad_dwell_s:
            launches = landings = []
        self.pads = [*launches, *landings]
        node = {name: index for index, name in enumerate(network.junctions)}
        self.tips = np.array(
            [(node[lane.start], node[lane.end]) for lane in lanes]
            + [(node[pad], node[pad]) for pad in self.pads]
        )
        self.ends = np.array([it.point for it in network.junctions.values()], float)[self.tips]
        self.length_m = np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)
        speeds = [(it.max_speed_mps, it.min_speed_mps) for it in lanes] + [(1, 1)] * len(self.pads)
        self.speeds_mps = np.array(speeds, float)
        self._crossing_s = self.length_m[:, None] / self.speeds_mps  # quickest, slowest
        self._is_launch = np.arange(len(self.tips)) - len(lanes) < len(launches)
        self._forced = self._forced_lanes(launches, landings)
        own_s = np.array([network.headway_s(lane.id) for lane in lanes], float)
        self.headway_s = np.maximum(own_s, rules.headway_m / self.speeds_mps[: len(lanes), 0])
        # The padding of these two answers for the pads, and for NO_LANE.
        guarded = [index if lane.guarded else NO_LANE for index, lane in enumerate(lanes)]
        self._if_guarded = np.array(guarded + [NO_LANE] * (len(self.pads) + 1))
        self._guarded_s = np.append(own_s, 0)
        self._junction_s = np.zeros(len(node))
        for name in network.crossings:
            top_mps = max(lane.max_speed_mps for lane in network.lanes_at(name))
            self._junction_s[node[name]] = max(rules.headway_s, rules.headway_m / top_mps)

    def _forced_lanes(self, launches: list[str], landings: list[str]) -> Indexes:
        """For each place, the lane that an aircraft there must have come by, and must go on by."""
        network = self.network
        number = {lane.id: index for index, lane in enumerate(self.lanes)}
        only_in, only_out = (
            {name: number[ways[0].id] for name, ways in side.items() if len(ways) == 1}
            for side in (network.lanes_in, network.lanes_out)
        )
        rows = [
            (
                NO_LANE if it.start in network.launch_junctions else only_in.get(it.start, NO_LANE),
                NO_LANE if it.end in network.land_junctions else only_out.get(it.end, NO_LANE),
            )
            for it in self.lanes
        ]
        rows += [(NO_LANE, only_out.get(pad, NO_LANE)) for pad in launches]
        rows += [(only_in.get(pad, NO_LANE), NO_LANE) for pad in landings]
        return np.array(rows)

    def following_m(self, gap_s: Floats) -> Floats:
        """The least distance in each lane. The gap is linear along it, so its ends decide."""
        count = len(self.lanes)
        spacing_m = gap_s * self.speeds_mps[:count, 1]
        return np.where(spacing_m * (1 - NOISE) > self.length_m[:count], np.inf, spacing_m)

    def encounters(self, lanes_alone: Indexes) -> Iterator[Encounters]:
        """Every two places within the spacing, each pad with itself, and `lanes_alone` likewise."""
        spacing_m = self.network.rules.spacing_m
        pairs = np.column_stack(nearby_pairs(self.ends[:, 0], self.ends[:, 1], spacing_m))
        alone = np.concatenate([lanes_alone, np.arange(len(self.lanes), len(self.ends))])
        pairs = np.vstack([pairs, np.column_stack([alone, alone])])
        for at in range(0, len(pairs), _PAIRS_PER_PASS):
            yield self._among(pairs[at : at + _PAIRS_PER_PASS])

    def _among(self, pairs: Indexes) -> Encounters:
        ends = self.ends[pairs]
        closest = np.stack(closest_points(*ends.reshape(-1, 4, 3).swapaxes(0, 1)), axis=1)
        apart_m = np.linalg.norm(closest[:, 0] - closest[:, 1], axis=1)
        close = apart_m < self.network.rules.spacing_m * (1 - NOISE)
        pairs, ends, closest, apart_m = pairs[close], ends[close], closest[close], apart_m[close]
        flown = (closest - ends[:, :, 0]).reshape(-1, 3)
        length_m = np.maximum(self.length_m[pairs], NOISE)
        nearest = np.sqrt(dot(flown, flown)).reshape(-1, 2) / length_m
        a, b = self._passes(pairs[:, 0]), self._passes(pairs[:, 1])
        gates = 2 * len(self.lanes) + len(self._junction_s)
        _, in_a, in_b = np.intersect1d(
            a.row * gates + a.gate, b.row * gates + b.gate, return_indices=True
        )
        headway_s = np.maximum(a.headway_s[in_a], b.headway_s[in_b])
        lane = np.maximum(a.lane[in_a], b.lane[in_b])
        binding = (lane != NO_LANE) | (headway_s > 0)
        in_a, in_b = in_a[binding], in_b[binding]
        return Encounters(
            pairs,
            ends,
            nearest,
            apart_m,
            pair=a.row[in_a],
            lane=lane[binding],
            headway_s=headway_s[binding],
            least_s=np.stack([a.least_s[in_a], b.least_s[in_b]], axis=1),
            most_s=np.stack([a.most_s[in_a], b.most_s[in_b]], axis=1),
        )

    def _passes(self, places: Indexes) -> _Passes:
        found = [*self._walk(places, ahead=False), *self._walk(places, ahead=True)]
        return _Passes(*map(np.concatenate, zip(*found, strict=True)))

    def _walk(self, places: Indexes, *, ahead: bool) -> Iterator[_Passes]:
        """The gates on one side of each place, nearest first."""
        side, lanes = int(ahead), len(self.lanes)
        is_pad = places >= lanes
        row = np.flatnonzero(~is_pad | (self._is_launch[places] == ahead))
        at, flown_m = places[row], np.zeros(len(row))
        # From the near end of the aircraft's own place to the gate: quickest, slowest.
        between_s = np.outer(is_pad[row], [0, self.network.rules.pad_dwell_s])

        def gates(
            keep: NDArray[np.bool_], gate: Indexes, lane: Indexes, headway_s: Floats
        ) -> _Passes:
            own_s, rest_s = self._crossing_s[places[row[keep]]], between_s[keep]
            spans = np.stack([-rest_s - own_s if ahead else rest_s, own_s], axis=2)
            return _Passes(row[keep], gate, spans[:, side], spans[:, 1 - side], headway_s, lane)

        # A /1 network is proven as its release proved it, by the gates at each lane's own ends.
        for _ in range(_CHAIN_LANES if self.network.aircraft else 1):
            onward, junction = self._forced[at, side], self.tips[at, side]
            goes_on = onward != NO_LANE
            for keep, lane, end in ((at < lanes, at, side), (goes_on, onward, 1 - side)):
                yield gates(keep, 2 * lane[keep] + end, lane[keep], self.headway_s[lane[keep]])
            if self.network.guarded_junctions:
                guard = np.maximum(self._if_guarded[at], self._if_guarded[onward])
                headway_s = np.maximum(self._junction_s[junction], self._guarded_s[guard])
                yield gates(np.full(len(at), True), 2 * lanes + junction, guard, headway_s)
            goes_on &= flown_m < chain_m(self.network)
            if not goes_on.any():
                return
            row, at = row[goes_on], onward[goes_on]
            flown_m = flown_m[goes_on] + self.length_m[at]
            between_s = between_s[goes_on] + self._crossing_s[at]
