"""What the node has asked for a flight, kept until no copy of the request can still be granted.

Whichever way an answer comes, or however late, it is then checked against its question, and the
flight takes up the trip that it answers.
"""

import base64
import hashlib
import json
import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace

from airlane.v1.authority_pb2 import SlotRequest
from airlane.v1.common_pb2 import POLICY_EXACT, LaneRecords
from airlane.v1.flight_pb2 import Trip
from airlane_core.encoding.wire import ways_from
from airlane_core.model.errors import VerificationError
from airlane_node.scheduling.plan import Plan

_MOST_KEPT = 32
_NEVER_US = 2**62


@dataclass(frozen=True, slots=True)
class Asked:
    plans: list[str]  # digests
    start_us: int
    end_us: int
    arrive_by_us: int
    # The trip that the flight has if this is granted, where that is a new one.
    new_trip: str = ""

    @classmethod
    def of(cls, slot: SlotRequest, plans: Iterable[Plan], new_trip: Trip | None = None) -> "Asked":
        is_exact = slot.policy == POLICY_EXACT
        return cls(
            sorted(map(_digest, plans)),
            slot.desired_us if is_exact else slot.window.start_us,
            slot.desired_us if is_exact else slot.window.end_us,
            slot.arrive_by_us if slot.HasField("arrive_by_us") else _NEVER_US,
            base64.b64encode(new_trip.SerializeToString()).decode() if new_trip else "",
        )

    @property
    def trip(self) -> Trip | None:
        return Trip.FromString(base64.b64decode(self.new_trip)) if self.new_trip else None


def _digest(plan: Plan) -> str:
    count = len(plan.speeds_mps)
    numbers = struct.pack(f"<I{count}d{count + 1}q", count, *plan.speeds_mps, *plan.offsets_us)
    return hashlib.sha256(numbers + "\n".join(plan.lanes).encode()).hexdigest()[:32]


def with_another(earlier: list[Asked], new: Asked) -> list[Asked]:
    """A retry, whose window has only shrunk, adds nothing."""
    if any(
        it.start_us <= new.start_us and replace(it, start_us=new.start_us) == new for it in earlier
    ):
        return earlier
    return [*earlier, new][-_MOST_KEPT:]


def answered_by(questions: Iterable[Asked], legs: LaneRecords) -> Asked | None:
    """The latest that these legs would answer."""
    entries_us, exits_us, speeds_mps = legs.entry_us[:], legs.exit_us[:], legs.speed_mps[:]
    is_whole = 0 < len(entries_us) == len(exits_us) == len(speeds_mps)
    if not is_whole or entries_us[1:] != exits_us[:-1]:
        return None
    launch_us = entries_us[0]
    offsets_us = (0, *[exit_us - launch_us for exit_us in exits_us])
    if not 0 <= min(offsets_us) <= max(offsets_us) < _NEVER_US:
        return None
    ways = ways_from(legs.lane, legs.connector_ends_m, VerificationError)
    digest = _digest(plan := Plan(tuple(ways), tuple(speeds_mps), offsets_us))
    fitting = [
        it
        for it in questions
        if digest in it.plans
        and it.start_us <= launch_us <= it.end_us
        and launch_us + plan.arrival_us <= it.arrive_by_us
    ]
    return fitting[-1] if fitting else None


def to_text(questions: list[Asked]) -> str:
    rows = [[it.plans, it.start_us, it.end_us, it.arrive_by_us, it.new_trip] for it in questions]
    return json.dumps(rows) if rows else ""


def from_text(text: str) -> list[Asked]:
    return [Asked(*values) for values in json.loads(text)] if text else []
