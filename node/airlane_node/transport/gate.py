"""What every call passes through: its certificate, its role, the limits, and errors to statuses."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import aclosing, asynccontextmanager
from typing import Any, NoReturn

import grpc
from google.protobuf.message_factory import GetMessageClass

from airlane_client.encoding.wire import parse
from airlane_client.model.errors import AirlaneError, InvalidInputError, NotAllowedError
from airlane_client.model.times import now_us
from airlane_client.rpc.channels import OWN_ERROR_KEY
from airlane_node.transport.identity import Identity, Role, identity_of
from airlane_node.transport.limits import CountLimit, RateLimit
from airlane_node.transport.metrics import Metrics
from airlane_node.transport.settings import ServerSettings

# A status message travels in a header, at up to 12 bytes a character; clients drop one past 8 kB.
_MAX_MESSAGE_CHARS = 600
_log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]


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
        self._open_streams: dict[asyncio.Timeout, Identity] = {}

    def check(self, caller: Identity, roles: Collection[Role]) -> None:
        """Made on each call and each streamed message, as a connection can outlive its right."""
        if caller.role not in roles:
            needed = " or ".join(roles)
            raise NotAllowedError(f"this needs a certificate for {needed}, not for {caller.role}")
        if caller.expires_us < now_us():
            raise NotAllowedError("the certificate has expired; renew it")
        self._admit(caller)

    def service(self, descriptor: Any, servicer: object, role: Role) -> grpc.GenericRpcHandler:
        """Serve each RPC by the servicer's method of that name: `method(request, caller)`."""
        handlers = {}
        for method in descriptor.methods:
            behaviour = getattr(servicer, re.sub(r"(?<!^)([A-Z])", r"_\1", method.name).lower())
            handlers[method.name] = self.handler(method, behaviour, [role])
        return grpc.method_handlers_generic_handler(descriptor.full_name, handlers)

    def handler(
        self, method: Any, behaviour: Callable[[Any, Identity], Any], roles: Collection[Role]
    ) -> "grpc.RpcMethodHandler[Any, Any]":
        """gRPC is told that every request is a stream, so that it reads none before we admit it."""
        request_type = GetMessageClass(method.input_type)
        name = f"{method.containing_service.name}.{method.name}"

        async def only_request(context: Context) -> Any:
            data = await context.read()
            if not isinstance(data, bytes):
                raise InvalidInputError("the request is missing or too large")
            return parse(request_type, data, InvalidInputError)

        async def requests(context: Context, caller: Identity, key: str) -> AsyncIterator[Any]:
            while isinstance(data := await context.read(), bytes):
                self.check(caller, roles)
                self._rate.take(key)
                yield parse(request_type, data, InvalidInputError)

        async def unary(_: object, context: Context) -> bytes:
            started_s = time.perf_counter()
            try:
                caller, key = self._enter(context, roles, self._calls)
                try:
                    request = await only_request(context)
                    self.check(caller, roles)  # the caller chose how long that took
                    response = await behaviour(request, caller)
                finally:
                    self._calls.leave(key)
            except Exception as error:
                await self._refuse(name, error, context)
            self._metrics.count_call(name, "OK", time.perf_counter() - started_s)
            reply: bytes = response.SerializeToString()
            return reply

        async def streaming(_: object, context: Context) -> None:
            try:
                async with self._stream(context, roles) as (caller, key):
                    request = (
                        requests(context, caller, key)
                        if method.client_streaming
                        else await only_request(context)
                    )
                    async with aclosing(behaviour(request, caller)) as responses:
                        async for response in responses:
                            self.check(caller, roles)
                            if not await _sent(context, response.SerializeToString()):
                                return
            except Exception as error:
                await self._refuse(name, error, context)
            self._metrics.count_call(name, "OK")

        if method.server_streaming:
            return grpc.stream_stream_rpc_method_handler(streaming)
        return grpc.stream_unary_rpc_method_handler(unary)

    @asynccontextmanager
    async def _stream(
        self, context: Context, roles: Collection[Role]
    ) -> AsyncIterator[tuple[Identity, str]]:
        caller, key = self._enter(context, roles, self._streams)
        cutoff = asyncio.timeout(None)
        try:
            async with cutoff:
                self._open_streams[cutoff] = caller
                yield caller, key
        except TimeoutError:
            self.check(caller, roles)  # raises the reason for which it was cut
            raise
        finally:
            self._open_streams.pop(cutoff, None)
            self._streams.leave(key)

    def cut_lapsed_streams(self) -> None:
        """An idle or unread stream has no next message at which to be refused."""
        for cutoff, caller in self._open_streams.items():
            try:
                self.check(caller, [caller.role])
            except NotAllowedError:
                if not cutoff.expired():
                    cutoff.reschedule(0)

    def _enter(
        self, context: Context, roles: Collection[Role], limit: CountLimit
    ) -> tuple[Identity, str]:
        caller = identity_of(next(iter(context.auth_context().get("x509_pem_cert", ())), b""))
        self.check(caller, roles)
        key = f"uss {caller.member}" if caller.role is Role.USS else caller.serial
        self._rate.take(key)
        limit.enter(key)
        return caller, key

    async def _refuse(self, name: str, error: Exception, context: Context) -> NoReturn:
        if not isinstance(error, AirlaneError):
            _log.error("%s failed", name, exc_info=error)
            error = AirlaneError("the server failed; its log says where")
        self._metrics.count_call(name, error.status)
        message = str(error)[:_MAX_MESSAGE_CHARS]
        try:
            await context.abort(grpc.StatusCode[error.status], message, ((OWN_ERROR_KEY, "1"),))
        except grpc.aio.InternalError:  # the caller has gone, which is no failure of ours
            raise asyncio.CancelledError from None


async def _sent(context: Context, data: bytes) -> bool:
    """False if the caller has gone or the server is stopping."""
    try:
        await context.write(data)
    except (grpc.aio.BaseError, grpc.aio.InternalError, asyncio.InvalidStateError):
        return False
    return True
