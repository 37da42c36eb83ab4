"""Typed calls to one server at one address. The SDK and the nodes both call through this."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable
from contextlib import aclosing, closing
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message

from airlane_core.model.errors import AirlaneError, UnavailableError
from airlane_core.rpc.channels import channel_arguments, error_from
from airlane_core.rpc.methods import Method, method_for
from airlane_core.rpc.pieces import PieceCall
from airlane_core.rpc.revocation import Pin, await_pin, fetch_pin
from airlane_core.trust.profile import Profile

Request = TypeVar("Request", bound=Message)
Response = TypeVar("Response", bound=Message)


class Connection:
    """For asyncio. Every failure is raised as an AirlaneError."""

    def __init__(self, profile: Profile, timeout_s: float) -> None:
        self.profile, self._timeout_s = profile, timeout_s
        self.pin: Pin | None = None
        # After a failure, as a server whose certificate has been renewed will fail the old pin.
        self._is_pin_doubted = False
        self._channels: list[Any] = []
        self._callables: dict[tuple[Any, str], Any] = {}
        self._connect(None)

    def _connect(self, pin: Pin | None) -> None:
        """Calls under way keep their channel. No thread sees a pin before its channel."""
        only_pem = pin.certificate_pem if pin else ""
        self._channel = self._open(*channel_arguments(self.profile, only_pem))
        self._channels.append(self._channel)
        self.pin = pin

    def may_use(self, pin: Pin | None) -> bool:
        revoked = self.profile.trust.revoked_serials
        return not revoked or (pin is not None and pin.serial not in revoked)

    async def check_certificate(self, timeout_s: float) -> None:
        """Once any certificate is revoked, the server's is fetched and pinned."""
        if not self.may_use(self.pin) or (self.pin and self._is_pin_doubted):
            if (found := await self._fetch_pin(timeout_s)) != self.pin:
                self._connect(found)
            self._is_pin_doubted = False

    async def call(
        self, request: Message, response_type: type[Response], timeout_s: float | None = None
    ) -> Response:
        method, timeout_s = method_for(type(request), response_type), timeout_s or self._timeout_s
        await self.check_certificate(timeout_s)
        try:
            response: Response = await self._call(method, request, timeout_s)
        except (grpc.RpcError, TimeoutError) as failure:
            raise self._error_from(failure, "did not answer in time") from None
        return response

    def stream(
        self, request: Message, response_type: type[Response]
    ) -> AsyncGenerator[Response, None]:
        """A stream of large responses fails if it is silent for the timeout. Others may be idle."""
        return self._responses(method_for(type(request), response_type), request)

    def exchange(
        self,
        requests: Iterable[Request] | AsyncIterable[Request],
        request_type: type[Request],
        response_type: type[Response],
    ) -> AsyncGenerator[Response, None]:
        return self._responses(method_for(request_type, response_type), requests)

    async def _responses(self, method: Method, sent: Any) -> AsyncGenerator[Any, None]:
        await self.check_certificate(self._timeout_s)
        try:
            async with aclosing(self._stream(method, sent, self._timeout_s)) as responses:
                async for response in responses:
                    yield response
        except (grpc.RpcError, TimeoutError) as failure:
            raise self._error_from(failure, "has fallen silent") from None

    def _error_from(self, failure: Exception, silence: str) -> AirlaneError:
        error: AirlaneError = UnavailableError(f"{self.profile.address} {silence}")
        if isinstance(failure, grpc.RpcError):
            error = error_from(failure, self.profile.address)
        self._is_pin_doubted |= isinstance(error, UnavailableError)
        return error

    def _callable(self, method: Method) -> Any:
        channel, path = key = self._channel, method.path
        if key not in self._callables:
            kinds = method.streams_requests, method.streams_responses
            make = getattr(channel, "_".join("stream" if it else "unary" for it in kinds))
            self._callables[key] = make(
                path, method.request_type.SerializeToString, method.response_type.FromString
            )
        return self._callables[key]

    async def _call(self, method: Method, request: Message, timeout_s: float) -> Any:
        if not _goes_in_pieces(method):
            return await self._call_whole(method, request, timeout_s)
        responses = [it async for it in self._stream(method, request, timeout_s)]
        if len(responses) != 1:
            raise UnavailableError("the server's answer was cut short")
        return responses[0]

    def _open(self, *arguments: Any) -> Any:
        return grpc.aio.secure_channel(*arguments)

    async def _fetch_pin(self, timeout_s: float) -> Pin:
        return await await_pin(self.profile, timeout_s)

    async def _call_whole(self, method: Method, request: Message, timeout_s: float) -> Any:
        async with asyncio.timeout(timeout_s):  # gRPC's own deadline wakes a thread at each end
            return await self._callable(method)(request)

    async def _stream(
        self, method: Method, sent: Any, silence_s: float
    ) -> AsyncGenerator[Any, None]:
        if _goes_in_pieces(method):
            pieces = PieceCall(self._channel, method, sent, silence_s)
            async with aclosing(pieces.responses()) as responses:
                async for response in responses:
                    yield response
            return
        call = self._callable(method)(sent)
        try:
            async for response in call:
                yield response
        finally:
            call.cancel()

    async def close(self) -> None:
        for channel in self._channels:
            await channel.close()


class BlockingConnection(Connection):
    """Its coroutines block and never suspend, so they need no event loop."""

    def _open(self, *arguments: Any) -> Any:
        return grpc.secure_channel(*arguments)

    async def _fetch_pin(self, timeout_s: float) -> Pin:
        return fetch_pin(self.profile, timeout_s)

    async def _call_whole(self, method: Method, request: Message, timeout_s: float) -> Any:
        return self._callable(method)(request, timeout=timeout_s)

    async def _stream(
        self, method: Method, sent: Any, silence_s: float
    ) -> AsyncGenerator[Any, None]:
        if _goes_in_pieces(method):
            pieces = PieceCall(self._channel, method, sent, silence_s)
            with closing(pieces.blocking_responses()) as responses:
                for response in responses:
                    yield response
            return
        call = self._callable(method)(sent)
        try:
            for response in call:
                yield response
        finally:
            call.cancel()

    async def close(self) -> None:
        for channel in self._channels:
            channel.close()


def _goes_in_pieces(method: Method) -> bool:
    return method.has_large_request or method.has_large_response
