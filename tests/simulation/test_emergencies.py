"""An aircraft in trouble gets a safe answer, whatever else is going on."""

import re
from contextlib import suppress

import pytest

from airlane.v1.flight_service_pb2 import DivertRequest
from airlane_client import RefusedError, UnavailableError
from airlane_lab.virtual.wires import LOST_REPLY, LOST_REQUEST, Fate
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from simulation.road import on_road
from simulation.scenes import airborne, blocked, cleared, stand_still, track
from support.federation import S
from support.flying import exactly, land_us, launch_us, position, report


def close_all(sim):
    return sim.admin.close_lanes(list(sim.network.lanes), between=(sim.now(), sim.now() + 900 * S))


def hold_s(flight):
    return (
        int(found[1]) if (found := re.search(r"hold where it is for (\d+) s", flight.notice)) else 0
    )


@pytest.mark.parametrize("design", [None, flyable_design()], ids=["paper", "flyable"])
def test_a_leader_is_not_told_to_hold_in_its_followers_way(simulated, design):
    sim = simulated(grid_network(3, 3, design=design))
    leader = cleared(sim)
    follower = sim.clients[1].reserve(sim.trip(in_s=40, span_s=60))
    sim.clients[1].set_state(follower.id, "activated")
    gap_s = round((launch_us(follower) - launch_us(leader)) / S)
    sim.wait_until(launch_us(leader) + (50 if design else 20) * S)
    stand_still(sim, leader, gap_s - 2)
    with pytest.raises(RefusedError, match=r"must not hold where it is.* in \d s"):
        sim.clients[0].divert(leader.id)
    assert sim.clients[1].flight(follower.id).hazards


def test_a_hold_that_nobody_comes_near_is_granted_and_reserved(street):
    down = street.clients[0].divert(_too_close_behind_another(street).id)
    assert hold_s(down) == 3
    assert blocked(street, superseded=True)["ab"][0] <= street.now()


def test_a_hold_beside_the_route_keeps_clear_of_the_lane_that_it_is_in(street):
    own, rival = street.clients
    ahead, flight = on_road(street, in_s=18, operator=1), on_road(street, in_s=24)
    # It passes the off-plan aircraft, 100 m from that one's own route, 2 s after the request.
    beside = rival.reserve(exactly(street, launch_us(flight) - 11 * S, "p", "q", speed_mps=10))
    for client, it in ((rival, ahead), (own, flight), (rival, beside)):
        client.set_state(it.id, "activated")
    street.wait_until(launch_us(flight) + 2 * S)
    where = position(street, flight, late_us=-13 * S)._replace(north_m=100)
    list(own.telemetry([where]))
    with pytest.raises(RefusedError, match="must not hold"):
        own.divert(flight.id)


@pytest.mark.parametrize("late_s", [0, 5])
def test_an_aircraft_lands_though_every_lane_is_closed(sim, late_s):
    flight = airborne(sim, 14)
    close_all(sim)
    track(sim, flight, 1, late_us=late_s * S)
    down = sim.clients[0].divert(flight.id)
    assert down.to_site != flight.to_site and down.hazards and "a closure blocks" in down.notice


def test_a_diversion_keeps_out_of_a_closure_if_it_can(street):
    flight = on_road(street, in_s=5)
    street.clients[0].set_state(flight.id, "activated")
    street.wait(10)
    street.admin.close_lanes(["ab", "cx"], between=(street.now(), street.now() + 900 * S))
    assert street.clients[0].divert(flight.id).to_site == "e"


def test_a_lost_reply_is_unknown_until_the_diversion_is_heard_of(sim):
    client, flight = sim.clients[0], airborne(sim)
    for method in ("Divert", "WatchBookings", "ReportRisk", "GetBooking"):
        sim.afflict(method, LOST_REPLY)
    with pytest.raises(UnavailableError, match="unknown whether it has been diverted") as error:
        client.divert(flight.id)
    assert "no diversion" not in str(error.value)
    sim.stop_node(0)
    sim.start_node(0)
    unsure = client.flight(flight.id)
    assert unsure.diversion_unknown and "unknown" in unsure.notice
    assert unsure.reason == "diversion_unknown"
    sim.mend()
    sim.wait(25)
    known = client.flight(flight.id)
    assert known.legs != flight.legs and not known.diversion_unknown
    assert f"diverted to land at {known.to_site}" in known.notice and known.reason == "diverted"


def test_a_lost_reply_says_where_the_flight_now_leads(sim):
    client, flight = sim.clients[0], airborne(sim)
    sim.afflict("Divert", LOST_REPLY)
    with pytest.raises(UnavailableError, match="diverted to land at"):
        client.divert(flight.id)
    assert "diverted to land at" in client.flight(flight.id).notice


@pytest.mark.parametrize("state", ["activated", "nonconforming", "contingent"])
def test_no_diversion_is_said_only_once_a_late_request_can_no_longer_be_granted(sim, state):
    client, flight = sim.clients[0], airborne(sim)
    if state != "activated":
        client.set_state(flight.id, state)
    sim.afflict("Divert", Fate(requests_s=(12,)))
    with pytest.raises(UnavailableError, match=r"no diversion.*nearest pad"):
        client.divert(flight.id)
    sim.wait(5)
    after = client.flight(flight.id, confirm=True)
    assert (after.legs, after.diversion_unknown) == (flight.legs, False)


def test_a_caller_that_hears_nothing_is_told_that_the_route_is_unknown(sim):
    sim.afflict("Divert", LOST_REQUEST, "FlightService")
    with pytest.raises(UnavailableError, match=r"did not answer.*its route is unknown"):
        sim.clients[0].divert("f1", version=1)


def test_a_node_that_stops_while_it_asks_finds_out_what_happened(sim):
    client, flight = sim.clients[0], airborne(sim)
    sim.afflict("Divert", LOST_REQUEST)
    stub = sim.stub_for(sim.box.profiles[0], sim.nodes[0].address, "FlightService")
    asking = sim._loop.create_task(
        stub.Divert(DivertRequest(id=flight.id, version=flight.version), timeout=30)
    )
    sim.wait(1)
    sim.stop_node(0)
    sim.start_node(0)
    sim.wait(2)
    assert isinstance(asking.exception(), UnavailableError)
    after = client.flight(flight.id)
    assert after.state == "contingent" and "no diversion" in after.notice
    assert after.reason == "not_diverted"


def test_a_node_with_a_full_disk_warns_of_its_aircraft_and_diverts_it(sim):
    own, rival = sim.clients
    flight, behind = cleared(sim), cleared(sim, in_s=50, operator=1)
    sim.wait_until(launch_us(flight) + 12 * S)
    sim.fill_disk("node 0")
    stand_still(sim, flight, 5)
    assert own.flight(flight.id).state == "nonconforming"
    assert blocked(sim) and rival.flight(behind.id).hazards
    down = own.divert(flight.id)
    assert own.set_state(flight.id, "contingent").legs == down.legs != flight.legs
    with pytest.raises(UnavailableError):
        own.reserve(sim.trip())
    sim.stop_node(0)  # all that it could not write is lost
    sim.start_node(0)
    sim.wait(1)
    after = own.flight(flight.id)
    assert (after.state, after.legs) == ("contingent", down.legs)


def test_a_node_with_a_full_disk_hears_warnings_and_stores_them_later(sim):
    client, flight = sim.clients[0], airborne(sim)
    sim.fill_disk("node 0")
    updates = client.watch()
    next(updates)
    close_all(sim)
    assert next(it for update in updates for it in update.flights).hazards
    assert client.set_state(flight.id, "ended").state == "ended"
    sim.fill_disk("node 0", is_full=False)
    sim.wait(2)
    sim.sync()
    sim.stop_authority()
    sim.stop_node(0)
    sim.start_node(0)
    assert client.flight(flight.id).state == "ended"


@pytest.mark.parametrize("was_cleared", [False, True])
def test_a_restored_node_does_not_clear_a_contingent_flight(sim, was_cleared):
    client = sim.clients[0]
    flight = cleared(sim, in_s=60) if was_cleared else client.reserve(sim.trip(in_s=60))
    sim.back_up_node(0)
    client.set_state(flight.id, "nonconforming")
    client.set_state(flight.id, "contingent")
    sim.restore_node(0)
    sim.wait(1)
    track(sim, flight, 5)
    assert client.flight(flight.id).state == "contingent" and blocked(sim)
    with pytest.raises(RefusedError, match="contingent"):
        client.set_state(flight.id, "activated")


def test_a_restored_node_does_not_queue_a_revoked_flight_that_is_in_the_air(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=60))
    sim.back_up_node(0)
    sim.afflict("WatchBookings", LOST_REPLY)
    close_all(sim)
    report(sim, client, flight, above_m=30)
    sim.wait(1)
    sim.mend()
    sim.restore_node(0)
    sim.wait(1)
    assert client.flight(flight.id).state == "nonconforming"


@pytest.mark.parametrize("is_in_backup", [True, False])
def test_a_restored_node_replans_into_the_window_that_was_last_asked_for(sim, is_in_backup):
    client = sim.clients[0]
    sim.back_up_node(0)
    flight = client.reserve(sim.trip(in_s=600, span_s=60))
    if is_in_backup:
        sim.back_up_node(0)
    start_us = sim.now() + 3_000 * S
    moved = client.reschedule(flight.id, between=(start_us, start_us + 600 * S), speed_mps=10)
    sim.restore_node(0)
    sim.wait(1)
    sim.admin.close_lanes([moved.legs[0].lane], between=(start_us - S, start_us + 100 * S))
    sim.wait(2)
    replanned = client.flight(flight.id)
    assert start_us + 100 * S < launch_us(replanned) < start_us + 110 * S
    assert [it.speed_mps for it in replanned.legs] == [it.speed_mps for it in moved.legs]


def test_a_new_window_holds_even_if_the_flight_did_not_have_to_move(sim):
    client, start_us = sim.clients[0], sim.now() + 600 * S
    flight = client.reserve(exactly(sim, start_us))
    assert client.reschedule(flight.id, between=(start_us, start_us + 600 * S)).legs == flight.legs
    sim.admin.close_lanes([flight.legs[0].lane], between=(start_us - S, start_us + 100 * S))
    sim.wait(2)
    assert launch_us(client.flight(flight.id)) > start_us + 100 * S


def _too_close_behind_another(street):
    ahead, flight = on_road(street, in_s=10, operator=1), on_road(street, in_s=24)
    street.clients[1].set_state(ahead.id, "activated")
    street.clients[0].set_state(flight.id, "activated")
    street.wait_until(launch_us(flight) + 2 * S)
    report(street, street.clients[0], flight, late_us=-11 * S)
    return flight


def test_a_hold_is_told_of_though_the_reply_is_lost(street):
    flight = _too_close_behind_another(street)
    street.afflict("Divert", LOST_REPLY)
    with pytest.raises(UnavailableError, match=r"diverted to land.*may have to hold"):
        street.clients[0].divert(flight.id)


def test_no_hold_is_given_in_the_way_of_another_aircraft_that_is_off_its_plan(street):
    behind = on_road(street, in_s=40, operator=1)
    street.clients[1].set_state(behind.id, "activated")
    flight = _too_close_behind_another(street)
    report(street, street.clients[1], behind, late_us=-24 * S)
    street.wait(0.2)
    with pytest.raises(RefusedError, match="must not hold"):
        street.clients[0].divert(flight.id)


def test_a_diversion_from_an_old_position_says_so(sim):
    flight = airborne(sim, 20)
    stand_still(sim, flight, 3)
    sim.wait(14)
    assert "last seen 14 s ago" in sim.clients[0].divert(flight.id).notice


@pytest.mark.parametrize("design", [None, flyable_design()], ids=["paper", "flyable"])
def test_a_second_request_does_not_hide_that_the_first_was_granted(simulated, design):
    sim = simulated(grid_network(3, 3, design=design))
    client, flight = sim.clients[0], airborne(sim)
    for method in ("Divert", "WatchBookings", "ReportRisk", "GetBooking"):
        sim.afflict(method, LOST_REPLY)
    with pytest.raises(UnavailableError, match="unknown whether"):
        client.divert(flight.id)
    sim.mend()
    sim.afflict("WatchBookings", LOST_REPLY)
    with suppress(RefusedError):
        client.divert(flight.id, range_m=1)
    after = client.flight(flight.id)
    assert f"diverted to land at {after.to_site}" in after.notice


def test_a_question_in_the_backup_does_not_make_a_later_answer_seem_false(sim):
    client, start_us = sim.clients[0], sim.now() + 3_000 * S
    flight, taken = client.reserve(sim.trip()), client.reserve(exactly(sim, start_us))
    with pytest.raises(RefusedError):
        client.reschedule(flight.id, between=(launch_us(taken),) * 2)
    sim.back_up_node(0)
    moved = client.reschedule(flight.id, between=(start_us + 900 * S,) * 2)
    sim.restore_node(0)
    sim.wait(1)
    assert client.flight(flight.id).legs == moved.legs and not client.status().alarms


@pytest.mark.parametrize("state", [None, "contingent"])
def test_a_second_closure_does_not_keep_an_aircraft_in_the_first(sim, state):
    flight = airborne(sim, 14)
    route, period = {leg.lane for leg in flight.legs}, (sim.now(), sim.now() + 900 * S)
    for lanes in route, set(sim.network.lanes) - route:
        sim.admin.close_lanes(sorted(lanes), between=period)
    if state:
        sim.clients[0].set_state(flight.id, state)
    down = sim.clients[0].divert(flight.id, range_m=400)
    assert down.to_site != flight.to_site and down.hazards


def test_diverting_a_cleared_flight_that_is_overdue_raises_the_alert(sim):
    flight = cleared(sim)
    sim.wait_until(land_us(flight) + 5 * S)
    with pytest.raises(RefusedError, match=r"should have landed.*now contingent"):
        sim.clients[0].divert(flight.id)
    assert flight.legs[-1].lane in blocked(sim)


def test_an_off_plan_aircraft_crosses_a_closure_sooner_than_another_aircraft(street):
    own, rival = street.clients
    ahead, flight = on_road(street, 10, "x", operator=1), on_road(street, 60)
    rival.set_state(ahead.id, "activated")
    own.set_state(flight.id, "activated")
    stop_us = launch_us(ahead) + 57 * S  # 170 m down the side turning
    street.wait_until(stop_us)
    while street.now() < launch_us(flight) + 32 * S:
        report(street, rival, ahead, late_us=street.now() - stop_us)
        street.wait(1)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    report(street, own, flight)
    own.set_state(flight.id, "contingent")
    down = own.divert(flight.id)
    assert down.to_site == "e", down.notice
