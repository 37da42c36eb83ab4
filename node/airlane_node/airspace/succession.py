"""One whole network in place of another, while flights of both are in the air."""

import math
from dataclasses import replace

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.network import Network, Site

# A site of the new network is an old one if it is this near, or has its name and is not too far.
SAME_PLACE_M, SAME_NAME_M = 100.0, 500.0


def require_same_frame(old: Network, new: Network) -> None:
    """Otherwise a position in one says nothing of a distance in the other."""
    if old.origin != new.origin:
        advice = "it needs none"
        if old.origin:
            advice = (
                f"build it with --origin {old.origin.latitude_deg!r},{old.origin.longitude_deg!r}"
            )
        raise InvalidInputError(
            f"the new network has another origin than the one in force; {advice}"
        )
    if old.has_terrain != new.has_terrain:
        raise InvalidInputError(
            "one network has terrain and the other has none, so their heights cannot be compared; "
            f"build the new one {'with' if old.has_terrain else 'without'} --terrain"
        )


def sites_after(old: Network, new: Network, edition: int) -> list[Site]:
    """The new network's sites. Trips, aircraft and timetables know a site by its id, so one that
    lives on keeps its id, and no other place gets that."""
    pairs = []
    for site in new.open_sites.values():
        place = new.junctions[site.launch].point[:2]
        for other in old.sites.values():
            apart_m = math.dist(place, old.junctions[other.launch].point[:2])
            if apart_m <= SAME_NAME_M:
                is_namesake = bool(site.name) and site.name.casefold() == other.name.casefold()
                if is_namesake or apart_m <= SAME_PLACE_M:
                    pairs.append((not is_namesake, apart_m, site.id != other.id, site.id, other.id))
    ids: dict[str, str] = {}
    taken: set[str] = set()
    for *_, new_id, old_id in sorted(pairs):
        if new_id not in ids and old_id not in taken:
            ids[new_id] = old_id
            taken.add(old_id)
    for name in (new.sites.keys() & old.sites.keys()) - ids.keys():
        ids[name] = f"{name}-e{edition}"
    return [replace(site, id=ids.get(site.id, site.id)) for site in new.sites.values()]
