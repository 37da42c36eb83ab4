"""A connection that runs the steps in `calls`, blocking or with asyncio."""

from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import wraps
from os import PathLike
from typing import Any, ClassVar, Concatenate, ParamSpec, Self, TypeVar

import grpc

from airlane_client.rpc.calls import Steps
from airlane_core.model.errors import AirlaneError, InvalidInputError, UnavailableError
from airlane_core.rpc.channels import channel_arguments, error_from
from airlane_core.rpc.pieces import GROWING_CALLS, PieceCall
from airlane_core.rpc.revocation import Pin, await_pin, fetch_pin
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile
from airlane_core.trust.roots import Trust

P = ParamSpec("P")
T = TypeVar("T")
DEFAULT_TIMEOUT_S = 30.0


class _Base:
    _stub_type: ClassVar[Any]
    _service: ClassVar[Any]
    # None if either kind of server will do.
    _for_authority: ClassVar[bool | None] = False

    def __init__(
        self, profile: str | PathLike[str] | Profile, *, timeout_s: float = DEFAULT_TIMEOUT_S
    ) -> None:
        self.profile = Profile.load(profile)
        if self._for_authority not in (None, self.profile.server_name == AUTHORITY_SERVER_NAME):
            kind = "an administrator's" if self._for_authority else "a USS client's"
            raise InvalidInputError(f"this profile is not {kind}, which this needs")
        self._timeout_s = timeout_s
        self._channels: list[Any] = []
        self._pin: Pin | None = None
        self._is_pin_doubted = False
        self._connect()

    def _connect(self) -> None:
        """Calls under way keep their channel."""
        only_pem = self._pin.certificate_pem if self._pin else ""
        self._channel = self._open(*channel_arguments(self.profile, only_pem))
        self._channels.append(self._channel)
        self._stub = type(self)._stub_type(self._channel)

    @property
    def _needs_pin(self) -> bool:
        revoked, pin = self.profile.trust.revoked_serials, self._pin
        return bool(revoked) and (pin is None or self._is_pin_doubted or pin.serial in revoked)

    def _use_pin(self, pin: Pin) -> None:
        if pin != self._pin:
            self._pin = pin
            self._connect()
        self._is_pin_doubted = False

    def _error_from(self, failure: grpc.RpcError) -> AirlaneError:
        error = error_from(failure, self.profile.address)
        self._is_pin_doubted |= isinstance(error, UnavailableError)  # it may have been renewed
        return error

    def _open(self, *arguments: Any) -> Any:
        raise NotImplementedError

    @contextmanager
    def _our_errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as failure:
            raise self._error_from(failure) from None
        except TimeoutError:
            raise UnavailableError(f"{self.profile.address} did not answer in time") from None
        except UnicodeEncodeError:
            raise InvalidInputError("the request holds text that is not valid Unicode") from None

    def _advance(self, steps: Steps[T], outcome: Any) -> tuple[bool, Any]:
        """Return (True, the result), or (False, the next call, not yet made)."""
        with self._our_errors():
            try:
                step = steps.throw if isinstance(outcome, AirlaneError) else steps.send
                method, request = step(outcome)
            except StopIteration as stop:
                return True, stop.value
        if method in GROWING_CALLS:
            return False, lambda: self._response(self._in_pieces(method, request))
        return False, lambda: getattr(self._stub, method)(request, timeout=self._timeout_s)

    def _in_pieces(self, method: str, request: Any) -> PieceCall:
        described = self._service.methods_by_name[method]
        return PieceCall(self._channel, described, request, self._timeout_s)

    def _response(self, call: PieceCall) -> Any:
        raise NotImplementedError


class Connection(_Base):
    def _open(self, *arguments: Any) -> Any:
        return grpc.secure_channel(*arguments)

    def _response(self, call: PieceCall) -> Any:
        with self._our_errors():
            return call.blocking_response()

    def _vet_server(self) -> None:
        if self._needs_pin:
            self._use_pin(fetch_pin(self.profile, self._timeout_s))

    def close(self) -> None:
        for channel in self._channels:
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncConnection(_Base):
    def _open(self, *arguments: Any) -> Any:
        return grpc.aio.secure_channel(*arguments)

    async def _response(self, call: PieceCall) -> Any:
        with self._our_errors():
            return await call.response()

    async def _vet_server(self) -> None:
        if self._needs_pin:
            self._use_pin(await await_pin(self.profile, self._timeout_s))

    async def close(self) -> None:
        for channel in self._channels:
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


def blocking(
    call: Callable[Concatenate[Trust, P], Steps[T]],
) -> Callable[Concatenate[Connection, P], T]:
    def method(self: Connection, /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = call(self.profile.trust, *args, **kwargs)
        done, value = self._advance(steps, None)
        while not done:
            try:
                self._vet_server()
                outcome = value()
            except grpc.RpcError as failure:
                outcome = self._error_from(failure)
            done, value = self._advance(steps, outcome)
        result: T = value
        return result

    wraps(call)(method)
    return method


def awaiting(
    call: Callable[Concatenate[Trust, P], Steps[T]],
) -> Callable[Concatenate[AsyncConnection, P], Coroutine[Any, Any, T]]:
    async def method(self: AsyncConnection, /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = call(self.profile.trust, *args, **kwargs)
        done, value = self._advance(steps, None)
        while not done:
            try:
                await self._vet_server()
                outcome = await value()
            except grpc.RpcError as failure:
                outcome = self._error_from(failure)
            done, value = self._advance(steps, outcome)
        result: T = value
        return result

    wraps(call)(method)
    return method
