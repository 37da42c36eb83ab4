"""The ground speeds that an aircraft can hold along a lane in a steady, level wind.

The minimum airspeed is that of wing-borne flight. On a lane that climbs or sinks at 60° or more
the aircraft is taken to hover, so only its maximum applies: a VTOL can still launch and land.
"""

import math
from dataclasses import dataclass

import numpy as np

from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import MAX_SPEED_MPS, Network

HOVER_SLOPE_DEG = 60.0
_HOVER_RISE = math.sin(math.radians(HOVER_SLOPE_DEG))


@dataclass(frozen=True, slots=True)
class Wind:
    """The velocity of the air: a wind from the west has a positive `east_mps`."""

    east_mps: float
    north_mps: float

    def __post_init__(self) -> None:
        if not math.hypot(self.east_mps, self.north_mps) <= MAX_SPEED_MPS:
            raise InvalidInputError(
                f"a wind must be finite and at most {MAX_SPEED_MPS:g} m/s, not "
                f"{self.east_mps} east and {self.north_mps} north"
            )


@dataclass(frozen=True, slots=True)
class Aircraft:
    """The range of airspeeds that an aircraft can hold. A multirotor's starts at zero."""

    min_airspeed_mps: float
    max_airspeed_mps: float
    # On a city network, it may be slower than its minimum within this distance of its pads.
    transition_m: float = 400.0

    def __post_init__(self) -> None:
        low_mps, high_mps = self.min_airspeed_mps, self.max_airspeed_mps
        if not (0 <= low_mps <= high_mps <= MAX_SPEED_MPS and high_mps > 0):
            raise InvalidInputError(
                f"an aircraft needs a maximum airspeed above zero and at most {MAX_SPEED_MPS:g} "
                f"m/s, and a minimum from zero up to that, not {low_mps} to {high_mps}"
            )
        if not 0 <= self.transition_m < math.inf:
            raise InvalidInputError(
                f"a transition must be a finite distance, not {self.transition_m}"
            )


CALM = Wind(0.0, 0.0)


def ground_speed_range(
    network: Network, lane_id: str, aircraft: Aircraft, wind: Wind | None
) -> tuple[float, float] | None:
    """The lowest and highest ground speeds within the lane's limits, or None if there are none."""
    if (lane := network.lanes.get(lane_id)) is None:
        raise NotFoundError(f"there is no lane {lane_id!r:.60}")
    directions = np.array([network.direction(lane_id)])
    limits_mps = np.array([[lane.min_speed_mps, lane.max_speed_mps]], dtype=float)
    ranges = ground_speed_ranges(directions, limits_mps, aircraft, wind or CALM)
    low_mps, high_mps = ranges[0].tolist()
    return (low_mps, high_mps) if low_mps <= high_mps else None


def ground_speed_ranges(
    directions: Floats, limits_mps: Floats, aircraft: Aircraft, wind: Wind
) -> Floats:
    """A (low, high) row for each unit direction and its limits; low > high where none is held.

    At ground speed g, airspeed² = (g - tailwind)² + crosswind². A minimum airspeed therefore cuts
    a gap about the tailwind. The speeds above the gap are given if the lane allows any, and
    otherwise those below it, at which the aircraft faces the wind and is carried backwards.
    """
    tailwind = directions[:, 0] * wind.east_mps + directions[:, 1] * wind.north_mps
    crosswind_squared = np.maximum(wind.east_mps**2 + wind.north_mps**2 - tailwind**2, 0)
    least_airspeed = np.where(abs(directions[:, 2]) >= _HOVER_RISE, 0, aircraft.min_airspeed_mps)
    spare_squared = aircraft.max_airspeed_mps**2 - crosswind_squared
    reach = np.sqrt(np.maximum(spare_squared, 0))
    gap = np.sqrt(np.maximum(least_airspeed**2 - crosswind_squared, 0))
    low = np.maximum(limits_mps[:, 0], tailwind - reach)
    high = np.minimum(limits_mps[:, 1], tailwind + reach)
    above_gap = high >= tailwind + gap
    low = np.where(above_gap & (gap > 0), np.maximum(low, tailwind + gap), low)
    high = np.where(above_gap, high, np.minimum(high, tailwind - gap))
    return np.column_stack([low, np.where(spare_squared >= 0, high, 0)])
