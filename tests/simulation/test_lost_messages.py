"""A slot is freed only when its aircraft is known not to be in it."""

import pytest

from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane_client import UnavailableError
from airlane_lab.virtual.wires import LOST_REPLY, LOST_REQUEST, SOUND, Fate
from airlane_node.disclosure import Privacy
from simulation.scenes import (
    airborne,
    apart_m,
    as_member,
    blocked,
    booked_or_none,
    cleared,
    state_of,
    track,
    with_reply_lost,
)
from support.federation import S, eventually
from support.flying import blocks, exactly, land_us, lanes_of, launch_us, report, when

DAY_AND_MORE_US = 26 * 3_600 * S


def onto_the_last_leg(sim, flight, early_s=0):
    """A rival's trip that lands on the same pad at the same time."""
    rival = sim.clients[1]
    legs = rival.windows(sim.trip("s6", flight.to_site)).legs
    launch = land_us(flight) - (legs[-1].exit_us - legs[0].entry_us) - round(early_s * S)
    return exactly(sim, launch, "s6", flight.to_site)


@pytest.mark.parametrize("service", ["AuthorityService", "FlightService"])
@pytest.mark.parametrize("privacy", Privacy)
def test_the_route_that_a_diversion_gave_up_stays_reserved(simulated, service, privacy):
    sim = simulated(privacy=privacy)
    flight = sim.clients[0].reserve(exactly(sim, sim.now() + 20 * S, speed_mps=6))
    sim.clients[0].set_state(flight.id, "activated")
    sim.wait_until(launch_us(flight) + S)
    with_reply_lost(sim, "Divert", lambda: sim.clients[0].divert(flight.id), service)
    assert sim.clients[0].flight(flight.id).legs != flight.legs
    sim.stop_authority()
    sim.start_authority()
    sim.sync()
    for early_s in (0, 5.9, -5.9):
        assert booked_or_none(sim.clients[1], onto_the_last_leg(sim, flight, early_s)) is None
    sim.clients[0].set_state(flight.id, "ended")
    assert apart_m(sim, flight, sim.clients[1].reserve(onto_the_last_leg(sim, flight))) < 1


def test_a_route_given_up_disturbs_nobody_and_a_second_diversion_keeps_it(sim):
    own, rival = sim.clients
    flight = cleared(sim)
    behind = cleared(sim, in_s=26, operator=1)
    waiting = rival.reserve(exactly(sim, launch_us(flight) + 13 * S))
    sim.wait_until(launch_us(flight) + S)
    own.divert(flight.id)
    held = blocked(sim, superseded=True)
    last = flight.legs[-1]
    assert 0 <= last.entry_us - 6 * S - held[last.lane][0] < S
    assert 0 <= held[last.lane][1] - last.exit_us - 6 * S < S
    assert flight.legs[0].lane not in held
    sim.wait(5)
    own.divert(flight.id)
    assert blocked(sim, superseded=True)[last.lane] == held[last.lane]
    assert [rival.flight(it.id, confirm=True) for it in (behind, waiting)] == [behind, waiting]
    sim.wait_until(behind.legs[-3].entry_us - 3 * S)
    assert rival.divert(behind.id).state == "activated"
    sim.wait_until(last.entry_us)
    own.set_state(flight.id, "ended")  # it may be on that pad
    assert last.lane in blocked(sim, superseded=True)
    assert flight.legs[-2].lane not in blocked(sim, superseded=True)
    sim.wait(60)
    assert blocks(sim) == []


def test_a_silent_aircraft_may_be_late_on_the_route_that_it_gave_up(sim):
    flight = airborne(sim, 1)
    with_reply_lost(sim, "Divert", lambda: sim.clients[0].divert(flight.id))
    assert state_of(sim, flight) == "contingent"
    sim.wait_until(land_us(flight) + 100 * S)
    assert blocked(sim)[flight.legs[-1].lane][1] > sim.now()


@pytest.mark.parametrize("restart", [False, True])
def test_a_reschedule_whose_reply_was_lost_is_replanned_in_its_new_window(sim, restart):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=600))
    between = sim.now() + 3_000 * S, sim.now() + 3_600 * S
    if restart:
        sim.afflict("WatchBookings", LOST_REPLY)
    with_reply_lost(sim, "Reschedule", lambda: client.reschedule(flight.id, between=between))
    if restart:
        sim.stop_node(0)
    sim.admin.close_lanes([flight.legs[9].lane], between=(sim.now(), between[1]))
    if restart:
        sim.start_node(0)
    assert between[0] <= launch_us(when(client, flight, lambda it: it.times_moved)) <= between[1]


def test_of_two_reschedules_the_one_that_was_granted_counts(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=600))
    windows = [(sim.now() + s * S, sim.now() + (s + 300) * S) for s in (2_000, 4_000, 6_000)]
    for between, fate in zip(
        windows, [LOST_REQUEST, Fate(requests_s=(40,)), LOST_REQUEST], strict=True
    ):
        sim.mend()
        sim.afflict("Reschedule", fate)
        with pytest.raises(UnavailableError):
            client.reschedule(flight.id, between=between)
    sim.mend()
    assert client.flight(flight.id) == flight
    assert when(client, flight, lambda it: it.legs != flight.legs).desired_us == windows[1][0]


def test_a_flight_declared_contingent_in_an_outage_stays_so_when_it_is_revoked(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=100))
    sim.afflict("ReportRisk", LOST_REQUEST)
    with pytest.raises(UnavailableError):
        client.set_state(flight.id, "contingent")
    closed = sim.admin.close_lanes([flight.legs[9].lane], between=(sim.now(), sim.now() + 900 * S))
    assert closed.revoked == 1
    sim.wait(15)
    sim.mend()
    sim.wait(15)
    assert state_of(sim, flight) == "contingent"
    assert blocked(sim)[flight.legs[0].lane][0] <= sim.now()
    assert client.set_state(flight.id, "ended").legs == ()
    assert [it.id for it in blocks(sim)] == [closed.block.id]


@pytest.mark.parametrize("node_hears", [False, True])
def test_an_aircraft_that_left_on_a_slot_since_put_off_gets_its_block(sim, node_hears):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=100))
    between = sim.now() + 9_000 * S, sim.now() + 9_600 * S
    for method in ("Reschedule", "WatchBookings", "GetBooking")[: 1 if node_hears else 3]:
        sim.afflict(method, LOST_REPLY)
    with pytest.raises(UnavailableError):
        client.reschedule(flight.id, between=between)
    assert (client.flight(flight.id).legs != flight.legs) == node_hears
    sim.mend()
    declared = client.set_state(flight.id, "contingent")
    assert (declared.state, declared.reservation.state) == ("contingent", "revoked")
    start_us, end_us = blocked(sim)[flight.legs[-1].lane]
    assert sim.now() < start_us < end_us < sim.now() + 200 * S


def test_a_block_outlasts_its_node_and_widens(sim):
    flight = sim.clients[0].reserve(exactly(sim, sim.now() + 20 * S, speed_mps=5))
    sim.clients[0].set_state(flight.id, "activated")
    sim.wait_until(launch_us(flight) + 12 * S)
    report(sim, sim.clients[0], flight, above_m=20)
    first = eventually(lambda: blocked(sim))
    sim.stop_node(0)
    sim.advance_to(land_us(flight) + 300 * S)
    assert booked_or_none(sim.clients[1], exactly(sim, sim.now() + 2 * S)) is None
    sim.wait(100)
    later = blocked(sim)
    assert later.keys() >= {*first, *lanes_of(flight)[3:]}
    assert all(start_us <= sim.now() < end_us for start_us, end_us in later.values())
    assert sim.clients[1].reserve(exactly(sim, sim.now() + 300 * S))
    assert sim.clients[1].flights()[0].hazards == ()


def test_a_restart_does_not_forgive_a_silence(sim):
    flight, landed, unmonitored = (
        cleared(sim),
        cleared(sim, "s7", "s4", in_s=1),
        cleared(sim, "s3", "s7"),
    )
    sim.wait_until(land_us(landed) + S)
    track(sim, landed, 6)
    assert report(sim, sim.clients[0], flight).conforming
    sim.stop_node(0)
    sim.start_node(0)
    sim.wait(9)
    assert state_of(sim, flight) == "activated"
    sim.wait(2)
    assert "telemetry has stopped" in sim.clients[0].flight(flight.id).notice
    assert flight.legs[0].lane not in blocked(sim) and flight.legs[-1].lane in blocked(sim)
    assert [state_of(sim, it) for it in (landed, unmonitored)] == ["activated"] * 2


def test_a_restart_does_not_start_an_off_plan_aircrafts_minute_again(sim):
    flight = airborne(sim, 2)
    track(sim, flight, 40, above_m=20)
    sim.stop_node(0)
    sim.start_node(0)
    sim.wait(19)
    assert state_of(sim, flight) == "nonconforming"
    sim.wait(2)
    assert state_of(sim, flight) == "contingent"


@pytest.mark.parametrize("state", ["accepted", "activated", "contingent"])
def test_a_day_later_a_flight_has_its_block_and_can_be_ended(sim, state):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=20))
    if state != "accepted":
        client.set_state(flight.id, state)
    sim.stop_node(0)
    for _ in range(2):
        sim.advance_to(sim.now() + DAY_AND_MORE_US)
        sim.clients[1].reserve(sim.trip())
        sim.wait(5)
        assert bool(blocks(sim)) == (state == "contingent")
    sim.start_node(0)
    if state != "accepted":
        client.set_state(flight.id, "contingent")
        assert blocked(sim)[flight.legs[-1].lane][1] > sim.now()
    assert client.set_state(flight.id, "ended").state == "ended"
    assert blocks(sim) == []


def test_a_lost_reply_to_a_recovery_leaves_the_aircraft_blocked(sim):
    client, flight = sim.clients[0], airborne(sim)
    client.set_state(flight.id, "nonconforming")
    with_reply_lost(sim, "Activate", lambda: client.set_state(flight.id, "activated"))
    sim.wait(1)
    assert state_of(sim, flight) == "nonconforming" and blocked(sim)
    assert client.set_state(flight.id, "activated").notice == "back on its reservation"
    assert blocks(sim) == []


def test_a_report_that_its_node_knows_nothing_of_is_taken_up(sim):
    flight = airborne(sim)
    as_member(sim, "ReportRisk", ReportRiskRequest(), flight)
    assert when(sim.clients[0], flight, lambda it: it.state == "nonconforming")
    track(sim, flight, 5)
    assert (state_of(sim, flight), blocks(sim)) == ("activated", [])


def test_a_node_that_hears_only_its_peers_accuses_nobody(sim):
    flight = sim.clients[0].reserve(sim.trip(in_s=300))
    sim.wires.fate = lambda caller, service, _: (
        LOST_REQUEST if (caller.member, service) == ("uss-1", "AuthorityService") else SOUND
    )
    sim.admin.close_lanes([flight.legs[9].lane], between=(sim.now(), sim.now() + 900 * S))
    sim.wait(60)
    status = sim.clients[0].status()
    assert (status.revision, list(status.alarms)) == (sim.admin.status().revision, [])
