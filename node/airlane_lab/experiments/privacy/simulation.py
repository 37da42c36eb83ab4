"""Requests booked by the real authority on a simulated clock, and what one member sees of it."""

import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from heapq import heappop, heappush
from itertools import count, cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from airlane.v1 import authority_pb2 as pb
from airlane.v1.log_pb2 import Blur, LogEntry
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import FederationSettings, legs_from
from airlane_core.model.errors import AirlaneError, LimitError, RefusedError
from airlane_core.model.legs import US_PER_S, Leg, Window
from airlane_core.model.times import HORIZON_US, now_us
from airlane_lab.demand import reserve_request
from airlane_lab.experiments.privacy.traffic import HOUR_US, MAX_PLANS, Request
from airlane_node.airspace.network import Network
from airlane_node.authority.backups import begin_log
from airlane_node.authority.operations import flying, reserving
from airlane_node.authority.operations.rules import Quota
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.budgets import Budgets
from airlane_node.authority.state.schema import GRID_KEY, SCHEMA, SURVEY_KEY
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority, Job
from airlane_node.authority.writing.upkeep import publish_held_records
from airlane_node.federation.roots import Roots
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import EXACT_TIMES, Grid, Policy, find_launch
from airlane_node.storage.schema import open_database

CURIOUS_MEMBER = 0
# A client whose local answer was stale asks again after the next batch, this often in all.
_LOCAL_TRIES = 3
_CURIOUS = f"uss{CURIOUS_MEMBER}"
_PROBE_WINDOW_US = 1_800 * US_PER_S
_FALSE_FLIGHTS_BEFORE, _SAVING_US = 300, 6 * 3_600 * US_PER_S
# On a network with a headway of hours, the budget would buy millions of queries. These are plenty.
_MOST_QUERIES = 50_000


class Attacker(StrEnum):
    """Each also does what those before it do."""

    # It activated false flights some hours ago, and has not spent a probe since.
    SAVES = "saves"
    # It pads its bookings, to be lent probes. The padding is free, and is in nobody's way.
    OVERDRAWS = "overdraws"
    # Once it cannot afford to cancel a probe, it keeps it, to activate as a false flight.
    LIES = "lies"


class Answer(NamedTuple):
    asked_us: int
    windows: list[Window]


@dataclass(slots=True)
class View:
    """All that the curious member has: the log, its own flights and the answers to its queries."""

    blur: Blur
    # It is told how many flights its rivals fly, and over what period they launch.
    rival_flights: int
    period: Window
    # The records that each entry of the log added.
    entries: list[list[Leg]] = field(default_factory=list)
    # By the number of the entry that the booking made.
    own: dict[int, Slot] = field(default_factory=dict)
    answers: dict[Plan, list[Answer]] = field(default_factory=lambda: defaultdict(list))


class Campaign:
    """The curious member's probes, all made at one instant."""

    def __init__(self, transaction: Transaction, quota: Quota, attacker: Attacker) -> None:
        self._transaction, self._quota, self._attacker = transaction, quota, attacker
        self.now_us, self.probes, self.kept = transaction.now_us, 0, list[Booking]()
        # It leaves so much of its budget for later.
        self.spare = 0.0

    @property
    def left(self) -> float:
        """A real member would have to work this out."""
        budgets = self._transaction.budgets
        return budgets.standing(_CURIOUS).left if budgets.is_kept else math.inf

    def ask(self, plan: Plan, time_us: int) -> tuple[int | None, bool]:
        """The earliest launch from a time on, if any, and whether the member still holds it.

        Raises LimitError when it can go no further.
        """
        is_kept = self.left < self.spare + 1
        if is_kept and self._attacker is not Attacker.LIES:
            raise LimitError("the rest is for later")
        window = Window(time_us, time_us + _PROBE_WINDOW_US)
        wanted = reserve_request(f"p{self.probes}", plan, window, time_us)
        self.probes += 1
        try:
            (booking,) = reserving.reserve(self._transaction, self._quota, _CURIOUS, wanted)
        except RefusedError:
            return None, False
        if is_kept:
            self.kept.append(booking)
        else:
            self.cancel(booking)
        for copy in () if self._attacker is Attacker.SAVES else "ab":
            padding = Reservation(uss=_CURIOUS, id=booking.stated.id + copy)
            padding.legs.entry_us.append(booking.launch_us)
            self._transaction.budgets.hold(replace(booking, stated=padding))
        return booking.launch_us, is_kept

    def cancel(self, booking: Booking) -> None:
        request = pb.AuthorityServiceCancelRequest(booking=_version_of(booking))
        reserving.cancel(self._transaction, _CURIOUS, request)


class Simulation:
    def __init__(self, authority: Authority, requests: Sequence[Request], local: bool) -> None:
        """With `local`, each client picks a time from its node's windows and asks for just that."""
        self._authority, self._blur = authority, authority.ledger.settings.blur
        self._replica = Ledger(authority.trust)
        self._events: list[tuple[int, int, Callable[[], None]]] = []
        self._order = count()
        # The signing key is valid from today. Budgets go by the clock's hours, so it starts on one.
        self._now_us, self.view = now_us(), View(self._blur, 0, Window(0, 0))
        authority.clock = lambda: self._now_us
        if authority.budgets.is_kept and not self._blur.grid_us:
            self._save_up(requests[:_FALSE_FLIGHTS_BEFORE])
        self.start_us = self._now_us = self._now_us + -self._now_us % HOUR_US
        self._next_batch_us = 0
        self.requests = requests
        period = Window(
            self.start_us + min(it.window.start_us for it in requests),
            self.start_us + max(it.window.end_us for it in requests),
        )
        self.view = View(self._blur, sum(it.member != CURIOUS_MEMBER for it in requests), period)
        self.flights: list[Slot] = []
        self.rivals_flights: list[Slot] = []
        self.turned_away = 0
        self._follow()
        self.view.entries.clear()  # the founding entry
        for request in requests:
            tries = _LOCAL_TRIES if local else 0
            self._at(self.start_us + request.sent_us, partial(self._reserve, request, tries))

    def _save_up(self, requests: Sequence[Request]) -> None:
        for number, it in enumerate(requests):
            window = Window(self._now_us, self._now_us + _PROBE_WINDOW_US)
            wanted = reserve_request(f"s{number}", it.plan, window, self._now_us)
            reserve = partial(reserving.reserve, quota=self._authority.quota, uss=_CURIOUS)
            if isinstance(booked := self._transact(partial(reserve, request=wanted)), list):
                self._now_us = booked[0].launch_us
                self._transact(_activation(booked[0]))
        self._now_us += _SAVING_US

    def query(self, after_us: int, plan: Plan, grid: Grid = EXACT_TIMES) -> None:
        def ask() -> None:
            schedule = self._authority.ledger.schedule
            windows = schedule.windows(plan, self._now_us, self._now_us + HORIZON_US)
            self.view.answers[plan].append(Answer(self._now_us, grid.within(windows)))

        self._at(self.start_us + after_us, ask)

    def query_in_turn(self, plans: Sequence[Plan], every_us: int, grid: Grid = EXACT_TIMES) -> int:
        """From the first request until the last landing. Returns the number of queries."""
        first_us = min(it.sent_us for it in self.requests)
        last_us = max(it.window.end_us + it.plan.duration_us for it in self.requests)
        times_us = range(first_us, last_us, max(every_us, (last_us - first_us) // _MOST_QUERIES))
        for time_us, plan in zip(times_us, cycle(plans)):
            self.query(time_us, plan, grid)
        return len(times_us)

    @property
    def own_grid(self) -> Grid:
        return self._authority.budgets.grid_of(_CURIOUS)

    def campaign(
        self, after_us: int, play: Callable[[Campaign], None], attacker: Attacker = Attacker.SAVES
    ) -> None:
        """Let the member probe until it is stopped, and then undo it all.

        So several campaigns can each spend the same budget, and the flights are an honest day's.
        """

        def run(transaction: Transaction) -> None:
            transaction.database.rows("SAVEPOINT campaign")
            warnings = logging.getLogger(Budgets.__module__)
            warnings.setLevel(logging.ERROR)  # nobody need be told that this budget ran out
            try:
                play(campaign := Campaign(transaction, self._authority.quota, attacker))
            finally:
                warnings.setLevel(logging.NOTSET)
            for booking in campaign.kept:
                campaign.cancel(booking)
            transaction.database.rows("ROLLBACK TO campaign")

        self._at(self.start_us + after_us, partial(self._transact, run))

    def run(self) -> None:
        while self._events:
            self._now_us, _, action = heappop(self._events)
            action()
        self.view.rival_flights = len(self.rivals_flights)

    def _at(self, time_us: int, action: Callable[[], None]) -> None:
        heappush(self._events, (time_us, next(self._order), action))

    def _transact(self, operation: Callable[[Transaction], Any]) -> Any:
        (result,) = self._authority.transact([Job(operation)])
        self._follow()
        if isinstance(result, AirlaneError) and not isinstance(result, RefusedError | LimitError):
            raise result
        return result

    def _follow(self) -> None:
        authority = self._authority
        after, until = self._replica.tip.revision, authority.ledger.tip.revision
        for signed in authority.log.entries(after, until):
            entry = authority.trust.open(signed, LogEntry)
            self._replica.apply(entry, signed)
            self.view.entries.append(legs_from(entry.added))

    def _reserve(self, request: Request, local_tries: int) -> None:
        window = Window(*(self.start_us + time_us for time_us in request.window))
        desired_us = self.start_us + request.desired_us
        if local_tries:
            schedule = self._replica.schedule
            found_us = find_launch(schedule, request.plan, window, Policy.CLOSEST, desired_us)
            if found_us is None:
                return
            window, desired_us = Window(found_us, found_us), found_us
        wanted = reserve_request(f"f{next(self._order)}", request.plan, window, desired_us)
        quota, uss = self._authority.quota, f"uss{request.member}"
        result = self._transact(partial(reserving.reserve, quota=quota, uss=uss, request=wanted))
        if isinstance(result, LimitError):
            self.turned_away += 1
        elif not isinstance(result, RefusedError):
            self._booked(request, result[0])
        elif local_tries > 1:
            self._at(self._next_batch_us, partial(self._reserve, request, local_tries - 1))

    def _booked(self, request: Request, booking: Booking) -> None:
        self.flights.append(slot := Slot(request.plan, booking.launch_us))
        if request.member == CURIOUS_MEMBER:
            self.view.own[len(self.view.entries) - 1] = slot
        else:
            self.rivals_flights.append(slot)
        if (batch_us := self._blur.batch_us) and self._next_batch_us <= self._now_us:
            self._next_batch_us = (
                self._now_us + batch_us - (self._now_us - self.start_us) % batch_us
            )
            self._at(self._next_batch_us, partial(self._transact, publish_held_records))
        uss, version = booking.stated.uss, _version_of(booking)
        if self._authority.ledger.settings.HasField("probing"):
            self._at(booking.launch_us, partial(self._transact, _activation(booking)))
        elif self._blur.decoys:  # elsewhere the time of this entry has nothing more to give away
            end = partial(flying.end, uss=uss, request=pb.EndRequest(booking=version))
            self._at(booking.land_us + request.end_delay_us, partial(self._transact, end))


def _version_of(booking: Booking) -> pb.BookingVersion:
    return pb.BookingVersion(id=booking.stated.id, version=booking.stated.version)


def _activation(booking: Booking) -> Callable[[Transaction], Any]:
    request = pb.ActivateRequest(booking=_version_of(booking))
    return partial(flying.activate, uss=booking.stated.uss, request=request)


@contextmanager
def simulation(
    network: Network,
    settings: FederationSettings,
    requests: Sequence[Request],
    *,
    local: bool = False,
    survey: dict[str, Any] | None = None,
) -> Iterator[Simulation]:
    """A federation that serves no port, in a temporary folder."""
    roots = Roots.create("localhost:1")
    signer = roots.new_signer()
    with TemporaryDirectory(prefix="airlane-privacy-") as folder:
        path = Path(folder) / "authority.db"
        begin_log(path, roots.trust, signer, settings, network)
        with closing(open_database(path, SCHEMA)) as database:
            database.rows("PRAGMA synchronous = OFF")  # nothing here outlives the run
            database.set_meta(GRID_KEY, "the same in every run")
            if survey:
                database.set_meta(SURVEY_KEY, json.dumps(survey))
            authority = Authority(database, roots.trust, signer, max_bookings=MAX_PLANS)
            yield Simulation(authority, requests, local)
