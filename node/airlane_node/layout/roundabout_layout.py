"""The paper's layout. Lay lanes along a skeleton, and repair them until the proof finds nothing.

Each round lays out what changed and proves it against its neighbours. A failure is met by the
mildest remedy not yet tried there: follow the street more closely, widen the roundabout, and last
cut the link that is least missed. No remedy is ever undone and each can be used only so often, so
the loop ends.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_node.airspace.network import Point, Segment
from airlane_node.airspace.proof import find_failures
from airlane_node.layout.connect import connect
from airlane_node.layout.design import Design, FlyableDesign
from airlane_node.layout.hubs import NO_HUB, find_skeleton
from airlane_node.layout.lanes import assemble, at_level, roundabout_lanes, street_lanes
from airlane_node.layout.placement import DraftNetwork, check_pads, spread_sites, unserved
from airlane_node.layout.roundabout_shape import XY, Roundabout, lay_out_roundabout
from airlane_node.layout.skeleton import Chain, Link, Skeleton
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, LEAST_PAD_ROOM_M, Ground
from airlane_node.survey.sites import Place
from airlane_node.survey.streets import Streets
from airlane_node.survey.zones import Zones

_BEND_TOLERANCE_M = 25.0
_MAX_WIDENINGS = 2
_DRAPE_SPACINGS = 2.5  # the shortest lane that a bend over the terrain may leave
_LANES_PER_PASS = 500
_LONGEST_DETOUR = 30  # hub spacings; a link with no shorter way round counts as vital


@dataclass(frozen=True, eq=False)
class _Piece:
    """The lanes of one roundabout (a chain of one hub) or of one street."""

    chain: Chain
    segments: list[Segment]
    roundabout: Roundabout | None = None

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        east_m, north_m, _ = zip(*(end for ends in self.segments for end in ends), strict=True)
        return min(east_m), min(north_m), max(east_m), max(north_m)


_Fault = tuple[Point, list[_Piece]]


def levels_over(ground: Ground, design: FlyableDesign) -> Design:
    return design.roundabouts(over_obstacles=bool(ground.terrain or len(ground.footprints)))


def lay_roundabouts(
    streets: Streets,
    design: FlyableDesign,
    ground: Ground,
    zones: Zones,
    pinned: Sequence[tuple[Place, XY]],
    site_count: int | None,
) -> DraftNetwork:
    shapes = levels_over(ground, design)
    # Levels are fixed, so lanes go round a building that reaches the lower one.
    is_tall = ground.building_heights_m + BUILDING_CLEARANCE_M > shapes.low_m
    barriers = Zones([*zones.shapes, *ground.footprints[is_tall]], zones.low)
    skeleton, hub_of = find_skeleton(streets, shapes, [place for _, place in pinned], barriers)
    layout = _Layout(skeleton, shapes, barriers, len(pinned), ground, design.band_m)

    def room_m(pads: tuple[XY, XY] | None) -> float:
        if Zones(zones.low).near_points(np.array(pads), shapes.rules.separation_m).any():
            return 0.0
        return float(ground.room_m(np.array(pads)).min())

    def likely_room_m(hub: int) -> float:
        toward = [skeleton.places[other] for other in sorted(skeleton.neighbours[hub])]
        return room_m(
            lay_out_roundabout(skeleton.places[hub], toward, shapes.pitch_m, site=True).pads
        )

    if not pinned:
        layout.sites = spread_sites(skeleton, site_count, likely_room_m)
    layout.repair()
    while not pinned and (
        cramped := [hub for hub, pads in layout.pads().items() if room_m(pads) < LEAST_PAD_ROOM_M]
    ):
        layout.sites = [hub for hub in layout.sites if hub not in cramped]
        layout.repair()
    pads = layout.pads()
    for hub, (place, _) in enumerate(pinned):
        if hub not in pads:
            raise unserved(place)
        check_pads(place, room_m(pads[hub]))
    sites = []
    for hub in filter(pads.__contains__, layout.sites):
        landing, launch = layout.at_true_heights([at_level(pad, 0) for pad in pads[hub]])
        sites.append((pinned[hub][0].name if pinned else "", launch, landing))
    why_dropped = {
        "unreachable": np.flatnonzero(np.isin(hub_of, list(layout.lost))),
        "no_room": np.flatnonzero(
            np.isin(hub_of, [*(hub for link in layout.cut for hub in link), NO_HUB])
        ),
        "merged": np.arange(len(streets.points)),
    }
    return DraftNetwork(layout.segments(), sites, why_dropped)


class _Layout:
    def __init__(
        self,
        skeleton: Skeleton,
        design: Design,
        zones: Zones,
        pinned: int,
        ground: Ground,
        band_m: tuple[float, float],
    ) -> None:
        """The first `pinned` hubs are sites whose place is fixed."""
        self.skeleton = skeleton
        self.sites = list(range(pinned))
        self.cut: set[Link] = set()
        self.lost: set[int] = set()
        self._design, self._zones, self._pinned = design, zones, pinned
        self._ground, self._band_m = ground, band_m
        self._pieces: dict[object, _Piece] = {}
        self._kept_bends: set[int] = set()
        self._careful: set[Link] = set()
        self._turning: set[int] = set()
        self._widenings: dict[int, int] = {}
        self._connect()

    def repair(self) -> None:
        suspects: set[_Piece] = set()
        while True:
            before = set(self._pieces.values())
            self._lay_out()
            faults = self._faults({p for p in self._pieces.values() if p not in before} | suspects)
            if not faults:
                return
            suspects = {piece for _, pieces in faults for piece in pieces}
            cuts = len(self.cut)
            touched: set[int] = set()
            for where, pieces in faults:
                # One remedy at a time in any one place, since it may cure the faults around it.
                hubs = {hub for piece in pieces for hub in piece.chain}
                if touched.isdisjoint(hubs):
                    touched |= hubs
                    self._remedy(where, pieces)
            if len(self.cut) > cuts:
                self._connect()

    def segments(self) -> list[Segment]:
        return [segment for piece in self._pieces.values() for segment in piece.segments]

    def pads(self) -> dict[int, tuple[XY, XY]]:
        """(landing, launch) for each site that is still connected, by its hub."""
        return {
            piece.chain[0]: piece.roundabout.pads
            for piece in self._pieces.values()
            if piece.roundabout and piece.roundabout.pads
        }

    def at_true_heights(self, points: Sequence[Point]) -> list[Point]:
        """From heights above the ground to true ones. Ground that is not known makes a fault."""
        grounds_m = np.nan_to_num(self._ground.heights_m(np.array(points))).round(2).tolist()
        return [(x, y, z + ground_m) for (x, y, z), ground_m in zip(points, grounds_m, strict=True)]

    def _draped(self, segments: list[Segment]) -> list[Segment]:
        """Over the terrain, with a bend wherever a straight lane would leave the band."""
        if self._ground.terrain is None:
            return segments
        draped, shortest_m = [], _DRAPE_SPACINGS * self._design.rules.separation_m
        for start, end in segments:
            first, last = self.at_true_heights([start, end])
            if (
                math.dist(start[:2], end[:2]) < 2 * shortest_m
                or not self._out_of_band([(first, last)]).any()
            ):
                draped.append((first, last))
            else:
                x, y, z = _middle((start, end))
                middle = at_level((x, y), z)
                draped += self._draped([(start, middle), (middle, end)])
        return draped

    def _out_of_band(self, segments: list[Segment]) -> NDArray[np.bool_]:
        lanes = np.array(segments)
        is_column = (lanes[:, 0, :2] == lanes[:, 1, :2]).all(axis=1)
        passes = range(0, len(lanes), _LANES_PER_PASS)
        holds = [
            self._ground.holds(lanes[at : at + _LANES_PER_PASS], *self._band_m) for at in passes
        ]
        return np.asarray(~(np.concatenate(holds) | is_column))

    def _connect(self) -> None:
        connect(self.skeleton, self._design, self._zones, self._pinned, self.cut, self.lost)

    def _lay_out(self) -> None:
        """Pieces are kept under all that they depend on, so only those that changed are new."""
        skeleton, design, places = self.skeleton, self._design, self.skeleton.places
        sites = set(self.sites)
        arms: dict[int, list[tuple[int, int]]] = {
            hub: []
            for hub, near in enumerate(skeleton.neighbours)
            if near and (len(near) != 2 or hub in sites or hub in self._turning)
        }
        streets = [
            (chain, skeleton.bends(chain, _BEND_TOLERANCE_M, self._kept_bends))
            for chain in skeleton.chains(arms)
        ]
        for chain, path in streets:
            arms[chain[0]].append((chain[1], path[1]))
            arms[chain[-1]].append((chain[-2], path[-2]))
        old, self._pieces = self._pieces, {}
        gates: dict[Link, tuple[XY, XY]] = {}
        key: object
        for hub, ways in arms.items():
            key = hub, tuple(sorted(ways)), self._widenings.get(hub, 0), hub in sites
            piece = old.get(key) or self._roundabout(hub, sorted(ways), hub in sites)
            self._pieces[key] = piece
            assert piece.roundabout
            for (step, _), gate in zip(sorted(ways), piece.roundabout.gates, strict=True):
                gates[hub, step] = gate
        for chain, path in streets:
            start, end = gates[chain[0], chain[1]], gates[chain[-1], chain[-2]]
            careful = (chain[0], chain[1]) in self._careful
            key = chain, path, start, end, careful
            bends = [places[hub] for hub in path[1:-1]]
            self._pieces[key] = old.get(key) or _Piece(
                chain, self._draped(street_lanes(start, bends, end, design, short_ramps=careful))
            )

    def _roundabout(self, hub: int, ways: list[tuple[int, int]], site: bool) -> _Piece:
        roundabout = lay_out_roundabout(
            self.skeleton.places[hub],
            [self.skeleton.places[bend] for _, bend in ways],
            self._design.pitch_m,
            site=site,
            pinned=hub < self._pinned,
            widenings=self._widenings.get(hub, 0),
        )
        return _Piece((hub,), self._draped(roundabout_lanes(roundabout, self._design)), roundabout)

    def _faults(self, changed: set[_Piece]) -> list[_Fault]:
        pieces = self._with_neighbours(changed)
        owners = [piece for piece in pieces for _ in piece.segments]
        segments = [segment for piece in pieces for segment in piece.segments]
        if not segments:
            return []
        faults = [
            (failure.where, [owners[int(lane[1:]) - 1] for lane in failure.lanes])
            for failure in find_failures(assemble(segments, self._design))
        ]
        barred = self._zones.near_lanes(segments, self._design.rules.separation_m)
        barred |= self._out_of_band(segments)
        return faults + [(_middle(segments[at]), [owners[at]]) for at in np.flatnonzero(barred)]

    def _with_neighbours(self, changed: set[_Piece]) -> list[_Piece]:
        pieces = list(self._pieces.values())
        chosen = np.array([piece in changed for piece in pieces], dtype=bool)
        if chosen.all():
            return pieces
        bounds = np.array([piece.bounds for piece in pieces])
        reach_m = self._design.rules.separation_m
        around = shapely.box(*(bounds[chosen] + [-reach_m, -reach_m, reach_m, reach_m]).T)
        near = shapely.STRtree(around).query(shapely.box(*bounds.T))[0]
        return [pieces[index] for index in np.unique(near)]

    def _remedy(self, where: Point, pieces: list[_Piece]) -> None:
        streets = [piece.chain for piece in pieces if not piece.roundabout]
        if self._follow_closely(streets):
            return
        hubs = sorted({hub for piece in pieces for hub in piece.chain})
        place = complex(*where[:2])
        nearest = min(hubs, key=lambda hub: abs(complex(*self.skeleton.places[hub]) - place))
        if all(nearest in piece.chain for piece in pieces) and self._make_room(nearest, streets):
            return
        self._cut_one(self._links_at(place, pieces))

    def _follow_closely(self, streets: list[Chain]) -> bool:
        before = len(self._kept_bends) + len(self._careful)
        for chain in streets:
            self._kept_bends.update(chain[1:-1])
            self._careful.add((chain[0], chain[1]))
        return len(self._kept_bends) + len(self._careful) > before

    def _make_room(self, hub: int, streets: list[Chain]) -> bool:
        if any(hub in chain[1:-1] for chain in streets):
            self._turning.add(hub)  # too sharp a bend becomes a roundabout
            return True
        if self._widenings.get(hub, 0) >= _MAX_WIDENINGS:
            return False
        self._widenings[hub] = self._widenings.get(hub, 0) + 1
        return True

    def _links_at(self, place: complex, pieces: list[_Piece]) -> Iterable[Link]:
        places = self.skeleton.places

        def excess_m(link: Link) -> float:
            via_m = sum(abs(complex(*places[hub]) - place) for hub in link)
            return via_m - self.skeleton.length_m(*link)

        for piece in pieces:
            if piece.roundabout:
                yield from ((piece.chain[0], b) for b in self.skeleton.neighbours[piece.chain[0]])
            else:
                yield min(pairwise(piece.chain), key=excess_m)

    def _cut_one(self, links: Iterable[Link]) -> None:
        limit_m = _LONGEST_DETOUR * self._design.hub_spacing_m

        def cost(link: Link) -> tuple[float, Link]:
            return self.skeleton.detour_m(*link, limit_m) - self.skeleton.length_m(*link), link

        # There is none if a cut next door has just taken a dead end's only link.
        if link := min({(min(link), max(link)) for link in links}, key=cost, default=None):
            self.skeleton.unlink(*link)
            self.cut.add(link)


def _middle(segment: Segment) -> Point:
    x, y, z = ((a + b) / 2 for a, b in zip(*segment, strict=True))
    return x, y, z
