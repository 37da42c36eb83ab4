"""A large store: its queries, a node's memory, and the times to restart and to catch up."""

import asyncio
import mmap
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from airlane_client import AirlaneError, AsyncClient, Profile, UnavailableError
from airlane_core.display.terminal import progress, say
from airlane_core.model.clock import Clock
from airlane_core.model.times import now_us
from airlane_core.trust.roots import Trust
from airlane_lab.benchmark.booking import NO_LIMIT, unlimited_sandbox
from airlane_lab.benchmark.queries import measure_growth
from airlane_lab.benchmark.workload import IN_FLIGHT, NODES, Sizes, Workload
from airlane_lab.sandbox import Sandbox
from airlane_lab.servers import Server
from airlane_node.authority.operations import reserving
from airlane_node.authority.settings import SIGNING_KEY_FILE, AuthoritySettings
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.state.schema import SCHEMA
from airlane_node.authority.writing.committer import Authority, Job
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.authority.writing.upkeep import Upkeep
from airlane_node.ledger.signing import Signer
from airlane_node.scheduling.schedule import Schedule
from airlane_node.storage.schema import open_database
from airlane_node.transport.credentials import TRUST_FILE
from airlane_node.transport.process import background
from airlane_node.transport.settings import set_setting
from airlane_node.uss.settings import REPLICA_FILE

GROWTH = 10
_CATCH_UP_LIMIT_S = 900.0
_POLL_S = 0.1


async def measure_scale(folder: Path, workload: Workload, sizes: Sizes) -> dict[str, Any]:
    box = unlimited_sandbox(folder, workload.network)
    async with box.running(NODES):
        empty_bytes = min(map(resident_bytes, box.nodes))
    for node in box.nodes:  # so that each starts as a new member does
        for path in node.config.parent.glob(f"{REPLICA_FILE}*"):
            path.unlink()
    settings = AuthoritySettings.load(box.authority.config)
    with opened_authority(settings) as authority:
        growth, flights = _fill(authority, workload, sizes)
        legs, revision = len(authority.ledger.schedule), authority.ledger.tip.revision
        say("restarting, and catching up, from the whole log")
        from_log = await _start_up(box, 0, revision)
        say("restarting, and catching up, from a snapshot")
        await _compact(settings, authority)
    from_snapshot = await _start_up(box, 1, revision)
    for figures in (from_log, from_snapshot):
        figures["bytes_per_leg"] = round((figures.pop("resident_bytes") - empty_bytes) / legs, 1)
    return {
        **growth,
        "bytes_per_leg": max(from_log["bytes_per_leg"], from_snapshot["bytes_per_leg"]),
        "restart_s": from_snapshot["restart_s"],
        "catch_up_s": from_snapshot["catch_up_s"],
        "store": {"flights": flights, "legs": legs, "log_entries": revision},
        "from_snapshot": from_snapshot,
        "from_log": from_log,
    }


@contextmanager
def opened_authority(settings: AuthoritySettings) -> Iterator[Authority]:
    trust = Trust.load(settings.folder / TRUST_FILE)
    signer = Signer.load(settings.folder / SIGNING_KEY_FILE)
    with closing(open_database(settings.database_location, SCHEMA)) as database:
        yield Authority(database, trust, signer, max_bookings=NO_LIMIT)


def _fill(authority: Authority, workload: Workload, sizes: Sizes) -> tuple[dict[str, Any], int]:
    """Book as the server does, less the transport, and keep a copy of the first tenth."""
    start_us, booked = workload.cursor_us, 0
    stages: list[tuple[Schedule, int]] = []
    reserve = partial(reserving.reserve, quota=authority.quota, uss="benchmark")
    with progress(f"booking {sizes.stored_flights:,} flights", GROWTH) as advance:
        for _ in range(GROWTH):
            load = workload.spread(sizes.stored_flights // GROWTH)
            for first in range(0, len(load), IN_FLIGHT):
                jobs = [
                    Job(partial(reserve, request=it.message()), adds_only=True)
                    for it in load[first : first + IN_FLIGHT]
                ]
                booked += sum(not isinstance(it, AirlaneError) for it in authority.transact(jobs))
            if not stages:
                stages.append((deepcopy(authority.ledger.schedule), workload.cursor_us))
            advance()
    stages.append((authority.ledger.schedule, workload.cursor_us))
    return measure_growth(workload, start_us, stages, sizes), booked


async def _compact(settings: AuthoritySettings, authority: Authority) -> None:
    """The authority's own upkeep, as when every log entry has outlived its retention."""
    ahead_us = authority.ledger.schedule.widest_headway_us
    authority.clock = lambda: now_us() + ahead_us
    writer, clocks = Writer(authority), MemberClocks(Clock.of(authority.clock))
    clocks.note("benchmark", None)
    async with background(writer.run(), writer.roll_call.run(0)):
        hasty = replace(settings, retention_s=1e-6, snapshot_every_s=1e-6)
        await Upkeep(hasty, authority, writer, clocks).compact()
    if authority.log.entry(1) or authority.snapshot_revision != authority.ledger.tip.revision:
        raise AirlaneError("the benchmark's log was not compacted")


async def _start_up(box: Sandbox, index: int, revision: int) -> dict[str, float]:
    """Each time runs from the start of the process, so it includes Python's own."""
    node = box.nodes[index]
    try:
        started_s = time.perf_counter()
        await box.authority.start()
        restart_s = time.perf_counter() - started_s
        set_setting(node.config, "authority", [box.authority.address])
        started_s = time.perf_counter()
        await node.start()
        await _reach(replace(Profile.load(box.profiles[index]), address=node.address), revision)
        return {
            "restart_s": round(restart_s, 2),
            "catch_up_s": round(time.perf_counter() - started_s, 2),
            "resident_bytes": resident_bytes(node),
        }
    finally:
        await node.stop()
        await box.authority.stop()


async def _reach(profile: Profile, revision: int) -> None:
    deadline_s = time.monotonic() + _CATCH_UP_LIMIT_S
    async with AsyncClient(profile) as client:
        while time.monotonic() < deadline_s:
            with suppress(UnavailableError):  # too busy to answer
                if (await client.status()).revision >= revision:
                    return
            await asyncio.sleep(_POLL_S)
    raise UnavailableError(f"a new node did not catch up in {_CATCH_UP_LIMIT_S:g} s")


def resident_bytes(server: Server) -> int:
    assert server.process is not None
    pid = str(server.process.pid)
    if (pages := Path("/proc", pid, "statm")).exists():
        return int(pages.read_text().split()[1]) * mmap.PAGESIZE
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", pid])) * 1_024
