"""All of a flight's dealings with its node. They have their own thread, and never give up."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing

from airlane_client.piloting.pilot import News, Wish
from airlane_client.rpc.client import AsyncClient
from airlane_client.rpc.results import OVER_STATES
from airlane_core.model.legs import US_PER_S
from airlane_core.model.positions import GeoPosition
from airlane_core.rpc.tasks import until_one_ends
from airlane_core.trust.profile import Profile

_POLL_S, _RETRY_S = 0.02, 0.5
_MOST_WAITING = 1_000
_OLDEST_US, _REMIND_US = 10 * US_PER_S, 30 * US_PER_S


class Liaison:
    """The other thread sets `wish` and `range_m`, adds to `positions`, and takes from `news`."""

    def __init__(
        self, flight_id: str, clock: Callable[[], int], say: Callable[[str], None]
    ) -> None:
        self._flight_id, self._clock, self._say = flight_id, clock, say
        self.wish: Wish | None = None
        self.range_m: float | None = None
        self.positions: deque[GeoPosition] = deque(maxlen=_MOST_WAITING)
        self.news: deque[News] = deque()
        self.is_stopping = False
        self.judged = self.off_plan = 0
        self.worst_deviation_m = 0.0
        self.state = ""
        self._notice = ""
        self._has_set_contingencies = False
        self._reading = asyncio.Lock()

    async def run(self, profile: Profile) -> None:
        async with AsyncClient(profile) as self._client:
            await until_one_ends(
                self._until_stopped(),
                self._keep(self._follow, lambda: "follow the flight"),
                self._keep(self._report, lambda: "report positions"),
                self._keep(self._grant, lambda: self.wish.value if self.wish else "reach the node"),
            )

    async def _until_stopped(self) -> None:
        while not self.is_stopping:
            await asyncio.sleep(_POLL_S)

    async def _keep(self, work: Callable[[], Awaitable[None]], purpose: Callable[[], str]) -> None:
        said, said_us = "", 0
        while True:
            try:
                await work()
            except Exception as error:  # even a defect must not silence an aircraft in the air
                warning = f"warning: cannot {purpose()}: {error}; trying again"
                if warning != said or self._clock() - said_us > _REMIND_US:
                    said, said_us = warning, self._clock()
                    self._say(warning)
            await asyncio.sleep(_RETRY_S)

    async def _follow(self) -> None:
        is_first = True  # the flight may have changed while there was no stream
        async with aclosing(self._client.watch()) as updates:
            async for update in updates:
                if is_first or any(it.id == self._flight_id for it in update.flights):
                    await self._read()
                is_first = False

    async def _read(self, granted: Wish | None = None) -> None:
        """One reading at a time, so that an old path never arrives after a new one."""
        async with self._reading:
            flight = await self._client.flight(self._flight_id)
            has_path = flight.legs and flight.state not in OVER_STATES
            track = await self._client._track(flight.id) if has_path else None
            if track and granted is Wish.CLEARANCE and track.legs != flight.legs:
                granted = None
            self.news.append(News(flight.state, track, bool(flight.hazards), granted))
        if flight.notice and flight.notice != self._notice:
            self._say(f"{flight.state}: {flight.notice}")
        self.state, self._notice = flight.state, flight.notice

    async def _grant(self) -> None:
        while (wish := self.wish) is None:
            await asyncio.sleep(_POLL_S)
        client, flight_id = self._client, self._flight_id
        if wish is Wish.CLEARANCE:
            await self._clear()
        elif wish is Wish.AMENDMENT:
            await client.amend(flight_id, range_m=self.range_m)
        elif wish is Wish.LANDING:
            if not (await client.land(flight_id, range_m=self.range_m)).deconflicted:
                self._say("warning: the route to the ground is not deconflicted")
        elif wish is Wish.CONTINGENCY:
            await client.set_state(flight_id, "contingent")
            # Nobody would fly an amendment, and others would be planned round it.
            await client.set_contingencies(flight_id, auto_amend=False)
        else:
            await self._end()
        await self._read(wish)

    async def _clear(self) -> None:
        flight = await self._client.flight(self._flight_id)
        if not self._has_set_contingencies or flight.lost_link != "land":
            # An aircraft that is steered by setpoints cannot go on without them.
            await self._client.set_contingencies(flight.id, auto_amend=True, lost_link="land")
            self._has_set_contingencies = True
        await self._client.set_state(flight.id, "activated")

    async def _end(self) -> None:
        """One that never got its clearance keeps its booking."""
        flight = await self._client.flight(self._flight_id)
        if flight.state not in ("queued", "accepted", *OVER_STATES):
            await self._client.set_state(flight.id, "ended", version=flight.version)

    async def _report(self) -> None:
        said = ""
        async with aclosing(self._client.telemetry(self._fresh(), reconnect_s=0)) as verdicts:
            async for verdict in verdicts:
                if not verdict.error:
                    self.judged += 1
                    self.off_plan += not verdict.conforming
                    self.worst_deviation_m = max(self.worst_deviation_m, verdict.deviation_m)
                elif not (said or self.wish is Wish.END or self.state in OVER_STATES):
                    self._say(said := f"warning: the node refused a position: {verdict.error}")

    async def _fresh(self) -> AsyncIterator[GeoPosition]:
        while True:
            while self.positions:
                if (position := self.positions.popleft()).time_us > self._clock() - _OLDEST_US:
                    yield position
            await asyncio.sleep(_POLL_S)
