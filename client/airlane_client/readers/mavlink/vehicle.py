"""One aircraft's positions out of MAVLink messages. Units are those of MAVLink's common.xml."""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common

from airlane_client.model.errors import InvalidInputError
from airlane_client.model.legs import US_PER_S
from airlane_client.model.positions import GeoPosition

# Every system sends a heartbeat each second, so by then all on the link have shown themselves.
SURVEY_US = 1_500_000
_DEG_PER_UNIT, _MM_PER_M, _US_PER_MS = 1e-7, 1_000, 1_000
# A static fix is typed in, not measured.
_FIXES = {
    common.GPS_FIX_TYPE_3D_FIX,
    common.GPS_FIX_TYPE_DGPS,
    common.GPS_FIX_TYPE_RTK_FLOAT,
    common.GPS_FIX_TYPE_RTK_FIXED,
    common.GPS_FIX_TYPE_PPP,
}
_FIX_LASTS_US = 5 * US_PER_S
# A link can delay a message, but cannot bring it early.
_BELIEVABLE_DELAY_US = range(-US_PER_S // 4, 2 * US_PER_S)
_DELAYS_KEPT_US = 30 * US_PER_S
_REBOOT_US = 5 * US_PER_S
_Source = tuple[int, int]  # system, component


class BootClock:
    """Dates messages, which carry only the time since their sender started."""

    def __init__(self) -> None:
        # When each message came and that less its own time, the least delayed first.
        self._arrivals: deque[tuple[int, int]] = deque()
        self._latest_us = 0
        self.stated_boot_us: int | None = None

    def note(self, since_boot_us: int, arrived_us: int) -> None:
        arrivals = self._arrivals
        if since_boot_us < self._latest_us - _REBOOT_US:
            arrivals.clear()
            self._latest_us, self.stated_boot_us = 0, None
        self._latest_us = max(self._latest_us, since_boot_us)
        while arrivals and arrivals[-1][1] >= arrived_us - since_boot_us:
            arrivals.pop()
        arrivals.append((arrived_us, arrived_us - since_boot_us))
        while arrivals[0][0] < arrived_us - _DELAYS_KEPT_US:
            arrivals.popleft()

    @property
    def error_us(self) -> int:
        """How far the sender's own clock is behind ours; 0 if the link's delay may explain it."""
        if self.stated_boot_us is None:
            return 0
        delay_us = self._arrivals[0][1] - self.stated_boot_us
        return 0 if delay_us in _BELIEVABLE_DELAY_US else delay_us

    @property
    def boot_us(self) -> int:
        if self.stated_boot_us is None or self.error_us:
            return self._arrivals[0][1]
        return self.stated_boot_us


class Sender:
    def __init__(self) -> None:
        self.clock = BootClock()
        self.is_autopilot: bool | None = None
        self.last_boot_ms = 0
        self._receivers: dict[str, tuple[int, bool]] = {}

    def hear(self, message: Any, arrived_us: int) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT":
            self.is_autopilot = message.autopilot != common.MAV_AUTOPILOT_INVALID
        elif kind in ("GPS_RAW_INT", "GPS2_RAW"):
            self._receivers[kind] = arrived_us, message.fix_type in _FIXES
        else:
            self.clock.note(message.time_boot_ms * _US_PER_MS, arrived_us)
            if kind == "SYSTEM_TIME" and message.time_unix_usec:  # 0 until it knows the date
                since_boot_us = message.time_boot_ms * _US_PER_MS
                self.clock.stated_boot_us = message.time_unix_usec - since_boot_us

    @property
    def has_fix(self) -> bool | None:
        """By any receiver that is still reported. None if none ever was."""
        if not (reports := self._receivers.values()):
            return None
        latest_us = max(reports)[0]
        return any(has_fix for at_us, has_fix in reports if at_us > latest_us - _FIX_LASTS_US)


class _Report(NamedTuple):
    source: _Source
    message: Any
    arrived_us: int
    has_fix: bool | None


class Vehicle:
    """`home_up_m` is the launch pad's height over flat ground; None asks for sea-level heights."""

    def __init__(
        self,
        flight_id: str,
        system: int | None,
        home_up_m: float | None,
        say: Callable[[str], None],
    ) -> None:
        self._flight_id, self._system, self._home_up_m = flight_id, system, home_up_m
        self._say, self._said = say, set[str]()
        self._senders: dict[_Source, Sender] = defaultdict(Sender)
        self._chosen: _Source | None = None
        self._held: list[_Report] = []
        self.without_fix = 0

    def hear(self, message: Any, arrived_us: int) -> None:
        kind = message.get_type()
        if kind not in (
            "HEARTBEAT",
            "SYSTEM_TIME",
            "GPS_RAW_INT",
            "GPS2_RAW",
            "GLOBAL_POSITION_INT",
        ):
            return
        source = message.get_srcSystem(), message.get_srcComponent()
        sender = self._senders[source]
        sender.hear(message, arrived_us)
        if kind != "GLOBAL_POSITION_INT":
            return
        if self._system not in (None, source[0]) or self._chosen not in (None, source):
            self._pass_over(source)
        else:
            self._held.append(_Report(source, message, arrived_us, sender.has_fix))

    def positions(self, now_us: int) -> list[GeoPosition]:
        """The first wait until it is known whose they are: another's would look like a stray's."""
        if self._held and self._chosen is None:
            if now_us - self._held[0].arrived_us < SURVEY_US:
                return []
            self._chosen = self._choose()
        held, self._held = self._held, []
        found = (self._position(it) for it in held if it.source == self._chosen)
        return [it for it in found if it]

    def _choose(self) -> _Source | None:
        senders, placed = self._senders, {it.source for it in self._held}
        candidates = {it for it in placed if senders[it].is_autopilot is not False}
        autopilots = {source for source, it in senders.items() if it.is_autopilot}
        systems = sorted({system for system, _ in candidates | autopilots})
        if self._system is None and len(systems) > 1:
            raise InvalidInputError(
                f"this link carries the systems {', '.join(map(str, systems))}; say which is this "
                "flight's with --mavlink-system"
            )
        chosen = min(candidates, key=lambda it: (it not in autopilots, it), default=None)
        for source in sorted(placed - {chosen}):
            self._pass_over(source)
        if chosen:
            self._say(f"following system {chosen[0]}, component {chosen[1]}")
        return chosen

    def _pass_over(self, source: _Source) -> None:
        self._warn(str(source), f"passing over system {source[0]}, component {source[1]}")

    def _position(self, report: _Report) -> GeoPosition | None:
        message, sender = report.message, self._senders[report.source]
        has_fix = sender.has_fix if report.has_fix is None else report.has_fix
        if has_fix is False or message.lat == message.lon == 0:
            self.without_fix += 1
            self._warn("fix", "the aircraft has no 3-D fix, so its positions are not judged")
            return None
        self._said.discard("fix")
        if has_fix is None:
            self._warn("gps", "no GPS_RAW_INT has come, so a loss of the fix would not be seen")
        if error_us := sender.clock.error_us:
            self._warn(
                "clock",
                f"the autopilot's clock is {abs(error_us) / US_PER_S:,.1f} s "
                f"{'behind' if error_us > 0 else 'ahead of'} this machine's, so positions are "
                "dated by their arrival",
            )
        time_us = report.arrived_us
        if message.time_boot_ms:
            if message.time_boot_ms == sender.last_boot_ms:
                return None  # a repeat must not hide a silence
            sender.last_boot_ms = message.time_boot_ms
            time_us = min(sender.clock.boot_us + message.time_boot_ms * _US_PER_MS, time_us)
        place = message.lat * _DEG_PER_UNIT, message.lon * _DEG_PER_UNIT
        if self._home_up_m is None:
            return GeoPosition(self._flight_id, time_us, *place, message.alt / _MM_PER_M, True)
        up_m = self._home_up_m + message.relative_alt / _MM_PER_M
        return GeoPosition(self._flight_id, time_us, *place, up_m)

    def _warn(self, subject: str, remark: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self._say(f"warning: {remark}")
