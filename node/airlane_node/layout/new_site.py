"""Design a new site for a network in use, by additions alone."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.readers.network_files import CHANGE_FORMAT
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.document import plain
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import BAND_M, Junction, Lane, Network, Site
from airlane_node.airspace.proof import require_proven
from airlane_node.layout.connect import MAX_SPUR_M
from airlane_node.layout.design import PITCH_PER_SEPARATION
from airlane_node.layout.express.new_site import with_new_site
from airlane_node.layout.new_site_network_1 import with_approaches
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.buildings import Buildings, read_buildings
from airlane_node.survey.clearance import require_clear_of_zones
from airlane_node.survey.ground import Ground
from airlane_node.survey.pads import place_site
from airlane_node.survey.record import Survey
from airlane_node.survey.sea import Sea, sunken_site_note
from airlane_node.survey.sites import Place, check_name
from airlane_node.survey.sizes import HeightField
from airlane_node.survey.terrain import read_terrain
from airlane_node.survey.zones import Zones, sort_zones

_SAME_GROUND_M = 2.0


@dataclass(frozen=True, slots=True)
class NewSite:
    site: Site
    junctions: list[Junction]
    lanes: list[Lane]

    def added_to(self, network: Network) -> Network:
        return network.with_site(self.site, self.junctions, self.lanes)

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
    tag = _tag(network, place)
    if network.aircraft is None:
        whole = with_approaches(
            network, place.name, centre, tag, Zones([*zones.shapes, *zones.low])
        )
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


def design_city_site(network: Network, survey: Survey, place: Place) -> NewSite:
    """Pads alone. No lane changes, so the proof still holds."""
    point_m = _named_point(network, place)
    site, pads = place_site(
        network, survey, f"s{_tag(network, place)}", place.name, point_m, place.pads
    )
    return NewSite(site, pads, [])


def _tag(network: Network, place: Place) -> str:
    """Ids come from the request, so that two proposals do not clash and no retired id returns."""
    return hashlib.sha256(repr((place, network.version)).encode()).hexdigest()[:6]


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


def _named_point(network: Network, place: Place) -> XY:
    check_name(place.name)
    if network.origin is None:
        raise InvalidInputError("the network has no origin, so it has no latitude or longitude")
    for site in network.open_sites.values():
        if place.name.casefold() in (site.name.casefold(), site.id.casefold()):
            raise InvalidInputError(f"the network already has a site called {place.name!r}")
    return network.origin.to_metres(place.latitude_deg, place.longitude_deg)


def _checked_centre(network: Network, place: Place) -> XY:
    centre = _named_point(network, place)
    distance_m = min(math.dist(centre, j.point[:2]) for j in network.junctions.values())
    if distance_m > MAX_SPUR_M:
        raise RefusedError(
            f"the site {place.name!r} is {distance_m / 1000:,.1f} km from the nearest junction, "
            f"and the limit is {MAX_SPUR_M / 1000:g} km; give the latitude first"
        )
    return centre
