"""A position controller: position to velocity, to acceleration, to attitude, to body rates.

It knows nothing of the wind or of the aircraft's drag. Its integrators find both.
"""

import math

from airlane_client.exports.setpoints import Setpoint
from airlane_lab.experiments.flight.quadrotor import Command, State
from airlane_node.airspace.network import Point

_GRAVITY_MPS2 = 9.81
# East, north and up. Each loop is two or more times slower than the one inside it.
_POSITION_GAINS = (1.0, 1.0, 1.0)
_VELOCITY_GAINS = (2.0, 2.0, 4.0)
_INTEGRAL_GAINS = (0.5, 0.5, 2.0)
_ATTITUDE_GAIN = 6.0
_YAW_GAIN = 2.0
_MAX_CORRECTION_MPS = 3.0
_MAX_INTEGRAL_MPS2 = 10.0
_MAX_TILT_RAD = math.radians(45)
_LEAST_LIFT_MPS2 = 0.3 * _GRAVITY_MPS2
# Measured on the model at rest at sea level: thrust goes as about throttle^1.4.
_HOVER_THROTTLE, _THRUST_POWER = 0.41, 1.4
# The rate loop steers by adding to the throttle, so it needs room above.
_MAX_THROTTLE = 0.9


def _clamp(value: float, limit: float) -> float:
    return -limit if value < -limit else limit if value > limit else value


class Autopilot:
    """Holds the nose to the north, and follows setpoints given every `step_s`."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._integrals_mps2 = [0.0, 0.0, 0.0]

    def steer(self, setpoint: Setpoint, sensed: State) -> Command:
        east, north, up = self._acceleration_mps2(setpoint, sensed)
        lift = max(_GRAVITY_MPS2 + up, _LEAST_LIFT_MPS2)
        # Height comes first. On the ground, leaning would only tip it over.
        most = 0.0 if sensed.on_ground else lift * math.tan(_MAX_TILT_RAD)
        if (level := math.hypot(east, north)) > most:
            east, north = east * most / level, north * most / level
        roll, pitch, yaw = sensed.attitude_rad
        ahead = north * math.cos(yaw) + east * math.sin(yaw)
        right = east * math.cos(yaw) - north * math.sin(yaw)
        roll_rate = _ATTITUDE_GAIN * (math.atan2(right, math.hypot(ahead, lift)) - roll)
        pitch_rate = _ATTITUDE_GAIN * (math.atan2(-ahead, lift) - pitch)
        yaw_rate = -_YAW_GAIN * yaw
        body_rates = (
            roll_rate - yaw_rate * math.sin(pitch),
            pitch_rate * math.cos(roll) + yaw_rate * math.sin(roll) * math.cos(pitch),
            yaw_rate * math.cos(roll) * math.cos(pitch) - pitch_rate * math.sin(roll),
        )
        weights = lift / max(math.cos(roll) * math.cos(pitch), 0.5) / _GRAVITY_MPS2
        throttle = _HOVER_THROTTLE * math.pow(weights, 1 / _THRUST_POWER)
        return Command(body_rates, min(throttle, _MAX_THROTTLE))

    def _acceleration_mps2(self, setpoint: Setpoint, sensed: State) -> Point:
        wanted, integrals = [], self._integrals_mps2
        for axis in range(3):
            off_m = setpoint.point_m[axis] - sensed.point_m[axis]
            off_mps = setpoint.velocity_mps[axis] - sensed.velocity_mps[axis]
            off_mps += _clamp(_POSITION_GAINS[axis] * off_m, _MAX_CORRECTION_MPS)
            # On the ground they would wind up against it, except the one that must lift it off.
            if not sensed.on_ground or (axis == 2 and off_mps > 0):
                grown = integrals[axis] + _INTEGRAL_GAINS[axis] * off_mps * self._step_s
                integrals[axis] = _clamp(grown, _MAX_INTEGRAL_MPS2)
            feedback_mps2 = _VELOCITY_GAINS[axis] * off_mps + integrals[axis]
            wanted.append(setpoint.acceleration_mps2[axis] + feedback_mps2)
        return wanted[0], wanted[1], wanted[2]
