"""A node's calls to one server, which may answer at several addresses."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from typing import Any

import grpc
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from airlane_core.model.errors import AirlaneError, UnavailableError
from airlane_core.rpc.channels import channel_arguments, error_from
from airlane_core.rpc.pieces import GROWING_CALLS, PieceCall
from airlane_core.rpc.revocation import Pin, await_pin
from airlane_node.transport.bundles import Bundler
from airlane_node.transport.credentials import Credentials

CALL_TIMEOUT_S = 10.0
# With another address to try, a replica that has frozen is not worth waiting for.
FAILOVER_TIMEOUT_S = 3.0
SILENCE_TIMEOUT_S = 5.0


class _Stub:
    def __init__(self, channel: grpc.aio.Channel, service: Any) -> None:
        self._channel, self._methods = channel, service.methods_by_name
        self._plain: dict[str, Any] = {
            method.name: channel.unary_unary(
                f"/{service.full_name}/{method.name}",
                GetMessageClass(method.input_type).SerializeToString,
                GetMessageClass(method.output_type).FromString,
            )
            for method in service.methods
        }
        if reserve := self._methods.get("Reserve"):
            self._plain["Reserve"] = Bundler(channel, reserve, self._plain["Reserve"])

    async def call(self, method: str, request: Message, timeout_s: float) -> Any:
        if method not in GROWING_CALLS:
            async with asyncio.timeout(timeout_s):  # gRPC's own deadline wakes a thread at each end
                return await self._plain[method](request)
        return await self._in_pieces(method, request, timeout_s).response()

    def stream(self, method: str, request: Message, silence_s: float) -> AsyncGenerator[Any, None]:
        return self._in_pieces(method, request, silence_s).responses()

    def _in_pieces(self, method: str, request: Message, silence_s: float) -> PieceCall:
        return PieceCall(self._channel, self._methods[method], request, silence_s)


class Link:
    def __init__(
        self,
        credentials: Credentials,
        addresses: Sequence[str],
        server_name: str,
        service: Any,
    ) -> None:
        """`service` is a descriptor."""
        self.addresses = list(addresses)
        self._credentials, self._server_name, self._service = credentials, server_name, service
        self._current = 0
        self._pems = credentials.pems
        self._stubs: dict[str, _Stub] = {}
        self._channels: list[grpc.aio.Channel] = []
        self._pins: dict[str, Pin] = {}
        # Addresses that have failed since they were pinned, as one that is renewed will.
        self._doubted: set[str] = set()

    def _may_use(self, pin: Pin | None) -> bool:
        revoked = self._credentials.trust.revoked_serials
        return not revoked or (pin is not None and pin.serial not in revoked)

    async def _vet(self, address: str, timeout_s: float) -> None:
        pin = self._pins.get(address)
        if not self._may_use(pin) or (pin and address in self._doubted):
            profile = self._credentials.profile(address, self._server_name)
            if (found := await await_pin(profile, timeout_s)) != self._pins.get(address):
                self._pins[address] = found
                self._stubs.pop(address, None)
            self._doubted.discard(address)

    def _stub(self, address: str) -> _Stub:
        if self._pems is not self._credentials.pems:  # renewed; calls under way keep the old one
            self._pems, self._stubs = self._credentials.pems, {}
        if address not in self._stubs:
            profile = self._credentials.profile(address, self._server_name)
            only_pem = pin.certificate_pem if (pin := self._pins.get(address)) else ""
            self._channels.append(grpc.aio.secure_channel(*channel_arguments(profile, only_pem)))
            self._stubs[address] = _Stub(self._channels[-1], self._service)
        return self._stubs[address]

    def _failed(self, index: int, error: AirlaneError) -> AirlaneError:
        if isinstance(error, UnavailableError):
            self._doubted.add(self.addresses[index])
            if index == self._current:
                self._current = (index + 1) % len(self.addresses)
        return error

    async def call(self, method: str, request: Message, timeout_s: float | None = None) -> Any:
        """Try each address at most once. Every write is safe to send twice."""
        count = len(self.addresses)
        timeout_s = timeout_s or (CALL_TIMEOUT_S if count == 1 else FAILOVER_TIMEOUT_S)
        for index in [(self._current + step) % count for step in range(count)]:
            address = self.addresses[index]
            try:
                await self._vet(address, timeout_s)
                return await self._stub(address).call(method, request, timeout_s)
            except TimeoutError:
                error = self._failed(index, UnavailableError(f"{address} did not answer in time"))
            except grpc.RpcError as failure:
                error = self._failed(index, error_from(failure, address))
            except UnavailableError as failure:
                error = self._failed(index, failure)
            if not isinstance(error, UnavailableError):
                break
        raise error

    async def stream(self, method: str, request: Message) -> AsyncGenerator[Any, None]:
        """A stream that falls silent fails, as every live one has heartbeats."""
        index = self._current
        address = self.addresses[index]
        try:
            await self._vet(address, SILENCE_TIMEOUT_S)
        except UnavailableError as failure:
            raise self._failed(index, failure) from None
        pin = self._pins.get(address)
        responses = self._stub(address).stream(method, request, SILENCE_TIMEOUT_S)
        try:
            async for response in responses:
                if not self._may_use(pin):
                    raise UnavailableError(f"a certificate was revoked; checking that of {address}")
                if index != self._current:  # or no replica would have both its feed and its reports
                    raise UnavailableError(f"calls have moved from {address}; following them")
                yield response
        except grpc.RpcError as failure:
            raise self._failed(index, error_from(failure, address)) from None
        except TimeoutError:
            raise self._failed(index, UnavailableError(f"{address} has fallen silent")) from None
        finally:
            await responses.aclose()

    async def close(self) -> None:
        for channel in self._channels:
            with suppress(grpc.RpcError):
                await channel.close()
