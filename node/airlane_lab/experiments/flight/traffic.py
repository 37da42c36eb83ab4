"""A busy period, and the flights of it that are flown."""

import random
from collections.abc import Sequence

from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_lab.demand import book_closest, make_demand, plan_trips
from airlane_lab.experiments.flight.paths import approaches, booked_path
from airlane_node.airspace.deviation import track_along
from airlane_node.airspace.network import Network

# Only ranks the pairs, and cuts a corner by well under a metre.
_TICK_US = US_PER_S // 2


def book_busy_period(network: Network, requests: int, seed: int) -> list[Track]:
    demand = make_demand(network, requests, seed, 0)
    plans = plan_trips(network, demand)
    return [
        track_along(network, f"f{at + 1}", plans[at].legs(launch_us))
        for at, launch_us in enumerate(book_closest(network, demand, plans))
        if launch_us is not None
    ]


def choose_sample(tracks: Sequence[Track], pairs: int, size: int, seed: int) -> list[Track]:
    """Both flights of the pairs that are booked to pass closest, then others at random."""
    closest = sorted(approaches([booked_path(track, _TICK_US) for track in tracks]))[:pairs]
    chosen = {index for it in closest for index in (it.first, it.second)}
    others = [index for index in range(len(tracks)) if index not in chosen]
    chosen.update(random.Random(seed).sample(others, min(max(size - len(chosen), 0), len(others))))
    return [tracks[index] for index in sorted(chosen)]
