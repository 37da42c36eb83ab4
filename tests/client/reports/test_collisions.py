"""The collision model, against aircraft that are flown with random errors."""

import math
from itertools import pairwise

import numpy as np
import pytest

from airlane.v1.record_pb2 import ErrorBand
from airlane_client.reports import collisions
from airlane_client.reports.collisions import Error, encounters_of, errors_from, expected_collisions
from airlane_core.model.approach import Move

S, FLIGHT_S = 1_000_000, 8
EAST = Move(0, (-60, 0, 50), (60, 0, 50), 0, FLIGHT_S * S)
OTHERS = {
    "crossing": ((0, -60, 50), (0, 60, 50)),
    "crossing above": ((0, -60, 56), (0, 60, 56)),
    "crossing behind": ((0, -68, 50), (0, 52, 50)),
    "head on": ((60, 5, 52), (-60, 5, 52)),
    "climbing through": ((3, 0, 20), (3, 0, 80)),
}
MIXED = [Error(0.8, 2, 1.5), Error(0.2, 6, 5)]


def drawn_offsets_m(rng, errors, count):
    """Of one aircraft's error less another's."""
    sizes_m = np.array([(it.horizontal_m, it.horizontal_m, it.vertical_m) for it in errors])
    kinds = rng.choice(len(errors), (2, count), p=[it.share for it in errors])
    return np.subtract(*(sizes_m[kinds] * rng.standard_normal((2, count, 3))))


def least_m(starts_m, ends_m):
    runs_m = ends_m - starts_m
    parts = (-(starts_m * runs_m).sum(axis=-1) / (runs_m**2).sum(axis=-1)).clip(0, 1)
    return np.linalg.norm(starts_m + parts[..., None] * runs_m, axis=-1)


@pytest.mark.parametrize("errors", [[Error(1, 3, 3)], MIXED], ids=["normal", "with a tail"])
@pytest.mark.parametrize("name", OTHERS)
def test_a_pass_agrees_with_a_monte_carlo_run(name, errors):
    other = Move(1, *OTHERS[name], 0, FLIGHT_S * S)
    offsets_m = drawn_offsets_m(np.random.default_rng(1), errors, 400_000)
    start_m, end_m = (np.subtract(EAST[it], other[it]) + offsets_m for it in (1, 2))
    hits = (least_m(start_m, end_m) <= collisions.COLLISION_M).sum()
    expected = expected_collisions(encounters_of([EAST, other]), errors, drift_mps=0) * len(
        offsets_m
    )
    assert hits > 1_000
    assert abs(expected - hits) < 0.03 * hits + 3 * math.sqrt(hits)


def test_a_follower_whose_errors_drift_agrees_with_a_monte_carlo_run():
    rng, size_m, period_s, flight_s, count = np.random.default_rng(1), 3, 40, 20, 60_000
    # The offset goes round an ellipse, so it is normal at every instant, and so is its rate.
    a, b = math.sqrt(2) * size_m * rng.standard_normal((2, count, 1, 3))
    angles = 2 * math.pi / period_s * np.linspace(0, flight_s, 41)[:, None]
    offsets_m = a * np.cos(angles) + b * np.sin(angles) + (6, 0, 0)
    is_inside = np.linalg.norm(offsets_m[:, 0], axis=1) <= 1
    hits = ((least_m(offsets_m[:, :-1], offsets_m[:, 1:]) <= 1).any(axis=1) & ~is_inside).sum()
    drift_mps = np.linalg.norm(b, axis=2).mean() * 2 * math.pi / period_s
    moves = [Move(it, (6 * it, 0, 50), (300 + 6 * it, 0, 50), 0, flight_s * S) for it in (0, 1)]
    expected = expected_collisions(
        encounters_of(moves), [Error(1, size_m, size_m)], drift_mps=drift_mps
    )
    assert hits > 500 and expected * count == pytest.approx(hits, rel=0.15)


def test_cutting_a_path_into_legs_changes_nothing():
    other = Move(1, *OTHERS["crossing behind"], 0, FLIGHT_S * S)
    times_us = [0, S, 3_900_000, 4_300_000, FLIGHT_S * S]
    legs = [Move(0, EAST.at(a), EAST.at(b), a, b) for a, b in pairwise(times_us)]
    whole, cut = (expected_collisions(encounters_of([*it, other]), MIXED) for it in ([EAST], legs))
    assert cut == pytest.approx(whole, rel=1e-6)


def test_at_the_booked_distance_the_estimate_is_all_in_the_assumed_tail():
    moves = [EAST, Move(1, (0, -60, 68), (0, 60, 68), 0, FLIGHT_S * S)]
    bands = [ErrorBand(duration_us=3_600 * S, horizontal_m=1, vertical_m=0.5)]
    with_tail, without = (
        expected_collisions(encounters_of(moves), errors_from(bands, with_tail=it))
        for it in (True, False)
    )
    assert 0 < without < 1e-12 < 1e-6 < with_tail < 1e-5


def test_a_members_absurd_totals_break_nothing():
    sizes_m = math.inf, math.nan, 1e300, -5, 0
    bands = [ErrorBand(duration_us=S, horizontal_m=it, vertical_m=it) for it in sizes_m]
    errors = errors_from([*bands, ErrorBand(duration_us=-S, horizontal_m=1)])
    assert sum(it.share for it in errors) == pytest.approx(1)
    other = Move(1, *OTHERS["crossing"], 0, FLIGHT_S * S)
    assert 0 < expected_collisions(encounters_of([EAST, other]), errors) < 1


def test_a_few_bad_seconds_are_not_taken_for_every_flight():
    bad, assumed = errors_from([ErrorBand(duration_us=20 * S, vertical_m=19)], with_tail=False)
    assert (bad.share, assumed.share) == pytest.approx((0.02, 0.98))
