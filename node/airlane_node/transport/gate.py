"""What every call passes through: its certificate, its role, the limits, and errors to statuses."""

import logging
import re
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import aclosing
from typing import Any, NoReturn

import grpc
from google.protobuf.message_factory import GetMessageClass

from airlane_client.channels import OWN_ERROR_KEY
from airlane_client.errors import AirlaneError, InvalidInputError, NotAllowedError
from airlane_client.times import now_us
from airlane_client.wire import parse
from airlane_node.transport.identity import Identity, Role, identity_of
from airlane_node.transport.limits import CountLimit, RateLimit
from airlane_node.transport.metrics import Metrics
from airlane_node.transport.settings import ServerSettings

# A status message travels in a header, and clients drop a header past 8 kB.
_MAX_MESSAGE_CHARS = 800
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
        request_type = GetMessageClass(method.input_type)
        name = f"{method.containing_service.name}.{method.name}"

        async def unary(data: bytes, context: Context) -> bytes:
            started_s = time.perf_counter()
            try:
                caller, key = self._enter(context, roles, self._calls)
                try:
                    response = await behaviour(parse(request_type, data, InvalidInputError), caller)
                finally:
                    self._calls.leave(key)
            except Exception as error:
                await self._refuse(name, error, context)
            self._metrics.count_call(name, "OK", time.perf_counter() - started_s)
            reply: bytes = response.SerializeToString()
            return reply

        async def requests(stream: AsyncIterator[bytes], key: str) -> AsyncIterator[Any]:
            async for data in stream:
                self._rate.take(key)
                yield parse(request_type, data, InvalidInputError)

        async def streaming(data: Any, context: Context) -> AsyncIterator[bytes]:
            try:
                caller, key = self._enter(context, roles, self._streams)
                try:
                    request = (
                        requests(data, key)
                        if method.client_streaming
                        else parse(request_type, data, InvalidInputError)
                    )
                    async with aclosing(behaviour(request, caller)) as responses:
                        async for response in responses:
                            self.check(caller, roles)
                            yield response.SerializeToString()
                finally:
                    self._streams.leave(key)
            except Exception as error:
                await self._refuse(name, error, context)
            self._metrics.count_call(name, "OK")

        if method.client_streaming:
            return grpc.stream_stream_rpc_method_handler(streaming)
        if method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(streaming)
        return grpc.unary_unary_rpc_method_handler(unary)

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
        await context.abort(grpc.StatusCode[error.status], message, ((OWN_ERROR_KEY, "1"),))
