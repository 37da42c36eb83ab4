"""Boxes in time and space, and which of them overlap. `boxes.pxd` gives the C types."""

import math
from array import array
from collections.abc import Sequence

from airlane_node.scheduling.sky import Piece

# The least and then the most of time, east, north and height.
Box = Sequence[float]


class Boxes:
    def __init__(self, boxes: Sequence[Box]) -> None:
        self._count = len(boxes)
        # A last row holds one box round them all.
        self._rows = array("d", [math.inf] * 4 + [-math.inf] * 4) * (self._count + 1)
        for number, box in enumerate(boxes):
            self._put(number, box)

    def _put(self, number: int, box: Box) -> None:
        whole = 8 * self._count
        for low in range(4):
            least, most = box[low], box[low + 4]
            self._rows[8 * number + low], self._rows[8 * number + low + 4] = least, most
            self._rows[whole + low] = min(self._rows[whole + low], least)
            self._rows[whole + low + 4] = max(self._rows[whole + low + 4], most)

    def overlaps(self, other: "Boxes") -> list[tuple[int, int]]:
        """Each pair that overlaps, as the number of one of these and of one of the other's."""
        found: list[tuple[int, int]] = []
        if self._meets(self._count, other, other._count):
            for own in range(self._count):
                if self._meets(own, other, other._count):
                    for theirs in range(other._count):
                        if self._meets(own, other, theirs):
                            found.append((own, theirs))
        return found

    def _meets(self, own: int, other: "Boxes", theirs: int) -> bool:
        for low in range(4):
            if self._rows[8 * own + low] > other._rows[8 * theirs + low + 4]:
                return False
            if self._rows[8 * own + low + 4] < other._rows[8 * theirs + low]:
                return False
        return True


def box_round(
    piece: Piece, first_us: float, last_us: float, aside_m: float = 0.0, above_m: float = 0.0
) -> Box:
    """For a piece that is put off by any time in a period, with room round it."""
    entry_us, exit_us, x, y, z, to_x, to_y, to_z = piece
    west, south, bottom = min(x, to_x) - aside_m, min(y, to_y) - aside_m, min(z, to_z) - above_m
    east, north, top = max(x, to_x) + aside_m, max(y, to_y) + aside_m, max(z, to_z) + above_m
    return entry_us + first_us, west, south, bottom, exit_us + last_us, east, north, top
