"""A street file in, a proven lane network out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.readers.file_checks import listing
from airlane_core.readers.zones.reader import counted
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.geometry import Indexes
from airlane_node.airspace.network import BAND_M, Network
from airlane_node.airspace.proof import require_proven
from airlane_node.layout.connect import MAX_GAP_M, MAX_SPUR_M
from airlane_node.layout.design import PITCH_PER_SEPARATION, FlyableDesign, flyable_design
from airlane_node.layout.express.build import lay_express
from airlane_node.layout.flyable import flyable_network
from airlane_node.layout.hubs import HUB_ROOM
from airlane_node.layout.names import AIRWAY_SPACING_M, MAX_OFF_AIRWAY_M, Layout
from airlane_node.layout.placement import locate_sites
from airlane_node.layout.quality import covered_steps
from airlane_node.layout.roundabout_layout import lay_roundabouts, levels_over
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.buildings import Buildings, read_buildings
from airlane_node.survey.clearance import require_clear_of_zones
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, MOST_SURVEY_GAP_M, Ground, Platform
from airlane_node.survey.record import Dropped, Survey
from airlane_node.survey.relief import Relief
from airlane_node.survey.sea import Sea, sunken_site_note
from airlane_node.survey.sites import MAX_SITES, Place, Say, read_sites
from airlane_node.survey.sizes import USUAL_FIELDS, HeightField
from airlane_node.survey.streets import Selection, Streets, read_streets
from airlane_node.survey.terrain import Terrain, read_terrain
from airlane_node.survey.zones import ZoneFiles, Zones, is_overhead, read_zone_files, sort_zones

_COARSE_CELL_M = 5.0
# Pads stand half a pitch from their site.
_PLATFORM_PITCHES = 0.7


@dataclass(frozen=True, slots=True)
class BuildOptions:
    selection: Selection = field(default_factory=Selection)
    design: FlyableDesign = field(default_factory=flyable_design)
    sites: Path | None = None
    sites_encoding: str | None = None
    # How many sites to place when `sites` is not given; by default it follows the size.
    site_count: int | None = None
    no_fly: Sequence[Path] = ()
    terrain: Sequence[Path] = ()
    buildings: Sequence[Path] = ()
    layout: Layout = Layout.EXPRESS
    heights: HeightField = USUAL_FIELDS
    # By default, the middle of the area, the streets or the sites.
    origin: Origin | None = None
    # The rest are for the city layout alone.
    area: Path | None = None
    airway_spacing_m: float = AIRWAY_SPACING_M
    max_off_airway_m: float = MAX_OFF_AIRWAY_M
    emergency_spots: Path | None = None

    def check_site_count(self) -> None:
        if self.site_count is None:
            return
        if self.sites:
            raise InvalidInputError("give a file of sites or a count of them, not both")
        if not 2 <= self.site_count <= MAX_SITES:
            raise InvalidInputError(
                f"the count of sites must be 2 to {MAX_SITES:,}, not {self.site_count}"
            )


@dataclass
class Built:
    """A proven network. How well it covers the streets is worked out only when asked for."""

    network: Network
    streets: Streets
    # The survey's zones, band, buildings and relief; `survey` adds the streets.
    obstacles: Survey
    why_dropped: dict[str, Indexes]
    # What the planner should know of it, as sentences.
    notes: list[str]
    zone_counts: dict[str, int] = field(default_factory=dict)

    @cached_property
    def survey(self) -> Survey:
        streets = self.streets
        lengths_m = streets.step_lengths_m
        left = ~covered_steps(streets, self.network)
        dropped = []
        for reason, points in self.why_dropped.items():
            steps = left & np.isin(streets.steps, points).any(axis=1)
            left &= ~steps
            if steps.any():
                lines = streets.lines(steps)
                dropped.append(Dropped(reason, float(lengths_m[steps].sum()), lines))
        lines_m, names = streets.drawn()
        return replace(
            self.obstacles,
            streets_m=float(lengths_m.sum()),
            dropped=dropped,
            street_lines_m=lines_m,
            street_names=names,
        )


def build_network(path: Path, options: BuildOptions | None = None) -> Built:
    """The same file and options always give the same network, and it has passed the proof."""
    options = options or BuildOptions()
    assert options.layout is not Layout.CITY, "city.build lays that out"
    options.check_site_count()
    notes: list[str] = []
    places = []
    if options.sites:
        places = read_sites(options.sites, options.sites_encoding, notes.append)
    streets = read_streets(path, options.selection, options.origin)
    reach_m = float(np.linalg.norm(streets.points, axis=1).max())
    files = read_zone_files(
        options.no_fly, streets.origin, reach_m, has_terrain=bool(options.terrain)
    )
    design = options.design
    is_express = options.layout is Layout.EXPRESS
    shapes = design.street_plan if is_express else design.roundabouts()
    pinned = list(zip(places, locate_sites(places, streets, shapes), strict=True))
    terrain = _terrain_under(options.terrain, streets, pinned, notes.append)
    buildings = read_buildings(path, options.buildings, streets.origin, options.heights)
    platforms = _platforms_on(terrain, pinned, design.rules.spacing_m, notes.append)
    ground = Ground(terrain, buildings, platforms)
    notes += buildings.notes
    zones, ground, in_band = _sorted_zones(files, streets, ground, options)
    for place, point in pinned:
        if zones.bars_pads(np.array([point]), shapes.rules.separation_m)[0]:
            raise InvalidInputError(f"the site {place.name!r} is in or beside a no-fly zone")
    lay = lay_express if is_express else lay_roundabouts
    draft = lay(streets, design, ground, zones, pinned, options.site_count)
    if len(draft.sites) < 2:
        raise InvalidInputError(
            "there is too little street for a network: it needs two places at least "
            f"{shapes.hub_spacing_m:g} m apart"
            + (", clear of no-fly zones" if any(in_band) else "")
            + (", clear of buildings" if len(ground.footprints) else "")
        )
    if options.site_count and len(draft.sites) < options.site_count:
        raise InvalidInputError(
            f"these streets have room for {len(draft.sites)} sites, not {options.site_count}"
        )
    network = flyable_network(draft.segments, draft.sites, design, ground, streets.origin)
    require_proven(network)
    require_clear_of_zones(network, files.volumes)
    zone_reach_m = HUB_ROOM * shapes.pitch_m + shapes.hub_spacing_m
    near_zones = np.flatnonzero(zones.near_points(streets.points, zone_reach_m))
    survey = Survey(
        zones=files.volumes,
        band_m=design.band_m,
        buildings=Buildings(ground.footprints, ground.building_heights_m),
        relief=_relief_of(options.terrain, terrain, streets) if terrain else None,
    )
    notes += [*files.warnings, *_notes_on(network, design.band_m, ground)]
    built = Built(network, streets, survey, {"no_fly": near_zones} | draft.why_dropped, notes)
    if files.read:
        area = shapely.MultiPoint([*streets.points, *(it[1] for it in pinned)]).convex_hull
        touching = sum(
            bool(shapely.dwithin(area, [it.shape for it in zone], zone_reach_m).any())
            for zone in filter(None, in_band)
        )
        built.zone_counts = {"zones_read": files.read, "zones_touching": touching}
        notes.append(counted(files.read, touching))
    return built


def _sorted_zones(
    files: ZoneFiles, streets: Streets, ground: Ground, options: BuildOptions
) -> tuple[Zones, Ground, list[list[Volume]]]:
    """Also each zone's parts that are low enough to matter."""
    design, places = options.design, streets.points
    band_m, room_m = design.band_m, design.rules.spacing_m
    if options.layout is Layout.ROUNDABOUTS:  # its two levels are fixed
        levels = levels_over(ground, design)
        band_m, room_m = (levels.low_m, levels.high_m), levels.high_m - levels.low_m
    in_band = [
        [it for it in zone if not is_overhead(it, ground, places, design.band_m[1], design.rules)]
        for zone in files.near
    ]
    return *sort_zones(files.volumes, ground, places, design.rules, band_m, room_m), in_band


def _notes_on(network: Network, band_m: tuple[float, float], ground: Ground) -> list[str]:
    notes = []
    if band_m[1] > BAND_M[1]:
        notes.append(f"lanes may be {band_m[1]:g} m up, above the usual limit of {BAND_M[1]:g} m")
    cramped = [
        site.name or site.id
        for site in network.sites.values()
        if ground.room_m(
            np.array([network.junctions[pad].point[:2] for pad in (site.launch, site.land)])
        ).min()
        < BUILDING_CLEARANCE_M
    ]
    if cramped:
        notes.append(
            f"the pads' own columns are within {BUILDING_CLEARANCE_M:g} m of a building at "
            f"{len(cramped)} of the sites: {listing(cramped)}"
        )
    return notes


def _terrain_under(
    paths: Sequence[Path], streets: Streets, pinned: Sequence[tuple[Place, XY]], say: Say
) -> Terrain | None:
    if not paths:
        say("with no --terrain, the ground is assumed to be flat")
        return None
    sites = np.array([point for _, point in pinned]).reshape(-1, 2)
    points = np.vstack([streets.points, sites])
    (west, south), (east, north) = points.min(axis=0) - MAX_GAP_M, points.max(axis=0) + MAX_GAP_M
    terrain = read_terrain(paths, streets.origin, (west, south, east, north))
    terrain.require_under(streets.points, "the streets")
    terrain.require_under(sites, "a site")
    # A street may be a bridge, but seldom where it ends or meets another.
    is_corner = np.bincount(streets.steps.ravel()) != 2
    streets_m = terrain.heights_m(streets.points)
    surveyed_m = [it.ground_m for it, _ in pinned if it.ground_m is not None]
    corners_m = streets_m[is_corner] if is_corner.any() else streets_m
    unsurveyed_m = {
        place.name: float(ground_m)
        for (place, _), ground_m in zip(pinned, terrain.of_land_m(sites), strict=True)
        if place.ground_m is None
    }
    terrain.flood(sea := Sea.beside(corners_m, np.array([*unsurveyed_m.values()]), surveyed_m))
    for name, ground_m in unsurveyed_m.items():
        if sea.is_in_doubt(ground_m):
            say(f"{sunken_site_note(name, ground_m)}, so give it its surveyed ground_m")
    if streets_m.min() < sea.lowest_land_m - 1:
        say(
            f"the terrain goes down to {streets_m.min():.0f} m under the streets, which is taken "
            "to be the floor of the sea; if it is land, give a site there its surveyed ground_m"
        )
    elif streets_m.min() < 0 and sea == Sea():
        say("the streets lie below sea level, so all the terrain is taken to be dry land")
    return terrain


def _platforms_on(
    terrain: Terrain | None, pinned: Sequence[tuple[Place, XY]], spacing_m: float, say: Say
) -> list[Platform]:
    platforms = []
    for place, point in pinned:
        if place.ground_m is None:
            continue
        if terrain is None:
            say("the sites' surveyed heights are not used, as they need --terrain")
            break
        terrain_m = terrain.heights_m(np.array([point]))[0]
        if abs(place.ground_m - terrain_m) > MOST_SURVEY_GAP_M:
            raise InvalidInputError(
                f"the site {place.name!r} has a surveyed height of {place.ground_m:,.1f} m, but "
                f"the terrain there is at {terrain_m:,.1f} m, and they may differ by "
                f"{MOST_SURVEY_GAP_M:g} m; give metres above sea level, not feet, nor a height "
                "above the ground or the ellipsoid"
            )
        radius_m = _PLATFORM_PITCHES * PITCH_PER_SEPARATION * spacing_m
        platforms.append(Platform(*point, place.ground_m, radius_m))
    return platforms


def _relief_of(paths: Sequence[Path], terrain: Terrain, streets: Streets) -> Relief:
    """It reaches as far as a new site may lie, unless the terrain is too fine to read that far."""
    is_coarse = terrain.cell_m >= _COARSE_CELL_M
    reach_m = MAX_GAP_M + (2 * MAX_SPUR_M if is_coarse else 0)
    (west, south), (east, north) = streets.points.min(0) - reach_m, streets.points.max(0) + reach_m
    bounds_m = west, south, east, north
    if is_coarse:
        with suppress(InvalidInputError):  # too many cells
            sea, terrain = terrain.sea, read_terrain(paths, streets.origin, bounds_m)
            terrain.flood(sea)
    return Relief.of(terrain.heights_m, terrain.cell_m, bounds_m)
