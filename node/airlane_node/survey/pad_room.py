"""Where on a city network a pad may stand, or a delivery may stop."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from airlane_core.model.errors import RefusedError
from airlane_node.airspace.areas import footprints
from airlane_node.airspace.chart import UNIT_M
from airlane_node.airspace.geometry import Floats, Indexes, nearest_on_segments
from airlane_node.airspace.network import BAND_M, Network
from airlane_node.survey.ground import LEAST_PAD_ROOM_M, highest_under_m
from airlane_node.survey.record import Survey

_HEADROOM_M = 5.0
_LEAST_BAND_M = 1.0
# A pad has a way out if the chart is open this far from it in one of these directions.
_WAY_OUT_M = 80.0
WAYS_OUT = 16
_SAME_ROOF_M = 0.05
# A slope alone may raise a cell's floor by this much.
_SLOPE_M = 10.0
OUTSIDE = "outside the area"

Flags = NDArray[np.bool_]


def lattice(reach_m: float, step_m: float) -> Floats:
    """Places within reach of the origin, nearest first."""
    count = int(reach_m // step_m)
    places = (np.indices((2 * count + 1,) * 2).reshape(2, -1).T - count) * step_m
    away_m = np.linalg.norm(places, axis=1)
    order = away_m.argsort(kind="stable")
    return np.asarray(places[order[away_m[order] <= reach_m]])


class Spots(NamedTuple):
    """What a pad would be at each of some places."""

    ground_m: Floats
    # The highest roof under it, as a building's index or else -1, and its height above `ground_m`.
    roof: Indexes
    up_m: Floats
    ways_out: Indexes
    is_under_airway: Flags
    # For each thing that bars a pad, the places that it bars. The gravest come first.
    faults: dict[str, Flags]


class PadRoom:
    """An index of a network's chart and lanes, and of its survey. It knows nothing of sites."""

    def __init__(self, network: Network, survey: Survey) -> None:
        if network.chart is None:
            raise RefusedError("only a city network takes pads that no lane joins")
        if survey.buildings is None:
            raise RefusedError("the network's survey has no buildings, so no pad can be checked")
        self.chart, self.survey, self.buildings = network.chart, survey, survey.buildings
        self.lanes, self._rules = network.lanes, network.rules
        ground_m, self._floor_m, self._ceiling_m = self.chart.layers_m()
        # Not the network's own answer, which a proposed junction could change.
        self.has_terrain = bool(ground_m.any())
        # With no survey, a raised floor is all that is known of a building or a low zone.
        self._open_floor_m = math.inf
        if survey.band_m is None and not len(self.buildings.footprints):
            usual_m = float((self._floor_m - ground_m).min())
            self._open_floor_m = usual_m + (_SLOPE_M if self.has_terrain else UNIT_M)
        self._lane_ends = np.array(list(network.lane_ends.values()))
        self._lane_tree = shapely.STRtree(footprints(self._lane_ends))
        self._building_tree = shapely.STRtree(self.buildings.footprints)
        self._zone_tree = shapely.STRtree([it.shape for it in survey.zones])
        self._roofless = frozenset(self.buildings.roofless)

    def roofs_at(self, point_m: tuple[float, float]) -> list[int]:
        under = self._building_tree.query(shapely.Point(point_m), "intersects").tolist()
        return [it for it in under if it not in self._roofless]

    def is_in_zone(self, point_m: tuple[float, float], ground_m: float) -> bool:
        """Inside one that reaches down to the heights that are flown."""
        zones = (
            self.survey.zones[it] for it in self._zone_tree.query(shapely.Point(point_m), "within")
        )
        lowest_m = ground_m + (self.survey.band_m or BAND_M)[0]
        return any(it.span_m(np.array(ground_m))[0] < lowest_m for it in zones)

    def ground_m(self, places: Floats) -> Floats:
        if not self.has_terrain:
            return np.zeros(len(places))
        return np.array([self.chart.ground_m(*it) for it in places.tolist()]).round(2)

    def spots(self, places: Floats, stated_m: Floats | None = None, spare_m: float = 0.0) -> Spots:
        """Off the roofs, `stated_m` replaces the chart's ground. `spare_m` adds to each gap."""
        points, around = _shapes_of(places)
        roof, roof_m, tallest_m, is_on_edge = self._among_buildings(points, around, spare_m)
        is_cramped = is_on_edge | (tallest_m > roof_m + _SAME_ROOF_M - spare_m / 10)
        ground_m = self.ground_m(places)
        if stated_m is not None:
            ground_m = np.where(roof < 0, stated_m, ground_m)
        up_m = np.where(roof < 0, 0, np.maximum(roof_m - ground_m, 0)).round(2)
        on_ground = {f"within {LEAST_PAD_ROOM_M:g} m of something taller": is_cramped}
        return Spots(
            ground_m, roof, up_m, *self._columns(places, ground_m, up_m, on_ground, spare_m)
        )

    def stop_faults(self, places: Floats, up_m: float, spare_m: float = 0.0) -> dict[str, Flags]:
        """As in Spots, for an aircraft that comes down to this height above the ground."""
        _, roof_m, tallest_m, _ = self._among_buildings(*_shapes_of(places), spare_m)
        ground_m = self.ground_m(places)
        clear_m = ground_m + up_m - LEAST_PAD_ROOM_M - spare_m
        on_ground = {
            "under a building": roof_m > clear_m,
            f"within {LEAST_PAD_ROOM_M:g} m of a building": tallest_m > clear_m,
        }
        return self._columns(places, ground_m, np.full(len(places), up_m), on_ground, spare_m)[2]

    def _columns(
        self,
        places: Floats,
        ground_m: Floats,
        up_m: Floats,
        on_ground: dict[str, Flags],
        spare_m: float,
    ) -> tuple[Indexes, Flags, dict[str, Flags]]:
        """The last three of Spots, for columns that come down to these heights."""
        points, around = _shapes_of(places)
        pads = np.column_stack([places, ground_m + up_m])
        floor_m, ceiling_m = self._band_m(places)
        is_under_airway, is_in_airway = self._among_lanes(pads, points, around, spare_m)
        ways_out = self._ways_out(places)
        is_outside = np.zeros(len(places), bool)
        if self.survey.area is not None:
            is_outside = ~shapely.contains_xy(self.survey.area, places)
        most_m = self.chart.max_off_airway_m
        is_remote = not len(self._lane_tree.query_nearest(around, most_m))
        faults = {
            OUTSIDE: is_outside,
            "in or beside a no-fly zone": self._in_zones(points, around, ground_m, ceiling_m),
            "under airspace that is shut or too low": (ceiling_m < floor_m + _LEAST_BAND_M)
            | (ceiling_m < pads[:, 2] + _HEADROOM_M),
            **on_ground,
            "near an obstacle that no survey describes": floor_m > ground_m + self._open_floor_m,
            f"within {self._rules.spacing_m:g} m of an airway": is_in_airway,
            "hemmed in by shut airspace": ways_out == 0,
            f"over {most_m:,g} m from any airway": np.full(len(places), is_remote),
        }
        return ways_out, is_under_airway, faults

    def nearest_open(self, place: Floats) -> Floats:
        """The place itself if the chart is open there, or else the nearest open cell's centre."""
        floor_m, ceiling_m = self._band_m(place)
        if floor_m <= ceiling_m:
            return place
        rows, columns = np.nonzero(self._floor_m <= self._ceiling_m)
        chart = self.chart
        centres = (np.column_stack([columns, rows]) + 0.5) * chart.cell_m + (
            chart.west_m,
            chart.south_m,
        )
        return np.asarray(centres[np.linalg.norm(centres - place, axis=1).argmin()])

    def _band_m(self, places: Floats) -> tuple[Floats, Floats]:
        chart = self.chart
        column = np.floor((places[..., 0] - chart.west_m) / chart.cell_m).astype(int)
        row = np.floor((places[..., 1] - chart.south_m) / chart.cell_m).astype(int)
        is_on = (column >= 0) & (column < chart.columns) & (row >= 0) & (row < chart.rows)
        at = np.where(is_on, row * chart.columns + column, 0)
        return np.where(is_on, self._floor_m.take(at), np.inf), self._ceiling_m.take(at)

    def _ways_out(self, places: Floats) -> Indexes:
        angles = np.arange(WAYS_OUT) * math.tau / WAYS_OUT
        along_m = np.linspace(0, _WAY_OUT_M, math.ceil(_WAY_OUT_M / self.chart.cell_m) + 1)[1:]
        rays = np.column_stack([np.cos(angles), np.sin(angles)])[:, None] * along_m[:, None]
        floor_m, ceiling_m = self._band_m(places[:, None, None] + rays)
        return np.asarray((floor_m <= ceiling_m).all(axis=2).sum(axis=1))

    def _among_buildings(
        self, points: NDArray[np.object_], around: BaseGeometry, spare_m: float
    ) -> tuple[Indexes, Floats, Floats, Flags]:
        """For each point: the highest roof under it, that roof's true height, the true height of
        the tallest thing near it, and whether it is at the roof's edge."""
        room_m = LEAST_PAD_ROOM_M + spare_m
        near = np.sort(self._building_tree.query(around, "dwithin", room_m))
        outlines, tops_m = self.buildings.footprints[near], self.buildings.heights_m[near]
        if self.has_terrain and len(near):
            tops_m = tops_m + highest_under_m(outlines, self.ground_m)
        shapely.prepare(outlines)
        roof = np.full(len(points), -1)
        roof_m, tallest_m = np.full((2, len(points)), -np.inf)
        is_on_edge = np.zeros(len(points), bool)
        for number, outline, top_m in zip(near.tolist(), outlines, tops_m, strict=True):
            beside = np.flatnonzero(shapely.dwithin(outline, points, room_m))
            is_roof = number not in self._roofless
            tallest_m[beside] = np.maximum(tallest_m[beside], top_m)
            on = beside[shapely.intersects(outline, points[beside]) & (top_m > roof_m[beside])]
            if is_roof:
                roof[on], roof_m[on] = number, top_m
                is_on_edge[on] = spare_m and shapely.dwithin(outline.boundary, points[on], spare_m)
        return roof, roof_m, tallest_m, is_on_edge

    def _among_lanes(
        self, pads: Floats, points: NDArray[np.object_], around: BaseGeometry, spare_m: float
    ) -> tuple[Flags, Flags]:
        """Whether a lane is within the spacing of each pad's column, and of the pad itself."""
        reach_m = self._rules.spacing_m + spare_m
        is_under, is_in = np.zeros((2, len(pads)), bool)
        for lane in self._lane_tree.query(around, "dwithin", reach_m):
            is_under |= shapely.dwithin(self._lane_tree.geometries[lane], points, reach_m)
            start, end = (np.broadcast_to(it, pads.shape) for it in self._lane_ends[lane])
            is_in |= np.linalg.norm(nearest_on_segments(pads, start, end) - pads, axis=1) < reach_m
        return is_under, is_in

    def _in_zones(
        self, points: NDArray[np.object_], around: BaseGeometry, ground_m: Floats, top_m: Floats
    ) -> Flags:
        """A column may stand under a zone, if the chart's ceiling keeps it below."""
        found = np.zeros(len(points), bool)
        for number in self._zone_tree.query(around, "dwithin", self._rules.spacing_m):
            zone = self.survey.zones[number]
            shapely.prepare(zone.shape)
            reaches = zone.span_m(ground_m)[0] < top_m + self._rules.leeway_m
            found |= reaches & shapely.dwithin(zone.shape, points, self._rules.spacing_m)
        return found


def _shapes_of(places: Floats) -> tuple[NDArray[np.object_], BaseGeometry]:
    """As points, and a box round them all."""
    around = shapely.box(*places.min(axis=0) - 0.01, *places.max(axis=0) + 0.01)
    return np.asarray(shapely.points(places)), around


_latest: list[PadRoom] = []


def pad_room(network: Network, survey: Survey) -> PadRoom:
    """The last two indexes are kept, as two editions may be in use."""
    for room in _latest[:]:
        if room.survey is survey and room.chart is network.chart and room.lanes is network.lanes:
            return room
    room = PadRoom(network, survey)
    _latest[:] = [room, *_latest[:1]]
    return room
