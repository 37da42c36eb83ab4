"""The network between clients, nodes and the authority, which loses, delays and doubles messages.

It stands where gRPC does: between a connection and the servicer, with the caller's identity.
"""

import asyncio
from contextlib import aclosing, asynccontextmanager
from functools import partial
from typing import NamedTuple

import grpc

from airlane_client.rpc.base import finish
from airlane_core.model.errors import AirlaneError, UnavailableError
from airlane_core.rpc.channels import UnimplementedError
from airlane_core.rpc.connection import Connection
from airlane_node.transport.identity import identity_of

HOP_S = 0.002


class Fate(NamedTuple):
    """When each copy of a request arrives, and how long the reply takes. None is never."""

    requests_s: tuple = (HOP_S,)
    reply_s: float | None = HOP_S


SOUND = Fate()
LOST_REQUEST = Fate(requests_s=())
LOST_REPLY = Fate(reply_s=None)


def _copy(message):
    return type(message).FromString(message.SerializeToString())


def service_of(method):
    return method.service.removeprefix("airlane.v1.")


class _Server:
    def __init__(self, rpcs):
        self.tasks = {}
        self.behaviours = {(service_of(it.method), it.method.name): it.behaviour for it in rpcs}

    def start(self, work):
        task = asyncio.create_task(work)
        self.tasks[task] = None
        task.add_done_callback(self.tasks.pop)
        return task


class Wires:
    def __init__(self):
        self._servers, self._addresses = {}, {}
        # Called with the caller's identity, the service and the method, for each call or message.
        self.fate = lambda caller, service, method: SOUND
        # Called with the method and each reply as it leaves its server, which it may replace.
        self.tamper = lambda method, reply: reply
        # Called with the caller's identity, the service, the method and each message that is sent.
        self.tap = lambda caller, service, method, message, is_reply: None
        self.crashes = []

    @asynccontextmanager
    async def serving(self, settings, credentials, rpcs, **_):
        name = credentials.identity.role, credentials.identity.member
        address = self._addresses.setdefault(name, f"127.0.0.1:{len(self._addresses) + 1}")
        server = self._servers[address] = _Server(rpcs)
        try:
            yield address
        finally:
            del self._servers[address]
            if tasks := [task for task in list(server.tasks) if task.cancel()]:
                await asyncio.wait(tasks)

    def _told(self, error):
        """What the caller sees. Anything but one of our own errors is a defect."""
        if isinstance(error, asyncio.CancelledError):
            return UnavailableError("the server went away")
        if not isinstance(error, AirlaneError):
            self.crashes.append(error)
            return AirlaneError("the server failed")
        return type(error)(str(error))

    async def call(self, caller, address, service, method, request, timeout_s):
        loop, fate = asyncio.get_running_loop(), self.fate(caller, service, method)
        answer, request, handlers = loop.create_future(), _copy(request), []
        self.tap(caller, service, method, request, is_reply=False)

        def reply(outcome):
            if not answer.done():
                answer.set_result(outcome)

        def finished(task):
            error = asyncio.CancelledError() if task.cancelled() else task.exception()
            outcome = self._told(error) if error else self.tamper(method, _copy(task.result()))
            if not error:
                self.tap(caller, service, method, task.result(), is_reply=True)
            if fate.reply_s is not None:
                loop.call_later(fate.reply_s, reply, outcome)

        def arrive():
            if server := self._servers.get(address):
                behaviour = server.behaviours[service, method]
                handlers.append(server.start(behaviour(_copy(request), caller)))
                handlers[-1].add_done_callback(finished)
            else:
                reply(UnavailableError(f"{address} cannot be reached"))

        for delay_s in fate.requests_s:
            loop.call_later(delay_s, arrive)
        try:
            async with asyncio.timeout(timeout_s):
                outcome = await answer
        except TimeoutError:
            for handler in handlers[:1]:  # as gRPC does at the deadline
                handler.cancel()
            raise UnavailableError(f"{address} did not answer in time") from None
        if isinstance(outcome, AirlaneError):
            raise outcome
        return outcome

    def stream(self, caller, address, service, method, request):
        return _Stream(self, caller, self._servers.get(address), service, method, request)


class _Stream:
    """Messages keep their order, so one that is lost holds up the rest for good."""

    def __init__(self, wires, caller, server, service, method, request):
        self._queue, self._task = asyncio.Queue(), None
        if server is None:
            self._queue.put_nowait(UnavailableError("the server cannot be reached"))
        else:
            responses = server.behaviours[service, method](request, caller)
            self._task = server.start(self._pump(wires, caller, service, method, responses))

    async def _pump(self, wires, caller, service, method, responses):
        try:
            async with aclosing(responses):
                async for response in responses:
                    fate, response = wires.fate(caller, service, method), _copy(response)
                    wires.tap(caller, service, method, response, is_reply=True)
                    is_lost = fate.reply_s is None or not fate.requests_s
                    await asyncio.sleep(1e6 if is_lost else fate.reply_s)
                    self._queue.put_nowait(wires.tamper(method, response))
            self._queue.put_nowait(grpc.aio.EOF)
        except (Exception, asyncio.CancelledError) as error:
            self._queue.put_nowait(wires._told(error))

    async def read(self):
        if isinstance(message := await self._queue.get(), AirlaneError):
            raise message
        return message

    def cancel(self):
        if self._task:
            self._task.cancel()


class Stub:
    """Like a generated stub, for calls that the SDK would not make."""

    def __init__(self, wires, caller, address, service):
        self._call = partial(wires.call, caller, address, service)

    def __getattr__(self, method):
        return lambda request, timeout: self._call(method, request, timeout)


class WiredConnection(Connection):
    def __init__(self, wires, profile, timeout_s):
        self._wires, self._caller = wires, identity_of(profile.certificate_pem.encode())
        super().__init__(profile, timeout_s)

    def _connect(self, pin):
        pass

    def _route(self, method):
        return self._caller, self.profile.address, service_of(method), method.name

    async def _call(self, method, request, timeout_s):
        if method.name == "CallEach":  # so that each booking meets a fate of its own
            raise UnimplementedError("the wires carry one call at a time")
        return await self._wires.call(*self._route(method), request, timeout_s)

    def open_stream(self, method, sent):
        return self._wires.stream(*self._route(method), _one_by_one(sent))

    async def _stream(self, method, sent, silence_s):
        stream = self.open_stream(method, sent)
        try:
            while True:
                async with asyncio.timeout(silence_s):
                    response = await stream.read()
                if response is grpc.aio.EOF:
                    return
                yield response
        finally:
            stream.cancel()


class BlockingWiredConnection(WiredConnection):
    """It runs the simulation's loop while it waits."""

    def __init__(self, run, wires, profile, timeout_s):
        self._run = run
        super().__init__(wires, profile, timeout_s)

    async def _call(self, *arguments):
        return self._run(super()._call(*arguments))

    async def _stream(self, *arguments):
        stream = super()._stream(*arguments)
        try:
            while (response := self._run(anext(stream, None))) is not None:
                yield response
        finally:
            finish(stream.aclose())


def _one_by_one(sent):
    async def each():
        for it in sent:
            yield it

    return each() if hasattr(sent, "__iter__") else sent
