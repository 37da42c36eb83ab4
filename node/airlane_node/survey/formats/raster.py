"""Files of ground heights: SRTM tiles and GeoTIFFs, zipped or not.

GDAL picks its driver by content, and some drivers follow links. So the driver is always named
here, and a file that would lead GDAL to anything but a TIFF is refused.
"""

import gzip
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import ProjError

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import check_count, read_head, require_gis
from airlane_core.readers.units import FOOT_M

MAX_CELLS = 64_000_000
MAX_RASTERS = 1_000
MAX_UNPACKED_BYTES = 2048 * MIB
# Beyond the shore of the Dead Sea and the top of Everest.
HEIGHT_RANGE_M = (-500.0, 9_000.0)

_ROWS_SAMPLED = 17
_TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_TILE_NAME = re.compile(r"(?<![a-z])([ns]\d\d)_?([ew]\d\d\d)(?!\d)", re.IGNORECASE)
# Three arc seconds, one, and one by two as it comes far from the equator.
_TILE_BYTES = (2 * 1201 * 1201, 2 * 3601 * 3601, 2 * 1801 * 3601)
# Files use these for "no data" without saying so, and a scale can make them look like heights.
_SENTINELS = (-32768, -32767, -9999, -999)
_UNITS_M = {
    r"m|met(er|re)s?": 1.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"(international|intl)?(ft|foot|feet)": FOOT_M,
    r"us(survey)?(ft|foot|feet)|(ft|foot|feet)us": 1200 / 3937,
}
_SETTINGS = {
    "GDAL_CACHEMAX": 32 * MIB,
    "GTIFF_REPORT_COMPD_CS": True,
    "GTIFF_POINT_GEO_IGNORE": False,
}


class Raster:
    """One open grid of heights. `transform` takes (column, row) of a cell's corner to `crs`."""

    def __init__(self, name: str, dataset: Any) -> None:
        self.name = name
        self._dataset = dataset
        _check_is_heights(name, dataset)
        crs = _crs_of(name, dataset)
        self._unit_m = _unit_m(name, dataset.units[0], crs)
        self.crs = crs.to_2d()
        self.transform = dataset.transform
        self.size: tuple[int, int] = dataset.width, dataset.height

    def heights_m(self, rows: tuple[int, int], columns: tuple[int, int]) -> NDArray[np.float32]:
        """Metres above sea level, and NaN in the voids."""
        dataset = self._dataset
        cells = dataset.read(1, window=(rows, columns), masked=True)
        stored = cells.data
        void = np.ma.getmaskarray(cells) | np.isin(stored, _SENTINELS)
        if dataset.count == 2:  # GDAL heeds an alpha band only beside small integers
            void |= dataset.read(2, window=(rows, columns)) == 0
        if stored.dtype.kind in "iu":
            void |= stored == np.iinfo(stored.dtype).max
        with np.errstate(over="ignore", invalid="ignore"):
            heights_m = (stored * np.float64(dataset.scales[0]) + dataset.offsets[0]) * self._unit_m
        void |= ~((heights_m >= HEIGHT_RANGE_M[0]) & (heights_m <= HEIGHT_RANGE_M[1]))
        return np.where(void, np.nan, heights_m).astype(np.float32)

    def is_all_zero(self) -> bool:
        """Going by some of its rows, as the whole may be very large."""
        width, height = self.size
        rows = np.unique(np.linspace(0, height - 1, _ROWS_SAMPLED).astype(int)).tolist()
        return not any(np.nan_to_num(self.heights_m((it, it + 1), (0, width))).any() for it in rows)


def visit_rasters(path: Path, visit: Callable[[Raster], None]) -> None:
    """Call `visit` with each grid in the file, while it is open."""
    head = read_head(path, max_bytes=None)
    require_gis("rasterio", path)
    import rasterio

    try:
        with rasterio.Env(**_SETTINGS), warnings.catch_warnings(action="ignore"):
            if head.startswith(_TIFF):
                beside = {file.name: file for file in path.absolute().parent.iterdir()}
                _check_companions(path, path.name, list(beside), lambda n: beside[n].open("rb"))
                with rasterio.open(path.absolute(), driver="GTiff") as dataset:
                    visit(Raster(str(path), dataset))
            elif head.startswith(b"PK\x03\x04"):
                _visit_archive(path, visit)
            elif re.search(r"\.hgt(\.gz)?$", path.name, re.IGNORECASE):
                with (
                    gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file,
                    _open_tile(str(path), path.name, file) as dataset,
                ):
                    visit(Raster(str(path), dataset))
            else:
                raise InvalidInputError(
                    f"{path} is not a terrain file that airlane reads: "
                    "give a GeoTIFF or an SRTM .hgt tile, zipped or not"
                )
    except (
        rasterio.errors.RasterioError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise InvalidInputError(f"cannot read {path}: {error.__cause__ or error}") from error


def _visit_archive(path: Path, visit: Callable[[Raster], None]) -> None:
    import rasterio

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_count(path, size, MAX_UNPACKED_BYTES, "bytes, once unpacked")
        names = sorted(archive.namelist())
        members = [
            member
            for member in map(PurePosixPath, names)
            if member.suffix.lower() in (".hgt", ".tif", ".tiff")
            and not member.name.startswith("._")  # what macOS adds to an archive
        ]
        if not members:
            raise InvalidInputError(f"{path} holds no .hgt tile or GeoTIFF")
        check_count(path, len(members), MAX_RASTERS, "grids")
        for member in members:
            name = str(path) if len(members) == 1 else f"{member} in {path}"
            if member.suffix.lower() == ".hgt":
                with archive.open(str(member)) as file:
                    opened = _open_tile(name, f"{member.name} {path.name}", file)
                    with opened as dataset:
                        visit(Raster(name, dataset))
            else:
                _check_companions(path, str(member), names, archive.open)
                source = f"/vsizip/{{{path.resolve()}}}/{member}"
                with rasterio.open(source, driver="GTiff") as dataset:
                    visit(Raster(name, dataset))


@contextmanager
def _open_tile(name: str, file_name: str, file: IO[bytes] | gzip.GzipFile) -> Iterator[Any]:
    """GDAL knows a tile only by its plain name, so it gets a copy in memory under that name."""
    from rasterio.io import MemoryFile

    if not (corner := _TILE_NAME.search(file_name)):
        raise InvalidInputError(
            f"{name} does not say where it lies: an SRTM tile is named for its south-west "
            "corner, as N43E007.hgt is"
        )
    data = file.read(max(_TILE_BYTES) + 1)
    if len(data) not in _TILE_BYTES:
        raise InvalidInputError(
            f"{name} is not a whole SRTM tile of 1201 or 3601 cells a side; download it again"
        )
    plain = "".join(corner.groups()).upper() + ".hgt"
    with MemoryFile(data, filename=plain) as copy, copy.open(driver="SRTMHGT") as dataset:
        yield dataset


def _check_companions(
    path: Path, name: str, names: list[str], opener: Callable[[str], IO[bytes]]
) -> None:
    """GDAL opens the mask and overviews that lie beside a TIFF with whichever driver fits."""
    companion = re.compile(re.escape(name) + r"(\.msk|\.ovr)+", re.IGNORECASE)
    for other in filter(companion.fullmatch, names):
        with opener(other) as file:
            if not file.read(4).startswith(_TIFF):
                raise InvalidInputError(f"{other}, which goes with {path}, is not a TIFF; move it")


def _check_is_heights(name: str, dataset: Any) -> None:
    if "OVERVIEW_FILE" in map(str.upper, dataset.tags(ns="OVERVIEWS")):
        raise InvalidInputError(f"{name} refers to another file for its overviews; save it anew")
    colours = [colour.name for colour in dataset.colorinterp]
    if colours[0] in ("red", "palette") or colours[1:] not in ([], ["alpha"]):
        raise InvalidInputError(
            f"{name} is a picture or has several bands; terrain is one band of heights"
        )
    is_plain_bytes = dataset.dtypes[0] == "uint8" and not dataset.units[0]
    label = f"{PurePosixPath(dataset.name).name} {dataset.descriptions[0]}"
    if (is_plain_bytes and dataset.scales[0] == 1) or re.search("hill.?shade", label, re.I):
        raise InvalidInputError(
            f"{name} is a hillshade or a grey picture; give the elevation model that it shows"
        )
    if dataset.dtypes[0].startswith("complex") or not dataset.scales[0]:
        raise InvalidInputError(f"{name} does not hold heights")
    rows, columns = dataset.block_shapes[0]
    if rows * columns > MAX_CELLS:
        raise InvalidInputError(
            f"{name} is stored in blocks of more than {MAX_CELLS:,} cells; save it in tiles"
        )


def _crs_of(name: str, dataset: Any) -> CRS:
    try:
        crs = CRS.from_wkt(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    except ProjError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InvalidInputError(
            f"{name} does not say its coordinate system (CRS); "
            "set it, as with: rio edit-info --crs EPSG:CODE FILE"
        )
    transform = dataset.transform
    if transform.is_identity or transform.is_degenerate or not np.isfinite(transform).all():
        raise InvalidInputError(f"{name} does not say where its cells lie")
    said = [axis.name for axis in crs.axis_info[2:]]
    said += [part.name for part in crs.sub_crs_list[1:]]
    said += [dataset.descriptions[0] or ""]
    tags = {**dataset.tags(), **dataset.tags(1)}
    said += [text for key, text in tags.items() if re.search("vert|height", key, re.I)]
    if "ellipsoid" in " ".join(said).casefold():
        raise InvalidInputError(
            f"{name} gives heights above the ellipsoid, which is up to 100 m from sea level; "
            "convert it to heights above sea level (a geoid, such as EGM2008)"
        )
    if any(axis.direction == "down" for axis in crs.axis_info):
        raise InvalidInputError(f"{name} gives depths, not heights")
    return crs


def _unit_m(name: str, unit: str | None, crs: CRS) -> float:
    """How many metres a height of 1 is."""
    declared_m = [float(axis.unit_conversion_factor) for axis in crs.axis_info[2:]]
    word = re.sub("[^a-z]", "", (unit or "").casefold())
    if word not in ("", "unknown", "unspecified", "none"):
        known_m = [size_m for form, size_m in _UNITS_M.items() if re.fullmatch(form, word)]
        if not known_m and not declared_m:
            raise InvalidInputError(f"{name} holds values in {unit!r:.40}, not metres or feet")
        declared_m += known_m
    if declared_m:
        if max(declared_m) > 1.001 * min(declared_m):
            raise InvalidInputError(
                f"{name} says that its heights are in {unit!r:.40}, "
                f"but its coordinate system says {crs.axis_info[2].unit_name}"
            )
        return declared_m[0]
    if crs.is_projected and abs(crs.axis_info[0].unit_conversion_factor - 1) > 0.001:
        # Such files come both ways, and either mistake puts lanes into hillsides.
        raise InvalidInputError(
            f"{name} is mapped in feet and does not say whether its heights are feet or metres; "
            "say which, as with: rio edit-info --bidx 1 --units ft FILE"
        )
    return 1.0
