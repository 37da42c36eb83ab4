"""Closures, late aircraft, priority flights and emergencies, played out in real time."""

import asyncio
import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from airlane_client import AdminClient, AsyncClient, Flight, Position, RefusedError, Trip
from airlane_core.display.terminal import say
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us
from airlane_lab.demand import draw_trips
from airlane_lab.trial.fleet import Fleet
from airlane_lab.trial.setup import Request
from airlane_node.airspace.network import Network

# Flights are added that launch at once, as the demand's are not airborne until minutes later.
_EARLY_FLIGHTS = 8
_EARLY_SITES = 32
_EARLY_DRAWS_A_SITE = 8
_EARLY_LEAD_US = 2 * US_PER_S
_EARLY_WINDOW_US = 8 * US_PER_S
_AIRBORNE_FOR_US = 3 * US_PER_S
_CLOSURES = 3
_CLOSURE_US = 120 * US_PER_S
_PRIORITY_FLIGHTS = 5

_Booked = Sequence[tuple[Request, Flight]]


class Disruptions:
    def __init__(self, fleet: Fleet, admin: AdminClient, network: Network, seed: int) -> None:
        self._fleet, self._admin, self._network = fleet, admin, network
        self._rng = random.Random(f"disruptions {seed}")
        self._counts: Counter[str] = Counter()
        self._events: list[dict[str, Any]] = []
        self.extra_requests = self.extra_refused = 0

    def _note(self, kind: str, detail: str, time_us: int | None = None) -> None:
        self._counts[kind] += 1
        self._events.append({"time_us": time_us or now_us(), "kind": kind, "detail": detail})

    async def _book(self, request: Request) -> Flight | None:
        flight = await self._fleet.book(request)
        self.extra_requests += 1
        self.extra_refused += flight is None
        return flight

    async def play(self, booked: _Booked) -> None:
        say("disrupting: launching the first flights")
        airborne = await self._launch()
        for client, flight in airborne[::3]:
            await self._emergency(client, flight)
        late = airborne[1::3]
        for client, flight in late:
            await self._run_late(client, flight)
        if len(airborne) > 2:  # across a flight that is in the air, which must only be warned
            await self._close(airborne[2][1])
        await self._priority_flights(booked)
        lanes = self._network.lanes
        on_lanes = [pair for pair in booked if any(leg.lane in lanes for leg in pair[1].legs)]
        for _, flight in self._some(on_lanes, _CLOSURES):
            await self._close(flight)
        await self._fleet.settled_flights()
        for client, flight in late:  # they are put down where they are
            await client.set_state(flight.id, "ended")

    def _some(self, booked: _Booked, count: int) -> _Booked:
        soon_us = now_us() + 30 * US_PER_S
        later = [pair for pair in booked if pair[1].legs[0].entry_us > soon_us]
        return self._rng.sample(later, min(count, len(later)))

    def _long_trips(self) -> list[tuple[str, str, float]]:
        """One from each site, since a pad launches too seldom for more, and long enough to cut."""
        network = self._network

        def reach_m(from_site: str, to_site: str) -> float:
            pads = network.sites[from_site].launch, network.sites[to_site].land
            return math.dist(*(network.junctions[pad].point for pad in pads))

        count, seed = _EARLY_SITES * _EARLY_DRAWS_A_SITE, self._rng.getrandbits(32)
        drawn = draw_trips(network, count, seed, _EARLY_SITES)
        drawn.sort(key=lambda trip: -reach_m(trip.from_site, trip.to_site))
        trips: dict[str, tuple[str, str, float]] = {}
        for trip in drawn:
            if all(trip.to_site != to_site for _, to_site, _ in trips.values()):
                trips.setdefault(trip.from_site, (trip.from_site, trip.to_site, trip.speed_mps))
        return list(trips.values())

    async def _launch(self) -> list[tuple[AsyncClient, Flight]]:
        airborne: list[tuple[AsyncClient, Flight]] = []
        for from_site, to_site, speed_mps in self._long_trips():
            node, start_us = len(airborne) % len(self._fleet.clients), now_us() + _EARLY_LEAD_US
            trip = Trip(
                from_site,
                to_site,
                between=(start_us, start_us + _EARLY_WINDOW_US),
                speed_mps=speed_mps,
                operator=f"uss-{node + 1}",
                purpose="disruption",
            )
            if flight := await self._book(Request(node, trip)):
                client = self._fleet.clients[node]
                airborne.append((client, await client.set_state(flight.id, "activated")))
            if len(airborne) == _EARLY_FLIGHTS:
                break
        last_us = max((self._clear_of_pad_us(flight) for _, flight in airborne), default=0)
        await asyncio.sleep(max(last_us - now_us(), 0) / US_PER_S)
        return airborne

    def _clear_of_pad_us(self, flight: Flight) -> int:
        """When it is so far along that an aircraft still on its pad is beyond any tolerance."""
        left_m = self._network.rules.spacing_m
        for leg in flight.legs:
            time_us = min(leg.entry_us + round(left_m / leg.speed_mps * US_PER_S), leg.exit_us)
            if (left_m := left_m - self._network.length_m[leg.lane]) <= 0:
                break
        return max(time_us, flight.legs[0].entry_us + _AIRBORNE_FOR_US)

    async def _emergency(self, client: AsyncClient, flight: Flight) -> None:
        try:
            diverted = await client.divert(flight.id)
        except RefusedError as refusal:
            self._note("Emergencies refused", str(refusal))
        else:
            sooner_s = (flight.legs[-1].exit_us - diverted.legs[-1].exit_us) / US_PER_S
            site = self._network.sites[diverted.to_site]
            detail = f"{flight.id} lands at {site.name or site.id}, {sooner_s:.0f} s sooner"
            changed = diverted.legs != flight.legs
            self._note("Emergency diversions" if changed else "Emergencies flown as booked", detail)

    async def _run_late(self, client: AsyncClient, flight: Flight) -> None:
        """It reports that it is still on its pad."""
        _, pad, _ = self._network.parts_of(flight.legs[0].lane)
        position = Position(flight.id, now_us(), pad.east_m, pad.north_m, pad.up_m)
        async for verdict in client.telemetry([position]):
            if not verdict.conforming:
                detail = f"{flight.id} is {verdict.deviation_m:.0f} m behind, and {verdict.state}"
                self._note("Late aircraft", verdict.error or detail)

    async def _priority_flights(self, booked: _Booked) -> None:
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
            if flight := await self._book(Request(0, trip)):
                moved = (await owner.flight(victim.id, confirm=True)).legs != victim.legs
                detail = f"{flight.id} {'displaces' if moved else 'leaves in place'} {victim.id}"
                self._note("Priority flights", detail, launch_us)

    async def _close(self, flight: Flight) -> None:
        if not (in_lanes := [leg for leg in flight.legs if leg.lane in self._network.lanes]):
            return
        leg = in_lanes[len(in_lanes) // 2]
        start_us = max(leg.entry_us - _CLOSURE_US // 2, now_us())
        closed = await asyncio.to_thread(
            self._admin.close_lanes,
            [leg.lane],
            between=(start_us, start_us + _CLOSURE_US),
            reason="a trial's disruption",
        )
        detail = f"lane {leg.lane} for 2 min: {closed.revoked} revoked, {closed.warned} warned"
        self._note("Closures", detail, start_us)

    def outcome(self, flights: Sequence[Flight]) -> dict[str, Any]:
        lost = [flight for flight in flights if flight.state in ("cancelled", "queued")]
        events = self._events + [
            {"time_us": it.desired_us, "kind": "Not replanned", "detail": f"{it.id}: {it.notice}"}
            for it in lost
        ]
        counts = {
            **self._counts,
            "Revoked and replanned": sum(it.reason == "replanned" for it in flights if it.legs),
            "Revoked and not replanned": len(lost),
            "Airborne and warned": sum(bool(flight.hazards) for flight in flights),
        }
        return {"counts": counts, "events": sorted(events, key=lambda it: it["time_us"])}
