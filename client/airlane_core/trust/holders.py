"""Marks by which a USS knows its own records in an open log, and nobody else can.

Without them, two members that were given the very same legs would each find them logged.
"""

import hashlib
import struct

from airlane.v1.log_pb2 import LogEntry
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import lane_rows_of, rows_of
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_core.trust.roots import framed

MARK_BYTES = 4
RANDOM_SALT_BYTES = 16
MarkedRow = tuple[tuple[str, int, int, float], bytes]


def holder_marks(stated: Reservation, count: int) -> tuple[bytes, ...]:
    """They differ from leg to leg, so they do not join legs into a route."""
    secret = framed(b"airlane.holder/1", stated.uss.encode(), stated.id.encode())
    return _marks_in(hashlib.shake_128(secret).digest(count * MARK_BYTES))


def _marks_in(data: bytes) -> tuple[bytes, ...]:
    return struct.unpack_from(f"{MARK_BYTES}s" * (len(data) // MARK_BYTES), data)


def marked_records(entry: LogEntry) -> set[MarkedRow]:
    return set(zip(rows_of(entry.added), _marks_in(entry.holders), strict=False))


def marked_legs(stated: Reservation) -> set[MarkedRow]:
    rows = lane_rows_of(stated.legs)
    return set(zip(rows, holder_marks(stated, len(rows)), strict=False))


def commitment_to(stated: Reservation) -> bytes:
    """What the log holds in place of the legs that it does not show."""
    times_us, ends_m = (
        [*stated.legs.entry_us, *stated.legs.exit_us],
        stated.legs.connector_ends_m[:],
    )
    parts = stated.salt, stated.uss.encode(), stated.id.encode()
    numbers = struct.pack(f">{len(times_us)}q", *times_us), struct.pack(f">{len(ends_m)}d", *ends_m)
    return hashlib.sha256(framed(b"airlane.connectors/1", *parts, *numbers)).digest()


def lanes_digest(stated: Reservation) -> bytes:
    """It ends the salt, so that an earlier release works out the same commitment."""
    return hashlib.sha256(framed(b"airlane.lanes/1", *map(str.encode, stated.legs.lane))).digest()


def commits_to_lanes(stated: Reservation) -> bool:
    return len(stated.salt) > RANDOM_SALT_BYTES


def needs_commitment(stated: Reservation) -> bool:
    """An ended or revoked reservation may have other legs than those that were logged."""
    has_hidden_legs = commits_to_lanes(stated) or bool(stated.legs.connector_ends_m)
    return has_hidden_legs and stated.state in HOLDING_STATES


def lacks_commitment(entry: LogEntry, stated: Reservation) -> bool:
    if not needs_commitment(stated):
        return False
    if commits_to_lanes(stated) and stated.salt[RANDOM_SALT_BYTES:] != lanes_digest(stated):
        return True
    return commitment_to(stated) not in entry.commitments
