"""Place the pads of a city's site, and check those that somebody else has placed."""

from itertools import chain

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import (
    MAX_COORDINATE_M,
    MAX_PADS,
    PAD_REACH_M,
    Junction,
    Network,
    Pads,
    Site,
)
from airlane_node.survey.ground import MOST_SURVEY_GAP_M
from airlane_node.survey.pad_room import OUTSIDE, WAYS_OUT, Flags, PadRoom, Spots, lattice, pad_room
from airlane_node.survey.record import Survey

_LATTICE_M = 4.0
# Placing keeps this much more from everything than checking asks, to allow for rounding.
_SPARE_M = 0.25
_PAD_MARGIN_M = 1.0
_SAME_HEIGHT_M = 0.5
_GAPS_TRIED = 5
# How much further from the site's point a pad goes to be clear of the airways, and to have every
# way out.
_UNDER_AIRWAY_M, _HEMMED_IN_M = 45.0, 60.0


_OFFSETS_M = lattice(PAD_REACH_M - _SPARE_M, _LATTICE_M)


def place_site(
    network: Network,
    survey: Survey,
    site_id: str,
    name: str,
    point_m: tuple[float, float],
    pads: int,
    ground_m: float | None = None,
) -> tuple[Site, list[Junction]]:
    """A site with `pads` launch pads and as many landing pads, or as many as there is room for.

    `ground_m` is its surveyed height above sea level, which counts only off a roof, over terrain.
    """
    if not 1 <= pads <= MAX_PADS:
        raise InvalidInputError(f"a site has 1 to {MAX_PADS} pads, not {pads}")
    if not all(abs(it) <= MAX_COORDINATE_M for it in point_m):
        raise RefusedError(f"the site {name!r} is {OUTSIDE}")
    room, spacing_m = pad_room(network, survey), network.rules.spacing_m
    places = (_OFFSETS_M + point_m).round(2) + 0.0
    stated_m = None
    if ground_m is not None and room.has_terrain:
        stated_m = np.full(len(places), round(ground_m, 2))
    spots = room.spots(places, stated_m, _SPARE_M)
    # The first place is the site's own point. Pads are not moved out to serve a forbidden one.
    if spots.faults[OUTSIDE][0]:
        raise RefusedError(f"the site {name!r} is {OUTSIDE}")
    if room.is_in_zone(point_m, spots.ground_m[0]):
        raise RefusedError(f"the site {name!r} is in a no-fly zone")
    from_others_m = _from_pads_m(places, _pad_places(network, set(network.sites)))
    faults = spots.faults | {
        f"within {spacing_m:g} m of another site's pad": from_others_m < spacing_m + _PAD_MARGIN_M,
        f"over {MOST_SURVEY_GAP_M:g} m from its surveyed height": _is_off(room, places, spots),
    }
    if roofs := room.roofs_at(point_m):
        outlines = room.buildings.footprints[roofs]
        is_own = np.asarray(shapely.intersects_xy(outlines[:, None], *places.T).any(axis=0))
    else:
        is_own = spots.roof < 0
    usable = np.flatnonzero(_usable(name, faults, is_own, "its roof" if roofs else "the ground"))
    costs_m = (
        np.linalg.norm(_OFFSETS_M, axis=1)
        + _UNDER_AIRWAY_M * spots.is_under_airway
        + _HEMMED_IN_M * (1 - spots.ways_out / WAYS_OUT)
        + 2 * np.maximum(2 * spacing_m - from_others_m, 0)
    )
    usable = usable[costs_m[usable].argsort(kind="stable")]
    chosen = usable[_spread(places[usable], 2 * pads, spacing_m)]
    rows = np.column_stack([places, spots.up_m, spots.ground_m])[chosen]
    junctions = [Junction(f"{site_id}-p{n}", *row) for n, row in enumerate(rows.tolist(), 1)]
    # Launches take the first pads and landings the last, so they share only if room is short.
    ids, count = [it.id for it in junctions], min(pads, len(junctions))
    pairs = tuple(map(Pads, ids[:count], ids[-count:]))
    return Site(site_id, *pairs[0], name, pads=pairs), junctions


def _usable(name: str, faults: dict[str, Flags], is_own: Flags, surface: str) -> Flags:
    is_usable: Flags = is_own & ~np.any(list(faults.values()), axis=0)
    if is_usable.any():
        return is_usable
    reasons, left = [], is_own
    for reason, is_barred in faults.items():
        if (left & is_barred).any():
            reasons.append(reason)
        left = left & ~is_barred
    raise RefusedError(
        f"the site {name!r} has no room for a pad: within {PAD_REACH_M:g} m, {surface} is all "
        + ", or ".join(reasons or ["built over"])
    )


def _is_off(room: PadRoom, places: Floats, spots: Spots) -> Flags:
    most_m = MOST_SURVEY_GAP_M if room.has_terrain else 0
    return np.asarray(~(abs(spots.ground_m - room.ground_m(places)) <= most_m))


def _spread(places: Floats, count: int, spacing_m: float) -> list[int]:
    """Up to `count` of the places, which come best first, as far apart as they can be had."""
    points = places @ [1, 1j]
    # Starting from the rim fits more in.
    orders = np.arange(len(points)), np.argsort(-abs(points - points.mean()), kind="stable")
    best: list[int] = []
    for gap_m in np.linspace(2 * spacing_m, spacing_m + _PAD_MARGIN_M, _GAPS_TRIED):
        for left in orders:
            chosen: list[int] = []
            while len(left) and len(chosen) < count:
                chosen.append(int(left[0]))
                left = left[abs(points[left] - points[left[0]]) >= gap_m]
            if len(chosen) == count:
                return chosen
            best = max(best, chosen, key=len)
    return best


def _pads_of(network: Network, site: Site) -> list[Junction]:
    return [network.junctions[it] for it in dict.fromkeys(chain(*site.all_pads))]


def _pad_places(network: Network, site_ids: set[str]) -> Floats:
    sites, junctions = network.sites, network.junctions
    pads = [junctions[it] for name in site_ids for pair in sites[name].all_pads for it in pair]
    return np.array([(it.east_m, it.north_m) for it in pads]).reshape(-1, 2)


def _from_pads_m(places: Floats, pads: Floats) -> Floats:
    """To the nearest pad, seen from above. Pads that are far from all of them do not count."""
    these, those = places @ [1, 1j], pads @ [1, 1j]
    apart_m = abs(those - these[0])
    near = those[apart_m <= apart_m.min(initial=np.inf) + 2 * abs(these - these[0]).max()]
    return np.asarray(abs(these[:, None] - near).min(axis=1, initial=np.inf))


def require_pads_clear(before: Network, after: Network, survey: Survey) -> None:
    """Check the pads of each site of `after` that `before` does not have, or has elsewhere."""
    for site in after.sites.values():
        pads, old = _pads_of(after, site), before.sites.get(site.id)
        is_same = old and old.all_pads == site.all_pads and _pads_of(before, old) == pads
        if not is_same and (fault := _fault_of(site, pads, after, pad_room(after, survey))):
            raise RefusedError(f"the site {site.name or site.id!r} {fault}")


def _fault_of(site: Site, pads: list[Junction], network: Network, room: PadRoom) -> str | None:
    places, spacing_m = np.array([it.point[:2] for it in pads]), network.rules.spacing_m
    if shapely.minimum_bounding_radius(shapely.MultiPoint(places)) > PAD_REACH_M:
        return f"has pads that are not all within {PAD_REACH_M:g} m of one point"
    if any(len(set(side)) < len(side) for side in zip(*site.all_pads, strict=True)):
        return "lists a pad twice"
    stated_m = np.array([it.ground_m for it in pads])
    spots = room.spots(places, stated_m)
    points = places @ [1, 1j]
    nearest_m = np.minimum(
        _from_pads_m(places, _pad_places(network, set(network.sites) - {site.id})),
        (abs(points[:, None] - points) + np.diag(np.full(len(pads), np.inf))).min(axis=1),
    )
    is_afloat = (abs(stated_m - spots.ground_m) > _SAME_HEIGHT_M) | (
        abs([it.up_m for it in pads] - spots.up_m) > _SAME_HEIGHT_M
    )
    faults = spots.faults | {
        "on a lane": np.array([bool(network.lanes_at(it.id)) for it in pads]),
        f"within {spacing_m:g} m of another pad": nearest_m < spacing_m,
        "not on the ground or the roof that is there": is_afloat | _is_off(room, places, spots),
    }
    for reason, is_barred in faults.items():
        if is_barred.any():
            return f"has a pad, {pads[is_barred.argmax()].id!r}, that is {reason}"
    return None
