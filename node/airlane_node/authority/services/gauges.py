"""The authority's metrics. Those that need its database are read ahead, so a scrape never waits."""

import prometheus_client as prometheus

from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK
from airlane_core.model.legs import US_PER_S
from airlane_node.authority.operations import traffic_sources
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.transport.flight_metrics import is_airborne
from airlane_node.transport.metrics import Metrics


class Gauges:
    def __init__(self, authority: Authority, writer: Writer) -> None:
        self._authority, self._flights = authority, authority.bookings.archive.metrics
        self._feed_ages = prometheus.Gauge(
            "airlane_traffic_feed_age_seconds",
            "Since a source of other traffic last reported.",
            ["source"],
            registry=None,
        )
        self.metrics = metrics = Metrics()
        metrics.gauge("healthy", "1 while writes are taken.", lambda: authority.is_healthy)
        metrics.gauge("revision", "The log's revision.", lambda: authority.ledger.tip.revision)
        metrics.gauge("edition", "The edition in force.", lambda: authority.ledger.in_force)
        metrics.gauge("legs", "Legs in the schedule.", lambda: authority.ledger.count_legs())
        metrics.gauge("queued_writes", "Writes that wait for a commit.", lambda: writer.queued)
        metrics.add(self._feed_ages, *self._flights.collectors)

    def read_again(self) -> None:
        authority, now_us = self._authority, self._authority.clock()
        aloft = authority.bookings.skim(now_us, now_us, only_holding=True)
        self._flights.airborne.set(sum(is_airborne(it.stated, now_us) for it in aloft))
        at_risk = (it for it in authority.ledger.blocks.values() if it.kind == BLOCK_KIND_AT_RISK)
        self._flights.nonconforming.set(sum(not it.superseded for it in at_risk))
        heard = traffic_sources.heard(authority.database)
        self._feed_ages.clear()
        for source, it in heard.items():
            self._feed_ages.labels(source).set(max(now_us - it.reported_us, 0) / US_PER_S)
