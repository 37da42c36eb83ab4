"""The city that the simulation plays: so small and crowded that most flights meet another."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import shapely

from airlane_node.airspace.areas import Volume
from airlane_node.layout.build import BuildOptions
from airlane_node.layout.city import build
from airlane_node.layout.city.town import town_area
from airlane_node.layout.grid import GRID_ORIGIN
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.ground import Ground
from airlane_node.survey.record import Survey
from airlane_node.survey.sites import Place

# Each site's place and pads. The near ones are joined with no lane at all.
SITES = {
    "Depot": ((-380, -120), 3),
    "Market": ((-230, 90), 1),
    "Clinic": ((420, 160), 1),
    "Mill": ((330, -330), 1),
    "Farm": ((-450, -430), 1),
    "Library": ((-60, 470), 1),
}
# Where sites come and go, public or owned. They are few, so that members want the same ones.
LOTS = (-90, -400), (230, 380)
PUBLIC_LOT = 330, -90
# Where many deliveries stop. Two are too near to use at once, and a site may come to the last.
DOORS = (-200, -100), (-192, -95), (150, 150), LOTS[0]
ZONE, TOWER = shapely.box(60, -140, 160, -40), shapely.box(-60, 190, -20, 230)
TOWER_M = 70.0


def degrees(point_m):
    return GRID_ORIGIN.to_degrees(*point_m)


class _Hill:
    """Stands in for the files of `--terrain`: a slope with a hill on it."""

    cell_m, sea = 10.0, SimpleNamespace(level_m=-np.inf)

    def heights_m(self, places):
        east_m, north_m = np.asarray(places, float).T[:2]
        hill_m = 25 * np.exp(-((east_m + 100) ** 2 + (north_m - 150) ** 2) / 300**2)
        return 200 + 0.02 * east_m + hill_m


@cache
def rebuilt_town(is_hilly, airway_spacing_m):
    terrain = _Hill() if is_hilly else None
    options = BuildOptions(airway_spacing_m=airway_spacing_m, max_off_airway_m=620)
    tower = Buildings(np.array([TOWER]), np.array([TOWER_M]))
    survey = Survey(
        band_m=options.design.band_m, area=town_area(1_400), zones=[Volume(ZONE)], buildings=tower
    )
    city = build._with_airways(GRID_ORIGIN, survey, Ground(terrain, tower), options, [])
    places = [Place(name, *degrees(at), pads=pads) for name, (at, pads) in SITES.items()]
    return build._with_sites(city, places)


def crowded_town():
    return rebuilt_town(False, 200)


def hilly_town():
    return rebuilt_town(True, 200)


def hill_m(east_m, north_m):
    return _Hill().heights_m(np.stack([east_m, north_m], axis=-1))
