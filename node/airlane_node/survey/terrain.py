"""The ground's height above sea level, from the files of `--terrain`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj import Transformer
from pyproj.exceptions import ProjError

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.readers.file_checks import WGS84
from airlane_node.airspace.geometry import Floats
from airlane_node.survey import crs
from airlane_node.survey.formats.raster import MAX_CELLS, MAX_RASTERS, Raster, visit_rasters
from airlane_node.survey.sea import FILLS_M, Sea, filler

_STRIP_CELLS = 1_000_000
_FIT_POINTS = 17
_FIT_ERROR_M = 0.02
_ALIGNED_CELLS = 0.01


class _Area:
    """The part of the network's plane that is read, scaled to run from -1 to 1."""

    def __init__(self, origin: Origin, bounds_m: tuple[float, float, float, float]) -> None:
        self.origin = origin
        low_m, high_m = np.reshape(bounds_m, (2, 2, 1))
        self.middle_m: Floats = (low_m + high_m) / 2
        self.half_m: Floats = (high_m - low_m) / 2 + 1
        steps = np.linspace(-1, 1, _FIT_POINTS)
        self.lattice: Floats = np.reshape(np.meshgrid(steps, steps), (2, -1))

    def scaled(self, points: Floats) -> Floats:
        return (np.ascontiguousarray(points[:, :2].T) - self.middle_m) / self.half_m

    def degrees(self, scaled: Floats) -> Floats:
        return crs.from_metres(self.origin, (scaled * self.half_m + self.middle_m).T)


class _Grid:
    """The files whose cells line up, as one array, so that their seams are like anywhere else.

    A place is a column and a row, as two rows of numbers; cells' centres are whole numbers.
    """

    def __init__(self, raster: Raster, area: _Area) -> None:
        self._area = area
        self._crs = raster.crs
        try:
            self._transformer = Transformer.from_crs(WGS84, raster.crs, always_xy=True)
        except ProjError as error:
            raise InvalidInputError(
                f"the coordinate system (CRS) of {raster.name} is unknown"
            ) from error
        self._to_cells = ~self._transform_of(raster)
        self._corner = np.zeros((2, 1))
        self._fit: Floats | None = None
        self._heights_m = np.empty((0, 0), dtype=np.float32)
        self._covered = np.empty((0, 0), dtype=bool)
        self.shape = (0, 0)
        self.cell_m = np.inf
        self._has_heights = False
        places = self._exact_places(area.lattice)
        if not np.isfinite(places).all():
            return  # its projection does not reach this part of the world
        # Two cells more on each side: one to interpolate with, and one for the rim.
        self._corner = np.floor(places.min(axis=1, keepdims=True)) - 2
        places -= self._corner
        columns, rows = (int(most) + 4 for most in places.max(axis=1))
        self.shape = rows, columns
        terms = _terms(area.lattice)
        fit: Floats = np.linalg.lstsq(terms.T, places.T)[0].T.astype(float)
        cells_a_metre = fit[:, 1:3] / area.half_m.T
        self.cell_m = float(np.hypot(*np.linalg.pinv(cells_a_metre)).min())
        if abs(fit @ terms - places).max() * self.cell_m < _FIT_ERROR_M:
            self._fit = fit  # many times faster than the projections

    def offset_of(self, raster: Raster) -> tuple[int, int] | None:
        """The column and row of the raster's first cell, if its cells line up with these."""
        if raster.crs != self._crs:
            return None
        width, height = raster.size
        corners = np.array([[0, width, 0], [0, 0, height]], dtype=float)
        shifts = np.array(self._to_cells @ self._transform_of(raster) @ tuple(corners)) - corners
        whole = np.round(shifts[:, :1])
        if abs(shifts - whole).max() > _ALIGNED_CELLS:
            return None
        column, row = (whole - self._corner).ravel()
        return int(column), int(row)

    def meets(self, raster: Raster, offset: tuple[int, int]) -> bool:
        spans = zip(offset, raster.size, self.shape[::-1], strict=True)
        return all(max(first, 0) < min(first + size, room) for first, size, room in spans)

    def paste(self, raster: Raster, offset: tuple[int, int]) -> None:
        if not self._heights_m.size:
            self._heights_m = np.full(self.shape, np.nan, dtype=np.float32)
            self._covered = np.zeros(self.shape, dtype=bool)
        (column, row), (width, height) = offset, raster.size
        left, right = max(column, 0), min(column + width, self.shape[1])
        last = min(row + height, self.shape[0])
        strip = max(1, _STRIP_CELLS // (right - left))
        for top in range(max(row, 0), last, strip):
            bottom = min(top + strip, last)
            found_m = raster.heights_m((top - row, bottom - row), (left - column, right - column))
            held_m = self._heights_m[top:bottom, left:right]
            np.fmax(held_m, found_m, out=held_m)  # the order of the files must not matter
            self._covered[top:bottom, left:right] = True
            self._has_heights |= bool(np.nan_to_num(found_m).any())
        self._has_heights = self._has_heights or not raster.is_all_zero()

    def void_filler(self) -> None:
        """Tools write zeros where they have no data, and often do not say so."""
        if self._has_heights and not np.nan_to_num(self._heights_m).any():
            self._heights_m[:] = np.nan  # the files' real ground is all elsewhere
        for fill_m in FILLS_M:
            self._heights_m[filler(self._heights_m, self.cell_m, fill_m)] = np.nan

    def raise_to(self, lowest_m: float) -> None:
        np.maximum(self._heights_m, lowest_m, out=self._heights_m)

    def add_rim(self) -> None:
        """Repeat the outermost cells outwards: a file reaches half a cell past their centres."""
        known = self._covered.copy()
        for heights_m, done in ((self._heights_m, known), (self._heights_m.T, known.T)):
            before, after = ~done[:-1] & done[1:], done[:-1] & ~done[1:]
            heights_m[:-1][before] = heights_m[1:][before]
            heights_m[1:][after] = heights_m[:-1][after]
            done[:-1] |= before
            done[1:] |= after

    def sample(self, scaled: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The heights at points of the area, and whether a file covers each."""
        places = self._exact_places(scaled) if self._fit is None else self._fit @ _terms(scaled)
        whole = places.astype(np.intp)
        across, down = places - whole
        width = self.shape[1]
        first = whole[1] * width + whole[0]
        around = first + np.array([[0], [1], [width], [width + 1]])
        cells_m = self._heights_m.take(around).astype(float)
        upper_m, lower_m = cells_m[::2] + (cells_m[1::2] - cells_m[::2]) * across
        covered = self._covered.take(first + (across > 0.5) + (down > 0.5) * width)
        return np.where(covered, upper_m + (lower_m - upper_m) * down, np.nan), covered

    def _exact_places(self, scaled: Floats) -> Floats:
        x, y = self._transformer.transform(*self._area.degrees(scaled).T)
        with np.errstate(invalid="ignore"):
            cells: Floats = np.array(self._to_cells @ (x + self._turns_deg(x), y))
        return cells - 0.5 - self._corner

    def _transform_of(self, raster: Raster) -> Any:
        middle, _ = raster.transform @ (raster.size[0] / 2, raster.size[1] / 2)
        return raster.transform.translation(self._turns_deg(middle), 0) @ raster.transform

    def _turns_deg(self, x: Any) -> Any:
        """What brings a longitude next to the origin's, so that the antimeridian is no edge."""
        if not self._crs.is_geographic:
            return 0
        return 360 * np.round((self._area.origin.longitude_deg - x) / 360)


def _terms(scaled: Floats) -> Floats:
    """The terms of a cubic in two variables."""
    terms = np.empty((10, scaled.shape[1]))
    terms[0], terms[1:3] = 1, scaled
    np.multiply(scaled, scaled[0], out=terms[3:5])
    np.multiply(scaled[1], scaled[1], out=terms[5])
    np.multiply(terms[3:6], scaled[0], out=terms[6:9])
    np.multiply(terms[5], scaled[1], out=terms[9])
    return terms


class Terrain:
    """Points are rows of (east_m, north_m). Nothing is known beyond the bounds that were read."""

    def __init__(self, paths: Sequence[Path], area: _Area, grids: list[_Grid]) -> None:
        self._paths = paths
        self._area = area
        self._grids = sorted(grids, key=lambda grid: grid.cell_m)
        self.cell_m: float = self._grids[0].cell_m
        self.sea = Sea()

    def flood(self, sea: Sea) -> None:
        """From now on, give the water's surface in place of what lies under it."""
        self.sea = sea
        for grid in self._grids:
            grid.raise_to(sea.lowest_land_m)

    def of_land_m(self, points: Floats) -> Floats:
        """At places that are known to be dry. Depths beside a shore do not put it under water."""
        steps_m = self.cell_m * (np.indices((3, 3)).reshape(2, -1).T - 1)
        is_shore = np.fmax.reduce([self.heights_m(points + it) for it in steps_m]) >= 0
        return np.maximum(self.heights_m(points), np.where(is_shore, 0, -np.inf))

    def heights_m(self, points: Floats) -> Floats:
        """Metres above sea level, from the finest file that has them; NaN where none has."""
        scaled = self._area.scaled(points)
        if not len(points) or abs(scaled).max() <= 1:
            return self._heights_m(scaled)
        heights_m = np.full(len(points), np.nan)
        inside = (abs(scaled) <= 1).all(axis=0)
        heights_m[inside] = self._heights_m(scaled[:, inside])
        return heights_m

    def _heights_m(self, scaled: Floats) -> Floats:
        heights_m, _ = self._grids[0].sample(scaled)
        for grid in self._grids[1:]:
            if not (missing := np.isnan(heights_m)).any():
                break
            heights_m[missing], _ = grid.sample(scaled[:, missing])
        return heights_m

    def require_under(self, points: Floats, what: str) -> None:
        """`what` names the points, as in "the streets"."""
        missing = points[np.isnan(self.heights_m(points))]
        if not len(missing):
            return
        scaled = self._area.scaled(missing[:1])
        terrain, place = _named(self._paths), _place(self._area, scaled)
        if len(missing) > 1:
            place += f" ({len(missing):,} of {len(points):,} points have no height)"
        if abs(scaled).max() <= 1 and any(grid.sample(scaled)[1][0] for grid in self._grids):
            raise InvalidInputError(
                f"{terrain} has a void under {what} at {place}, as no data or a filling of zeros; "
                "add a --terrain file that has heights there"
            )
        raise InvalidInputError(
            f"{terrain} does not cover {what}: {place} is outside it; "
            "add a --terrain file for that place"
        )


def read_terrain(
    paths: Sequence[Path], origin: Origin, bounds_m: tuple[float, float, float, float]
) -> Terrain:
    """Read what the files hold within (west, south, east, north), which they need not fill."""
    if not 0 < len(paths) <= MAX_RASTERS:
        raise InvalidInputError(f"give 1 to {MAX_RASTERS:,} terrain files, not {len(paths):,}")
    area = _Area(origin, bounds_m)
    grids: list[_Grid] = []

    def add(raster: Raster) -> None:
        grid = next((g for g in grids if g.offset_of(raster)), None) or _Grid(raster, area)
        offset = grid.offset_of(raster)
        if offset is None or not grid.meets(raster, offset):
            return
        if grid not in grids:
            grids.append(grid)
        if (cells := sum(g.shape[0] * g.shape[1] for g in grids)) > MAX_CELLS:
            raise InvalidInputError(
                f"with {raster.name}, whose cells are {grid.cell_m:.2g} m wide, the streets' area "
                f"takes {cells:,} cells and the limit is {MAX_CELLS:,}; resample it to larger "
                "cells, as with: rio warp --resampling max --res SIZE FILE OUT"
            )
        grid.paste(raster, offset)

    for path in paths:
        visit_rasters(path, add)
    if not grids:
        raise InvalidInputError(
            f"{_named(paths)} does not cover the streets: {_place(area, np.zeros((2, 1)))} "
            "is outside it, as is all around; give the terrain of that place"
        )
    for grid in grids:
        grid.void_filler()
        grid.add_rim()
    return Terrain(paths, area, grids)


def _named(paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - 4} more" if len(paths) > 4 else ""
    return f"the terrain in {', '.join(map(str, paths[:4]))}{more}"


def _place(area: _Area, scaled: Floats) -> str:
    longitude_deg, latitude_deg = area.degrees(scaled)[0]
    return f"latitude {latitude_deg:.5f}, longitude {longitude_deg:.5f}"
