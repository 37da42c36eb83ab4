"""One stream of positions and verdicts, over as many connections as it takes."""

import asyncio
import logging
import threading
import time
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
)
from contextlib import aclosing
from itertools import count

from airlane.v1.flight_service_pb2 import StreamTelemetryRequest, StreamTelemetryResponse
from airlane_client.rpc.trip_messages import position_message
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.errors import InvalidInputError, LimitError, UnavailableError
from airlane_core.model.positions import AnyPosition, Verdict
from airlane_core.rpc.connection import Connection

# A node refuses a position that is older than this.
DEFAULT_RECONNECT_S = 60.0
_RETRY_S = 0.2
# A connection that lasts this long with nothing to judge was a good one.
_HELD_S = 1.0
_log = logging.getLogger(__name__)


class _Backlog:
    """The caller's positions, numbered, each kept until it has a verdict.

    gRPC reads requests on a thread or a task of its own. When a connection breaks, that reader may
    be waiting inside the caller's iterator, and what it gets there belongs to the next connection.
    """

    def __init__(self, positions: Iterable[AnyPosition] | AsyncIterable[AnyPosition]) -> None:
        self._source = aiter(positions) if isinstance(positions, AsyncIterable) else iter(positions)
        self._unanswered: dict[int, StreamTelemetryRequest] = {}
        self._taken = self._answered = 0
        self._is_exhausted = False
        self.failure: Exception | None = None
        self._lock = threading.Lock()
        self._taking: asyncio.Task[None] | None = None

    @property
    def is_waiting(self) -> bool:
        return self._answered < self._taken

    @property
    def is_done(self) -> bool:
        return self._is_exhausted and not self.is_waiting

    def answer(self) -> StreamTelemetryRequest | None:
        """Forget the oldest position, and return it."""
        if report := self._unanswered.pop(self._answered, None):
            self._answered += 1
        return report

    def reports(
        self, is_broken: threading.Event
    ) -> Iterator[StreamTelemetryRequest] | AsyncIterator[StreamTelemetryRequest]:
        """For one connection: those with no verdict yet, and then new ones."""
        if isinstance(self._source, AsyncIterator):
            return self._awaited(self._source, self._answered)
        return self._read(self._source, self._answered, is_broken)

    def close(self) -> None:
        if self._taking:
            self._taking.cancel()

    def _read(
        self, source: Iterator[AnyPosition], first: int, is_broken: threading.Event
    ) -> Iterator[StreamTelemetryRequest]:
        for number in count(first):
            while self._lacks(number) and not is_broken.is_set():
                if self._lock.acquire(timeout=_RETRY_S):
                    try:
                        if self._lacks(number):
                            self._keep(position_message(next(source)))
                    except Exception as error:
                        self._end(error)
                    finally:
                        self._lock.release()
            if is_broken.is_set() or (report := self._unanswered.get(number)) is None:
                return
            yield report

    async def _awaited(
        self, source: AsyncIterator[AnyPosition], first: int
    ) -> AsyncIterator[StreamTelemetryRequest]:
        async def take() -> None:
            try:
                self._keep(position_message(await anext(source)))
            except Exception as error:
                self._end(error)

        for number in count(first):
            while self._lacks(number):
                if self._taking is None or self._taking.done():
                    self._taking = asyncio.create_task(take())
                # gRPC cancels its reader, and that would end the caller's generator.
                await asyncio.shield(self._taking)
            if (report := self._unanswered.get(number)) is None:
                return
            yield report

    def _lacks(self, number: int) -> bool:
        return number >= self._taken and not self._is_exhausted

    def _keep(self, report: StreamTelemetryRequest) -> None:
        self._unanswered[self._taken] = report
        self._taken += 1

    def _end(self, cause: Exception) -> None:
        if not isinstance(cause, StopIteration | StopAsyncIteration):
            self.failure = cause
        self._is_exhausted = True


async def sleep_blocking(seconds: float) -> None:
    """For a blocking client, whose coroutines must never suspend."""
    time.sleep(seconds)


async def verdicts(
    connection: Connection,
    positions: Iterable[AnyPosition] | AsyncIterable[AnyPosition],
    reconnect_s: float,
    sleep: Callable[[float], Awaitable[None]],
) -> AsyncGenerator[Verdict, None]:
    """A node that has never answered is not waited for, as its address may be wrong."""
    if not reconnect_s >= 0:
        raise InvalidInputError(f"the time to reconnect must be 0 s or more, not {reconnect_s}")
    backlog, has_answered = _Backlog(positions), False
    lost_s: float | None = None
    try:
        while not backlog.is_done:
            is_broken, opened_s = threading.Event(), time.monotonic()
            stream = connection.exchange(
                backlog.reports(is_broken), StreamTelemetryRequest, StreamTelemetryResponse
            )
            cause = f"{connection.profile.address} closed the stream"
            try:
                async with aclosing(stream):
                    async for it in stream:
                        backlog.answer()
                        has_answered, lost_s = True, None
                        state = STATE_WORDS.get(it.state, "unknown")
                        yield Verdict(it.id, it.conforming, it.deviation_m, state, it.error)
            # A node may still count the broken stream against the caller's limit.
            except (UnavailableError, LimitError) as error:
                if not (has_answered and reconnect_s):
                    raise
                cause = str(error)
            except ValueError:  # how gRPC says that another thread has closed the client
                raise UnavailableError("the client has been closed") from None
            finally:
                is_broken.set()
            if backlog.is_done:
                break
            now_s = time.monotonic()
            if lost_s is None or (not backlog.is_waiting and now_s - opened_s > _HELD_S):
                lost_s = now_s
                _log.warning("telemetry is interrupted: %s; trying again", cause)
            if now_s - lost_s >= reconnect_s:
                while report := backlog.answer():
                    yield Verdict(report.id, False, 0.0, "unknown", f"not judged: {cause}")
                raise UnavailableError(f"{cause} (tried for {reconnect_s:g} s)")
            await sleep(_RETRY_S)
    finally:
        backlog.close()
    if backlog.failure:
        raise backlog.failure
