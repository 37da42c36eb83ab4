"""An authority restored from a backup writes nothing until its members have filled the gap.

Writing any sooner could sign a second entry for a revision, or book a slot that is already held.
"""

import logging
import secrets
from collections.abc import Iterable
from dataclasses import replace

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.reservation_pb2 import Reservation
from airlane_client.model.errors import NotAllowedError, RefusedError, VerificationError
from airlane_client.trust.claims import claims_of, disputed_revision, tip_after, tip_before
from airlane_node.authority.operations import closing, reissuing, rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database

_log = logging.getLogger(__name__)


def hold(database: Database, revision: int) -> None:
    if database.meta("recover_after") is None:
        database.set_meta("reported", "")
        database.set_meta("recover_after", revision)


def is_since_recovery(database: Database, time_us: int) -> bool:
    """What was lost before the last recovery ended has been given up, and starts no other."""
    return time_us > int(database.meta("recovered_us") or 0)


def _absence(database: Database, uss: str) -> list[int]:
    """For a member that a recovery did not wait for: the log's end at its start and finish."""
    return [int(word) for word in (database.meta(f"absent {uss}") or "").split()]


def _shown_revision(database: Database) -> int:
    """The furthest that a member has proved the log to have reached."""
    return int(database.meta("shown_revision") or 0)


def _reported(database: Database) -> set[str]:
    return set((database.meta("reported") or "").split())


def _awaited(database: Database, ledger: Ledger) -> list[str]:
    reported = _reported(database)
    return [member.name for member in ledger.members.members if member.name not in reported]


def hold_reason(database: Database, ledger: Ledger) -> str:
    if (revision := database.meta("recover_after")) is None:
        return ""
    awaited = ", ".join(_awaited(database, ledger)) or "a member"
    return (
        f"the authority was restored at revision {revision} and may be behind its members; it "
        f"takes no writes until it hears from {awaited}"
    )


def join(transaction: Transaction, uss: str, request: pb.JoinRequest) -> pb.JoinResponse:
    if transaction.ledger.network.aircraft and request.network_format < 2:
        raise RefusedError(
            "this federation's network is an airlane.network/2, which this node's release cannot "
            "read, so it will book nothing; stop the node and upgrade airlane"
        )
    database, revision = transaction.database, transaction.ledger.tip.revision
    trust = transaction.ledger.trust
    shown = claims_of(request.head, trust)[-1].revision if request.head.type else 0
    # A reply can be ahead of the member's copy of the log.
    issued = (
        trust.open(request.reservation, Reservation).revision if request.reservation.type else 0
    )
    claimed = (shown, request.head.signed_us), (issued, request.reservation.signed_us)
    is_forked = _note_fork(transaction, uss, request.head, claimed)
    is_ahead = shown > revision and not is_forked
    if not is_forked and any(
        at > revision and is_since_recovery(database, us) for at, us in claimed
    ):
        hold(database, revision)
        if is_ahead and is_since_recovery(database, request.head.signed_us):
            database.set_meta("shown_revision", max(shown, _shown_revision(database)))
    if (after := database.meta("recover_after")) is not None:
        if uss in _reported(database) and not is_ahead:
            return pb.JoinResponse(revision=revision)
        return pb.JoinResponse(revision=revision, recover_after_revision=int(after))
    if absence := _absence(database, uss):
        return pb.JoinResponse(revision=revision, recover_after_revision=absence[0])
    return pb.JoinResponse(revision=revision)


def go_on(transaction: Transaction, unheard: Iterable[str]) -> None:
    """Note where the log stood, in case one of these members turns out to have had more."""
    for uss in unheard:
        if transaction.database.meta(f"unheard {uss}") is None:
            place = f"{transaction.ledger.tip.revision} {transaction.now_us}"
            transaction.database.set_meta(f"unheard {uss}", place)


def _note_fork(
    transaction: Transaction, uss: str, head: Signed, claimed: Iterable[tuple[int, int]]
) -> bool:
    """Whether the log has written over what the member had. Its flights are then taken in late."""
    database, forked = transaction.database, set(rules.forked_members(transaction.database))
    agrees = _agrees(transaction, head)
    is_forked = agrees is False or (uss in forked and agrees is None)
    if place := database.meta(f"unheard {uss}"):
        database.set_meta(f"unheard {uss}", None)
        end, went_on_us = map(int, place.split())
        has_lost = any(at > end and signed_us < went_on_us for at, signed_us in claimed)
        if has_lost and transaction.ledger.tip.revision > end:
            is_forked |= agrees is None
            if not _absence(database, uss):
                database.set_meta(f"absent {uss}", f"{end} {end}")
    if is_forked != (uss in forked):
        database.set_meta("forked", " ".join(sorted(forked ^ {uss})))
        if is_forked:
            if not _absence(database, uss):  # where the logs part is unknown, so all is rechecked
                database.set_meta(f"absent {uss}", "0 0")
            _log.error("the log is forked: %s has entries that were lost in a rollback", uss)
    return is_forked


def _agrees(transaction: Transaction, head: Signed) -> bool | None:
    """None if the member's head is beyond the log's end."""
    trust, log = transaction.ledger.trust, transaction.log
    if not head.type:
        return True
    if (revision := claims_of(head, trust)[-1].revision) > transaction.ledger.tip.revision:
        return None
    ours = log.entry(revision) or log.entry(revision + 1)
    return ours is None or disputed_revision(ours, head, trust) is None


def recover(transaction: Transaction, uss: str, request: pb.RecoverRequest) -> None:
    database, ledger = transaction.database, transaction.ledger
    bookings = [Booking(ledger.trust.open(it, Reservation), it) for it in request.reservations]
    if any(booking.stated.uss != uss for booking in bookings):
        raise NotAllowedError("a member can give back only its own reservations")
    if database.meta("recover_after") is None:
        _recover_late(transaction, uss, bookings, request.done)
        return
    entries, tip = [], ledger.tip
    for signed in request.entries:
        entry = ledger.trust.open(signed, LogEntry)
        if entry.revision > tip.revision:
            if tip_before(entry) != tip:
                raise VerificationError(f"entry {entry.revision} does not continue the log")
            entries.append((entry, signed))
            tip = tip_after(entry, signed)
    for entry, signed in entries:
        ledger.apply(entry, signed)
        transaction.log.append(entry.revision, signed)
    for booking in bookings:
        _restore(transaction, booking)
    if request.done:
        database.set_meta("reported", " ".join(sorted({*_reported(database), uss})))
        if not _awaited(database, ledger):
            _finish(transaction)


def _recover_late(transaction: Transaction, uss: str, bookings: list[Booking], done: bool) -> None:
    if not (absence := _absence(transaction.database, uss)):
        raise RefusedError("the authority is not recovering")
    for booking in bookings:
        reissuing.take_late(transaction, booking, absence[1])
    if done:
        transaction.database.set_meta(f"absent {uss}", None)


def _restore(transaction: Transaction, booking: Booking) -> None:
    stated = booking.stated
    known = transaction.bookings.get(stated.uss, stated.id)
    if known is None:
        transaction.bookings.save(booking)
    elif (known.stated.revision, known.stated.version) < (stated.revision, stated.version):
        transaction.bookings.save(
            replace(known, stated=stated, signed=booking.signed, last_request=b"")
        )


def resume(transaction: Transaction) -> None:
    """Go on without the members that have not reported. Slots that only they know of go free."""
    database = transaction.database
    if (after := database.meta("recover_after")) is None:
        raise RefusedError("the authority is not waiting for any member")
    if (shown := _shown_revision(database)) > transaction.ledger.tip.revision:
        raise RefusedError(
            f"a member has revision {shown}, and going on from "
            f"{transaction.ledger.tip.revision} would fork the log; wait for its entries, or "
            "restore a newer backup"
        )
    for uss in _awaited(database, transaction.ledger):
        if not _absence(database, uss):
            database.set_meta(f"absent {uss}", f"{after} {transaction.ledger.tip.revision}")
    _finish(transaction)


def _finish(transaction: Transaction) -> None:
    database = transaction.database
    after = int(database.meta("recover_after") or 0)
    # A reply can reach a member just before a crash that keeps its entry from everyone.
    end = transaction.ledger.tip.revision
    for booking in transaction.bookings.since(end if transaction.ledger.is_open else after):
        reissuing.log_again(transaction, booking, end)
    closing.start_all_again(transaction)
    database.set_meta("recovered_us", transaction.now_us)
    database.set_meta("recover_after", None)
    database.set_meta("shown_revision", None)
    database.set_meta("epoch", secrets.token_hex(8))  # every replica reloads
