"""One run: an authority and its nodes in simulated time, their traffic, and the incidents."""

import asyncio
import math
import random
import secrets
import tempfile
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from airlane.v1.admin_pb2 import PlaneCorner, Polygon
from airlane_client import AsyncClient, AsyncTrafficClient, Profile, Trip
from airlane_client.rpc.admin import AdminCalls
from airlane_core.model.legs import US_PER_S, Point
from airlane_core.model.times import now_us, to_us
from airlane_lab.experiments.incidents.aircraft import STEP_US, Aircraft, Fault
from airlane_lab.experiments.incidents.operator import Mission, Operator
from airlane_lab.experiments.incidents.script import Incident
from airlane_lab.helicopter import Helicopter, crossing
from airlane_lab.sandbox import FEED, Sandbox
from airlane_lab.trial.sheet import retimed
from airlane_lab.virtual.clock import VirtualLoop
from airlane_lab.virtual.wires import WiredConnection, Wires
from airlane_lab.virtual.world import virtual_world
from airlane_node.airspace.network import Network
from airlane_node.authority.server import running_authority
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.transport.settings import set_setting
from airlane_node.uss.server import running_node
from airlane_node.uss.settings import UssSettings

_BOOKED_AHEAD_US = 60 * US_PER_S
# After the last wanted launch, so that a flight that can never launch cannot hold up the end.
_LAST_LAUNCH_US, _LONGEST_FLIGHT_US = 300 * US_PER_S, 3_600 * US_PER_S
_CLOSURE_AHEAD_S, _HELICOPTER_WARNING_S = 25, 60
_CIRCLE_CORNERS = 16


@dataclass(frozen=True)
class Scene:
    network: Network
    survey: dict[str, Any] | None
    # Their times are from the start of the period.
    trips: list[Trip]
    incidents: list[Incident]
    operators: int
    seed: int


@dataclass
class Flown:
    """One aircraft's true path: a point at each step."""

    number: int
    first_us: int
    points: list[Point]
    fault: Fault | None
    amendments: list[tuple[int, str]]


@dataclass
class Outcome:
    start_us: int
    flown: list[Flown] = field(default_factory=list)
    incidents: Counter[str] = field(default_factory=Counter)
    helicopters: list[Helicopter] = field(default_factory=list)
    booked: int = 0


class Day:
    def __init__(self, scene: Scene, is_aided: bool) -> None:
        self._scene, self._is_aided = scene, is_aided
        self._loop, self._wires = VirtualLoop(), Wires()
        self._epoch_us = (now_us() // US_PER_S + 1) * US_PER_S
        self._outcome = Outcome(self._epoch_us + 2 * _BOOKED_AHEAD_US)
        self._operators: list[Operator] = []

    def _now_us(self) -> int:
        return self._epoch_us + round(self._loop.time() * US_PER_S)

    def run(self) -> Outcome:
        draws = random.Random(self._scene.seed)
        with (
            tempfile.TemporaryDirectory() as folder,
            virtual_world(self._loop, self._wires),
            patch.object(secrets, "token_bytes", draws.randbytes),
            asyncio.Runner(loop_factory=lambda: self._loop) as runner,
        ):
            runner.run(self._run(Sandbox(Path(folder) / "federation")))
        return self._outcome

    async def _run(self, box: Sandbox) -> None:
        async with AsyncExitStack() as stack:
            await self._start(box, stack)
            await self._fly()
        missions = [it for operator in self._operators for it in operator.missions]
        self._outcome.booked = len(missions)
        for it in sorted(missions, key=lambda it: it.number):
            if (aircraft := it.aircraft) and len(aircraft.flown) > 1:
                path = aircraft.first_us, aircraft.flown, aircraft.fault
                self._outcome.flown.append(Flown(it.number, *path, it.amendments))

    async def _start(self, box: Sandbox, stack: AsyncExitStack) -> None:
        scene = self._scene
        box.found(scene.network, survey=scene.survey)
        box.enrol(scene.operators)
        settings = AuthoritySettings.load(box.authority.config)
        authority = await stack.enter_async_context(running_authority(settings, self._now_us))
        profile = replace(Profile.load(box.admin_profile), address=authority.address)
        self._admin = AdminCalls(profile, partial(WiredConnection, self._wires), 10)  # type: ignore[arg-type]
        box.enrol_outsiders()
        await self._admin.allow_traffic(FEED)
        self._feed = AsyncTrafficClient(box.feed_profile, authority=authority.address)
        for server, path in zip(box.nodes, box.profiles, strict=True):
            set_setting(server.config, "authority", [authority.address])
            running = running_node(UssSettings.load(server.config), self._now_us)
            node = await stack.enter_async_context(running)
            client = AsyncClient(replace(Profile.load(path), address=node.address))
            terms = scene.network, self._now_us, self._is_aided, scene.seed
            self._operators.append(operator := Operator(client, node.node, *terms))
            stack.push_async_callback(operator.close)
            operator.spawn(operator.watch())

    async def _fly(self) -> None:
        scene, start_us = self._scene, self._outcome.start_us
        waiting = sorted(enumerate(scene.trips), key=lambda it: -to_us(it[1].between[0]))
        incidents = scene.incidents[::-1]
        last_launch_us = start_us + to_us(waiting[0][1].between[0]) + _LAST_LAUNCH_US
        for now in range(start_us - _BOOKED_AHEAD_US, last_launch_us + _LONGEST_FLIGHT_US, STEP_US):
            await asyncio.sleep((now - self._now_us()) / US_PER_S)
            while waiting and to_us(waiting[-1][1].between[0]) + start_us <= now + _BOOKED_AHEAD_US:
                number, trip = waiting.pop()
                trip = retimed(trip, lambda time: to_us(time) + start_us)
                operator = self._operators[number % len(self._operators)]
                operator.spawn(operator.book(number, replace(trip, auto_amend=self._is_aided)))
            for operator in self._operators:
                operator.step(now)
                for failure in (*operator.failures, *self._wires.crashes):
                    raise failure
            if now % US_PER_S == 0:
                self._operators[0].spawn(self._report_helicopters(now - US_PER_S))
            while incidents and start_us + incidents[-1].at_us <= now:
                if (victim := self._victim(incidents[-1], now)) is None:
                    break  # until an aircraft is in the air
                self._begin(incidents.pop(), *victim, now)
            missions = (it for operator in self._operators for it in operator.open.values())
            is_late = now > last_launch_us
            if not (waiting or any(it.aircraft or not is_late for it in missions)):
                return

    async def _report_helicopters(self, time_us: int) -> None:
        seen = (it for it in self._outcome.helicopters if it.from_us <= time_us <= it.until_us)
        await self._feed.report_targets([it.target(time_us) for it in seen])

    def _victim(self, incident: Incident, now: int) -> tuple[Mission, Aircraft] | None:
        found = [
            (mission, aircraft)
            for operator in self._operators
            for mission in operator.open.values()
            if (aircraft := mission.aircraft) and aircraft.fault is None
            if aircraft.has_launched and aircraft.path.launch_us < now < aircraft.path.land_us
            if aircraft.point[2] > self._ground_m(aircraft.point) + 5
        ]
        return min(found, key=lambda it: incident.rank(it[0].number), default=None)

    def _ground_m(self, point: Point) -> float:
        assert self._scene.network.chart
        return self._scene.network.chart.ground_m(*point[:2])

    def _begin(self, incident: Incident, mission: Mission, aircraft: Aircraft, now: int) -> None:
        self._outcome.incidents[incident.kind] += 1
        if incident.kind == "closure":
            centre = aircraft.path.at(now + _CLOSURE_AHEAD_S * US_PER_S)
            mission.operator.spawn(self._close(centre, *incident.closure))
        elif incident.kind == "helicopter":
            name = f"HELI{len(self._outcome.helicopters) + 1}"
            terms = aircraft.point, now, _HELICOPTER_WARNING_S, incident.rng
            self._outcome.helicopters.append(crossing(self._scene.network, name, *terms))
        elif incident.kind == "low_battery" and self._is_aided:
            aircraft.fault = Fault(incident.kind, now, -math.inf)
            mission.operator.spawn(mission.operator.run_low(mission, incident.range_left_m))
        else:
            aircraft.fault = incident.fault(now, lands_unlinked=mission.flight.lost_link == "land")
            mission.is_adrift |= not aircraft.fault.is_silent

    async def _close(self, centre: Point, radius_m: float, lasts_s: float) -> None:
        turns_rad = (math.tau * at / _CIRCLE_CORNERS for at in range(_CIRCLE_CORNERS))
        corners = [
            PlaneCorner(
                east_m=centre[0] + radius_m * math.cos(it),
                north_m=centre[1] + radius_m * math.sin(it),
            )
            for it in turns_rad
        ]
        period = self._now_us(), self._now_us() + round(lasts_s * US_PER_S)
        await self._admin.close_lanes(between=period, polygons=[Polygon(plane_corners=corners)])
