"""An authority restored from a backup writes nothing until its members have filled the gap.

Writing any sooner could sign a second entry for a revision, or book a slot that is already held.
"""

import logging
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.model.errors import NotAllowedError, RefusedError, VerificationError
from airlane_core.trust.claims import claims_of, disputed_revision, tip_after, tip_before
from airlane_node.authority.operations import closing, editions, owned_sites, reissuing, rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.state import Ledger
from airlane_node.legacy.nodes import require_readable
from airlane_node.storage.database import Database

_log = logging.getLogger(__name__)


def _is_held(database: Database) -> bool:
    return database.meta("recover_after") is not None


def hold(database: Database, revision: int) -> None:
    if not _is_held(database):
        database.set_meta("reported", "")
        database.set_meta("recover_after", revision)


def is_since_recovery(database: Database, time_us: int) -> bool:
    """What was lost before the last recovery ended has been given up, and starts no other."""
    return time_us > int(database.meta("recovered_us") or 0)


def _absence(database: Database, uss: str) -> list[int]:
    """For a member that a recovery did not wait for: the log's end at its start and finish."""
    return [int(word) for word in (database.meta(f"absent {uss}") or "").split()]


def _note_absence(database: Database, uss: str, end: int = 0) -> None:
    """With no `end`, it is unknown where the logs part, so all its flights are checked."""
    if not _absence(database, uss):
        database.set_meta(f"absent {uss}", f"{end} {end}")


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
    latest_edition = transaction.ledger.editions[-1]
    require_readable(latest_edition.network, latest_edition.edition > 0, request)
    database, revision = transaction.database, transaction.ledger.tip.revision
    trust = transaction.ledger.trust
    shown = claims_of(request.head, trust)[-1].revision if request.head.type else 0
    is_forked = _note_fork(transaction, uss, request.head)
    is_ahead = shown > revision and not is_forked
    if is_ahead and is_since_recovery(database, request.head.signed_us):
        hold(database, revision)
        database.set_meta("shown_revision", max(shown, _shown_revision(database)))
    if request.estate.type:
        with suppress(
            VerificationError
        ):  # its key may have been revoked, which is no bar to joining
            owned_sites.take_back(transaction, uss, request.estate)
    if request.reservation.type:
        latest = Booking(trust.open(request.reservation, Reservation), request.reservation)
        _note_if_lost(transaction, uss, latest, is_forked)
    if _is_held(database) and is_forked and _absence(database, uss):
        _note_reported(transaction, uss)  # what it has cannot fill the gap, so it is taken in late
    if (after := database.meta("recover_after")) is not None:
        if uss in _reported(database) and not is_ahead:
            return pb.JoinResponse(revision=revision)
        return pb.JoinResponse(revision=revision, recover_after_revision=int(after))
    if absence := _absence(database, uss):
        # Its entries are of no use now, and it may no longer have them all.
        return pb.JoinResponse(revision=max(revision, shown), recover_after_revision=absence[0])
    return pb.JoinResponse(revision=revision)


def _note_if_lost(transaction: Transaction, uss: str, latest: Booking, is_forked: bool) -> None:
    """A reservation can show a loss that the member's copy of the log does not."""
    database, end = transaction.database, transaction.ledger.tip.revision
    if (
        _is_held(database)
        or _absence(database, uss)
        or not reissuing.is_lost(transaction.ledger, transaction.bookings, latest)
    ):
        return
    last, signed_us = transaction.log.entry(end), latest.signed.signed_us
    is_written_over = latest.stated.revision <= end or (last and last.signed_us > signed_us)
    if is_forked or is_written_over or not is_since_recovery(database, signed_us):
        _note_absence(database, uss)
    else:
        hold(database, end)


def go_on(transaction: Transaction, unheard: Iterable[str]) -> None:
    """Note where the log stood, in case one of these members turns out to have had more."""
    for uss in unheard:
        if transaction.database.meta(f"unheard {uss}") is None:
            place = f"{transaction.ledger.tip.revision} {transaction.now_us}"
            transaction.database.set_meta(f"unheard {uss}", place)


def _note_fork(transaction: Transaction, uss: str, head: Signed) -> bool:
    """Whether the log has written over what the member had. Its flights are then taken in late."""
    database, agrees = transaction.database, _agrees(transaction.ledger, transaction.log, head)
    was_forked = uss in rules.forked_members(database)
    is_forked = agrees is False or (was_forked and agrees is None)
    if place := database.meta(f"unheard {uss}"):
        database.set_meta(f"unheard {uss}", None)
        end, went_on_us = map(int, place.split())
        if transaction.ledger.tip.revision > end:
            _note_absence(database, uss, end)
            is_forked |= agrees is None and head.signed_us < went_on_us
    if is_forked != was_forked:
        _set_forked(database, uss, is_forked)
    return is_forked


def _set_forked(database: Database, uss: str, is_forked: bool) -> None:
    forked = set(rules.forked_members(database)) - {uss}
    if is_forked:
        forked.add(uss)
        _note_absence(database, uss)
        _log.error("the log is forked: %s has entries that were lost in a rollback", uss)
    database.set_meta("forked", " ".join(sorted(forked)))


def _agrees(ledger: Ledger, log: LogStore, head: Signed) -> bool | None:
    """None if the member's head is beyond the log's end."""
    trust = ledger.trust
    if not head.type:
        return True
    if (revision := claims_of(head, trust)[-1].revision) > ledger.tip.revision:
        return None
    ours = log.entry(revision) or log.entry(revision + 1)
    return ours is None or disputed_revision(ours, head, trust) is None


def recover(transaction: Transaction, uss: str, request: pb.RecoverRequest) -> None:
    database, ledger = transaction.database, transaction.ledger
    bookings = [Booking(ledger.trust.open(it, Reservation), it) for it in request.reservations]
    if any(booking.stated.uss != uss for booking in bookings):
        raise NotAllowedError("a member can give back only its own reservations")
    if not _is_held(database):
        _recover_late(transaction, uss, bookings, request.done)
        return
    entries, tip = list[tuple[LogEntry, Signed]](), ledger.tip
    for signed in request.entries:
        entry = ledger.trust.open(signed, LogEntry)
        if entry.revision > tip.revision:
            if tip_before(entry) != tip:
                if not entries and entry.revision == tip.revision + 1:
                    _set_forked(database, uss, True)
                    database.set_meta("shown_revision", None)  # the others show theirs again
                raise VerificationError(f"entry {entry.revision} does not continue the log")
            entries.append((entry, signed))
            tip = tip_after(entry, signed)
    for entry, signed in entries:
        ledger.apply(entry, signed)
        transaction.log.append(entry.revision, signed)
    for booking in bookings:
        _restore(transaction, booking)
    if request.done:
        _note_reported(transaction, uss)


def _note_reported(transaction: Transaction, uss: str) -> None:
    database = transaction.database
    database.set_meta("reported", " ".join(sorted({*_reported(database), uss})))
    if not _awaited(database, transaction.ledger):
        _finish(transaction)


def _recover_late(transaction: Transaction, uss: str, bookings: list[Booking], done: bool) -> None:
    if not (absence := _absence(transaction.database, uss)):
        raise RefusedError("the authority is not recovering")
    for booking in bookings:
        reissuing.take_late(transaction, booking, absence[1])
    if done:
        transaction.database.set_meta(f"absent {uss}", None)
        editions.start_sweep(transaction)


def _restore(transaction: Transaction, booking: Booking) -> None:
    bookings, stated = transaction.bookings, booking.stated
    known = bookings.get(stated.uss, stated.id)
    if known is None:
        bookings.save(booking)
    elif (known.stated.revision, known.stated.version) < (stated.revision, stated.version):
        if known.stated.booked_revision != stated.booked_revision:
            reissuing.note_replaced(transaction.database, known)
        bookings.save(replace(known, stated=stated, signed=booking.signed, last_request=b""))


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
    transaction.bookings.outlines.forget()  # another replica's restored bookings are in no entry
    reissuing.reissue_all(transaction, int(database.meta("recover_after") or 0))
    closing.start_all_again(transaction)
    editions.start_sweep(transaction)
    database.set_meta("recovered_us", transaction.now_us)
    database.set_meta("recover_after", None)
    database.set_meta("shown_revision", None)
    database.set_meta("epoch", secrets.token_hex(8))  # every replica reloads
