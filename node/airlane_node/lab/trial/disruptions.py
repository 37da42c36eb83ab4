"""Closures, late aircraft, priority flights and emergencies, played out in real time."""

import asyncio
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from airlane_client.display.terminal import say
from airlane_client.model.errors import RefusedError
from airlane_client.model.legs import US_PER_S
from airlane_client.model.times import now_us
from airlane_client.rpc.admin import AdminClient
from airlane_client.rpc.client import AsyncClient
from airlane_client.rpc.results import Flight, Position
from airlane_node.airspace.network import Network
from airlane_node.lab.trial.fleet import Fleet
from airlane_node.lab.trial.setup import Request

# The first flights are brought forward, or nothing would be airborne until minutes after the trial.
EARLY_FLIGHTS = 8
_EARLY_LEAD_US = 2 * US_PER_S
_EARLY_WINDOW_US = 8 * US_PER_S
_AIRBORNE_FOR_S = 3.0
_CLOSURES = 3
_CLOSURE_US = 120 * US_PER_S
_PRIORITY_FLIGHTS = 5


class Disruptions:
    def __init__(self, fleet: Fleet, admin: AdminClient, network: Network, seed: int) -> None:
        self._fleet, self._admin, self._network = fleet, admin, network
        self._rng = random.Random(f"disruptions {seed}")
        self._counts: Counter[str] = Counter()
        self._events: list[dict[str, Any]] = []
        self.extra_requests = 0

    def _note(self, kind: str, detail: str, time_us: int | None = None) -> None:
        self._counts[kind] += 1
        self._events.append({"time_us": time_us or now_us(), "kind": kind, "detail": detail})

    async def play(
        self, early: Sequence[Request], booked: Sequence[tuple[Request, Flight]]
    ) -> None:
        say("disrupting: launching the first flights")
        airborne = await self._launch(early)
        for number, (client, flight) in enumerate(airborne):
            if number % 3 == 0:
                await self._emergency(client, flight)
        late = airborne[1::3]
        for client, flight in late:
            await self._run_late(client, flight)
        if len(airborne) > 2:  # across a flight that is in the air, which must only be warned
            await self._close(airborne[2][1])
        await self._priority_flights(booked)
        for _, flight in self._some(booked, _CLOSURES):
            await self._close(flight)
        await self._fleet.settled_flights()
        for client, flight in late:  # they are put down where they are
            await client.set_state(flight.id, "ended")

    def _some(
        self, booked: Sequence[tuple[Request, Flight]], count: int
    ) -> list[tuple[Request, Flight]]:
        soon_us = now_us() + 30 * US_PER_S
        later = [pair for pair in booked if pair[1].legs[0].entry_us > soon_us]
        return self._rng.sample(later, min(count, len(later)))

    async def _launch(self, early: Sequence[Request]) -> list[tuple[AsyncClient, Flight]]:
        airborne = []
        for operator, trip in early:
            start_us = now_us() + _EARLY_LEAD_US
            soon = replace(trip, between=(start_us, start_us + _EARLY_WINDOW_US), desired=None)
            if flight := await self._fleet.book(Request(operator, soon)):
                client = self._fleet.clients[operator]
                airborne.append((client, await client.set_state(flight.id, "activated")))
        last_us = max((flight.legs[0].entry_us for _, flight in airborne), default=0)
        await asyncio.sleep(max(last_us - now_us(), 0) / US_PER_S + _AIRBORNE_FOR_S)
        return airborne

    async def _emergency(self, client: AsyncClient, flight: Flight) -> None:
        try:
            diverted = await client.divert(flight.id)
        except RefusedError as refusal:
            self._note("Emergencies refused", str(refusal))
        else:
            sooner_s = (flight.legs[-1].exit_us - diverted.legs[-1].exit_us) / US_PER_S
            detail = f"{flight.id} lands at {diverted.to_site}, {sooner_s:.0f} s sooner"
            self._note("Emergency diversions", detail)

    async def _run_late(self, client: AsyncClient, flight: Flight) -> None:
        """It reports that it is still on its pad."""
        pad = self._network.ends(flight.legs[0].lane)[0]
        async for verdict in client.telemetry([Position(flight.id, now_us(), *pad)]):
            if not verdict.conforming:
                detail = f"{flight.id} is {verdict.deviation_m:.0f} m behind, and {verdict.state}"
                self._note("Late aircraft", verdict.error or detail)

    async def _priority_flights(self, booked: Sequence[tuple[Request, Flight]]) -> None:
        await asyncio.to_thread(self._admin.set_priority, "uss-1", granted=True)
        for request, chosen in self._some(booked, _PRIORITY_FLIGHTS):
            owner = self._fleet.clients[request.operator]
            victim = await owner.flight(chosen.id, confirm=True)
            if not victim.legs:
                continue
            launch_us = victim.legs[0].entry_us
            trip = replace(
                request.trip,
                between=(launch_us, launch_us),
                desired=launch_us,
                priority=True,
                operator="uss-1",
                purpose="priority",
            )
            self.extra_requests += 1
            if flight := await self._fleet.book(Request(0, trip)):
                moved = (await owner.flight(victim.id, confirm=True)).legs != victim.legs
                detail = f"{flight.id} {'displaces' if moved else 'leaves in place'} {victim.id}"
                self._note("Priority flights", detail, launch_us)

    async def _close(self, flight: Flight) -> None:
        leg = flight.legs[len(flight.legs) // 2]
        start_us = max(leg.entry_us - _CLOSURE_US // 2, now_us())
        closed = await asyncio.to_thread(
            self._admin.close_lanes, [leg.lane], between=(start_us, start_us + _CLOSURE_US)
        )
        detail = f"lane {leg.lane} for 2 min: {closed.revoked} revoked, {closed.warned} warned"
        self._note("Closures", detail, start_us)

    def outcome(self, flights: Sequence[Flight]) -> dict[str, Any]:
        lost = [flight for flight in flights if flight.state == "cancelled"]
        events = self._events + [
            {"time_us": it.desired_us, "kind": "Not replanned", "detail": f"{it.id}: {it.notice}"}
            for it in lost
        ]
        counts = {
            **self._counts,
            "Revoked and replanned": sum("and replanned" in it.notice for it in flights if it.legs),
            "Revoked and not replanned": len(lost),
            "Airborne and warned": sum(bool(flight.hazards) for flight in flights),
        }
        return {"counts": counts, "events": sorted(events, key=lambda it: it["time_us"])}
