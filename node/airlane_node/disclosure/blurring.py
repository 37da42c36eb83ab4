"""Records that cover a flight's legs without giving its exact time or its destination.

Sites are split into fixed groups of neighbours. A flight is published with a decoy to every other
site of its destination's group, all launched together at its speed, so the records are the same
whichever site it is bound for. Nothing is drawn at random: decoys drawn afresh would fall away as
soon as a trip was moved or repeated, and only the true route would stay.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import groupby

from airlane_core.model.errors import AirlaneError, RefusedError
from airlane_core.model.legs import Leg
from airlane_node.airspace.airways import runs_of
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import Route, distances_from, open_lane_graph
from airlane_node.scheduling.alternatives import Planner
from airlane_node.scheduling.plan import delayed, plan_at_cruise, plan_at_speeds

_CACHED_GROUPS = 1_024
_TIE_M = 1e-6


def cover(network: Network, legs: Sequence[Leg], *, grid_us: int, decoys: float) -> list[Leg]:
    """Each leg is one of these records, flown less than `grid_us` later.

    The whole flight is moved back to the grid. Rounding each leg instead would give the launch
    time away, as every leg would narrow it down.
    """
    if network.chart:
        return _cover_sections(network, legs, grid_us, round(decoys) + 1)
    moved = delayed(legs, -(legs[0].entry_us % grid_us))
    records = set(moved)
    # A flight diverted in the air may have begun on lanes that are now gone.
    if round(decoys) and all(leg.lane in network.lanes for leg in legs):
        records.update(_decoys(_destinations(network, round(decoys) + 1), moved))
    return sorted(records)


def _cover_sections(network: Network, legs: Sequence[Leg], grid_us: int, size: int) -> list[Leg]:
    """On a city network: as if it flew the whole of each fixed section of airway that it uses.

    Each section has its own place on the grid, so the records do not show where the flight joins
    or leaves it. They need not cover the true legs, as no node works out windows from them.
    """
    sections, records = _sections(network.published, size), list[Leg]()
    in_lanes = (leg for leg in legs if leg.lane in sections)
    for lanes, flown in groupby(in_lanes, key=lambda leg: sections[leg.lane]):
        fastest = max(flown, key=lambda leg: leg.speed_mps)
        ranges_mps = map(network.speed_range_mps, lanes)
        speeds_mps = [min(max(fastest.speed_mps, low), high) for low, high in ranges_mps]
        plan = plan_at_speeds(network, lanes, speeds_mps)
        entry_us = fastest.entry_us - plan.offsets_us[lanes.index(fastest.lane)]
        records += plan.legs(entry_us - entry_us % grid_us)
    return sorted(records)


@lru_cache(maxsize=2)
def _sections(network: Network, size: int) -> dict[str, tuple[str, ...]]:
    """For each lane, its section: `size` lanes or more, unless the whole airway has fewer."""
    found: dict[str, tuple[str, ...]] = {}
    for run in runs_of(network):
        count = max(len(run) // size, 1)
        for at in range(count):
            section = tuple(run[at * len(run) // count : (at + 1) * len(run) // count])
            found |= dict.fromkeys(section, section)
    return found


def site_groups(network: Network, size: int) -> list[list[str]]:
    """Compact groups of `size` to 2 × `size` − 1 sites; a single group if there are fewer."""
    places = {name: network.junctions[site.land].point for name, site in network.sites.items()}

    def split(names: list[str]) -> list[list[str]]:
        if (count := len(names) // size) < 2:
            return [names]
        east, north, _ = zip(*map(places.__getitem__, names), strict=True)
        axis = 0 if max(east) - min(east) >= max(north) - min(north) else 1
        names = sorted(names, key=lambda name: (places[name][axis], name))
        cut = len(names) * (count // 2) // count
        return split(names[:cut]) + split(names[cut:])

    return split(sorted(places))


class _Destinations:
    def __init__(self, network: Network, size: int) -> None:
        self.network = network
        self._group_of = {name: tuple(it) for it in site_groups(network, size) for name in it}
        self._graph, self._node = open_lane_graph(network)
        self._routes = lru_cache(_CACHED_GROUPS)(self._find_routes)

    def routes(self, from_site: str, to_site: str) -> list[Route]:
        """To each site of the destination's group that a flight could reach."""
        return self._routes(from_site, self._group_of[to_site])

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self.network)

    def _find_routes(self, from_site: str, group: tuple[str, ...]) -> list[Route]:
        """One search serves the whole group, where the planner would need one for each site."""
        sites, routes = self.network.sites, []
        distances_m = distances_from(self._graph, self._node[sites[from_site].launch])
        for site in group:
            if (
                site != from_site
                and not sites[site].retiring
                and distances_m.get(self._node[sites[site].land])
            ):
                # Decoys must break ties between routes as the nodes do for true flights.
                with suppress(AirlaneError):  # too long to be flown
                    routes.append(
                        self._only_shortest(sites[site].land, distances_m)
                        or self._planner.candidates(from_site, site)[0].lanes
                    )
        return routes

    def _only_shortest(self, junction: str, distances_m: dict[int, float]) -> Route:
        """Walk back to the start. Empty if two routes are equally short."""
        network, node, route = self.network, self._node, []
        while left_m := distances_m[node[junction]]:
            ways = [
                lane
                for lane in network.lanes_in[junction]
                if not lane.retiring
                and distances_m.get(node[lane.start], math.inf) + network.length_m[lane.id]
                <= left_m + _TIE_M
            ]
            if len(ways) != 1:
                return ()
            route.append(ways[0].id)
            junction = ways[0].start
        return tuple(reversed(route))


_destinations = lru_cache(maxsize=2)(_Destinations)


def _decoys(destinations: _Destinations, legs: Sequence[Leg]) -> Iterator[Leg]:
    network = destinations.network
    origins = network.launch_junctions.get(network.lanes[legs[0].lane].start)
    targets = network.land_junctions.get(network.lanes[legs[-1].lane].end)
    if not origins or not targets:
        return
    flown_mps = {leg.lane: leg.speed_mps for leg in legs}
    cruise_mps = _cruise_mps(network, legs)
    for route in destinations.routes(origins[0], targets[0]):
        if network.aircraft:
            # Planned afresh, as its speeds before a fork would show which way a flight turns.
            with suppress(RefusedError):
                yield from plan_at_cruise(network, route, cruise_mps).legs(legs[0].entry_us)
            continue
        speeds_mps = [
            min(max(flown_mps.get(lane.id, cruise_mps), lane.min_speed_mps), lane.max_speed_mps)
            for lane in map(network.lanes.__getitem__, route)
        ]
        yield from plan_at_speeds(network, route, speeds_mps).legs(legs[0].entry_us)


def _cruise_mps(network: Network, legs: Sequence[Leg]) -> float:
    """The highest speed that no lane's lower limit forced on the flight."""
    chosen = [it.speed_mps for it in legs if it.speed_mps > network.lanes[it.lane].min_speed_mps]
    return max(chosen, default=min(leg.speed_mps for leg in legs))
