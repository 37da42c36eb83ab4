"""One flight from pad to pad, as a state machine with no clock and no I/O.

It gives orders to an `Aircraft`, and shows what it needs from the node in `wish`. It never waits
for the node, so a node that is slow or lost cannot hold up a setpoint.
"""

import math
import re
import statistics
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

from airlane_client.exports.setpoints import Setpoint, SmoothPath
from airlane_client.piloting import checks
from airlane_client.piloting.aircraft import Aircraft
from airlane_client.piloting.dialects import Dialect
from airlane_client.rpc.results import OVER_STATES
from airlane_core.model.legs import US_PER_S, Point
from airlane_core.model.positions import GeoPosition
from airlane_core.model.times import format_time
from airlane_core.model.track import Track

SETPOINT_EVERY_US = US_PER_S // 10
LOW_BATTERY_PERCENT = 20
# Before the launch time. A clearance cannot be revoked, so it is not asked for early. Both
# autopilots disarm by default after 10 s on the ground.
_CLEAR_US, _ENGAGE_US, _ARM_US = 30 * US_PER_S, 10 * US_PER_S, 8 * US_PER_S
# The motors are given this long to take its weight, before the path begins to rise.
_SPOOL_US = US_PER_S
_LIFT_M, _SINK_MPS = 0.5, 0.5
# If it is still on the ground this long after the launch time, it stays there.
_LIFT_OFF_US = 3 * US_PER_S // 2
_TAKEOFF_UP_M = 5.0
_REPEAT_US = US_PER_S
_LINK_LOST_US = 5 * US_PER_S
_AMEND_EVERY_US = 5 * US_PER_S
_END_WITHIN_US = 20 * US_PER_S
_LONGEST_HOLD_US = 35 * US_PER_S
_READINGS_AVERAGED = 10
# Less is mostly the rounding of whole percents.
_LEAST_DRAIN_PERCENT = 5
_REST: Point = (0.0, 0.0, 0.0)


class Phase(Enum):
    ON_PAD = auto()
    LAUNCHING = auto()
    FLYING = auto()
    # The autopilot's own land mode makes the touchdown, and also ends a launch that is called off.
    LANDING = auto()
    # A pilot or a failsafe has the aircraft, and it gets no more orders.
    RELEASED = auto()
    ENDING = auto()
    DONE = auto()


class Wish(Enum):
    CLEARANCE = "get clearance"
    AMENDMENT = "get an amendment"
    LANDING = "get a route to the ground"
    CONTINGENCY = "declare the flight contingent"
    END = "end the flight"


class News(NamedTuple):
    """The flight as the node has it, and the wish that has just been met, if any."""

    state: str
    # None while it holds no slot.
    track: Track | None
    is_blocked: bool = False
    granted: Wish | None = None


class Pilot:
    def __init__(
        self,
        aircraft: Aircraft,
        track: Track,
        say: Callable[[str], None],
        *,
        may_arm: bool,
        least_battery: int,
    ) -> None:
        self._aircraft, self._say = aircraft, say
        self._may_arm, self._least_battery = may_arm, least_battery
        self.phase = Phase.ON_PAD
        self.wish: Wish | None = None
        # How much more level cruise its battery holds. None until that can be told.
        self.range_m: float | None = None
        self._first_charge: tuple[int, int] | None = None
        # Why the flight was not flown to the end of its path. Empty if it was.
        self.failure = ""
        self.has_launched = self.is_ended = False
        self.amendments = self._hold_until_us = 0
        self._is_checked = self._is_cleared = self._has_asked_clearance = False
        self._is_interrupted = self._must_land = self._is_mute = self._is_contingent = False
        self._has_missed_amendment = False
        # The modes that it may be in without anybody else having chosen one. Empty until engaged.
        self._own_modes: set[int] = set()
        self._readings_m: deque[float] = deque(maxlen=_READINGS_AVERAGED)
        self._offset_m = 0.0
        self._due_us: dict[str, int] = {}
        self._said: set[str] = set()
        self._track: Track
        self._launch_us: int
        self._cruise_mps: float
        self._plan(track)

    def step(self, now_us: int) -> list[GeoPosition]:
        """Call it many times a second. Returns the positions that the node should have."""
        aircraft = self._aircraft
        positions = aircraft.new_positions(now_us)
        if not self._is_mute:
            aircraft.keep_in_touch(now_us)
        if self.phase is Phase.ON_PAD:
            self._calibrate(positions)
            self._wait_on_pad(now_us)
        elif self.phase is Phase.RELEASED:
            self._watch(now_us)
        elif self.phase is Phase.ENDING:
            if self.is_ended or now_us >= self._due_us.setdefault("end", now_us + _END_WITHIN_US):
                self.phase = Phase.DONE
        elif self.phase is not Phase.DONE and aircraft.dialect:
            self._command(aircraft.dialect, now_us)
        # An aircraft that is still in its hangar would make the flight nonconforming.
        if not self._is_checked or self.phase in (Phase.ENDING, Phase.DONE):
            return []
        if self._track.has_terrain:  # the node finds the offset for itself
            return positions
        return [
            it._replace(height_m=it.height_m - self._offset_m, is_above_sea=False)
            for it in positions
        ]

    def learn(self, news: News) -> None:
        if news.granted is self.wish:
            self.wish = None
        self.is_ended |= news.state in OVER_STATES
        track = news.track
        is_new = track is not None and track.legs != self._track.legs
        if self.phase is Phase.ON_PAD:
            is_granted = news.granted is Wish.CLEARANCE or (self._is_cleared and not is_new)
            self._is_cleared = is_granted and news.state == "activated" and not news.is_blocked
            if self.is_ended:
                self._call_off(f"the flight is {news.state}")
            elif is_new and self._own_modes:
                self._call_off("the flight was moved in its last seconds on the pad")
            elif is_new and track:
                self._plan(track)
        elif self.phase in (Phase.LAUNCHING, Phase.FLYING):
            if self.is_ended:
                self._warn([f"the flight is {news.state}, but the aircraft is flying; it flies on"])
            elif is_new and track:
                self._take_up(track)

    def interrupt(self) -> None:
        """The operator wants to stop: first in good order, and then at once."""
        is_first = not self._is_interrupted
        self._is_interrupted = self._must_land = True
        if self.phase is Phase.ON_PAD:
            self._call_off("it was interrupted")
        elif is_first and self.phase in (Phase.LAUNCHING, Phase.FLYING):
            self.wish = Wish.LANDING
            self._say("asking for a route to the ground; interrupt again to let go of the aircraft")
        elif is_first and self.phase is not Phase.ENDING:
            self._say("waiting for it to land and disarm; interrupt again to leave it")
        else:
            if self.phase is not Phase.ENDING:
                self.failure = self.failure or "the aircraft was left to its own failsafe"
                self.wish = Wish.CONTINGENCY if self.has_launched else None
            self.phase, self._is_mute = Phase.DONE, True

    def _plan(self, track: Track) -> None:
        checks.require_no_landed_stay(track)
        self._track, self._path = track, SmoothPath(track)
        self._launch_us = track.legs[0].entry_us
        self._cruise_mps = max(it.speed_mps for it in track.legs)
        self._say(f"launch is at {_clock_time(self._launch_us)}")

    def _take_up(self, track: Track) -> None:
        is_put_off = (
            not track.begins_aloft and track.legs[0].entry_us > self._track.legs[0].entry_us
        )
        if is_put_off and track.is_amended and self.phase is Phase.LAUNCHING:
            self.has_launched = False
            return self._call_off("the flight was held on its pad in its last seconds there")
        starts_aloft = track.begins_aloft or (is_put_off and not track.is_amended)
        path, hold_until_us = SmoothPath(track, amended=True, starts_aloft=starts_aloft), 0
        if (seen := self._aircraft.position) is not None:
            point, next_us = (
                checks.point_of(track, seen, self._offset_m),
                seen.time_us + 2 * self._lead_us,
            )
            is_joined = (
                math.dist(path.at(next_us).point_m, self._path.at(next_us).point_m)
                <= track.separation_m / 2
            )
            is_here = math.dist(path.at(seen.time_us).point_m, point) <= track.separation_m
            if not (is_joined or (is_here and starts_aloft)):
                if (
                    track.is_amended
                ):  # the way over to it is not reserved, and the old path still is
                    self._has_missed_amendment = True
                    return self._say_once(["an amendment came too late; keeping to the old path"])
                hold_until_us = _time_of_passing_us(path, point, seen.time_us, track.separation_m)
        self._track, self._path, self._hold_until_us = track, path, hold_until_us
        self.amendments, self._has_missed_amendment = self.amendments + 1, False
        return self._say(f"amended: landing at {_clock_time(track.legs[-1].exit_us)}")

    def _planned(self, time_us: int) -> Setpoint:
        if time_us >= self._hold_until_us:
            return self._path.at(time_us)
        return Setpoint(time_us, self._path.at(self._hold_until_us).point_m, _REST, _REST)

    def _calibrate(self, positions: list[GeoPosition]) -> None:
        """Heights are flown from what the altitude read on the pad, before the rotors turned."""
        if positions and not self._aircraft.is_armed:
            self._readings_m.extend(it.height_m for it in positions)
            self._offset_m = statistics.fmean(self._readings_m) - self._track.points_m[0][2]

    def _wait_on_pad(self, now_us: int) -> None:
        aircraft, dialect = self._aircraft, self._aircraft.dialect
        if self._is_checked and aircraft.is_on_ground is False:
            return self._release("it left its pad before its launch")
        if self._is_taken():
            return self._release("its mode was changed on the pad")
        has_settings = aircraft.has_asked_for_parameters
        if has_settings and (wrong := [*checks.wrong_settings(aircraft, self._track)]):
            return self._call_off(". ".join(wrong))
        faults = [*checks.pad_faults(aircraft, self._track, self._least_battery, now_us)]
        if aircraft.is_armed and not self._is_checked:
            faults.append("it must be disarmed for its checks")
        self._say_once(f"waiting: {it}" for it in faults)
        if dialect and not faults:
            self._is_checked = True
            self._warn(checks.doubtful_settings(aircraft, dialect))
            self._say_once([f"{dialect.name} is on its pad, and has passed its checks"])
        late_us = now_us + self._lead_us - (self._path.start_us - _SPOOL_US)
        if late_us >= 0:
            return self._launch(faults, late_us)
        if self._own_modes and dialect and not dialect.needs_takeoff_command:
            self._sink(now_us)
        if faults or not dialect or now_us < self._launch_us - _CLEAR_US:
            self.wish = None
        elif not self._is_cleared:
            self.wish, self._has_asked_clearance = Wish.CLEARANCE, True
        else:
            self._say_once(["cleared to launch"])
            if now_us >= self._launch_us - _ENGAGE_US:
                self._engage(dialect, now_us)
        return None

    def _engage(self, dialect: Dialect, now_us: int) -> None:
        """A pilot arms first, as ArduPilot cannot be armed from a transmitter in guided mode."""
        aircraft = self._aircraft
        if not (self._may_arm or aircraft.is_armed):
            self._say_once(["arm the aircraft now"])
        elif not self._own_modes:
            self._own_modes = {aircraft.mode, dialect.steered.number}
            self._due_us["arm"] = self._launch_us - _ARM_US
            if not dialect.needs_takeoff_command:  # PX4 must have had setpoints for a second
                self._due_us["mode"] = now_us + US_PER_S + 2 * SETPOINT_EVERY_US
        elif aircraft.mode != dialect.steered.number:
            if self._is_due("mode", now_us, _REPEAT_US):
                aircraft.set_mode(dialect.steered)
        elif not aircraft.is_armed and self._is_due("arm", now_us, _REPEAT_US):
            aircraft.set_armed(True)

    def _launch(self, faults: list[str], late_us: int) -> None:
        aircraft, dialect = self._aircraft, self._aircraft.dialect
        if faults or not dialect:
            self._call_off(faults[0])
        elif not self._is_cleared:
            self._call_off("it had no clearance by its launch time")
        elif not aircraft.is_armed and (
            not self._may_arm or aircraft.mode == dialect.steered.number
        ):
            self._call_off("it was not armed by its launch time")
        elif aircraft.mode != dialect.steered.number:
            self._call_off(f"it was not in {dialect.steered_name} mode by its launch time")
        elif late_us > _SPOOL_US // 2:
            self._call_off("this program was held up at the launch time")
        else:
            self.phase, self.has_launched = Phase.LAUNCHING, True
            self._say("launching")

    def _command(self, dialect: Dialect, now_us: int) -> None:
        """Every phase in which the aircraft may be in the air under our orders."""
        aircraft = self._aircraft
        if self.phase is Phase.LANDING and self._is_down(now_us):
            self._end()
        elif now_us - aircraft.heartbeat_us > _LINK_LOST_US:
            # It may still hear us. Silence makes it land, which is what its reservation says.
            self._is_mute = True
            self._release("its link was lost")
        elif self.phase is Phase.LANDING and not aircraft.is_armed:
            pass  # PX4 changes mode by itself as it disarms
        elif self._is_taken():
            self._release("a pilot or a failsafe changed its mode")
        elif not aircraft.is_armed:
            self._release("it was disarmed")
        elif self.phase is Phase.LAUNCHING:
            self._lift_off(dialect, now_us)
        elif self.phase is Phase.FLYING:
            self._fly(now_us)
        else:
            self._land(dialect, now_us)

    def _lift_off(self, dialect: Dialect, now_us: int) -> None:
        aircraft = self._aircraft
        arrives_us = now_us + self._lead_us
        if not aircraft.is_on_ground:
            self.phase = Phase.FLYING
        # Only an aircraft's own report, one delay old, shows whether it has left in time.
        elif now_us - self._lead_us > self._launch_us + _LIFT_OFF_US:
            self.has_launched = False
            self._call_off("it did not lift off in time")
        elif not dialect.needs_takeoff_command:
            self._steer(now_us)
        elif arrives_us < self._launch_us and self._is_due("takeoff", now_us, _REPEAT_US):
            aircraft.take_off(_TAKEOFF_UP_M)

    def _fly(self, now_us: int) -> None:
        aircraft, track = self._aircraft, self._track
        self._steer(now_us)
        percent = aircraft.battery_percent
        if percent is not None:
            self._gauge(percent, now_us)
        is_low = percent is not None and percent <= LOW_BATTERY_PERCENT
        if (is_low or aircraft.reports_low_battery) and "battery" not in self._said:
            self._said.add("battery")
            self.wish, self._must_land = Wish.LANDING, True
            self._say("the battery is low; asking for a route to the ground")
        if aircraft.position is None:
            return
        point = checks.point_of(track, aircraft.position, self._offset_m)
        planned = self._planned(aircraft.position.time_us).point_m
        if now_us + self._lead_us >= track.legs[-1].exit_us and self._is_over_last_point(point):
            self.wish = None
            self._begin_landing()
            self._say("touching down")
        # From this far off, the straight way back to the setpoint is not reserved.
        elif (
            (self._has_missed_amendment or math.dist(point, planned) > 3 * track.separation_m)
            and self.wish is None
            and self._is_due("amend", now_us, _AMEND_EVERY_US)
        ):
            self.wish = Wish.LANDING if self._must_land else Wish.AMENDMENT

    def _gauge(self, percent: int, now_us: int) -> None:
        """The battery is taken to go on draining as it has since the launch."""
        if self._first_charge is None:
            self._first_charge = percent, now_us
        first_percent, first_us = self._first_charge
        if (used := first_percent - percent) >= _LEAST_DRAIN_PERCENT:
            left_s = percent / used * (now_us - first_us) / US_PER_S
            self.range_m = max(left_s * self._cruise_mps, 1.0)

    def _is_over_last_point(self, point: Point) -> bool:
        return math.dist(point[:2], self._track.points_m[-1][:2]) <= checks.tolerance_m(self._track)

    def _land(self, dialect: Dialect, now_us: int) -> None:
        aircraft = self._aircraft
        if aircraft.mode == dialect.steered.number:
            self._sink(now_us)
            if self._is_due("land", now_us, _REPEAT_US):
                aircraft.set_mode(dialect.land)
        elif aircraft.is_on_ground and self._is_due("disarm", now_us, _REPEAT_US):
            aircraft.set_armed(False)

    def _watch(self, now_us: int) -> None:
        has_left = self.has_launched or self._aircraft.is_on_ground is False
        if self._is_down(now_us):
            self._end()
        elif has_left and not self._is_contingent:
            self.wish, self._is_contingent, self.has_launched = Wish.CONTINGENCY, True, True

    def _steer(self, now_us: int) -> None:
        if not self._is_due("setpoint", now_us, SETPOINT_EVERY_US):
            return
        setpoint = self._planned(now_us + self._lead_us)
        if setpoint.time_us < self._launch_us and not self.amendments:
            # A target above the pad is what makes PX4 start its motors' ramp.
            east_m, north_m, height_m = setpoint.point_m
            least_m = self._track.points_m[0][2] + _LIFT_M
            setpoint = setpoint._replace(point_m=(east_m, north_m, max(height_m, least_m)))
        self._aircraft.steer(setpoint, self._offset_m)

    def _sink(self, now_us: int) -> None:
        if self._is_due("setpoint", now_us, SETPOINT_EVERY_US):
            self._aircraft.sink(_SINK_MPS)

    def _call_off(self, why: str) -> None:
        self.failure, self.wish = f"it did not launch: {why}", None
        dialect = self._aircraft.dialect
        if dialect and self._own_modes == {dialect.steered.number}:
            self._begin_landing()
        elif self._is_checked and self._aircraft.is_armed:
            self.phase = Phase.RELEASED
            self._say("the launch is off; disarm the aircraft")
        else:
            self._end()

    def _begin_landing(self) -> None:
        self.phase = Phase.LANDING
        if dialect := self._aircraft.dialect:
            self._own_modes.add(dialect.land.number)

    def _release(self, why: str) -> None:
        self.phase, self.wish = Phase.RELEASED, None
        self.failure = self.failure or f"airlane gave up control: {why}"
        self._say(f"{why}; airlane will not steer it again, and reports it until it disarms")

    def _end(self) -> None:
        """A flight that was never cleared keeps its booking, so that it can be moved."""
        if self._has_asked_clearance or self.has_launched:
            self.phase, self.wish = Phase.ENDING, Wish.END
        else:
            self.phase = Phase.DONE

    def _is_taken(self) -> bool:
        """Once it has reached a mode that we asked for, to go back is somebody else's choice."""
        mode, dialect = self._aircraft.mode, self._aircraft.dialect
        if not (self._own_modes and dialect):
            return False
        if mode not in self._own_modes:
            return True
        if mode == (dialect.land if self.phase is Phase.LANDING else dialect.steered).number:
            self._own_modes = {mode}
        return False

    def _is_down(self, now_us: int) -> bool:
        """One that is disarmed may be falling, or an order to arm may be on its way to it."""
        aircraft = self._aircraft
        is_at_rest = bool(aircraft.is_on_ground) and aircraft.is_still and not aircraft.is_armed
        return is_at_rest and now_us > self._due_us.get("arm", 0) + checks.FRESH_US

    @property
    def _lead_us(self) -> int:
        """A setpoint is for the middle of the time in which the autopilot will be using it."""
        return (self._aircraft.delay_us or 0) + SETPOINT_EVERY_US // 2

    def _is_due(self, order: str, now_us: int, every_us: int) -> bool:
        if now_us < self._due_us.get(order, 0):
            return False
        self._due_us[order] = now_us + every_us
        return True

    def _warn(self, remarks: Iterable[str]) -> None:
        self._say_once(f"warning: {it}" for it in remarks)

    def _say_once(self, remarks: Iterable[str]) -> None:
        for remark in remarks:
            if (gist := re.sub(r"[\d.,]+", "", remark)) not in self._said:
                self._said.add(gist)
                self._say(remark)


def _time_of_passing_us(path: SmoothPath, point: Point, from_us: int, reach_m: float) -> int:
    """A diversion over lanes may start behind an aircraft, which must not fly back to meet it."""
    times_us = range(from_us, from_us + _LONGEST_HOLD_US, SETPOINT_EVERY_US)
    away_m, at_us = min((math.dist(point, path.at(it).point_m), it) for it in times_us)
    return at_us if away_m <= reach_m else 0


def _clock_time(time_us: int) -> str:
    return format_time(time_us, "seconds")
