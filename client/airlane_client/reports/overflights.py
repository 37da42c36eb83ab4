"""How many flights pass over each square of a map, and how many people live there."""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from airlane_core.model.approach import Move
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin, projection
from airlane_core.readers.file_checks import read_head, require_gis

_MOST_ACROSS = 200
_CELLS_M = (25, 50, 100, 200, 500, 1_000, 2_000, 5_000)
_TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
# GDAL would otherwise open files beside it, and some of those can name others.
_GDAL = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": False}


class People(NamedTuple):
    # In the same squares as the flights.
    counts: list[list[float]]
    # Of the flights' crossings of squares, those beyond the raster's edge.
    uncovered_share: float


@dataclass(frozen=True, slots=True)
class Overflights:
    west_m: float
    south_m: float
    cell_m: float
    # In rows from the south.
    flights: list[list[int]]

    @classmethod
    def of(cls, moves: Sequence[Move]) -> "Overflights":
        east_m, north_m, _ = zip(*(end for it in moves for end in (it.start, it.end)), strict=True)
        across_m = max(max(east_m) - min(east_m), max(north_m) - min(north_m))
        cell_m = next(
            (it for it in _CELLS_M if across_m <= it * _MOST_ACROSS), across_m / _MOST_ACROSS
        )
        west_m, south_m = ((min(it) // cell_m - 2) * cell_m for it in (east_m, north_m))
        crossed: dict[int, set[tuple[int, int]]] = defaultdict(set)
        for flight, (x, y, _), (to_x, to_y, _), _, _ in moves:
            steps = int(3 * math.hypot(to_x - x, to_y - y) / cell_m) + 1
            crossed[flight].update(
                (
                    int((x + (to_x - x) * step / steps - west_m) / cell_m),
                    int((y + (to_y - y) * step / steps - south_m) / cell_m),
                )
                for step in range(steps + 1)
            )
        counts = Counter(cell for cells in crossed.values() for cell in cells)
        columns, rows = (max(it) + 3 for it in zip(*counts, strict=True))
        return cls(
            west_m, south_m, cell_m, [[counts[x, y] for x in range(columns)] for y in range(rows)]
        )

    def people(self, path: Path, origin: Origin | None) -> People:
        """From a GeoTIFF that counts the people in each of its own cells."""
        check_population(path)
        if origin is None:
            raise InvalidInputError("this network has no origin, so no population lies under it")
        import rasterio

        try:
            with (
                rasterio.Env(**_GDAL),
                warnings.catch_warnings(action="ignore"),
                rasterio.open(path.absolute(), driver="GTiff") as dataset,
            ):
                found = self._summed(path, dataset, origin)
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError) as error:
            raise InvalidInputError(f"{path} cannot be read as a GeoTIFF: {error}") from None
        if not any(map(any, found.counts)):
            raise InvalidInputError(f"{path} has no people under the flights; is it of this place?")
        return found

    def _summed(self, path: Path, dataset: Any, origin: Origin) -> People:
        from rasterio.enums import Resampling
        from rasterio.transform import Affine
        from rasterio.vrt import WarpedVRT
        from rasterio.warp import transform

        if not dataset.crs:
            raise InvalidInputError(f"{path} has no coordinate system (CRS)")
        if dataset.count != 1:
            raise InvalidInputError(f"{path} has {dataset.count} bands; give one band of people")
        rows, columns = len(self.flights), len(self.flights[0])
        north_m = self.south_m + rows * self.cell_m
        with WarpedVRT(
            dataset,
            crs=projection(origin).crs.to_wkt(),
            transform=Affine(self.cell_m, 0, self.west_m, 0, -self.cell_m, north_m),
            width=columns,
            height=rows,
            resampling=Resampling.sum,
            dtype="float64",
        ) as warped:
            people = warped.read(1, masked=True).filled(0) * dataset.scales[0]
        if (people < 0).any():
            raise InvalidInputError(f"{path} has negative counts; set its value for no data")
        counts = [[it if math.isfinite(it) else 0.0 for it in row] for row in people[::-1].tolist()]
        flown = [(x, y, it) for y, row in enumerate(self.flights) for x, it in enumerate(row) if it]
        middles = transform(
            projection(origin).crs.to_wkt(),
            dataset.crs,
            [self.west_m + (x + 0.5) * self.cell_m for x, _, _ in flown],
            [self.south_m + (y + 0.5) * self.cell_m for _, y, _ in flown],
        )
        uncovered = sum(
            passes
            for (_, _, passes), (row, column) in zip(
                flown, map(dataset.index, *middles), strict=True
            )
            if not (0 <= row < dataset.height and 0 <= column < dataset.width)
        )
        return People(counts, uncovered / sum(passes for _, _, passes in flown))


def check_population(path: Path) -> None:
    """What can be told at once, before the flights are read."""
    if not read_head(path, max_bytes=None).startswith(_TIFF):
        raise InvalidInputError(f"{path} is not a GeoTIFF; if it is an archive, unpack it")
    require_gis("rasterio", path)
