"""Requests booked by the real authority on a simulated clock, and what one member sees of it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from heapq import heappop, heappush
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import common_pb2
from airlane.v1.log_pb2 import Blur, Charter, LogEntry
from airlane_client.encoding.wire import legs_from
from airlane_client.model.errors import AirlaneError, RefusedError
from airlane_client.model.legs import Leg, Window
from airlane_client.model.times import HORIZON_US, now_us
from airlane_node.airspace.network import Network
from airlane_node.authority.backups import begin_log
from airlane_node.authority.operations import flying, reserving
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.schema import SCHEMA
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.committer import Authority, Job
from airlane_node.authority.writing.upkeep import publish_held_records
from airlane_node.federation.roots import Roots
from airlane_node.lab.experiments.privacy.traffic import Flight, Request
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Slot, slot_of
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import Policy, find_launch
from airlane_node.storage.schema import open_database

CURIOUS_MEMBER = 0
# A client whose local answer was stale asks again after the next batch, this often in all.
_LOCAL_TRIES = 3


class Entry(NamedTuple):
    signed_us: int
    added: list[Leg]


class Answer(NamedTuple):
    plan: Plan
    asked_us: int
    windows: list[Window]


@dataclass(slots=True)
class View:
    """All that the curious member has: the log, its own flights and the answers to its queries."""

    blur: Blur
    entries: list[Entry] = field(default_factory=list)
    # By the number of the entry that the booking made.
    own: dict[int, Slot] = field(default_factory=dict)
    answers: list[Answer] = field(default_factory=list)


class Simulation:
    def __init__(self, authority: Authority) -> None:
        self._authority, self._blur = authority, authority.ledger.charter.blur
        self._replica = Ledger(authority.trust)
        self._events: list[tuple[int, int, Callable[[], None]]] = []
        self._order = count()
        # The signing key is valid from today. Starting on the grid makes runs repeatable.
        self.start_us = self._now_us = now_us() + -now_us() % max(self._blur.grid_us, 1)
        authority.clock = lambda: self._now_us
        self._next_batch_us = 0
        self.view = View(self._blur)
        self.flights: list[Flight] = []
        self._follow()
        self.view.entries.clear()  # the founding entry

    def book(self, requests: Sequence[Request], *, local: bool) -> None:
        """With `local`, each client picks a time from its node's windows and asks for just that."""
        for request in requests:
            tries = _LOCAL_TRIES if local else 0
            self._at(self.start_us + request.sent_us, partial(self._reserve, request, tries))

    def query(self, after_us: int, plan: Plan) -> None:
        def ask() -> None:
            schedule = self._authority.ledger.schedule
            windows = schedule.windows(plan, self._now_us, self._now_us + HORIZON_US)
            self.view.answers.append(Answer(plan, self._now_us, windows))

        self._at(self.start_us + after_us, ask)

    def run(self) -> None:
        while self._events:
            self._now_us, _, action = heappop(self._events)
            action()

    def rivals_flights(self) -> list[Slot]:
        return [slot for member, slot in self.flights if member != CURIOUS_MEMBER]

    def _at(self, time_us: int, action: Callable[[], None]) -> None:
        heappush(self._events, (time_us, next(self._order), action))

    def _transact(self, operation: Callable[[Transaction], Any]) -> Any:
        (result,) = self._authority.transact([Job(operation)])
        self._follow()
        if isinstance(result, AirlaneError) and not isinstance(result, RefusedError):
            raise result
        return result

    def _follow(self) -> None:
        authority = self._authority
        after, until = self._replica.tip.revision, authority.ledger.tip.revision
        for signed in authority.log.entries(after, until):
            entry = authority.trust.open(signed, LogEntry)
            self._replica.apply(entry, signed)
            self.view.entries.append(Entry(signed.signed_us, legs_from(entry.added)))

    def _reserve(self, request: Request, local_tries: int) -> None:
        window = Window(*(self.start_us + time_us for time_us in request.window))
        desired_us = self.start_us + request.desired_us
        if local_tries:
            schedule = self._replica.schedule
            found_us = find_launch(schedule, request.plan, window, Policy.CLOSEST, desired_us)
            if found_us is None:
                return
            window, desired_us = Window(found_us, found_us), found_us
        slot = pb.SlotRequest(
            id=f"f{len(self.flights)}",
            plans=[plan_message(request.plan)],
            window=common_pb2.Window(start_us=window.start_us, end_us=window.end_us),
            desired_us=desired_us,
        )
        wanted, quota = pb.AuthorityServiceReserveRequest(slots=[slot]), self._authority.quota
        result = self._transact(
            lambda transaction: reserving.reserve(
                transaction, quota, f"uss{request.member}", wanted
            )
        )
        if not isinstance(result, RefusedError):
            self._booked(request, result[0])
        elif local_tries > 1:
            self._at(self._next_batch_us, partial(self._reserve, request, local_tries - 1))

    def _booked(self, request: Request, booking: Booking) -> None:
        self.flights.append(flight := Flight(request.member, slot_of(booking.legs)))
        if request.member == CURIOUS_MEMBER:
            self.view.own[len(self.view.entries) - 1] = flight.slot
        if (batch_us := self._blur.batch_us) and self._next_batch_us <= self._now_us:
            self._next_batch_us = (
                self._now_us + batch_us - (self._now_us - self.start_us) % batch_us
            )
            self._at(self._next_batch_us, partial(self._transact, publish_held_records))
        if self._blur.decoys:  # elsewhere the time of this entry has nothing more to give away
            stated = booking.stated
            ending = pb.EndRequest(booking=pb.BookingVersion(id=stated.id, version=stated.version))
            end = partial(flying.end, uss=stated.uss, request=ending)
            self._at(booking.land_us + request.end_delay_us, partial(self._transact, end))


@contextmanager
def simulation(network: Network, charter: Charter) -> Iterator[Simulation]:
    """A federation that serves no port, in a temporary folder."""
    roots = Roots.create("localhost:1")
    signer = roots.new_signer()
    with TemporaryDirectory(prefix="airlane-privacy-") as folder:
        path = Path(folder) / "authority.db"
        begin_log(path, roots.trust, signer, charter, network)
        with closing(open_database(path, SCHEMA)) as database:
            database.rows("PRAGMA synchronous = OFF")  # nothing here outlives the run
            yield Simulation(Authority(database, roots.trust, signer, max_bookings=10**6))
