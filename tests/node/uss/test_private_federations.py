"""Sealed and blurred federations, from the client to the log and back."""

from dataclasses import replace

import pytest

from airlane.v1.authority_pb2 import AuthorityServiceGetWindowsRequest
from airlane.v1.log_pb2 import LogEntry
from airlane_core.model.errors import LimitError, RefusedError, UnavailableError
from airlane_node.disclosure import Privacy
from airlane_node.uss.operations import trading
from support.callers import ask_authority
from support.federation import Federation, S, eventually
from support.mischief import alarms, compact, log_of


def true_legs(fed):
    return fed.call(lambda: sorted(fed.authority.authority.ledger.schedule.all_legs()))


def records_at(fed, index):
    return fed.call(lambda: list(fed.nodes[index].node.ledger.schedule.all_legs()))


def publish(fed):
    """Let a blurred federation's batch fall due."""
    fed.advance_to(fed.now() + fed.clients[0].status().charter.blur.batch_us)
    query = fed.authority.authority.database.rows, "SELECT 1 FROM unpublished"
    eventually(lambda: not fed.call(*query))
    fed.sync()


def test_a_sealed_log_has_no_legs_and_its_windows_are_coarse_and_rationed(tmp_path):
    with Federation(tmp_path, privacy=Privacy.SEALED, sealed_queries_per_minute=2) as fed:
        (one, two), trip = fed.clients, fed.trip()
        one.cancel(one.reserve(fed.trip(in_s=2_000)).id)
        one.reserve(trip)
        fed.sync()
        entries = [LogEntry.FromString(it.payload) for it in log_of(fed).values()]
        assert not any(it.added.lane or it.removed.lane for it in entries)
        assert records_at(fed, 1) == []
        ((start_us, end_us),) = two.windows(trip).windows
        assert (6 * S < start_us - trip.between[0] < 12 * S) and end_us == trip.between[1]
        assert two.reserve(trip).legs[0].entry_us == start_us
        with pytest.raises(RefusedError, match="sealed"):
            two.windows(trip, traffic=True)
        with pytest.raises(LimitError, match="2 window queries a minute"):
            [two.windows(trip) for _ in range(10)]
        assert one.windows(trip).windows  # each member has its own ration
        fed.stop_authority()
        with pytest.raises(UnavailableError):
            one.windows(trip)


def test_blurred_records_cover_the_true_legs_so_local_windows_are_safe(tmp_path):
    with Federation(tmp_path, privacy=Privacy.BLURRED) as fed:
        one, two = fed.clients
        routes = [("s1", "s9"), ("s3", "s7"), ("s1", "s6"), ("s9", "s2")]
        trips = [fed.trip(*it, in_s=600 + 7.3 * n, speed_mps=9 + n) for n, it in enumerate(routes)]
        flights = [one.reserve(trip) for trip in trips * 2]
        publish(fed)
        one.cancel(flights.pop().id)
        one.reschedule(flights[0].id, between=trips[3].between)
        publish(fed)
        records, grid_us = records_at(fed, 1), two.status().charter.blur.grid_us
        for leg in true_legs(fed):
            assert leg not in records
            assert any(
                it.lane == leg.lane
                and 0 <= leg.entry_us - it.entry_us <= grid_us
                and 0 <= leg.exit_us - it.exit_us <= grid_us
                for it in records
            )
        for trip in trips:
            windows = two.windows(trip).windows
            assert windows not in ((), (trip.between,))
            for edge_us in (edge_us for window in windows for edge_us in window):
                two.cancel(two.reserve(replace(trip, policy="exact", desired=edge_us)).id)
            publish(fed)
        for flight in one.flights():
            one.cancel(flight.id)
        publish(fed)
        assert records_at(fed, 1) == []


@pytest.mark.parametrize("privacy", [Privacy.SEALED, Privacy.BLURRED])
def test_the_true_schedule_survives_a_trade_a_snapshot_and_restarts(tmp_path, monkeypatch, privacy):
    monkeypatch.setattr(trading, "_SETTLE_AFTER_S", (0.25,) * 36)
    with Federation(tmp_path, privacy=privacy, retention_s=1) as fed:
        (one, two), trip = fed.clients, fed.trip(in_s=9_000)
        exact = replace(trip, policy="exact")
        held = one.reserve(replace(trip, flexible=True))
        won = two.reserve(exact, trade=True)
        publish(fed)
        compact(fed)
        eventually(lambda: all(it.node.replica.snapshot_revision for it in fed.nodes))
        late = one.reserve(trip)
        expected = sorted(won.legs + late.legs + one.flight(held.id, confirm=True).legs)
        fed.stop_authority()
        fed.start_authority()
        publish(fed)
        assert true_legs(fed) == expected
        assert two.windows(trip).windows[0].start_us >= trip.between[0] + 18 * S
        with pytest.raises(RefusedError):
            one.reserve(exact)
        report = two.audit()
        assert (report.faults, report.records) == ((), 0)
        assert not any(map(alarms, fed.clients))


def test_a_blurred_log_does_not_date_a_landing_and_the_authority_gives_no_exact_windows(tmp_path):
    with Federation(tmp_path, privacy=Privacy.BLURRED, operators=1) as fed:
        client = fed.clients[0]
        flight = client.reserve(fed.trip(in_s=60))
        client.set_state(flight.id, "activated")
        fed.advance_to(flight.legs[-1].exit_us + S)
        eventually(lambda: len(fed.nodes[0].node.ledger.schedule))
        revision = fed.admin.status().revision
        assert client.set_state(flight.id, "ended").state == "ended"
        assert client.flight(flight.id, confirm=True).state == "ended"
        assert fed.admin.status().revision == revision
        with pytest.raises(RefusedError, match="undo a blurred feed"):
            request = AuthorityServiceGetWindowsRequest()
            ask_authority(fed, "GetWindows", request)
