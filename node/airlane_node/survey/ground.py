"""What lies under the lanes, and the band of heights that it leaves them."""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_core.model.zones import Height
from airlane_node.airspace.areas import footprints
from airlane_node.airspace.geometry import Floats
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.formats.layer import Geometries
from airlane_node.survey.terrain import Terrain

BUILDING_CLEARANCE_M = 15.0
# A street is seldom wide enough for the whole clearance, so a pad's column may have this little.
LEAST_PAD_ROOM_M = 5.0
# Coarse terrain is seldom further out than this. A roof, feet or an ellipsoid height often is.
MOST_SURVEY_GAP_M = 20.0
# A band is given at this many evenly spaced stations of a stretch, its two ends included.
STATIONS = 9
_PROBE_RANGE_M = 0.25, 2.5
# For what the ground may do between two probes, and for rounding.
_TERRAIN_MARGIN_M = 1.0
_ROUNDING_M = 0.05
_LONG_SPAN_M = 200.0
_PROFILE_STEP_RANGE_M = 2.0, 10.0
_STRAIGHT_WITHIN_M = 0.25


class Platform(NamedTuple):
    """Level ground at a surveyed height, which meets the terrain at twice its radius."""

    east_m: float
    north_m: float
    ground_m: float
    radius_m: float


def _around(heights_m: Floats, stretches: int, probes: int) -> Floats:
    """For each station of each stretch, the heights as far as the stations on either side."""
    padded = np.pad(heights_m.reshape(stretches, -1), ((0, 0), (probes, probes)), mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * probes + 1, axis=1)[:, ::probes]


def highest_under_m(outlines: Geometries, heights_m: Callable[[Floats], Floats]) -> Floats:
    """What each obstacle stands on: the highest ground under its corners. NaN if not known."""
    corners, owner = shapely.get_coordinates(outlines, return_index=True)
    bases_m, corners_m = np.full(len(outlines), np.nan), heights_m(corners)
    np.fmax.at(bases_m, owner, corners_m)
    # The far end of a cable may be up a hill that the terrain does not reach.
    unsure = np.unique(owner[np.isnan(corners_m)])
    bases_m[unsure[shapely.length(outlines[unsure]) > 2 * _LONG_SPAN_M]] = np.nan
    return bases_m


class _Bounds:
    """Heights that hold within reach of some shapes."""

    def __init__(self, bounds: Sequence[tuple[shapely.Geometry, Height]], reach_m: float) -> None:
        self._tree, self._reach_m = shapely.STRtree([it[0] for it in bounds]), reach_m
        self._heights = np.array([it[1] for it in bounds], float).reshape(-1, 2)

    def tightest_m(self, stretches: Floats, pick: np.ufunc, loosest_m: float) -> Floats:
        """Two columns with a row for each stretch: above the ground, and above the sea."""
        found_m = np.full((2, len(stretches), 1), loosest_m)
        if len(self._heights):
            stretch, bound = self._tree.query(footprints(stretches), "dwithin", self._reach_m)
            heights_m, is_above_sea = self._heights[bound].T
            pick.at(found_m, (is_above_sea.astype(int), stretch, 0), heights_m)
        return found_m


class Ground:
    """With no terrain it is flat, at a height of zero. NaN marks ground that is not known."""

    def __init__(
        self,
        terrain: Terrain | None = None,
        buildings: Buildings | None = None,
        platforms: Sequence[Platform] = (),
    ) -> None:
        self.terrain, self._platforms = terrain, platforms
        buildings = buildings or Buildings()
        self.footprints = buildings.footprints
        self._tree = shapely.STRtree(self.footprints)
        bases_m = highest_under_m(self.footprints, self.heights_m)
        self.roofs_m: Floats = np.nan_to_num(bases_m + buildings.heights_m, nan=np.inf)
        self.building_heights_m = buildings.heights_m
        self._floors = self._ceilings = _Bounds((), 0)

    def narrowed(
        self,
        floors: Sequence[tuple[shapely.Geometry, Height]],
        ceilings: Sequence[tuple[shapely.Geometry, Height]],
        reach_m: float,
    ) -> "Ground":
        """The same ground, whose band also keeps to these heights near their shapes."""
        other = copy.copy(self)
        other._floors, other._ceilings = _Bounds(floors, reach_m), _Bounds(ceilings, reach_m)
        return other

    def heights_m(self, points: Floats) -> Floats:
        """Under points in an array of any shape whose last axis starts with east and north."""
        if self.terrain is None or not points.size:
            return np.zeros(points.shape[:-1])
        places = points[..., :2].reshape(-1, 2)
        return self._levelled_m(places, self.terrain.heights_m(places)).reshape(points.shape[:-1])

    def _levelled_m(self, places: Floats, terrain_m: Floats) -> Floats:
        if not self._platforms:
            return terrain_m
        heights_m = terrain_m.copy()
        east_m, north_m, _, radius_m = np.array(self._platforms).T
        (west, south), (east, north) = places.min(axis=0), places.max(axis=0)
        gaps_m = np.max([west - east_m, east_m - east, south - north_m, north_m - north], axis=0)
        for it in compress(self._platforms, gaps_m < 2 * radius_m):
            share = np.clip(2 - np.linalg.norm(places - it[:2], axis=1) / it.radius_m, 0, 1)
            heights_m += share * (it.ground_m - heights_m)
        return heights_m

    def band_m(self, stretches: Floats, low_m: float, high_m: float) -> tuple[Floats, Floats]:
        """The floor and the ceiling at each station of each (start, end).

        A straight lane that is between them at every station is so all along.
        """
        lows_m, sea_floors_m = self._floors.tightest_m(stretches, np.maximum, -np.inf)
        highs_m, sea_ceilings_m = self._ceilings.tightest_m(stretches, np.minimum, np.inf)
        floor_m = np.maximum(lows_m, np.full(STATIONS, low_m))
        ceiling_m = np.minimum(highs_m, np.full(STATIONS, high_m))
        if self.terrain:
            starts, ends = stretches[:, :1, :2], stretches[:, 1:, :2]
            probe_m = float(np.clip(self.terrain.cell_m / 2, *_PROBE_RANGE_M))
            longest_m = np.linalg.norm(ends - starts, axis=2).max()
            probes = max(math.ceil(longest_m / (STATIONS - 1) / probe_m), 1)
            parts = np.linspace(0, 1, (STATIONS - 1) * probes + 1)[None, :, None]
            places = (starts + parts * (ends - starts)).reshape(-1, 2)
            terrain_m = self.terrain.heights_m(places)
            heights_m = self._levelled_m(places, terrain_m)
            # A survey holds for its pads, so the terrain may still be right beside them.
            tops_m = np.maximum(np.maximum(heights_m, terrain_m), self.terrain.sea.level_m)
            floor_m += _around(tops_m, len(stretches), probes).max(axis=2) + _TERRAIN_MARGIN_M
            ceiling_m += _around(heights_m, len(stretches), probes).min(axis=2) - _TERRAIN_MARGIN_M
        if len(self.footprints):
            floor_m = np.maximum(floor_m, self._over_roofs_m(footprints(stretches))[:, None])
        floor_m = np.maximum(floor_m, sea_floors_m)
        ceiling_m = np.minimum(ceiling_m, sea_ceilings_m)
        return np.nan_to_num(floor_m, nan=np.inf), np.nan_to_num(ceiling_m, nan=-np.inf)

    def holds(self, lanes: Floats, low_m: float, high_m: float) -> NDArray[np.bool_]:
        """Whether each lane, as its two true points, is within the band."""
        floor_m, ceiling_m = self.band_m(lanes, low_m, high_m)
        heights_m = np.linspace(lanes[:, 0, 2], lanes[:, 1, 2], STATIONS, axis=1)
        return np.asarray(((floor_m <= heights_m + 1e-9) & (heights_m - 1e-9 <= ceiling_m)).all(1))

    def _over_roofs_m(self, outlines: Geometries) -> Floats:
        clearance_m = BUILDING_CLEARANCE_M + _ROUNDING_M
        outline, building = self._tree.query(outlines, "dwithin", clearance_m)
        floor_m = np.full(len(outlines), -np.inf)
        np.maximum.at(floor_m, outline, self.roofs_m[building] + clearance_m)
        return floor_m

    def room_m(self, points: Floats) -> Floats:
        """From each point to the nearest building, or just over the clearance if none is nearer."""
        most_m = BUILDING_CLEARANCE_M + _ROUNDING_M
        found, distances_m = self._tree.query_nearest(
            shapely.points(points), most_m, return_distance=True, all_matches=False
        )
        room_m = np.full(len(points), most_m)
        room_m[found[0]] = distances_m
        return room_m

    def profile_m(self, start: Floats, end: Floats) -> tuple[float, ...]:
        """A lane's `ground_profile_m`."""
        if self.terrain is None:
            return ()
        step_m = float(np.clip(self.terrain.cell_m, *_PROFILE_STEP_RANGE_M))
        count = math.ceil(math.dist(start[:2], end[:2]) / step_m) + 1
        heights_m = self.heights_m(np.linspace(start, end, max(count, 2)))
        straight_m = np.linspace(heights_m[0], heights_m[-1], len(heights_m))
        if abs(heights_m - straight_m).max() <= _STRAIGHT_WITHIN_M:
            return ()
        return tuple(heights_m[1:-1].round(1).tolist())
