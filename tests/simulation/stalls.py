"""Storage that stops answering, in simulated time.

The product's own `stalls` sets steps aside and holds the others back. Only its worker thread and
its clock are replaced, and each server is given the runner that its own process would have.
"""

import asyncio
from collections import deque
from contextvars import ContextVar
from dataclasses import replace
from queue import Empty
from types import SimpleNamespace
from unittest.mock import patch

from greenlet import greenlet

from airlane_client import UnavailableError
from airlane_lab.virtual.wires import Wires
from airlane_node.storage import stalls

_STEPPED = stalls._stepped
_runner = ContextVar("runner", default=None)


class _Storage:
    """Both of a runner's queues. A call is made when it is asked for, unless storage is stuck."""

    def __init__(self):
        self._calls, self.stuck_until_s = deque(), 0.0

    def put(self, call):
        self._calls.append(call)

    def empty(self):
        return asyncio.get_running_loop().time() < self.stuck_until_s

    def get(self, timeout=None):
        if self.empty():
            raise Empty
        return stalls._outcome(*self._calls.popleft())


class Runner(stalls._Runner):
    def __init__(self):
        self.steps = greenlet(stalls._take_steps)
        self.calls = self.outcomes = _Storage()
        self.step_began_s, self.held, self.cause = 0.0, None, ""

    async def start(self, work):
        """Every task that it starts is this runner's."""
        _runner.set(self)
        return await work


class _PerServer:
    runner = property(lambda _: _runner.get(), lambda *_: None)


def stalling(loop):
    """Patches, to be entered after `virtual_world`."""
    clock = SimpleNamespace(monotonic=loop.time)
    return [
        patch.multiple(stalls, _stepped=_STEPPED, _here=_PerServer(), time=clock, _POLL_S=0.05),
    ]


async def _enter(runner):
    """As the gate does."""
    _runner.set(runner)
    await stalls.wait_unless_stalled()
    if cause := stalls.cause():
        raise UnavailableError(cause)


def _gated(rpc, runner):
    async def unary(request, caller):
        await _enter(runner)
        return await stalls.guarded(rpc.behaviour(request, caller))

    async def streaming(request, caller):
        await _enter(runner)
        responses = rpc.behaviour(request, caller)

        async def following():
            return await anext(responses, None)

        async def close():
            await responses.aclose()

        try:
            while (response := await stalls.guarded(following())) is not None:
                yield response
        finally:
            await stalls.guarded(close())

    return replace(rpc, behaviour=streaming if rpc.method.streams_responses else unary)


class GatedWires(Wires):
    def serving(self, settings, credentials, rpcs, **options):
        gated = [_gated(it, _runner.get()) for it in rpcs]
        return super().serving(settings, credentials, gated, **options)
