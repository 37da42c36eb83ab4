"""Limits that keep one caller from starving the rest."""

from collections import Counter
from time import monotonic

from airlane_core.model.errors import LimitError


class RateLimit:
    """A token bucket for each caller."""

    def __init__(self, per_s: float, burst: float, what: str) -> None:
        self._per_s, self._burst, self._what = per_s, max(burst, 1.0), what
        self._buckets: dict[str, tuple[float, float]] = {}

    def take(self, caller: str) -> None:
        now_s = monotonic()
        tokens, then_s = self._buckets.get(caller, (self._burst, now_s))
        tokens = min(tokens + (now_s - then_s) * self._per_s, self._burst)
        if tokens < 1:
            raise LimitError(f"over the limit of {self._what}; slow down")
        self._buckets[caller] = tokens - 1, now_s


class CountLimit:
    """How many calls each caller has open."""

    def __init__(self, most: int, what: str) -> None:
        self._most, self._what = most, what
        self._open: Counter[str] = Counter()

    def enter(self, caller: str) -> None:
        if self._open[caller] >= self._most:
            raise LimitError(f"over the limit of {self._most} {self._what} at once")
        self._open[caller] += 1

    def leave(self, caller: str) -> None:
        self._open[caller] -= 1
