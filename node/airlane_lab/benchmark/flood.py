"""One member's booking times, and the authority's memory, while another member floods it."""

import asyncio
import json
import time
from functools import partial
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from airlane_core.display.terminal import say
from airlane_core.encoding.files import MIB
from airlane_lab.benchmark.booking import RESERVE, encoded, method_at
from airlane_lab.benchmark.load import drive, module_running
from airlane_lab.benchmark.scale import resident_bytes
from airlane_lab.benchmark.workload import FLOODS, NODES, Sizes, Workload
from airlane_lab.sandbox import Sandbox

_PAUSE_S = 0.01
_MEMORY_READINGS = 4


async def measure_flood(folder: Path, workload: Workload, sizes: Sizes) -> dict[str, Any]:
    box = Sandbox(folder)  # with the limits as shipped
    box.found(workload.network)
    async with box.running(NODES), method_at(box, box.authority.address, RESERVE) as reserve:
        await asyncio.gather(*(node.stop() for node in box.nodes))
        await drive(reserve, encoded(workload.spread(4 * sizes.bookings)))

        async def p99_ms() -> float:
            times_ms = []
            for request in encoded(workload.spread(sizes.bookings)):
                sent_s = time.perf_counter()
                await reserve(request)
                times_ms.append((time.perf_counter() - sent_s) * 1_000)
                await asyncio.sleep(_PAUSE_S)
            return round(quantiles(times_ms, n=100, method="inclusive")[98], 2)

        arguments = box.nodes[1].config.parent, box.network_path, box.authority.address
        flooding = partial(module_running, "the flooder", f"{__package__}.flooder", *arguments)
        quiet_ms, floods = [await p99_ms()], dict[str, Any]()
        for kind in FLOODS:
            say(f"flooding with {kind}")
            async with flooding(kind) as printed:
                flooded_ms = await p99_ms()
            floods[kind] = {"p99_ms": flooded_ms, "answers": json.loads(printed[-1])}
            quiet_ms.append(await p99_ms())
        say("flooding with all of them")
        async with flooding("all") as printed:
            all_ms, resident_mib = [], []
            for _ in range(_MEMORY_READINGS):
                all_ms.append(await p99_ms())
                resident_mib.append(round(resident_bytes(box.authority) / MIB))
        floods["all"] = {"p99_ms": round(median(all_ms), 2), "answers": json.loads(printed[-1])}
    worst_ms = max(it["p99_ms"] for it in floods.values())
    return {
        "flooded_vs_quiet": round(worst_ms / median(quiet_ms), 2),
        "quiet_p99_ms": quiet_ms,
        "floods": floods,
        "resident_mib": resident_mib,
    }
