"""Where an aircraft believes that it is: the truth, with satellite navigation's errors."""

import math
import random

from airlane_lab.experiments.flight.quadrotor import State

# separation_m budgets 3 m of navigation error for each aircraft. These put 95% of the errors
# within that on the map, and 95% within it in height.
DRIFT_M = (3 / 2.448, 3 / 2.448, 3 / 1.96)
DRIFT_TIME_S = 60.0
POSITION_JITTER_M = 0.1
VELOCITY_JITTER_MPS = 0.1


class Navigator:
    """Each `sense` is `step_s` after the last. Attitude is taken as it is."""

    def __init__(self, step_s: float, rng: random.Random) -> None:
        self._gauss = rng.gauss
        self._kept = math.exp(-step_s / DRIFT_TIME_S)
        self._steps_m = [size_m * math.sqrt(1 - self._kept**2) for size_m in DRIFT_M]
        self._drifts_m = [rng.gauss(0, size_m) for size_m in DRIFT_M]

    def sense(self, true: State) -> State:
        gauss, drifts_m = self._gauss, self._drifts_m
        point, velocity = [*true.point_m], [*true.velocity_mps]
        for axis in range(3):
            drifts_m[axis] = self._kept * drifts_m[axis] + gauss(0, self._steps_m[axis])
            point[axis] += drifts_m[axis] + gauss(0, POSITION_JITTER_M)
            velocity[axis] += gauss(0, VELOCITY_JITTER_MPS)
        return State(
            (point[0], point[1], point[2]),
            (velocity[0], velocity[1], velocity[2]),
            true.attitude_rad,
            true.on_ground,
        )
