"""The log of regulators' look-ups, which each server keeps for the members concerned."""

import asyncio
import secrets

from airlane.v1.record_pb2 import Lookup
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Window
from airlane_node.storage.database import Database
from airlane_node.storage.journal import Journal

MAX_LOOKUPS = 100_000


class Lookups(Journal):
    def __init__(self, database: Database) -> None:
        super().__init__(database, "lookup")

    def add(self, lookup: Lookup, uss: str = "") -> None:
        """With no `uss`, it concerns every member."""
        self.require_sound()
        period = Window(lookup.time_us, lookup.time_us)
        self.put(f"{uss} {secrets.token_hex(8)}", period, lookup.SerializeToString())

    async def about(self, uss: str, period: Window) -> list[Lookup]:
        found: list[Lookup] = []
        for items in self.pages(period):
            own = (it for it in items if it.name.partition(" ")[0] in ("", uss))
            found += (parse(Lookup, it.content) for it in own)
            if len(found) > MAX_LOOKUPS:
                raise InvalidInputError(
                    f"that period has over {MAX_LOOKUPS:,} look-ups; give a shorter one"
                )
            await asyncio.sleep(0)
        return found
