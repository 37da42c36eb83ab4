"""The network between clients, nodes and the authority, which loses, delays and doubles messages.

It stands where gRPC does: between a connection and the servicer, with the caller's identity.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Iterable
from contextlib import aclosing, asynccontextmanager
from typing import Any, NamedTuple

import grpc
from google.protobuf.message import Message

from airlane_core.model.errors import AirlaneError, UnavailableError
from airlane_core.rpc.channels import UnimplementedError
from airlane_core.rpc.connection import Connection
from airlane_core.rpc.methods import Method
from airlane_core.trust.profile import Profile
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.gate import Rpc
from airlane_node.transport.identity import Identity, identity_of

HOP_S = 0.002


class Fate(NamedTuple):
    """When each copy of a request arrives, and how long the reply takes. None is never."""

    requests_s: tuple[float, ...] = (HOP_S,)
    reply_s: float | None = HOP_S


SOUND = Fate()
LOST_REQUEST = Fate(requests_s=())
LOST_REPLY = Fate(reply_s=None)


def _copy(message: Message) -> Message:
    return type(message).FromString(message.SerializeToString())


def service_of(method: Method) -> str:
    return method.service.removeprefix("airlane.v1.")


class _Server:
    def __init__(self, rpcs: Iterable[Rpc]) -> None:
        self.tasks: dict[asyncio.Task[Any], None] = {}
        self.behaviours = {(service_of(it.method), it.method.name): it.behaviour for it in rpcs}

    def start(self, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[Any]":
        task = asyncio.create_task(work)
        self.tasks[task] = None
        task.add_done_callback(self.tasks.pop)
        return task


class Wires:
    def __init__(self) -> None:
        self._servers: dict[str, _Server] = {}
        self._addresses: dict[tuple[object, str], str] = {}
        # Called with the caller's identity, the service and the method, for each call or message.
        self.fate: Callable[[Identity, str, str], Fate] = lambda caller, service, method: SOUND
        # Called with the method and each reply as it leaves its server, which it may replace.
        self.tamper: Callable[[str, Message], Message] = lambda method, reply: reply
        # Called with the caller's identity, the service, the method and each message that is sent.
        self.tap: Callable[..., None] = lambda caller, service, method, message, is_reply: None
        self.crashes: list[BaseException] = []

    @asynccontextmanager
    async def serving(
        self, settings: object, credentials: Credentials, rpcs: Iterable[Rpc], **_: object
    ) -> AsyncIterator[str]:
        name = credentials.identity.role, credentials.identity.member
        address = self._addresses.setdefault(name, f"127.0.0.1:{len(self._addresses) + 1}")
        server = self._servers[address] = _Server(rpcs)
        try:
            yield address
        finally:
            del self._servers[address]
            if tasks := [task for task in list(server.tasks) if task.cancel()]:
                await asyncio.wait(tasks)

    def _told(self, error: BaseException) -> AirlaneError:
        """What the caller sees. Anything but one of our own errors is a defect."""
        if isinstance(error, asyncio.CancelledError):
            return UnavailableError("the server went away")
        if not isinstance(error, AirlaneError):
            self.crashes.append(error)
            return AirlaneError("the server failed")
        return type(error)(str(error))

    async def call(
        self,
        caller: Identity,
        address: str,
        service: str,
        method: str,
        request: Message,
        timeout_s: float,
    ) -> Any:
        loop, fate = asyncio.get_running_loop(), self.fate(caller, service, method)
        answer, request = loop.create_future(), _copy(request)
        handlers: list[asyncio.Task[Any]] = []
        self.tap(caller, service, method, request, is_reply=False)

        def reply(outcome: object) -> None:
            if not answer.done():
                answer.set_result(outcome)

        def finished(task: "asyncio.Task[Any]") -> None:
            error = asyncio.CancelledError() if task.cancelled() else task.exception()
            outcome = self._told(error) if error else self.tamper(method, _copy(task.result()))
            if not error:
                self.tap(caller, service, method, task.result(), is_reply=True)
            if fate.reply_s is not None:
                loop.call_later(fate.reply_s, reply, outcome)

        def arrive() -> None:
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

    def stream(
        self, caller: Identity, address: str, service: str, method: str, request: Any
    ) -> "_Stream":
        return _Stream(self, caller, self._servers.get(address), service, method, request)


class _Stream:
    """Messages keep their order, so one that is lost holds up the rest for good."""

    def __init__(
        self,
        wires: Wires,
        caller: Identity,
        server: _Server | None,
        service: str,
        method: str,
        request: Any,
    ) -> None:
        self._queue = asyncio.Queue[Any]()
        self._task: asyncio.Task[None] | None = None
        if server is None:
            self._queue.put_nowait(UnavailableError("the server cannot be reached"))
        else:
            responses = server.behaviours[service, method](request, caller)
            self._task = server.start(self._pump(wires, caller, service, method, responses))

    async def _pump(
        self,
        wires: Wires,
        caller: Identity,
        service: str,
        method: str,
        responses: AsyncGenerator[Message, None],
    ) -> None:
        try:
            async with aclosing(responses):
                async for response in responses:
                    fate, response = wires.fate(caller, service, method), _copy(response)
                    wires.tap(caller, service, method, response, is_reply=True)
                    reply_s = fate.reply_s if fate.requests_s else None
                    await asyncio.sleep(1e6 if reply_s is None else reply_s)
                    self._queue.put_nowait(wires.tamper(method, response))
            self._queue.put_nowait(grpc.aio.EOF)
        except (Exception, asyncio.CancelledError) as error:
            self._queue.put_nowait(wires._told(error))

    async def read(self) -> Any:
        if isinstance(message := await self._queue.get(), AirlaneError):
            raise message
        return message

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()


class WiredConnection(Connection):
    def __init__(self, wires: Wires, profile: Profile, timeout_s: float) -> None:
        self._wires, self._caller = wires, identity_of(profile.certificate_pem.encode())
        super().__init__(profile, timeout_s)

    def _connect(self, pin: object) -> None:
        pass

    def _route(self, method: Method) -> tuple[Identity, str, str, str]:
        return self._caller, self.profile.address, service_of(method), method.name

    async def _call(self, method: Method, request: Message, timeout_s: float) -> Any:
        if method.name == "CallEach":  # so that each booking meets a fate of its own
            raise UnimplementedError("the wires carry one call at a time")
        return await self._wires.call(*self._route(method), request, timeout_s)

    def open_stream(self, method: Method, sent: Any) -> _Stream:
        return self._wires.stream(*self._route(method), _one_by_one(sent))

    async def _stream(
        self, method: Method, sent: Any, silence_s: float
    ) -> AsyncGenerator[Any, None]:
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


def _one_by_one(sent: Any) -> Any:
    async def each() -> AsyncIterator[Any]:
        for it in sent:
            yield it

    return each() if hasattr(sent, "__iter__") else sent
