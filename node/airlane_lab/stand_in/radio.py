"""One direction of a radio link that delays its packets."""

import math
import random
from collections import deque

from airlane_core.model.legs import US_PER_S

# From a recorded link. The log-normal shape between them is our assumption.
MEDIAN_DELAY_S, P99_DELAY_S = 0.3, 1.0
_SPREAD = math.log(P99_DELAY_S / MEDIAN_DELAY_S) / 2.326
# A delay is a queue, which takes about this long to build or drain. Also assumed.
_MEMORY_S = 2.0


class Radio:
    """Packets keep their order."""

    def __init__(self, rng: random.Random, median_s: float = MEDIAN_DELAY_S) -> None:
        self._gauss, self._median_s = rng.gauss, median_s
        self._level, self._level_us = rng.gauss(0, 1), 0
        self._packets: deque[tuple[int, bytes]] = deque()

    def send(self, packet: bytes, now_us: int) -> None:
        kept = math.exp(-max(now_us - self._level_us, 0) / US_PER_S / _MEMORY_S)
        self._level = kept * self._level + self._gauss(0, math.sqrt(1 - kept**2))
        self._level_us = now_us
        delay_s = self._median_s * math.exp(_SPREAD * self._level)
        self._packets.append((now_us + round(delay_s * US_PER_S), packet))

    def arrivals(self, now_us: int) -> list[bytes]:
        arrived = []
        while self._packets and self._packets[0][0] <= now_us:
            arrived.append(self._packets.popleft()[1])
        return arrived
