"""One member's booking times, and the authority's memory, while another member floods it."""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from airlane_core.display.terminal import say
from airlane_core.encoding.files import MIB
from airlane_core.model.errors import UnavailableError
from airlane_lab.benchmark.booking import RESERVE, encoded, method_at
from airlane_lab.benchmark.load import drive
from airlane_lab.benchmark.scale import resident_bytes
from airlane_lab.benchmark.sizes import FLOODS, NODES, Sizes
from airlane_lab.benchmark.workload import Workload
from airlane_lab.sandbox import Sandbox

_PAUSE_S = 0.01
_MEMORY_READINGS = 4


async def measure_flood(folder: Path, workload: Workload, sizes: Sizes) -> dict[str, Any]:
    box = Sandbox(folder)  # with the limits as shipped
    folder.mkdir()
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

        quiet_ms, floods = [await p99_ms()], dict[str, Any]()
        for kind in FLOODS:
            say(f"flooding with {kind}")
            async with _flooding(box, kind) as outcomes:
                floods[kind] = {"p99_ms": await p99_ms(), "answers": outcomes}
            quiet_ms.append(await p99_ms())
        say("flooding with all of them")
        async with _flooding(box, "all") as outcomes:
            all_ms, resident_mib = [], []
            for _ in range(_MEMORY_READINGS):
                all_ms.append(await p99_ms())
                resident_mib.append(round(resident_bytes(box.authority) / MIB))
            floods["all"] = {"p99_ms": round(median(all_ms), 2), "answers": outcomes}
    worst_ms = max(it["p99_ms"] for it in floods.values())
    return {
        "flooded_vs_quiet": round(worst_ms / median(quiet_ms), 2),
        "quiet_p99_ms": quiet_ms,
        "floods": floods,
        "resident_mib": resident_mib,
    }


@asynccontextmanager
async def _flooding(box: Sandbox, kind: str) -> AsyncIterator[dict[str, int]]:
    """Yield the flooder's answers by status, which are filled in once the block is left."""
    arguments = box.nodes[1].config.parent, box.network_path, box.authority.address, kind
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", f"{__package__}.flooder", *map(str, arguments)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
    )
    assert process.stdin is not None and process.stdout is not None
    outcomes: dict[str, int] = {}
    try:
        if not await process.stdout.readline():
            raise UnavailableError("the flooder did not start")
        yield outcomes
    finally:
        process.stdin.close()
        await process.wait()
    outcomes.update(json.loads(await process.stdout.readline()))
