"""Where PX4 and ArduCopter differ. The numbers are from their sources."""

from collections.abc import Mapping
from typing import NamedTuple

from pymavlink.dialects.v20 import ardupilotmega as mavlink


class Mode(NamedTuple):
    # As a heartbeat gives it, and as the second and third parameters of MAV_CMD_DO_SET_MODE.
    number: int
    parameters: tuple[int, int]


class SpeedLimit(NamedTuple):
    name: str
    mps_per_unit: float


class Dialect(NamedTuple):
    name: str
    steered_name: str
    steered: Mode
    land: Mode
    # It ignores targets on the ground, and a target would replace its take-off.
    needs_takeoff_command: bool
    # An integer parameter travels as its bytes in a float's place, and not as a float's value.
    packs_integers: bool
    # What it does when setpoints stop: each parameter's values that land it, the usual one first.
    # Every version has the first parameter.
    lost_link: Mapping[str, tuple[int, ...]]
    # Other failsafes' values that fly it home, across the lanes.
    returns_home: Mapping[str, tuple[int, ...]]
    # Level, up and down.
    speed_limits: tuple[SpeedLimit, SpeedLimit, SpeedLimit]
    # How long it waits for a setpoint before it gives up for good.
    patience: tuple[str, ...] = ()
    # The system id whose heartbeats its failsafe listens for, by its old name and its new.
    station_id: tuple[str, ...] = ()

    @property
    def parameters(self) -> list[str]:
        limits = (it.name for it in self.speed_limits)
        return [*self.lost_link, *self.returns_home, *limits, *self.patience, *self.station_id]


def _px4_mode(main: int, sub: int = 0) -> Mode:
    return Mode(main << 16 | sub << 24, (main, sub))


PX4 = Dialect(
    name="PX4",
    steered_name="offboard",
    steered=_px4_mode(6),
    land=_px4_mode(4, 6),
    needs_takeoff_command=False,
    packs_integers=True,
    lost_link={"COM_OBL_RC_ACT": (4,), "COM_OBL_ACT": (0,)},
    returns_home={"NAV_RCL_ACT": (2,), "NAV_DLL_ACT": (2,), "COM_LOW_BAT_ACT": (1, 3)},
    speed_limits=(
        SpeedLimit("MPC_XY_VEL_MAX", 1),
        SpeedLimit("MPC_Z_VEL_MAX_UP", 1),
        SpeedLimit("MPC_Z_VEL_MAX_DN", 1),
    ),
    patience=("COM_OF_LOSS_T",),
)
ARDUPILOT = Dialect(
    name="ArduPilot",
    steered_name="guided",
    steered=Mode(mavlink.COPTER_MODE_GUIDED, (mavlink.COPTER_MODE_GUIDED, 0)),
    land=Mode(mavlink.COPTER_MODE_LAND, (mavlink.COPTER_MODE_LAND, 0)),
    needs_takeoff_command=True,
    packs_integers=False,
    lost_link={"FS_GCS_ENABLE": (5,)},
    returns_home={"FS_THR_ENABLE": (1, 2, 4, 5, 6), "BATT_FS_LOW_ACT": (2, 3, 4, 6)},
    speed_limits=(
        SpeedLimit("WPNAV_SPEED", 0.01),
        SpeedLimit("WPNAV_SPEED_UP", 0.01),
        SpeedLimit("WPNAV_SPEED_DN", 0.01),
    ),
    station_id=("SYSID_MYGCS", "MAV_GCS_SYSID"),
)
BY_AUTOPILOT = {mavlink.MAV_AUTOPILOT_PX4: PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: ARDUPILOT}
# ArduPlane and Rover give other meanings to the same mode numbers.
MULTIROTORS = {
    mavlink.MAV_TYPE_QUADROTOR,
    mavlink.MAV_TYPE_HEXAROTOR,
    mavlink.MAV_TYPE_OCTOROTOR,
    mavlink.MAV_TYPE_TRICOPTER,
    mavlink.MAV_TYPE_DECAROTOR,
    mavlink.MAV_TYPE_DODECAROTOR,
}
