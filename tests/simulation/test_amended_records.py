"""An amended flight in an audit and after a restore, and a lead-in near the ground."""

import pytest

from airlane_node.disclosure import Privacy
from airlane_node.survey.record import survey_document
from support.amending import cleared, cruising, fly, latest, place
from support.city import square_round
from support.deliveries import NETWORK, SURVEY
from support.federation import S
from support.flying import land_us, launch_us, report


@pytest.fixture
def sim(simulated):
    return simulated(NETWORK, 2, Privacy.PRIVATE, survey_document(SURVEY))


def restore(sim):
    sim.wait(1)
    sim.restore_authority()
    sim.start_authority()
    sim.wait(8)


def fall_behind(sim, flight, late_s):
    for _ in range(2):
        report(sim, sim.clients[0], flight, late_us=late_s * S)
        sim.wait(1)


def test_an_audit_accepts_legs_that_begin_where_another_flight_is(sim):
    leader, follower = cleared(sim), cleared(sim, operator=1)
    cruising(sim, leader, follower)
    fall_behind(sim, leader, round((launch_us(follower) - launch_us(leader)) / S))
    assert sim.clients[0].land(leader.id).deconflicted
    assert not sim.admin.audit().faults


def test_an_aircraft_that_is_coming_down_is_not_taken_to_fly_into_the_ground(sim):
    flight = cleared(sim)
    sim.advance_to(land_us(flight) - 7 * S)
    fly(sim, [flight], 2)
    sim.clients[0].set_state(flight.id, "contingent")
    landing = sim.clients[0].land(flight.id)
    assert landing.legs != flight.legs
    assert min(it.end[2] for it in landing.legs) == 0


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
    area = square_round(place(flight, sim.now() + 60 * S), 100)
    sim.admin.close_lanes(between=(sim.now(), sim.now() + 900 * S), polygons=[area])
    sim.back_up_authority()
    sim.clients[0].set_state(flight.id, "nonconforming")
    restore(sim)
    assert latest(sim, flight).hazards
