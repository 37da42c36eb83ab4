"""Design a new site for a network in use, by additions alone.

A network with aircraft limits gets airways, from `express.new_site`. In any other, each pad gets
an approach of its own from a nearby junction: a slope, or a drop and then a level lane that passes
under the lanes around it. The shortest pair that the proof accepts is taken.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import rustworkx
import shapely

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.readers.network_files import CHANGE_FORMAT
from airlane_node.airspace.areas import Volume, footprints
from airlane_node.airspace.document import plain
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import BAND_M, Junction, Lane, Network, Point, Site
from airlane_node.airspace.proof import find_failures, require_proven
from airlane_node.layout.connect import MAX_SPUR_M
from airlane_node.layout.design import PITCH_PER_SEPARATION
from airlane_node.layout.express.new_site import with_new_site
from airlane_node.layout.lanes import at_level, open_lane_graph
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.buildings import Buildings, read_buildings
from airlane_node.survey.clearance import require_clear_of_zones
from airlane_node.survey.ground import Ground
from airlane_node.survey.record import Survey
from airlane_node.survey.sea import Sea, sunken_site_note
from airlane_node.survey.sites import Place, check_name
from airlane_node.survey.sizes import HeightField
from airlane_node.survey.terrain import read_terrain
from airlane_node.survey.zones import Zones, sort_zones

_SAME_GROUND_M = 2.0
_JUNCTIONS_TRIED = 16
_APPROACHES_PAIRED = 12
_PAD_BEARINGS = 8
_LEVELS_TRIED = 5
_LEVEL_STEP = 1.5  # separations
# A junction along a street serves one direction only, so a roundabout is worth this much more way.
_ONE_WAY_PENALTY_M = 150.0


@dataclass(frozen=True, slots=True)
class _Approach:
    junctions: list[Junction]  # the new ones; the last is the pad
    lanes: list[Lane]


@dataclass(frozen=True, slots=True)
class NewSite:
    site: Site
    junctions: list[Junction]
    lanes: list[Lane]

    def added_to(self, network: Network) -> Network:
        return network.with_parts(
            [*network.junctions.values(), *self.junctions],
            [*network.lanes.values(), *self.lanes],
            [*network.sites.values(), self.site],
        )

    def change_document(self) -> dict[str, Any]:
        return {
            "format": CHANGE_FORMAT,
            "junctions": list(map(plain, self.junctions)),
            "lanes": list(map(plain, self.lanes)),
            "sites": [plain(self.site)],
            "remove_lanes": [],
            "remove_sites": [],
        }


def design_site(
    network: Network,
    place: Place,
    no_fly: Sequence[Volume],
    ground: Ground | None = None,
    band_m: tuple[float, float] | None = None,
) -> NewSite:
    """The site's two pads straddle the place. With the network, it has passed the proof."""
    centre, rules = _checked_centre(network, place), network.rules
    band_m = band_m or _band_flown_m(network)
    # A network with no aircraft limits has approaches at fixed heights, which go round any zone.
    room_m = rules.spacing_m if network.aircraft else band_m[1] - band_m[0]
    zones, ground = sort_zones(
        no_fly, ground or Ground(), np.array([centre]), rules, band_m, room_m
    )
    if zones.bars_pads(np.array([centre]), rules.separation_m)[0]:
        raise RefusedError(f"the site {place.name!r} is in or beside a no-fly zone")
    require_proven(network)
    # Ids come from the request, so that two proposals do not clash and no retired id returns.
    tag = hashlib.sha256(repr((place, network.version)).encode()).hexdigest()[:6]
    if network.aircraft is None:
        whole = _with_approaches(network, place, centre, tag, Zones([*zones.shapes, *zones.low]))
    else:
        whole = with_new_site(network, place, centre, tag, band_m, ground, zones)
    if whole is None:
        raise RefusedError(
            f"no safe lanes can join {place.name!r} to the network: other pads, lanes or no-fly "
            "zones are in the way; try a place at least "
            f"{2 * PITCH_PER_SEPARATION * network.rules.spacing_m:.0f} m from them"
        )
    require_proven(whole)
    junctions = [it for it in whole.junctions.values() if it.id not in network.junctions]
    lanes = [it for it in whole.lanes.values() if it.id not in network.lanes]
    require_clear_of_zones(whole, no_fly, [lane.id for lane in lanes])
    return NewSite(whole.sites[f"s{tag}"], junctions, lanes)


def ground_around(
    place: Place,
    network: Network,
    survey: Survey,
    terrain: Sequence[Path],
    buildings: Sequence[Path],
    chosen: HeightField,
) -> tuple[Ground, list[str]]:
    """The ground near a new site, which must match the network's; and what was assumed."""
    centre = np.array([_checked_centre(network, place)])
    assert network.origin
    if network.aircraft is None and (terrain or buildings):
        raise InvalidInputError(
            "this network has no aircraft limits, and takes no terrain or buildings; build it anew"
        )
    if survey.buildings is None and not buildings:
        raise InvalidInputError(
            "this network's buildings were too many to keep in its file; give them with --buildings"
        )
    if network.has_terrain and not terrain:
        raise InvalidInputError("this network follows the ground; give its files with --terrain")
    heights, notes = None, []
    if terrain:
        (west, south), (east, north) = centre[0] + [[-2 * MAX_SPUR_M], [2 * MAX_SPUR_M]]
        heights = read_terrain(terrain, network.origin, (west, south, east, north))
        heights.require_under(centre, "the site")
        grounds_m = np.array([it.ground_m for it in network.junctions.values()])
        pads_m = [network.junctions[it].ground_m for it in network.launch_junctions]
        (land_m,) = heights.of_land_m(centre)
        heights.flood(Sea.beside(grounds_m, np.array([land_m, *pads_m])))
        if heights.sea.is_in_doubt(land_m):
            notes.append(sunken_site_note(place.name, land_m))
        _check_same_ground(network, centre[0], Ground(heights))
    more = read_buildings(None, buildings, network.origin, chosen)
    ground = Ground(heights, Buildings.joined([survey.buildings or Buildings(), more]))
    return ground, notes + more.notes


def _check_same_ground(network: Network, centre: Floats, ground: Ground) -> None:
    junctions = list(network.junctions.values())
    points = np.array([junction.point[:2] for junction in junctions])
    near = np.flatnonzero(np.linalg.norm(points - centre, axis=1) <= MAX_SPUR_M)
    off_m = abs(ground.heights_m(points[near]) - [junctions[it].ground_m for it in near])
    if (typical_m := np.median(np.nan_to_num(off_m))) > _SAME_GROUND_M:
        raise InvalidInputError(
            f"this terrain is typically {typical_m:.0f} m from the network's own ground; "
            "give the files that the network was built with, if any"
        )


def _band_flown_m(network: Network) -> tuple[float, float]:
    """For a network that came with no survey: the usual band, unless its own lanes are higher."""
    level = (network.lanes[it] for it in network.lanes if abs(network.direction(it)[2]) < 0.5)
    heights_m = [network.junctions[lane.start].up_m for lane in level] or BAND_M
    return max(min(heights_m), BAND_M[0]), max(*heights_m, BAND_M[1])


def _with_approaches(
    network: Network, place: Place, centre: XY, tag: str, zones: Zones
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
                site = Site(
                    f"s{tag}", launch.junctions[-1].id, landing.junctions[-1].id, place.name
                )
                return NewSite(site, junctions, lanes).added_to(network)
    return None


def _checked_centre(network: Network, place: Place) -> XY:
    check_name(place.name)
    if network.origin is None:
        raise InvalidInputError("the network has no origin, so it has no latitude or longitude")
    for site in network.open_sites.values():
        if place.name.casefold() in (site.name.casefold(), site.id.casefold()):
            raise InvalidInputError(f"the network already has a site called {place.name!r}")
    centre = network.origin.to_metres(place.latitude_deg, place.longitude_deg)
    distance_m = min(math.dist(centre, j.point[:2]) for j in network.junctions.values())
    if distance_m > MAX_SPUR_M:
        raise RefusedError(
            f"the site {place.name!r} is {distance_m / 1000:,.1f} km from the nearest junction, "
            f"and the limit is {MAX_SPUR_M / 1000:g} km; give the latitude first"
        )
    return centre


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
        self._tree = shapely.STRtree(footprints(np.array(list(map(network.ends, network.lanes)))))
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
