"""An operator's console: its flights and their positions, and the calls that change them."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

from airlane.v1.admin_pb2 import LaunchDelay
from airlane.v1.flight_service_pb2 import LastPosition
from airlane.v1.network_pb2 import Line, Network
from airlane_client.console import deliveries, replay
from airlane_client.console.backend import POLL_TIMEOUT_S, Backend, RequestBody
from airlane_client.console.rescheduling import windows_to_move
from airlane_client.rpc.client import AsyncClient
from airlane_client.rpc.results import OVER_STATES, Flight, Update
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
# Delay is shown for the launches this near to the present.
_DELAY_REACH_US = 600 * US_PER_S
# The board shows ended flights from this far back.
_KEEP_ENDED_US = 12 * 3_600 * US_PER_S
# To list a large fleet is much work for the node, so it gets this many times as long to rest.
_FLEET_POLL_S, _FLEET_REST = 2.0, 30
# It only decides what the page offers. The node judges whether an aircraft has left its pad.
_ON_PAD_M = 4.0
T = TypeVar("T")


class OperatorBackend(Backend):
    role = "operator"

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile)
        self._client = AsyncClient(profile)
        self._poller = AsyncClient(profile, timeout_s=POLL_TIMEOUT_S)
        self._flights: dict[str, Flight] = {}
        self._ended: dict[str, dict[str, Any]] = {}
        self.actions = {
            "route": self._route,
            "replay": self._replay,
            "windows": self._windows,
            "quote": self._quote,
            "reserve": self._reserve,
            "ready": self._ready,
            "reschedule": self._reschedule,
            "activate": partial(self._change, self._client.set_state, state="activated"),
            "end": partial(self._change, self._client.set_state, state="ended"),
            "divert": partial(self._change, self._client.divert),
            "cancel": partial(self._change, self._client.cancel),
            "amend": self._amend,
            "land": self._land,
            "contingencies": self._set_contingencies,
        }

    async def close(self) -> None:
        await self._client.close()
        await self._poller.close()

    async def _network(self, edition: int | None = None) -> Network:
        return await self._client.network(edition=edition)

    async def _streets(self) -> list[Line]:
        return await self._client.streets()

    async def _follow(self) -> None:
        await self._poll()  # it fails sooner than a stream does, and routes need the network
        async with aclosing(self._client.watch()) as updates:
            await anext(updates, None)  # so no change falls between the list and the stream
            listed = await self._client.flights(include_cancelled=True)
            self._flights = {it.id: it for it in listed if _is_current(it, now_us())}
            self._show_routes_again()
            self._note_ended(listed)
            polling = self._keep_polling(self._poll), self._keep_listing_aircraft()
            await until_one_ends(self._take(updates), *polling, self._keep_current())

    def _show_routes_again(self) -> None:
        self.page.replace("flights", {it.id: self._described(it) for it in self._flights.values()})

    async def _take(self, updates: AsyncIterator[Update]) -> None:
        async for update in updates:
            for flight in update.flights:
                self._flights[flight.id] = flight
                self.page.put("flights", flight.id, self._described(flight))
            self._note_ended(update.flights)

    def _note_ended(self, flights: Sequence[Flight]) -> None:
        """A day's flights are many, so the page gets only what the board draws of these."""
        since_us = now_us() - _KEEP_ENDED_US
        for it in flights:
            if it.state == "ended" and it.aircraft and it.legs and it.legs[-1].exit_us > since_us:
                times = {"launch_us": _launch_us(it), "land_us": it.legs[-1].exit_us}
                self._ended[it.id] = {"operator": it.operator, "aircraft": it.aircraft} | times
                self.page.put("ended", it.id, self._ended[it.id])

    async def _keep_listing_aircraft(self) -> None:
        names = "name", "operator", "type_name", "site_now", "last_site"
        while True:
            began_s = time.monotonic()
            fleet = await _unless_too_old(self._client.aircraft()) or []
            shown = {
                f"{it.operator}\n{it.name}": {name: getattr(it, name) for name in names}
                for it in fleet
            }
            self.page.replace("aircraft", shown)
            await asyncio.sleep(max(_FLEET_POLL_S, _FLEET_REST * (time.monotonic() - began_s)))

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
            for flight_id, ended in list(self._ended.items()):
                if ended["land_us"] < now - _KEEP_ENDED_US:
                    del self._ended[flight_id]
                    self.page.put("ended", flight_id, None)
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
                _is_from_pad(flight)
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
        await self._show_airspace(status.network_version, status.blocks, status.editions)
        self._show_sources(status.members)
        positions = await _unless_too_old(self._poller.positions())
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
                "is_on_pad": self._is_on_launch_pad(it),
            }
            for it, place in zip(found, places, strict=True)
        }
        self.page.replace("positions", shown)

    def _is_on_launch_pad(self, position: LastPosition) -> bool:
        flight = self._flights.get(position.id)
        pad = (
            self.chart.start_of(flight.legs[0], _edition(flight))
            if flight and _is_from_pad(flight)
            else None
        )
        point = position.east_m, position.north_m, position.height_m
        return pad is not None and math.dist(point, pad) <= _ON_PAD_M

    def _route_of(self, flight: Flight) -> dict[str, Any]:
        return {
            "lanes": self.chart.ways([it.lane for it in flight.legs], _edition(flight)),
            "entry_us": flight.legs[0].entry_us if flight.legs else None,
            "exits_us": [it.exit_us for it in flight.legs],
        }

    def _described(self, flight: Flight) -> dict[str, Any]:
        launch_us = _launch_us(flight)
        is_near = flight.state not in OVER_STATES and launch_us <= now_us() + _ROUTE_AHEAD_US
        names = "id", "version", "state", "from_site", "to_site", "operator", "aircraft", "purpose"
        contingencies = "auto_amend", "lost_link", "deconflicted"
        offer = flight.amendment_offer
        return {name: getattr(flight, name) for name in (*names, *contingencies)} | {
            "amendment": asdict(flight.amendment) if flight.amendment else None,
            "amendment_offer": offer
            and {
                "kind": offer.kind,
                "land_us": offer.legs[-1].exit_us,
                "lanes": self.chart.ways([it.lane for it in offer.legs], _edition(flight)),
            },
            "notice": flight.notice,
            # Such a notice is no news to whoever booked or moved it.
            "is_own_doing": flight.reason in ("place_changed", "aircraft_unknown", "not_ready"),
            "is_amendment_news": flight.reason == "amended" and bool(flight.amendment),
            "is_blocked": bool(flight.hazards),
            "diversion_unknown": flight.diversion_unknown,
            "stops": deliveries.stops_of(flight),
            "offered_launch_us": flight.offered_launch_us,
            "launch_us": launch_us,
            "land_us": flight.legs[-1].exit_us if flight.legs else None,
            "top_speed_mps": _top_speed_mps(flight.legs),
            "route": self._route_of(flight) if is_near and flight.legs else None,
        }

    async def _route(self, body: RequestBody) -> dict[str, Any]:
        return self._route_of(await self._client.flight(body.get("id", str)))

    async def _replay(self, body: RequestBody) -> dict[str, Any]:
        start_us = body.time_us("start", is_past=True)
        return await replay.stretch_from(self._client, self.chart, start_us)

    async def _windows(self, body: RequestBody) -> dict[str, Any]:
        between = body.span_us()
        if "id" in body:
            flight = await self._client.flight(body.get("id", str))
            found = await windows_to_move(self._client, self.chart.network.rules, flight, between)
        else:
            sites = body.get("from", str), body.get("to", str)
            trip = Trip(*sites, between=between, speed_mps=body.get("speed_mps", float))
            found = await self._client.windows(trip)
        return {
            **between._asdict(),
            "windows": found.windows,
            "lanes": self.chart.ways(
                [leg.lane for leg in found.legs], self.edition_at(found.legs[0].entry_us)
            ),
            "flying_us": sum(leg.exit_us - leg.entry_us for leg in found.legs),
            "top_speed_mps": _top_speed_mps(found.legs),
            "ignores_traffic": found.ignores_traffic,
        }

    async def _quote(self, body: RequestBody) -> dict[str, Any]:
        between = deliveries.launch_window(body)
        try:
            quote = await self._client.quote(_trip_in(body, between))
        except RefusedError as error:
            nearest = deliveries.nearest_in(str(error), self.chart.network.sites)
            return {"error": {"status": error.status, "message": str(error), "nearest": nearest}}
        return between._asdict() | deliveries.described_quote(
            quote, self.chart, self.edition_at(quote.legs[0].entry_us)
        )

    async def _reserve(self, body: RequestBody) -> dict[str, Any]:
        trip = _trip_in(body, body.between())
        return self._described(await self._client.reserve(trip, key=body.get("key", str)))

    async def _ready(self, body: RequestBody) -> dict[str, Any]:
        at_us, on_pad = body.time_us("at"), body.get("on_pad", bool)
        return await self._change(self._client.ready, body, at=at_us, on_pad=on_pad)

    async def _reschedule(self, body: RequestBody) -> dict[str, Any]:
        return await self._change(self._client.reschedule, body, between=body.between())

    async def _amend(self, body: RequestBody) -> dict[str, Any]:
        return self._described(await self._client.amend(body.get("id", str)))

    async def _land(self, body: RequestBody) -> dict[str, Any]:
        """It takes no version, so that a page that is behind cannot hold up an emergency."""
        range_m = body.get("range_m", float) if "range_m" in body else None
        return self._described(await self._client.land(body.get("id", str), range_m=range_m))

    async def _set_contingencies(self, body: RequestBody) -> dict[str, Any]:
        flight_id, auto_amend = body.get("id", str), body.get("auto_amend", bool)
        return self._described(
            await self._client.set_contingencies(flight_id, auto_amend=auto_amend)
        )

    async def _change(
        self, call: Callable[..., Awaitable[Flight]], body: RequestBody, **options: object
    ) -> dict[str, Any]:
        """The version is the one on the page, so nobody changes a flight unseen."""
        flight_id, version = body.get("id", str), body.get("version", int)
        return self._described(await call(flight_id, version=version, **options))


def _trip_in(body: RequestBody, between: Window) -> Trip:
    trip = Trip(
        body.get("from", str),
        body.get("to", str),
        between=between,
        speed_mps=body.get("speed_mps", float) if "speed_mps" in body else None,
        operator=body.get("operator", str) if "operator" in body else "",
        aircraft=body.get("aircraft", str),
        purpose=body.get("purpose", str) if "purpose" in body else "",
        auto_amend="auto_amend" in body and body.get("auto_amend", bool),
    )
    return deliveries.as_delivery(trip, body) if "stay_s" in body else trip


async def _unless_too_old(call: Awaitable[T]) -> T | None:
    """None if the node is of a release that has no such call."""
    try:
        return await call
    except AirlaneError as error:
        if type(error) is not AirlaneError:
            raise
        return None


def _launch_us(flight: Flight) -> int:
    return flight.launch_us or flight.desired_us


def _is_from_pad(flight: Flight) -> bool:
    return bool(flight.legs) and flight.legs[0].entry_us == flight.launch_us


def _top_speed_mps(legs: Sequence[Leg]) -> float | None:
    return max((it.speed_mps for it in legs), default=None)


def _is_current(flight: Flight, now: int) -> bool:
    if flight.state not in OVER_STATES:
        return True
    changed_us = flight.reservation.signed_us if flight.reservation else 0
    # One that was cancelled for its operator stays for as long as they may count on it.
    wanted_us = flight.desired_us if flight.notice else 0
    return max(changed_us, wanted_us) > now - _KEEP_FINISHED_US


def _edition(flight: Flight) -> int:
    return flight.reservation.edition if flight.reservation else 0
