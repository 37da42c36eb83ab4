"""What the SDK's clients share. Each method is written once, as a coroutine."""

import sys
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from functools import wraps
from os import PathLike
from typing import Any, ClassVar, Concatenate, Generic, ParamSpec, Self, TypeVar

from cryptography import x509

from airlane_core.model.errors import InvalidInputError
from airlane_core.rpc.connection import BlockingConnection, Connection
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile

P = ParamSpec("P")
T = TypeVar("T")
CallsT = TypeVar("CallsT", bound="Calls", covariant=True)

DEFAULT_TIMEOUT_S = 30.0


class Calls:
    """The methods of one service, over either kind of connection."""

    _is_for_authority: ClassVar[bool] = False

    def __init__(self, profile: Profile, connect: type[Connection], timeout_s: float) -> None:
        if self._is_for_authority != (profile.server_name == AUTHORITY_SERVER_NAME):
            kind = (
                "an administrator's or a regulator's"
                if self._is_for_authority
                else "a USS client's"
            )
            raise InvalidInputError(f"this profile is not {kind}, which this needs")
        self._connect: Callable[[Profile], Connection] = lambda it: connect(it, timeout_s)
        self.profile, self._connection = profile, self._connect(profile)
        self._call = self._connection.call


class BlockingClient(Generic[CallsT]):
    _calls_type: type[CallsT]

    def __init__(
        self, profile: str | PathLike[str] | Profile, *, timeout_s: float = DEFAULT_TIMEOUT_S
    ) -> None:
        self.profile = Profile.load(profile)
        self._calls = self._calls_type(self.profile, BlockingConnection, timeout_s)

    def close(self) -> None:
        finish(self._calls._connection.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def rights_of(profile: Profile) -> dict[str, Any]:
    """Only to tell the user: it is the server that holds a certificate to its limits."""
    try:
        subject = x509.load_pem_x509_certificate(profile.certificate_pem.encode()).subject
    except ValueError:
        raise InvalidInputError("the profile's certificate cannot be read") from None
    fields = {it.oid: it.value for it in subject}
    return {
        "role": fields.get(x509.NameOID.ORGANIZATIONAL_UNIT_NAME),
        "is_read_only": fields.get(x509.NameOID.TITLE) == "read-only",
        "operator": fields.get(x509.NameOID.USER_ID),
    }


def finish(work: Awaitable[T]) -> T:
    """Run work on a BlockingConnection, which never suspends."""
    try:
        next(work.__await__())
    except StopIteration as done:
        result: T = done.value
        return result
    raise AssertionError("a blocking call was suspended")


def blocking(
    method: Callable[Concatenate[CallsT, P], Awaitable[T]],
) -> Callable[Concatenate[BlockingClient[CallsT], P], T]:
    """The same method, with the same signature, for a blocking client."""

    @wraps(method)
    def run(self: BlockingClient[CallsT], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return finish(method(self._calls, *args, **kwargs))

    return run


def iterate(stream: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    try:
        while True:
            # Or an event loop that is running in this thread would close the stream as it ends.
            hooks = sys.get_asyncgen_hooks()
            sys.set_asyncgen_hooks(None, None)
            try:
                item = finish(anext(stream))
            finally:
                sys.set_asyncgen_hooks(*hooks)
            yield item
    except StopAsyncIteration:
        return
    finally:
        finish(stream.aclose())


def takes_text(
    method: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    """For a method that puts its caller's text in a message, which protobuf may refuse."""

    @wraps(method)
    async def run(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await method(*args, **kwargs)
        except UnicodeEncodeError:
            raise InvalidInputError("the request holds text that is not valid Unicode") from None

    return run
