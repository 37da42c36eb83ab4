"""A cleared flight's way ahead becomes unsafe."""

import math
from unittest.mock import patch

import pytest

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import common_pb2
from airlane_client import InvalidInputError, RefusedError, Stop
from airlane_core.model.legs import Connector
from airlane_lab.virtual.wires import LOST_REPLY, LOST_REQUEST, SOUND, Fate
from airlane_node.authority.operations.amendment_checks import AmendmentChecks
from airlane_node.disclosure import Privacy
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.plan import Plan, plan_at_speeds
from airlane_node.survey.record import survey_document
from airlane_node.transport.settings import set_setting
from airlane_node.uss.operations import amending
from simulation.scenes import as_member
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
from support.city import least_distance_m, square_round
from support.deliveries import DEPOT, NETWORK, SURVEY, degrees, gardens, hover
from support.federation import S
from support.flying import assert_sound, blocks, land_us, lanes_of, launch_us, report

SPACING_M = NETWORK.rules.spacing_m


@pytest.fixture
def sim(simulated, request):
    return simulated(NETWORK, 2, getattr(request, "param", Privacy.OPEN), survey_document(SURVEY))


def close_at(sim, point, half_m=100, for_s=1_800):
    period = sim.now(), sim.now() + for_s * S
    closed = sim.admin.close_lanes(between=period, polygons=[square_round(point, half_m)])
    sim.wait(0.5)
    return closed.block


def close_ahead(sim, flight, ahead_s=45, **options):
    close_at(sim, point := place(flight, sim.now() + ahead_s * S), **options)
    return point


def old_paths(sim):
    return [it for it in blocks(sim) if it.superseded]


@pytest.mark.parametrize("sim", [Privacy.OPEN, Privacy.PRIVATE], indirect=True)
def test_a_flight_and_its_followers_go_round_a_closure(sim):
    flights = [cleared(sim, operator=it % 2, auto_amend=True) for it in range(3)]
    cruising(sim, *flights)
    asked_us, middle = sim.now(), close_ahead(sim, flights[0])
    amended = [latest(sim, it) for it in flights]
    for before, after in zip(flights, amended, strict=True):
        assert (after.reason, after.to_site, after.hazards) == ("amended", before.to_site, ())
        assert after.amendment.leaves_us >= asked_us + 2 * S
        turn_us = after.amendment.leaves_us
        assert math.dist(place(before, turn_us), place(after, turn_us)) < 0.01
        assert nearest_m(after, lambda _: middle, asked_us) > 100
    assert_flyable_and_apart(*amended)
    assert not sim.admin.audit().faults
    assert_sound(sim)


def test_an_offer_changes_nothing_until_it_is_taken(sim):
    (flight,) = cruising(sim, cleared(sim))
    middle = close_ahead(sim, flight)
    (offered,) = fly(sim, [flight], 3)
    assert (offered.legs, offered.version) == (flight.legs, flight.version)
    assert offered.reason == "lanes_blocked"
    assert f"airlane amend {flight.id}" in offered.notice
    assert offered.amendment_offer.kind == "go_round"
    assert not old_paths(sim)
    amended = sim.clients[0].amend(flight.id)
    assert (amended.amendment.kind, amended.amendment_offer) == ("go_round", None)
    assert nearest_m(amended, lambda _: middle, sim.now()) > 100


def test_an_offer_goes_with_its_hazard(sim):
    (flight,) = cruising(sim, cleared(sim))
    block = close_at(sim, place(flight, sim.now() + 45 * S))
    assert latest(sim, flight).amendment_offer
    sim.admin.reopen(block.id)
    (found,) = fly(sim, [flight], 1)
    assert (found.amendment_offer, found.notice) == (None, "")


def test_the_old_path_stays_reserved_until_the_aircraft_is_seen_on_the_new(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    sim.admin.reopen(close_at(sim, place(flight, sim.now() + 20 * S)).id)
    amended = latest(sim, flight)
    there_us = sim.now() + 20 * S
    point = place(flight, there_us)
    hover_there = Plan((Connector(point, point),), (0.0,), (0, 1))

    def is_free():
        return sim.authority.authority.ledger.schedule.windows(hover_there, there_us, there_us)

    fly(sim, [amended], round((amended.amendment.leaves_us - sim.now()) / S))
    assert not is_free()
    fly(sim, [amended], 8)
    assert is_free()


def test_an_aircraft_that_misses_its_turn_is_amended_from_where_it_is(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    middle = close_ahead(sim, flight, 36)
    missed = latest(sim, flight)
    while (found := latest(sim, flight)).legs == missed.legs:
        assert old_paths(sim)
        assert sim.now() < missed.amendment.leaves_us + 12 * S
        report(sim, sim.clients[0], flight)
        sim.wait(1)
    assert math.dist(place(found, sim.now()), place(flight, sim.now())) < 2
    assert nearest_m(found, lambda _: middle, sim.now()) > 100
    assert fly(sim, [found], 6)[0].state == "activated"


@pytest.mark.parametrize("fate", [LOST_REQUEST, LOST_REPLY])
def test_an_amendment_survives_a_lost_message(sim, fate):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    sim.afflict("Amend", fate)
    middle = close_ahead(sim, flight)
    fly(sim, [flight], 3)
    sim.mend()
    (amended,) = fly(sim, [flight], 5)
    assert amended.reservation.version == flight.reservation.version + 1
    assert nearest_m(amended, lambda _: middle, sim.now()) > 100


def test_a_node_that_restarts_amends_the_flights_that_were_warned_meanwhile(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    sim.stop_node(0)
    close_ahead(sim, flight)
    sim.start_node(0)
    assert fly(sim, [flight], 2)[0].amendment


def stop(sim, flight, others, for_s):
    """It stands still from now on, and the others fly as they are told."""
    since_us = sim.now()
    for _ in range(for_s):
        report(sim, sim.clients[0], flight, late_us=sim.now() - since_us)
        others = fly(sim, others, 1)
    return others


def test_a_follower_passes_an_aircraft_that_has_stopped_and_that_one_then_rejoins(sim):
    leader = cleared(sim)
    follower = cleared(sim, operator=1, in_s=25, auto_amend=True)
    cruising(sim, leader, follower)
    point, since_us = place(leader, sim.now()), sim.now()
    assert nearest_m(follower, lambda _: point, since_us) < 2
    (follower,) = stop(sim, leader, [follower], 25)
    assert nearest_m(follower, lambda _: point, since_us) > SPACING_M
    rejoined = sim.clients[0].amend(leader.id)
    assert (rejoined.amendment.kind, rejoined.to_site) == ("rejoin", leader.to_site)
    assert math.dist(rejoined.legs[0].start, point) < 1
    rejoined, follower = fly(sim, [rejoined, follower], 12)
    assert (rejoined.state, blocks(sim)) == ("activated", [])
    assert least_distance_m(NETWORK, rejoined.legs[1:], follower.legs) >= SPACING_M


@pytest.mark.parametrize(("action", "is_amended"), [("continue", False), ("land", True)])
def test_others_expect_of_a_silent_aircraft_what_its_reservation_says(sim, action, is_amended):
    leader = cleared(sim, lost_link=action)
    follower = cleared(sim, operator=1, in_s=35, auto_amend=True)
    assert leader.reservation.lost_link == action
    cruising(sim, leader, follower)
    (found,) = fly(sim, [follower], 13)
    assert latest(sim, leader).reason == "telemetry_stopped"
    assert (found.legs != follower.legs) == is_amended


def test_the_lost_link_action_can_change_only_until_clearance_signs_it(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(*FAR, in_s=20))
    assert flight.reservation.lost_link == "continue"
    client.set_contingencies(flight.id, lost_link="land")
    assert client.set_state(flight.id, "activated").reservation.lost_link == "land"
    with pytest.raises(RefusedError, match="cannot now change"):
        client.set_contingencies(flight.id, lost_link="continue")
    assert client.set_contingencies(flight.id, auto_amend=True, lost_link="land").auto_amend


@pytest.mark.parametrize("is_head_on", [False, True])
def test_a_flight_gives_way_to_a_helicopter(sim, is_head_on):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    meets_us = sim.now() + 60 * S
    point, later = place(flight, meets_us), place(flight, meets_us + S)
    east, north = ((b - a) * 3 for a, b in zip(point[:2], later[:2], strict=True))
    way = (-east, -north, 0) if is_head_on else (north, -east, 0)
    helicopter_at = announce_helicopter(sim, point, meets_us, way)
    (amended,) = fly(sim, [flight], 1)
    assert amended.to_site == flight.to_site
    assert nearest_m(amended, helicopter_at, sim.now()) > 170
    assert_flyable_and_apart(amended)


def test_a_cleared_flight_waits_on_its_pad_for_a_helicopter(sim):
    flight = cleared(sim, in_s=30, auto_amend=True)
    meets_us = launch_us(flight) + 30 * S
    helicopter_at = announce_helicopter(sim, place(flight, meets_us), meets_us, (0, 40, 0))
    (amended,) = fly(sim, [flight], 1)
    assert launch_us(amended) > launch_us(flight)
    assert lanes_of(amended) == lanes_of(flight)
    assert nearest_m(amended, helicopter_at, launch_us(amended) + S) > 150


def test_a_delivery_keeps_its_stop_and_its_way_home(sim):
    (flight,) = cruising(sim, cleared(sim, DEPOT, "", stops=[hover()], auto_amend=True))
    close_ahead(sim, flight, 40, half_m=60)
    amended = latest(sim, flight)
    assert amended.amendment.kind == "go_round"
    (before,), (after,) = flight.stops, amended.stops
    assert (after.place, after.leave_us - after.arrive_us) == (before.place, 30 * S)
    assert amended.legs[-1].end == flight.legs[-1].end


def test_a_delivery_on_the_ground_stays_until_its_way_is_open(sim):
    stop = Stop(degrees(*gardens()[0]), stay_s=60)
    flight = cleared(sim, DEPOT, "", stops=[stop], auto_amend=True)
    sim.advance_to(flight.door_us + 5 * S)
    fly(sim, [flight], 1)
    over_us = flight.stops[0].leave_us + 15 * S
    helicopter_at = announce_helicopter(sim, (*gardens()[0], 225), over_us, (30, 0, 0))
    sim.wait(1)
    amended = latest(sim, flight)
    assert amended.amendment.kind == "hold"
    assert amended.stops[0].leave_us > flight.stops[0].leave_us
    assert nearest_m(amended, helicopter_at, sim.now()) > 170


def test_it_gives_up_when_its_destination_is_closed(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    close_at(sim, flight.legs[-1].end, 150)
    amended = latest(sim, flight)
    assert (amended.amendment.kind, amended.to_site) == ("turn_back", flight.from_site)
    assert_flyable_and_apart(amended)


def test_it_does_not_go_round_with_no_battery_to_spare(sim):
    (flight,) = cruising(sim, cleared(sim))
    close_ahead(sim, flight, 60, half_m=300)
    assert latest(sim, flight).amendment_offer.legs[-1].end == flight.legs[-1].end
    amended = sim.clients[0].amend(flight.id, range_m=2_500)
    assert amended.to_site != flight.to_site
    assert not amended.hazards
    assert land_us(amended) < sim.now() + 2_500 / 15 * S


def test_over_lanes_it_takes_another_route(simulated):
    sim = simulated(grid_network(3, 3, design=flyable_design()))
    flight = cleared(sim, "s1", "s9", auto_amend=True)
    sim.advance_to(launch_us(flight) + 2 * S)
    lane = max(
        flight.legs[len(flight.legs) // 2 : -8], key=lambda it: it.speed_mps * (it[2] - it[1])
    ).lane
    sim.admin.close_lanes([lane], between=(sim.now(), sim.now() + 3_600 * S))
    sim.wait(1)
    amended = latest(sim, flight)
    assert (amended.amendment.kind, amended.to_site, amended.hazards) == ("go_round", "s9", ())
    assert lane not in lanes_of(amended)
    assert old_paths(sim)
    assert_sound(sim)


@pytest.mark.parametrize(("setting", "state"), [("", "nonconforming"), ("optional", "activated")])
def test_a_flight_that_never_sends_a_position_is_watched(sim, setting, state):
    flight = cleared(sim)
    sim.stop_node(0)
    set_setting(sim.box.nodes[0].config, "telemetry", setting)
    sim.start_node(0)
    sim.wait_until(launch_us(flight) + 9 * S)
    assert latest(sim, flight).notice == ""
    sim.wait(3)
    found = latest(sim, flight)
    assert (found.state, found.reason) == (state, "no_telemetry")
    assert bool(blocks(sim)) == (state == "nonconforming")


def option_through(sim, flight, points, speeds_mps, after_s=4, **fields):
    leave_us = next(it.exit_us for it in flight.legs if it.exit_us > sim.now() + after_s * S)
    start = NETWORK.ends(next(it.lane for it in flight.legs if it.exit_us == leave_us))[1]
    corners = [start, *(point(start) for point in points)]
    plan = plan_at_speeds(NETWORK, list(map(Connector, corners, corners[1:])), speeds_mps)
    fields.setdefault("kind", common_pb2.AMENDMENT_KIND_LAND_ON_OPEN_GROUND)
    return pb.AmendmentOption(leave_us=leave_us, plan=plan_message(plan), **fields)


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({}, RefusedError, "ends on no pad"),
        ({"kind": common_pb2.AMENDMENT_KIND_LAND_BELOW}, RefusedError, "ends on no pad"),
        ({"after_s": -20}, RefusedError, "before the aircraft could be told"),
        ({"rejoin_leg": 1}, InvalidInputError, "where its next leg begins"),
        ({"max_hold_us": 999 * S}, InvalidInputError, "0 to 180 s"),
    ],
)
def test_the_authority_trusts_no_node(sim, fields, error, message):
    (flight,) = cruising(sim, cleared(sim))
    down = option_through(sim, flight, [lambda it: (*it[:2], 0.5)], [0.5], **fields)
    with pytest.raises(error, match=message):
        as_member(sim, "Amend", pb.AuthorityServiceAmendRequest(options=[down]), flight)


@pytest.mark.parametrize(
    ("up_m", "why"), [(0.0, "conflicts with another flight$"), (-30.0, "below where")]
)
def test_not_even_an_emergency_gets_legs_that_cannot_be_flown(sim, up_m, why):
    (flight,) = cruising(sim, cleared(sim))
    kind = common_pb2.AMENDMENT_KIND_LAND_BELOW
    down = option_through(sim, flight, [lambda it: (*it[:2], up_m)], [0.5], kind=kind)
    request = pb.AuthorityServiceAmendRequest(options=[down], is_emergency=True)
    with pytest.raises(RefusedError, match=why):
        as_member(sim, "Amend", request, flight)


def test_the_first_path_stays_reserved_for_an_aircraft_that_hears_no_amendment(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    meets_us = sim.now() + 25 * S
    announce_helicopter(sim, place(flight, meets_us), meets_us, (0, 30, 0))
    for _ in range(20):
        report(sim, sim.clients[0], flight)
        sim.wait(1)
        assert old_paths(sim)
    assert latest(sim, flight).amendment.begins_aloft


def test_no_request_can_keep_the_authority_searching(sim):
    (flight,) = cruising(sim, cleared(sim))
    steps = [lambda it, at=at: (*it[:2], it[2] - (at + 1) / 4) for at in range(200)]
    kind = common_pb2.AMENDMENT_KIND_LAND_BELOW
    options = [option_through(sim, flight, steps, [0.3] * 200, kind=kind)] * 256
    request = pb.AuthorityServiceAmendRequest(options=options, is_emergency=True)
    reading = patch.object(AmendmentChecks, "option_from", side_effect=RefusedError("no"))
    with reading as read, pytest.raises(RefusedError):
        as_member(sim, "Amend", request, flight)
    assert read.call_count < 160


def test_a_flight_that_waits_behind_a_slow_aircraft_is_not_moved_every_second(sim):
    slow = cleared(sim)
    waiting = sim.clients[1].reserve(sim.trip(*FAR, in_s=30, policy="earliest"))
    sim.advance_to(launch_us(slow) + 3 * S)
    for second in range(30):
        report(sim, sim.clients[0], slow, late_us=2 * S + second * S * 3 // 4)
        sim.wait(1)
    assert 1 <= sim.clients[1].flight(waiting.id).times_moved <= 4


def test_a_request_that_comes_late_is_made_again_and_not_told_to_carry_on(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    fates = iter([Fate(requests_s=(1.5,))])
    sim.wires.fate = lambda _, service, method: next(fates, SOUND) if method == "Amend" else SOUND
    meets_us = sim.now() + 25 * S
    *over, up_m = place(flight, meets_us)
    helicopter_at = announce_helicopter(sim, (*over, up_m + 80), meets_us, (0, 40, 0))
    (amended,) = fly(sim, [flight], 5)
    assert nearest_m(amended, helicopter_at, sim.now(), meets_us + 30 * S) >= 150


def test_a_node_amends_a_few_flights_at_a_time_and_the_most_urgent_first(sim, monkeypatch):
    monkeypatch.setattr(amending, "_AT_ONCE", 1)
    first = cleared(sim, auto_amend=True)
    oncoming = cleared(sim, *FAR[::-1], auto_amend=True)
    flights = cruising(sim, first, oncoming, after_s=30)
    ahead = [place(it, sim.now() + s * S) for it, s in zip(flights, (50, 25), strict=True)]
    period = sim.now(), sim.now() + 600 * S
    sim.admin.close_lanes(between=period, polygons=[square_round(it, 30) for it in ahead])
    later, sooner = (sim.nodes[0].node.store.get(it.id).stated for it in fly(sim, flights, 2))
    assert later.amendment.kind and sooner.amendment.kind
    assert sooner.booked_revision < later.booked_revision


def test_an_emergency_landing_whose_request_came_late_asks_again(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    landing, fates = sim.clients[0].land(flight.id), iter([Fate(requests_s=(1.5,))])
    sim.wires.fate = lambda _, service, method: next(fates, SOUND) if method == "Amend" else SOUND
    close_at(sim, point := place(landing, sim.now() + 20 * S), 20)
    (amended,) = fly(sim, [landing], 8)
    assert nearest_m(amended, lambda _: point, sim.now()) > 20


def test_flights_that_keep_asking_do_not_hold_up_a_first_request(sim, monkeypatch):
    monkeypatch.setattr(amending, "_AT_ONCE", 1)
    flights = [cleared(sim, *ends, auto_amend=True) for ends in (FAR, FAR, FAR[::-1])]
    flights, asked = cruising(sim, *flights, after_s=20), []

    def overhear(caller, service, method, message, *, is_reply):
        if method == "Amend" and not is_reply:
            asked.append(message.booking.id)

    sim.wires.tap = overhear
    sim.wires.fate = lambda _, service, method: LOST_REQUEST if method == "Amend" else SOUND
    close_ahead(sim, flights[0], 25, half_m=30)
    fly(sim, flights, 3)
    close_ahead(sim, flights[2], 50, half_m=30)
    fly(sim, flights, 6)
    assert set(asked) == {it.id for it in flights}


def test_one_position_on_the_new_path_does_not_free_the_old_one(sim):
    (flight,) = cruising(sim, cleared(sim, auto_amend=True))
    close_ahead(sim, flight)
    amended = latest(sim, flight)
    distinct_us = sim.nodes[0].node.store.get(flight.id).stated.amendment.distinct_us
    while sim.now() < distinct_us:
        fly(sim, [amended], 1)
    fly(sim, [amended], 2)
    assert old_paths(sim)
    fly(sim, [amended], 3)
    assert not old_paths(sim)
