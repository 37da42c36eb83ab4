"""The few ideas that the scheduler and its auditors must share."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

US_PER_S = 1_000_000
# Without aircraft limits, with them, and a city network.
NETWORK_FORMATS = ("airlane.network/1", "airlane.network/2", "airlane.network/3")

# Metres east and north, and a true height.
Point = tuple[float, float, float]
Segment = tuple[Point, Point]

CONNECTOR_PREFIX = "connector "
_pack_ends = struct.Struct(">6d").pack


class Connector(str):
    """A straight leg that is in no lane. It stands wherever a lane's id can, as a "way".

    Its text encodes its two ends, so it compares and sorts as an id does.
    """

    __slots__ = ("ends",)
    ends: Segment

    def __new__(cls, start: Point, end: Point) -> "Connector":
        way = str.__new__(cls, CONNECTOR_PREFIX + _pack_ends(*start, *end).hex())
        way.ends = start, end
        return way

    @property
    def is_vertical(self) -> bool:
        start, end = self.ends
        return start[0] == end[0] and start[1] == end[1]

    def __repr__(self) -> str:
        return f"Connector{self.ends}"

    def __reduce__(self) -> tuple[type["Connector"], Segment]:
        return Connector, self.ends


def named(way: str) -> str:
    """For a message."""
    if not isinstance(way, Connector):
        return f"lane {way!r}"
    east_m, north_m, _ = way.ends[0]
    return f"the connector from east {east_m:.0f}, north {north_m:.0f}"


class Leg(NamedTuple):
    """One aircraft's crossing of one lane: all that other members learn of a flight.

    On a city network it may be a connector's instead. That has a `start` and an `end`, its `lane`
    names no lane, and other members never see it. A connector with no speed is a delivery's stay.
    """

    lane: str
    entry_us: int
    exit_us: int
    speed_mps: float

    @property
    def start(self) -> Point | None:
        """A connector's start, as metres east, north and true height. None in a lane."""
        return self.lane.ends[0] if isinstance(self.lane, Connector) else None

    @property
    def end(self) -> Point | None:
        """A connector's end. None in a lane."""
        return self.lane.ends[1] if isinstance(self.lane, Connector) else None

    def to_document(self) -> dict[str, Any]:
        """As in flights.jsonl."""
        document = self._asdict()
        if not isinstance(self.lane, Connector):
            return document
        del document["lane"]
        return {"start": list(self.lane.ends[0]), "end": list(self.lane.ends[1]), **document}


class Window(NamedTuple):
    """A closed interval of launch times. Its two ends may be equal."""

    start_us: int
    end_us: int


def sorties_of(speeds_mps: Sequence[float]) -> list[slice]:
    """The runs of legs before, between and after a flight's stays. Each is from rest to rest."""
    stays = [at for at, speed_mps in enumerate(speeds_mps) if not speed_mps]
    return list(map(slice, [0, *(at + 1 for at in stays)], [*stays, len(speeds_mps)]))


def is_crossing(ways_in: int, ways_out: int, *, launch: bool, land: bool) -> bool:
    """Whether two flights can pass a junction without sharing a lane."""
    has_common_lane = (ways_in == 1 and not launch) or (ways_out == 1 and not land)
    return ways_in + ways_out > 1 and not has_common_lane
