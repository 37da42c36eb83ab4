"""Bookings that are under way together share each flush of the flight store."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from airlane_core.model.errors import AirlaneError
from airlane_node.storage.database import StorageError
from airlane_node.storage.stalls import hand_over
from airlane_node.uss.flights.store import FlightStore

T = TypeVar("T")
# The busier the node, the longer it waits for company.
_LULL_EACH_S = 0.0005
_LONGEST_LULL_S = 0.008
_MOST_LULLS = 4


class _Waiting(NamedTuple):
    work: Callable[[], Any]
    reads: Sequence[str]
    done: asyncio.Future[Any]


class GroupCommit:
    def __init__(self, store: FlightStore) -> None:
        self._store = store
        self._under_way = 0
        self._waiting: list[_Waiting] = []

    @contextmanager
    def taking_part(self) -> Iterator[None]:
        self._under_way += 1
        try:
            yield
        finally:
            self._under_way -= 1

    async def run(self, work: Callable[[], T], reads: Sequence[str] = ()) -> T:
        """The result of `work`, once what it saved is durable. It will find the flights `reads`."""
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append(waiting := _Waiting(work, reads, done))
        if len(self._waiting) == 1:
            try:
                await self._gather()
            except asyncio.CancelledError:
                waiting.done.cancel()
                raise
            finally:  # the first commits for all, even if its own caller has gone
                self._commit()
        return await done

    async def _gather(self) -> None:
        seen = 0
        for _ in range(_MOST_LULLS):
            if not seen < len(self._waiting) < self._under_way:
                return
            seen = len(self._waiting)
            await asyncio.sleep(min(self._under_way * _LULL_EACH_S, _LONGEST_LULL_S))

    def _commit(self) -> None:
        # A caller that has gone has let go of its key, so its work must not be done.
        batch, self._waiting = [it for it in self._waiting if not it.done.cancelled()], []
        reads = [flight_id for it in batch for flight_id in it.reads]
        try:
            with self._store.saving(), self._store.reading_ahead(reads):
                results = [_result_of(it.work) for it in batch]
        except Exception as error:
            results = [error] * len(batch)
        for (_, _, done), result in zip(batch, results, strict=True):
            hand_over(done, result)


def _result_of(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except StorageError:
        raise
    except AirlaneError as refusal:
        return refusal
