"""Changes to a live network.

The proof takes every flight to run from a site to a site, over lanes that are there. So whatever a
booked flight still needs stays in the network, retiring, and is proven along with what is new.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import rustworkx

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.network import Junction, Lane, Network, Site
from airlane_node.airspace.routing import open_lane_graph


@dataclass(frozen=True, slots=True)
class Change:
    junctions: Collection[Junction] = ()
    lanes: Collection[Lane] = ()
    sites: Collection[Site] = ()
    remove_lanes: Collection[str] = ()
    remove_sites: Collection[str] = ()


@dataclass(frozen=True, slots=True)
class InUse:
    """What flights still need: lanes, and the junctions at which they launch or land."""

    lanes: frozenset[str] = frozenset()
    pads: frozenset[str] = frozenset()

    def covers(self, other: "InUse") -> bool:
        return self.lanes >= other.lanes and self.pads >= other.pads


def changed(network: Network, change: Change, in_use: InUse) -> Network:
    """The next version, not yet proven."""
    _check_names(network, change)
    if taken := next((lane.id for lane in change.lanes if lane.id in in_use.lanes), None):
        raise RefusedError(f"a flight in the air has flown a lane {taken!r}; choose another id")
    lanes = [
        replace(lane, retiring=True) if is_leaving else lane
        for lane in network.lanes.values()
        for is_leaving in [lane.retiring or lane.id in change.remove_lanes]
        if not is_leaving or lane.id in in_use.lanes
    ]
    sites = [
        replace(site, retiring=True) if is_leaving else site
        for site in network.sites.values()
        for is_leaving in [site.retiring or site.id in change.remove_sites]
        if not is_leaving or site.launch in in_use.pads or site.land in in_use.pads
    ]
    lanes += change.lanes
    sites += change.sites
    used = {name for lane in lanes for name in (lane.start, lane.end)}
    used.update(name for site in sites for pads in site.all_pads for name in pads)
    junctions = [it for it in (*network.junctions.values(), *change.junctions) if it.id in used]
    result = network.with_parts(junctions, lanes, sites, network.version + 1)
    # At a crossing the proof counts on the rules' headway, which these flights need not have kept.
    for junction in sorted(result.crossings - network.crossings):
        for lane in network.lanes_at(junction):
            if lane.id in in_use.lanes and network.headway_s(lane.id) < network.rules.headway_s:
                raise RefusedError(
                    f"junction {junction!r} cannot become a crossing while flights are booked "
                    f"through it at the shorter headway of lane {lane.id!r}"
                )
    return result


def _check_names(network: Network, change: Change) -> None:
    for kind, added, present in (
        ("junction", change.junctions, network.junctions),
        ("lane", change.lanes, network.lanes),
        ("site", change.sites, network.sites),
    ):
        for part in added:
            if part.id in present:
                raise InvalidInputError(f"the network already has a {kind} {part.id!r}")
    for kind, names, known in (
        ("lane", change.remove_lanes, network.lanes.keys()),
        ("site", change.remove_sites, network.sites.keys()),
    ):
        for name in names:
            if name not in known:
                raise NotFoundError(f"there is no {kind} {name!r:.60} to remove")
    taken = {site.name.casefold() for site in network.open_sites.values() if site.name}
    taken -= {network.sites[name].name.casefold() for name in change.remove_sites}
    for site in change.sites:
        if site.name.casefold() in taken:
            raise InvalidInputError(f"the network already has a site named {site.name!r}")


def stranded_sites(network: Network) -> list[str]:
    """The sites that cannot fly both to and from the largest group of sites that can."""
    if network.chart:  # its flights make their own way to the lanes
        return []
    graph, node = open_lane_graph(network)
    for site in network.open_sites.values():
        graph.add_edge(node[site.land], node[site.launch], 0.0)
    components = rustworkx.strongly_connected_components(graph)
    group = {index: number for number, members in enumerate(components) for index in members}
    groups: dict[int, set[str]] = {}
    for site in network.open_sites.values():
        if group[node[site.launch]] == group[node[site.land]]:
            groups.setdefault(group[node[site.launch]], set()).add(site.id)
    joined: set[str] = max(groups.values(), key=len, default=set())
    return [name for name in network.open_sites if name not in joined]
