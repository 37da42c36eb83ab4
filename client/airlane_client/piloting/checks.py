"""What must be true of a plan and an aircraft before it leaves its pad."""

import math
from collections.abc import Iterator

from airlane_client.piloting.aircraft import Aircraft
from airlane_client.piloting.dialects import Dialect
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import US_PER_S, Point
from airlane_core.model.positions import GeoPosition
from airlane_core.model.track import Track

# The node's own limit, beyond which it refuses a clearance.
MAX_ALTITUDE_OFFSET_M = 15.0
FRESH_US = 2 * US_PER_S
_MAX_DELAY_US = US_PER_S
_SPEED_SLACK = 1.01
# A link's longest delays are several times its median.
_PATIENCE_IN_DELAYS = 5


def origin_of(track: Track) -> Origin:
    if track.origin is None:
        raise InvalidInputError("MAVLink uses degrees, and this network has no origin")
    return track.origin


def point_of(track: Track, position: GeoPosition, altitude_offset_m: float) -> Point:
    place_m = origin_of(track).to_metres(position.latitude_deg, position.longitude_deg)
    return *place_m, position.height_m - altitude_offset_m


def tolerance_m(track: Track) -> float:
    """As a node has it by default, if the network states none."""
    return track.position_tolerance_m or track.separation_m / 5


def require_no_landed_stay(track: Track) -> None:
    if any(not leg.speed_mps and at not in track.hovers for at, leg in enumerate(track.legs)):
        raise RefusedError(
            f"flight {track.id} lands at a stop, and airlane will not start an aircraft's motors "
            "again with nobody there to check it; book a hover, or a flight each way"
        )


def pad_faults(aircraft: Aircraft, track: Track, least_battery: int, now_us: int) -> Iterator[str]:
    """Each is a reason not to launch now, and may pass."""
    position, dialect = aircraft.position, aircraft.dialect
    if dialect is None or now_us - aircraft.heartbeat_us > FRESH_US:
        yield "no autopilot is heard"
        return
    if position is None or now_us - position.time_us > FRESH_US:
        yield "it has no position with a 3-D fix and a sound estimator"
    else:
        point, pad = point_of(track, position, 0), track.points_m[0]
        if (away_m := math.dist(point[:2], pad[:2])) > tolerance_m(track):
            yield f"it is {away_m:.0f} m from its launch pad"
        elif track.has_terrain and abs(point[2] - pad[2]) > MAX_ALTITUDE_OFFSET_M:
            yield f"its altitude is {abs(point[2] - pad[2]):.0f} m from its pad's"
    if aircraft.is_on_ground is False:
        yield "it is in the air"
    if (percent := aircraft.battery_percent) is not None and percent < least_battery:
        yield f"its battery is at {percent}%, and --min-battery is {least_battery}"
    elif aircraft.reports_low_battery:
        yield "it reports a low battery"
    delay_us, error_us = aircraft.delay_us, aircraft.clock_error_us
    if not aircraft.has_asked_for_parameters:
        yield "its settings are being read"
    elif (name := dialect.parameters[0]) not in aircraft.parameters:
        yield f"it has not given its {name}; the link must carry messages both ways"
    elif aircraft.unheard:
        yield f"it has not sent {' or '.join(aircraft.unheard)}"
    elif aircraft.is_on_ground is None:
        yield "it does not know whether it has landed"
    elif delay_us is None or error_us is None:
        yield "it has not answered TIMESYNC, or has not sent the date in SYSTEM_TIME"
    elif delay_us > _MAX_DELAY_US:
        yield f"its link takes {delay_us / US_PER_S:.1f} s each way, and the limit is 1 s"
    elif abs(error_us) > track.tolerance_s * US_PER_S:
        yield f"its clock and this machine's differ by {abs(error_us) / US_PER_S:,.1f} s"


def wrong_settings(aircraft: Aircraft, track: Track) -> Iterator[str]:
    """Parameters with which it could not keep to its reservation."""
    if (dialect := aircraft.dialect) is None:
        return
    for name, landings in dialect.lost_link.items():
        if (value := aircraft.parameters.get(name, landings[0])) not in landings:
            yield (
                f"{name} is {value:g}, so it would not land if it lost its link; "
                f"set it to {landings[0]}"
            )
    for (name, mps_per_unit), speed_mps in zip(
        dialect.speed_limits, _top_speeds_mps(track), strict=True
    ):
        value = aircraft.parameters.get(name, math.inf)
        if value * mps_per_unit * _SPEED_SLACK < speed_mps:
            yield (
                f"{name} is {value:g}, and the flight needs {speed_mps / mps_per_unit:.4g}; "
                "raise it, or book a slower flight"
            )


def doubtful_settings(aircraft: Aircraft, dialect: Dialect) -> Iterator[str]:
    parameters = aircraft.parameters
    for name, returns in dialect.returns_home.items():
        if parameters.get(name) in returns:
            yield f"{name} is {parameters[name]:g}, so that failsafe may fly home across the lanes"
    limits = (it.name for it in dialect.speed_limits)
    if unread := [it for it in (*dialect.returns_home, *limits) if it not in parameters]:
        yield f"the autopilot did not give {', '.join(unread)}; check them yourself"
    needed_s = _PATIENCE_IN_DELAYS * (aircraft.delay_us or 0) / US_PER_S
    for name in dialect.patience:
        if parameters.get(name, math.inf) < needed_s:
            yield f"{name} is {parameters[name]:g} s, so a pause in this link may land the aircraft"
    if dialect.station_id and aircraft.shares_station_id:
        yield (
            "another ground station has the system id that the lost-link failsafe listens for, "
            "so the aircraft would hover and not land if airlane stopped"
        )


def _top_speeds_mps(track: Track) -> tuple[float, float, float]:
    """Level, up and down."""
    level_mps = up_mps = down_mps = 0.0
    for leg, start, end in track.segments():
        taken_s = (leg.exit_us - leg.entry_us) / US_PER_S
        rise_mps = (end[2] - start[2]) / taken_s
        level_mps = max(level_mps, math.dist(start[:2], end[:2]) / taken_s)
        up_mps, down_mps = max(up_mps, rise_mps), max(down_mps, -rise_mps)
    return level_mps, up_mps, down_mps
