"""What all the parts of a running node share."""

import asyncio
from collections.abc import Coroutine
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from airlane_core.model.clock import MAX_SKEW_US, Clock
from airlane_node.ledger.state import Ledger
from airlane_node.storage.stalls import guarded
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.link import Link
from airlane_node.transport.process import logged
from airlane_node.uss.flights.group_commit import GroupCommit
from airlane_node.uss.flights.store import FlightStore
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica
from airlane_node.uss.settings import UssSettings


@dataclass
class Node:
    settings: UssSettings
    credentials: Credentials
    store: FlightStore
    alarms: Alarms
    replica: Replica
    authority: Link
    clock: Clock
    # When it was restored from a backup, which knows nothing of what was asked for since.
    restored_us: int = 0
    connected: bool = False
    clock_skew_us: int = 0
    # The highest revision in any reservation, which may be ahead of the replica.
    written_revision: int = 0
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    _locks: WeakValueDictionary[str, asyncio.Lock] = field(default_factory=WeakValueDictionary)

    @cached_property
    def commits(self) -> GroupCommit:
        return GroupCommit(self.store)

    @property
    def name(self) -> str:
        return self.credentials.identity.member

    @property
    def ledger(self) -> Ledger:
        return self.replica.ledger

    @property
    def known_revision(self) -> int:
        return max(self.written_revision, self.replica.revision)

    @property
    def is_clock_skewed(self) -> bool:
        return abs(self.clock_skew_us) > MAX_SKEW_US

    def lock(self, name: str) -> asyncio.Lock:
        """One change at a time to a flight, or under an idempotency key."""
        return self._locks.setdefault(name, asyncio.Lock())

    def spawn(self, work: Coroutine[Any, Any, Any]) -> None:
        """Run work that no caller waits for."""
        task = asyncio.create_task(guarded(logged(work)))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
