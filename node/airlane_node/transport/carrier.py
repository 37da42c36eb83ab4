"""PieceService, which carries other calls: a large one in pieces, and small ones together."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import aclosing
from typing import Any

from airlane.v1 import pieces_pb2 as pb
from airlane_core.encoding.files import MIB
from airlane_core.model.errors import InvalidInputError
from airlane_core.rpc.pieces import Joiner, cut
from airlane_node.transport.gate import MAX_REQUEST_BYTES, Gate, Rpc, parsed
from airlane_node.transport.identity import Identity
from airlane_node.transport.limits import CountLimit

# These can carry a log entry that holds the whole network.
MAX_GROWING_REQUEST_BYTES, MAX_UPLOADS = 128 * MIB, 2
MAX_CALLS_TOGETHER = 64


class Carrier:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, gate: Gate, carried: Iterable[Rpc]) -> None:
        self._gate, self._carried = gate, {rpc.method.full_name: rpc for rpc in carried}
        self._uploads = CountLimit(MAX_UPLOADS, "large requests")

    def _named(self, name: str) -> Rpc:
        rpc = self._carried.get(name)
        if rpc is None or rpc.method.streams_requests:
            raise InvalidInputError(f"no call with one request is named {name!r:.80}")
        return rpc

    async def call_each(self, request: pb.CallEachRequest, caller: Identity) -> pb.CallEachResponse:
        rpc = self._named(request.method)
        self._gate.check(caller, rpc.roles)
        # The answers are held until the last is ready, so none may be large.
        if not rpc.method.is_batchable or len(request.requests) > MAX_CALLS_TOGETHER:
            raise InvalidInputError(f"give batchable calls, {MAX_CALLS_TOGETHER} at most")
        calls = (self._gate.outcome(rpc, data, caller) for data in request.requests)
        return pb.CallEachResponse(outcomes=await asyncio.gather(*calls))

    async def call(
        self, requests: AsyncIterator[pb.CallRequest], caller: Identity
    ) -> AsyncIterator[pb.CallResponse]:
        piece = await anext(requests, pb.CallRequest())
        rpc = self._named(piece.method)
        await self._gate.carry(rpc, caller)
        may_grow = rpc.method.has_large_request
        joiner = Joiner(MAX_GROWING_REQUEST_BYTES if may_grow else MAX_REQUEST_BYTES)
        if (data := joiner.take(piece)) is None:
            self._uploads.enter(caller.counted_as)
            try:
                while data is None:
                    yield pb.CallResponse()
                    if (following := await anext(requests, None)) is None:
                        raise InvalidInputError("the request's last piece is missing")
                    data = joiner.take(following)
            finally:
                self._uploads.leave(caller.counted_as)
        request = await parsed(rpc.method, data)
        async with aclosing(_responses(rpc, request, caller)) as responses:
            async for response in responses:
                for part, is_last in cut(response.SerializeToString()):
                    yield pb.CallResponse(piece=part, is_last=is_last)


async def _responses(rpc: Rpc, request: Any, caller: Identity) -> AsyncGenerator[Any, None]:
    if rpc.method.streams_responses:
        async with aclosing(rpc.behaviour(request, caller)) as responses:
            async for response in responses:
                yield response
    else:
        yield await rpc.behaviour(request, caller)
