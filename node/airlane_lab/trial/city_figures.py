"""The part of a summary that only a city network has. Lengths are as seen from above."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

from airlane_lab.pads import landing_sites
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network


def city_figures(network: Network, flights: Sequence[BookedFlight]) -> dict[str, Any]:
    on_lanes_m = flown_m = 0.0
    stretches = []
    for flight in flights:
        ends = [network.ends(leg.lane) for leg in flight.legs]
        runs_m = [math.dist(start[:2], end[:2]) for start, end in ends]
        flown_m += sum(runs_m)
        on_lanes_m += sum(m for m, leg in zip(runs_m, flight.legs, strict=True) if not leg.start)
        if landing_sites(network, flight.legs[-1]):
            farthest_m = max(math.dist(ends[0][0][:2], end[:2]) for _, end in ends)
            stretches.append(sum(runs_m) / (farthest_m or 1))
    return {
        "share_on_lanes": round(on_lanes_m / flown_m, 3) if flown_m else None,
        "median_stretch": round(median(stretches), 3) if stretches else None,
        "mean_delay_s_by_cause": {
            cause: round(sum(it.hold[at] for it in flights) / max(len(flights), 1), 2)
            for at, cause in enumerate(("launch_pad", "landing_pad", "way"))
        },
    }
