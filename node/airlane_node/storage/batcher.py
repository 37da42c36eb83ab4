"""Requests that arrive together are handled together, so that they share a flush to the disk."""

import asyncio
from collections import deque
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")

_LONGEST_WAIT_S = 0.02


class Waiting(NamedTuple, Generic[T]):
    member: str
    item: T
    future: asyncio.Future[Any]

    def answer(self, result: Any) -> None:
        """Give a result or an error to the caller, which may have gone meanwhile."""
        if self.future.done():
            return
        if isinstance(result, Exception):
            self.future.set_exception(result)
        else:
            self.future.set_result(result)


class Batcher(Generic[T]):
    """Members take turns, so that one's flood does not delay the rest."""

    def __init__(self, largest_batch: int) -> None:
        self._largest_batch = largest_batch
        self._queues: dict[str, deque[Waiting[T]]] = {}
        self.count = 0

    def add(self, item: T, member: str = "") -> asyncio.Future[Any]:
        future = asyncio.get_running_loop().create_future()
        self._queues.setdefault(member, deque()).append(Waiting(member, item, future))
        self.count += 1
        return future

    async def wait_for_lull(self, lull_s: float) -> None:
        """gRPC hands over one call at a time, so without this each would be a batch of its own."""
        now_s = asyncio.get_running_loop().time
        deadline_s, seen = now_s() + _LONGEST_WAIT_S, 0
        while seen < self.count < self._largest_batch and now_s() < deadline_s:
            seen, lone = self.count, [it for it in self._queues.values() if len(it) == 1]
            await asyncio.sleep(lull_s)
            if any(len(queue) == 1 for queue in lone):  # it must not wait out another's flood
                return

    def take(self) -> list[Waiting[T]]:
        """A caller that has gone is left out."""
        batch: list[Waiting[T]] = []
        while self._queues and len(batch) < self._largest_batch:
            member = next(iter(self._queues))
            queue = self._queues.pop(member)
            waiting = queue.popleft()
            self.count -= 1
            if not waiting.future.cancelled():
                batch.append(waiting)
            if queue:
                self._queues[member] = queue
        return batch

    def put_back(self, batch: list[Waiting[T]]) -> None:
        """They go first in the next batch."""
        first = {it.member: self._queues.get(it.member, deque()) for it in batch}
        self._queues = first | self._queues
        for waiting in reversed(batch):
            self._queues[waiting.member].appendleft(waiting)
        self.count += len(batch)
