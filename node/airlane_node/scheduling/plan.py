"""A plan: a route with a speed for each lane, not yet tied to a launch time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from airlane_client.errors import InvalidInputError
from airlane_client.legs import US_PER_S, Leg
from airlane_node.airspace.network import Network


@dataclass(frozen=True, slots=True)
class Plan:
    lanes: tuple[str, ...]
    speeds_mps: tuple[float, ...]
    # From launch to the entry of each lane, and last to the landing.
    offsets_us: tuple[int, ...]

    @property
    def duration_us(self) -> int:
        return self.offsets_us[-1]

    def legs(self, launch_us: int) -> list[Leg]:
        times_us = [launch_us + offset_us for offset_us in self.offsets_us]
        return list(map(Leg, self.lanes, times_us, times_us[1:], self.speeds_mps))


def check_speed(speed_mps: float) -> None:
    if not 0 < speed_mps < math.inf:
        raise InvalidInputError(f"a speed must be a finite number above zero, not {speed_mps}")


def plan_at_cruise(network: Network, route: Sequence[str], cruise_mps: float) -> Plan:
    """Fly each lane as near to the cruise speed as its limits allow."""
    check_speed(cruise_mps)
    lanes = [network.lanes[name] for name in route]
    speeds = [min(max(cruise_mps, lane.min_speed_mps), lane.max_speed_mps) for lane in lanes]
    return _timed(network, route, speeds)


def plan_at_speeds(network: Network, route: Sequence[str], speeds_mps: Sequence[float]) -> Plan:
    """Fly each lane at the speed given for it, which must be within its limits."""
    if len(speeds_mps) != len(route):
        raise InvalidInputError(
            f"the route has {len(route)} lanes but {len(speeds_mps)} speeds were given"
        )
    for name, speed_mps in zip(route, speeds_mps, strict=True):
        lane = network.lanes[name]
        if not lane.min_speed_mps <= speed_mps <= lane.max_speed_mps:
            raise InvalidInputError(
                f"lane {name!r} allows a speed of {lane.min_speed_mps:g} to "
                f"{lane.max_speed_mps:g} m/s, not {speed_mps}"
            )
    return _timed(network, route, speeds_mps)


def _timed(network: Network, route: Sequence[str], speeds_mps: Sequence[float]) -> Plan:
    length_m = network.length_m
    crossings_us = [
        round(length_m[name] / speed_mps * US_PER_S)
        for name, speed_mps in zip(route, speeds_mps, strict=True)
    ]
    return Plan(tuple(route), tuple(speeds_mps), tuple(accumulate(crossings_us, initial=0)))
