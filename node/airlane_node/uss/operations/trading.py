"""Asking the other members for an occupied slot, and giving way when they ask."""

import asyncio
import hashlib
import secrets
from contextlib import suppress
from dataclasses import dataclass

from airlane.v1 import authority_pb2, peer_pb2
from airlane.v1.common_pb2 import POLICY_EXACT, Window
from airlane.v1.trade_pb2 import MemberSigned, TradeConsent, TradeMove, TradeOffer
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    NotAllowedError,
    RefusedError,
)
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.member_signing import MAX_MOVES, MAX_OFFER_LIFE_US, sign_as_member
from airlane_node.ledger import requests
from airlane_node.scheduling.placement import slot_of
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.limits import RateLimit
from airlane_node.transport.link import Link
from airlane_node.transport.process import Tasks
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations.fleet import Fleet
from airlane_node.uss.peers import PEER_TIMEOUT_S, Peers
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica

OFFER_LIFE_US = 10 * US_PER_S
MAX_OFFERS_PER_S = 50
# Fixed waits, so that the time to an answer says little about which member gave way.
_SETTLE_AFTER_S = (0.25, 0.5, 1.0)
_LONGEST_FLIGHT_US = 3_600 * US_PER_S


@dataclass
class Trader:
    credentials: Credentials
    store: FlightStore
    replica: Replica
    alarms: Alarms
    authority: Link
    peers: Peers
    fleet: Fleet
    clock: Clock
    tasks: Tasks

    def __post_init__(self) -> None:
        limit = f"{MAX_OFFERS_PER_S} offers a second"
        self._offers = RateLimit(MAX_OFFERS_PER_S, MAX_OFFERS_PER_S, limit)

    def _signed(self, statement: TradeOffer | TradeConsent) -> MemberSigned:
        credentials = self.credentials
        return sign_as_member(statement, credentials.key, credentials.trust.authority_id)

    async def ask(
        self, wanted: authority_pb2.AuthorityServiceReserveRequest
    ) -> authority_pb2.AuthorityServiceReserveResponse:
        slot = wanted.slots[0]
        del slot.plans[1:]
        if slot.policy == POLICY_EXACT:
            slot.window.start_us = slot.window.end_us = slot.desired_us
        offer = TradeOffer(
            uss=self.credentials.identity.member,
            nonce=secrets.token_bytes(16),
            plan=slot.plans[0],
            window=slot.window,
            expires_us=self.clock() + OFFER_LIFE_US,
        )
        if (
            network := self.replica.ledger.of(slot.edition).network
        ).chart:  # its connectors are private
            duration_us = requests.plan_from(network, offer.plan).duration_us
            offer.duration_us = duration_us + -duration_us % (60 * US_PER_S)
            offer.ClearField("plan")
        wanted.offer.CopyFrom(self._signed(offer))
        for link in self.peers.links().values():
            self.tasks.spawn(self._tell(link, wanted.offer.payload))
        self.tasks.spawn(self._consider(offer, wanted.offer.payload))
        for wait_s in _SETTLE_AFTER_S[:-1]:
            with suppress(RefusedError):
                return await self._settle(wanted, wait_s)
        return await self._settle(wanted, _SETTLE_AFTER_S[-1])

    async def _settle(
        self, wanted: authority_pb2.AuthorityServiceReserveRequest, wait_s: float
    ) -> authority_pb2.AuthorityServiceReserveResponse:
        await asyncio.sleep(wait_s)
        return await self.authority.call(wanted, authority_pb2.AuthorityServiceReserveResponse)

    async def _tell(self, link: Link, offer: bytes) -> None:
        with suppress(AirlaneError):  # a peer that is away just does not give way
            request = peer_pb2.AskToYieldRequest(offer=offer)
            await link.call(request, peer_pb2.AskToYieldResponse, PEER_TIMEOUT_S)

    def hear(self, asker: str, data: bytes) -> None:
        """Check only the offer itself, so that the reply is the same whatever flights are here."""
        offer, now_us = parse(TradeOffer, data, InvalidInputError), self.clock()
        if offer.uss != asker:
            raise NotAllowedError("the offer is another member's")
        if not now_us <= offer.expires_us <= now_us + MAX_OFFER_LIFE_US:
            raise InvalidInputError("the offer has expired, or would last over a minute")
        self._offers.take(asker)
        self.tasks.spawn(self._consider(offer, data))

    async def _consider(self, offer: TradeOffer, data: bytes) -> None:
        await asyncio.sleep(0.01)  # the reply leaves first
        now_us = self.clock()
        network = (ledger := self.replica.ledger.at(offer.window.start_us)).network
        window = requests.future_window(offer.window, now_us)
        reach_us = ledger.schedule.widest_headway_us
        soonest_us = max(now_us + requests.NOTICE_US, window.start_us - _LONGEST_FLIGHT_US)
        if network.chart:  # any that is aloft then may be in the way; the authority knows which
            flexible = self.store.flexible(soonest_us, window.end_us + offer.duration_us + reach_us)
            near = [
                it for it in flexible if it.stated.legs.exit_us[-1] + reach_us > window.start_us
            ]
            near.sort(key=lambda it: abs(it.stated.legs.entry_us[0] - window.start_us))
        else:
            plan = requests.plan_from(network, offer.plan)
            flexible = self.store.flexible(soonest_us, window.end_us + plan.duration_us + reach_us)
            near = [it for it in flexible if self._is_in_the_way(it, plan, *window)]
        moves = [
            TradeMove(id=record.flight.id, version=record.stated.version, window=room)
            for record in near
            if (room := _room_to_move(record, now_us))
            and not self.fleet.is_registered(record.flight.trip)  # its other flights may move too
        ]
        if moves and not self.alarms.proven:
            consent = TradeConsent(
                offer_hash=hashlib.sha256(data).digest(),
                expires_us=offer.expires_us,
                moves=moves[:MAX_MOVES],
            )
            request = authority_pb2.ConsentToTradeRequest(consent=self._signed(consent))
            await self.authority.call(request, authority_pb2.ConsentToTradeResponse)

    def _is_in_the_way(self, record: Record, plan: Plan, start_us: int, end_us: int) -> bool:
        ledger, legs = self.replica.ledger.of(record.stated.edition), record.stated.legs
        if ledger.edition != ledger.at(start_us).edition:
            return False
        network = ledger.network
        if not network.guarded_junctions and set(plan.lanes).isdisjoint(legs.lane[:]):
            return False
        alone = Schedule(network)
        alone.add(legs_from(legs))
        return alone.windows(plan, start_us, end_us) != [(start_us, end_us)]


def _room_to_move(record: Record, now_us: int) -> Window | None:
    """What its operator allowed. A flight tied to others by a turnaround stays where it is."""
    flight, legs = record.flight, record.stated.legs
    start_us, end_us = max(flight.trip.window.start_us, now_us), flight.trip.window.end_us
    if flight.trip.HasField("arrive_by_us"):
        end_us = min(end_us, flight.trip.arrive_by_us - slot_of(legs_from(legs)).plan.arrival_us)
    if start_us >= end_us or flight.previous_id or flight.next_id:
        return None
    return Window(start_us=start_us, end_us=end_us)
