"""How much a run does, and its seeded requests. Each batch gets the period after the last."""

import random
from collections import Counter
from statistics import fmean
from typing import NamedTuple

from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest
from airlane_core.model.legs import US_PER_S, Window
from airlane_lab.demand import cruise_speeds_mps, draw_trips, reserve_request
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import Route, Router
from airlane_node.scheduling.plan import Plan, plan_at_cruise
from airlane_node.scheduling.schedule import Schedule

IN_FLIGHT = 32
NODES = 2
FLOODS = "bookings", "largest_requests", "month_windows", "whole_log", "proposals"
SEED = 1
# Spread-out demand asks for this share of the launches that the busiest lane could take.
_SPREAD_LOAD = 0.25
_CORRIDOR_LOAD = 0.9
# Wide enough that every request has a slot, so that any refusal is a false one.
_WINDOW_HEADWAYS = 2_000


class Sizes(NamedTuple):
    routes: int
    rounds: int
    # These three are for each round.
    bookings: int
    empty_calls: int
    queries: int
    stored_flights: int
    paper_flights: int
    # For each round at each size of a city's store.
    growth_bookings: int
    # The town that stands in for a city's scenario.
    town_m: float
    town_sites: int
    town_flights: int


FULL = Sizes(400, 7, 1_024, 4_096, 100, 100_000, 10_000, 192, 16_000, 574, 8_274)
QUICK = Sizes(20, 1, 64, 128, 10, 600, 300, 8, 2_000, 6, 32)
# Enough flights that some follow others.
QUICK_SKY = QUICK._replace(town_m=4_000, town_sites=12, town_flights=900)


class Way(NamedTuple):
    from_site: str
    to_site: str
    route: Route


class Wanted(NamedTuple):
    id: str
    way: Way
    speed_mps: float
    plan: Plan
    desired_us: int
    window: Window

    def message(self) -> AuthorityServiceReserveRequest:
        return reserve_request(self.id, self.plan, self.window, self.desired_us)


class Workload:
    def __init__(self, network: Network, routes: int, start_us: int) -> None:
        self.network, self._rng = network, random.Random(SEED)
        router = Router(network)
        trips = draw_trips(network, routes, SEED, len(network.sites))
        pairs = dict.fromkeys((trip.from_site, trip.to_site) for trip in trips)
        self.ways = [Way(*pair, router.shortest(*pair)) for pair in pairs]
        self.mean_lanes = fmean(len(way.route) for way in self.ways)
        self.corridor = min(self.ways, key=lambda way: abs(len(way.route) - self.mean_lanes))
        self._speeds_mps = cruise_speeds_mps(network)
        schedule = Schedule(network)
        usual_us = schedule.headway_us(self._speeds_mps[0])
        # Where lanes have their own headways, the widest sets how many flights a route can take.
        self._headway_us = (
            schedule.widest_headway_us if network.aircraft else usual_us
        ) or US_PER_S
        busiest = max(Counter(lane for way in self.ways for lane in way.route).values())
        self._spacing_us = self._headway_us * busiest / len(self.ways) / _SPREAD_LOAD
        self._reach_us = _WINDOW_HEADWAYS * self._headway_us
        # Where the next batch's period begins.
        self.cursor_us = start_us + self._reach_us

    def spread(self, count: int) -> list[Wanted]:
        """Random routes, times and speeds, so that no two requests have the same plan."""
        start_us = self.cursor_us
        self.cursor_us += round(count * self._spacing_us)
        return self.between(start_us, self.cursor_us, count)

    def each_route_once(self) -> list[Wanted]:
        slots = zip(self.ways, self.spread(len(self.ways)), strict=True)
        return [self._wanted(way, it.speed_mps, it.desired_us) for way, it in slots]

    def between(self, start_us: int, end_us: int, count: int) -> list[Wanted]:
        rng, slowest_mps, fastest_mps = self._rng, self._speeds_mps[0], self._speeds_mps[-1]
        return [
            self._wanted(
                rng.choice(self.ways),
                rng.uniform(slowest_mps, fastest_mps),
                rng.randint(start_us, end_us),
            )
            for _ in range(count)
        ]

    def contended(self, count: int, rivals: int) -> list[Wanted]:
        """One route of the mean length, nearly full; `rivals` in a row want the same instant."""
        wave_us = round(rivals * self._headway_us / _CORRIDOR_LOAD)
        start_us, speed_mps = self.cursor_us + wave_us // 2, self._speeds_mps[2]
        self.cursor_us += -(-count // rivals) * wave_us
        return [
            self._wanted(self.corridor, speed_mps, start_us + number // rivals * wave_us)
            for number in range(count)
        ]

    def _wanted(self, way: Way, speed_mps: float, desired_us: int) -> Wanted:
        plan = plan_at_cruise(self.network, way.route, speed_mps)
        window = Window(desired_us - self._reach_us, desired_us + self._reach_us)
        return Wanted(self._rng.randbytes(10).hex(), way, speed_mps, plan, desired_us, window)
