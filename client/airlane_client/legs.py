"""The two values that all scheduling is made of."""

from typing import NamedTuple

US_PER_S = 1_000_000


class Leg(NamedTuple):
    """One aircraft's crossing of one lane: all that other members learn of a flight."""

    lane: str
    entry_us: int
    exit_us: int
    speed_mps: float


class Window(NamedTuple):
    """A closed interval of launch times. Its two ends may be equal."""

    start_us: int
    end_us: int
