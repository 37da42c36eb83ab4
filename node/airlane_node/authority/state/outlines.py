"""Where and when each booking flies, roughly, so that a block that moves finds its flights fast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airlane.v1.common_pb2 import Signed
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import legs_from, parse
from airlane_node.airspace.geometry import Floats
from airlane_node.scheduling.blocks import ClosedSpace
from airlane_node.scheduling.movements import boxes_of, hull_of, overlaps, pieces_of
from airlane_node.scheduling.schedule import Schedule
from airlane_node.storage.database import Database

Name = tuple[str, str]
_MOST_UNUSED = 5_000
_BOXES_AT_ONCE = 256


class _Outline(NamedTuple):
    revision: int
    boxes: Floats
    # On the map: west, south, east and north.
    bounds_m: Sequence[float]
    hazards: frozenset[str]


class Outlines:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.known: dict[Name, _Outline] = {}

    def near(
        self, schedule: Schedule, space: ClosedSpace, start_us: int, end_us: int
    ) -> list[Name]:
        """Of the bookings held in a period, those that the block may meet or has warned."""
        held = self._held(schedule, start_us, end_us)
        found = {name for name, it in held.items() if space.block.id in it.hazards}
        if len(space.boxes):
            # A booking may be early or late, and its boxes allow for neither.
            slack = np.array([-1, 0, 0, 0, 1, 0, 0, 0]) * schedule.widest_headway_us
            boxes = space.boxes + slack
            whole = hull_of(boxes)
            _, west, south, _, _, east, north, _ = whole[0].tolist()
            names = [
                name
                for name, (_, _, (a, b, c, d), _) in held.items()
                if a <= east and b <= north and c >= west and d >= south
            ]
            theirs = np.vstack([np.empty((0, 8)), *(held[it].boxes for it in names)])
            owners = np.repeat(np.arange(len(names)), [len(held[it].boxes) for it in names])
            is_near = overlaps(theirs, whole)[:, 0]
            theirs, owners = theirs[is_near], owners[is_near]
            for at in range(0, len(boxes), _BOXES_AT_ONCE):
                met = overlaps(theirs, boxes[at : at + _BOXES_AT_ONCE]).any(axis=1)
                found.update(names[it] for it in owners[met].tolist())
        return [name for name in held if name in found]

    def _held(self, schedule: Schedule, start_us: int, end_us: int) -> dict[Name, _Outline]:
        held = {}
        for uss, booking_id, revision in self._database.rows(
            "SELECT uss, id, revision FROM bookings WHERE holding = 1 AND land_us >= ?"
            " AND launch_us <= ? ORDER BY launch_us",
            [start_us, end_us],
        ):
            outline = self.known.get(name := (uss, booking_id))
            if outline is None or outline.revision != revision:
                outline = self.known[name] = self._read(schedule, name, revision)
            held[name] = outline
        if len(self.known) > len(held) + _MOST_UNUSED:
            self.known = held.copy()
        return held

    def _read(self, schedule: Schedule, name: Name, revision: int) -> _Outline:
        sql = "SELECT reservation FROM bookings WHERE uss = ? AND id = ?"
        stated = parse(Reservation, parse(Signed, self._database.value(sql, name)).payload)
        boxes = boxes_of(pieces_of(schedule.network, schedule.records_for(legs_from(stated.legs))))
        bounds_m = hull_of(boxes)[0, [1, 2, 5, 6]].tolist()
        return _Outline(revision, boxes, bounds_m, frozenset(it.id for it in stated.hazards))
