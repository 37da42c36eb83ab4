"""The small rules that the authority's operations share."""

import hashlib
import re
from collections.abc import Iterable, Sequence

from google.protobuf.message import Message

from airlane.v1.authority_pb2 import BookingVersion
from airlane.v1.reservation_pb2 import BOOKING_STATE_BOOKED, BookingState
from airlane_core.encoding.wire import enum_word
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    UnavailableError,
)
from airlane_core.model.legs import Point
from airlane_node.airspace.network import MAX_COORDINATE_M, Network
from airlane_node.authority.state.booking_store import Booking, BookingStore
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.requests import NOTICE_US
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Slot, in_the_way, slot_of
from airlane_node.storage.database import Database

_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")


def check_id(text: str) -> str:
    if not _ID.fullmatch(text):
        raise InvalidInputError(f"the id {text!r:.70} must be 1 to 64 letters, digits, - or _")
    return text


def point_from(numbers: Sequence[float]) -> Point | None:
    if not numbers:
        return None
    if len(numbers) != 3 or not all(abs(value_m) <= MAX_COORDINATE_M for value_m in numbers):
        raise InvalidInputError("a position must be three finite numbers near the network")
    return numbers[0], numbers[1], numbers[2]


def fingerprint(*parts: Message | str) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        data = part.encode() if isinstance(part, str) else part.SerializeToString()
        digest.update(len(data).to_bytes(4) + data)
    return digest.digest()[:16]


def forked_members(database: Database) -> list[str]:
    return (database.meta("forked") or "").split()


def check_not_behind(ledger: Ledger, database: Database, uss: str, known_revision: int) -> None:
    """A member on another branch may stay ahead for good, and its aircraft must still be served."""
    is_behind = known_revision > ledger.tip.revision
    if is_behind and uss not in forked_members(database):
        raise UnavailableError(
            f"the authority is at revision {ledger.tip.revision}, behind this member's "
            f"{known_revision}; it may have been restored from a backup"
        )


def own_booking(bookings: BookingStore, uss: str, booking_id: str) -> Booking:
    """Another member's booking is not found, just as one that does not exist."""
    booking = bookings.get(uss, check_id(booking_id))
    if booking is None:
        raise NotFoundError(f"there is no booking {booking_id!r}")
    return booking


def booking_to_change(
    transaction: Transaction, uss: str, named: BookingVersion, *request: Message | str
) -> tuple[Booking, bytes | None]:
    """The booking and the request's fingerprint, which is None if it was already carried out.

    The transaction turns to the booking's edition.
    """
    check_not_behind(transaction.ledger, transaction.database, uss, named.known_revision)
    booking = own_booking(transaction.bookings, uss, named.id)
    transaction.turn_to(booking.edition, booking.launch_us)
    mark = fingerprint(str(named.version), *request)
    if booking.last_request == mark:
        return booking, None
    if named.version != booking.stated.version:
        raise StaleVersionError(
            f"booking {named.id} is at version {booking.stated.version}, not {named.version}"
        )
    return booking, mark


def require_state(booking: Booking, action: str, *states: BookingState.ValueType) -> None:
    if booking.stated.state not in states:
        word = enum_word(BookingState.Name(booking.stated.state), "BookingState").replace("_", " ")
        raise RefusedError(f"booking {booking.stated.id} is {word}, so it cannot be {action}")


def can_be_moved(booking: Booking, now_us: int) -> bool:
    """Whether it surely has not launched, and there is time to tell its operator."""
    return booking.stated.state == BOOKING_STATE_BOOKED and booking.launch_us > now_us + NOTICE_US


def is_misplaced(ledger: Ledger, booking: Booking) -> bool:
    """Whether another edition than its own is in force at its launch."""
    return ledger.at(booking.launch_us).edition != booking.edition


def bookings_in_the_way(
    ledger: Ledger, bookings: BookingStore, slots: Sequence[Slot], skimmed: Sequence[Booking]
) -> list[Booking]:
    """Those of this edition's skimmed bookings that conflict with a slot, now verified."""
    schedule, near = ledger.schedule, {}
    for slot in slots:
        lanes = lanes_touching(schedule.network, slot.plan.lanes)
        start_us = slot.launch_us - schedule.widest_headway_us
        end_us = slot.land_us + schedule.widest_headway_us
        for it in (it for it in skimmed if it.edition == ledger.edition):
            is_aloft = it.land_us >= start_us and it.launch_us <= end_us
            if is_aloft and (schedule.network.chart or not lanes.isdisjoint(it.stated.legs.lane)):
                near[it.name] = it
    names = in_the_way(schedule, slots, {name: slot_of(it.legs) for name, it in near.items()})
    return [own_booking(bookings, *name) for name in names]


def lanes_touching(network: Network, lane_ids: Iterable[str]) -> set[str]:
    """These lanes, and those that meet them at a guarded junction."""
    found = {name for name in lane_ids if name in network.lanes}
    ends = {end for name in found for end in (network.lanes[name].start, network.lanes[name].end)}
    guarded = ends & network.guarded_junctions
    return found | {lane.id for end in guarded for lane in network.lanes_at(end)}


class Quota:
    """The most bookings that one USS may hold. It counts in the database only near the limit."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._at_most: dict[str, int] = {}

    def forget(self) -> None:
        self._at_most.clear()

    def take(self, bookings: BookingStore, now_us: int, uss: str, count: int) -> None:
        if self._at_most.get(uss, self._most) + count > self._most:
            self._at_most[uss] = bookings.count_held(uss, now_us)
        if self._at_most[uss] + count > self._most:
            raise LimitError(f"a USS may hold at most {self._most:,} bookings at once")
        self._at_most[uss] += count
