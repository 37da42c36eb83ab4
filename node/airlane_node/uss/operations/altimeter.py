"""An aircraft's altitude, set against its launch pad's.

Satellite navigation and a terrain file each err by metres, often by more than the tolerance.
"""

import math

from airlane.v1.flight_pb2 import FLIGHT_REASON_ALTITUDE_OFFSET, Flight
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_node.airspace.deviation import allowed_deviation_m
from airlane_node.airspace.network import Point, Rules
from airlane_node.uss.flights import states
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.operations.watches import Watch

# More is a wrong datum, a pad on a roof, or an aircraft in the air.
MAX_OFFSET_M = 15.0
# A reading is believed once it has kept within this for so long.
_STEADY_M, _STEADY_US = 1.0, 2 * US_PER_S
# After that the offset follows an altimeter's drift, far too slowly to follow a take-off.
_DRIFT_M, _DRIFT_EVERY_US = 1.0, 5 * US_PER_S
_NOISE_M = 0.25
# A smooth take-off begins a little before the launch time.
_AT_REST_US = 2 * US_PER_S
_AFRESH_AFTER_US = 10 * US_PER_S
_LARGE_OFFSET = Notice(
    FLIGHT_REASON_ALTITUDE_OFFSET,
    "its altitude differs from its pad's by more than the tolerance, and it is taken to "
    "stand there; see its altitude_offset_m",
)


def calibrate(
    flight: Flight, watch: Watch, track: Track, rules: Rules, point: Point, time_us: int
) -> bool:
    """A position on the pad before launch sets the flight's offset. Says whether it changed."""
    pad, reach_m = track.points_m[0], allowed_deviation_m(rules)
    is_early = time_us < track.legs[0].entry_us - _AT_REST_US
    watch.implausible_offset_m = None
    if is_early and math.dist(point[:2], pad[:2]) <= reach_m:
        if abs(read_m := point[2] - pad[2]) > MAX_OFFSET_M:
            watch.implausible_offset_m = read_m
        elif (offset_m := _next_m(watch, flight.altitude_offset_m, read_m, time_us)) is not None:
            flight.altitude_offset_m = offset_m
            if abs(offset_m) > reach_m and not (flight.notice or flight.state in states.OFF_PLAN):
                _LARGE_OFFSET.put_on(flight)
            return True
    return False


def _next_m(watch: Watch, offset_m: float, read_m: float, time_us: int) -> float | None:
    """The new offset, if a reading on the pad changes it."""
    change_m, waited_us = read_m - offset_m, time_us - watch.offset_us
    if time_us - watch.seen_us > _AFRESH_AFTER_US:
        watch.is_offset_steady = False
    elif not watch.is_offset_steady and abs(change_m) <= _STEADY_M:
        watch.is_offset_steady = waited_us >= _STEADY_US
        return None
    if not watch.is_offset_steady:
        watch.offset_us = time_us
        return read_m
    if abs(change_m) <= _NOISE_M or waited_us < _DRIFT_EVERY_US:
        return None
    watch.offset_us = time_us
    return offset_m + min(max(change_m, -_DRIFT_M), _DRIFT_M)


def complaint(offset_m: float) -> str:
    side = "above" if offset_m > 0 else "below"
    return (
        f"over its pad, its altitude is {abs(offset_m):.1f} m {side} the pad's, and at most "
        f"{MAX_OFFSET_M:g} m is plausible; check that it reports the height above sea level, and "
        "that the site has its surveyed height"
    )
