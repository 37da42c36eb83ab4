"""Join a new site to an airlane.network/1, which has no aircraft limits.

Each pad gets an approach from a nearby junction: a slope, or a drop and then a level lane that
passes under the lanes around it. The shortest pair that the proof accepts is taken.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np
import rustworkx
import shapely

from airlane_core.model.errors import RefusedError
from airlane_node.airspace.areas import footprints, shadows_of
from airlane_node.airspace.network import Junction, Lane, Network, Point, Site
from airlane_node.airspace.proof import find_failures
from airlane_node.airspace.routing import open_lane_graph
from airlane_node.layout.connect import MAX_SPUR_M
from airlane_node.layout.design import PITCH_PER_SEPARATION
from airlane_node.layout.lanes import at_level
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.zones import Zones

_JUNCTIONS_TRIED = 16
_APPROACHES_PAIRED = 12
_PAD_BEARINGS = 8
_LEVELS_TRIED = 5
_LEVEL_STEP = 1.5  # separations
# A junction along a street serves one direction only, so a roundabout is worth this much more way.
_ONE_WAY_PENALTY_M = 150.0


class _Approach(NamedTuple):
    junctions: list[Junction]  # the new ones; the last is the pad
    lanes: list[Lane]


def with_approaches(
    network: Network, name: str, centre: XY, tag: str, zones: Zones
) -> Network | None:
    search = _ApproachSearch(network, centre, zones, tag)
    half_m = PITCH_PER_SEPARATION * network.rules.separation_m / 2
    for turn in range(_PAD_BEARINGS):
        bearing = math.tau * turn / _PAD_BEARINGS
        east_m, north_m = half_m * math.cos(bearing), half_m * math.sin(bearing)
        landings = search.approaches((centre[0] - east_m, centre[1] - north_m), landing=True)
        launches = search.approaches((centre[0] + east_m, centre[1] + north_m), landing=False)
        for landing, launch in product(landings, launches):
            lanes, junctions = landing.lanes + launch.lanes, landing.junctions + launch.junctions
            if landing.lanes[0].start != launch.lanes[0].end and search.is_safe(junctions, lanes):
                site = Site(f"s{tag}", launch.junctions[-1].id, landing.junctions[-1].id, name)
                return network.with_site(site, junctions, lanes)
    return None


def _through_junctions(network: Network) -> list[str]:
    """The largest set of junctions that all reach each other by open lanes."""
    graph, _ = open_lane_graph(network)
    largest = max(rustworkx.strongly_connected_components(graph), key=len)
    if len(largest) < 2:
        raise RefusedError("the network has no circuit of open lanes for a new site to join")
    return [graph[index] for index in sorted(largest)]


class _ApproachSearch:
    def __init__(self, network: Network, centre: XY, zones: Zones, tag: str) -> None:
        self._network, self._centre, self._zones, self._tag = network, centre, zones, tag
        self._lanes = list(network.lanes.values())
        self._tree = shapely.STRtree(shadows_of(network, network.lanes))
        self._nearest = sorted(_through_junctions(network), key=self._cost_m)
        self._vertical = next(
            (lane for pad in sorted(network.launch_junctions) for lane in network.lanes_at(pad)),
            None,
        )

    def approaches(self, pad: XY, *, landing: bool) -> list[_Approach]:
        """The shortest few that are safe on their own."""
        network = self._network
        # Joining only these keeps every junction a pure merge or a pure diverge.
        single = network.lanes_in if landing else network.lanes_out
        names = islice((n for n in self._nearest if len(single[n]) == 1), _JUNCTIONS_TRIED)
        options = [
            (self._cost_m(name) + _length_m(path) - math.dist(pad, path[0][:2]), name, path)
            for name in names
            for path in self._paths(network.junctions[name].point, pad)
        ]
        found = (self._approach(name, path, landing) for _, name, path in sorted(options))
        safe = (each for each in found if self.is_safe(each.junctions, each.lanes))
        return list(islice(safe, _APPROACHES_PAIRED))

    def is_safe(self, junctions: list[Junction], lanes: list[Lane]) -> bool:
        """The proof, on the new lanes and the old ones near them."""
        network, separation_m = self._network, self._network.rules.separation_m
        new = {junction.id: junction for junction in junctions}

        def junction(name: str) -> Junction:
            return new.get(name) or network.junctions[name]

        segments = [(junction(lane.start).point, junction(lane.end).point) for lane in lanes]
        if self._zones.near_lanes(segments, separation_m).any():
            return False
        near = self._tree.query(footprints(np.array(segments)), "dwithin", separation_m)[1]
        lanes = lanes + [self._lanes[index] for index in np.unique(near)]
        tips = {name for lane in lanes for name in (lane.start, lane.end)}
        return not find_failures(Network(map(junction, tips), lanes, (), network.rules))

    def _cost_m(self, name: str) -> float:
        distance_m = math.dist(self._centre, self._network.junctions[name].point[:2])
        return distance_m + (_ONE_WAY_PENALTY_M if len(self._network.lanes_at(name)) < 3 else 0)

    def _paths(self, joint: Point, pad: XY) -> Iterator[list[Point]]:
        """From the junction to the ground."""
        separation_m = self._network.rules.separation_m
        across_m = math.dist(joint[:2], pad)
        if not separation_m <= across_m <= 1.5 * MAX_SPUR_M:
            return
        for step in range(_LEVELS_TRIED):
            drop_m = step * _LEVEL_STEP * separation_m
            if (up_m := joint[2] - drop_m) < 2 * separation_m:
                return
            descent = [at_level(pad, up_m), at_level(pad, 0)]
            if drop_m <= across_m:
                yield [joint, *descent]
            if drop_m:
                yield [joint, (joint[0], joint[1], descent[0][2]), *descent]

    def _approach(self, joint: str, path: list[Point], landing: bool) -> _Approach:
        prefix = self._tag + ("a" if landing else "d")  # arrival, departure
        junctions = [Junction(f"j{prefix}{n}", *point) for n, point in enumerate(path[1:], 1)]
        level = max(self._network.lanes_at(joint), key=lambda lane: lane.min_speed_mps)
        lanes = []
        for n, (a, b) in enumerate(pairwise([self._network.junctions[joint], *junctions]), 1):
            like = (self._vertical or level) if a.point[:2] == b.point[:2] else level
            start, end = (a.id, b.id) if landing else (b.id, a.id)
            lanes.append(Lane(f"l{prefix}{n}", start, end, like.min_speed_mps, like.max_speed_mps))
        return _Approach(junctions, lanes)


def _length_m(path: Sequence[Point]) -> float:
    return sum(math.dist(a, b) for a, b in pairwise(path))
