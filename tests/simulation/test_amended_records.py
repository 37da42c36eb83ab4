"""Amendments that meet a restore, a withdrawal, the ground or an aircraft on its pad."""

from unittest.mock import patch

import pytest

from airlane.v1 import log_pb2
from airlane_lab.virtual.wires import Fate
from airlane_node.authority.operations import at_risk, blocking, reissuing
from airlane_node.disclosure import Privacy
from airlane_node.scheduling.movements import Movement
from airlane_node.survey.record import survey_document
from support.amending import FAR, announce_helicopter, cleared, cruising, fly, latest, place
from support.deliveries import NETWORK, SURVEY
from support.federation import S
from support.flying import land_us, launch_us, position


@pytest.fixture
def sim(simulated):
    return simulated(NETWORK, 2, Privacy.PRIVATE, survey_document(SURVEY))


def restore(sim):
    sim.wait(1)
    sim.restore_authority()
    sim.start_authority()
    sim.wait(8)


def test_an_aircraft_that_is_coming_down_is_not_taken_to_fly_into_the_ground(sim):
    flight = cleared(sim)
    sim.advance_to(land_us(flight) - 7 * S)
    fly(sim, [flight], 2)
    sim.clients[0].set_state(flight.id, "contingent")
    landing = sim.clients[0].land(flight.id)
    assert landing.legs != flight.legs
    assert min(it.end[2] for it in landing.legs) == 0


def test_an_aircraft_that_dives_is_not_taken_to_brake_below_the_ground(sim):
    (flight,) = cruising(sim, cleared(sim))
    for up_m in (9, 7, 5):
        list(sim.clients[0].telemetry([position(sim, flight)._replace(up_m=up_m)]))
        sim.wait(1)
    amended = sim.clients[0].amend(flight.id)
    assert amended.amendment.begins_aloft
    assert min(it.end[2] for it in amended.legs if it.end) == 0
    assert not sim.admin.audit().faults


def test_a_rollback_revokes_an_amended_flight_with_the_legs_that_it_flies(sim):
    (flight,) = cruising(sim, cleared(sim))
    sim.stop_node(1)
    sim.copy_authority()
    fly(sim, [flight], 7)
    landing = sim.clients[0].land(flight.id)
    sim.stop_node(0)
    sim.roll_back_authority()
    sim.start_authority()
    sim.start_node(1)
    sim.wait(6)
    sim.clients[1].reserve(sim.trip(*FAR))
    with patch.object(reissuing, "_to_displace", lambda *_: None):  # as if its slot were taken
        sim.start_node(0)
        sim.wait(2)
    found = latest(sim, flight).reservation
    assert (found.state, found.legs) == ("revoked", landing.legs)


def test_a_restore_keeps_an_amendment(sim):
    (flight,) = cruising(sim, cleared(sim))
    sim.back_up_authority()
    landing = sim.clients[0].land(flight.id)
    restore(sim)
    found = latest(sim, flight)
    assert found.reservation.version > landing.reservation.version
    assert found.amendment == landing.amendment


def test_a_restore_keeps_a_warning(sim):
    (flight,) = cruising(sim, cleared(sim))
    meets_us = sim.now() + 60 * S
    announce_helicopter(sim, place(flight, meets_us), meets_us, (0, 40, 0))
    sim.back_up_authority()
    sim.clients[0].set_state(flight.id, "nonconforming")
    restore(sim)
    assert latest(sim, flight).hazards


def test_a_flight_that_gives_up_its_slot_as_it_is_amended_loses_its_clearance(sim):
    flight = cleared(sim, in_s=30, auto_amend=True)
    sim.afflict("Amend", Fate(reply_s=1))
    sim.afflict("WatchBookings", Fate(reply_s=0.3))
    meets_us = launch_us(flight) + 30 * S
    announce_helicopter(sim, place(flight, meets_us), meets_us, (0, 40, 0))
    bookings = sim.authority.authority.bookings
    while not bookings.get("uss-1", flight.id).stated.amendment.kind:
        sim.wait(0.01)
    found = sim.clients[0].ready(flight.id, sim.now() + 60 * S, on_pad=True)
    assert found.state in ("queued", "accepted")


def test_a_block_warns_an_aircraft_that_will_be_standing_on_its_pad(sim):
    flight = cleared(sim, in_s=30)
    pad, until_us = flight.legs[0].start, launch_us(flight) - 5 * S
    block = log_pb2.Block(id="landing", kind=log_pb2.BLOCK_KIND_EMERGENCY)
    at_risk._add_movements(block, [Movement(pad, pad, sim.now(), until_us, 18)])
    writer = sim.authority.writer
    sim.run(writer.submit("uss-2", lambda transaction: blocking.impose(transaction, block)))
    sim.wait(1)
    assert [it.id for it in latest(sim, flight).hazards] == ["landing"]
