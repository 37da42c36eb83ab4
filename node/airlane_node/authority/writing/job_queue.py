"""The one writer: jobs that arrive together are committed together."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from airlane_core.model.errors import LimitError, UnavailableError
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
# A batch begins no more jobs after this, so that an emergency waits little longer.
_LONGEST_BATCH_S = 0.1
# Between the slices of a long job, for calls to be read and answered.
_REST_S = 0.01
_NOT_BEGUN = object()
_log = logging.getLogger(__name__)


class _Queued(NamedTuple):
    member: str
    job: Job
    future: asyncio.Future[Any]


class _Turns:
    """Members take turns, so that one's flood does not delay the rest."""

    def __init__(self) -> None:
        self.queues: dict[str, deque[_Queued]] = {}
        self.count = 0

    def add(self, queued: _Queued) -> None:
        self.queues.setdefault(queued.member, deque()).append(queued)
        self.count += 1

    def put_back(self, batch: list[_Queued]) -> None:
        self.queues = {it.member: self.queues.get(it.member, deque()) for it in batch} | self.queues
        for queued in reversed(batch):
            self.queues[queued.member].appendleft(queued)
        self.count += len(batch)

    def take(self) -> list[_Queued]:
        batch: list[_Queued] = []
        while self.queues and len(batch) < _MAX_BATCH:
            member = next(iter(self.queues))
            queue = self.queues.pop(member)
            queued = queue.popleft()
            self.count -= 1
            if not queued.future.cancelled():
                batch.append(queued)
            if queue:
                self.queues[member] = queue
        return batch


class Writer:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._ordinary, self._emergencies = _Turns(), _Turns()
        self._work = asyncio.Event()
        self.committed = Signal()
        self.roll_call = RollCall(authority)

    @property
    def queued(self) -> int:
        return self._ordinary.count + self._emergencies.count

    async def submit(
        self,
        member: str,
        run: Callable[[Transaction], T],
        *,
        adds_only: bool = False,
        while_held: bool = False,
        is_emergency: bool = False,
        new_names: Sequence[tuple[str, str]] = (),
    ) -> T:
        if not while_held:
            await self.roll_call.wait()
        turns = self._emergencies if is_emergency else self._ordinary
        if turns.count >= MAX_QUEUED:
            raise LimitError("the authority's queue is full; try again shortly")
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        turns.add(_Queued(member, Job(charged(run), adds_only, while_held, new_names), future))
        self._work.set()
        return await future

    async def submit_slice(self, run: Callable[[Transaction], T]) -> T:
        """One short part of a long job."""
        await asyncio.sleep(_REST_S)
        return await self.submit("", run)

    async def run(self) -> None:
        while True:
            await self._work.wait()
            await self._gather()
            if self._commit(self._emergencies):
                await asyncio.sleep(_REST_S)  # so that their replies go first
            self._commit(self._ordinary)
            if not self.queued:
                self._work.clear()

    async def _gather(self) -> None:
        """Wait for a lull. gRPC hands over one call at a time, so each would be its own commit."""
        await asyncio.sleep(0)
        now_s, turns = asyncio.get_running_loop().time, self._ordinary
        deadline_s, seen = now_s() + _MAX_GATHER_S, 0
        while seen < turns.count < _MAX_BATCH and now_s() < deadline_s:
            seen, lone = turns.count, [it for it in turns.queues.values() if len(it) == 1]
            await asyncio.sleep(_LULL_S)
            if any(len(queue) == 1 for queue in lone):  # it must not wait out another's flood
                return

    def _commit(self, turns: _Turns) -> bool:
        """Whether there was anything to commit."""
        if not (batch := turns.take()):
            return False
        deadline_s = monotonic() + _LONGEST_BATCH_S

        def if_in_time(job: Job) -> Job:
            return job._replace(
                run=lambda it: job.run(it) if monotonic() < deadline_s else _NOT_BEGUN
            )

        try:
            jobs = [batch[0].job, *(if_in_time(it.job) for it in batch[1:])]
            results = self._authority.transact(jobs)
        except UnavailableError as error:
            _log.error("a batch was not committed: %s", error)
            results = [UnavailableError(str(error)) for _ in batch]
        except Exception as error:
            _log.error("a batch was not committed", exc_info=error)
            results = [UnavailableError("the authority failed; its log says where") for _ in batch]
        outcomes = list(zip(batch, results, strict=True))
        turns.put_back([queued for queued, result in outcomes if result is _NOT_BEGUN])
        for queued, result in outcomes:
            if result is not _NOT_BEGUN:
                hand_over(queued.future, result)
        self.committed.notify()
        return True
