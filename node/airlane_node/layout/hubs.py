"""From streets to a skeleton: hubs that are well apart, joined by straight links.

Hubs are picked along the streets, intersections first, and never nearer to each other than the hub
spacing. Every bit of street belongs to its nearest hub, and two hubs are linked where a street runs
from one's ground to the other's. That one rule merges close junctions, collapses parallel
carriageways and closes small gaps; and as only Voronoi neighbours are linked, links do not cross.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
import shapely

from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.layout.design import Design
from airlane_node.layout.roundabout_shape import XY
from airlane_node.layout.skeleton import Skeleton
from airlane_node.survey.streets import Streets
from airlane_node.survey.zones import Zones

NO_HUB = -1
# A link gives way to two through a hub beside it, if they are at most this much longer:
_DETOUR_IF_LINKED = 1.45  # when both exist already
_DETOUR_IF_NEW = 1.2  # when one has to be made
_CORNER_TOLERANCE = 0.25  # of the hub spacing
# Distances from a no-fly zone, in pitches, that leave room for a roundabout and for a lane pair.
HUB_ROOM = 2.6
LINK_ROOM = 1.4


def find_skeleton(
    streets: Streets, design: Design, pinned: Sequence[XY], zones: Zones
) -> tuple[Skeleton, Indexes]:
    """The skeleton, whose first hubs are `pinned`, and the hub of each street point."""
    room_m = HUB_ROOM * design.pitch_m
    candidates = _candidates(streets, design.hub_spacing_m)
    hubs = _spaced(pinned, candidates[~zones.near_points(candidates, room_m)], design.hub_spacing_m)
    hub_of = np.full(len(streets.points), NO_HUB)
    skeleton = Skeleton(hubs)
    if hubs:
        tree = shapely.STRtree(shapely.points(hubs))
        point, hub = tree.query_nearest(shapely.points(streets.points), all_matches=False)
        hub_of[point] = hub
        hub_of[zones.near_points(streets.points, design.rules.separation_m)] = NO_HUB
        pairs = np.unique(np.sort(hub_of[streets.steps], axis=1), axis=0)
        pairs = pairs[(pairs[:, 0] != NO_HUB) & (pairs[:, 0] != pairs[:, 1])]
        for a, b in clear_links(skeleton, pairs, zones, design):
            skeleton.link(a, b)
        _thin_triangles(skeleton)
    return skeleton, hub_of


def clear_links(
    skeleton: Skeleton, pairs: Indexes, zones: Zones, design: Design
) -> list[tuple[int, int]]:
    """Those pairs of hubs between which lanes would keep clear of the zones."""
    if zones.shapes and len(pairs):
        lines = np.asarray(shapely.linestrings(np.array(skeleton.places)[pairs]))
        pairs = pairs[~zones.near(lines, LINK_ROOM * design.pitch_m)]
    return [(a, b) for a, b in pairs.tolist()]


def _spaced(pinned: Sequence[XY], candidates: Floats, spacing_m: float) -> list[XY]:
    """The pinned places, and then each candidate that is the spacing from all those kept."""
    kept: list[XY] = []
    cells: dict[tuple[float, float], list[XY]] = defaultdict(list)
    for number, (x, y) in enumerate([*pinned, *candidates.tolist()]):
        column, row = x // spacing_m, y // spacing_m
        around = product((column, column - 1, column + 1), (row, row - 1, row + 1))
        near = (place for cell in around for place in cells.get(cell, ()))
        if number < len(pinned) or all(math.dist((x, y), it) >= spacing_m for it in near):
            kept.append((x, y))
            cells[column, row].append((x, y))
    return kept


def _candidates(streets: Streets, spacing_m: float) -> Floats:
    """Places for hubs, best first: intersections, dead ends, corners, then anywhere."""
    degree = np.bincount(streets.steps.ravel())
    lines = shapely.line_merge(shapely.multilinestrings(streets.points[streets.steps]))
    corners = shapely.simplify(lines, _CORNER_TOLERANCE * spacing_m, preserve_topology=False)
    return np.vstack(
        [
            _intersections(streets.points[degree > 2], degree[degree > 2] - 2, spacing_m / 2),
            streets.points[degree == 1],
            shapely.get_coordinates(corners),
            streets.points,
        ]
    )


def _intersections(points: Floats, weights: Indexes, reach_m: float) -> Floats:
    """Each junction moved to the middle of those around it, the busiest first."""
    if not len(points):
        return points
    junctions = np.asarray(shapely.points(points))
    own, other = shapely.STRtree(junctions).query(junctions, "dwithin", reach_m)
    total = np.bincount(own, weights[other])
    sums = [np.bincount(own, weights[other] * points[other, axis]) for axis in (0, 1)]
    middles: Floats = np.column_stack(sums) / total[:, None]
    return middles[np.argsort(-total, kind="stable")]


def _thin_triangles(skeleton: Skeleton) -> None:
    """Drop, longest first, each link that only cuts a corner: it would cost two roundabouts."""
    length_m, around = skeleton.length_m, skeleton.neighbours
    for a, b in sorted(skeleton.links(), key=lambda link: -length_m(*link)):
        for via in sorted((around[a] | around[b]) - {a, b}):
            limit = _DETOUR_IF_LINKED if via in around[a] and via in around[b] else _DETOUR_IF_NEW
            first_m, second_m, direct_m = length_m(a, via), length_m(via, b), length_m(a, b)
            if max(first_m, second_m) < direct_m and first_m + second_m <= limit * direct_m:
                skeleton.unlink(a, b)
                skeleton.link(a, via)
                skeleton.link(via, b)
                break
