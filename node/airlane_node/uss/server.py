"""A running USS node."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial

from airlane_core.model.clock import Clock
from airlane_core.model.errors import InvalidInputError, NotAllowedError
from airlane_core.model.legs import US_PER_S
from airlane_node.ledger.trust_service import TrustServicer
from airlane_node.storage.schema import open_database
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.flight_metrics import is_airborne
from airlane_node.transport.gate import rpcs_of
from airlane_node.transport.identity import Identity, Role
from airlane_node.transport.metrics import GAUGES_EVERY_S, Metrics
from airlane_node.transport.process import background, every, folder_lock
from airlane_node.transport.server import serving
from airlane_node.uss import schema
from airlane_node.uss.background.flight_queue import FlightQueue
from airlane_node.uss.background.follower import Follower
from airlane_node.uss.background.missing_flights import MissingFlights
from airlane_node.uss.flights import states
from airlane_node.uss.node import Node
from airlane_node.uss.operations import paths, planning
from airlane_node.uss.services.flight_service import FlightServicer
from airlane_node.uss.services.history_service import HistoryServicer
from airlane_node.uss.services.peer_service import PeerServicer
from airlane_node.uss.settings import FLIGHTS_FILE, REPLICA_FILE, UssSettings

_FIRST_SYNC_S = 30.0


@dataclass(frozen=True, slots=True)
class RunningNode:
    address: str
    node: Node


@asynccontextmanager
async def running_node(
    settings: UssSettings, clock: Callable[[], int] | None = None
) -> AsyncIterator[RunningNode]:
    async with AsyncExitStack() as stack:
        node = _open(settings, clock := Clock.of(clock), stack)
        store, replica, alarms, link = node.store, node.replica, node.alarms, node.authority
        stack.callback(_save_history, node)
        stack.push_async_callback(link.close)
        stack.push_async_callback(node.peers.close)
        stack.push_async_callback(node.tasks.cancel)
        rpcs = rpcs_of(
            FlightServicer(node),
            HistoryServicer(node),
            PeerServicer(replica, node.trader),
            TrustServicer(lambda: node.ledger),
        )
        address = await stack.enter_async_context(
            serving(
                settings,
                node.credentials,
                rpcs,
                main_role=Role.CLIENT,
                admit=partial(_admit, node),
                is_healthy=lambda: _is_healthy(node),
                metrics=_metrics(node),
                scraper=Role.CLIENT,
            )
        )
        follower = Follower(
            settings.advertise or address,
            store,
            replica,
            alarms,
            link,
            node.reconciler,
            node.sites,
            clock,
        )
        is_scraped = bool(settings.metrics_listen)
        missing = MissingFlights(store, replica, alarms, node.reconciler, clock)
        queue = FlightQueue(
            store,
            replica,
            alarms,
            link,
            node.reconciler,
            node.reserver,
            node.rescheduler,
            node.queries,
            clock,
        )
        await stack.enter_async_context(
            background(
                every(0.2, follower.follow_log),
                every(0.1, follower.follow_bookings),
                every(1.0, follower.compact),
                every(0.5, follower.report_health),
                every(1.0, node.peers.gossip),
                every(1.0, missing.take_if_due),
                every(0.2, queue.work),
                every(5.0, node.timetables.keep_all),
                every(0.5, node.conformance.review_all),  # apart, so no queue delays a warning
                every(0.5, node.amender.review_all),
                every(0.2, partial(_take_up_network, node)),
                *([every(GAUGES_EVERY_S, partial(_count_flights, node))] if is_scraped else []),
                every(1.0, store.save_backlog),
                every(0.5, store.save_history),
                every(2.0, node.recorder.catch_up),
                every(min(settings.history_retention_s, 600.0), node.recorder.forget),
                every(min(settings.retention_s, 600.0), partial(_forget_old_flights, node)),
            )
        )
        with suppress(TimeoutError):  # ready means caught up, or known to be on its own
            await asyncio.wait_for(follower.has_tried.wait(), _FIRST_SYNC_S)
        _take_up_network(node)
        yield RunningNode(address, node)


def _open(settings: UssSettings, clock: Clock, stack: AsyncExitStack) -> Node:
    folder = settings.folder
    credentials = Credentials(folder, Role.USS)
    stack.enter_context(folder_lock(folder))
    flights = open_database(folder / FLIGHTS_FILE, schema.FLIGHTS, create=True)
    stack.enter_context(closing(flights))
    owner = f"{credentials.identity.member} of {credentials.trust.authority_id}"
    if (found := flights.meta("owner")) not in (None, owner):
        raise InvalidInputError(f"{flights.name} holds the flights of {found}, not of {owner}")
    if found is None:  # otherwise it must start even on a full disk
        flights.set_meta("owner", owner)
    if (restored := flights.meta(schema.RESTORED_KEY) or "0") == "not yet":
        flights.set_meta(schema.RESTORED_KEY, restored := str(clock()))
    log = open_database(folder / REPLICA_FILE, schema.REPLICA, create=True)
    stack.enter_context(closing(log))
    return Node(settings, credentials, clock, flights, log, int(restored))


def _save_history(node: Node) -> None:
    with node.store.if_writable():
        node.store.save_history(all_tracks=True)


def _take_up_network(node: Node) -> None:
    if node.replica.revision:
        paths.remember_network(node.store, node.ledger)
        for it in filter(None, (node.ledger, node.ledger.coming)):
            planning.atlas_of(it.network)  # now, so that no request has to wait for it


def _forget_old_flights(node: Node) -> None:
    past_us = node.clock.forgettable_us(node.replica.vouched_us, node.settings.retention_s)
    if node.replica.revision:
        node.fleet.remember_places(past_us)
    node.store.forget_before(past_us)


def _admit(node: Node, caller: Identity) -> None:
    if caller.serial in node.ledger.revoked_serials:
        raise NotAllowedError("the certificate has been revoked")
    if caller.role is Role.CLIENT:
        if caller.member != node.name:
            raise NotAllowedError(f"this is {node.name}'s node; the client is {caller.member}'s")
        if node.settings.client_keys and caller.key_fingerprint not in node.settings.client_keys:
            raise NotAllowedError(f"the key {caller.key_fingerprint} is not in client_keys")


def _is_healthy(node: Node) -> bool:
    return node.replica.revision > 0 and node.alarms.proven is None


def _count_flights(node: Node) -> None:
    cleared = list(map(node.store.get, node.store.needing_work(*states.CLEARED)))
    metrics, now_us = node.reconciler.metrics, node.clock()
    metrics.airborne.set(sum(is_airborne(it.stated, now_us) for it in cleared))
    metrics.nonconforming.set(sum(it.flight.state in states.OFF_PLAN for it in cleared))


def _metrics(node: Node) -> Metrics:
    metrics = Metrics()
    metrics.gauge("healthy", "1 with a log and no open evidence.", lambda: _is_healthy(node))
    metrics.gauge("revision", "The replica's revision.", lambda: node.replica.revision)
    metrics.gauge("legs", "Legs in the replica.", lambda: node.ledger.count_legs())
    metrics.gauge("edition", "The edition in force.", lambda: node.ledger.in_force)
    metrics.add(*node.reconciler.metrics.collectors)
    metrics.gauge(
        "authority_connected", "1 while the feed flows.", lambda: node.authority.is_connected
    )
    metrics.gauge("open_alarms", "Alarms not acknowledged.", lambda: len(node.alarms.open))
    metrics.gauge(
        "replica_age_seconds",
        "Since the authority last vouched for the replica.",
        lambda: node.replica.age_us / US_PER_S,
    )
    metrics.gauge(
        "clock_skew_seconds",
        "This clock less the authority's.",
        lambda: node.authority.clock_skew_us / US_PER_S,
    )
    return metrics
