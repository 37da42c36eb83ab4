"""From the ground, buildings and zones to a chart that holds for every point of every cell."""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from airlane_node.airspace.areas import Volume
from airlane_node.airspace.chart import Chart, chart_of
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Rules
from airlane_node.layout.city.cells import Cells, at_corners
from airlane_node.layout.design import FlyableDesign
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, LEAST_PAD_ROOM_M, Ground
from airlane_node.survey.terrain import Terrain

_PROBE_RANGE_M = 0.25, 2.5
_PROBES_PER_PASS, _MOST_PROBES = 200_000, 40_000_000
# For what the ground may do between two probes, and for rounding.
_TERRAIN_MARGIN_M = 1.0
_ZONE_MARGIN_M = 0.5


def draw_chart(
    cells: Cells,
    area: BaseGeometry,
    ground: Ground,
    zones: Sequence[Volume],
    design: FlyableDesign,
    max_off_airway_m: float,
) -> Chart:
    if ground.terrain:
        middle_m, lowest_m, highest_m = _ground_m(cells, ground.terrain)
    else:
        middle_m = lowest_m = highest_m = np.zeros(cells.shape)
    floor_m, ceiling_m = highest_m + design.band_m[0], lowest_m + design.band_m[1]
    floor_m[~cells.inside(area)] = np.inf
    is_open_ground = np.ones(cells.shape, bool)
    if ground.terrain:
        is_open_ground = middle_m > ground.terrain.sea.level_m
    near = shapely.STRtree(ground.footprints).query(area, "dwithin", BUILDING_CLEARANCE_M)
    for outline, roof_m in zip(ground.footprints[near], ground.roofs_m[near], strict=True):
        at = cells.near(outline, BUILDING_CLEARANCE_M)
        floor_m[at] = np.maximum(floor_m[at], roof_m + BUILDING_CLEARANCE_M)
        is_open_ground[cells.centred_in(outline.buffer(LEAST_PAD_ROOM_M, quad_segs=4))] = False
    for zone in zones:
        if shapely.dwithin(area, zone.shape, design.rules.spacing_m):
            at = cells.near(zone.shape, design.rules.spacing_m)
            zone_m = zone.span_m(lowest_m[at])[0], zone.span_m(highest_m[at])[1]
            with np.errstate(invalid="ignore"):  # a shut cell has no band to share out
                band_m = _beside(floor_m[at], ceiling_m[at], zone_m, design.rules)
            floor_m[at], ceiling_m[at] = band_m
            is_open_ground[at] &= zone_m[0] > ceiling_m[at]
    corner_m = cells.west_m, cells.south_m
    layers_m = middle_m, floor_m, ceiling_m
    return chart_of(corner_m, cells.cell_m, *layers_m, max_off_airway_m, is_open_ground)


def _beside(
    floor_m: Floats, ceiling_m: Floats, zone_m: tuple[Floats, Floats], rules: Rules
) -> tuple[Floats, Floats]:
    """The larger part of the band that a zone leaves, under or over it, if that is worth having."""
    margin_m = rules.leeway_m + _ZONE_MARGIN_M
    under_m = np.minimum(ceiling_m, zone_m[0] - margin_m)
    over_m = np.maximum(floor_m, zone_m[1] + margin_m)
    goes_under = under_m - floor_m >= ceiling_m - over_m
    low_m, high_m = np.where(goes_under, floor_m, over_m), np.where(goes_under, under_m, ceiling_m)
    is_enough = high_m - low_m >= np.minimum(rules.spacing_m, ceiling_m - floor_m)
    return np.where(is_enough, low_m, np.inf), high_m


def _ground_m(cells: Cells, terrain: Terrain) -> tuple[Floats, Floats, Floats]:
    """At each cell's centre, and the lowest and highest in it. The highest counts the sea."""
    probe_m = float(np.clip(terrain.cell_m / 2, *_PROBE_RANGE_M))
    if terrain.cell_m >= cells.cell_m:  # it is smooth at this scale, so a large city can save time
        probe_m = max(probe_m, cells.cell_m * math.sqrt(math.prod(cells.shape) / _MOST_PROBES))
    parts = 2 * math.ceil(cells.cell_m / probe_m / 2)
    step_m = cells.cell_m / parts
    easts_m = cells.west_m + np.arange(cells.columns * parts + 1) * step_m
    strip = max(_PROBES_PER_PASS // (len(easts_m) * parts), 1)
    found_m = np.empty((3, *cells.shape))
    for first in range(0, cells.rows, strip):
        last = min(first + strip, cells.rows)
        norths_m = cells.south_m + np.arange(first * parts, last * parts + 1) * step_m
        places = np.stack(np.meshgrid(easts_m, norths_m), axis=2)
        heights_m = terrain.heights_m(places.reshape(-1, 2)).reshape(places.shape[:2])
        found_m[0, first:last] = heights_m[parts // 2 :: parts, parts // 2 :: parts]
        found_m[1, first:last] = _pooled(_pooled(heights_m, parts, np.minimum), parts, np.minimum)
        found_m[2, first:last] = _pooled(_pooled(heights_m, parts, np.maximum), parts, np.maximum)
    middle_m, lowest_m, highest_m = found_m
    margin_m = np.maximum(_TERRAIN_MARGIN_M, (highest_m - lowest_m) / parts)
    # The chart's ground is read between cells' centres, so a cell needs its neighbours' too.
    margin_m[np.isnan(at_corners(at_corners(middle_m, np.maximum), np.maximum)[1:-1, 1:-1])] = (
        np.nan
    )
    return middle_m, lowest_m - margin_m, np.maximum(highest_m, terrain.sea.level_m) + margin_m


def _pooled(probes_m: Floats, parts: int, pick: np.ufunc) -> Floats:
    """Each cell's rows of probes as one, both of its edges included; and then turned over."""
    inner_m = pick.reduce(probes_m[:-1].reshape(-1, parts, probes_m.shape[1]), axis=1)
    return np.asarray(pick(inner_m, probes_m[parts::parts])).T
