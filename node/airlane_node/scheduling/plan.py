"""A plan: a route with a speed for each lane, not yet tied to a launch time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import NamedTuple

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Connector, Leg, named, sorties_of
from airlane_node.airspace.encounters import chain_m
from airlane_node.airspace.motion import Motion, first_outside, offsets_us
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

    @property
    def stays(self) -> list[int]:
        """The indexes of a delivery's stays."""
        if 0 not in self.speeds_mps:
            return []
        return [at for at, speed_mps in enumerate(self.speeds_mps) if not speed_mps]

    @property
    def arrival_us(self) -> int:
        """From launch to the last stop or, with no stops, to the landing."""
        return self.offsets_us[(self.stays or [-1])[-1]]

    def part(self, legs: slice) -> "Plan":
        """Some of its legs, still timed from the launch."""
        offsets_us = self.offsets_us[legs.start : legs.stop + 1]
        return Plan(self.lanes[legs], self.speeds_mps[legs], offsets_us)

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
        lows_mps, highs_mps = (
            zip(*network.speed_ranges_mps(route), strict=True) if route else ((), ())
        )
        # A lane's own copy of its id is the one that is kept.
        ways = [it if isinstance(it, Connector) else network.lanes[it].id for it in route]
        return cls(
            tuple(ways), tuple(map(network.length_m.__getitem__, route)), lows_mps, highs_mps
        )

    def at_speeds(self, speeds_mps: Sequence[float]) -> Plan:
        lanes, lengths_m, lows_mps, highs_mps = self
        if len(speeds_mps) != len(lanes):
            raise InvalidInputError(
                f"the route has {len(lanes)} lanes but {len(speeds_mps)} speeds were given"
            )
        if (at := first_outside(speeds_mps, lows_mps, highs_mps)) >= 0:
            raise InvalidInputError(
                f"{named(lanes[at])} allows a speed of {lows_mps[at]:g} to {highs_mps[at]:g} m/s, "
                f"not {speeds_mps[at]}"
            )
        return timed(lanes, lengths_m, speeds_mps)


def check_speed(speed_mps: float) -> None:
    if not 0 < speed_mps < math.inf:
        raise InvalidInputError(f"a speed must be a finite number above zero, not {speed_mps}")


def plan_at_cruise(network: Network, route: Sequence[str], cruise_mps: float) -> Plan:
    """Fly each lane as near to the cruise speed as it, and the network's aircraft, allow."""
    check_speed(cruise_mps)
    ranges_mps = network.speed_ranges_mps(route)
    wanted_mps = [cruise_mps] * len(route)
    return plan_near(Motion.along(network, route), wanted_mps, ranges_mps, network.aircraft)


def plan_near(
    motion: Motion,
    wanted_mps: Sequence[float],
    ranges_mps: Sequence[Sequence[float]],
    aircraft: AircraftLimits | None,
) -> Plan:
    """Each lane as near to its wanted speed as its (low, high) range and the aircraft allow."""
    if aircraft:
        speeds_mps = motion.eased(wanted_mps, ranges_mps, aircraft)
        require_flyable(motion, speeds_mps, aircraft, "the route")
    else:
        pairs = zip(wanted_mps, ranges_mps, strict=True)
        speeds_mps = [min(max(wanted, low), high) for wanted, (low, high) in pairs]
    return timed(motion.lanes, motion.lengths_m, speeds_mps)


def require_flyable(
    motion: Motion,
    speeds_mps: Sequence[float],
    aircraft: AircraftLimits | None,
    what: str = "this plan",
) -> None:
    if aircraft and (fault := motion.fault(speeds_mps, aircraft)):
        raise RefusedError(f"the aircraft cannot fly {what}: {fault}")


def delayed(legs: Iterable[Leg], by_us: int) -> list[Leg]:
    new = tuple.__new__  # twice as fast as calling Leg
    return [new(Leg, (lane, a_us + by_us, b_us + by_us, mps)) for lane, a_us, b_us, mps in legs]


def first_in_chain(network: Network, legs: Sequence[Leg], time_us: int) -> int:
    """The first leg that the proof may count on the aircraft having flown, at this time."""
    first = min(sum(leg.exit_us < time_us for leg in legs), len(legs) - 1)
    left_m = chain_m(network)
    while first and left_m > 0:
        first -= 1
        left_m -= (legs[first].exit_us - legs[first].entry_us) / US_PER_S * legs[first].speed_mps
    return first


def lead_in(network: Network, kept: Sequence[Leg], aircraft: AircraftLimits | None) -> list[Leg]:
    """The last legs that a diversion keeps, as far back as they bear on what can follow."""
    since_us = kept[-1].exit_us - (aircraft.smoothing_s if aircraft else 0) * US_PER_S
    sortie = kept[sorties_of([leg.speed_mps for leg in kept])[-1]]
    if not sortie:
        raise RefusedError("a diversion cannot start from a stop")
    recent = [leg for leg in sortie if leg.exit_us >= since_us]
    if gone := next((leg.lane for leg in recent if not network.has(leg.lane)), None):
        raise RefusedError(f"a diversion cannot start from {gone!r}, flown and retired")
    return recent


def is_from_rest(kept: Sequence[Leg], recent: Sequence[Leg]) -> bool:
    """Whether the last few of the kept legs begin on the launch pad, or at a stop."""
    return len(recent) == len(kept) or not kept[-len(recent) - 1].speed_mps


def plan_at_speeds(network: Network, route: Sequence[str], speeds_mps: Sequence[float]) -> Plan:
    """Fly each lane at the speed given for it, which must be within its limits."""
    return Course.along(network, route).at_speeds(speeds_mps)


def timed(route: Sequence[str], lengths_m: Sequence[float], speeds_mps: Sequence[float]) -> Plan:
    return Plan(tuple(route), tuple(speeds_mps), offsets_us(lengths_m, speeds_mps))
