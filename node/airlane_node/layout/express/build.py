"""Streets and sites in, the shapes of an express network out."""

from collections.abc import Sequence

import numpy as np
import shapely

from airlane_core.model.errors import RefusedError
from airlane_node.airspace.geometry import Indexes
from airlane_node.layout.connect import MAX_GAP_M, connect
from airlane_node.layout.design import FlyableDesign
from airlane_node.layout.express.airway import AirwayDesigner
from airlane_node.layout.express.growth import Growth
from airlane_node.layout.express.pads import Pads, pads_at
from airlane_node.layout.hubs import HUB_ROOM, find_skeleton
from airlane_node.layout.placement import DraftNetwork, check_pads, spread_sites, unserved
from airlane_node.layout.roundabout_shape import XY
from airlane_node.layout.skeleton import Skeleton
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, Ground
from airlane_node.survey.sites import Place
from airlane_node.survey.streets import Streets, segments_of, streets_from
from airlane_node.survey.zones import Zones

# The growths to try, by whether the sites are given. A site that we placed is moved before a ring
# is tried, since routes round a ring are long.
_FROM_RING = {True: (False, True), False: (False,) * 4 + (True,) * 3}


def lay_express(
    streets: Streets,
    design: FlyableDesign,
    ground: Ground,
    zones: Zones,
    pinned: Sequence[tuple[Place, XY]],
    site_count: int | None,
) -> DraftNetwork:
    skeleton, hub_of, lost = _skeleton(streets, design, ground, zones, [it[1] for it in pinned])
    excluded: set[int] = set()
    for from_ring in _FROM_RING[bool(pinned)]:
        designer = AirwayDesigner(
            design.rules.spacing_m, design.aircraft, design.band_m, ground, zones
        )
        if pinned:
            sites = [_pinned_site(hub, it[0], skeleton, designer) for hub, it in enumerate(pinned)]
        else:
            sites = _spread_sites(skeleton, designer, site_count, excluded)
        if len(sites) < 2:
            return DraftNetwork([], [], {})
        growth = Growth(skeleton, designer, sites)
        if (worst := growth.grow(from_ring=from_ring)) is None:
            names = [place.name for place, _ in pinned] or [""] * len(sites)
            return DraftNetwork(
                growth.graph.segments(),
                [(name, it.launch, it.landing) for name, (_, it) in zip(names, sites, strict=True)],
                {
                    "unreachable": np.flatnonzero(np.isin(hub_of, list(lost))),
                    "not_needed": np.arange(len(streets.points)),
                },
            )
        if from_ring and pinned:
            raise unserved(pinned[worst][0])
        if not pinned:
            excluded.add(sites[worst][0])
    raise RefusedError(
        "no safe airways can join the sites; allow more height with --low-m and --high-m, "
        "place fewer sites, or try --layout roundabouts"
    )


def _skeleton(
    streets: Streets, design: FlyableDesign, ground: Ground, zones: Zones, pinned: list[XY]
) -> tuple[Skeleton, Indexes, set[int]]:
    """Where airways may run: along the streets, and round the zones and towers that cut them."""
    plan = design.street_plan
    towers = ground.footprints[ground.building_heights_m + BUILDING_CLEARANCE_M > design.band_m[1]]
    barriers, ways = Zones([*zones.shapes, *towers]), streets
    if barriers.shapes:
        reach = shapely.MultiPoint(streets.points).convex_hull.buffer(MAX_GAP_M)
        nearby = shapely.intersection(barriers.shapes, reach.buffer(MAX_GAP_M))
        rings = shapely.union_all(shapely.buffer(nearby, 1.6 * HUB_ROOM * plan.pitch_m)).boundary
        around, _ = segments_of(shapely.get_parts(shapely.intersection(rings, reach)))
        ways = streets_from(streets.origin, np.vstack([streets.points[streets.steps], around]))
    skeleton, hub_of = find_skeleton(ways, plan, pinned, barriers)
    lost: set[int] = set()
    connect(skeleton, plan, barriers, len(pinned), (), lost)
    if ways is not streets:
        tree = shapely.STRtree(np.asarray(shapely.points(ways.points)))
        hub_of = hub_of[tree.nearest(shapely.points(streets.points))]
    # A site belongs on a street, not on a ring.
    skeleton.off_street = set(range(len(skeleton.places))) - set(hub_of.tolist())
    return skeleton, hub_of, lost


def _pads_for(hub: int, skeleton: Skeleton, designer: AirwayDesigner) -> list[Pads]:
    """They lie across a street that leads there, so that neither stands in the other's way."""
    place, toward = (complex(*skeleton.places[it]) for it in (hub, min(skeleton.neighbours[hub])))
    across = (toward - place) * (1j if len(skeleton.neighbours[hub]) < 3 else 1 + 1j)
    return pads_at(skeleton.places[hub], designer, across)


def _pinned_site(
    hub: int, place: Place, skeleton: Skeleton, designer: AirwayDesigner
) -> tuple[int, Pads]:
    if not skeleton.neighbours[hub] or not (found := _pads_for(hub, skeleton, designer)):
        raise unserved(place)
    check_pads(place, found[0].room_m)
    return hub, found[0]


def _spread_sites(
    skeleton: Skeleton, designer: AirwayDesigner, count: int | None, excluded: set[int]
) -> list[tuple[int, Pads]]:
    def room_m(hub: int) -> float:
        found = hub not in excluded and _pads_for(hub, skeleton, designer)
        return found[0].room_m if found else 0.0

    hubs = spread_sites(skeleton, count, room_m, 2 * designer.wide.clearing_m)
    return [(hub, _pads_for(hub, skeleton, designer)[0]) for hub in hubs]
