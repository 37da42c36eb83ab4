"""A server's life: its lock, its logs, its background work and a clean stop."""

import asyncio
import fcntl
import gc
import inspect
import json
import logging
import os
import sys
import threading
import traceback
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.times import format_time, now_us
from airlane_core.rpc.tasks import cancel_all, stop_on_signal
from airlane_node.storage import stalls
from airlane_node.transport.memory import keep_giving_back_memory

T = TypeVar("T")
_STOP_WITHIN_S = 8.0
# More than a batch of bookings holds, so that its legs are not gone through again and again.
_YOUNG_OBJECTS = 20_000
_log = logging.getLogger(__name__)


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "time": format_time(now_us()),
            "level": record.levelname.lower(),
            "source": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info and (error := record.exc_info[1]):
            # Not the exception's text, which could quote an operator's request.
            frames = traceback.extract_tb(error.__traceback__)
            line["error"] = type(error).__name__
            line["where"] = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames]
        return json.dumps(line)


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """The kernel frees it when the process dies, however that happens."""
    try:
        lock = (folder / "lock").open("a")
    except OSError as error:
        raise InvalidInputError(f"cannot write in {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InvalidInputError(f"another process is using {folder}; stop it first") from None
        yield


def _log_failure(work: object, error: Exception) -> None:
    name = getattr(work, "__name__", "background work").strip("_")
    if isinstance(error, AirlaneError):
        _log.warning("%s: %s", name, error)
    else:
        _log.error("%s failed", name, exc_info=error)


async def logged(work: Coroutine[Any, Any, Any]) -> None:
    try:
        await work
    except Exception as error:
        _log_failure(work, error)


class Tasks:
    """Work that no caller waits for."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> None:
        task = asyncio.create_task(stalls.guarded(logged(work)))
        self._running.add(task)
        task.add_done_callback(self._running.discard)

    async def cancel(self) -> None:
        await cancel_all(self._running)


async def every(period_s: float, work: Callable[[], Any]) -> None:
    """Run `work`, sync or async, for ever. A failure is logged once and does not end the loop."""
    last_failure = None
    while True:
        try:
            if inspect.isawaitable(result := work()):
                await result
            last_failure = None
        except Exception as error:
            if (failure := repr(error)) != last_failure:
                _log_failure(work, error)
            last_failure = failure
        await asyncio.sleep(period_s)


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(stalls.guarded(coroutine)) for coroutine in work]
    try:
        yield
    finally:
        await cancel_all(tasks)
        for coroutine in work:  # one that never began would be warned of
            coroutine.close()


def run_async(main: Coroutine[Any, Any, T]) -> T:
    import uvloop

    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        return runner.run(main)


def run_server(server: AbstractAsyncContextManager[Any], *, stop_with_stdin: bool) -> None:
    """Print one JSON line when the server is ready, and run until told to stop."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonLines())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
    gc.set_threshold(_YOUNG_OBJECTS)
    keep_giving_back_memory()

    async def serve(stop: asyncio.Event) -> None:
        async with server as running:
            gc.collect()
            gc.freeze()  # the modules and the network stay, so no collection need look at them
            print(json.dumps({"address": running.address, "pid": os.getpid()}), flush=True)
            _log.info("listening on %s", running.address)
            await stop.wait()

    async def main() -> None:
        stop, loop = stop_on_signal(), asyncio.get_running_loop()
        if stop_with_stdin:  # a parent that is killed closes the pipe, so no server is left behind
            loop.add_reader(sys.stdin.fileno(), stop.set)
        serving = asyncio.create_task(stalls.guarded(serve(stop)))
        serving.add_done_callback(lambda _: stop.set())
        await stop.wait()
        if stop_with_stdin:
            loop.remove_reader(sys.stdin.fileno())
        # A worker thread may be stuck on storage too, and Python would wait for it.
        timer = threading.Timer(_STOP_WITHIN_S, _stop_at_once, ["work is still unfinished"])
        timer.daemon = True
        timer.start()
        while not serving.done():
            if cause := stalls.cause():
                _stop_at_once(cause)
            await asyncio.wait([serving], timeout=0.1)
        await serving
        _log.info("stopped")

    run_async(main())


def _stop_at_once(cause: str) -> None:
    """Safe, as a kill is: nothing is acknowledged before it is durable."""
    _log.warning("stopped without closing its databases; %s", cause)
    os._exit(0)
