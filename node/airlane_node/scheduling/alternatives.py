"""Other routes and speeds for a flight, so that SD has more than one plan to find room for."""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.motion import Motion, steepest_mps
from airlane_node.airspace.network import MIN_SPEED_MPS, Network
from airlane_node.airspace.routing import MAX_ROUTE_LANES, Path, Router
from airlane_node.scheduling.energy import BEYOND_RANGE
from airlane_node.scheduling.plan import Plan, check_speed, plan_near
from airlane_node.scheduling.wind import CALM, Aircraft, Wind, ground_speed_ranges

MAX_ROUTES = 8
_SPEED_FACTORS = (1.1, 1.2, 0.9, 0.8)
# Each search makes the lanes that it used this much dearer, which pushes the next one off them.
_PENALTY = 1.5
_SEARCHES_PER_ROUTE = 2
_UNFLYABLE_ROUTES = 8
_CACHED_SEARCHES = 1_024
_CACHED_SHAPES = 256
_CACHED_PLANS = 256
_CACHED_CONDITIONS = 8


class Ability(NamedTuple):
    airspeeds: Aircraft | None = None
    wind: Wind | None = None
    limits: AircraftLimits | None = None

    def ranges_mps(self, directions: Floats, limits_mps: Floats) -> Floats:
        """The (low, high) ground speeds that it can hold along each lane; low > high if none."""
        ranges_mps = limits_mps
        if self.airspeeds:
            wind = self.wind or CALM
            ranges_mps = ground_speed_ranges(directions, ranges_mps, self.airspeeds, wind)
        if self.limits:
            steepest = [steepest_mps(rise, self.limits) for rise in directions[:, 2].tolist()]
            # Rounding must not shut a lane whose lowest speed is just at the limit.
            just_mps = np.where(
                np.isclose(steepest, ranges_mps[:, 0], 1e-9), ranges_mps[:, 0], steepest
            )
            ranges_mps = np.column_stack([ranges_mps[:, 0], np.minimum(ranges_mps[:, 1], just_mps)])
        return ranges_mps


class _Search(NamedTuple):
    start: int
    end: int
    able: Ability
    avoided: frozenset[int]
    max_routes: int
    max_length_m: float


def check_request(
    cruise_mps: float | None, aircraft: Aircraft | None, wind: Wind | None, range_m: float | None
) -> None:
    if cruise_mps is not None:
        check_speed(cruise_mps)
    if wind is not None and aircraft is None:
        raise InvalidInputError("to plan for a wind, give the aircraft's airspeed range too")
    if range_m is not None and not 0 < range_m < math.inf:
        raise InvalidInputError(f"a range must be a finite number above zero, not {range_m}")


class Planner:
    """Candidate plans on one network. It knows nothing of bookings."""

    def __init__(self, network: Network) -> None:
        self.network = network
        lanes = list(network.lanes.values())
        self._router = Router(network)
        self._lane_ids = self._router.lane_ids
        self._lengths_m = [network.length_m[lane.id] for lane in lanes]
        self._limits_mps = np.array([(k.min_speed_mps, k.max_speed_mps) for k in lanes], float)
        ends = np.array([network.ends(lane.id) for lane in lanes], float)
        self._directions = (ends[:, 1] - ends[:, 0]) / np.array(self._lengths_m)[:, None]
        self._ranges_mps = lru_cache(_CACHED_CONDITIONS)(self._find_ranges_mps)
        self._plan = lru_cache(_CACHED_PLANS)(self._find_plan)
        self._shape = lru_cache(_CACHED_SHAPES)(self._find_shape)
        self._paths = lru_cache(_CACHED_SEARCHES)(self._find_paths)

    @cached_property
    def _lane_number(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self._lane_ids)}

    def candidates(
        self,
        from_site: str,
        to_site: str,
        *,
        cruise_mps: float | None = None,
        aircraft: Aircraft | None = None,
        wind: Wind | None = None,
        max_routes: int = 1,
        max_length_m: float | None = None,
        vary_speed: bool = False,
        avoid: Collection[str] = (),
        limits: AircraftLimits | None = None,
    ) -> list[Plan]:
        """Plans between two site ids: shortest route first, and on each the cruise speed first.

        `cruise_mps` is over the ground, and None means as fast as allowed. `vary_speed` goes above
        it only for a given `aircraft`. `avoid` names lanes to keep out of, such as closed ones.
        Every plan keeps within `limits`, which are by default the network's.
        """
        check_request(cruise_mps, aircraft, wind, max_length_m)
        if not 1 <= max_routes <= MAX_ROUTES:
            raise InvalidInputError(
                f"the number of routes must be 1 to {MAX_ROUTES}, not {max_routes}"
            )
        start, end = self._router.ends_of(from_site, to_site)
        avoided = frozenset(self._lane_number[name] for name in avoid if name in self._lane_number)
        able = Ability(aircraft, wind, limits or self.network.aircraft)
        search = _Search(start, end, able, avoided, max_routes, max_length_m or math.inf)
        # Avoided lanes can be many, so searches that name any are not kept.
        paths = self._find_paths(search) if avoided else self._paths(search)
        if not paths:
            cause = self._why_none(search)
            origin, goal = map(self.network.site_name, (from_site, to_site))
            raise RefusedError(f"no route leads from site {origin!r} to {goal!r}: {cause}")
        factors = [1.0]
        if vary_speed:
            factors += [factor for factor in _SPEED_FACTORS if factor < 1 or aircraft]
        plans = []
        for path, factor in product(paths, factors):
            with suppress(RefusedError):
                plans.append(self._plan(path, able, cruise_mps, factor))
        return list(dict.fromkeys(plans)) or [self._plan(paths[0], able, MIN_SPEED_MPS, 1.0)]

    def _find_plan(
        self, path: Path, able: Ability, cruise_mps: float | None, factor: float
    ) -> Plan:
        motion, ranges_mps = self._shape(path, able)
        most_mps = cruise_mps or math.inf
        wanted_mps = [
            factor * (high if most_mps > high else low if most_mps < low else most_mps)
            for low, high in ranges_mps
        ]
        return plan_near(motion, wanted_mps, ranges_mps, able.limits)

    def _find_shape(self, path: Path, able: Ability) -> tuple[Motion, list[list[float]]]:
        motion = Motion.along(self.network, [self._lane_ids[number] for number in path])
        return motion, self._ranges_mps(able)[list(path)].tolist()

    def _find_ranges_mps(self, able: Ability) -> Floats:
        return able.ranges_mps(self._directions, self._limits_mps)

    def _find_paths(self, search: _Search) -> tuple[Path, ...]:
        start, end, able, avoided, count, max_length_m = search
        low_mps, high_mps = self._ranges_mps(able).T
        costs = self._router.costs_m.copy()
        for number in (*avoided, *np.flatnonzero(low_mps > high_mps).tolist()):
            costs[number] = math.inf
        found: set[Path] = set()
        searches, unflyable = count * _SEARCHES_PER_ROUTE, 0
        while searches and len(found) < count and unflyable < _UNFLYABLE_ROUTES:
            path = self._router.cheapest(start, end, costs)
            fits = 0 < len(path) <= MAX_ROUTE_LANES and self._length_m(path) <= max_length_m
            if not fits and not found:
                break
            if fits and self._fault(path, able):
                unflyable += 1
            else:
                searches -= 1
                found.update([path] if fits else [])
            for number in path:
                costs[number] *= _PENALTY
        return tuple(sorted(found, key=lambda path: (self._length_m(path), path)))

    def _fault(self, path: Path, able: Ability) -> str:
        """Slowest is nearly always easiest, but a lane that must be flown fast needs a run-up."""
        fault = ""
        for cruise_mps in (MIN_SPEED_MPS, None) if able.limits else ():
            try:
                self._find_plan(path, able, cruise_mps, 1.0)
            except RefusedError as refusal:
                fault = fault or str(refusal)
            else:
                return ""
        return fault

    def _length_m(self, path: Path) -> float:
        return sum(map(self._lengths_m.__getitem__, path))

    def _why_none(self, search: _Search) -> str:
        """Lift the request's limits one at a time, and blame the one that was in the way."""
        able, max_length_m = search.able, search.max_length_m
        search = search._replace(max_routes=1, max_length_m=math.inf)
        if max_length_m < math.inf and (paths := self._find_paths(search)):
            length_m = self._length_m(paths[0])
            return f"the shortest is {length_m:,.1f} m, {BEYOND_RANGE} {max_length_m:,.1f} m"
        unlimited, wind = able._replace(limits=None), able.wind
        if able.limits and (paths := self._find_paths(search._replace(able=unlimited))):
            return self._fault(paths[0], able)
        if able.airspeeds and (paths := self._find_paths(search._replace(able=Ability()))):
            ranges_mps = self._ranges_mps(unlimited)
            blamed = next(n for n in paths[0] if ranges_mps[n, 0] > ranges_mps[n, 1])
            lane = self.network.lanes[self._lane_ids[blamed]]
            return (
                f"{'in this wind ' if wind else ''}the aircraft cannot hold the "
                f"{lane.min_speed_mps:g} to {lane.max_speed_mps:g} m/s of lane {lane.id!r}, "
                "and there is no way round"
            )
        return "no open lanes join them"
