"""Helicopters, another system's volumes, and an emergency service's circles."""

import asyncio
import math
from contextlib import suppress

import numpy as np

from airlane.v1.admin_pb2 import PlaneCorner, Polygon
from airlane.v1.traffic_pb2 import TimedVolume
from airlane_client import AsyncTrafficClient, Target, UnavailableError
from airlane_lab.sandbox import FEED
from simulation.sky import Path, seconds
from simulation.threats import Circle, Helicopter


class Outsiders:
    """Each coroutine named in `KINDS` is one kind of step, and is true if it did something."""

    KINDS = {"fly_helicopter": 0.6, "report_volume": 1, "close_circle": 1.2}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        box, address = run.fed.box, run.fed.authority.address
        box.enrol_outsiders()
        run.fed.admin.allow_traffic(FEED)
        self._feed = AsyncTrafficClient(box.feed_profile, authority=address)
        self._service = AsyncTrafficClient(box.emergency_profile, authority=address)
        self._count, self._is_flying = 0, False

    def _somewhere_ahead(self):
        """A time, and where some flight will then be."""
        flights = self._run.operators.aircraft.values()
        time_s = seconds(self._fed.now()) + self._rng.choice([8, 25, 35, 50])
        paths = [it.path for it in flights if it.path and it.path.times_s[-2] > time_s]
        paths = paths or [
            it for it in self._run.oracle.booked().values() if it.times_s[-2] > time_s
        ]
        return (time_s, self._rng.choice(paths).at(time_s)) if paths else None

    async def fly_helicopter(self):
        """Straight through a flight. Its feed reports it every 4 s, for a while."""
        if self._is_flying or not (meeting := self._somewhere_ahead()):
            return False
        rng, (time_s, point), self._count = self._rng, meeting, self._count + 1
        bearing, mps = rng.uniform(0, math.tau), rng.uniform(30, 60)
        velocity_mps = np.array([mps * math.cos(bearing), mps * math.sin(bearing), 0])
        spans_s = np.array([-200, 200])
        path = Path((), time_s + spans_s, point + spans_s[:, None] * velocity_mps)
        name, was_tracked, self._is_flying = f"heli {self._count}", False, True
        try:
            for _ in range(rng.choice([1, 3, 6])):
                with suppress(UnavailableError):
                    was_tracked |= await self._report(name, path, velocity_mps)
                await asyncio.sleep(4)
        finally:
            self._is_flying = False
        return was_tracked

    async def _report(self, name, path, velocity_mps):
        now_us, threats = self._fed.now(), self._run.oracle.threats
        *metres, up_m = path.at(seconds(now_us)).tolist()
        target = Target(name, now_us, metres=metres, up_m=up_m, velocity_mps=velocity_mps.tolist())
        era = threats.era
        if is_tracked := (await self._feed.report_targets([target])).tracked == 1:
            threats.add(name, Helicopter(path, seconds(now_us)), era)
        return is_tracked

    def _circle(self):
        if not (meeting := self._somewhere_ahead()):
            return None
        start_s = math.floor(seconds(self._fed.now())) + self._rng.choice([0, 10])
        radius_m = self._rng.choice([1, 3]) * self._run.rules.spacing_m
        return Circle(meeting[1][:2], radius_m, start_s, start_s + self._rng.choice([30, 70]))

    async def report_volume(self):
        if not (circle := self._circle()):
            return False
        corner = PlaneCorner(east_m=circle.middle[0], north_m=circle.middle[1])
        outline = Polygon(plane_corners=[corner], radius_m=circle.radius_m)
        volume = TimedVolume(outline=outline, start_us=circle.start_us, end_us=circle.end_us)
        threats, self._count = self._run.oracle.threats, self._count + 1
        era = threats.era
        answer = await self._feed.report_volumes(f"intent {self._count}", [volume])
        return answer.block.id and threats.add(answer.block.id, circle, era)

    async def close_circle(self):
        if not (circle := self._circle()):
            return False
        threats = self._run.oracle.threats
        era = threats.era
        answer = await self._service.close_circle(
            metres=circle.middle.tolist(),
            radius_m=circle.radius_m,
            between=(circle.start_us, circle.end_us),
        )
        return threats.add(answer.block.id, circle, era)
