"""A small flyable network, laid out by hand: two one-way airways between pads on a hillside."""

import math
from itertools import pairwise

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.geography import Origin
from airlane_node.airspace.deviation import track_along
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.scheduling.plan import plan_at_speeds

RULES = Rules(
    headway_s=45, separation_m=10, tolerance_s=0.5, position_tolerance_m=4, pad_dwell_s=10
)
# From the launch pad: the next junction's east, north and height above that pad, and the top
# speed on the way there.
_WAY = [
    (0, 0, 40, 2.5),
    (30, 0, 42, 5),
    (60, 0, 44, 9),
    (260, 0, 56, 12),
    (460, 60, 60, 12),
    (490, 69, 60, 8),
    (520, 78, 60, 4),
]


def hill_m(east_m):
    """A 4% slope above sea level, with a knoll 12 m high that no junction stands on."""
    return 1_300 + 0.04 * east_m + 12 * max(1 - abs(east_m - 160) / 60, 0)


def hillside(terrain=True):
    """Flights go from a to b and, 100 m to the north, from b to a."""
    ground_m = hill_m if terrain else lambda east_m: 0.0
    junctions, lanes = [], []
    for name, north_m, turn in (("ab", 0, lambda it: it), ("ba", 100, lambda it: 520 - it)):
        pad_m, far_m = ground_m(turn(0)), ground_m(turn(520))
        lift_m = max(pad_m, far_m - 20)
        stops = [
            (turn(0), north_m, pad_m, None),
            *(
                (turn(e), north_m + n * (1 if name == "ba" else -1), lift_m + u, v)
                for e, n, u, v in _WAY
            ),
        ]
        stops += [(*stops[-1][:2], far_m + 3, 1.5), (*stops[-1][:2], far_m, 0.7)]
        junctions += [
            Junction(f"{name}{at}", east, north, height - ground_m(east), ground_m(east))
            for at, (east, north, height, _) in enumerate(stops)
        ]
        for at, (start, end) in enumerate(pairwise(stops)):
            parts = math.ceil(abs(end[0] - start[0]) / 10) if terrain else 0
            along = (start[0] + (end[0] - start[0]) * part / parts for part in range(1, parts))
            ends = f"{name}{at}", f"{name}{at + 1}"
            profile_m = tuple(map(ground_m, along))
            lanes.append(
                Lane(f"{name}-{at}", *ends, 0.45 * end[3], end[3], ground_profile_m=profile_m)
            )
    sites = [Site("a", "ab0", "ba9"), Site("b", "ba0", "ab9")]
    return Network(
        junctions, lanes, sites, RULES, Origin(40.76, -111.89), aircraft=AircraftLimits()
    )


def hillside_track(terrain=True, share=1.0, launch_us=1_800_000_000_000_000):
    """From a to b, at this share of each lane's top speed."""
    network, route = hillside(terrain), [f"ab-{at}" for at in range(9)]
    speeds_mps = [share * network.lanes[lane].max_speed_mps for lane in route]
    return track_along(network, "f1", plan_at_speeds(network, route, speeds_mps).legs(launch_us))
