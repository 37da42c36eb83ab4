"""Heights that are not the ground's: numbers that stand for no data, and the floor of the sea."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airlane_node.airspace.geometry import Floats

# What tools write where they have no data, and which may yet be true heights.
FILLS_M = 0.0, -1.0, -99.0
# Along each share of its length, a shore is no higher than this, or else no steeper than this.
_SHORES = (0.1, 5.0, 0.4), (0.5, 10.0, 0.8)
# In a low town, a few cells among tall buildings may well be zero.
_LEAST_FILLER_CELLS = 25
# No shore has a step from one cell to the next that is both this high and this steep.
_CLIFF_M, _CLIFF_SLOPE = 50.0, 2.0
# The lowest polders. Land that is lower lies in a basin, far from the sea.
_LOWEST_COAST_M = -8.0
_POLDER_SHARE, _BASIN_SHARE = 0.1, 2 / 3
# The ground at a site's pads may be this much lower than at its middle.
_SITE_FALL_M = 3.0


def filler(heights_m: NDArray[np.float32], cell_m: float, fill_m: float) -> NDArray[np.bool_]:
    """The cells of this height that no shore leads down to, and their neighbours, often blends."""
    from rasterio.features import rasterize, shapes

    is_fill: NDArray[np.bool_] = heights_m == fill_m
    if not is_fill.any():
        return is_fill
    known_m = np.nan_to_num(heights_m)
    # Among depths, only a zero is out of place.
    beside_m = _greatest_around(np.maximum(known_m, 0) if fill_m else abs(known_m))
    outlines = (outline for outline, _ in shapes(is_fill.view(np.uint8), is_fill))
    patches = rasterize(((it, n) for n, it in enumerate(outlines, 1)), is_fill.shape, dtype="int32")
    rim = is_fill & (beside_m > 0)
    count = patches.max() + 1
    is_sea = np.ones(count, bool)
    for share, step_m, slope in _SHORES:
        is_gentle = beside_m[rim] <= max(step_m, slope * cell_m)
        is_sea &= np.bincount(patches[rim], is_gentle - share, count) >= 0
    is_wide = np.bincount(patches[is_fill], minlength=count) >= _LEAST_FILLER_CELLS
    is_filler = (is_wide & ~is_sea)[patches]
    is_filler |= is_fill & (beside_m > max(_CLIFF_M, _CLIFF_SLOPE * cell_m))
    return _greatest_around(is_filler.view(np.uint8)) > 0


def _greatest_around(cells: NDArray[np.float32 | np.uint8]) -> NDArray[np.float32 | np.uint8]:
    padded = np.pad(cells, 1)
    rows = np.maximum(np.maximum(padded[:-2], padded[1:-1]), padded[2:])
    return np.maximum(np.maximum(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])


def sunken_site_note(name: str, ground_m: float) -> str:
    return (
        f"the terrain at the site {name!r} is {-ground_m:,.0f} m below sea level, and is taken to "
        "be land; on a pier or a ship, its pads would be under water"
    )


class Sea(NamedTuple):
    """What heights below sea level mean. A terrain file does not say, but the streets do."""

    # Whatever is lower than this is under water.
    lowest_land_m: float = -np.inf
    # Lanes keep their least height above this, in case the land that is below it is water too.
    level_m: float = -np.inf

    @classmethod
    def beside(cls, corners_m: Floats, sites_m: Floats, surveyed_m: Sequence[float] = ()) -> "Sea":
        """From the terrain at street corners and at unsurveyed sites, and from the surveys."""
        is_sunken = np.mean(corners_m < 0) > _BASIN_SHARE and np.median(corners_m) < _LOWEST_COAST_M
        if is_sunken or min(surveyed_m, default=0) < _LOWEST_COAST_M:
            return cls()
        is_polder = np.mean((corners_m >= _LOWEST_COAST_M) & (corners_m < 0)) > _POLDER_SHARE
        lows_m = np.concatenate([sites_m, surveyed_m])
        lowest_m = (lows_m[lows_m < 0] - _SITE_FALL_M).min(initial=_LOWEST_COAST_M * is_polder)
        return cls(float(lowest_m) + 0.0, 0.0)

    def is_in_doubt(self, land_m: float) -> bool:
        """Whether land this low might as well be water."""
        return land_m < self.level_m - 1
