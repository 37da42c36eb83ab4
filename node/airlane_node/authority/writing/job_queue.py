"""The one writer: jobs that arrive together are committed together."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from time import monotonic
from typing import TypeVar

from airlane_core.model.errors import LimitError, UnavailableError
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority, Job
from airlane_node.authority.writing.roll_call import RollCall
from airlane_node.ledger.feed import Signal
from airlane_node.storage.batcher import Batcher
from airlane_node.transport.shares import charged

T = TypeVar("T")
MAX_QUEUED = 4_096
_MAX_BATCH = 64
_LULL_S = 0.001
# A batch begins no more jobs after this, so that an emergency waits little longer.
_LONGEST_BATCH_S = 0.1
# Between the slices of a long job, for calls to be read and answered.
_REST_S = 0.01
_NOT_BEGUN = object()
_log = logging.getLogger(__name__)


class Writer:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._ordinary, self._emergencies = Batcher[Job](_MAX_BATCH), Batcher[Job](_MAX_BATCH)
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
        batcher = self._emergencies if is_emergency else self._ordinary
        if batcher.count >= MAX_QUEUED:
            raise LimitError("the authority's queue is full; try again shortly")
        self._work.set()
        result: T = await batcher.add(Job(charged(run), adds_only, while_held, new_names), member)
        return result

    async def submit_slice(self, run: Callable[[Transaction], T]) -> T:
        """One short part of a long job."""
        await asyncio.sleep(_REST_S)
        return await self.submit("", run)

    async def run(self) -> None:
        while True:
            await self._work.wait()
            await asyncio.sleep(0)
            await self._ordinary.wait_for_lull(_LULL_S)
            if self._commit(self._emergencies):
                await asyncio.sleep(_REST_S)  # so that their replies go first
            self._commit(self._ordinary)
            if not self.queued:
                self._work.clear()

    def _commit(self, batcher: Batcher[Job]) -> bool:
        """Whether there was anything to commit."""
        if not (batch := batcher.take()):
            return False
        deadline_s = monotonic() + _LONGEST_BATCH_S

        def if_in_time(job: Job) -> Job:
            return job._replace(
                run=lambda it: job.run(it) if monotonic() < deadline_s else _NOT_BEGUN
            )

        try:
            jobs = [batch[0].item, *(if_in_time(it.item) for it in batch[1:])]
            results = self._authority.transact(jobs)
        except UnavailableError as error:
            _log.error("a batch was not committed: %s", error)
            results = [UnavailableError(str(error)) for _ in batch]
        except Exception as error:
            _log.error("a batch was not committed", exc_info=error)
            results = [UnavailableError("the authority failed; its log says where") for _ in batch]
        outcomes = list(zip(batch, results, strict=True))
        batcher.put_back([queued for queued, result in outcomes if result is _NOT_BEGUN])
        for queued, result in outcomes:
            if result is not _NOT_BEGUN:
                queued.answer(result)
        self.committed.notify()
        return True
