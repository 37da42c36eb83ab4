"""Stopping asyncio tasks that make gRPC calls, which asyncio.TaskGroup cannot be trusted to do."""

import asyncio
import signal
from collections.abc import Collection, Coroutine
from typing import Any


def stop_on_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    # A cancellation that lands as a gRPC call completes can be lost, so repeat it.
    while pending := [task for task in tasks if task.cancel()]:
        await asyncio.wait(pending, timeout=0.1)


async def until_one_ends(*work: Coroutine[Any, Any, Any]) -> None:
    """Then cancel the rest, and raise what it raised."""
    tasks = [asyncio.create_task(it) for it in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel_all(tasks)
    for failure in filter(None, [it.exception() for it in tasks if not it.cancelled()]):
        raise failure
