"""A few routes between two sites of a city network, for the authority to choose from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_core.model.legs import Point
from airlane_node.airspace.airways import OFF_AIRWAY_COST, Airways
from airlane_node.airspace.chart import Chart
from airlane_node.airspace.city_routes import off_airway_m, require_few_connectors
from airlane_node.airspace.connectors import XY, End, Handling, Shaper
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.scheduling.alternatives import Ability
from airlane_node.scheduling.blocks import ClosedSpace
from airlane_node.scheduling.city_speeds import city_plan
from airlane_node.scheduling.energy import BEYOND_RANGE
from airlane_node.scheduling.plan import Plan

ROUTES = 3
# How far from a pad its airways are looked for at first, in metres; then, as far as is allowed.
_GATE_REACH_M = 900.0
_SEARCHES = 16
# A route that costs this much more than the best is not worth offering.
_SLACK_SHARE, _SLACK_M = 0.1, 500.0
# Speeds are rounded up to a multiple of this, so that aircraft can share what was worked out.
_SPEED_STEP_MPS = 2.0
# How far a flight with no airway may swing aside, as shares of its length.
_SWINGS = (0.1, -0.1, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5)
# Beyond a short trip, each metre with no airway costs this much more, to keep lanes the backbone.
_SHORT_TRIP_M, _LONG_DIRECT_COST = 1_000.0, 2.0
_CACHED_HANDLINGS, _CACHED_GATES, _CACHED_CONNECTORS = 16, 4_096, 8_192


class Terminal(NamedTuple):
    """Where a sortie may begin or end: any of a site's pads, or a stop."""

    name: str
    points: Sequence[Point]


def pads_of(network: Network, site_id: str, side: Literal["launch", "land"]) -> Terminal:
    if site_id not in network.open_sites:
        raise NotFoundError(f"there is no site {site_id!r:.60}")
    pads = (network.junctions[getattr(it, side)].point for it in network.sites[site_id].all_pads)
    return Terminal(f"site {network.site_name(site_id)!r}", list(pads))


class _Route(NamedTuple):
    cost_m: float
    # By number; none for a flight that is all connectors. That has its turning points and height.
    lanes: tuple[int, ...] = ()
    via: tuple[XY, ...] = ()
    lift_m: float = 0.0


class CityPlanner:
    """It knows the airways and the chart, and nothing of sites or bookings."""

    def __init__(self, network: Network, chart: Chart) -> None:
        self.chart, self.airways = chart, Airways(network, chart)
        self._has_terrain = network.has_terrain
        self.graph = lru_cache(_CACHED_HANDLINGS)(self.airways.graph)
        self.gates = lru_cache(_CACHED_GATES)(self.airways.gates)
        self.connect = lru_cache(_CACHED_CONNECTORS)(self._connect)
        self.unusable = lru_cache(_CACHED_HANDLINGS)(self._find_unusable)

    def _connect(
        self, handling: Handling, start: End, end: End, via: tuple[XY, ...] = (), lift_m: float = 0
    ) -> tuple[str, ...]:
        return Shaper(self.chart, handling, self._has_terrain).connect(start, end, via, lift_m)

    def _find_unusable(self, able: Ability) -> frozenset[int]:
        low_mps, high_mps = able.ranges_mps(self.airways.directions, self.airways.limits_mps).T
        return frozenset(np.flatnonzero(low_mps > high_mps).tolist())

    def candidates(
        self,
        network: Network,
        sites: tuple[str, str],
        able: Ability,
        cruise_mps: float | None,
        range_m: float | None = None,
        avoid: Sequence[ClosedSpace] = (),
    ) -> list[Plan]:
        """The best route from and to each pad, and then the next best routes.

        `network` has the two sites, and may be one USS's view with its own.
        """
        origin, goal = pads_of(network, sites[0], "launch"), pads_of(network, sites[1], "land")
        if sites[0] == sites[1]:
            name = network.site_name(sites[0])
            raise InvalidInputError(f"the flight starts and ends at the same site, {name!r}")
        goal = goal._replace(name=goal.name.removeprefix("site "))
        return self.between(network, (origin, goal), able, cruise_mps, range_m, avoid)

    def between(
        self,
        network: Network,
        ends: tuple[Terminal, Terminal],
        able: Ability,
        cruise_mps: float | None,
        range_m: float | None = None,
        avoid: Sequence[ClosedSpace] = (),
    ) -> list[Plan]:
        (origin, goal), handling = ends, handling_of(network, able, cruise_mps)
        search = _Search(self, network, able, cruise_mps, handling, range_m or math.inf, avoid)
        if plans := search.plans(origin.points, goal.points):
            return plans
        raise RefusedError(f"no route leads from {origin.name} to {goal.name}: {search.cause}")


def handling_of(network: Network, able: Ability, cruise_mps: float | None) -> Handling:
    """At the highest ground speed that the aircraft will have, whichever way it flies."""
    assert able.limits, "a city network has aircraft limits"
    speed_mps = cruise_mps or math.inf
    if aircraft := able.airspeeds:
        wind_mps = math.hypot(able.wind.east_mps, able.wind.north_mps) if able.wind else 0
        least_mps = aircraft.min_airspeed_mps + wind_mps if aircraft.min_airspeed_mps else 0
        speed_mps = min(max(speed_mps, least_mps), aircraft.max_airspeed_mps + wind_mps)
    speed_mps = min(max(speed_mps, network.usual_min_speed_mps), network.top_speed_mps)
    return Handling.at(math.ceil(speed_mps / _SPEED_STEP_MPS) * _SPEED_STEP_MPS, able.limits)


@dataclass
class _Search:
    """For one request. A part of a route that fails is barred, and it looks again."""

    planner: CityPlanner
    network: Network
    able: Ability
    cruise_mps: float | None
    handling: Handling
    range_m: float
    avoid: Sequence[ClosedSpace]
    cause: str = "no airway is within reach of both, and the chart allows no direct flight"
    _entries: dict[int, float] = field(default_factory=dict)
    _exits: dict[int, float] = field(default_factory=dict)
    _barred: set[int] = field(default_factory=set)
    _barred_transfers: set[tuple[int, int]] = field(default_factory=set)

    def plans(self, launches: Sequence[Point], landings: Sequence[Point]) -> list[Plan]:
        count = max(len(launches), len(landings))
        pads = [(launches[at % len(launches)], landings[at % len(landings)]) for at in range(count)]
        for first in range(count):  # one pad may be hemmed in
            if found := self._routes(pads[first:] + pads[:first]):
                plans = [plan for _, plan in found]
                others = (self._plan(found[0][0], *it) for it in pads[first + 1 :])
                plans[1:1] = filter(None, others)
                return list(dict.fromkeys(plans))
        return []

    def _routes(self, pads: list[tuple[Point, Point]]) -> list[tuple[_Route, Plan]]:
        """Each from another pair of pads, in turn."""
        planner, (launch, landing) = self.planner, pads[0]
        self._barred = {*planner.unusable(self.able)}
        numbers = planner.airways.number
        self._barred.update(
            numbers[it] for space in self.avoid for it in space.named if it in numbers
        )
        direct, found = self._direct(launch, landing), list[tuple[_Route, Plan]]()
        most_m = planner.chart.max_off_airway_m
        for reach_m in dict.fromkeys([min(_GATE_REACH_M, most_m / 2), most_m * 0.75]):
            self._entries = planner.gates(launch, self.handling, reach_m, True)
            self._exits = planner.gates(landing, self.handling, reach_m, False)
            self._add_routes(found, direct, pads)
            if found:
                break
        return found

    def _add_routes(
        self,
        found: list[tuple[_Route, Plan]],
        direct: list[_Route],
        pads: list[tuple[Point, Point]],
    ) -> None:
        """Each is the cheapest that shares no lane with those before.

        Nobody overtakes in a lane, so one slow flight can hold up all the routes that share one.
        """
        graph, most_m = self.planner.graph(self.handling), math.inf
        for _ in range(_SEARCHES):
            barred = self._barred, self._barred_transfers
            by_air = graph.cheapest(pads[0][0], self._entries, self._exits, barred, most_m)
            while direct and direct[0].cost_m <= (by_air[0] if by_air else most_m):
                most_m = self._try(direct.pop(0), found, pads, most_m)
            if by_air:
                most_m = self._try(_Route(*by_air), found, pads, most_m)
            if not by_air or len(found) == ROUTES:
                return

    def _try(
        self,
        route: _Route,
        found: list[tuple[_Route, Plan]],
        pads: list[tuple[Point, Point]],
        most_m: float,
    ) -> float:
        """Add its plan if it has one. Returns the most that a later route is then worth."""
        is_wanted = len(found) < ROUTES and route.cost_m <= most_m
        if is_wanted and (plan := self._plan(route, *pads[len(found) % len(pads)])):
            found.append((route, plan))
            self._barred.update(route.lanes)
            return min(most_m, route.cost_m * (1 + _SLACK_SHARE) + _SLACK_M)
        return most_m

    def _direct(self, launch: Point, landing: Point) -> list[_Route]:
        """Straight, at two heights, and swinging aside for what is in the way."""
        east_m, north_m = landing[0] - launch[0], landing[1] - launch[1]
        length_m, most_m = math.hypot(east_m, north_m), self.planner.chart.max_off_airway_m
        if length_m > most_m:
            return []
        step_m = self.network.rules.spacing_m + 1
        lift_cost_m = step_m / self.handling.climb_slope + step_m / self.handling.descent_slope
        cost_m = OFF_AIRWAY_COST * length_m + _LONG_DIRECT_COST * max(length_m - _SHORT_TRIP_M, 0)
        routes = [_Route(cost_m), _Route(cost_m + lift_cost_m / 8, lift_m=step_m)]
        for swing in _SWINGS:
            stretch = math.hypot(1, 2 * swing)
            via = (
                launch[0] + east_m / 2 - swing * north_m,
                launch[1] + north_m / 2 + swing * east_m,
            )
            if length_m * stretch <= most_m:
                routes.append(_Route(cost_m * stretch + lift_cost_m / 8, via=(via,)))
        return sorted(routes)

    def _plan(self, route: _Route, launch: Point, landing: Point) -> Plan | None:
        if not (ways := self._ways(route, End(launch, is_pad=True), End(landing, is_pad=True))):
            return None
        most_m = self.planner.chart.max_off_airway_m
        try:
            if off_airway_m(ways) > most_m or len(ways) > MAX_ROUTE_LANES:
                raise RefusedError(f"it would be off the airways for over {most_m:,.0f} m")
            require_few_connectors(ways)
            if self.range_m < math.inf:
                length_m = sum(map(self.network.length_m.__getitem__, ways))
                if length_m > self.range_m:
                    raise RefusedError(
                        f"its route is {length_m:,.1f} m, {BEYOND_RANGE} {self.range_m:,.1f} m"
                    )
            return city_plan(self.network, self.able, ways, self.cruise_mps)
        except RefusedError as refusal:
            if self.cause == _Search.cause:
                self.cause = str(refusal)
            if route.lanes:  # which part is to blame is not known
                self._entries = _without(self._entries, route.lanes[0])
                self._exits = _without(self._exits, route.lanes[-1])
            return None

    def _ways(self, route: _Route, launch: End, landing: End) -> list[str]:
        airways, lanes = self.planner.airways, route.lanes
        if not lanes:
            return list(self._connectors(launch, landing, route.via, route.lift_m))
        ways = list(self._connectors(launch, airways.start_of(lanes[0])))
        last = self._connectors(airways.end_of(lanes[-1]), landing)
        if not ways:
            self._entries = _without(self._entries, lanes[0])
        if not last:
            self._exits = _without(self._exits, lanes[-1])
        if not (ways and last):
            return []
        ids, ends = airways.lane_ids, self.network.lane_ends
        for before, after in pairwise(lanes):
            ways.append(ids[before])
            if ends[ids[before]][1] != ends[ids[after]][0]:
                transfer = self._connectors(airways.end_of(before), airways.start_of(after))
                if not transfer:
                    self._barred_transfers.add((before, after))
                    return []
                ways += transfer
        return [*ways, ids[lanes[-1]], *last]

    def _connectors(self, start: End, end: End, *more: tuple[XY, ...] | float) -> tuple[str, ...]:
        ways = self.planner.connect(self.handling, start, end, *more)
        return () if any(space.periods(ways) for space in self.avoid) else ways


def _without(gates: dict[int, float], lane: int) -> dict[int, float]:
    """A copy, as the gates are shared between requests."""
    return {other: cost_m for other, cost_m in gates.items() if other != lane}
