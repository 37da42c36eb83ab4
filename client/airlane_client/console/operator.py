"""An operator's console: its flights and their positions, and the calls that change them."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any

from airlane.v1.admin_pb2 import LaunchDelay
from airlane.v1.flight_service_pb2 import LastPosition
from airlane.v1.network_pb2 import Line, Network, Rules
from airlane_client.console.backend import POLL_TIMEOUT_S, Backend, RequestBody
from airlane_client.rpc.client import AsyncClient
from airlane_client.rpc.results import OVER_STATES, Flight, Update, Windows
from airlane_core.encoding.wire import to_plain
from airlane_core.model.errors import AirlaneError, RefusedError
from airlane_core.model.legs import US_PER_S, Leg, Window
from airlane_core.model.times import now_us
from airlane_core.model.trip import Trip
from airlane_core.rpc.tasks import until_one_ends
from airlane_core.trust.profile import Profile

_KEEP_FINISHED_US = 600 * US_PER_S
# A page gets a flight's route from this long before launch, and otherwise asks for it.
_ROUTE_AHEAD_US = 120 * US_PER_S
# Windows are sought this far beyond the period, to find both sides of a slot that lies at its end.
_MARGIN_US = 120 * US_PER_S
# Delay is shown for the launches this near to the present.
_DELAY_REACH_US = 600 * US_PER_S


class OperatorBackend(Backend):
    role = "operator"

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile)
        self._client = AsyncClient(profile)
        self._poller = AsyncClient(profile, timeout_s=POLL_TIMEOUT_S)
        self._flights: dict[str, Flight] = {}
        self.actions = {
            "route": self._route,
            "windows": self._windows,
            "reserve": self._reserve,
            "reschedule": self._reschedule,
            "activate": partial(self._change, self._client.set_state, state="activated"),
            "end": partial(self._change, self._client.set_state, state="ended"),
            "divert": partial(self._change, self._client.divert),
            "cancel": partial(self._change, self._client.cancel),
        }

    async def close(self) -> None:
        await self._client.close()
        await self._poller.close()

    async def _network(self) -> Network:
        return await self._client.network()

    async def _streets(self) -> list[Line]:
        return await self._client.streets()

    async def _follow(self) -> None:
        await self._poll()  # it fails sooner than a stream does, and routes need the network
        async with aclosing(self._client.watch()) as updates:
            await anext(updates, None)  # so no change falls between the list and the stream
            listed = await self._client.flights(include_cancelled=True)
            self._flights = {it.id: it for it in listed if _is_current(it, now_us())}
            self.page.replace(
                "flights", {it.id: self._described(it) for it in self._flights.values()}
            )
            polling = self._keep_polling(self._poll)
            await until_one_ends(self._take(updates), polling, self._keep_current())

    async def _take(self, updates: AsyncIterator[Update]) -> None:
        async for update in updates:
            for flight in update.flights:
                self._flights[flight.id] = flight
                self.page.put("flights", flight.id, self._described(flight))

    async def _keep_current(self) -> None:
        told_until_us = 0
        while True:
            now = now_us()
            for flight in list(self._flights.values()):
                if not _is_current(flight, now):
                    del self._flights[flight.id]
                    self.page.put("flights", flight.id, None)
                elif flight.legs and told_until_us < _launch_us(flight) <= now + _ROUTE_AHEAD_US:
                    self.page.put("flights", flight.id, self._described(flight))
            told_until_us = now + _ROUTE_AHEAD_US
            if self.chart.network.HasField("chart"):
                await self._show_city(now)
            await asyncio.sleep(5)

    async def _show_city(self, now: int) -> None:
        if (owned := [it for it in await self._client.sites() if it.owner]) != self._owned_sites:
            self._owned_sites = owned
            self.page.put("state", "map", self.chart.map(owned))
        sites: dict[str, LaunchDelay] = {}
        for flight in self._flights.values():
            if (
                flight.legs
                and (pad := flight.legs[0].start)
                and abs(_launch_us(flight) - now) <= _DELAY_REACH_US
            ):
                first = LaunchDelay(site=flight.from_site, east_m=pad[0], north_m=pad[1])
                site = sites.setdefault(flight.from_site, first)
                site.flights += 1
                site.delay_us += abs(_launch_us(flight) - flight.desired_us)
        self.page.put("state", "delays", self.chart.delays(sites.values()))

    async def _poll(self) -> None:
        status = await self._poller.status()
        await self._show_airspace(status.network_version, status.blocks)
        positions: list[LastPosition] | None
        try:
            positions = await self._poller.positions()
        except AirlaneError as error:
            if type(error) is not AirlaneError:
                raise
            positions = None  # a node of the first release has no such call
        self._show_positions(positions or [])
        shown = {
            "name": status.uss,
            "authority_connected": status.authority_connected,
            "clock_skew_s": round(status.clock_skew_us / US_PER_S),
            "alarms": [to_plain(it) for it in status.alarms if not it.acknowledged],
            "gives_positions": positions is not None,
        }
        self.page.put("state", "status", shown)

    def _show_positions(self, found: list[LastPosition]) -> None:
        places = self.chart.places([it.east_m for it in found], [it.north_m for it in found])
        shown = {
            it.id: {
                "place": place,
                "time_us": it.time_us,
                "height_m": round(it.height_m),
                "conforming": it.conforming,
                "deviation_m": round(it.deviation_m, 1),
            }
            for it, place in zip(found, places, strict=True)
        }
        self.page.replace("positions", shown)

    def _route_of(self, flight: Flight) -> dict[str, Any]:
        return {
            "lanes": self.chart.ways([it.lane for it in flight.legs]),
            "exits_us": [it.exit_us for it in flight.legs],
        }

    def _described(self, flight: Flight) -> dict[str, Any]:
        launch_us = _launch_us(flight)
        is_near = flight.state not in OVER_STATES and launch_us <= now_us() + _ROUTE_AHEAD_US
        names = "id", "version", "state", "from_site", "to_site", "operator", "aircraft", "purpose"
        return {name: getattr(flight, name) for name in names} | {
            "notice": flight.notice,
            "is_blocked": bool(flight.hazards),
            "diversion_unknown": flight.diversion_unknown,
            "launch_us": launch_us,
            "land_us": flight.legs[-1].exit_us if flight.legs else None,
            "top_speed_mps": _top_speed_mps(flight.legs),
            "route": self._route_of(flight) if is_near and flight.legs else None,
        }

    async def _route(self, body: RequestBody) -> dict[str, Any]:
        return self._route_of(await self._client.flight(body.get("id", str)))

    async def _windows(self, body: RequestBody) -> dict[str, Any]:
        between = body.span_us()
        if "id" in body:
            found = await self._windows_to_move(body.get("id", str), between)
        else:
            sites = body.get("from", str), body.get("to", str)
            trip = Trip(*sites, between=between, speed_mps=body.get("speed_mps", float))
            found = await self._client.windows(trip)
        return {
            **between._asdict(),
            "windows": found.windows,
            "lanes": self.chart.ways([leg.lane for leg in found.legs]),
            "flying_us": sum(leg.exit_us - leg.entry_us for leg in found.legs),
            "top_speed_mps": _top_speed_mps(found.legs),
            "ignores_traffic": found.ignores_traffic,
        }

    async def _windows_to_move(self, flight_id: str, between: Window) -> Windows:
        if not (legs := (await self._client.flight(flight_id)).legs):
            raise RefusedError("that flight holds no slot to move")
        lanes, speeds_mps = [it.lane for it in legs], [it.speed_mps for it in legs]
        launch_us = legs[0].entry_us
        wider = Window(
            min(between.start_us, max(between.start_us - _MARGIN_US, now_us())),
            max(between.end_us, min(between.end_us, launch_us) + _MARGIN_US),
        )
        found = await self._client.windows(Trip(between=wider, lanes=lanes, speeds_mps=speeds_mps))
        rules = self.chart.network.rules
        headway_s = max(found.headway_s, rules.headway_s, _on_pads_s(legs, rules))
        # Outside an open federation, a window's edges are rounded inward to this grid.
        grid_us = (await self._client.status()).charter.probing.grid_us
        free = with_own_slot(found.windows, launch_us, math.ceil(headway_s * US_PER_S) + grid_us)
        cut = (
            Window(max(a_us, between.start_us), min(b_us, between.end_us)) for a_us, b_us in free
        )
        return replace(found, windows=tuple(it for it in cut if it.start_us <= it.end_us))

    async def _reserve(self, body: RequestBody) -> dict[str, Any]:
        trip = Trip(
            body.get("from", str),
            body.get("to", str),
            between=body.between(),
            speed_mps=body.get("speed_mps", float),
            operator=body.get("operator", str) if "operator" in body else "",
            aircraft=body.get("aircraft", str),
            purpose=body.get("purpose", str),
        )
        return self._described(await self._client.reserve(trip, key=body.get("key", str)))

    async def _reschedule(self, body: RequestBody) -> dict[str, Any]:
        return await self._change(self._client.reschedule, body, between=body.between())

    async def _change(
        self, call: Callable[..., Awaitable[Flight]], body: RequestBody, **options: object
    ) -> dict[str, Any]:
        """The version is the one on the page, so nobody changes a flight unseen."""
        flight_id, version = body.get("id", str), body.get("version", int)
        return self._described(await call(flight_id, version=version, **options))


def _on_pads_s(legs: Sequence[Leg], rules: Rules) -> float:
    """On a city network, about how long a flight keeps a copy of itself from its landing pad."""
    if not legs[-1].start:
        return 0.0
    spacing_m = rules.separation_m + 2 * rules.position_tolerance_m
    down_s = spacing_m / legs[-2].speed_mps + (legs[-1].exit_us - legs[-1].entry_us) / US_PER_S
    return down_s + rules.pad_dwell_s + 2 * rules.tolerance_s


def with_own_slot(windows: Sequence[Window], launch_us: int, headway_us: int) -> list[Window]:
    """The node counts a flight as being in its own way, for a headway either side of its launch.

    A side is given back if a window reaches it. If none does, something else is in the way too.
    """
    before = [it for it in windows if it.end_us < launch_us]
    after = [it for it in windows if it.start_us > launch_us]
    if len(before) + len(after) < len(windows):  # as in a private federation
        return list(windows)
    is_clear_before = before and before[-1].end_us >= launch_us - headway_us
    is_clear_after = after and after[0].start_us <= launch_us + headway_us
    start_us = before.pop().start_us if is_clear_before else launch_us
    end_us = after.pop(0).end_us if is_clear_after else launch_us
    return [*before, Window(start_us, end_us), *after]


def _launch_us(flight: Flight) -> int:
    return flight.legs[0].entry_us if flight.legs else flight.desired_us


def _top_speed_mps(legs: Sequence[Leg]) -> float | None:
    return max((it.speed_mps for it in legs), default=None)


def _is_current(flight: Flight, now: int) -> bool:
    if flight.state not in OVER_STATES:
        return True
    changed_us = flight.reservation.signed_us if flight.reservation else 0
    # One that was cancelled for its operator stays for as long as they may count on it.
    wanted_us = flight.desired_us if flight.notice else 0
    return max(changed_us, wanted_us) > now - _KEEP_FINISHED_US
