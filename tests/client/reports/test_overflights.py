"""Flights over each square, and the people under them."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio.transform import Affine

from airlane_client import InvalidInputError
from airlane_client.reports.overflights import Overflights
from airlane_core.model.approach import Move
from airlane_core.model.geography import Origin

ORIGIN = Origin(48.2, 16.37)
# Out and back along one line, and a second flight across it.
GRID = Overflights.of(
    [
        Move(0, (-900, 10, 50), (900, 10, 50), 0, 1),
        Move(0, (900, 10, 50), (-900, 10, 50), 1, 2),
        Move(1, (10, -900, 50), (10, 900, 50), 0, 1),
    ]
)


def raster(path, people, crs="EPSG:4326", step=0.001, **options):
    """Its middle is 400 m east and 300 m north of the origin."""
    latitude, longitude = ORIGIN.to_degrees(400, 300)
    x, y = Transformer.from_crs(4326, crs or 4326, always_xy=True).transform(longitude, latitude)
    people = np.atleast_3d(people).transpose(2, 0, 1)
    count, height, width = people.shape
    transform = Affine(step, 0, x - step * width / 2, 0, -step, y + step * height / 2)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, people.dtype, **options
    ) as file:
        file.write(people)
    return path


def test_a_flight_counts_once_in_each_square_that_it_crosses():
    flights = np.array(GRID.flights)
    ((row, column),) = np.argwhere(flights == 2)
    assert (GRID.west_m + column * GRID.cell_m, GRID.south_m + row * GRID.cell_m) == (0, 0)
    assert (GRID.cell_m, flights.sum()) == (25, 2 * (1_800 // 25 + 1))


@pytest.mark.parametrize(
    ("crs", "step", "size"), [("EPSG:4326", 0.001, 4), ("EPSG:3035", 5, 60), ("ESRI:54009", 100, 3)]
)
@pytest.mark.parametrize(
    ("kind", "nodata"), [("float32", np.nan), ("float32", -3e38), ("int16", -1), ("uint8", 255)]
)
def test_people_are_neither_lost_nor_moved(tmp_path, crs, step, size, kind, nodata):
    people = np.full((size, size), 200, kind)
    people[size // 2, size // 2] = nodata
    found = np.array(
        GRID.people(raster(tmp_path / "p.tif", people, crs, step, nodata=nodata), ORIGIN).counts
    )
    assert found.sum() == pytest.approx(200 * (size**2 - 1), rel=0.01)
    north, east = (
        ((np.indices(found.shape) + 0.5) * found).sum(axis=(1, 2)) / found.sum() * GRID.cell_m
    )
    assert (GRID.west_m + east, GRID.south_m + north) == pytest.approx((400, 300), abs=12)


@pytest.mark.parametrize(
    ("people", "options", "cause"),
    [
        (np.ones((2, 2, 3), "uint8"), {}, "has 3 bands"),
        (np.ones((2, 2), "uint8"), {"crs": None}, "no coordinate system"),
        (np.full((2, 2), -9999, "int16"), {}, "negative counts"),
        (np.zeros((2, 2), "uint8"), {}, "no people under the flights"),
    ],
)
def test_a_raster_that_is_not_of_people_here_is_refused(tmp_path, people, options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        GRID.people(raster(tmp_path / "p.tif", people, **options), ORIGIN)


def test_a_file_that_is_no_geotiff_or_is_cut_short_is_refused(tmp_path):
    path = raster(tmp_path / "p.tif", np.ones((60, 60)), step=0.0001)
    for data, cause in (
        (path.read_bytes()[:900], "cannot be read"),
        (b"<VRTDataset/>", "not a GeoTIFF"),
    ):
        path.write_bytes(data)
        with pytest.raises(InvalidInputError, match=cause):
            GRID.people(path, ORIGIN)


@pytest.mark.parametrize(("size", "uncovered"), [(300, 0), (80, 0.3)])
def test_flights_beyond_the_rasters_edge_are_counted(tmp_path, size, uncovered):
    path = raster(tmp_path / "p.tif", np.ones((size, size)), "EPSG:3035", 16)
    assert GRID.people(path, ORIGIN).uncovered_share == pytest.approx(uncovered, abs=0.06)
