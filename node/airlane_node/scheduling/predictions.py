"""Where a nonconforming aircraft is expected to go, for other aircraft in the air to avoid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import US_PER_S, Connector, Leg, Point
from airlane_node.airspace.network import Network
from airlane_node.scheduling.amendments import legs_until, moved, place_on_route, velocity_of
from airlane_node.scheduling.movements import Movement, movements_along
from airlane_node.scheduling.plan import delayed

# Beyond the spacing, for what it may do before its next position comes.
EXTRA_CLEARANCE_M = 6.0
_ON_ROUTE_US, _STRAIGHT_US, _STOPPED_US = (it * US_PER_S for it in (45, 20, 45))
# One that is slower than its plan may be stopping, about this much further on.
_STOPPING_S = 1.5
# With no link, it stops within this time.
_FAILSAFE_S = 5.0
_OFF_COURSE_MPS, _OFF_PACE_MPS, _LEAST_PACE = 2.0, 2.0, 0.15


class Sighting(NamedTuple):
    point: Point
    velocity_mps: Point
    seen_us: int
    # Behind its legs.
    late_us: int


def _clearance_m(network: Network) -> float:
    return network.rules.spacing_m + EXTRA_CLEARANCE_M


def flying_on(network: Network, legs: Sequence[Leg], late_us: int, now_us: int) -> list[Movement]:
    """On time, it needs no more room than its reservation has."""
    is_on_time = abs(late_us) <= network.rules.tolerance_s * US_PER_S
    legs = delayed(legs, 0 if is_on_time else late_us)
    ahead = [it for it in legs if it.exit_us >= now_us and it.entry_us <= now_us + _ON_ROUTE_US]
    clearance_m = network.rules.spacing_m if is_on_time else _clearance_m(network)
    return movements_along(network, ahead, clearance_m)


def coming_down(network: Network, seen: Sighting, now_us: int) -> list[Movement]:
    """The air under wherever it may have stopped."""
    assert network.chart
    count = math.ceil(math.hypot(*seen.velocity_mps) * _FAILSAFE_S / network.rules.spacing_m)
    columns = []
    for after_s in np.linspace(0, _FAILSAFE_S, count + 1).tolist():
        east_m, north_m, height_m = moved(seen.point, seen.velocity_mps, after_s)
        half_m = max(height_m - network.chart.ground_m(east_m, north_m), 0) / 2
        middle, period = (east_m, north_m, height_m - half_m), (now_us, now_us + _STOPPED_US)
        columns.append(Movement(middle, middle, *period, _clearance_m(network), half_m))
    return columns


def after_failsafe(
    network: Network, seen: Sighting, limits: AircraftLimits, now_us: int
) -> Sighting:
    """Where an aircraft that lands when it loses its link is likely to be."""
    assert network.chart
    since_s = (now_us - seen.seen_us) / US_PER_S
    east_m, north_m, height_m = moved(seen.point, seen.velocity_mps, min(since_s, _FAILSAFE_S / 2))
    height_m -= max(since_s - _FAILSAFE_S, 0) * limits.descent_mps
    point = east_m, north_m, max(height_m, network.chart.ground_m(east_m, north_m) + 1)
    return Sighting(point, (0, 0, 0), now_us, seen.late_us + now_us - seen.seen_us)


def expected(network: Network, legs: Sequence[Leg], seen: Sighting, now_us: int) -> list[Movement]:
    """It keeps to its route at its present pace, or flies straight on, or stops."""
    point, velocity_mps, seen_us, late_us = seen
    due_us, clearance_m = seen_us - late_us, _clearance_m(network)
    leg = next((it for it in legs if it.exit_us > due_us), legs[-1])
    on_route = place_on_route(network, legs, due_us) or point
    is_flying = network.has(leg.lane) and legs[0].entry_us < due_us < legs[-1].exit_us
    planned_mps = np.array(velocity_of(network, leg) if is_flying else (0, 0, 0))
    squared = float(planned_mps @ planned_mps)
    pace = float(planned_mps @ velocity_mps) / squared if squared > 1 else 1.0
    is_off_course = math.dist(pace * planned_mps, velocity_mps) > _OFF_COURSE_MPS
    is_off_pace = abs(1 - pace) * math.sqrt(squared) > min(_OFF_PACE_MPS, math.sqrt(squared) / 2)
    is_off_route = math.dist(point, on_route) > network.rules.leeway_m
    if not (is_off_course or is_off_pace or is_off_route):
        return flying_on(network, legs, late_us, now_us)
    found = []
    if is_off_course or is_off_route:
        until_us = now_us + _STRAIGHT_US
        end = moved(point, velocity_mps, (until_us - seen_us) / US_PER_S)
        found.append(Movement(point, end, seen_us, until_us, clearance_m))
    if (is_off_pace and pace < 1) or math.hypot(*velocity_mps) < _OFF_PACE_MPS:
        stop = moved(point, velocity_mps, _STOPPING_S)
        found.append(Movement(stop, stop, seen_us, now_us + _STOPPED_US, clearance_m))
    if pace > _LEAST_PACE and math.dist(point, on_route) < 2 * clearance_m:
        offset_m = [p - q for p, q in zip(point, on_route, strict=True)]
        until_us = due_us + round(pace * (now_us + _STRAIGHT_US - seen_us))
        beside = []
        for way, entry_us, exit_us, speed_mps in legs_until(network, legs, until_us):
            if exit_us > due_us and network.has(way):
                start, end = network.ends(way)
                start = point if entry_us < due_us else moved(start, offset_m, 1)
                a_us, b_us = (seen_us + max(it - due_us, 0) / pace for it in (entry_us, exit_us))
                way = Connector(start, moved(end, offset_m, 1))
                beside.append(Leg(way, round(a_us), round(b_us), speed_mps))
        found += movements_along(network, beside, clearance_m)
    return found or flying_on(network, legs, late_us, now_us)
