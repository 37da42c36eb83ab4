"""Where aircraft are over time, and how near two of them come."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from airlane_core.model.legs import US_PER_S
from airlane_core.model.track import Track
from airlane_node.airspace.geometry import Floats, nearest_on_segments
from airlane_node.airspace.network import Point


class Path(NamedTuple):
    """Positions at consecutive ticks of a clock that all the aircraft share."""

    first_tick: int
    points_m: Floats


class Approach(NamedTuple):
    distance_m: float
    first: int
    second: int


def path_of(track: Track, times_us: Sequence[int], points_m: Sequence[Point], tick_us: int) -> Path:
    """These positions of a flight, standing at the first and the last for the pad dwell."""
    dwell_us = round(track.pad_dwell_s * US_PER_S)
    from_us = min(times_us[0], track.legs[0].entry_us - dwell_us)
    until_us = max(times_us[-1], track.legs[-1].exit_us + dwell_us)
    ticks = np.arange(-(-from_us // tick_us), until_us // tick_us + 1)
    since_us = np.array(times_us) - from_us
    axes = [np.interp(ticks * tick_us - from_us, since_us, axis) for axis in np.array(points_m).T]
    return Path(-(-from_us // tick_us), np.column_stack(axes))


def booked_path(track: Track, tick_us: int) -> Path:
    times_us = [track.legs[0].entry_us, *(leg.exit_us for leg in track.legs)]
    return path_of(track, times_us, track.points_m, tick_us)


def approaches(paths: Sequence[Path]) -> Iterator[Approach]:
    """The least distance of every two that are out together, flying straight between ticks."""
    for (first, a), (second, b) in combinations(enumerate(paths), 2):
        start = max(a.first_tick, b.first_tick)
        ours, theirs = a.points_m[start - a.first_tick :], b.points_m[start - b.first_tick :]
        if (shared := min(len(ours), len(theirs))) > 1:
            gaps = ours[:shared] - theirs[:shared]
            nearest = nearest_on_segments(np.zeros_like(gaps[1:]), gaps[:-1], gaps[1:])
            yield Approach(float(np.linalg.norm(nearest, axis=1).min()), first, second)
