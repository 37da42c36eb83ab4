"""Slot trades: holders' consents wait here until the asker's booking can use them."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from airlane.v1.reservation_pb2 import BOOKING_STATE_BOOKED, CAUSE_TRADE
from airlane.v1.trade_pb2 import MemberSigned, TradeConsent, TradeOffer
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError, LimitError, NotAllowedError, RefusedError
from airlane_core.model.legs import Window
from airlane_core.trust.member_signing import MAX_MOVES, MAX_OFFER_LIFE_US
from airlane_node.authority.operations import rules
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import (
    Ask,
    Slot,
    could_meet,
    place_all,
    place_trading,
    slot_of,
)
from airlane_node.storage.database import Database, upsert

_MAX_CONSENTS = 1_024


def consent(
    database: Database, now_us: int, uss: str, given: TradeConsent, signed: MemberSigned
) -> None:
    _check_expiry(now_us, given.expires_us)
    requests.check_count("moves", len(given.moves), MAX_MOVES)
    if len(given.offer_hash) != hashlib.sha256().digest_size:
        raise InvalidInputError("a consent must name its offer by SHA-256")
    for move in given.moves:
        rules.check_id(move.id)
        requests.future_window(move.window, now_us)
    database.rows("DELETE FROM consents WHERE expires_us < ?", [now_us])
    if database.value("SELECT count(*) FROM consents WHERE uss = ?", [uss]) >= _MAX_CONSENTS:
        raise LimitError(f"a USS may have at most {_MAX_CONSENTS:,} consents open")
    database.rows(
        upsert("consents", ["offer_hash", "uss"], ["expires_us", "consent"]),
        [given.offer_hash, uss, given.expires_us, signed.SerializeToString()],
    )


def make_room(
    transaction: Transaction, uss: str, asks: Sequence[Ask], offer: TradeOffer, offer_bytes: bytes
) -> Slot:
    """Move the consenting flights that are in the way, and return the slot that this frees."""
    _check_offer(transaction.ledger, transaction.now_us, uss, asks, offer)
    if free := place_all(transaction.ledger.schedule, asks):
        return free[0]
    offer_hash = hashlib.sha256(offer_bytes).digest()
    willing = _willing(transaction, offer_hash)
    if transaction.ledger.network.chart:  # holders could not tell which are in the way
        is_near = could_meet(transaction.ledger.network, asks[0].plans[0], asks[0].window)
        willing = [it for it in willing if is_near(slot_of(it[0].legs))]
    options = {n: (slot_of(booking.legs), window) for n, (booking, window) in enumerate(willing)}
    grids = [transaction.budgets.grid_of(booking.stated.uss) for booking, _ in willing]
    schedule = transaction.ledger.schedule
    found = place_trading(schedule, asks[0], options, grids.__getitem__) if willing else None
    if found is None:
        # The same words whether or not anyone consented.
        raise RefusedError("there is no safe launch time, and no trade frees one")
    slot, moves = found
    for number, moved in moves.items():
        booking, window = willing[number]
        booking = replace(booking, keep_until_us=max(booking.keep_until_us, window.end_us))
        transaction.restate(booking, BOOKING_STATE_BOOKED, legs=moved.legs(), cause=CAUSE_TRADE)
    transaction.database.rows("DELETE FROM consents WHERE offer_hash = ?", [offer_hash])
    return slot


def _check_expiry(now_us: int, expires_us: int) -> None:
    if expires_us < now_us:
        raise RefusedError("the offer has expired")
    if expires_us > now_us + MAX_OFFER_LIFE_US:
        raise InvalidInputError("an offer may last at most a minute")


def _check_offer(
    ledger: Ledger, now_us: int, uss: str, asks: Sequence[Ask], offer: TradeOffer
) -> None:
    if offer.uss != uss:
        raise NotAllowedError("the offer is another member's")
    _check_expiry(now_us, offer.expires_us)
    ask = asks[0]
    if ledger.network.chart:  # the offer names no route, as its connectors are private
        same_plan = len(ask.plans) == 1 and ask.plans[0].duration_us <= offer.duration_us
    else:
        same_plan = ask.plans == [requests.plan_from(ledger.network, offer.plan)]
    within = (
        offer.window.start_us <= ask.window.start_us and ask.window.end_us <= offer.window.end_us
    )
    if len(asks) > 1 or not same_plan or not within:
        raise InvalidInputError("a trade books one flight, on the offer's plan and in its window")


def _willing(transaction: Transaction, offer_hash: bytes) -> list[tuple[Booking, Window]]:
    rows = transaction.database.rows(
        "SELECT uss, consent FROM consents WHERE offer_hash = ? AND expires_us >= ? ORDER BY uss",
        [offer_hash, transaction.now_us],
    )
    retiring = transaction.ledger.network.retiring_lanes
    soonest_us = transaction.now_us + requests.NOTICE_US
    willing = {}
    for holder, data in rows:
        for move in parse(TradeConsent, parse(MemberSigned, data).payload).moves:
            booking = transaction.bookings.get(holder, move.id)
            if (
                booking is not None
                and booking.stated.version == move.version
                and booking.edition == transaction.ledger.edition
                and rules.can_be_moved(booking, transaction.now_us)
                and retiring.isdisjoint(booking.stated.legs.lane)
            ):
                window = Window(max(move.window.start_us, soonest_us), move.window.end_us)
                willing[holder, move.id] = booking, requests.part_in(transaction.ledger, window)
    return list(willing.values())
