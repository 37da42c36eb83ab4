"""An amendment: the booked legs until some time, new legs, and perhaps the booked ones again.

A hold is a short leg that is flown very slowly, so that everything else can take it as any other.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from airlane_core.model.legs import US_PER_S, Connector, Leg, Point, sorties_of
from airlane_core.model.track import point_along
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network
from airlane_node.scheduling.plan import Plan, delayed

MAX_HOLD_US = 180 * US_PER_S


class Option(NamedTuple):
    """AmendmentOption in authority.proto describes the fields."""

    kind: int
    leave_us: int
    plan: Plan
    rejoin_leg: int | None = None
    hold_leg: int = 0
    max_hold_us: int = 0
    cost_us: int = 0


def moved(point: Point, way: Sequence[float], times: float) -> Point:
    return point[0] + way[0] * times, point[1] + way[1] * times, point[2] + way[2] * times


def place_on_route(network: Network, legs: Sequence[Leg], due_us: int) -> Point | None:
    """Where the legs have the aircraft at that time. None in a lane that has been retired."""
    leg = next((it for it in legs if it.exit_us >= due_us), legs[-1])
    if not network.has(leg.lane):
        return None
    part = min(max((due_us - leg.entry_us) / (leg.exit_us - leg.entry_us), 0), 1)
    start, end = network.ends(leg.lane)
    return end if part == 1 else point_along(start, end, part)


def velocity_of(network: Network, leg: Leg) -> Point:
    if not leg.speed_mps:
        return 0.0, 0.0, 0.0
    east, north, up = network.direction(leg.lane)
    return east * leg.speed_mps, north * leg.speed_mps, up * leg.speed_mps


def legs_until(network: Network, legs: Sequence[Leg], time_us: int) -> list[Leg]:
    """A leg that is cut short becomes a connector."""
    kept = [leg for leg in legs if leg.entry_us < time_us]
    if kept and kept[-1].exit_us > time_us and (end := place_on_route(network, kept, time_us)):
        way = Connector(network.ends(kept[-1].lane)[0], end)
        kept[-1] = kept[-1]._replace(lane=way, exit_us=time_us)
    return kept


def legs_from_time(network: Network, legs: Sequence[Leg], time_us: int) -> list[Leg]:
    """On a city network the first is cut, so that nothing behind the aircraft counts."""
    ahead = [leg for leg in legs if leg.exit_us > time_us]
    is_cut = network.chart and ahead and ahead[0].entry_us < time_us
    if is_cut and (start := place_on_route(network, ahead, time_us)):
        way = Connector(start, network.ends(ahead[0].lane)[1])
        ahead[0] = ahead[0]._replace(lane=way, entry_us=time_us)
    return ahead


def stretched(leg: Leg, by_us: int) -> Leg:
    exit_us = leg.exit_us + by_us
    if not (by_us and leg.speed_mps):
        return leg._replace(exit_us=exit_us)
    assert leg.start and leg.end, "only a connector may be flown at any speed"
    speed_mps = math.dist(leg.start, leg.end) * US_PER_S / (exit_us - leg.entry_us)
    return Leg(leg.lane, leg.entry_us, exit_us, speed_mps)


def amended(kept: Sequence[Leg], booked: Sequence[Leg], option: Option, hold_us: int) -> list[Leg]:
    legs = [*kept, *option.plan.legs(option.leave_us)]
    if option.rejoin_leg is not None:
        rest = booked[option.rejoin_leg :]
        legs += delayed(rest, option.leave_us + option.plan.duration_us - rest[0].entry_us)
    held = len(kept) + option.hold_leg if option.plan.lanes else len(kept) - 1
    if held < 0:
        return delayed(legs, hold_us)
    return [*legs[:held], stretched(legs[held], hold_us), *delayed(legs[held + 1 :], hold_us)]


def sortie_from(legs: Sequence[Leg], first: int) -> Sequence[Leg]:
    """From a leg until the next stay or the landing."""
    return legs[first:][sorties_of([leg.speed_mps for leg in legs[first:]])[0]]


def recent_legs(kept: Sequence[Leg], smoothing_s: float) -> tuple[Sequence[Leg], bool]:
    """The last that bear on what can follow, and whether rest before them does too."""
    if not kept:
        return (), True
    since_us = kept[-1].exit_us - smoothing_s * US_PER_S
    sortie = kept[sorties_of([leg.speed_mps for leg in kept])[-1]]
    recent = [leg for leg in sortie if leg.exit_us >= since_us]
    return recent, not recent or recent[0].entry_us > since_us


def motion_from(
    network: Network, legs: Sequence[Leg], first: int, smoothing_s: float
) -> tuple[Motion, list[float]]:
    """The shape and speeds of the part of an amended flight that its leg `first` bears on."""
    recent, is_from_rest = recent_legs(legs[:first], smoothing_s)
    flown = [*recent, *sortie_from(legs, first)]
    motion = Motion.along(network, [leg.lane for leg in flown], from_rest=is_from_rest)
    return motion, [leg.speed_mps for leg in flown]
