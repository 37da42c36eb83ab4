"""A busy period, and the flights of it that are flown."""

import random
from collections.abc import Sequence

from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_lab.demand import book, make_demand, plan_trips
from airlane_lab.experiments.flight.paths import approaches, booked_path
from airlane_node.airspace.deviation import track_along
from airlane_node.airspace.network import Network
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule

# Only ranks the pairs, and cuts a corner by well under a metre.
_TICK_US = US_PER_S // 2


def book_busy_period(network: Network, requests: int, seed: int) -> list[Track]:
    demand, schedule = make_demand(network, requests, seed, 0), Schedule(network)
    tracks = []
    for number, (wish, plan) in enumerate(zip(demand, plan_trips(network, demand), strict=True), 1):
        launch_us = book(schedule, plan, wish.window, Policy.CLOSEST, wish.desired_us)
        if launch_us is not None:
            tracks.append(track_along(network, f"f{number}", plan.legs(launch_us)))
    return tracks


def choose_sample(tracks: Sequence[Track], pairs: int, size: int, seed: int) -> list[Track]:
    """Both flights of the pairs that are booked to pass closest, then others at random."""
    closest = sorted(approaches([booked_path(track, _TICK_US) for track in tracks]))[:pairs]
    chosen = {index for it in closest for index in (it.first, it.second)}
    others = [index for index in range(len(tracks)) if index not in chosen]
    chosen.update(random.Random(seed).sample(others, min(max(size - len(chosen), 0), len(others))))
    return [tracks[index] for index in sorted(chosen)]
