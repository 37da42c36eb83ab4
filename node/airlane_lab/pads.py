"""Which lanes belong to a pad: those of its own column, which no through traffic uses."""

import math
from collections.abc import Iterable, Sequence

from airlane_node.airspace.network import Network


def is_steep(network: Network, lane_id: str) -> bool:
    start, end = network.ends(lane_id)
    return abs(end[2] - start[2]) > math.dist(start[:2], end[:2])


def pad_lane_counts(network: Network, route: Sequence[str]) -> tuple[int, int]:
    """How many of a route's first lanes are its launch pad's, and of its last its landing pad's."""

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
