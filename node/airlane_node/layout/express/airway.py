"""One airway, from a pad or a fork to a pad or a merge, clear of all that is already there.

Only at its ends may it come within the spacing of other lanes: in its throats, the few sections
next to the junction. No other junction lies in a throat, so aircraft there share a lane with each
other, and that lane's headway can keep them apart.
"""

import cmath
import math
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import shapely

from airlane_core.model.aircraft import AircraftLimits
from airlane_node.airspace.areas import footprints
from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.airspace.network import Point, Segment
from airlane_node.layout.express.curves import Curvature, Tip, paths, waypoints_between
from airlane_node.layout.express.heights import HeightLimits, Levels, straightened
from airlane_node.layout.express.occupied import OccupiedSpace, blocked_heights_m
from airlane_node.survey.ground import STATIONS, Ground
from airlane_node.survey.zones import Zones

THROAT_SECTIONS = 2
PAD_THROAT_SECTIONS = 3
WIDE_BEND_DEG, TIGHT_BEND_DEG = 22.5, 45.0
# Levels are this many spacings apart, and other lanes are sought a little less far away. The
# difference from one covers what lies between two stations.
_LEVEL_SPACINGS = 10 / 9
_REACH_SPACINGS = 1.07
_SECTION_CHORDS = 2
# A speed holds for a whole lane, and only at a junction can a new site join. So none is very long.
_LONGEST_LANE_M = 400.0
_BRIDGES_RANKED, _BRIDGES_TRIED = 2_000, 60
_CORNER_COST = 8.0
_NEAR_STREET_M = 40.0
_OFF_STREET_COST = 0.01  # for each metre flown, and each metre further from the street


class End(NamedTuple):
    """Where an airway may start or stop."""

    point: Point
    # The direction of flight there, seen from above; None at the top of a pad's column.
    heading: complex | None
    # The occupied sections that share its throat.
    throat: Collection[int]
    taken: Sequence[complex] = ()

    @property
    def throat_sections(self) -> int:
        return PAD_THROAT_SECTIONS if self.heading is None else THROAT_SECTIONS

    def with_branch(self, throat: Sequence[int], way: complex) -> "End":
        return self._replace(throat=[*self.throat, *throat], taken=[*self.taken, way])


class Airway(NamedTuple):
    points: Floats  # the ends of its sections, at their true heights
    corners: set[int]  # the points at which a lane must end, however straight the way goes on
    length_m: float
    # In metres of level flight: its slopes, its heights and its distance from the street.
    penalty_m: float

    @property
    def sections(self) -> Floats:
        return np.stack([self.points[:-1], self.points[1:]], axis=1)

    def inner_ends(self, sections: range, start: End, end: End) -> Iterator[tuple[End, bool]]:
        """Each point between two of its sections, and whether a branch may start or stop there."""
        steps = np.diff(self.points[:, :2] @ [1, 1j])
        ways = steps / abs(steps)
        for at in range(1, len(sections)):
            is_clear = start.throat_sections <= at <= len(sections) - end.throat_sections
            # On a bend, a branch would turn further than one bend from one of the two sections.
            is_straight = abs(ways[at] - ways[at - 1]) < 0.1
            throat = sections[max(at - THROAT_SECTIONS, 0) : at + THROAT_SECTIONS]
            east_m, north_m, up_m = self.points[at].tolist()
            heading = complex(ways[at] + ways[at - 1])
            place = End((east_m, north_m, up_m), heading / abs(heading), throat)
            yield place, bool(is_clear and is_straight)

    def lanes(self, junctions: Collection[int] = ()) -> Iterator[Segment]:
        """Its sections, joined up where they run straight on past no junction."""
        steps = np.diff(self.points, axis=0)
        lengths_m = np.linalg.norm(steps, axis=1)
        turns = np.linalg.norm(np.diff(steps / lengths_m[:, None], axis=0), axis=1) > 1e-6
        stops = {0, len(steps), *junctions, *self.corners, *(np.flatnonzero(turns) + 1).tolist()}
        points = list(map(tuple, self.points.tolist()))
        for first, last in pairwise(sorted(stops)):
            count = min(math.ceil(lengths_m[first:last].sum() / _LONGEST_LANE_M), last - first)
            cuts = [first + (last - first) * part // count for part in range(count + 1)]
            yield from ((points[a], points[b]) for a, b in pairwise(cuts))


class AirwayDesigner:
    """Designs airways. The caller adds those that it keeps to `occupied`."""

    def __init__(
        self,
        spacing_m: float,
        aircraft: AircraftLimits,
        band_m: tuple[float, float],
        ground: Ground,
        zones: Zones,
    ) -> None:
        self.occupied = OccupiedSpace(spacing_m)
        self.ground, self.band_m, self.zones = ground, band_m, zones
        self.levels = Levels(band_m[0], _LEVEL_SPACINGS * spacing_m, aircraft)
        self.wide = Curvature.of(WIDE_BEND_DEG, spacing_m, aircraft)
        self.tight = Curvature.of(TIGHT_BEND_DEG, spacing_m, aircraft)
        self._cruise_mps = aircraft.step_mps / (2 * math.sin(self.wide.bend_rad / 2))

    def airways(
        self,
        start: End,
        end: End,
        street: Sequence[complex],
        curvature: Curvature,
        longest_m: float = math.inf,
    ) -> Iterator[Airway]:
        """A few that follow the street, whose corners are given from the start to the end."""
        tips = [
            Tip(complex(*it.point[:2]), it.heading and it.heading * way, it.taken)
            for it, way in ((start, 1), (end, -1))
        ]
        for corners in paths(tips[0], tips[1], street, curvature):
            length_m = sum(abs(b - a) for a, b in pairwise(corners))
            if length_m <= longest_m and (found := self.with_heights(start, end, corners, street)):
                yield found

    def bridges(
        self, forks: Sequence[End], merges: Sequence[End]
    ) -> Iterator[tuple[int, int, Airway]]:
        """Airways that follow no street, the likeliest first, with the ends that each joins."""
        if not forks or not merges:
            return
        starts, ends = (np.array([complex(*it.point[:2]) for it in of]) for of in (forks, merges))
        # Ends right beside each other leave no room to turn or to change level.
        misfit_m = abs(abs(starts[:, None] - ends) - 4 * self.wide.clearing_m)
        nearest = np.argsort(misfit_m, axis=None, kind="stable")[:_BRIDGES_RANKED].tolist()
        pairs = sorted(
            (divmod(it, len(merges)) for it in nearest),
            key=lambda it: self.likely_cost_m(forks[it[0]], merges[it[1]], ()),
        )
        for curvature in (self.wide, self.tight):
            for fork, merge in pairs[:_BRIDGES_TRIED]:
                for airway in self.airways(forks[fork], merges[merge], (), curvature):
                    yield fork, merge, airway

    def likely_cost_m(self, start: End, end: End, street: Sequence[complex]) -> float:
        """A quick guess at an airway's length and penalty, to choose which ends to try."""
        a, b = complex(*start.point[:2]), complex(*end.point[:2])
        corners = [a, *waypoints_between(a, b, street, self.wide), b]
        length_m = sum(abs(q - p) for p, q in pairwise(corners))
        if not length_m:
            return math.inf
        radius_m = self.wide.chord_m / self.wide.bend_rad
        turns_rad = [
            abs(cmath.phase(way / tip.heading)) if tip.heading else 0
            for tip, way in ((start, corners[1] - a), (end, b - corners[-2]))
        ]
        rise_m, aircraft = end.point[2] - start.point[2], self.levels.aircraft
        rate_mps = aircraft.climb_mps if rise_m > 0 else aircraft.descent_mps
        needed_m = max(
            abs(rise_m) / rate_mps * self._cruise_mps,
            sum(max(radius_m * turn, self.wide.clearing_m) for turn in turns_rad)
            + self.wide.chord_m,
        )
        turning_m = sum(radius_m * (1.3 * turn - math.sin(turn)) for turn in turns_rad)
        return length_m + turning_m + 2 * max(needed_m - length_m, 0) + abs(rise_m)

    def with_heights(
        self, start: End, end: End, corners: list[complex], street: Sequence[complex]
    ) -> Airway | None:
        places, kept, speeds_mps = self._sections(corners, start, end)
        flat = np.stack([places[:-1], places[1:]], axis=1)
        if self.zones.shapes and self.zones.near(footprints(flat), self.occupied.spacing_m).any():
            return None
        own, other = self._neighbours(flat, start, end)
        stations = np.linspace(flat[own, 0], flat[own, 1], STATIONS, axis=1)
        reach_m = _REACH_SPACINGS * self.occupied.spacing_m
        from_m, to_m = blocked_heights_m(stations, self.occupied.ends[other], reach_m)
        # Its ends are fixed, and already clear.
        to_m[own == 0, 0] = to_m[own == len(flat) - 1, -1] = -np.inf
        rows = (from_m < to_m).any(axis=1)
        limits = HeightLimits(
            *self.ground.band_m(flat, *self.band_m), own[rows], from_m[rows], to_m[rows]
        )
        lengths_m = np.linalg.norm(flat[:, 1] - flat[:, 0], axis=1)
        found = self.levels.cheapest(limits, lengths_m, speeds_mps, start.point[2], end.point[2])
        if found is None:
            return None
        flown_m = np.concatenate([[0], np.cumsum(lengths_m)])
        points = np.column_stack([places, straightened(limits, flown_m, found[1], kept)])
        points[0], points[-1] = start.point, end.point
        penalty_m = (
            found[0] + _CORNER_COST * len(corners) + self._off_street_m(flat, lengths_m, street)
        )
        airway = Airway(points, kept, float(flown_m[-1]), penalty_m)
        sections = airway.sections
        first, second = self._own_pairs(places, start, end)
        these = sections[np.concatenate([own, first])]
        those = np.concatenate([self.occupied.ends[other], sections[second]])
        return airway if self.occupied.keeps_apart(these, those) else None

    def _sections(
        self, corners: list[complex], start: End, end: End
    ) -> tuple[Floats, set[int], Floats]:
        """Their ends, those that must be junctions, and the speed that each is laid out for."""
        run_up_m = list(accumulate(self.wide.run_up_m))
        if start.heading is None:
            way = (corners[1] - corners[0]) / abs(corners[1] - corners[0])
            corners = [corners[0], *(corners[0] + way * m for m in run_up_m), *corners[1:]]
        if end.heading is None:
            way = (corners[-2] - corners[-1]) / abs(corners[-2] - corners[-1])
            corners = [*corners[:-1], *(corners[-1] + way * m for m in run_up_m[::-1]), corners[-1]]
        places, kept = [corners[0]], set()
        for a, b in pairwise(corners):
            count = math.ceil(abs(b - a) / (_SECTION_CHORDS * self.wide.chord_m))
            places += [a + (b - a) * part / count for part in range(1, count + 1)]
            kept.add(len(places) - 1)
        at = np.array(places)
        speeds_mps = np.minimum(
            abs(np.diff(at)) / self.levels.aircraft.smoothing_s, self._cruise_mps
        )
        return np.column_stack([at.real, at.imag]), kept, speeds_mps

    def _neighbours(self, flat: Floats, start: End, end: End) -> tuple[Indexes, Indexes]:
        """Pairs of its own section and an occupied one that must be kept apart."""
        own, other = self.occupied.near(flat, _REACH_SPACINGS * self.occupied.spacing_m)
        shared = (own < start.throat_sections) & np.isin(other, list(start.throat))
        shared |= (own >= len(flat) - end.throat_sections) & np.isin(other, list(end.throat))
        return own[~shared], other[~shared]

    def _own_pairs(self, places: Floats, start: End, end: End) -> tuple[Indexes, Indexes]:
        """Its own sections that must be kept apart, in case it loops."""
        middles, last = (places[:-1] + places[1:]) @ [0.5, 0.5j], len(places) - 2
        reach_m = _SECTION_CHORDS * self.wide.chord_m + 2 * self.occupied.spacing_m
        near = abs(middles[:, None] - middles) < reach_m
        first, second = np.nonzero(np.triu(near, THROAT_SECTIONS + 1))
        apart = (second > start.throat_sections) & (first < last - end.throat_sections)
        return first[apart], second[apart]

    def _off_street_m(self, flat: Floats, lengths_m: Floats, street: Sequence[complex]) -> float:
        if len(street) < 2:
            return 0.0
        line = shapely.linestrings([(place.real, place.imag) for place in street])
        away_m = shapely.distance(line, shapely.points(flat.mean(axis=1)))
        return float(_OFF_STREET_COST * lengths_m @ np.maximum(away_m - _NEAR_STREET_M, 0))
