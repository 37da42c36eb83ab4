"""Closures, and other traffic's volumes, which may last as long.

A closure may revoke a whole day's bookings, which takes too long for one transaction. So it stands
at once, and the flights in it are dealt with a few at a time, those that land first going first.
"""

import json
from typing import NamedTuple

from airlane.v1 import log_pb2
from airlane_core.model.errors import NotFoundError, StaleVersionError
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import blocking, rules
from airlane_node.authority.operations.closure_request import Closure, lanes_in
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database

# In `meta`: for each unfinished closure, the landing time that it has reached, and when it did.
_UNFINISHED_KEY = "closing"
_ABANDONED_US = 2 * US_PER_S


class Progress(NamedTuple):
    revoked: int
    warned: int
    # The landing time to go on from; None once every flight has been dealt with.
    next_us: int | None


def close(transaction: Transaction, closure: Closure, made_for: Network) -> log_pb2.Block:
    """Follow it with `go_on`, in the same transaction and then until that is done."""
    block = closure.block
    if block.id not in transaction.ledger.blocks:
        requests.future_window(block.period, transaction.now_us, "period")
        place_in_edition(transaction.ledger, block, made_for)
        if (network := transaction.ledger.network).version != made_for.version:
            block.lanes[:] = sorted({*block.lanes, *lanes_in(network, block.areas)})
        begin(transaction, block)
    return transaction.ledger.blocks[block.id]


def place_in_edition(ledger: Ledger, block: log_pb2.Block, made_for: Network) -> None:
    if made_for.version < ledger.settings.network_version:
        raise StaleVersionError("a new edition began meanwhile; try again")
    block.edition = ledger.edition


def begin(transaction: Transaction, block: log_pb2.Block) -> None:
    transaction.entry.impose(block)
    _note(transaction.database, transaction.now_us, block.id, 0)


def go_on(transaction: Transaction, block_id: str) -> Progress:
    block = transaction.ledger.blocks.get(block_id)
    place = _unfinished(transaction.database).get(block_id)
    progress = Progress(0, 0, None)
    if block and place:
        spaces = blocking.spaces_of(transaction.ledger, block)
        bookings, next_us = _some_near(transaction, block, spaces, place[0])
        progress = Progress(*blocking.apply(transaction, block, spaces, bookings), next_us)
    _note(transaction.database, transaction.now_us, block_id, progress.next_us)
    return progress


def preview(
    transaction: Transaction, block: log_pb2.Block, spaces: blocking.Spaces, from_us: int
) -> Progress:
    """What `go_on` would do."""
    if not from_us:
        requests.future_window(block.period, transaction.now_us, "period")
    bookings, next_us = _some_near(transaction, block, spaces, from_us)
    touched = [
        it
        for it in bookings
        if blocking.hazard_to(transaction.ledger, transaction.now_us, it, block, spaces)
    ]
    revoked = sum(rules.can_be_moved(it, transaction.now_us) for it in touched)
    return Progress(revoked, len(touched) - revoked, next_us)


def reopen(transaction: Transaction, block_id: str) -> None:
    if block_id not in transaction.ledger.blocks:
        raise NotFoundError(f"there is no block {block_id!r:.60}")
    blocking.lift(transaction, block_id)


def abandoned(database: Database, now_us: int) -> list[str]:
    places = _unfinished(database).items()
    return [name for name, (_, noted_us) in places if abs(now_us - noted_us) > _ABANDONED_US]


def start_all_again(transaction: Transaction) -> None:
    """After a restore, which brings back closures and flights but not how far each had got."""
    for block in transaction.ledger.current_blocks(transaction.now_us):
        if block.kind in (log_pb2.BLOCK_KIND_CLOSURE, log_pb2.BLOCK_KIND_TRAFFIC):
            _note(transaction.database, transaction.now_us, block.id, 0)


def _some_near(
    transaction: Transaction, block: log_pb2.Block, spaces: blocking.Spaces, from_us: int
) -> tuple[list[Booking], int | None]:
    start_us, end_us = blocking.period_of(transaction.ledger, transaction.now_us, block)
    return transaction.bookings.some_holding(
        blocking.meeting(spaces), max(start_us, from_us), end_us
    )


def _unfinished(database: Database) -> dict[str, tuple[int, int]]:
    places: dict[str, tuple[int, int]] = json.loads(database.meta(_UNFINISHED_KEY) or "{}")
    return places


def _note(database: Database, now_us: int, block_id: str, next_us: int | None) -> None:
    places = _unfinished(database)
    places.pop(block_id, None)
    if next_us is not None:
        places[block_id] = next_us, now_us
    database.set_meta(_UNFINISHED_KEY, json.dumps(places) if places else None)
