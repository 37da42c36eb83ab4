"""Publishing and withdrawing editions, and moving bookings into the one in force at their launch.

That sweep may take a month's bookings, so it goes a slice at a time, those that land first going
first. Until it reaches a booking, that keeps its place in the air, but is not cleared to launch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

from airlane.v1 import edition_pb2 as pb
from airlane.v1 import log_pb2
from airlane.v1 import reservation_pb2 as states
from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import membership, rules, stops
from airlane_node.authority.operations.edition_draft import Basis, Edition
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.estates import Estates, set_survey_text
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import clear_only_of, is_free, slot_of, without
from airlane_node.scheduling.schedule import ALL_TIME_US, Schedule
from airlane_node.storage.database import Database

# So that no flight which launches after the start has been cleared yet.
MIN_NOTICE_US = requests.ACTIVATION_LEAD_US + 30 * US_PER_S
MAX_NOTICE_US = 366 * 86_400 * US_PER_S
# In `meta`: the landing time that the sweep has reached, and a hash of the last draft published.
_SWEEP_KEY, _DRAFT_KEY = "edition_sweep", "edition_draft"


def basis_of(ledger: Ledger, estates: Estates) -> Basis:
    require_none_coming(ledger)
    return Basis(
        ledger.settings,
        ledger.network,
        estates.survey_text(ledger.edition),
        ledger.editions[-1].edition,
        max(it.network.version for it in ledger.editions),
    )


def require_none_coming(ledger: Ledger) -> None:
    if coming := ledger.coming:
        raise RefusedError(
            f"edition {coming.edition} starts at {format_time(coming.settings.starts_us)}, and "
            "nothing else can change the network or the rules until it starts or is withdrawn"
        )


def require_notice(starts_us: int, now_us: int) -> None:
    if not now_us + MIN_NOTICE_US <= starts_us <= now_us + MAX_NOTICE_US:
        raise InvalidInputError(
            f"an edition must start from {MIN_NOTICE_US // US_PER_S} s to a year after it has been "
            f"proven and published, not at {format_time(starts_us)}"
        )


def members_too_old(ledger: Ledger) -> list[str]:
    return [it.name for it in ledger.members.members if not it.reads_editions]


def require_members_ready(ledger: Ledger, without_members: Sequence[str]) -> None:
    left_out = {membership.require_member(ledger, name).name for name in without_members}
    if too_old := [name for name in members_too_old(ledger) if name not in left_out]:
        raise RefusedError(
            f"the software of {', '.join(too_old)} is too old for editions; wait for an upgrade, "
            "or go on without that member (--without)"
        )


def is_published(ledger: Ledger, database: Database, draft: pb.EditionDraft) -> bool:
    is_withdrawn = ledger.editions[-1].is_withdrawn
    return not is_withdrawn and database.meta(_DRAFT_KEY) == rules.fingerprint(draft).hex()


def publish(
    transaction: Transaction, draft: pb.EditionDraft, edition: Edition, basis: Basis
) -> None:
    if is_published(transaction.ledger, transaction.database, draft):
        return
    if basis_of(transaction.ledger, transaction.estates)[-2:] != basis[-2:]:
        raise RefusedError("the network changed during the proof; try again")
    require_notice(draft.starts_us, transaction.now_us)
    require_members_ready(transaction.ledger, draft.without_members)
    transaction.entry.announce(edition.settings, edition.network)
    set_survey_text(transaction.database, edition.settings.edition, edition.survey_text)
    transaction.database.set_meta(_DRAFT_KEY, rules.fingerprint(draft).hex())
    start_sweep(transaction)


def withdraw(transaction: Transaction, number: int) -> None:
    ledger = transaction.ledger
    if (edition := ledger.named(number)).is_withdrawn:
        return
    if not edition.settings.state or edition.settings.starts_us <= transaction.now_us:
        raise RefusedError(f"edition {number} has started; publish another in its place")
    transaction.entry.set_state(number, log_pb2.EDITION_STATE_WITHDRAWN)
    # Or the next change to the network in force would take the withdrawn one's version.
    network = ledger.network
    parts = network.junctions.values(), network.lanes.values(), network.sites.values()
    renumbered = network.with_parts(*parts, edition.network.version + 1)
    transaction.entry.set_network(renumbered, ledger.edition)
    start_sweep(transaction)


def begin(transaction: Transaction) -> None:
    if (coming := transaction.ledger.coming) and coming.settings.starts_us <= transaction.now_us:
        transaction.entry.set_state(coming.edition, log_pb2.EDITION_STATE_UNSPECIFIED)


def retirable(ledger: Ledger) -> set[int]:
    """Those that are past or withdrawn, and have no block. The last stays, to keep its number."""
    past = {it.edition for it in ledger.editions[:-1] if it.edition != ledger.in_force}
    return past - {block.edition for block in ledger.blocks.values()}


def retire(transaction: Transaction, unbooked: set[int]) -> None:
    for edition in sorted(unbooked & retirable(transaction.ledger)):
        transaction.entry.retire(edition)
        set_survey_text(transaction.database, edition, None)


def start_sweep(transaction: Transaction) -> None:
    if len(transaction.ledger.editions) > 1:
        transaction.database.set_meta(_SWEEP_KEY, 0)


def is_sweeping(database: Database) -> bool:
    return database.meta(_SWEEP_KEY) is not None


def sweep_on(transaction: Transaction) -> None:
    if (from_us := transaction.database.meta(_SWEEP_KEY)) is None:
        return
    ledger, now_us = transaction.ledger, transaction.now_us
    bookings, next_us = transaction.bookings.some_holding(
        lambda it: ledger.at(it.legs.entry_us[0]).edition != it.edition,
        max(int(from_us), now_us),
        ALL_TIME_US[1],
    )
    shared_until_us = _shared_until_us(transaction)
    for booking in bookings:
        if rules.can_be_moved(booking, now_us):
            _move(transaction, booking, shared_until_us)
    transaction.database.set_meta(_SWEEP_KEY, next_us)


def _shared_until_us(transaction: Transaction) -> int:
    """A flight that launches after this meets none that the sweep leaves in another edition."""
    editions = transaction.ledger.editions
    last_us = max(editions[-1].settings.starts_us, transaction.now_us + MIN_NOTICE_US)
    aloft = transaction.bookings.skim(last_us, last_us, only_holding=True)
    on_pad_us = sum(
        it.schedule.widest_headway_us + round(it.network.rules.pad_dwell_s * US_PER_S)
        for it in editions
    )
    return max([last_us, *(it.stated.legs.exit_us[-1] for it in aloft)]) + 2 * on_pad_us


def _move(transaction: Transaction, booking: Booking, shared_until_us: int) -> None:
    old = transaction.ledger.of(booking.edition)
    new = transaction.turn_to(old.at(booking.launch_us).edition, booking.launch_us)
    was, now = old.network.rules, new.network.rules
    # The rule between editions is the stricter, so it is spared for flights that will follow it.
    is_clear = (
        booking.launch_us > shared_until_us
        and was.spacing_from_m(now) <= was.spacing_m
        and now.tolerance_s <= was.tolerance_s
        and now.pad_dwell_s <= was.pad_dwell_s
    )
    minded = [it for it in new.schedule.neighbours if not (is_clear and it is old.schedule)]
    network = transaction.network_for(booking.stated.uss)
    survey_text = partial(transaction.estates.survey_text, new.edition)
    with without(old.schedule, booking.legs), clear_only_of(new.schedule, minded):
        is_kept = not new.shows_more_than(old) and _fits(
            booking, old.network, network, survey_text, new.schedule
        )
    if not is_kept:
        transaction.restate(booking, states.BOOKING_STATE_REVOKED, cause=states.CAUSE_EDITION)
        return
    moved = transaction.restate(
        booking,
        states.BOOKING_STATE_BOOKED,
        legs=booking.legs,
        cause=states.CAUSE_EDITION,
        edition=new.edition,
    )
    transaction.budgets_of(moved).hold(moved)


def _fits(
    booking: Booking,
    old: Network,
    new: Network,
    survey_text: Callable[[], str | None],
    schedule: Schedule,
) -> bool:
    """Whether the very same flight could be booked on the new network."""
    slot = slot_of(booking.legs)
    if not all(
        old.has(it) and new.has(it) and old.ends(it) == new.ends(it) for it in slot.plan.lanes
    ):
        return False
    try:
        (plan,) = stops.checked_plans(new, survey_text, [plan_message(slot.plan)])
    except (InvalidInputError, NotFoundError, RefusedError):
        return False
    return plan == slot.plan and is_free(schedule, slot)


class Forecast:
    """What the sweep would do, if it were only for the flights that it keeps."""

    def __init__(self, edition: Edition) -> None:
        self._edition, self._kept = edition, Schedule(edition.network)
        self.bookings: list[pb.AffectedBooking] = []

    def go_on(self, transaction: Transaction, from_us: int) -> int | None:
        """Returns the landing time to go on from, if there are more."""
        starts_us = self._edition.settings.starts_us
        bookings, next_us = transaction.bookings.some_holding(
            lambda it: it.legs.entry_us[0] >= starts_us, max(from_us, starts_us), ALL_TIME_US[1]
        )
        for it in bookings:
            uss, name = it.name
            fate = self._fate_of(transaction, it)
            self.bookings.append(
                pb.AffectedBooking(uss=uss, id=name, launch_us=it.launch_us, fate=fate)
            )
        return next_us

    def _fate_of(self, transaction: Transaction, booking: Booking) -> pb.Fate.ValueType:
        ledger, edition = transaction.turn_to(booking.edition), self._edition
        old = transaction.network_for(booking.stated.uss)
        new = transaction.estates.network_for(edition.network, booking.stated.uss)
        if not _sites_of(old, booking) <= new.open_sites.keys():
            return pb.FATE_SITE_LOST
        if edition.settings.privacy < ledger.settings.privacy:
            return pb.FATE_LEFT_TO_OPERATOR
        if not _fits(booking, old, new, lambda: edition.survey_text, self._kept):
            return pb.FATE_REPLANNED
        self._kept.add(booking.legs)
        return pb.FATE_KEPT


def _sites_of(network: Network, booking: Booking) -> set[str]:
    """Those at whose pads it launches, lands or stays."""
    ways, (launches, landings) = [leg.lane for leg in booking.legs], network.pads_at
    if not all(map(network.has, ways)):
        return set()
    ends = [ways[-1], *(a.lane for a, b in pairwise(booking.legs) if not b.speed_mps)]
    found = [
        launches.get(network.ends(ways[0])[0]),
        *(landings.get(network.ends(it)[1]) for it in ends),
    ]
    return set(filter(None, found))
