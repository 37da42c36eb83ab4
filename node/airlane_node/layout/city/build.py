"""An area and what is in it in, a proven city network out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.readers.zones.reader import counted
from airlane_node.airspace.areas import Volume, shadows_of
from airlane_node.airspace.chart import OFF_AIRWAY_RANGE_M
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import BAND_M, Network
from airlane_node.airspace.proof import require_proven
from airlane_node.layout.build import BuildOptions
from airlane_node.layout.city import town
from airlane_node.layout.city.airways import AirwayPlanner
from airlane_node.layout.city.area import area_around, read_area
from airlane_node.layout.city.cells import Cells
from airlane_node.layout.city.charting import draw_chart
from airlane_node.layout.city.lanes import airway_network
from airlane_node.layout.city.levels import check_band, choose_levels
from airlane_node.layout.city.sites import (
    with_emergency_spots,
    with_listed_sites,
    with_spread_sites,
)
from airlane_node.layout.grid import GRID_ORIGIN
from airlane_node.survey import crs
from airlane_node.survey.buildings import Buildings, read_buildings
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, Ground
from airlane_node.survey.landmarks import read_landmarks
from airlane_node.survey.record import Survey, percent
from airlane_node.survey.sea import Sea
from airlane_node.survey.sites import Place, Say, read_sites
from airlane_node.survey.streets import Selection, Streets, read_streets
from airlane_node.survey.terrain import Terrain, read_terrain
from airlane_node.survey.zones import polygons_in, read_zone_files

_MOST_AIRWAY_SPACING_M = 5_000.0
_LEAST_AIRWAY_SPACING_M = 100.0
_STREETS_PER_SITE_M, _FEWEST_SITES, _MOST_SITES = 2_800.0, 8, 1_000
_SAMPLES_ACROSS = 100


@dataclass(frozen=True, slots=True)
class City:
    network: Network
    survey: Survey
    # Of the three families, above the ground.
    levels_m: list[float]
    airway_spacing_m: float
    # What the planner should know of it, as sentences.
    notes: list[str]
    zone_counts: dict[str, int] = field(default_factory=dict)

    @property
    def coverage(self) -> float:
        """The share of the area that is within the airways' spacing of one."""
        assert self.survey.area
        lanes = shapely.STRtree(shadows_of(self.network, self.network.lanes))
        points = np.asarray(shapely.points(_samples_of(self.survey.area)))
        near, _ = lanes.query_nearest(points, self.airway_spacing_m, all_matches=False)
        return len(near) / len(points)


def generated_town(
    size_m: float = town.USUAL_SIZE_M,
    site_count: int = town.USUAL_SITES,
    options: BuildOptions | None = None,
) -> City:
    """Flat and open, with named sites. Of the options, those that name no file count."""
    options = options or BuildOptions()
    survey = Survey(
        band_m=options.design.band_m,
        street_lines_m=town.town_streets(size_m),
        area=town.town_area(size_m),
    )
    city = _with_airways(GRID_ORIGIN, survey, Ground(), options, [])
    return _with_sites(city, town.town_sites(size_m, site_count))


def build_city(streets_path: Path | None, options: BuildOptions) -> City:
    """The same files and options always give the same network, and it has passed the proof."""
    _check(streets_path, options)
    if not options.emergency_spots:
        return _built(streets_path, options)
    said: list[str] = []
    places = read_sites(options.emergency_spots, options.sites_encoding, said.append, fewest=1)
    city = _built(streets_path, options)
    network = with_emergency_spots(city.network, city.survey, places, said.append)
    return replace(city, network=network, notes=city.notes + said)


def _built(streets_path: Path | None, options: BuildOptions) -> City:
    if not (streets_path or options.area or options.sites):
        return generated_town(site_count=options.site_count or town.USUAL_SITES, options=options)
    notes: list[str] = []
    places = []
    if options.sites:
        places = read_sites(
            options.sites, options.sites_encoding, notes.append, with_pads=True, fewest=1
        )
    origin, area, streets = _extent(streets_path, options, places)
    shapely.prepare(area)
    terrain = _terrain_under(options.terrain, origin, area, streets, notes.append)
    if terrain is None and any(it.ground_m is not None for it in places):
        notes.append("the sites' surveyed heights are not used, as they need --terrain")
    reach_m = float(np.linalg.norm(shapely.get_coordinates(area), axis=1).max())
    files = read_zone_files(options.no_fly, origin, reach_m, has_terrain=terrain is not None)
    buildings = read_buildings(streets_path, options.buildings, origin, options.heights)
    notes += [*buildings.notes, *files.warnings]
    buildings = _within(buildings, area)
    maps = [*filter(None, [streets_path]), *options.buildings]
    spacing_m = options.design.rules.spacing_m
    landmarks = [it for it in read_landmarks(maps, origin) if area.dwithin(it.shape, spacing_m)]
    shut = [Volume(part) for it in landmarks if it.is_no_fly for part in polygons_in(it.shape)]
    lines_m, names = streets.drawn() if streets else ([], [])
    survey = Survey(
        streets_m=float(streets.step_lengths_m.sum()) if streets else 0.0,
        zones=files.volumes + shut,
        band_m=options.design.band_m,
        buildings=buildings,
        street_lines_m=lines_m,
        street_names=names,
        area=area,
        landmarks=landmarks,
    )
    city = _with_airways(origin, survey, Ground(terrain, buildings), options, notes)
    if files.read:
        touching = sum(any(area.dwithin(it.shape, spacing_m) for it in zone) for zone in files.near)
        city.zone_counts.update(zones_read=files.read, zones_touching=touching)
        notes.append(counted(files.read, touching))
    if places:
        return _with_sites(city, places)
    if not (streets or options.site_count):
        return city
    usual = min(max(round(survey.streets_m / _STREETS_PER_SITE_M), _FEWEST_SITES), _MOST_SITES)
    network = with_spread_sites(
        city.network,
        survey,
        streets.points if streets else _samples_of(area),
        options.site_count or usual,
        is_exact=bool(options.site_count),
    )
    require_proven(network)
    return replace(city, network=network)


def _check(streets_path: Path | None, options: BuildOptions) -> None:
    options.check_site_count()
    check_band(options.design)
    least_m = max(_LEAST_AIRWAY_SPACING_M, 2 * options.design.rules.spacing_m)
    for name, value_m, (low_m, high_m) in (
        ("--airway-spacing-m", options.airway_spacing_m, (least_m, _MOST_AIRWAY_SPACING_M)),
        ("--max-off-airway-m", options.max_off_airway_m, OFF_AIRWAY_RANGE_M),
    ):
        if not low_m <= value_m <= high_m:
            raise InvalidInputError(f"{name} must be {low_m:,g} to {high_m:,g}, not {value_m:g}")
    if not streets_path and options.selection != Selection():
        raise InvalidInputError(
            "--layer, --crs, --classes, --class-field and --bbox choose streets; give a street file"
        )
    has_place = streets_path or options.area or options.sites
    if not has_place and (options.no_fly or options.terrain or options.buildings):
        raise InvalidInputError("say where the city is, with --area, --sites or a street file")


def _extent(
    streets_path: Path | None, options: BuildOptions, places: Sequence[Place]
) -> tuple[Origin, BaseGeometry, Streets | None]:
    if options.area:
        origin, area = read_area(options.area, options.origin)
        if streets_path is None:
            return origin, area, None
        return origin, area, read_streets(streets_path, options.selection, origin)
    if streets_path:
        streets = read_streets(streets_path, options.selection, options.origin)
        return streets.origin, area_around(streets.points, "the streets"), streets
    degrees = np.array([(it.longitude_deg, it.latitude_deg) for it in places])
    origin = options.origin or crs.middle_of(degrees)
    return origin, area_around(crs.to_metres(origin, degrees), "the sites"), None


def _within(buildings: Buildings, area: BaseGeometry) -> Buildings:
    kept = np.flatnonzero(shapely.dwithin(area, buildings.footprints, BUILDING_CLEARANCE_M))
    roofless = np.flatnonzero(np.isin(kept, buildings.roofless)).tolist()
    return Buildings(
        buildings.footprints[kept], buildings.heights_m[kept], roofless=tuple(roofless)
    )


def _samples_of(area: BaseGeometry) -> Floats:
    west_m, south_m, east_m, north_m = area.bounds
    steps = np.indices((_SAMPLES_ACROSS,) * 2).reshape(2, -1).T + 0.5
    points = steps / _SAMPLES_ACROSS * (east_m - west_m, north_m - south_m) + (west_m, south_m)
    inner = shapely.get_coordinates(area.point_on_surface())
    return np.vstack([inner, points[shapely.contains_xy(area, points)]])


def _terrain_under(
    paths: Sequence[Path], origin: Origin, area: BaseGeometry, streets: Streets | None, say: Say
) -> Terrain | None:
    if not paths:
        say("with no --terrain, the ground is assumed to be flat")
        return None
    terrain = read_terrain(paths, origin, Cells.over(area).bounds_m)
    heights_m = terrain.heights_m(samples := _samples_of(area))
    known_m = heights_m[~np.isnan(heights_m)]
    if not len(known_m):
        terrain.require_under(samples, "the area")
    if len(known_m) < len(heights_m):
        share = percent(len(known_m) / len(heights_m))
        say(f"the terrain has heights for {share} of the area, and nothing flies over the rest")
    # Streets are on land. With none, only the highest part of the area is taken to be.
    land_m = terrain.heights_m(streets.points) if streets else np.empty(0)
    if not len(land_m := land_m[~np.isnan(land_m)]):
        land_m = known_m[known_m >= np.quantile(known_m, 0.99)]
    terrain.flood(sea := Sea.beside(land_m, np.empty(0)))
    if known_m.min() < sea.lowest_land_m - 1:
        say(f"the terrain goes down to {known_m.min():.0f} m, which is taken to be under the sea")
    elif known_m.min() < 0 and sea == Sea():
        say("the area lies below sea level, so all the terrain is taken to be dry land")
    return terrain


def _with_airways(
    origin: Origin, survey: Survey, ground: Ground, options: BuildOptions, notes: list[str]
) -> City:
    area, design, has_terrain = survey.area, options.design, ground.terrain is not None
    assert area is not None
    cells = Cells.over(area)
    chart = draw_chart(cells, area, ground, survey.zones, design, options.max_off_airway_m)
    levels_m = choose_levels(chart, design, has_terrain=has_terrain)
    kept_off = [it.shape for it in survey.landmarks if not it.is_no_fly]
    planner = AirwayPlanner(chart, area, kept_off, design, has_terrain=has_terrain)
    runs = planner.airways(levels_m, options.airway_spacing_m)
    network = airway_network(runs, chart, design, origin)
    require_proven(network)
    if (high_m := design.band_m[1]) > BAND_M[1]:
        notes.append(f"flights may be {high_m:g} m up, above the usual limit of {BAND_M[1]:g} m")
    return City(network, survey, levels_m, options.airway_spacing_m, notes)


def _with_sites(city: City, places: Sequence[Place]) -> City:
    network, unserved = with_listed_sites(city.network, city.survey, places, city.notes.append)
    if not network.sites:
        raise InvalidInputError(
            f"no site can be served: {next(iter(unserved.values()))}; "
            "are latitude and longitude swapped?"
        )
    require_proven(network)
    return replace(city, network=network, survey=replace(city.survey, unserved=unserved))
