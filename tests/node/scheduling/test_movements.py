"""Movements, against distances that are sampled in time."""

import random

import numpy as np
import pytest

from airlane_node.scheduling.movements import Movement, Movements, forbidden_by

S, TOLERANCE_S = 1_000_000, 0.5


def least_m(piece, movement, launch_us, slack_us):
    """With either aircraft early or late."""
    found_m = np.inf
    for late_us in np.linspace(-slack_us, slack_us, 9):
        first_us = max(piece[0] + launch_us + late_us, movement.entry_us)
        last_us = min(piece[1] + launch_us + late_us, movement.exit_us)
        if first_us <= last_us:
            times_us = np.linspace(first_us, last_us, 400)
            own_us = times_us - launch_us - late_us
            offsets_m = np.array(
                [
                    np.interp(own_us, piece[:2], piece[2 + at :: 3])
                    - np.interp(times_us, movement[2:4], (movement.start[at], movement.end[at]))
                    for at in range(3)
                ]
            )
            offsets_m[2] = np.maximum(abs(offsets_m[2]) - movement.height_spread_m, 0)
            found_m = min(found_m, np.linalg.norm(offsets_m, axis=0).min())
    return found_m


@pytest.mark.parametrize("spread_m", [0, 40])
def test_a_launch_is_forbidden_if_it_comes_too_close(spread_m):
    rng, outcomes = random.Random(spread_m), []

    def point():
        return rng.uniform(0, 400), rng.uniform(0, 400), rng.uniform(0, 200)

    for _ in range(150):
        start = point()
        end = rng.choice([start, point(), point()])
        movement = Movement(start, end, 100 * S, 115 * S, rng.uniform(20, 170), spread_m)
        piece, launch_us = (
            np.array([2 * S, 22 * S, *point(), *point()]),
            rng.randint(75 * S, 115 * S),
        )
        movements = Movements([movement], TOLERANCE_S)
        spans = forbidden_by([movements], [tuple(piece)], (launch_us, launch_us))
        outcomes.append(is_forbidden := any(low < launch_us < high for low, high in spans))
        apart_m = least_m(piece, movement, launch_us, S)
        assert is_forbidden or apart_m >= movement.clearance_m - 0.01
        assert spread_m or not is_forbidden or apart_m < movement.clearance_m + 4
        timed = piece + np.array([launch_us] * 2 + [0] * 6)
        assert bool(movements.meeting([tuple(timed)], 0)) == is_forbidden
    assert 20 < sum(outcomes) < 130
