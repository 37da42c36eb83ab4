"""The stand-in as its link sees it: bytes in, bytes out, and a clock that the caller steps."""

import random
import struct
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_lab.experiments.flight.flying import CONTROL_HZ
from airlane_lab.stand_in.airframe import REST, Airframe
from airlane_lab.stand_in.firmware import ArduCopter, Px4, Target
from airlane_lab.stand_in.radio import MEDIAN_DELAY_S, Radio

STEP_US = US_PER_S // CONTROL_HZ
FIRMWARES: dict[str, type[Px4 | ArduCopter]] = {"px4": Px4, "ardupilot": ArduCopter}
# A network with no terrain has its ground at 0 m, and no real aircraft's altitude reads that.
_FLAT_GROUND_ALTITUDE_M = 212.0
_SYSTEM, _COMPONENT = 1, 1
_POSITION_BITS, _ACCELERATION_BITS = 0b111, 0b111 << 6


class StandIn:
    def __init__(
        self,
        dialect: str,
        track: Track,
        now_us: int,
        *,
        seed: int = 1,
        wind_mps: float = 0.0,
        delay_s: float = MEDIAN_DELAY_S,
        endurance_s: float = 1_800.0,
    ) -> None:
        if track.origin is None:
            raise InvalidInputError("MAVLink uses degrees, and this network has no origin")
        self._origin = track.origin
        self.airframe = Airframe(track, wind_mps, random.Random(seed))
        self.firmware = FIRMWARES[dialect](self.airframe)
        self._uplink, self._downlink = (
            Radio(random.Random(f"{seed} {way}"), delay_s) for way in ("up", "down")
        )
        self._mav = mavlink.MAVLink(self, _SYSTEM, _COMPONENT)
        self._mav.robust_parsing = True
        self._now_us, self._boot_us = now_us, now_us - 60 * US_PER_S
        self._home_m, self._endurance_s = track.points_m[0][2], endurance_s
        self.altitude_offset_m = 0.0 if track.has_terrain else _FLAT_GROUND_ALTITUDE_M
        self.charge, self.has_fix, self.clock_error_us = 1.0, True, 0
        self._reports = {
            mavlink.MAVLINK_MSG_ID_HEARTBEAT: self._heartbeat,
            mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: self._position,
            mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: self._landed_state,
            mavlink.MAVLINK_MSG_ID_SYSTEM_TIME: self._time,
            mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: self._fix,
            mavlink.MAVLINK_MSG_ID_SYS_STATUS: self._status,
        }
        # ArduPilot sends only its heartbeat until it is asked for more.
        unasked = self._reports if dialect == "px4" else [mavlink.MAVLINK_MSG_ID_HEARTBEAT]
        self._intervals_us = dict.fromkeys(unasked, US_PER_S)
        self._sent_us = dict.fromkeys(self._reports, 0)

    def receive(self, packet: bytes, now_us: int) -> None:
        self._uplink.send(packet, now_us)

    def run_until(self, now_us: int) -> list[bytes]:
        """Returns the packets that have reached the ground by then."""
        while self._now_us + STEP_US <= now_us:
            self._now_us += STEP_US
            for packet in self._uplink.arrivals(self._now_us):
                for message in self._mav.parse_buffer(packet) or []:
                    self._obey(message)
            self.firmware.step(self._now_us)
            if not self.airframe.is_landed:
                self.charge = max(self.charge - 1 / CONTROL_HZ / self._endurance_s, 0)
            for number, interval_us in self._intervals_us.items():
                if self._now_us - self._sent_us[number] >= interval_us:
                    self._sent_us[number] = self._now_us
                    self._reports[number]()
        return self._downlink.arrivals(now_us)

    def write(self, packet: bytes) -> None:
        """pymavlink calls this."""
        self._downlink.send(bytes(packet), self._now_us)

    def _obey(self, message: Any) -> None:
        kind = message.get_type()
        if getattr(message, "target_system", 0) not in (0, _SYSTEM):
            return
        if kind == "HEARTBEAT":
            self.firmware.hear_station(message.get_srcSystem(), self._now_us)
        elif kind == "TIMESYNC" and not message.tc1:
            self._mav.timesync_send((self._now_us - self._boot_us) * 1_000, message.ts1)
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self.firmware.parameters:
            self._parameter(message.param_id)
        elif kind == "COMMAND_LONG":
            result = mavlink.MAV_RESULT_ACCEPTED if self._do(message) else mavlink.MAV_RESULT_FAILED
            self._mav.command_ack_send(message.command, result)
        elif kind == "SET_POSITION_TARGET_GLOBAL_INT":
            self._aim(message)

    def _do(self, command: Any) -> bool:
        firmware, number = self.firmware, command.command
        if number == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL and command.param1 in self._reports:
            self._intervals_us[int(command.param1)] = int(command.param2)
            return True
        if number == mavlink.MAV_CMD_DO_SET_MODE and int(command.param1) & 1:
            mode = firmware.mode_from(int(command.param2), int(command.param3))
            return mode is not None and firmware.set_mode(mode, self._now_us)
        if number == mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            return firmware.set_armed(command.param1 == 1, self._now_us)
        return number == mavlink.MAV_CMD_NAV_TAKEOFF and firmware.take_off(command.param7)

    def _aim(self, it: Any) -> None:
        point = None
        if not it.type_mask & _POSITION_BITS:
            if it.coordinate_frame != mavlink.MAV_FRAME_GLOBAL_INT:
                return
            place_m = self._origin.to_metres(it.lat_int / 1e7, it.lon_int / 1e7)
            point = *place_m, it.alt - self.altitude_offset_m
        acceleration = REST if it.type_mask & _ACCELERATION_BITS else (it.afy, it.afx, -it.afz)
        self.firmware.aim(Target(self._now_us, point, (it.vy, it.vx, -it.vz), acceleration))

    def _parameter(self, name: str) -> None:
        value, kind = self.firmware.parameters[name], mavlink.MAV_PARAM_TYPE_REAL32
        if isinstance(value, int):
            kind = mavlink.MAV_PARAM_TYPE_INT32
            if isinstance(self.firmware, Px4):  # it sends the integer's own bytes
                (value,) = struct.unpack("<f", struct.pack("<i", value))
        self._mav.param_value_send(name.encode(), value, kind, len(self.firmware.parameters), 0)

    @property
    def _boot_ms(self) -> int:
        return (self._now_us - self._boot_us) // 1_000

    def _heartbeat(self) -> None:
        firmware = self.firmware
        flags = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        flags |= mavlink.MAV_MODE_FLAG_SAFETY_ARMED if firmware.is_armed else 0
        state = mavlink.MAV_STATE_ACTIVE if firmware.is_armed else mavlink.MAV_STATE_STANDBY
        mode = firmware.MODE_NUMBERS[firmware.mode]
        self._mav.heartbeat_send(
            mavlink.MAV_TYPE_QUADROTOR, firmware.MAV_AUTOPILOT, flags, mode, state
        )

    def _position(self) -> None:
        east_m, north_m, height_m = self.airframe.sensed.point_m
        east, north, up = self.airframe.sensed.velocity_mps
        self._mav.global_position_int_send(
            self._boot_ms,
            *(round(it * 1e7) for it in self._origin.to_degrees(east_m, north_m)),
            round((height_m + self.altitude_offset_m) * 1_000),
            round((height_m - self._home_m) * 1_000),
            *(round(it * 100) for it in (north, east, -up)),
            0,
        )

    def _landed_state(self) -> None:
        states = mavlink.MAV_LANDED_STATE_IN_AIR, mavlink.MAV_LANDED_STATE_ON_GROUND
        self._mav.extended_sys_state_send(0, states[self.airframe.is_landed])

    def _time(self) -> None:
        self._mav.system_time_send(self._now_us + self.clock_error_us, self._boot_ms)

    def _fix(self) -> None:
        fix = mavlink.GPS_FIX_TYPE_3D_FIX if self.has_fix else mavlink.GPS_FIX_TYPE_NO_FIX
        self._mav.gps_raw_int_send(0, fix, 0, 0, 0, 100, 100, 0, 0, 12)

    def _status(self) -> None:
        sensors = [mavlink.MAV_SYS_STATUS_AHRS] * 3
        self._mav.sys_status_send(*sensors, 0, 15_000, -1, round(self.charge * 100), *[0] * 6)
