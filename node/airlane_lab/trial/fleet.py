"""The operators' clients, booking side by side."""

import asyncio
from collections.abc import Sequence

from airlane_client.rpc.client import AsyncClient
from airlane_client.rpc.results import Flight
from airlane_core.display.terminal import progress
from airlane_core.model.errors import RefusedError
from airlane_lab.trial.setup import Request

_CALLS_AT_ONCE = 16
_SETTLE_POLL_S = 0.25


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
