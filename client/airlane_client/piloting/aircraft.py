"""One autopilot over MAVLink: what it has said, and how to tell it things. No clock and no I/O."""

import math
import statistics
import struct
from collections import deque
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from airlane_client.exports.setpoints import Setpoint
from airlane_client.piloting.dialects import BY_AUTOPILOT, MULTIROTORS, Dialect, Mode
from airlane_client.readers.mavlink.sender import DEG_PER_UNIT
from airlane_client.readers.mavlink.vehicle import Vehicle
from airlane_core.model.errors import RefusedError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import US_PER_S
from airlane_core.model.positions import GeoPosition

_USUAL_STATION_ID = 255
_RATES_HZ = {
    "GLOBAL_POSITION_INT": 5,
    "HEARTBEAT": 5,  # it tells of a pilot's change of mode
    "EXTENDED_SYS_STATE": 5,
    "SYSTEM_TIME": 2,
    "GPS_RAW_INT": 1,
    "SYS_STATUS": 1,
    "BATTERY_STATUS": 1,
    "ESTIMATOR_STATUS": 1,  # PX4's
    "EKF_STATUS_REPORT": 1,  # ArduPilot's
}
_ESSENTIAL = "EXTENDED_SYS_STATE", "SYSTEM_TIME", "GPS_RAW_INT"
_ROUND_US = US_PER_S // 2
# A parameter that this version lacks gets no answer. Nor does a request that is lost.
_ROUNDS_OF_ASKING = 6
_ROUND_TRIPS_KEPT, _ROUND_TRIPS_NEEDED = 15, 3
_NS_PER_US, _CM_PER_M = 1_000, 100
_STILL_MPS = 1.0
# The checks on the pad tell a slow link from a wrong clock, so the autopilot's dates can be used.
_CLOCK_BELIEVED_S = 4.0
_NO_YAW = (
    mavlink.POSITION_TARGET_TYPEMASK_YAW_IGNORE | mavlink.POSITION_TARGET_TYPEMASK_YAW_RATE_IGNORE
)
_ONLY_VELOCITY = _NO_YAW | 0b111_000_111
_LOW_CHARGE = range(
    mavlink.MAV_BATTERY_CHARGE_STATE_LOW, mavlink.MAV_BATTERY_CHARGE_STATE_UNHEALTHY + 1
)


class Aircraft:
    """Packets for the autopilot gather in `outbox`."""

    def __init__(
        self,
        flight_id: str,
        origin: Origin,
        system: int | None,
        say: Callable[[str], None],
    ) -> None:
        self._origin, self._system, self._say = origin, system, say
        # Heights above home would jump whenever the autopilot set its home anew.
        self._vehicle = Vehicle(flight_id, system, None, say, _CLOCK_BELIEVED_S)
        self._mav = mavlink.MAVLink(self, _USUAL_STATION_ID, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self.outbox: list[bytes] = []
        self._round_us = self._rounds = 0
        self._round_trips_us: deque[int] = deque(maxlen=_ROUND_TRIPS_KEPT)
        self._clock_lags_us: deque[int] = deque(maxlen=_ROUND_TRIPS_KEPT)
        self._kinds_heard: set[str] = set()
        self._low_batteries: set[int] = set()
        self._last_text = ""
        self.dialect: Dialect | None = None
        self.parameters: dict[str, float] = {}
        self.heartbeat_us = self.mode = 0
        self.is_armed = self.is_still = self.shares_station_id = False
        self.is_on_ground: bool | None = None
        self.battery_percent: int | None = None
        # The latest that can be trusted, with its height above sea level.
        self.position: GeoPosition | None = None

    @property
    def reports_low_battery(self) -> bool:
        return bool(self._low_batteries)

    @property
    def unheard(self) -> list[str]:
        """The kinds of message that the checks need, and that have never come."""
        return [it for it in _ESSENTIAL if it not in self._kinds_heard]

    @property
    def has_asked_for_parameters(self) -> bool:
        return self._rounds > _ROUNDS_OF_ASKING

    @property
    def delay_us(self) -> int | None:
        """One way, taken as half the median round trip."""
        if len(self._round_trips_us) < _ROUND_TRIPS_NEEDED:
            return None
        return round(statistics.median(self._round_trips_us) / 2)

    @property
    def clock_error_us(self) -> int | None:
        """How far this machine's clock is ahead of the autopilot's, which satellites set."""
        if len(self._clock_lags_us) < _ROUND_TRIPS_NEEDED or self.delay_us is None:
            return None
        return min(self._clock_lags_us) - min(self._round_trips_us) // 2

    def hear(self, message: Any, now_us: int) -> bool:
        """Returns whether it may be from this aircraft, so that replies go where it came from."""
        self._vehicle.hear(message, now_us)
        source, kind = (message.get_srcSystem(), message.get_srcComponent()), message.get_type()
        if source == self._vehicle.source:
            self._note(kind, message, now_us)
            return True
        if kind != "HEARTBEAT":
            return False
        if message.autopilot == mavlink.MAV_AUTOPILOT_INVALID:
            is_own = source[1] == self._mav.srcComponent
            self.shares_station_id |= source[0] == self._mav.srcSystem and not is_own
        elif self._vehicle.source is None and self._system in (None, source[0]):
            # It is identified by its positions, and ArduPilot sends none unasked.
            for wanted in ("GPS_RAW_INT", "SYS_STATUS", "GLOBAL_POSITION_INT"):
                self._ask_for_stream(source, wanted)
            return True
        return False

    def _note(self, kind: str, message: Any, now_us: int) -> None:
        self._kinds_heard.add(kind)
        if kind == "HEARTBEAT":
            self.dialect = self.dialect or _dialect_of(message)
            self.heartbeat_us, self.mode = now_us, message.custom_mode
            self.is_armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        elif kind == "EXTENDED_SYS_STATE" and message.landed_state:
            self.is_on_ground = message.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND
        elif kind == "GLOBAL_POSITION_INT":
            self.is_still = math.hypot(message.vx, message.vy, message.vz) < _STILL_MPS * _CM_PER_M
        elif kind == "SYS_STATUS":
            percent = message.battery_remaining
            self.battery_percent = percent if percent >= 0 else None
        elif kind == "BATTERY_STATUS":
            self._low_batteries.discard(message.id)
            if message.charge_state in _LOW_CHARGE:
                self._low_batteries.add(message.id)
        elif kind == "SYSTEM_TIME" and message.time_unix_usec:
            self._clock_lags_us.append(now_us - message.time_unix_usec)
        elif kind == "TIMESYNC" and message.tc1:
            # An answer to another station carries that station's time.
            if 0 <= (taken_us := now_us - message.ts1 // _NS_PER_US) < 10 * US_PER_S:
                self._round_trips_us.append(taken_us)
        elif kind == "PARAM_VALUE" and self.dialect:
            self._note_parameter(self.dialect, message)
        elif kind == "STATUSTEXT" and message.severity <= mavlink.MAV_SEVERITY_WARNING:
            if message.text != self._last_text:
                self._say(f"the autopilot says: {message.text}")
            self._last_text = message.text

    def _note_parameter(self, dialect: Dialect, message: Any) -> None:
        value = message.param_value
        if dialect.packs_integers and message.param_type == mavlink.MAV_PARAM_TYPE_INT32:
            (value,) = struct.unpack("<i", struct.pack("<f", value))
        self.parameters[message.param_id] = value
        if message.param_id in dialect.station_id and 1 <= value <= _USUAL_STATION_ID:
            self._mav.srcSystem = int(value)

    def new_positions(self, now_us: int) -> list[GeoPosition]:
        if found := self._vehicle.positions(now_us):
            self.position = found[-1]
        return found

    def keep_in_touch(self, now_us: int) -> None:
        """Send a heartbeat, time the link, and ask for what has not come."""
        source = self._vehicle.source
        if not (source and self.dialect) or now_us < self._round_us:
            return
        self._round_us, self._rounds = now_us + _ROUND_US, self._rounds + 1
        self._mav.heartbeat_send(
            mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, mavlink.MAV_STATE_ACTIVE
        )
        self._mav.timesync_send(0, now_us * _NS_PER_US)
        if self.is_armed and self.has_asked_for_parameters:
            return  # the link is for setpoints now
        for kind in _RATES_HZ if self._rounds in (1, 3) else ():  # a request may be lost
            self._ask_for_stream(source, kind)
        for kind in self.unheard if self.has_asked_for_parameters else ():
            self._ask_for_stream(source, kind)
        names = self.dialect.parameters
        for name in names[:1] if self.has_asked_for_parameters else names:
            if name not in self.parameters:
                self._mav.param_request_read_send(*source, name.encode(), -1)

    def set_mode(self, mode: Mode) -> None:
        custom = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._command(mavlink.MAV_CMD_DO_SET_MODE, custom, *mode.parameters)

    def set_armed(self, is_armed: bool) -> None:
        """Never forced, so the autopilot makes its own checks, and will not disarm in the air."""
        self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, int(is_armed))

    def take_off(self, up_m: float) -> None:
        self._command(mavlink.MAV_CMD_NAV_TAKEOFF, 0, 0, 0, 0, 0, 0, up_m)

    def steer(self, setpoint: Setpoint, altitude_offset_m: float) -> None:
        east_m, north_m, height_m = setpoint.point_m
        degrees = self._origin.to_degrees(east_m, north_m)
        place = *(round(it / DEG_PER_UNIT) for it in degrees), height_m + altitude_offset_m
        rates = (
            it
            for east, north, up in (setpoint.velocity_mps, setpoint.acceleration_mps2)
            for it in (north, east, -up)
        )
        self._target(_NO_YAW, *place, *rates)

    def sink(self, speed_mps: float) -> None:
        """It gives no position, as PX4 takes off for any that is above its noisy estimate."""
        self._target(_ONLY_VELOCITY, 0, 0, 0, 0, 0, speed_mps, 0, 0, 0)

    def write(self, packet: bytes) -> None:
        """pymavlink calls this."""
        self.outbox.append(bytes(packet))

    def _target(self, ignored: int, *values: float) -> None:
        self._mav.set_position_target_global_int_send(
            0, *self._vehicle.source or (), mavlink.MAV_FRAME_GLOBAL_INT, ignored, *values, 0, 0
        )

    def _ask_for_stream(self, source: tuple[int, int], kind: str) -> None:
        number = getattr(mavlink, f"MAVLINK_MSG_ID_{kind}")
        interval_us = US_PER_S / _RATES_HZ[kind]
        self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, number, interval_us, to=source)

    def _command(self, number: int, *values: float, to: tuple[int, int] | None = None) -> None:
        padded = (*values, *[0] * (7 - len(values)))
        self._mav.command_long_send(*to or self._vehicle.source or (), number, 0, *padded)


def _dialect_of(heartbeat: Any) -> Dialect:
    if heartbeat.autopilot not in BY_AUTOPILOT or heartbeat.type not in MULTIROTORS:
        raise RefusedError(
            "airlane flies only multirotors that run PX4 or ArduPilot, and this heartbeat gives "
            f"MAV_AUTOPILOT {heartbeat.autopilot} and MAV_TYPE {heartbeat.type}"
        )
    return BY_AUTOPILOT[heartbeat.autopilot]
