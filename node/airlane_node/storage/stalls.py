"""A disk or a database that stops answering must not stop the event loop.

The servers' code is synchronous between awaits, and relies on that: nothing else sees its state
half changed, or changed and not yet committed. So each step of a `guarded` coroutine runs in a
greenlet, and its calls to storage in a worker thread. If they take long, the step is set aside and
every other guarded coroutine is held back, just as if the loop were blocked. The loop itself goes
on, to answer health checks, refuse calls and take signals.

The ordinary way is a second thread that owns the state and takes calls from a queue. Every call
then changes threads twice, which was measured to cost a tenth of the authority's bookings a second.
"""

import asyncio
import logging
import threading
import time
import types
import weakref
from collections.abc import Callable, Coroutine, Generator
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

T = TypeVar("T")
# A step may block the loop this long, waiting for storage, before it is set aside.
_BLOCKING_S = 0.2
# One call that takes this long is a stall.
STALL_S = 2.0
_POLL_S = 0.005
_log = logging.getLogger(__name__)

_Outcome = tuple[Any, BaseException | None]


def _outcome(call: Callable[..., Any], *arguments: Any) -> _Outcome:
    try:
        return call(*arguments), None
    except BaseException as error:
        return None, error


def _work(calls: "SimpleQueue[Any]", outcomes: "SimpleQueue[_Outcome]") -> None:
    while call := calls.get():
        outcomes.put(_outcome(*call))
        del call


def _take_steps(method: Callable[[Any], Any], value: Any) -> None:
    back: Any = getcurrent().parent
    while True:
        method, value = back.switch(_outcome(method, value))


class _Runner:
    """One for each thread that runs a loop."""

    def __init__(self) -> None:
        self.steps = greenlet(_take_steps)
        self.calls: SimpleQueue[Any] = SimpleQueue()
        self.outcomes: SimpleQueue[_Outcome] = SimpleQueue()
        self.step_began_s = 0.0
        # While a step is set aside, the futures of the coroutines that are held back.
        self.held: list[asyncio.Future[None]] | None = None
        self.cause = ""
        threading.Thread(target=_work, args=(self.calls, self.outcomes), daemon=True).start()
        weakref.finalize(self, self.calls.put, None)

    def release(self, *, for_good: bool) -> None:
        held, self.held = self.held or [], None if for_good else []
        for future in held:
            if not future.done():
                future.set_result(None)


class _PerThread(threading.local):
    runner: _Runner | None = None


_here = _PerThread()


def cause() -> str:
    """Why this loop's servers are not serving; empty if storage answers."""
    return _here.runner.cause if _here.runner else ""


def call_storage(what: str, call: Callable[..., T], *arguments: Any) -> T:
    """Make a call to storage, which `what` names in a sentence."""
    runner = _here.runner
    if runner is None or getcurrent() is not runner.steps:
        return call(*arguments)
    runner.calls.put((call, *arguments))
    left_s = runner.step_began_s + _BLOCKING_S - time.monotonic()
    try:
        outcome = runner.outcomes.get(timeout=max(left_s, _POLL_S))
    except Empty:
        outcome = runner.steps.parent.switch(what)  # type: ignore[union-attr]
    result, error = outcome
    if error:
        raise error
    return result  # type: ignore[no-any-return]


async def wait_unless_stalled() -> None:
    """Until no step is set aside, or until that has become a stall."""
    while (runner := _here.runner) and runner.held is not None and not runner.cause:
        await _held(runner)


def _held(runner: _Runner) -> "asyncio.Future[None]":
    assert runner.held is not None
    runner.held.append(future := asyncio.get_running_loop().create_future())
    return future


async def guarded(work: Coroutine[Any, Any, T], spent: Callable[[float], None] | None = None) -> T:
    """Every coroutine that touches a server's state runs in this.

    `spent` is told the processor seconds of each of its steps.
    """
    runner = _here.runner = _here.runner or _Runner()
    if getcurrent() is runner.steps:
        return await work
    return await _stepped(work, runner, spent)


@types.coroutine
def _stepped(
    work: Coroutine[Any, Any, T], runner: _Runner, spent: Callable[[float], None] | None
) -> Generator[Any, Any, T]:
    method: Callable[[Any], Any] = work.send
    value: Any = None
    while True:
        while runner.held is not None:
            try:
                yield from _held(runner)
            except asyncio.CancelledError as cancellation:  # even cleaning up has to wait
                method, value = work.throw, cancellation
        runner.step_began_s, began_s = time.monotonic(), time.process_time() if spent else 0
        runner.steps.gr_context = getcurrent().gr_context
        found = runner.steps.switch(method, value)
        if isinstance(found, str):
            found = yield from _set_aside(runner, found).__await__()
        elif spent:
            spent(time.process_time() - began_s)
        awaited, error = found
        if isinstance(error, StopIteration):
            return error.value  # type: ignore[no-any-return]
        if error:
            try:
                raise error
            finally:  # or this frame and its traceback would keep a refused request in memory
                del found, error, value
        try:
            method, value = work.send, (yield awaited)
        except GeneratorExit:
            work.close()
            raise
        except BaseException as thrown:
            method, value = work.throw, thrown


async def _set_aside(runner: _Runner, found: str | _Outcome) -> _Outcome:
    """Wait for each call of the step, to its end. A cancellation takes effect after that."""
    task, was_cancelled, runner.held = asyncio.current_task(), False, []
    while isinstance(found, str):
        began_s = time.monotonic()
        while runner.outcomes.empty():
            if not runner.cause and time.monotonic() - began_s > STALL_S:
                runner.cause = f"not serving: {found} has not answered for over {STALL_S:g} s"
                _log.error(runner.cause)
                runner.release(for_good=False)
            try:
                await asyncio.sleep(_POLL_S)
            except asyncio.CancelledError:
                was_cancelled = True
        if runner.cause:
            _log.warning("%s answered after %.0f s", found, time.monotonic() - began_s)
        runner.cause = ""
        found = runner.steps.switch(runner.outcomes.get())
    runner.release(for_good=True)
    if was_cancelled and task:
        task.uncancel()
        task.cancel()
    return found
