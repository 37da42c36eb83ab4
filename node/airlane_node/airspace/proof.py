"""The separation proof: if SD keeps the headway, no two aircraft come within `separation_m`.

docs/architecture.md derives the bounds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Literal

import numpy as np

from airlane_client.model.errors import RefusedError
from airlane_node.airspace.geometry import closest_points, nearby_pairs
from airlane_node.airspace.network import Lane, Network, Point, Rules

# Floating-point noise only: a design that meets a bound exactly must pass.
_NOISE = 1e-9
_PAIRS_PER_PASS = 100_000
_MAX_CLEARANCE_FAILURES = 100_000
_FAILURES_NAMED = 3

Kind = Literal["clearance", "following", "turn", "merge", "diverge"]
_CAUSES: dict[Kind, str] = {
    "clearance": "share no junction but pass {distance} apart",
    "following": "lets aircraft follow {distance} apart at its lowest speed",
    "turn": "turn so sharply that aircraft may come {distance} apart",
    "merge": "merge so that aircraft may come {distance} apart",
    "diverge": "diverge so that aircraft may come {distance} apart",
}


@dataclass(frozen=True, slots=True)
class Failure:
    kind: Kind
    lanes: tuple[str, ...]
    where: Point
    distance_m: float
    required_m: float

    def __str__(self) -> str:
        east_m, north_m, up_m = self.where
        subject = ("lane " if len(self.lanes) == 1 else "lanes ") + " and ".join(self.lanes)
        cause = _CAUSES[self.kind].format(distance=f"{self.distance_m:.2f} m")
        return (
            f"{subject} {cause}, {self.required_m - self.distance_m:.3g} m short of "
            f"{self.required_m:g} m, at east {east_m:.1f}, north {north_m:.1f}, up {up_m:.1f}"
        )


def find_failures(network: Network) -> list[Failure]:
    """The places where the proof fails, worst first. An empty list proves the network.

    The search for lanes that pass too close stops after 100,000 pairs.
    """
    # Clearance goes first because it refuses a network too crowded to check.
    failures = list(islice(_clearance(network), _MAX_CLEARANCE_FAILURES))
    failures += [*_following(network), *_at_junctions(network)]
    return sorted(failures, key=lambda failure: (failure.distance_m, failure.lanes))


def require_proven(network: Network) -> None:
    if failures := find_failures(network):
        named = "; ".join(map(str, failures[:_FAILURES_NAMED]))
        more = len(failures) - _FAILURES_NAMED
        raise RefusedError(
            f"the network is unsafe: {named}" + (f"; and {more} more" if more > 0 else "")
        )


def assured_headway_s(rules: Rules, top_speed_mps: float) -> float:
    """The least time between two aircraft, each off its plan by the whole tolerance."""
    booked_s = max(rules.headway_s, rules.headway_m / top_speed_mps)
    return max(booked_s - 2 * rules.tolerance_s, 0.0)


def junction_bound_m(spacing_m: float, angle_rad: float, *, turn: bool) -> float:
    """The least distance on two lanes that meet at this angle, for aircraft `spacing_m` apart."""
    if turn:
        return spacing_m * math.sin(angle_rad / 2)
    return spacing_m * math.sin(min(angle_rad, math.pi / 2))


def _following(network: Network) -> Iterator[Failure]:
    required_m = network.rules.separation_m
    for lane in network.lanes.values():
        spacing_m = assured_headway_s(network.rules, lane.max_speed_mps) * lane.min_speed_mps
        if spacing_m < required_m * (1 - _NOISE):
            yield Failure("following", (lane.id,), network.ends(lane.id)[0], spacing_m, required_m)


def _at_junctions(network: Network) -> Iterator[Failure]:
    required_m = network.rules.separation_m
    for name, junction in network.junctions.items():
        lanes = network.lanes_at(name)
        if len(lanes) < 2:
            continue
        # The headway here may have been set on any lane that the two aircraft share.
        headway_s = assured_headway_s(network.rules, max(lane.max_speed_mps for lane in lanes))
        arms = [(lane, _direction_from(network, name, lane)) for lane in lanes]
        for (a, toward_a), (b, toward_b) in combinations(arms, 2):
            kind: Kind = "merge" if b.end == name else "diverge" if a.start == name else "turn"
            angle_rad = 2 * math.asin(min(math.dist(toward_a, toward_b) / 2, 1.0))
            spacing_m = headway_s * min(a.min_speed_mps, b.min_speed_mps)
            bound_m = junction_bound_m(spacing_m, angle_rad, turn=kind == "turn")
            if bound_m < required_m * (1 - _NOISE):
                yield Failure(kind, (a.id, b.id), junction.point, bound_m, required_m)


def _direction_from(network: Network, junction_id: str, lane: Lane) -> list[float]:
    here = network.junctions[junction_id].point
    there = network.junctions[lane.start if lane.end == junction_id else lane.end].point
    return [(far - near) / network.length_m[lane.id] for near, far in zip(here, there, strict=True)]


def _clearance(network: Network) -> Iterator[Failure]:
    required_m = network.rules.separation_m
    lanes = list(network.lanes.values())
    number = {name: index for index, name in enumerate(network.junctions)}
    points = np.array([junction.point for junction in network.junctions.values()], dtype=float)
    tips = np.array([(number[lane.start], number[lane.end]) for lane in lanes])
    starts, ends = points[tips[:, 0]], points[tips[:, 1]]
    first, second = nearby_pairs(starts, ends, required_m)
    apart = ~(tips[first][:, :, None] == tips[second][:, None, :]).any(axis=(1, 2))
    first, second = first[apart], second[apart]
    for at in range(0, len(first), _PAIRS_PER_PASS):
        a, b = first[at : at + _PAIRS_PER_PASS], second[at : at + _PAIRS_PER_PASS]
        on_a, on_b = closest_points(starts[a], ends[a], starts[b], ends[b])
        distances_m = np.linalg.norm(on_a - on_b, axis=1)
        for row in np.flatnonzero(distances_m < required_m * (1 - _NOISE)):
            east_m, north_m, up_m = ((on_a[row] + on_b[row]) / 2).tolist()
            yield Failure(
                "clearance",
                (lanes[a[row]].id, lanes[b[row]].id),
                (east_m, north_m, up_m),
                float(distances_m[row]),
                required_m,
            )
