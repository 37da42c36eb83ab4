"""Noticing a flight whose legs have left the log with no word to its holder.

Nobody can show that a revocation never came. So the node asks the authority to sign that the
booking still stands, and that, with the entry that removed its legs, is the proof.
"""

import asyncio
from dataclasses import dataclass

from airlane_core.encoding.wire import lane_rows_of
from airlane_core.model.clock import Clock
from airlane_core.model.errors import NotFoundError
from airlane_core.model.legs import Leg
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import PAGE_FLIGHTS, FlightStore, Record
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

_PERIOD_S = 5.0
# An honest authority's word on a booking may trail its log by a moment.
_PATIENCE_S = 20.0
_LOOK_AHEAD_US = 600_000_000


@dataclass
class MissingFlights:
    store: FlightStore
    replica: Replica
    alarms: Alarms
    reconciler: Reconciler
    clock: Clock

    def __post_init__(self) -> None:
        self._taken_s = 0.0
        self._absent_since_s: dict[tuple[str, int], float] = {}
        self._next_number = 0

    async def take_if_due(self) -> None:
        now_s = asyncio.get_running_loop().time()
        if now_s < self._taken_s + _PERIOD_S:
            return
        self._taken_s, before = now_s, self._absent_since_s
        absent = list(filter(self._is_absent, self._to_look_for()))
        keys = [(it.flight.id, it.stated.version) for it in absent]
        self._absent_since_s = {key: before.get(key, now_s) for key in keys}
        for record, key in zip(absent, keys, strict=True):
            is_overdue = now_s - self._absent_since_s[key] >= _PATIENCE_S
            if await self._is_unexplained(record) and is_overdue:
                self.alarms.sound(
                    f"flight {record.flight.id} is no longer in the log, and the authority has "
                    "not said why; its slot may have been given to another"
                )

    async def _is_unexplained(self, record: Record) -> bool:
        """False if the authority has changed the booking, or is now proven to have cheated."""
        standings = []
        try:
            response = await self.reconciler.read_booking(record.flight.id, standing=True)
        except NotFoundError:
            pass
        else:
            (now,) = self.reconciler.absorb([response.reservation])
            if now.stated.version != record.stated.version:
                return False
            record, standings = now, [response.standing] * response.HasField("standing")
        checks, signed = self.replica.fraud_checks, record.flight.reservation
        # A reservation as late as the removal needs no standing, so a false one cannot spoil it.
        return not any(
            checks.report_dropped(self.replica.ledger, signed, it) for it in ([], standings)
        )

    def _to_look_for(self) -> list[Record]:
        """Those that fly soon or were absent before, and the others a page at a time."""
        now_us, ledger = self.clock(), self.replica.ledger
        is_open = any(it.disclosure.publishes_legs for it in ledger.editions)
        if not (is_open and ledger.tip.removal_revision):
            return []
        holding = "FROM flights WHERE state IN (?, ?) AND keep_until_us > ?"
        values = states.ACCEPTED, states.ACTIVATED, now_us
        soon = self.store.database.rows(
            f"SELECT id {holding} AND launch_us < ?", [*values, now_us + _LOOK_AHEAD_US]
        )
        page = self.store.database.rows(
            f"SELECT id, number {holding} AND number > ? ORDER BY number LIMIT ?",
            [*values, self._next_number, PAGE_FLIGHTS],
        )
        self._next_number = page[-1][1] if len(page) == PAGE_FLIGHTS else 0
        ids = dict.fromkeys(row[0] for row in (*self._absent_since_s, *soon, *page))
        found = filter(None, map(self.store.find, ids))
        return [it for it in found if it.flight.state in (states.ACCEPTED, states.ACTIVATED)]

    def _is_absent(self, record: Record) -> bool:
        stated, now_us = record.stated, self.clock()
        ledger = self.replica.ledger.of(stated.edition)
        is_logged = ledger.disclosure.publishes_legs
        return (
            is_logged
            and stated.booked_revision < ledger.tip.removal_revision
            and any(
                leg.exit_us > now_us and leg not in ledger.schedule
                for leg in map(Leg._make, lane_rows_of(stated.legs))
            )
        )
