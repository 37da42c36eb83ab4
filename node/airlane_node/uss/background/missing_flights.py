"""Noticing a flight whose legs have left the log with no word to its holder.

It cannot be proven to others, as nobody can show that a revocation never came.
"""

import asyncio

from airlane_client.encoding.wire import legs_from
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node
from airlane_node.uss.operations import reconciling

_PERIOD_S = 5.0
# An honest authority's word on a booking may trail its log by a moment.
_PATIENCE_S = 20.0
_LOOK_AHEAD_US = 600_000_000


class MissingFlights:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._taken_s = 0.0
        self._absent_since_s: dict[tuple[str, int], float] = {}

    async def take_if_due(self) -> None:
        node, now_s = self._node, asyncio.get_running_loop().time()
        if now_s < self._taken_s + _PERIOD_S:
            return
        self._taken_s, before, self._absent_since_s = now_s, self._absent_since_s, {}
        for record in filter(self._is_absent, self._flying_soon()):
            key = record.flight.id, record.stated.version
            self._absent_since_s[key] = before.get(key, now_s)
            if now_s - self._absent_since_s[key] >= _PATIENCE_S and await self._stands(record):
                node.alarms.sound(
                    f"flight {record.flight.id} is no longer in the log, and the authority has "
                    "not said why; its slot may have been given to another"
                )

    async def _stands(self, record: Record) -> bool:
        """By the authority's word. A node cut off from it may get only the log, from its peers."""
        found = await reconciling.fetch(self._node, [record.flight.id])
        return found is None or found[0].stated.version == record.stated.version

    def _flying_soon(self) -> list[Record]:
        node, now_us = self._node, self._node.clock()
        if not (node.ledger.is_open and node.ledger.tip.removal_revision):
            return []
        rows = node.store.database.rows(
            "SELECT id FROM flights WHERE state IN (?, ?) AND launch_us < ? AND keep_until_us > ?",
            [states.ACCEPTED, states.ACTIVATED, now_us + _LOOK_AHEAD_US, now_us],
        )
        return [node.store.get(flight_id) for (flight_id,) in rows]

    def _is_absent(self, record: Record) -> bool:
        ledger, stated, now_us = self._node.ledger, record.stated, self._node.clock()
        return stated.booked_revision < ledger.tip.removal_revision and any(
            leg.exit_us > now_us and leg not in ledger.schedule for leg in legs_from(stated.legs)
        )
