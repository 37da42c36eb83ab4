"""`airlane fly`'s pilot and the stand-in, joined by real MAVLink bytes on a stepped clock."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise

from pymavlink.dialects.v20 import ardupilotmega

from airlane_client.piloting.aircraft import Aircraft
from airlane_client.piloting.checks import point_of
from airlane_client.piloting.pilot import News, Phase, Pilot, Wish
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.geography import Origin
from airlane_core.model.legs import Leg
from airlane_core.model.track import Track, point_along
from airlane_lab.stand_in.autopilot import StandIn

S = 1_000_000
LAUNCH_US = 1_800_000_000 * S
_STATES = {Wish.CLEARANCE: "activated", Wish.CONTINGENCY: "contingent", Wish.END: "ended"}


def track_through(start, *steps, start_us=LAUNCH_US, **more):
    """Each step is a point, and the seconds that it takes to get there."""
    points = [start, *(it[0] for it in steps)]
    times = pairwise(accumulate((round(it[1] * S) for it in steps), initial=start_us))
    legs = [
        Leg("l", entry_us, exit_us, math.dist(*ends) * S / (exit_us - entry_us))
        for (entry_us, exit_us), ends in zip(times, pairwise(points), strict=True)
    ]
    origin, limits = Origin(48.2, 16.4), AircraftLimits()
    return Track("f", tuple(legs), tuple(points), origin, 10, 0.5, 4, aircraft=limits, **more)


# Up, 45 m to the north-east at 5 m/s, and down.
HOP = track_through(
    (0, 0, 0), ((0, 0, 9), 3), ((27, 36, 9), 9), ((27, 36, 1.5), 5), ((27, 36, 0), 2.2)
)


def over_terrain(track, ground_m=500):
    points_m = tuple((east, north, up + ground_m) for east, north, up in track.points_m)
    return replace(track, points_m=points_m, grounds_m=((ground_m, ground_m),) * len(track.legs))


def booked_m(track, time_us):
    leg, *ends = next((it for it in track.segments() if time_us < it[0].exit_us), None) or (None,)
    if leg is None:
        return track.points_m[-1]
    return point_along(*ends, max(time_us - leg.entry_us, 0) / (leg.exit_us - leg.entry_us))


class Bench:
    """Its node grants each wish at once, unless that is in `refused`."""

    def __init__(self, dialect, track=HOP, *, may_arm=True, before_s=16, stands_on=None, **options):
        self.now_us, self.track, self.state = LAUNCH_US - before_s * S, track, "accepted"
        self.said, self.granted, self.refused, self.reported, self.sent = [], [], set(), [], []
        self.stand_in = StandIn(dialect, stands_on or track, self.now_us, **options)
        self.firmware, self.airframe = self.stand_in.firmware, self.stand_in.airframe
        self.aircraft = Aircraft("f", track.origin, None, self.said.append)
        self.pilot = Pilot(
            self.aircraft, track, self.said.append, may_arm=may_arm, least_battery=50
        )
        self.is_running = self.hears = True
        self.lifted_us = None
        # Return False to lose a packet on its way to the aircraft.
        self.passes = lambda packet: True
        self._parser = ardupilotmega.MAVLink(None)

    def run(self, until_s=120):
        """Until so long after the launch time, or until the pilot is done."""
        while self.now_us < LAUNCH_US + until_s * S and self.pilot.phase is not Phase.DONE:
            self.now_us += S // 20
            packets = self.stand_in.run_until(self.now_us)
            if not (self.airframe.is_landed or self.lifted_us):
                self.lifted_us = self.now_us
            if self.is_running:
                self._step(packets if self.hears else [])
        return self

    def _step(self, packets):
        for packet in packets:
            self.aircraft.hear(self._parser.decode(bytearray(packet)), self.now_us)
        self.reported += self.pilot.step(self.now_us)
        for packet in filter(self.passes, self.aircraft.outbox):
            self.sent.append(packet)
            self.stand_in.receive(packet, self.now_us)
        self.aircraft.outbox.clear()
        if (wish := self.pilot.wish) and wish not in self.refused:
            self.granted.append(wish)
            self.tell(_STATES.get(wish, self.state), granted=wish)

    def tell(self, state="activated", track=None, **more):
        self.state, self.track = state, track or self.track
        self.pilot.learn(News(state, self.track, **more))

    def kinds_sent(self):
        return {self._parser.decode(bytearray(it)).get_type() for it in self.sent}

    def worst_deviation_m(self, since_s=-60, offset_m=0):
        """Of the reported positions, from the booked path within half a second of their times."""
        return max(
            min(
                math.dist(point, booked_m(self.track, it.time_us + tenths * S // 10))
                for tenths in range(-5, 6)
            )
            for it in self.reported
            if it.time_us > LAUNCH_US + since_s * S
            for point in [point_of(self.track, it, offset_m)]
        )
