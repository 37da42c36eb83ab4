"""A node's calls to one server, which may answer at several addresses."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from google.protobuf.message import Message

from airlane.v1.pieces_pb2 import CallEachRequest, CallEachResponse, Outcome
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import AirlaneError, UnavailableError
from airlane_core.rpc.channels import UnimplementedError, error_of
from airlane_core.rpc.connection import Connection, Response
from airlane_core.rpc.methods import method_for
from airlane_node.transport.credentials import Credentials

CALL_TIMEOUT_S = 10.0
# With another address to try, a replica that has frozen is not worth waiting for.
FAILOVER_TIMEOUT_S = 3.0
SILENCE_TIMEOUT_S = 5.0


class Link:
    def __init__(
        self, credentials: Credentials, addresses: Sequence[str], server_name: str
    ) -> None:
        self.addresses = list(addresses)
        self._credentials, self._server_name = credentials, server_name
        self._current = 0
        self._pems = credentials.pems
        self._connections: dict[int, Connection] = {}
        self._opened: list[Connection] = []
        # Those to a server of the first release.
        self._without_call_each: set[Connection] = set()

    def _connection(self, index: int) -> Connection:
        if self._pems is not self._credentials.pems:  # renewed; calls under way keep the old one
            self._pems, self._connections = self._credentials.pems, {}
        if index not in self._connections:
            profile = self._credentials.profile(self.addresses[index], self._server_name)
            self._connections[index] = Connection(profile, SILENCE_TIMEOUT_S)
            self._opened.append(self._connections[index])
        return self._connections[index]

    def _failed(self, index: int) -> None:
        if index == self._current:
            self._current = (index + 1) % len(self.addresses)

    async def call(
        self, request: Message, response_type: type[Response], timeout_s: float | None = None
    ) -> Response:
        (outcome,) = await self.call_each([request], response_type, timeout_s)
        if isinstance(outcome, AirlaneError):
            raise outcome
        return outcome

    async def call_each(
        self,
        requests: Sequence[Message],
        response_type: type[Response],
        timeout_s: float | None = None,
    ) -> list[Response | AirlaneError]:
        """Each request tries each address at most once. Every write is safe to send twice."""
        count = len(self.addresses)
        timeout_s = timeout_s or (CALL_TIMEOUT_S if count == 1 else FAILOVER_TIMEOUT_S)
        outcomes: dict[int, Response | AirlaneError] = {}
        pending = dict(enumerate(requests))
        for index in [(self._current + step) % count for step in range(count)]:
            sent = list(pending.values())
            found = await self._send(self._connection(index), sent, response_type, timeout_s)
            outcomes.update(zip(pending, found, strict=True))
            pending = {
                at: it for at, it in pending.items() if isinstance(outcomes[at], UnavailableError)
            }
            if not pending:
                break
            self._failed(index)
        return list(outcomes.values())

    async def _send(
        self,
        connection: Connection,
        requests: list[Message],
        response_type: type[Response],
        timeout_s: float,
    ) -> list[Response | AirlaneError]:
        try:
            if len(requests) == 1:
                return [await connection.call(requests[0], response_type, timeout_s)]
            if connection not in self._without_call_each:
                try:
                    return await _call_each(connection, requests, response_type, timeout_s)
                except UnimplementedError:
                    self._without_call_each.add(connection)
        except AirlaneError as error:
            return [type(error)(str(error)) for _ in requests]
        alone = (self._send(connection, [it], response_type, timeout_s) for it in requests)
        return [outcome for (outcome,) in await asyncio.gather(*alone)]

    async def stream(
        self, request: Message, response_type: type[Response]
    ) -> AsyncGenerator[Response, None]:
        """A stream that falls silent fails, as every live one has heartbeats."""
        connection = self._connection(index := self._current)
        address, reason = self.addresses[index], ""
        try:
            await connection.check_certificate(SILENCE_TIMEOUT_S)
            pin = connection.pin
            async with aclosing(connection.stream(request, response_type)) as responses:
                async for response in responses:
                    if not connection.may_use(pin):
                        reason = f"a certificate was revoked; checking that of {address}"
                    elif index != self._current:  # or no replica would get both feed and reports
                        reason = f"calls have moved from {address}; following them"
                    if reason:
                        break
                    yield response
        except UnavailableError:
            self._failed(index)
            raise
        if reason:
            raise UnavailableError(reason)

    async def close(self) -> None:
        for connection in self._opened:
            await connection.close()


async def _call_each(
    connection: Connection, requests: list[Message], response_type: type[Response], timeout_s: float
) -> list[Response | AirlaneError]:
    together = CallEachRequest(
        method=method_for(type(requests[0]), response_type).full_name,
        requests=[it.SerializeToString() for it in requests],
    )
    outcomes = (await connection.call(together, CallEachResponse, timeout_s)).outcomes
    if len(outcomes) != len(requests):
        raise UnavailableError("the server's answer was cut short")
    return [_result_of(outcome, response_type) for outcome in outcomes]


def _result_of(outcome: Outcome, response_type: type[Response]) -> Response | AirlaneError:
    if outcome.status:
        return error_of(outcome.status, outcome.message)
    try:
        return parse(response_type, outcome.response)
    except AirlaneError as error:
        return error
