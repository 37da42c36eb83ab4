"""One aircraft's positions out of MAVLink messages. Units are those of MAVLink's common.xml."""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from airlane_client.readers.mavlink.sender import DEG_PER_UNIT, MM_PER_M, US_PER_MS, Sender
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.positions import GeoPosition

# Every system sends a heartbeat each second, so by then all on the link have shown themselves.
DISCOVERY_US = 1_500_000
_REPEATS_KEPT = 256
_Source = tuple[int, int]  # system, component


class _Report(NamedTuple):
    source: _Source
    message: Any
    arrived_us: int
    has_fix: bool | None
    is_estimator_sound: bool | None


class Vehicle:
    """`home_up_m` is the launch pad's height over flat ground; None asks for sea-level heights."""

    def __init__(
        self,
        flight_id: str,
        system: int | None,
        home_up_m: float | None,
        say: Callable[[str], None],
        tolerance_s: float = 0.5,
    ) -> None:
        # A slow clock looks just like a slow link, and believing it would hide a late aircraft.
        believed_us = round(tolerance_s / 2 * US_PER_S)
        self._flight_id, self._system, self._home_up_m = flight_id, system, home_up_m
        self._say, self._said = say, set[str]()
        self._senders: dict[_Source, Sender] = defaultdict(lambda: Sender(believed_us))
        self._chosen: _Source | None = None
        self._held: list[_Report] = []
        # For each sender, a position that jumped, until the next shows whether it was true.
        self._doubted: dict[_Source, _Report] = {}
        self._heard: deque[tuple[Any, ...]] = deque(maxlen=_REPEATS_KEPT)
        self.without_fix = 0

    @property
    def source(self) -> _Source | None:
        """The aircraft's system and component, once it is identified."""
        return self._chosen

    def hear(self, message: Any, arrived_us: int) -> None:
        kind = message.get_type()
        if kind not in Sender.KINDS:
            return
        source = message.get_srcSystem(), message.get_srcComponent()
        sender = self._senders[source]
        sender.hear(message, arrived_us)
        if kind != "GLOBAL_POSITION_INT":
            return
        if self._system not in (None, source[0]) or self._chosen not in (None, source):
            self._pass_over(source)
        elif (mark := (source, message.time_boot_ms, message.lat, message.lon)) not in self._heard:
            if message.time_boot_ms:  # a repeat must not hide a silence
                self._heard.append(mark)
            self._hold(
                _Report(source, message, arrived_us, sender.has_fix, sender.is_estimator_sound)
            )

    def _hold(self, report: _Report) -> None:
        source, continuity = report.source, self._senders[report.source].continuity
        continues = continuity.continues(report.message, report.arrived_us)
        doubted = self._doubted.pop(source, None)
        if continuity.has_duplicate_id:
            twins = f"two aircraft seem to share system id {source[0]}; give each its own"
            if self._chosen is None and self._senders[source].is_autopilot is not False:
                raise InvalidInputError(twins)
            self._warn("twins", f"{twins}. Until then no position is judged")
            self._held = [it for it in self._held if it.source != source]
            self._senders[source].clock.forget()
        elif continues:
            self._said.discard("twins")
            for it in filter(None, (doubted, report)):  # no other may set the clock
                self._senders[source].clock.note(it.message.time_boot_ms * US_PER_MS, it.arrived_us)
                self._held.append(it)
        else:
            self._doubted[source] = report

    def positions(self, now_us: int) -> list[GeoPosition]:
        """None until the aircraft is identified, as another's would look nonconforming."""
        if self._held and self._chosen is None:
            if now_us - self._held[0].arrived_us < DISCOVERY_US:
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
        is_sound = report.is_estimator_sound
        if (sender.is_estimator_sound if is_sound is None else is_sound) is False:
            self.without_fix += 1
            self._warn(
                "estimator",
                "the aircraft's estimator is unhealthy, so its positions are not judged",
            )
            return None
        self._said.discard("estimator")
        if has_fix is None:
            self._warn("gps", "no GPS_RAW_INT has come, so a loss of the fix would not be seen")
        elif sender.is_estimator_sound is None:
            self._warn("health", "the estimator has not reported, so its faults would not be seen")
        if error_us := sender.clock.error_us:
            self._warn(
                "clock",
                f"the autopilot's clock seems {abs(error_us) / US_PER_S:,.1f} s "
                f"{'behind' if error_us > 0 else 'ahead of'} this machine's, so positions are "
                "dated by their arrival",
            )
        time_us = report.arrived_us
        if message.time_boot_ms:
            time_us = min(sender.clock.boot_us + message.time_boot_ms * US_PER_MS, time_us)
        place = message.lat * DEG_PER_UNIT, message.lon * DEG_PER_UNIT
        if self._home_up_m is None:
            return GeoPosition(self._flight_id, time_us, *place, message.alt / MM_PER_M, True)
        up_m = self._home_up_m + message.relative_alt / MM_PER_M
        return GeoPosition(self._flight_id, time_us, *place, up_m)

    def _warn(self, subject: str, remark: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self._say(f"warning: {remark}")
