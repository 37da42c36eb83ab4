"""Bookings a second on a city network through USS nodes, and their cost as the store grows."""

import asyncio
import shutil
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from airlane_client import AirlaneError, AsyncClient, Trip
from airlane_core.display.terminal import progress, say
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import to_us
from airlane_lab.benchmark.booking import QUIET_S, Rounds, empty_call, unlimited_sandbox
from airlane_lab.benchmark.city_hour import CityHour
from airlane_lab.benchmark.load import Round, drive, ratio, summary
from airlane_lab.benchmark.scale import GROWTH, opened_authority
from airlane_lab.benchmark.workload import NODES, Sizes
from airlane_lab.demand import reserve_request
from airlane_lab.sandbox import Sandbox
from airlane_lab.servers import ANY_PORT
from airlane_lab.trial.sheet import retimed
from airlane_node.authority.operations import reserving
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.writing.committer import Job
from airlane_node.scheduling.placement import Slot, slot_of
from airlane_node.transport.settings import set_setting

# Between two copies of the hour, so that no flight of one meets a flight of the other.
_GAP_US = 600 * US_PER_S
# The copy of the hour that is left out, for the timed requests: one in the middle of the store.
_FREE_COPY = GROWTH // 2
_FLIGHTS_COPIED_AT_ONCE = 8
_CATCH_UP_LIMIT_S = 900.0

_Reserve = Callable[[Trip], Awaitable[Slot]]


async def measure_city(
    folder: Path, hour: CityHour, sizes: Sizes, *, with_growth: bool
) -> dict[str, Any]:
    box = unlimited_sandbox(folder / "small", hour.network)
    rounds: Rounds = defaultdict(list)
    async with _booking(box) as reserve, empty_call(box) as empty:
        say(f"{hour.source}: booking {len(hour.trips):,} flights through USS nodes")
        first, *loads = _parts(hour.trips, sizes.rounds + 1)
        rounds["city_cold"].append(await drive(reserve, first))
        for load in loads:
            await asyncio.sleep(QUIET_S)
            rounds["echo_beside_city"].append(await drive(empty, [b""] * sizes.empty_calls))
            rounds["city"].append(await drive(reserve, load))
    booked = [it for done in rounds["city_cold"] + rounds["city"] for it in done.answers.values()]
    figures: dict[str, Any] = {
        "city_booking_vs_echo": _ratio(rounds["city"], rounds["echo_beside_city"]),
        "city_setup": {
            "source": hour.source,
            "lanes": len(hour.network.lanes),
            "sites": len(hour.network.sites),
            "requests": len(hour.trips),
            "few_stored": len(booked),
        },
    }
    if with_growth:
        few, many, stored = await _growth(box, hour, booked, sizes)
        rounds |= {"city_few_stored": few, "city_many_stored": many}
        figures["city_booking_growth"] = _ratio(few, many)
        figures["city_setup"]["many_stored"] = stored
    return figures | {name: summary(found) for name, found in rounds.items()}


def _ratio(rounds: list[Round], references: list[Round]) -> float:
    return ratio((it.per_s for it in rounds), (it.per_s for it in references), digits=4)


async def _growth(
    small: Sandbox, hour: CityHour, booked: list[Slot], sizes: Sizes
) -> tuple[list[Round], list[Round], int]:
    """Rounds with one hour stored, the same rounds with ten, and the flights in those ten."""
    start_us = min(to_us(trip.between[0]) for trip in hour.trips)
    copy_us = max(slot.land_us for slot in booked) - start_us + _GAP_US
    large = Sandbox(shutil.copytree(small.folder, small.folder.with_name("large")))
    large.enrol(NODES)
    for server in (large.authority, *large.nodes):
        set_setting(server.config, "listen", ANY_PORT)
    stored, revision = _store_copies(large, booked, copy_us)
    later = [
        retimed(trip, lambda time: to_us(time) + _FREE_COPY * copy_us)
        for trip in hour.trips[: (sizes.rounds + 1) * sizes.growth_bookings]
    ]
    say(f"restarting with {len(booked):,} and with {stored:,} flights stored")
    few: list[Round] = []
    many: list[Round] = []
    async with _booking(small) as with_few, _booking(large, revision) as with_many:
        say("booking at each in turn")
        for load in _parts(later, sizes.rounds + 1):
            for rounds, reserve in ((few, with_few), (many, with_many)):
                await asyncio.sleep(QUIET_S)
                rounds.append(await drive(reserve, load))
    return few[1:], many[1:], stored  # the first round finds the servers just started


def _parts(trips: Sequence[Trip], count: int) -> list[Sequence[Trip]]:
    return [trips[len(trips) * at // count : len(trips) * (at + 1) // count] for at in range(count)]


@asynccontextmanager
async def _booking(box: Sandbox, revision: int = 0) -> AsyncIterator[_Reserve]:
    """Once every node has read the log up to `revision`. Each launch site keeps to one node."""
    async with box.running(NODES), AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(AsyncClient(it)) for it in box.profiles]
        async with asyncio.timeout(_CATCH_UP_LIMIT_S):
            for client in clients:
                while (await client.status()).revision < revision:
                    await asyncio.sleep(QUIET_S)
        turns: dict[str, int] = {}

        async def reserve(trip: Trip) -> Slot:
            node = turns.setdefault(trip.from_site, len(turns) % NODES)
            return slot_of((await clients[node].reserve(trip)).legs)

        yield reserve


def _store_copies(box: Sandbox, booked: list[Slot], copy_us: int) -> tuple[int, int]:
    """Book the same flights in other hours, as the server does, less the transport and the search.

    Returns the number of flights then stored, and the log's revision.
    """
    shifts_us = [copy * copy_us for copy in range(1, GROWTH + 1) if copy != _FREE_COPY]
    stored, firsts = len(booked), range(0, len(booked), _FLIGHTS_COPIED_AT_ONCE)
    with (
        opened_authority(AuthoritySettings.load(box.authority.config)) as authority,
        progress(f"storing {len(shifts_us)} more hours", len(firsts)) as advance,
    ):
        reserve = partial(reserving.reserve, quota=authority.quota, uss="benchmark")
        for first in firsts:
            requests = (
                reserve_request(f"{number}-{at_us}", plan, Window(at_us, at_us), at_us)
                for number, (plan, launch_us) in enumerate(
                    booked[first : first + _FLIGHTS_COPIED_AT_ONCE], first
                )
                for at_us in (launch_us + shift_us for shift_us in shifts_us)
            )
            jobs = [Job(partial(reserve, request=it), adds_only=True) for it in requests]
            stored += sum(not isinstance(it, AirlaneError) for it in authority.transact(jobs))
            advance()
        return stored, authority.ledger.tip.revision
