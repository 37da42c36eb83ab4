"""What it costs a node's bookings to store the tracks of its aircraft."""

import asyncio
import time
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from airlane_client import AsyncClient
from airlane_core.display.terminal import say
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import to_us
from airlane_core.rpc.tasks import until_one_ends
from airlane_lab.benchmark.booking import Rounds, unlimited_sandbox
from airlane_lab.benchmark.city_hour import CityHour
from airlane_lab.benchmark.load import drive, ratio, summary
from airlane_lab.benchmark.skipping import SkippingClock
from airlane_lab.benchmark.sky import Sky
from airlane_lab.sandbox import Sandbox
from airlane_lab.trial.sheet import retimed
from airlane_node.transport.settings import set_setting

_LATER_US = 7_200 * US_PER_S
# Longer than a node gathers positions before it writes them.
_SETTLE_S = 7.0
# With more, this process could not send all the positions too.
_IN_FLIGHT = 2


class Extent(NamedTuple):
    aircraft: int
    # How much of the hour has passed when timing begins.
    fill_s: int
    rounds: int
    bookings: int
    # In this order, so that a machine that slows down favours neither.
    settings: tuple[str, ...] = ("kept", "discarded", "discarded", "kept")


FULL_RUN, QUICK_RUN = Extent(1_000, 1_500, 4, 400), Extent(20, 180, 1, 20, ("kept", "discarded"))


async def measure_tracks(folder: Path, hour: CityHour, extent: Extent) -> dict[str, Any]:
    rounds: Rounds = defaultdict(list)
    loads = defaultdict(list)
    for number, setting in enumerate(extent.settings):
        say(f"{hour.source}: tracks {setting}")
        loads[setting].append(await _run(folder / str(number), hour, extent, setting, rounds))
    per_s = ([it.per_s for it in rounds[name]] for name in ("kept", "discarded"))
    return {
        "tracks_kept_vs_discarded": ratio(next(per_s), next(per_s)),
        "tracks_setup": {"source": hour.source},
        **{
            f"tracks_{setting}": summary(rounds[setting])
            | {name: round(fmean(it[name] for it in runs)) for name in runs[0]}
            for setting, runs in loads.items()
        },
    }


async def _run(
    folder: Path, hour: CityHour, extent: Extent, setting: str, rounds: Rounds
) -> dict[str, float]:
    """One node has all the aircraft, and takes all the bookings."""
    unlimited_sandbox(folder, hour.network)
    clock = SkippingClock(folder / "clock")
    box = Sandbox(folder, clock.launcher)
    box.enrol(1)
    set_setting(box.nodes[0].config, "telemetry", "optional")  # none is sent while time is skipped
    set_setting(box.nodes[0].config, "tracks", setting)
    start_us = min(to_us(it.between[0]) for it in hour.trips)
    until_us = start_us + extent.fill_s * US_PER_S
    later = [retimed(it, lambda time: to_us(time) + _LATER_US) for it in hour.trips]
    load: dict[str, float] = {}
    async with box.running(1), AsyncClient(box.profiles[0]) as client:
        sky = Sky(hour.network, [client], clock)
        early = [it for it in hour.trips if to_us(it.between[0]) < until_us]
        await drive(lambda it: sky.book(0, it), early)
        launched = (it for it in sky.drones.values() if it.flight.legs[0].entry_us < until_us)
        longest = sorted(launched, key=lambda it: -it.flight.legs[-1].exit_us)[: extent.aircraft]
        sky.drones = {it.flight.id: it for it in longest}
        await sky.fill(clock, start_us, until_us)

        async def time_bookings() -> None:
            await asyncio.sleep(_SETTLE_S)
            began_s, positions = time.monotonic(), sky.positions
            for at in range(0, extent.rounds * extent.bookings, extent.bookings):
                trips = later[at : at + extent.bookings]
                rounds[setting].append(await drive(client.reserve, trips, _IN_FLIGHT))
            load["positions_per_s"] = (sky.positions - positions) / (time.monotonic() - began_s)
            load["aloft"] = len(sky.aloft())

        await until_one_ends(sky.report(0), time_bookings())
        flown = await client.history(between=(until_us, clock()), only="flown", with_paths=True)
        stored = sum(len(it.track.time_us) for it in flown.flights)
    return load | {"positions": sky.positions, "stored": stored}
