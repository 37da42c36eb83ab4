"""Read and check the terrain for a new network, with the sea and sites' surveyed heights."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from airlane_core.model.errors import InvalidInputError
from airlane_node.layout.connect import MAX_GAP_M, MAX_SPUR_M
from airlane_node.layout.design import PITCH_PER_SEPARATION
from airlane_node.layout.roundabout_shape import XY
from airlane_node.survey.ground import Platform
from airlane_node.survey.relief import Relief
from airlane_node.survey.sea import Sea, sunken_site_note
from airlane_node.survey.sites import Place, Say
from airlane_node.survey.streets import Streets
from airlane_node.survey.terrain import Terrain, read_terrain

_COARSE_CELL_M = 5.0
# Coarse terrain is seldom further out than this. A roof, feet or an ellipsoid height often is.
_MOST_SURVEY_GAP_M = 20.0
# Pads stand half a pitch from their site.
_PLATFORM_PITCHES = 0.7


def terrain_under(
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


def platforms_on(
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
        if abs(place.ground_m - terrain_m) > _MOST_SURVEY_GAP_M:
            raise InvalidInputError(
                f"the site {place.name!r} has a surveyed height of {place.ground_m:,.1f} m, but "
                f"the terrain there is at {terrain_m:,.1f} m, and they may differ by "
                f"{_MOST_SURVEY_GAP_M:g} m; give metres above sea level, not feet, nor a height "
                "above the ground or the ellipsoid"
            )
        radius_m = _PLATFORM_PITCHES * PITCH_PER_SEPARATION * spacing_m
        platforms.append(Platform(*point, place.ground_m, radius_m))
    return platforms


def relief_of(paths: Sequence[Path], terrain: Terrain, streets: Streets) -> Relief:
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
