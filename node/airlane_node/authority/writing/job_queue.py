"""The one writer: jobs that arrive together are committed together."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from airlane_client.model.errors import LimitError, UnavailableError
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority, Job
from airlane_node.authority.writing.roll_call import RollCall
from airlane_node.ledger.feed import Signal
from airlane_node.storage.stalls import hand_over
from airlane_node.transport.shares import charged

T = TypeVar("T")
MAX_QUEUED = 4_096
_MAX_BATCH = 64
_LULL_S = 0.001
_MAX_GATHER_S = 0.02
_log = logging.getLogger(__name__)


class Writer:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._queues: dict[str, deque[tuple[Job, asyncio.Future[Any]]]] = {}
        self._work = asyncio.Event()
        self.queued = 0
        self.committed = Signal()
        self.roll_call = RollCall(authority)

    async def submit(
        self,
        member: str,
        run: Callable[[Transaction], T],
        *,
        adds_only: bool = False,
        while_held: bool = False,
        new_names: Sequence[tuple[str, str]] = (),
    ) -> T:
        if not while_held:
            await self.roll_call.wait()
        if self.queued >= MAX_QUEUED:
            raise LimitError("the authority's queue is full; try again shortly")
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._queues.setdefault(member, deque()).append(
            (Job(charged(run), adds_only, while_held, new_names), future)
        )
        self.queued += 1
        self._work.set()
        return await future

    async def run(self) -> None:
        while True:
            await self._work.wait()
            await self._gather()
            if batch := self._take_batch():
                self._commit(batch)
            if not self.queued:
                self._work.clear()

    async def _gather(self) -> None:
        """Wait for a lull. gRPC hands over one call at a time, so each would be its own commit."""
        await asyncio.sleep(0)
        now_s = asyncio.get_running_loop().time
        deadline_s, seen = now_s() + _MAX_GATHER_S, 0
        while seen < self.queued < _MAX_BATCH and now_s() < deadline_s:
            seen, lone = self.queued, [it for it in self._queues.values() if len(it) == 1]
            await asyncio.sleep(_LULL_S)
            if any(len(queue) == 1 for queue in lone):  # it must not wait out another's flood
                return

    def _take_batch(self) -> list[tuple[Job, asyncio.Future[Any]]]:
        """Members take turns, so that one's flood does not delay the rest."""
        batch: list[tuple[Job, asyncio.Future[Any]]] = []
        while self._queues and len(batch) < _MAX_BATCH:
            member = next(iter(self._queues))
            queue = self._queues.pop(member)
            job, future = queue.popleft()
            self.queued -= 1
            if not future.cancelled():
                batch.append((job, future))
            if queue:
                self._queues[member] = queue
        return batch

    def _commit(self, batch: list[tuple[Job, asyncio.Future[Any]]]) -> None:
        try:
            results = self._authority.transact([job for job, _ in batch])
        except UnavailableError as error:
            _log.error("a batch was not committed: %s", error)
            results = [UnavailableError(str(error)) for _ in batch]
        except Exception as error:
            _log.error("a batch was not committed", exc_info=error)
            results = [UnavailableError("the authority failed; its log says where") for _ in batch]
        for (_, future), result in zip(batch, results, strict=True):
            hand_over(future, result)
        self.committed.notify()
