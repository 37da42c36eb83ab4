"""The operators' clients, booking side by side."""

import asyncio
import random
from collections.abc import Sequence
from dataclasses import replace

from airlane_client import AsyncClient, Flight, RefusedError
from airlane_core.display.terminal import progress
from airlane_core.model.times import to_us
from airlane_lab.trial.setup import Request, Setup
from airlane_node.airspace.network import Network
from airlane_node.scheduling.schedule import Schedule

_CALLS_AT_ONCE = 16
_SETTLE_POLL_S = 0.25
_URGENT_SHARE = 0.1
# A time-critical flight takes a launch within this many headways of its desired time.
_URGENT_SLACK_HEADWAYS = 1


class Fleet:
    def __init__(self, clients: Sequence[AsyncClient]) -> None:
        self.clients = clients

    async def book(self, request: Request, *, trade: bool = False) -> Flight | None:
        try:
            return await self.clients[request.operator].reserve(request.trip, trade=trade)
        except RefusedError:
            return None

    async def book_all(
        self, label: str, requests: Sequence[Request], *, trade: bool = False
    ) -> list[tuple[Request, Flight | None]]:
        """In the order of the answers."""
        results: list[tuple[Request, Flight | None]] = []
        waiting = iter(requests)
        with progress(label, len(requests)) as advance:

            async def work() -> None:
                for request in waiting:
                    results.append((request, await self.book(request, trade=trade)))
                    advance()

            await asyncio.gather(*(work() for _ in range(_CALLS_AT_ONCE)))
        return results

    async def settled_flights(self) -> list[Flight]:
        """Every operator's flights, read while the log stood still and no replan was under way."""
        while True:
            before = await self._revisions()
            await asyncio.sleep(_SETTLE_POLL_S)
            lists = await asyncio.gather(
                *(it.flights(include_cancelled=True) for it in self.clients)
            )
            flights = [flight for found in lists for flight in found]
            if before == await self._revisions() and not any(map(_is_replanning, flights)):
                return flights

    async def _revisions(self) -> set[int]:
        return {(await client.status()).revision for client in self.clients}


def _is_replanning(flight: Flight) -> bool:
    """One that found no slot waits until its window closes, long after the trial."""
    return flight.state == "queued" and flight.reason != "waiting_for_slot"


async def add_urgent_flights(
    fleet: Fleet, network: Network, setup: Setup, ordinary: Sequence[Request]
) -> dict[str, int]:
    """Book time-critical flights, first without trades and then with them.

    Each is drawn like an ordinary one: one request's sites and speed at another's time.
    """
    rng = random.Random(f"urgent {setup.seed}")
    slack_us = _URGENT_SLACK_HEADWAYS * Schedule(network).widest_headway_us
    first_us = min(to_us(request.trip.between[0]) for request in ordinary)
    urgent = []
    for _ in range(max(round(len(ordinary) * _URGENT_SHARE), 1)):
        model, timed = rng.choice(ordinary), rng.choice(ordinary).trip
        desired_us = to_us(timed.desired or timed.between[0])
        trip = replace(
            model.trip,
            between=(max(desired_us - slack_us, first_us), desired_us + slack_us),
            desired=desired_us,
            arrive_by=None,
            policy="closest",
            flexible=False,
            purpose="time-critical",
        )
        urgent.append(Request(model.operator, trip))
    plain = await fleet.book_all("Urgent flights", urgent)
    refused = [request for request, flight in plain if flight is None]
    traded = await fleet.book_all("Trading", refused, trade=True)
    without_trades = len(urgent) - len(refused)
    return {
        "urgent_requested": len(urgent),
        "booked_without_trades": without_trades,
        "booked_with_trades": without_trades + sum(flight is not None for _, flight in traded),
    }
