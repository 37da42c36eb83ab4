import numpy as np
import pytest

from airlane_node.airspace import geometry
from airlane_node.airspace.geometry import closest_points, nearby_pairs


def distances_m(a0, a1, b0, b1):
    on_a, on_b = closest_points(a0, a1, b0, b1)
    return np.linalg.norm(on_a - on_b, axis=1)


def searched_distances_m(a0, a1, b0, b1):
    """Distance is convex along both segments, so two nested ternary searches find its least."""

    def least(measure):
        low, high = np.zeros((len(a0), 1)), np.ones((len(a0), 1))
        for _ in range(42):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            rising = measure(left) < measure(right)
            low, high = np.where(rising, low, left), np.where(rising, right, high)
        return measure(low)

    def from_b(point):
        return least(lambda t: np.linalg.norm(b0 + t * (b1 - b0) - point, axis=1, keepdims=True))

    return least(lambda s: from_b(a0 + s * (a1 - a0)))[:, 0]


def test_segment_distance_matches_a_search_when_skew_parallel_touching_or_far_from_the_origin():
    rng = np.random.default_rng(1)
    skew = rng.uniform(-3, 3, (4, 100, 3))
    lattice = rng.integers(-1, 2, (4, 200, 3)).astype(float)
    nearly_parallel = skew.copy()
    nearly_parallel[3] = skew[2] + skew[1] - skew[0] + rng.normal(0, 1e-9, (100, 3))
    ends = np.concatenate([skew, lattice, nearly_parallel, skew + 999_000], axis=1)
    assert distances_m(*ends) == pytest.approx(searched_distances_m(*ends), abs=1e-4)


@pytest.mark.parametrize("pairs_per_query", [1, 1_000, 10**6])
def test_nearby_pairs_miss_none_and_repeat_none(pairs_per_query, monkeypatch):
    monkeypatch.setattr(geometry, "_PAIRS_PER_QUERY", pairs_per_query)
    rng = np.random.default_rng(2)
    starts = rng.integers(0, 12, (150, 3)) * 5.0
    ends = starts + rng.integers(-1, 2, (150, 3)) * 10.0
    a, b = np.triu_indices(150, 1)
    close = distances_m(starts[a], ends[a], starts[b], ends[b]) <= 10
    found = list(zip(*nearby_pairs(starts, ends, 10), strict=True))
    assert set(zip(a[close], b[close], strict=True)) <= set(found)
    assert len(set(found)) == len(found) < len(a) / 3
