"""How many collisions to expect of some planned paths, if aircraft stray from them at random.

docs/background/collision-model.md gives the model and its assumptions.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

from airlane.v1.record_pb2 import ErrorBand
from airlane_core.model.approach import Move, near_moves
from airlane_core.model.legs import US_PER_S

# Two aircraft collide when their centres come this near.
COLLISION_M = 1.0
# Paths that are further apart than this are left out.
REACH_M = 80.0
# The mean speed at which two aircraft's errors change against each other.
DRIFT_MPS = 1.0
# A node cannot see its aircraft's navigation error. It is 95% within this, across and in height.
NAVIGATION_M = 3.0
# A few seconds of track say little. So a record shorter than this is made up to it, with a steering
# error that is 95% within so many metres.
LEAST_RECORD_S, ASSUMED_STEERING_M = 1_000.0, 4.0
# A record cannot show what is rarer than itself. So a tail is added, as if one more stretch had
# been flown with this standard deviation.
TAIL_M, TAIL_S = 20.0, 10.0
# A normal error is 95% within this many standard deviations: in two dimensions, and in one.
_WITHIN_ON_MAP, _WITHIN_IN_HEIGHT = 2.448, 1.96


class Error(NamedTuple):
    """For this share of the time, an aircraft's error is normal, with these deviations per axis."""

    share: float
    horizontal_m: float
    vertical_m: float


class Encounter(NamedTuple):
    """Two flights on straight lines for a time. d is their offset at its start, and v its rate."""

    flights: tuple[int, int]
    duration_s: float
    # d·d, d·v and v·v, on the map and in height.
    on_map: tuple[float, float, float]
    in_height: tuple[float, float, float]


def errors_from(bands: Sequence[ErrorBand], *, with_tail: bool = True) -> list[Error]:
    bands = [
        it for it in bands if it.duration_us > 0 and math.isfinite(it.horizontal_m + it.vertical_m)
    ]
    measured_s = sum(it.duration_us for it in bands) / US_PER_S
    record_s = max(measured_s, LEAST_RECORD_S)
    steering = _merged(
        Error(it.duration_us / US_PER_S / record_s, it.horizontal_m / math.sqrt(2), it.vertical_m)
        for it in bands
    )
    if measured_s < record_s:
        sizes_m = (ASSUMED_STEERING_M / it for it in (_WITHIN_ON_MAP, _WITHIN_IN_HEIGHT))
        steering.append(Error(1 - measured_s / record_s, *sizes_m))
    tail = with_tail * TAIL_S / (record_s + TAIL_S)
    errors = [
        Error(
            share * (1 - tail),
            math.hypot(horizontal_m, NAVIGATION_M / _WITHIN_ON_MAP),
            math.hypot(vertical_m, NAVIGATION_M / _WITHIN_IN_HEIGHT),
        )
        for share, horizontal_m, vertical_m in steering
    ]
    return [*errors, Error(tail, TAIL_M, TAIL_M)] if tail else errors


def _merged(errors: Iterable[Error]) -> list[Error]:
    """Members' bands of one width become one, as the work grows with the square of their number."""
    alike: dict[int, list[Error]] = defaultdict(list)
    for it in errors:
        size_m = min(math.hypot(it.horizontal_m, it.horizontal_m, it.vertical_m), 1e6)
        alike[int(size_m).bit_length()].append(it)
    merged = []
    for same in alike.values():
        share = sum(it.share for it in same)
        sizes_m = (
            math.hypot(*(it[axis] * math.sqrt(it.share / share) for it in same)) for axis in (1, 2)
        )
        merged.append(Error(share, *(min(it, 1e6) for it in sizes_m)))
    return merged


def encounters_of(moves: Sequence[Move]) -> list[Encounter]:
    found = []
    for one, other, slice_from_us, slice_until_us in near_moves(moves, REACH_M):
        from_us = max(one.from_us, other.from_us, slice_from_us)
        until_us = min(one.until_us, other.until_us, slice_until_us)
        if from_us >= until_us:
            continue
        duration_s = (until_us - from_us) / US_PER_S
        (x, y, z), end = (
            [a - b for a, b in zip(one.at(it), other.at(it), strict=True)]
            for it in (from_us, until_us)
        )
        u, v, w = (end[0] - x) / duration_s, (end[1] - y) / duration_s, (end[2] - z) / duration_s
        on_map, in_height = (x * x + y * y, x * u + y * v, u * u + v * v), (z * z, z * w, w * w)
        dd, dv, vv = (a + b for a, b in zip(on_map, in_height, strict=True))
        nearest_s = min(max(-dv / vv, 0), duration_s) if vv else 0
        if dd + nearest_s * (2 * dv + nearest_s * vv) <= REACH_M**2:
            flights = min(one.flight, other.flight), max(one.flight, other.flight)
            found.append(Encounter(flights, duration_s, on_map, in_height))
    return found


def expected_collisions(
    encounters: Iterable[Encounter],
    errors: Sequence[Error],
    collision_m: float = COLLISION_M,
    drift_mps: float = DRIFT_MPS,
) -> float:
    """One aircraft sweeps a tube as it passes another. This is how often the other is in it."""
    kinds = []
    for (at, one), (other_at, other) in combinations_with_replacement(enumerate(errors), 2):
        # The density is taken at the tube's axis, so it is blurred by the tube's own width.
        across_m2, up_m2 = (one[it] ** 2 + other[it] ** 2 + collision_m**2 / 4 for it in (1, 2))
        share = one.share * other.share * (1 if at == other_at else 2)
        peak = share / ((2 * math.pi) ** 1.5 * across_m2 * math.sqrt(up_m2))
        kinds.append((peak, 1 / across_m2, 1 / up_m2))
    passes: dict[tuple[int, int], float] = defaultdict(float)
    for flights, duration_s, (dd, dv, vv), (zz, zw, ww) in encounters:
        density_s = sum(
            peak
            * _normal_integral_s(
                dd * across + zz * up, dv * across + zw * up, vv * across + ww * up, duration_s
            )
            for peak, across, up in kinds
        )
        passes[flights] += math.pi * collision_m**2 * math.sqrt(vv + ww + drift_mps**2) * density_s
    return sum(-math.expm1(-it) for it in passes.values())  # a pair collides once at most


def _normal_integral_s(c: float, b: float, a: float, duration_s: float) -> float:
    """Of exp(-(c + 2bt + at²) / 2), from t = 0 over the duration."""
    if a * duration_s**2 < 1e-6:
        return math.exp(-max(c + b * duration_s, 0) / 2) * duration_s
    if (least := c - b * b / a) > 1_400:
        return 0.0
    first, last = b / math.sqrt(2 * a), (b + a * duration_s) / math.sqrt(2 * a)
    if last < 0:  # erfc keeps its digits only in the upper tail
        first, last = -last, -first
    return (
        math.exp(-least / 2) * math.sqrt(math.pi / (2 * a)) * (math.erfc(first) - math.erfc(last))
    )
