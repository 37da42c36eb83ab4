"""An authority restored from a backup writes nothing until its members have filled the gap.

Writing any sooner could sign a second entry for a revision, or book a slot that is already held.
"""

import secrets
from dataclasses import replace

from airlane.v1 import authority_pb2 as pb
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED, Reservation
from airlane_client.accountability.claims import claims_of, tip_after, tip_before
from airlane_client.errors import NotAllowedError, RefusedError, VerificationError
from airlane_client.reservation import HOLDING_STATES
from airlane_node.authority import membership
from airlane_node.authority.bookings import Booking
from airlane_node.authority.draft import Draft
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database


def hold(database: Database, revision: int) -> None:
    if database.meta("recover_after") is None:
        database.set_meta("recover_after", revision)
        database.set_meta("reported", "")


def _awaited(database: Database, ledger: Ledger) -> list[str]:
    reported = (database.meta("reported") or "").split()
    return [member.name for member in ledger.members.members if member.name not in reported]


def hold_reason(database: Database, ledger: Ledger) -> str:
    if (revision := database.meta("recover_after")) is None:
        return ""
    return (
        f"the authority was restored at revision {revision} and may be behind its members; it "
        f"takes no writes until it hears from {', '.join(_awaited(database, ledger)) or 'one'}"
    )


def join(draft: Draft, uss: str, request: pb.JoinRequest) -> pb.JoinResponse:
    database, revision = draft.database, draft.ledger.tip.revision
    if request.HasField("head"):
        ahead = claims_of(request.head, draft.ledger.trust)[-1].revision > revision
        if ahead and request.head.signed_us > int(database.meta("resumed_us") or 0):
            hold(database, revision)
    if (after := database.meta("recover_after")) is not None:
        return pb.JoinResponse(revision=revision, recover_after_revision=int(after))
    membership.enter(draft, uss, request.address)
    return pb.JoinResponse(revision=revision)


def recover(draft: Draft, uss: str, request: pb.RecoverRequest) -> None:
    database, ledger = draft.database, draft.ledger
    if database.meta("recover_after") is None:
        raise RefusedError("the authority is not recovering")
    entries, tip = [], ledger.tip
    for signed in request.entries:
        entry = ledger.trust.open(signed, LogEntry)
        if entry.revision > tip.revision:
            if tip_before(entry) != tip:
                raise VerificationError(f"entry {entry.revision} does not continue the log")
            entries.append((entry, signed))
            tip = tip_after(entry, signed)
    bookings = [Booking(ledger.trust.open(it, Reservation), it) for it in request.reservations]
    if any(booking.stated.uss != uss for booking in bookings):
        raise NotAllowedError("a member can give back only its own reservations")
    for entry, signed in entries:
        ledger.apply(entry, signed)
        draft.log.append(entry.revision, signed)
    for booking in bookings:
        _restore(draft, booking)
    if request.done:
        database.set_meta("reported", f"{database.meta('reported')} {uss}")
        if not _awaited(database, ledger):
            _finish(draft)


def _restore(draft: Draft, booking: Booking) -> None:
    stated = booking.stated
    known = draft.bookings.get(stated.uss, stated.id)
    if known is None:
        draft.bookings.save(booking)
    elif (known.stated.revision, known.stated.version) < (stated.revision, stated.version):
        draft.bookings.save(replace(known, stated=stated, signed=booking.signed, last_request=b""))


def resume(draft: Draft) -> None:
    """Go on without the members that have not reported; whatever only they hold is given up."""
    if draft.database.meta("recover_after") is None:
        raise RefusedError("the authority is not waiting for any member")
    draft.database.set_meta("resumed_us", draft.now_us)
    _finish(draft)


def _finish(draft: Draft) -> None:
    database = draft.database
    after = int(database.meta("recover_after") or 0)
    # A reply can reach a member just before a crash that keeps its entry from everyone.
    end = draft.ledger.tip.revision
    for booking in draft.bookings.since(end if draft.ledger.is_open else after):
        _log_again(draft, booking, end)
    database.set_meta("recover_after", None)
    database.set_meta("epoch", secrets.token_hex(8))  # every replica reloads


def _log_again(draft: Draft, booking: Booking, end: int) -> None:
    """Issue a booking anew, so that the log covers it and its holder hears of it."""
    stated = booking.stated
    if stated.state in HOLDING_STATES and (
        stated.booked_revision > end or not draft.ledger.is_open
    ):
        legs, state = booking.legs, stated.state
        stated.state = BOOKING_STATE_REVOKED  # so that no legs are taken out of the log for it
        draft.restate(booking, state, legs=legs)
    else:
        stated.version += 1
        draft.warn(booking, stated.hazards[:])
