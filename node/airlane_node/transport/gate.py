"""What every call passes through: its certificate, its role, the limits, and errors to statuses."""

import asyncio
import logging
import re
import time
import traceback
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Coroutine, Iterable
from contextlib import aclosing, asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import grpc

from airlane.v1 import pieces_pb2
from airlane.v1 import rpc_options_pb2 as options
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
from airlane_core.rpc.methods import ADMITTED_ROLES, Method, methods_in
from airlane_node.storage import stalls
from airlane_node.transport.identity import Identity, Role, identity_of
from airlane_node.transport.limits import CountLimit, RateLimit
from airlane_node.transport.metrics import Metrics
from airlane_node.transport.settings import ServerSettings
from airlane_node.transport.shares import REFUSAL_DELAY_S, Shares, another_turn, current_account

MAX_REQUEST_BYTES = 4 * MIB
_LARGE_BYTES = 8_192
_PIECE_SERVICE = pieces_pb2.DESCRIPTOR.services_by_name["PieceService"].full_name
_ROLES = {role: tuple(map(Role, names)) for role, names in ADMITTED_ROLES.items()}
_FOR_WHOLE_USS = options.ROLE_USS_WIDE_CLIENT, options.ROLE_TRAFFIC_SOURCE
# A status message travels in a header, at up to 12 bytes a character; clients drop one past 8 kB.
_MAX_MESSAGE_CHARS = 600
_log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]
T = TypeVar("T")
# The call that PieceService carries, under whose name it is counted.
_carried: ContextVar[str] = ContextVar("carried", default="")


@dataclass(frozen=True, slots=True)
class Rpc:
    method: Method
    behaviour: Callable[[Any, Identity], Any]
    # Health and reflection do not, so they answer during a stall.
    touches_state: bool = True

    def __post_init__(self) -> None:
        if self.method.role not in _ROLES or not self.method.effect:
            raise TypeError(f"{self.method.full_name} must declare its role and its effect")

    @property
    def roles(self) -> Collection[Role]:
        return _ROLES[self.method.role]

    @property
    def name(self) -> str:
        """As metrics and logs give it."""
        return f"{self.method.service.rpartition('.')[2]}.{self.method.name}"


def rpcs_of(*servicers: Any) -> list[Rpc]:
    """Each RPC in a servicer's `PROTO_FILE` is answered by its method of that name."""
    return [
        Rpc(method, getattr(servicer, re.sub(r"(?<!^)([A-Z])", r"_\1", method.name).lower()))
        for servicer in servicers
        for method in methods_in(servicer.PROTO_FILE).values()
    ]


class Gate:
    def __init__(
        self,
        settings: ServerSettings,
        metrics: Metrics,
        admit: Callable[[Identity], None],
        main_role: Role,
    ) -> None:
        """`admit` raises NotAllowedError for a caller that this server must refuse.

        Only the calls of `main_role` make other callers share the processor.
        """
        self._metrics, self._admit, self._main_role = metrics, admit, main_role
        rate = settings.requests_per_s
        self._rate = RateLimit(rate, rate, f"{rate:g} requests a second")
        self._calls = CountLimit(settings.max_calls, "calls")
        self._streams = CountLimit(settings.max_streams, "streams")
        self._shares = Shares()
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
        is_read_only = caller.limits.is_read_only or caller.role is Role.REGULATOR
        if is_read_only and rpc.method.effect != options.EFFECT_READ:
            raise NotAllowedError(f"this certificate is read-only, and {rpc.method.name} writes")
        if caller.limits.operator is not None and rpc.method.role in _FOR_WHOLE_USS:
            raise NotAllowedError(
                "this concerns the whole USS, and the certificate is one operator's"
            )

    def handlers(self, rpcs: Iterable[Rpc]) -> list[grpc.GenericRpcHandler]:
        services: dict[str, dict[str, Any]] = defaultdict(dict)
        for rpc in rpcs:
            services[rpc.method.service][rpc.method.name] = self._handler(rpc)
        return [grpc.method_handlers_generic_handler(*it) for it in services.items()]

    def _handler(self, rpc: Rpc) -> "grpc.RpcMethodHandler[Any, Any]":
        """gRPC is told that every request is a stream, so that it reads none before we admit it."""
        method, behaviour, roles, name = rpc.method, rpc.behaviour, rpc.roles, rpc.name

        async def requests(context: Context, caller: Identity) -> AsyncIterator[Any]:
            while isinstance(data := await context.read(), bytes):
                self.check(caller, roles)
                self._rate.take(caller.counted_as)
                yield parse(method.request_type, data, InvalidInputError)

        async def answer_all(context: Context, caller: Identity) -> None:
            if method.streams_requests:
                asked = requests(context, caller)
            else:
                asked = await parsed(method, await context.read())
            async with aclosing(behaviour(asked, caller)) as answers:
                async for response in answers:
                    self.check(caller, roles)
                    if not await _sent(context, response.SerializeToString()):
                        return
                    await another_turn()

        async def unary(_: object, context: Context) -> bytes:
            try:
                return await self._unary(rpc, context.read, _caller_of(context))
            except Exception as error:
                await self._refuse(name, error, context)

        async def streaming(_: object, context: Context) -> None:
            try:
                async with self._stream(context, rpc) as caller:
                    await self._in_turn(rpc, caller, lambda: answer_all(context, caller))
            except Exception as error:
                await self._refuse(_carried.get() or name, error, context)
            self._metrics.count_call(_carried.get() or name, "OK")

        if method.streams_responses:
            return grpc.stream_stream_rpc_method_handler(streaming)
        return grpc.stream_unary_rpc_method_handler(unary)

    async def _unary(self, rpc: Rpc, read: Callable[[], Awaitable[Any]], caller: Identity) -> bytes:
        async def answer() -> bytes:
            request = await parsed(rpc.method, await read())
            self.check(caller, rpc.roles)  # the caller chose how long that took
            reply: bytes = (await rpc.behaviour(request, caller)).SerializeToString()
            return reply

        started_s = time.perf_counter()
        await self._enter(caller, rpc, self._calls)
        try:
            reply = await self._in_turn(rpc, caller, answer)
        finally:
            self._calls.leave(caller.counted_as)
        self._metrics.count_call(rpc.name, "OK", time.perf_counter() - started_s)
        return reply

    async def _in_turn(
        self, rpc: Rpc, caller: Identity, work: Callable[[], Coroutine[Any, Any, T]]
    ) -> T:
        if not rpc.touches_state:
            return await work()
        await self._wait_for_turn(rpc, caller)
        await stalls.wait_unless_stalled()
        if cause := stalls.cause():
            raise UnavailableError(cause)
        # A caller that is alone owes nothing, so its steps need not be timed.
        is_timed = rpc.method.streams_responses or self._shares.others(caller.counted_as)
        return await stalls.guarded(work(), _charge if is_timed else None)

    async def _wait_for_turn(self, rpc: Rpc, caller: Identity) -> None:
        if rpc.method.service != _PIECE_SERVICE:  # the call that it carries waits instead
            is_main = caller.role is self._main_role
            account = self._shares.account(caller.counted_as, rpc.method, makes_present=is_main)
            current_account.set(account)
            await account.turn()

    async def carry(self, rpc: Rpc, caller: Identity) -> None:
        """Admit the call that the present one carries in pieces."""
        _carried.set(rpc.name)
        self._check_call(caller, rpc)
        await self._wait_for_turn(rpc, caller)

    async def outcome(self, rpc: Rpc, data: bytes, caller: Identity) -> Outcome:
        """One of several calls that came together."""

        async def read() -> bytes:
            return data

        try:
            return Outcome(response=await self._unary(rpc, read, caller))
        except Exception as error:
            status, message = self._told(rpc.name, error)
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


async def parsed(method: Method, data: object) -> Any:
    if not isinstance(data, bytes):
        raise InvalidInputError("the request is missing or too large")
    if len(data) > _LARGE_BYTES:
        await another_turn(len(data))
    return parse(method.request_type, data, InvalidInputError)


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
