"""The rules of PX4's offboard mode and ArduCopter's guided mode, as their sources have them."""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from airlane_client.exports.setpoints import Setpoint
from airlane_core.model.legs import US_PER_S, Point
from airlane_lab.stand_in.airframe import REST, Airframe

_LAND_MPS, _TAKEOFF_MPS = 0.7, 2.5
_IDLE_DISARM_US, _LANDED_DISARM_US = 10 * US_PER_S, 2 * US_PER_S


class Mode(Enum):
    # A pilot's mode, with the sticks centred.
    HOLD = auto()
    STEERED = auto()
    LAND = auto()


class Target(NamedTuple):
    arrived_us: int
    point_m: Point | None
    velocity_mps: Point
    acceleration_mps2: Point


class Firmware(ABC):
    MAV_AUTOPILOT: ClassVar[int]
    MODE_NUMBERS: ClassVar[dict[Mode, int]]
    # As an operator would have set them for airlane. Only the failsafes' have any effect here.
    PARAMETERS: ClassVar[dict[str, float]]

    def __init__(self, airframe: Airframe) -> None:
        self.airframe, self.parameters = airframe, dict(self.PARAMETERS)
        self.mode, self.is_armed = Mode.HOLD, False
        self._target: Target | None = None
        self._stopped_m: Point | None = None
        self._busy_us = 0

    def set_mode(self, mode: Mode, now_us: int) -> bool:
        if mode is not self.mode:
            self.mode, self._stopped_m = mode, None
        return True

    def set_armed(self, is_armed: bool, now_us: int) -> bool:
        if not self.airframe.is_landed or (is_armed and self.mode is Mode.LAND):
            return False
        self.is_armed, self._busy_us = is_armed, now_us
        return True

    def take_off(self, up_m: float) -> bool:
        return False

    def hear_station(self, system: int, now_us: int) -> None:  # noqa: B027
        """A ground station's heartbeat."""

    def step(self, now_us: int) -> None:
        self._check_link(now_us)
        setpoint = None
        if self.is_armed and self.mode is Mode.STEERED:
            setpoint = self._steered(now_us)
        elif self.is_armed and not self.airframe.is_landed:
            setpoint = self._stop(_LAND_MPS if self.mode is Mode.LAND else 0.0)
        self.airframe.step(setpoint, now_us)
        if setpoint:
            self._busy_us = now_us
        idle_us = _LANDED_DISARM_US if self.mode is Mode.LAND else _IDLE_DISARM_US
        self.is_armed &= now_us - self._busy_us < idle_us

    def _stop(self, sink_mps: float = 0.0) -> Setpoint:
        """Brake, and then hold that place or sink from it."""
        sensed = self.airframe.sensed
        if self._stopped_m is None or math.hypot(*sensed.velocity_mps[:2]) > 1:
            self._stopped_m = sensed.point_m
        if sink_mps:
            self._stopped_m = *self._stopped_m[:2], sensed.point_m[2]
        return Setpoint(0, self._stopped_m, (0.0, 0.0, -sink_mps), REST)

    @abstractmethod
    def mode_from(self, main: int, sub: int) -> Mode | None:
        """From MAV_CMD_DO_SET_MODE's parameters."""

    @abstractmethod
    def aim(self, target: Target) -> None: ...

    @abstractmethod
    def _steered(self, now_us: int) -> Setpoint | None: ...

    @abstractmethod
    def _check_link(self, now_us: int) -> None: ...


class Px4(Firmware):
    MAV_AUTOPILOT = 12
    MODE_NUMBERS: ClassVar = {Mode.HOLD: 0x30000, Mode.STEERED: 0x60000, Mode.LAND: 0x6040000}
    PARAMETERS: ClassVar = {
        "COM_OBL_RC_ACT": 4,
        "COM_OF_LOSS_T": 3.0,
        "COM_LOW_BAT_ACT": 2,
        "NAV_RCL_ACT": 3,
        "NAV_DLL_ACT": 0,
        "MPC_XY_VEL_MAX": 20.0,
        "MPC_Z_VEL_MAX_UP": 4.0,
        "MPC_Z_VEL_MAX_DN": 2.0,
    }
    _streaming_since_us = 0

    def mode_from(self, main: int, sub: int) -> Mode | None:
        return {(3, 0): Mode.HOLD, (6, 0): Mode.STEERED, (4, 6): Mode.LAND}.get((main, sub))

    def aim(self, target: Target) -> None:
        if not self._is_streamed_to(target.arrived_us):
            self._streaming_since_us = target.arrived_us
        self._target = target

    def set_mode(self, mode: Mode, now_us: int) -> bool:
        """Offboard mode needs a second of setpoints first."""
        is_ready = self._is_streamed_to(now_us) and now_us - self._streaming_since_us >= US_PER_S
        return (is_ready or mode is not Mode.STEERED) and super().set_mode(mode, now_us)

    def _is_streamed_to(self, now_us: int) -> bool:
        timeout_us = self.parameters["COM_OF_LOSS_T"] * US_PER_S
        return self._target is not None and now_us - self._target.arrived_us < timeout_us

    def _check_link(self, now_us: int) -> None:
        if self.mode is Mode.STEERED and not self._is_streamed_to(now_us):
            lands = self.is_armed and self.parameters["COM_OBL_RC_ACT"] == 4
            self.set_mode(Mode.LAND if lands else Mode.HOLD, now_us)

    def _steered(self, now_us: int) -> Setpoint | None:
        """It holds each setpoint until the next, and takes off for any that points upward."""
        target, here = self._target, self.airframe.sensed.point_m
        if target is None:
            return None
        is_upward = (
            (target.point_m is not None and target.point_m[2] > here[2])
            or target.velocity_mps[2] > 0
            or target.acceleration_mps2[2] > 0
        )
        if self.airframe.is_landed and not is_upward:
            return None
        return Setpoint(0, target.point_m or here, target.velocity_mps, target.acceleration_mps2)


class ArduCopter(Firmware):
    MAV_AUTOPILOT = 3
    MODE_NUMBERS: ClassVar = {Mode.HOLD: 5, Mode.STEERED: 4, Mode.LAND: 9}
    PARAMETERS: ClassVar = {
        "FS_GCS_ENABLE": 5,
        "FS_THR_ENABLE": 3,
        "BATT_FS_LOW_ACT": 1,
        "SYSID_MYGCS": 255,
        "WPNAV_SPEED": 2_000.0,
        "WPNAV_SPEED_UP": 400.0,
        "WPNAV_SPEED_DN": 200.0,
    }
    _GUIDED_TIMEOUT_US, _STATION_TIMEOUT_US = 3 * US_PER_S, 5 * US_PER_S
    _takeoff_m: Point | None = None
    _station_us: int | None = None

    def mode_from(self, main: int, sub: int) -> Mode | None:
        return next((mode for mode, number in self.MODE_NUMBERS.items() if number == main), None)

    def aim(self, target: Target) -> None:
        """A target replaces a take-off. With a global position, its acceleration is dropped."""
        if self.mode is Mode.STEERED:
            self._target = target._replace(acceleration_mps2=REST)
            self._takeoff_m = self._stopped_m = None

    def take_off(self, up_m: float) -> bool:
        if not (self.is_armed and self.mode is Mode.STEERED and self.airframe.is_landed):
            return False
        east_m, north_m, height_m = self.airframe.sensed.point_m
        self._takeoff_m = east_m, north_m, height_m + up_m
        return True

    def set_mode(self, mode: Mode, now_us: int) -> bool:
        if mode is not self.mode:
            self._target = self._takeoff_m = None
        return super().set_mode(mode, now_us)

    def hear_station(self, system: int, now_us: int) -> None:
        if system == self.parameters["SYSID_MYGCS"]:
            self._station_us = now_us

    def _check_link(self, now_us: int) -> None:
        if self._station_us and now_us - self._station_us > self._STATION_TIMEOUT_US:
            self._station_us = None
            if self.is_armed and self.parameters["FS_GCS_ENABLE"] == 5:
                self.set_mode(Mode.LAND, now_us)

    def _steered(self, now_us: int) -> Setpoint | None:
        target, here = self._target, self.airframe.sensed.point_m
        if self._takeoff_m:
            height_m = min(self._takeoff_m[2], here[2] + _TAKEOFF_MPS)
            return Setpoint(0, (*self._takeoff_m[:2], height_m), REST, REST)
        if self.airframe.is_landed:
            return None
        if target is None or now_us - target.arrived_us > self._GUIDED_TIMEOUT_US:
            return self._stop()
        if target.point_m is None:
            return Setpoint(0, here, target.velocity_mps, REST)
        # Between messages it moves the target on at the target's own velocity.
        age_s = (now_us - target.arrived_us) / US_PER_S
        east_m, north_m, height_m = (
            at + age_s * rate for at, rate in zip(target.point_m, target.velocity_mps, strict=True)
        )
        return Setpoint(0, (east_m, north_m, height_m), target.velocity_mps, REST)
