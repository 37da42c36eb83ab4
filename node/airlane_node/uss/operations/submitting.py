"""Taking bookings to the authority in batches: one flush, one call, and one more flush."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest, AuthorityServiceReserveResponse
from airlane.v1.common_pb2 import Signed
from airlane_core.model.errors import AirlaneError
from airlane_node.storage.batcher import Batcher, Waiting
from airlane_node.storage.database import StorageError
from airlane_node.transport.link import Link
from airlane_node.transport.process import Tasks
from airlane_node.transport.shares import charged
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations.reconciling import Reconciler

_LARGEST_BATCH = 32
# A larger request goes alone, so that a batch is quick on a slow link and in the authority's queue.
_MOST_BYTES_EACH = 16_384
_LULL_S = 0.008


class _Booking(NamedTuple):
    wanted: AuthorityServiceReserveRequest
    unsaved: Sequence[Record]
    absorb: Callable[[Sequence[Signed]], list[Record]]


@dataclass
class Submitter:
    store: FlightStore
    authority: Link
    reconciler: Reconciler
    tasks: Tasks

    def __post_init__(self) -> None:
        self._batcher = Batcher[_Booking](_LARGEST_BATCH)
        self._batches_under_way = 0

    async def submit(
        self, wanted: AuthorityServiceReserveRequest, unsaved: Sequence[Record] = ()
    ) -> list[Record]:
        """Save the records, ask the authority, and return the flights once its answer is saved."""
        is_small = wanted.ByteSize() <= _MOST_BYTES_EACH
        batcher = self._batcher if is_small else Batcher[_Booking](1)
        if not batcher.count:
            self.tasks.spawn(self._run(batcher))
        records: list[Record] = await batcher.add(
            _Booking(wanted, unsaved, charged(self.reconciler.absorb))
        )
        return records

    async def _run(self, batcher: Batcher[_Booking]) -> None:
        if self._batches_under_way:  # otherwise the node is idle, and no company is likely
            await batcher.wait_for_lull(_LULL_S)
        batch = batcher.take()
        if batcher.count:
            self.tasks.spawn(self._run(batcher))
        _cancel_once_all_have_gone(batch)
        self._batches_under_way += 1
        try:
            await self._book(batch)
        except Exception as error:
            for waiting in batch:
                waiting.answer(error)
        finally:
            self._batches_under_way -= 1

    async def _book(self, batch: list[Waiting[_Booking]]) -> None:
        if not batch:
            return
        if unsaved := [record for it in batch for record in it.item.unsaved]:
            self.store.save(unsaved)
        requests = [it.item.wanted for it in batch]
        outcomes = await self.authority.call_each(requests, AuthorityServiceReserveResponse)
        granted = []
        for waiting, outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, AirlaneError):
                waiting.answer(outcome)
            else:
                granted.append((waiting, outcome))
        if not granted:
            return
        ids = [slot.id for waiting, _ in granted for slot in waiting.item.wanted.slots]
        with self.store.saving():
            self.store.read_ahead(ids)
            results = [_absorbed(waiting.item, response) for waiting, response in granted]
        for (waiting, _), result in zip(granted, results, strict=True):
            waiting.answer(result)


def _cancel_once_all_have_gone(batch: list[Waiting[_Booking]]) -> None:
    """Or a caller that has given up could be left holding a slot."""
    task = asyncio.current_task()

    def check(future: asyncio.Future[object]) -> None:
        if task and future.cancelled() and all(it.future.cancelled() for it in batch):
            task.cancel()

    for waiting in batch:
        waiting.future.add_done_callback(check)


def _absorbed(
    booking: _Booking, response: AuthorityServiceReserveResponse
) -> list[Record] | AirlaneError:
    """A false answer fails only its own booking."""
    try:
        return booking.absorb(response.reservations)
    except StorageError:
        raise
    except AirlaneError as error:
        return error
