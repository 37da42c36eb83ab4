"""Changes to a live network."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import rustworkx

from airlane_client.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.airspace.network import Junction, Lane, Network, Site


@dataclass(frozen=True, slots=True)
class Change:
    junctions: Collection[Junction] = ()
    lanes: Collection[Lane] = ()
    sites: Collection[Site] = ()
    remove_lanes: Collection[str] = ()
    remove_sites: Collection[str] = ()


def changed(network: Network, change: Change, is_busy: Callable[[str], bool]) -> Network:
    """The next version, not yet proven. A lane that is to go stays, retiring, while it is busy."""
    _check_names(network, change)
    leaving = {*change.remove_lanes, *network.retiring_lanes}
    lanes = [
        replace(lane, retiring=True) if lane.id in leaving else lane
        for lane in network.lanes.values()
        if lane.id not in leaving or is_busy(lane.id)
    ]
    lanes += change.lanes
    sites = [site for site in network.sites.values() if site.id not in change.remove_sites]
    sites += change.sites
    used = {name for lane in lanes for name in (lane.start, lane.end)}
    used.update(name for site in sites for name in (site.launch, site.land))
    junctions = [it for it in (*network.junctions.values(), *change.junctions) if it.id in used]
    result = Network(junctions, lanes, sites, network.rules, network.origin, network.version + 1)
    # Only a crossing guards a flight that starts or ends in mid-network, so it must outlast them.
    for name in change.remove_sites:
        for junction in (network.sites[name].launch, network.sites[name].land):
            unguarded = junction in network.crossings and junction not in result.crossings
            if unguarded and any(is_busy(lane.id) for lane in network.lanes_at(junction)):
                raise RefusedError(f"site {name!r} cannot go while flights are booked through it")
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
    taken = {site.name.casefold() for site in network.sites.values() if site.name}
    taken -= {network.sites[name].name.casefold() for name in change.remove_sites}
    for site in change.sites:
        if site.name.casefold() in taken:
            raise InvalidInputError(f"the network already has a site named {site.name!r}")


def stranded_sites(network: Network) -> list[str]:
    """The sites that cannot fly both to and from the largest group of sites that can."""
    graph: rustworkx.PyDiGraph[str, None] = rustworkx.PyDiGraph()
    node = {name: graph.add_node(name) for name in network.junctions}
    ways = [(lane.start, lane.end) for lane in network.lanes.values() if not lane.retiring]
    ways += [(site.land, site.launch) for site in network.sites.values()]
    graph.add_edges_from_no_data([(node[start], node[end]) for start, end in ways])
    components = rustworkx.strongly_connected_components(graph)
    group = {index: number for number, members in enumerate(components) for index in members}
    groups: dict[int, set[str]] = {}
    for site in network.sites.values():
        if group[node[site.launch]] == group[node[site.land]]:
            groups.setdefault(group[node[site.launch]], set()).add(site.id)
    joined: set[str] = max(groups.values(), key=len, default=set())
    return [name for name in network.sites if name not in joined]
