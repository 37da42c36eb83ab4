"""Closed windows less open intervals, in integers, so that a single instant can remain."""

from collections.abc import Iterable

Interval = tuple[int, int]


def subtract(windows: Iterable[Interval], forbidden: list[Interval]) -> list[Interval]:
    """What is left of sorted, disjoint, closed `windows` outside the open `forbidden` intervals."""
    forbidden.sort()
    left: list[Interval] = []
    index, count = 0, len(forbidden)
    blocked_until = -(2**62)
    for start, end in windows:
        start = max(start, blocked_until)
        while index < count and forbidden[index][0] < end:
            low, high = forbidden[index]
            index += 1
            # An open interval between neighbouring integers holds none, so it must split nothing.
            if high > start and high - low > 1:
                if low >= start:
                    left.append((start, low))
                start = blocked_until = high
        if start <= end:
            left.append((start, end))
    return left
