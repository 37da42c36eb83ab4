"""Join a new site to a network that has aircraft limits, by additions alone.

Lanes in use keep their speeds and headways. So a spur must leave or join them gently enough for
their lowest speeds, and brings a headway of its own to the junction, by being guarded.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np
import rustworkx

from airlane_node.airspace.network import Lane, Network, Point, Segment, Site
from airlane_node.airspace.proof import find_failures
from airlane_node.airspace.routing import open_lane_graph
from airlane_node.layout.design import CRUISE_MIN_MPS
from airlane_node.layout.express.airway import Airway, AirwayDesigner, End
from airlane_node.layout.express.pads import Pads, pads_at
from airlane_node.layout.flyable import fitted, junctions_at, least_able, with_touchdowns
from airlane_node.layout.placement import check_pads
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.ground import LEAST_PAD_ROOM_M, Ground
from airlane_node.survey.sites import Place
from airlane_node.survey.zones import Zones

_PITCHES_APART = (1, 2, 3, 4)
_PAD_BEARINGS_TRIED = 2
_JUNCTIONS_TRIED = 2_000
_NEARBY_SPACINGS = 8
_SPURS_PROVEN = 40
_MOST_SPURS_PER_PAD = 4
# A lane that is steeper than this is a column, from whose end an airway may set out any way.
_COLUMN_RISE = 0.99

_OnSpur = tuple[int, int]  # the numbers of a spur and of one of its points


def with_new_site(
    network: Network,
    place: Place,
    centre: XY,
    tag: str,
    band_m: tuple[float, float],
    ground: Ground,
    zones: Zones,
) -> Network | None:
    """The network, proven, with the site joined both ways to all that it can be."""

    def new_designer() -> AirwayDesigner:
        assert network.aircraft
        found = AirwayDesigner(network.rules.spacing_m, network.aircraft, band_m, ground, zones)
        found.occupied.add(np.array([network.ends(name) for name in network.lanes]))
        return found

    # Its pads could straddle another site's, but nobody could then tell the two apart.
    pads_m = (
        math.dist(centre, network.junctions[it].point[:2])
        for it in network.land_junctions | network.launch_junctions
    )
    if min(pads_m, default=math.inf) < network.rules.spacing_m:
        return None
    # Under lanes, the columns may have to be low, or to stand further apart on either side.
    designer, rooms_m = new_designer(), []
    for pitches, is_low in product(_PITCHES_APART, (False, True)):
        pairs = pads_at(centre, designer, pitches=pitches, is_low=is_low)
        rooms_m += [pads.room_m for pads in pairs]
        roomy = [pads for pads in pairs if pads.room_m >= LEAST_PAD_ROOM_M]
        for pads in roomy[:: max(len(roomy) // _PAD_BEARINGS_TRIED, 1)]:
            builder = _SpurBuilder(network, new_designer(), pads, tag, place.name)
            if builder.join(outward=False) and builder.join(outward=True):
                return builder.added_to(network)
    check_pads(place, max(rooms_m, default=ground.room_m(np.array([centre]))[0]))
    return None


class _SpurBuilder:
    def __init__(
        self, network: Network, designer: AirwayDesigner, pads: Pads, tag: str, name: str
    ) -> None:
        """The designer's occupied space must hold the network's lanes, in order."""
        self._network, self._designer, self._pads = network, designer, pads
        self._tag, self._name = tag, name
        self._tops = dict(zip((True, False), pads.occupy(designer), strict=True))
        self._number = {name: number for number, name in enumerate(network.lanes)}
        self._airways: list[Airway] = []
        self._forks: list[_OnSpur] = []
        # Where another spur of the same pad may branch off.
        self._branches: dict[_OnSpur, End] = {}
        self._joints: dict[Point, str] = {}

    def join(self, *, outward: bool) -> bool:
        """Lay spurs from the launch pad until every site is reached, or the like for landing."""
        served, self._branches = self._sites_served(outward), {}
        left = set[str]().union(*served.values())
        for _ in range(_MOST_SPURS_PER_PAD):
            joints = {name: end for name in served if (end := self._joint(name, outward))}
            most = max((len(served[name] & left) for name in joints), default=0)
            # A pad's own top serves one site, and may be the only junction that does.
            for least in dict.fromkeys((most, 1)) if most else ():
                useful = {k: v for k, v in joints.items() if len(served[k] & left) >= least}
                if name := self._lay_spur(useful, outward):
                    left -= served[name]
                    break
            else:
                return False
            if not left:
                return True
        return False

    def _sites_served(self, outward: bool) -> dict[str, frozenset[str]]:
        """By junction, the sites that open lanes lead to from it, or else from them to it."""
        network = self._network
        graph, node = open_lane_graph(network)
        reach = rustworkx.ancestors if outward else rustworkx.descendants
        nearest = sorted(
            node, key=lambda it: math.dist(network.junctions[it].point, self._pads.launch)
        )
        served: dict[int, set[str]] = {node[name]: set() for name in nearest[:_JUNCTIONS_TRIED]}
        for site in network.open_sites.values():
            for found in served.keys() & reach(graph, node[site.land if outward else site.launch]):
                served[found].add(site.id)
        return {graph[index]: frozenset(sites) for index, sites in served.items() if sites}

    def _joint(self, name: str, outward: bool) -> End | None:
        """The junction as a spur's end, if the spur would leave it a pure merge or a pure fork."""
        network = self._network
        shared = (network.lanes_out if outward else network.lanes_in).get(name, ())
        point = network.junctions[name].point
        if len(shared) != 1 or point in self._joints:
            return None
        east, north, up = network.direction(shared[0].id)
        heading = None if abs(up) > _COLUMN_RISE else complex(east, north) / math.hypot(east, north)
        throat = [*self._lanes_near(name, ahead=True), *self._lanes_near(name, ahead=False)]
        taken = [
            complex(*network.direction(lane.id)[:2]) * (1 if lane.start == name else -1)
            for lane in network.lanes_at(name)
            if abs(network.direction(lane.id)[2]) <= _COLUMN_RISE
        ]
        return End(point, heading, throat, taken)

    def _lanes_near(self, name: str, *, ahead: bool) -> Iterator[int]:
        network, waiting = self._network, [(name, self._designer.wide.clearing_m)]
        while waiting:
            name, left_m = waiting.pop()
            for lane in (network.lanes_out if ahead else network.lanes_in).get(name, ()):
                yield self._number[lane.id]
                if (beyond_m := left_m - network.length_m[lane.id]) > 0:
                    waiting.append((lane.end if ahead else lane.start, beyond_m))

    def _lay_spur(self, joints: dict[str, End], outward: bool) -> str | None:
        """From the pad's top or, as that soon runs out of headings, from one of its spurs."""
        names, roots = list(joints), [None, *self._branches]
        ends = ([self._tops[outward], *self._branches.values()], [*joints.values()])
        bridges = self._designer.bridges(*ends[:: 1 if outward else -1])
        for fork, merge, airway in islice(bridges, _SPURS_PROVEN):
            root, name = (roots[fork], names[merge]) if outward else (roots[merge], names[fork])
            before = self._airways, self._forks, self._joints
            self._airways = [*self._airways, airway]
            self._forks = [*self._forks, root] if root else self._forks
            self._joints = {**self._joints, joints[name].point: name}
            # Most fail, and the lanes nearby show that far sooner than all of them.
            if self._is_sound(self._nearby()) and self._is_sound(self._network):
                self._keep(airway, root, joints[name], outward)
                return name
            self._airways, self._forks, self._joints = before
        return None

    def _keep(self, airway: Airway, root: _OnSpur | None, joint: End, outward: bool) -> None:
        step, sections = 1 if outward else -1, self._designer.occupied.add(airway.sections)
        near = self._branches[root] if root else self._tops[outward]
        if root:
            for beside in (-1, 0, 1):
                self._branches.pop((root[0], root[1] + beside), None)
        else:
            points, throat = airway.points[::step], sections[::step][: near.throat_sections]
            self._tops[outward] = near.with_branch(throat, complex(*(points[1] - points[0])[:2]))
        for at, (end, is_open) in enumerate(airway.inner_ends(sections, *(near, joint)[::step]), 1):
            if is_open:
                self._branches[len(self._airways) - 1, at] = end

    @property
    def _spurs(self) -> list[Segment]:
        return [
            lane
            for number, airway in enumerate(self._airways)
            for lane in airway.lanes([at for on, at in self._forks if on == number])
        ]

    def _nearby(self) -> Network:
        network, occupied = self._network, self._designer.occupied
        _, numbers = occupied.near(np.array(self._spurs), _NEARBY_SPACINGS * occupied.spacing_m)
        near = set(numbers.tolist())
        lanes = [network.lanes[name] for name, number in self._number.items() if number in near]
        ends = dict.fromkeys(end for lane in lanes for end in (lane.start, lane.end))
        return network.with_parts((network.junctions[it] for it in ends), lanes, ())

    def added_to(self, network: Network) -> Network:
        pads, ground = self._pads, self._designer.ground
        segments = list(with_touchdowns([*pads.lanes, *self._spurs], [pads.landing]))
        points = dict.fromkeys(end for ends in segments for end in ends if end not in self._joints)
        new_ids = {point: f"j{self._tag}n{n}" for n, point in enumerate(points, 1)}
        ids = new_ids | self._joints
        top_mps = max(lane.max_speed_mps for lane in network.lanes.values())
        least_mps = min(CRUISE_MIN_MPS, top_mps)
        lanes = [
            Lane(
                f"l{self._tag}n{n}",
                ids[start],
                ids[end],
                least_mps,
                top_mps,
                guarded=start in self._joints or end in self._joints,
            )
            for n, (start, end) in enumerate(segments, 1)
        ]
        site = Site(f"s{self._tag}", ids[pads.launch], ids[pads.landing], self._name)
        whole = network.with_site(site, junctions_at(new_ids, ground), lanes)
        return fitted(whole, {lane.id for lane in lanes}, ground)

    def _is_sound(self, network: Network) -> bool:
        assert network.aircraft
        is_whole = network is self._network
        step_mps, network = least_able(network.aircraft).step_mps, self.added_to(network)

        def slowest(lane: Lane) -> Sequence[float]:
            return [lane.min_speed_mps * part for part in network.direction(lane.id)]

        return all(
            math.dist(slowest(a), slowest(b)) <= step_mps
            for name in self._joints.values()
            for a, b in product(network.lanes_in[name], network.lanes_out[name])
            if a.id not in self._number or b.id not in self._number
        ) and not any(
            # Cut from the lanes that lead to them, old lanes may only seem to fail.
            is_whole or not self._number.keys() >= set(failure.lanes)
            for failure in find_failures(network)
        )
