"""The shape of a flight's way between a pad and an airway, or from one airway to another.

Seen from above it turns away from one heading, runs straight, and turns onto the other. Its heights
are those of a string pulled taut between the chart's floor and ceiling.
"""

import math
from typing import NamedTuple

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import Connector, Point
from airlane_node.airspace.chart import Chart

# A bend takes this share of the aircraft's step in velocity. The rest is for slope and wind.
_BEND_SHARE = 0.78
_SLOPE_SHARE = 0.95
_MOST_TURN_RAD = math.radians(330)
# A long leg is cut so that a diversion can leave it, and more finely where the heights need that.
_FLAT_PIECES_M = (250.0, 40.0)
_HILLY_PIECES_M = (80.0, 20.0)
_TOUCHDOWN_M = 3.0
_LEAST_COLUMN_M = 4.0
_LEAST_LEG_M = 0.5
# Heights are rounded to centimetres.
_SPARE_M = 0.02

XY = tuple[float, float]


class Handling(NamedTuple):
    """How sharply an aircraft can turn, climb and descend without slowing."""

    # The length of each leg in a turn, and the bend between two.
    chord_m: float
    bend_rad: float
    climb_slope: float
    descent_slope: float
    # The lengths of the legs in which it gains its speed, or loses it.
    run_up_m: tuple[float, ...]

    @classmethod
    def at(cls, speed_mps: float, limits: AircraftLimits) -> "Handling":
        step_mps, period_s = limits.step_mps, limits.smoothing_s
        steps = range(1, math.ceil(speed_mps / step_mps + 0.25))
        return cls(
            1.02 * speed_mps * period_s,
            2 * math.asin(min(_BEND_SHARE * step_mps / (2 * speed_mps), 0.5)),
            _SLOPE_SHARE * limits.climb_mps / speed_mps,
            _SLOPE_SHARE * limits.descent_mps / speed_mps,
            tuple([count * step_mps * period_s for count in steps]),
        )

    @property
    def radius_m(self) -> float:
        return self.chord_m / self.bend_rad


class End(NamedTuple):
    point: Point
    # Anticlockwise from east. None for an aircraft that is over a pad, and may leave any way.
    heading_rad: float | None = None
    # Whether the point is a pad, which needs a column up to the chart's floor or higher.
    is_pad: bool = False


class Shaper:
    """For one aircraft at one speed."""

    def __init__(self, chart: Chart, handling: Handling, has_terrain: bool) -> None:
        self._chart, self._handling = chart, handling
        self._pieces_m = _HILLY_PIECES_M if has_terrain else _FLAT_PIECES_M

    def connect(
        self, start: End, end: End, via: tuple[XY, ...] = (), lift_m: float = 0.0
    ) -> tuple[Connector, ...]:
        """Empty if the chart allows none. `lift_m` raises the tops of the pads' columns."""
        corners = self._corners(start, end, via)
        if not corners:
            return ()
        if start.heading_rad is None:
            corners = _with_run_up(corners, self._handling.run_up_m)
        if end.heading_rad is None:
            corners = _with_run_up(corners[::-1], self._handling.run_up_m)[::-1]
        for piece_m in self._pieces_m:
            places = _in_pieces(corners, piece_m)
            lows_m, highs_m = self._bands_m(places)
            if not lows_m:
                return ()
            heights_m = self._heights_m(places, lows_m, highs_m, start, end, lift_m)
            if heights_m:
                return _connectors(places, heights_m, start, end)
        return ()

    def _corners(self, start: End, end: End, via: tuple[XY, ...]) -> list[XY]:
        places = [(start.point[0], start.point[1]), *via, (end.point[0], end.point[1])]
        headings_rad = [start.heading_rad]
        for at in range(1, len(places) - 1):
            before_rad = _bearing_rad(places[at - 1], places[at])
            turn_rad = _wrapped(_bearing_rad(places[at], places[at + 1]) - before_rad)
            headings_rad.append(before_rad + turn_rad / 2)
        headings_rad.append(end.heading_rad)
        corners = places[:1]
        for at in range(1, len(places)):
            more = self._steered(places[at - 1], headings_rad[at - 1], places[at], headings_rad[at])
            if not more:
                return []
            corners += more[1:]
        return corners

    def _steered(
        self, start: XY, leaving_rad: float | None, end: XY, arriving_rad: float | None
    ) -> list[XY]:
        """Each end turns towards the other, a bend at a time, until a straight line joins them."""
        chord_m, bend_rad = self._handling.chord_m, self._handling.bend_rad
        sides = [start], [end]
        headings_rad = [leaving_rad, None if arriving_rad is None else arriving_rad + math.pi]
        for _ in range(int(_MOST_TURN_RAD / bend_rad)):
            has_turned = False
            for side in range(2):
                heading_rad, here = headings_rad[side], sides[side][-1]
                if heading_rad is None:
                    continue
                off_rad = _wrapped(_bearing_rad(here, sides[1 - side][-1]) - heading_rad)
                if abs(off_rad) > bend_rad:
                    ahead_rad = headings_rad[side] = heading_rad + math.copysign(bend_rad, off_rad)
                    east_m, north_m = chord_m * math.cos(ahead_rad), chord_m * math.sin(ahead_rad)
                    sides[side].append((_rounded(here[0] + east_m), _rounded(here[1] + north_m)))
                    has_turned = True
            if not has_turned:
                is_apart = math.dist(sides[0][-1], sides[1][-1]) >= _LEAST_LEG_M
                return sides[0] + sides[1][::-1] if is_apart else []
        return []

    def _bands_m(self, places: list[XY]) -> tuple[list[float], list[float]]:
        """The heights at each place that keep both its legs in the chart. Empty if one is shut."""
        lows_m, highs_m = [-math.inf], [math.inf]
        for at in range(1, len(places)):
            floor_m, ceiling_m = self._chart.band_m(places[at - 1], places[at])
            if floor_m - ceiling_m > 1e5:
                return [], []
            lows_m[-1], highs_m[-1] = max(lows_m[-1], floor_m), min(highs_m[-1], ceiling_m)
            lows_m.append(floor_m)
            highs_m.append(ceiling_m)
        return lows_m, highs_m

    def _heights_m(
        self,
        places: list[XY],
        lows_m: list[float],
        highs_m: list[float],
        start: End,
        end: End,
        lift_m: float,
    ) -> list[float]:
        last, along_m = len(places) - 1, [0.0]
        for at in range(last + 1):
            lows_m[at], highs_m[at] = lows_m[at] + _SPARE_M, highs_m[at] - _SPARE_M
            if at:
                along_m.append(along_m[-1] + math.dist(places[at - 1], places[at]))
        for at, fixed in ((0, start), (last, end)):
            height_m = fixed.point[2]
            if fixed.is_pad:
                lows_m[at] = max(lows_m[at], height_m + _LEAST_COLUMN_M)
            else:  # its leg is checked below, cell by cell
                lows_m[at] = highs_m[at] = height_m
        for at in range(last + 1):
            if lows_m[at] > highs_m[at]:
                return []
        # A column is as tall as lets the aircraft fly the rest without slowing for the slope.
        first_m = last_m = -math.inf
        climb_slope, descent_slope = self._handling.climb_slope, self._handling.descent_slope
        for at in range(last + 1):
            first_m = max(first_m, lows_m[at] - along_m[at] * climb_slope)
            last_m = max(last_m, lows_m[at] - (along_m[last] - along_m[at]) * descent_slope)
        heights_m = lows_m.copy()
        heights_m[0], heights_m[last] = (
            min(first_m + lift_m, highs_m[0]),
            min(last_m + lift_m, highs_m[last]),
        )
        _pull_taut(heights_m, along_m, lows_m, highs_m, 0, last)
        for at in range(last + 1):
            if (at or start.is_pad) and (at < last or end.is_pad):
                heights_m[at] = _rounded(heights_m[at])
        for at in (1, last):
            (east_m, north_m), (to_east_m, to_north_m) = places[at - 1], places[at]
            leg = (east_m, north_m, heights_m[at - 1]), (to_east_m, to_north_m, heights_m[at])
            if not self._chart.holds(leg[0], leg[1]):
                return []
        return heights_m


def _pull_taut(
    heights_m: list[float],
    along_m: list[float],
    lows_m: list[float],
    highs_m: list[float],
    first: int,
    last: int,
) -> None:
    """Fill in the heights between two that are set: straight, unless the band is in the way."""
    start_m, from_m = heights_m[first], along_m[first]
    slope = (heights_m[last] - start_m) / (along_m[last] - from_m)
    worst, worst_m = 0, 0.0
    for at in range(first + 1, last):
        height_m = heights_m[at] = start_m + slope * (along_m[at] - from_m)
        out_m = max(lows_m[at] - height_m, height_m - highs_m[at])
        if out_m > worst_m:
            worst, worst_m = at, out_m
    if worst:
        heights_m[worst] = min(max(heights_m[worst], lows_m[worst]), highs_m[worst])
        _pull_taut(heights_m, along_m, lows_m, highs_m, first, worst)
        _pull_taut(heights_m, along_m, lows_m, highs_m, worst, last)


def _with_run_up(corners: list[XY], run_up_m: tuple[float, ...]) -> list[XY]:
    """The first leg cut into those of the run-up, as far as there is room."""
    length_m, flown_m, cuts = math.dist(corners[0], corners[1]), 0.0, []
    for leg_m in run_up_m:
        flown_m += leg_m
        if flown_m + leg_m > length_m:
            break
        cuts.append(_between(corners[0], corners[1], flown_m / length_m))
    return [corners[0], *cuts, *corners[1:]]


def _in_pieces(corners: list[XY], most_m: float) -> list[XY]:
    places = corners[:1]
    for at in range(1, len(corners)):
        count = int(math.dist(corners[at - 1], corners[at]) / most_m) + 1
        for cut in range(1, count):
            places.append(_between(corners[at - 1], corners[at], cut / count))
        places.append(corners[at])
    return places


def _connectors(
    places: list[XY], heights_m: list[float], start: End, end: End
) -> tuple[Connector, ...]:
    points = [start.point] if start.is_pad else []
    for at in range(len(places)):
        points.append((places[at][0], places[at][1], heights_m[at]))
    if end.is_pad:
        points += (end.point[0], end.point[1], _rounded(end.point[2] + _TOUCHDOWN_M)), end.point
    return tuple(map(Connector, points, points[1:]))


def _between(start: XY, end: XY, part: float) -> XY:
    (east_m, north_m), (to_east_m, to_north_m) = start, end
    return _rounded(east_m + part * (to_east_m - east_m)), _rounded(
        north_m + part * (to_north_m - north_m)
    )


def _bearing_rad(start: XY, end: XY) -> float:
    return math.atan2(end[1] - start[1], end[0] - start[0])


def _wrapped(angle_rad: float) -> float:
    return (angle_rad + math.pi) % math.tau - math.pi


def _rounded(value_m: float) -> float:
    centimetres = int(value_m * 100 + (0.5 if value_m > 0 else -0.5))
    return centimetres / 100.0
