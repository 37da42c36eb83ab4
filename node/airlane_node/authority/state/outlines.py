"""Where and when each booking flies, roughly, so that a block that moves finds its flights fast.

It keeps those of one period in memory. A booking that another replica has ended may still be named.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from airlane.v1.common_pb2 import Signed
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.model.legs import US_PER_S
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.blocks import ClosedSpace
from airlane_node.scheduling.boxes import Boxes, box_round
from airlane_node.scheduling.movements import pieces_of
from airlane_node.storage.database import Database

Name = tuple[str, str]
# It lists this much more than it was asked for, so that the next questions need no query.
_AHEAD_US = 20 * US_PER_S
_BEHIND_US, _READY_FOR_US, _READ_AT_ONCE = 60 * US_PER_S, 300 * US_PER_S, 64
# So far ahead, it keeps those that only an earlier question needed.
_KEPT_FOR_US = 1_200 * US_PER_S


class _Outline(NamedTuple):
    revision: int
    edition: int
    boxes: Boxes
    hazards: frozenset[str]


class Outlines:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.forget()

    def forget(self) -> None:
        self._known: dict[Name, _Outline] = {}
        # Saved since the last question, and so not yet in `_known`.
        self._changed: dict[Name, None] = {}
        self._start_us, self._end_us = math.inf, 0

    def list_again(self) -> None:
        """After another replica has written."""
        self._start_us = math.inf

    def note_saved(self, name: Name, is_held: bool, launch_us: int) -> None:
        self._known.pop(name, None)
        self._changed.pop(name, None)
        if is_held and launch_us <= self._end_us:
            self._changed[name] = None

    def near(
        self, ledger: Ledger, spaces: Mapping[int, ClosedSpace], start_us: int, end_us: int
    ) -> list[Name]:
        """Of the bookings held in a period, those that the block may meet or has warned."""
        return sorted(
            name
            for name, it in self._held(ledger, start_us, end_us).items()
            if (space := spaces.get(it.edition))
            and (space.block.id in it.hazards or it.boxes.overlaps(space.boxes))
        )

    def warned(self, ledger: Ledger, block_id: str, start_us: int, end_us: int) -> list[Name]:
        held = self._held(ledger, start_us, end_us)
        return sorted(name for name, it in held.items() if block_id in it.hazards)

    def is_ready(self, now_us: int) -> bool:
        return not self._changed and self._is_listed(now_us - _BEHIND_US, now_us + _READY_FOR_US)

    def get_ready(self, ledger: Ledger, now_us: int) -> None:
        """Read a few more. Otherwise the day's first emergency would wait for them all."""
        self._held(ledger, now_us - _BEHIND_US, now_us + _READY_FOR_US, _READ_AT_ONCE)

    def _is_listed(self, start_us: int, end_us: int) -> bool:
        is_recent = self._start_us <= start_us <= self._start_us + _BEHIND_US + _AHEAD_US
        return is_recent and end_us <= self._end_us

    def _held(
        self, ledger: Ledger, start_us: int, end_us: int, most_read: int | None = None
    ) -> dict[Name, _Outline]:
        """And perhaps some outside the period."""
        if not self._is_listed(start_us, end_us):
            kept_until_us = min(self._end_us, start_us + _KEPT_FOR_US)
            self._list(start_us, max(end_us + _AHEAD_US, kept_until_us))
        for name in list(self._changed)[:most_read]:
            self._known[name] = self._read(ledger, name)
            del self._changed[name]
        return self._known

    def _list(self, start_us: int, end_us: int) -> None:
        rows = self._database.rows(
            "SELECT uss, id, revision FROM bookings WHERE holding = 1 AND land_us >= ?"
            " AND launch_us <= ?",
            [start_us, end_us],
        )
        known, self._known, self._changed = self._known, {}, {}
        for uss, booking_id, revision in rows:
            if (outline := known.get((uss, booking_id))) and outline.revision == revision:
                self._known[uss, booking_id] = outline
            else:
                self._changed[uss, booking_id] = None
        self._start_us, self._end_us = start_us, end_us

    def _read(self, ledger: Ledger, name: Name) -> _Outline:
        sql = "SELECT reservation FROM bookings WHERE uss = ? AND id = ?"
        stated = parse(Reservation, parse(Signed, self._database.value(sql, name)).payload)
        schedule = ledger.of(stated.edition).schedule
        pieces = pieces_of(schedule.network, schedule.records_for(legs_from(stated.legs)))
        slack_us = schedule.widest_headway_us  # it may be early or late
        boxes = Boxes([box_round(it, -slack_us, slack_us) for it in pieces])
        return _Outline(
            stated.revision, stated.edition, boxes, frozenset(it.id for it in stated.hazards)
        )
