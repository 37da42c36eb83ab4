"""A long job is done in slices, and an emergency goes between them."""

import asyncio
from unittest.mock import patch

import pytest

from airlane.v1.admin_pb2 import CloseLanesRequest
from airlane.v1.authority_pb2 import ActivateRequest, ReportRiskRequest
from airlane.v1.common_pb2 import Window
from airlane.v1.reservation_pb2 import BOOKING_STATE_REVOKED
from airlane_client import RefusedError
from airlane_node.authority.state import booking_store
from airlane_node.authority.writing import job_queue
from simulation.scenes import as_member, cleared, stated
from support.federation import S

COUNT = 12


@pytest.fixture
def busy(sim):
    """Slices of two flights, a second apart."""
    sim.flights = [sim.clients[0].reserve(sim.trip(in_s=40)) for _ in range(COUNT)]
    with patch.object(booking_store, "_SLICE_ROWS", 1), patch.object(job_queue, "_REST_S", 1):
        yield sim


def start_closing(sim):
    admin = sim.stub_for(sim.box.admin_profile, sim.authority.address, "AdminService")
    period = Window(start_us=sim.now(), end_us=sim.now() + 900 * S)
    request = CloseLanesRequest(lanes=[sim.flights[0].legs[0].lane], period=period)
    closing = sim._loop.create_task(admin.CloseLanes(request, timeout=60))
    sim.wait(1.5)
    return closing


def revoked(sim):
    return sum(stated(sim, it).state == BOOKING_STATE_REVOKED for it in sim.flights)


def test_an_emergency_is_served_while_a_closure_works_through_its_flights(busy):
    flight = cleared(busy, "s7", "s8", in_s=5)
    closing = start_closing(busy)
    as_member(busy, "ReportRisk", ReportRiskRequest(), flight)
    assert 0 < revoked(busy) < COUNT
    assert busy.run(asyncio.wait_for(closing, 60)).revoked == revoked(busy) == COUNT


def test_no_flight_is_cleared_into_a_closure_that_has_not_reached_it(busy):
    closing = start_closing(busy)
    with pytest.raises(RefusedError, match="blocked"):
        as_member(busy, "Activate", ActivateRequest(), busy.flights[-1])
    busy.run(asyncio.wait_for(closing, 60))


def test_a_closure_is_finished_after_a_restart(busy):
    closing = start_closing(busy)
    busy.stop_authority()
    busy.start_authority()
    assert revoked(busy) < COUNT
    busy.wait(20)
    assert closing.exception() and revoked(busy) == COUNT


def test_a_closures_effect_counts_every_slice(busy):
    period = busy.now(), busy.now() + 900 * S
    effect = busy.admin.close_lanes([busy.flights[0].legs[0].lane], between=period, dry_run=True)
    assert (effect.revoked, revoked(busy)) == (COUNT, 0)


def test_an_emergency_goes_before_a_queue_of_slow_jobs(sim):
    writer, done = sim.authority.writer, []

    def slow(_):
        sim._loop._selector.now_s += 0.3
        done.append("slow")

    async def crowd():
        jobs = [asyncio.create_task(writer.submit("uss-2", slow)) for _ in range(10)]
        await asyncio.sleep(0.1)
        await writer.submit("uss-2", lambda _: done.append("emergency"), is_emergency=True)
        await asyncio.gather(*jobs)

    sim.run(crowd())
    assert done.index("emergency") <= 2 and done.count("slow") == 10


def test_a_priority_request_works_only_on_the_flights_that_it_displaces(busy):
    busy.admin.set_priority("uss-2", granted=True)
    launch_us, read = busy.flights[0].legs[0].entry_us, booking_store.BookingStore._booking
    trip = busy.trip(between=(launch_us, launch_us + 600 * S), priority=True)
    with patch.object(booking_store.BookingStore, "_booking", autospec=True) as verify:
        verify.side_effect = read
        assert busy.clients[1].reserve(trip).legs == busy.flights[0].legs
    assert 1 <= verify.call_count < COUNT / 2
