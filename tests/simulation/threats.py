"""That every flight is warned of what is truly in its way, and that none is newly booked there."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from airlane.v1.log_pb2 import BLOCK_KIND_TRAFFIC
from airlane.v1.reservation_pb2 import BOOKING_STATE_BOOKED, BOOKING_STATE_ENDED
from airlane_node.authority.operations import at_risk
from simulation.sky import Path, seconds, time_us_of
from support.federation import S

# As the documents state them.
_HELICOPTER_M, _HELICOPTER_AHEAD_S = 150, 60
# How far ahead its block must hold an aircraft that strays in each manner.
_CITY_AHEAD_S = {"stopped": 30, "coming down": 30, "drifting": 8, "late": 8, "high": 3, "slow": 3}
_LANES_AHEAD_S = {"stopped": 8, "late": 8, "slow": 3}
_SAMPLE_S, _EVERY_US = 0.25, 2 * S
# For a node to notice an aircraft, and to tell the authority.
_NOTICE_S = 6


def _times_s(path, from_s, until_s):
    """On a grid, those at which it is in its legs."""
    from_s, until_s = max(from_s, path.times_s[1], path.own_from_s), min(until_s, path.times_s[-2])
    return np.arange(from_s, until_s, _SAMPLE_S) if from_s < until_s else None


def _comes_within(path, other, apart_m, from_s, until_s):
    times_s = _times_s(path, from_s, until_s)
    return times_s is not None and (
        (((path.at(times_s) - other.at(times_s)) ** 2).sum(axis=0) < apart_m**2).any()
    )


class Helicopter(NamedTuple):
    path: Path
    seen_s: float

    @property
    def until_s(self):
        return self.seen_s + _HELICOPTER_AHEAD_S

    def meets(self, path, now_s):
        return _comes_within(path, self.path, _HELICOPTER_M, now_s, self.until_s)

    def is_block(self, _, hazard):
        return hazard.kind == BLOCK_KIND_TRAFFIC


class Circle(NamedTuple):
    middle: np.ndarray
    radius_m: float
    from_s: float
    until_s: float

    @property
    def start_us(self):
        return time_us_of(self.from_s)

    @property
    def end_us(self):
        return time_us_of(self.until_s)

    def meets(self, path, now_s):
        if (times_s := _times_s(path, max(now_s, self.from_s), self.until_s)) is None:
            return False
        return (np.linalg.norm(path.at(times_s)[:2].T - self.middle, axis=1) < self.radius_m).any()

    def is_block(self, name, hazard):
        return hazard.id == name


class Stray(NamedTuple):
    path: Path
    apart_m: float
    until_s: float
    block_id: str

    def meets(self, path, now_s):
        return _comes_within(path, self.path, self.apart_m, now_s, self.until_s)

    def is_block(self, _, hazard):
        return hazard.id == self.block_id


class Threats:
    def __init__(self, run):
        self._run, self._fed = run, run.fed
        self._outside, self._checked_us = {}, 0
        # It changes whenever the authority may have lost what outsiders told it.
        self.era = 0

    def add(self, name, threat, era):
        """Once the authority has answered for it. It was asked in that era."""
        if era == self.era:
            self._outside[name] = threat
        return True

    def known(self):
        return dict(self._outside)

    def forget(self, but=()):
        self._outside = dict(but)
        self.era += 1

    def _is_reported(self, craft):
        """Its node has seen how it moves, or has missed it, and nothing has held that news up."""
        run, now_us = self._run, self._fed.now()
        if craft.has_link:
            seen_us = craft.sightings_us
            is_known = len(seen_us) >= 3 and now_us - seen_us[-1] < 3 * S
            return is_known and run.flowing_s(craft.member) > _NOTICE_S
        lost_s = craft.stray.times_s[1]
        was_tracked = craft.path.times_s[1] + 15 < lost_s < seconds(craft.answered_us) + 2.5
        silent_s = seconds(now_us) - lost_s
        return (
            craft.manner == "coming down"
            and was_tracked
            and _NOTICE_S < silent_s < run.flowing_s(craft.member) - _NOTICE_S
        )

    def _strays(self, now_s, bookings):
        run = self._run
        aheads_s = _CITY_AHEAD_S if run.is_city else _LANES_AHEAD_S
        for name, craft in run.operators.aircraft.items():
            if craft.path and craft.stray and craft.manner in aheads_s and name in bookings:
                is_steady = craft.manner != "coming down" or not craft.has_link
                is_booked = tuple(bookings[name].legs) == craft.path.legs
                if is_steady and is_booked and self._is_reported(craft):
                    until_s = min(now_s + aheads_s[craft.manner], craft.stray.times_s[-2])
                    block_id = at_risk.block_id(bookings[name])
                    yield name, Stray(craft.stray, run.rules.separation_m, until_s, block_id)

    def _all(self, now_s, bookings):
        self._outside = {name: it for name, it in self._outside.items() if it.until_s > now_s}
        return [*self._outside.items(), *self._strays(now_s, bookings)]

    def check_new(self, booking, path, bookings):
        """A threat that is still on record stood before this booking, or has revoked it."""
        stated, now_s = booking.stated, seconds(self._fed.now())
        if stated.state == BOOKING_STATE_BOOKED and not stated.hazards:
            for name, threat in self._all(now_s, bookings):
                assert name == stated.id or not threat.meets(path, now_s), (
                    f"{stated.id} was booked into the way of {name}"
                )

    def check(self, paths, bookings):
        if 0 <= (now_us := self._fed.now()) - self._checked_us < _EVERY_US:
            return
        self._checked_us, now_s = now_us, seconds(now_us)
        for name, threat in self._all(now_s, bookings):
            kind = type(threat).__name__.lower()
            self._run.done[f"{kind}_followed"] += 1
            for other, path in paths.items():
                if other != name and threat.meets(path, now_s) and self._is_held(bookings[other]):
                    hazards = bookings[other].stated.hazards
                    assert any(threat.is_block(name, it) for it in hazards), (
                        f"{other} is not warned of the {kind} {name}"
                    )
                    self._run.done[f"warned_of_{kind}"] += 1
        self._check_true_positions(now_s)

    def _is_held(self, booking):
        """An ending may be in no entry of the log, and the oracle has then not read it."""
        stored = self._fed.authority.authority.bookings.get(*booking.name)
        return stored.stated.state != BOOKING_STATE_ENDED

    def _check_true_positions(self, now_s):
        """With their tracking errors, aircraft that keep to their paths keep the separation."""
        run = self._run
        flying = [
            (it, it.at(now_s).tolist())
            for it in run.operators.aircraft.values()
            if run.oracle.is_protected(it) and it.path.own_from_s < now_s
            if it.path.times_s[0] < now_s < it.path.times_s[-1]
        ]
        for (a, here), (b, there) in combinations(flying, 2):
            if (apart_m := math.dist(here, there)) < run.rules.separation_m:
                names = a.flight.id, b.flight.id
                assert run.oracle.amendments.is_giving_way(names[0], a.path, names[1], b.path), (
                    f"{names[0]} and {names[1]} are truly {apart_m:.1f} m apart"
                )
