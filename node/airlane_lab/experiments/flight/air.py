"""A steady wind with gusts, at the sizes and lengths of Dryden's model for low altitudes.

JSBSim has that model too, but takes the height from sea level, which is wrong over terrain.
"""

import math
import random

from airlane_core.readers.units import FOOT_M
from airlane_node.airspace.network import Point

# The model holds between these heights.
_LOWEST_M, _HIGHEST_M = 10 * FOOT_M, 1_000 * FOOT_M
# Even an aircraft that drifts with the wind does not stay in one eddy for ever.
_LEAST_AIRSPEED_MPS = 1.0


def gust_scales(wind_mps: float, up_m: float) -> tuple[Point, Point]:
    """East, north and up: the gusts' standard deviations in m/s, and their lengths in metres."""
    up_m = min(max(up_m, _LOWEST_M), _HIGHEST_M)
    squash = 0.177 + 0.823 * up_m / _HIGHEST_M
    upward_mps = wind_mps / 10
    level_mps, level_m = upward_mps / math.pow(squash, 0.4), up_m / math.pow(squash, 1.2)
    # Across the flight path, gusts change in about half the model's length. Using that on every
    # axis makes them quicker, and so harder to follow.
    return (level_mps, level_mps, upward_mps), (level_m / 2, level_m / 2, up_m / 2)


class Air:
    """What one aircraft meets. `wind_mps` is the mean velocity, east and north, at every height."""

    def __init__(self, wind_mps: tuple[float, float], step_s: float, rng: random.Random) -> None:
        self._mean_mps = (*wind_mps, 0.0)
        self._wind_mps, self._step_s, self._gauss = math.hypot(*wind_mps), step_s, rng.gauss
        # In standard deviations.
        self._gusts = [rng.gauss(0, 1) for _ in range(3)]

    def step(self, velocity_mps: Point, up_m: float) -> Point:
        """The air's velocity, one step later, round an aircraft this far above the ground."""
        airspeed_mps = max(math.dist(velocity_mps, self._mean_mps), _LEAST_AIRSPEED_MPS)
        sizes_mps, lengths_m = gust_scales(self._wind_mps, up_m)
        air = [*self._mean_mps]
        for axis in range(3):
            kept = math.exp(-airspeed_mps * self._step_s / lengths_m[axis])
            self._gusts[axis] = kept * self._gusts[axis] + self._gauss(0, math.sqrt(1 - kept**2))
            air[axis] += sizes_mps[axis] * self._gusts[axis]
        return air[0], air[1], air[2]
