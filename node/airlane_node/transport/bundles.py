"""Calls of one method that are made in one turn of the loop travel as one."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from airlane.v1.pieces_pb2 import CallEachRequest, CallEachResponse, Outcome
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import UnavailableError
from airlane_core.rpc.channels import error_of

_MOST_CALLS = 32
# So that a bundle is quick on a slow link, and far below the limit on a request.
_MOST_BYTES_EACH = 16_384


class _Bundle:
    def __init__(self) -> None:
        self.requests: list[bytes] = []
        self.call: Any = None
        self.waiting = 0


class Bundler:
    def __init__(
        self, channel: grpc.aio.Channel, method: Any, alone: Callable[[Message], Awaitable[Any]]
    ) -> None:
        self._method, self._alone = method, alone
        self._each = channel.unary_unary(
            "/airlane.v1.PieceService/CallEach",
            CallEachRequest.SerializeToString,
            CallEachResponse.FromString,
        )
        self._open: _Bundle | None = None
        self._is_served = True

    async def __call__(self, request: Message) -> Any:
        data = request.SerializeToString()
        if self._is_served and len(data) <= _MOST_BYTES_EACH:
            try:
                if (outcome := await self._together(data)) is not None:
                    if outcome.status:
                        raise error_of(outcome.status, outcome.message)
                    return parse(GetMessageClass(self._method.output_type), outcome.response)
            except grpc.aio.AioRpcError as failure:
                if failure.code() != grpc.StatusCode.UNIMPLEMENTED:
                    raise
                self._is_served = False  # a server of the first release
        return await self._alone(request)

    async def _together(self, data: bytes) -> Outcome | None:
        """None if no other call came."""
        if self._open is None or len(self._open.requests) == _MOST_CALLS:
            self._open = _Bundle()
        bundle, place = self._open, len(self._open.requests)
        bundle.requests.append(data)
        bundle.waiting += 1
        try:
            await asyncio.sleep(0)
            if self._open is bundle:
                self._open = None
            if len(bundle.requests) == 1:
                return None
            bundle.call = bundle.call or asyncio.ensure_future(self._send(bundle.requests))
            outcomes: list[Outcome] = await asyncio.shield(bundle.call)
            return outcomes[place]
        finally:
            bundle.waiting -= 1
            if not bundle.waiting:
                if self._open is bundle:
                    self._open = None
                if bundle.call:
                    bundle.call.cancel()

    async def _send(self, requests: list[bytes]) -> list[Outcome]:
        sent = CallEachRequest(method=self._method.full_name, requests=requests)
        outcomes: list[Outcome] = (await self._each(sent)).outcomes[:]
        if len(outcomes) != len(requests):
            raise UnavailableError("the server's answer was cut short")
        return outcomes
