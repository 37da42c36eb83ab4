"""Where aircraft are, from legs and their ends alone: none of the product's geometry."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from simulation.world import EPOCH_US
from support.federation import S


def seconds(time_us):
    return (time_us - EPOCH_US) / S


def time_us_of(time_s):
    return EPOCH_US + round(time_s * S)


class Path(NamedTuple):
    legs: tuple
    times_s: np.ndarray
    points: np.ndarray
    # Nobody says when it is carried from one pad of a stop to the other, so it stands on both.
    stands: tuple = ()
    # Nothing is kept clear of it until then, as it only says where an aircraft is heading.
    own_from_s: float = -math.inf

    def at(self, time_s):
        return np.array([np.interp(time_s, self.times_s, axis) for axis in self.points.T])


def path_of(legs, ends_of, dwell_s):
    """It stands on a pad for the dwell, before launch and after landing."""
    times_s = [seconds(legs[0].entry_us), *(seconds(leg.exit_us) for leg in legs)]
    ends = [(leg.start, leg.end) if leg.start else ends_of[leg.lane] for leg in legs]
    points = [ends[0][0], *(end for _, end in ends)]
    return Path(
        tuple(legs),
        np.array([times_s[0] - dwell_s, *times_s, times_s[-1] + dwell_s]),
        np.array([points[0], *points, points[-1]], float),
        tuple(
            standing(pad, seconds(leg.entry_us), seconds(leg.exit_us))
            for leg in stays_of(legs)
            if leg.start != leg.end
            for pad in (leg.start, leg.end)
        ),
    )


def stays_of(legs):
    return [leg for leg in legs if not leg.speed_mps]


def standing(place, from_s, until_s):
    return Path((), np.array([from_s, until_s]), np.array([place, place], float))


def closest_m(a, b, from_s):
    from_s = max(from_s, a.own_from_s, b.own_from_s)
    return min(_closest_m(*pair, from_s) for pair in product((a, *a.stands), (b, *b.stands)))


def _closest_m(a, b, from_s):
    """Exactly: between two of these times, each aircraft flies straight."""
    start_s, end_s = max(a.times_s[0], b.times_s[0], from_s), min(a.times_s[-1], b.times_s[-1])
    if start_s > end_s:
        return np.inf
    times_s = np.sort(np.clip(np.concatenate([a.times_s, b.times_s]), start_s, end_s))
    offsets = (a.at(times_s) - b.at(times_s)).T
    steps = np.diff(offsets, axis=0)
    parts = -(offsets[:-1] * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-18)
    nearest = offsets[:-1] + np.clip(parts, 0, 1)[:, None] * steps
    return float(np.linalg.norm(nearest, axis=1).min())
