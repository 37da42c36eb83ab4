"""What every call passes through: its certificate, its role, the limits, and errors to statuses."""

import asyncio
import logging
import re
import time
import traceback
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from contextlib import aclosing, asynccontextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn, TypeVar

import grpc
from google.protobuf.message_factory import GetMessageClass

from airlane.v1 import pieces_pb2
from airlane.v1.pieces_pb2 import Outcome
from airlane_core.encoding.files import MIB
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    LimitError,
    NotAllowedError,
    UnavailableError,
)
from airlane_core.model.times import now_us
from airlane_core.rpc.channels import OWN_ERROR_KEY
from airlane_node.storage import stalls
from airlane_node.transport.identity import Identity, Role, identity_of
from airlane_node.transport.limits import CountLimit, RateLimit
from airlane_node.transport.metrics import Metrics
from airlane_node.transport.settings import ServerSettings
from airlane_node.transport.shares import REFUSAL_DELAY_S, Shares, another_turn, current_account

MAX_REQUEST_BYTES = 4 * MIB
_READING = "Get", "List", "Watch", "Read"
_LARGE_BYTES = 8_192
PIECE_SERVICE = pieces_pb2.DESCRIPTOR.services_by_name["PieceService"]
# A status message travels in a header, at up to 12 bytes a character; clients drop one past 8 kB.
_MAX_MESSAGE_CHARS = 600
_log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]
T = TypeVar("T")
# The call that PieceService carries, under whose name it is counted.
_carried: ContextVar[str] = ContextVar("carried", default="")


class Rpc(NamedTuple):
    method: Any
    behaviour: Callable[[Any, Identity], Any]
    roles: Collection[Role]
    # Health and reflection do not, so they answer during a stall.
    touches_state: bool = True


class Gate:
    def __init__(
        self, settings: ServerSettings, metrics: Metrics, admit: Callable[[Identity], None]
    ) -> None:
        """`admit` raises NotAllowedError for a caller that this server must refuse."""
        self._metrics, self._admit = metrics, admit
        rate = settings.requests_per_s
        self._rate = RateLimit(rate, rate, f"{rate:g} requests a second")
        self._calls = CountLimit(settings.max_calls, "calls")
        self._streams = CountLimit(settings.max_streams, "streams")
        self._shares = Shares()
        self.rpcs: dict[str, Rpc] = {}
        # That of the first service. Only its callers' calls make others share the processor.
        self._main_role: Role | None = None
        self._open_streams: dict[asyncio.Timeout, Identity] = {}

    def check(self, caller: Identity, roles: Collection[Role]) -> None:
        """Made on each call and each streamed message, as a connection can outlive its right."""
        if caller.role not in roles:
            needed = " or ".join(roles)
            raise NotAllowedError(f"this needs a certificate for {needed}, not for {caller.role}")
        if caller.expires_us < now_us():
            raise NotAllowedError("the certificate has expired; renew it")
        self._admit(caller)

    def _check_call(self, caller: Identity, rpc: Rpc) -> None:
        self.check(caller, rpc.roles)
        is_guarded = caller.limits.is_read_only and rpc.method.full_name in self.rpcs
        if is_guarded and not rpc.method.name.startswith(_READING):
            raise NotAllowedError(f"this certificate is read-only, and {rpc.method.name} writes")

    def service(
        self, descriptor: Any, servicer: object, role: Role | None
    ) -> grpc.GenericRpcHandler:
        """Serve each RPC by the servicer's method of that name: `method(request, caller)`."""
        handlers = {}
        for method in descriptor.methods:
            behaviour = getattr(servicer, re.sub(r"(?<!^)([A-Z])", r"_\1", method.name).lower())
            self.rpcs[method.full_name] = rpc = Rpc(
                method, behaviour, [role] if role else list(Role)
            )
            handlers[method.name] = self.handler(rpc)
        self._main_role = self._main_role or role
        return grpc.method_handlers_generic_handler(descriptor.full_name, handlers)

    def handler(self, rpc: Rpc) -> "grpc.RpcMethodHandler[Any, Any]":
        """gRPC is told that every request is a stream, so that it reads none before we admit it."""
        method, behaviour, roles, _ = rpc
        request_type, name = GetMessageClass(method.input_type), _name_of(method)

        async def only_request(context: Context) -> Any:
            data = await context.read()
            if not isinstance(data, bytes):
                raise InvalidInputError("the request is missing or too large")
            return await parsed(request_type, data)

        async def requests(context: Context, caller: Identity) -> AsyncIterator[Any]:
            while isinstance(data := await context.read(), bytes):
                self.check(caller, roles)
                self._rate.take(caller.counted_as)
                yield parse(request_type, data, InvalidInputError)

        async def answer(context: Context, caller: Identity) -> bytes:
            request = await only_request(context)
            self.check(caller, roles)  # the caller chose how long that took
            reply: bytes = (await behaviour(request, caller)).SerializeToString()
            return reply

        async def answer_all(context: Context, caller: Identity) -> None:
            read = requests(context, caller) if method.client_streaming else None
            async with aclosing(behaviour(read or await only_request(context), caller)) as answers:
                async for response in answers:
                    self.check(caller, roles)
                    if not await _sent(context, response.SerializeToString()):
                        return
                    await another_turn()

        async def unary(_: object, context: Context) -> bytes:
            try:
                return await self._unary(rpc, answer, context, _caller_of(context))
            except Exception as error:
                await self._refuse(name, error, context)

        async def streaming(_: object, context: Context) -> None:
            try:
                async with self._stream(context, rpc) as caller:
                    await self._in_turn(rpc, answer_all, context, caller)
            except Exception as error:
                await self._refuse(_carried.get() or name, error, context)
            self._metrics.count_call(_carried.get() or name, "OK")

        if method.server_streaming:
            return grpc.stream_stream_rpc_method_handler(streaming)
        return grpc.stream_unary_rpc_method_handler(unary)

    async def _unary(
        self,
        rpc: Rpc,
        answer: Callable[[Any, Identity], Coroutine[Any, Any, bytes]],
        context: Context | None,
        caller: Identity,
    ) -> bytes:
        started_s = time.perf_counter()
        await self._enter(caller, rpc, self._calls)
        try:
            reply = await self._in_turn(rpc, answer, context, caller)
        finally:
            self._calls.leave(caller.counted_as)
        self._metrics.count_call(_name_of(rpc.method), "OK", time.perf_counter() - started_s)
        return reply

    async def _in_turn(
        self,
        rpc: Rpc,
        work: Callable[[Any, Identity], Coroutine[Any, Any, T]],
        context: Context | None,
        caller: Identity,
    ) -> T:
        if not rpc.touches_state:
            return await work(context, caller)
        await self._wait_for_turn(rpc, caller)
        await stalls.wait_unless_stalled()
        if cause := stalls.cause():
            raise UnavailableError(cause)
        # A caller that is alone owes nothing, so its steps need not be timed.
        spent = (
            _charge
            if rpc.method.server_streaming or self._shares.others(caller.counted_as)
            else None
        )
        return await stalls.guarded(work(context, caller), spent)

    async def _wait_for_turn(self, rpc: Rpc, caller: Identity) -> None:
        if rpc.method.containing_service is not PIECE_SERVICE:
            is_main = caller.role is self._main_role
            account = self._shares.account(caller.counted_as, rpc.method, makes_present=is_main)
            current_account.set(account)
            await account.turn()

    async def carry(self, rpc: Rpc, caller: Identity) -> None:
        """Admit the call that the present one carries in pieces."""
        _carried.set(_name_of(rpc.method))
        self._check_call(caller, rpc)
        await self._wait_for_turn(rpc, caller)

    async def outcome(self, rpc: Rpc, data: bytes, caller: Identity) -> Outcome:
        """One of several calls that came together."""

        async def answer(_: object, caller: Identity) -> bytes:
            request = await parsed(GetMessageClass(rpc.method.input_type), data)
            reply: bytes = (await rpc.behaviour(request, caller)).SerializeToString()
            return reply

        try:
            return Outcome(response=await self._unary(rpc, answer, None, caller))
        except Exception as error:
            status, message = self._told(_name_of(rpc.method), error)
            return Outcome(status=status, message=message)

    @asynccontextmanager
    async def _stream(self, context: Context, rpc: Rpc) -> AsyncIterator[Identity]:
        caller = await self._enter(_caller_of(context), rpc, self._streams)
        cutoff = asyncio.timeout(None)
        try:
            async with cutoff:
                self._open_streams[cutoff] = caller
                yield caller
        except TimeoutError:
            self.check(caller, rpc.roles)  # raises the reason for which it was cut
            raise
        finally:
            self._open_streams.pop(cutoff, None)
            self._streams.leave(caller.counted_as)

    def cut_lapsed_streams(self) -> None:
        """An idle or unread stream has no next message at which to be refused."""
        for cutoff, caller in self._open_streams.items():
            try:
                self.check(caller, [caller.role])
            except NotAllowedError:
                if not cutoff.expired():
                    cutoff.reschedule(0)

    async def _enter(self, caller: Identity, rpc: Rpc, limit: CountLimit) -> Identity:
        try:
            self._check_call(caller, rpc)
            self._rate.take(caller.counted_as)
            limit.enter(caller.counted_as)
        except LimitError:
            if self._shares.others(caller.counted_as):
                await asyncio.sleep(REFUSAL_DELAY_S)
            raise
        return caller

    def _told(self, name: str, error: Exception) -> tuple[str, str]:
        # gRPC keeps the error in a cycle, and its frames would keep the request.
        traceback.clear_frames(error.__traceback__)
        if not isinstance(error, AirlaneError):
            _log.error("%s failed", name, exc_info=error)
            error = AirlaneError("the server failed; its log says where")
        self._metrics.count_call(name, error.status)
        return error.status, str(error)[:_MAX_MESSAGE_CHARS]

    async def _refuse(self, name: str, error: Exception, context: Context) -> NoReturn:
        status, message = self._told(name, error)
        try:
            await context.abort(grpc.StatusCode[status], message, ((OWN_ERROR_KEY, "1"),))
        except grpc.aio.InternalError:  # the caller has gone, which is no failure of ours
            raise asyncio.CancelledError from None


async def parsed(kind: Any, data: bytes) -> Any:
    if len(data) > _LARGE_BYTES:
        await another_turn(len(data))
    return parse(kind, data, InvalidInputError)


def _name_of(method: Any) -> str:
    return f"{method.containing_service.name}.{method.name}"


def _caller_of(context: Context) -> Identity:
    return identity_of(next(iter(context.auth_context().get("x509_pem_cert", ())), b""))


def _charge(step_s: float) -> None:
    if account := current_account.get():
        account.charge(step_s)


async def _sent(context: Context, data: bytes) -> bool:
    """False if the caller has gone or the server is stopping."""
    try:
        await context.write(data)
    except (grpc.aio.BaseError, grpc.aio.InternalError, asyncio.InvalidStateError):
        return False
    return True
