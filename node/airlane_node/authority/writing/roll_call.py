"""After a start, no write until the members have said how far the log had come.

A folder that was rolled back whole looks just like one that was not. Only a member can tell.
"""

import asyncio
import logging
from contextlib import suppress

from airlane_core.model.errors import UnavailableError
from airlane_node.authority.operations import recovery
from airlane_node.authority.writing.committer import Authority, Job

# Within a node's timeout, so that it hears why.
_LONGEST_WAIT_S = 8.0
_RETRY_S = 1.0
_log = logging.getLogger(__name__)


class RollCall:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._awaited = {member.name for member in authority.ledger.members.members}
        self._answered, self._over = asyncio.Event(), asyncio.Event()
        authority.is_calling_roll = bool(self._awaited) and not authority.held_because

    @property
    def is_over(self) -> bool:
        return not self._authority.is_calling_roll

    @property
    def reason(self) -> str:
        return (
            "the authority has just started, and takes no writes until it hears from "
            + ", ".join(sorted(self._awaited))
        )

    def heard(self, uss: str) -> None:
        self._awaited.discard(uss)
        if not self._awaited or self._authority.held_because:  # a hold waits for all by itself
            self.cut_short()

    def cut_short(self) -> None:
        self._answered.set()

    async def wait(self) -> None:
        if self.is_over:
            return
        try:
            await asyncio.wait_for(self._over.wait(), _LONGEST_WAIT_S)
        except TimeoutError:
            raise UnavailableError(self.reason) from None

    async def run(self, most_s: float) -> None:
        if self.is_over:
            return
        with suppress(TimeoutError):
            await asyncio.wait_for(self._answered.wait(), most_s)
        while self._awaited and not self._authority.held_because:
            try:
                self._authority.transact([Job(lambda it: recovery.go_on(it, self._awaited))])
            except UnavailableError as error:
                _log.error("%s", error)
                await asyncio.sleep(_RETRY_S)
            else:
                _log.info("going on without %s", ", ".join(sorted(self._awaited)))
                break
        self._authority.is_calling_roll = False
        self._over.set()
