"""What one sender's messages say of its clock, its health, and whether it is one aircraft."""

import math
from collections import deque
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as dialect

from airlane_core.model.legs import US_PER_S

US_PER_MS = 1_000
DEG_PER_UNIT, MM_PER_M = 1e-7, 1_000
# A static fix is typed in, not measured.
_FIXES = {
    dialect.GPS_FIX_TYPE_3D_FIX,
    dialect.GPS_FIX_TYPE_DGPS,
    dialect.GPS_FIX_TYPE_RTK_FLOAT,
    dialect.GPS_FIX_TYPE_RTK_FIXED,
    dialect.GPS_FIX_TYPE_PPP,
}
_FIX_LASTS_US = 5 * US_PER_S
_DELAYS_KEPT_US = 30 * US_PER_S
_REBOOT_US = 5 * US_PER_S
# PX4's and ArduPilot's flags have these two bits in common.
_PLACED = dialect.ESTIMATOR_POS_HORIZ_ABS | dialect.ESTIMATOR_POS_VERT_ABS
# Beyond these, two positions in a row are not one aircraft's.
_REORDERED_US, _BUNCHED_US = US_PER_S // 2, 3 * US_PER_S
_NOISE_M, _TOP_SPEED_MPS, _M_PER_DEG = 10.0, 50.0, 111_320
# A reboot makes one break, and one wild position makes two.
_TWIN_BREAKS, _TWIN_SPAN_US = 3, 5 * US_PER_S


class BootClock:
    """Dates messages, which carry only the time since their sender started."""

    def __init__(self, believed_us: int) -> None:
        """The sender's own clock is used if it seems to be no further than this from ours."""
        self._believed_us = believed_us
        # When each message came and that less its own time, the least delayed first.
        self._arrivals: deque[tuple[int, int]] = deque()
        self._latest_us = 0
        self.stated_boot_us: int | None = None

    def forget(self) -> None:
        self._arrivals.clear()
        self._latest_us, self.stated_boot_us = 0, None

    def note(self, since_boot_us: int, arrived_us: int) -> None:
        arrivals = self._arrivals
        if since_boot_us < self._latest_us - _REBOOT_US:
            self.forget()
        self._latest_us = max(self._latest_us, since_boot_us)
        while arrivals and arrivals[-1][1] >= arrived_us - since_boot_us:
            arrivals.pop()
        arrivals.append((arrived_us, arrived_us - since_boot_us))
        while arrivals[0][0] < arrived_us - _DELAYS_KEPT_US:
            arrivals.popleft()

    @property
    def error_us(self) -> int:
        """How far the sender's own clock is behind ours; 0 if that is little."""
        if self.stated_boot_us is None:
            return 0
        delay_us = self._arrivals[0][1] - self.stated_boot_us
        return 0 if abs(delay_us) <= self._believed_us else delay_us

    @property
    def boot_us(self) -> int:
        if self.stated_boot_us is None or self.error_us:
            return self._arrivals[0][1]
        return self.stated_boot_us


class Sender:
    KINDS = (
        *("HEARTBEAT", "SYSTEM_TIME", "GPS_RAW_INT", "GPS2_RAW", "GLOBAL_POSITION_INT"),
        *("ESTIMATOR_STATUS", "EKF_STATUS_REPORT", "SYS_STATUS"),
    )

    def __init__(self, believed_us: int) -> None:
        self.clock, self.continuity = BootClock(believed_us), Continuity()
        self._estimators: dict[str, bool] = {}
        self.is_autopilot: bool | None = None
        self._receivers: dict[str, tuple[int, bool]] = {}

    def hear(self, message: Any, arrived_us: int) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT":
            self.is_autopilot = message.autopilot != dialect.MAV_AUTOPILOT_INVALID
        elif kind in ("GPS_RAW_INT", "GPS2_RAW"):
            self._receivers[kind] = arrived_us, message.fix_type in _FIXES
        elif kind in ("ESTIMATOR_STATUS", "EKF_STATUS_REPORT", "SYS_STATUS"):
            self._estimators[kind] = _is_sound(message)
        elif kind == "SYSTEM_TIME" and message.time_unix_usec:  # 0 until it knows the date
            self.clock.stated_boot_us = message.time_unix_usec - message.time_boot_ms * US_PER_MS

    @property
    def is_estimator_sound(self) -> bool | None:
        """By the last report of each kind. None if there has been none."""
        return all(self._estimators.values()) if self._estimators else None

    @property
    def has_fix(self) -> bool | None:
        """By any receiver that is still reported. None if none ever was."""
        if not (reports := self._receivers.values()):
            return None
        latest_us = max(reports)[0]
        return any(has_fix for at_us, has_fix in reports if at_us > latest_us - _FIX_LASTS_US)


def _is_sound(message: Any) -> bool:
    """Whether an estimator's report vouches for its position. A ratio over 1 is a rejected one."""
    if message.get_type() == "SYS_STATUS":
        failed = message.onboard_control_sensors_enabled & ~message.onboard_control_sensors_health
        return not failed & dialect.MAV_SYS_STATUS_AHRS
    if message.get_type() == "ESTIMATOR_STATUS":
        faults = dialect.ESTIMATOR_GPS_GLITCH | dialect.ESTIMATOR_ACCEL_ERROR
        ratios = message.pos_horiz_ratio, message.pos_vert_ratio
    else:
        faults = dialect.EKF_GPS_GLITCHING | dialect.EKF_UNINITIALIZED
        ratios = message.pos_horiz_variance, message.pos_vert_variance
    return message.flags & (_PLACED | faults) == _PLACED and not any(it > 1 for it in ratios)


class Continuity:
    """Two aircraft with one id show as positions, or boot times, that jump to and fro."""

    def __init__(self) -> None:
        self._last: tuple[Any, int] | None = None
        self._breaks_us: deque[int] = deque(maxlen=_TWIN_BREAKS)
        self.has_duplicate_id = False

    def continues(self, message: Any, arrived_us: int) -> bool:
        """Whether this position can be of the same aircraft as the one before."""
        last, self._last = self._last, (message, arrived_us)
        if is_break := bool(last and _is_break(last[0], message, arrived_us - last[1])):
            self._breaks_us.append(arrived_us)
        recent = sum(it > arrived_us - _TWIN_SPAN_US for it in self._breaks_us)
        self.has_duplicate_id = recent >= (1 if self.has_duplicate_id else _TWIN_BREAKS)
        return not is_break


def _is_break(before: Any, after: Any, waited_us: int) -> bool:
    passed_us = (after.time_boot_ms - before.time_boot_ms) * US_PER_MS
    if not -_REORDERED_US <= passed_us <= waited_us + _BUNCHED_US:
        return True
    if any(it.lat == it.lon == 0 for it in (before, after)):  # no position yet
        return False
    east_deg = ((after.lon - before.lon) * DEG_PER_UNIT + 180) % 360 - 180
    moved_m = math.hypot(
        east_deg * _M_PER_DEG * math.cos(math.radians(after.lat * DEG_PER_UNIT)),
        (after.lat - before.lat) * DEG_PER_UNIT * _M_PER_DEG,
        (after.alt - before.alt) / MM_PER_M,
    )
    taken_us = abs(passed_us) if after.time_boot_ms else waited_us
    return moved_m > _NOISE_M + _TOP_SPEED_MPS * taken_us / US_PER_S
