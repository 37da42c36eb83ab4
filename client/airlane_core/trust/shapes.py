"""Where a reservation's legs lie, whichever version of the network it was made on."""

import math
from bisect import insort
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain

from airlane.v1.network_pb2 import Network
from airlane_core.model.approach import Move
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import Connector, Leg, Segment


class Shapes:
    def __init__(self) -> None:
        self.versions: set[int] = set()
        # Each lane's ends, and the network version from which it had them, oldest first.
        self._ends: dict[str, list[tuple[int, Segment]]] = defaultdict(list)

    def add(self, network: Network) -> None:
        self.versions.add(network.version)
        points = {it.id: (it.east_m, it.north_m, it.ground_m + it.up_m) for it in network.junctions}
        for lane in network.lanes:
            # After a gap, a version in between may yet come, and have that id for another lane.
            ends, before = (points[lane.start], points[lane.end]), network.version - 1
            if before not in self.versions or self.ends_of(lane.id, before) != ends:
                insort(self._ends[lane.id], (network.version, ends))

    @property
    def lanes(self) -> list[Segment]:
        return list(dict.fromkeys(ends for known in self._ends.values() for _, ends in known))

    def ends_of(self, way: str, version: int) -> Segment | None:
        """None for a lane that neither that version nor an earlier one had."""
        if isinstance(way, Connector):
            if not all(map(math.isfinite, chain(*way.ends))):
                raise VerificationError("a connector's ends are not finite")
            return way.ends
        known = reversed(self._ends.get(way, ()))
        return next((ends for since, ends in known if since <= version), None)

    def moves(self, number: int, legs: Iterable[Leg], version: int) -> list[Move]:
        """A version that is no longer kept is read as the first that is."""
        version = max(version, min(self.versions, default=0))
        placed = ((leg, self.ends_of(leg.lane, version)) for leg in legs)
        return [Move(number, *ends, leg.entry_us, leg.exit_us) for leg, ends in placed if ends]
