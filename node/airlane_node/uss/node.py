"""A node's parts, and which of them each operation is given. Only the services see the whole."""

from airlane_core.model.clock import Clock
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.process import Tasks
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations.amending import Amender
from airlane_node.uss.operations.conformance import Conformance
from airlane_node.uss.operations.diverting import Diverter
from airlane_node.uss.operations.fleet import Fleet
from airlane_node.uss.operations.landing import Lander
from airlane_node.uss.operations.owned_sites import OwnedSites
from airlane_node.uss.operations.queries import Queries
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.operations.recording import Recorder
from airlane_node.uss.operations.rescheduling import Rescheduler
from airlane_node.uss.operations.reserving import Reserver
from airlane_node.uss.operations.submitting import Submitter
from airlane_node.uss.operations.telemetry import Telemetry
from airlane_node.uss.operations.timetables import Timetables
from airlane_node.uss.operations.trading import Trader
from airlane_node.uss.operations.watches import Watches
from airlane_node.uss.peers import Peers
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import Replica
from airlane_node.uss.settings import UssSettings


class Node:
    def __init__(
        self,
        settings: UssSettings,
        credentials: Credentials,
        clock: Clock,
        flights: Database,
        log: Database,
        restored_us: int,
    ) -> None:
        self.settings, self.credentials, self.clock = settings, credentials, clock
        self.name = credentials.identity.member
        self.tasks = tasks = Tasks()
        self.store = store = FlightStore(flights, clock)
        # A restore or a full disk may have put it back, and watchers go on from where they were.
        store.sequence = max(store.sequence, clock())
        self.alarms = alarms = Alarms(flights, clock, store.changed.notify)
        self.replica = replica = Replica(log, credentials.trust, alarms, clock)
        for record in store.stated_after(replica.revision):
            replica.fraud_checks.expect(replica.ledger, record.flight.reservation, record.stated)
        self.authority = link = AuthorityLink(
            credentials, settings.authority, AUTHORITY_SERVER_NAME
        )
        self.peers = peers = Peers(credentials, settings.peers, replica, alarms, link, tasks)
        self.sites = OwnedSites(self.name, store, replica, link)
        self.watches = watches = Watches(store, replica, clock())

        self.reconciler = reconciler = Reconciler(
            self.name, store, replica, alarms, link, restored_us
        )
        self.fleet = fleet = Fleet(store, replica, reconciler, clock)
        self.queries = Queries(replica, link, fleet, clock)
        self.trader = Trader(credentials, store, replica, alarms, link, peers, fleet, clock, tasks)
        submitter = Submitter(store, link, reconciler, tasks)
        self.reserver = Reserver(
            store, replica, alarms, reconciler, submitter, self.trader, fleet, clock
        )
        self.rescheduler = Rescheduler(store, replica, alarms, reconciler, fleet, watches, clock)
        self.timetables = Timetables(store, replica, link, self.reserver, clock)
        self.conformance = conformance = Conformance(
            store, watches, reconciler, fleet, clock, tasks, self._requires_telemetry
        )
        self.amender = amender = Amender(
            store, replica, alarms, reconciler, watches, conformance, clock, tasks
        )
        reconciler.listeners += watches.expect, amender.review
        self.telemetry = Telemetry(
            store,
            replica,
            watches,
            conformance,
            amender,
            clock,
            settings.position_tolerance_m,
            keeps_tracks=settings.tracks == "kept",
        )
        self.recorder = Recorder(store, replica, clock, settings.history_retention_s)
        self.diverter = Diverter(
            store, replica, alarms, link, reconciler, watches, conformance, amender, clock
        )
        self.lander = Lander(store, replica, watches, conformance, amender, self.diverter, clock)

    def _requires_telemetry(self, record: Record) -> bool:
        """On the older layouts, programs that never send a position must go on working."""
        if self.settings.telemetry:
            return self.settings.telemetry == "required"
        return bool(self.replica.revision and self.ledger.of(record.stated.edition).network.chart)

    @property
    def ledger(self) -> Ledger:
        return self.replica.ledger
