"""An aircraft: what its operator knows, what it means to fly, and where it truly is."""

import math
from dataclasses import dataclass

import numpy as np

from airlane_client import Flight, Trip
from simulation.sky import Path

OVER = ("ended", "cancelled")
OFF_PLAN = ("nonconforming", "contingent")
_FOR_EVER_S = 600
_BRAKING_S, _DESCENT_MPS = 3.0, 2.0
_WOBBLE_PERIODS_S = np.array([23.0, 31.0, 41.0])


@dataclass(frozen=True)
class TrackingError:
    """A slow wobble round the path, and a lag along it."""

    size_m: float = 0.0
    lag_s: float = 0.0
    phase_s: float = 0.0

    def applied(self, path, time_s):
        wobble = np.sin(math.tau * (time_s + self.phase_s) / _WOBBLE_PERIODS_S)
        is_standing = not path.times_s[1] < time_s < path.times_s[-2]
        wobble[2] *= not is_standing
        return path.at(time_s - self.lag_s) + self.size_m / math.sqrt(3) * wobble


@dataclass(eq=False)
class Aircraft:
    member: int
    flight: Flight
    has_tracker: bool
    # What its operator asked for. None if a restored node could not say which order this is.
    order: Trip | None
    error: TrackingError
    # What it means to fly, from when it is cleared until it is on the ground.
    path: Path | None = None
    is_down: bool = False
    # What it flies instead, and in what way that differs.
    stray: Path | None = None
    manner: str = ""
    # Until then it neither comes back by itself nor is given up, so that others can meet it.
    strays_until_us: int = 0
    # When its node answered each position of this stray that was plainly off the path.
    sightings_us: tuple = ()
    reported_us: int = 0
    answered_us: int = 0
    # With no link it sends nothing and hears nothing.
    has_link: bool = True
    # When its node last changed its flight, until its operator has heard.
    news_us: int = 0
    asked_for_news_us: int = 0
    # Its slot was given twice in a rollback, and its operator has been told.
    is_warned: bool = False
    # Its operator has asked for other legs, or has let its node do so.
    may_be_diverted: bool = False
    # Its operator has said of this version that it stays on its pad. That word may yet arrive.
    held_version: int = 0

    @property
    def is_conforming(self):
        return self.path is not None and self.stray is None

    @property
    def flown(self):
        return self.stray or self.path

    def at(self, time_s):
        return self.error.applied(self.flown, time_s)

    def go_astray(self, manner, stray, until_us=0):
        self.manner, self.stray, self.sightings_us = manner, stray, ()
        self.strays_until_us = until_us


def late(path, by_s):
    return Path((), path.times_s + by_s, path.points)


def high(path, by_m):
    return Path((), path.times_s, np.add(path.points, (0, 0, by_m)))


def slowed(path, now_s, pace):
    times_s = np.where(path.times_s > now_s, now_s + (path.times_s - now_s) / pace, path.times_s)
    at = np.searchsorted(times_s, now_s)
    return Path((), np.insert(times_s, at, now_s), np.insert(path.points, at, path.at(now_s), 0))


def _through(*moments):
    """Each is a time and a point. It then stays at the last."""
    (first_s, first), (last_s, last) = moments[0], moments[-1]
    times_s, points = zip((first_s - 1, first), *moments, (last_s + _FOR_EVER_S, last), strict=True)
    return Path((), np.array(times_s), np.array(points))


def _braking(path, now_s):
    return (now_s, path.at(now_s)), (now_s + _BRAKING_S, path.at(now_s + _BRAKING_S / 2))


def stopped(path, now_s):
    *moments, (still_s, place) = _braking(path, now_s)
    return _through(*moments, (still_s, place), (still_s + _FOR_EVER_S, place))


def coming_down(path, now_s, ground_m):
    *moments, (still_s, place) = _braking(path, now_s)
    under = np.array([*place[:2], min(ground_m(*place[:2]), place[2])])
    down_s = still_s + 0.1 + (place[2] - under[2]) / _DESCENT_MPS
    return _through(*moments, (still_s, place), (down_s, under))


def drifting(path, now_s, velocity_mps):
    here = path.at(now_s)
    return _through((now_s, here), (now_s + 90, here + 90 * np.array(velocity_mps)))
