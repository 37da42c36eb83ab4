"""Make a skeleton one connected piece: bridge short gaps, and give up what lies beyond them."""

from collections.abc import Collection

import numpy as np
import shapely

from airlane_node.layout.design import Design
from airlane_node.layout.hubs import clear_links
from airlane_node.layout.skeleton import Link, Skeleton
from airlane_node.survey.zones import Zones

MAX_GAP_M = 500.0
MAX_SPUR_M = 2_000.0


def connect(
    skeleton: Skeleton,
    design: Design,
    zones: Zones,
    pinned: int,
    banned: Collection[Link],
    lost: set[int],
) -> None:
    """Join the pieces by the shortest links. Hubs that stay cut off are added to `lost`.

    The first `pinned` hubs are a planner's sites, which may be further from the streets.
    """
    pieces = [piece for piece in skeleton.components() if piece[0] not in lost]
    if len(pieces) < 2:
        return
    leader = list(range(len(skeleton.places)))
    for piece in pieces:
        for hub in piece:
            leader[hub] = piece[0]

    def find(hub: int) -> int:
        while leader[hub] != hub:
            leader[hub] = leader[leader[hub]]
            hub = leader[hub]
        return hub

    detached = np.array([hub for piece in pieces[1:] for hub in piece])
    points = np.asarray(shapely.points(skeleton.places))
    reach_m = np.where(detached < pinned, MAX_SPUR_M, max(MAX_GAP_M, 2 * design.hub_spacing_m))
    row, other = shapely.STRtree(points).query(points[detached], "dwithin", reach_m)
    pairs = np.sort(np.column_stack([detached[row], other]), axis=1)
    apart = np.diff(np.array(leader)[pairs], axis=1)[:, 0] != 0
    links = clear_links(skeleton, pairs[apart], zones, design)
    for a, b in sorted(links, key=lambda link: (skeleton.length_m(*link), link)):
        if find(a) != find(b) and (a, b) not in banned and a not in lost and b not in lost:
            leader[find(a)] = find(b)
            skeleton.link(a, b)
    for piece in [piece for piece in skeleton.components() if piece[0] not in lost][1:]:
        lost.update(piece)
        for hub in piece:
            skeleton.neighbours[hub].clear()
