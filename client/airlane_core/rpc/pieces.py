"""Calls whose messages grow with the network or the log. Only silence times them out.

gRPC's own calls will not do. A deadline or a heartbeat cannot tell a dead link from a slow one
while one message of many megabytes is on its way, and a server's limit on requests cannot be raised
for a few RPCs alone. Released clients make these calls too.
"""

import asyncio
import threading
from collections.abc import AsyncGenerator, Generator, Iterator
from contextlib import suppress
from typing import Any

import grpc
from google.protobuf.message import Message

from airlane.v1.pieces_pb2 import CallRequest, CallResponse
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import LimitError
from airlane_core.rpc.channels import MAX_RESPONSE_BYTES
from airlane_core.rpc.methods import Method

PIECE_BYTES = 65_536
_CALL = "/airlane.v1.PieceService/Call", CallRequest.SerializeToString, CallResponse.FromString
# What a server of the first release answers; the second, if it does so while we are still writing.
_NOT_SERVED = grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.INTERNAL


def cut(data: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each piece, and whether it is the last."""
    for at in range(0, len(data) or 1, PIECE_BYTES):
        yield data[at : at + PIECE_BYTES], at + PIECE_BYTES >= len(data)


class Joiner:
    def __init__(self, most_bytes: int = MAX_RESPONSE_BYTES) -> None:
        self._data, self._most_bytes = bytearray(), most_bytes

    def take(self, message: CallRequest | CallResponse) -> bytes | None:
        """The whole, once its last piece has come."""
        self._data += message.piece
        if len(self._data) > self._most_bytes:
            raise LimitError(f"a message is larger than the limit of {self._most_bytes:,} bytes")
        if not message.is_last:
            return None
        data, self._data = bytes(self._data), bytearray()
        return data


class PieceCall:
    def __init__(self, channel: Any, method: Method, request: Message, silence_s: float) -> None:
        """A silence of `silence_s` raises TimeoutError."""
        self._channel, self._method, self._silence_s = channel, method, silence_s
        self._data, self._kind = request.SerializeToString(), method.response_type
        self._is_served = False

    def _whole(self, failure: Any) -> Any:
        """The plain call, for a server that takes no pieces."""
        if self._is_served or failure.code() not in _NOT_SERVED:
            raise failure
        return self._channel.unary_stream(self._method.path, None, self._kind.FromString)(
            self._data
        )

    def _one_piece(self) -> Any:
        first = CallRequest(method=self._method.full_name, piece=self._data, is_last=True)
        return self._channel.unary_stream(*_CALL)(first)

    async def responses(self) -> AsyncGenerator[Any, None]:
        joiner, is_small = Joiner(), len(self._data) <= PIECE_BYTES
        call = self._one_piece() if is_small else self._channel.stream_stream(*_CALL)()
        try:
            if not is_small:
                await self._send(call)
            while (response := await self._read(call)) is not grpc.aio.EOF:
                if (data := joiner.take(response)) is not None:
                    yield parse(self._kind, data)
        except grpc.RpcError as failure:
            call = self._whole(failure)
            while (response := await self._read(call)) is not grpc.aio.EOF:
                yield response
        finally:
            call.cancel()

    async def _send(self, call: Any) -> None:
        for piece, is_last in cut(self._data):
            # If the server has already refused, the next read says why.
            with suppress(asyncio.InvalidStateError):
                async with asyncio.timeout(self._silence_s):
                    method = self._method.full_name
                    await call.write(CallRequest(method=method, piece=piece, is_last=is_last))
            if not is_last:
                await self._read(call)

    async def _read(self, call: Any) -> Any:
        async with asyncio.timeout(self._silence_s):
            response = await call.read()
        self._is_served = True
        return response

    def blocking_responses(self) -> Generator[Any, None, None]:
        """On a blocking channel."""
        joiner, method = Joiner(), self._method.full_name
        pieces = (
            CallRequest(method=method, piece=it, is_last=last) for it, last in cut(self._data)
        )
        is_small = len(self._data) <= PIECE_BYTES
        try:
            call = self._one_piece() if is_small else self._channel.stream_stream(*_CALL)(pieces)
            for response in self._watched(call):
                self._is_served = True
                if (data := joiner.take(response)) is not None:
                    yield parse(self._kind, data)
        except grpc.RpcError as failure:
            yield from self._watched(self._whole(failure))

    def _watched(self, call: Any) -> Iterator[Any]:
        try:
            while True:
                timer = threading.Timer(self._silence_s, call.cancel)
                timer.daemon = True
                timer.start()
                try:
                    response = next(call, None)
                finally:
                    timer.cancel()
                if response is None:
                    return
                yield response
        except grpc.RpcError:
            if call.cancelled():
                raise TimeoutError from None
            raise
        finally:
            call.cancel()
