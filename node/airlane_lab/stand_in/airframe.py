"""The stand-in's aircraft: JSBSim, gusts, navigation errors, motors and a land detector."""

import math
import random

from airlane_client.exports.setpoints import Setpoint
from airlane_core.model.legs import Point
from airlane_core.model.track import Track
from airlane_lab.experiments.flight.autopilot import Autopilot
from airlane_lab.experiments.flight.flying import CONTROL_HZ, Air, Navigator, surface_under_m
from airlane_lab.experiments.flight.quadrotor import STEP_HZ, Command, Quadrotor

REST: Point = (0.0, 0.0, 0.0)
# Both autopilots ramp their motors before they lift, and wait to be sure of a touchdown.
_SPOOL_STEPS, _TOUCHDOWN_STEPS = CONTROL_HZ, CONTROL_HZ // 2
_LIFTED_M = 0.1


class Airframe:
    """It stands on the track's launch pad. The track tells it nothing but where the ground is."""

    def __init__(self, track: Track, wind_mps: float, rng: random.Random) -> None:
        self._track, self._model = track, Quadrotor(track.points_m[0])
        bearing = rng.uniform(0, math.tau)
        wind = wind_mps * math.sin(bearing), wind_mps * math.cos(bearing)
        self._air, self._navigator = Air(wind, 1 / CONTROL_HZ, rng), Navigator(1 / CONTROL_HZ, rng)
        self._controller = Autopilot(1 / CONTROL_HZ)
        self._surface_m = track.points_m[0][2]
        self._steps = self._spooled = self._touching = 0
        self.true = self._model.state()
        self.sensed = self._navigator.sense(self.true)
        self.is_landed = True

    def step(self, setpoint: Setpoint | None, now_us: int) -> None:
        """With no setpoint, the motors give no thrust."""
        self._spooled = self._spooled + 1 if setpoint else 0
        if not (self.is_landed and self._spooled <= _SPOOL_STEPS):
            self._fly(setpoint, now_us)
        self.sensed = self._navigator.sense(self.true)

    def _fly(self, setpoint: Setpoint | None, now_us: int) -> None:
        if self._steps % (CONTROL_HZ // 4) == 0:
            self._surface_m = surface_under_m(self._track, self.true.point_m, now_us)
            self._model.set_ground(self._surface_m)
        self._steps += 1
        up_m = self.true.point_m[2] - self._surface_m
        self._model.set_air(self._air.step(self.true.velocity_mps, up_m))
        command = self._controller.steer(setpoint, self.sensed) if setpoint else Command(REST, 0)
        self._model.fly(command, STEP_HZ // CONTROL_HZ)
        self.true = self._model.state()
        is_sinking = setpoint is None or setpoint.velocity_mps[2] < 0
        self._touching = self._touching + 1 if up_m < _LIFTED_M and is_sinking else 0
        if self._touching > _TOUCHDOWN_STEPS:
            self.is_landed, self._spooled = True, 0
            self.true = self.true._replace(velocity_mps=REST)
            self._controller = Autopilot(1 / CONTROL_HZ)
        elif up_m > _LIFTED_M:
            self.is_landed = False
