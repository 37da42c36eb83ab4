"""A flight as a QGroundControl .plan for a multirotor. docs/reference/exports.md has its limits."""

import math
from collections.abc import Iterator
from typing import Any

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Point, Track

# MAVLink's common set: MAV_CMD, MAV_FRAME, SPEED_TYPE, MAV_AUTOPILOT and MAV_TYPE.
_NAV_WAYPOINT, _NAV_LAND, _NAV_TAKEOFF, _DO_CHANGE_SPEED = 16, 21, 22, 178
_NAV_LOITER_TIME = 19
_FRAME_MISSION, _FRAME_GLOBAL_RELATIVE_ALT = 2, 3
_GROUND_SPEED, _CLIMB_SPEED, _DESCENT_SPEED = 1, 2, 3
_AUTOPILOT_GENERIC = 0
_TYPE_QUADROTOR = 2
_THROTTLE_UNCHANGED = -1
# QGroundControl's own number for heights above the launch point.
_ALTITUDE_MODE_RELATIVE = 1

# What PX4 holds unless its board sets more. ArduPilot on a Pixhawk holds about 700.
_USUAL_MOST_ITEMS = 500
# A movement smaller than this along one axis is rounding, and needs no speed.
_STILL_M = 0.01
# A sloping lane is joined and left this far above its pad, as a multirotor lifts off straight up.
_HOP_M = 2.0
# An amendment holds in a short leg that is slower than this, which no autopilot would keep to.
_HOLD_MPS = 0.2


def to_qgc_plan(track: Track) -> dict[str, Any]:
    """Take off, fly each lane at its speed, and land. Heights are above the launch pad.

    The home position's is above sea level, which is known only over terrain.
    """
    if track.begins_aloft:
        raise InvalidInputError(
            "a QGroundControl plan takes off from a pad and counts its heights from there, and "
            "this flight's legs begin in the air; fly the setpoints"
        )
    heights_m = [point[2] for point in track.points_m]
    home = [*track.degrees(*track.points_m[0][:2]), heights_m[0] if track.has_terrain else 0]
    if heights_m[1] <= heights_m[0] or heights_m[-2] <= heights_m[-1]:
        raise InvalidInputError(
            "a QGroundControl plan takes off and lands, so the flight's first lane must climb "
            "and its last must descend"
        )
    cruise_mps = max(leg.speed_mps for leg in track.legs)
    return {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "airlane",
        "geoFence": {"version": 2, "circles": [], "polygons": []},
        "rallyPoints": {"version": 2, "points": []},
        "mission": {
            "version": 2,
            "firmwareType": _AUTOPILOT_GENERIC,
            "vehicleType": _TYPE_QUADROTOR,
            "globalPlanAltitudeMode": _ALTITUDE_MODE_RELATIVE,
            "cruiseSpeed": cruise_mps,
            "hoverSpeed": cruise_mps,
            "plannedHomePosition": home,
            "items": [
                {"type": "SimpleItem", "autoContinue": True, "doJumpId": number, **item}
                for number, item in enumerate(_items(track), 1)
            ],
        },
    }


def size_warning(plan: dict[str, Any]) -> str:
    """Empty unless an autopilot may refuse the plan, or cut it short."""
    if (count := len(plan["mission"]["items"])) <= _USUAL_MOST_ITEMS:
        return ""
    return (
        f"the plan has {count:,} items, and many autopilots hold only {_USUAL_MOST_ITEMS} (PX4) or "
        "about 700 (ArduPilot); check that yours takes them all, or fly the setpoints"
    )


def _items(track: Track) -> Iterator[dict[str, Any]]:
    for number, (leg, start, end) in enumerate(track.segments(), 1):
        first, last = number == 1, number == len(track.legs)
        sloping = math.dist(start[:2], end[:2]) > _STILL_M
        if not leg.speed_mps:
            yield _hover(track, number - 1)
            continue
        if first:
            yield _go(track, _NAV_TAKEOFF, _above(start) if sloping else end)
            if not sloping:
                continue
        if track.is_amended and leg.speed_mps < _HOLD_MPS and not last:
            yield _go(track, _NAV_LOITER_TIME, end, (leg.exit_us - leg.entry_us) / US_PER_S)
            continue
        yield from _speeds(leg.speed_mps, start, end)
        if sloping or not last:
            yield _go(track, _NAV_WAYPOINT, _above(end) if last else end)
    yield _go(track, _NAV_LAND, track.points_m[-1])


def _hover(track: Track, at: int) -> dict[str, Any]:
    leg, point = track.legs[at], track.points_m[at]
    if at not in track.hovers:
        raise InvalidInputError(
            "a QGroundControl plan ends when it lands, so it cannot hold a delivery that lands "
            "at a stop; fly the setpoints"
        )
    return _go(track, _NAV_LOITER_TIME, point, (leg.exit_us - leg.entry_us) / US_PER_S)


def _above(pad: Point) -> Point:
    return pad[0], pad[1], pad[2] + _HOP_M


def _go(track: Track, command: int, point: Point, wait_s: float = 0) -> dict[str, Any]:
    height_m = point[2] - track.points_m[0][2]
    # A null yaw leaves the heading to the autopilot.
    params = [wait_s, 0, 0, None, *track.degrees(point[0], point[1]), height_m]
    return {"command": command, "frame": _FRAME_GLOBAL_RELATIVE_ALT, "params": params}


def _speeds(speed_mps: float, start: Point, end: Point) -> Iterator[dict[str, Any]]:
    """A lane's speed is along its slope, and autopilots take its two parts separately.

    PX4 reads any of them as the ground speed, so that one comes last and is always set afresh.
    """
    rise_m = end[2] - start[2]
    parts_m = {
        _CLIMB_SPEED if rise_m > 0 else _DESCENT_SPEED: abs(rise_m),
        _GROUND_SPEED: math.dist(start[:2], end[:2]),
    }
    for kind, part_m in parts_m.items():
        if part_m > _STILL_M:
            part_mps = speed_mps * part_m / math.dist(start, end)
            params = [kind, part_mps, _THROTTLE_UNCHANGED, 0, 0, 0, 0]
            yield {"command": _DO_CHANGE_SPEED, "frame": _FRAME_MISSION, "params": params}
