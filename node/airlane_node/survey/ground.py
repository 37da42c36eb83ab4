"""What lies under the lanes, and the band of heights that it leaves them."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_client.model.zones import Height
from airlane_node.airspace.areas import footprints
from airlane_node.airspace.geometry import Floats
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.formats.layer import Geometries
from airlane_node.survey.terrain import Terrain

BUILDING_CLEARANCE_M = 15.0
# A street is seldom wide enough for the whole clearance, so a pad's column may have this little.
LEAST_PAD_ROOM_M = 5.0
# A band is given at this many evenly spaced stations of a stretch, its two ends included.
STATIONS = 9
_PROBE_RANGE_M = 0.25, 2.5
# For what the ground may do between two probes, and for rounding.
_TERRAIN_MARGIN_M = 1.0
_ROUNDING_M = 0.05
_PROFILE_STEP_RANGE_M = 2.0, 10.0
_STRAIGHT_WITHIN_M = 0.25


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

    def __init__(self, terrain: Terrain | None = None, buildings: Buildings | None = None) -> None:
        self.terrain = terrain
        buildings = buildings or Buildings()
        self.footprints = buildings.footprints
        self._tree = shapely.STRtree(self.footprints)
        # A building on a slope is taken to stand on the highest ground under it.
        corners, owner = shapely.get_coordinates(self.footprints, return_index=True)
        bases_m = np.full(len(self.footprints), np.nan)
        np.fmax.at(bases_m, owner, self.heights_m(corners))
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
        return self.terrain.heights_m(points[..., :2].reshape(-1, 2)).reshape(points.shape[:-1])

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
            heights_m = self.heights_m(starts + parts * (ends - starts))
            padded = np.pad(heights_m, ((0, 0), (probes, probes)), mode="edge")
            around = np.lib.stride_tricks.sliding_window_view(padded, 2 * probes + 1, axis=1)
            floor_m += around[:, ::probes].max(axis=2) + _TERRAIN_MARGIN_M
            ceiling_m += around[:, ::probes].min(axis=2) - _TERRAIN_MARGIN_M
        if len(self.footprints):
            floor_m = np.maximum(floor_m, self._over_roofs_m(footprints(stretches))[:, None])
        floor_m, ceiling_m = (
            np.maximum(floor_m, sea_floors_m),
            np.minimum(ceiling_m, sea_ceilings_m),
        )
        return np.nan_to_num(floor_m, nan=np.inf), np.nan_to_num(ceiling_m, nan=-np.inf)

    def holds(self, lanes: Floats, low_m: float, high_m: float) -> NDArray[np.bool_]:
        """Whether each lane, as its two true points, is within the band."""
        floor_m, ceiling_m = self.band_m(lanes, low_m, high_m)
        heights_m = np.linspace(lanes[:, 0, 2], lanes[:, 1, 2], STATIONS, axis=1)
        return np.asarray(((floor_m <= heights_m + 1e-9) & (heights_m - 1e-9 <= ceiling_m)).all(1))

    def _over_roofs_m(self, shadows: Geometries) -> Floats:
        clearance_m = BUILDING_CLEARANCE_M + _ROUNDING_M
        shadow, building = self._tree.query(shadows, "dwithin", clearance_m)
        floor_m = np.full(len(shadows), -np.inf)
        np.maximum.at(floor_m, shadow, self.roofs_m[building] + clearance_m)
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
