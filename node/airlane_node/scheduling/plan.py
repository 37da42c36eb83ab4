"""A plan: a route with a speed for each lane, not yet tied to a launch time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, starmap
from operator import le
from typing import NamedTuple

from airlane_client.model.errors import InvalidInputError
from airlane_client.model.legs import US_PER_S, Leg
from airlane_node.airspace.network import Network

# A Leg as a plain tuple, which is several times cheaper to make, to sort and to collect.
LegRow = tuple[str, int, int, float]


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
        return list(starmap(Leg, self.rows(launch_us)))

    def rows(self, launch_us: int) -> list[LegRow]:
        times_us = [launch_us + offset_us for offset_us in self.offsets_us]
        return list(zip(self.lanes, times_us, times_us[1:], self.speeds_mps, strict=False))


class Course(NamedTuple):
    """All that a route's plans need from the network, in columns that can be used again."""

    lanes: tuple[str, ...]
    lengths_m: tuple[float, ...]
    min_speeds_mps: tuple[float, ...]
    max_speeds_mps: tuple[float, ...]

    @classmethod
    def along(cls, network: Network, route: Sequence[str]) -> "Course":
        lanes = [network.lanes[name] for name in route]
        return cls(
            tuple([lane.id for lane in lanes]),
            tuple([network.length_m[name] for name in route]),
            tuple([lane.min_speed_mps for lane in lanes]),
            tuple([lane.max_speed_mps for lane in lanes]),
        )

    def at_speeds(self, speeds_mps: Sequence[float]) -> Plan:
        lanes, lengths_m, lows_mps, highs_mps = self
        if len(speeds_mps) != len(lanes):
            raise InvalidInputError(
                f"the route has {len(lanes)} lanes but {len(speeds_mps)} speeds were given"
            )
        if not (all(map(le, lows_mps, speeds_mps)) and all(map(le, speeds_mps, highs_mps))):
            for name, low, speed, high in zip(lanes, lows_mps, speeds_mps, highs_mps, strict=True):
                if not low <= speed <= high:
                    raise InvalidInputError(
                        f"lane {name!r} allows a speed of {low:g} to {high:g} m/s, not {speed}"
                    )
        return _timed(lanes, lengths_m, speeds_mps)


def check_speed(speed_mps: float) -> None:
    if not 0 < speed_mps < math.inf:
        raise InvalidInputError(f"a speed must be a finite number above zero, not {speed_mps}")


def plan_at_cruise(network: Network, route: Sequence[str], cruise_mps: float) -> Plan:
    """Fly each lane as near to the cruise speed as its limits allow."""
    check_speed(cruise_mps)
    lanes = [network.lanes[name] for name in route]
    speeds = [min(max(cruise_mps, lane.min_speed_mps), lane.max_speed_mps) for lane in lanes]
    return _timed(route, [network.length_m[name] for name in route], speeds)


def plan_at_speeds(network: Network, route: Sequence[str], speeds_mps: Sequence[float]) -> Plan:
    """Fly each lane at the speed given for it, which must be within its limits."""
    return Course.along(network, route).at_speeds(speeds_mps)


def _timed(route: Sequence[str], lengths_m: Sequence[float], speeds_mps: Sequence[float]) -> Plan:
    crossings_us = [
        round(length_m / speed_mps * US_PER_S)
        for length_m, speed_mps in zip(lengths_m, speeds_mps, strict=True)
    ]
    return Plan(tuple(route), tuple(speeds_mps), tuple(accumulate(crossings_us, initial=0)))
