"""A city network and an hour of requests on it: a scenario's, or else made up."""

import random
from pathlib import Path
from typing import NamedTuple

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.trip import Trip
from airlane_lab.benchmark.workload import SEED, Sizes
from airlane_lab.trial.setup import Setup, requests_for, timetable_for
from airlane_lab.trial.sheet import Sheet
from airlane_node.airspace.network import Network
from airlane_node.cli.sources import StreetOptions
from airlane_node.layout.city.build import build_city, generated_town

_FILES = "area.geojson", "sites.csv", "zones.geojson", "buildings.gpkg", "hour.csv"
_HEIGHT_FIELD = "bldg_h_max"
_HOUR_US, _WINDOW_US = 3_600 * US_PER_S, 300 * US_PER_S
_SPEEDS_MPS = 10.0, 15.0


class CityHour(NamedTuple):
    source: str
    network: Network
    # In the order in which they are asked for. Their times are microseconds since the epoch.
    trips: list[Trip]


def scenario_hour(folder: Path, start_us: int) -> CityHour:
    area, sites, zones, buildings, demand = paths = [folder / name for name in _FILES]
    if missing := [it.name for it in paths if not it.is_file()]:
        raise InvalidInputError(f"the scenario {folder} has no {', '.join(missing)}")
    sheet = Sheet(demand)
    options = StreetOptions(
        area=area, sites=sites, no_fly=[zones], buildings=[buildings], height_field=_HEIGHT_FIELD
    )
    city = build_city(None, options.build_options())
    sheet.check_sites(city.network, city.survey.unserved)
    setup = Setup(1, len(sheet), SEED, sheet=sheet)
    requests = requests_for(setup, timetable_for(city.network, setup, [], start_us).trips)
    return CityHour(folder.resolve().name, city.network, [it.trip for it in requests])


def generated_hour(sizes: Sizes, start_us: int) -> CityHour:
    network, rng = generated_town(sizes.town_m, sizes.town_sites).network, random.Random(SEED)
    sites = list(network.sites)
    times_us = sorted(start_us + rng.randrange(_HOUR_US) for _ in range(sizes.town_flights))
    trips = [
        Trip(
            *rng.sample(sites, 2),
            between=(time_us, time_us + _WINDOW_US),
            speed_mps=rng.choice(_SPEEDS_MPS),
        )
        for time_us in times_us
    ]
    return CityHour("generated town", network, trips)
