"""The paper's lane stream properties (its section II.A), from anonymous legs alone.

The paper assumes one speed s. Here s is the distance flown in the period over the time flown,
which is that speed when there is only one, and keeps flow = density * speed when there are many.
"""

import math
from dataclasses import dataclass

from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_node.scheduling.schedule import Schedule

# A lane that holds exactly n headways must not count as n - 1 through rounding.
_FLOOR_SLACK = 1e-9


@dataclass(frozen=True, slots=True)
class LaneMetrics:
    length_m: float
    # Flights that are in the lane for some part of the period.
    flights: int
    # s; the lane's top speed if nothing flies.
    speed_mps: float
    # μ: the number of aircraft in the lane, averaged over the period.
    mean_count: float
    # ⌊d / (s·h_t)⌋ and ⌊d / h_x⌋, which agree because h_x = s·h_t.
    max_count_by_time: int
    max_count_by_distance: int
    # Θ_t = μ / n_max^t, and Θ_s = Θ_t · n_max^d / d.
    time_occupancy: float
    spatial_occupancy_per_m: float
    # k_s = μ / d, and q_s = k_s · s.
    density_per_m: float
    flow_per_s: float


def lane_metrics(schedule: Schedule, lane: str, start_us: int, end_us: int) -> LaneMetrics:
    """A lane shorter than one headway still holds one aircraft, so the counts are at least 1."""
    network = schedule.network
    if lane not in network.lanes:
        raise NotFoundError(f"there is no lane {lane!r:.60}")
    if end_us <= start_us:
        raise InvalidInputError("the period must end after it starts")
    stays = [
        (stay_us, leg.speed_mps)
        for leg in schedule.legs_in(lane, start_us, end_us)
        if (stay_us := min(leg.exit_us, end_us) - max(leg.entry_us, start_us)) > 0
    ]
    flown_us = sum(stay_us for stay_us, _ in stays)
    speed_mps = network.lanes[lane].max_speed_mps
    if stays:
        speed_mps = math.fsum(stay_us * speed for stay_us, speed in stays) / flown_us
    length_m, rules = network.length_m[lane], network.rules
    headway_m = max(speed_mps * network.headway_s(lane), rules.headway_m) or rules.spacing_m
    max_count = max(math.floor(length_m / headway_m + _FLOOR_SLACK), 1)
    mean_count = flown_us / (end_us - start_us)
    time_occupancy = mean_count / max_count
    return LaneMetrics(
        length_m=length_m,
        flights=len(stays),
        speed_mps=speed_mps,
        mean_count=mean_count,
        max_count_by_time=max_count,
        max_count_by_distance=max_count,
        time_occupancy=time_occupancy,
        spatial_occupancy_per_m=time_occupancy * max_count / length_m,
        density_per_m=mean_count / length_m,
        flow_per_s=mean_count / length_m * speed_mps,
    )
