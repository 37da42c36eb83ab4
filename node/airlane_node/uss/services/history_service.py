"""HistoryService."""

from airlane.v1 import authority_pb2
from airlane.v1 import history_pb2 as pb
from airlane.v1.record_pb2 import LOOKUP_KIND_TRACKING, FlightFacts, Lookup
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import STATE_WORDS, parse
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import Window
from airlane_core.model.times import now_us
from airlane_core.record import facts
from airlane_core.trust.member_signing import sign_as_member
from airlane_node.ledger.network_wire import origin_message
from airlane_node.storage.journal import PAGE_ITEMS, Item
from airlane_node.transport.identity import Identity
from airlane_node.transport.shares import give_way
from airlane_node.uss.flights.store import no_such_flight
from airlane_node.uss.node import Node
from airlane_node.uss.operations import history_reader, surroundings
from airlane_node.uss.operations.history_reader import Story
from airlane_node.uss.services import rights

_ALL_TIME = Window(0, 2**60)
_MOST_PAGE_BYTES = 8 * 2**20
_TRACKS_AT_ONCE = 20


def _kinds_of(story: Story, counted: FlightFacts) -> list[str]:
    """The values of `only` that it matches."""
    flags = counted.refusal, counted.flown, facts.is_late(counted), counted.incident
    kinds = (word for word, is_so in zip(facts.KINDS, flags, strict=True) if is_so)
    return [STATE_WORDS[story.record.flight.state], *kinds]


def _place_in(token: str) -> tuple[int, str]:
    start, _, name = token.partition(" ")
    if token and not (start.isascii() and start.isdecimal() and len(start) < 19):
        raise InvalidInputError("the page token must be one that this node gave")
    return int(start or -1), name


class HistoryServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, node: Node) -> None:
        self._node, self._store = node, node.store

    def _save(self) -> None:
        with self._store.if_writable():
            self._store.save_history(all_tracks=True)

    def _own(self, caller: Identity, flight_id: str) -> Item:
        item = self._store.history.flights.find(flight_id)
        story = item and Story.read(self._store, item)
        if not (story and story.facts and rights.may_see(caller, story.record)):
            raise no_such_flight(flight_id)
        return story.item

    async def list_history(
        self, request: pb.ListHistoryRequest, caller: Identity
    ) -> pb.ListHistoryResponse:
        if not (request.id or request.HasField("period")):
            raise InvalidInputError("give a period, or a flight's id")
        period = facts.checked_period(request.period) if request.HasField("period") else _ALL_TIME
        size = min(request.page_size, PAGE_ITEMS) if request.HasField("page_size") else PAGE_ITEMS
        if size < 1:
            raise InvalidInputError("the page size must be above zero")
        if request.only not in ("", *(words := [*list(STATE_WORDS.values())[1:], *facts.KINDS])):
            raise InvalidInputError(f"{request.only!r:.40} is not one of {', '.join(words)}")
        if not request.page_token:
            self._save()
        if request.id:
            items = [self._own(caller, request.id)]
        else:
            items = self._store.history.flights.page(
                period, _place_in(request.page_token), size + 1
            )
        response, page_bytes = (
            pb.ListHistoryResponse(origin=origin_message(self._node.ledger.network)),
            0,
        )
        for count, item in enumerate(items):
            if count == size or page_bytes > _MOST_PAGE_BYTES:
                response.next_page_token = "{} {}".format(*items[count - 1][:2])
                break
            if found := self._described(item, request, period, caller):
                response.flights.append(found)
                page_bytes += found.ByteSize()
            await give_way()
        response.revision = self._node.replica.revision
        return response

    def _described(
        self, item: Item, request: pb.ListHistoryRequest, period: Window, caller: Identity
    ) -> pb.FlightHistory | None:
        store, ledger = self._store, self._node.ledger
        story = Story.read(store, item)
        if not ((counted := story.facts) and rights.may_see(caller, story.record)):
            return None
        found, flight = (
            history_reader.summary_of(store, ledger, story, counted),
            story.record.flight,
        )
        ids = flight.from_site_id, flight.to_site_id, *(it.place for it in flight.trip.stops)
        filters = [
            (request.operator, [found.operator]),
            (request.aircraft, [found.aircraft]),
            (request.site, [*ids, found.from_site, found.to_site, *found.stops]),
            (request.only, _kinds_of(story, counted)),
        ]
        if any(
            wanted and wanted.casefold() not in map(str.casefold, has) for wanted, has in filters
        ):
            return None
        # The journal's span is wider if it flew on past its landing, or is from an earlier release.
        if not (
            facts.meets(counted.span, period) or (found.tracked_us and facts.meets(item, period))
        ):
            return None
        if request.with_reservations:
            history_reader.add_reservations(found, story)
        if request.with_paths:
            found.plans.extend(history_reader.plans_of(store, ledger, story))
            cut = period if request.cut_tracks else _ALL_TIME
            found.track.CopyFrom(history_reader.track_of(store, found.id, cut))
        return found

    async def pack_incident(
        self, request: pb.PackIncidentRequest, caller: Identity
    ) -> pb.PackIncidentResponse:
        node = self._node
        with self._store.if_writable():
            await node.recorder.catch_up()
        self._save()
        item = self._own(caller, request.id)
        whole = pb.ListHistoryRequest(with_reservations=True, with_paths=True)
        statement = pb.IncidentStatement(
            uss=node.name,
            signed_us=now_us(),  # as a certificate's validity is by the host's own clock
            flight=self._described(item, whole, _ALL_TIME, caller),
            origin=origin_message(node.ledger.network),
        )
        last = statement.flight.reservations[-1:]
        edition = parse(Reservation, last[0].payload).edition if last else None
        statement.rules.CopyFrom(node.ledger.of(edition).settings.rules)
        times_us = [item.start_us, item.end_us]
        for plan in statement.flight.plans:
            times_us += plan.path.time_us[0], plan.path.time_us[-1]
        span = Window(min(times_us), max(times_us))
        await surroundings.add_blocks(statement, node.recorder.blocks, node.ledger, span)
        credentials = node.credentials
        return pb.PackIncidentResponse(
            statement=sign_as_member(statement, credentials.key, credentials.trust.authority_id),
            certificate_pem=credentials.pems[0].decode(),
            revision=node.replica.revision,
        )

    async def list_lookups(
        self, request: pb.ListLookupsRequest, caller: Identity
    ) -> pb.ListLookupsResponse:
        node = self._node
        own = await node.recorder.lookups.about(node.name, facts.checked_period(request.period))
        answer = await node.authority.call(
            authority_pb2.AuthorityServiceListLookupsRequest(period=request.period),
            authority_pb2.AuthorityServiceListLookupsResponse,
        )
        return pb.ListLookupsResponse(
            lookups=sorted([*own, *answer.lookups], key=lambda it: it.time_us),
            origin=origin_message(node.ledger.network),
            revision=node.replica.revision,
        )

    async def get_tracking(
        self, request: pb.GetTrackingRequest, caller: Identity
    ) -> pb.GetTrackingResponse:
        period = facts.checked_period(request.period, facts.LONGEST_PERIOD_US, "31 days")
        lookup = Lookup(
            time_us=self._node.clock(),
            regulator=caller.member,
            kind=LOOKUP_KIND_TRACKING,
            reason=facts.checked_reason(request.reason),
            period=request.period,
        )
        self._node.recorder.lookups.add(lookup)
        self._save()
        totals = history_reader.TrackingTotals()
        for items in self._store.history.flights.pages(period):
            for at in range(0, len(items), _TRACKS_AT_ONCE):
                totals.add(self._store, [it.name for it in items[at : at + _TRACKS_AT_ONCE]])
                await give_way()
        response = totals.response()
        response.revision = self._node.replica.revision
        return response
