"""A city's sites: those that the planner lists, or else some spread over it."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.readers.file_checks import listing
from airlane_node.airspace.chart import EmergencySpot, unpack
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Junction, Network, Site
from airlane_node.survey.pad_room import pad_room
from airlane_node.survey.pads import place_site
from airlane_node.survey.record import Survey
from airlane_node.survey.sites import Place, Say

_LEAST_APART_M = 150.0


class Sited(NamedTuple):
    network: Network
    unserved: dict[str, str]


def with_listed_sites(network: Network, survey: Survey, places: Sequence[Place], say: Say) -> Sited:
    """A site's id is its place in the list, whether or not those before it are served."""
    assert network.origin
    origin, unserved, short = network.origin, {}, []
    # Those with most pads choose first.
    for number, place in sorted(enumerate(places, 1), key=lambda it: -it[1].pads):
        point_m = origin.to_metres(place.latitude_deg, place.longitude_deg)
        try:
            site, pads = place_site(
                network, survey, f"s{number}", place.name, point_m, place.pads, place.ground_m
            )
        except RefusedError as error:
            unserved[place.name] = str(error)
            say(str(error))
            continue
        network = network.with_owned_sites([site], pads)
        if len(pads) < 2 * place.pads:
            short.append(f"{place.name} ({len(pads)} of {2 * place.pads})")
    if short:
        say(
            f"{len(short):,} of the sites lack room for all their pads, so launches and landings "
            f"share some: {listing(short)}"
        )
    return Sited(_in_order(network), unserved)


def with_spread_sites(
    network: Network, survey: Survey, candidates: Floats, count: int, *, is_exact: bool
) -> Network:
    """On the ground at some of the candidates, each as far as can be from those before it."""
    room, points = pad_room(network, survey), candidates @ [1, 1j]
    apart_m = abs(points - points.mean()) + _LEAST_APART_M
    if survey.area is not None:
        apart_m *= shapely.contains_xy(survey.area, candidates)
    is_left = np.ones(len(points), bool)
    while len(network.sites) < count and (apart_m * is_left).max(initial=0) >= _LEAST_APART_M:
        best = int((apart_m * is_left).argmax())
        from_best_m = abs(points - points[best])
        is_left &= from_best_m > _LEAST_APART_M / 5
        point_m, number = (points[best].real, points[best].imag), len(network.sites) + 1
        if room.roofs_at(point_m):
            continue
        try:
            site, pads = place_site(network, survey, f"s{number}", "", point_m, 1)
        except RefusedError:
            continue
        apart_m = np.minimum(apart_m, from_best_m) if network.sites else from_best_m * (apart_m > 0)
        network = network.with_owned_sites([site], pads)
    if is_exact and len(network.sites) < count:
        raise InvalidInputError(f"there is room for {len(network.sites)} sites, not {count}")
    return _in_order(network)


def with_emergency_spots(
    network: Network, survey: Survey, places: Sequence[Place], say: Say
) -> Network:
    """Each is exactly where it was given, on the ground or on the roof there."""
    assert network.origin and network.chart
    room, spots = pad_room(network, survey), []
    for place in places:
        point_m = np.round(network.origin.to_metres(place.latitude_deg, place.longitude_deg), 2)
        found = room.spots(point_m[None])
        if fault := next((why for why, is_barred in found.faults.items() if is_barred[0]), ""):
            say(f"the emergency spot {place.name!r} is left out, as it is {fault}")
        else:
            east_m, north_m = point_m.tolist()
            height_m = round(float(found.ground_m[0] + found.up_m[0]), 2)
            spots.append(EmergencySpot(place.name, east_m, north_m, height_m))
    if not spots:
        raise InvalidInputError(
            "no emergency spot can be used; are latitude and longitude swapped?"
        )
    say(f"emergency spots on the chart: {len(spots):,} of {len(places):,}")
    chart = unpack(network.chart.packed._replace(spots=tuple(spots)))
    parts = network.junctions.values(), network.lanes.values(), network.sites.values()
    return Network(*parts, network.rules, network.origin, network.version, network.aircraft, chart)


def _in_order(network: Network) -> Network:
    """And as a network of its own, where every site is public."""
    sites: list[Site] = sorted(network.sites.values(), key=lambda it: int(it.id[1:]))
    pads = dict.fromkeys(name for it in sites for name in chain(*it.all_pads))
    junctions: list[Junction] = list(network.published.junctions.values())
    junctions += [network.junctions[it] for it in pads]
    return network.with_parts(junctions, network.lanes.values(), sites)
