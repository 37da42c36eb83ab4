"""`land` always answers."""

import math

import numpy as np
import pytest

from airlane.v1.log_pb2 import BLOCK_KIND_EMERGENCY
from airlane_client import RefusedError
from airlane_lab.virtual.wires import LOST_REPLY, LOST_REQUEST
from airlane_node.layout.city.sites import with_emergency_spots
from airlane_node.survey.record import survey_document
from airlane_node.survey.sites import Place
from simulation.road import on_road
from support.amending import (
    FAR,
    announce_helicopter,
    assert_flyable_and_apart,
    cleared,
    cruising,
    fly,
    latest,
    nearest_m,
    place,
)
from support.city import least_distance_m
from support.deliveries import DEPOT, FLATS, NETWORK, SURVEY, ZONE, degrees, hover
from support.federation import S
from support.flying import blocks, land_us, launch_us, position, report


@pytest.fixture
def sim(simulated):
    return simulated(NETWORK, 2, survey=survey_document(SURVEY))


def test_with_battery_enough_it_lands_on_a_pad(sim):
    (flight,) = cruising(sim, cleared(sim))
    landing = sim.clients[0].land(flight.id)
    assert landing.deconflicted
    assert landing.amendment.is_emergency
    assert NETWORK.pads_at[1][landing.legs[-1].end] == landing.to_site
    assert land_us(landing) < land_us(flight)
    assert_flyable_and_apart(landing)
    assert fly(sim, [landing], 3)[0].legs == sim.clients[0].land(flight.id).legs


def test_with_150_m_left_it_lands_on_open_ground(sim):
    (flight,) = cruising(sim, cleared(sim), after_s=125)
    landing = sim.clients[0].land(flight.id, range_m=150)
    assert (landing.amendment.kind, landing.to_site) == ("land_on_open_ground", "")
    assert "on open ground at" in landing.notice
    assert "more than it has" in landing.notice
    assert math.dist(landing.legs[-1].end[:2], place(flight, sim.now())[:2]) < 150
    assert landing.legs[-1].end[2] == 0
    assert_flyable_and_apart(landing)
    assert sim.clients[0].export(flight.id, "setpoints")
    assert sim.clients[0].set_state(flight.id, "ended").state == "ended"
    assert not [it for it in blocks(sim) if not it.superseded]


def test_open_ground_is_clear_of_buildings_and_zones():
    assert min(math.dist(it[:2], FLATS) for it in NETWORK.chart.open_ground_near(*FLATS, 80)) > 22
    assert not NETWORK.chart.open_ground_near(*ZONE, 60)


def test_a_charted_spot_is_taken_before_open_ground(simulated):
    said, middle = [], (-300, 600)
    places = [Place("Meadow", *degrees(*middle)), Place("Barracks", *degrees(*ZONE))]
    network = with_emergency_spots(NETWORK, SURVEY, places, said.append)
    assert "Barracks" in said[0] and "zone" in said[0]
    assert said[1:] == ["emergency spots on the chart: 1 of 2"]
    sim = simulated(network, 2, survey=survey_document(SURVEY))
    flight = cleared(sim)
    times_us = range(launch_us(flight), land_us(flight), S)
    sim.advance_to(min(times_us, key=lambda it: math.dist(place(flight, it)[:2], middle)) - 20 * S)
    fly(sim, [flight], 2)
    landing = sim.clients[0].land(flight.id, range_m=3_000)
    assert "at the emergency spot Meadow" in landing.notice


@pytest.mark.parametrize("after_s", [1, 5, -20, -2])
def test_in_the_column_over_a_pad_it_comes_straight_down(sim, after_s):
    flight = cleared(sim)
    sim.advance_to((launch_us if after_s > 0 else land_us)(flight) + after_s * S)
    report(sim, sim.clients[0], flight)
    landing = sim.clients[0].land(flight.id, range_m=50)
    assert landing.deconflicted
    assert landing.legs[-1].end == (flight.legs[0].start if after_s > 0 else flight.legs[-1].end)


def test_it_does_not_wait_for_the_end_of_a_hover(sim):
    flight = cleared(sim, DEPOT, "", stops=[hover(hover_s=600)])
    sim.advance_to(flight.door_us + 10 * S)
    fly(sim, [flight], 1)
    assert land_us(sim.clients[0].land(flight.id, range_m=300)) < sim.now() + 30 * S


def test_it_starts_from_where_an_aircraft_that_has_drifted_is(sim):
    (flight,) = cruising(sim, cleared(sim))
    for drift_m in (30, 33, 36):
        seen = position(sim, flight)
        list(sim.clients[0].telemetry([seen := seen._replace(east_m=seen.east_m + drift_m)]))
        sim.wait(1)
    landing = sim.clients[0].land(flight.id, range_m=500)
    assert landing.deconflicted
    assert math.dist(place(landing, sim.now() + S // 10), seen[2:]) < 21


def test_others_are_amended_round_an_emergency(sim):
    """The flights ahead of it would keep it from the pad for a minute and a half."""
    flights = [cleared(sim, operator=1, auto_amend=True) for _ in range(4)]
    flights.insert(0, cleared(sim))
    flights.sort(key=launch_us)
    last = flights[-1]
    sim.advance_to(land_us(flights[0]) - 75 * S)
    fly(sim, flights, 2)
    landing = sim.clients[0].land(last.id)
    others = fly(sim, flights[:-1], 3)
    assert land_us(landing) <= land_us(last)
    for other in others:
        assert least_distance_m(NETWORK, landing.legs, other.legs) >= NETWORK.rules.spacing_m - 0.01


@pytest.mark.parametrize("fault", ["stopped", LOST_REQUEST, LOST_REPLY])
def test_with_the_authority_away_it_gives_its_own_plan_and_says_so(sim, fault):
    (flight,) = cruising(sim, cleared(sim))
    if fault == "stopped":
        sim.stop_authority()
    else:
        sim.afflict("Amend", fault)
        sim.afflict("WatchBookings", LOST_REPLY)
    asked_us = sim.now()
    landing = sim.clients[0].land(flight.id, range_m=150)
    assert sim.now() - asked_us < 2.5 * S
    assert (landing.deconflicted, landing.state) == (False, "contingent")
    assert (landing.reason, landing.legs[-1].end[2]) == ("not_deconflicted", 0)
    assert math.dist(place(landing, sim.now() + 2 * S), place(flight, sim.now() + 2 * S)) < 0.01
    assert_flyable_and_apart(landing)
    last = sim.clients[0].export(flight.id, "setpoints")["setpoints"][-1]
    assert (last["east_m"], last["north_m"]) == pytest.approx(landing.legs[-1].end[:2], abs=0.01)
    sim.mend()
    if fault == "stopped":
        sim.start_authority()
    for _ in range(12):
        report(sim, sim.clients[0], landing)
        sim.wait(1)
    assert latest(sim, flight).legs == landing.legs
    assert any(not it.superseded for it in blocks(sim))
    assert sim.clients[0].land(flight.id, range_m=100).deconflicted


def test_over_lanes_it_diverts_or_else_comes_straight_down(street):
    client, flight = street.clients[0], on_road(street, in_s=5)
    client.set_state(flight.id, "activated")
    street.wait_until(launch_us(flight) + 10 * S)
    assert client.land(flight.id).to_site == "x"
    landing = client.land(flight.id, range_m=20)
    assert (landing.deconflicted, landing.state) == (False, "contingent")
    assert math.dist(landing.legs[-1].end, (150, 0, 0)) < 30


def test_an_aircraft_on_the_ground_is_not_landed(sim):
    flight = cleared(sim, *FAR, in_s=60)
    with pytest.raises(RefusedError, match="has not launched"):
        sim.clients[0].land(flight.id)


def test_a_landing_gives_way_to_a_helicopter_within_the_range_that_was_left(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True), after_s=125)
    landing = sim.clients[0].land(flight.id, range_m=2_500)
    empty_us, meets_us = sim.now() + 2_500 / 15 * S, land_us(landing) - 10 * S
    helicopter_at = announce_helicopter(sim, (*landing.legs[-1].end[:2], 60), meets_us, (40, 0, 0))
    (amended,) = fly(sim, [flight], 2)
    assert amended.amendment.is_emergency
    assert nearest_m(amended, helicopter_at, sim.now()) > 150
    assert land_us(amended) < empty_us


def test_legs_that_are_already_its_best_get_right_of_way(sim):
    flight = cleared(sim)
    sim.advance_to(land_us(flight) - 20 * S)
    fly(sim, [flight], 1)
    landing = sim.clients[0].land(flight.id)
    assert (landing.legs, landing.amendment.is_emergency) == (flight.legs, True)
    assert [it.kind for it in blocks(sim)] == [BLOCK_KIND_EMERGENCY]


def test_a_silent_aircraft_is_still_expected_on_its_old_path(sim):
    (flight,) = cruising(sim, cleared(sim), after_s=90)
    for _ in range(5):
        report(sim, sim.clients[0], flight, late_us=8 * S)
        sim.wait(1)
    sim.wait(12)
    sim.clients[0].land(flight.id, range_m=300)
    sim.wait(14)
    schedule, now_us = sim.authority.authority.ledger.schedule, sim.now()
    (at_risk,) = (it for it in blocks(sim) if it.renewed_us)
    point = place(flight, now_us - 8 * S)
    assert schedule.spaces[at_risk.id].movements.meeting(
        np.array([[now_us, now_us + 1, *point, *point]]), 0
    )


def test_one_that_lands_with_no_link_is_not_taken_to_have_flown_on(sim):
    (flight,) = cruising(sim, cleared(sim, lost_link="land"))
    point = place(flight, sim.now())
    sim.wait(25)
    assert math.dist(sim.clients[0].land(flight.id).legs[0].start[:2], point[:2]) < 50
