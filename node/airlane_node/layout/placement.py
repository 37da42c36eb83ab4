"""Where sites go: spread evenly for a planner who gives none, and always clear of buildings."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_node.airspace.geometry import Indexes
from airlane_node.airspace.network import Point, Segment
from airlane_node.layout.connect import MAX_SPUR_M
from airlane_node.layout.design import Design
from airlane_node.layout.roundabout_shape import XY
from airlane_node.layout.skeleton import Skeleton
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, LEAST_PAD_ROOM_M
from airlane_node.survey.sites import Place
from airlane_node.survey.streets import Streets

_LINKS_PER_SITE_M = 2_800.0
_FEWEST = 8
_MOST = 1_000
_LEAST_APART_M = 150.0
# A hub that is no intersection wins only if it is this much further from the other sites.
_INTERSECTION_BONUS = 2.0


class DraftNetwork(NamedTuple):
    """A layout's lanes and sites, before speeds and headways. Points are at true heights."""

    segments: list[Segment]
    sites: list[tuple[str, Point, Point]]  # name, launch pad, landing pad
    # For each reason that a street may have no lane, its street points. The first match counts.
    why_dropped: dict[str, Indexes]


def unserved(place: Place) -> RefusedError:
    return RefusedError(
        f"no safe lanes can join the site {place.name!r} to the main network; it needs "
        f"connected streets within {MAX_SPUR_M:,.0f} m and room among zones and other sites"
    )


def check_pads(place: Place, room_m: float) -> None:
    if room_m < LEAST_PAD_ROOM_M:
        raise RefusedError(
            f"a pad of the site {place.name!r} would be {room_m:.1f} m from a building, and needs "
            f"{LEAST_PAD_ROOM_M:g} m; move the site to open ground"
        )


def spread_sites(
    skeleton: Skeleton, count: int | None, room_m: Callable[[int], float], least_apart_m: float = 0
) -> list[int]:
    """Hubs, each as far as can be from those before it, then listed from south to north.

    With no `count`, there is a site for every 2.8 km of links, and at least 8 where they fit.
    `room_m` is how far from buildings a hub's pads would be. The whole clearance is sought first.
    """
    room_m, wanted_apart_m = cache(room_m), least_apart_m
    if count is None:
        length_m = sum(skeleton.length_m(*link) for link in skeleton.links())
        count = min(max(round(length_m / _LINKS_PER_SITE_M), _FEWEST), _MOST)
        wanted_apart_m = max(_LEAST_APART_M, least_apart_m)
    for least_room_m in (BUILDING_CLEARANCE_M, LEAST_PAD_ROOM_M):
        hubs = _furthest_first(skeleton, count, wanted_apart_m, room_m, least_room_m)
        if len(hubs) == count:
            break
    return sorted(hubs, key=lambda hub: skeleton.places[hub][::-1])


def _furthest_first(
    skeleton: Skeleton,
    count: int,
    least_apart_m: float,
    room_m: Callable[[int], float],
    least_room_m: float,
) -> list[int]:
    degree = np.array([len(near) for near in skeleton.neighbours], dtype=int)
    degree[list(skeleton.off_street)] = 0
    hubs = np.flatnonzero(degree)
    if not len(hubs):
        return []
    places = np.array(skeleton.places)[hubs] @ [1, 1j]
    weight = np.where(degree[hubs] > 2, _INTERSECTION_BONUS, 1.0)
    chosen: list[int] = []
    apart_m = abs(places - places.mean())
    while len(chosen) < count:
        score = weight * apart_m * (apart_m > (least_apart_m if len(chosen) > 1 else 0))
        if not score.any():
            break
        best = int(score.argmax())
        if room_m(int(hubs[best])) < least_room_m:
            weight[best] = 0
            continue
        from_best_m = abs(places - places[best])
        apart_m = np.minimum(apart_m, from_best_m) if chosen else from_best_m
        chosen.append(int(hubs[best]))
    return chosen


def locate_sites(places: Sequence[Place], streets: Streets, design: Design) -> list[XY]:
    """The sites in metres. Those that no network could serve are refused."""
    if not places:
        return []
    origin = streets.origin
    located = [origin.to_metres(place.latitude_deg, place.longitude_deg) for place in places]
    street_points = streets.points @ [1, 1j]

    def off_street_m(point: XY) -> float:
        return float(abs(street_points - complex(*point)).min())

    for place, point in zip(places, located, strict=True):
        if (distance_m := off_street_m(point)) > MAX_SPUR_M:
            swapped = abs(place.longitude_deg) <= 90 and (
                off_street_m(origin.to_metres(place.longitude_deg, place.latitude_deg)) < MAX_SPUR_M
            )
            raise InvalidInputError(
                f"the site {place.name!r} is {distance_m / 1000:,.1f} km from the nearest street, "
                f"and the limit is {MAX_SPUR_M / 1000:g} km"
                + ("; its latitude and longitude look swapped" if swapped else "")
            )
    points = shapely.points(located)
    for a, b in shapely.STRtree(points).query(points, "dwithin", design.hub_spacing_m).T:
        if a < b:
            raise InvalidInputError(
                f"the sites {places[a].name!r} and {places[b].name!r} are "
                f"{math.dist(located[a], located[b]):.0f} m apart; "
                f"sites need more than {design.hub_spacing_m:g} m between them"
            )
    return located
