"""A flight's amendment and warnings after a restore, and a lead-in near the ground."""

import pytest

from airlane_node.disclosure import Privacy
from airlane_node.survey.record import survey_document
from support.amending import announce_helicopter, cleared, cruising, fly, latest, place
from support.deliveries import NETWORK, SURVEY
from support.federation import S
from support.flying import land_us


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
