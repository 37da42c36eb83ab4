"""JSBSim's F450 in metres, east, north and up. JSBSim itself speaks feet, north, east and down."""

import math
from types import ModuleType
from typing import Any, NamedTuple

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.units import FOOT_M
from airlane_node.airspace.network import Point

STEP_HZ = 120
# FlightControl.xml: the body rate that a stick at its stop asks the model's own rate loop for.
MAX_RATE_RAD_S = 0.75

# Gear.xml: from the centre of mass down to the feet, whose height is the one that is reported.
_LEGS_M = 0.1524
# Every flight starts at latitude and longitude 0, where these are WGS 84's radii of curvature.
_EAST_M_PER_RAD, _NORTH_M_PER_RAD = 6_378_137.0, 6_335_439.327

_READINGS = (
    *("position/long-gc-rad", "position/lat-geod-rad", "position/h-sl-ft"),
    *("velocities/v-east-fps", "velocities/v-north-fps", "velocities/v-down-fps"),
    *("attitude/phi-rad", "attitude/theta-rad", "attitude/psi-rad"),
    "gear/wow",
)
_STICKS = ("aileron", "elevator", "rudder", "throttle")
_WAYS = ("east", "north", "down")


class State(NamedTuple):
    point_m: Point
    velocity_mps: Point
    # Right side down, nose up, and clockwise from north.
    attitude_rad: Point
    on_ground: bool


class Command(NamedTuple):
    """Body rates, in the senses of `State.attitude_rad`, and a throttle from 0 to 1."""

    rates_rad_s: Point
    throttle: float


def require_jsbsim() -> ModuleType:
    try:
        import jsbsim
    except ImportError:
        raise InvalidInputError("this needs JSBSim: pip install 'airlane[flight]'") from None
    return jsbsim


class Quadrotor:
    """It starts on its pad facing north."""

    def __init__(self, pad_m: Point) -> None:
        jsbsim = require_jsbsim()
        jsbsim.set_logger(jsbsim.FGLogger())  # or it writes to stdout, among our JSON
        self._pad_m = pad_m
        model = self._model = jsbsim.FGFDMExec(None)
        if not model.load_model("F450"):
            raise InvalidInputError("this installation of JSBSim has no F450 model")
        model.set_dt(1 / STEP_HZ)
        model["ic/terrain-elevation-ft"] = pad_m[2] / FOOT_M
        model["ic/h-agl-ft"] = _LEGS_M / FOOT_M
        model.run_ic()
        model["fcs/ScasEngage"] = 1  # the rate loop is off as shipped
        # Looking a property up by its name costs more than a step of the model.
        node = model.get_property_manager().get_node
        self._readers: list[Any] = [node(name).get_double_value for name in _READINGS]
        self._sticks: list[Any] = [node(f"fcs/{it}-cmd-norm").set_double_value for it in _STICKS]
        self._winds: list[Any] = [
            node(f"atmosphere/wind-{it}-fps").set_double_value for it in _WAYS
        ]

    def state(self) -> State:
        longitude, latitude, height, east, north, down, roll, pitch, yaw, weight_on_feet = (
            read() for read in self._readers
        )
        return State(
            (
                self._pad_m[0] + longitude * _EAST_M_PER_RAD,
                self._pad_m[1] + latitude * _NORTH_M_PER_RAD,
                height * FOOT_M - _LEGS_M,
            ),
            (east * FOOT_M, north * FOOT_M, -down * FOOT_M),
            (roll, pitch, math.remainder(yaw, math.tau)),
            bool(weight_on_feet),
        )

    def set_air(self, velocity_mps: Point) -> None:
        east, north, up = velocity_mps
        for blow, speed_mps in zip(self._winds, (east, north, -up), strict=True):
            blow(speed_mps / FOOT_M)

    def set_ground(self, height_m: float) -> None:
        self._model["position/terrain-elevation-asl-ft"] = height_m / FOOT_M

    def fly(self, command: Command, steps: int) -> None:
        """The model clips each stick at its stops."""
        for move, rate_rad_s in zip(self._sticks, command.rates_rad_s, strict=False):
            move(rate_rad_s / MAX_RATE_RAD_S)
        self._sticks[-1](command.throttle)
        for _ in range(steps):
            self._model.run()
