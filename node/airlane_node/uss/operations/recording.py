"""The history's upkeep: closures and other traffic, and forgetting what is past its retention."""

import asyncio

from airlane_core.model.clock import Clock
from airlane_node.ledger.block_record import BlockRecord
from airlane_node.ledger.lookups import Lookups
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore
from airlane_node.uss.replica.log_copy import Replica

_FLIGHTS_AT_ONCE = 20
_REST_S = 0.01


class Recorder:
    def __init__(
        self, store: FlightStore, replica: Replica, clock: Clock, retention_s: float
    ) -> None:
        self._store, self._replica = store, replica
        self._clock, self._retention_s = clock, retention_s
        self.blocks = BlockRecord(store.database, keeps_tracks=True)
        self.lookups = Lookups(store.database)

    async def catch_up(self) -> None:
        blocks, replica = self.blocks, self._replica
        until = replica.revision
        while entries := blocks.unread(replica.log, replica.ledger):
            if blocks.needs_writing(entries):
                with self._store.saving():
                    blocks.write(entries)
            blocks.passed(entries)
            if blocks.revision >= until:
                return
            await asyncio.sleep(0)

    async def forget(self) -> None:
        store = self._store
        past_us = self._clock.forgettable_us(self._replica.vouched_us, self._retention_s)
        in_use: set[str] = set()
        while (
            ids := {*store.history.flights.ended_before(past_us, _FLIGHTS_AT_ONCE + len(in_use))}
            - in_use
        ):
            records = filter(None, map(store.find, ids))
            in_use |= {it.flight.id for it in records if it.flight.state in states.OFF_PLAN}
            with store.saving():
                for flight_id in ids - in_use:
                    store.history.forget(flight_id)
            await asyncio.sleep(_REST_S)
        for journal in (self.blocks.areas, self.blocks.tracks, self.lookups):
            while journal.ended_before(past_us, most=1):
                with store.saving():
                    journal.forget_some_before(past_us)
                await asyncio.sleep(_REST_S)
