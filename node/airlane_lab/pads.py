"""Which legs belong to a pad: those of its own column, which no through traffic uses."""

import math
from collections.abc import Iterable, Sequence
from itertools import takewhile

from airlane_core.model.legs import Connector, Leg
from airlane_node.airspace.network import Network


def is_steep(network: Network, lane_id: str) -> bool:
    start, end = network.ends(lane_id)
    return abs(end[2] - start[2]) > math.dist(start[:2], end[:2])


def launch_sites(network: Network, first: Leg) -> list[str]:
    """The ids of the sites whose pad this leg leaves."""
    if first.start:
        return [site] if (site := network.pads_at[0].get(first.start)) else []
    return network.launch_junctions.get(network.lanes[first.lane].start, [])


def landing_sites(network: Network, last: Leg) -> list[str]:
    """None for a flight that was ended early, and so stops short of a pad."""
    if last.end:
        return [site] if (site := network.pads_at[1].get(last.end)) else []
    return network.land_junctions.get(network.lanes[last.lane].end, [])


def _is_vertical(way: str) -> bool:
    return isinstance(way, Connector) and way.is_vertical


def pad_lane_counts(network: Network, route: Sequence[str]) -> tuple[int, int]:
    """How many of a route's first ways are its launch pad's, and of its last its landing pad's."""
    if network.chart:
        up, down = (len([*takewhile(_is_vertical, it)]) for it in (route, route[::-1]))
        return up, down

    def own(lanes: Iterable[tuple[str, int]]) -> int:
        """Each lane comes with the number of lanes that join it on the pad's side."""
        count = 0
        for name, joining in lanes:
            if joining != min(count, 1) or (count and not is_steep(network, name)):
                break
            count += 1
        return count

    lanes = [network.lanes[name] for name in route]
    return (
        own((it.id, len(network.lanes_in.get(it.start, ()))) for it in lanes),
        own((it.id, len(network.lanes_out.get(it.end, ()))) for it in reversed(lanes)),
    )
