"""A node's calls to one server, which may answer at several addresses."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import suppress
from typing import Any

import grpc
from google.protobuf.message import Message

from airlane_client.model.errors import AirlaneError, UnavailableError
from airlane_client.rpc.channels import channel_arguments, error_from
from airlane_node.transport.credentials import Credentials

CALL_TIMEOUT_S = 10.0
# With another address to try, a replica that has frozen is not worth waiting for.
FAILOVER_TIMEOUT_S = 3.0
SILENCE_TIMEOUT_S = 5.0


class Link:
    def __init__(
        self,
        credentials: Credentials,
        addresses: Sequence[str],
        server_name: str,
        stub_type: Callable[[Any], Any],
    ) -> None:
        self.addresses = list(addresses)
        self._credentials, self._server_name, self._stub_type = credentials, server_name, stub_type
        self._current = 0
        self._pems = credentials.pems
        self._stubs: dict[str, Any] = {}
        self._channels: list[grpc.aio.Channel] = []

    def _stub(self, address: str) -> Any:
        if self._pems is not self._credentials.pems:  # renewed; calls under way keep the old one
            self._pems, self._stubs = self._credentials.pems, {}
        if address not in self._stubs:
            profile = self._credentials.profile(address, self._server_name)
            self._channels.append(grpc.aio.secure_channel(*channel_arguments(profile)))
            self._stubs[address] = self._stub_type(self._channels[-1])
        return self._stubs[address]

    def _failed(self, index: int, error: AirlaneError) -> AirlaneError:
        if isinstance(error, UnavailableError) and index == self._current:
            self._current = (index + 1) % len(self.addresses)
        return error

    async def call(self, method: str, request: Message, timeout_s: float | None = None) -> Any:
        """Try each address at most once. Every write is safe to send twice."""
        count = len(self.addresses)
        timeout_s = timeout_s or (CALL_TIMEOUT_S if count == 1 else FAILOVER_TIMEOUT_S)
        for index in [(self._current + step) % count for step in range(count)]:
            address = self.addresses[index]
            try:
                return await getattr(self._stub(address), method)(request, timeout=timeout_s)
            except grpc.RpcError as failure:
                error = self._failed(index, error_from(failure, address))
            if not isinstance(error, UnavailableError):
                break
        raise error

    async def stream(self, method: str, request: Message) -> AsyncGenerator[Any, None]:
        """A stream that falls silent fails, as every live one has heartbeats."""
        index = self._current
        address = self.addresses[index]
        call = getattr(self._stub(address), method)(request)
        try:
            while True:
                async with asyncio.timeout(SILENCE_TIMEOUT_S):
                    response = await call.read()
                if response is grpc.aio.EOF:
                    return
                yield response
        except grpc.RpcError as failure:
            raise self._failed(index, error_from(failure, address)) from None
        except TimeoutError:
            raise self._failed(index, UnavailableError(f"{address} has fallen silent")) from None
        finally:
            call.cancel()

    async def close(self) -> None:
        for channel in self._channels:
            with suppress(grpc.RpcError):
                await channel.close()
