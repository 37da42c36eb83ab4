"""Terrain files made here from a known surface, and the real ones where they are at hand."""

import gzip
import struct
import zipfile
from itertools import product

import numpy as np
import pytest
from pyproj import Transformer

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_node.survey import crs
from airlane_node.survey.terrain import read_terrain
from support.shared import shared_file

rasterio = pytest.importorskip("rasterio")

ORIGIN = Origin(40.76, -111.89)
BOUNDS = (-600, -600, 600, 600)
POINTS = np.random.default_rng(1).uniform(-400, 400, (2000, 2))
UTM = "EPSG:32612"


def slope_m(points):
    return 1300 + 0.1 * points[:, 0] - 0.05 * points[:, 1]


def surface(system=UTM, cell=10.0, size=120, origin=ORIGIN, turn_deg=0):
    """The slope at the centres of a square of cells about the origin, and the cells' transform."""
    there = Transformer.from_crs("OGC:CRS84", system, always_xy=True)
    affine = rasterio.Affine
    transform = (
        affine.translation(*there.transform(origin.longitude_deg, origin.latitude_deg))
        @ affine.rotation(turn_deg)
        @ affine.scale(cell, -cell)
        @ affine.translation(-size / 2, -size / 2)
    )
    columns, rows = np.meshgrid(np.arange(size) + 0.5, np.arange(size) + 0.5)
    degrees = there.transform(*(transform @ (columns.ravel(), rows.ravel())), direction="INVERSE")
    heights_m = slope_m(crs.to_metres(origin, np.column_stack(degrees)))
    return heights_m.reshape(size, size).astype("float32"), transform


def save(path, cells, transform, system=UTM, nodata=None, mask=None, tags=None, **settings):
    bands = cells.reshape(-1, *cells.shape[-2:])
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, system, transform, cells.dtype, nodata
    ) as file:
        file.write(bands)
        file.update_tags(**tags or {})
        if mask is not None:
            file.write_mask(mask)
        for name, value in settings.items():
            setattr(file, name, value)
    return path


def assert_reads_slope(*paths, origin=ORIGIN, within_m=0.01):
    terrain = read_terrain(paths, origin, BOUNDS)
    assert abs(terrain.heights_m(POINTS) - slope_m(POINTS)).max() < within_m
    return terrain


def refusal(*paths):
    with pytest.raises(InvalidInputError) as raised:
        read_terrain(paths, ORIGIN, BOUNDS).require_under(POINTS, "the streets")
    assert paths[0].name in str(raised.value)
    return str(raised.value)


@pytest.mark.parametrize(
    ("system", "cell", "turn_deg", "cell_m"),
    [(UTM, 10, 0, 10), (UTM, 10, 30, 10), ("EPSG:3857", 10, 0, 7.56), ("EPSG:4326", 1e-4, 0, 8.44)],
)
def test_any_projection(tmp_path, system, cell, turn_deg, cell_m):
    path = save(tmp_path / "a.tif", *surface(system, cell, turn_deg=turn_deg), system)
    assert assert_reads_slope(path).cell_m == pytest.approx(cell_m, abs=0.03)


@pytest.mark.parametrize(
    ("origin", "system", "cell"),
    [(Origin(-16.8, 179.999), "EPSG:4326", 1e-4), (Origin(-89.999, 10), "EPSG:3031", 10)],
)
def test_the_antimeridian_and_the_pole(tmp_path, origin, system, cell):
    path = save(tmp_path / "a.tif", *surface(system, cell, origin=origin), system)
    assert_reads_slope(path, origin=origin)


def test_tiles_that_abut_have_no_seam(tmp_path):
    cells, transform = surface()
    tiles = [
        save(
            tmp_path / f"{row}-{column}.tif",
            cells[row : row + 60, column : column + 60],
            transform @ transform.translation(column, row),
        )
        for row in (0, 60)
        for column in (0, 60)
    ]
    assert_reads_slope(*tiles)
    assert "is outside it" in refusal(*tiles[:3])


def test_a_file_reaches_its_edge_and_no_further(tmp_path):
    terrain = read_terrain([save(tmp_path / "a.tif", *surface(size=20))], ORIGIN, BOUNDS)
    points = np.array([[99.0, 0], [0, -99], [101, 0], [0, -101], [5000, 0], [np.nan, 0]])
    heights_m = terrain.heights_m(points)
    assert heights_m[:2] == pytest.approx(slope_m(points[:2]), abs=0.5)
    assert np.isnan(heights_m[2:]).all()
    assert terrain.heights_m(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize("order", [1, -1])
def test_the_finest_file_with_data_wins(tmp_path, order):
    cells, transform = surface(cell=5, size=40)
    cells[18:22, 18:22] = np.nan
    fine = save(tmp_path / "fine.tif", cells + 7, transform)
    coarse = save(tmp_path / "coarse.tif", *surface(cell=30))
    terrain = read_terrain([fine, coarse][::order], ORIGIN, BOUNDS)
    points = np.array([[0.0, 0], [50, 0], [300, 0]])
    assert terrain.heights_m(points) - slope_m(points) == pytest.approx([0, 7, 0], abs=0.01)
    assert terrain.cell_m == pytest.approx(5, abs=0.01)


def test_pixel_is_point(tmp_path):
    cells, transform = surface()
    path = save(tmp_path / "a.tif", cells, transform, tags={"AREA_OR_POINT": "Point"})
    # The file itself ties the first cell's centre, where others tie its corner.
    assert struct.pack("<d", transform.c + 5) in path.read_bytes()
    assert_reads_slope(path)


def test_scale_offset_and_feet(tmp_path):
    cells, transform = surface()
    packed = np.round((cells - 1000) * 50).astype("int16")
    path = save(tmp_path / "a.tif", packed, transform, scales=[0.02], offsets=[1000])
    assert_reads_slope(path, within_m=0.02)
    assert_reads_slope(save(tmp_path / "b.tif", cells / 0.3048, transform, units=["ft"]))
    assert_reads_slope(save(tmp_path / "c.tif", cells / 0.3048, transform, f"{UTM}+6360"))
    assert_reads_slope(save(tmp_path / "d.tif", cells, transform, f"{UTM}+5703"))


def test_a_map_in_feet_must_say_what_its_heights_are_in(tmp_path):
    cells, transform = surface("EPSG:3566", 30)
    assert "feet or metres" in refusal(save(tmp_path / "a.tif", cells, transform, "EPSG:3566"))
    assert_reads_slope(save(tmp_path / "b.tif", cells, transform, "EPSG:3566", units=["metre"]))


@pytest.mark.parametrize("value", [-32768, -9999, -3.4e38, 20000, np.nan, "nodata", "mask"])
def test_a_void_is_refused_by_place(tmp_path, value):
    cells, transform = surface()
    void = np.zeros(cells.shape, dtype=bool)
    void[58:62, 58:62] = True
    if value != "mask":
        cells[void] = 0 if value == "nodata" else value
    nodata, mask = 0 if value == "nodata" else None, ~void if value == "mask" else None
    message = refusal(save(tmp_path / "a.tif", cells, transform, nodata=nodata, mask=mask))
    assert "void under the streets at latitude 40.7" in message


def test_a_scale_does_not_turn_a_sentinel_into_a_height(tmp_path):
    cells, transform = surface()
    sentinels = np.full(cells.shape, -9999, dtype="int16")
    assert "void" in refusal(save(tmp_path / "a.tif", sentinels, transform, scales=[0.01]))


def test_what_is_not_heights_above_sea_level_is_refused(tmp_path):
    cells, transform = surface()
    grey = cells.astype("uint8")
    for name, said, arguments, settings in [
        ("a", "coordinate system", (cells, transform, None), {}),
        ("b", "picture", (np.array([grey] * 3), transform), {}),
        ("c", "hillshade", (grey, transform), {}),
        ("city_hillshade", "a hillshade", (cells, transform), {}),
        ("d", "ellipsoid", (*surface("EPSG:4326", 1e-4), "EPSG:4979"), {}),
        ("e", "not metres or feet", (cells, transform), {"units": ["degree"]}),
        ("f", "depths", (cells, transform, f"{UTM}+5715"), {}),
    ]:
        assert said in refusal(save(tmp_path / f"{name}.tif", *arguments, **settings))


def test_a_file_that_leads_to_another_is_refused(tmp_path):
    path = save(tmp_path / "a.tif", *surface())
    link = (
        '<VRTDataset rasterXSize="120" rasterYSize="120"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{path}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    (tmp_path / "b.tif").write_text(link)
    assert "not a terrain file" in refusal(tmp_path / "b.tif")
    (tmp_path / "a.tif.msk").write_text(link)
    assert "a.tif.msk" in refusal(path)


def test_broken_files_are_refused(tmp_path):
    path = save(tmp_path / "a.tif", *surface())
    path.write_bytes(path.read_bytes()[:20_000])
    assert "cannot read" in refusal(path)
    assert "cannot read" in refusal(tmp_path / "missing.tif")
    for name, said in [("N40W112.hgt", "whole SRTM tile"), ("city.hgt", "where it lies")]:
        (tmp_path / name).write_bytes(bytes(1000))
        assert said in refusal(tmp_path / name)


def test_too_many_cells_are_refused_before_they_are_read(tmp_path):
    assert "the limit is" in refusal(save(tmp_path / "a.tif", *surface(cell=0.1)))


def test_a_zipped_geotiff(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(save(tmp_path / "a.tif", *surface()), "data/A.TIF")
    assert_reads_slope(tmp_path / "a.zip")


def tile(west_deg, side):
    """Heights that rise by a metre a cell eastwards from 112 W, and southwards from 41 N."""
    steps = np.arange(side)
    return (steps[:, None] + steps + (west_deg + 112) * (side - 1)).astype(">i2").tobytes()


@pytest.mark.parametrize(
    ("name", "side"),
    [("{}.hgt", 1201), ("{}.HGT", 3601), ("{}.SRTMGL3.hgt.zip", 1201), ("{}.hgt.gz", 1201)],
)
def test_srtm_tiles_across_their_seam(tmp_path, name, side):
    origin, paths = Origin(40.76, -111), []
    for corner, west_deg in (("N40W112", -112), ("n40w111", -111)):
        paths.append(path := tmp_path / name.format(corner))
        data = tile(west_deg, side)
        if name.endswith("zip"):
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr(f"tiles/{corner}.hgt", data)
        else:
            path.write_bytes(gzip.compress(data, 1) if name.endswith("gz") else data)
    longitude_deg, latitude_deg = crs.from_metres(origin, POINTS).T
    expected_m = (longitude_deg + 112 + 41 - latitude_deg) * (side - 1)
    heights_m = read_terrain(paths, origin, BOUNDS).heights_m(POINTS)
    assert heights_m == pytest.approx(expected_m, abs=0.01)


def test_real_files_agree_with_their_own_cells():
    for name, origin in [
        ("N43E007.hgt.zip", Origin(43.74, 7.42)),
        ("helsinki-lapinlahti-dem.tif", Origin(60.168, 24.9124)),
    ]:
        path = shared_file(f"terrain/{name}")
        with rasterio.open(path) as file:
            row, column = file.index(origin.longitude_deg, origin.latitude_deg)
            point = crs.to_metres(origin, np.array([file.xy(row, column)]))
            expected_m = file.read(1)[row, column]
        terrain = read_terrain([path], origin, BOUNDS)
        assert terrain.heights_m(point)[0] == pytest.approx(expected_m, abs=0.01)
        assert "does not cover the streets" in refusal(path)


@pytest.mark.parametrize(
    ("columns", "fill_m"),
    [(slice(0, 190), 0), *product([slice(50, 70), slice(0, 70)], [0, -1, -99])],
)
@pytest.mark.parametrize("lower_m", [0, 1_260])
def test_a_band_of_zeros_is_a_void(tmp_path, columns, lower_m, fill_m):
    cells, transform = surface(size=200)
    sound = save(tmp_path / "coarse.tif", surface(cell=30)[0] - lower_m, surface(cell=30)[1])
    cells -= lower_m
    cells[:, columns] = fill_m
    path = save(tmp_path / "a.tif", cells, transform)
    assert "void under the streets" in refusal(path)
    heights_m = read_terrain([path, sound], ORIGIN, BOUNDS).heights_m(POINTS)
    assert heights_m == pytest.approx(slope_m(POINTS) - lower_m, abs=0.01)


@pytest.mark.parametrize("share", [1, 0])
def test_zeros_that_the_land_comes_down_to_are_the_sea(tmp_path, share):
    cells, transform = surface()
    path = save(tmp_path / "a.tif", share * np.maximum(cells - 1_300, 0), transform)
    heights_m = read_terrain([path], ORIGIN, BOUNDS).heights_m(POINTS)
    assert heights_m == pytest.approx(share * np.maximum(slope_m(POINTS) - 1_300, 0), abs=0.5)
