"""Reading the bookings and the archive for those who oversee them, a page at a time."""

from collections.abc import Iterable, Iterator

from airlane.v1.admin_pb2 import ReadReservationsResponse
from airlane.v1.common_pb2 import Signed
from airlane.v1.record_pb2 import Lookup
from airlane.v1.regulator_pb2 import IncidentStep, Refusal
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import parse
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.record import facts
from airlane_core.trust.holders import needs_commitment
from airlane_node.authority.writing.archivist import Archivist
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.transport.identity import Identity

# An amendment's legs may begin this long after the launch; clocks of replicas differ by far less.
_SLACK_US = 3_600 * US_PER_S
Stated = tuple[Signed, Reservation]


def _stated(data: bytes) -> Stated:
    return (signed := parse(Signed, data)), parse(Reservation, signed.payload)


class Oversight:
    def __init__(self, authority: Authority, writer: Writer, archivist: Archivist) -> None:
        self._authority, self._writer, self.archivist = authority, writer, archivist
        self._archive = authority.bookings.archive

    async def log(self, caller: Identity, lookups: dict[str, Lookup]) -> None:
        """By member, or under "" for all. No answer may go out before this has returned."""

        def add(_: object) -> None:
            for uss, lookup in lookups.items():
                lookup.time_us, lookup.regulator = self._authority.clock(), caller.member
                self._archive.lookups.add(lookup, uss)

        await self._writer.submit("", add, adds_only=True)

    def flights(self, period: Window) -> Iterator[list[Stated]]:
        """One that is forgotten meanwhile moves to the archive, so that is read last."""
        bookings = self._authority.bookings
        for page in bookings.skim_in_pages(period.start_us, period.end_us + _SLACK_US):
            yield [
                (it.signed, it.stated)
                for it in page
                if facts.meets(facts.span_of(it.stated, it.signed.signed_us), period)
            ]
        for items in self._archive.flights.pages(period):
            yield [_stated(it.content) for it in items]

    def flight(self, uss: str, booking_id: str) -> Reservation | None:
        if booking := self._authority.bookings.get(uss, booking_id):
            return booking.stated
        item = self._archive.flights.find(f"{uss} {booking_id}")
        return _stated(item.content)[1] if item else None

    def flown_earlier(self, period: Window) -> Iterator[list[tuple[Stated, int]]]:
        """Each with the time at which it was replaced."""
        for items in self._archive.earlier.pages(period):
            found = ((_stated(it.content), it.end_us) for it in items)
            yield [it for it in found if facts.was_flown(it[0][1])]

    def refusals(self, period: Window) -> Iterator[list[Refusal]]:
        """Without those that were then booked by a trade, or from a node's queue."""
        bookings = self._authority.bookings
        for items in self._archive.refusals.pages(period):
            lasting = (
                it
                for it in items
                if not (bookings.has(*it.name.split()) or self._archive.flights.find(it.name))
            )
            yield [parse(Refusal, it.content) for it in lasting]

    def steps(self, period: Window) -> Iterator[list[IncidentStep]]:
        for items in self._archive.steps.pages(period):
            yield [parse(IncidentStep, it.content) for it in items]

    def networks(self, flights: Iterable[Reservation], known: set[int]) -> list[Signed]:
        """Those that these were booked on and that are not yet `known`, which they then join."""
        found = []
        for version in sorted({it.network_version for it in flights} - known):
            item = self._archive.networks.find(str(version))
            found.append(
                parse(Signed, item.content) if item else self._authority.ledger.signed_network
            )
            known.add(version)
        return found

    def reservations(self) -> Iterator[ReadReservationsResponse]:
        """All that an audit needs besides the log."""
        authority, sent = self._authority, set[int]()
        authority.refresh()
        first = authority.log.entry(1) or authority.log.entry(authority.snapshot_revision + 1)
        yield ReadReservationsResponse()
        for page in authority.bookings.pages(lambda: authority.ledger.tip.revision):
            stated = (parse(Reservation, it.payload) for it in page)
            revisions = {it.booked_revision for it in stated if needs_commitment(it)} - sent
            old = {it for it in revisions if it <= authority.snapshot_revision}
            items = filter(None, map(self._archive.entries.find, map(str, old)))
            sent |= old
            entries = [parse(Signed, it.content) for it in items]
            yield ReadReservationsResponse(reservations=page, entries=entries)
        since_us = first.signed_us - _SLACK_US if first else 2**62
        for earlier in self._archive.earlier.pages(Window(since_us, 2**62)):
            yield ReadReservationsResponse(earlier=[parse(Signed, it.content) for it in earlier])
