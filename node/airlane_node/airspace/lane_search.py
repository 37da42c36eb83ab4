"""A* over a graph of lanes, in flat arrays. `lane_search.pxd` gives its C types."""

import math
from array import array
from collections.abc import Sequence

# For each lane, those from which it can be entered, with the cost from their start to its own.
Ways = Sequence[Sequence[tuple[int, float]]]
# The cost of a route, and its lanes.
Found = tuple[float, tuple[int, ...]]


class LaneSearch:
    """It keeps its working arrays between searches, so only one thread may use it."""

    def __init__(self, ways_in: Ways, starts_m: Sequence[Sequence[float]]) -> None:
        firsts, count = [0], len(ways_in)
        for ways in ways_in:
            firsts.append(firsts[-1] + len(ways))
        self._firsts = array("q", firsts)
        self._earlier = array("q", [lane for ways in ways_in for lane, _ in ways])
        self._steps_m = array("d", [cost_m for ways in ways_in for _, cost_m in ways])
        self._east_m = array("d", [point[0] for point in starts_m])
        self._north_m = array("d", [point[1] for point in starts_m])
        # These three hold for a lane only if its stamp is this search's.
        self._stamps, self._stamp = array("q", bytes(8 * count)), 0
        self._left_m, self._entry_m = array("d", bytes(8 * count)), array("d", bytes(8 * count))
        self._onward = array("q", bytes(8 * count))
        # A binary heap. A lane is expanded once, so each edge and each exit adds at most one item.
        room = 8 * (firsts[-1] + count + 1)
        self._keys_m, self._queued, self._size = array("d", bytes(room)), array("q", bytes(room)), 0

    def cheapest(
        self,
        origin: Sequence[float],
        entries: dict[int, float],
        exits: dict[int, float],
        barred: tuple[set[int], set[tuple[int, int]]],
        most_m: float,
    ) -> Found | None:
        """From a lane in `entries` to one in `exits`, if that costs less than `most_m`.

        It searches backwards. `barred` holds lanes, and pairs of lanes that may not follow in turn.
        """
        east_m, north_m, first, (lanes, pairs) = origin[0], origin[1], -1, barred
        self._stamp, self._size = self._stamp + 1, 0
        for lane in lanes:
            self._touch(lane)
            self._left_m[lane] = -1.0  # as if it had been expanded
        for lane, cost_m in entries.items():
            self._touch(lane)
            self._entry_m[lane] = cost_m
        for lane, cost_m in exits.items():
            self._reach(lane, -1, cost_m, east_m, north_m)
        while self._size and self._keys_m[0] < most_m:
            lane = self._pop()
            cost_m, self._left_m[lane] = self._left_m[lane], -1.0
            if cost_m < 0:
                continue
            if cost_m + self._entry_m[lane] < most_m:
                first, most_m = lane, cost_m + self._entry_m[lane]
            for at in range(self._firsts[lane], self._firsts[lane + 1]):
                earlier = self._earlier[at]
                if not (pairs and (earlier, lane) in pairs):
                    self._reach(earlier, lane, cost_m + self._steps_m[at], east_m, north_m)
        route = []
        while first >= 0:
            route.append(first)
            first = self._onward[first]
        return (most_m, tuple(route)) if route else None

    def _touch(self, lane: int) -> None:
        if self._stamps[lane] != self._stamp:
            self._stamps[lane], self._left_m[lane], self._entry_m[lane] = self._stamp, 1e300, 1e300

    def _reach(self, lane: int, onward: int, cost_m: float, east_m: float, north_m: float) -> None:
        self._touch(lane)
        if cost_m >= self._left_m[lane]:
            return
        self._left_m[lane], self._onward[lane] = cost_m, onward
        east_m, north_m = self._east_m[lane] - east_m, self._north_m[lane] - north_m
        key_m, at = cost_m + math.sqrt(east_m * east_m + north_m * north_m), self._size
        self._size += 1
        while at and self._keys_m[(at - 1) // 2] > key_m:
            parent = (at - 1) // 2
            self._keys_m[at], self._queued[at] = self._keys_m[parent], self._queued[parent]
            at = parent
        self._keys_m[at], self._queued[at] = key_m, lane

    def _pop(self) -> int:
        self._size -= 1
        best, key_m, lane, at = (
            self._queued[0],
            self._keys_m[self._size],
            self._queued[self._size],
            0,
        )
        while 2 * at + 1 < self._size:
            child = 2 * at + 1
            if child + 1 < self._size and self._keys_m[child + 1] < self._keys_m[child]:
                child += 1
            if self._keys_m[child] >= key_m:
                break
            self._keys_m[at], self._queued[at] = self._keys_m[child], self._queued[child]
            at = child
        self._keys_m[at], self._queued[at] = key_m, lane
        return best
