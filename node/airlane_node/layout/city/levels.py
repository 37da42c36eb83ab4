"""The height above the ground of each family of airways."""

import math

import numpy as np

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.chart import Chart
from airlane_node.layout.design import FlyableDesign

FAMILIES = "ABC"
# The lowest level clears this share of the ground where buildings raise the floor.
_CLEARED_SHARE = 0.95
# What levels keep beyond the spacing: at the least, on flat ground, and over terrain.
_LEAST_SPARE_M, _SPARE_M, _TERRAIN_SPARE_M = 0.5, 2.0, 6.0


def check_band(design: FlyableDesign) -> None:
    (low_m, high_m), spacing_m = design.band_m, design.rules.spacing_m
    if high_m - low_m < (least_m := 2 * (spacing_m + _LEAST_SPARE_M) + 1):
        raise InvalidInputError(
            f"a city's three levels need --high-m at least {least_m:g} m above --low-m, "
            f"and {low_m:g} and {high_m:g} are not"
        )


def choose_levels(chart: Chart, design: FlyableDesign, *, has_terrain: bool) -> list[float]:
    """As low as the roofs allow, and within the band."""
    low_m, high_m = math.ceil(2 * design.band_m[0]) / 2, math.floor(2 * design.band_m[1]) / 2
    spare_m = _TERRAIN_SPARE_M if has_terrain else _SPARE_M
    gap_m = min(design.rules.spacing_m + spare_m, (high_m - low_m) / 2)
    ground_m, floor_m, ceiling_m = chart.layers_m()
    needed_m = (floor_m - ground_m)[floor_m <= ceiling_m]
    raised_m = needed_m[needed_m > design.band_m[0] + 0.25]
    wanted_m = low_m + spare_m
    if len(raised_m):
        # A lone tower is gone round, so some of the open ground counts too.
        open_m = np.full(min(len(needed_m) - len(raised_m), len(needed_m) // 10), low_m)
        wanted_m = max(
            wanted_m, math.ceil(np.quantile(np.append(raised_m, open_m), _CLEARED_SHARE))
        )
    lowest_m = max(min(wanted_m, high_m - 2 * gap_m - spare_m), low_m)
    return [round(float(lowest_m + it * gap_m), 2) for it in range(len(FAMILIES))]
