"""A made-up flat town, for a demonstration or a test."""

import math
import random

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from airlane_node.layout.grid import GRID_ORIGIN
from airlane_node.survey.sites import Place

USUAL_SIZE_M, USUAL_SITES = 3_000.0, 24
_BLOCK_M = 150.0
_RIM_M = 150.0
_DEPOTS, _DEPOT_PADS = ("Central Depot", "Harbour Depot"), 3
_NAMES = (  # noqa: SIM905
    "Town Hall,Market,Library,Station,Museum,Clinic,Pharmacy,College,Post Office,Old Mill,Bakery,"
    "Theatre,Laboratory,Orchard,Foundry,Boatyard,Garden Centre,Observatory,Brewery,Hotel,"
    "Fairground,Water Works"
).split(",")


def town_area(size_m: float) -> BaseGeometry:
    """A square with rounded corners."""
    half_m = size_m / 4
    return shapely.box(-half_m, -half_m, half_m, half_m).buffer(half_m)


def town_streets(size_m: float) -> list[list[float]]:
    """For maps alone."""
    steps_m = np.arange(-(size_m // 2 // _BLOCK_M), size_m / 2 / _BLOCK_M) * _BLOCK_M
    lines = [[(it, -size_m), (it, size_m)] for it in steps_m]
    lines += [[(-size_m, it), (size_m, it)] for it in steps_m]
    inside = shapely.intersection(shapely.linestrings(lines), town_area(size_m))
    return [shapely.get_coordinates(it).round(1).ravel().tolist() for it in inside if it.length]


def town_sites(size_m: float, count: int) -> list[Place]:
    """On a sunflower's spiral, which spreads any number evenly. The first two are depots."""
    names, places = [*_DEPOTS, *_NAMES], []
    ranks = list(range(1, count))
    random.Random(0).shuffle(ranks)
    for number, rank in enumerate([0, *ranks]):
        away_m = (size_m / 2 - _RIM_M) * math.sqrt((rank + 0.5) / count)
        angle = rank * math.pi * (3 - math.sqrt(5))
        degrees = GRID_ORIGIN.to_degrees(away_m * math.cos(angle), away_m * math.sin(angle))
        lap, at = divmod(number, len(names))
        name = f"{names[at]} {lap + 1}" if lap else names[at]
        places.append(Place(name, *degrees, pads=_DEPOT_PADS if number < len(_DEPOTS) else 1))
    return places
