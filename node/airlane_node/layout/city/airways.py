"""Three families of parallel one-way airways, which bend round what is in their way or stop at it.

Each airway is searched for twice: sideways, and then, over terrain, in height.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from airlane_node.airspace.chart import Chart
from airlane_node.airspace.geometry import Floats, closest_points
from airlane_node.layout.city.cells import Cells, at_corners
from airlane_node.layout.city.lanes import least_speed_mps
from airlane_node.layout.city.levels import FAMILIES
from airlane_node.layout.city.search import GAP_COST_M, LEAST_LANES, cheapest_runs
from airlane_node.layout.design import FlyableDesign
from airlane_node.layout.express.occupied import OccupiedSpace

_LANE_M, _TERRAIN_LANE_M = 200.0, 100.0
_MOST_ASIDE_M = 150.0
# An offset is a tenth of a lane, so a bend of two offsets is under 12 degrees.
_OFFSETS_PER_LANE, _MOST_MOVE, _MOST_BEND = 10, 4, 2
# Over terrain, a junction may be this far from its level, by steps of this.
_PLAY_M, _HEIGHT_STEP_M, _MOST_HEIGHT_MOVE = 36.0, 3.0, 8
_SMOOTHING_M = 50.0
# Of a lane's length.
_MOST_RISE = 0.45
_ROUNDING_M = 0.1
# Costs, in metres of extra flight: for each metre off the line and off the level, for the square
# of a bend in offsets, for crossing a landmark, and for leaving out a lane at the area's edge.
_ASIDE_COST, _OFF_LEVEL_COST, _BEND_COST_M = 0.05, 1.5, 2.0
_LANDMARK_COST_M, _EDGE_GAP_COST_M = (200.0, 300.0), 10.0

Flags = NDArray[np.bool_]


class AirwayPlanner:
    def __init__(
        self,
        chart: Chart,
        area: BaseGeometry,
        landmarks: Sequence[BaseGeometry],
        design: FlyableDesign,
        *,
        has_terrain: bool,
    ) -> None:
        self._chart, self._area, self._design = chart, area, design
        self._inner = area.buffer(-3 * chart.cell_m)
        self._cells = cells = Cells(*chart.packed[:5])
        ground_m, floor_m, ceiling_m = chart.layers_m()
        self._floor_m = at_corners(floor_m, np.maximum)
        self._ceiling_m = at_corners(ceiling_m, np.minimum)
        self._base_m = _smoothed_m(ground_m, floor_m <= ceiling_m, cells) if has_terrain else None
        marked = np.zeros(cells.shape)
        for shape in landmarks:
            marked[cells.near(shape, design.rules.leeway_m)] = 1
        self._marked = at_corners(marked, np.maximum) if landmarks else None
        self._lane_m = max(_TERRAIN_LANE_M if has_terrain else _LANE_M, 2 * design.rules.spacing_m)
        self._laid = OccupiedSpace(design.rules.spacing_m)

    def airways(self, levels_m: list[float], apart_m: float) -> Iterator[tuple[str, int, Floats]]:
        """Each unbroken run: its airway's name, its first lane's number, and its true points."""
        outline = shapely.get_coordinates(self._area.convex_hull) @ [1, 1j]
        for number, (family, level_m) in enumerate(zip(FAMILIES, levels_m, strict=True)):
            heading = complex(np.exp(1j * math.pi * number / len(FAMILIES)))
            seen = outline / heading
            # The middle family is shifted, so that three airways never cross at one place.
            shift = number % 2 / 2
            lines = range(
                math.ceil(seen.imag.min() / apart_m - shift),
                math.floor(seen.imag.max() / apart_m - shift) + 1,
            )
            first, last = np.array([seen.real.min(), seen.real.max()]) / self._lane_m
            along_m = np.arange(math.ceil(first), math.floor(last) + 1) * self._lane_m
            for count, line in enumerate(lines if len(along_m) > LEAST_LANES else (), 1):
                stations = (along_m + 1j * (line + shift) * apart_m) * heading
                for start, points in self._runs(
                    stations[:: -1 if line % 2 else 1], level_m, apart_m
                ):
                    self._laid.add(np.stack([points[:-1], points[1:]], axis=1))
                    yield f"{family}{count}", start + 1, points

    def _runs(
        self, stations: NDArray[np.complex128], level_m: float, apart_m: float
    ) -> Iterator[tuple[int, Floats]]:
        for start, places in self._sideways(stations, level_m, apart_m):
            points = np.column_stack([places.real, places.imag, self._level_m(places, level_m)])
            runs = [(0, points)] if self._base_m is None else self._in_height(points)
            for more, run in runs:
                yield from self._sound_parts(start + more, run.round(2) + 0.0)

    def _level_m(self, places: NDArray[np.complex128], level_m: float) -> Floats:
        if self._base_m is None:
            return np.full(places.shape, level_m)
        return self._base_m.take(self._cells.corner_nearest(places.real, places.imag)) + level_m

    def _sideways(
        self, stations: NDArray[np.complex128], level_m: float, apart_m: float
    ) -> Iterator[tuple[int, NDArray[np.complex128]]]:
        step_m = self._lane_m / _OFFSETS_PER_LANE
        # Neighbours may stray towards each other, and must still keep apart.
        most = int(min(_MOST_ASIDE_M, (apart_m - 1.2 * self._design.rules.spacing_m) / 2) // step_m)
        left = 1j * (stations[1] - stations[0]) / _OFFSETS_PER_LANE
        offsets, moves = np.arange(-most, most + 1), np.arange(-_MOST_MOVE, _MOST_MOVE + 1)
        starts = stations[:-1, None, None] + left * offsets[:, None]
        ends = stations[1:, None, None] + left * (offsets[:, None] + moves)
        from_m, to_m = self._level_m(starts, level_m), self._level_m(ends, level_m)
        corners = self._corners_along(starts, ends)
        below_m, above_m = self._margins_m(corners, from_m, to_m)
        off_level_m = np.maximum(np.maximum(below_m, above_m), 0)
        play_m = 0 if self._base_m is None else _PLAY_M
        costs_m = abs(ends - starts) - self._lane_m + _OFF_LEVEL_COST * off_level_m
        costs_m += _ASIDE_COST * step_m * abs(offsets[:, None] + moves / 2)
        if self._marked is not None:
            share = self._marked.take(corners).mean(axis=-1)
            costs_m += np.where(share > 0, np.interp(share, (0, 1), _LANDMARK_COST_M), 0)
        costs_m[(below_m + above_m > 0) | (off_level_m > play_m)] = np.inf
        bends = abs(moves[:, None] - moves)
        bends_m = np.where(bends <= self._most_bend(), _BEND_COST_M * bends**2, np.inf)
        # An airway does not hook along the boundary to gain a lane.
        is_in = shapely.contains_xy(self._inner, stations.real, stations.imag)
        gaps_m = np.where(is_in[:-1] & is_in[1:], GAP_COST_M, _EDGE_GAP_COST_M)
        for start, path in cheapest_runs(costs_m, bends_m, gaps_m):
            yield start, stations[start : start + len(path)] + left * offsets[path]

    def _most_bend(self) -> int:
        """In offsets. A bend must be one that can be flown at the lowest speed."""
        design = self._design
        most = _OFFSETS_PER_LANE * design.aircraft.step_mps / least_speed_mps(design)
        return min(_MOST_BEND, int(most))

    def _in_height(self, points: Floats) -> Iterator[tuple[int, Floats]]:
        offsets_m = np.arange(-_PLAY_M, _PLAY_M + 1, _HEIGHT_STEP_M)
        moves_m = np.arange(-_MOST_HEIGHT_MOVE, _MOST_HEIGHT_MOVE + 1) * _HEIGHT_STEP_M
        lanes = np.empty((len(points) - 1, len(offsets_m), len(moves_m), 2, 3))
        lanes[:] = np.stack([points[:-1], points[1:]], axis=1)[:, None, None]
        lanes[..., 2] += offsets_m[:, None, None]
        lanes[..., 1, 2] += moves_m
        places = np.asarray(points[:, :2] @ [1, 1j], complex)[:, None, None]
        corners = self._corners_along(places[:-1], places[1:])
        margins_m = self._margins_m(corners, lanes[..., 0, 2], lanes[..., 1, 2])
        along = lanes[..., 1, :] - lanes[..., 0, :]
        can_fly = (np.maximum(*margins_m) <= -_ROUNDING_M) & self._is_gentle(along)
        can_fly[can_fly] = self._is_clear(lanes[can_fly])
        costs_m = _OFF_LEVEL_COST * abs(offsets_m[:, None] + moves_m / 2) + along[..., 2] ** 2 / 20
        bends_m = abs(moves_m[:, None] - moves_m) / _HEIGHT_STEP_M
        gaps_m = np.full(len(lanes), GAP_COST_M)
        for start, path in cheapest_runs(np.where(can_fly, costs_m, np.inf), bends_m, gaps_m):
            run = points[start : start + len(path)].copy()
            run[:, 2] += offsets_m[path]
            yield start, run

    def _corners_along(
        self, starts: NDArray[np.complex128], ends: NDArray[np.complex128]
    ) -> NDArray[np.intp]:
        """At places at most a cell apart along each lane, in a new last axis."""
        count = math.ceil(abs(ends - starts).max() / self._cells.cell_m) + 1
        places = starts[..., None] + (ends - starts)[..., None] * np.linspace(0, 1, count)
        return self._cells.corner_nearest(places.real, places.imag)

    def _margins_m(
        self, corners: NDArray[np.intp], from_m: Floats, to_m: Floats
    ) -> tuple[Floats, Floats]:
        """As `Chart.margins_m`, for many lanes at once, and never less."""
        count = corners.shape[-1]
        heights_m = from_m[..., None] + (to_m - from_m)[..., None] * np.linspace(0, 1, count)
        between_m = abs(to_m - from_m) / (count - 1) / 2
        below_m = (self._floor_m.take(corners) - heights_m).max(axis=-1)
        above_m = (heights_m - self._ceiling_m.take(corners)).max(axis=-1)
        return below_m + between_m, above_m + between_m

    def _is_gentle(self, along: Floats) -> Flags:
        design, rise = self._design, along[..., 2] / np.linalg.norm(along, axis=-1)
        is_gentle: Flags = abs(rise) <= _MOST_RISE
        if design.has_least_speed:
            rate_mps = rise * (design.speeds_mps[0] + 0.01)
            is_gentle &= -design.aircraft.descent_mps <= rate_mps
            is_gentle &= rate_mps <= design.aircraft.climb_mps
        return is_gentle

    def _is_clear(self, lanes: Floats) -> Flags:
        """Of the airways that are laid already."""
        reach_m = self._design.rules.spacing_m + _ROUNDING_M
        ours, theirs = self._laid.near(lanes, reach_m)
        others = self._laid.ends[theirs]
        a, b = closest_points(lanes[ours, 0], lanes[ours, 1], others[:, 0], others[:, 1])
        is_clear = np.ones(len(lanes), bool)
        is_clear[ours[np.linalg.norm(a - b, axis=1) < reach_m]] = False
        return is_clear

    def _sound_parts(self, start: int, points: Floats) -> Iterator[tuple[int, Floats]]:
        """The searches work on estimates, so each lane is now checked exactly as it will be."""
        lanes = np.stack([points[:-1], points[1:]], axis=1)
        along = points[1:] - points[:-1]
        is_sound = self._is_clear(lanes) & self._is_gentle(along)
        is_sound &= [self._chart.holds(tuple(a), tuple(b)) for a, b in lanes.tolist()]
        lengths_m = np.linalg.norm(along, axis=1, keepdims=True)
        speed_mps, aircraft = least_speed_mps(self._design), self._design.aircraft
        turns = np.linalg.norm(np.diff(along / lengths_m, axis=0), axis=1)
        is_sound[1:] &= turns * speed_mps <= aircraft.step_mps
        for is_kept, group in groupby(range(len(lanes)), is_sound.__getitem__):
            if is_kept and len(numbers := list(group)) >= LEAST_LANES:
                yield start + numbers[0], points[numbers[0] : numbers[-1] + 2]


def _smoothed_m(ground_m: Floats, is_open: Flags, cells: Cells) -> Floats:
    """At the cells' corners: the mean ground of the open cells around."""
    reach = max(round(_SMOOTHING_M / cells.cell_m), 1)

    def summed(values: Floats) -> Floats:
        for _ in range(2):
            totals = np.pad(values, ((reach + 1, reach), (0, 0))).cumsum(axis=0)
            values = (totals[2 * reach :] - totals[: -2 * reach]).T
        return values

    return summed(ground_m * is_open) / np.maximum(summed(is_open.astype(float)), 1)
