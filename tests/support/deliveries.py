"""Deliveries in a made-up town that has one block of flats and one no-fly zone."""

from functools import cache

import numpy as np
import shapely

from airlane_client import Stop
from airlane_node.airspace.areas import Volume
from airlane_node.layout.city import build, town
from airlane_node.layout.grid import GRID_ORIGIN
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.ground import Ground
from airlane_node.survey.record import Survey, survey_document
from airlane_node.survey.stops import StopRoom
from support.federation import Federation

FLATS, ZONE = (700, -700), (-1_200, 1_200)


def _town():
    options = build.BuildOptions()
    flats = Buildings(np.array([shapely.Point(FLATS).buffer(25, 1)]), np.array([24.0]))
    survey = Survey(
        band_m=options.design.band_m,
        area=town.town_area(4_000),
        buildings=flats,
        zones=[Volume(shapely.Point(ZONE).buffer(70, 1))],
    )
    city = build._with_airways(GRID_ORIGIN, survey, Ground(None, flats), options, [])
    return build._with_sites(city, town.town_sites(4_000, 12))


_CITY = _town()
NETWORK, SURVEY = _CITY.network, _CITY.survey
DEPOT = next(it.id for it in NETWORK.sites.values() if len(it.pads) == 3)


def delivery_federation(folder, **options):
    return Federation(folder, NETWORK, survey=survey_document(SURVEY), **options)


def degrees(east_m, north_m):
    return NETWORK.origin.to_degrees(east_m, north_m)


@cache
def gardens():
    """Places where an aircraft may land, the furthest from the depot first."""
    room, depot = StopRoom(NETWORK, SURVEY), NETWORK.junctions[NETWORK.sites[DEPOT].launch].point
    places = [(x, y) for x in range(-1_430, 1_500, 470) for y in range(-1_410, 1_500, 470)]
    free = [it for it in places if not room.fault_at((*it, 0))]
    return sorted(free, key=lambda it: -abs(complex(*it) - complex(*depot[:2])))


def hover(number=0, **options):
    return Stop(degrees(*gardens()[number]), **{"hover_s": 30, "hover_m": 10, **options})


def delivery(fed, *stops, start=DEPOT, end="", **options):
    return fed.trip(start, end, stops=stops or [hover()], **options)


def stays_of(flight):
    return [leg for leg in flight.legs if not leg.speed_mps]
