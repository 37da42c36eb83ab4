"""The few ideas that the scheduler and its auditors must share."""

from typing import NamedTuple

US_PER_S = 1_000_000
# Without aircraft limits, and with them.
NETWORK_FORMATS = ("airlane.network/1", "airlane.network/2")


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


def is_crossing(ways_in: int, ways_out: int, *, launch: bool, land: bool) -> bool:
    """Whether two flights can pass a junction without sharing a lane."""
    has_common_lane = (ways_in == 1 and not launch) or (ways_out == 1 and not land)
    return ways_in + ways_out > 1 and not has_common_lane
